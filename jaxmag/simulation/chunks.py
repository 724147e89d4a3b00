"""Runs of known values, outside every transformation: the time loop is called chunk by chunk.

Between two chunks Ctrl-C is heard, a bar can move and a file can be written. The clock decides
where the chunks are cut, and no result depends on that.
"""

import math
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from jaxmag.checks import is_traced, on_device
from jaxmag.compiler.callback import interruptible
from jaxmag.compiler.jax_errors import is_refusal_of_reverse_mode
from jaxmag.pacing import next_chunk_size
from jaxmag.propagators.interface import AbstractPropagator
from jaxmag.propagators.registry import is_listed_kick
from jaxmag.propagators.schemes import MAX_PADDED, PaddedScheme, Scheme
from jaxmag.propagators.snapshot import Snapshot
from jaxmag.simulation.batching import Blocks, aligned_empty, map_runs, plan
from jaxmag.simulation.collect import as_trajectory
from jaxmag.simulation.layout import Layout
from jaxmag.simulation.loop import Frames, Loop, Paused
from jaxmag.simulation.memory import frame_bytes
from jaxmag.simulation.request import Request
from jaxmag.simulation.trajectory import Trajectory

# Tuned: the most that the buffers for a chunk's frames take up on each device.
_BUFFER_BYTES = 2**22
_BUFFER_FRAMES = 2**13


class Chunk(NamedTuple):
    """What one call of the compiled loop has added to the runs."""

    first: int  # the number of its first frame
    frames: Frames  # (*runs, frames, ...); a chunk that ends in a pause has none
    steps: int  # since frame 0
    state: Snapshot  # after those steps


class TracedError(TypeError):
    """A function of the model closes over a tracer, which showed only once it was called."""


def run_in_chunks(
    request: Request,
    layout: Layout,
    start: Snapshot,
    count_steps: Callable[[int], None],
    first_steps: float = 0.0,
) -> Trajectory:
    """The runs from `start`, gathered in memory. `count_steps` is told of each chunk's steps.

    `first_steps` is that of `chunks`.
    """
    every_run = (slice(None),) * len(layout.shape)
    frame_axis = len(layout.shape)

    def for_all_frames(part: np.ndarray) -> np.ndarray:
        return aligned_empty((*layout.shape, request.frames + 1, *part.shape[frame_axis + 1 :]))

    saved: PyTree = None
    steps_done = 0
    for chunk in chunks(request, layout, start, first_steps=first_steps):
        if saved is None:
            saved = jax.tree.map(for_all_frames, chunk.frames)
        frames_done = chunk.first + chunk.frames.total_energy.shape[frame_axis]
        for whole, part in zip(jax.tree.leaves(saved), jax.tree.leaves(chunk.frames), strict=True):
            whole[*every_run, chunk.first : frames_done] = part
        count_steps(chunk.steps - steps_done)
        steps_done = chunk.steps

    # The chunks end early if every run has failed.
    for whole in jax.tree.leaves(saved):
        whole[*every_run, frames_done:] = np.nan
    count_steps(request.steps - steps_done)

    steps_at_frames = request.save_every * np.arange(request.frames + 1)
    times = np.asarray(start.time)[..., None] + np.asarray(request.dt) * steps_at_frames
    return as_trajectory(request, layout, times, saved, chunk.state)


def chunks(
    request: Request, layout: Layout, state: Snapshot, first: int = 0, first_steps: float = 0.0
) -> Iterator[Chunk]:
    """The frames from number `first` on, to the end or to the frame at which the last run fails.

    `state` is that of frame `first` - 1; or, if `first` is 0, that of frame 0 itself. The first
    chunk takes at most `first_steps` steps, and by default it is the shortest that there can be.
    """
    save_every = request.save_every
    devices = layout.devices if layout.shape else ()
    blocks = plan(request.model, math.prod(layout.shape), devices, layout.batch_size)
    buffer_frames = _frames_in_buffer(request, blocks)
    loop = Loop(request.model, with_scheme_as_data(request.propagator), request.dt)

    run = Paused(Snapshot.of(state), on_device(np.full(layout.shape, np.nan)))
    next_frame = first
    steps_done = max(0, first - 1) * save_every
    allowed_steps = first_steps
    has_ended = first > 0 and _all_failed(state)

    while next_frame <= request.frames and not has_ended:
        if allowed_steps and jax.process_count() > 1:
            # Across hosts the chunks must be the same, whatever each one's clock says.
            allowed_steps = request.steps
        # Runs that have all failed in a pause need no more steps to give their frame of NaN.
        steps_to_frame = 0 if _all_failed(run.state) else next_frame * save_every - steps_done
        max_frames = min(buffer_frames, request.frames + 1 - next_frame)
        n_frames, leading_steps = _cut(steps_to_frame, save_every, max_frames, allowed_steps)
        steps = leading_steps + save_every * max(0, n_frames - 1)

        began = time.monotonic()
        counts = np.array([n_frames, leading_steps, save_every])
        run, buffers = _compute_chunk((loop, counts, buffer_frames), run, blocks, layout)
        if steps or not allowed_steps:
            allowed_steps = next_chunk_size(max(1, steps), time.monotonic() - began)
        steps_done += steps

        has_ended = n_frames > 0 and _all_failed(run.state)
        if has_ended:
            n_frames = _frames_up_to_failure(buffers, n_frames)
        frames = _first_frames(buffers, n_frames, layout)
        yield Chunk(
            first=next_frame, frames=frames, steps=steps_done, state=_erased_if_failed(run.state)
        )
        next_frame += n_frames


