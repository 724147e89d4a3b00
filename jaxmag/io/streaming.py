"""Long runs, written chunk by chunk and resumed to the bit."""

import json
import time
import warnings
from collections.abc import Iterator
from contextlib import nullcontext
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxmag.checks import as_field, as_fields, is_traced
from jaxmag.io import extxyz, h5md
from jaxmag.io.background import in_background
from jaxmag.io.files import refuse_existing, whole_file
from jaxmag.io.journal import sole_writer
from jaxmag.io.propagators import describe_propagator
from jaxmag.io.runs import is_extxyz, shared_times
from jaxmag.models.interface import describe
from jaxmag.propagators.exp import EXP
from jaxmag.propagators.interface import AbstractPropagator
from jaxmag.propagators.state import State
from jaxmag.simulation.job import Job
from jaxmag.simulation.memory import frame_bytes
from jaxmag.simulation.progress import counter
from jaxmag.simulation.snapshot import Snapshot, recast
from jaxmag.simulation.trajectory import Trajectory
from jaxmag.status import Status, raise_if_known

_CHUNK_BYTES = 2**24
_CHUNK_FRAMES = 2**13
_CHUNK_SECONDS = 1.0


class SavedRun(NamedTuple):
    """The outcome of `simulate_to_file`. `jaxmag.load(path)` gives the frames."""

    path: Path
    frames: int
    status: np.ndarray
    energy_error: np.ndarray
    final: Snapshot


def simulate_to_file(
    path: str | Path,
    model: Any,
    start: State,
    *,
    field: Any = None,
    fields: Any = None,
    dt: Any,
    steps: int,
    save_every: int = 1,
    propagator: AbstractPropagator = EXP(),
    resume: bool = False,
    overwrite: bool = False,
    throw: bool | None = None,
    notes: dict[str, Any] | None = None,
    progress: bool = False,
) -> SavedRun:
    """`simulate` (with `field`) or `sweep` (with `fields`) into a file, in constant memory.

    A chunk is written about every second, and the file survives an interruption at any moment. Repeating the call with
    `resume=True` gives the frames of an unbroken run, bit for bit; it begins the run if there is no file, and lengthens
    it if `steps` has grown. Extended XYZ cannot hold the restart state, so it gets an H5MD file beside it, whose name
    adds ".h5md". A failure raises if `throw`, which by default is so for one `field`. `notes` are kept as JSON.
    """
    if (field is None) == (fields is None):
        raise TypeError("simulate_to_file needs either field= or fields=")
    if resume and overwrite:
        raise ValueError("resume keeps the file and overwrite replaces it: ask for only one")
    if jax.process_count() > 1:
        raise ValueError("simulate_to_file runs on one host. Across hosts, use sweep, and save on process 0")
    job = Job(model, start, as_field(field) if fields is None else as_fields(fields), dt, steps, save_every, propagator)
    path = Path(path)
    text = path if is_extxyz(path, job.shape) else None
    store = path.with_name(path.name + ".h5md") if text else path

    with sole_writer(store):
        if not (resuming := resume and store.exists()):
            for name in (path, store):
                refuse_existing(name, overwrite, "" if resume else "resume it, ")
        first = job.begin()
        if is_traced(first):
            raise TypeError("simulate_to_file writes files, so it cannot be transformed: use simulate or sweep")
        if not job.shape:
            raise_if_known(first.status)
        settings = _settings(job, notes)
        state, done = _resume(store, job, first, settings) if resuming else (first, 0)
        capacity = max(1, min(job.frames, _CHUNK_FRAMES, _chunk_frames(first)))
        if not resuming:
            clock = _clock(job, first, 0, 1)
            h5md.create(store, job.advance(first, capacity, 0), slice(0, 1), *clock, settings, overwrite)
        _export(store, text, 0)

        def write(run: Trajectory, done: int, wanted: int, clock: tuple[np.ndarray, np.ndarray]) -> None:
            h5md.append(store, run, slice(1, wanted + 1), *clock)
            _export(store, text, done + 1)
            count(wanted)

        wanted = 1
        with counter("Simulating", job.frames, progress, done) as count, in_background(write) as hand_over:
            while done < job.frames and (np.asarray(state.status) == Status.OK).any():
                wanted, began = min(wanted, capacity, job.frames - done), time.monotonic()
                run = jax.block_until_ready(job.advance(state, capacity, wanted))
                seconds, clock = time.monotonic() - began, _clock(job, first, done + 1, wanted)
                # The clock counts from the start, so that it does not depend on where the chunks were cut.
                state = eqx.tree_at(lambda end: end.time, run.final, jnp.full(job.shape, clock[1][-1], float))
                hand_over(eqx.tree_at(lambda run: run.final, run, state), done, wanted, clock)
                done += wanted
                wanted = max(1, min(64 * wanted, int(wanted * _CHUNK_SECONDS / (seconds + 1e-6))))
        if (status := np.asarray(state.status)).any():
            _export(store, text, 0)  # marks the frames with the failure
        saved = SavedRun(path, *_summary(store), state)

    if status.any() and (fields is None if throw is None else throw):
        raise RuntimeError(f"{Status(status[status != 0][0]).message}. The frames up to the failure are in {path}")
    return saved


