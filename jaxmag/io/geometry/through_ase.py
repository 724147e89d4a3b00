"""The formats that ASE reads as they are meant, and its molecules by name."""

import functools
import re
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxmag import units
from jaxmag.io.geometry.record import ASE_MOMENTUM, PERIODIC, Frames, Record
from jaxmag.io.text import MAX_BYTES, read_text

if TYPE_CHECKING:
    from ase import Atoms

# In bohr, near the minima without a field.
_IONS = {
    "HeH+": (("He", "H"), [[0.0, 0.0, 0.0], [1.45576, 0.0, 0.0]]),
    "H3+": (("H", "H", "H"), [[0.0, 0.0, 0.0], [1.65, 0.0, 0.0], [0.825, 0.825 * 3**0.5, 0.0]]),
}


def frames(path: Path) -> Frames:
    """Every geometry in the file."""
    import ase.io

    if path.stat().st_size > MAX_BYTES:
        raise ValueError(f"{path} is larger than the limit of {MAX_BYTES // 10**6} MB for a geometry")
    if path.suffix.lower() == ".nwi" and re.search(r"\bunits\s+(?!an)", read_text(path), re.I):
        raise ValueError(f"{path} is not in angstrom, which ASE would take it for: save it as XYZ, and set the unit")
    try:
        images = ase.io.read(path, index=":", do_not_split_by_at_sign=True)
    except Exception as error:  # each of ASE's readers fails in its own way
        raise ValueError(f"{path} is not a geometry that ASE can read: {type(error).__name__} {error}") from None
    return [functools.partial(_record, path, atoms) for atoms in images]


def of_atoms(atoms: object) -> Frames:
    import ase

    if not isinstance(atoms, ase.Atoms):
        raise TypeError(f"a geometry comes from a file, a name or an ase.Atoms, got {type(atoms).__name__}")
    return [functools.partial(_record, Path("the Atoms object"), atoms)]


def _whole(atoms: "Atoms", key: str, shares: str, plus: int = 0) -> int | None:
    """A number in the `info`, or else the sum of the atoms' `shares` of it, as ASE's own writers take it."""
    total = np.sum(atoms.arrays[shares]) if atoms.has(shares) else np.nan
    value = atoms.info.get(key, abs(total) + plus if plus else total)
    number = float(value) if isinstance(value, Real) else np.nan
    return round(number) if abs(number - np.rint(number)) < 1e-3 else None


def named(name: str) -> Frames:
    """The molecule called `name`, in any letter case; no frame if there is none."""
    from ase.data import g2  # the same data as `ase.collections`, which takes five times as long to import
    from ase.symbols import string2symbols

    spelled = {known.lower(): known for known in (*g2.data, *_IONS)}.get(name.lower())
    if spelled is None:
        return []
    if spelled in _IONS:
        return [lambda: Record(*_IONS[spelled], unit=1.0, charge=1)]
    entry: dict = g2.data[spelled]  # type: ignore[assignment]
    symbols, multiplicity = string2symbols(entry["symbols"]), 1 + round(abs(sum(entry["magmoms"] or ())))
    return [
        lambda: Record(
            symbols, np.array(entry["positions"], float), units.angstrom, charge=0, multiplicity=multiplicity
        )
    ]


def _record(path: Path, atoms: "Atoms") -> Record:
    from ase.constraints import FixAtoms

    if atoms.pbc.any():
        raise ValueError(f"{path}: {PERIODIC}")
    fixing = [constraint for constraint in atoms.constraints if isinstance(constraint, FixAtoms)]
    return Record(
        atoms.get_chemical_symbols(),
        np.array(atoms.positions),
        units.angstrom,
        masses=atoms.get_masses() * units.amu if atoms.has("masses") else None,
        momenta=atoms.get_momenta() * ASE_MOMENTUM if atoms.has("momenta") else None,
        charge=_whole(atoms, "charge", "initial_charges"),
        multiplicity=_whole(atoms, "multiplicity", "initial_magmoms", 1),
        spin_projection=float(spin) if isinstance(spin := atoms.info.get("spin_projection"), Real) else None,  # type: ignore[arg-type]
        fixed=len({index for constraint in fixing for index in constraint.index}),
        notes=["has constraints, but jaxmag has none: every atom will move"] * (len(fixing) < len(atoms.constraints)),
    )
