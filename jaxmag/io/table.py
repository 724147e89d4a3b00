"""Users' tables of E, Q and P over the bond length."""

import itertools
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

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
_PAIRS = ("11", "12", "21", "22")


def _name_and_unit(cell: str) -> tuple[str, str]:
    """From `d`, `d (bohr)`, `d [bohr]` or `d/bohr`."""
    name, _, unit = re.sub(r"[(\[]", "/", cell.lower(), count=1).partition("/")
    name = re.sub(r"[\s_]", "", name)
    return _ALIASES.get(name, name), unit.strip(" )]")


def _find_header(path: Path, lines: list[Line]) -> tuple[Line, str | None, list[str]]:
    """The row that names the columns, which may be a comment: the one that names the most, above
    the numbers.
    """
    best, found = 1, None
    for line in lines[:1000]:
        text = line.text.lstrip("#% ")
        for delimiter in (";", ",", "\t", None):
            cells = split_cells(text if delimiter else re.sub(r"\s+(?=[(\[])", "", text), delimiter)
            names = [_name_and_unit(cell)[0] for cell in cells]
            known = sum(
                name in _UNITS or bool(re.fullmatch("[qp][a-z0-9]{2,4}", name)) for name in names
            )
            if known >= max(2, best, len(cells) / 2) and (
                known > best or found is None or found[0] != line
            ):
                best, found = known, (line, delimiter, cells)
            elif found and text == line.text and len(cells) > 2 and all(map(is_number, cells)):
                return found
    if found is None:
        raise ValueError(f"{path}: no header names the columns, such as `d,E,Q11,Q12,Q22,P12`")
    return found


def _stated(path: Path, comments: list[Line], name: str, count: int) -> np.ndarray | None:
    """The numbers of a comment such as `# masses (au): 5497.9 3671.5`, which a spreadsheet may have
    padded.
    """
    for line in comments:
        if found := re.match(rf'[\s"]*#\s*{name} \(au\):(.*)', line.text, re.IGNORECASE):
            cells = re.sub('[,;"]', " ", found[1]).split()
            if len(cells) != count:
                raise error_at(
                    path,
                    line,
                    f"{name} takes {count} number{'s' * (count > 1)}, with decimal points",
                )
            return np.array([NumberReader(path)(cell, line, name) for cell in cells])
    return None


def _atoms_stated(comments: list[Line]) -> tuple[Atom, ...] | None:
    """The elements in the first comment of a table that jaxmag wrote, in their order."""
    for line in comments:
        if found := re.match(r'[\s"]*# ([A-Z][a-z]? [A-Z][a-z]?) perpendicular to B = ', line.text):
            with suppress(ValueError):
                return atoms(found[1])
    return None


def _particles(
    path: Path, comments: list[Line], header: Line, names: list[str], symbols: Sequence[str] | None
) -> tuple[tuple[Atom, ...], np.ndarray, np.ndarray]:
    """The two atoms, their masses and their charges: from `symbols`, else from the comments, else
    from the columns.
    """
    stated, masses = _atoms_stated(comments), _stated(path, comments, "masses", 2)
    as_written = symbols is None and (masses is not None or "q11" in names)
    pair = stated if stated and as_written else _atoms_named(path, header, names, symbols)
    charges = _stated(path, comments, "charges", 2)
    if stated and [one.symbol for one in stated] != [one.symbol for one in pair]:
        # Columns that name the elements can be read in either order, but for the dipole about the
        # first.
        if [one.symbol for one in stated] != [one.symbol for one in pair[::-1]] or "q11" in names:
            raise ValueError(
                f"{path} is a table of {stated[0].symbol} {stated[1].symbol}: name these atoms, or none"
            )
        masses, charges = (None if values is None else values[::-1] for values in (masses, charges))
    if masses is None or (symbols is not None and (stated is None or _names_isotopes(symbols))):
        masses = np.array([one.mass for one in pair])
    return (
        pair,
        masses,
        np.array([one.number for one in pair], float) if charges is None else charges,
    )


def _names_isotopes(symbols: Sequence[str]) -> bool:
    names = symbols.replace(",", " ").split() if isinstance(symbols, str) else symbols
    return any(name.strip().capitalize() != atom(name).symbol for name in names)


