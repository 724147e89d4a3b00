"""What a Hartree-Fock solution leaves to the next, and the guess that is extrapolated from it.

The memory is one real array, which runs store in their files. It has a row for each of the last few
solutions, the newest first, with the fields of `History` side by side. The orbitals are held over
Loewdin's orthonormal functions with the gauge origin at the centroid, so a translation changes
neither them nor their phases.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxmag.london.arrays import Complexes, Reals, adjoint
from jaxmag.london.molecule import Mole

_N_SOLUTIONS = 6  # tuned, but now part of the stored format

# These are tuned.
_LENGTH_SCALE = 0.5  # bohr: the distance over which orbitals change much
_MAX_CORRECTION = 0.1  # an extrapolation that changes a coefficient by more is not trusted
_REGULARISATION = 1e-14  # relative to the trace


class History(NamedTuple):
    """The last few solutions, the newest first."""

    smooth: Reals  # (solution,): 1 where the orbitals are a smooth function of the coordinates
    coordinates: Reals  # (solution, 3N + 3): the positions about their centroid, and the field
    orbitals: Complexes  # (solution, spin, ao, occupied), padded with zeros


def orbitals_shape(molecule: Mole) -> tuple[int, int, int]:
    """The shape (spin, ao, occupied) of one solution's orbitals."""
    return len(molecule.n_occ), molecule.n_ao, max(molecule.n_occ)


def _orbitals_offset(molecule: Mole) -> int:
    """The entries of a row before its orbitals: the flag, the positions and the field."""
    return 1 + 3 * len(molecule.numbers) + 3


def memory_shape(molecule: Mole) -> tuple[int, int]:
    return _N_SOLUTIONS, _orbitals_offset(molecule) + 2 * math.prod(orbitals_shape(molecule))


def unpack(molecule: Mole, memory: Reals) -> History:
    """The solutions that a memory holds."""
    offset = _orbitals_offset(molecule)
    n_spins, n_ao, _ = orbitals_shape(molecule)
    parts = memory[:, offset:].reshape(_N_SOLUTIONS, n_spins, n_ao, -1)
    real, imaginary = np.split(parts, 2, axis=-1)
    return History(
        smooth=memory[:, 0], coordinates=memory[:, 1:offset], orbitals=real + 1j * imaginary
    )


def remember(
    molecule: Mole,
    memory: Reals | None,
    coordinates: Reals,
    occupied: list[Complexes],
    smooth: bool,
) -> Reals:
    """`memory` with one more solution, whose `occupied` orbitals are over Loewdin's functions.

    A solution that is not smooth, as where the orbital Hessian has a soft mode, ends the history.
    One at the same coordinates as the last replaces it.
    """
    orbitals = np.zeros(orbitals_shape(molecule), complex)
    for spin, n_occ in enumerate(molecule.n_occ):
        orbitals[spin, :, :n_occ] = occupied[spin]
    parts = np.concatenate([orbitals.real, orbitals.imag], axis=-1)

    updated = np.zeros(memory_shape(molecule))
    updated[0] = np.concatenate([[smooth], coordinates, parts.ravel()])
    if memory is not None and smooth:
        is_repeat = np.array_equal(memory[0, 1 : _orbitals_offset(molecule)], coordinates)
        updated[1:] = memory[1:] if is_repeat else memory[:-1]
    return updated


def extrapolate(history: History, coordinates: Reals) -> Complexes:
    """The orbitals (spin, ao, occupied) expected at `coordinates`: a mean of the earlier ones.

    The steps of a splitting scheme are uneven and may go back, so the weights come from the
    geometries and not from the time. They sum to one and minimise sum_kl w_k w_l (exp(d_k.d_l) - 1)
    over the scaled displacements d. That cancels the displacements, and their higher powers, as
    well as it can.
    """
    newest = history.orbitals[0]
    usable = np.flatnonzero(history.smooth)
    if len(usable) < 2:
        return newest
    displacements = (history.coordinates[usable] - coordinates) / _LENGTH_SCALE
    newest_is_near = 0.0 < (displacements[0] ** 2).sum() < 1.0
    if not newest_is_near or np.abs(displacements).max() > 2.0:
        return newest

    gram = np.expm1(displacements @ displacements.T)
    ridge = _REGULARISATION * np.trace(gram) * np.eye(len(usable))
    weights = np.linalg.solve(gram + ridge, np.ones(len(usable)))
    # Projecting the newest orbitals on each occupied space removes that solution's arbitrary
    # mixing.
    orbitals = history.orbitals[usable]
    aligned = orbitals @ (adjoint(orbitals) @ newest)
    extrapolated = np.tensordot(weights / weights.sum(), aligned, axes=1)
    if np.abs(extrapolated - newest).max() < _MAX_CORRECTION:
        return extrapolated
    return newest
