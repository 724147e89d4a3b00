"""XYZ in its many dialects: which lines are the atoms of which frame.

A proper frame is an atom count, a comment, and a row for each atom. Titles, headings, blank lines
and notes are passed over, but a line that may be a mistyped atom is never dropped: it is an error.
"""

import functools
import re
from pathlib import Path

import numpy as np

from jaxmag import units
from jaxmag.io.geometry import columns, comments, electrons
from jaxmag.io.geometry.columns import cells_of
from jaxmag.io.geometry.record import (
    ASE_MOMENTUM,
    MAX_ATOMS,
    Frames,
    Record,
    atomic_number,
    symbol_at,
)
from jaxmag.io.text import Line, NumberReader, error_at, is_number, split_cells, without_comment

_COUNT = re.compile(r"([0-9]{1,18})(?:\s+atoms?)?[\s;,]*", re.IGNORECASE)
_SHORT_LABEL = re.compile(r"[0-9]*[A-Za-z]{1,3}[0-9]*")
_HEAVIEST_ELEMENT = 118
_LINES_TO_FIRST_ATOM = 11  # at most, from a frame's count; tuned to leave room for headings


def frames(path: Path, lines: list[Line]) -> Frames:
    """Frames begin at a line with an atom count.

    Titles may come before the first, and a lone frame needs no count.
    """
    starts = (
        index
        for index, line in enumerate(lines)
        if _atom_count(line) is not None or _looks_like_atom(line)
    )
    begin = next(starts, None)
    if begin is None:
        raise ValueError(
            f"{path} holds no atoms: expected a count, a comment, and then lines such as `H 0 0 "
            "0.74`"
        )
    titles = lines[:begin]
    if _atom_count(lines[begin]) is None:
        rows = _uncounted_rows(path, titles, lines[begin:])
        return [functools.partial(_read, path, lines, rows)]

    readers: Frames = []
    while begin < len(lines):
        later_starts = (i for i in range(begin + 2, len(lines)) if _begins_frame(lines, i))
        end = next(later_starts, len(lines))
        block = lines[begin:end]
        rows = _counted_rows(path, block)
        readers.append(functools.partial(_read, path, titles + block, rows))
        begin = end
    return readers


def _atom_count(line: Line) -> int | None:
    """The number in a line such as `3` or `3 atoms`."""
    match = _COUNT.fullmatch(without_comment(line.text).replace('"', ""))
    return int(match[1]) if match else None


def _count_numbers(line: Line) -> int:
    return sum(map(is_number, cells_of(line)))


def _begins_frame(lines: list[Line], index: int) -> bool:
    """Whether this line is an atom count.

    A whole number with no atoms below it is a note, such as a frequency.
    """
    if _atom_count(lines[index]) is None:
        return False
    below = lines[index + 1 : index + 1 + _LINES_TO_FIRST_ATOM]
    return any(_count_numbers(line) >= 3 for line in below)


def _looks_like_atom(line: Line) -> bool:
    cells = cells_of(line)
    return len(cells) >= 4 and sum(map(is_number, cells[:4])) >= 3


def _is_title(line: Line) -> bool:
    """Whether the line cannot be an atom, not even a broken one."""
    if columns.heading(line):
        return True
    first = cells_of(line)[0]
    return _count_numbers(line) < 2 and not is_number(first) and not atomic_number(first)


def _may_be_atom(line: Line, rows: list[Line]) -> bool:
    """Whether `line` could be one more of `rows`, and not a note after them."""
    cells = cells_of(line)
    pattern = [is_number(cell) for cell in cells_of(rows[0])]
    is_distinctive = len(pattern) > 4 and not all(pattern)
    if is_distinctive and [is_number(cell) for cell in cells] == pattern:
        return True

    label_column = pattern.index(False) if False in pattern else 0
    label = cells[label_column] if label_column < len(cells) else ""
    whole_number = re.fullmatch(r"([0-9]{1,7})(?:[.,]0*)?", label)
    # It may be an atomic number, or count the atoms.
    is_numbered = whole_number and int(whole_number[1]) <= _HEAVIEST_ELEMENT + len(rows)
    return bool(_SHORT_LABEL.fullmatch(label) or is_numbered) and _count_numbers(line) >= 2


def _is_before_blank(block: list[Line], line: Line) -> bool:
    index = line.number - block[0].number
    return not block[index + 1].text


def _is_note(line: Line) -> bool:
    """Whether a line that is unlike the atoms above it is too unlike them to be a mistyped one."""
    return len(cells_of(line)) != 4 or _count_numbers(line) != 3


