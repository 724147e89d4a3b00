"""The Protein Data Bank's format, whose columns are fixed."""

import functools
import re
from pathlib import Path

from jaxmag import units
from jaxmag.io.geometry.electrons import Electrons
from jaxmag.io.geometry.record import PERIODIC, Frames, Record, atomic_number, symbol_at
from jaxmag.io.text import Line, NumberReader, error_at

# The columns of an ATOM or HETATM line. The format counts them from 1, so `_NAME` is 13 to 16.
_NAME = slice(12, 16)
_ALTERNATE_LOCATION = slice(16, 17)
_RESIDUE_NAME = slice(17, 21)
_CHAIN_AND_RESIDUE_NUMBER = slice(21, 27)
_XYZ = (slice(30, 38), slice(38, 46), slice(46, 54))
_ELEMENT = slice(76, 78)
_CHARGE = slice(78, 80)
_CELL_SIDES = slice(6, 33)  # of a CRYST1 line

_AMINO_ACID = re.compile(
    "ALA|ARG|ASN|ASP|CYS|GLN|GLU|GLY|HI[SDEP]|ILE|LEU|LYS|MET|PHE|PRO|SER|THR|TRP|TYR|VAL"
)


def frames(path: Path, lines: list[Line]) -> Frames:
    """A frame for each model."""
    models: list[list[Line]] = [[]]
    for line in lines:
        kind = line.text[:6].upper()
        if kind.startswith(("ATOM", "HETATM")):
            models[-1].append(line)
        elif kind.startswith(("END", "MODEL")):
            models.append([])
        elif kind.lstrip().startswith(("ATOM", "HETAT")):
            raise error_at(
                path, line, "the line is indented, but the columns of a PDB file are fixed"
            )
        elif kind == "CRYST1" and not _is_placeholder(path, line):
            raise error_at(path, line, f"{PERIODIC}. If it is one, remove the CRYST1 line")
    return [functools.partial(_read, path, rows) for rows in models if rows]


def _is_placeholder(path: Path, cell: Line) -> bool:
    """Whether a CRYST1 line has sides of 1 or of 0, which stand for no cell."""
    sides = [NumberReader(path)(side, cell, "a side") for side in cell.text[_CELL_SIDES].split()]
    return set(sides) <= {0.0, 1.0}


def _at_first_locations(rows: list[Line]) -> list[Line]:
    """The atoms without those at a residue's second and later alternate locations."""
    first_locations: dict[str, str] = {}
    kept = []
    for line in rows:
        location = line.text[_ALTERNATE_LOCATION].strip()
        residue = line.text[_CHAIN_AND_RESIDUE_NUMBER]
        if location:
            first_locations.setdefault(residue, location)
        if not location or location == first_locations[residue]:
            kept.append(line)
    return kept


def _read(path: Path, rows: list[Line]) -> Record:
    kept = _at_first_locations(rows)
    notes = []
    if len(kept) < len(rows):
        notes.append("gives some atoms alternate locations: only the first of each is read")

    read_number = NumberReader(path)
    positions = []
    for line in kept:
        cells = [line.text[columns].strip() for columns in _XYZ]
        positions.append(read_number.position(cells, line))

    # A name of one letter, such as "N" or "H1", that begins in column 13 shows that the names are
    # not aligned.
    aligned = not any(re.fullmatch("[A-Za-z][ 0-9]. ", line.text[_NAME]) for line in rows)
    symbols = [symbol_at(path, line, _element(path, line, aligned)) for line in kept]
    state = Electrons(_charge(kept))
    return Record(symbols, positions, units.angstrom, electrons=state, notes=notes)


def _charge(rows: list[Line]) -> int | None:
    """The sum of the formal charges, such as 1- or 2+; None if no atom has one."""
    cells = [line.text[_CHARGE] for line in rows]
    charges = [int(cell[::-1]) for cell in cells if re.fullmatch("[0-9][+-]", cell)]
    charges += [int(cell) for cell in cells if re.fullmatch("[+-][0-9]", cell)]
    return sum(charges) if charges else None


def _element(path: Path, line: Line, aligned: bool) -> str:
    """An atom's element: from its own columns, or else from the atom's name.

    Where the names are `aligned`, the element ends in their second column: " CA " is an alpha
    carbon, and "CA  " is calcium.
    """
    stated = line.text[_ELEMENT].strip()
    if stated.isalpha():
        return stated

    name = line.text[_NAME]
    residue = line.text[_RESIDUE_NAME].strip().upper()
    first_word = re.search("[A-Za-z]+", name)
    letters = first_word[0] if first_word else ""
    one_letter = letters[:1]
    two_letters = letters[:2]

    may_be_two = len(two_letters) == 2 and atomic_number(two_letters)
    is_long_hydrogen_name = re.fullmatch(r"[HD]\S{3}", name)
    if not may_be_two or _AMINO_ACID.fullmatch(residue) or is_long_hydrogen_name:
        return one_letter
    is_lone_ion = residue.rstrip("+-0123456789") == letters.upper()
    if not atomic_number(one_letter) or two_letters.istitle() or is_lone_ion:
        return two_letters
    if aligned and name[0].isalpha():
        return two_letters
    # The second letter is a place in a chain: alpha, beta, gamma and so on.
    if aligned and re.fullmatch("H.|[CNOS][ABGDEZH]", two_letters.upper()):
        return one_letter
    raise error_at(
        path,
        line,
        f"the name {name!r} may be {one_letter} or {two_letters.title()}: give the element in "
        "columns 77 and 78",
    )
