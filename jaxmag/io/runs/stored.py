"""Reading an H5MD file, even while its run is still being written."""

import json
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TypeVar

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

_PIECE_BYTES = 2**24
_PIECE_FRAMES = 2**16
_READS_IN_A_PIECE = 16  # each is brief enough to fit between two commits


class StoredRun:
    """A file's run as of the moment that it was opened: its `frames` so far, and the `final` state
    that follows them.

    A writer only ever adds frames, so these can be read piece by piece, each from whatever commit
    is the last by then.
    """

    def __init__(self, path: Path, last_commit: Callable[[], Committed]) -> None:
        self.path, self._last_commit = path, last_commit
        while (head := self._attempt(last_commit(), self._read_head)) is None:
            pass
        (
            parameters,
            arrays,
            of_sweep,
            self.frames,
            self.last_step,
            (self.has_dipoles, self._has_momenta),
        ) = head
        with self._blaming_the_file():
            self.settings, self.versions, self._symbols = (
                json.loads(parameters[name]) for name in ("settings", "versions", "symbols")
            )
            self.field, self.masses, self.charges = (
                parameters[name] for name in ("field", "masses", "charges")
            )
            self.cell = parameters.get("cell")
            described = in_description(self.settings.get("model"))
            self._electrons = json.loads(parameters.get("electrons", "null")) or (
                described._asdict() if described else {}
            )
            self.final = restart.as_snapshot(arrays, of_sweep, self.settings)
        self.shape = self.final.status.shape
        size = math.prod(self.shape) * frame_bytes(self.masses.shape[-1])
        self._piece = max(1, min(_PIECE_FRAMES, _PIECE_BYTES // size))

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

    def _read_head(self, file: h5py.File) -> tuple:
        if "parameters" not in file or "format_version" not in file["parameters"].attrs:
            raise ValueError(f"{self.path} is an HDF5 file, but jaxmag did not write it")
        check_version(self.path, int(file["parameters"].attrs["format_version"]), VERSION)
        parameters, arrays = (
            {k: x[()] for k, x in datasets(file[name]).items()}
            for name in ("parameters", "restart")
        )
        steps = file[f"{POSITION}/step"]
        last_step = int(steps[-1]) if len(steps) else 0
        arrays = {name: np.asarray(value) for name, value in arrays.items()}
        optional = DIPOLE in file, MOMENTUM in file
        return (
            parameters,
            arrays,
            bool(file["restart"].attrs["swept"]),
            len(steps),
            last_step,
            optional,
        )

    def pieces(self, first: int = 0) -> Iterator[slice]:
        """The frames from `first` on, in parts that take little memory."""
        return (slice(low, low + self._piece) for low in range(first, self.frames, self._piece))

    def _series(self, path: str, frames: slice, unit: float, *shape: int) -> np.ndarray:
        """With the frames as the first axis."""
        rows, size, done = range(self.frames)[frames], max(1, self._piece // _READS_IN_A_PIECE), 0
        values = np.empty((len(rows), *shape))

        def read_on(source: Committed, file: h5py.File) -> None:
            nonlocal done
            dataset = file[path]
            while part := rows[done : done + size]:
                found = dataset[part[0] : part[-1] + 1 : part.step]
                if source.outdated:
                    return
                np.multiply(
                    found.reshape(len(part), *shape), unit, out=values[done : done + len(part)]
                )
                done += len(part)

        while done < len(rows):
            source = self._last_commit()
            self._attempt(source, partial(read_on, source))
        return values

    def values(self, name: str, frames: slice, *shape: int) -> np.ndarray:
        """A series in atomic units, of shape (*runs, frames, *shape)."""
        values = self._series(f"{name}/value", frames, UNITS[name][1], *self.shape, *shape)
        return np.moveaxis(values, 0, len(self.shape))

    def read(self, frames: slice) -> Trajectory:
        total, atoms, dt = (
            self.values(TOTAL, frames),
            self.masses.shape[-1],
            self.settings.get("dt"),
        )
        arrays = {
            "times": np.broadcast_to(
                self._series(f"{POSITION}/time", frames, units.ps), total.shape
            ),
            "positions": self.values(POSITION, frames, atoms, 3),
            "momenta": self.values(VELOCITY, frames, atoms, 3) * self.masses[..., None, :, None],
            "total_energy": total,
            "field": self.field,
            "masses": self.masses,
            "charges": self.charges,
            "dipoles": self.values(DIPOLE, frames, 3) if self.has_dipoles else None,
            "cell": self.cell,
            "dt": None if dt is None else np.full(self.shape, dt, float),
        }
        if self._has_momenta:
            arrays["momenta"] = self.values(MOMENTUM, frames, atoms, 3)
            arrays["stored_velocities"] = self.values(VELOCITY, frames, atoms, 3)
        symbols = self._symbols and tuple(self._symbols)
        return Trajectory(
            **jax.device_put(arrays),
            status=self.final.status,
            final=self.final,
            symbols=symbols,
            **self._electrons,
        )

    def energy_error(self) -> np.ndarray:
        """`Trajectory.energy_error`, in constant memory."""
        origin, sums = self.values(TOTAL, slice(0, 1)), np.zeros((2, *self.shape))
        for piece in self.pieces():
            change = self.values(TOTAL, piece) - origin
            sums += change.sum(axis=-1), (change**2).sum(axis=-1)
        mean, square = sums / max(1, self.frames)
        return np.where(
            np.asarray(self.final.status) == 0, np.sqrt(np.maximum(square - mean**2, 0.0)), np.nan
        )


@contextmanager
def opened(path: Path) -> Iterator[StoredRun]:
    require_x64()
    with open(path, "rb", buffering=0) as file:
        yield StoredRun(path, partial(Committed, path, file))
