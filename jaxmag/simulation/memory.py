"""Refusal of output that cannot fit, before any of it is computed."""

import jax

from jaxmag.machine import host_memory

_COPIES = 2  # the frames are rearranged once on their way out


def memory_limit() -> int | None:
    """The bytes that the default device can hold, if they are known."""
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit") or host_memory()


def frame_bytes(atoms: int) -> int:
    return 8 * (6 * atoms + 5)  # positions and momenta; the time, the energy and the dipole


def check_output_fits(runs: int, frames: int, atoms: int, remedy: str) -> None:
    size = runs * frames * frame_bytes(atoms)
    if size > 2**24 and (limit := memory_limit()) is not None and _COPIES * size > limit:
        raise OutputTooLarge(
            f"the output is too large for memory: {runs:,} run{'s' * (runs > 1)} of {frames:,} frames would take "
            f"{size / 1e9:,.1f} GB, twice that while they are assembled, and there are {limit / 1e9:,.1f} GB. "
            f"{remedy}"
        )


class OutputTooLarge(ValueError, MemoryError):
    """Both a bad argument and a lack of memory, so that either `except` catches it."""
