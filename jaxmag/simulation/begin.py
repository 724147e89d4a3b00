"""How one run begins, from a start or from the end of an earlier run."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, PyTree

from jaxmag.aliases import Count, Field, Scalar, StatusCode
from jaxmag.checks import is_traced
from jaxmag.compiler.callback import interruptible
from jaxmag.models.evaluation import Evaluation, PlanarCurvature
from jaxmag.models.interface import AbstractModel
from jaxmag.models.phase_space import require_plain_velocities
from jaxmag.propagators.interface import AbstractPropagator, first_evaluation, first_state
from jaxmag.propagators.registry import is_listed_kick
from jaxmag.propagators.snapshot import Snapshot, recast
from jaxmag.propagators.state import kinetic_energy
from jaxmag.simulation.batching import map_runs, plan
from jaxmag.simulation.layout import Layout, Runs
from jaxmag.simulation.request import DEFAULT, Request
from jaxmag.status import Status, first_failure, unless


def _all_finite(tree: PyTree) -> Bool[Array, ""]:
    leaves = jax.tree.leaves(eqx.filter(tree, eqx.is_inexact_array))
    return jnp.stack([jnp.isfinite(leaf).all() for leaf in leaves]).all()


def _input_status(
    model: AbstractModel, propagator: AbstractPropagator, *arrays: Array
) -> StatusCode:
    """The checks that could not be made on traced values.

    The sums have room for finite differences.
    """
    sums = jnp.stack([jnp.sum(propagator.scheme.a), jnp.sum(propagator.scheme.b)])
    ok = _all_finite((model.masses, model.charges, propagator, arrays)) & (model.masses > 0.0).all()
    return unless(ok & (jnp.abs(sums - 1.0) < 1e-4).all(), Status.INVALID_INPUT)


def _model_status(evaluation: Evaluation) -> StatusCode:
    curvature = evaluation.stored_curvature
    ok = _all_finite((evaluation.energy, evaluation.forces, curvature))
    if curvature is not None and not isinstance(curvature, PlanarCurvature):
        ok &= jnp.abs(curvature + curvature.T).max() <= 1e-6 * jnp.abs(curvature).max() + 1e-9
    return unless(ok, Status.INVALID_MODEL)


def _agree(new: Evaluation, stored: Evaluation, slack: Scalar) -> Bool[Array, ""]:
    """Whether two evaluations are the same but for the noise of an iteration, or for `slack` times
    that.
    """
    now, before = (jax.tree.leaves((e.stored_forces, e.stored_curvature)) for e in (new, stored))
    if [x.shape for x in now] != [x.shape for x in before]:
        return jnp.bool_(False)
    same = jnp.isclose(new.energy, stored.energy, rtol=1e-12 * slack, atol=1e-14 * slack)
    for x, y in zip(now, before, strict=True):
        same &= jnp.abs(x - y).max() <= 1e-8 * slack * (1.0 + jnp.abs(y).max())
    return same


def _continued_evaluation(
    model: AbstractModel, start: Snapshot, field: Field, slack: Scalar
) -> Evaluation:
    """The evaluation at the end of an earlier run: to the bit if it still holds, and else a new
    one.

    The model or the field may have changed in between, so the stored one is not trusted unchecked.
    The new one starts from it, if the model can use it. Derivatives are always those of the new
    one.
    """
    template = jax.eval_shape(lambda: first_evaluation(model, start.positions, field))
    adopted = model.adopt(lax.stop_gradient(start.evaluation))
    stored = (
        None if adopted is None else recast(adopted.with_dipole(None), template.with_dipole(None))
    )
    if adopted is None or stored is None:
        return first_evaluation(model, start.positions, field)
    if template.stored_dipole is not None:
        stored = stored.with_dipole(
            jnp.zeros(3) if adopted.stored_dipole is None else adopted.stored_dipole
        )
    new = model.evaluate_from(start.positions, field, stored)
    holds = (start.field == field).all() & _agree(new, stored, slack)
    # it does not move the atoms, so it is judged apart
    if (dipole := new.stored_dipole) is not None:
        same = jnp.abs(dipole - stored.stored_dipole).max() <= 1e-8 * slack * (
            1.0 + jnp.abs(dipole).max()
        )
        stored = stored.with_dipole(
            jnp.where(same, stored.stored_dipole, lax.stop_gradient(dipole))
        )

    def choose(now: Array, before: Array) -> Array:
        if jnp.issubdtype(now.dtype, jnp.inexact):
            before = before + (now - lax.stop_gradient(now))
        return jnp.where(holds, before, now)

    return jax.tree.map(choose, new, stored)


def begin_run(
    model: AbstractModel,
    propagator: AbstractPropagator,
    dt: Scalar,
    slack: Scalar,
    method: Count,
    run: Runs,
) -> Snapshot:
    """Check one run's input and evaluate the model there.

    `slack` is that of `_agree`, and `method` a fingerprint.
    """
    start, field = run.start, run.field
    extra = propagator.extra_for_run(start, jnp.asarray(run.number), jnp.asarray(run.copy))
    model, earlier = propagator._model_at_start(model, extra), jnp.int32(Status.OK)
    if isinstance(start, Snapshot):
        state = first_state(
            model, start, field, _continued_evaluation(model, start, field, slack), extra
        )
        state = state.replace(time=start.time, drift=start.drift, energy_scale=start.energy_scale)
        earlier = start.status
    else:
        state = first_state(
            model, start, field, first_evaluation(model, start.positions, field), extra
        )

    inputs = _input_status(model, propagator, start.positions, start.momenta, field, dt)
    status = first_failure(earlier, inputs, state.status, _model_status(state.evaluation))
    # The kinetic energy and what one step can add to it; but not anew in each piece of a run that
    # is blowing up.
    gain = kinetic_energy(model.masses, state.momenta) + kinetic_energy(
        model.masses, dt * state.evaluation.forces
    )
    noise = 1e-12 * (1.0 + jnp.abs(state.evaluation.energy))
    scale = jnp.where(state.drift == 0.0, gain, 0.0) + noise + propagator.bath_energy(model)
    scale = lax.stop_gradient(jnp.maximum(state.energy_scale, scale))
    return state.replace(status=status, energy_scale=scale, method=method)


def _is_sound(propagator: AbstractPropagator) -> bool:
    return all(
        abs(np.sum(np.asarray(x)) - 1.0) < 1e-6 for x in (propagator.scheme.a, propagator.scheme.b)
    )


def begin(request: Request, layout: Layout, slack: float = 1.0) -> Snapshot:
    """The state of every run at its start.

    `slack` loosens the test of whether a stored evaluation still holds.
    """
    propagator = request.propagator
    if is_listed_kick(propagator) and not is_traced(request) and _is_sound(propagator):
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
