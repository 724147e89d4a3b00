"""How results and models print: a heading, and a few labelled rows of numbers.

These words are for people. Nothing that is stored or compared may rest on them.
"""

import dataclasses
import functools
import re
from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

import equinox as eqx
import jax
import numpy as np

from jaxmag.checks import is_traced, known_values
from jaxmag.status import Status

T = TypeVar("T")

PRINTED_ROWS = 6  # of a table of lines or atoms
_PRINTED_NUMBERS = 6  # in a row; of more, only the range is given
_LONGEST_TEXT = 70  # characters, for a member that is no array
_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")


def summary(describe: Callable[[T], str]) -> Callable[[T], str]:
    """Decorate a `__repr__` so that it lists the members where it would fail to describe them.

    JAX fills a pytree with whatever it needs: tracers, shapes, None, or arrays with other axes.
    """

    @functools.wraps(describe)
    def printed(thing: T) -> str:
        try:
            with jax.ensure_compile_time_eval(), np.errstate(all="ignore"):
                return describe(thing)
        except (TypeError, ValueError, IndexError, AttributeError):
            return block(type(thing).__name__, members(thing))

    return printed


def block(heading: str, rows: Mapping[str, str | None]) -> str:
    """The heading, and below it each row that has a text, with the texts aligned."""
    shown = {label: text for label, text in rows.items() if text is not None}
    width = max(map(len, shown), default=0)
    lines = [f"  {label:{width}}  {text}".rstrip() for label, text in shown.items()]
    return "\n".join([heading, *lines])


def table(
    heading: str, columns: Sequence[str], rows: Sequence[Sequence[str]], left_out: int = 0
) -> str:
    """The heading, the rows under the names of their `columns`, and how many are `left_out`."""
    widths = [max(map(len, column)) for column in zip(columns, *rows, strict=True)]
    lines = [heading]
    if rows:
        for row in (columns, *rows):
            cells = [f"  {cell:>{width}}" for cell, width in zip(row, widths, strict=True)]
            lines.append("".join(cells))
    if left_out > 0:
        lines.append(f"  and {left_out:,} more")
    return "\n".join(lines)


def strongest_lines(
    heading: str, wavenumbers: np.ndarray, intensities: np.ndarray, unit: str
) -> str:
    """A table of the strongest lines, in their order.

    Over any axes before that of the lines, it gives ranges.
    """
    count = wavenumbers.shape[-1]
    if count == 0:
        return heading
    strongest_of_each = np.nan_to_num(np.abs(intensities)).reshape(-1, count).max(axis=0)
    shown = np.sort(np.argsort(-strongest_of_each, kind="stable")[:PRINTED_ROWS])
    rows = [
        [span(wavenumbers[..., line], ".2f"), span(intensities[..., line], ".4g")] for line in shown
    ]
    return table(
        heading if count == len(shown) else f"{heading}. The strongest:", ["cm-1", unit], rows
    )


def counted(count: int, noun: str) -> str:
    """Such as "1 atom" or "2,000 atoms"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def batch_of(shape: Sequence[int], members: str) -> str:
    """Such as "3 x 8 runs of ", or nothing for the shape ()."""
    return f"{' x '.join(map(str, shape))} {members} of " if shape else ""


def span(values: object, style: str) -> str:
    """The range of the values that are not NaN, such as "1.5 to 2.0", in the format `style`.

    It is one number if both ends print alike.
    """
    array = np.asarray(values, float)
    present = array[~np.isnan(array)]
    if present.size == 0:
        return "nan"
    low = format(present.min(), style)
    high = format(present.max(), style)
    return low if low == high else f"{low} to {high.lstrip()}"


def numbers(values: object, style: str, unit: str = "", size: float = 1.0) -> str | None:
    """A few values one by one, or the range of many.

    They are shown in the `unit` whose `size` is given in atomic units.
    """
    if values is None:
        return None
    values = known_values(values)
    if is_traced(values):
        return "traced"
    array = np.asarray(values) / size
    if array.ndim > 1 or array.size > _PRINTED_NUMBERS:
        return f"{span(array, style)} {unit}".rstrip()
    # z drops the sign of a zero
    texts = [format(value, f"z{style}") for value in array.ravel().tolist()]
    return f"{', '.join(texts)} {unit}".rstrip()


def cell_edges(cell: object) -> str | None:
    """The lengths of the lattice vectors, which are the rows of `cell`."""
    if cell is None or is_traced(cell):
        return numbers(cell, ".6g")
    return numbers(np.linalg.norm(np.asarray(cell), axis=-1), ".6g", "bohr")


def statuses(codes: object) -> str:
    """OK, or the first failure and how many of a batch have failed."""
    array = np.asarray(codes)
    failures = array[array != Status.OK]
    if failures.size == 0:
        return "OK"
    name = Status(int(failures[0])).name
    if array.ndim == 0:
        return name
    return f"{failures.size:,} of {array.size:,} failed, the first with {name}"


def members(thing: object) -> dict[str, str | None]:
    """A row for each public field of a dataclass or a named tuple."""
    if dataclasses.is_dataclass(thing):
        values = {field.name: vars(thing).get(field.name) for field in dataclasses.fields(thing)}
    else:
        values = thing._asdict()  # type: ignore[attr-defined]
    return {name: brief(value) for name, value in values.items() if not name.startswith("_")}


def brief(value: object) -> str | None:
    """Any value in part of a line."""
    if value is None:
        return None
    if eqx.is_array(value):
        shape = np.shape(value)  # type: ignore[call-overload]
        is_real = jax.dtypes.issubdtype(value.dtype, np.floating)  # type: ignore[attr-defined]
        is_whole = jax.dtypes.issubdtype(value.dtype, np.integer)  # type: ignore[attr-defined]
        if not (is_real or is_whole):
            return f"shape {shape}"
        return f"{numbers(value, '.6g')}, shape {shape}" if shape else numbers(value, ".6g")
    text = " ".join(eqx.tree_pformat(value, width=_LONGEST_TEXT).split())
    text = _ADDRESS.sub("", text)
    if len(text) > _LONGEST_TEXT:
        return f"{type(value).__name__}(...)"
    return text
