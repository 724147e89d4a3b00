"""The tables of `jaxmag levels`, in files and on the terminal.

The levels and lines have a first axis of fields.
"""

from pathlib import Path

import numpy as np

import jaxmag as jm
from jaxmag.cli import output
from jaxmag.field_units import FieldUnit
from jaxmag.io.files import write_columns
from jaxmag.rovibrational.levels import level_names
from jaxmag.rovibrational.lines import FAINTEST, band_of_each

_PRINTED = 8  # lines of each band
# cm-1. Smaller ones get six decimals, which still show what one tesla does to a closed shell
_SMALL_SHIFT = 0.1


def _field_columns(strengths: np.ndarray) -> dict[str, np.ndarray]:
    return {"field_B0": strengths[:, None], "field_T": strengths[:, None] / jm.units.tesla}


def _quantum_numbers(levels: jm.Levels) -> dict[str, np.ndarray]:
    """v, J and M of each level, which are the same at every field."""
    numbers = {"v": levels.vibration, "J": levels.rotation, "M": levels.projection}
    return {name: np.asarray(values)[0] for name, values in numbers.items()}


def write_levels(path: Path, levels: jm.Levels, strengths: np.ndarray, overwrite: bool) -> None:
    """A row for each field and level."""
    columns = _field_columns(strengths) | _quantum_numbers(levels)
    columns["energy_hartree"] = np.asarray(levels.energies)
    columns["wavenumber_cm-1"] = np.asarray(levels.wavenumbers)
    columns["error_cm-1"] = np.asarray(levels.error)[:, None]
    write_columns(path, columns, overwrite)


def write_lines(path: Path, lines: jm.QuantumLines, strengths: np.ndarray, overwrite: bool) -> None:
    """A row for each field and line, by rising wavenumber."""
    columns = _field_columns(strengths)
    columns["wavenumber_cm-1"] = np.asarray(lines.wavenumbers)
    columns["intensity_km/mol"] = np.asarray(lines.intensities)
    columns["polarization"] = np.asarray(lines.polarizations)
    for end, indices in (("lower", lines.lower), ("upper", lines.upper)):
        for name, numbers in _quantum_numbers(lines.levels).items():
            columns[f"{name}_{end}"] = numbers[np.asarray(indices)]

    order = np.argsort(columns["wavenumber_cm-1"], axis=1)  # (fields, lines)
    ordered = {
        name: np.take_along_axis(np.broadcast_to(x, order.shape), order, 1)
        for name, x in columns.items()
    }
    is_listed = ordered["intensity_km/mol"] > FAINTEST
    write_columns(path, {name: values[is_listed] for name, values in ordered.items()}, overwrite)


def _weakest_and_strongest(strengths: np.ndarray) -> list[int]:
    """The indices of those two fields, or of the only one."""
    order = np.argsort(np.abs(strengths)).tolist()
    return order if len(order) == 1 else [order[0], order[-1]]


def _shifts(wavenumbers: np.ndarray, reference: np.ndarray) -> list[str]:
    shifts = wavenumbers - reference
    decimals = 6 if np.abs(shifts).max(initial=0.0) < _SMALL_SHIFT else 4
    return [f"{shift:+z.{decimals}f}" for shift in shifts]  # z drops the sign of a zero


def _print_columns(columns: list[tuple[str, list[str]]]) -> None:
    header, cells = zip(*columns, strict=True)
    output.print_table(header, list(zip(*cells, strict=True)))


def print_levels(levels: jm.Levels, strengths: np.ndarray, unit: FieldUnit) -> None:
    """The levels up to J = 1, in the weakest and the strongest field."""
    fields = _weakest_and_strongest(strengths)
    shown = np.flatnonzero(_quantum_numbers(levels)["J"] <= 1)
    wavenumbers = np.asarray(levels.wavenumbers)[:, shown]
    names = level_names(levels)

    columns = [("v J M", [names[level] for level in shown])]
    for field in fields:
        columns.append((unit.format(strengths[field]), [f"{x:.4f}" for x in wavenumbers[field]]))
    if len(fields) > 1:
        columns.append(("shift", _shifts(wavenumbers[fields[-1]], wavenumbers[fields[0]])))
    print("\nLevels up to J = 1, in cm-1 above the lowest")
    _print_columns(columns)


def print_lines(
    lines: jm.QuantumLines, strengths: np.ndarray, unit: FieldUnit, kelvin: float
) -> None:
    """The strongest lines of each band, in the weakest field and in the strongest, where their
    shifts are given too.
    """
    if not lines.intensities.max() > FAINTEST:
        print(
            f"\nThere are no dipole lines above {FAINTEST:g} km/mol. A molecule with like nuclei has none."
        )
        return
    fields = _weakest_and_strongest(strengths)
    weakest = fields[0]
    wavenumbers = np.asarray(lines.wavenumbers)
    intensities = np.asarray(lines.intensities)
    bands = band_of_each(lines)
    names = level_names(lines.levels)

    for field in fields:
        shown = _strongest_of_each_band(intensities[field], bands[field])
        shown = shown[np.argsort(wavenumbers[field, shown])]
        columns = [("cm-1", [f"{x:.4f}" for x in wavenumbers[field, shown]])]
        if field != weakest:
            shifts = _shifts(wavenumbers[field, shown], wavenumbers[weakest, shown])
            columns.append((f"shift from {unit.format(strengths[weakest])}", shifts))
        columns.append(("km/mol", [f"{x:.4g}" for x in intensities[field, shown]]))
        columns.append(
            ("polarization", [f"{x:+d}" for x in np.asarray(lines.polarizations)[field, shown]])
        )
        columns.append(
            ("lower v J M", [names[level] for level in np.asarray(lines.lower)[field, shown]])
        )
        columns.append(
            ("upper v J M", [names[level] for level in np.asarray(lines.upper)[field, shown]])
        )
        print(
            f"\nThe strongest lines of each band at {unit.format(strengths[field])} and {kelvin:g} K"
        )
        _print_columns(columns)


def _strongest_of_each_band(intensities: np.ndarray, bands: np.ndarray) -> np.ndarray:
    listed = np.argsort(-intensities)[: (intensities > FAINTEST).sum()]
    return np.concatenate([listed[bands[listed] == band][:_PRINTED] for band in np.unique(bands)])
