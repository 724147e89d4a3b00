"""Derivatives of a converged determinant: the energy's slopes, and the orbitals' by
coupled-perturbed theory.

Nothing here differentiates an eigenvector of the Fock matrix, so degenerate levels do no harm.
"""

import numpy as np

from jaxmag.london.arrays import Complexes, Reals, adjoint
from jaxmag.london.integrals.repulsion import Repulsion, set_of_each
from jaxmag.london.integrals.system import Changes, System
from jaxmag.london.method import Failure
from jaxmag.london.scf.determinant import Determinant, Hessian
from jaxmag.status import Status

# Along a flat mode. More means that the mode is no symmetry, and that the state is about to split.
_LARGEST_RHS = 1e-4


def energy_slopes(
    system: System, point: Determinant, changes: Changes, potential: Complexes
) -> Reals:
    """`potential` is the change of G at fixed coefficients, applied to the occupied orbitals."""
    sets, slopes = set_of_each(point.occupied), np.zeros(len(changes.core))
    for spin, (occupied, fock) in enumerate(zip(point.occupied, point.fock, strict=True)):
        weighted = occupied * point.levels[spin][: occupied.shape[1]]
        fixed = (
            changes.core @ occupied
            - changes.overlap @ weighted
            + 0.5 * potential[..., sets == spin]
        )
        slopes += np.tensordot(fixed, occupied.conj(), axes=2).real
        if changes.tilt is not None:
            residual = fock @ occupied - system.overlap @ weighted
            slopes += 2.0 * np.tensordot(changes.tilt @ occupied, residual.conj(), axes=2).real
    return system.molecule.weight * slopes


def _mixing_potential(
    system: System, repulsion: Repulsion, point: Determinant, mixings: list[Complexes]
) -> list[Complexes]:
    """The virtual-occupied blocks of G for the densities sum_jk |j> mixings[x, j, k] <k|."""
    bras = list(zip(point.virtual, point.occupied, strict=True))
    results = [np.zeros((len(mixings[0]), v.shape[1], o.shape[1]), complex) for v, o in bras]
    for t, (occupied, mixing) in enumerate(zip(point.occupied, mixings, strict=True)):
        # (a i|k j) as [k, a, i]
        for j, blocks in enumerate(repulsion.slices(bras, occupied, occupied)):
            for result, block in zip(results, blocks, strict=True):
                result += system.molecule.weight * np.tensordot(mixing[:, j], block, axes=1)
            results[t][..., j] -= np.tensordot(mixing, blocks[t], axes=((1, 2), (2, 0)))
    return results


def respond(
    system: System,
    repulsion: Repulsion,
    point: Determinant,
    hessian: Hessian,
    changes: Changes,
    potential: Complexes,
) -> list[Complexes]:
    """For each set, the derivatives (3N, n, o) of the occupied coefficients.

    `potential` is as for `energy_slopes`.
    """
    moves, sets = system.positions.size, set_of_each(point.occupied)
    # The part of the change that keeps the orbitals orthonormal is known. The rest rotates them
    # into virtual ones.
    mixings, knowns, rhs = [], [], []
    for spin, (occupied, virtual, fock) in enumerate(
        zip(point.occupied, point.virtual, point.fock, strict=True)
    ):
        levels, overlap, own = (
            point.levels[spin][: occupied.shape[1]],
            changes.overlap @ occupied,
            potential[..., sets == spin],
        )
        fixed, mixing = changes.core @ occupied - overlap * levels, adjoint(occupied) @ overlap
        perturbed, known = fixed + own, -0.5 * occupied @ mixing
        if changes.tilt is not None:
            tilted, residual = (
                changes.tilt @ occupied,
                fock @ occupied - system.overlap @ occupied * levels,
            )
            perturbed, known = (
                perturbed + fock @ tilted + adjoint(changes.tilt) @ residual,
                known + tilted,
            )
        mixings.append(-mixing[:moves])
        knowns.append(known[:moves])
        rhs.append(adjoint(virtual) @ perturbed[:moves])

    if hessian.size:
        rhs = [
            x + y
            for x, y in zip(rhs, _mixing_potential(system, repulsion, point, mixings), strict=True)
        ]
    for x, tilt in enumerate(() if changes.tilt is None else changes.tilt[:moves]):
        halves = [tilt @ occupied @ adjoint(occupied) for occupied in point.occupied]
        for spin, matrix in enumerate(
            repulsion.potential([half + adjoint(half) for half in halves])
        ):
            rhs[spin][x] += adjoint(point.virtual[spin]) @ matrix @ point.occupied[spin]

    packed = point.pack(rhs)
    if (np.abs(packed @ hessian.flat_modes) > _LARGEST_RHS).any():
        raise Failure(Status.DEGENERATE_STATE)
    angles = point.unpack(-hessian.solve(packed))
    return [
        known + virtual @ angle
        for known, virtual, angle in zip(knowns, point.virtual, angles, strict=True)
    ]


def geometric_tensor(
    system: System, point: Determinant, hessian: Hessian, orbitals: list[Complexes]
) -> tuple[Complexes, Reals, Reals]:
    """<d_x Phi|(1 - |Phi><Phi|)|d_y Phi>; and for each of the Hessian's modes, two measures of its
    part in that.

    The first is the most that a unit turn along the mode adds to the curvature, and the second the
    fastest turn per bohr. Along a flat mode the turn is not determined, and is taken as zero.
    """
    one, ownership, size = system.one, system.basis.ownership, system.positions.size
    tensor, outside, turns = np.zeros((size, size), complex), [], []
    for occupied, virtual, changed in zip(point.occupied, point.virtual, orbitals, strict=True):
        functions = ownership @ (one.both_moved * (occupied @ adjoint(occupied)).T) @ ownership.T
        # The overlaps of the basis functions with each orbital's derivative; first with the
        # functions' part of it.
        moved = (adjoint(one.moved_overlap) @ (ownership[:, None, :, None] * occupied)).reshape(
            changed.shape
        )
        whole = moved + system.overlap @ changed
        inside = (adjoint(occupied) @ whole).reshape(size, -1)
        flat = changed.reshape(size, -1)
        tensor += functions.transpose(2, 0, 3, 1).reshape(size, size) - inside.conj() @ inside.T
        tensor += moved.reshape(size, -1).conj() @ flat.T + flat.conj() @ whole.reshape(size, -1).T
        outside.append(1j * adjoint(virtual) @ whole)
        turns.append(adjoint(virtual) @ system.overlap @ changed)
    sensitivities, rates = (
        np.abs(point.pack(blocks) @ hessian.modes).max(axis=0) for blocks in (outside, turns)
    )
    return system.molecule.weight * tensor, 2.0 * system.molecule.weight * sensitivities, rates
