"""`mode_scan`: following each harmonic line from field to field."""

import dataclasses
import itertools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Complex, Float

from jaxmag import printing
from jaxmag.aliases import FieldsLike, ModelLike, PositionsLike, Unchecked
from jaxmag.checks import as_fields, as_real, is_traced
from jaxmag.harmonic.alignment import turns_freely
from jaxmag.harmonic.geometry import first_point, warn_of_crossing
from jaxmag.harmonic.intensities import line_intensities
from jaxmag.harmonic.minimiser import centre_of_mass, is_fixed
from jaxmag.harmonic.mode_printing import wavenumber_table
from jaxmag.harmonic.polarization import polarization_axes
from jaxmag.harmonic.scan import AtField, scan
from jaxmag.models.adapter import as_model
from jaxmag.models.probe import Probe
from jaxmag.simulation.progress import counter

# cm-1: at zero field, lines that are closer than this differ by the noise of the Hessian alone
_DEGENERATE = 0.02
_PARALLEL = 1e-9  # the sine of the angle between two fields that count as on one line
_AT_REST = 1e-6  # the squared velocity, against 1 for a vibration, of a mode that does not move
_LEAST_TURN = 1e-6  # the weight with which the smallest of equally good rotations is preferred


@dataclasses.dataclass(frozen=True)
class ModeScan:
    """The result of `mode_scan`. A column follows one mode, and the columns rise at the first
    field.

    A free molecule has 3N modes, of which the lowest are its turning and its gyration. A held one
    has its 3N - 6 (or 5) vibrations. A mode that a field lacks, since the molecule has bent or
    straightened, is NaN there.

    Zero field is the limit of the next field, or at the end of the list that of the one before: a
    free molecule has that field's orientation, and the polarizations are about its direction.

    Attributes:
        fields: Shape (fields, 3).
        geometries: The minima in bohr, shape (fields, N, 3).
        energies: Their energies in hartree, shape (fields,).
        alignment: By how much the energy of a free molecule rises when it is held at its worst
            orientation, in hartree. It keeps the orientation of `geometries` only if this is well
            above kT. NaN for a held molecule.
        wavenumbers: In cm-1, shape (fields, modes).
        intensities: In km/mol, shape (fields, modes). NaN for a model without a dipole. Free
            motions, whose wavenumbers stay zero, share theirs equally.
        polarized: The parts of the intensities with the polarizations -1, 0 and +1, shape (fields,
            modes, 3).
        modes: As in `NormalModes`, shape (fields, modes, N, 3).
    """

    fields: Float[np.ndarray, "fields 3"]
    geometries: Float[np.ndarray, "fields atoms 3"]
    energies: Float[np.ndarray, " fields"]
    alignment: Float[np.ndarray, " fields"]
    wavenumbers: Float[np.ndarray, "fields modes"]
    intensities: Float[np.ndarray, "fields modes"]
    polarized: Float[np.ndarray, "fields modes 3"]
    modes: Complex[np.ndarray, "fields modes atoms 3"]

    @printing.summary
    def __repr__(self) -> str:
        fields, modes = self.wavenumbers.shape
        subject = f"{printing.counted(modes, 'mode')} of {printing.counted(self.geometries.shape[1], 'atom')}"
        heading = f"ModeScan: {subject} at {printing.counted(fields, 'field')}, in cm-1"
        heads = [f"{strength:.4g} B0" for strength in signed_strengths(np.asarray(self.fields))]
        return wavenumber_table(heading, np.asarray(self.wavenumbers), heads)


def signed_strengths(fields: Float[np.ndarray, "fields 3"]) -> Float[np.ndarray, " fields"]:
    """The strength of each field. One along z keeps its sign."""
    is_tilted = fields[:, :2].any(axis=1)
    return np.where(is_tilted, np.linalg.norm(fields, axis=1), fields[:, 2])


