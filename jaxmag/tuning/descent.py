"""Gradient descent from several guesses at once, which survives steps into divergence."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PyTree


class _Trial(NamedTuple):
    vector: Array
    optimizer_state: PyTree
    caution: Array  # scales the updates, and halves at each divergence
    best_vector: Array
    best_loss: Array


@eqx.filter_jit
def _value_and_grad(
    objective: Callable, vectors: Float[Array, "guesses free"]
) -> tuple[Float[Array, " guesses"], Float[Array, "guesses free"]]:
    return jax.vmap(jax.value_and_grad(objective))(vectors)


def descend(
    objective: Callable[[Array], Array],
    guesses: Float[np.ndarray, "guesses free"],
    optimizer: optax.GradientTransformation,
    iterations: int,
    on_iteration: Callable[..., None],
) -> tuple[Float[np.ndarray, "guesses free"], Float[np.ndarray, "iterations guesses"]]:
    """The best vector reached from each guess, and the losses (iterations, guesses), infinite where
    a trial failed.
    """
    extended = optax.with_extra_args_support(optimizer)

    @jax.jit
    @jax.vmap
    def update(trial: _Trial, loss: Array, gradient: Array) -> _Trial:
        better = loss < trial.best_loss
        best_vector = jnp.where(better, trial.vector, trial.best_vector)
        best_loss = jnp.where(better, loss, trial.best_loss)
        gradient = jnp.where(jnp.isfinite(loss), gradient, jnp.nan)
        change, state = extended.update(
            gradient,
            trial.optimizer_state,
            trial.vector,
            value=loss,
            grad=gradient,
            value_fn=objective,
        )
        onward = _Trial(
            trial.vector + trial.caution * change, state, trial.caution, best_vector, best_loss
        )
        back = _Trial(best_vector, trial.optimizer_state, trial.caution / 2, best_vector, best_loss)
        sound = jnp.isfinite(onward.vector).all()
        return jax.tree.map(lambda a, b: jnp.where(sound, a, b), onward, back)

    vectors, ones = jnp.asarray(guesses), jnp.ones(len(guesses))
    trials, losses = (
        _Trial(vectors, jax.vmap(extended.init)(vectors), ones, vectors, jnp.inf * ones),
        [],
    )
    for _ in range(iterations):
        loss, gradient = _value_and_grad(objective, trials.vector)
        trials = update(trials, loss, gradient)
        losses.append(np.asarray(loss))
        on_iteration()
    return np.asarray(trials.best_vector), np.array(losses)
