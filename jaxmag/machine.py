"""How many cores and how much memory this process may use."""

import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_ROOT = Path("/")


def _cgroup_settings(controller: str, v2_file: str, *v1_files: str) -> Iterator[list[int]]:
    """The limits that each Linux control group around this process sets for a `controller`.

    Containers and batch systems set them. They are the numbers in the `v2_file` of cgroup version
    2, or in the `v1_files` of version 1. A group without a limit gives nothing.
    """
    try:
        memberships = (_ROOT / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for membership in memberships:
        _, controllers, group = membership.split(":", 2)  # version 2 names no controllers
        if controllers and controller not in controllers.split(","):
            continue
        names = v1_files if controllers else (v2_file,)
        for folder in (Path(group), *Path(group).parents):
            files = [_ROOT / f"sys/fs/cgroup/{controllers}/{folder}/{name}" for name in names]
            with suppress(OSError, ValueError):  # no such group, or no limit
                yield [int(word) for file in files for word in file.read_text().split()]


def host_cores() -> int:
    """The cores that this process may run on, or fewer if its quota of processor time is less."""
    quotas = _cgroup_settings("cpu", "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
    cores_by_quota = [math.ceil(quota / period) for quota, period in quotas if quota > 0]
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    return min([cores, *cores_by_quota])


def host_threads() -> int:
    """`host_cores`, or fewer if OMP_NUM_THREADS says so."""
    asked = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    return min(host_cores(), int(asked)) if asked.isdecimal() and int(asked) else host_cores()


def host_memory() -> int | None:
    """The bytes of main memory that this process may use, if they are known."""
    if sys.platform == "win32":
        return None
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    settings = _cgroup_settings("memory", "memory.max", "memory.limit_in_bytes")
    return min([physical, *(limit for (limit,) in settings)])
