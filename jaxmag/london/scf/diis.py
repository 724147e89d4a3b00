"""Pulay's direct inversion in the iterative subspace (DIIS), the first stage of the SCF.

It is cheap, but it may stall, or end on a saddle point. Newton steps always follow it.
"""

from collections import deque
from collections.abc import Sequence

import numpy as np

from jaxmag.london.arrays import Complexes, Reals, adjoint
from jaxmag.london.scf.determinant import MeanField

# All of these are tuned.
SAME_STATE = 1e-3  # two searches end alike from within this `MeanField.distance`
SAME_ENERGY = 1e-9  # hartree
_MAX_ITERATIONS = 60
_SUBSPACE_SIZE = 12
_PROGRESS = 0.9  # an iteration stalls unless it brings the error below this share of the least
_MAX_STALLED = 8
_REGULARISATION = 1e-12


def _commutator(fock: Complexes, occupied: Sequence[Complexes]) -> Reals:
    """Pulay's error vector F D - D F, of all spins, in an orthonormal basis."""
    products = [fock[spin] @ orbitals @ adjoint(orbitals) for spin, orbitals in enumerate(occupied)]
    fock_density = np.array(products)
    return (fock_density - adjoint(fock_density)).ravel().view(float)


def _extrapolated_fock(focks: Complexes, errors: Reals) -> Complexes:
    """The mean of the `focks` whose weights give the smallest mean of their `errors`."""
    gram = errors @ errors.T
    scale = gram.diagonal() ** -0.5  # the errors differ by many orders of magnitude
    scaled_gram = scale[:, None] * gram * scale + _REGULARISATION * np.eye(len(scale))
    weights = scale * np.linalg.solve(scaled_gram, scale)
    return np.tensordot(weights / weights.sum(), focks, axes=1)


def _by_maximum_overlap(unitary: Complexes, reference: Complexes) -> Complexes:
    """Sort the columns by their falling projection on the `reference` orbitals."""
    projections = (np.abs(adjoint(reference) @ unitary) ** 2).sum(axis=0)
    return unitary[:, np.argsort(-projections)]


def diis(
    mean_field: MeanField,
    start: list[Complexes],
    *,
    maximum_overlap: bool = False,
    known: Sequence[Complexes] | None = None,
) -> tuple[list[Complexes], float]:
    """The best unitaries that the iteration visits from `start`, and their energy.

    By default the lowest orbitals are occupied (aufbau), and the best are those of lowest energy.
    The maximum overlap method (MOM) occupies those that are most like the start's, and then the
    best are those with the least error. If the iteration comes to the `known` unitaries, it gives
    up and reports an infinite energy.
    """
    focks: deque[Complexes] = deque(maxlen=_SUBSPACE_SIZE)
    errors: deque[Reals] = deque(maxlen=_SUBSPACE_SIZE)
    references = mean_field.occupied_columns(start)
    unitaries = start
    best = start
    best_energy = np.inf
    least_error = np.inf
    n_stalled = 0

    for _ in range(min(mean_field.max_iterations, _MAX_ITERATIONS)):
        if known is not None and mean_field.distance(unitaries, known) < SAME_STATE:
            return unitaries, np.inf

        occupied = mean_field.occupied_orbitals(unitaries)
        energy, ao_focks = mean_field.energy_and_fock(occupied)
        fock = mean_field.to_orthonormal(np.array(ao_focks))
        focks.append(fock)
        errors.append(_commutator(fock, mean_field.occupied_columns(unitaries)))
        error = float(np.linalg.norm(errors[-1]))

        if maximum_overlap:
            is_best = error < least_error
        else:  # the error decides between energies that are the same
            is_best = energy < best_energy + (SAME_ENERGY if error < least_error else 0.0)
        if is_best:
            best = unitaries
            best_energy = energy

        n_stalled = 0 if error < _PROGRESS * least_error else n_stalled + 1
        least_error = min(least_error, error)
        converged = error < 0.5 * mean_field.tolerance(occupied)
        if converged or n_stalled > _MAX_STALLED or not np.isfinite(error):
            break

        _, eigenvectors = np.linalg.eigh(_extrapolated_fock(np.array(focks), np.array(errors)))
        unitaries = list(eigenvectors)
        if maximum_overlap:
            unitaries = list(map(_by_maximum_overlap, unitaries, references))
    return best, best_energy
