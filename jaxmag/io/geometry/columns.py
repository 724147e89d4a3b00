"""Which column of an XYZ file holds what: by extended XYZ's `Properties`, by a heading, or by the
rows themselves.
"""

import itertools
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from jaxmag.io.geometry.comments import value_of
from jaxmag.io.geometry.record import atomic_number, length_unit
from jaxmag.io.text import Line, error_at, is_number, split_cells, without_comment

# In order of trust: beside `element`, a column called `atom` is a label or a serial number.
_ELEMENTS = (
    "element",
    "elem",
    "symbol",
    "sym",
    "species",
    "el",
    "atomic_number",
    "atom",
    "name",
    "label",
)
_NAME_THEM = "name the columns, as in `element x y z q`"


class Layout(NamedTuple):
    """Indices of columns, the number of them in a row, and the unit that their heading gives."""

    element: int
    positions: Sequence[int]
    width: int
    unit: float | None = None
    mass: int | None = None
    momenta: Sequence[int] = ()
    movable: Sequence[int] = ()
    notes: Sequence[str] = ()
    charge: int | None = None  # each atom's share of the molecule's, as ASE writes it
    moment: int | None = None  # and its share of the unpaired electrons


def cells_of(line: Line) -> list[str]:
    """The cells of a line, whatever separates them. A comment or a ruled line has none."""
    text = without_comment(line.text)
    if not text.strip("-=_* "):
        return []
    if ";" in text:
        return split_cells(text, ";")
    spaced = split_cells(text, None)
    loose_comma = any(
        left.endswith(",") or right.startswith(",") for left, right in itertools.pairwise(spaced)
    )
    return split_cells(text, ",") if "," in text and (len(spaced) < 4 or loose_comma) else spaced


def heading(line: Line) -> list[tuple[str, str]] | None:
    """The name and the unit of each column, if the line is a heading such as `element x/nm y/nm
    z/nm`.
    """
    text = re.sub(r"\batomic number\b", "atomic_number", line.text.lstrip("#!% ").lower())
    text = re.sub(
        r"\b([xyz]|mass(?:es)?)\s*(?:[(\[]\s*(?:in )?([^)\]]*?)\s*[)\]]|(?:/| in )\s*(\S))",
        r"\1/\2\3",
        text,
    )
    text = re.sub(
        r"\b(?:(?:pos|position|coord|r)_?)?([xyz])(?:_(?=\w)|(?=/))", r"\1/", text
    ).replace("//", "/")
    text = re.sub(r"\b(?:pos|position|coord|r)_?([xyz])\b", r"\1", text)
    delimiter = next((mark for mark in ";,\t" if mark in text), None)
    for cells in (split_cells(text, delimiter), split_cells(text.replace(",", " "), None)):
        named = [
            (name.strip(), unit.strip())
            for name, _, unit in (cell.partition("/") for cell in cells)
        ]
        if {"x", "y", "z"} <= {name for name, _ in named}:
            return named
    return None


def layout(path: Path, above: list[Line], rows: list[Line]) -> Layout:
    """The layout of `rows`, given the lines `above` them."""
    table = [cells_of(line) for line in rows]
    for line in reversed(above):
        if (listed := value_of(line, "properties")) and ":" in listed:
            return _from_properties(path, line, listed, len(table[0]))
    for line in reversed(above):
        if named := heading(line):
            return _from_heading(path, line, named, rows, table)
    # QM9 adds a Mulliken charge
    if len(table[0]) == 5 and any(re.match(r"gdb \d", line.text) for line in above):
        return Layout(0, (1, 2, 3), 5)
    return _from_rows(path, rows, table)


def _from_properties(path: Path, line: Line, listed: str, filled: int) -> Layout:
    if not re.fullmatch(r"([^:]+:[a-z]:[1-9][0-9]{0,5}(:|[;,]*$))+", listed, re.I):
        raise error_at(
            path, line, f"Properties must be a list of name:type:columns, got {listed[:80]!r}"
        )
    spans, width = {}, 0
    for name, count in re.findall(r"([^:]+):[a-z]:([0-9]+)", listed.lower()):
        spans[name], width = range(width, width + int(count)), width + int(count)

    def span(size: int, *names: str) -> Sequence[int]:
        name = next((name for name in names if name in spans), None)
        if name and len(spans[name]) != size:
            raise error_at(
                path, line, f"{name} must have {size} columns in Properties, got {len(spans[name])}"
            )
        return spans[name] if name else ()

    element, positions = span(1, "species", "z", "numbers"), span(3, "pos", "positions")
    if not element or not positions:
        raise error_at(path, line, "missing column: Properties must list species and pos")
    mass, momenta, notes = span(1, "masses", "mass"), span(3, "momenta"), []
    if not momenta and spans.keys() & {"velocities", "velocity", "velo", "vel"}:
        notes.append(
            "has velocities, whose unit programs disagree on: they are left out. ASE's `momenta` are read"
        )
    if filled > width and not re.search(r":s:.*:s:", listed, re.I):
        raise error_at(
            path, line, f"Properties lists {width} columns, but the first atom has {filled}"
        )
    single_columns = {name: columns[0] for name, columns in spans.items() if len(columns) == 1}
    return Layout(
        element[0],
        positions,
        width,
        mass=next(iter(mass), None),
        momenta=momenta,
        movable=spans.get("move_mask", ()),
        notes=notes,
        charge=single_columns.get("initial_charges"),
        moment=single_columns.get("initial_magmoms"),
    )


