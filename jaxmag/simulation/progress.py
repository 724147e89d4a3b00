"""Progress bars, for Python loops and for compiled ones."""

import itertools
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

import jax
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxmag.simulation.progress_lines import line

_TICKS = 100  # callbacks per run, at most about twice this
_open: dict[int, tuple[ExitStack, Callable[[float], None], list[float]]] = {}
_numbers = itertools.count(1)
_lock = threading.Lock()


@contextmanager
def counter(
    description: str, total: int, shown: bool, done: int = 0
) -> Iterator[Callable[..., None]]:
    """A bar for a Python loop. Call the result with the amount of new work, which is 1 by default.

    It has no percentage until some work is done.
    """
    if not shown:
        yield lambda amount=1: None
        return
    with line(description) as update:
        update(completed=done)
        yield lambda amount=1: update(total=total, advance=amount) if amount else None


@contextmanager
def commentary(first: str, shown: bool, kept: bool = True) -> Iterator[Callable[[str], None]]:
    """A line with a clock, for work of unknown length.

    Call the result with the text that replaces `first`.
    """
    if not shown:
        yield lambda text: None
        return
    with line(first, kept) as update:
        yield lambda text: update(description=text)
        update(total=1, completed=1)


def _advance(number: Array | np.ndarray, fraction: Array | np.ndarray) -> None:
    """Bars open on their first tick and close on their last, since under `jit` no Python runs
    around the loop.
    """
    with _lock:
        if int(number) not in _open:
            _open[int(number)] = (
                (stack := ExitStack()),
                stack.enter_context(counter("Simulating", 1, True)),
                [],
            )
        _, count, ticks = _open[int(number)]
        ticks.append(float(fraction))
        count(ticks[-1] + 1e-12)
        if sum(ticks) > 1.0 - 1e-9:
            _open.pop(int(number))[0].close()


@contextmanager
def bar_number() -> Iterator[int]:
    """A number for a new bar, which is closed on the way out if the run was interrupted."""
    number = next(_numbers)
    try:
        yield number
    finally:
        jax.effects_barrier()
        if number in _open:
            _open.pop(number)[0].close()


def report_block(number: Array, passes: int, index: Array, count: int) -> None:
    """Count block `index` of `count`, in one of `passes` loops that share the bar."""
    every = max(1, count // _TICKS)
    fraction = (index % every + 1).astype(float) / (count * passes)
    due = (index % every == every - 1) | (index == count - 1)
    lax.cond(due, lambda: jax.debug.callback(_advance, number, fraction), lambda: None)
