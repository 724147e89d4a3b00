"""Users' tables of a diatomic that lies across the field, with a row for each bond length d.

The columns are the energy E, the Berry charges Q_IJ and their fluctuations P_IJ for the atoms I and
J, and perhaps the dipole mu1. Here they go by the keys "d", "E", "Q11" to "P22" and "mu1", however
a file spells them. `read_table` shows the steps.
"""

import itertools
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxmag import units
from jaxmag.aliases import PathLike
from jaxmag.chemistry.elements import Atom, atom, atoms
from jaxmag.fitting.tabulation import planar_table
from jaxmag.io.files import whole_file
from jaxmag.io.text import (
    Line,
    NumberReader,
    error_at,
    is_number,
    read_lines,
    split_cells,
    without_comment,
)
from jaxmag.models.tables.interface import Samples
from jaxmag.models.tables.planar_diatomic import PlanarDiatomic
from jaxmag.models.tables.spline import MIN_POINTS

MAX_ROWS = 100_000

_TOLERANCE = 3e-3  # on the relations among the charges, which leaves room for three decimals
_ALIASES = {"d": "d", "r": "d", "distance": "d", "bondlength": "d", "e": "E", "energy": "E"}
_ATOMIC = {"au": 1.0, "a.u.": 1.0}
_UNITS = {
    "d": {
        **_ATOMIC,
        "bohr": 1.0,
        "a0": 1.0,
        "angstrom": units.angstrom,
        "a": units.angstrom,
        "å": units.angstrom,
    },
    "E": {**_ATOMIC, "hartree": 1.0, "eh": 1.0, "ha": 1.0, "ev": units.eV},
    "mu1": {**_ATOMIC, "ebohr": 1.0, "e bohr": 1.0, "ea0": 1.0, "e a0": 1.0},
}
_CHARGE_UNITS = {**_ATOMIC, "e": 1.0}
_PAIRS = ("11", "12", "21", "22")
# A table needs one column of each group.
_REQUIRED = (["d"], ["E"], ["Q11"], ["Q12", "Q21"], ["Q22"], ["P12", "P21"])
_HEADER_LINES = 1000  # within which the header is sought
_SAME_DISTANCE = 1e-10  # bohr
_SAME_CHARGE = 1e-4  # e

_Table = dict[str, np.ndarray]  # each column by its key, in atomic units


class _Header(NamedTuple):
    """The row that names the columns. A `delimiter` of None is white space."""

    line: Line
    delimiter: str | None
    cells: list[str]

    @property
    def names(self) -> list[str]:
        return [_name_and_unit(cell)[0] for cell in self.cells]


class _Column(NamedTuple):
    """Where a column stands in a row, and the size of its unit in atomic units."""

    place: int
    unit: float


def _name_and_unit(cell: str) -> tuple[str, str]:
    """The two parts of a header's cell, such as `d`, `d (bohr)`, `d [bohr]` or `d/bohr`."""
    with_slash = re.sub(r"[(\[]", "/", cell.lower(), count=1)
    name, _, unit = with_slash.partition("/")
    name = re.sub(r"[\s_]", "", name)
    return _ALIASES.get(name, name), unit.strip(" )]")


def _is_column_name(name: str) -> bool:
    return name in _UNITS or bool(re.fullmatch("[qp][a-z0-9]{2,4}", name))


def _find_header(path: Path, lines: list[Line]) -> _Header:
    """The row above the numbers that names the most columns. It may be a comment.

    Of equally good rows the last is taken, and of equally good delimiters the first.
    """
    best = None
    most_known = 1
    for line in lines[:_HEADER_LINES]:
        text = line.text.lstrip("#% ")
        is_comment = text != line.text
        units_attached = re.sub(r"\s+(?=[(\[])", "", text)  # so that `d (bohr)` is one word
        for delimiter in (";", ",", "\t", None):
            cells = split_cells(text if delimiter else units_attached, delimiter)
            candidate = _Header(line, delimiter, cells)
            n_known = sum(map(_is_column_name, candidate.names))
            is_good_enough = n_known >= max(2, most_known, len(cells) / 2)
            is_new_line = best is None or best.line != line
            if is_good_enough and (n_known > most_known or is_new_line):
                best = candidate
                most_known = n_known
            elif best and not is_comment and len(cells) > 2 and all(map(is_number, cells)):
                return best
    if best is None:
        raise ValueError(f"{path}: no header names the columns, such as `d,E,Q11,Q12,Q22,P12`")
    return best


