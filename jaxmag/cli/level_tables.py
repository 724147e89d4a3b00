"""The tables of `jaxmag levels`, in files and on the terminal.

Where a function takes `strengths`, the levels and lines have a first axis for those fields.
"""

from pathlib import Path

import numpy as np

import jaxmag as jm
from jaxmag.cli import output
from jaxmag.cli.level_solving import at_one_field
from jaxmag.field_units import FieldUnit
from jaxmag.io.files import write_columns
from jaxmag.rovibrational.lines import FAINTEST, band_of_each
from jaxmag.rovibrational.notation import (
    POLARIZATION_NAMES,
    SMALL_SHIFT,
    ZeemanPattern,
    centroid,
    line_name,
    quantum_numbers,
    shift_unit,
    zeeman_patterns,
)

_PRINTED_LINES = 8  # of each band
_PRINTED_SHARE = 1e-3  # of the intensity of its strongest line
_PRINTED_BANDS = 3
_PRINTED_VIBRATIONS = 3

Column = tuple[str, list[str]]  # a heading and its cells


def write_levels(path: Path, levels: jm.Levels, strengths: np.ndarray, overwrite: bool) -> None:
    """A row for each field and level."""
    columns = {"field_B0": strengths[:, None], "field_T": strengths[:, None] / jm.units.tesla}
    columns |= quantum_numbers(levels)
    columns["energy_hartree"] = np.asarray(levels.energies)
    columns["wavenumber_cm-1"] = np.asarray(levels.wavenumbers)
    columns["error_cm-1"] = np.asarray(levels.error)[:, None]
    columns["spin_weight"] = np.asarray(levels.spin_weights)
    write_columns(path, columns, overwrite)


def _weakest_and_strongest(strengths: np.ndarray) -> list[int]:
    """The indices of those two fields, or of the only one."""
    order = np.argsort(np.abs(strengths)).tolist()
    return order if len(order) == 1 else [order[0], order[-1]]


def _shift_columns(shifts: dict[str, np.ndarray]) -> list[Column]:
    """Columns for shifts in cm-1, by their headings: all in MHz if they are small."""
    sizes = np.abs(np.concatenate(list(shifts.values())))
    name, per_wavenumber = shift_unit(float(np.nanmax(sizes, initial=0.0)))
    decimals = 3 if name == "MHz" else 4
    columns = []
    for heading, values in shifts.items():
        # The format z drops the sign of a zero.
        cells = [
            "" if np.isnan(shift) else f"{shift * per_wavenumber:+z.{decimals}f}"
            for shift in values
        ]
        columns.append((f"{heading} ({name})", cells))
    return columns


def _print_columns(columns: list[Column]) -> None:
    header, cells = zip(*columns, strict=True)
    output.print_table(header, list(zip(*cells, strict=True)))


def print_levels(levels: jm.Levels, strengths: np.ndarray, unit: FieldUnit) -> None:
    """The levels up to J = 1 of the lowest v, in the weakest and the strongest field."""
    fields = _weakest_and_strongest(strengths)
    numbers = quantum_numbers(levels)
    shown = np.flatnonzero((numbers["J"] <= 1) & (numbers["v"] < _PRINTED_VIBRATIONS))
    wavenumbers = np.asarray(levels.wavenumbers)[:, shown]  # (fields, levels)

    columns = []
    for symbol, values in numbers.items():
        columns.append((symbol, [str(value) for value in values[shown]]))
    for field in fields:
        cells = [f"{wavenumber:.4f}" for wavenumber in wavenumbers[field]]
        columns.append((unit.format(strengths[field]), cells))
    if len(fields) > 1:
        columns += _shift_columns({"shift": wavenumbers[fields[-1]] - wavenumbers[fields[0]]})

    print(
        f"{len(numbers['J']):,} levels, up to v = {numbers['v'].max()} and "
        f"J = {numbers['J'].max()}. Those up to J = 1, in cm-1 above the lowest:"
    )
    _print_columns(columns)


def print_lines(lines: jm.QuantumLines, strengths: np.ndarray, unit: FieldUnit) -> None:
    """The strongest lines of each band, in the weakest and the strongest field."""
    if not np.asarray(lines.intensities).max(initial=0.0) > FAINTEST:
        print(
            f"\nThere are no dipole lines above {FAINTEST:g} km/mol. A molecule with like nuclei "
            "has none."
        )
        return

    for field in _weakest_and_strongest(strengths):
        at_field = at_one_field(lines, field)
        kelvin = np.asarray(at_field.temperature)
        print(
            f"\nThe strongest lines of each band at {unit.format(strengths[field])} and "
            f"{kelvin:g} K, where the partition function is "
            f"{np.asarray(at_field.partition_function):.5g}"
        )
        strongest = _strongest_patterns(at_field)
        components = np.concatenate([pattern.components for pattern in strongest])
        is_weak_field = np.all(np.abs(np.asarray(at_field.shifts)[components]) < SMALL_SHIFT)
        if is_weak_field:
            _print_patterns(at_field, strongest)
        else:
            _print_components(at_field, _strongest_components(at_field))


