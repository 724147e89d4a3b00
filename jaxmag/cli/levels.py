"""`jaxmag levels`."""

import warnings
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

import jaxmag as jm
from jaxmag.cli import (
    caveats,
    level_errors,
    level_model,
    level_residuals,
    level_tables,
    molecule,
    options,
    output,
    parse,
    process,
    surface_fields,
)
from jaxmag.cli.level_solving import Gas, at_one_field, lines_at_each_field, typed_counts
from jaxmag.cli.results import Results
from jaxmag.field_units import FieldUnit
from jaxmag.io.line_lists import columns, files_of_line_list
from jaxmag.io.same_work import refuse_both
from jaxmag.plot.axes import field_label, literal
from jaxmag.plot.levels import Limits, levels_figure, lines_figure
from jaxmag.plot.zeeman import zeeman_figure
from jaxmag.rovibrational.lines import FAINTEST
from jaxmag.rovibrational.notation import ZeemanPattern, standard_name, zeeman_patterns

_FILES = ("levels.csv", "levels.png", "lines.csv", "lines.png", "zeeman.png")
_MOST_PATTERNS = 6  # more would not fit beside each other


@options.grouped
def levels(
    electrons: molecule.Electrons,
    sampling: level_model.Sampling,
    measurements: level_model.Measurements,
    surface: Annotated[
        Path,
        typer.Argument(
            help="With --basis, a diatomic's name such as CO, or its geometry file. Or a surface: "
            "one that this command or `jaxmag fit` has saved, or the shipped HeH+-wide or H2-wide."
        ),
    ] = Path("HeH+-wide"),
    fields: surface_fields.OptionalFields = None,
    temperature: Annotated[
        str, typer.Option(help="In kelvin. It sets the intensities, and which levels are needed.")
    ] = "300",
    isotopes: options.Isotopes = None,
    vibrations: Annotated[
        int | None,
        typer.Option(min=1, help="The levels have v below this; 2 if only --rotations is given."),
    ] = None,
    rotations: Annotated[
        int | None,
        typer.Option(
            min=1, help="They have J up to this, and every M; 6 if only --vibrations is given."
        ),
    ] = None,
    below: Annotated[
        float | None,
        typer.Option(help="All bound levels within this many cm-1 of the lowest; inf gives all."),
    ] = None,
    across: Annotated[
        float, typer.Option(help="A neutral molecule's pseudomomentum across the field, in a.u.")
    ] = 0.0,
    landau: Annotated[int, typer.Option(min=0, help="An ion's Landau level.")] = 0,
    line: Annotated[
        list[str] | None,
        typer.Option(
            help="List and draw the Zeeman pattern of this line, such as '1-0 R(3)'. Repeat it "
            "for more. By default, the strongest line of each band is drawn."
        ),
    ] = None,
    line_list: Annotated[
        list[Path] | None,
        typer.Option(
            help="Also write the lines of the strongest field here: as HITRAN's .par, ExoMol's "
            ".states, or .csv."
        ),
    ] = None,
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

    Of a molecule it first fits a surface, which it keeps. --measured or --potential then puts the
    lines where they are measured, and the surface gives what the field changes.

    Without --fields, they are 0 to 30 T for a molecule. For a surface they are 0:1:101, or its own
    range if it does not cover those.
    Without --vibrations, --rotations or --below, the levels are those that the temperature needs.
    For example, with the shipped surface of HeH+, and for CO:

    `jaxmag levels HeH+-wide --fields 0:1:101 --temperature 300`

    `jaxmag levels CO --basis aug-cc-pVDZ --measured co.par --fields 0,30T`
    """
    kelvin = parse.quantity("--temperature", temperature, "temperature")
    if wavenumbers and not 0.0 <= wavenumbers[0] < wavenumbers[1]:
        raise ValueError("--wavenumbers must be a rising range in cm-1, such as 2800 3100")
    line_names = list(dict.fromkeys(standard_name(name) for name in line or []))
    if len(line_names) > _MOST_PATTERNS:
        raise ValueError(f"--line takes up to {_MOST_PATTERNS} lines; lines.csv has them all")
    list_files = [file for path in line_list or [] for file in files_of_line_list(path)]

    process.set_up()
    plan = level_model.plan_model(surface, fields, isotopes, electrons, sampling, measurements)
    strengths = plan.strengths
    unit = plan.unit
    refuse_both(sampling.resume, overwrite)
    if out is None:
        out = (output.latest if sampling.resume else output.unused)(Path("results/levels"))
    names = [*_FILES, *plan.files, *(() if plan.lines is None else level_residuals.FILES)]
    files = [*(out / name for name in names), *list_files]
    if len({file.resolve() for file in files}) < len(files):
        raise ValueError("--line-list names a file that the command already writes: name another")
    is_resumed = sampling.resume and (out / level_model.SURFACE_FILE).exists()
    remedy = "resume it, " if plan.is_molecule else ""
    results = Results(files, overwrite=overwrite, resume=is_resumed, remedy=remedy)

    counts = typed_counts(vibrations, rotations, below)
    with results.recording(plan.source, plan.positions):
        model, refinement = level_model.make_model(plan, out, kelvin, counts, overwrite)
        overwrite = overwrite or is_resumed
        if refinement is not None and plan.lines is not None:
            level_residuals.write_residuals(out, refinement, overwrite)

        gas = Gas(model=model, temperature=kelvin, across=across, landau=landau)
        lines = lines_at_each_field(gas, strengths, unit, counts)
        strongest = int(np.abs(strengths).argmax())
        in_strongest = at_one_field(lines, strongest)
        patterns = _chosen_patterns(in_strongest, line_names)

        results.describe(model)
        level_tables.write_levels(out / "levels.csv", lines.levels, strengths, overwrite)
        is_listed = np.asarray(lines.intensities) > FAINTEST
        columns.write(out / "lines.csv", lines, is_listed, overwrite, strengths=strengths)
        for path in line_list or []:
            jm.save_lines(path, in_strongest, overwrite=overwrite)

        subject = literal(caveats.heading(model))
        _draw(lines, strengths, unit, subject, wavenumbers, out, overwrite)
        if patterns and strengths[strongest] != 0.0:
            field = field_label(strengths[strongest], unit)
            title = f"Zeeman patterns of {subject}, in {field} at {kelvin:g} K"
            figure = zeeman_figure(in_strongest, patterns, title)
            output.save_figure(figure, out / "zeeman.png", overwrite)

    print(caveats.heading(model))
    if refinement is not None and plan.lines is not None:
        level_residuals.print_residuals(refinement)
    level_tables.print_levels(lines.levels, strengths, unit)
    level_tables.print_lines(lines, strengths, unit)
    if line_names:
        level_tables.print_patterns(in_strongest, patterns, unit)
    level_errors.print_errors(gas, lines, strengths, unit, refinement)
    written = [path.name for path in results.written() if path not in list_files]
    print(f"\nWrote {', '.join(written)} in {out}")
    if list_files:
        print(f"Wrote {', '.join(map(str, list_files))} for {unit.format(strengths[strongest])}")
    if plan.is_molecule:
        kept = out / plan.files[-1]
        print(f"For other temperatures or weaker fields, `jaxmag levels {kept}` takes seconds")


def _chosen_patterns(lines: jm.QuantumLines, names: list[str]) -> list[ZeemanPattern]:
    """The patterns of these `names`, or else the strongest of the two lowest bands."""
    listed = zeeman_patterns(lines, FAINTEST)
    if not names:
        strongest_of_band = {pattern.band: pattern for pattern in reversed(listed)}
        return [strongest_of_band[band] for band in sorted(strongest_of_band)[:2]]

    by_name = {pattern.name: pattern for pattern in listed}
    for name in names:
        if name not in by_name:
            warnings.warn(
                f"{name} is left out: it is not among the lines above {FAINTEST:g} km/mol. Ask "
                "for more levels or a higher temperature",
                stacklevel=2,
            )
    return [by_name[name] for name in names if name in by_name]


def _draw(
    lines: jm.QuantumLines,
    strengths: np.ndarray,
    unit: FieldUnit,
    subject: str,
    wavenumbers: Limits | None,
    out: Path,
    overwrite: bool,
) -> None:
    """Save the picture of the levels, and that of the lines if there are any."""
    if len(strengths) == 1:
        subject += f", in {field_label(strengths[0], unit)}"
    figure = levels_figure(lines.levels, strengths, unit, f"Levels of {subject}")
    output.save_figure(figure, out / "levels.png", overwrite)

    if np.asarray(lines.intensities).max(initial=0.0) > FAINTEST:
        kelvin = np.asarray(lines.temperature)[0]
        title = f"Lines of {subject}, at {kelvin:g} K"
        figure = lines_figure(lines, strengths, unit, title, _range_with_lines(lines, wavenumbers))
        output.save_figure(figure, out / "lines.png", overwrite)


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
