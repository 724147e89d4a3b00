"""Gradient descent from several guesses at once, which survives steps into divergence.

This file imports Optax, which is slow to load, so it is itself imported only where it is used.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PyTree

from jaxmag.aliases import Scalar

ParameterVector = Float[Array, " free"]

# The settings of `bounded_bfgs`, all tuned.
_FIRST_INVERSE_HESSIAN = 1e-3  # times the identity
_GROWTH = 2.0  # of the trust radius, after a step that lowered the loss
_SHRINKAGE = 0.3  # the trust radius after any other step, over the length of that step


class _Descent(NamedTuple):
    """The state of the descent from one guess."""

    vector: Array  # to be evaluated next
    optimizer_state: PyTree
    step_scale: Array  # multiplies the optimiser's steps, and halves at each divergence
    best_vector: Array
    best_loss: Array


def descend(
    objective: Callable[[Array], Array],
    guesses: Float[np.ndarray, "guesses free"],
    optimizer: optax.GradientTransformation,
    iterations: int,
    on_iteration: Callable[..., None],
) -> tuple[Float[np.ndarray, "guesses free"], Float[np.ndarray, "iterations guesses"]]:
    """The best vector reached from each guess, and all losses, which are infinite at a failure.

    A descent whose next vector would not be finite goes back to its best one, with shorter steps.
    """
    optimizer_with_extras = optax.with_extra_args_support(optimizer)

    @jax.jit
    @jax.vmap
    def update(descent: _Descent, loss: Array, gradient: Array) -> _Descent:
        is_best = loss < descent.best_loss
        descent = descent._replace(
            best_vector=jnp.where(is_best, descent.vector, descent.best_vector),
            best_loss=jnp.where(is_best, loss, descent.best_loss),
        )
        gradient = jnp.where(jnp.isfinite(loss), gradient, jnp.nan)
        step, optimizer_state = optimizer_with_extras.update(
            gradient,
            descent.optimizer_state,
            descent.vector,
            value=loss,
            grad=gradient,
            value_fn=objective,
        )
        next_vector = descent.vector + descent.step_scale * step
        onward = descent._replace(vector=next_vector, optimizer_state=optimizer_state)
        back = descent._replace(vector=descent.best_vector, step_scale=descent.step_scale / 2)
        return _select(jnp.isfinite(next_vector).all(), onward, back)

    vectors = jnp.asarray(guesses)
    ones = jnp.ones(len(guesses))
    descents = _Descent(
        vector=vectors,
        optimizer_state=jax.vmap(optimizer_with_extras.init)(vectors),
        step_scale=ones,
        best_vector=vectors,
        best_loss=jnp.inf * ones,
    )
    history = []
    for _ in range(iterations):
        losses, gradients = _losses_and_gradients(objective, descents.vector)
        descents = update(descents, losses, gradients)
        history.append(np.asarray(losses))
        on_iteration()
    return np.asarray(descents.best_vector), np.array(history)


@eqx.filter_jit
def _losses_and_gradients(
    objective: Callable, vectors: Float[Array, "guesses free"]
) -> tuple[Float[Array, " guesses"], Float[Array, "guesses free"]]:
    return jax.vmap(jax.value_and_grad(objective))(vectors)


def _select(condition: Array, if_true: PyTree, if_false: PyTree) -> PyTree:
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), if_true, if_false)


class _BFGSState(NamedTuple):
    """The last point that lowered the loss, from which every step is taken."""

    vector: Array
    loss: Array
    gradient: Array
    inverse_hessian: Array
    trust_radius: Array  # the longest step to try from here


def bounded_bfgs(max_step: float = 0.1) -> optax.GradientTransformationExtraArgs:
    """The default optimiser of `tune`: BFGS with a trust radius in place of a line search.

    It takes one evaluation for each iteration. A step that does not lower the loss is tried again
    shorter.

    A scheme's loss has long, narrow valleys, in which Adam stalls far above their floor. Optax's
    L-BFGS follows them, but its line search is not bounded, and compiles the simulation again.
    """

    def init(vector: ParameterVector) -> _BFGSState:
        return _BFGSState(
            vector=vector,
            loss=jnp.full((), jnp.inf, float),
            gradient=0.0 * vector,
            inverse_hessian=_FIRST_INVERSE_HESSIAN * jnp.eye(len(vector)),
            trust_radius=jnp.full((), max_step / 10, float),
        )

    def update(
        gradient: ParameterVector,
        state: _BFGSState,
        vector: ParameterVector,
        *,
        value: Scalar,
        **_: object,
    ) -> tuple[ParameterVector, _BFGSState]:
        last_step = vector - state.vector
        gradient_change = gradient - state.gradient
        accepted = _BFGSState(
            vector=vector,
            loss=value,
            gradient=gradient,
            inverse_hessian=_bfgs_update(state.inverse_hessian, last_step, gradient_change),
            trust_radius=jnp.minimum(_GROWTH * state.trust_radius, max_step),
        )
        rejected = state._replace(trust_radius=_SHRINKAGE * jnp.linalg.norm(last_step))
        is_lower = (value < state.loss) & jnp.isfinite(gradient).all()
        state = _select(is_lower, accepted, rejected)

        newton_step = -state.inverse_hessian @ state.gradient
        shortening = jnp.minimum(1.0, state.trust_radius / (jnp.linalg.norm(newton_step) + 1e-300))
        next_vector = state.vector + shortening * newton_step
        return next_vector - vector, state  # Optax wants the change of the vector that it gave

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]


def _bfgs_update(inverse_hessian: Array, s: ParameterVector, y: ParameterVector) -> Array:
    """The inverse Hessian H after the step s, over which the gradient has changed by y.

    It is V H V^T + s s^T / s.y, with V = 1 - s y^T / s.y. Where the loss curves down, that would
    not be positive definite, and H is doubled instead, so that the steps grow.
    """
    s_dot_y = s @ y
    v = jnp.eye(len(s)) - jnp.outer(s, y) / s_dot_y
    updated = v @ inverse_hessian @ v.T + jnp.outer(s, s) / s_dot_y
    return jnp.where(s_dot_y > 0.0, updated, 2.0 * inverse_hessian)
