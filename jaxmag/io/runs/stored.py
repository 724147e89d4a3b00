"""Reading an H5MD file, even while its run is still being written."""

import json
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import NamedTuple, TypeVar

import h5py
import jax
import numpy as np

from jaxmag import units
from jaxmag.checks import require_x64
from jaxmag.io.files import check_version
from jaxmag.io.journal import Committed
from jaxmag.io.runs import restart
from jaxmag.io.runs.h5md import (
    DIPOLE,
    MOMENTUM,
    POSITION,
    TOTAL,
    UNITS,
    VELOCITY,
    VERSION,
    datasets,
)
from jaxmag.io.spin import in_description
from jaxmag.simulation.memory import frame_bytes
from jaxmag.simulation.trajectory import Trajectory

T = TypeVar("T")

# Tuned limits on a chunk, which is the frames that are in memory at a time.
_CHUNK_BYTES = 2**24
_CHUNK_FRAMES = 2**16
_READS_IN_A_CHUNK = 16  # each is brief enough to fit between two commits


class _Head(NamedTuple):
    """All of a file but its time series, as read from one commit."""

    parameters: dict
    restart: restart.Arrays
    of_sweep: bool
    frames: int
    last_step: int
    has_dipoles: bool
    has_momenta: bool


class StoredRun:
    """A file's run as it was when it was opened: its `frames` so far, and its `final` state.

    A writer only ever adds frames, so these can be read chunk by chunk, each from whatever commit
    is the last by then. `shape` is that of the batch of runs.
    """

    def __init__(self, path: Path, last_commit: Callable[[], Committed]) -> None:
        self.path = path
        self._last_commit = last_commit
        head = None
        while head is None:
            head = self._attempt(last_commit(), self._read_head)
        self.frames = head.frames
        self.last_step = head.last_step
        self.has_dipoles = head.has_dipoles
        self._has_momenta = head.has_momenta

        parameters = head.parameters
        with self._blaming_the_file():
            self.settings = json.loads(parameters["settings"])
            self.versions = json.loads(parameters["versions"])
            self._symbols = json.loads(parameters["symbols"])
            self.field = parameters["field"]
            self.masses = parameters["masses"]
            self.charges = parameters["charges"]
            self.cell = parameters.get("cell")
            self._electrons = json.loads(parameters.get("electrons", "null"))
            if not self._electrons:
                described = in_description(self.settings.get("model"))
                self._electrons = described._asdict() if described else {}
            self.final = restart.as_snapshot(head.restart, head.of_sweep, self.settings)

        self.shape = self.final.status.shape
        bytes_per_frame = math.prod(self.shape) * frame_bytes(self.masses.shape[-1])
        self._chunk_frames = max(1, min(_CHUNK_FRAMES, _CHUNK_BYTES // bytes_per_frame))

    @contextmanager
    def _blaming_the_file(self) -> Iterator[None]:
        try:
            yield
        except KeyError as error:
            raise ValueError(f"{self.path} is damaged: {error}") from None

    def _attempt(self, source: Committed, read: Callable[[h5py.File], T]) -> T | None:
        """`read(file)`, or None if another commit came in between."""
        try:
            try:
                file = h5py.File(source, "r")
            except (OSError, OverflowError) as error:
                raise ValueError(
                    f"{self.path} is not an HDF5 file, or is damaged: {error}"
                ) from None
            with file, self._blaming_the_file():
                result = read(file)
        except Exception:  # HDF5 fails in many ways on what an outdated source gives it
            if source.outdated:
                return None
            raise
        return None if source.outdated else result

    def _read_head(self, file: h5py.File) -> _Head:
        if "parameters" not in file or "format_version" not in file["parameters"].attrs:
            raise ValueError(f"{self.path} is an HDF5 file, but jaxmag did not write it")
        check_version(self.path, int(file["parameters"].attrs["format_version"]), VERSION)
        parameters = {name: data[()] for name, data in datasets(file["parameters"]).items()}
        state = {name: np.asarray(data[()]) for name, data in datasets(file["restart"]).items()}
        steps = file[f"{POSITION}/step"]
        return _Head(
            parameters=parameters,
            restart=state,
            of_sweep=bool(file["restart"].attrs["swept"]),
            frames=len(steps),
            last_step=int(steps[-1]) if len(steps) else 0,
            has_dipoles=DIPOLE in file,
            has_momenta=MOMENTUM in file,
        )

    def chunks(self, first: int = 0) -> Iterator[slice]:
        """The frames from `first` on, in slices that take little memory."""
        for start in range(first, self.frames, self._chunk_frames):
            yield slice(start, start + self._chunk_frames)

    def _series(self, path: str, frames: slice, unit: float, *shape: int) -> np.ndarray:
        """The dataset at `path` times `unit`, of shape (frames, *shape).

        It is read a little at a time. After a new commit, reading goes on where it had come to.
        """
        rows = range(self.frames)[frames]
        rows_per_read = max(1, self._chunk_frames // _READS_IN_A_CHUNK)
        values = np.empty((len(rows), *shape))
        n_done = 0

        def read_on(source: Committed, file: h5py.File) -> None:
            nonlocal n_done
            dataset = file[path]
            while n_done < len(rows):
                part = rows[n_done : n_done + rows_per_read]
                as_stored = dataset[part[0] : part[-1] + 1 : part.step]
                if source.outdated:
                    return
                target = values[n_done : n_done + len(part)]
                np.multiply(as_stored.reshape(target.shape), unit, out=target)
                n_done += len(part)

        while n_done < len(rows):
            source = self._last_commit()
            self._attempt(source, partial(read_on, source))
        return values

    def values(self, name: str, frames: slice, *shape: int) -> np.ndarray:
        """A series in atomic units, of shape (*runs, frames, *shape)."""
        values = self._series(f"{name}/value", frames, UNITS[name].size, *self.shape, *shape)
        return np.moveaxis(values, 0, len(self.shape))

    def read(self, frames: slice) -> Trajectory:
        """These frames as a run, whose `final` state is always the end of the file."""
        n_atoms = self.masses.shape[-1]
        total_energy = self.values(TOTAL, frames)
        times = self._series(f"{POSITION}/time", frames, units.ps)
        dt = self.settings.get("dt")
        arrays = {
            "times": np.broadcast_to(times, total_energy.shape),
            "positions": self.values(POSITION, frames, n_atoms, 3),
            "total_energy": total_energy,
            "field": self.field,
            "masses": self.masses,
            "charges": self.charges,
            "dipoles": self.values(DIPOLE, frames, 3) if self.has_dipoles else None,
            "cell": self.cell,
            "dt": None if dt is None else np.full(self.shape, dt, float),
        }
        velocities = self.values(VELOCITY, frames, n_atoms, 3)
        if self._has_momenta:
            arrays["momenta"] = self.values(MOMENTUM, frames, n_atoms, 3)
            arrays["stored_velocities"] = velocities
        else:  # in place, since a long run may fill much of the memory
            arrays["momenta"] = np.multiply(
                velocities, self.masses[..., None, :, None], out=velocities
            )
        symbols = self._symbols and tuple(self._symbols)
        return Trajectory(
            **jax.device_put(arrays),
            status=self.final.status,
            final=self.final,
            symbols=symbols,
            **self._electrons,
        )

    def energy_error(self) -> np.ndarray:
        """The standard deviation of each run's total energy, in constant memory; NaN if it failed.

        The sums are of the changes since the first frame, which keeps their rounding small.
        """
        first_energy = self.values(TOTAL, slice(0, 1))
        total = np.zeros(self.shape)
        total_of_squares = np.zeros(self.shape)
        for frames in self.chunks():
            change = self.values(TOTAL, frames) - first_energy  # (*runs, frames)
            total += change.sum(axis=-1)
            total_of_squares += (change**2).sum(axis=-1)
        n_frames = max(1, self.frames)
        variance = total_of_squares / n_frames - (total / n_frames) ** 2
        deviation = np.sqrt(np.maximum(variance, 0.0))
        return np.where(np.asarray(self.final.status) == 0, deviation, np.nan)


@contextmanager
def opened(path: Path) -> Iterator[StoredRun]:
    """The run in an H5MD file, whose frames can be read within the block."""
    require_x64()
    with open(path, "rb", buffering=0) as file:
        yield StoredRun(path, partial(Committed, path, file))
