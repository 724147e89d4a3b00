"""All-or-nothing changes to a large file.

HDF5 updates its index in place, so a process that dies, or a disk that fills, in mid-write can ruin
every frame in the file. Here only the bytes past the old end go straight to the disk, which harms
nothing. The few that replace old ones wait in memory, and then go to a journal beside the file
before they go to their place. A journal that exists is complete, and whoever opens the file next
applies it.

A reader takes no lock, so it never holds the writer up. The file grows by a byte before any old
byte is replaced: as long as its length stands still, what the reader sees through the journal is
one commit.
"""

import io
import os
import signal
import struct
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from jaxmag.aliases import Unchecked
from jaxmag.io.files import whole_file
from jaxmag.io.lease import leased

_RECORD = struct.Struct("<QQ")  # offset and length, before the bytes
Bytes = bytes | bytearray | memoryview
Writes = list[tuple[int, bytes]]  # each with its offset in the file


def journal_of(path: Path) -> Path:
    return path.with_name(path.name + ".journal")


class Overlay(io.RawIOBase):
    """A file as it would be after some writes. Those that replace old bytes stay in memory."""

    def __init__(self, file: io.FileIO, writes: Writes) -> None:
        self.file = file
        self.writes = writes
        self.position = 0
        ends = [offset + len(data) for offset, data in writes]
        self.old_end = max([file.seek(0, os.SEEK_END), *ends])
        self.size = self.old_end
        self.error: OSError | None = None

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        origins = {os.SEEK_SET: 0, os.SEEK_CUR: self.position, os.SEEK_END: self.size}
        self.position = origins[whence] + offset
        return self.position

    def readinto(self, buffer: Unchecked[Bytes]) -> int:  # type: ignore[override]
        view = memoryview(buffer).cast("B")
        start = self.position
        self.file.seek(start)
        on_disk = self.file.read(len(view))
        view[:] = on_disk.ljust(len(view), b"\0")
        for offset, data in self.writes:
            low = max(start, offset)
            high = min(start + len(view), offset + len(data))
            if low < high:
                view[low - start : high - start] = memoryview(data)[low - offset : high - offset]
        self.position += len(view)
        return len(view)

    def write(self, buffer: Unchecked[Bytes]) -> int:  # type: ignore[override]
        data = memoryview(buffer).cast("B")
        # The first bytes, which would replace old ones, are held in memory.
        n_held = len(data) if self.error else max(0, self.old_end - self.position)
        try:
            _write_at(self.file, self.position + n_held, data[n_held:])
        except OSError as error:  # HDF5 cannot recover from an error, so it finishes in memory
            self.error = error
            n_held = len(data)
        if n_held:
            self.writes.append((self.position, bytes(data[:n_held])))
        self.position += len(data)
        self.size = max(self.size, self.position)
        return len(data)

    def truncate(self, size: int | None = None) -> int:
        """Only ever lengthens the file: HDF5 ignores bytes past its end."""
        self.size = max(self.size, size or 0)
        return self.size


def _read_journal(path: Path) -> Writes:
    """The writes that the journal of `path` holds; none if there is no journal."""
    try:
        raw = journal_of(path).read_bytes()
    except FileNotFoundError:
        return []
    writes = []
    position = 0
    while position < len(raw):
        offset, length = _RECORD.unpack_from(raw, position)
        position += _RECORD.size
        writes.append((offset, raw[position : position + length]))
        position += length
    return writes


def _write_journal(path: Path, writes: Writes) -> None:
    records = [_RECORD.pack(offset, len(data)) + data for offset, data in writes]
    with whole_file(journal_of(path), overwrite=True) as scratch:
        scratch.write_bytes(b"".join(records))


def _write_at(file: io.FileIO, offset: int, data: memoryview) -> None:
    file.seek(offset)
    while data:  # an unbuffered write may be short
        data = data[file.write(data) :]


