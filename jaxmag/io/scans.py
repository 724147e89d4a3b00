"""The files of a scan of the modes: the record from which it resumes, its table and its geometries.

The record is a JSON document. It has the scan's settings, and under "results" the entries of
`AtField` for each field that is done. A complex number is [real, imaginary], and NaN is null.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TypeAlias

import numpy as np

from jaxmag import units
from jaxmag.checks import as_real
from jaxmag.harmonic.scan import AtField
from jaxmag.harmonic.tracking import ModeScan, signed_strengths
from jaxmag.io.files import read_document, whole_file, write_columns, write_document
from jaxmag.models.interface import AbstractModel, charge_and_spin

VERSION = 1
_KIND = "mode scan"

Settings: TypeAlias = dict[str, str | np.ndarray]


def settings_of(model: AbstractModel, positions: np.ndarray, orientation: str) -> Settings:
    """What must be the same for a scan to be resumed. The `positions` are its start."""
    return {
        "method": model.describe(),
        "orientation": orientation,
        "masses": np.asarray(model.masses),
        "positions": positions,
    }


def write_record(path: Path, settings: Settings, done: Sequence[AtField]) -> None:
    """Replace the record, in one step, by one with the fields that are `done`."""
    results = [_as_json(minimum._asdict()) for minimum in done]
    content = {**_as_json(settings), "results": results}
    write_document(path, _KIND, VERSION, content, overwrite=True)


def read_record(path: Path) -> tuple[Settings, list[AtField]]:
    """The settings of a saved scan, and the fields that are done."""
    with read_document(path, _KIND, VERSION) as content:
        settings: Settings = {
            "method": content["method"],
            "orientation": content["orientation"],
            "masses": _real_entry(content, "masses"),
            "positions": _real_entry(content, "positions"),
        }
        n_atoms = len(settings["masses"])
        return settings, [_read_field(entries, n_atoms) for entries in content["results"]]


def _as_json(entries: Mapping[str, object]) -> dict[str, object]:
    """The entries as text, numbers and lists, since JSON has neither complex numbers nor NaN."""
    converted: dict[str, object] = {}
    for name, value in entries.items():
        if isinstance(value, str):
            converted[name] = value
            continue
        array = np.asarray(value)
        if np.iscomplexobj(array):
            array = np.stack([array.real, array.imag], axis=-1)
        converted[name] = np.where(np.isnan(array), np.array(None), array).tolist()
    return converted


def _real_entry(entries: Mapping, name: str) -> np.ndarray:
    """An entry that must hold finite numbers."""
    return np.asarray(as_real(name, entries[name]))


def _complex_entry(entries: Mapping, name: str, shape: tuple[int, ...]) -> np.ndarray:
    """An entry of pairs [real, imaginary], which may be null."""
    pairs = np.array(entries[name], float).reshape(*shape, 2)
    return pairs[..., 0] + 1j * pairs[..., 1]


def _read_field(entries: Mapping, n_atoms: int) -> AtField:
    wavenumbers = _real_entry(entries, "wavenumbers").ravel()
    n_modes = len(wavenumbers)
    alignment = np.array(entries["alignment"], float)  # null becomes NaN
    return AtField(
        field=_real_entry(entries, "field").reshape(3),
        positions=_real_entry(entries, "positions").reshape(n_atoms, 3),
        energy=float(entries["energy"]),
        alignment=float(alignment),
        wavenumbers=wavenumbers,
        velocities=_complex_entry(entries, "velocities", (n_modes, n_atoms, 3)),
        dipole_rates=_complex_entry(entries, "dipole_rates", (n_modes, 3)),
    )


def write_lines(path: Path, scan: ModeScan) -> None:
    """Write a CSV table with a row for each field and mode."""
    strengths = signed_strengths(scan.fields)[:, None]
    clockwise, along_field, counter_clockwise = np.moveaxis(scan.polarized, -1, 0)
    columns = {  # each broadcasts to (fields, modes)
        "field_B0": strengths,
        "field_T": strengths / units.tesla,
        "mode": 1 + np.arange(scan.wavenumbers.shape[1]),
        "wavenumber_cm-1": scan.wavenumbers,
        "intensity_km/mol": scan.intensities,
        "clockwise_km/mol": clockwise,
        "along_field_km/mol": along_field,
        "counter_clockwise_km/mol": counter_clockwise,
        "energy_hartree": scan.energies[:, None],
        "alignment_hartree": scan.alignment[:, None],
    }
    write_columns(path, columns, overwrite=True)


def write_geometries(path: Path, model: AbstractModel, scan: ModeScan) -> None:
    """Write extended XYZ in angstrom, with a frame for each field."""
    import ase.io

    symbols = model.symbols or ("X",) * len(model.masses)
    masses = np.asarray(model.masses) / units.amu
    electrons = charge_and_spin(model)
    stated = {}
    if electrons:
        stated = {name: value for name, value in electrons._asdict().items() if value is not None}

    frames = []
    for field, positions in zip(scan.fields, scan.geometries, strict=True):
        info = {"field_au": field, **stated}
        frames.append(ase.Atoms(symbols, positions / units.angstrom, masses=masses, info=info))
    with whole_file(path, overwrite=True) as scratch:
        ase.io.write(scratch, frames, format="extxyz")
