"""Following each harmonic line from field to field, by the maximum overlap of the modes."""

import dataclasses
import itertools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from jaxmag import printing
from jaxmag.harmonic.alignment import turns_freely
from jaxmag.harmonic.intensities import line_intensities
from jaxmag.harmonic.mode_printing import wavenumber_table
from jaxmag.harmonic.polarization import polarization_axes
from jaxmag.harmonic.rigid_body import centre_of_mass, centred_positions
from jaxmag.harmonic.scan import AtField
from jaxmag.models.probe import Probe

# These are tuned.
_DEGENERATE = 0.02  # cm-1: at zero field, closer lines differ by the noise of the Hessian alone
_PARALLEL = 1e-9  # the sine of the angle between two fields that count as on one line
_AT_REST = 1e-6  # the squared velocity, against 1 for a vibration, of a mode that does not move
_IDENTITY_BIAS = 1e-6  # the weight with which the smallest of equally good rotations is preferred


@dataclasses.dataclass(frozen=True)
class ModeScan:
    """The result of `mode_scan`. Each column follows a mode; they rise at the first field.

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
        n_fields, n_modes = self.wavenumbers.shape
        n_atoms = self.geometries.shape[1]
        subject = f"{printing.counted(n_modes, 'mode')} of {printing.counted(n_atoms, 'atom')}"
        heading = f"ModeScan: {subject} at {printing.counted(n_fields, 'field')}, in cm-1"
        heads = [f"{strength:.4g} B0" for strength in signed_strengths(np.asarray(self.fields))]
        return wavenumber_table(heading, np.asarray(self.wavenumbers), heads)


def signed_strengths(fields: Float[np.ndarray, "fields 3"]) -> Float[np.ndarray, " fields"]:
    """The strength of each field. One along z keeps its sign."""
    is_tilted = fields[:, :2].any(axis=1)
    return np.where(is_tilted, np.linalg.norm(fields, axis=1), fields[:, 2])


def degenerate_sets(wavenumbers: Float[np.ndarray, " modes"]) -> list[np.ndarray]:
    """The indices of the rising `wavenumbers` of zero field, in groups that coincide."""
    edges = 1 + np.flatnonzero(np.diff(wavenumbers) > _DEGENERATE)
    return np.split(np.arange(len(wavenumbers)), edges)


def track_modes(probe: Probe, done: Sequence[AtField]) -> ModeScan:
    """Arrange the lines of all fields in columns that each follow a mode.

    All that one field takes from another is done here, so a resumed scan equals an unbroken one.
    """
    masses = np.asarray(probe.model.masses)
    fields = np.array([minimum.field for minimum in done])
    axes = polarization_axes(fields)

    minima = list(done)
    limit_of = np.arange(len(done))  # a row's own index, or for zero field that of its neighbour
    for row, minimum in enumerate(done):
        if fields.any() and not minimum.field.any():
            limit_of[row] = _weakest_along(fields, axes[row])
            minima[row] = _as_weak_field_limit(probe, minimum, done[limit_of[row]])

    # Fields on one line are followed in the order of their strengths, whatever that of the list.
    route = np.arange(len(minima))
    if _are_parallel(fields, axes[0]).all():
        route = np.argsort(fields @ axes[0], kind="stable")

    n_columns = max(len(minimum.wavenumbers) for minimum in minima)
    wavenumbers = np.full((len(minima), n_columns), np.nan)
    polarized = np.full((*wavenumbers.shape, 3), np.nan)
    modes = np.full((*wavenumbers.shape, len(masses), 3), np.nan, complex)
    for row, columns in enumerate(_assign_columns(masses, minima, route)):
        minimum = minima[row]
        wavenumbers[row, columns] = minimum.wavenumbers
        cartesian = minimum.velocities / np.sqrt(masses)[:, None]
        lengths = np.linalg.norm(cartesian, axis=(1, 2), keepdims=True)
        modes[row, columns] = cartesian / lengths.clip(1e-150)
        parts = [line_intensities(minimum.dipole_rates, axes[row], sense) for sense in (-1, 0, 1)]
        polarized[row, columns] = np.transpose(parts)

    is_free_motion = (wavenumbers == 0.0) & (wavenumbers[limit_of] == 0.0)
    _share_evenly(polarized, is_free_motion)
    return ModeScan(
        fields=fields,
        geometries=np.array([minimum.positions for minimum in minima]),
        energies=np.array([minimum.energy for minimum in minima]),
        alignment=np.array([minimum.alignment for minimum in minima]),
        wavenumbers=wavenumbers,
        intensities=polarized.sum(axis=-1),
        polarized=polarized,
        modes=modes,
    )


def _assign_columns(
    masses: np.ndarray, minima: Sequence[AtField], route: Int[np.ndarray, " fields"]
) -> list[np.ndarray]:
    """For each field, the column of each of its lines. The columns rise at the first field.

    The modes of neighbours on the `route` are paired so that the sum of their squared overlaps is
    largest, which is a linear assignment problem. A missing mode overlaps with none.
    """
    from scipy.optimize import linear_sum_assignment

    n_lines = [len(minimum.wavenumbers) for minimum in minima]
    n_columns = max(n_lines)
    columns = np.tile(np.arange(n_columns), (len(minima), 1))  # (fields, lines)
    for previous, current in itertools.pairwise(route):
        likeness = _squared_cosines(masses, minima[current], minima[previous])
        likeness = np.pad(likeness, [(0, n_columns - count) for count in likeness.shape])
        _, predecessors = linear_sum_assignment(likeness, maximize=True)
        columns[current] = columns[previous, predecessors]
    renumbered = np.argsort(columns[0])[columns]
    return [row[:count] for row, count in zip(renumbered, n_lines, strict=True)]


def _kabsch_rotation(
    masses: np.ndarray, positions: np.ndarray, target: np.ndarray
) -> Float[np.ndarray, "3 3"]:
    """The rotation that best lays `positions` onto `target`, by Kabsch's algorithm.

    With the masses as weights, it gives the Eckart frame of `target`. Of the rotations that serve a
    linear molecule, it is the smallest.
    """
    weighted = masses[:, None] * centred_positions(masses, positions)
    covariance = centred_positions(masses, target).T @ weighted
    bias = _IDENTITY_BIAS * np.abs(covariance).max() + 1e-300
    left, _, right = np.linalg.svd(covariance + bias * np.eye(3))
    handedness = np.linalg.det(left @ right)
    return (left * [1.0, 1.0, handedness]) @ right


def _rotated_onto(masses: np.ndarray, minimum: AtField, target: np.ndarray) -> AtField:
    """The molecule and its modes, rotated to match the positions `target`."""
    rotation = _kabsch_rotation(masses, minimum.positions, target)
    centre = centre_of_mass(masses, minimum.positions)
    return minimum._replace(
        positions=(minimum.positions - centre) @ rotation.T + centre,
        velocities=minimum.velocities @ rotation.T,
        dipole_rates=minimum.dipole_rates @ rotation.T,
    )


def _overlaps(
    masses: np.ndarray, minimum: AtField, other: AtField
) -> Complex[np.ndarray, "modes others"]:
    """The inner products of the modes' velocities, once `other` is rotated onto `minimum`."""
    velocities = np.nan_to_num(minimum.velocities)
    other_velocities = np.nan_to_num(_rotated_onto(masses, other, minimum.positions).velocities)
    return np.einsum("mia,oia->mo", velocities.conj(), other_velocities)


