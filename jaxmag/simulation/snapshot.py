"""The whole state of a run, and how a run begins from a start or from an earlier run."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxmag.models.interface import AbstractModel, Evaluation
from jaxmag.propagators.interface import AbstractPropagator, StepState
from jaxmag.propagators.state import State, kinetic_energy
from jaxmag.status import Status, first_failure, unless


class Snapshot(State):
    """A `State` with all else that a run carries, so that it continues exactly when given as `start`.

    `drift` is the change of the total energy so far, and `energy_scale` is what it is judged against.
    `swept` marks the end of a sweep, whose first axis belongs to the fields.
    """

    evaluation: Evaluation
    status: Array
    extra: Any
    field: Array
    time: Array
    drift: Array
    energy_scale: Array
    swept: bool = eqx.field(static=True)

    def __init__(
        self, state: StepState, field: Array, time: Array, drift: Array, energy_scale: Array, swept: bool = False
    ) -> None:
        self.positions, self.momenta = state.positions, state.momenta
        self.evaluation, self.status, self.extra = state.evaluation, state.status, state.extra
        self.field, self.time, self.drift, self.energy_scale, self.swept = field, time, drift, energy_scale, swept

    def step_state(self) -> StepState:
        return StepState(self.positions, self.momenta, self.evaluation, self.status, self.extra)

    def marked(self, *, swept: bool) -> "Snapshot":
        return Snapshot(self.step_state(), self.field, self.time, self.drift, self.energy_scale, swept)


def _all_finite(tree: Any) -> Array:
    leaves = jax.tree.leaves(eqx.filter(tree, eqx.is_inexact_array))
    return jnp.stack([jnp.isfinite(leaf).all() for leaf in leaves]).all()


def recast(stored: Any, template: Any) -> Any:
    """The arrays of `stored`, which may come from a file, in the containers of `template`; None if they do not fit."""
    leaves, (expected, structure) = jax.tree.leaves(stored), jax.tree.flatten(template)
    fits = [(x.shape, x.dtype) for x in leaves] == [(x.shape, x.dtype) for x in expected]
    return jax.tree.unflatten(structure, leaves) if fits else None


def _input_status(model: AbstractModel, propagator: AbstractPropagator, *arrays: Array) -> Array:
    """The checks that could not be made on traced values. The sums have room for finite differences."""
    sums = jnp.stack([jnp.sum(propagator.scheme.a), jnp.sum(propagator.scheme.b)])
    ok = _all_finite((model.masses, model.charges, propagator, arrays)) & (model.masses > 0.0).all()
    return unless(ok & (jnp.abs(sums - 1.0) < 1e-4).all(), Status.INVALID_INPUT)


def _model_status(evaluation: Evaluation) -> Array:
    ok = _all_finite((evaluation.energy, evaluation.forces, evaluation.stored_curvature))
    if isinstance(curvature := evaluation.stored_curvature, jax.Array):
        ok &= jnp.abs(curvature + curvature.T).max() <= 1e-6 * jnp.abs(curvature).max() + 1e-9
    return unless(ok, Status.INVALID_MODEL)


def _carried_evaluation(model: AbstractModel, start: Snapshot, stored: Evaluation, field: Array) -> Evaluation:
    """The evaluation at the end of an earlier run: to the bit if it still holds, and else a new one.

    The model or the field may have changed in between, so the stored one is not trusted unchecked. Derivatives are
    always those of the new one.
    """
    new, stored = model.evaluate_from(start.positions, field, stored), lax.stop_gradient(stored)
    pairs = zip(*(jax.tree.leaves((e.forces, e.stored_curvature)) for e in (new, stored)), strict=True)
    holds = (start.field == field).all() & jnp.isclose(new.energy, stored.energy, rtol=1e-12, atol=1e-14)
    for now, before in pairs:
        holds &= jnp.abs(now - before).max() <= 1e-8 * (1.0 + jnp.abs(before).max())

    def choose(now: Array, before: Array) -> Array:
        if jnp.issubdtype(now.dtype, jnp.inexact):
            before = before + (now - lax.stop_gradient(now))
        return jnp.where(holds, before, now)

    return jax.tree.map(choose, new, stored)


def begin(model: AbstractModel, propagator: AbstractPropagator, dt: Array, run: tuple[State, Array, Array]) -> Snapshot:
    """Check one run's input and evaluate the model there. `run` is its start, its field and its number."""
    start, field, index = run
    state = propagator.for_run(index).init(model, start, field)
    earlier_status, time, drift, scale = jnp.int32(Status.OK), jnp.zeros(()), jnp.zeros(()), jnp.zeros(())
    if isinstance(start, Snapshot):
        earlier_status, time, drift, scale = start.status, start.time, start.drift, start.energy_scale
        if (extra := recast(start.extra, state.extra)) is not None:
            state = StepState(state.positions, state.momenta, state.evaluation, state.status, extra)
        if (stored := recast(start.evaluation, state.evaluation)) is not None:
            evaluation = _carried_evaluation(model, start, stored, field)
            status = first_failure(model.check_start(start.positions, start.momenta, field), evaluation.status)
            state = StepState(start.positions, start.momenta, evaluation, status, state.extra)

    status = first_failure(
        earlier_status,
        _input_status(model, propagator, start.positions, start.momenta, field, dt),
        state.status,
        _model_status(state.evaluation),
    )
    # Besides the kinetic energy: what one step can add to it, and the noise of the energy itself.
    gain = kinetic_energy(model.masses, state.momenta) + kinetic_energy(model.masses, dt * state.evaluation.forces)
    scale = lax.stop_gradient(jnp.maximum(scale, gain + 1e-12 * (1.0 + jnp.abs(state.evaluation.energy))))
    drift = drift if propagator.conserves_energy else jnp.zeros(())
    state = StepState(state.positions, state.momenta, state.evaluation, status, state.extra)
    return Snapshot(state, field, time, drift, scale)
