"""What the reader of a format hands back, and the names of elements, isotopes and units."""

import functools
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxmag import units
from jaxmag.chemistry.elements import atom
from jaxmag.io.geometry.electrons import Electrons
from jaxmag.io.text import Line, error_at

MAX_ATOMS = 1_000_000
ASE_MOMENTUM = float(np.sqrt(units.amu * units.eV))  # ASE's unit of momentum, in atomic units
H5MD_SUFFIXES = (".h5md", ".h5", ".hdf5")
PERIODIC = "the geometry is periodic, but a molecule is expected"

# The spellings of each unit, as a regular expression, and its length in bohr.
_LENGTHS = {
    r"[aå]|[aå]ngs?|[aå]ngstr(?:o|oe|ö)ms?": units.angstrom,
    r"bohrs?|a\.? ?u\.?|a_?[0₀]|atomic[_ ]units?": 1.0,
    r"nm|nanomet(?:er|re)s?": 10.0 * units.angstrom,
    r"pm|picomet(?:er|re)s?": 0.01 * units.angstrom,
}


class Record(NamedTuple):
    """One geometry as its file states it.

    `positions` are in the file's unit, and the rest in atomic units.
    """

    symbols: Sequence[str]
    positions: np.ndarray | Sequence[Sequence[float]]
    unit: float | None = None  # in bohr, if the file or its format states it
    # a unit other than angstrom in free text, which may mean anything
    mentioned_unit: str | None = None
    masses: np.ndarray | None = None
    momenta: np.ndarray | None = None
    electrons: Electrons = Electrons()
    spin_projection: float | None = None
    fixed: int = 0  # the number of atoms that the file holds in place
    notes: Sequence[str] = ()  # warnings, each to follow the file's name


# A function for each frame that parses it, so that only the frame that is chosen is parsed.
Frames = list[Callable[[], Record]]


def length_unit(name: str) -> float | None:
    """The length in bohr of the unit called `name`, if it is one."""
    for spellings, size in _LENGTHS.items():
        if re.fullmatch(spellings, name.strip().lower()):
            return size
    return None


@functools.lru_cache(maxsize=1024)
def _symbol(cell: str) -> str:
    """The element or isotope in a cell such as 8, 8.0, O, o1 or 18O. Raises ValueError for none."""
    from ase.data import chemical_symbols

    whole_number = re.fullmatch(r"([0-9]{1,3})(?:[.,]0*)?", cell)
    if whole_number:
        protons = int(whole_number[1])
        if not 0 < protons < len(chemical_symbols):
            raise ValueError(f"there is no element with atomic number {cell}")
        return chemical_symbols[protons]
    name = re.sub(r"(?<=[A-Za-z])[0-9]+$", "", cell)  # without the serial number of a label
    atom(name)  # raises for an unknown one
    return name.title()


def symbol_at(path: Path, line: Line, cell: str, mass_number: int | None = None) -> str:
    """A symbol or an isotope, from that, an atomic number, or a label such as H2."""
    try:
        if mass_number is None:
            return _symbol(cell)
        name = _symbol(f"{mass_number}{atom(_symbol(cell)).symbol}")
        return {"2H": "D", "3H": "T"}.get(name, name)
    except ValueError as error:
        raise error_at(path, line, str(error)) from None


def atomic_number(cell: str) -> int:
    """The atomic number of the atom that `cell` names, or 0 if it names none."""
    try:
        return atom(_symbol(cell)).number
    except ValueError:
        return 0
