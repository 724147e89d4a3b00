"""The loop of one run, applied to every run of a layout: piece by piece, or whole under a
transformation.
"""

import math
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from jaxmag.aliases import Count, Real
from jaxmag.checks import is_traced, namespace, on_device
from jaxmag.compiler.callback import interruptible
from jaxmag.models.interface import charge_and_spin
from jaxmag.models.phase_space import require_plain_velocities
from jaxmag.propagators.exact_kick import ExactKick
from jaxmag.propagators.exp import EXP
from jaxmag.propagators.field_free import FieldFree
from jaxmag.propagators.interface import AbstractPropagator
from jaxmag.propagators.schemes import MAX_PADDED, PaddedScheme, Scheme
from jaxmag.propagators.snapshot import Snapshot
from jaxmag.propagators.taj import TAJ
from jaxmag.simulation.batching import Blocks, aligned, map_runs, plan
from jaxmag.simulation.begin import begin_run
from jaxmag.simulation.layout import Layout
from jaxmag.simulation.loop import Frames, Loop, Paused
from jaxmag.simulation.memory import frame_bytes
from jaxmag.simulation.progress import report_block
from jaxmag.simulation.request import DEFAULT, Request
from jaxmag.simulation.trajectory import Trajectory

PIECE_SECONDS = 0.5  # between two pieces, Ctrl-C is heard and a bar can move
_KICKS = (EXP, TAJ, ExactKick, FieldFree)
_PIECE_BYTES, _PIECE_FRAMES = 2**22, 2**13  # the room for a piece's frames, on each device


class Piece(NamedTuple):
    """Some `frames` from number `first` on, perhaps none; the `steps` so far; and the state after
    those.
    """

    first: int
    frames: Frames
    steps: int
    state: Snapshot


def as_data(propagator: AbstractPropagator, least: int = 2) -> AbstractPropagator:
    """One of our own kicks with a `PaddedScheme`, if it has at `least` this many stages."""
    own = type(propagator) in _KICKS and type(propagator.scheme) is Scheme
    if not own or not least <= propagator.scheme.stages <= MAX_PADDED:
        return propagator
    return eqx.tree_at(lambda one: one.scheme, propagator, PaddedScheme(propagator.scheme))


def _is_sound(propagator: AbstractPropagator) -> bool:
    return all(
        abs(np.sum(np.asarray(x)) - 1.0) < 1e-6 for x in (propagator.scheme.a, propagator.scheme.b)
    )


def begin(request: Request, layout: Layout, slack: float = 1.0) -> Snapshot:
    """The state of every run at its start.

    `slack` loosens the test of whether a stored evaluation still holds.
    """
    propagator = request.propagator
    if type(propagator) in _KICKS and not is_traced(request) and _is_sound(propagator):
        require_plain_velocities(request.model, type(propagator).__name__)
        propagator = DEFAULT  # these all begin alike, and so share a compilation
    shared = (
        request.model,
        propagator,
        request.dt,
        np.array(slack),
        np.array(request.propagator.fingerprint, np.int32),
    )
    blocks = plan(request.model, math.prod(layout.shape), (), layout.batch_size)
    with interruptible():
        return jax.block_until_ready(
            map_runs(begin_run, shared, layout.runs, blocks, layout.shape, loop=False)
        )


def _piece(loop: Loop, counts: Int[Array, "3"], room: int, run: Paused) -> tuple[Paused, Frames]:
    return loop.piece(run, counts[0], counts[1], counts[2], room)