def _atoms_named(
    path: Path, header: Line, names: list[str], symbols: Sequence[str] | None
) -> tuple[Atom, ...]:
    """`symbols`, or else the elements in names such as Q_HeHe and Q_HH, the heavier first."""
    if symbols is not None:
        if len(pair := atoms(symbols)) != 2:
            raise ValueError(f"a table describes two atoms, but {len(pair)} are named")
        return pair
    found = set()
    for name in names:
        suffix = name[1:] if name[:1] in ("q", "p") else ""
        for cut in (1, 2):
            with suppress(ValueError):
                found |= {atom(suffix[:cut]), atom(suffix[cut:])}
    if len(found) != 2:
        found = {one for one in found if f"q{one.symbol.lower() * 2}" in names}
    if len(found) != 2:
        raise error_at(
            path,
            header,
            "the columns do not name two elements, as Q_HeHe and Q_HH do: name the atoms",
        )
    return tuple(sorted(found, key=lambda one: -one.mass))


def _locate(
    path: Path, header: Line, cells: list[str], pair: tuple[Atom, ...]
) -> dict[str, tuple[int, float]]:
    """The position and the unit of each known column."""
    known = {"d": "d", "E": "E", "mu1": "mu1"}
    for kind, (i, j) in itertools.product("QP", itertools.product("12", repeat=2)):
        known[f"{kind}{i}{j}".lower()] = f"{kind}{i}{j}"
        if pair[0].symbol != pair[1].symbol:
            known[f"{kind}{pair[int(i) - 1].symbol}{pair[int(j) - 1].symbol}".lower()] = (
                f"{kind}{i}{j}"
            )
    columns = {}
    for index, (name, unit) in enumerate(map(_name_and_unit, cells)):
        if (key := known.get(name)) is None:
            continue
        factors = _UNITS.get(key, {**_ATOMIC, "e": 1.0})
        if key in columns:
            raise error_at(path, header, f"the column {cells[index]} appears twice")
        if unit and unit not in factors:
            raise error_at(
                path, header, f"unknown unit in {cells[index]!r}: use {', '.join(factors)}"
            )
        columns[key] = index, factors.get(unit, 1.0)
    for options in (["d"], ["E"], ["Q11"], ["Q12", "Q21"], ["Q22"], ["P12", "P21"]):
        if not set(options) & set(columns):
            name = options[0]
            if len(name) == 3 and pair[0].symbol != pair[1].symbol:
                name = f"{name[0]}_{pair[int(name[1]) - 1].symbol}{pair[int(name[2]) - 1].symbol} (or {name})"
            raise error_at(path, header, f"missing column {name}")
    return columns


