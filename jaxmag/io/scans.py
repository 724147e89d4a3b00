"""The files of `jaxmag modes`: the record from which a scan resumes, its table and its geometries."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from jaxmag import units
from jaxmag.checks import as_real
from jaxmag.harmonic.fragments import refuse_dissociation
from jaxmag.harmonic.scan import AtField
from jaxmag.harmonic.tracking import ModeScan, signed_strengths
from jaxmag.io.files import read_document, whole_file, write_columns, write_document
from jaxmag.io.same_work import Values, require_same_settings, require_same_values
from jaxmag.models.interface import AbstractModel, charge_and_spin
from jaxmag.models.probe import Point, Probe

VERSION = 1


def _settings(model: AbstractModel, start: Point, orientation: str) -> dict[str, str | np.ndarray]:
    arrays = {"masses": np.asarray(model.masses), "positions": start.positions}
    return {"method": model.describe(), "orientation": orientation, **arrays}


def _listed(value: object) -> list | str | float | None:
    """For JSON, which has neither complex numbers nor NaN."""
    array = np.asarray(value)
    if array.dtype.kind == "U":
        return array.tolist()
    array = np.stack([array.real, array.imag], axis=-1) if np.iscomplexobj(array) else array
    return np.where(np.isnan(array), None, array).tolist()  # type: ignore[call-overload]


def write_record(
    path: Path, model: AbstractModel, start: Point, orientation: str, done: Sequence[AtField]
) -> None:
    settings = {
        name: _listed(value) for name, value in _settings(model, start, orientation).items()
    }
    results = [{name: _listed(value) for name, value in one._asdict().items()} for one in done]
    write_document(path, "mode scan", VERSION, {**settings, "results": results}, True)


def _at_field(entry: Mapping, atoms: int) -> AtField:
    field, positions = (np.asarray(as_real(name, entry[name])) for name in ("field", "positions"))
    wavenumbers = np.asarray(as_real("wavenumbers", entry["wavenumbers"])).ravel()
    shapes = {"velocities": (atoms, 3, 2), "dipole_rates": (3, 2)}
    parts = (
        np.array(entry[name], float).reshape(len(wavenumbers), *shape)
        for name, shape in shapes.items()
    )
    energy, alignment = float(entry["energy"]), float(np.array(entry["alignment"], float))
    complexes = (x[..., 0] + 1j * x[..., 1] for x in parts)
    return AtField(
        field.reshape(3), positions.reshape(atoms, 3), energy, alignment, wavenumbers, *complexes
    )


def resume_record(
    path: Path, probe: Probe, start: Point, orientation: str, fields: Sequence[np.ndarray]
) -> tuple[list[AtField], Point]:
    """The fields that are done, and the point at the last of them, in the state that was followed
    there.
    """
    settings = _settings(probe.model, start, orientation)
    with read_document(path, "mode scan", VERSION) as content:
        old = {
            k: content[k] if isinstance(x, str) else as_real(k, content[k])
            for k, x in settings.items()
        }
        done = [_at_field(entry, len(old["masses"])) for entry in content["results"]]
    old["fields"], settings["fields"] = (
        np.array([one.field for one in done]),
        np.array(fields[: len(done)]),
    )
    require_same_settings(path, old, settings, settings)
    for one in done:
        start = probe.warm_start(start, one.positions, one.field)
        require_same_values(
            path, probe.model, *(Values(x.energy, None, None, None) for x in (one, start))
        )
        # up to version 0.2, fragments were saved as a minimum
        refuse_dissociation(probe, start, start.positions)
    return done, start


def write_lines(path: Path, scan: ModeScan) -> None:
    """A row for each field and mode."""
    strengths = signed_strengths(scan.fields)[:, None]
    columns = {
        "field_B0": strengths,
        "field_T": strengths / units.tesla,
        "mode": 1 + np.arange(scan.wavenumbers.shape[1]),
        "wavenumber_cm-1": scan.wavenumbers,
        "intensity_km/mol": scan.intensities,
        **{
            f"{name}_km/mol": scan.polarized[..., k]
            for k, name in enumerate(("clockwise", "along_field", "counter_clockwise"))
        },
        "energy_hartree": scan.energies[:, None],
        "alignment_hartree": scan.alignment[:, None],
    }
    write_columns(path, columns, True)


def write_geometries(path: Path, model: AbstractModel, scan: ModeScan) -> None:
    """Extended XYZ in angstrom, with a frame for each field."""
    import ase.io

    symbols, masses = (
        model.symbols or ("X",) * len(model.masses),
        np.asarray(model.masses) / units.amu,
    )
    electrons = charge_and_spin(model)
    stated = (
        {name: x for name, x in electrons._asdict().items() if x is not None} if electrons else {}
    )
    frames = [
        ase.Atoms(
            symbols, positions / units.angstrom, masses=masses, info={"field_au": field, **stated}
        )
        for field, positions in zip(scan.fields, scan.geometries, strict=True)
    ]
    with whole_file(path, True) as scratch:
        ase.io.write(scratch, frames, format="extxyz")
