"""What a Hartree-Fock solution leaves to the next, and the guess that is extrapolated from it.

The memory has a row for each of the last few solutions, the newest first: whether it may enter an
extrapolation, its positions about their centroid, its field, and its occupied orbitals. Those are
held over Loewdin's orthonormal functions with the gauge origin at the centroid, so a translation
changes neither them nor their phases.
"""

from typing import NamedTuple

import numpy as np

from jaxmag.london.arrays import Complexes, Reals, adjoint
from jaxmag.london.molecule import Mole

_HISTORY = 6
_REACH = 0.5  # bohr: the distance over which orbitals change much
_FARTHEST = 0.1  # an extrapolation that moves the orbitals by more is not trusted


class Past(NamedTuple):
    smooth: Reals  # (history,): 1 where the orbitals are a smooth function of the place
    places: Reals  # (history, 3N + 3)
    orbitals: Complexes  # (history, sets, functions, most occupied)


def orbitals_shape(molecule: Mole) -> tuple[int, int, int]:
    return len(molecule.counts), molecule.size, max(molecule.counts)


def memory_shape(molecule: Mole) -> tuple[int, int]:
    return _HISTORY, 4 + 3 * len(molecule.numbers) + 2 * int(np.prod(orbitals_shape(molecule)))


def unpack(molecule: Mole, memory: Reals) -> Past:
    end, (sets, size, _) = 4 + 3 * len(molecule.numbers), orbitals_shape(molecule)
    real, imaginary = np.split(memory[:, end:].reshape(_HISTORY, sets, size, -1), 2, axis=-1)
    return Past(memory[:, 0], memory[:, 1:end], real + 1j * imaginary)


def remember(
    molecule: Mole, memory: Reals | None, place: Reals, occupied: list[Complexes], smooth: bool
) -> Reals:
    """`memory` with one more solution.

    One that is not smooth, as along a flat mode, ends the history.
    """
    orbitals = np.zeros(orbitals_shape(molecule), complex)
    for target, one in zip(orbitals, occupied, strict=True):
        target[:, : one.shape[1]] = one
    result = np.zeros(memory_shape(molecule))
    result[0] = np.concatenate(
        [[smooth], place, np.concatenate([orbitals.real, orbitals.imag], axis=-1).ravel()]
    )
    if memory is not None and smooth:
        again = int(np.array_equal(memory[0, 1 : 1 + len(place)], place))
        result[1:] = memory[again : again + _HISTORY - 1]
    return result


def extrapolate(past: Past, place: Reals) -> Complexes:
    """The orbitals expected at `place`.

    The steps of a splitting scheme are uneven and may go back, so the weights come from the
    geometries and not from the time: they cancel the displacements from `place`, and their higher
    powers, as well as they can.
    """
    newest, used = past.orbitals[0], np.flatnonzero(past.smooth)
    steps = (past.places[used] - place) / _REACH
    if len(used) < 2 or not 0.0 < (steps[0] ** 2).sum() < 1.0 or np.abs(steps).max() > 2.0:
        return newest
    products = np.expm1(steps @ steps.T)
    weights = np.linalg.solve(
        products + 1e-14 * np.trace(products) * np.eye(len(used)), np.ones(len(used))
    )
    # free of each solution's own mixing
    projected = past.orbitals[used] @ (adjoint(past.orbitals[used]) @ newest)
    guess = np.tensordot(weights / weights.sum(), projected, axes=1)
    return guess if np.abs(guess - newest).max() < _FARTHEST else newest
