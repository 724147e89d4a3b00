"""Handing the work so far to a writer, often enough that little is lost and seldom enough to cost
little.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeAlias, TypeVar

T = TypeVar("T")
Writer: TypeAlias = Callable[[T], None]

_INTERVAL = 1.0  # seconds, or ten times as long as the last write took


@contextmanager
def checkpoints(write: Writer[T] | None) -> Iterator[Writer[T]]:
    """Call the result with each new state.

    The last one is written on the way out, also after an error.
    """
    unsaved: list[T] = []
    due = time.monotonic() + _INTERVAL

    def keep(state: T) -> None:
        nonlocal due
        unsaved[:] = [state]
        if write is not None and (began := time.monotonic()) > due:
            write(state)
            unsaved.clear()
            due = time.monotonic() + max(_INTERVAL, 10 * (time.monotonic() - began))

    try:
        yield keep
    finally:
        if write is not None and unsaved:
            write(unsaved[0])
