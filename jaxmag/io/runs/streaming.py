"""Long runs, written chunk by chunk and resumed to the bit.

The run always goes into an H5MD file, the `store`. An extended XYZ file, the `text`, is a copy of
its frames. A second thread waits for the disk while the next chunk is computed.
"""

import json
import math
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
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

# Tuned: frames are written once they have waited this long, or their positions take this much.
_CHUNK_SECONDS = 0.7
_CHUNK_BYTES = 2**23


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
    if fields is None:
        layout = at_one_field(start, as_field(field))
    else:
        layout = over_fields(start, as_fields(fields), paired)
    _refuse_tracers(request, layout.runs)
    settings = _settings(request, notes)
    path = Path(path)
    text = path if is_extxyz(path, layout.shape) else None
    store = store_of(path) if text else path
    start_time = _start_time(start)

    def as_run(chunk: Chunk) -> tuple[Trajectory, h5md.Clock]:
        shape = chunk.frames.total_energy.shape  # (*runs, frames)
        frame_steps = request.save_every * (chunk.first + np.arange(shape[-1]))
        # The clock counts from the start, so that it does not depend on where the chunks were cut.
        clock = h5md.Clock(frame_steps, start_time + settings["dt"] * frame_steps)
        times = np.broadcast_to(clock.times, shape)
        return as_trajectory(request, layout, times, chunk.frames, chunk.state), clock

    def write(chunk: Chunk) -> None:
        run, clock = as_run(chunk)
        h5md.append(store, run, clock)
        _export(store, text, chunk.first)

    with sole_writer(store):
        if resume and store.exists():
            request, state, last_frame, stored_time = resume_run(store, request, layout, settings)
            # The file has the time in ps, so the start's own is the more exact where they agree.
            if not math.isclose(start_time, stored_time, rel_tol=1e-13):
                start_time = stored_time
        else:
            for name in (path, store):
                refuse_existing(name, overwrite, "" if resume else "resume it, ")
            warn_of_slips(request, layout)
            state = begin(request, layout)
            _refuse_tracers(state)
            if not layout.shape:
                raise_at_start(request.model, state.positions, state.field, state.status)
            first_frame, clock = as_run(next(chunks(request, layout, state)))
            h5md.create(store, first_frame, clock, settings, overwrite)
            last_frame = 0
        _export(store, text, 0)

        steps_done = last_frame * request.save_every
        with (
            counter("Simulating", request.steps, progress, steps_done) as advance,
            _in_background(write) as hand_over,
        ):
            remaining = chunks(request, layout, state, last_frame + 1)
            for chunk in _gathered(remaining, frame_axis=len(layout.shape)):
                advance(chunk.steps - steps_done)
                if chunk.frames.total_energy.size:
                    hand_over(chunk)
                state = chunk.state
                steps_done = chunk.steps

        status = np.asarray(state.status)
        if status.any():
            _export(store, text, 0)  # marks the frames with the failure
        with opened(store) as stored:
            final = layout.end.of(state, time=stored.final.time)
            saved = SavedRun(path, stored.frames, status, stored.energy_error(), final)

    if throw is None:
        throw = fields is None
    if throw and status.any():
        failure = Status(status[status != 0][0])
        raise RuntimeError(f"{failure.message}. The frames up to the failure are in {path}")
    return saved


def _start_time(start: State) -> float:
    """The time of the first frame: that at which an earlier run ended, or else 0."""
    if not isinstance(start, Snapshot):
        return 0.0
    return float(shared_times(np.asarray(start.time)[..., None])[0])


@contextmanager
def _in_background(write: Callable[[Chunk], None]) -> Iterator[Callable[[Chunk], None]]:
    """Give a function that calls `write` on another thread.

    A call, or the end of the block, waits for the last call and raises its error. Ctrl-C reaches
    the main thread only, so a call that has begun is finished.
    """
    pending: list[Future] = []

    def write_in_x64(chunk: Chunk) -> None:
        with jax.enable_x64():  # the caller may have turned it on for its own thread alone
            write(chunk)

    def wait() -> None:
        while pending:
            pending.pop().result()

    def hand_over(chunk: Chunk) -> None:
        wait()
        pending.append(worker.submit(write_in_x64, chunk))

    with ThreadPoolExecutor(1) as worker:
        yield hand_over
        wait()


def _joined(parts: list[Chunk], frame_axis: int) -> Chunk:
    """One chunk with the frames of several that follow each other."""
    each_frames = [part.frames for part in parts]
    frames = jax.tree.map(lambda *arrays: np.concatenate(arrays, frame_axis), *each_frames)
    return parts[-1]._replace(first=parts[0].first, frames=frames)


def _gathered(parts: Iterator[Chunk], frame_axis: int) -> Iterator[Chunk]:
    """Quick chunks joined into longer ones, since each write waits for the disk.

    A chunk without frames stays alone.
    """
    held: list[Chunk] = []
    deadline = time.monotonic() + _CHUNK_SECONDS
    for chunk in parts:
        is_empty = not chunk.frames.total_energy.size
        if not is_empty:
            held.append(chunk)
        held_bytes = sum(part.frames.positions.nbytes for part in held)
        if held and (is_empty or time.monotonic() > deadline or held_bytes > _CHUNK_BYTES):
            yield _joined(held, frame_axis)
            held = []
            deadline = time.monotonic() + _CHUNK_SECONDS
        if is_empty:
            yield chunk
    if held:
        yield _joined(held, frame_axis)


def _refuse_tracers(*trees: object) -> None:
    if is_traced(trees):
        raise TypeError(
            "simulate_to_file writes files, so it cannot be transformed: use simulate or sweep"
        )


def _settings(request: Request, notes: dict | None) -> dict:
    """How the run is made, as it reads back from JSON, so that it compares equal to a file's."""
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
    """Copy the frames from `first` on to any extended XYZ file, which is replaced if that is 0."""
    from jaxmag.io.runs.stored import opened

    if text is None:
        return
    with (
        opened(store) as stored,
        nullcontext(text) if first else whole_file(text, overwrite=True) as target,
    ):
        for frames in stored.chunks(first):
            extxyz.append_frames(target, stored.read(frames))
