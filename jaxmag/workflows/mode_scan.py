"""`mode_scan`, and the saving and resuming of a scan, which `jaxmag modes` shares with it."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from jaxmag.aliases import FieldsLike, ModelLike, PathLike, PositionsLike, Unchecked
from jaxmag.checks import as_fields, as_real, is_traced
from jaxmag.field_units import FIELD_UNITS, FieldUnit
from jaxmag.harmonic.fragments import refuse_dissociation
from jaxmag.harmonic.geometry import first_point, warn_of_crossing
from jaxmag.harmonic.minimiser import is_fixed
from jaxmag.harmonic.modes import small_oscillations
from jaxmag.harmonic.scan import AtField, scan
from jaxmag.harmonic.tracking import ModeScan, track_modes
from jaxmag.io.same_work import Values, claimed_for, require_same_settings, require_same_values
from jaxmag.io.scans import read_record, settings_of, write_record
from jaxmag.models.ab_initio.interface import AbstractAbInitio
from jaxmag.models.adapter import as_model
from jaxmag.models.probe import Point, Probe
from jaxmag.simulation.progress import counter

# How far a saved line may be from the model's, as a share of the largest. They are tuned to leave
# room for noise: 1e-6 in a squared wavenumber is 0.0015 cm-1 in 3000.
_SAME_EXACT_LINES = 1e-6
_SAME_NOISY_LINES = 1e-3  # for finite differences of an outside program's forces


def mode_scan(
    model: ModelLike,
    positions: Unchecked[PositionsLike | None] = None,
    *,
    fields: Unchecked[FieldsLike],
    orientation: Unchecked[str] = "free",
    progress: bool = False,
    path: PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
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
        path: A file in .json, to which each field is saved as it is done. It has the format of the
            `modes.json` of `jaxmag modes`.
        resume: Whether to continue the scan in `path`, if there is one. The model, the start and
            the orientation must be the same, and `fields` must begin with those that are saved.
        overwrite: Whether to replace a file that exists.

    Returns:
        A `ModeScan`.

    Examples:
        >>> import jaxmag as jm
        >>> water = jm.load_surface("water")
        >>> mode_scan(water, fields=[0.0, 0.05, 0.1], orientation="fixed").wavenumbers.shape
        (3, 3)
    """
    if is_traced((model, positions, fields)):
        raise TypeError("mode_scan cannot be traced: call it outside jit and grad")
    probe = Probe.of(as_model(model), dipole=True)
    is_fixed(orientation)  # refuses a wrong word before any work
    vectors = list(np.asarray(as_fields(as_real("fields", fields))))
    with claimed_for("scan", _record_path(path), resume, overwrite) as (record, resuming):
        start = first_point(probe, positions, vectors[0])
        done = complete_scan(
            probe, start, vectors, orientation, record=record, resuming=resuming, progress=progress
        )
    last = done[-1]
    warn_of_crossing(probe.model, last.positions, last.field, last.energy)
    return track_modes(probe, done)


def complete_scan(
    probe: Probe,
    start: Point,
    fields: Sequence[np.ndarray],
    orientation: str,
    *,
    record: Path | None,
    resuming: bool,
    progress: bool,
    unit: FieldUnit = FIELD_UNITS[0],
    report: Callable[[list[AtField]], None] = lambda done: None,
) -> list[AtField]:
    """The minima at all `fields`, each saved in the file `record` as soon as it is done.

    If `resuming`, those that the record holds are read and not computed. `report` is given all that
    is done, after that reading and after each new field. Errors name their field in `unit`. The
    caller keeps other writers from the record.
    """
    settings = settings_of(probe.model, start.positions, orientation)
    fixed = is_fixed(orientation)
    done: list[AtField] = []
    point = start
    if record is not None and resuming:
        saved_settings, done = read_record(record)
        saved_settings["fields"] = np.array([minimum.field for minimum in done])
        planned = {**settings, "fields": np.array(fields[: len(done)])}
        require_same_settings(record, saved_settings, planned, planned)
        point = _retrace(record, probe, start, done, fixed)
        report(done)

    with counter("Fields", len(fields), progress, len(done)) as count:
        for minimum in scan(probe, point, fields[len(done) :], fixed, unit):
            done.append(minimum)
            if record is not None:
                write_record(record, settings, done)
            report(done)
            count()
    return done


def _record_path(path: PathLike | None) -> Path | None:
    record = None if path is None else Path(path)
    if record is not None and record.suffix.lower() != ".json":
        raise ValueError(f"a scan is saved as JSON: give a path that ends in .json, not {record}")
    return record


def _retrace(
    record: Path, probe: Probe, start: Point, done: Sequence[AtField], fixed: bool
) -> Point:
    """Follow the electronic state through the saved minima, and return the point at the last.

    It is an error if the model does not give what was saved.
    """
    point = start
    strongest = max(done, key=lambda minimum: float(np.linalg.norm(minimum.field)), default=None)
    for minimum in done:
        point = probe.warm_start(point, minimum.positions, minimum.field)
        saved = Values(energy=minimum.energy, forces=None, curvature=None, dipole=None)
        require_same_values(record, probe.model, saved, saved._replace(energy=point.energy))
        # Up to version 0.2, fragments were saved as a minimum.
        refuse_dissociation(probe, point, point.positions)
        # An ab initio model is known by its description and energies, and its Hessian is costly.
        if minimum is strongest and not isinstance(probe.model, AbstractAbInitio):
            _require_same_lines(record, probe, point, minimum, fixed)
    return point


def _require_same_lines(
    record: Path, probe: Probe, point: Point, saved: AtField, fixed: bool
) -> None:
    """Raise unless the model gives the `saved` lines at their `point`.

    The energy at a minimum does not tell two models apart that differ in a force constant or a
    charge. Degenerate modes mix at random, so of the intensities only the sum is compared.
    """
    has_dipole = point.dipole is not None
    computed = small_oscillations(probe.model, point, np.inf, fixed, has_dipole)
    tolerance = _SAME_EXACT_LINES if probe.model.differentiable_forces else _SAME_NOISY_LINES

    def agree(old: np.ndarray, new: np.ndarray) -> bool:
        if old.shape != new.shape:
            return False
        return bool(np.abs(new - old).max() <= tolerance * old.max() + 1e-12)

    def total_intensity(dipole_rates: np.ndarray) -> np.ndarray:
        return np.atleast_1d(np.nansum(np.abs(dipole_rates) ** 2))

    refusal = f"{record} cannot be resumed: it was begun with another model. It differs in the"
    if not agree(saved.wavenumbers**2, computed.wavenumbers**2):
        raise ValueError(f"{refusal} model's wavenumbers")
    if not agree(total_intensity(saved.dipole_rates), total_intensity(computed.dipole_rates)):
        raise ValueError(f"{refusal} model's intensities")