def _check_charges(
    path: Path, rows: list[Line], table: dict[str, np.ndarray], expected: int | float | None
) -> int | float:
    """Fill in the charges that antisymmetry fixes, check the rest, and return the number of
    electrons.
    """
    table.setdefault("Q12", table.get("Q21", table["d"]))
    table.setdefault("P12", -table.get("P21", table["d"]))
    q21 = table.get("Q21", table["Q12"])
    total = table["Q11"] + table["Q12"] + q21 + table["Q22"]
    electrons = max(0, round(-float(np.median(total)))) if expected is None else expected
    if (off := np.abs(total + electrons) > _TOLERANCE).any():
        raise error_at(
            path,
            rows[off.argmax()],
            f"the charges break the sum rule: the four Q sum to {total[off.argmax()]:.6g}, "
            f"but must sum to {-electrons:g}, minus the number of electrons",
        )
    for rule, residual in (
        ("Q21 = Q12", q21 - table["Q12"]),
        ("P21 = -P12", table.get("P21", -table["P12"]) + table["P12"]),
        ("P11 = P22 = 0", np.abs(table.get("P11", 0.0)) + np.abs(table.get("P22", 0.0))),
    ):
        if (off := np.abs(residual) > _TOLERANCE).any():
            raise error_at(
                path, rows[off.argmax()], f"the charges break antisymmetry, which needs {rule}"
            )
    return electrons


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
    header, delimiter, cells = _find_header(path, lines)
    comments = lines[: header.number - 1]
    pair, masses, charges = _particles(
        path, comments, header, [_name_and_unit(cell)[0] for cell in cells], symbols
    )
    columns = _locate(path, header, cells, pair)

    rows = [line for line in lines[header.number :] if without_comment(line.text).strip(',;"\t ')]
    if not MIN_POINTS <= len(rows) <= MAX_ROWS:
        cause = "too few points" if len(rows) < MIN_POINTS else "too many points"
        raise error_at(
            path,
            header,
            f"{cause}: {len(rows):,} rows follow; the limits are {MIN_POINTS} and {MAX_ROWS:,}",
        )
    number, values = NumberReader(path), []
    for line in rows:
        row = split_cells(without_comment(line.text), delimiter)
        # White space cannot show an empty cell, so there a short row would shift its numbers into
        # other columns.
        least = (
            1 + max(index for index, _ in columns.values())
            if delimiter in (",", ";")
            else len(cells)
        )
        if not least <= len(row) <= len(cells):
            hint = ". With decimal commas, separate the columns by semicolons" * (
                len(row) > len(cells)
            )
            raise error_at(
                path,
                line,
                f"the header has {len(cells)} columns, but this row has {len(row)}{hint}",
            )
        values.append(
            [number(row[index], line, cells[index]) * factor for index, factor in columns.values()]
        )

    order = np.argsort(np.array(values)[:, list(columns).index("d")], kind="stable")
    table, rows = (
        dict(zip(columns, np.array(values)[order].T, strict=True)),
        [rows[index] for index in order],
    )
    if table["d"][0] <= 0.0:
        raise error_at(path, rows[0], f"the distance must be positive, got {table['d'][0]:g}")
    if (repeated := np.diff(table["d"]) <= 1e-10).any():
        first = int(repeated.argmax())
        raise error_at(
            path,
            rows[first + 1],
            f"repeated distance {table['d'][first]:g}, as on line {rows[first].number}",
        )
    stated = _stated(path, comments, "electrons", 1)
    expected = (
        float(charges.sum()) - charge
        if charge is not None
        else None
        if stated is None
        else float(stated[0])
    )
    electrons = _check_charges(path, rows, table, expected)
    if "mu1" in table and (_atoms_stated(comments) or pair)[0].symbol != pair[0].symbol:
        # about the other atom, and reversed
        table["mu1"] = (charges.sum() - electrons) * table["d"] - table["mu1"]
    return PlanarDiatomic(tuple(one.symbol for one in pair), masses, charges, electrons, table)


def write_table(path: Path, samples: Samples, overwrite: bool) -> None:
    """An in-plane tabulation as a CSV file for `read_table`."""
    table, names = planar_table(samples), samples.symbols
    pairs = (
        _PAIRS
        if names is None or names[0] == names[1]
        else [f"_{i}{j}" for i in names for j in names]
    )
    electrons = samples.electrons
    # A table's dipole moves with the charges that it states. An outside calculator's may move with
    # others.
    dipoles = (
        [table["mu1"]]
        if "mu1" in table and abs(samples.charges.sum() - electrons - samples.total_charge) < 1e-4
        else []
    )
    method = " ".join(samples.method.split())
    header = (
        f"# {' '.join(names or ())} perpendicular to B = {float(samples.field):g} along z: {method}.\n"
        "# Atomic units. Omega_IJ = -Q_IJ Bt - P_IJ (Bt u u^T - u u^T Bt), with Bt v = B x v and u along the bond.\n"
        + "# mu1 is the dipole about the first atom, along the bond.\n" * len(dipoles)
        + f"# masses (au): {' '.join(map(repr, samples.masses.tolist()))}\n"
        + f"# charges (au): {' '.join(map(repr, samples.charges.tolist()))}\n"
        + f"# electrons (au): {electrons:g}\n"
        + ",".join(
            ["d", "E", *(kind + pair for kind in "QP" for pair in pairs), *["mu1"] * len(dipoles)]
        )
    )
    charges = np.round([table["Q"], table["P"]], 10).reshape(2, -1, 4) + 0.0
    with whole_file(path, overwrite) as scratch:
        rows = np.column_stack([table["d"], table["E"], *charges, *dipoles])
        formats = ["%.15g", "%.12f", *["%.10f"] * (8 + len(dipoles))]
        np.savetxt(scratch, rows, formats, ",", header=header, comments="", encoding="utf-8")