def _from_heading(
    path: Path, line: Line, named: list[tuple[str, str]], rows: list[Line], table: list[list[str]]
) -> Layout:
    width, names = len(table[0]), [name for name, _ in named]
    if names.count("z") == 2:  # the one that does not follow y is the atomic number
        names[next(i for i, name in enumerate(names) if name == "z" and names[i - 1] != "y")] = (
            "atomic_number"
        )
    axes = [names.index(axis) for axis in "xyz"]
    stated = {named[axis][1] for axis in axes} - {""}
    if len(sizes := {length_unit(unit) for unit in stated}) > 1 or None in sizes:
        raise error_at(
            path,
            line,
            f"x, y and z need one unit, of angstrom, bohr, nm or pm, got {sorted(stated)}",
        )
    unit = next(iter(sizes), None)
    element = next((names.index(name) for name in _ELEMENTS if name in names), None)
    # the first column has no heading
    if len(names) == width - 1 and (element is None or _is_serial(table, 0)):
        names, named, axes = ["", *names], [("", ""), *named], [axis + 1 for axis in axes]
        element = None if element is None else element + 1
    if max(*axes, element or 0) >= width:  # prose, or headings of several words
        if axes != list(range(axes[0], axes[0] + 3)):
            raise error_at(
                path, line, f"the heading has {len(names)} columns, but the first atom has {width}"
            )
        return _from_rows(path, rows, table)._replace(unit=unit)
    if element is None or _is_serial(table, element):
        # Whole numbers under any other heading, such as `type` or `mass`, are not atomic numbers.
        plausible = [
            i for i, name in enumerate(names[:width]) if name in ("", "number", *_ELEMENTS)
        ]
        others = [
            column
            for column in range(width)
            if column in plausible or not is_number(table[0][column])
        ]
        element = _element_column(path, rows[0], table, others)
    mass = next((names.index(name) for name in ("mass", "masses") if name in names[:width]), None)
    if mass is not None and named[mass][1] not in ("", "u", "amu", "da", "g/mol"):
        raise error_at(path, line, f"masses must be in u, got {named[mass][1]!r}")
    return Layout(element, axes, width, unit, mass)


def _column(table: list[list[str]], index: int) -> list[str]:
    return [row[index] for row in table if index < len(row)]


def _is_serial(table: list[list[str]], index: int) -> bool:
    """Whether the column counts the atoms."""
    cells = _column(table, index)
    return all(map(str.isdecimal, cells)) and all(
        int(b) == int(a) + 1 for a, b in itertools.pairwise(cells)
    )


def _element_column(path: Path, first: Line, table: list[list[str]], choices: list[int]) -> int:
    """The column of `choices` that names elements: by symbol if one does, else by atomic number."""
    valid = [column for column in choices if all(map(atomic_number, set(_column(table, column))))]
    by_symbol = [column for column in valid if not is_number(table[0][column])]
    by_number = [column for column in valid if not _is_serial(table, column)]
    if not by_symbol and not by_number and (len(valid) > 1 or len(table) < 3):
        by_number = valid[-1:]  # H and He, which only look like a count
    if (
        len(
            {tuple(map(atomic_number, _column(table, column))) for column in by_symbol or by_number}
        )
        != 1
    ):
        raise error_at(path, first, f"it is unclear which column holds the element: {_NAME_THEM}")
    return (by_symbol or by_number)[0]


def _from_rows(path: Path, rows: list[Line], table: list[list[str]]) -> Layout:
    width, numeric = len(table[0]), [is_number(cell) for cell in table[0]]
    last_three = range(width - 3, width)
    if numeric == [True, True, True, False]:
        return Layout(3, (0, 1, 2), 4)
    if width <= 4:
        if len(table) > 2 and table[0][0] in ("0", "1") and _is_serial(table, 0):
            raise error_at(
                path, rows[0], "the first column counts the atoms: give their elements in its place"
            )
        return Layout(0, (1, 2, 3), 4)
    if numeric[0] and not numeric[1]:  # a serial number, then the symbol
        inner = _from_rows(path, rows, [row[1:] for row in table])
        return Layout(inner.element + 1, [column + 1 for column in inner.positions], width)
    seconds = _column(table, 1)
    if numeric[0] and all(cell.isdecimal() and atomic_number(cell) for cell in seconds):
        # Gaussian's tables: the centre's number, its atomic number and, in most, its type
        if _is_serial(table, 0) and (
            width == 5 or (width == 6 and set(_column(table, 2)) <= {"0", "-1"})
        ):
            return Layout(1, last_three, width)
        raise error_at(
            path, rows[0], f"either of the first two columns may be the atomic number: {_NAME_THEM}"
        )
    charged = all(
        is_number(b) and atomic_number(a) == atomic_number(b)
        for a, b in zip(_column(table, 0), seconds, strict=False)
    )
    # as GAMESS and NWChem write it, with the nuclear charge
    if charged and not numeric[0] and len(table) > 1:
        if width == 5 and (
            len(set(seconds)) > 1 or len({tuple(row[1:4]) for row in table}) < len(table)
        ):
            return Layout(0, last_three, width)
        if len(set(seconds)) > 1:
            raise error_at(
                path, rows[0], f"the second column may be the nuclear charge or x: {_NAME_THEM}"
            )
    if width == 5 and all(numeric[1:]):
        raise error_at(path, rows[0], f"four numbers follow the element: {_NAME_THEM}")
    if numeric[0] and len(table) > 2 and _is_serial(table, 0):
        raise error_at(path, rows[0], f"the first column counts the atoms: {_NAME_THEM}")
    return Layout(0, (1, 2, 3), width)
