"""The settings that the command line may make, since it owns its process."""

import hashlib
import os
import platform
import sys
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import jax

from jaxmag import waiting
from jaxmag.machine import host_cores
from jaxmag.simulation.progress import commentary

_COMPILING = "/jax/core/compile/"
_NOTICEABLE = 1.0  # seconds


def _cache_folder() -> Path:
    """One for each kind of processor: the nodes of a cluster share a home, but not their instruction sets."""
    kind = platform.machine()
    with suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        kind += next((line for line in lines if line.startswith(("flags", "Features"))), "")
    root = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return root / "jaxmag" / hashlib.sha256(kind.encode()).hexdigest()[:12]


def set_up() -> None:
    """64-bit mode, a CPU device for each core, and a cache of all compilations, whose key holds the devices."""
    jax.config.update("jax_enable_x64", True)
    chosen = "JAX_NUM_CPU_DEVICES" in os.environ or "device_count" in os.environ.get("XLA_FLAGS", "")
    if not chosen:
        with suppress(RuntimeError):  # JAX is already running, in a program that calls the command
            jax.config.update("jax_num_cpu_devices", host_cores())
    if jax.config.jax_compilation_cache_dir is None:  # type: ignore[attr-defined]
        with suppress(OSError, RuntimeError):  # no home to write to
            (folder := _cache_folder()).mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                jax.config.update("jax_compilation_cache_dir", str(folder))
    if jax.__version_info__ < (0, 12) and not os.environ.get("JAXMAG_DEBUG"):
        # At each hit of the cache, XLA logs as an error that the processor lacks "features" that are its own hints.
        jax.config.update("jax_logging_level", "CRITICAL")
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)


@contextmanager
def saying_what_it_does() -> Iterator[None]:
    """In a terminal, a line with a clock that tells compiling from computing. In a log, a line for each long wait."""
    active: Counter[str] = Counter()
    told: set[str] = set()

    def tell_log(work: str) -> None:
        if active[work] and work not in told:
            told.add(work)
            print(work, file=sys.stderr)

    def change(work: str, begins: bool) -> None:
        active[work] += 1 if begins else -1
        show(max(+active, key=len, default="Computing"))
        if begins and active[work] == 1 and work not in told and not sys.stderr.isatty():
            (timer := threading.Timer(_NOTICEABLE, tell_log, [work])).daemon = True
            timer.start()

    def of_jax(begins: bool, event: str) -> None:
        if event.startswith(_COMPILING):
            change("Compiling", begins)

    with commentary("Computing", sys.stderr.isatty(), kept=False) as show:
        waiting.listeners.append(change)
        jax.monitoring.register_scalar_listener(began := lambda event, *_, **__: of_jax(True, event))
        jax.monitoring.register_event_duration_secs_listener(ended := lambda event, *_, **__: of_jax(False, event))
        try:
            yield
        finally:
            waiting.listeners.remove(change)
            jax.monitoring.unregister_scalar_listener(began)
            jax.monitoring.unregister_event_duration_listener(ended)
