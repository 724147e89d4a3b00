"""Sharing a calculation among the cores.

The order of every sum is fixed, so the threads' timing changes no bit.
"""

import functools
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import TypeVar

import scipy.linalg  # noqa: F401  (its BLAS has to be loaded before the libraries are listed)
from threadpoolctl import ThreadpoolController

from jaxmag.machine import host_memory, host_threads

Item = TypeVar("Item")
Result = TypeVar("Result")

# below this many basis functions, BLAS's own threads cost more than they gain
_THREADED_FUNCTIONS = 64
_THREADED_ITEMS = 8
_WORKER = "jaxmag-engine"
_one_large = threading.RLock()


@functools.cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


class _SerialBlas:
    """Holds BLAS to one thread for as long as any thread is inside. The setting is global, hence
    the count.

    Only the thread that has set a limit can lift it, and the last to leave may be another than the
    first to come. So both are done by a thread that ends at once.
    """

    def __init__(self) -> None:
        self.lock, self.users, self.limit = threading.Lock(), 0, ExitStack()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        self._count(1, lambda: self.limit.enter_context(_libraries().limit(limits=1)))
        try:
            yield
        finally:
            self._count(-1, self.limit.close)

    def _count(self, change: int, switch: Callable[[], object]) -> None:
        with self.lock:
            self.users += change
            if self.users == max(change, 0):
                (thread := threading.Thread(target=switch)).start()
                thread.join()


_serial_blas = _SerialBlas()


def calculation(functions: int) -> AbstractContextManager:
    """Small calculations may run side by side.

    Large ones fill the cores and the memory, so they take turns.
    """
    return _serial_blas() if functions < _THREADED_FUNCTIONS else _one_large


def side_by_side(functions: int, peak_bytes: float) -> bool:
    """Whether each core may have a calculation of its own."""
    return functions < _THREADED_FUNCTIONS and 2 * host_threads() * peak_bytes < (
        host_memory() or 0
    )


def ordered_map(
    function: Callable[[Item], Result], items: Sequence[Item], shared: bool = True
) -> Iterator[Result]:
    """`map`, on all cores if `shared`, and never far ahead of the consumer."""
    nested = threading.current_thread().name.startswith(_WORKER)  # then the cores are taken already
    if not shared or nested or len(items) < _THREADED_ITEMS or (workers := host_threads()) == 1:
        yield from map(function, items)
        return
    pending: deque[Future[Result]] = deque()
    with _serial_blas(), ThreadPoolExecutor(workers, _WORKER) as pool:
        try:
            for item in items:
                pending.append(pool.submit(function, item))
                if len(pending) > 2 * workers:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)