def _numbers_stated(path: Path, comments: list[Line], name: str, count: int) -> np.ndarray | None:
    """The `count` numbers of a comment such as `# masses (au): 5497.9 3671.5`, if there is one.

    A spreadsheet may have padded the comment with quotes and delimiters.
    """
    for line in comments:
        match = re.match(rf'[\s"]*#\s*{name} \(au\):(.*)', line.text, re.IGNORECASE)
        if not match:
            continue
        cells = re.sub('[,;"]', " ", match[1]).split()
        if len(cells) != count:
            noun = "numbers" if count > 1 else "number"
            raise error_at(path, line, f"{name} takes {count} {noun}, with decimal points")
        return np.array([NumberReader(path)(cell, line, name) for cell in cells])
    return None


def _atoms_stated(comments: list[Line]) -> tuple[Atom, ...] | None:
    """The elements in the first comment of a table that jaxmag wrote, in their order."""
    for line in comments:
        match = re.match(r'[\s"]*# ([A-Z][a-z]? [A-Z][a-z]?) perpendicular to B = ', line.text)
        if match:
            with suppress(ValueError):
                return atoms(match[1])
    return None


def _elements(pair: tuple[Atom, ...]) -> list[str]:
    return [nucleus.symbol for nucleus in pair]


def _particles(
    path: Path, comments: list[Line], header: _Header, symbols: Sequence[str] | None
) -> tuple[tuple[Atom, ...], np.ndarray, np.ndarray]:
    """The two atoms, their masses and their nuclear charges.

    They come from `symbols`, or else from the comments, or else from the names of the columns.
    """
    stated = _atoms_stated(comments)
    masses = _numbers_stated(path, comments, "masses", 2)
    is_numbered = "q11" in header.names
    if stated and symbols is None and (masses is not None or is_numbered):
        pair = stated
    else:
        pair = _atoms_in_columns(path, header) if symbols is None else _two_atoms(symbols)
    charges = _numbers_stated(path, comments, "charges", 2)

    if stated and _elements(stated) != _elements(pair):
        # Columns that name the elements can be read in either order; numbered ones cannot.
        if _elements(stated) != _elements(pair[::-1]) or is_numbered:
            raise ValueError(
                f"{path} is a table of {stated[0].symbol} {stated[1].symbol}: name these atoms, "
                "or none"
            )
        masses = None if masses is None else masses[::-1]
        charges = None if charges is None else charges[::-1]

    if masses is None or (symbols is not None and (stated is None or _names_isotopes(symbols))):
        masses = np.array([nucleus.mass for nucleus in pair])
    if charges is None:
        charges = np.array([nucleus.number for nucleus in pair], float)
    return pair, masses, charges


def _names_isotopes(symbols: Sequence[str]) -> bool:
    names = symbols.replace(",", " ").split() if isinstance(symbols, str) else symbols
    return any(name.strip().capitalize() != atom(name).symbol for name in names)


def _two_atoms(symbols: Sequence[str]) -> tuple[Atom, ...]:
    pair = atoms(symbols)
    if len(pair) != 2:
        raise ValueError(f"a table describes two atoms, but {len(pair)} are named")
    return pair


def _atoms_in_columns(path: Path, header: _Header) -> tuple[Atom, ...]:
    """The elements in names such as Q_HeHe and Q_HH, the heavier first."""
    names = header.names
    candidates = set()
    for name in names:
        two_symbols = name[1:] if name.startswith(("q", "p")) else ""
        for cut in (1, 2):
            with suppress(ValueError):
                candidates |= {atom(two_symbols[:cut]), atom(two_symbols[cut:])}
    if len(candidates) != 2:  # a name could be cut in two ways, so the diagonal columns decide
        candidates = {
            nucleus for nucleus in candidates if f"q{nucleus.symbol.lower() * 2}" in names
        }
    if len(candidates) != 2:
        raise error_at(
            path,
            header.line,
            "the columns do not name two elements, as Q_HeHe and Q_HH do: name the atoms",
        )
    return tuple(sorted(candidates, key=lambda nucleus: -nucleus.mass))


def _names_by_element(pair: tuple[Atom, ...]) -> dict[str, str]:
    """The other name of each charge's key, such as Q_HeH for Q12. Equal elements have none."""
    first, second = _elements(pair)
    if first == second:
        return {}
    element = {"1": first, "2": second}
    names = {}
    for kind, i, j in itertools.product("QP", "12", "12"):
        names[f"{kind}{i}{j}"] = f"{kind}_{element[i]}{element[j]}"
    return names


