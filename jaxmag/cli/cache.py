"""The commands' cache of compilations."""

import glob
import hashlib
import os
import platform
import re
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import jax

# What JAX warns of when it cannot read or write an entry. The entry's file begins with the
# function's name.
_TROUBLE = re.compile(
    r"Error (?P<action>reading|writing) persistent compilation cache entry for '(?P<name>[^']+)'"
)


def _own_folder() -> Path:
    """The cache's folder for this kind of processor.

    The nodes of a cluster share a home, but not their instruction sets.
    """
    kind = platform.machine()
    with suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        kind += next((line for line in lines if line.startswith(("flags", "Features"))), "")
    root = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return root / "jaxmag" / hashlib.sha256(kind.encode()).hexdigest()[:12]


def _folder_in_use() -> str | None:
    return jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]


def keep_all_compilations() -> None:
    """Have JAX cache even quick compilations: in the user's chosen folder, or else in our own."""
    if _folder_in_use() is None:
        with suppress(OSError, RuntimeError):  # no home to write to
            folder = _own_folder()
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                jax.config.update("jax_compilation_cache_dir", str(folder))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)


def _remove_cut_off_entries(function_name: str) -> bool:
    """Remove the function's entries that zlib cannot unpack, and say whether there were any.

    Where JAX packs with Zstandard instead, that is all of this function's entries, which are then
    compiled once more.
    """
    removed = False
    for entry in Path(_folder_in_use() or "").glob(f"{glob.escape(function_name)}*-cache"):
        with suppress(OSError):  # another job has removed it, or it is not ours to remove
            try:
                zlib.decompress(entry.read_bytes())
            except zlib.error:
                entry.unlink()
                removed = True
    return removed


@contextmanager
def mending() -> Iterator[None]:
    """Have JAX replace an entry that a full disk or a killed job has cut off.

    JAX never writes over an entry. It warns of one that it cannot read just before it compiles the
    function again, so an entry that is removed at that warning is written anew in the same run.
    """
    show_usually = warnings.showwarning
    has_said_so = False

    def show(message: Warning | str, *details: object, **keywords: object) -> None:
        nonlocal has_said_so
        trouble = _TROUBLE.match(str(message))
        if trouble and trouble["action"] == "reading" and _remove_cut_off_entries(trouble["name"]):
            return
        if trouble:
            if has_said_so:
                return
            has_said_so = True
            message = (
                f"the cache in {_folder_in_use()} fails, which costs time but changes no result. "
                f"{message}"
            )
        show_usually(message, *details, **keywords)  # type: ignore[arg-type]

    with warnings.catch_warnings():
        warnings.filterwarnings("always", _TROUBLE.pattern)
        warnings.showwarning = show
        yield
