"""Second-order Moller-Plesset theory on a Hartree-Fock reference, with all electrons correlated.

The derivatives are those of Hylleraas's functional, 2 Re <weights|integrals> + tr(P F). It is
stationary in the amplitudes, and one solve with the reference's Hessian makes it stationary in the
orbitals (Handy and Schaefer, 1984).
"""

import itertools

import numpy as np

from jaxmag.london import observables
from jaxmag.london.arrays import Complexes, Reals, adjoint
from jaxmag.london.integrals.repulsion import Correlation
from jaxmag.london.method import Failure, Work
from jaxmag.london.scf.hartree_fock import Reference
from jaxmag.status import Status

_LEAST_GAP = 0.02  # hartree
_LARGEST_AMPLITUDE = 1.0  # past this the correction outweighs the reference


def _gap_failure(gap: float) -> Failure:
    return Failure(
        Status.STATES_TOO_CLOSE,
        f"the gap between occupied and virtual orbitals is {gap:.2g} hartree, too small for MP2's perturbation theory. "
        "Try unrestricted=True, another spin_projection, or FCI for two electrons",
    )


def _amplitudes(reference: Reference) -> tuple[float, list[list[Complexes]], list[Complexes]]:
    """The correlation energy, the weights [s][t][j, b, a, i] of the integrals (a i|b j), and P over
    the orbitals.
    """
    point, molecule, sets = (
        reference.point,
        reference.system.molecule,
        range(len(reference.point.occupied)),
    )
    gaps = [
        levels[count:, None] - levels[:count]
        for levels, count in zip(point.levels, molecule.counts, strict=True)
    ]
    if (
        gap := min(one.min(initial=np.inf) for one in gaps)
    ) < _LEAST_GAP and molecule.up + molecule.down > 1:
        raise _gap_failure(gap)
    energy, weights = 0.0, [[np.empty(0, complex) for _ in sets] for _ in sets]
    densities = [np.zeros((len(levels), len(levels)), complex) for levels in point.levels]
    for s, t in itertools.product(sets, sets):
        slices = reference.repulsion.slices(
            [(point.virtual[s], point.occupied[s])], point.virtual[t], point.occupied[t]
        )
        weights[s][t], count = (
            np.empty((*gaps[t].T.shape, *gaps[s].shape), complex),
            molecule.counts[s],
        )
        for j, (integrals,) in enumerate(slices):
            amplitudes = -integrals / (gaps[t][:, j, None, None] + gaps[s])
            exchanged = amplitudes.swapaxes(0, 1) if s == t else 0.0
            weights[s][t][j] = weight = (
                0.5 * molecule.weight * (molecule.weight * amplitudes - exchanged)
            )
            if np.abs(weight).max(initial=0.0) > _LARGEST_AMPLITUDE * 0.5 * molecule.weight:
                raise _gap_failure(gap)
            energy += np.vdot(weight, integrals).real
            densities[s][count:, count:] += 2.0 * np.tensordot(
                amplitudes, weight.conj(), axes=((0, 2), (0, 2))
            )
            densities[s][:count, :count] -= 2.0 * np.tensordot(
                weight.conj(), amplitudes, axes=((0, 1), (0, 1))
            )
    return energy, weights, densities


def _amplitude_lagrangian(
    reference: Reference, weights: list[list[Complexes]], s: int
) -> Complexes:
    """X (functions, orbitals), such that a change dC of set s changes the sum over integrals by 2
    Re tr(dC^H X).
    """
    point, size = reference.point, reference.system.basis.size
    occupied, virtual, unit = point.occupied[s], point.virtual[s], np.eye(size, dtype=complex)
    lagrangian, count = np.zeros((size, len(point.levels[s])), complex), occupied.shape[1]
    for t, amplitudes in enumerate(weights[s]):
        slices = reference.repulsion.slices(
            [(unit, occupied), (virtual, unit)], point.virtual[t], point.occupied[t]
        )
        for weight, (first, second) in zip(amplitudes, slices, strict=True):
            lagrangian[:, count:] += 2.0 * np.tensordot(first, weight.conj(), axes=((0, 2), (0, 2)))
            lagrangian[:, :count] += (
                2.0 * np.tensordot(second, weight.conj(), axes=((0, 1), (0, 1))).conj()
            )
    return lagrangian


def _density_lagrangians(
    reference: Reference, orbitals: list[Complexes], densities: list[Complexes]
) -> list[Complexes]:
    """The same for tr(P F), with each set's `densities` over its `orbitals`."""
    point = reference.point
    potentials = reference.repulsion.potential(
        [c @ p @ adjoint(c) for c, p in zip(orbitals, densities, strict=True)]
    )
    lagrangians = [fock @ c @ p for fock, c, p in zip(point.fock, orbitals, densities, strict=True)]
    for lagrangian, potential, occupied in zip(
        lagrangians, potentials, point.occupied, strict=True
    ):
        lagrangian[:, : occupied.shape[1]] += potential @ occupied
    return lagrangians


def solve(reference: Reference, work: Work) -> dict[str, Reals]:
    energy, weights, densities = _amplitudes(reference)
    if work == Work.ENERGY:
        return reference.results(energy)

    system, point, counts = reference.system, reference.point, reference.system.molecule.counts
    orbitals = [np.hstack(both) for both in zip(point.occupied, point.virtual, strict=True)]
    fixed = [_amplitude_lagrangian(reference, weights, s) for s in range(len(counts))]
    unrelaxed = zip(
        orbitals, fixed, _density_lagrangians(reference, orbitals, densities), strict=True
    )
    torques = [adjoint(c) @ (x + y) for c, x, y in unrelaxed]
    rhs = point.pack(
        [(torque - adjoint(torque))[n:, :n] for torque, n in zip(torques, counts, strict=True)]
    )
    for density, n, relaxation in zip(
        densities, counts, point.unpack(-reference.hessian.solve(rhs)), strict=True
    ):
        density[n:, :n], density[:n, n:] = relaxation, adjoint(relaxation)

    changes, relaxed = (
        system.changes(work.changes),
        [c @ p @ adjoint(c) for c, p in zip(orbitals, densities, strict=True)],
    )
    correlation, total = Correlation(relaxed, weights, point.virtual), np.sum(relaxed, axis=0)
    potential, slopes = reference.repulsion.differentiate(changes, point.occupied, correlation)
    slopes += np.tensordot(changes.core, total.T, axes=2).real
    # Stationary in their rotations, the orbitals need only stay orthonormal and inside the space
    # that is kept.
    for c, x, y in zip(
        orbitals, fixed, _density_lagrangians(reference, orbitals, densities), strict=True
    ):
        lagrangian = (x + y) @ adjoint(c)
        slopes -= np.tensordot(changes.overlap, (c @ adjoint(c) @ lagrangian).conj(), axes=2).real
        if changes.tilt is not None:
            slopes += 2.0 * np.tensordot(changes.tilt, lagrangian.conj(), axes=2).real

    own, results = reference.differentiate(changes, potential, work)
    derivatives = observables.first_derivatives(system, own + slopes, reference.density + total)
    return reference.results(energy) | results | derivatives