def _locate(path: Path, header: _Header, pair: tuple[Atom, ...]) -> dict[str, _Column]:
    """The known columns by their keys, in the order of the file."""
    by_element = _names_by_element(pair)
    keys = {"d": "d", "E": "E", "mu1": "mu1"}
    keys |= {kind.lower() + indices: kind + indices for kind in "QP" for indices in _PAIRS}
    keys |= {name.replace("_", "").lower(): key for key, name in by_element.items()}

    columns = {}
    for place, cell in enumerate(header.cells):
        name, unit = _name_and_unit(cell)
        if name not in keys:
            continue
        key = keys[name]
        sizes = _UNITS.get(key, _CHARGE_UNITS)
        if key in columns:
            raise error_at(path, header.line, f"the column {cell} appears twice")
        if unit and unit not in sizes:
            raise error_at(path, header.line, f"unknown unit in {cell!r}: use {', '.join(sizes)}")
        columns[key] = _Column(place, sizes.get(unit, 1.0))

    for alternatives in _REQUIRED:
        if not any(key in columns for key in alternatives):
            key = alternatives[0]
            name = f"{by_element[key]} (or {key})" if key in by_element else key
            raise error_at(path, header.line, f"missing column {name}")
    return columns


def _data_rows(path: Path, lines: list[Line], header: _Header) -> list[Line]:
    """The lines below the header that are neither comments nor empty."""
    below = lines[header.line.number :]
    rows = [line for line in below if without_comment(line.text).strip(',;"\t ')]
    if not MIN_POINTS <= len(rows) <= MAX_ROWS:
        cause = "too few points" if len(rows) < MIN_POINTS else "too many points"
        raise error_at(
            path,
            header.line,
            f"{cause}: {len(rows):,} rows follow; the limits are {MIN_POINTS} and {MAX_ROWS:,}",
        )
    return rows


def _read_numbers(
    path: Path, rows: list[Line], header: _Header, columns: dict[str, _Column]
) -> _Table:
    """The known columns, in the order of the `rows`."""
    width = len(header.cells)
    if header.delimiter in (",", ";"):
        least_width = 1 + max(column.place for column in columns.values())
    else:  # white space cannot show an empty cell, so a short row would shift its numbers
        least_width = width

    read_number = NumberReader(path)
    values: dict[str, list[float]] = {key: [] for key in columns}
    for line in rows:
        cells = split_cells(without_comment(line.text), header.delimiter)
        if not least_width <= len(cells) <= width:
            cause = f"the header has {width} columns, but this row has {len(cells)}"
            if len(cells) > width:
                cause += ". With decimal commas, separate the columns by semicolons"
            raise error_at(path, line, cause)
        for key, column in columns.items():
            number = read_number(cells[column.place], line, header.cells[column.place])
            values[key].append(number * column.unit)
    return {key: np.array(numbers) for key, numbers in values.items()}


def _check_distances(path: Path, rows: list[Line], distances: np.ndarray) -> None:
    """Raise unless the sorted `distances` are positive and distinct."""
    if distances[0] <= 0.0:
        raise error_at(path, rows[0], f"the distance must be positive, got {distances[0]:g}")
    is_repeated = np.diff(distances) <= _SAME_DISTANCE
    if is_repeated.any():
        first = int(is_repeated.argmax())
        cause = f"repeated distance {distances[first]:g}, as on line {rows[first].number}"
        raise error_at(path, rows[first + 1], cause)


def _electrons_by_sum_rule(
    path: Path, rows: list[Line], table: _Table, expected: int | float | None
) -> int | float:
    """The number of electrons, which is minus the sum of the four Q in every row."""
    total = table["Q11"] + table["Q12"] + table.get("Q21", table["Q12"]) + table["Q22"]
    electrons = max(0, round(-float(np.median(total)))) if expected is None else expected
    is_off = np.abs(total + electrons) > _TOLERANCE
    if is_off.any():
        first = is_off.argmax()
        raise error_at(
            path,
            rows[first],
            f"the charges break the sum rule: the four Q sum to {total[first]:.6g}, "
            f"but must sum to {-electrons:g}, minus the number of electrons",
        )
    return electrons


def _check_antisymmetry(path: Path, rows: list[Line], table: _Table) -> None:
    """Raise if the columns that a table need not have would spoil the curvature's antisymmetry."""
    residuals = {
        "Q21 = Q12": table.get("Q21", table["Q12"]) - table["Q12"],
        "P21 = -P12": table.get("P21", -table["P12"]) + table["P12"],
    }
    residuals["P11 = P22 = 0"] = np.abs(table.get("P11", 0.0)) + np.abs(table.get("P22", 0.0))
    for rule, residual in residuals.items():
        is_off = np.abs(residual) > _TOLERANCE
        if is_off.any():
            cause = f"the charges break antisymmetry, which needs {rule}"
            raise error_at(path, rows[is_off.argmax()], cause)


