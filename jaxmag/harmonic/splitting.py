"""The vibrational Zeeman effect: how a weak field splits degenerate vibrations, to first order.

The weak test fields, from which derivatives at zero field are taken, also serve the g tensor.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxmag import units
from jaxmag.harmonic.geometry import SAME_STATE
from jaxmag.harmonic.modes import gyroscopic_matrix
from jaxmag.harmonic.scan import AtField, scan
from jaxmag.harmonic.tracking import ModeScan, degenerate_sets, track_modes
from jaxmag.models.interface import AbstractModel
from jaxmag.models.probe import Probe

# These are tuned.
_SLOWEST_VIBRATION = 5.0  # cm-1: a slower set is one of free translations and rotations
_MAYBE_DEGENERATE = 2.0  # cm-1: about the most by which 2000 T split a set
_WEAK_FIELD = 1e-6  # B0, for a model whose results are exact
_WEAK_FIELD_ABOVE_NOISE = 5e-4  # B0, for one that iterates
_LINEARITY_TOLERANCE = 0.01

TILTED = np.array(
    [0.72, 0.96, 1.6]
)  # the fourth weak field, in units of the others; its length is 2


def weak_fields(model: AbstractModel) -> Float[np.ndarray, "4 3"]:
    """Fields along x, y and z that are weak enough for a first derivative, and a `TILTED` test."""
    strength = _WEAK_FIELD if model.differentiable_forces else _WEAK_FIELD_ABOVE_NOISE
    return strength * np.vstack([np.eye(3), TILTED])


def is_proportional(responses: Float[np.ndarray, "4 ..."]) -> bool:
    """Whether responses of the order of 1 to the four `weak_fields` are linear in the field."""
    along_axes = responses[:3]
    predicted = np.tensordot(TILTED, along_axes, 1)
    deviation = np.abs(responses[3] - predicted).max()
    return bool(deviation <= _LINEARITY_TOLERANCE * (1.0 + np.abs(along_axes).max()))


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
    row = int(np.argmin([np.linalg.norm(minimum.field) for minimum in done]))
    weakest = done[row]
    if not weakest.field.any():
        return _at_zero_field(probe, track_modes(probe, done), row)

    vibrations = weakest.wavenumbers[weakest.wavenumbers > _SLOWEST_VIBRATION]
    if not (np.diff(vibrations) < _MAYBE_DEGENERATE).any():
        return []
    try:
        start = probe.fresh(weakest.positions, weakest.field)
        field_free = next(scan(probe, start, [np.zeros(3)], fixed))
    except (ValueError, RuntimeError):  # the model fails there, or only a field binds the molecule
        return []
    return _at_zero_field(probe, track_modes(probe, [*done, field_free]), len(done))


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
    dw_db = _gyroscopic_derivatives(probe, lines.geometries[row], lines.energies[row])
    if dw_db is None:
        return []

    sqrt_mass = np.sqrt(np.asarray(probe.model.masses))[:, None]
    splittings = []
    for columns in sets:
        weighted_modes = (sqrt_mass * lines.modes[row, columns]).reshape(len(columns), -1)
        basis, _ = np.linalg.qr(weighted_modes.T)  # (coordinates, members)
        zeeman_matrices = 0.5j * basis.conj().T @ dw_db @ basis  # (3, members, members)
        slope = _widest_spread(zeeman_matrices) / units.inverse_cm
        wavenumber = float(wavenumbers[columns].mean())
        splittings.append(Splitting(columns=columns, wavenumber=wavenumber, slope=slope))
    return splittings


def _gyroscopic_derivatives(
    probe: Probe, positions: np.ndarray, energy: float
) -> Float[np.ndarray, "3 coordinates coordinates"] | None:
    """dW/dB at zero field, for each component of B, in the electronic state that has `energy`.

    It is None if a cold start finds another state, or if W is not linear in a weak field.
    """
    fields = weak_fields(probe.model)
    try:
        centre = probe.fresh(positions, np.zeros(3))
        points = [probe.warm_start(centre, positions, field) for field in fields]
    except ValueError:  # the model does not hold in weak fields of all directions
        return None
    matrices = [gyroscopic_matrix(probe.model, point.curvature, point.field) for point in points]
    per_field = np.array(matrices) / np.linalg.norm(fields[0])
    lightest_mass = float(np.asarray(probe.model.masses).min())
    if abs(centre.energy - energy) > SAME_STATE or not is_proportional(lightest_mass * per_field):
        return None
    return per_field[:3]


def _widest_spread(zeeman_matrices: Complex[np.ndarray, "3 members members"]) -> float:
    """The range of the eigenvalues of n . `zeeman_matrices`, for the direction n that splits most.

    That is taken to be the n with the largest sum of squared eigenvalues, a quadratic form in n.
    """
    quadratic_form = np.einsum("aij,bji->ab", zeeman_matrices, zeeman_matrices).real
    _, principal_axes = np.linalg.eigh(quadratic_form)
    shifts = np.linalg.eigvalsh(np.tensordot(principal_axes[:, -1], zeeman_matrices, 1))
    return float(np.ptp(shifts))
