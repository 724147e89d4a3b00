"""The third part of a run: its first state, from a start or from the end of an earlier run."""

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
from jaxmag.simulation.batching import map_runs, plan
from jaxmag.simulation.divergence import first_energy_scale
from jaxmag.simulation.layout import Layout, Runs
from jaxmag.simulation.request import DEFAULT, Request
from jaxmag.status import Status, first_failure, unless

# How far a scheme's coefficients may be from summing to 1. Finite differences need this much room.
_SUM_TOLERANCE = 1e-4
# The largest symmetric part of a curvature, relative to its largest element and absolute.
_SYMMETRY_RTOL = 1e-6
_SYMMETRY_ATOL = 1e-9
# Tuned: the noise that an iteration such as an SCF leaves in an evaluation.
_ENERGY_RTOL = 1e-12
_ENERGY_ATOL = 1e-14
_ARRAY_TOLERANCE = 1e-8  # in the forces, the curvature and the dipole


def begin(request: Request, layout: Layout, slack: float = 1.0) -> Snapshot:
    """The state of every run at its start.

    `slack` multiplies the tolerances within which an earlier run's last evaluation still holds.
    """
    propagator = request.propagator
    if is_listed_kick(propagator) and not is_traced(request) and _sums_to_one(propagator):
        # These all begin alike, and so can share a compilation. A refusal must name the given one.
        require_plain_velocities(request.model, type(propagator).__name__)
        propagator = DEFAULT

    method = np.array(request.propagator.fingerprint, np.int32)
    shared = (request.model, propagator, request.dt, np.array(slack), method)
    blocks = plan(request.model, math.prod(layout.shape), (), layout.batch_size)
    with interruptible():
        state = map_runs(_begin_run, shared, layout.runs, blocks, layout.shape, loop=False)
        return jax.block_until_ready(state)


def _sums_to_one(propagator: AbstractPropagator) -> bool:
    """Whether its scheme, of known values, is sure to pass `_input_status`."""
    scheme = propagator.scheme
    sums = [np.sum(np.asarray(lengths)) for lengths in (scheme.a, scheme.b)]
    return all(abs(total - 1.0) < _SUM_TOLERANCE / 100 for total in sums)


def _begin_run(
    model: AbstractModel,
    propagator: AbstractPropagator,
    dt: Scalar,
    slack: Scalar,
    method: Count,
    run: Runs,
) -> Snapshot:
    """Evaluate the model at one run's start, and check both. `method` is a `fingerprint`."""
    start = run.start
    field = run.field
    extra = propagator.extra_for_run(start, jnp.asarray(run.number), jnp.asarray(run.copy))
    model = propagator._model_at_start(model, extra)

    if isinstance(start, Snapshot):
        earlier_status = start.status
        evaluation = _continued_evaluation(model, start, field, slack)
        state = first_state(model, start, field, evaluation, extra)
        state = state.replace(time=start.time, drift=start.drift, energy_scale=start.energy_scale)
    else:
        earlier_status = jnp.int32(Status.OK)
        evaluation = first_evaluation(model, start.positions, field)
        state = first_state(model, start, field, evaluation, extra)

    input_status = _input_status(model, propagator, start.positions, start.momenta, field, dt)
    status = first_failure(earlier_status, input_status, state.status, _model_status(evaluation))
    energy_scale = first_energy_scale(model, propagator, state, dt)
    return state.replace(status=status, energy_scale=energy_scale, method=method)


def _all_finite(tree: PyTree) -> Bool[Array, ""]:
    leaves = jax.tree.leaves(eqx.filter(tree, eqx.is_inexact_array))
    return jnp.stack([jnp.isfinite(leaf).all() for leaf in leaves]).all()


def _input_status(
    model: AbstractModel, propagator: AbstractPropagator, *arrays: Array
) -> StatusCode:
    """The checks of the input that could not be made beforehand on traced values."""
    sums = jnp.stack([jnp.sum(propagator.scheme.a), jnp.sum(propagator.scheme.b)])
    is_valid = _all_finite((model.masses, model.charges, propagator, arrays))
    is_valid &= (model.masses > 0.0).all()
    is_valid &= (jnp.abs(sums - 1.0) < _SUM_TOLERANCE).all()
    return unless(is_valid, Status.INVALID_INPUT)