def print_patterns(lines: jm.QuantumLines, chosen: list[ZeemanPattern], unit: FieldUnit) -> None:
    """Every Zeeman component of the `chosen` lines of one field."""
    field = unit.format(float(np.asarray(lines.field)))
    for pattern in chosen:
        print(f"\nThe components of {pattern.name} at {field}")
        _print_components(lines, pattern.components)


def _strongest_patterns(lines: jm.QuantumLines) -> list[ZeemanPattern]:
    """The strongest few of each band, by rising wavenumber."""
    listed = zeeman_patterns(lines, FAINTEST)
    strongest = []
    for band in range(_PRINTED_BANDS):
        of_band = [pattern for pattern in listed if pattern.band == band]
        for pattern in of_band[:_PRINTED_LINES]:
            if pattern.intensity >= _PRINTED_SHARE * of_band[0].intensity:
                strongest.append(pattern)
    wavenumbers = np.asarray(lines.wavenumbers)
    return sorted(strongest, key=lambda pattern: wavenumbers[pattern.components[0]])


def _strongest_components(lines: jm.QuantumLines) -> np.ndarray:
    """The indices of the strongest few lines of each band."""
    intensities = np.asarray(lines.intensities)
    by_intensity = np.argsort(-intensities)
    listed = by_intensity[intensities[by_intensity] > FAINTEST]
    bands = band_of_each(lines)[listed]
    of_each_band = [listed[bands == band][:_PRINTED_LINES] for band in range(_PRINTED_BANDS)]
    return np.concatenate(of_each_band)


def _print_patterns(lines: jm.QuantumLines, chosen: list[ZeemanPattern]) -> None:
    """A row for each line as it is without a field, with the mean shift of each polarization."""
    intensities = np.asarray(lines.intensities)
    shifts = np.asarray(lines.shifts)
    unshifted = np.asarray(lines.wavenumbers) - shifts
    rates = np.asarray(lines.einstein_a)
    upper_j = quantum_numbers(lines.levels)["J"][np.asarray(lines.upper)]
    polarizations = np.asarray(lines.polarizations)

    places = []
    line_rates = []
    mean_shifts = {name: np.full(len(chosen), np.nan) for name in POLARIZATION_NAMES.values()}
    for row, pattern in enumerate(chosen):
        components = pattern.components
        places.append(centroid(unshifted, intensities, components))
        n_upper_levels = 2 * upper_j[components[0]] + 1
        line_rates.append(rates[components].sum() / n_upper_levels)
        for polarization, name in POLARIZATION_NAMES.items():
            polarized = components[polarizations[components] == polarization]
            if polarized.size:
                mean_shifts[name][row] = centroid(shifts, intensities, polarized)

    is_in_field = np.asarray(lines.field) != 0.0
    columns = [
        ("line", [pattern.name for pattern in chosen]),
        ("cm-1 at zero field" if is_in_field else "cm-1", [f"{place:.4f}" for place in places]),
        ("km/mol", [f"{pattern.intensity:.4g}" for pattern in chosen]),
        ("A (1/s)", [f"{rate:.4g}" for rate in line_rates]),
    ]
    if is_in_field:
        columns += _shift_columns(mean_shifts)
    _print_columns(columns)
    if is_in_field:
        print("Each shift is the mean over the components of that polarization; --line lists them.")


def _print_components(lines: jm.QuantumLines, chosen: np.ndarray) -> None:
    """A row for each of the `chosen` lines between two single levels, by rising wavenumber."""
    wavenumbers = np.asarray(lines.wavenumbers)
    rows = chosen[np.argsort(wavenumbers[chosen])]
    numbers = quantum_numbers(lines.levels)
    lower = np.asarray(lines.lower)[rows]
    upper = np.asarray(lines.upper)[rows]
    names = [line_name(numbers, *ends) for ends in zip(lower, upper, strict=True)]
    polarizations = np.asarray(lines.polarizations)[rows]

    columns = [
        ("line", names),
        ("polarization", [POLARIZATION_NAMES[polarization] for polarization in polarizations]),
        ("lower M", [str(m) for m in numbers["M"][lower]]),
        ("upper M", [str(m) for m in numbers["M"][upper]]),
        ("cm-1", [f"{wavenumber:.4f}" for wavenumber in wavenumbers[rows]]),
        *_shift_columns({"shift": np.asarray(lines.shifts)[rows]}),
        ("km/mol", [f"{intensity:.4g}" for intensity in np.asarray(lines.intensities)[rows]]),
        ("A (1/s)", [f"{rate:.4g}" for rate in np.asarray(lines.einstein_a)[rows]]),
    ]
    _print_columns(columns)
