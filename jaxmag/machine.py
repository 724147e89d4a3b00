"""How many cores and how much memory this process may use."""

import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_ROOT = Path("/")


def _cgroup_settings(controller: str, unified: str, *separate: str) -> Iterator[list[int]]:
    """The numbers in the `unified` file, or in the `separate` ones of version 1, for each group
    around this process.
    """
    try:
        groups = [
            line.split(":", 2) for line in (_ROOT / "proc/self/cgroup").read_text().splitlines()
        ]
    except OSError:
        return
    for _, controllers, group in groups:
        for folder in (
            (Path(group), *Path(group).parents)
            if controller in (controllers or controller).split(",")
            else ()
        ):
            files = [
                _ROOT / f"sys/fs/cgroup/{controllers}/{folder}/{x}"
                for x in (separate if controllers else [unified])
            ]
            with suppress(OSError, ValueError):  # no such group, or no limit
                yield [int(word) for file in files for word in file.read_text().split()]


def host_cores() -> int:
    """The cores that this process may run on, or as many as the quota of a container or a batch
    system is worth.
    """
    quotas = _cgroup_settings("cpu", "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    return min([cores, *(math.ceil(quota / period) for quota, period in quotas if quota > 0)])


def host_threads() -> int:
    """`host_cores`, or fewer if OMP_NUM_THREADS says so."""
    asked = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    return min(host_cores(), int(asked)) if asked.isdecimal() and int(asked) else host_cores()


def host_memory() -> int | None:
    """The bytes of main memory that this process may use, if they are known."""
    if sys.platform == "win32":
        return None
    limits = (
        limit for (limit,) in _cgroup_settings("memory", "memory.max", "memory.limit_in_bytes")
    )
    return min([os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), *limits])
