"""`jaxmag levels`."""

import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Annotated

import jax
import numpy as np
import typer

import jaxmag as jm
from jaxmag.cli import caveats, level_tables, options, output, process, surface_fields
from jaxmag.cli.results import Results
from jaxmag.field_units import FieldUnit
from jaxmag.io.surfaces import is_shipped
from jaxmag.machine import host_cores
from jaxmag.plot.levels import Limits, levels_figure, lines_figure
from jaxmag.rovibrational.electronic_state import is_open_shell
from jaxmag.rovibrational.lines import FAINTEST
from jaxmag.simulation.progress import counter

_USUAL_FIELDS = "0:1:101"
_FILES = ("levels.csv", "levels.png", "lines.csv", "lines.png")
_ELECTRON_G = 2.00231930436  # CODATA 2018


def levels(
    surface: Annotated[
        Path,
        typer.Argument(
            help="A diatomic from `jaxmag fit --bond-lengths`, or the shipped HeH+-wide or H2-wide."
        ),
    ] = Path("HeH+-wide"),
    fields: surface_fields.OptionalFields = None,
    temperature: Annotated[str, typer.Option(help="In kelvin, for the intensities.")] = "300",
    isotopes: options.Isotopes = None,
    vibrations: Annotated[int, typer.Option(min=1, help="The levels have v below this.")] = 2,
    rotations: Annotated[int, typer.Option(min=1, help="They have J up to this, and every M.")] = 6,
    across: Annotated[
        float, typer.Option(help="A neutral molecule's pseudomomentum across the field, in a.u.")
    ] = 0.0,
    landau: Annotated[int, typer.Option(min=0, help="An ion's Landau level.")] = 0,
    wavenumbers: Annotated[
        tuple[float, float] | None,
        typer.Option(help="The range of the lines' picture in cm-1, such as 2800 3100."),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(
            help="Folder for levels and lines as .csv and .png; by default a new one in results/."
        ),
    ] = None,
    overwrite: options.Overwrite = False,
) -> None:
    """List and draw the quantum levels and infrared lines of a diatomic against the field.

    Without --fields, they are 0:1:101, or the surface's own range if it does not cover those. For
    example, with the shipped surface of HeH+:

    `jaxmag levels HeH+-wide --fields 0:1:101 --temperature 300`
    """
    kelvin = options.quantity("--temperature", temperature, "temperature")
    if wavenumbers and not 0.0 <= wavenumbers[0] < wavenumbers[1]:
        raise ValueError("--wavenumbers must be a rising range in cm-1, such as 2800 3100")
    process.set_up()
    surface = _wide_if_shipped(surface)
    model = options.tabulated_model(surface, None, None, False, isotopes)
    strengths, unit = surface_fields.checked_fields(model, fields, _USUAL_FIELDS)
    out = out or output.unused(Path("results/levels"))
    results = Results([out / name for name in _FILES], overwrite=overwrite)

    def lines_at(field: float) -> jm.QuantumLines:
        try:
            return jm.quantum_lines(
                model,
                field=field,
                temperature=kelvin,
                vibrations=vibrations,
                rotations=rotations,
                across=across,
                landau=landau,
            )
        except ValueError as error:
            raise ValueError(f"at {unit.format(field)}, {error}") from None

    is_own_diatomic = len(model.masses) == 2 and not is_shipped(surface)
    caveats.warn_of_poor_fit(model, at_each_point=is_own_diatomic)
    lines = _at_each_field(lines_at, strengths)

    with results.recording(model):
        level_tables.write_levels(out / "levels.csv", lines.levels, strengths, overwrite)
        level_tables.write_lines(out / "lines.csv", lines, strengths, overwrite)

        subject = output.literal(caveats.heading(model))
        if len(strengths) == 1:
            subject += f", in {output.field_label(strengths[0], unit)}"
        drawing = levels_figure(lines.levels, strengths, unit, f"Levels of {subject}")
        output.save_figure(drawing, out / "levels.png", overwrite)
        if lines.intensities.max() > FAINTEST:
            limits = _range_with_lines(lines, wavenumbers)
            drawing = lines_figure(
                lines, strengths, unit, f"Lines of {subject}, at {kelvin:g} K", limits
            )
            output.save_figure(drawing, out / "lines.png", overwrite)

    print(caveats.heading(model))
    level_tables.print_levels(lines.levels, strengths, unit)
    level_tables.print_lines(lines, strengths, unit, kelvin)
    _print_errors(model, lines.levels, strengths, unit)
    print(f"\nWrote {', '.join(path.name for path in results.written())} in {out}")


def _wide_if_shipped(surface: Path) -> Path:
    """The wide one in place of a shipped surface that is made for classical runs, and is too narrow
    for levels.
    """
    wide = f"{surface}-wide"
    if not (is_shipped(surface) and is_shipped(wide)):
        return surface
    print(f"Taking the shipped {wide}, since wave functions reach past the range of {surface}")
    return Path(wide)


def _at_each_field(
    lines_at: Callable[[float], jm.QuantumLines], strengths: np.ndarray
) -> jm.QuantumLines:
    """The lines with a first axis for the fields.

    The strongest comes first, since it is the likeliest to fail.
    """
    from threadpoolctl import threadpool_limits

    strongest = strengths[np.abs(strengths).argmax()]
    each = []
    with (
        counter("Fields", len(strengths), True) as count,
        threadpool_limits(1),
        ThreadPoolExecutor(host_cores()) as pool,
    ):
        at_strongest = lines_at(strongest)
        for lines in pool.map(
            lambda field: at_strongest if field == strongest else lines_at(field), strengths
        ):
            each.append(lines)
            count()
    return jax.tree.map(lambda *arrays: np.stack(arrays), *each)


def _range_with_lines(lines: jm.QuantumLines, limits: Limits | None) -> Limits | None:
    """The range of --wavenumbers, unless its picture would be empty."""
    if limits is None:
        return None
    low, high = limits
    listed = np.asarray(lines.wavenumbers)[np.asarray(lines.intensities) > FAINTEST]
    if ((listed >= low) & (listed <= high)).any():
        return limits
    warnings.warn(
        f"no line lies between {low:g} and {high:g} cm-1, so the picture shows whole bands",
        stacklevel=2,
    )
    return None


def _print_errors(
    model: jm.AbstractSurface, found: jm.Levels, strengths: np.ndarray, unit: FieldUnit
) -> None:
    """Each source of error on its own, so that the small numerical one is not taken for the whole."""
    errors = {
        "numerical": f"At most {found.error.max():.1g} cm-1, from solving for the nuclei on this surface."
    }
    if isinstance(model, jm.FittedSurface):
        misfit = float(f"{model.errors.energy / jm.units.inverse_cm:.2g}")
        errors["fit"] = (
            f"Over its whole range, the surface misses its method's energies by {misfit:g} cm-1 (RMS)."
        )
    errors["method"] = caveats.method_error(model)
    if is_open_shell(model):
        strongest = np.abs(strengths).max()
        spacing = _ELECTRON_G / 2 * strongest / jm.units.inverse_cm
        errors["spin"] = "Its couplings and its other levels are left out."
        if strongest > 0.0:
            errors["spin"] += f" At {unit.format(strongest)} those lie {spacing:.3g} cm-1 apart."

    print("\nErrors")
    for source, sentence in errors.items():
        print(f"  {source:<9}  {sentence}")
