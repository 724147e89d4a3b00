"""The settings that the command line may make, since it owns its process."""

import hashlib
import os
import platform
from contextlib import suppress
from pathlib import Path

import jax

from jaxmag.machine import host_cores


def _cache_folder() -> Path:
    """One for each kind of processor: the nodes of a cluster share a home, but not their instruction sets."""
    kind = platform.machine()
    with suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        kind += next((line for line in lines if line.startswith(("flags", "Features"))), "")
    root = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return root / "jaxmag" / hashlib.sha256(kind.encode()).hexdigest()[:12]


def set_up(runs: int = 1) -> None:
    """64-bit mode, a CPU device for each core that `runs` runs can use, and a cache of compilations."""
    jax.config.update("jax_enable_x64", True)
    chosen = "JAX_NUM_CPU_DEVICES" in os.environ or "device_count" in os.environ.get("XLA_FLAGS", "")
    if not chosen:
        with suppress(RuntimeError):  # JAX is already running, in a program that calls the command
            jax.config.update("jax_num_cpu_devices", min(host_cores(), runs))
    if jax.config.jax_compilation_cache_dir is None:  # type: ignore[attr-defined]
        with suppress(OSError, RuntimeError):  # no home to write to
            (folder := _cache_folder()).mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                jax.config.update("jax_compilation_cache_dir", str(folder))
