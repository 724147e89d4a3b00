"""Which column of an XYZ file holds what.

`layout` asks extended XYZ's `Properties`, or else a heading, or else the rows themselves. A `table`
is the cells of the atoms' rows, by row and column.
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
    by_spaces = split_cells(text, None)
    # Between four words or more, a comma that touches no space is a decimal mark.
    has_loose_comma = any(
        left.endswith(",") or right.startswith(",") for left, right in itertools.pairwise(by_spaces)
    )
    if "," in text and (len(by_spaces) < 4 or has_loose_comma):
        return split_cells(text, ",")
    return by_spaces


def _in_plain_spelling(text: str) -> str:
    """A heading in lower case, with each axis and the mass written as `x` or `x/unit`."""
    text = re.sub(r"\batomic number\b", "atomic_number", text.lstrip("#!% ").lower())
    # From `x (nm)`, `x [in nm]`, `x / nm` and `x in nm`.
    with_unit = r"\b([xyz]|mass(?:es)?)\s*(?:[(\[]\s*(?:in )?([^)\]]*?)\s*[)\]]|(?:/| in )\s*(\S))"
    text = re.sub(with_unit, r"\1/\2\3", text)
    # From `x_nm` and `pos_x/nm`.
    text = re.sub(r"\b(?:(?:pos|position|coord|r)_?)?([xyz])(?:_(?=\w)|(?=/))", r"\1/", text)
    text = text.replace("//", "/")
    # From `pos_x` and `rx`.
    return re.sub(r"\b(?:pos|position|coord|r)_?([xyz])\b", r"\1", text)


def heading(line: Line) -> list[tuple[str, str]] | None:
    """The name and the unit of each column, if the line is a heading such as `element x/nm y z`."""
    text = _in_plain_spelling(line.text)
    delimiter = next((mark for mark in ";,\t" if mark in text), None)
    for cells in (split_cells(text, delimiter), split_cells(text.replace(",", " "), None)):
        parts = [cell.partition("/") for cell in cells]
        named = [(name.strip(), unit.strip()) for name, _, unit in parts]
        if {"x", "y", "z"} <= {name for name, _ in named}:
            return named
    return None


def layout(path: Path, above: list[Line], rows: list[Line]) -> Layout:
    """The layout of `rows`, given the lines `above` them."""
    table = [cells_of(line) for line in rows]
    width = len(table[0])
    for line in reversed(above):
        properties = value_of(line, "properties")
        if properties and ":" in properties:
            return _from_properties(path, line, properties, width)
    for line in reversed(above):
        named = heading(line)
        if named:
            return _from_heading(path, line, named, rows[0], table)
    is_qm9 = any(re.match(r"gdb \d", line.text) for line in above)
    if width == 5 and is_qm9:  # that data set adds a Mulliken charge
        return Layout(element=0, positions=(1, 2, 3), width=5)
    return _from_rows(path, rows[0], table)


def _from_properties(path: Path, line: Line, listed: str, n_cells: int) -> Layout:
    """The layout that is `listed` as in species:S:1:pos:R:3. The first atom has `n_cells` cells."""
    if not re.fullmatch(r"([^:]+:[a-z]:[1-9][0-9]{0,5}(:|[;,]*$))+", listed, re.I):
        raise error_at(
            path, line, f"Properties must be a list of name:type:columns, got {listed[:80]!r}"
        )
    spans = {}
    width = 0
    for name, count in re.findall(r"([^:]+):[a-z]:([0-9]+)", listed.lower()):
        spans[name] = range(width, width + int(count))
        width += int(count)

    def span(size: int, *names: str) -> Sequence[int]:
        """The `size` columns of the first of these names that is listed, or none."""
        name = next((name for name in names if name in spans), None)
        if name and len(spans[name]) != size:
            raise error_at(
                path, line, f"{name} must have {size} columns in Properties, got {len(spans[name])}"
            )
        return spans[name] if name else ()

    element = span(1, "species", "z", "numbers")
    positions = span(3, "pos", "positions")
    if not element or not positions:
        raise error_at(path, line, "missing column: Properties must list species and pos")
    mass = span(1, "masses", "mass")
    momenta = span(3, "momenta")
    notes = []
    if not momenta and spans.keys() & {"velocities", "velocity", "velo", "vel"}:
        notes.append(
            "has velocities, whose unit programs disagree on: they are left out. ASE's `momenta` "
            "are read"
        )
    has_labels = re.search(r":s:.*:s:", listed, re.I)  # a second string, which may hold spaces
    if n_cells > width and not has_labels:
        raise error_at(
            path, line, f"Properties lists {width} columns, but the first atom has {n_cells}"
        )
    single_columns = {name: columns[0] for name, columns in spans.items() if len(columns) == 1}
    return Layout(
        element=element[0],
        positions=positions,
        width=width,
        mass=mass[0] if mass else None,
        momenta=momenta,
        movable=spans.get("move_mask", ()),
        notes=notes,
        charge=single_columns.get("initial_charges"),
        moment=single_columns.get("initial_magmoms"),
    )


def _unit_of_axes(path: Path, line: Line, unit_names: list[str]) -> float | None:
    """The one unit that a heading gives to x, y and z, if it gives any."""
    stated = set(unit_names) - {""}
    sizes = {length_unit(name) for name in stated}
    if len(sizes) > 1 or None in sizes:
        cause = f"x, y and z need one unit, of angstrom, bohr, nm or pm, got {sorted(stated)}"
        raise error_at(path, line, cause)
    return sizes.pop() if sizes else None


def _from_heading(
    path: Path, line: Line, named: list[tuple[str, str]], first: Line, table: list[list[str]]
) -> Layout:
    """The layout that the heading in `line` has `named`. `first` is the first atom's line."""
    width = len(table[0])
    names = [name for name, _ in named]
    unit_names = [unit for _, unit in named]
    if names.count("z") == 2:  # the one that does not follow y is the atomic number
        other_z = next(i for i, name in enumerate(names) if name == "z" and names[i - 1] != "y")
        names[other_z] = "atomic_number"
    axes = [names.index(axis) for axis in "xyz"]
    unit = _unit_of_axes(path, line, [unit_names[axis] for axis in axes])
    element = next((names.index(name) for name in _ELEMENTS if name in names), None)

    first_is_unnamed = len(names) == width - 1 and (element is None or _is_serial(table, 0))
    if first_is_unnamed:
        names.insert(0, "")
        unit_names.insert(0, "")
        axes = [axis + 1 for axis in axes]
        element = None if element is None else element + 1

    if max(*axes, element or 0) >= width:  # prose, or headings of several words
        if axes != list(range(axes[0], axes[0] + 3)):
            cause = f"the heading has {len(names)} columns, but the first atom has {width}"
            raise error_at(path, line, cause)
        return _from_rows(path, first, table)._replace(unit=unit)

    if element is None or _is_serial(table, element):
        # Whole numbers under any other heading, such as `type` or `mass`, are not atomic numbers.
        plausible = [i for i, name in enumerate(names) if name in ("", "number", *_ELEMENTS)]
        choices = [i for i, cell in enumerate(table[0]) if i in plausible or not is_number(cell)]
        element = _element_column(path, first, table, choices)
    mass = next((names.index(name) for name in ("mass", "masses") if name in names[:width]), None)
    if mass is not None and unit_names[mass] not in ("", "u", "amu", "da", "g/mol"):
        raise error_at(path, line, f"masses must be in u, got {unit_names[mass]!r}")
    return Layout(element=element, positions=axes, width=width, unit=unit, mass=mass)


