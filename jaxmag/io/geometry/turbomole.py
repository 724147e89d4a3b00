"""Turbomole's `$coord` group, as xtb writes it too."""

import itertools
import re
from pathlib import Path

from jaxmag.io.geometry import electrons
from jaxmag.io.geometry.record import PERIODIC, Frames, Record, length_unit, symbol_at
from jaxmag.io.text import Line, NumberReader, error_at, without_comment


def frames(path: Path, lines: list[Line]) -> Frames:
    """The one geometry, in bohr unless `$coord` is followed by another unit."""
    groups = {
        line.text.split()[0].lower(): i
        for i, line in reversed(list(enumerate(lines)))
        if line.text[:1] == "$"
    }
    if "$coord" not in groups:
        raise ValueError(f"{path} has no $coord group")
    head = lines[groups["$coord"]]
    words = [
        word
        for word in without_comment(head.text).lower().split()[1:]
        if not word.startswith("natoms")
    ]
    if "frac" in words or any(re.match(r"\$periodic\s+[123]", line.text, re.I) for line in lines):
        raise error_at(path, head, PERIODIC)
    if not (unit := length_unit(words[0]) if words else 1.0):
        raise error_at(
            path,
            head,
            f"expected a unit such as angs or bohr, and the atoms below it, got {words[0]!r}",
        )
    number, symbols, positions, fixed = NumberReader(path), [], [], 0
    for line in itertools.takewhile(
        lambda line: line.text[:1] != "$", lines[groups["$coord"] + 1 :]
    ):
        if cells := without_comment(line.text).split():
            if len(cells) < 4:
                raise error_at(path, line, "missing column: expected x, y, z and an element")
            positions.append(
                [number(cell, line, axis) for cell, axis in zip(cells[:3], "xyz", strict=True)]
            )
            symbols.append(symbol_at(path, line, cells[3]))
            fixed += len(cells) > 4
    notes = ["substitutes isotopes in $isosub, which is not read: name them, as in D or 13C"] * (
        "$isosub" in groups
    )
    state = electrons.interpret(_statements(lines), symbols)
    if state.multiplicity is None and groups.keys() & {"$uhf", "$open"}:
        doubt = electrons.Doubt(
            "has open shells, whose occupations are not read: set the multiplicity", electrons.SPIN
        )
        state = state._replace(doubts=(*state.doubts, doubt))
    return [lambda: Record(symbols, positions, unit, electrons=state, fixed=fixed, notes=notes)]


def _statements(lines: list[Line]) -> electrons.Statements:
    """From `$eht charge=0 unpaired=2`, or from xtb's `$chrg` and `$spin`, which counts the unpaired
    electrons.
    """
    texts = []
    for line in lines:
        text = without_comment(line.text).lower()
        if re.match(r"\$(?:eht|chrg|spin)\s", text):
            texts.append(text.replace("$spin", "unpaired"))
    return electrons.statements(texts)
