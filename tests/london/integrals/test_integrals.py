"""Integrals over f shells in a field, against PySCF's Fourier transforms of pairs of Gaussians.

The product of two London orbitals is that of the plain Gaussians times a plane wave, so its
transform is a shifted one.
"""

import itertools

import numpy as np
import pytest
from pyscf import gto
from pyscf.gto.ft_ao import ft_aopair
from scipy.integrate import lebedev_rule

from jaxmag.london.arrays import from_real_form
from jaxmag.london.basis_sets.catalogue import BasisSet
from jaxmag.london.calculation import Calculation, Work
from jaxmag.london.integrals.exact import all_integrals
from jaxmag.london.integrals.system import System
from jaxmag.london.molecule import Mole

POSITIONS = np.array([[-0.4, -0.4, 0.4], [0.4, 0.4, -0.4]])
FIELD = np.array([0.9, -0.4, 1.3])
SHELLS = [(0, 0, 0.9), (0, 3, 0.6), (1, 3, 0.45)]  # atom, angular momentum, exponent


ELEMENTS = [
    (atom + 1, tuple((m, ((a, 1.0),)) for owner, m, a in SHELLS if owner == atom))
    for atom in (0, 1)
]
OURS = Mole((1, 2), BasisSet("test", tuple(ELEMENTS)), 1, 1)


@pytest.fixture(scope="module")
def basis():
    return OURS.basis


@pytest.fixture(scope="module")
def molecule():
    shells = {
        f"H{atom}": [[m, [a, 1.0]] for owner, m, a in SHELLS if owner == atom] for atom in (0, 1)
    }
    return gto.M(atom=list(zip(shells, POSITIONS.tolist(), strict=True)), basis=shells, unit="bohr")


def integrals(field):
    system = System(OURS, Calculation(np.ones(2), POSITIONS, field, None, Work.ENERGY))
    forms = all_integrals(system).reshape((OURS.n_ao,) * 4)
    return (
        system.one_electron,
        system.inverse_distance.transpose(1, 2, 0),
        from_real_form(from_real_form(forms).transpose(2, 3, 0, 1)),
    )


def london_transform(basis, molecule, waves):
    """The integrals of conj(mu) nu exp(-i wave.r)."""
    result = np.zeros((len(waves), basis.n_ao, basis.n_ao), complex)
    for a, b in itertools.product((0, 1), repeat=2):
        shifted = waves - np.cross(FIELD, POSITIONS[a] - POSITIONS[b]) / 2
        result += ft_aopair(molecule, shifted) * np.outer(
            basis.atom_of_ao == a, basis.atom_of_ao == b
        )
    return result


def test_zero_field_integrals_match_pyscf(molecule):
    matrices, nuclear, two_electron = integrals(np.zeros(3))
    np.testing.assert_allclose(matrices.overlap, molecule.intor("int1e_ovlp"), atol=1e-13)
    np.testing.assert_allclose(matrices.kinetic, molecule.intor("int1e_kin"), atol=1e-13)
    np.testing.assert_allclose(
        matrices.overlap_bra_derivative, -molecule.intor("int1e_ipovlp"), atol=1e-13
    )
    np.testing.assert_allclose(-nuclear.sum(axis=-1), molecule.intor("int1e_nuc"), atol=1e-13)
    np.testing.assert_allclose(two_electron, molecule.intor("int2e"), atol=1e-13)


def test_london_overlap_matches_a_fourier_transform_and_the_kinetic_energy_is_hermitian(
    basis, molecule
):
    matrices, _, _ = integrals(FIELD)
    np.testing.assert_allclose(
        matrices.overlap, london_transform(basis, molecule, np.zeros((1, 3)))[0], atol=1e-13
    )
    np.testing.assert_allclose(matrices.kinetic, matrices.kinetic.conj().T, atol=1e-13)


def test_london_coulomb_integrals_match_a_quadrature_in_reciprocal_space(basis, molecule):
    _, nuclear, two_electron = integrals(FIELD)
    directions, solid_angles = lebedev_rule(47)
    nodes, weights = np.polynomial.legendre.leggauss(48)
    expected_nuclear = 0.0
    expected = 0.0
    for radius, weight in zip(8.0 * (nodes + 1.0), 8.0 * weights, strict=True):
        waves = radius * directions.T
        measure = weight * solid_angles / (2.0 * np.pi**2)
        transform = london_transform(basis, molecule, waves)
        expected_nuclear += np.einsum(
            "g,gmn,ga->mna", measure, transform, np.exp(1j * waves @ POSITIONS.T)
        )
        expected += np.tensordot(
            measure[:, None, None] * transform, transform.conj().swapaxes(1, 2), (0, 0)
        )
    np.testing.assert_allclose(nuclear, expected_nuclear, atol=1e-10)
    np.testing.assert_allclose(two_electron, expected, atol=1e-10)
