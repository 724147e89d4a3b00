"""`jaxmag tabulate`."""

import os
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

import jaxmag as jm
from jaxmag import field_units
from jaxmag.cli import molecule, options, output, parse, process
from jaxmag.cli.results import Results
from jaxmag.fitting.tabulation import splined_samples
from jaxmag.io.files import refuse_existing
from jaxmag.io.geometry import is_name
from jaxmag.models.names import formula, method_name
from jaxmag.plot.commands import table_figure


@options.grouped
def tabulate(
    atoms: Annotated[
        list[str],
        typer.Argument(
            help="Two elements or isotopes, such as: He H. Or a molecule's name, such as HeH+."
        ),
    ],
    field: Annotated[
        str, typer.Option(help="The field strength, in B0 or with a unit, as in 23505T.")
    ],
    out: Annotated[
        Path, typer.Option(help="The surface, as .json. Points are saved as they come.")
    ],
    electrons: molecule.Electrons,
    bond_lengths: Annotated[
        str | None,
        typer.Option(
            help="In bohr or A: a list, FIRST:LAST:COUNT in geometric steps, or a table whose "
            "grid to use."
        ),
    ] = None,
    angles: Annotated[
        int | None,
        typer.Option(
            help="Angles to the field, such as 8, for a 3D surface. By default it is in-plane."
        ),
    ] = None,
    table: Annotated[
        Path | None, typer.Option(help="Also write an in-plane surface as a CSV table.")
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(help="Also draw the energy and the Berry charges.")
    ] = None,
    resume: options.Resume = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Tabulate a diatomic in one field, so that it runs at the speed of a spline.

    For example:

    `jaxmag tabulate H H --basis cc-pVDZ --field 0.1 --angles 8 --out h2.json`
    """
    process.set_up()
    model = _diatomic(atoms, electrons)
    if table is not None:
        if angles is not None or table.suffix.lower() != ".csv":
            raise ValueError("--table takes a name in .csv, and an in-plane surface")
        refuse_existing(table, overwrite)
    if plot is not None:
        options.require_picture_name("--plot", plot)
    # the table records its own method, and may be the next one's grid
    files = [out] if plot is None else [out, plot]
    results = Results(
        files, overwrite=overwrite, resume=resume and out.exists(), remedy="resume it, "
    )
    lengths = None
    if bond_lengths is not None and os.path.isfile(bond_lengths):
        lengths = np.asarray(jm.read_table(bond_lengths, model.symbols).spline.knots)
    elif bond_lengths is not None:
        lengths = parse.grid("--bond-lengths", bond_lengths, "length")

    bond = np.outer([0.0, 1.0 if lengths is None else lengths[0]], [1.0, 0.0, 0.0])
    vector = parse.field_vector(field)
    strength = float(np.linalg.norm(vector))
    options.refuse_tesla(model, bond, [strength], field)
    field_in_words = field_units.named(parse.unit_of(field)).format(strength)

    with output.resumable(out), results.recording(model):
        surface = jm.tabulate(
            model,
            field=vector,
            bond_lengths=lengths,
            angles=angles,
            path=out,
            resume=resume,
            overwrite=overwrite,
            progress=True,
        )
        title = f"{formula(surface)}: {method_name(surface)}, at {field_in_words}"
        print(title)
        _print_summary(surface, method_name(model))
        if plot is not None:
            output.save_figure(table_figure(surface, title), plot, overwrite or resume)
    if table is not None:
        jm.save_surface(table, surface, overwrite=overwrite)
    print(f"Wrote {', '.join(str(path) for path in (out, table, plot) if path)}")


def _diatomic(words: list[str], electrons: molecule.Electrons) -> jm.AbstractModel:
    """The model of two atoms, or of one word that is a molecule's name or its geometry file."""
    text = " ".join(words)
    is_one_word = len(text.replace(",", " ").split()) == 1
    if len(words) == 1 and (os.path.isfile(text) or (is_one_word and is_name(text))):
        return electrons.read(Path(text))[0]
    if is_one_word:
        raise ValueError(
            f"{text} is no file, nor a molecule that jaxmag knows by name: give its two atoms, as "
            "in He H"
        )
    return electrons.model(text)


def _print_summary(surface: jm.AbstractTable, method: str) -> None:
    knots = np.asarray(surface.spline.knots)
    directions = "across the field" if surface.in_plane else "at any angle to the field"
    print(f"It holds for bonds of {knots[0]:.4g} to {knots[-1]:.4g} bohr, {directions}.")
    bond = float(np.linalg.norm(surface.geometry[1]))
    print(
        f"The energy is lowest at a bond length of {bond:.5f} bohr "
        f"({bond / jm.units.angstrom:.5f} angstrom)."
    )

    assert surface.samples is not None
    splined = splined_samples(surface, surface.samples)
    force_errors = np.asarray(splined.forces) - surface.samples.forces
    print(
        "The spline's forces differ from the computed ones by at most "
        f"{np.abs(force_errors).max():.1e} hartree/bohr.\n"
        f"That is the error of the grid alone. The error of {method} itself is usually far larger."
    )
