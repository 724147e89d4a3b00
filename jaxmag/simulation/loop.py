"""The third part of a run: the time loop, on one state."""

import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from jaxmag.aliases import Count, Scalar, StatusCode, Vector
from jaxmag.models.interface import AbstractModel
from jaxmag.propagators.snapshot import Snapshot
from jaxmag.propagators.state import kinetic_energy
from jaxmag.simulation.dipoles import can_wait, dipole_of, dipoles_after, has_dipole
from jaxmag.simulation.request import Request
from jaxmag.status import Status, first_failure
from jaxmag.xla import checkpointed_kernel, either, recomputed, with_literals

# A run has diverged when its total energy has moved by this many times the kinetic energy that it could have had.
_BLOW_UP = 1000.0
# Reverse mode stores one state per block of about this many steps, and recomputes the block.
_BLOCK_STEPS = 64


class Frames(NamedTuple):
    positions: Float[Array, "*frames atoms 3"]
    momenta: Float[Array, "*frames atoms 3"]
    total_energy: Float[Array, "*frames"]
    dipoles: Float[Array, "*frames 3"] | None


def integrate(request: Request, start: Snapshot, wanted: Count, report: Callable | None) -> tuple[Frames, Snapshot]:
    """The start and the requested frames, and the end. From a failure on, the frames are NaN.

    The run stands still after `wanted` frames, so that pieces of any length share one compilation.
    """
    model, propagator, dt, frames, save_every = request
    start = _with_status(start, start.status)
    reference = lax.stop_gradient(_total_energy(model, start)) - start.drift
    dipoles_wait = (dipolar := has_dipole(model, start)) and can_wait(model, start)

    @recomputed  # storing every intermediate costs more than computing it again
    def step(state: Snapshot, _: None) -> tuple[Snapshot, None]:
        state = propagator.advance(model, state, start.field, dt)
        total, potential = lax.stop_gradient((_total_energy(model, state), state.evaluation.energy))
        drift = jnp.where(state.status == 0, total - reference, state.drift)
        return state.replace(drift=drift, energy_scale=jnp.fmax(state.energy_scale, reference - potential)), None

    def step_without_energy(state: Snapshot, _: None) -> tuple[Snapshot, None]:
        moved = step(state, None)[0].replace(drift=state.drift, energy_scale=state.energy_scale)
        return eqx.tree_at(lambda moved: moved.evaluation.energy, moved, state.evaluation.energy), None

    def steps(state: Snapshot) -> Snapshot:
        if model.energy_is_extra and save_every > 1:
            state = with_literals(lambda state: _repeat(model, step_without_energy, state, save_every - 1), state)
            return step(state, None)[0]
        return _repeat(model, step, state, save_every)

    def with_dipole(state: Snapshot) -> tuple[Snapshot, Vector | None]:
        return state, dipole_of(model, state) if dipolar and not dipoles_wait else None

    def stand_still(state: Snapshot) -> tuple[Snapshot, Vector | None]:
        return state, jnp.full(3, jnp.nan) if dipolar and not dipoles_wait else None

    def saved(state: Snapshot, dipole: Vector | None) -> Frames:
        return Frames(state.positions, state.momenta, _total_energy(model, state), dipole)

    def frame(carry: tuple[Snapshot, Count], _: None) -> tuple[tuple[Snapshot, Count], Frames]:
        before, left = carry
        running = (before.status == 0) & (left > 0)
        state, dipole = either(running, lambda state: with_dipole(_judged(steps(state))), stand_still, before)
        state = _with_status(state, first_failure(before.status, state.status))
        return (state, left - 1), saved(state, dipole)

    end, parts = start, list[Frames]()
    if frames:
        block = max(1, _BLOCK_STEPS // save_every) if model.differentiable_forces else None
        (end, _), parts = _blocked_scan(frame, (start, wanted), frames, block, checkpointed_kernel, report)
    result = jax.tree.map(lambda x, *later: jnp.concatenate([x[None], *later]), saved(*with_dipole(start)), *parts)
    if dipolar:
        dipoles = dipoles_after(model, start, result.positions, wanted) if dipoles_wait else result.dipoles
        result = result._replace(dipoles=jnp.where(jnp.isfinite(result.total_energy)[:, None], dipoles, jnp.nan))
    return result, end.replace(field=start.field, time=start.time + dt * (wanted * save_every).astype(float))


def _total_energy(model: AbstractModel, state: Snapshot) -> Scalar:
    return state.evaluation.energy + kinetic_energy(model.masses, state.momenta)


def _judged(state: Snapshot) -> Snapshot:
    """A blow-up also throws the atoms out of a table or breaks an SCF: then the blow-up is the cause."""
    limit = jnp.where(state.status == 0, _BLOW_UP, 1.0) * state.energy_scale
    sound = jnp.isfinite(state.drift) & (jnp.abs(state.drift) <= limit)
    sound &= (state.status != 0) | jnp.isfinite(state.positions).all()
    return _with_status(state, jnp.where(sound, state.status, jnp.int32(Status.DIVERGED)))


def _with_status(state: Snapshot, status: StatusCode) -> Snapshot:
    """A failed state is NaN, with its derivatives: it cannot pass for a result, nor slow the kicks of its batch."""
    blank = jnp.where(status == 0, 1.0, jnp.nan)
    return state.replace(positions=state.positions * blank, momenta=state.momenta * blank, status=status)


def _blocked_scan(
    body: Callable,
    carry: PyTree,
    length: int,
    block: int | None,
    checkpoint: Callable,
    on_block: Callable | None = None,
) -> tuple[PyTree, list]:
    """`lax.scan` in checkpointed blocks of about `block` iterations, or of exactly one for None."""
    size = 1
    if block is not None:  # a size that divides the length spares compiling the body again for the remainder
        sizes = (size for size in range(max(1, block // 4), min(length, 4 * block) + 1) if length % size == 0)
        size = min(sizes, key=lambda size: abs(math.log(size / block)), default=min(block, length))

    def blocks(carry: PyTree, count: int, size: int) -> tuple[PyTree, PyTree]:
        def one(carry: PyTree, index: Count) -> tuple[PyTree, PyTree]:
            if on_block is not None:
                on_block(index, count, size)
            return checkpoint(lambda carry: lax.scan(body, carry, length=size), carry)

        carry, outputs = lax.scan(one, carry, jnp.arange(count))
        return carry, jax.tree.map(lambda x: x.reshape(count * size, *x.shape[2:]), outputs)

    carry, outputs = blocks(carry, length // size, size)
    if length % size == 0:
        return carry, [outputs]
    carry, rest = blocks(carry, 1, length % size)
    return carry, [outputs, rest]


def _repeat(model: AbstractModel, step: Callable, state: Snapshot, count: int) -> Snapshot:
    if count <= 4 * _BLOCK_STEPS or not model.differentiable_forces:
        return lax.scan(step, state, length=count)[0]
    block = max(_BLOCK_STEPS, math.isqrt(count) // 8)
    return _blocked_scan(step, state, count, block, lambda function, state: recomputed(function)(state))[0]
