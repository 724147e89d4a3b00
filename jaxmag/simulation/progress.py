"""Progress bars, for Python loops and for compiled ones."""

import dataclasses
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
# The fractions of a run sum to 1 only to round-off. Each is shown a little larger, so that the bar
# reaches 100%, and the run counts as complete a little early.
_SHOWN_EXTRA = 1e-12
_COMPLETE = 1.0 - 1e-9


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


# ---- Bars for a compiled loop, around which no Python runs. It knows its bar by a number. ----


@dataclasses.dataclass
class _OpenBar:
    close: Callable[[], None]
    count: Callable[[float], None]
    fraction_done: float = 0.0


_open_bars: dict[int, _OpenBar] = {}
_bar_numbers = itertools.count(1)
_lock = threading.Lock()


def _open_bar() -> _OpenBar:
    stack = ExitStack()
    count = stack.enter_context(counter("Simulating", total=1, shown=True))
    return _OpenBar(close=stack.close, count=count)


def _tick(number: Array | np.ndarray, fraction: Array | np.ndarray) -> None:
    """Move a bar by a `fraction` of the run. It opens at its first tick and closes at its last."""
    key = int(number)
    with _lock:
        if key not in _open_bars:
            _open_bars[key] = _open_bar()
        bar = _open_bars[key]
        bar.fraction_done += float(fraction)
        bar.count(float(fraction) + _SHOWN_EXTRA)
        if bar.fraction_done > _COMPLETE:
            _open_bars.pop(key).close()


@contextmanager
def bar_number() -> Iterator[int]:
    """A number for a new bar, which is closed on the way out if the run was interrupted."""
    number = next(_bar_numbers)
    try:
        yield number
    finally:
        jax.effects_barrier()
        if number in _open_bars:
            _open_bars.pop(number).close()


def report_block(number: Array, passes: int, index: Array, n_blocks: int) -> None:
    """From compiled code, count block `index` on bar `number`, which `passes` such loops share."""
    blocks_per_tick = max(1, n_blocks // _TICKS)
    blocks_since_tick = index % blocks_per_tick + 1
    fraction = blocks_since_tick.astype(float) / (n_blocks * passes)
    is_due = (blocks_since_tick == blocks_per_tick) | (index == n_blocks - 1)
    lax.cond(is_due, lambda: jax.debug.callback(_tick, number, fraction), lambda: None)