def _write_through(file: io.FileIO, writes: Writes) -> None:
    """Put the writes of a journal in their places."""
    file.truncate(file.seek(0, os.SEEK_END) + 1)  # tells the readers
    for offset, data in writes:
        _write_at(file, offset, memoryview(data))
    os.fsync(file.fileno())


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold Ctrl-C and SIGTERM back until the block ends.

    In HDF5's callbacks, what a handler raises could be swallowed together with a write.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    received: list[int] = []
    handlers = {}
    for number in (signal.SIGINT, signal.SIGTERM):
        if callable(signal.getsignal(number)):
            handlers[number] = signal.signal(number, lambda number, _: received.append(number))
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if received:
            signal.raise_signal(received[0])


def _is_at(path: Path, file: io.IOBase) -> bool:
    """Whether the open `file` still has this name."""
    with suppress(FileNotFoundError):
        return os.path.samestat(os.fstat(file.fileno()), path.stat())
    return False


class Committed(Overlay):
    """The open `file` at `path`, as of its last commit.

    If another comes, this is `outdated` and reads as zeros.
    """

    def __init__(self, path: Path, file: io.FileIO) -> None:
        self._length = os.fstat(file.fileno()).st_size
        self.outdated = False
        writes = _read_journal(path)
        super().__init__(file, writes if _is_at(path, file) else [])

    def readinto(self, buffer: Unchecked[Bytes]) -> int:  # type: ignore[override]
        count = super().readinto(buffer)
        self.outdated |= os.fstat(self.file.fileno()).st_size != self._length
        if self.outdated:
            memoryview(buffer).cast("B")[:] = bytes(count)
        return count


@contextmanager
def transaction(path: Path) -> Iterator[Overlay]:
    """A file object whose writes all take effect on leaving the block, or none do."""
    try:
        with _uninterrupted(), open(path, "rb+", buffering=0) as file:
            unfinished = _read_journal(path)
            if unfinished:
                _write_through(file, unfinished)
            overlay = Overlay(file, [])
            yield overlay
            if overlay.error:
                raise overlay.error

            file.truncate(overlay.size)
            os.fsync(file.fileno())
            if overlay.writes:
                _write_journal(path, overlay.writes)
                _write_through(file, overlay.writes)
            # should it survive a loss of power, applying it again is harmless
            journal_of(path).unlink(missing_ok=True)
    except OSError as error:
        if error.errno is None or error.filename:
            raise
        raise OSError(error.errno, error.strerror, str(path)) from None


@contextmanager
def sole_writer(path: Path) -> Iterator[None]:
    """Refuse a second writer.

    The lock is on a file of its own, since HDF5's readers lock the data.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    with ExitStack() as held:
        try:
            held.enter_context(_locked(path.with_name(f".{path.name}.lock")))
            is_alone = True
        except BlockingIOError:
            is_alone = False
        except NotImplementedError:
            is_alone = held.enter_context(leased(path.with_name(f".{path.name}.lease")))
        if not is_alone:
            raise RuntimeError(
                f"another run is writing {path}: wait for it to end, or choose another name"
            )
        yield


@contextmanager
def _locked(lock: Path) -> Iterator[None]:
    """Hold `flock` on this file.

    Raises BlockingIOError if it is taken, and NotImplementedError if there is none.
    """
    try:
        from fcntl import LOCK_EX, LOCK_NB, flock
    except ImportError:
        raise NotImplementedError("this system has no flock") from None
    while True:
        with open(lock, "a") as file:
            try:
                flock(file, LOCK_EX | LOCK_NB)
            except BlockingIOError:
                raise
            except OSError as error:
                lock.unlink(missing_ok=True)
                raise NotImplementedError("this file system has no flock") from error
            # the last writer removed it meanwhile, and the next would not see this lock
            if not _is_at(lock, file):
                continue
            try:
                yield
            finally:
                lock.unlink(missing_ok=True)
            return