def _counted_rows(path: Path, block: list[Line]) -> list[Line]:
    """The atoms' lines in a `block` that begins with their count, which must be right."""
    count = _atom_count(block[0]) or 0
    if not 0 < count <= MAX_ATOMS:
        cause = f"the atom count must be from 1 to the limit of {MAX_ATOMS:,}"
        raise error_at(path, block[0], cause)
    comment = block[1] if len(block) > 1 else block[0]
    body = [line for line in block[2:] if cells_of(line)]

    # In a file with a blank line after each line, the comment comes one line late.
    may_be_late = len(body) > count and not cells_of(comment)
    if may_be_late and not _looks_like_atom(body[0]) and _is_before_blank(block, body[0]):
        del body[0]

    # Drop the titles above the atoms. In a file without a comment, the first atom has its place.
    comment_may_be_atom = _looks_like_atom(comment) and not columns.heading(comment)
    while len(body) > count and _is_title(body[0]):
        if comment_may_be_atom and not columns.heading(body[0]):
            break
        del body[0]

    # Count the atoms that are there: without the notes below them, and with any beyond the count.
    n_atoms = min(count, len(body))
    examples = [comment] if comment_may_be_atom else body
    while n_atoms and not _may_be_atom(body[n_atoms - 1], examples) and _is_note(body[n_atoms - 1]):
        n_atoms -= 1
    if n_atoms == count - 1 and comment_may_be_atom:
        body.insert(0, comment)
        n_atoms = count
    while 0 < n_atoms < len(body) and _may_be_atom(body[n_atoms], body):
        n_atoms += 1

    if n_atoms != count:
        cause = f"wrong atom count: it says {count}, but {n_atoms} atoms follow"
        raise error_at(path, block[0], cause)
    return body[:count]


def _uncounted_rows(path: Path, titles: list[Line], lines: list[Line]) -> list[Line]:
    """The atoms' lines in a file without a count.

    With no count to tell, a line that may be a broken atom is never taken for a title or a note.
    """
    above = [line for line in titles if cells_of(line)]
    rows = [line for line in lines if cells_of(line)]
    if above and not _is_title(above[-1]):
        expected = "expected the atom count, a heading, or an atom with three finite numbers"
        raise error_at(path, above[-1], f"{expected}, got {above[-1].text[:60]!r}")
    while len(rows) > 1 and _is_title(rows[-1]):
        del rows[-1]
    if len(rows) > MAX_ATOMS:
        raise ValueError(
            f"{path} has {len(rows):,} atoms, which is past the limit of {MAX_ATOMS:,}"
        )
    return rows


def _read(path: Path, block: list[Line], rows: list[Line]) -> Record:
    """The atoms in `rows`, with what the other lines of their `block` say of them."""
    atom_lines = {line.number for line in rows}
    prose = [line for line in block if line.text and line.number not in atom_lines]
    above = [line for line in prose if line.number < rows[0].number]
    below = prose[len(above) :]
    comments.refuse_other_content(path, above)
    layout = columns.layout(path, above, rows)

    number_columns = dict(zip("xyz", layout.positions, strict=True))
    if layout.mass is not None:
        number_columns["mass"] = layout.mass
    number_columns |= dict(zip(("px", "py", "pz"), layout.momenta, strict=False))

    read_number = NumberReader(path)
    symbols = []
    numbers = []
    charges = []
    moments = []
    n_fixed = 0
    for line in rows:
        cells = _row(path, line, layout.width)
        if layout.charge is not None:
            charges.append(read_number(cells[layout.charge], line, "initial_charges"))
        if layout.moment is not None:
            moments.append(read_number(cells[layout.moment], line, "initial_magmoms"))
        symbols.append(symbol_at(path, line, cells[layout.element]))
        numbers.append([read_number(cells[i], line, name) for name, i in number_columns.items()])
        n_fixed += any(cells[column][:1] in "Ff0" for column in layout.movable)

    table = np.array(numbers)  # (atoms, number_columns)
    masses = None if layout.mass is None else table[:, 3] * units.amu
    momenta = table[:, -3:] * ASE_MOMENTUM if layout.momenta else None
    is_own_frame = any(f"{electrons.OWN_FRAME}=" in line.text for line in above)
    state = electrons.in_comments(
        above=[line.text for line in above],
        below=[line.text for line in below],
        symbols=symbols,
        defaults={} if is_own_frame else electrons.from_shares(charges, moments),
    )
    return Record(
        symbols=symbols,
        positions=table[:, :3],
        unit=comments.stated_unit(path, above, layout.unit),
        mentioned_unit=comments.mentioned_unit(prose),
        masses=masses,
        momenta=momenta,
        electrons=state,
        spin_projection=comments.half_integer(above, "spin_projection"),
        fixed=n_fixed,
        notes=layout.notes,
    )


def _row(path: Path, line: Line, width: int) -> list[str]:
    """The cells of an atom's line, which must be `width` in number."""
    cells = cells_of(line)
    if len(cells) != width and "," not in line.text:
        quoted = re.findall(r'"[^"]*"|\S+', line.text)  # a label may have a space or a # in it
        if len(quoted) == width:
            cells = [cell.strip('"') for cell in quoted]
    if len(cells) != width:
        cause = "missing column" if len(cells) < width else "too many columns"
        raise error_at(
            path,
            line,
            f"{cause}: expected an element and x, y, z in {width} columns, got {len(cells)}",
        )
    if width > 4 and not set(line.text) & set(';".') and cells == split_cells(line.text, ","):
        raise error_at(
            path,
            line,
            "commas may be decimal marks here: separate the columns by spaces or semicolons",
        )
    return cells
