"""The input of Duo (Yurchenko, Lodi, Tennyson and Stolyarov), of which one state's curves are read.

A block begins with `poten 1` or `dipole 1 1`, has settings such as `units bohr eV`, and lists its
points between `values` and `end`. Case does not matter, and comments are in parentheses.
"""

import math
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxmag import units
from jaxmag.io.measured.curve_file import AskedUnits, CurveFile, require_row_count, sorted_points
from jaxmag.io.measured.headers import DIPOLE, ENERGY, LENGTH, Quantity, settled_unit
from jaxmag.io.text import Line, NumberReader, error_at, is_number
from jaxmag.models.curve import Points

_POTENTIALS = ("poten", "potential")
_DIPOLES = ("dipole", "dipole-moment", "tm")
# These change the levels of a state in Duo.
_CORRECTIONS = ("bob-rot", "bobrot", "alpha", "bob-vib", "bobvib", "beta", "l2", "l**2", "diabatic")
_REFERENCES = ("abinitio", "reference", "anchor")
_DEFAULT_UNITS = {
    LENGTH.name: units.angstrom,
    ENERGY.name: units.inverse_cm,
    DIPOLE.name: units.debye,
}


class _Statement(NamedTuple):
    """A line, and its words in lower case."""

    line: Line
    words: list[str]


class _Block(NamedTuple):
    """The first line of a block, its settings by their keywords, and its rows of values."""

    heading: _Statement
    settings: dict[str, _Statement]
    rows: list[_Statement]

    @property
    def states(self) -> list[str]:
        return self.heading.words[1:]


def _statements(lines: list[Line]) -> list[_Statement]:
    statements = []
    for line in lines:
        text = re.sub(r"(?<!sqrt)\([^)]*(?:\)|$)", " ", line.text.lower())
        words = text.replace(",", " ").split()
        if words:
            statements.append(_Statement(line, words))
    return statements


def is_duo(lines: list[Line]) -> bool:
    """Whether a line begins a potential's block, and a later one begins its values."""
    has_potential = False
    for line in lines:
        words = line.text.lower().split(maxsplit=1)[:1]
        has_potential |= bool(words) and words[0] in _POTENTIALS
        if has_potential and words == ["values"]:
            return True
    return False


def _blocks(path: Path, statements: list[_Statement]) -> list[_Block]:
    """The potentials, the dipoles and the corrections, but not the reference curves of a fit."""
    blocks = []
    remaining = iter(statements)
    for heading in remaining:
        keyword = heading.words[0]
        is_block = keyword in (*_POTENTIALS, *_DIPOLES, *_CORRECTIONS, *_REFERENCES)
        if not is_block or len(heading.words) < 2:
            continue
        block = _Block(heading, {}, [])
        for statement in remaining:
            if statement.words[0] == "end":
                break
            if "values" in block.settings:
                block.rows.append(statement)
            else:
                block.settings[statement.words[0]] = statement
        else:
            raise error_at(path, heading.line, "this block has no `end`: the file may be cut off")
        if keyword not in _REFERENCES:
            blocks.append(block)
    return blocks


def read(path: Path, lines: list[Line], asked: AskedUnits) -> CurveFile:
    """The curves of the state 1 or X, or else of the first."""
    statements = _statements(lines)
    blocks = _blocks(path, statements)
    potentials = [block for block in blocks if block.heading.words[0] in _POTENTIALS]
    if not potentials:
        raise ValueError(f"{path} has no block that begins as `poten 1` does")
    ground_states = [block for block in potentials if block.states[0] in ("1", "x")]
    potential = (ground_states or potentials)[0]
    state = potential.states[0]
    _require_sigma_state(path, potential)
    energies = _points(path, potential, ENERGY, asked.length, asked.energy)

    notes = []
    if len(potentials) > 1:
        notes.append(f"has {len(potentials)} states, of which {state.upper()} alone is read")
    dipoles = None
    for block in blocks:
        keyword = block.heading.words[0]
        if block.states[:2] != [state, state]:
            continue
        if keyword in _DIPOLES and _is_grid(block):
            dipoles = _points(path, block, DIPOLE, asked.length, asked.dipole)
        elif keyword in _DIPOLES:
            notes.append("has a dipole that is no `type grid`, and is left out")
        elif keyword in _CORRECTIONS:
            notes.append(
                f"has a `{keyword}` block, which is left out: the levels differ from Duo's"
            )
    atoms = _atoms(statements)
    return CurveFile(energies, dipoles, atoms, _multiplicity(path, potential), tuple(notes))


