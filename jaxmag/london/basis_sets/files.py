"""Basis files in NWChem's format or in Gaussian's, which is also Psi4's.

Both are lists of shells: a heading, and then a row for each primitive. The readers of
basis-set-exchange are not used, since they drop a shell that several elements share and take
minutes to refuse a large file.
"""

import re
import warnings
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from jaxmag.checks import encoding_of

MAX_LINES = 100_000  # ten times the largest set for the whole periodic table
LETTERS = "spdfghiklmnoqrtuvwxyz"

_MAX_BYTES = 2**25
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[ed][-+]?\d+)?"
_CENTRES = re.compile(r"(?:-?[a-z]{1,3} )+0")
_GAUSSIAN_SHELL = re.compile(rf"([a-z]{{1,3}}) (\d+)(?: ({_NUMBER}))?(?: {_NUMBER})?")
_GAUSSIAN_POTENTIAL = re.compile(r"\S*(?:ecp|pp)\S* \d+ \d+")


class _Block(NamedTuple):
    """A line of text, in lower case with single spaces, and the rows of numbers below it."""

    number: int
    text: str
    rows: list[list[str]]


def _blocks(path: Path) -> list[_Block]:
    if path.stat().st_size > _MAX_BYTES:
        raise ValueError(f"it is larger than the limit of {_MAX_BYTES // 2**20} MB")
    raw = path.read_bytes()
    text = (
        raw.decode(encoding_of(raw), errors="replace")
        .replace("\N{MINUS SIGN}", "-")
        .replace("\x1a", "")
        .lower()
    )
    if len(lines := text.splitlines()) > MAX_LINES:
        raise ValueError(f"it has {len(lines):,} lines, past the limit of {MAX_LINES:,}")
    blocks: list[_Block] = []
    for number, line in enumerate(lines, start=1):
        words = re.split("[#!]", line)[0].split()
        if words and blocks and all(re.fullmatch(_NUMBER, word) for word in words):
            blocks[-1].rows.append(words)
        elif words:
            blocks.append(_Block(number, " ".join(words), []))
    return blocks


def _unexpected(block: _Block, expected: str) -> ValueError:
    return ValueError(f"line {block.number} should be {expected}, got {block.text[:60]!r}")


def _shell(block: _Block, letters: str, scale: float = 1.0) -> dict:
    """In the form of basis-set-exchange."""
    rows, letters = block.rows, "sp" if letters == "l" else letters
    if letters not in ("sp", "spd", *LETTERS):
        raise _unexpected(block, "the heading of a shell such as S, P or SP")
    widths, firsts = set(map(len, rows)), [row[0] for row in rows]
    counting = all(map(str.isdecimal, firsts)) and all(
        int(x) - int(firsts[0]) == k for k, x in enumerate(firsts)
    )
    if counting and min(widths, default=0) > 1 + len(letters):
        raise ValueError(
            f"the rows below line {block.number} are numbered, as in GAMESS: remove the first column"
        )
    if (
        len(widths) != 1
        or (columns := widths.pop() - 1) < 1
        or (len(letters) > 1 and columns != len(letters))
    ):
        raise ValueError(
            f"each row below line {block.number} needs an exponent and the shell's coefficients"
        )
    exponents, *coefficients = (
        [float(x.replace("d", "e")) for x in column] for column in zip(*rows, strict=True)
    )
    return {
        "angular_momentum": [LETTERS.index(letter) for letter in letters],
        "exponents": [scale**2 * exponent for exponent in exponents],
        "coefficients": coefficients,
    }


def _gaussian(blocks: list[_Block]) -> Iterator[tuple[str, dict | None]]:
    """Each element's symbol with each of its shells, or with None for a core potential."""
    symbols, in_potential = list[str](), False
    for block in blocks:
        if _CENTRES.fullmatch(block.text) and not block.rows:
            symbols, in_potential = block.text.replace("-", "").split()[:-1], False
        elif block.text in ("****", "++++", "spherical", "cartesian") and not block.rows:
            symbols = []
        elif symbols and (
            in_potential := in_potential or bool(_GAUSSIAN_POTENTIAL.fullmatch(block.text))
        ):
            yield from ((symbol, None) for symbol in symbols)
        elif symbols and (match := _GAUSSIAN_SHELL.fullmatch(block.text)):
            shell = _shell(block, match[1], float((match[3] or "1").replace("d", "e")) or 1.0)
            if int(match[2]) != len(block.rows) or len(shell["coefficients"]) != len(
                shell["angular_momentum"]
            ):
                raise ValueError(
                    f"the rows below line {block.number} are not the {match[2]} primitives that it names"
                )
            yield from ((symbol, shell) for symbol in symbols)
        else:
            raise _unexpected(
                block, "a shell such as 'S 3 1.00'" if symbols else "an element such as 'H 0'"
            )


def _nwchem(blocks: list[_Block]) -> Iterator[tuple[str, dict | None]]:
    """As `_gaussian`."""
    names = {
        tuple(re.findall('"(.*)"', b.text)) or ("ao basis",)
        for b in blocks
        if b.text.startswith("basis")
    }
    if len(names) > 1:
        raise ValueError(
            "it holds several basis sets with different names: give each a file of its own"
        )
    in_potential = False
    for block in blocks:
        first, *rest = block.text.split()
        if first in ("basis", "end", "ecp", "so") and not block.rows:
            in_potential = first in ("ecp", "so")
        elif in_potential or len(rest) == 1:
            yield first, None if in_potential else _shell(block, rest[0])
        else:
            raise _unexpected(block, "an element and a shell, such as 'H S'")


def read_basis_file(path: Path, cartesian: bool) -> dict[str, dict]:
    """Each element's entry, by its atomic number.

    `cartesian` tells whether Cartesian shells were asked for.
    """
    from ase.data import atomic_numbers

    elements: dict[str, dict] = defaultdict(lambda: {"electron_shells": []})
    try:
        blocks = _blocks(path)
        reader = _gaussian if any(_CENTRES.fullmatch(block.text) for block in blocks) else _nwchem
        for symbol, shell in reader(blocks):
            if symbol.capitalize() not in atomic_numbers:
                raise ValueError(f"there is no element {symbol.capitalize()!r}")
            entry = elements[str(atomic_numbers[symbol.capitalize()])]
            if shell is None:
                entry["ecp_potentials"] = []
            else:
                entry["electron_shells"].append(shell)
    except ValueError as error:
        raise ValueError(
            f"{path} is not a basis set in NWChem's or Gaussian's format: {error}"
        ) from None
    has_d = any(
        max(shell["angular_momentum"]) > 1
        for one in elements.values()
        for shell in one["electron_shells"]
    )
    if has_d and not cartesian and "cartesian" in blocks[0].text:
        warnings.warn(
            f"{path} asks for Cartesian shells, but they are spherical unless cartesian=True",
            stacklevel=2,
        )
    return dict(elements)
