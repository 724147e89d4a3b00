"""Users' tables of E, Q and P over the bond length."""

import itertools
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from jaxmag import units
from jaxmag.io.files import whole_file
from jaxmag.io.text import Line, NumberReader, error_at, is_number, read_lines, split_cells, without_comment
from jaxmag.models.elements import Atom, atom, atoms
from jaxmag.models.planar_diatomic import PlanarDiatomic
from jaxmag.models.sampling import planar_table
from jaxmag.models.spline import MIN_POINTS
from jaxmag.models.surface import Samples

MAX_ROWS = 100_000

_TOLERANCE = 3e-3  # on the relations among the charges, which leaves room for three decimals
_ALIASES = {"d": "d", "r": "d", "distance": "d", "bondlength": "d", "e": "E", "energy": "E"}
_ATOMIC = {"au": 1.0, "a.u.": 1.0}
_UNITS = {
    "d": {**_ATOMIC, "bohr": 1.0, "a0": 1.0, "angstrom": units.angstrom, "a": units.angstrom, "å": units.angstrom},
    "E": {**_ATOMIC, "hartree": 1.0, "eh": 1.0, "ha": 1.0, "ev": units.eV},
}
_PAIRS = ("11", "12", "21", "22")


def _name_and_unit(cell: str) -> tuple[str, str]:
    """From `d`, `d (bohr)`, `d [bohr]` or `d/bohr`."""
    name, _, unit = re.sub(r"[(\[]", "/", cell.lower(), count=1).partition("/")
    name = re.sub(r"[\s_]", "", name)
    return _ALIASES.get(name, name), unit.strip(" )]")


def _find_header(path: Path, lines: list[Line]) -> tuple[Line, str | None, list[str]]:
    """The row that names the columns, which may be a comment: the one that names the most, above the numbers."""
    best, found = 1, None
    for line in lines[:1000]:
        text = line.text.lstrip("#% ")
        for delimiter in (";", ",", "\t", None):
            cells = split_cells(text if delimiter else re.sub(r"\s+(?=[(\[])", "", text), delimiter)
            names = [_name_and_unit(cell)[0] for cell in cells]
            known = sum(name in _UNITS or bool(re.fullmatch("[qp][a-z0-9]{2,4}", name)) for name in names)
            if known >= max(2, best, len(cells) / 2) and (known > best or found is None or found[0] != line):
                best, found = known, (line, delimiter, cells)
            elif found and text == line.text and len(cells) > 2 and all(map(is_number, cells)):
                return found
    if found is None:
        raise ValueError(f"{path}: no header names the columns, such as `d,E,Q11,Q12,Q22,P12`")
    return found


def _atoms_named(path: Path, header: Line, names: list[str], symbols: Sequence[str] | None) -> tuple[Atom, ...]:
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
        raise error_at(path, header, "the columns do not name two elements, as Q_HeHe and Q_HH do: name the atoms")
    return tuple(sorted(found, key=lambda one: -one.mass))


def _locate(path: Path, header: Line, cells: list[str], pair: tuple[Atom, ...]) -> dict[str, tuple[int, float]]:
    """The position and the unit of each known column."""
    known = {"d": "d", "E": "E"}
    for kind, (i, j) in itertools.product("QP", itertools.product("12", repeat=2)):
        known[f"{kind}{i}{j}".lower()] = f"{kind}{i}{j}"
        if pair[0].symbol != pair[1].symbol:
            known[f"{kind}{pair[int(i) - 1].symbol}{pair[int(j) - 1].symbol}".lower()] = f"{kind}{i}{j}"
    columns = {}
    for index, (name, unit) in enumerate(map(_name_and_unit, cells)):
        if (key := known.get(name)) is None:
            continue
        factors = _UNITS.get(key, {**_ATOMIC, "e": 1.0})
        if key in columns:
            raise error_at(path, header, f"the column {cells[index]} appears twice")
        if unit and unit not in factors:
            raise error_at(path, header, f"unknown unit in {cells[index]!r}: use {', '.join(factors)}")
        columns[key] = index, factors.get(unit, 1.0)
    for options in (["d"], ["E"], ["Q11"], ["Q12", "Q21"], ["Q22"], ["P12", "P21"]):
        if not set(options) & set(columns):
            name = options[0]
            if len(name) == 3 and pair[0].symbol != pair[1].symbol:
                name = f"{name[0]}_{pair[int(name[1]) - 1].symbol}{pair[int(name[2]) - 1].symbol} (or {name})"
            raise error_at(path, header, f"missing column {name}")
    return columns


