"""A potential curve in columns: the bond length, the energy and perhaps the dipole.

Prose may stand above and below the numbers. A header may name the columns, and then there may be
more of them, in any order.
"""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxmag.io.measured.curve_file import AskedUnits, CurveFile, require_row_count, sorted_points
from jaxmag.io.measured.headers import (
    DELIMITERS,
    DIPOLE,
    ENERGY,
    LENGTH,
    Quantity,
    header_text,
    is_unit,
    name_and_unit,
    plain_text,
    settled_unit,
)
from jaxmag.io.text import Line, NumberReader, error_at, is_number, split_cells, without_comment

_QUANTITIES = (LENGTH, ENERGY, DIPOLE)  # in the order of columns that have no names
# The names of each, as regular expressions, without spaces.
_NAMES = {
    LENGTH.name: r"r|d|x|distances?|(bond)?lengths?|bond|internuclear(distance|separation)",
    ENERGY.name: r"[evu]|(potential|total)?energy|energies|potentials?|pec|etot(al)?",
    DIPOLE.name: r"mu[1z]?|μz?|dipoles?(moments?)?|dm[cfz]?|dip",
}
_HEADER_LINES = 1000  # within which the first row is sought


class _Table(NamedTuple):
    """The rows of numbers, how they are split, and the lines above them that are not empty."""

    rows: list[Line]
    delimiter: str | None
    width: int
    preamble: list[Line]


class _Column(NamedTuple):
    """Where a quantity stands in a row, and the size of its unit if the header states one."""

    place: int
    unit: float | None


def read(path: Path, lines: list[Line], asked: AskedUnits) -> CurveFile:
    table = _find_table(path, lines)
    columns = _locate(path, table)
    if asked.dipole is not None and DIPOLE.name not in columns:
        raise ValueError(f"{path} has no column of dipoles: leave {DIPOLE.how_to_give} out")

    read_number = NumberReader(path)
    cells_of_rows = [_cells(path, table, row) for row in table.rows]
    values = {}
    for quantity, asked_unit in zip(_QUANTITIES, asked, strict=True):
        if quantity.name not in columns:
            continue
        place, stated_unit = columns[quantity.name]
        if stated_unit is None and asked_unit is None:
            stated_unit = _unit_in_prose(table.preamble, quantity)
        unit = settled_unit(path, quantity, stated_unit, asked_unit)
        numbers = [
            read_number(cells[place], row, f"the {quantity.name}")
            for cells, row in zip(cells_of_rows, table.rows, strict=True)
        ]
        values[quantity.name] = unit * np.array(numbers)

    lengths = values[LENGTH.name]
    _refuse_counts_as_first_row(path, table, lengths)
    energies = sorted_points(path, table.rows, lengths, values[ENERGY.name])
    if DIPOLE.name not in values:
        return CurveFile(energies, None)
    return CurveFile(energies, sorted_points(path, table.rows, lengths, values[DIPOLE.name]))


def _is_empty(text: str) -> bool:
    return not text.strip(',;|"\t ')


def _begins_with_number(line: Line, delimiter: str | None) -> bool:
    cells = split_cells(without_comment(line.text), delimiter)
    return bool(cells) and is_number(cells[0])


def _find_table(path: Path, lines: list[Line]) -> _Table:
    """From the first line of two or more numbers to the last line that begins with one."""
    filled = [line for line in lines if not _is_empty(line.text)]
    for index, line in enumerate(filled[:_HEADER_LINES]):
        for delimiter in DELIMITERS:
            cells = split_cells(without_comment(line.text), delimiter)
            if len(cells) >= 2 and all(map(is_number, cells)):
                return _table_from(path, filled, index, delimiter, len(cells))
    raise ValueError(
        f"{path} has no rows of numbers. A curve has a bond length, an energy and perhaps a dipole "
        "in each row, or is in Duo's format"
    )


def _table_from(
    path: Path, lines: list[Line], first: int, delimiter: str | None, width: int
) -> _Table:
    # A row with a mistake must not pass for prose.
    while first > 0 and _begins_with_number(lines[first - 1], delimiter):
        cells = split_cells(without_comment(lines[first - 1].text), delimiter)
        if cells[0].isdigit() or len(cells) == 1:  # as in "60 points"
            break
        first -= 1
    rows = [line for line in lines[first:] if not _is_empty(without_comment(line.text))]
    while not _begins_with_number(rows[-1], delimiter) and not re.match(r"[0-9.]", rows[-1].text):
        rows.pop()
    require_row_count(path, rows, lines[first])
    return _Table(rows, delimiter, width, lines[:first])


