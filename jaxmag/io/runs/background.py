"""Waiting for the disk while the next chunk is computed."""

from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager

import jax


@contextmanager
def in_background(function: Callable[..., None]) -> Iterator[Callable[..., None]]:
    """`function` on another thread. A call, or the end of the block, waits for the last call and
    raises its error.

    Ctrl-C reaches the main thread only, so a call that has begun is finished.
    """
    pending: list[Future] = []

    def call(*arguments: object) -> None:
        with jax.enable_x64():  # the caller may have turned it on for its own thread alone
            function(*arguments)

    def wait() -> None:
        while pending:
            pending.pop().result()

    def hand_over(*arguments: object) -> None:
        wait()
        pending.append(worker.submit(call, *arguments))

    with ThreadPoolExecutor(1) as worker:
        yield hand_over
        wait()
