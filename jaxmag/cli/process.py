"""What only the owner of a process may do: set JAX up, take signals, and show that it is busy."""

import io
import os
import signal
import sys
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import jax

from jaxmag import waiting
from jaxmag.cli import cache
from jaxmag.compiler.xla import LOGS_FALSE_ERRORS
from jaxmag.machine import host_cores
from jaxmag.simulation.progress import commentary

_COMPILING = "/jax/core/compile/"  # begins the names of JAX's events of compilation

# SIGTERM is how a scheduler ends a job at its time limit.
_EXIT_CODE = 128 + signal.SIGTERM  # as a shell reports a process that the signal has ended
_GRACE_SECONDS = 20.0  # to save and tidy up; Slurm and Kubernetes kill a job 30 s after SIGTERM
_LAST_WORDS = "Ended by SIGTERM."


def set_up() -> None:
    """Turn on 64-bit mode, a CPU device for each core, and the cache of compilations."""
    jax.config.update("jax_enable_x64", True)
    xla_flags = os.environ.get("XLA_FLAGS", "")
    user_chose_devices = "JAX_NUM_CPU_DEVICES" in os.environ or "device_count" in xla_flags
    if not user_chose_devices:
        with suppress(RuntimeError):  # JAX is already running, in a program that calls the command
            jax.config.update("jax_num_cpu_devices", host_cores())
    cache.keep_all_compilations()
    if LOGS_FALSE_ERRORS and not os.environ.get("JAXMAG_DEBUG"):
        jax.config.update("jax_logging_level", "CRITICAL")


@contextmanager
def running_a_command() -> Iterator[None]:
    """Have a command say what it does, stop in good order at SIGTERM, and mend its cache."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # so that a log has each line at once, in order with the progress
        sys.stdout.reconfigure(line_buffering=True)
    with interrupted_by_sigterm(), cache.mending(), _saying_what_it_does():
        yield


@contextmanager
def _saying_what_it_does() -> Iterator[None]:
    """A line with a clock that tells compiling from computing."""
    active: Counter[str] = Counter()

    def change(work: str, begins: bool) -> None:
        active[work] += 1 if begins else -1
        under_way = [name for name, count in active.items() if count > 0]
        show(max(under_way, key=len, default="Computing"))  # the longest words say the most

    def jax_began(event: str, *_: object, **__: object) -> None:
        if event.startswith(_COMPILING):
            change("Compiling", True)

    def jax_ended(event: str, *_: object, **__: object) -> None:
        if event.startswith(_COMPILING):
            change("Compiling", False)

    with commentary("Computing", shown=True, kept=False) as show:
        waiting.listeners.append(change)
        jax.monitoring.register_scalar_listener(jax_began)
        jax.monitoring.register_event_duration_secs_listener(jax_ended)
        try:
            yield
        finally:
            waiting.listeners.remove(change)
            jax.monitoring.unregister_scalar_listener(jax_began)
            jax.monitoring.unregister_event_duration_listener(jax_ended)


def _exit_at_once() -> None:
    """End a command that has not stopped at SIGTERM.

    Python drops what a handler raises within a finalizer or a C callback.
    """
    with suppress(OSError, ValueError):
        print(_LAST_WORDS, file=sys.stderr, flush=True)
    os._exit(_EXIT_CODE)


@contextmanager
def interrupted_by_sigterm() -> Iterator[None]:
    """Take SIGTERM as Ctrl-C, so that the work so far is saved and the log says how to go on."""
    is_ours = signal.getsignal(signal.SIGTERM) is signal.SIG_DFL
    if not is_ours or threading.current_thread() is not threading.main_thread():
        yield
        return
    deadline = threading.Timer(_GRACE_SECONDS, _exit_at_once)
    deadline.daemon = True
    received = False

    def interrupt(*_: object) -> None:
        nonlocal received
        # `timeout` and `srun` may send it twice, and the second must not cut the saving short
        if received:
            return
        received = True
        deadline.start()
        raise KeyboardInterrupt

    signal.signal(signal.SIGTERM, interrupt)
    waiting.other_interrupts.add(signal.SIGTERM)
    try:
        yield
    except (KeyboardInterrupt, SystemExit):
        if not received:
            raise
    finally:
        waiting.other_interrupts.discard(signal.SIGTERM)
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        deadline.cancel()
    if received:
        print(_LAST_WORDS, file=sys.stderr)
        raise SystemExit(_EXIT_CODE)
