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

# where the signal handler's bytes arrive, inside `interruptible`
_listening: list[socket.socket] = []


def _interrupting_signals() -> set[int]:
    """Those whose handlers raise KeyboardInterrupt."""
    is_usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    return waiting.other_interrupts | ({signal.SIGINT} if is_usual else set())


def _interrupted() -> bool:
    ready = select.select(_listening, [], [], 0.0)[0] if _listening else []
    return any(
        _interrupting_signals().intersection(end.recv(4096, socket.MSG_PEEK)) for end in ready
    )


@contextmanager
def interruptible() -> Iterator[None]:
    """Have Ctrl-C end the compiled code that is awaited inside, if it calls `on_host`.

    Python hears a signal only on the main thread, and that one is waiting. So callbacks look for
    the byte that the signal leaves in a socket, and from then on return NaN at once.
    """
    if (
        _listening
        or not _interrupting_signals()
        or threading.current_thread() is not threading.main_thread()
    ):
        yield
        return
    receiver, sender = socket.socketpair()
    sender.setblocking(False)
    earlier = signal.set_wakeup_fd(sender.fileno(), warn_on_full_buffer=False)
    try:
        _listening.append(receiver)
        yield
    finally:
        signal.set_wakeup_fd(earlier)
        heard = _interrupted()
        _listening.clear()
        receiver.close()
        sender.close()
        if heard:
            raise KeyboardInterrupt from None


def on_host(
    function: Callable[[np.ndarray], np.ndarray], values: Float[Array, " given"], size: int
) -> Float[Array, " size"]:
    """The `size` numbers that `function` makes of `values`. The members of a batch take turns."""

    # The numbers cross as raw bits: a callback's thread may not be in 64-bit mode, and would round
    # them.
    def call(bits: ArrayLike) -> np.ndarray:
        result = np.full(size, np.nan)
        try:
            if not _interrupted():
                result = function(np.array(bits).view(np.float64).ravel())
        except KeyboardInterrupt:  # on the main thread, where JAX would make it an error of its own
            if not _listening:
                raise
        return result.view(np.uint32).reshape(-1, 2)

    bits, shape = (
        lax.bitcast_convert_type(values, np.uint32),
        jax.ShapeDtypeStruct((size, 2), np.uint32),
    )
    return lax.bitcast_convert_type(
        jax.pure_callback(call, shape, bits, vmap_method="sequential"), np.float64
    )
