"""Calling code outside JAX from inside a compiled run, and hearing Ctrl-C there."""

import select
import signal
import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxmag import waiting

# Inside `interruptible`, the one socket at which each signal's number arrives as a byte.
_signal_receivers: list[socket.socket] = []


def _interrupting_signals() -> set[int]:
    """The signals whose handlers raise KeyboardInterrupt."""
    has_usual_handler = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    return waiting.other_interrupts | ({signal.SIGINT} if has_usual_handler else set())


def _interrupted() -> bool:
    """Whether such a signal has arrived. Its byte stays in the socket, for the next who asks."""
    if not _signal_receivers:
        return False
    readable, _, _ = select.select(_signal_receivers, [], [], 0.0)
    for receiver in readable:
        signal_numbers = receiver.recv(4096, socket.MSG_PEEK)
        if _interrupting_signals().intersection(signal_numbers):
            return True
    return False


@contextmanager
def interruptible() -> Iterator[None]:
    """Have Ctrl-C end the compiled code that is awaited inside, if it calls `on_host`.

    Python hears a signal only on the main thread, and that one is waiting. So callbacks look for
    the byte that the signal leaves in a socket, and from then on return NaN at once.
    """
    is_nested = bool(_signal_receivers)
    on_main_thread = threading.current_thread() is threading.main_thread()
    if is_nested or not on_main_thread or not _interrupting_signals():
        yield
        return
    receiver, sender = socket.socketpair()
    sender.setblocking(False)
    earlier_wakeup_fd = signal.set_wakeup_fd(sender.fileno(), warn_on_full_buffer=False)
    try:
        _signal_receivers.append(receiver)
        yield
    finally:
        signal.set_wakeup_fd(earlier_wakeup_fd)
        was_interrupted = _interrupted()
        _signal_receivers.clear()
        receiver.close()
        sender.close()
        if was_interrupted:
            raise KeyboardInterrupt from None


def on_host(
    function: Callable[[np.ndarray], np.ndarray], values: Float[Array, " given"], size: int
) -> Float[Array, " size"]:
    """The `size` numbers that `function` makes of `values`. The members of a batch take turns.

    `function` takes and returns a flat array of float64. An exception in it becomes an error of
    JAX, so a failure that a run should survive must be told in those numbers, as a status or NaN.
    After Ctrl-C inside `interruptible`, `function` is not called and all numbers are NaN.
    """

    # Each number crosses as two words of raw bits: a callback's thread may not be in 64-bit mode,
    # and would round it.
    def call_with_bits(bits: ArrayLike) -> np.ndarray:
        result = np.full(size, np.nan)
        try:
            if not _interrupted():
                result = function(np.array(bits).view(np.float64).ravel())
        except KeyboardInterrupt:  # on the main thread, where JAX would make it an error of its own
            if not _signal_receivers:
                raise
        return result.view(np.uint32).reshape(-1, 2)

    value_bits = lax.bitcast_convert_type(values, np.uint32)
    result_type = jax.ShapeDtypeStruct((size, 2), np.uint32)
    result_bits = jax.pure_callback(
        call_with_bits, result_type, value_bits, vmap_method="sequential"
    )
    return lax.bitcast_convert_type(result_bits, np.float64)
