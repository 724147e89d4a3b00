"""Progress bars, for Python loops and for compiled ones."""

import itertools
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, no_type_check

import jax
import numpy as np
from jax import lax
from jaxtyping import Array

if TYPE_CHECKING:
    from rich.progress import Progress

_TICKS = 100  # callbacks per run, at most about twice this
_open: dict[int, "Progress"] = {}
_numbers = itertools.count(1)
_lock = threading.Lock()


@no_type_check  # Rich is imported only when it is needed
def _new_bar() -> "Progress":
    """A Rich progress display on standard error, or in the cell of a notebook."""
    from rich.console import Console
    from rich.progress import Progress, TimeElapsedColumn

    return Progress(*Progress.get_default_columns(), TimeElapsedColumn(), console=Console(stderr=True))


@contextmanager
def counter(description: str, total: int, shown: bool, done: int = 0) -> Iterator[Callable[..., None]]:
    """A bar for a Python loop. Call the result with the amount of new work, which is 1 by default."""
    if not shown:
        yield lambda amount=1: None
        return
    with _new_bar() as bar:
        task = bar.add_task(description, total=total, completed=done)
        yield lambda amount=1: bar.advance(task, amount)


@contextmanager
def commentary(first: str, shown: bool) -> Iterator[Callable[[str], None]]:
    """A line with a clock, for work of unknown length. Call the result with the text that replaces `first`."""
    if not shown:
        yield lambda text: None
        return
    with _new_bar() as bar:
        task = bar.add_task(first, total=None)
        yield lambda text: bar.update(task, description=text)
        bar.update(task, total=1, completed=1)


def _advance(number: Array | np.ndarray, fraction: Array | np.ndarray) -> None:
    """Bars open on their first tick and close on their last, since under `jit` no Python runs around the loop."""
    with _lock:
        if (bar := _open.get(int(number))) is None:
            bar = _open[int(number)] = _new_bar()
            bar.add_task("Simulating", total=1.0)
            bar.start()
        task = bar.tasks[0]
        done = task.completed + float(fraction) > 1.0 - 1e-9
        bar.update(task.id, completed=1.0 if done else task.completed + float(fraction))
        if done:
            _open.pop(int(number)).stop()


@contextmanager
def bar_number() -> Iterator[int]:
    """A number for a new bar, which is closed on the way out if the run was interrupted."""
    number = next(_numbers)
    try:
        yield number
    finally:
        jax.effects_barrier()
        if number in _open:
            _open.pop(number).stop()


def report_block(number: Array, passes: int, index: Array, count: int) -> None:
    """Count block `index` of `count`, in one of `passes` loops that share the bar."""
    every = max(1, count // _TICKS)
    fraction = (index % every + 1).astype(float) / (count * passes)
    due = (index % every == every - 1) | (index == count - 1)
    lax.cond(due, lambda: jax.debug.callback(_advance, number, fraction), lambda: None)
