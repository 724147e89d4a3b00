"""Checkpoints: often enough that little work is lost, and seldom enough to cost little time."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeAlias, TypeVar

T = TypeVar("T")
Writer: TypeAlias = Callable[[T], None]

# The pause after a write is the longer of these two.
_MIN_PAUSE = 1.0  # seconds
_PAUSE_PER_WRITE = 10  # times as long as the write took


@contextmanager
def checkpoints(write: Writer[T] | None) -> Iterator[Writer[T]]:
    """Call the result with each new state, and it passes one to `write` whenever that is due.

    The last state is written on the way out, also after an error.
    """
    unsaved: list[T] = []  # the latest state, unless it has been written
    due = time.monotonic() + _MIN_PAUSE

    def checkpoint(state: T) -> None:
        nonlocal due
        unsaved[:] = [state]
        began = time.monotonic()
        if write is not None and began > due:
            write(state)
            unsaved.clear()
            ended = time.monotonic()
            due = ended + max(_MIN_PAUSE, _PAUSE_PER_WRITE * (ended - began))

    try:
        yield checkpoint
    finally:
        if write is not None and unsaved:
            write(unsaved[0])