def mode_scan(
    model: ModelLike,
    positions: Unchecked[PositionsLike | None] = None,
    *,
    fields: Unchecked[FieldsLike],
    orientation: Unchecked[str] = "free",
    progress: bool = False,
) -> ModeScan:
    """How a molecule's geometry and its harmonic lines move and split with the field.

    At each field the molecule is relaxed to a minimum, from that of the field before and in the
    same electronic state. Modes are followed by their shapes, so through crossings; small steps in
    the field make that surer. A molecule that comes apart raises a `ValueError`.

    Args:
        model: Any model, of any size.
        positions: The start (N, 3), in bohr. By default the model's own geometry.
        fields: In B0: shape (n, 3), or (n,) for fields along z.
        orientation: "free" lets the molecule turn in the field. "fixed" holds it as given, as in a
            crystal.
        progress: Whether to show a bar.

    Returns:
        A `ModeScan`.

    Examples:
        >>> import jaxmag as jm
        >>> mode_scan(jm.load_surface("water"), fields=[0.0, 0.05, 0.1], orientation="fixed").wavenumbers.shape
        (3, 3)
    """
    if is_traced((model, positions, fields)):
        raise TypeError("mode_scan cannot be traced: call it outside jit and grad")
    probe = Probe.of(as_model(model), dipole=True)
    fixed = is_fixed(orientation)
    done = []
    vectors = list(np.asarray(as_fields(as_real("fields", fields))))
    with counter("Fields", len(vectors), progress) as count:
        for stop in scan(probe, first_point(probe, positions, vectors[0]), vectors, fixed):
            done.append(stop)
            count()
    warn_of_crossing(probe.model, done[-1].positions, done[-1].field, done[-1].energy)
    return followed(probe, done)


def _best_rotation(
    masses: np.ndarray, positions: np.ndarray, target: np.ndarray
) -> Float[np.ndarray, "3 3"]:
    """Kabsch's rotation of `positions` onto `target`.

    Of those that serve a linear molecule, it is the smallest.
    """
    arms = positions - centre_of_mass(masses, positions)
    target_arms = target - centre_of_mass(masses, target)
    covariance = target_arms.T @ (masses[:, None] * arms)
    preference = _LEAST_TURN * np.abs(covariance).max() + 1e-300
    left, _, right = np.linalg.svd(covariance + preference * np.eye(3))
    return left * [1.0, 1.0, np.linalg.det(left @ right)] @ right


def _turned_onto(masses: np.ndarray, stop: AtField, target: np.ndarray) -> AtField:
    turn = _best_rotation(masses, stop.positions, target).T
    centre = centre_of_mass(masses, stop.positions)
    return stop._replace(
        positions=(stop.positions - centre) @ turn + centre,
        velocities=stop.velocities @ turn,
        dipole_rates=stop.dipole_rates @ turn,
    )


def _overlaps(
    masses: np.ndarray, stop: AtField, other: AtField
) -> Complex[np.ndarray, "modes others"]:
    """Between the velocities of their modes, once the other molecule is turned onto this one."""
    turned = _turned_onto(masses, other, stop.positions)
    return np.einsum(
        "mia,oia->mo", np.nan_to_num(stop.velocities).conj(), np.nan_to_num(turned.velocities)
    )


def _likeness(
    masses: np.ndarray, stop: AtField, other: AtField
) -> Float[np.ndarray, "modes others"]:
    """The squared cosines between their modes.

    A mode without velocity, such as a guiding centre, has none.
    """
    squared_norms = [
        (np.abs(np.nan_to_num(each.velocities)) ** 2).sum(axis=(1, 2)) for each in (stop, other)
    ]
    return np.abs(_overlaps(masses, stop, other)) ** 2 / np.outer(*squared_norms).clip(_AT_REST)


def degenerate_sets(wavenumbers: Float[np.ndarray, " modes"]) -> list[np.ndarray]:
    """The indices of rising lines of zero field, in groups that coincide."""
    edges = 1 + np.flatnonzero(np.diff(wavenumbers) > _DEGENERATE)
    return np.split(np.arange(len(wavenumbers)), edges)


def _as_limit(probe: Probe, stop: AtField, neighbour: AtField) -> AtField:
    """A `stop` at zero field as the limit of the `neighbour`'s field, so that their lines join up.

    Without a field every orientation of a free molecule is a minimum, and every mixture of a
    degenerate set is a mode. The neighbour decides both.
    """
    masses = np.asarray(probe.model.masses)
    is_held = np.isnan(stop.alignment)
    if not is_held and turns_freely(probe, stop.positions, stop.field):
        stop = _turned_onto(masses, stop, neighbour.positions)

    overlaps = _overlaps(masses, stop, neighbour)
    likeness = _likeness(masses, stop, neighbour)
    velocities = stop.velocities.copy()
    dipole_rates = stop.dipole_rates.copy()
    for members in degenerate_sets(stop.wavenumbers):
        shares = likeness[members].sum(axis=0)
        # free motions, to which all that stand still in the field belong
        if not stop.wavenumbers[members].any():
            shares[neighbour.wavenumbers == 0.0] = np.inf
        partners = np.sort(np.argsort(-shares)[: len(members)])
        if len(partners) == len(members):
            left, _, right = np.linalg.svd(overlaps[np.ix_(members, partners)])
            mixing = (left @ right).T  # the unitary matrix that is nearest to the overlaps
            velocities[members] = np.tensordot(mixing, velocities[members], 1)
            dipole_rates[members] = mixing @ dipole_rates[members]
    return stop._replace(velocities=velocities, dipole_rates=dipole_rates)


