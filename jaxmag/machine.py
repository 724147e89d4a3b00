"""How many cores and how much memory this process may use."""

import os
import sys
from pathlib import Path


def host_cores() -> int:
    """The cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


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


def host_memory() -> int | None:
    """The bytes of main memory that this process may use, if they are known."""
    if sys.platform == "win32":
        return None
    return min([os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), *_cgroup_limits()])
