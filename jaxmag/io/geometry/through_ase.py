"""The formats that ASE reads as they are meant, and its molecules by name."""

import functools
import re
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


def named(name: str) -> Frames:
    """The molecule called `name`, in any letter case; no frame if there is none."""
    from ase.collections import g2

    spelled = {known.lower(): known for known in (*g2.names, *_IONS)}.get(name.lower())
    if spelled is None:
        return []
    if spelled in _IONS:
        return [lambda: Record(*_IONS[spelled], unit=1.0, charge=1)]
    atoms = g2[spelled]
    unpaired = round(abs(atoms.get_initial_magnetic_moments().sum()))
    return [lambda: _record(Path(name), atoms)._replace(charge=0, multiplicity=unpaired + 1)]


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
        fixed=len({index for constraint in fixing for index in constraint.index}),
        notes=["has constraints, but jaxmag has none: every atom will move"] * (len(fixing) < len(atoms.constraints)),
    )