def _next_piece(
    to_frame: int, every: int, most_frames: int, allowed_steps: float
) -> tuple[int, int]:
    """How many frames the next piece saves, and its steps before the first of them.

    The next frame is `to_frame` steps away. If that is more than is allowed, the piece saves none.
    """
    if to_frame > allowed_steps and to_frame > 1:
        return 0, max(1, int(allowed_steps))
    further_frames = max(0, int(allowed_steps - to_frame) // every)
    return min(1 + further_frames, most_frames), to_frame


def pieces(
    request: Request, layout: Layout, state: Snapshot, first: int = 0, rate: float = 0.0
) -> Iterator[Piece]:
    """The frames from number `first` on, up to the end or to the first at which every run has
    failed.

    Frame 0 is `state` itself. The clock decides where the pieces are cut, and no result depends on
    that. `rate` is a low estimate of the steps in a second. Without it, the first piece is the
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
    room = max(1, min(_PIECE_FRAMES, _PIECE_BYTES // bytes_per_frame))
    loop = Loop(request.model, as_data(request.propagator), request.dt)
    run = Paused(Snapshot.of(state), on_device(np.full(layout.shape, np.nan)))
    done = max(0, first - 1) * every
    ended = first > 0 and _all_failed(state)

    while first <= request.frames and not ended:
        # Across hosts the pieces must be the same, whatever each one's clock says.
        allowed = rate * PIECE_SECONDS if jax.process_count() == 1 or not rate else request.steps
        to_frame = 0 if _all_failed(run.state) else first * every - done
        count, lead = _next_piece(to_frame, every, min(room, request.frames + 1 - first), allowed)

        began = time.monotonic()
        run, buffers = _computed_piece(
            (loop, np.array([count, lead, every]), room), run, blocks, layout
        )
        steps = lead + every * max(0, count - 1)
        if steps or not rate:
            rate = max(1, steps) / (time.monotonic() - began + 1e-6)
        done += steps

        ended = count > 0 and _all_failed(run.state)
        if ended:
            count = _frames_up_to_failure(buffers, count)
        yield Piece(first, _first_frames(buffers, count, layout), done, _without_remains(run.state))
        first += count


def _computed_piece(
    shared: tuple, run: Paused, blocks: Blocks, layout: Layout
) -> tuple[Paused, Frames]:
    """`_piece` for every run, awaited.

    It raises a `TracedError` if a transformation turns out to reach into it.
    """
    try:
        with interruptible():
            result = jax.block_until_ready(map_runs(_piece, shared, run, blocks, layout.shape))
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
    """Of the `count` frames of a piece in which the last run failed, how many lead up to the first
    that is all NaN.
    """
    energies = np.asarray(buffers.total_energy)[..., :count].reshape(-1, count)  # (runs, frames)
    return int(np.isnan(energies).all(axis=0).argmax()) + 1


def _without_remains(state: Snapshot) -> Snapshot:
    """`state`, in which a failed run keeps only its status, field, clock and method.

    Its other numbers become NaN or zero, since they tell how far the piece went on after the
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


def in_pieces(
    request: Request,
    layout: Layout,
    start: Snapshot,
    count: Callable[[int], None],
    rate: float = 0.0,
) -> Trajectory:
    """The runs of known values. `count` is told of each piece's steps."""
    saved: PyTree = None
    done, axis = 0, len(layout.shape)
    for first, frames, steps, state in pieces(request, layout, start, rate=rate):  # noqa: B007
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
    return trajectory(request, layout, times, saved, state)


def _whole(
    request: Request, bar: Count | None, passes: int, start: Snapshot
) -> tuple[Snapshot, Frames]:
    report = None if bar is None else partial(report_block, bar, passes)
    return Loop(*request[:3]).whole(start, request.frames, request.save_every, report)


def transformed(request: Request, layout: Layout, start: Snapshot, bar: int | None) -> Trajectory:
    """The runs under `jit`, `vmap` or `grad`, where the caller decides on which device they are."""
    blocks = plan(request.model, math.prod(layout.shape), (), layout.batch_size)
    shared = request, None if bar is None else np.array(bar), blocks.per_device
    end, frames = map_runs(_whole, shared, Snapshot.of(start), blocks, layout.shape)
    times = start.time[..., None] + request.dt * (
        request.save_every * np.arange(request.frames + 1.0)
    )
    return trajectory(request, layout, times, frames, end)


def trajectory(
    request: Request, layout: Layout, times: Real, frames: Frames, end: Snapshot
) -> Trajectory:
    """`frames` at `times`, the last of which is that of `end`."""
    model = request.model
    cell = model.cell if model.cell is not None and np.shape(model.cell) == (3, 3) else None

    def for_each_run(value: Real) -> Real:
        xp = namespace(value)
        return xp.broadcast_to(xp.asarray(value, float), layout.shape + np.shape(value))

    shared = {"masses": model.masses, "charges": model.charges, "cell": cell, "dt": request.dt}
    arrays = {
        "times": times,
        **frames._asdict(),
        **{k: x if x is None else for_each_run(x) for k, x in shared.items()},
    }
    arrays, last = on_device((arrays, times[..., -1]))
    return Trajectory(
        **arrays,
        status=end.status,
        final=layout.end.of(end, time=last),
        field=end.field,
        symbols=None if model.symbols is None else tuple(model.symbols),
        **({} if (stated := charge_and_spin(model)) is None else stated._asdict()),
    )
