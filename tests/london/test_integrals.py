"""Integrals over f shells in a field, against PySCF's Fourier transforms of pairs of Gaussians.

The product of two London orbitals is that of the plain Gaussians times a plane wave, so its transform is a shifted one.
"""

import itertools

import jax
import numpy as np
import pytest
from pyscf import gto
from pyscf.gto.ft_ao import ft_aopair
from scipy.integrate import lebedev_rule
from scipy.linalg import block_diag

from jaxmag.london.basis import Basis
from jaxmag.london.coulomb import attraction, coulomb_potentials, repulsion
from jaxmag.london.one_electron import one_electron
from jaxmag.london.pairs import expand

POSITIONS = np.array([[0.1, -0.3, 0.2], [0.9, 0.5, -0.6]])
FIELD = np.array([0.9, -0.4, 1.3])
SHELLS = [(0, 0, 0.9), (0, 3, 0.6), (1, 3, 0.45)]  # atom, angular momentum, exponent


@pytest.fixture(scope="module")
def basis():
    atoms, momenta, exponents = map(np.array, zip(*SHELLS, strict=True))
    blocks = [gto.gto_norm(m, a) * np.sqrt((2 * m + 1) / (4 * np.pi)) * np.eye(2 * m + 1) for _, m, a in SHELLS]
    screening = (np.array([0]), np.array([1.0]), np.array([-1.0]))
    return Basis(atoms, momenta, exponents, block_diag(*blocks), np.repeat(atoms, 2 * momenta + 1), screening)


@pytest.fixture(scope="module")
def molecule():
    shells = {f"H{atom}": [[m, [a, 1.0]] for owner, m, a in SHELLS if owner == atom] for atom in (0, 1)}
    return gto.M(atom=list(zip(shells, POSITIONS.tolist(), strict=True)), basis=shells, unit="bohr")


@pytest.fixture(scope="module")
def integrals(basis):
    @jax.jit
    def compute(positions, field):
        expansions = expand(basis, positions, field)
        potentials = coulomb_potentials(basis, expansions, positions)
        nuclear = attraction(basis, [expansion.values for expansion in expansions], potentials)
        return one_electron(basis, positions, field), nuclear, repulsion(basis, expansions, potentials)

    return lambda field: jax.tree.map(np.asarray, compute(POSITIONS, field))


def london_transform(basis, molecule, waves):
    """The integrals of conj(mu) nu exp(-i wave.r)."""
    result = np.zeros((len(waves), basis.size, basis.size), complex)
    for a, b in itertools.product((0, 1), repeat=2):
        shifted = waves - np.cross(FIELD, POSITIONS[a] - POSITIONS[b]) / 2
        result += ft_aopair(molecule, shifted) * np.outer(basis.owners == a, basis.owners == b)
    return result


def test_zero_field_integrals_match_pyscf(molecule, integrals):
    matrices, nuclear, two_electron = integrals(np.zeros(3))
    np.testing.assert_allclose(matrices.overlap, molecule.intor("int1e_ovlp"), atol=1e-13)
    np.testing.assert_allclose(matrices.kinetic, molecule.intor("int1e_kin"), atol=1e-13)
    np.testing.assert_allclose(matrices.moved_overlap, -molecule.intor("int1e_ipovlp"), atol=1e-13)
    np.testing.assert_allclose(-nuclear[..., :2].sum(axis=-1), molecule.intor("int1e_nuc"), atol=1e-13)
    np.testing.assert_allclose(two_electron.transpose(1, 2, 0, 3), molecule.intor("int2e"), atol=1e-13)


def test_london_overlap_matches_a_fourier_transform_and_the_kinetic_energy_is_hermitian(basis, molecule, integrals):
    matrices, _, _ = integrals(FIELD)
    np.testing.assert_allclose(matrices.overlap, london_transform(basis, molecule, np.zeros((1, 3)))[0], atol=1e-13)
    np.testing.assert_allclose(matrices.kinetic, matrices.kinetic.conj().T, atol=1e-13)


def test_london_coulomb_integrals_match_a_quadrature_in_reciprocal_space(basis, molecule, integrals):
    _, nuclear, two_electron = integrals(FIELD)
    directions, solid_angles = lebedev_rule(47)
    nodes, weights = np.polynomial.legendre.leggauss(48)
    expected_nuclear, expected = 0.0, 0.0
    for radius, weight in zip(8.0 * (nodes + 1.0), 8.0 * weights, strict=True):
        waves, measure = radius * directions.T, weight * solid_angles / (2.0 * np.pi**2)
        transform = london_transform(basis, molecule, waves)
        expected_nuclear += np.einsum("g,gmn,ga->mna", measure, transform, np.exp(1j * waves @ POSITIONS.T))
        expected += np.tensordot(measure[:, None, None] * transform, transform.conj().swapaxes(1, 2), (0, 0))
    np.testing.assert_allclose(nuclear[..., :2], expected_nuclear, atol=1e-10)
    np.testing.assert_allclose(two_electron.transpose(1, 2, 0, 3), expected, atol=1e-10)