def read_table(
    path: PathLike, symbols: Sequence[str] | None = None, *, charge: int | None = None
) -> PlanarDiatomic:
    """An in-plane model from a table with the columns d, E, Q11, Q12, Q22 and P12, in atomic units.

    Columns may name the elements instead, as in Q_HeH. A column mu1 gives the dipole about the
    first atom, along the bond to the second. A table from `save_surface` also brings its masses and
    charges.

    Args:
        path: A text file with one header row, its columns apart by commas, semicolons, tabs or
            spaces.
        symbols: The two elements or isotopes, where the file does not name them. Isotopes replace
            the file's masses.
        charge: The molecule's charge, which is checked against the sum rule.

    Returns:
        A surface that runs at any field strength, as the paper's does.
    """
    path = Path(path)
    lines = read_lines(path)
    header = _find_header(path, lines)
    comments = lines[: header.line.number - 1]
    pair, masses, charges = _particles(path, comments, header, symbols)
    columns = _locate(path, header, pair)
    rows = _data_rows(path, lines, header)
    table = _read_numbers(path, rows, header, columns)

    order = np.argsort(table["d"], kind="stable")
    table = {key: column[order] for key, column in table.items()}
    rows = [rows[index] for index in order]
    _check_distances(path, rows, table["d"])

    if "Q12" not in table:
        table["Q12"] = table["Q21"]
    if "P12" not in table:
        table["P12"] = -table["P21"]
    stated_electrons = _numbers_stated(path, comments, "electrons", 1)
    expected = None
    if charge is not None:
        expected = float(charges.sum()) - charge
    elif stated_electrons is not None:
        expected = float(stated_electrons[0])
    electrons = _electrons_by_sum_rule(path, rows, table, expected)
    _check_antisymmetry(path, rows, table)

    as_written = _atoms_stated(comments) or pair
    if "mu1" in table and as_written[0].symbol != pair[0].symbol:
        # The file's dipole is about the other atom, and along the reversed bond.
        table["mu1"] = (charges.sum() - electrons) * table["d"] - table["mu1"]
    return PlanarDiatomic(tuple(_elements(pair)), masses, charges, electrons, table)


def _written_header(samples: Samples, with_dipole: bool) -> str:
    """The comments that `read_table` reads back, and the row that names the columns."""
    symbols = samples.symbols
    pairs = list(_PAIRS)
    if symbols is not None and symbols[0] != symbols[1]:
        pairs = [f"_{first}{second}" for first in symbols for second in symbols]
    names = ["d", "E", *(kind + pair for kind in "QP" for pair in pairs)]

    molecule = " ".join(symbols or ())
    method = " ".join(samples.method.split())
    lines = [
        f"# {molecule} perpendicular to B = {float(samples.field):g} along z: {method}.",
        "# Atomic units. Omega_IJ = -Q_IJ Bt - P_IJ (Bt u u^T - u u^T Bt), with Bt v = B x v and "
        "u along the bond.",
    ]
    if with_dipole:
        lines.append("# mu1 is the dipole about the first atom, along the bond.")
        names.append("mu1")
    lines.append(f"# masses (au): {' '.join(map(repr, samples.masses.tolist()))}")
    lines.append(f"# charges (au): {' '.join(map(repr, samples.charges.tolist()))}")
    lines.append(f"# electrons (au): {samples.electrons:g}")
    lines.append(",".join(names))
    return "\n".join(lines)


def write_table(path: Path, samples: Samples, overwrite: bool) -> None:
    """Write an in-plane tabulation as a CSV file for `read_table`."""
    table = planar_table(samples)
    # A table's dipole moves with the charges that it states. An outside calculator's may move with
    # others, and is then left out.
    net_charge = samples.charges.sum() - samples.electrons
    with_dipole = "mu1" in table and bool(abs(net_charge - samples.total_charge) < _SAME_CHARGE)

    # Each has the axes (row, pair of atoms). Adding zero drops the sign of -0.0.
    charges = [np.round(table[kind], 10).reshape(-1, 4) + 0.0 for kind in "QP"]
    columns = [table["d"], table["E"], *charges]
    if with_dipole:
        columns.append(table["mu1"])
    rows = np.column_stack(columns)
    formats = ["%.15g", "%.12f"] + ["%.10f"] * (rows.shape[1] - 2)
    header = _written_header(samples, with_dipole)
    with whole_file(path, overwrite) as scratch:
        np.savetxt(scratch, rows, formats, ",", header=header, comments="", encoding="utf-8")
