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

_MIN_AO_FOR_BLAS_THREADS = 64  # tuned: with fewer functions, they cost more than they gain
_MIN_ITEMS_FOR_POOL = 8  # tuned likewise
_WORKER_NAME = "jaxmag-engine"
_large_calculation_lock = threading.RLock()


@functools.cache
def _blas_libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def _run_in_new_thread(action: Callable[[], object]) -> None:
    thread = threading.Thread(target=action)
    thread.start()
    thread.join()


class _SerialBlas:
    """A context that holds BLAS to one thread for as long as any thread is inside.

    The setting is global, so the users are counted. The last to leave may be another thread than
    the first to come, but threadpoolctl ignores all other threads while the one that set OpenBLAS's
    limit is alive. So the limit is set, and later lifted, each by a new thread that ends at once.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._n_users = 0
        self._limit = ExitStack()

    def _set_limit(self) -> None:
        self._limit.enter_context(_blas_libraries().limit(limits=1))

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            self._n_users += 1
            if self._n_users == 1:
                _run_in_new_thread(self._set_limit)
        try:
            yield
        finally:
            with self._lock:
                self._n_users -= 1
                if self._n_users == 0:
                    _run_in_new_thread(self._limit.close)


_serial_blas = _SerialBlas()


def calculation(n_ao: int) -> AbstractContextManager:
    """The context in which a calculation with `n_ao` basis functions runs.

    Small calculations may run side by side, each with a serial BLAS. Large ones fill the cores and
    the memory, so they take turns.
    """
    if n_ao < _MIN_AO_FOR_BLAS_THREADS:
        return _serial_blas()
    return _large_calculation_lock


def fit_side_by_side(n_ao: int, peak_bytes: float) -> bool:
    """Whether each core may have a calculation of its own, within half of the memory."""
    if n_ao >= _MIN_AO_FOR_BLAS_THREADS:
        return False
    return 2 * host_threads() * peak_bytes < (host_memory() or 0)


def ordered_map(
    function: Callable[[Item], Result], items: Sequence[Item], parallel: bool = True
) -> Iterator[Result]:
    """`map`, on all cores if `parallel`, and never far ahead of the consumer."""
    cores_are_taken = threading.current_thread().name.startswith(_WORKER_NAME)
    wants_pool = parallel and not cores_are_taken and len(items) >= _MIN_ITEMS_FOR_POOL
    n_workers = host_threads() if wants_pool else 1
    if n_workers == 1:
        yield from map(function, items)
        return

    pending: deque[Future[Result]] = deque()
    with _serial_blas(), ThreadPoolExecutor(n_workers, _WORKER_NAME) as pool:
        try:
            for item in items:
                pending.append(pool.submit(function, item))
                if len(pending) > 2 * n_workers:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)