def with_scheme_as_data(propagator: AbstractPropagator, least: int = 2) -> AbstractPropagator:
    """One of the library's kicks with a `PaddedScheme`, so that its schemes share a compilation.

    A scheme of fewer than `least` stages stays as it is: velocity Verlet has a faster step of its
    own. So does any other propagator, which may read its scheme in its own way.
    """
    is_plain = is_listed_kick(propagator) and type(propagator.scheme) is Scheme
    if not is_plain or not least <= propagator.scheme.stages <= MAX_PADDED:
        return propagator
    return eqx.tree_at(lambda kick: kick.scheme, propagator, PaddedScheme(propagator.scheme))


def _frames_in_buffer(request: Request, blocks: Blocks) -> int:
    runs_per_device = blocks.per_device * blocks.size
    bytes_per_frame = frame_bytes(len(request.model.masses)) * runs_per_device
    return max(1, min(_BUFFER_FRAMES, _BUFFER_BYTES // bytes_per_frame))


def _cut(
    steps_to_frame: int, save_every: int, max_frames: int, allowed_steps: float
) -> tuple[int, int]:
    """How many frames the next chunk saves, and its steps before the first of them.

    If even the next frame is further away than is allowed, the chunk saves none, and pauses.
    """
    if steps_to_frame > allowed_steps and steps_to_frame > 1:
        return 0, max(1, int(allowed_steps))
    further_frames = max(0, int(allowed_steps - steps_to_frame) // save_every)
    return min(1 + further_frames, max_frames), steps_to_frame


def _chunk(
    loop: Loop, counts: Int[Array, "3"], buffer_frames: int, run: Paused
) -> tuple[Paused, Frames]:
    """`Loop.chunk` for one run. Its three counts come in one array, which `jit` takes as data."""
    n_frames = counts[0]
    leading_steps = counts[1]
    save_every = counts[2]
    return loop.chunk(run, n_frames, leading_steps, save_every, buffer_frames)


def _compute_chunk(
    shared: tuple, run: Paused, blocks: Blocks, layout: Layout
) -> tuple[Paused, Frames]:
    """`_chunk(*shared, run)` for every run, awaited.

    It raises a `TracedError` if a transformation turns out to reach into it.
    """
    try:
        with interruptible():
            result = jax.block_until_ready(map_runs(_chunk, shared, run, blocks, layout.shape))
    except ValueError as error:
        if is_refusal_of_reverse_mode(error):
            raise TracedError from error
        raise
    if is_traced(result):
        raise TracedError
    return result


def _all_failed(state: Snapshot) -> bool:
    return bool(np.asarray(state.status).all())


def _first_frames(buffers: Frames, n_frames: int, layout: Layout) -> Frames:
    every_run = (slice(None),) * len(layout.shape)
    return jax.tree.map(lambda buffer: np.asarray(buffer)[*every_run, :n_frames], buffers)


def _frames_up_to_failure(buffers: Frames, n_frames: int) -> int:
    """How many of the `n_frames` to keep: up to and with the first that is NaN for every run."""
    energies = np.asarray(buffers.total_energy)[..., :n_frames]
    all_failed = np.isnan(energies.reshape(-1, n_frames)).all(axis=0)  # (frames,)
    return int(all_failed.argmax()) + 1


def _erased_if_failed(state: Snapshot) -> Snapshot:
    """`state`, in which a failed run keeps only its status, field, clock and method.

    Its other numbers become NaN or zero. They tell how far the chunk went on after the failure, and
    so they depend on the clock.
    """
    failed = np.asarray(state.status) != 0
    if not failed.any():
        return state

    def erased(values: Array) -> Array:
        own_axes = (1,) * (values.ndim - failed.ndim)
        is_erased = failed.reshape(failed.shape + own_axes)
        if jnp.issubdtype(values.dtype, jax.dtypes.prng_key):  # which NumPy cannot hold
            return jnp.where(is_erased, jnp.zeros_like(values), values)
        nothing = np.nan if jnp.issubdtype(values.dtype, jnp.inexact) else 0
        return on_device(np.where(is_erased, np.array(nothing, values.dtype), values))

    state = state.replace(
        evaluation=jax.tree.map(erased, state.evaluation),
        extra=jax.tree.map(erased, state.extra),
        drift=erased(state.drift),
        energy_scale=erased(state.energy_scale),
    )
    return eqx.tree_at(lambda snapshot: snapshot.evaluation.status, state, state.status)