def _model_status(evaluation: Evaluation) -> StatusCode:
    """Whether the model's answer is finite, and its curvature antisymmetric."""
    curvature = evaluation.stored_curvature
    is_valid = _all_finite((evaluation.energy, evaluation.forces, curvature))
    if curvature is not None and not isinstance(curvature, PlanarCurvature):
        symmetric_part = jnp.abs(curvature + curvature.T).max()
        is_valid &= symmetric_part <= _SYMMETRY_RTOL * jnp.abs(curvature).max() + _SYMMETRY_ATOL
    return unless(is_valid, Status.INVALID_MODEL)


def _continued_evaluation(
    model: AbstractModel, start: Snapshot, field: Field, slack: Scalar
) -> Evaluation:
    """The evaluation at the end of an earlier run, to the bit if it still holds; or a new one.

    The model or the field may have changed in between, so the stored one is not trusted unchecked.
    The new one starts from it, if the model can use it. Derivatives are always those of the new
    one.
    """
    stored = _stored_evaluation(model, start, field)
    if stored is None:
        return first_evaluation(model, start.positions, field)

    new = model.evaluate_from(start.positions, field, stored)
    still_holds = (start.field == field).all() & _agree(new, stored, slack)
    if new.stored_dipole is not None and stored.stored_dipole is not None:
        # The dipole does not move the atoms, so it is judged apart.
        dipole_change = new.stored_dipole - stored.stored_dipole
        dipole_holds = _is_noise(dipole_change, new.stored_dipole, slack)
        new_dipole = lax.stop_gradient(new.stored_dipole)
        stored = stored.with_dipole(jnp.where(dipole_holds, stored.stored_dipole, new_dipole))

    def choose(new_value: Array, stored_value: Array) -> Array:
        if jnp.issubdtype(new_value.dtype, jnp.inexact):
            # This adds zero, with the derivative of the new value.
            stored_value = stored_value + (new_value - lax.stop_gradient(new_value))
        return jnp.where(still_holds, stored_value, new_value)

    return jax.tree.map(choose, new, stored)


def _stored_evaluation(model: AbstractModel, start: Snapshot, field: Field) -> Evaluation | None:
    """That of `start` in the form that `model` gives, or None if `model` cannot go on from it."""
    template = jax.eval_shape(lambda: first_evaluation(model, start.positions, field))
    adopted = model.adopt(lax.stop_gradient(start.evaluation))
    if adopted is None:
        return None

    # Either one may lack a dipole, and still fit the other.
    stored = recast(adopted.with_dipole(None), template.with_dipole(None))
    if stored is None or template.stored_dipole is None:
        return stored
    dipole = jnp.zeros(3) if adopted.stored_dipole is None else adopted.stored_dipole
    return stored.with_dipole(dipole)


def _agree(new: Evaluation, stored: Evaluation, slack: Scalar) -> Bool[Array, ""]:
    """Whether energy, forces and curvature differ by at most `slack` times an iteration's noise."""
    new_arrays = jax.tree.leaves((new.stored_forces, new.stored_curvature))
    stored_arrays = jax.tree.leaves((stored.stored_forces, stored.stored_curvature))
    if [array.shape for array in new_arrays] != [array.shape for array in stored_arrays]:
        return jnp.bool_(False)

    agree = jnp.isclose(
        new.energy, stored.energy, rtol=_ENERGY_RTOL * slack, atol=_ENERGY_ATOL * slack
    )
    for new_array, stored_array in zip(new_arrays, stored_arrays, strict=True):
        agree &= _is_noise(new_array - stored_array, stored_array, slack)
    return agree


def _is_noise(difference: Array, values: Array, slack: Scalar) -> Bool[Array, ""]:
    """Whether `difference` is within `slack` times the noise of an iteration in `values`."""
    largest_difference = jnp.abs(difference).max()
    return largest_difference <= _ARRAY_TOLERANCE * slack * (1.0 + jnp.abs(values).max())
