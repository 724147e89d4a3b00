"""`jaxmag fit`."""

from pathlib import Path
from typing import Annotated

import jax
import numpy as np
import typer

from jaxmag import field_units, units
from jaxmag.cli import caveats, molecule, options, output, parse, process
from jaxmag.cli.results import Results
from jaxmag.models.fitted.surface import FittedSurface
from jaxmag.models.names import formula, method_name
from jaxmag.plot.fit import fit_figure, quantities_of
from jaxmag.workflows.fit_surface import fit_surface

_UNITS = {"energy": "hartree", "forces": "hartree/bohr", "curvature": "au", "dipole": "e bohr"}


@options.grouped
def fit(
    source: molecule.Source,
    fields: Annotated[
        str,
        typer.Option(
            help="The range of strengths, in B0 or with a unit: 0:0.2, or 30T for all up to that."
        ),
    ],
    out: Annotated[
        Path, typer.Option(help="The surface, as .json. Points are saved as they come.")
    ],
    electrons: molecule.Electrons,
    max_energy: Annotated[
        float, typer.Option(help="How far above the minimum the surface must hold, in hartree.")
    ] = 0.02,
    max_points: Annotated[
        int | None,
        typer.Option(
            help="The most points to compute: by default from 400 for two atoms to 4,000 for eight."
        ),
    ] = None,
    bond_lengths: Annotated[
        str | None,
        typer.Option(
            help="For two atoms, in place of --max-energy: LOW:HIGH in bohr or A, such as 0.5:4."
        ),
    ] = None,
    dboc: Annotated[
        bool, typer.Option("--dboc", help="Add the diagonal Born-Oppenheimer correction.")
    ] = False,
    seed: Annotated[int, typer.Option(help="For the choice of points.")] = 0,
    workers: Annotated[
        int | None,
        typer.Option(min=1, help="Points computed at once; one for each core by default."),
    ] = None,
    plot: Annotated[
        Path | None,
        typer.Option(
            help="The picture of fitted against computed values; by default --out as .png."
        ),
    ] = None,
    isotopes: options.Isotopes = None,
    unit: options.Unit = None,
    frame: options.Frame = None,
    resume: options.Resume = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Fit a fast surface to a molecule of 2 to 8 atoms, for every orientation and a range of
    fields.

    For example:

    `jaxmag fit H2O --basis sto-3g --fields 0:0.2 --out water.json`
    """
    process.set_up()
    ends = _field_range(fields)
    lengths = None
    if bond_lengths:
        lengths = parse.quantities("--bond-lengths", bond_lengths.replace(":", ","), "length")
    if out.suffix.lower() != ".json":
        raise ValueError(f"--out takes a name in .json, got {out}")
    picture = plot or out.with_suffix(".png")
    options.require_picture_name("--plot", picture)
    results = Results(
        [out, picture], overwrite=overwrite, resume=resume and out.exists(), remedy="resume it, "
    )
    model, geometry = electrons.read(source, unit, frame, isotopes)
    options.refuse_tesla(model, geometry.positions, ends, fields)
    field_unit = field_units.named(parse.unit_of(fields))

    with output.resumable(out), results.recording(model, geometry.positions):
        surface = fit_surface(
            model,
            geometry.positions,
            fields=ends,
            key=jax.random.key(seed),
            max_energy=max_energy,
            path=out,
            resume=resume,
            overwrite=overwrite,
            dboc=dboc,
            max_points=max_points,
            workers=workers,
            bond_lengths=lengths,
        )
        valid_fields = caveats.field_range(surface, field_unit)
        title = f"{formula(surface)}: {method_name(surface)}, {valid_fields}"
        print(title)
        _print_errors(surface, method_name(model))
        figure = fit_figure(surface, title, field_unit)
        output.save_figure(figure, picture, overwrite or resume)
    print(f"\nWrote {out} and {picture}")


def _field_range(text: str) -> list[float]:
    """The weakest and the strongest field in the text of --fields.

    They are LOW:HIGH, or the ends of a list or a grid, or zero and a single strength.

    >>> _field_range("0.2"), _field_range("0.1:0.3:5")
    ([0.0, 0.2], [0.1, 0.3])
    """
    if text.count(":") == 1:
        ends = parse.quantities("--fields", text.replace(":", ","), "field")
    else:
        strengths = parse.grid("--fields", text, "field").tolist()
        ends = [min(strengths) if len(strengths) > 1 else 0.0, max(strengths)]
    if len(ends) != 2 or not 0.0 <= ends[0] < ends[1]:
        raise ValueError(
            "--fields takes a range LOW:HIGH with 0 <= low < high, such as 0:0.2, or the "
            f"strongest field alone, such as 30T, got {text!r}"
        )
    return ends


def _print_errors(surface: FittedSurface, method: str) -> None:
    """The fit's errors against the method, and that the method has its own."""
    n_held_out = int(np.sum(surface.points.held_out))
    print(
        f"\nOf {surface.evaluations} computed points, {n_held_out} were held out of the fit. "
        f"At those, it differs from {method} by:"
    )
    errors = surface.errors._asdict()
    rows = [(name, f"{errors[name]:.1e}", _UNITS[name]) for name in quantities_of(surface)]
    rows.insert(1, ("", f"{surface.errors.energy / units.inverse_cm:.1e}", "cm-1"))
    output.print_table(("quantity", "RMS error", "unit"), rows)
    print(
        f"\nThese are the errors of the fit alone. The error of {method} itself is usually far "
        "larger:\n"
        "compare with a larger basis set, another method or a measurement."
    )