def _column(table: list[list[str]], index: int) -> list[str]:
    return [row[index] for row in table if index < len(row)]


def _is_serial(table: list[list[str]], index: int) -> bool:
    """Whether the column counts the atoms."""
    cells = _column(table, index)
    if not all(map(str.isdecimal, cells)):
        return False
    return all(int(below) == int(above) + 1 for above, below in itertools.pairwise(cells))


def _element_column(path: Path, first: Line, table: list[list[str]], choices: list[int]) -> int:
    """The column of `choices` that names elements: by symbol if one does, else by atomic number."""
    valid = [column for column in choices if all(map(atomic_number, set(_column(table, column))))]
    by_symbol = [column for column in valid if not is_number(table[0][column])]
    by_number = [column for column in valid if not _is_serial(table, column)]
    if not by_symbol and not by_number and (len(valid) > 1 or len(table) < 3):
        by_number = valid[-1:]  # H and He, which only look like a count
    candidates = by_symbol or by_number
    readings = {tuple(map(atomic_number, _column(table, column))) for column in candidates}
    if len(readings) != 1:
        raise error_at(path, first, f"it is unclear which column holds the element: {_NAME_THEM}")
    return candidates[0]


def _from_rows(path: Path, first: Line, table: list[list[str]]) -> Layout:
    """The layout of a table without a heading, unless it can be read in two ways.

    The usual one is the element, x, y and z. Errors point at `first`, the first atom's line.
    """
    width = len(table[0])
    is_numeric = [is_number(cell) for cell in table[0]]
    last_three = range(width - 3, width)
    if is_numeric == [True, True, True, False]:
        return Layout(element=3, positions=(0, 1, 2), width=4)
    if width <= 4:
        if len(table) > 2 and table[0][0] in ("0", "1") and _is_serial(table, 0):
            cause = "the first column counts the atoms: give their elements in its place"
            raise error_at(path, first, cause)
        return Layout(element=0, positions=(1, 2, 3), width=4)

    if is_numeric[0] and not is_numeric[1]:  # a serial number, then the symbol
        rest = _from_rows(path, first, [row[1:] for row in table])
        positions = [column + 1 for column in rest.positions]
        return Layout(element=rest.element + 1, positions=positions, width=width)

    second_column = _column(table, 1)
    if is_numeric[0] and all(cell.isdecimal() and atomic_number(cell) for cell in second_column):
        # Gaussian's tables: the centre's number, its atomic number and, in most, its type
        has_types = width == 6 and set(_column(table, 2)) <= {"0", "-1"}
        if _is_serial(table, 0) and (width == 5 or has_types):
            return Layout(element=1, positions=last_three, width=width)
        cause = f"either of the first two columns may be the atomic number: {_NAME_THEM}"
        raise error_at(path, first, cause)

    # GAMESS and NWChem write the nuclear charge after the symbol.
    second_matches_element = all(
        is_number(charge) and atomic_number(symbol) == atomic_number(charge)
        for symbol, charge in zip(_column(table, 0), second_column, strict=False)
    )
    if second_matches_element and not is_numeric[0] and len(table) > 1:
        has_several_charges = len(set(second_column)) > 1
        atoms_coincide_if_x = len({tuple(row[1:4]) for row in table}) < len(table)
        if width == 5 and (has_several_charges or atoms_coincide_if_x):
            return Layout(element=0, positions=last_three, width=width)
        if has_several_charges:
            cause = f"the second column may be the nuclear charge or x: {_NAME_THEM}"
            raise error_at(path, first, cause)

    if width == 5 and all(is_numeric[1:]):
        raise error_at(path, first, f"four numbers follow the element: {_NAME_THEM}")
    if is_numeric[0] and len(table) > 2 and _is_serial(table, 0):
        raise error_at(path, first, f"the first column counts the atoms: {_NAME_THEM}")
    return Layout(element=0, positions=(1, 2, 3), width=width)
