"""What `jaxmag modes` prints: tables with a column for each field, and how far to trust them."""

from collections.abc import Mapping, Sequence

import numpy as np

import jaxmag as jm
from jaxmag.chemistry.bond_graph import bonds
from jaxmag.cli import output
from jaxmag.field_units import FieldUnit
from jaxmag.harmonic.minimiser import energy_noise
from jaxmag.harmonic.mode_printing import ABSENT, Resolution, line_text, mode_numbers
from jaxmag.harmonic.splitting import Splitting
from jaxmag.models.names import atom_labels

_FIELDS_PER_TABLE = 6
_ALIGNED = 3.0 * 300.0 * jm.units.kelvin  # three times kT at room temperature
_POLARIZED = 0.9  # the share of a line's intensity that earns it a mark
_DARK = 1e-4  # km/mol
_NO_SPLITTING = 1e-3  # cm-1/B0: the noise where symmetry forbids one. Usual slopes are 1 to 100.

# By the name that `describe` gives a method. The figures are the usual ones for small molecules.
_METHOD_ERRORS = {
    "HartreeFock": (
        "Harmonic Hartree-Fock lines are usually 10 to 15% above measured ones, more in a minimal "
        "basis."
    ),
    "MP2": (
        "Harmonic MP2 lines are usually about 5% above measured ones, and less sure for multiple "
        "bonds."
    ),
    "FCI": (
        "FCI is exact within its basis set, but harmonic lines are about 5 to 10% above measured "
        "ones."
    ),
}
_UNKNOWN_ERROR = (
    "Harmonic lines are a few per cent above measured ones, besides the error of the surface's "
    "method."
)


def print_scan(
    model: jm.AbstractModel, scan: jm.ModeScan, unit: FieldUnit, splittings: Sequence[Splitting]
) -> None:
    """Print the bonds, the lines, their intensities and splittings, the alignment and errors."""
    heads = [unit.format(strength) for strength in scan.fields[:, 2]]
    resolution = Resolution.of(model)
    _print_by_field("Bond lengths (angstrom)", "bond", heads, _bond_rows(model, scan))
    _print_by_field("Lines (cm-1)", "mode", heads, _line_rows(scan, resolution))
    if np.isfinite(scan.intensities).any():
        title = "Intensities (km/mol), marked where the polarization is -1, 0 or +1"
        _print_by_field(title, "mode", heads, _intensity_rows(scan, resolution))
    if splittings:
        _print_splittings(splittings, scan, unit)
    if (scan.alignment > 0.0).any():
        _print_alignment(scan, heads)
    _print_errors(model, scan, resolution)


def _print_by_field(
    title: str, corner: str, heads: Sequence[str], rows: Mapping[str, Sequence[str]]
) -> None:
    """Print `rows` by name below the `heads` of the fields, in several tables if they are many."""
    if not rows:
        return
    print(f"\n{title}")
    for first in range(0, len(heads), _FIELDS_PER_TABLE):
        shown = slice(first, first + _FIELDS_PER_TABLE)
        shown_rows = [[name, *cells[shown]] for name, cells in rows.items()]
        output.print_table([corner, *heads[shown]], shown_rows)


def _bond_rows(model: jm.AbstractModel, scan: jm.ModeScan) -> dict[str, list[str]]:
    labels = atom_labels(model)
    rows = {}
    for first, second in bonds(model.symbols, scan.geometries[0]):
        vectors = scan.geometries[:, first] - scan.geometries[:, second]
        lengths = np.linalg.norm(vectors, axis=1) / jm.units.angstrom
        rows[f"{labels[first]}-{labels[second]}"] = [f"{length:.5f}" for length in lengths]
    return rows


def _line_rows(scan: jm.ModeScan, resolution: Resolution) -> dict[str, list[str]]:
    is_field_free = ~scan.fields.any(axis=1)
    rows = {}
    for number, line in enumerate(scan.wavenumbers.T, start=1):
        is_free_motion = (line == 0.0) & is_field_free
        cells = [line_text(wavenumber, resolution) for wavenumber in line]
        rows[str(number)] = np.where(is_free_motion, "0", cells).tolist()
    return rows


def _intensity_text(intensity: float) -> str:
    """At most four digits, which is what differences of the dipole are good for."""
    decimals = 3 - sum(intensity >= power for power in (10.0, 100.0, 1000.0))
    return f"{intensity:.{decimals}f}"


