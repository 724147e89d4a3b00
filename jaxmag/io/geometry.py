"""Users' geometries: XYZ in its many dialects, and whatever else ASE reads."""

import functools
import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxmag import units
from jaxmag.io.text import MAX_BYTES, Line, NumberReader, error_at, is_number, read_lines, split_cells, without_comment
from jaxmag.models.elements import atom

MAX_ATOMS = 1_000_000
LENGTH_UNITS = {"angstrom": units.angstrom, "bohr": 1.0}
ASE_MOMENTUM = float(np.sqrt(units.amu * units.eV))

_XYZ_SUFFIXES = ("", ".xyz", ".extxyz", ".txt", ".csv", ".tsv", ".dat")
_ELEMENT_HEADINGS = ("element", "symbol", "atom", "species", "name", "el")
_COUNT = re.compile(r"([0-9]{1,18})(?:\s+atoms?)?[\s;,]*", re.IGNORECASE)


class Geometry(NamedTuple):
    """In atomic units. `masses` and `momenta` are None unless the file has them."""

    symbols: tuple[str, ...]
    positions: np.ndarray
    masses: np.ndarray | None = None
    momenta: np.ndarray | None = None


class _Frame(NamedTuple):
    comment: Line | None
    rows: list[Line]


def read_geometry(path: str | Path, *, unit: str | None = None, frame: int | None = None) -> Geometry:
    """Read a molecule. `unit` is "angstrom" (the default) or "bohr"; `frame` picks from a file with several."""
    path = Path(path)
    if unit is not None and unit.lower() not in LENGTH_UNITS:
        raise ValueError(f"unit must be angstrom or bohr, got {unit!r}")
    if path.suffix.lower() not in _XYZ_SUFFIXES:
        return _read_with_ase(path, unit, frame)
    chosen = _choose(path, _split_frames(path, read_lines(path)), frame)
    if unit is None and chosen.comment and re.search(r"\b(bohrs?|a\.u\.)(?!\w)", chosen.comment.text, re.IGNORECASE):
        warnings.warn(f"{path} mentions bohr but is read in angstrom. If that is wrong, set the unit", stacklevel=2)
    return _read_frame(path, chosen, LENGTH_UNITS[(unit or "angstrom").lower()])


def _choose(path: Path, frames: list, frame: int | None) -> Any:
    if frame is None and len(frames) > 1:
        raise ValueError(f"{path} holds {len(frames)} frames: choose one with `frame`, such as -1 for the last")
    if not -len(frames) <= (frame or 0) < len(frames):
        raise ValueError(f"{path} has no frame {frame}: it holds {len(frames)}")
    return frames[frame or 0]


def _cells(line: Line) -> list[str]:
    text = without_comment(line.text)
    if ";" in text:
        return split_cells(text, ";")
    spaced = split_cells(text, None)
    commas_separate = "," in text and (len(spaced) < 4 or any(cell.endswith(",") for cell in spaced[:-1]))
    return split_cells(text, ",") if commas_separate else spaced


def _looks_like_atom(line: Line) -> bool:
    cells = _cells(line)
    return len(cells) >= 4 and sum(map(is_number, cells[:4])) >= 3


def _heading(line: Line) -> dict[str, int] | None:
    """The columns that a row such as `element x y z` names."""
    cells = [cell.lower() for cell in _cells(line)]
    element = next((index for index, cell in enumerate(cells) if cell in _ELEMENT_HEADINGS), None)
    if element is None or not {"x", "y", "z"} <= set(cells):
        return None
    return {"species": element, **{axis: cells.index(axis) for axis in "xyz"}}


def _count(line: Line) -> int | None:
    match = _COUNT.fullmatch(without_comment(line.text).replace('"', ""))
    return int(match[1]) if match else None


def _split_frames(path: Path, lines: list[Line]) -> list[_Frame]:
    """Frames begin at a line with an atom count. Titles may come before the first, and a lone frame needs no count."""
    begin = next((i for i, line in enumerate(lines) if _count(line) is not None or _looks_like_atom(line)), None)
    if begin is None:
        raise ValueError(f"{path} holds no atoms: expected a count, a comment, and then lines such as `H 0 0 0.74`")
    if _count(lines[begin]) is None:
        rows = [line for line in lines[begin:] if _cells(line)]
        if len(rows) > MAX_ATOMS:
            raise ValueError(f"{path} has {len(rows):,} atoms, which is past the limit of {MAX_ATOMS:,}")
        above = [line for line in lines[:begin] if _cells(line)]
        if above and not _heading(above[-1]):  # it may be a broken atom, and there is no count to tell
            raise error_at(path, above[-1], "expected the atom count, a heading or an atom")
        return [_Frame(above[-1] if above else None, rows)]

    frames = []
    while begin < len(lines):
        if not 0 < (count := _count(lines[begin]) or 0) <= MAX_ATOMS:
            raise error_at(path, lines[begin], f"the atom count must be from 1 to the limit of {MAX_ATOMS:,}")
        end = next((i for i in range(begin + 2, len(lines)) if _count(lines[i]) is not None), len(lines))
        comment = lines[begin + 1] if begin + 1 < len(lines) else None
        rows = [line for line in lines[begin + 2 : end] if _cells(line)]
        if comment and len(rows) == count - 1 and _looks_like_atom(comment):  # the comment line was left out
            rows, comment = [comment, *rows], None
        elif (
            len(rows) > count
            and not _looks_like_atom(rows[0])
            and (_heading(rows[0]) or not (comment and _cells(comment)))
        ):
            comment, rows = rows[0], rows[1:]
        if len(rows) != count:
            raise error_at(path, lines[begin], f"wrong atom count: it says {count}, but {len(rows)} lines follow")
        frames.append(_Frame(comment, rows))
        begin = end
    return frames


