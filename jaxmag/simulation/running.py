"""The loop of one run, applied to every run of a layout: piece by piece, or whole under a transformation."""

import math
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Int, PyTree

from jaxmag.aliases import Count, Real
from jaxmag.checks import is_traced, namespace, on_device
from jaxmag.models.callback import interruptible
from jaxmag.models.charge_and_spin import charge_and_spin
from jaxmag.models.phase_space import require_plain_velocities
from jaxmag.propagators.exact_kick import ExactKick
from jaxmag.propagators.exp import EXP
from jaxmag.propagators.field_free import FieldFree
from jaxmag.propagators.interface import AbstractPropagator
from jaxmag.propagators.schemes import MAX_PADDED, PaddedScheme, Scheme
from jaxmag.propagators.snapshot import Snapshot
from jaxmag.propagators.taj import TAJ
from jaxmag.simulation.batching import aligned, map_runs, plan
from jaxmag.simulation.begin import begin_run
from jaxmag.simulation.layout import Layout
from jaxmag.simulation.loop import Frames, Loop
from jaxmag.simulation.memory import frame_bytes
from jaxmag.simulation.progress import report_block
from jaxmag.simulation.request import DEFAULT, Request
from jaxmag.simulation.trajectory import Trajectory

PIECE_SECONDS = 0.5  # between two pieces, Ctrl-C is heard and a bar can move
_KICKS = (EXP, TAJ, ExactKick, FieldFree)
_PIECE_BYTES, _PIECE_FRAMES = 2**22, 2**13  # the room for a piece's frames, on each device


class Piece(NamedTuple):
    """Some `frames` from number `first` on, perhaps none; the `steps` so far; and the state after those."""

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
    return all(abs(np.sum(np.asarray(x)) - 1.0) < 1e-6 for x in (propagator.scheme.a, propagator.scheme.b))


def begin(request: Request, layout: Layout, slack: float = 1.0) -> Snapshot:
    """The state of every run at its start. `slack` loosens the test of whether a stored evaluation still holds."""
    propagator = request.propagator
    if type(propagator) in _KICKS and not is_traced(request) and _is_sound(propagator):
        require_plain_velocities(request.model, type(propagator).__name__)
        propagator = DEFAULT  # these all begin alike, and so share a compilation
    shared = request.model, propagator, request.dt, np.array(slack), np.array(request.propagator.fingerprint, np.int32)
    blocks = plan(request.model, math.prod(layout.shape), (), layout.batch_size)
    with interruptible():
        return jax.block_until_ready(map_runs(begin_run, shared, layout.runs, blocks, layout.shape, loop=False))


def _piece(loop: Loop, counts: Int[Array, "3"], room: int, state: Snapshot) -> tuple[Snapshot, Frames]:
    return loop.piece(state, counts[0], counts[1], counts[2], room)