def _squared_cosines(
    masses: np.ndarray, minimum: AtField, other: AtField
) -> Float[np.ndarray, "modes others"]:
    """The squared, normalised `_overlaps`.

    They are zero for a mode without velocity, such as the position of a guiding centre.
    """

    def squared_norms(velocities: np.ndarray) -> np.ndarray:
        return (np.abs(np.nan_to_num(velocities)) ** 2).sum(axis=(1, 2))

    norms = np.outer(squared_norms(minimum.velocities), squared_norms(other.velocities))
    return np.abs(_overlaps(masses, minimum, other)) ** 2 / norms.clip(_AT_REST)


def _as_weak_field_limit(probe: Probe, field_free: AtField, neighbour: AtField) -> AtField:
    """The `field_free` minimum as the limit of the `neighbour`'s field, so that their lines join.

    Without a field every orientation of a free molecule is a minimum, and every mixture of a
    degenerate set is a mode. The neighbour decides both: each set is mixed by the unitary matrix
    that brings it nearest to its partners in the field (the orthogonal Procrustes problem).
    """
    masses = np.asarray(probe.model.masses)
    is_held = np.isnan(field_free.alignment)
    if not is_held and turns_freely(probe, field_free.positions, field_free.field):
        field_free = _rotated_onto(masses, field_free, neighbour.positions)

    overlaps = _overlaps(masses, field_free, neighbour)
    likeness = _squared_cosines(masses, field_free, neighbour)
    velocities = field_free.velocities.copy()
    dipole_rates = field_free.dipole_rates.copy()
    for members in degenerate_sets(field_free.wavenumbers):
        share_in_set = likeness[members].sum(axis=0)  # for each mode of the neighbour
        are_free_motions = not field_free.wavenumbers[members].any()
        if are_free_motions:  # to which all belong that stand still in the field
            share_in_set[neighbour.wavenumbers == 0.0] = np.inf
        partners = np.sort(np.argsort(-share_in_set)[: len(members)])
        if len(partners) == len(members):
            left, _, right = np.linalg.svd(overlaps[np.ix_(members, partners)])
            mixing = (left @ right).T
            velocities[members] = np.tensordot(mixing, velocities[members], 1)
            dipole_rates[members] = mixing @ dipole_rates[members]
    return field_free._replace(velocities=velocities, dipole_rates=dipole_rates)


def _are_parallel(
    fields: Float[np.ndarray, "fields 3"], axis: Float[np.ndarray, "3"]
) -> Bool[np.ndarray, " fields"]:
    """Which fields lie on the line of the unit vector `axis`."""
    transverse = np.linalg.norm(np.cross(fields, axis), axis=1)
    return transverse <= _PARALLEL * np.linalg.norm(fields, axis=1)


def _weakest_along(fields: Float[np.ndarray, "fields 3"], axis: Float[np.ndarray, "3"]) -> int:
    """The index of the weakest field that points along the unit vector `axis`."""
    strengths = fields @ axis
    candidates = np.flatnonzero(_are_parallel(fields, axis) & (strengths > 0.0))
    return int(candidates[strengths[candidates].argmin()])


def _share_evenly(
    polarized: Float[np.ndarray, "fields modes 3"], is_free_motion: Bool[np.ndarray, "fields modes"]
) -> None:
    """Give free motions equal parts of their intensity, in place: rounding decides how they mix."""
    for parts, columns in zip(polarized, is_free_motion, strict=True):
        if columns.any():
            parts[columns] = parts[columns].mean(axis=0)
