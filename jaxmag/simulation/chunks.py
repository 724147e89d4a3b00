"""The loop of one run, applied to every run of a layout: chunk by chunk, or whole under a
transformation.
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
from jaxmag.pacing import next_chunk_size
from jaxmag.propagators.interface import AbstractPropagator
from jaxmag.propagators.registry import is_listed_kick
from jaxmag.propagators.schemes import MAX_PADDED, PaddedScheme, Scheme
from jaxmag.propagators.snapshot import Snapshot
from jaxmag.simulation.batching import Blocks, aligned, map_runs, plan
from jaxmag.simulation.collect import as_trajectory
from jaxmag.simulation.layout import Layout
from jaxmag.simulation.loop import Frames, Loop, Paused
from jaxmag.simulation.memory import frame_bytes
from jaxmag.simulation.request import Request
from jaxmag.simulation.trajectory import Trajectory

_BUFFER_BYTES, _BUFFER_FRAMES = 2**22, 2**13  # the room for a chunk's frames, on each device


class Chunk(NamedTuple):
    """Some `frames` from number `first` on, perhaps none; the `steps` so far; and the state after
    those.
    """

    first: int
    frames: Frames
    steps: int
    state: Snapshot


def with_scheme_as_data(propagator: AbstractPropagator, least: int = 2) -> AbstractPropagator:
    """One of our own kicks with a `PaddedScheme`, if it has at `least` this many stages."""
    own = is_listed_kick(propagator) and type(propagator.scheme) is Scheme
    if not own or not least <= propagator.scheme.stages <= MAX_PADDED:
        return propagator
    return eqx.tree_at(lambda one: one.scheme, propagator, PaddedScheme(propagator.scheme))


def _chunk(
    loop: Loop, counts: Int[Array, "3"], buffer_frames: int, run: Paused
) -> tuple[Paused, Frames]:
    return loop.chunk(run, counts[0], counts[1], counts[2], buffer_frames)


def _next_chunk(
    to_frame: int, every: int, most_frames: int, allowed_steps: float
) -> tuple[int, int]:
    """How many frames the next chunk saves, and its steps before the first of them.

    The next frame is `to_frame` steps away. If that is more than is allowed, the chunk saves none.
    """
    if to_frame > allowed_steps and to_frame > 1:
        return 0, max(1, int(allowed_steps))
    further_frames = max(0, int(allowed_steps - to_frame) // every)
    return min(1 + further_frames, most_frames), to_frame


def chunks(
    request: Request, layout: Layout, state: Snapshot, first: int = 0, first_steps: float = 0.0
) -> Iterator[Chunk]:
    """The frames from number `first` on, up to the end or to the first at which every run has
    failed.

    Frame 0 is `state` itself. The clock decides where the chunks are cut, and no result depends on
    that. `first_steps` is a low estimate of the steps in a second. Without it, the first chunk is the
    shortest that there can be.
    """
    every = request.save_every
    blocks = plan(
        request.model,
        math.prod(layout.shape),
        layout.devices if layout.shape else (),
        layout.batch_size,
    )
    bytes_per_frame = frame_bytes(len(request.model.masses)) * blocks.per_device * blocks.size
    buffer_frames = max(1, min(_BUFFER_FRAMES, _BUFFER_BYTES // bytes_per_frame))
    loop = Loop(request.model, with_scheme_as_data(request.propagator), request.dt)
    run = Paused(Snapshot.of(state), on_device(np.full(layout.shape, np.nan)))
    done = max(0, first - 1) * every
    ended = first > 0 and _all_failed(state)

    while first <= request.frames and not ended:
        # Across hosts the chunks must be the same, whatever each one's clock says.
        allowed = first_steps if jax.process_count() == 1 or not first_steps else request.steps
        to_frame = 0 if _all_failed(run.state) else first * every - done
        count, lead = _next_chunk(
            to_frame, every, min(buffer_frames, request.frames + 1 - first), allowed
        )

        began = time.monotonic()
        run, buffers = _computed_chunk(
            (loop, np.array([count, lead, every]), buffer_frames), run, blocks, layout
        )
        steps = lead + every * max(0, count - 1)
        if steps or not first_steps:
            first_steps = next_chunk_size(max(1, steps), time.monotonic() - began)
        done += steps

        ended = count > 0 and _all_failed(run.state)
        if ended:
            count = _frames_up_to_failure(buffers, count)
        yield Chunk(first, _first_frames(buffers, count, layout), done, _without_remains(run.state))
        first += count


def _computed_chunk(
    shared: tuple, run: Paused, blocks: Blocks, layout: Layout
) -> tuple[Paused, Frames]:
    """`_chunk` for every run, awaited.

    It raises a `TracedError` if a transformation turns out to reach into it.
    """
    try:
        with interruptible():
            result = jax.block_until_ready(map_runs(_chunk, shared, run, blocks, layout.shape))
    except ValueError as error:
        # which JAX refuses for a loop whose length is data
        if "reverse-mode" in str(error).lower():
            raise TracedError from error
        raise
    if is_traced(result):
        raise TracedError
    return result


def _all_failed(state: Snapshot) -> bool:
    return bool(np.asarray(state.status).all())


def _first_frames(buffers: Frames, count: int, layout: Layout) -> Frames:
    every_run = (slice(None),) * len(layout.shape)
    return jax.tree.map(lambda x: np.asarray(x)[*every_run, :count], buffers)


def _frames_up_to_failure(buffers: Frames, count: int) -> int:
    """Of the `count` frames of a chunk in which the last run failed, how many lead up to the first
    that is all NaN.
    """
    energies = np.asarray(buffers.total_energy)[..., :count].reshape(-1, count)  # (runs, frames)
    return int(np.isnan(energies).all(axis=0).argmax()) + 1


def _without_remains(state: Snapshot) -> Snapshot:
    """`state`, in which a failed run keeps only its status, field, clock and method.

    Its other numbers become NaN or zero, since they tell how far the chunk went on after the
    failure.
    """
    failed = np.asarray(state.status) != 0
    if not failed.any():
        return state

    def erased(values: Array) -> Array:
        where = failed.reshape(failed.shape + (1,) * (values.ndim - failed.ndim))
        if jnp.issubdtype(values.dtype, jax.dtypes.prng_key):
            return jnp.where(where, jnp.zeros_like(values), values)
        nothing = np.nan if jnp.issubdtype(values.dtype, jnp.inexact) else 0
        return on_device(np.where(where, np.array(nothing, values.dtype), values))

    remains = {
        name: getattr(state, name) for name in ("evaluation", "extra", "drift", "energy_scale")
    }
    state = state.replace(**jax.tree.map(erased, remains))
    return eqx.tree_at(lambda one: one.evaluation.status, state, state.status)


class TracedError(TypeError):
    """A function of the model closes over a tracer, which showed only once it was called."""


def run_in_chunks(
    request: Request,
    layout: Layout,
    start: Snapshot,
    count: Callable[[int], None],
    first_steps: float = 0.0,
) -> Trajectory:
    """The runs of known values. `count` is told of each chunk's steps."""
    saved: PyTree = None
    done, axis = 0, len(layout.shape)
    for first, frames, steps, state in chunks(request, layout, start, first_steps=first_steps):  # noqa: B007
        if saved is None:
            saved = jax.tree.map(
                lambda x: aligned((*layout.shape, request.frames + 1, *x.shape[axis + 1 :])), frames
            )
        for whole, part in zip(jax.tree.leaves(saved), jax.tree.leaves(frames), strict=True):
            np.moveaxis(whole, axis, 0)[first : (end := first + part.shape[axis])] = np.moveaxis(
                part, axis, 0
            )
        count(steps - done)
        done = steps
    for whole in jax.tree.leaves(saved):
        np.moveaxis(whole, axis, 0)[end:] = np.nan
    count(request.steps - done)
    times = np.asarray(start.time)[..., None] + np.asarray(request.dt) * (
        request.save_every * np.arange(request.frames + 1)
    )
    return as_trajectory(request, layout, times, saved, state)
