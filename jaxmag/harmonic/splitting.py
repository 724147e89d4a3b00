"""The vibrational Zeeman effect: how a weak field splits degenerate vibrations, to first order."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxmag import units
from jaxmag.harmonic.geometry import SAME_STATE
from jaxmag.harmonic.modes import weighted_rotation
from jaxmag.harmonic.scan import AtField, scan
from jaxmag.harmonic.tracking import ModeScan, degenerate_sets, followed
from jaxmag.models.interface import AbstractModel
from jaxmag.models.probe import Probe

_SLOWEST_VIBRATION = 5.0  # cm-1: a slower set is one of free translations and rotations
_MAYBE_DEGENERATE = 2.0  # cm-1: about the most by which 2000 T split a set
_WEAK, _ABOVE_NOISE = 1e-6, 5e-4  # B0: for exact results, and for those of an iteration
# of length 2: there, the response must be that of the three axes
TILTED = np.array([0.72, 0.96, 1.6])
_LINEAR = 0.01


def weak_fields(model: AbstractModel) -> Float[np.ndarray, "4 3"]:
    """Fields along x, y and z that are weak enough for a first derivative, and a fourth as a test."""
    strength = _WEAK if model.differentiable_forces else _ABOVE_NOISE
    return strength * np.vstack([np.eye(3), TILTED])


def is_proportional(responses: Float[np.ndarray, "4 ..."]) -> bool:
    """Whether responses of the order of 1 to the four `weak_fields` are linear in the field."""
    expected = np.tensordot(TILTED, responses[:3], 1)
    return bool(
        np.abs(responses[3] - expected).max() <= _LINEAR * (1.0 + np.abs(responses[:3]).max())
    )


class Splitting(NamedTuple):
    """A set of lines that coincide at zero field.

    Attributes:
        columns: Theirs in the scan, rising.
        wavenumber: At zero field, in cm-1.
        slope: The distance between the outer two over the field, in cm-1/B0, for the direction of
            the field that splits them most. For a pair that is the molecule's axis.
    """

    columns: np.ndarray
    wavenumber: float
    slope: float


def first_order_splittings(probe: Probe, done: Sequence[AtField], fixed: bool) -> list[Splitting]:
    """The degenerate vibrations of a scan's molecule, whichever way it lies in the scan's fields.

    If the scan lacks zero field but has lines that nearly coincide, zero field is computed too. A
    state with orbital angular momentum has no first order, and gives an empty list.
    """
    row = int(np.argmin([np.linalg.norm(stop.field) for stop in done]))
    weakest = done[row]
    if not weakest.field.any():
        return _at_zero_field(probe, followed(probe, done), row)

    vibrations = weakest.wavenumbers[weakest.wavenumbers > _SLOWEST_VIBRATION]
    if not (np.diff(vibrations) < _MAYBE_DEGENERATE).any():
        return []
    try:
        start = probe.fresh(weakest.positions, weakest.field)
        zero = next(scan(probe, start, [np.zeros(3)], fixed))
    # the model does not hold there, or the field binds the molecule
    except (ValueError, RuntimeError):
        return []
    return _at_zero_field(probe, followed(probe, [*done, zero]), len(done))


def _at_zero_field(probe: Probe, lines: ModeScan, row: int) -> list[Splitting]:
    """The degenerate vibrations in a `row` of the scan at which the field is zero.

    In mass-weighted coordinates y'' = -w^2 y + W y', so degenerate perturbation theory shifts the
    lines by the eigenvalues of i W / 2 within each set.
    """
    wavenumbers = lines.wavenumbers[row]
    vibrating = np.flatnonzero(wavenumbers > _SLOWEST_VIBRATION)
    rising = vibrating[np.argsort(wavenumbers[vibrating])]
    sets = [np.sort(rising[members]) for members in degenerate_sets(wavenumbers[rising])]
    sets = [columns for columns in sets if len(columns) > 1]
    if not sets:
        return []
    rotation_slopes = _rotation_slopes(probe, lines.geometries[row], lines.energies[row])
    if rotation_slopes is None:
        return []

    roots = np.sqrt(np.asarray(probe.model.masses))[:, None]
    splittings = []
    for columns in sets:
        weighted_modes = (roots * lines.modes[row, columns]).reshape(len(columns), -1)
        basis = np.linalg.qr(weighted_modes.T)[0]  # (coordinates, members)
        couplings = 0.5j * basis.conj().T @ rotation_slopes @ basis
        slope = _widest_spread(couplings) / units.inverse_cm
        splittings.append(Splitting(columns, float(wavenumbers[columns].mean()), slope))
    return splittings


def _rotation_slopes(
    probe: Probe, positions: np.ndarray, energy: float
) -> Float[np.ndarray, "3 coordinates coordinates"] | None:
    """dW/dB at zero field, by the field's component, for the electronic state that has `energy`."""
    fields = weak_fields(probe.model)
    try:
        centre = probe.fresh(positions, np.zeros(3))
        points = [probe.warm_start(centre, positions, field) for field in fields]
    except ValueError:  # the model does not hold in weak fields of all directions
        return None
    rotations = np.array(
        [weighted_rotation(probe.model, point.curvature, point.field) for point in points]
    )
    slopes = rotations / np.linalg.norm(fields[0])
    lightest = float(np.asarray(probe.model.masses).min())
    if abs(centre.energy - energy) > SAME_STATE or not is_proportional(lightest * slopes):
        return None
    return slopes[:3]


def _widest_spread(couplings: Complex[np.ndarray, "3 members members"]) -> float:
    """The range of the eigenvalues of n . couplings, for the unit vector n that gives the most."""
    mean_squares = np.einsum("aij,bji->ab", couplings, couplings).real
    direction = np.linalg.eigh(mean_squares)[1][:, -1]
    shifts = np.linalg.eigvalsh(np.tensordot(direction, couplings, 1))
    return float(np.ptp(shifts))