def _columns(path: Path, frame: _Frame) -> dict[str, int]:
    """Where the element, the coordinates and any masses and momenta are."""
    if frame.comment and (heading := _heading(frame.comment)):
        return heading
    text = frame.comment.text if frame.comment else ""
    if (
        frame.comment
        and re.search(r"lattice\s*=", text, re.I)
        and not re.search(r'pbc\s*=\s*"?F\w* F\w* F', text, re.I)
    ):
        raise error_at(path, frame.comment, "the geometry is periodic, but a molecule is expected")
    if frame.comment and (match := re.search(r'properties\s*=\s*"?([\w:]+)', text, re.IGNORECASE)):
        columns, position = {}, 0
        for name, width in re.findall(r"(\w+):[a-z]:([0-9]+)", match[1].lower()):
            columns[name], position = position, position + int(width)
        if "pos" not in columns or not {"species", "z"} & set(columns):
            raise error_at(path, frame.comment, "missing column: Properties must list species and pos")
        element = columns.get("species", columns.get("z", 0))
        return {**columns, "species": element, "x": columns["pos"], "y": columns["pos"] + 1, "z": columns["pos"] + 2}
    cells = _cells(frame.rows[0])
    if len(cells) == 4 and all(map(is_number, cells[:3])) and not is_number(cells[3]):
        return {"x": 0, "y": 1, "z": 2, "species": 3}
    if len(cells) == 5 and all(map(is_number, cells[1:])):
        raise error_at(
            path, frame.rows[0], "four numbers follow the element: name the columns, as in `element x y z q`"
        )
    return {"species": 0, "x": 1, "y": 2, "z": 3}


@functools.lru_cache(maxsize=1024)
def _symbol(cell: str) -> str:
    """A symbol or an isotope, from that, an atomic number, or a label such as H2."""
    from ase.data import chemical_symbols

    if match := re.fullmatch(r"([0-9]{1,3})(?:[.,]0*)?", cell):
        if not 0 < int(match[1]) < len(chemical_symbols):
            raise ValueError(f"there is no element with atomic number {cell}")
        return chemical_symbols[int(match[1])]
    name = re.sub(r"(?<=[A-Za-z])[0-9]+$", "", cell)
    atom(name)
    return name.title()


def _read_frame(path: Path, frame: _Frame, length: float) -> Geometry:
    columns, number = _columns(path, frame), NumberReader(path)
    wanted = {axis: columns[axis] for axis in "xyz"}
    if "masses" in columns:
        wanted["mass"] = columns["masses"]
    if "momenta" in columns:
        wanted |= {f"p{axis}": columns["momenta"] + k for k, axis in enumerate("xyz")}
    width, symbols, rows = max(columns["species"] + 1, max(wanted.values()) + 1, len(_cells(frame.rows[0]))), [], []
    for line in frame.rows:
        if len(cells := _cells(line)) != width:
            cause = "missing column" if len(cells) < width else "too many columns"
            raise error_at(path, line, f"{cause}: expected an element and x, y, z in {width} columns, got {len(cells)}")
        if (
            ";" not in line.text
            and '"' not in line.text
            and len(cells) > 4
            and cells == split_cells(line.text, ",")
            and "." not in line.text
        ):
            raise error_at(path, line, "commas may be decimal marks here: separate the columns by spaces or semicolons")
        try:
            symbols.append(_symbol(cells[columns["species"]]))
        except ValueError as error:
            raise error_at(path, line, str(error)) from None
        rows.append([number(cells[column], line, name) for name, column in wanted.items()])
    values = np.array(rows)
    masses = values[:, 3] * units.amu if "masses" in columns else None
    momenta = values[:, -3:] * ASE_MOMENTUM if "momenta" in columns else None
    return Geometry(tuple(symbols), values[:, :3] * length, masses, momenta)


def _read_with_ase(path: Path, unit: str | None, frame: int | None) -> Geometry:
    import ase.io

    if path.stat().st_size > MAX_BYTES:
        raise ValueError(f"{path} is larger than the limit of {MAX_BYTES // 10**6} MB for a geometry")
    if unit is not None:
        raise ValueError(f"the format of {path} has its own unit: leave the unit out")
    try:
        frames = ase.io.read(path, index=":", do_not_split_by_at_sign=True)
    except Exception as error:  # each of ASE's readers fails in its own way
        raise ValueError(f"{path} is not a geometry that ASE can read: {type(error).__name__} {error}") from None
    atoms = _choose(path, list(frames), frame)
    if not 0 < len(atoms) <= MAX_ATOMS or atoms.pbc.any():
        raise ValueError(f"{path} must hold a molecule of 1 to {MAX_ATOMS:,} atoms that is not periodic")
    masses = atoms.get_masses() * units.amu if atoms.has("masses") else None
    momenta = atoms.get_momenta() * ASE_MOMENTUM if atoms.has("momenta") else None
    return Geometry(tuple(atoms.get_chemical_symbols()), atoms.positions * units.angstrom, masses, momenta)
