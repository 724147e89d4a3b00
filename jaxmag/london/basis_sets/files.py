"""Basis files in NWChem's format or in Gaussian's, which is also Psi4's.

Both are lists of shells: a heading, and then a row for each primitive. The readers of
basis-set-exchange are not used, since they drop a shell that several elements share and take
minutes to refuse a large file. The results are dicts in its form all the same.
"""

import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from jaxmag.checks import encoding_of

MAX_LINES = 100_000  # ten times the largest set for the whole periodic table
LETTERS = "spdfghiklmnoqrtuvwxyz"  # of the angular momenta

_MAX_BYTES = 2**25
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[ed][-+]?\d+)?"
_GAUSSIAN_ELEMENTS = re.compile(r"(?:-?[a-z]{1,3} )+0")  # such as "c h 0"
_GAUSSIAN_SHELL = re.compile(  # such as "sp 3 1.00"
    rf"(?P<letters>[a-z]{{1,3}}) (?P<n_primitives>\d+)(?: (?P<scale>{_NUMBER}))?(?: {_NUMBER})?"
)
_GAUSSIAN_POTENTIAL = re.compile(r"\S*(?:ecp|pp)\S* \d+ \d+")  # such as "i-ecp 3 28"
_GAUSSIAN_SEPARATORS = ("****", "++++", "spherical", "cartesian")


class _Block(NamedTuple):
    """A line of text, in lower case with single spaces, and the rows of numbers below it."""

    line_number: int
    text: str
    rows: list[list[str]]


def _read_blocks(path: Path) -> list[_Block]:
    """The file's blocks, without its comments and blank lines."""
    if path.stat().st_size > _MAX_BYTES:
        raise ValueError(f"it is larger than the limit of {_MAX_BYTES // 2**20} MB")
    raw = path.read_bytes()
    text = raw.decode(encoding_of(raw), errors="replace")
    text = text.replace("\N{MINUS SIGN}", "-")
    text = text.replace("\x1a", "")  # the end-of-file mark of DOS
    lines = text.lower().splitlines()
    if len(lines) > MAX_LINES:
        raise ValueError(f"it has {len(lines):,} lines, past the limit of {MAX_LINES:,}")

    blocks: list[_Block] = []
    for line_number, line in enumerate(lines, start=1):
        words = re.split("[#!]", line)[0].split()
        if not words:
            continue
        if blocks and all(re.fullmatch(_NUMBER, word) for word in words):
            blocks[-1].rows.append(words)
        else:
            blocks.append(_Block(line_number, " ".join(words), rows=[]))
    return blocks


def _unexpected(block: _Block, expected: str) -> ValueError:
    return ValueError(f"line {block.line_number} should be {expected}, got {block.text[:60]!r}")


def _fortran_float(word: str) -> float:
    return float(word.replace("d", "e"))


def _are_numbered(rows: list[list[str]]) -> bool:
    """Whether the first column counts the rows."""
    first_column = [row[0] for row in rows]
    if not all(word.isdecimal() for word in first_column):
        return False
    offsets = {int(word) - index for index, word in enumerate(first_column)}
    return len(offsets) <= 1


def _shell(block: _Block, letters: str, scale: float = 1.0) -> dict:
    """The shell with the block's rows. The exponents are multiplied by the square of `scale`."""
    if letters == "l":
        letters = "sp"
    if letters not in ("sp", "spd", *LETTERS):
        raise _unexpected(block, "the heading of a shell such as S, P or SP")

    widths = {len(row) for row in block.rows}
    n_coefficients = min(widths, default=0) - 1
    if _are_numbered(block.rows) and n_coefficients > len(letters):
        raise ValueError(
            f"the rows below line {block.line_number} are numbered, as in GAMESS: remove the first "
            "column"
        )
    # A single angular momentum may have several contractions, but SP has exactly one of each.
    fits_letters = len(letters) == 1 or n_coefficients == len(letters)
    if len(widths) != 1 or n_coefficients < 1 or not fits_letters:
        raise ValueError(
            f"each row below line {block.line_number} needs an exponent and the shell's "
            "coefficients"
        )

    columns = [list(map(_fortran_float, column)) for column in zip(*block.rows, strict=True)]
    return {
        "angular_momentum": [LETTERS.index(letter) for letter in letters],
        "exponents": [scale**2 * exponent for exponent in columns[0]],
        "coefficients": columns[1:],
    }


