"""`jaxmag tabulate`."""

import os
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

import jaxmag as jm
from jaxmag.cli import molecule, options, output, process
from jaxmag.io.files import refuse_existing


@options.grouped
def tabulate(
    atoms: Annotated[list[str], typer.Argument(help="Two elements or isotopes, such as: He H")],
    field: Annotated[str, typer.Option(help="The field strength, in B0 or T.")],
    out: Annotated[Path, typer.Option(help="The surface, as .json. Points are saved as they come.")],
    electrons: molecule.Electrons,
    bond_lengths: Annotated[
        str | None,
        typer.Option(help="In bohr or A: a list, FIRST:LAST:COUNT in geometric steps, or a table whose grid to use."),
    ] = None,
    angles: Annotated[
        int | None, typer.Option(help="Angles to the field, such as 8, for a 3D surface. By default it is in-plane.")
    ] = None,
    table: Annotated[Path | None, typer.Option(help="Also write an in-plane surface as a CSV table.")] = None,
    resume: options.Resume = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Tabulate a diatomic in one field, so that it runs at the speed of a spline.

    For example:

    `jaxmag tabulate H H --basis cc-pVDZ --field 0.1 --angles 8 --out h2.json`
    """
    process.set_up()
    model = electrons.model(" ".join(atoms))
    if table is not None:
        if angles is not None or table.suffix.lower() != ".csv":
            raise ValueError("--table takes a name in .csv, and an in-plane surface")
        refuse_existing(table, overwrite)
    lengths = None
    if bond_lengths is not None and os.path.isfile(bond_lengths):
        lengths = np.asarray(jm.read_table(bond_lengths, model.symbols).spline.knots)
    elif bond_lengths is not None:
        lengths = options.grid("--bond-lengths", bond_lengths, "length")

    bond = np.outer([0.0, 1.0 if lengths is None else lengths[0]], [1.0, 0.0, 0.0])
    options.refuse_tesla(model, bond, np.linalg.norm([options.field_vector(field)], axis=1), field)
    with output.resumable(out):
        surface = jm.tabulate(
            model,
            field=options.field_vector(field),
            bond_lengths=lengths,
            angles=angles,
            path=out,
            resume=resume,
            overwrite=overwrite,
            progress=True,
        )
    print(f"The energy is lowest at a bond length of {np.linalg.norm(surface.geometry[1]):.5f} bohr. Wrote {out}")
    if table is not None:
        jm.save_surface(table, surface, overwrite=overwrite)
        print(f"Wrote {table}")
