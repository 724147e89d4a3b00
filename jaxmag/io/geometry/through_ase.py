"""The formats that ASE reads as they are meant, and its `Atoms`."""

import functools
import io
import re
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxmag import units
from jaxmag.io.geometry import electrons
from jaxmag.io.geometry.record import ASE_MOMENTUM, PERIODIC, Frames, Record
from jaxmag.io.text import MAX_BYTES, read_lines

if TYPE_CHECKING:
    from ase import Atoms

ATOMS_OBJECT = Path("the Atoms object")  # stands for the file's name in messages

_IN_OUTPUT = (
    r"^ Charge = *(?P<charge>-?[0-9]+) Multiplicity = *(?P<multiplicity>[0-9]+)",  # Gaussian
    r"^ *Total Charge +Charge +\.+ +(?P<charge>-?[0-9]+)",  # ORCA
    r"^ *Multiplicity +Mult +\.+ +(?P<multiplicity>[0-9]+)",
)
_IN_NWCHEM_INPUT = (
    r"(?i)^[ \t]*charge +(?P<charge>[+-]?[0-9]+)",
    r"(?i)(?:^|;)[ \t]*mult +(?P<multiplicity>[0-9]+)",
    r"(?i)(?:^|;)[ \t]*nopen +(?P<unpaired>[0-9]+)",
)


def frames(path: Path) -> Frames:
    """Every geometry in the file."""
    import ase.io

    if path.stat().st_size > MAX_BYTES:
        raise ValueError(
            f"{path} is larger than the limit of {MAX_BYTES // 10**6} MB for a geometry"
        )
    is_nwchem_input = path.suffix.lower() == ".nwi"
    text = ""
    if is_nwchem_input:
        text = "".join(f"{line.text}\n" for line in read_lines(path, indented=True))
    if re.search(r"\bunits\s+(?!an)", text, re.I):
        raise ValueError(
            f"{path} is not in angstrom, which ASE would take it for: save it as XYZ, and set the "
            "unit"
        )
    try:
        if is_nwchem_input:  # which people edit, and so save in any encoding
            images = ase.io.read(io.StringIO(text), index=":", format="nwchem-in")
        else:
            images = ase.io.read(path, index=":", do_not_split_by_at_sign=True)
    except Exception as error:  # each of ASE's readers fails in its own way
        raise ValueError(
            f"{path} is not a geometry that ASE can read: {type(error).__name__} {error}"
        ) from None

    if path.suffix.lower() in (".log", ".out"):
        in_text = _statements_in_text(path.read_text(encoding="latin-1"), _IN_OUTPUT)
    else:
        in_text = _statements_in_text(text, _IN_NWCHEM_INPUT)
    return [functools.partial(_record, path, atoms, in_text) for atoms in images]


def _statements_in_text(text: str, patterns: tuple[str, ...]) -> electrons.Statements:
    """The charge and the spin in a program's input or output, which ASE passes over.

    Of several jobs, the first.
    """
    stated: electrons.Statements = {}
    for pattern in patterns:
        match = re.search(pattern, text, re.MULTILINE)
        if match:
            stated |= {quantity: int(value) for quantity, value in match.groupdict().items()}
    return stated


def of_atoms(atoms: object) -> Frames:
    """The one frame of an `ase.Atoms`."""
    import ase

    if not isinstance(atoms, ase.Atoms):
        raise TypeError(
            f"a geometry comes from a file, a name or an ase.Atoms, got {type(atoms).__name__}"
        )
    return [functools.partial(_record, ATOMS_OBJECT, atoms, {})]


def _electrons(atoms: "Atoms", in_text: electrons.Statements) -> electrons.Electrons:
    """The charge and the spin in the `info`, or else in the file's text.

    Failing both, they are the sums of the atoms' shares, as ASE's own writers take them.
    """
    items = [f"{key}={value}" for key, value in atoms.info.items() if isinstance(value, Real | str)]
    stated = electrons.with_defaults(electrons.statements(items), in_text)
    shares = electrons.from_shares(
        charges=np.ravel(atoms.arrays.get("initial_charges", ())).tolist(),
        moments=np.ravel(atoms.arrays.get("initial_magmoms", ())).tolist(),
    )
    if electrons.OWN_FRAME in atoms.info:
        shares = {}
    return electrons.interpret(
        electrons.with_defaults(stated, shares), atoms.get_chemical_symbols()
    )


def _record(path: Path, atoms: "Atoms", in_text: electrons.Statements) -> Record:
    from ase.constraints import FixAtoms

    if atoms.pbc.any():
        raise ValueError(f"{path}: {PERIODIC}")
    fixing = [constraint for constraint in atoms.constraints if isinstance(constraint, FixAtoms)]
    fixed_atoms = {index for constraint in fixing for index in constraint.index}
    notes = []
    if len(fixing) < len(atoms.constraints):
        notes.append("has constraints, but jaxmag has none: every atom will move")

    masses = atoms.get_masses() * units.amu if atoms.has("masses") else None
    momenta = atoms.get_momenta() * ASE_MOMENTUM if atoms.has("momenta") else None
    stated_spin = atoms.info.get("spin_projection")
    spin_projection = float(stated_spin) if isinstance(stated_spin, Real) else None
    return Record(
        symbols=atoms.get_chemical_symbols(),
        positions=np.array(atoms.positions),
        unit=units.angstrom,
        masses=masses,
        momenta=momenta,
        electrons=_electrons(atoms, in_text),
        spin_projection=spin_projection,
        fixed=len(fixed_atoms),
        notes=notes,
    )
