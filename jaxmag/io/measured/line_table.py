"""Measured lines in a table, whose header names the columns.

A row has a line's position, and its labels in one of three ways:

    wavenumber, v', J', v", J"          also spelled v_upper or Jl
    wavenumber, band, branch, J         with a band such as 1-0, or with v' and v" for it
    wavenumber, line                    with a name such as 1-0 R(3)
"""

import re
from pathlib import Path
from typing import NamedTuple

from jaxmag import units
from jaxmag.io.measured.curves import two_atoms
from jaxmag.io.measured.headers import (
    DELIMITERS,
    FREQUENCY,
    MAX_ROWS,
    header_text,
    name_and_unit,
    settled_unit,
)
from jaxmag.io.text import Line, NumberReader, error_at, is_number, split_cells, without_comment
from jaxmag.rovibrational.measured import HIGHEST_LABEL, MeasuredLines

_UPPER = "(u|up|upper|p|prime|f|final)"
_LOWER = "(l|lo|low|lower|pp|doubleprime|i|initial)"
# The names of each column, as regular expressions, without spaces and signs. They include the
# Greek nu and sigma.
_NAMES = {
    "position": (
        r"(obs|observed|measured|exp|line)?(wavenumbers?|wn|nu|\u03bd\u0303?|freq|frequency|position)"
        r"(obs|observed|exp)?|obs|observed|measured"
    ),
    "uncertainty": r"unc|uncertainty|err|error|sigma|\u03c3",
    "upper_v": rf"v{_UPPER}|{_UPPER}v",
    "lower_v": rf"v{_LOWER}|{_LOWER}v",
    "upper_j": rf"j{_UPPER}|{_UPPER}j",
    "lower_j": rf"j{_LOWER}?|{_LOWER}j",
    "band": r"band",
    "branch": r"branch|br",
    "name": r"line|name|assignment|transition|label",
    "isotopologue": r"isotopologue|molecule|species",
    "field": r"field(b0|t)?",
    "lower_m": rf"m{_LOWER}",
}
_BAND = r"\(?([0-9]+)\s*(?:-|,|<-|←)\s*([0-9]+)\)?"
_BRANCH_AND_J = r"([H-Z])\s*\(?([0-9]+)\)?"
_HEADER_LINES = 1000  # within which the header is sought
_USUAL_HEADER = "`wavenumber (cm-1), v_upper, J_upper, v_lower, J_lower`"


class _Header(NamedTuple):
    """The row that names the columns. `places` and `units` go by the keys of `_NAMES`."""

    line: Line
    delimiter: str | None
    width: int
    places: dict[str, int]
    units: dict[str, str]


class _Row(NamedTuple):
    """The position and its uncertainty are in the file's units."""

    position: float
    uncertainty: float
    upper_v: int
    upper_j: int
    lower_v: int
    lower_j: int
    isotopologue: str


def read(path: Path, lines: list[Line], asked_unit: float | None) -> MeasuredLines:
    header = _find_header(path, lines)
    below = lines[header.line.number :]
    filled = [line for line in below if without_comment(line.text).strip(',;|"\t ')]
    if filled and _take_row_of_units(header, filled[0]):
        filled.pop(0)
    unit, uncertainty_unit = _units(path, header, asked_unit)
    if len(filled) > MAX_ROWS:
        raise error_at(path, header.line, f"{len(filled):,} rows follow; the limit is {MAX_ROWS:,}")

    read_number = NumberReader(path)
    rows: dict[object, _Row] = {}
    for line in filled:
        cells = _cells(path, header, line)
        if "field" in cells and read_number(cells["field"], line, "the field") != 0.0:
            continue
        row = _row(path, line, cells, read_number)
        # Without a field, the rows for each M are one line.
        labels = (row.upper_v, row.upper_j, row.lower_v, row.lower_j, row.isotopologue)
        rows[labels if "lower_m" in cells else line.number] = row
    if not rows:
        which = "without a field" if filled else "below its header"
        raise ValueError(f"{path} has no lines {which}")

    every = list(rows.values())
    return MeasuredLines(
        [row.position * unit for row in every],
        upper_v=[row.upper_v for row in every],
        upper_j=[row.upper_j for row in every],
        lower_v=[row.lower_v for row in every],
        lower_j=[row.lower_j for row in every],
        uncertainties=[row.uncertainty * uncertainty_unit for row in every],
        isotopologues=[row.isotopologue for row in every],
    )


def _without_primes(text: str) -> str:
    """A header with words for the primes of v' and J", which would pass for quotes."""
    text = re.sub("[\u2032\u2019\u00b4`]", "'", text)  # a prime, and what is typed for one
    text = re.sub("[\u2033\u201c\u201d]", "''", text)
    text = re.sub(r'"([vj])"""', r"\1_lower", text, flags=re.IGNORECASE)
    text = re.sub(r"""(?<![\w"])([vj])"|(?<![\w'])([vj])''""", r"\1\2_lower", text, flags=re.I)
    return re.sub(r"(?<![\w'])([vj])'", r"\1_upper", text, flags=re.IGNORECASE)


def _find_header(path: Path, lines: list[Line]) -> _Header:
    """The line that names the most columns; of equally good ones, the last. It may be a comment."""
    best = None
    repeated = None
    for line in lines[:_HEADER_LINES]:
        for delimiter in reversed(DELIMITERS):
            cells = split_cells(header_text(_without_primes(line.text), delimiter), delimiter)
            candidate, twice = _as_header(line, delimiter, cells)
            is_enough = len(candidate.places) >= max(2, len(best.places) if best else 0)
            if is_enough and "position" in candidate.places:
                best = candidate
                repeated = twice
    if best is None:
        raise ValueError(
            f"{path} is not in HITRAN's format, and has no header such as {_USUAL_HEADER}"
        )
    if repeated is not None:
        raise error_at(path, best.line, f"the column {repeated!r} repeats an earlier one")
    return best


