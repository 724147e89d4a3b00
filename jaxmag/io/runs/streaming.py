"""Long runs, written chunk by chunk and resumed to the bit."""

import itertools
import json
import math
import time
from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from jaxmag import printing, units
from jaxmag.aliases import FieldLike, FieldsLike, ModelLike, PathLike, ScalarLike, Unchecked
from jaxmag.checks import as_field, as_fields, is_traced
from jaxmag.io.files import refuse_existing, whole_file
from jaxmag.io.journal import sole_writer
from jaxmag.io.propagators import describe_propagator
from jaxmag.io.runs import extxyz
from jaxmag.io.runs.background import in_background
from jaxmag.io.runs.saving import is_extxyz, shared_times, store_of
from jaxmag.io.same_work import refuse_both
from jaxmag.models.input_mistakes import raise_at_start
from jaxmag.propagators.interface import AbstractPropagator
from jaxmag.propagators.snapshot import Snapshot
from jaxmag.propagators.state import State
from jaxmag.simulation.begin import begin
from jaxmag.simulation.chunks import Chunk, chunks
from jaxmag.simulation.collect import as_trajectory
from jaxmag.simulation.layout import at_one_field, over_fields, warn_of_slips
from jaxmag.simulation.progress import counter
from jaxmag.simulation.request import DEFAULT, Request, as_request, as_start
from jaxmag.simulation.trajectory import Trajectory
from jaxmag.status import Status

_CHUNK_BYTES = 2**23  # of positions
_CHUNK_SECONDS = 0.7


class SavedRun(NamedTuple):
    """The outcome of `simulate_to_file`. `jaxmag.load(path)` gives the frames.

    Attributes:
        path: The file.
        frames: How many frames it holds.
        status: Each run's `Status`.
        energy_error: The standard deviation of each run's total energy; NaN for a failed run.
        final: The state that continues the runs.
    """

    path: Path
    frames: int
    status: np.ndarray
    energy_error: np.ndarray
    final: Snapshot

    @printing.summary
    def __repr__(self) -> str:
        size = printing.batch_of(self.status.shape, "runs") + printing.counted(self.frames, "frame")
        rows = {
            "ends at": f"{printing.span(np.asarray(self.final.time) / units.fs, 'g')} fs",
            "energy error": f"{printing.span(self.energy_error, '.2e')} hartree",
            "status": printing.statuses(self.status),
        }
        return printing.block(f"SavedRun: {size} in {self.path}", rows)


