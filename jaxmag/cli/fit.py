"""`jaxmag fit`."""

from pathlib import Path
from typing import Annotated

import jax
import numpy as np
import typer

from jaxmag.cli import molecule, options, output, process
from jaxmag.io.files import refuse_existing, whole_file
from jaxmag.models.fitted.surface import FittedSurface
from jaxmag.surfaces.judging import computed_and_fitted
from jaxmag.workflows.fit_surface import fit_surface

_UNITS = {"energy": "hartree", "forces": "hartree/bohr", "curvature": "au", "dipole": "e bohr"}


@options.grouped
def fit(
    source: molecule.Source,
    fields: Annotated[str, typer.Option(help="The range of strengths LOW:HIGH, in B0 or T, such as 0:0.2.")],
    out: Annotated[Path, typer.Option(help="The surface, as .json. Points are saved as they come.")],
    electrons: molecule.Electrons,
    max_energy: Annotated[
        float, typer.Option(help="How far above the minimum the surface must hold, in hartree.")
    ] = 0.02,
    max_points: Annotated[
        int | None,
        typer.Option(help="The most points to compute: by default from 400 for two atoms to 4,000 for eight."),
    ] = None,
    bond_lengths: Annotated[
        str | None, typer.Option(help="For two atoms, in place of --max-energy: LOW:HIGH in bohr or A, such as 0.5:4.")
    ] = None,
    dboc: Annotated[bool, typer.Option("--dboc", help="Add the diagonal Born-Oppenheimer correction.")] = False,
    seed: Annotated[int, typer.Option(help="For the choice of points.")] = 0,
    workers: Annotated[
        int | None, typer.Option(min=1, help="Points computed at once; one for each core by default.")
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(help="The picture of fitted against computed values; by default --out as .png.")
    ] = None,
    unit: options.Unit = None,
    frame: options.Frame = None,
    resume: options.Resume = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Fit a fast surface to a molecule of 2 to 8 atoms, for every orientation and a range of fields.

    For example:

    `jaxmag fit H2O --basis sto-3g --fields 0:0.2 --out water.json`
    """
    process.set_up()
    if fields.count(":") != 1 or len(ends := options.quantities("--fields", fields.replace(":", ","), "field")) != 2:
        raise ValueError(f"--fields takes the two ends of a range, such as 0:0.2 or 0:50kT, got {fields!r}")
    lengths = options.quantities("--bond-lengths", bond_lengths.replace(":", ","), "length") if bond_lengths else None
    if out.suffix.lower() != ".json":
        raise ValueError(f"--out takes a name in .json, got {out}")
    if (picture := plot or out.with_suffix(".png")).suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ValueError(f"--plot takes a name in .png, .pdf or .svg, got {picture}")
    if not resume:
        refuse_existing(out, overwrite, "resume it, ")
    refuse_existing(picture, replace := overwrite or (resume and out.exists()))
    model, geometry = electrons.read(source, unit, frame)
    options.refuse_tesla(model, geometry.positions, ends, fields)

    with output.resumable(out):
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
    print(f"A {surface.describe()}, from {surface.evaluations} points. On those that were not fitted:")
    errors = [(name, f"{e:.1e}", _UNITS[name]) for name, e in surface.errors._asdict().items() if e is not None]
    output.print_table(("quantity", "RMS error", "unit"), errors)
    _draw(surface, picture, replace)
    print(f"Wrote {out} and {picture}")


def _draw(surface: FittedSurface, path: Path, overwrite: bool) -> None:
    """Fitted against computed values, and below them the differences, which are too small to see there."""
    from matplotlib.figure import Figure

    pairs, held_out = computed_and_fitted(surface, surface.points), np.asarray(surface.points.held_out)
    figure = Figure(figsize=(3.4 * len(pairs), 5.8), dpi=100, layout="constrained")
    columns = figure.subplots(2, len(pairs), sharex="col", squeeze=False).T
    for (upper, lower), (name, (computed, fitted)) in zip(columns, pairs.items(), strict=True):
        zero = computed.min() if name == "energy" else 0.0
        for which, label, color in ((~held_out, "in the fit", "0.7"), (held_out, "held out", "C0")):
            x, y = computed[which].ravel() - zero, fitted[which].ravel() - zero
            upper.plot(x, y, ".", color=color, markersize=3, label=label, rasterized=True)
            lower.plot(x, y - x, ".", color=color, markersize=3, rasterized=True)
        upper.set(title=f"{name}: RMS error {surface.errors._asdict()[name]:.1e}", ylabel=f"fitted ({_UNITS[name]})")
        lower.set(
            xlabel=f"computed{' above the lowest' * (name == 'energy')} ({_UNITS[name]})", ylabel="fitted - computed"
        )
        lower.ticklabel_format(axis="y", scilimits=(-2, 2))
    columns[0][0].legend(markerscale=3)
    figure.suptitle(output.literal(f"{output.formula(surface)}: {surface.describe()}"), fontsize="medium")
    with whole_file(path, overwrite) as scratch:
        figure.savefig(scratch)