def _as_header(line: Line, delimiter: str | None, cells: list[str]) -> tuple[_Header, str | None]:
    """The known columns among these cells, and a cell that names one of them for a second time."""
    header = _Header(line, delimiter, len(cells), {}, {})
    repeated = None
    for place, cell in enumerate(cells):
        name, unit = name_and_unit(cell)
        key = next((key for key, names in _NAMES.items() if re.fullmatch(names, name)), None)
        if key is None:
            continue
        if key in header.places:
            repeated = repeated if key == "field" else cell  # which is 0 in any unit
            continue
        header.places[key] = place
        header.units[key] = unit or ("cm-1" if "wavenumber" in name else "")
    return header, repeated


def _take_row_of_units(header: _Header, line: Line) -> bool:
    """Whether the line holds only dashes, or units, which are then put into the header."""
    cells = [cell.strip("()[]") for cell in split_cells(line.text, header.delimiter)]
    if any(map(is_number, cells)):
        return False
    stated = {
        key: cells[place]
        for key, place in header.places.items()
        if place < len(cells) and FREQUENCY.size_of(cells[place]) is not None
    }
    header.units.update(stated)
    return "position" in stated or not "".join(cells).strip("-")


def _units(path: Path, header: _Header, asked: float | None) -> tuple[float, float]:
    """The units of the positions and of their uncertainties, in cm-1."""
    sizes = {}
    for key in ("position", "uncertainty"):
        unit = header.units.get(key, "")
        sizes[key] = FREQUENCY.size_of(unit)
        if unit and sizes[key] is None:
            raise error_at(path, header.line, f"unknown unit {unit!r}: use {FREQUENCY.choices}")
    of_positions = settled_unit(path, FREQUENCY, sizes["position"], asked)
    of_uncertainties = sizes["uncertainty"] or of_positions
    return of_positions / units.inverse_cm, of_uncertainties / units.inverse_cm


def _cells(path: Path, header: _Header, line: Line) -> dict[str, str]:
    """The cells of a row by the keys of their columns."""
    text = without_comment(line.text)
    if header.delimiter is None and "name" in header.places:  # whose space parts no columns
        text = re.sub(rf"({_BAND})\s+(?=[H-Zh-z]\s*\(?[0-9])", r"\1", text)
    cells = split_cells(text, header.delimiter)
    # White space cannot show an empty cell, so a short row would shift its numbers.
    if len(cells) > header.width or (header.delimiter is None and len(cells) < header.width):
        cause = f"the header has {header.width} columns, but this row has {len(cells)}"
        if header.delimiter == ",":
            cause += ". With decimal commas, separate the columns by semicolons"
        raise error_at(path, line, cause)
    cells += [""] * (header.width - len(cells))
    return {key: cells[place] for key, place in header.places.items()}


def _row(path: Path, line: Line, cells: dict[str, str], read_number: NumberReader) -> _Row:
    position = read_number(cells["position"], line, "the line's position")
    uncertainty = read_number(cells.get("uncertainty") or "0", line, "the uncertainty")
    if position <= 0.0 or uncertainty < 0.0:
        raise error_at(path, line, "a line's position and its uncertainty must be positive")

    labels = _labels(path, line, cells, read_number)
    isotopologue = ""
    if cells.get("isotopologue"):
        try:
            isotopologue = " ".join(two_atoms(cells["isotopologue"]).atoms)
        except ValueError:
            cause = f"the isotopologue must be written as 13C16O, got {cells['isotopologue']!r:.40}"
            raise error_at(path, line, cause) from None
    return _Row(position, uncertainty, isotopologue=isotopologue, **labels)


def _labels(
    path: Path, line: Line, cells: dict[str, str], read_number: NumberReader
) -> dict[str, int]:
    """v and J of both levels. Where a row gives one of them in two ways, these must agree."""
    labels: dict[str, int] = {}

    def state(key: str, value: int | float) -> None:
        name = key.replace("_j", " J").replace("_v", " v")
        if value != round(value) or not 0 <= value <= HIGHEST_LABEL:
            cause = f"the {name} must be a whole number from 0 to {HIGHEST_LABEL}, got {value:g}"
            raise error_at(path, line, f"{cause}. Only lines of a closed shell are read")
        if labels.setdefault(key, int(value)) != value:
            raise error_at(path, line, f"the {name} is both {labels[key]} and {value:g}")

    for key in ("upper_v", "lower_v", "upper_j", "lower_j"):
        if key in cells:
            state(key, read_number(cells[key], line, key))

    text = f"{cells.get('band', '')} {cells.get('name', '')}".upper()
    band = re.match(rf"\s*{_BAND}(?![0-9./-])", text)
    if band:
        state("upper_v", int(band[1]))
        state("lower_v", int(band[2]))
    branch = cells.get("branch", "").upper()
    named = re.search(rf"(?<![A-Z]){_BRANCH_AND_J}\s*$", text) or re.fullmatch(
        _BRANCH_AND_J, branch
    )
    if named:
        branch = named[1]
        state("lower_j", int(named[2]))
    if re.fullmatch("[H-Z]", branch) and "lower_j" in labels:
        state("upper_j", labels["lower_j"] + ord(branch) - ord("Q"))

    if len(labels) < 4:
        missing = "v of both levels" if "upper_j" in labels and "lower_j" in labels else "v and J"
        cause = (
            f"this row does not give {missing}. Use the columns {_USUAL_HEADER}, or a column "
            "`line` with names such as 1-0 R(3)"
        )
        raise error_at(path, line, cause)
    return labels
