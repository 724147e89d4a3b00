"""`mode_scan`: following each harmonic line from field to field."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import Complex, Float

from jaxmag.aliases import FieldsLike, ModelLike, PositionsLike, Unchecked
from jaxmag.analysis.geometry import first_point, warn_of_crossing
from jaxmag.analysis.infrared import line_intensities
from jaxmag.analysis.minimiser import is_fixed
from jaxmag.analysis.scan import AtField, best_rotation, scan
from jaxmag.checks import as_fields, as_real, is_traced
from jaxmag.models.functions import as_model
from jaxmag.models.probe import Probe
from jaxmag.simulation.progress import counter

_DEGENERATE = 0.02  # cm-1: at zero field, lines that are closer than this differ by the noise of the Hessian alone


@dataclasses.dataclass(frozen=True)
class ModeScan:
    """The result of `mode_scan`. A column follows one mode, and the columns rise at the first field.

    A free molecule has 3N modes, of which the lowest are its turning and its gyration. A held one has its 3N - 6 (or 5)
    vibrations. A mode that a field lacks, since the molecule has bent or straightened, is NaN there.

    Attributes:
        fields: Shape (fields, 3).
        geometries: The minima in bohr, shape (fields, N, 3).
        energies: Their energies in hartree, shape (fields,).
        alignment: By how much the energy of a free molecule rises when it is held at its worst orientation, in
            hartree. It keeps the orientation of `geometries` only if this is well above kT. NaN for a held molecule.
        wavenumbers: In cm-1, shape (fields, modes).
        intensities: In km/mol, shape (fields, modes). NaN for a model without a dipole.
        polarized: The parts of the intensities with the polarizations -1, 0 and +1, shape (fields, modes, 3).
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


def mode_scan(
    model: ModelLike,
    positions: Unchecked[PositionsLike | None] = None,
    *,
    fields: Unchecked[FieldsLike],
    orientation: Unchecked[str] = "free",
    progress: bool = False,
) -> ModeScan:
    """How a molecule's geometry and its harmonic lines move and split with the field.

    At each field the molecule is relaxed to a minimum, from that of the field before and in the same electronic state.
    Modes are followed by their shapes, so through crossings; small steps in the field make that surer.

    Args:
        model: Any model, of any size.
        positions: The start (N, 3), in bohr. By default the model's own geometry.
        fields: In B0: shape (n, 3), or (n,) for fields along z.
        orientation: "free" lets the molecule turn in the field. "fixed" holds it as given, as in a crystal.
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
    probe, fixed, done = Probe.of(as_model(model), dipole=True), is_fixed(orientation), []
    vectors = list(np.asarray(as_fields(as_real("fields", fields))))
    with counter("Fields", len(vectors), progress) as count:
        for one in scan(probe, first_point(probe, positions, vectors[0]), vectors, fixed):
            done.append(one)
            count()
    warn_of_crossing(probe.model, done[-1].positions, done[-1].field, done[-1].energy)
    return followed(np.asarray(probe.model.masses), done)


def _overlaps(masses: np.ndarray, one: AtField, other: AtField) -> Complex[np.ndarray, "modes others"]:
    """Between their modes, once the other molecule is turned onto this one."""
    turned = other.velocities @ best_rotation(masses, other.positions, one.positions).T
    first, second = (np.nan_to_num(x).reshape(len(x), -1) for x in (one.velocities, turned))
    first, second = (x / np.linalg.norm(x, axis=1, keepdims=True).clip(1e-150) for x in (first, second))
    return first.conj() @ second.T


def _as_limit(masses: np.ndarray, one: AtField, neighbour: AtField) -> AtField:
    """Zero field's lines, with each degenerate set mixed as the `neighbour`'s field splits it."""
    overlaps, velocities, rates = _overlaps(masses, one, neighbour), one.velocities.copy(), one.dipole_rates.copy()
    edges = 1 + np.flatnonzero(np.diff(one.wavenumbers) > _DEGENERATE)
    for members in np.split(np.arange(len(velocities)), edges):
        partners = np.sort(np.argsort(-(np.abs(overlaps[members]) ** 2).sum(axis=0))[: len(members)])
        left, _, right = np.linalg.svd(overlaps[np.ix_(members, partners)])
        if len(partners) == len(members):
            mixing = (left @ right).T
            velocities[members], rates[members] = np.tensordot(mixing, velocities[members], 1), mixing @ rates[members]
    return one._replace(velocities=velocities, dipole_rates=rates)


def followed(masses: np.ndarray, done: Sequence[AtField]) -> ModeScan:
    """The lines of all fields, in columns that each follow a mode."""
    from scipy.optimize import linear_sum_assignment

    stops, in_field = list(done), [k for k, one in enumerate(done) if one.field.any()]
    for k, one in enumerate(done):
        if in_field and not one.field.any():
            stops[k] = _as_limit(masses, one, done[min(in_field, key=lambda other: (abs(other - k), -other))])
    shape = len(stops), max(len(one.wavenumbers) for one in stops)
    wavenumbers, polarized = np.full(shape, np.nan), np.full((*shape, 3), np.nan)
    modes, columns = np.full((*shape, len(masses), 3), np.nan, complex), np.arange(shape[1])
    for k, one in enumerate(stops):
        count, likeness = len(one.wavenumbers), np.zeros((shape[1], shape[1]))
        if k:
            found = np.abs(_overlaps(masses, one, stops[k - 1])) ** 2
            likeness[:count, : found.shape[1]] = found
            columns = columns[linear_sum_assignment(likeness, maximize=True)[1]]
        moves = one.velocities / np.sqrt(masses)[:, None]
        modes[k, columns[:count]] = moves / np.linalg.norm(moves, axis=(1, 2), keepdims=True).clip(1e-150)
        wavenumbers[k, columns[:count]] = one.wavenumbers
        polarized[k, columns[:count]] = np.transpose(
            [line_intensities(one.dipole_rates, one.field, p) for p in (-1, 0, 1)]
        )
    fields, geometries, energies, alignment = (
        np.array(column) for column in zip(*(one[:4] for one in stops), strict=True)
    )
    return ModeScan(fields, geometries, energies, alignment, wavenumbers, polarized.sum(axis=-1), polarized, modes)
