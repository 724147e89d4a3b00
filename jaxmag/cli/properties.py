"""`jaxmag properties`."""

import math
from collections.abc import Iterable
from typing import Annotated, SupportsFloat

import jax
import numpy as np
import typer

import jaxmag as jm
from jaxmag import field_units
from jaxmag.analysis import magnetic
from jaxmag.cli import caveats, molecule, options, output, process
from jaxmag.models.names import atom_labels

_DEBYE = 0.393430269  # e bohr
_LEVELS_A_LINE = 8


def _numbers(values: Iterable[SupportsFloat], digits: int = 8) -> list[str]:
    return [f"{round(float(value), digits) + 0.0:.{digits}f}" for value in values]


def _field_in_words(vector: list[float], unit_name: str) -> str:
    """The components in the unit that was typed, and the strength in tesla or, if it was not typed
    so, in B0.
    """
    unit = field_units.named(unit_name)
    other = field_units.named("T" if unit.name == "B0" else "B0")
    components = " ".join(f"{component / unit.size:g}" for component in vector)
    return f"{components} {unit.name} ({other.format(math.hypot(*vector))})"


@options.grouped
def properties(
    source: molecule.Source,
    electrons: molecule.Electrons,
    field: Annotated[
        str, typer.Option(help="In B0 or T: 23505T along z, or a vector 0,0.1,0.2.")
    ] = "0",
    optimize: options.Optimize = False,
    orientation: options.Orientation = "free",
    weak_field: Annotated[
        bool,
        typer.Option(
            help="The g tensor and the magnetizability, which take four more calculations."
        ),
    ] = True,
    isotopes: options.Isotopes = None,
    unit: options.Unit = None,
    frame: options.Frame = None,
) -> None:
    """Print a molecule's energy, forces, moments and Berry charges in a field, and its g tensor.

    For example:

    `jaxmag properties H2O --basis cc-pVDZ --field 0.1`
    """
    process.set_up()
    vector = options.field_vector(field)
    model, geometry = electrons.read(source, unit, frame, isotopes)
    options.refuse_tesla(model, positions := geometry.positions, [math.hypot(*vector)], field)
    if optimize:
        model, positions = molecule.relax(model, positions, vector, orientation)
    else:
        options.refuse_unused("a geometry without --optimize", orientation=orientation != "free")
    found = jax.tree.map(np.asarray, jm.properties(model, positions, field=vector))
    atoms = atom_labels(model)

    print(caveats.heading(model, positions))
    print(f"Field            {_field_in_words(vector, options.unit_of(field))}")
    print(f"Energy           {float(found.energy):.10f} hartree")
    if found.dboc is not None:
        print(
            f"DBOC             {float(found.dboc):.10f} hartree ({float(found.dboc) / jm.units.inverse_cm:.4f} cm-1)"
        )
    if found.dipole is not None:
        debye = np.linalg.norm(found.dipole) / _DEBYE
        print(f"Dipole           {' '.join(_numbers(found.dipole))} e bohr ({debye:.5f} D)")
    if found.magnetic_moment is not None:
        print(f"Magnetic moment  {' '.join(_numbers(found.magnetic_moment))} hartree/B0")
    if found.spin_squared is not None:
        print(f"<S^2>            {_numbers([float(found.spin_squared)], 6)[0]}")

    print("\nPositions (bohr) and forces (hartree/bohr)")
    rows = [
        [atom, *_numbers(x, 6), *_numbers(f)]
        for atom, x, f in zip(atoms, positions, found.forces, strict=True)
    ]
    output.print_table(["atom", "x", "y", "z", "force x", "force y", "force z"], rows)
    if found.berry_charges is None or found.effective_charges is None:
        print("\nBerry charges need a field: add --field 0.001 for their weak-field limit")
    else:
        print("\nBerry charges and effective charges (e)")
        table = np.column_stack([found.berry_charges, found.effective_charges])
        output.print_table(
            ["atom", *atoms, "effective"],
            [[a, *_numbers(row, 6)] for a, row in zip(atoms, table, strict=True)],
        )
    if found.orbital_energies is not None:
        sets = np.atleast_2d(found.orbital_energies)
        for spin, levels in zip(
            ["", ", spin along the field", ", spin against the field"][len(sets) - 1 :],
            sets,
            strict=False,
        ):
            if len(known := levels[np.isfinite(levels)]):
                print(f"\nOrbital energies (hartree){spin}, the occupied first")
            for first in range(0, len(known), _LEVELS_A_LINE):
                print("".join(f" {level:12.6f}" for level in known[first : first + _LEVELS_A_LINE]))
    if weak_field:
        _print_tensors(model, positions)


def _print_tensors(model: jm.AbstractModel, positions: np.ndarray) -> None:
    try:
        tensors = magnetic.weak_field(model, positions)
    except ValueError as error:
        print(f"\nIn a weak field, {error}")
        return
    for title, tensor in zip(
        ("Rotational g tensor", "Magnetizability (atomic units)"), tensors, strict=True
    ):
        if tensor is not None:
            print(f"\n{title}, in the limit of a weak field")
            output.print_table(
                ["", *"xyz"], [[x, *_numbers(row, 5)] for x, row in zip("xyz", tensor, strict=True)]
            )