def _cells(path: Path, table: _Table, row: Line) -> list[str]:
    cells = split_cells(without_comment(row.text), table.delimiter)
    if len(cells) != table.width:
        cause = f"line {table.rows[0].number} has {table.width} columns, but this has {len(cells)}"
        if table.delimiter == "," and len(cells) > table.width:
            cause += ". With decimal commas, separate the columns by semicolons"
        raise error_at(path, row, cause)
    return cells


def _refuse_counts_as_first_row(path: Path, table: _Table, lengths: np.ndarray) -> None:
    """Whole numbers that stand out of order above the points are counts, or the like."""
    first_row = table.rows[0]
    cells = split_cells(without_comment(first_row.text), table.delimiter)
    are_whole = all(cell.lstrip("+-").isdigit() for cell in cells)
    is_in_order = (lengths[1] - lengths[0]) * (lengths[2] - lengths[1]) > 0.0
    if are_whole and not is_in_order:
        cause = "these whole numbers do not look like a point: put # before them, or sort the rows"
        raise error_at(path, first_row, cause)


def _quantity_named(name: str) -> Quantity | None:
    named = (quantity for quantity in _QUANTITIES if re.fullmatch(_NAMES[quantity.name], name))
    return next(named, None)


def _header(table: _Table) -> tuple[Line, list[tuple[str, str]]] | None:
    """The line that names the columns, with the name and the unit of each.

    A row of units may stand below it.
    """
    units_below = [""] * table.width
    for line in reversed(table.preamble):
        for delimiter in (table.delimiter, *DELIMITERS):
            cells = split_cells(header_text(line.text, delimiter), delimiter)
            if len(cells) != table.width:
                continue
            parts = [name_and_unit(cell) for cell in cells]
            bare_cells = [cell.strip("()[]") for cell in cells]
            if all(map(is_unit, bare_cells)):
                units_below = bare_cells
                units_line = line
            elif any(_quantity_named(name) or is_unit(unit) for name, unit in parts):
                pairs = zip(parts, units_below, strict=True)
                return line, [(name, unit or below) for (name, unit), below in pairs]
    return (units_line, [("", unit) for unit in units_below]) if any(units_below) else None


def _locate(path: Path, table: _Table) -> dict[str, _Column]:
    """The columns by the names of their quantities."""
    header = _header(table)
    line, parts = header or (table.rows[0], [("", "")] * table.width)
    places: dict[str, int] = {}
    for place, (name, _) in enumerate(parts):
        quantity = _quantity_named(name)
        if quantity is not None and quantity.name in places:
            raise error_at(path, line, f"two columns hold the {quantity.name}: keep one of them")
        if quantity is not None:
            places[quantity.name] = place

    # The usual order holds where it is unambiguous. A third column that has a name which is not
    # known may be anything, such as an uncertainty.
    is_named = any(name for name, _ in parts)
    if table.width == 2 or (table.width == 3 and (not is_named or DIPOLE.name in places)):
        unnamed = [place for place in range(table.width) if place not in places.values()]
        missing = [quantity.name for quantity in _QUANTITIES if quantity.name not in places]
        places |= dict(zip(missing, unnamed, strict=False))
    if LENGTH.name not in places or ENERGY.name not in places:
        cause = (
            f"of these {table.width} columns, name two in a header such as `r (angstrom), "
            "E (cm-1)`, and any dipole as `mu (debye)`"
        )
        if table.delimiter == "," and header is None:
            cause += ". With decimal commas, separate the columns by semicolons"
        raise error_at(path, line, cause)

    columns = {}
    for quantity in _QUANTITIES:
        if quantity.name not in places:
            continue
        place = places[quantity.name]
        unit = parts[place][1]
        size = quantity.size_of(unit)
        if unit and size is None:
            cause = f"{unit!r} is no unit of the {quantity.name}: write {quantity.choices}"
            raise error_at(path, line, cause)
        columns[quantity.name] = _Column(place, size)
    return columns


def _unit_in_prose(preamble: list[Line], quantity: Quantity) -> float | None:
    """The unit in words such as "energies in cm-1", unless the lines name more than one."""
    pattern = rf"\b(?:{_NAMES[quantity.name]})(?:\(r\))?(?:(?: is| are)? in | ?[/(\[])([^\s,;)\]]+)"
    sizes = set()
    for line in preamble:
        for match in re.finditer(pattern, plain_text(line.text)):
            unit = match[match.lastindex or 0].strip('"')
            sizes.add(quantity.size_of(unit) or quantity.size_of(unit.rstrip(".")))
    sizes.discard(None)
    return sizes.pop() if len(sizes) == 1 else None