def _gaussian_shell(block: _Block) -> dict:
    heading = _GAUSSIAN_SHELL.fullmatch(block.text)
    if heading is None:
        raise _unexpected(block, "a shell such as 'S 3 1.00'")
    scale = _fortran_float(heading["scale"] or "1") or 1.0  # a scale of zero means none
    shell = _shell(block, heading["letters"], scale)
    has_all_rows = int(heading["n_primitives"]) == len(block.rows)
    has_one_column_each = len(shell["coefficients"]) == len(shell["angular_momentum"])
    if not (has_all_rows and has_one_column_each):
        raise ValueError(
            f"the rows below line {block.line_number} are not the {heading['n_primitives']} "
            "primitives that it names"
        )
    return shell


def _parse_gaussian(blocks: list[_Block]) -> Iterator[tuple[str, dict | None]]:
    """Each element's symbol with each of its shells, or with None for a core potential."""
    symbols: list[str] = []
    in_potential = False
    for block in blocks:
        if _GAUSSIAN_ELEMENTS.fullmatch(block.text) and not block.rows:
            symbols = block.text.replace("-", "").split()[:-1]
            in_potential = False
        elif block.text in _GAUSSIAN_SEPARATORS and not block.rows:
            symbols = []
        elif not symbols:
            raise _unexpected(block, "an element such as 'H 0'")
        else:
            if _GAUSSIAN_POTENTIAL.fullmatch(block.text):
                in_potential = True
            shell = None if in_potential else _gaussian_shell(block)
            for symbol in symbols:
                yield symbol, shell


def _parse_nwchem(blocks: list[_Block]) -> Iterator[tuple[str, dict | None]]:
    """Each element's symbol with each of its shells, or with None for a core potential."""
    headings = [block.text for block in blocks if block.text.startswith("basis")]
    names = {tuple(re.findall('"(.*)"', heading)) or ("ao basis",) for heading in headings}
    if len(names) > 1:
        raise ValueError(
            "it holds several basis sets with different names: give each a file of its own"
        )
    in_potential = False
    for block in blocks:
        first_word, *other_words = block.text.split()
        if first_word in ("basis", "end", "ecp", "so") and not block.rows:
            in_potential = first_word in ("ecp", "so")
        elif in_potential:
            yield first_word, None
        elif len(other_words) == 1:
            yield first_word, _shell(block, other_words[0])
        else:
            raise _unexpected(block, "an element and a shell, such as 'H S'")


def _entries(blocks: list[_Block]) -> dict[str, dict]:
    from ase.data import atomic_numbers

    is_gaussian = any(_GAUSSIAN_ELEMENTS.fullmatch(block.text) for block in blocks)
    parse = _parse_gaussian if is_gaussian else _parse_nwchem
    entries: dict[str, dict] = {}
    for word, shell in parse(blocks):
        symbol = word.capitalize()
        if symbol not in atomic_numbers:
            raise ValueError(f"there is no element {symbol!r}")
        entry = entries.setdefault(str(atomic_numbers[symbol]), {"electron_shells": []})
        if shell is None:
            entry["ecp_potentials"] = []
        else:
            entry["electron_shells"].append(shell)
    return entries


def read_basis_file(path: Path, cartesian: bool) -> dict[str, dict]:
    """Each element's entry, by its atomic number as a string.

    `cartesian` tells whether Cartesian shells were asked for.
    """
    try:
        blocks = _read_blocks(path)
        entries = _entries(blocks)
    except ValueError as error:
        raise ValueError(
            f"{path} is not a basis set in NWChem's or Gaussian's format: {error}"
        ) from None

    shells = [shell for entry in entries.values() for shell in entry["electron_shells"]]
    goes_past_p = any(max(shell["angular_momentum"]) > 1 for shell in shells)
    if goes_past_p and not cartesian and "cartesian" in blocks[0].text:
        warnings.warn(
            f"{path} asks for Cartesian shells, but they are spherical unless cartesian=True",
            stacklevel=2,
        )
    return entries
