"""XYZ in its many dialects: which lines are the atoms of which frame, and what the text around them
says.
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


def frames(path: Path, lines: list[Line]) -> Frames:
    """Frames begin at a line with an atom count.

    Titles may come before the first, and a lone frame needs no count.
    """
    begin = next(
        (i for i, line in enumerate(lines) if _count(line) is not None or _looks_like_atom(line)),
        None,
    )
    if begin is None:
        raise ValueError(
            f"{path} holds no atoms: expected a count, a comment, and then lines such as `H 0 0 0.74`"
        )
    titles = lines[:begin]
    if _count(lines[begin]) is None:
        return [functools.partial(_read, path, lines, _uncounted_rows(path, titles, lines[begin:]))]
    found: Frames = []
    while begin < len(lines):
        end = next((i for i in range(begin + 2, len(lines)) if _begins_frame(lines, i)), len(lines))
        block = lines[begin:end]
        found.append(functools.partial(_read, path, titles + block, _counted_rows(path, block)))
        begin = end
    return found


def _count(line: Line) -> int | None:
    match = _COUNT.fullmatch(without_comment(line.text).replace('"', ""))
    return int(match[1]) if match else None


def _numbers(line: Line) -> int:
    return sum(map(is_number, cells_of(line)))


def _begins_frame(lines: list[Line], index: int) -> bool:
    """A whole number with no atoms below it is a note, such as a frequency."""
    return _count(lines[index]) is not None and any(
        _numbers(line) >= 3 for line in lines[index + 1 : index + 12]
    )


def _looks_like_atom(line: Line) -> bool:
    cells = cells_of(line)
    return len(cells) >= 4 and sum(map(is_number, cells[:4])) >= 3


def _is_title(line: Line) -> bool:
    """Whether the line cannot be an atom, not even a broken one."""
    first = cells_of(line)[0]
    return bool(columns.heading(line)) or (
        _numbers(line) < 2 and not is_number(first) and not atomic_number(first)
    )


def _may_be_atom(line: Line, rows: list[Line]) -> bool:
    """Whether `line` could be one more of `rows`, and not a note after them."""
    cells, pattern = cells_of(line), [is_number(cell) for cell in cells_of(rows[0])]
    if len(pattern) > 4 and not all(pattern) and [is_number(cell) for cell in cells] == pattern:
        return True
    label = "".join(cells[pattern.index(False) if False in pattern else 0 :][:1])
    serial = re.fullmatch(r"([0-9]{1,7})(?:[.,]0*)?", label)
    named = _SHORT_LABEL.fullmatch(label) or (serial and int(serial[1]) <= 118 + len(rows))
    return bool(named) and _numbers(line) >= 2


def _counted_rows(path: Path, block: list[Line]) -> list[Line]:
    if not 0 < (count := _count(block[0]) or 0) <= MAX_ATOMS:
        raise error_at(
            path, block[0], f"the atom count must be from 1 to the limit of {MAX_ATOMS:,}"
        )
    comment, body = block[min(1, len(block) - 1)], [line for line in block[2:] if cells_of(line)]
    if (
        len(body) > count
        and not cells_of(comment)
        and not _looks_like_atom(body[0])
        and _is_spaced(block, body[0])
    ):
        del body[0]  # the comment, in a file with a blank line after each line
    lost_comment = _looks_like_atom(comment) and not columns.heading(comment)
    while (
        len(body) > count and _is_title(body[0]) and (not lost_comment or columns.heading(body[0]))
    ):
        del body[0]
    end = min(count, len(body))
    while (
        end
        and not _may_be_atom(body[end - 1], [comment] if lost_comment else body)
        and _is_note(body[end - 1])
    ):
        end -= 1
    if end == count - 1 and lost_comment:
        body, end = [comment, *body], count
    while 0 < end < len(body) and _may_be_atom(body[end], body):
        end += 1
    if end != count:
        raise error_at(path, block[0], f"wrong atom count: it says {count}, but {end} atoms follow")
    return body[:count]


def _is_spaced(block: list[Line], line: Line) -> bool:
    return not block[line.number - block[0].number + 1].text


def _is_note(line: Line) -> bool:
    """Of a line that is unlike the atoms above it: whether it is too unlike them to be a mistyped
    one.
    """
    cells = cells_of(line)
    return len(cells) != 4 or _numbers(line) != 3


def _uncounted_rows(path: Path, titles: list[Line], lines: list[Line]) -> list[Line]:
    """With no count to tell, a line that may be a broken atom is never taken for a title or a note."""
    above, rows = (
        [line for line in titles if cells_of(line)],
        [line for line in lines if cells_of(line)],
    )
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
    taken = {line.number for line in rows}
    text = [line for line in block if line.text and line.number not in taken]
    above = [line for line in text if line.number < rows[0].number]
    comments.refuse_other_content(path, above)
    layout = columns.layout(path, above, rows)
    number, symbols, values, fixed = NumberReader(path), [], [], 0
    wanted = dict(zip("xyz", layout.positions, strict=True))
    if layout.mass is not None:
        wanted["mass"] = layout.mass
    wanted |= dict(zip(("px", "py", "pz"), layout.momenta, strict=False))
    charges, moments = [], []
    for line in rows:
        cells = _row(path, line, layout.width)
        if layout.charge is not None:
            charges.append(number(cells[layout.charge], line, "initial_charges"))
        if layout.moment is not None:
            moments.append(number(cells[layout.moment], line, "initial_magmoms"))
        symbols.append(symbol_at(path, line, cells[layout.element]))
        values.append([number(cells[column], line, name) for name, column in wanted.items()])
        fixed += any(cells[column][:1] in "Ff0" for column in layout.movable)
    table = np.array(values)
    is_own_frame = any(f"{electrons.OWN_FRAME}=" in line.text for line in above)
    state = electrons.in_comments(
        above=[line.text for line in above],
        below=[line.text for line in text[len(above) :]],
        symbols=symbols,
        defaults={} if is_own_frame else electrons.from_shares(charges, moments),
    )
    return Record(
        symbols,
        table[:, :3],
        comments.stated_unit(path, above, layout.unit),
        comments.mentioned_unit(text),
        masses=None if layout.mass is None else table[:, 3] * units.amu,
        momenta=table[:, -3:] * ASE_MOMENTUM if layout.momenta else None,
        electrons=state,
        spin_projection=comments.half_integer(above, "spin_projection"),
        fixed=fixed,
        notes=layout.notes,
    )


def _row(path: Path, line: Line, width: int) -> list[str]:
    cells = cells_of(line)
    if (
        len(cells) != width
        and len(quoted := re.findall(r'"[^"]*"|\S+', line.text)) == width
        and "," not in line.text
    ):
        cells = [cell.strip('"') for cell in quoted]  # a label with a space or a # in it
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
