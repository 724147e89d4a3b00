"""How kernels are compiled, and how they are kept on disk."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar, cast

import numba
from numba.core import event

from jaxmag import waiting

Function = TypeVar("Function", bound=Callable)

# Fused multiply-adds and reordered sums, but no assumption that numbers are finite.
_OPTIONS: dict = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}}


def _digest_of_this_folder() -> str:
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:12]


_SOURCE_DIGEST = _digest_of_this_folder()


class _Announcer(event.Listener):
    """Tells the user why nothing seems to happen while Numba compiles."""

    def on_start(self, _: event.Event) -> None:
        waiting.announce(waiting.ENGINE, True)

    def on_end(self, _: event.Event) -> None:
        waiting.announce(waiting.ENGINE, False)


event.register("numba:compile", _Announcer())


def kernel(function: Function) -> Function:
    """Compile on first use, and keep the result on disk where there is a place for it."""
    # Numba files a kernel under its name and watches only its own file, although the compiled code
    # also holds the kernels and tables of other files. So the name carries the digest of them all.
    function.__qualname__ += f"_{_SOURCE_DIGEST}"
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # neither the package's folder nor the home can be written to
        return cast(Function, numba.njit(**_OPTIONS)(function))


def inlined(function: Function) -> Function:
    """Mark a step of a kernel that is pasted into its caller, so that it costs no call."""
    return cast(Function, numba.njit(inline="always", **_OPTIONS)(function))
