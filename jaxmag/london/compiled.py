"""How kernels are compiled.

They know angular momenta only as numbers, so one compilation serves every molecule.
"""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar, cast

import numba
from numba.core import event

from jaxmag import waiting

Function = TypeVar("Function", bound=Callable)

# Fused multiply-adds and reordered sums, but no assumption that numbers are finite.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}}
_SOURCE = hashlib.sha256(
    b"".join(map(Path.read_bytes, sorted(Path(__file__).parent.rglob("*.py"))))
).hexdigest()[:12]


class _Announcer(event.Listener):
    def on_start(self, _: event.Event) -> None:
        waiting.announce(waiting.ENGINE, True)

    def on_end(self, _: event.Event) -> None:
        waiting.announce(waiting.ENGINE, False)


event.register("numba:compile", _Announcer())


def kernel(function: Function) -> Function:
    """Compile on first use, and keep the result on disk where there is a place for it."""
    # Numba files a kernel under its name and watches its own file alone, though it holds the
    # kernels that it calls.
    function.__qualname__ += f"_{_SOURCE}"
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))  # type: ignore[call-overload]
    except RuntimeError:  # neither the package's folder nor the home can be written to
        return cast(Function, numba.njit(**_OPTIONS)(function))  # type: ignore[call-overload]
