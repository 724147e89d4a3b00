"""Turbomole's `$coord` group, as xtb writes it too."""

import re
from pathlib import Path

from jaxmag.io.geometry import electrons
from jaxmag.io.geometry.record import PERIODIC, Frames, Record, length_unit, symbol_at
from jaxmag.io.text import Line, NumberReader, error_at, without_comment

_FIRST_LINES = 1000  # within which `$coord` is sought in a file of unknown format


def has_coord_group(lines: list[Line]) -> bool:
    return any(re.match(r"\$coord\b", line.text, re.I) for line in lines[:_FIRST_LINES])


def frames(path: Path, lines: list[Line]) -> Frames:
    """The one geometry, whose rows hold x, y, z, an element, and a mark if the atom is fixed."""
    group_starts: dict[str, int] = {}
    for index, line in enumerate(lines):
        if line.text.startswith("$"):
            group_starts.setdefault(line.text.split()[0].lower(), index)
    if "$coord" not in group_starts:
        raise ValueError(f"{path} has no $coord group")
    start = group_starts["$coord"]
    unit = _unit(path, lines[start], lines)

    read_number = NumberReader(path)
    symbols = []
    positions = []
    n_fixed = 0
    for line in lines[start + 1 :]:
        if line.text.startswith("$"):
            break
        cells = without_comment(line.text).split()
        if not cells:
            continue
        if len(cells) < 4:
            raise error_at(path, line, "missing column: expected x, y, z and an element")
        positions.append(read_number.position(cells[:3], line))
        symbols.append(symbol_at(path, line, cells[3]))
        n_fixed += len(cells) > 4

    notes = []
    if "$isosub" in group_starts:
        notes.append(
            "substitutes isotopes in $isosub, which is not read: name them, as in D or 13C"
        )
    state = electrons.interpret(_statements(lines), symbols)
    if state.multiplicity is None and group_starts.keys() & {"$uhf", "$open"}:
        text = "has open shells, whose occupations are not read: set the multiplicity"
        state = state._replace(doubts=(*state.doubts, electrons.Doubt(text, electrons.SPIN)))
    return [lambda: Record(symbols, positions, unit, electrons=state, fixed=n_fixed, notes=notes)]


def _unit(path: Path, head: Line, lines: list[Line]) -> float:
    """The unit that follows `$coord` in the line `head`, or else bohr. Refuses a periodic file."""
    words = without_comment(head.text).lower().split()[1:]
    words = [word for word in words if not word.startswith("natoms")]
    if "frac" in words or any(re.match(r"\$periodic\s+[123]", line.text, re.I) for line in lines):
        raise error_at(path, head, PERIODIC)
    unit = length_unit(words[0]) if words else 1.0
    if unit is None:
        cause = f"expected a unit such as angs or bohr, and the atoms below it, got {words[0]!r}"
        raise error_at(path, head, cause)
    return unit


def _statements(lines: list[Line]) -> electrons.Statements:
    """The charge and the spin in `$eht charge=0 unpaired=2`, or in xtb's `$chrg` and `$spin`.

    `$spin` counts the unpaired electrons.
    """
    texts = []
    for line in lines:
        text = without_comment(line.text).lower()
        if re.match(r"\$(?:eht|chrg|spin)\s", text):
            texts.append(text.replace("$spin", "unpaired"))
    return electrons.statements(texts)
