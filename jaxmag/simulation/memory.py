"""Refusal of output that cannot fit, before any of it is computed."""

import os
from pathlib import Path

import jax

_COPIES = 2  # the frames are rearranged once on their way out


def _cgroup_limits() -> list[int]:
    """The limits that a container or a batch system has set on this process."""
    try:
        groups = [line.split(":", 2) for line in Path("/proc/self/cgroup").read_text().splitlines()]
    except OSError:
        return []
    limits = []
    for _, controller, group in groups:
        name = "memory.limit_in_bytes" if controller else "memory.max"
        for folder in (Path(group), *Path(group).parents) if controller in ("", "memory") else ():
            try:
                limits.append(int(Path(f"/sys/fs/cgroup/{controller}/{folder}/{name}").read_text()))
            except (OSError, ValueError):  # no such group, or no limit
                continue
    return limits


def memory_limit() -> int | None:
    """The bytes that the default device can hold, if they are known."""
    if limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit"):
        return limit
    if not hasattr(os, "sysconf"):
        return None
    return min([os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), *_cgroup_limits()])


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
