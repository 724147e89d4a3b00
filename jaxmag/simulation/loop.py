"""The time loop of one run."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jax import lax
from jaxtyping import Array

from jaxmag.models.functions import Model
from jaxmag.models.interface import AbstractModel
from jaxmag.propagators.interface import AbstractPropagator, StepState
from jaxmag.propagators.state import kinetic_energy
from jaxmag.simulation.snapshot import Snapshot
from jaxmag.status import Status, first_failure
from jaxmag.xla import checkpointed_kernel, with_literals

# A run has diverged when its total energy has moved by this many times the kinetic energy that it could have had.
_BLOW_UP = 1000.0
# Reverse mode stores one state per block of about this many steps, and recomputes the block.
_BLOCK_STEPS = 64
# From here on, a `Model` has its energy summed at saved frames only. Beside its forces, the sum adds about a tenth.
_MANY_ATOMS = 256


class Frames(NamedTuple):
    positions: Array
    momenta: Array
    total_energy: Array


class _Carry(NamedTuple):
    state: StepState
    energy: Array  # the total energy at the last step that had one
    energy_scale: Array
    frames_left: Array


def _checkpoint(function: Callable, carry: Any) -> Any:
    return jax.checkpoint(function, prevent_cse=False)(carry)


def _blocked_scan(
    body: Callable, carry: Any, length: int, block: int, checkpoint: Callable, on_block: Callable | None = None
) -> Any:
    """`lax.scan` in checkpointed blocks of about `block` iterations."""
    sizes = range(max(1, block // 4), min(length, 4 * block) + 1)
    # A size that divides the length spares compiling the body again for the remainder.
    size = min(
        (s for s in sizes if length % s == 0), key=lambda s: abs(math.log(s / block)), default=min(block, length)
    )

    def blocks(carry: Any, count: int, size: int) -> Any:
        def one(carry: Any, index: Array) -> Any:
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


def _repeat(body: Callable, carry: Any, count: int) -> Any:
    if count <= 4 * _BLOCK_STEPS:
        return lax.scan(body, carry, length=count)[0]
    return _blocked_scan(body, carry, count, max(_BLOCK_STEPS, math.isqrt(count) // 8), _checkpoint)[0]


def integrate(
    model: AbstractModel,
    propagator: AbstractPropagator,
    dt: Array,
    start: Snapshot,
    frames: int,
    save_every: int,
    wanted: Array,
    report: Callable | None = None,
) -> tuple[Frames, Snapshot]:
    """The start and `frames` more frames, and the end. From a failure on, the frames are NaN.

    The run stands still after `wanted` frames, so that pieces of any length share one compilation.
    """

    def total_energy(state: StepState) -> Array:
        return state.evaluation.energy + kinetic_energy(model.masses, state.momenta)

    @partial(jax.checkpoint, prevent_cse=False)  # storing every intermediate costs more than computing it again
    def step(carry: _Carry, _: None) -> tuple[_Carry, None]:
        state = propagator.advance(model, carry.state, start.field, dt)
        energy = jnp.where(state.status == 0, lax.stop_gradient(total_energy(state)), carry.energy)
        scale = jnp.fmax(carry.energy_scale, reference - lax.stop_gradient(state.evaluation.energy))
        return _Carry(state, energy, scale, carry.frames_left), None

    def step_without_energy(carry: _Carry, _: None) -> tuple[_Carry, None]:
        state = eqx.tree_at(lambda s: s.evaluation.energy, step(carry, None)[0].state, carry.state.evaluation.energy)
        return carry._replace(state=state), None

    def steps(carry: _Carry) -> _Carry:
        if type(model) is Model and len(model.masses) >= _MANY_ATOMS and save_every > 1:
            carry = with_literals(lambda carry: _repeat(step_without_energy, carry, save_every - 1), carry)
            return step(carry, None)[0]
        return _repeat(step, carry, save_every)

    def judge(carry: _Carry) -> _Carry:
        state, energy, scale, _ = carry
        error = jnp.abs(energy - reference) if propagator.conserves_energy else 0.0 * energy
        # A blow-up also throws the atoms out of a table or breaks an SCF: then the blow-up is the cause.
        sound = jnp.isfinite(error) & (error <= jnp.where(state.status == 0, _BLOW_UP, 1.0) * scale)
        sound &= (state.status != 0) | jnp.isfinite(state.positions).all()
        return carry._replace(state=_with_status(state, jnp.where(sound, state.status, jnp.int32(Status.DIVERGED))))

    def frame(carry: _Carry, _: None) -> tuple[_Carry, Frames]:
        before = carry.state.status
        running = unvmap_any((before == 0) & (carry.frames_left > 0))
        state, energy, scale, left = lax.cond(running, lambda c: judge(steps(c)), lambda c: c, carry)
        state = _with_status(state, first_failure(before, state.status))
        return _Carry(state, energy, scale, left - 1), Frames(state.positions, state.momenta, total_energy(state))

    state = _with_status(start.step_state(), start.status)
    first = Frames(start.positions, start.momenta, total_energy(state))
    energy = lax.stop_gradient(first.total_energy)
    reference = energy - start.drift
    carry, parts = _Carry(state, energy, start.energy_scale, wanted), []
    if frames:
        carry, parts = _blocked_scan(
            frame, carry, frames, max(1, _BLOCK_STEPS // save_every), checkpointed_kernel, report
        )
    saved = jax.tree.map(lambda x, *later: jnp.concatenate([x[None], *later]), first, *parts)
    time = start.time + dt * (wanted * save_every).astype(float)
    return saved, Snapshot(carry.state, start.field, time, carry.energy - reference, carry.energy_scale)


def _with_status(state: StepState, status: Array) -> StepState:
    """A failed state is NaN: it cannot pass for a result, nor push its batch onto the slow forms of a kick."""
    blank = jnp.where(status == 0, 0.0, jnp.nan)
    return StepState(state.positions + blank, state.momenta + blank, state.evaluation, status, state.extra)
