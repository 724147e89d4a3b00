"""What the engine is checked against: PySCF on the very same basis sets, and finite differences."""

import itertools

import basis_set_exchange as bse
import numpy as np
from pyscf import gto, scf

from jaxmag.london.basis_sets.gaussians import load_basis
from jaxmag.london.integrals import system
from jaxmag.london.integrals.one_electron import one_electron
from jaxmag.london.scf import guess

WATER = np.array([[0.0, 0.0, 0.0], [1.43, 1.11, 0.0], [-1.38, 1.17, 0.0]])
FIELD = np.array([0.2, -0.3, 0.4])


def bond(length, angle=np.pi / 2):
    return np.array([[0.0, 0.0, 0.0], [length * np.sin(angle), 0.0, length * np.cos(angle)]])


def pyscf_basis(symbols, basis):
    names = basis if isinstance(basis, dict) else dict.fromkeys(symbols, basis)
    return {
        symbol: gto.parse(bse.get_basis(name, elements=[symbol], fmt="nwchem"))
        for symbol, name in names.items()
    }


def pyscf_molecule(symbols, positions, basis, *, charge=0, spin_projection=0, cartesian=False):
    atoms = list(zip(symbols, np.asarray(positions).tolist(), strict=True))
    spin = round(2 * abs(spin_projection))
    shells = pyscf_basis(symbols, basis)
    return gto.M(
        atom=atoms, basis=shells, unit="bohr", charge=charge, spin=spin, cart=cartesian, verbose=0
    )


def pyscf_solver(symbols, *arguments, density_fitting=None, **options):
    """A converged SCF at zero field."""
    molecule = pyscf_molecule(symbols, *arguments, **options)
    solver = scf.HF(molecule)
    if density_fitting:
        solver = solver.density_fit(pyscf_basis(symbols, density_fitting))
    solver.run(conv_tol=1e-13, conv_tol_grad=1e-8, max_cycle=200)
    assert solver.converged
    return solver


def pyscf_solution(*arguments, **options):
    """The energy and the forces at zero field."""
    solver = pyscf_solver(*arguments, **options)
    return solver.e_tot, -solver.nuc_grad_method().kernel()


def berry_curvature_by_differences(model, positions, field, step):
    """The curvature from the phases of overlaps between determinants, with no response equations.

    A determinant is rebuilt from the model's memory: Loewdin orbitals with the gauge origin at the
    centroid.
    """
    molecule = model._method.molecule
    doubled = load_basis(
        molecule.basis_set, 2 * molecule.numbers, model.uncontracted, model.cartesian
    )
    size = doubled.n_ao // 2
    centre = model.evaluate(positions, field)

    def overlap(first, second):
        return (
            doubled.given_functions.T
            @ one_electron(doubled, np.concatenate([first, second]), field).overlap
            @ doubled.given_functions
        )

    def determinant(geometry):
        memory = np.asarray(model.evaluate_from(geometry, field, centre).memory)
        origin = geometry.mean(axis=0)
        levels, axes = np.linalg.eigh(overlap(geometry - origin, geometry - origin)[:size, :size])
        phases = np.exp(0.5j * np.cross(field, geometry) @ origin)[doubled.atom_of_ao[:size]]
        kept = levels > system.LINEAR_DEPENDENCE
        levels = levels[kept]
        axes = axes[:, kept]
        sets = phases[:, None] * (
            axes / np.sqrt(levels) @ axes.conj().T @ guess.unpack(molecule, memory).orbitals[0]
        )
        return geometry, [orbitals[:, np.abs(orbitals).any(axis=0)] for orbitals in sets]

    def link(bra, ket):
        between = overlap(bra[0], ket[0])[:size, size:]
        return np.prod(
            [np.linalg.det(a.conj().T @ between @ b) for a, b in zip(bra[1], ket[1], strict=True)]
        )

    def estimate(step):
        moves = step * np.eye(positions.size).reshape(-1, *positions.shape)
        ahead, behind = (
            [determinant(positions + sign * move) for move in moves] for sign in (1, -1)
        )
        phases = np.zeros((positions.size, positions.size))
        for x, y in itertools.permutations(range(positions.size), 2):
            loop = [ahead[x], ahead[y], behind[x], behind[y], ahead[x]]
            phases[x, y] = np.angle(np.prod([link(*pair) for pair in itertools.pairwise(loop)]))
        return -molecule.occupation * phases / (2.0 * step**2)

    return (4.0 * estimate(step) - estimate(2.0 * step)) / 3.0


def slopes_by_differences(function, point, step):
    """The gradient of a scalar function, by fourth-order central differences."""
    moves = step * np.eye(point.size).reshape(-1, *point.shape)
    spans = [
        [float(function(point + n * move) - function(point - n * move)) for move in moves]
        for n in (1, 2)
    ]
    return (np.array([8.0, -1.0]) @ spans / (12.0 * step)).reshape(point.shape)