def _are_parallel(fields: np.ndarray, axis: np.ndarray) -> np.ndarray:
    """Which fields lie on the line of the unit vector `axis`."""
    return np.linalg.norm(np.cross(fields, axis), axis=1) <= _PARALLEL * np.linalg.norm(
        fields, axis=1
    )


def _weakest_along(fields: np.ndarray, axis: np.ndarray) -> int:
    """The index of the weakest field that points along the unit vector `axis`."""
    strengths = fields @ axis
    candidates = np.flatnonzero(_are_parallel(fields, axis) & (strengths > 0.0))
    return int(candidates[strengths[candidates].argmin()])


def _track_columns(
    masses: np.ndarray, stops: Sequence[AtField], route: np.ndarray
) -> list[np.ndarray]:
    """The column of each line of each stop, by the largest overlap of modes that are next on the
    `route`.

    The columns rise at the first stop.
    """
    from scipy.optimize import linear_sum_assignment

    width = max(len(stop.wavenumbers) for stop in stops)
    columns = np.tile(np.arange(width), (len(stops), 1))
    for before, here in itertools.pairwise(route):
        likeness = _likeness(masses, stops[here], stops[before])
        likeness = np.pad(likeness, [(0, width - count) for count in likeness.shape])
        columns[here] = columns[before, linear_sum_assignment(likeness, maximize=True)[1]]
    renumbered = np.argsort(columns[0])[columns]
    return [row[: len(stop.wavenumbers)] for row, stop in zip(renumbered, stops, strict=True)]


def _share_evenly(
    polarized: Float[np.ndarray, "fields modes 3"], is_still: Bool[np.ndarray, "fields modes"]
) -> None:
    """Give the modes that stand still equal parts of their intensity, in place.

    Rounding decides how they mix.
    """
    for parts, columns in zip(polarized, is_still, strict=True):
        if columns.any():
            parts[columns] = parts[columns].mean(axis=0)


def followed(probe: Probe, done: Sequence[AtField]) -> ModeScan:
    """The lines of all fields, in columns that each follow a mode.

    All that one field takes from another is done here, so a resumed scan equals an unbroken one.
    """
    masses = np.asarray(probe.model.masses)
    fields = np.array([stop.field for stop in done])
    axes = polarization_axes(fields)
    stops = list(done)
    references = np.arange(len(done))  # for zero field the row of which it is the limit
    for row, stop in enumerate(done):
        if fields.any() and not stop.field.any():
            references[row] = _weakest_along(fields, axes[row])
            stops[row] = _as_limit(probe, stop, done[references[row]])

    # Fields on one line are followed in the order of their strengths, whatever that of the list.
    route = np.arange(len(stops))
    if _are_parallel(fields, axes[0]).all():
        route = np.argsort(fields @ axes[0], kind="stable")

    shape = len(stops), max(len(stop.wavenumbers) for stop in stops)
    wavenumbers = np.full(shape, np.nan)
    polarized = np.full((*shape, 3), np.nan)
    modes = np.full((*shape, len(masses), 3), np.nan, complex)
    for row, columns in enumerate(_track_columns(masses, stops, route)):
        stop = stops[row]
        moves = stop.velocities / np.sqrt(masses)[:, None]
        modes[row, columns] = moves / np.linalg.norm(moves, axis=(1, 2), keepdims=True).clip(1e-150)
        wavenumbers[row, columns] = stop.wavenumbers
        parts = [line_intensities(stop.dipole_rates, axes[row], sense) for sense in (-1, 0, 1)]
        polarized[row, columns] = np.transpose(parts)
    _share_evenly(polarized, (wavenumbers == 0.0) & (wavenumbers[references] == 0.0))
    return ModeScan(
        fields=fields,
        geometries=np.array([stop.positions for stop in stops]),
        energies=np.array([stop.energy for stop in stops]),
        alignment=np.array([stop.alignment for stop in stops]),
        wavenumbers=wavenumbers,
        intensities=polarized.sum(axis=-1),
        polarized=polarized,
        modes=modes,
    )