def _chunk_frames(state: Snapshot) -> int:
    return _CHUNK_BYTES // (state.status.size * frame_bytes(state.positions.shape[-2]))


def _clock(job: Job, first: Snapshot, frame: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    steps = job.save_every * np.arange(frame, frame + count)
    return steps, shared_times(np.asarray(first.time)[..., None]) + float(job.dt) * steps


def _settings(job: Job, notes: dict[str, Any] | None) -> dict[str, Any]:
    settings = {
        "model": describe(job.model),
        "propagator": describe_propagator(job.propagator),
        "dt": float(job.dt),
        "steps": job.steps,
        "save_every": job.save_every,
        "notes": notes,
    }
    return json.loads(json.dumps(settings))


def _resume(store: Path, job: Job, first: Snapshot, settings: dict[str, Any]) -> tuple[Snapshot, int]:
    """The saved state and its frame number, once it is sure that they belong to this run."""
    with h5md.opened(store) as file:
        old, versions = h5md.read_json(file, "settings"), h5md.read_json(file, "versions")
        saved, steps = h5md.read_frames(file, slice(0, 1)), h5md.read_steps(file)
        last = int(steps[-1]) if len(steps) else 0

    def refusal(cause: str) -> ValueError:
        return ValueError(f"{store} cannot be resumed: {cause}")

    for name in ("model", "propagator", "dt", "save_every"):
        if old.get(name) != settings[name]:
            raise refusal(f"its {name} is {old.get(name)}, not {settings[name]}")
    if last > job.steps:
        raise refusal(f"it already has {last:,} steps, more than the {job.steps:,} asked for")
    state = recast(saved.final, first)
    if state is None:
        raise refusal("it has other atoms, or another number of runs")
    valid = np.asarray(first.status) == Status.OK
    comparisons = {
        "field": (saved.field, first.field),
        "masses": (saved.masses, np.broadcast_to(job.model.masses, saved.masses.shape)),
        "charges": (saved.charges, np.broadcast_to(job.model.charges, saved.charges.shape)),
        "start": (saved.positions[..., 0, :, :], first.positions),
        "start (its momenta, temperature or seed)": (saved.momenta[..., 0, :, :], first.momenta),
        "model (its energy at the start)": (saved.potential_energy[..., 0], first.evaluation.energy),
    }
    for name, (before, now) in comparisons.items():
        if not np.allclose(np.asarray(before)[valid], np.asarray(now)[valid], rtol=1e-10, atol=1e-12):
            raise refusal(f"it differs in the {name}")
    if changed := [name for name in ("jaxmag", "jaxlib") if versions[name] != metadata.version(name)]:
        warnings.warn(f"{store} was begun with another {changed[0]}, so the last bits may differ", stacklevel=3)
    h5md.replace_settings(store, old | {"steps": job.steps})  # which also completes an interrupted write
    return state, last // job.save_every


def _pieces(file: Any, begin: int) -> Iterator[slice]:
    size, end = max(1, min(_CHUNK_FRAMES, _chunk_frames(h5md.read_restart(file)))), len(h5md.read_steps(file))
    return (slice(low, min(low + size, end)) for low in range(begin, end, size))


def _export(store: Path, text: Path | None, begin: int) -> None:
    """Copy the frames from `begin` on to the extended XYZ file, which is replaced if `begin` is 0."""
    if text is None:
        return
    with h5md.opened(store) as file, nullcontext(text) if begin else whole_file(text, overwrite=True) as target:
        for piece in _pieces(file, begin):
            run = h5md.read_frames(file, piece)
            extxyz.append_frames(target, run, int(run.status))


def _summary(store: Path) -> tuple[int, np.ndarray, np.ndarray]:
    """The number of frames, the statuses, and the standard deviation of the total energy."""
    with h5md.opened(store) as file:
        count, status = len(h5md.read_steps(file)), np.asarray(h5md.read_restart(file).status)
        origin, sums = h5md.read_total_energy(file, slice(0, 1)), np.zeros((2, *status.shape))
        for piece in _pieces(file, 0):
            change = h5md.read_total_energy(file, piece) - origin
            sums += change.sum(axis=0), (change**2).sum(axis=0)
    mean, square = sums / max(1, count)
    return count, status, np.where(status == Status.OK, np.sqrt(np.maximum(square - mean**2, 0.0)), np.nan)