def _check_charges(path: Path, rows: list[Line], table: dict[str, np.ndarray], protons: int, charge: int | None) -> int:
    """Fill in the charges that antisymmetry fixes, check the rest, and return the number of electrons."""
    table.setdefault("Q12", table.get("Q21", table["d"]))
    table.setdefault("P12", -table.get("P21", table["d"]))
    q21 = table.get("Q21", table["Q12"])
    total = table["Q11"] + table["Q12"] + q21 + table["Q22"]
    electrons = max(0, round(-float(np.median(total)))) if charge is None else protons - charge
    if (off := np.abs(total + electrons) > _TOLERANCE).any():
        raise error_at(
            path,
            rows[off.argmax()],
            f"the charges break the sum rule: the four Q sum to {total[off.argmax()]:.6g}, "
            f"but must sum to {-electrons}, minus the number of electrons",
        )
    for rule, residual in (
        ("Q21 = Q12", q21 - table["Q12"]),
        ("P21 = -P12", table.get("P21", -table["P12"]) + table["P12"]),
        ("P11 = P22 = 0", np.abs(table.get("P11", 0.0)) + np.abs(table.get("P22", 0.0))),
    ):
        if (off := np.abs(residual) > _TOLERANCE).any():
            raise error_at(path, rows[off.argmax()], f"the charges break antisymmetry, which needs {rule}")
    return electrons


def read_table(path: str | Path, symbols: Sequence[str] | None = None, *, charge: int | None = None) -> PlanarDiatomic:
    """An in-plane model from a table with the columns d, E, Q11, Q12, Q22 and P12, in atomic units.

    Columns may name the elements instead, as in Q_HeH. `symbols` gives the two atoms or isotopes where they do not,
    and `charge` is checked against the sum rule. A table records no field, so the model runs at any.
    """
    path = Path(path)
    lines = read_lines(path)
    header, delimiter, cells = _find_header(path, lines)
    pair = _atoms_named(path, header, [_name_and_unit(cell)[0] for cell in cells], symbols)
    columns = _locate(path, header, cells, pair)

    rows = [line for line in lines[header.number :] if without_comment(line.text).strip(',;"\t ')]
    if not MIN_POINTS <= len(rows) <= MAX_ROWS:
        cause = "too few points" if len(rows) < MIN_POINTS else "too many points"
        raise error_at(
            path, header, f"{cause}: {len(rows):,} rows follow; the limits are {MIN_POINTS} and {MAX_ROWS:,}"
        )
    number, values = NumberReader(path), []
    for line in rows:
        row = split_cells(without_comment(line.text), delimiter)
        # White space cannot show an empty cell, so there a short row would shift its numbers into other columns.
        least = 1 + max(index for index, _ in columns.values()) if delimiter in (",", ";") else len(cells)
        if not least <= len(row) <= len(cells):
            hint = ". With decimal commas, separate the columns by semicolons" * (len(row) > len(cells))
            raise error_at(path, line, f"the header has {len(cells)} columns, but this row has {len(row)}{hint}")
        values.append([number(row[index], line, cells[index]) * factor for index, factor in columns.values()])

    order = np.argsort(np.array(values)[:, list(columns).index("d")], kind="stable")
    table, rows = dict(zip(columns, np.array(values)[order].T, strict=True)), [rows[index] for index in order]
    if table["d"][0] <= 0.0:
        raise error_at(path, rows[0], f"the distance must be positive, got {table['d'][0]:g}")
    if (repeated := np.diff(table["d"]) <= 1e-10).any():
        first = int(repeated.argmax())
        raise error_at(
            path, rows[first + 1], f"repeated distance {table['d'][first]:g}, as on line {rows[first].number}"
        )
    names, protons, masses = zip(*pair, strict=True)
    return PlanarDiatomic(names, masses, protons, _check_charges(path, rows, table, sum(protons), charge), table)


def write_table(path: Path, samples: Samples, overwrite: bool) -> None:
    """An in-plane tabulation as a CSV file for `read_table`."""
    table, names = planar_table(samples), samples.symbols
    pairs = _PAIRS if names is None or names[0] == names[1] else [f"_{i}{j}" for i in names for j in names]
    header = (
        f"# {' '.join(names or ())} perpendicular to B = {float(samples.field):g} along z: {samples.method}.\n"
        "# Atomic units. Omega_IJ = -Q_IJ Bt - P_IJ (Bt u u^T - u u^T Bt), with Bt v = B x v and u along the bond.\n"
        + ",".join(["d", "E", *(kind + pair for kind in "QP" for pair in pairs)])
    )
    charges = np.round([table["Q"], table["P"]], 10).reshape(2, -1, 4) + 0.0
    with whole_file(path, overwrite) as scratch:
        rows = np.column_stack([table["d"], table["E"], *charges])
        np.savetxt(scratch, rows, ["%.15g", "%.12f", *["%.10f"] * 8], ",", header=header, comments="")
