"""What the engine is checked against: PySCF on the very same basis sets, and finite differences."""

import itertools

import basis_set_exchange as bse
import jax
import jax.numpy as jnp
import numpy as np
from pyscf import gto, scf

from jaxmag.london import fock
from jaxmag.london.basis import load_basis
from jaxmag.london.one_electron import one_electron


def pyscf_molecule(symbols, positions, basis, *, charge=0, spin_projection=0):
    shells = {symbol: gto.parse(bse.get_basis(basis, elements=[symbol], fmt="nwchem")) for symbol in set(symbols)}
    atoms = list(zip(symbols, np.asarray(positions).tolist(), strict=True))
    return gto.M(atom=atoms, basis=shells, unit="bohr", charge=charge, spin=round(2 * abs(spin_projection)), verbose=0)


def pyscf_solution(*arguments, **options):
    """The energy and the forces at zero field."""
    solver = scf.HF(pyscf_molecule(*arguments, **options))
    solver.run(conv_tol=1e-13, conv_tol_grad=1e-8, max_cycle=200)
    assert solver.converged
    return solver.e_tot, -solver.nuc_grad_method().kernel()


def berry_curvature_by_differences(model, positions, field, step):
    """The curvature from the phases of overlaps between determinants, with no response equations.

    A determinant is rebuilt from the model's memory: Loewdin orbitals with the gauge origin at the centroid.
    """
    numbers = tuple(int(charge) for charge in model.charges)
    doubled = load_basis(model.basis, 2 * numbers, model.uncontracted)
    overlap = jax.jit(lambda first, second: one_electron(doubled, jnp.concatenate([first, second]), field).overlap)
    size, centre = doubled.size // 2, model.evaluate(positions, field)

    def determinant(geometry):
        real, imaginary = np.split(np.asarray(model.evaluate_from(geometry, field, centre).memory), 2, axis=-1)
        origin = geometry.mean(axis=0)
        levels, axes = np.linalg.eigh(np.asarray(overlap(geometry - origin, geometry - origin))[:size, :size])
        phases = np.exp(0.5j * np.cross(field, geometry) @ origin)[doubled.owners[:size]]
        kept = levels > fock.LINEAR_DEPENDENCE
        levels, axes = levels[kept], axes[:, kept]
        sets = phases[:, None] * (axes / np.sqrt(levels) @ axes.conj().T @ (real + 1j * imaginary))
        return geometry, [orbitals[:, np.abs(orbitals).any(axis=0)] for orbitals in sets]

    def link(bra, ket):
        between = np.asarray(overlap(bra[0], ket[0]))[:size, size:]
        return np.prod([np.linalg.det(a.conj().T @ between @ b) for a, b in zip(bra[1], ket[1], strict=True)])

    def estimate(step):
        moves = step * np.eye(positions.size).reshape(-1, *positions.shape)
        ahead, behind = ([determinant(positions + sign * move) for move in moves] for sign in (1, -1))
        phases = np.zeros((positions.size, positions.size))
        for x, y in itertools.permutations(range(positions.size), 2):
            loop = [ahead[x], ahead[y], behind[x], behind[y], ahead[x]]
            phases[x, y] = np.angle(np.prod([link(*pair) for pair in itertools.pairwise(loop)]))
        return -(2 if model.spin_projection == 0 else 1) * phases / (2.0 * step**2)

    return (4.0 * estimate(step) - estimate(2.0 * step)) / 3.0


def slopes_by_differences(function, point, step):
    """The gradient of a scalar function, by fourth-order central differences."""
    moves = step * np.eye(point.size).reshape(-1, *point.shape)
    spans = [[float(function(point + n * move) - function(point - n * move)) for move in moves] for n in (1, 2)]
    return (np.array([8.0, -1.0]) @ spans / (12.0 * step)).reshape(point.shape)