def pieces(request: Request, layout: Layout, state: Snapshot, first: int = 0, rate: float = 0.0) -> Iterator[Piece]:
    """The frames from number `first` on, until the end or until every run has failed. Frame 0 is `state` itself.

    `rate` is a low estimate of the steps in a second. Without it, the first piece is the shortest that there can be.
    """
    runs, every, axes = math.prod(layout.shape), request.save_every, (slice(None),) * len(layout.shape)
    blocks = plan(request.model, runs, layout.devices if layout.shape else (), layout.batch_size)
    each = frame_bytes(len(request.model.masses)) * blocks.per_device * blocks.size
    room, done = max(1, min(_PIECE_FRAMES, _PIECE_BYTES // each)), max(0, first - 1) * every
    loop = Loop(request.model, as_data(request.propagator), request.dt)
    while first <= request.frames and not (first and np.asarray(state.status).all()):
        # Across hosts the pieces must be the same, whatever each one's clock says.
        allowed = rate * PIECE_SECONDS if jax.process_count() == 1 or not rate else request.steps
        # A frame that is further off than the time allows is approached without saving anything.
        ahead = first * every - done
        count = int(np.clip(1 + (allowed - ahead) // every, 0, min(room, request.frames + 1 - first)))
        ahead, began = ahead if count else max(1, int(allowed)), time.monotonic()
        shared = loop, np.array([max(1, count), ahead, every]), room
        with interruptible():
            state, frames = jax.block_until_ready(map_runs(_piece, shared, Snapshot.of(state), blocks, layout.shape))
        if is_traced((state, frames)):
            raise TracedError
        done += (steps := ahead + every * max(0, count - 1))
        rate = max(1, steps) / (time.monotonic() - began + 1e-6)
        if not count and (done == first * every or np.asarray(state.status).all()):
            count = 1  # that step has reached the frame, or a failure has made it NaN
        yield Piece(first, jax.tree.map(lambda x, n=count: np.asarray(x)[*axes, :n], frames), done, state)
        first += count


class TracedError(TypeError):
    """A function of the model closes over a tracer, which showed only once it was called."""


def in_pieces(
    request: Request, layout: Layout, start: Snapshot, count: Callable[[int], None], rate: float = 0.0
) -> Trajectory:
    """The runs of known values. `count` is told of each piece's steps."""
    saved: PyTree = None
    done, axis = 0, len(layout.shape)
    for first, frames, steps, state in pieces(request, layout, start, rate=rate):  # noqa: B007
        if saved is None:
            saved = jax.tree.map(lambda x: aligned((*layout.shape, request.frames + 1, *x.shape[axis + 1 :])), frames)
        for whole, part in zip(jax.tree.leaves(saved), jax.tree.leaves(frames), strict=True):
            np.moveaxis(whole, axis, 0)[first : (end := first + part.shape[axis])] = np.moveaxis(part, axis, 0)
        count(steps - done)
        done = steps
    for whole in jax.tree.leaves(saved):
        np.moveaxis(whole, axis, 0)[end:] = np.nan
    count(request.steps - done)
    times = np.asarray(start.time)[..., None] + np.asarray(request.dt) * (
        request.save_every * np.arange(request.frames + 1)
    )
    return trajectory(request, layout, times, saved, state)


def _whole(request: Request, bar: Count | None, passes: int, start: Snapshot) -> tuple[Snapshot, Frames]:
    report = None if bar is None else partial(report_block, bar, passes)
    return Loop(*request[:3]).whole(start, request.frames, request.save_every, report)


def transformed(request: Request, layout: Layout, start: Snapshot, bar: int | None) -> Trajectory:
    """The runs under `jit`, `vmap` or `grad`, where the caller decides on which device they are."""
    blocks = plan(request.model, math.prod(layout.shape), (), layout.batch_size)
    shared = request, None if bar is None else np.array(bar), blocks.per_device
    end, frames = map_runs(_whole, shared, Snapshot.of(start), blocks, layout.shape)
    times = start.time[..., None] + request.dt * (request.save_every * np.arange(request.frames + 1.0))
    return trajectory(request, layout, times, frames, end)


def trajectory(request: Request, layout: Layout, times: Real, frames: Frames, end: Snapshot) -> Trajectory:
    """`frames` at `times`, the last of which is that of `end`."""
    model = request.model
    cell = model.cell if model.cell is not None and np.shape(model.cell) == (3, 3) else None

    def for_each_run(value: Real) -> Real:
        xp = namespace(value)
        return xp.broadcast_to(xp.asarray(value, float), layout.shape + np.shape(value))

    shared = {"masses": model.masses, "charges": model.charges, "cell": cell, "dt": request.dt}
    arrays = {"times": times, **frames._asdict(), **{k: x if x is None else for_each_run(x) for k, x in shared.items()}}
    arrays, last = on_device((arrays, times[..., -1]))
    return Trajectory(
        **arrays,
        status=end.status,
        final=layout.end.of(end, time=last),
        field=end.field,
        symbols=None if model.symbols is None else tuple(model.symbols),
        **({} if (stated := charge_and_spin(model)) is None else stated._asdict()),
    )