def _intensity_rows(scan: jm.ModeScan, resolution: Resolution) -> dict[str, list[str]]:
    """Modes that are not resolved mix at random, so only the sum of their intensities is shown."""
    is_resolved = resolution.resolves(scan.wavenumbers)
    is_polarized = scan.polarized > _POLARIZED * scan.intensities[..., None] + _DARK
    marks = np.select(list(np.moveaxis(is_polarized, -1, 0)), list("-0+"), " ")  # (fields, modes)
    rows = {}
    for column in np.flatnonzero(is_resolved.any(axis=0)):
        marked = zip(scan.intensities[:, column], marks[:, column], strict=True)
        cells = [f"{_intensity_text(intensity)} {mark}" for intensity, mark in marked]
        rows[str(column + 1)] = np.where(is_resolved[:, column], cells, f"{ABSENT}  ").tolist()

    is_slow = ~is_resolved & np.isfinite(scan.wavenumbers)
    if not is_slow.any():
        return rows
    slow_totals = np.where(is_slow, scan.intensities, 0.0).sum(axis=1)
    slow_cells = [f"{_intensity_text(total)}  " for total in slow_totals]
    return {f"all <{resolution.slowest:g}": slow_cells, **rows}


def _print_splittings(splittings: Sequence[Splitting], scan: jm.ModeScan, unit: FieldUnit) -> None:
    """Print the Zeeman splittings at the strongest field, or at 1 T if the scan has none."""
    strength = float(np.abs(scan.fields[:, 2]).max()) or jm.units.tesla
    rows = []
    has_split_pair = False
    for splitting in splittings:
        splits = splitting.slope >= _NO_SPLITTING
        is_split_pair = splits and len(splitting.columns) == 2
        has_split_pair = has_split_pair or is_split_pair
        width = splitting.slope * strength if splits else 0.0
        two_digits = np.format_float_positional(
            width, precision=2, fractional=False, unique=False, trim="-"
        )
        direction = "along the molecule's axis" if is_split_pair else "in any direction"
        numbers = mode_numbers(splitting.columns)
        rows.append([numbers, f"{splitting.wavenumber:.1f}", two_digits, direction])
    print(
        "\nFirst-order splitting of degenerate lines (cm-1), which grows in proportion to the field"
    )
    output.print_table(["modes", "at zero field", unit.format(strength), "with the field"], rows)
    if has_split_pair:
        print(
            "A pair's splitting falls as the cosine of the angle between the field and that axis."
        )


def _energy_text(energy: float, noise: float, unit: float) -> str:
    """An energy in `unit`, with at most four digits and none below the `noise`."""
    if np.isnan(energy):
        return ABSENT
    if energy < 2.0 * noise:
        return f"<{2.0 * noise / unit:.1g}"
    digits = int(np.clip(np.log10(energy / noise), 1, 4))
    rounded = float(f"{energy / unit:.{digits}g}")
    return f"{rounded:g}"


def _print_alignment(scan: jm.ModeScan, heads: Sequence[str]) -> None:
    in_field = scan.fields.any(axis=1)
    noise = energy_noise(float(np.abs(scan.energies).max()))
    rows = {}
    for name, size in (("cm-1", jm.units.inverse_cm), ("kelvin", jm.units.kelvin)):
        cells = [_energy_text(rise, noise, size) for rise in scan.alignment]
        rows[name] = np.where(in_field, cells, "0").tolist()
    _print_by_field("The energy that aligns the molecule", "in", heads, rows)

    poorly_aligned = np.flatnonzero(in_field & (scan.alignment < _ALIGNED))
    if len(poorly_aligned):
        strongest = poorly_aligned[np.abs(scan.fields[poorly_aligned, 2]).argmax()]
        print(
            f"\nAt {heads[strongest]} the molecule is aligned by only {rows['kelvin'][strongest]} "
            "K. Unless a gas is much colder than that, its molecules tumble, and this orientation "
            "is one of many. For a molecule in a crystal or a matrix, use --orientation fixed."
        )


def _method_error(model: jm.AbstractModel) -> str:
    for name, sentence in _METHOD_ERRORS.items():
        if f"{name}, basis=" in model.describe():
            return sentence
    return _UNKNOWN_ERROR


def _print_errors(model: jm.AbstractModel, scan: jm.ModeScan, resolution: Resolution) -> None:
    """Print each source of error, lest the small numerical one be taken for the whole."""
    errors = {"numerical": f"At most about {resolution.error:g} cm-1 in a vibration."}
    lines_in_field = scan.wavenumbers[scan.fields.any(axis=1)]
    if (np.abs(lines_in_field) < resolution.slowest).any():
        errors["numerical"] += (
            f" A mode below {resolution.slowest:g} cm-1 cannot be told from free motion."
        )
    if isinstance(model, jm.FittedSurface):
        misfit = model.errors.energy / jm.units.inverse_cm
        errors["fit"] = f"The surface misses its method's energies by {misfit:.2g} cm-1 (RMS)."
    errors["method"] = _method_error(model)
    print("\nErrors")
    for source, sentence in errors.items():
        print(f"  {source:<9}  {sentence}")