def simulate_to_file(
    path: PathLike,
    model: ModelLike,
    start: Unchecked[State],
    *,
    field: Unchecked[FieldLike | None] = None,
    fields: Unchecked[FieldsLike | None] = None,
    dt: Unchecked[ScalarLike],
    steps: Unchecked[int],
    save_every: Unchecked[int] = 1,
    propagator: Unchecked[AbstractPropagator] = DEFAULT,
    resume: bool = False,
    overwrite: bool = False,
    throw: bool | None = None,
    notes: dict | None = None,
    progress: bool = False,
    paired: Unchecked[bool] = False,
) -> SavedRun:
    """`simulate` (with `field`) or `sweep` (with `fields`) into a file, in constant memory.

    A chunk is written about every second. The file survives an interruption at any moment, and
    `load` can read it while it grows.

    Args:
        path: Ends in .h5md, .h5 or .hdf5 for H5MD, or in .extxyz or .xyz for a single run as
            extended XYZ. That cannot hold the restart state, so it gets an H5MD file beside it,
            whose name adds ".h5md".
        model: A model, or any object with `masses`, `charges` and `evaluate`.
        start: A `State`, a batch of them, or an earlier run's `.final`.
        field: One field in B0: a 3-vector, or a number meaning along z.
        fields: Many fields, of shape (n, 3) or (n,).
        dt: The length of a whole step, in atomic units.
        steps: How many steps the file is to have in the end; a multiple of `save_every`.
        save_every: The steps from one saved frame to the next.
        propagator: How a step is taken; `EXP()` by default.
        resume: Go on from the end of the file, to the frames of an unbroken run bit for bit. This
            begins the run if there is no file, lengthens it if `steps` has grown, and refuses any
            other change.
        overwrite: Replace a file that exists.
        throw: Raise if a run fails. By default this is so for one `field`.
        notes: Anything that JSON can hold, which is kept for `load_settings`.
        progress: Show a progress bar.
        paired: With `fields`: the starts' first axis goes with the fields, as in `sweep`.

    Returns:
        The number of frames, and each run's status, energy error and last state.
    """
    from jaxmag.io.runs import h5md
    from jaxmag.io.runs.resuming import resume_run
    from jaxmag.io.runs.stored import opened

    if (field is None) == (fields is None):
        raise TypeError("simulate_to_file needs either field= or fields=")
    if paired and fields is None:
        raise TypeError("paired=True pairs the starts with fields=, but a single field= is given")
    refuse_both(resume, overwrite)
    if jax.process_count() > 1:
        raise ValueError(
            "simulate_to_file runs on one host. Across hosts, use sweep, and save on process 0"
        )
    request = as_request(model, propagator, dt, steps, save_every)
    start = as_start(request.model, start)
    layout = (
        at_one_field(start, as_field(field))
        if fields is None
        else over_fields(start, as_fields(fields), paired)
    )
    _refuse_tracers(request, layout.runs)
    path, settings = Path(path), _settings(request, notes)
    text = path if is_extxyz(path, layout.shape) else None
    store = store_of(path) if text else path
    # The clock counts from the start, so that it does not depend on where the chunks were cut.
    origin = (
        float(shared_times(np.asarray(start.time)[..., None])[0])
        if isinstance(start, Snapshot)
        else 0.0
    )

    def as_run(chunk: Chunk) -> tuple[Trajectory, h5md.Clock]:
        steps = request.save_every * (chunk.first + np.arange(chunk.frames.total_energy.shape[-1]))
        clock = h5md.Clock(steps, origin + settings["dt"] * steps)
        times = np.broadcast_to(clock.times, chunk.frames.total_energy.shape)
        return as_trajectory(request, layout, times, chunk.frames, chunk.state), clock

    def write(chunk: Chunk) -> None:
        h5md.append(store, *as_run(chunk))
        _export(store, text, chunk.first)

    with sole_writer(store):
        if resume and store.exists():
            request, state, done, began = resume_run(store, request, layout, settings)
            # the file has it in ps
            origin = origin if math.isclose(origin, began, rel_tol=1e-13) else began
        else:
            for name in (path, store):
                refuse_existing(name, overwrite, "" if resume else "resume it, ")
            warn_of_slips(request, layout)
            state, done = begin(request, layout), 0
            _refuse_tracers(state)
            if not layout.shape:
                raise_at_start(request.model, state.positions, state.field, state.status)
            h5md.create(store, *as_run(next(chunks(request, layout, state))), settings, overwrite)
        _export(store, text, 0)
        steps = done * request.save_every
        with (
            counter("Simulating", request.steps, progress, steps) as count,
            in_background(write) as hand_over,
        ):
            for chunk in _gathered(chunks(request, layout, state, done + 1), len(layout.shape)):
                count(chunk.steps - steps)
                if chunk.frames.total_energy.size:
                    hand_over(chunk)
                state, steps = chunk.state, chunk.steps
        if (status := np.asarray(state.status)).any():
            _export(store, text, 0)  # marks the frames with the failure
        with opened(store) as stored:
            final = layout.end.of(state, time=stored.final.time)
            saved = SavedRun(path, stored.frames, status, stored.energy_error(), final)

    if status.any() and (fields is None if throw is None else throw):
        raise RuntimeError(
            f"{Status(status[status != 0][0]).message}. The frames up to the failure are in {path}"
        )
    return saved


def _gathered(parts: Iterator[Chunk], axis: int) -> Iterator[Chunk]:
    """Quick chunks joined into longer ones, since each write waits for the disk.

    A chunk without frames stays alone.
    """
    held, due = list[Chunk](), time.monotonic() + _CHUNK_SECONDS
    for chunk in itertools.chain(parts, [None]):
        empty = chunk is None or not chunk.frames.total_energy.size
        held += [] if chunk is None or empty else [chunk]
        if held and (
            empty
            or time.monotonic() > due
            or sum(one.frames.positions.nbytes for one in held) > _CHUNK_BYTES
        ):
            frames = jax.tree.map(lambda *x: np.concatenate(x, axis), *(one.frames for one in held))
            yield held[-1]._replace(first=held[0].first, frames=frames)
            held, due = [], time.monotonic() + _CHUNK_SECONDS
        if chunk is not None and empty:
            yield chunk


def _refuse_tracers(*trees: object) -> None:
    if is_traced(trees):
        raise TypeError(
            "simulate_to_file writes files, so it cannot be transformed: use simulate or sweep"
        )


def _settings(request: Request, notes: dict | None) -> dict:
    settings = {
        "model": request.model.describe(),
        "propagator": describe_propagator(request.propagator),
        "dt": float(request.dt),
        "steps": request.steps,
        "save_every": request.save_every,
        "notes": notes,
    }
    return json.loads(json.dumps(settings))


def _export(store: Path, text: Path | None, first: int) -> None:
    """Copy the frames from `first` on to the extended XYZ file, which is replaced if `first` is 0."""
    from jaxmag.io.runs.stored import opened

    if text is None:
        return
    with (
        opened(store) as stored,
        nullcontext(text) if first else whole_file(text, overwrite=True) as target,
    ):
        for chunk in stored.pieces(first):
            extxyz.append_frames(target, stored.read(chunk))
