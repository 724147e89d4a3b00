"""Refusal of output that cannot fit, before any of it is computed."""

import jax

from jaxmag.machine import host_memory

_COPIES = 2  # the frames are rearranged once on their way out
_ALWAYS_FITS = 2**24  # bytes, for which the machine is not even asked


def memory_limit() -> int | None:
    """The bytes that the default device can hold, if they are known."""
    statistics = jax.local_devices()[0].memory_stats() or {}  # a CPU has none
    return statistics.get("bytes_limit") or host_memory()


def frame_bytes(atoms: int) -> int:
    """The size of one frame of one run."""
    return 8 * (6 * atoms + 5)  # positions and momenta; the time, the energy and the dipole


def check_output_fits(runs: int, frames: int, atoms: int, remedy: str) -> None:
    """Raise `OutputTooLarge`, whose message ends with the `remedy`, unless the frames fit."""
    size = runs * frames * frame_bytes(atoms)
    if size <= _ALWAYS_FITS:
        return
    limit = memory_limit()
    if limit is not None and _COPIES * size > limit:
        plural = "s" if runs > 1 else ""
        raise OutputTooLarge(
            f"the output is too large for memory: {runs:,} run{plural} of {frames:,} frames would "
            f"take {size / 1e9:,.1f} GB, twice that while they are assembled, and there are "
            f"{limit / 1e9:,.1f} GB. {remedy}"
        )


class OutputTooLarge(ValueError, MemoryError):
    """Both a bad argument and a lack of memory, so that either `except` catches it."""
