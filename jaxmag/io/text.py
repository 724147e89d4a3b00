"""Text files as people save them: decoding them, splitting them and reading their numbers."""

import csv
import math
import re
from pathlib import Path
from typing import NamedTuple

from jaxmag.checks import encoding_of

MAX_BYTES = 100_000_000

# The minus sign and dashes of word processors, hard spaces, and characters without width.
_PLAIN = str.maketrans(
    {
        0x2212: "-",
        0x2013: "-",
        0x2010: "-",
        0x2011: "-",
        0xA0: " ",
        0x202F: " ",
        0xFEFF: "",
        0x200B: "",
        0x1A: "",
    }
)
# With a decimal point or comma, and an exponent as in 1e3, Fortran's 1d3 or Mathematica's 1*^3.
_NUMBER = re.compile(r"[+-]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:(?:[eEdD]|\*\^)[+-]?[0-9]+)?")


class Line(NamedTuple):
    """A line of a file, with its number from 1 for messages."""

    number: int
    text: str


def read_text(path: Path) -> str:
    """The text of a file in UTF-8, -16 or -32, with plain signs and spaces for typographic ones.

    Anything else is read as Windows-1252, since letters beyond ASCII matter only in comments.
    """
    too_large = f"{path} is larger than the limit of {MAX_BYTES // 10**6} MB for a text file"
    with open(path, "rb") as file:
        if path.stat().st_size > MAX_BYTES:
            raise ValueError(too_large)
        raw = file.read(MAX_BYTES + 1)
    if len(raw) > MAX_BYTES:  # a pipe does not state its size
        raise ValueError(too_large)

    try:
        text = raw.decode(encoding_of(raw))
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")
    if "\0" in text:
        raise ValueError(f"{path} is not a text file")
    return text.translate(_PLAIN)


def read_lines(path: Path, *, indented: bool = False) -> list[Line]:
    """Numbered lines without padding.

    `indented` keeps it on the left, for formats with fixed columns.
    """
    texts = re.split(r"\r*\n|\r", read_text(path))
    return [
        Line(number, text.rstrip() if indented else text.strip())
        for number, text in enumerate(texts, start=1)
    ]


def error_at(path: Path, line: Line, cause: str) -> ValueError:
    """An error to raise, which names the file and the line."""
    return ValueError(f"{path}, line {line.number}: {cause}")


def without_comment(text: str) -> str:
    """The text before any comment, which begins at # or !, or at a leading % or //.

    A spreadsheet's error cell, such as #DIV/0!, is no comment: its row must not vanish.
    """
    if re.search(r"#(DIV/0!|N/A|NAME\?|NULL!|NUM!|REF!|VALUE!)", text):
        return text
    return re.split(r"#|!|^%|^//", text, maxsplit=1)[0].strip()


def split_cells(text: str, delimiter: str | None) -> list[str]:
    """The cells of a row, without quotes, padding, or empty cells at the end.

    `None` splits at white space.
    """
    if delimiter is None:
        cells = text.split()
    else:
        try:
            cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:  # a cell of absurd length
            cells = [text]
    cells = [cell.strip().strip("\"'").strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


class NumberReader:
    """Reads the numbers of one file, which may have decimal points or decimal commas.

    A file with both is refused, since one of them may separate thousands.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.first_use: dict[str, int] = {}  # the line on which each decimal mark first stood

    def __call__(self, cell: str, line: Line, name: str) -> float:
        """The number in a `cell` of this `line`. An error calls it by `name`."""
        plain = cell.replace(",", ".").lower().replace("d", "e").replace("*^", "e")
        value = float(plain) if is_number(cell) else math.nan
        if not math.isfinite(value):
            raise error_at(self.path, line, f"{name} must be a finite number, got {cell[:40]!r}")
        for mark in ".,":
            if mark in cell:
                self.first_use.setdefault(mark, line.number)
        if len(self.first_use) > 1:
            raise error_at(
                self.path,
                line,
                f"{cell!r} is ambiguous: line {self.first_use['.']} has a decimal point and line "
                f"{self.first_use[',']} a decimal comma. Use one of them, and no thousands "
                "separator",
            )
        return value

    def position(self, cells: list[str], line: Line) -> list[float]:
        """The numbers in the three cells of x, y and z."""
        return [self(cell, line, axis) for cell, axis in zip(cells, "xyz", strict=True)]
