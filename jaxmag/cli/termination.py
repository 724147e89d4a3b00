"""SIGTERM, with which a scheduler ends a job at its time limit: a command takes it as it takes
Ctrl-C.
"""

import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from jaxmag import waiting

_EXIT_CODE = 128 + signal.SIGTERM  # as a shell reports a process that the signal has ended
_GRACE_SECONDS = 20.0  # to save and tidy up; Slurm and Kubernetes kill a job 30 s after SIGTERM
_LAST_WORDS = "Ended by SIGTERM."


def _exit_at_once() -> None:
    """For a command that has not stopped: Python drops what a handler raises within a finalizer or
    a C callback.
    """
    with suppress(OSError, ValueError):
        print(_LAST_WORDS, file=sys.stderr, flush=True)
    os._exit(_EXIT_CODE)


@contextmanager
def interrupted_by_sigterm() -> Iterator[None]:
    """Raise KeyboardInterrupt at SIGTERM, so that the work so far is saved and the log says how to
    go on.
    """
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
