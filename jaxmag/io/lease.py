"""Keeping a second writer out on a file system without locks, such as Lustre without `flock`.

The writer creates a lease file that holds a token of its own, and touches it every second. Whoever
finds a lease watches it: one that changes has a living holder, and one that stands still was left
by a process that was killed. Only changes are watched for, so the clocks of different hosts need
not agree.
"""

import os
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

_HEARTBEAT_SECONDS = 1.0
# after which a lease counts as abandoned; a busy file server can stall for several seconds
_MISSED_HEARTBEATS = 15


class _Sighting(NamedTuple):
    token: bytes
    modified: int


def _look_at(lease: Path) -> _Sighting | None:
    """None if there is no lease.

    It is opened, since a network file system may answer a plain `stat` from its cache.
    """
    try:
        with open(lease, "rb") as file:
            return _Sighting(file.read(), os.fstat(file.fileno()).st_mtime_ns)
    except FileNotFoundError:
        return None


def _is_held(lease: Path, token: bytes) -> bool:
    sighting = _look_at(lease)
    return sighting is not None and sighting.token == token


def _create(lease: Path, token: bytes) -> bool:
    """False if the lease exists."""
    try:
        with open(lease, "xb") as file:
            file.write(token)
    except FileExistsError:
        return False
    return True


def _acquire(lease: Path, token: bytes) -> bool:
    """False if another process holds the lease."""
    if _create(lease, token):
        return True

    first_sighting = _look_at(lease)
    for _ in range(_MISSED_HEARTBEATS):
        time.sleep(_HEARTBEAT_SECONDS)
        sighting = _look_at(lease)
        if sighting is None:
            return _create(lease, token)
        if sighting != first_sighting:
            return False

    # Several may take an abandoned lease over at once. The last to write has it (Fischer's
    # protocol).
    lease.write_bytes(token)
    time.sleep(_HEARTBEAT_SECONDS)
    return _is_held(lease, token)


@contextmanager
def leased(lease: Path) -> Iterator[bool]:
    """Hold the file `lease` during the block, which is given False if another process holds it."""
    token = uuid.uuid4().hex.encode()
    if not _acquire(lease, token):
        yield False
        return
    finished = threading.Event()

    def keep_alive() -> None:
        while not finished.wait(_HEARTBEAT_SECONDS):
            with suppress(OSError):
                if _is_held(lease, token):
                    os.utime(lease)

    heartbeat = threading.Thread(target=keep_alive, daemon=True)
    heartbeat.start()
    try:
        yield True
    finally:
        finished.set()
        heartbeat.join()
        if _is_held(lease, token):
            lease.unlink(missing_ok=True)