def _is_grid(block: _Block) -> bool:
    return "type" not in block.settings or block.settings["type"].words[1:2] == ["grid"]


def _setting(path: Path, block: _Block, *keywords: str) -> float | None:
    """The number after the first of these keywords that the block has."""
    for keyword in keywords:
        if keyword in block.settings:
            line, words = block.settings[keyword]
            return NumberReader(path)("".join(words[1:2]), line, keyword)
    return None


def _require_sigma_state(path: Path, potential: _Block) -> None:
    if _setting(path, potential, "lambda"):
        cause = "the state has orbital angular momentum, but a curve must be that of a Sigma state"
        raise error_at(path, potential.settings["lambda"].line, cause)


def _multiplicity(path: Path, potential: _Block) -> int | None:
    spin = _setting(path, potential, "spin")
    multiplicity = _setting(path, potential, "mult", "multiplicity")
    if multiplicity is None:
        return None if spin is None else round(2 * spin + 1)
    return round(multiplicity)


def _atoms(statements: list[_Statement]) -> tuple[str, ...] | None:
    """The elements in a line such as `atoms Na-23 H-2`."""
    for _, words in statements:
        if words[0] == "atoms" and len(words) == 3:
            return tuple(word.partition("-")[0] for word in words[1:])
    return None


def _units(path: Path, block: _Block, quantity: Quantity) -> tuple[float | None, float | None]:
    """The sizes of the units that the block states for its lengths, and for its values."""
    if "units" not in block.settings:
        return None, None
    line, words = block.settings["units"]
    of_lengths = of_values = None
    for word in words[1:]:
        if quantity.size_of(word) is not None:  # so `au` is never the bohr
            of_values = quantity.size_of(word)
        elif LENGTH.size_of(word) is not None:
            of_lengths = LENGTH.size_of(word)
        else:
            raise error_at(path, line, f"{word!r} is no unit of the length or the {quantity.name}")
    return of_lengths, of_values


def _factor(path: Path, block: _Block) -> float:
    """The product in a line such as `factor -2 sqrt(2)`."""
    if "factor" not in block.settings:
        return 1.0
    line, words = block.settings["factor"]
    roots = {"sqrt(2)": math.sqrt(2.0), "+sqrt(2)": math.sqrt(2.0), "-sqrt(2)": -math.sqrt(2.0)}
    read_number = NumberReader(path)
    return math.prod(roots.get(word) or read_number(word, line, "factor") for word in words[1:])


def _points(
    path: Path,
    block: _Block,
    quantity: Quantity,
    asked_length: float | None,
    asked_unit: float | None,
) -> Points:
    """A block's points. A unit that it leaves out is the one asked for, or else Duo's default."""
    if not _is_grid(block):
        line, words = block.settings["type"]
        cause = f"only `type grid` is read, and this is {' '.join(words[1:]).upper()}"
        raise error_at(path, line, f"{cause}. Duo prints the points of any curve")
    if "morphing" in block.settings:
        cause = "a morphed curve is not read. Duo prints its points"
        raise error_at(path, block.settings["morphing"].line, cause)

    sizes = []
    stated_units = _units(path, block, quantity)
    asked_units = (asked_length, asked_unit)
    for kind, stated, asked in zip((LENGTH, quantity), stated_units, asked_units, strict=True):
        if stated is None and asked is None:
            stated = _DEFAULT_UNITS[kind.name]
        sizes.append(settled_unit(path, kind, stated, asked))

    rows = [row.line for row in block.rows]
    require_row_count(path, rows, block.heading.line)
    read_number = NumberReader(path)
    pairs = []
    for line, words in block.rows:
        # A third number may be a weight. Beside a comma, it shows a decimal comma.
        if len(words) < 2 or (len(words) > 2 and "," in line.text and is_number(words[2])):
            cause = f"a row has a bond length and the {quantity.name}, with decimal points"
            raise error_at(path, line, cause)
        length = read_number(words[0], line, "the bond length")
        pairs.append((length, read_number(words[1], line, f"the {quantity.name}")))
    lengths, values = (np.array(pairs) * sizes).T
    return sorted_points(path, rows, lengths, _factor(path, block) * values)
