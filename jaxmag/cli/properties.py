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
from jaxmag.cli import caveats, molecule, options, output, parse, process
from jaxmag.models.names import atom_labels

_DEBYE = 0.393430269  # e bohr
_LEVELS_A_LINE = 8


def _numbers(values: Iterable[SupportsFloat], digits: int = 8) -> list[str]:
    """The values with this many decimals. Adding zero drops the sign of -0.0."""
    return [f"{round(float(value), digits) + 0.0:.{digits}f}" for value in values]


def _field_in_words(vector: list[float], unit_name: str) -> str:
    """A field's components in the unit that was typed, and its strength in a second unit.

    That is tesla beside B0, and B0 beside any other.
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
    vector = parse.field_vector(field)
    model, geometry = electrons.read(source, unit, frame, isotopes)
    positions = geometry.positions
    options.refuse_tesla(model, positions, [math.hypot(*vector)], field)
    if optimize:
        model, positions = molecule.relax(model, positions, vector, orientation)
    else:
        options.refuse_unused("a geometry without --optimize", orientation=orientation != "free")
    result = jax.tree.map(np.asarray, jm.properties(model, positions, field=vector))

    print(caveats.heading(model, positions))
    print(f"Field            {_field_in_words(vector, parse.unit_of(field))}")
    _print_totals(result)
    _print_atoms(result, atom_labels(model), positions)
    if result.orbital_energies is not None:
        _print_orbital_energies(result.orbital_energies)
    if weak_field:
        _print_tensors(model, positions)


def _print_totals(result: jm.Properties) -> None:
    """The energy, and those of the other numbers of the whole molecule that the model has."""
    print(f"Energy           {float(result.energy):.10f} hartree")
    if result.dboc is not None:
        dboc = float(result.dboc)
        print(f"DBOC             {dboc:.10f} hartree ({dboc / jm.units.inverse_cm:.4f} cm-1)")
    if result.dipole is not None:
        debye = np.linalg.norm(result.dipole) / _DEBYE
        print(f"Dipole           {' '.join(_numbers(result.dipole))} e bohr ({debye:.5f} D)")
    if result.magnetic_moment is not None:
        print(f"Magnetic moment  {' '.join(_numbers(result.magnetic_moment))} hartree/B0")
    if result.spin_squared is not None:
        print(f"<S^2>            {_numbers([float(result.spin_squared)], 6)[0]}")


def _print_atoms(result: jm.Properties, atoms: list[str], positions: np.ndarray) -> None:
    """The tables with a row for each atom."""
    print("\nPositions (bohr) and forces (hartree/bohr)")
    rows = [
        [atom, *_numbers(position, 6), *_numbers(force)]
        for atom, position, force in zip(atoms, positions, result.forces, strict=True)
    ]
    output.print_table(["atom", "x", "y", "z", "force x", "force y", "force z"], rows)

    if result.berry_charges is None or result.effective_charges is None:
        print("\nBerry charges need a field: add --field 0.001 for their weak-field limit")
        return
    print("\nBerry charges and effective charges (e)")
    charges = np.column_stack([result.berry_charges, result.effective_charges])
    rows = [[atom, *_numbers(row, 6)] for atom, row in zip(atoms, charges, strict=True)]
    output.print_table(["atom", *atoms, "effective"], rows)


def _print_orbital_energies(energies: np.ndarray) -> None:
    """`energies` have the axis (orbitals,), or (spins, orbitals) if the spins differ."""
    by_spin = np.atleast_2d(energies)
    spins = [""] if len(by_spin) == 1 else [", spin along the field", ", spin against the field"]
    for spin, padded in zip(spins, by_spin, strict=True):
        levels = padded[np.isfinite(padded)]
        if len(levels):
            print(f"\nOrbital energies (hartree){spin}, the occupied first")
        for first in range(0, len(levels), _LEVELS_A_LINE):
            print("".join(f" {level:12.6f}" for level in levels[first : first + _LEVELS_A_LINE]))


def _print_tensors(model: jm.AbstractModel, positions: np.ndarray) -> None:
    try:
        tensors = magnetic.weak_field(model, positions)
    except ValueError as error:
        print(f"\nIn a weak field, {error}")
        return
    titles = ("Rotational g tensor", "Magnetizability (atomic units)")
    for title, tensor in zip(titles, tensors, strict=True):
        if tensor is not None:
            print(f"\n{title}, in the limit of a weak field")
            rows = [[axis, *_numbers(row, 5)] for axis, row in zip("xyz", tensor, strict=True)]
            output.print_table(["", *"xyz"], rows)
