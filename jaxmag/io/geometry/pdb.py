"""The Protein Data Bank's format."""

import functools
import re
from pathlib import Path

from jaxmag import units
from jaxmag.io.geometry.electrons import Electrons
from jaxmag.io.geometry.record import PERIODIC, Frames, Record, atomic_number, symbol_at
from jaxmag.io.text import Line, NumberReader, error_at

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
    """Sides of 1, or of 0, stand for no cell."""
    return {NumberReader(path)(side, cell, "a side") for side in cell.text[6:33].split()} <= {
        0.0,
        1.0,
    }


def _read(path: Path, rows: list[Line]) -> Record:
    first_place: dict[str, str] = {}
    kept = [
        line
        for line in rows
        if not (place := line.text[16:17].strip())
        or first_place.setdefault(line.text[21:27], place) == place
    ]
    # A name of one letter, such as "N" or "H1", that begins in column 13 shows that the names are
    # not aligned.
    aligned = not any(re.fullmatch("[A-Za-z][ 0-9]. ", line.text[12:16]) for line in rows)
    number = NumberReader(path)
    positions = [
        [
            number(line.text[start : start + 8].strip(), line, axis)
            for start, axis in ((30, "x"), (38, "y"), (46, "z"))
        ]
        for line in kept
    ]
    notes = ["gives some atoms alternate locations: only the first of each is read"] * (
        len(kept) < len(rows)
    )
    symbols = [symbol_at(path, line, _element(path, line, aligned)) for line in kept]
    return Record(
        symbols, positions, units.angstrom, electrons=Electrons(_charge(kept)), notes=notes
    )


def _charge(rows: list[Line]) -> int | None:
    """The sum of the formal charges, such as 1- or 2+, in columns 79 and 80; None if no atom has
    one.
    """
    cells = [line.text[78:80] for line in rows]
    charges = [int(cell[::-1]) for cell in cells if re.fullmatch("[0-9][+-]", cell)]
    charges += [int(cell) for cell in cells if re.fullmatch("[+-][0-9]", cell)]
    return sum(charges) if charges else None


def _element(path: Path, line: Line, aligned: bool) -> str:
    """From its own columns, or else from the atom's name, whose first two columns end with the
    element.
    """
    if (stated := line.text[76:78].strip()).isalpha():
        return stated
    name, residue = line.text[12:16], line.text[17:21].strip().upper()
    letters = "".join(re.findall("[A-Za-z]+", name)[:1])
    one, two = letters[:1], letters[:2]
    if (
        len(two) < 2
        or not atomic_number(two)
        or _AMINO_ACID.fullmatch(residue)
        or re.fullmatch(r"[HD]\S{3}", name)
    ):
        return one
    if not atomic_number(one) or two.istitle() or residue.rstrip("+-0123456789") == letters.upper():
        return two
    if aligned and name[0].isalpha():
        return two
    # the second letter is a place in a chain
    if aligned and re.fullmatch("H.|[CNOS][ABGDEZH]", two.upper()):
        return one
    raise error_at(
        path,
        line,
        f"the name {name!r} may be {one} or {two.title()}: give the element in columns 77 and 78",
    )
