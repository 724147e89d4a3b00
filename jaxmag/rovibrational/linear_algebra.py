"""The few operations that differ between NumPy, for known values, and JAX, for traced ones."""

from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmag.aliases import Real
from jaxmag.checks import is_traced, namespace

T = TypeVar("T")

_DEGENERATE = 1e-13  # hartree


def constant(values: T) -> T:
    return jax.lax.stop_gradient(values) if is_traced(values) else values


def eigh(matrices: Real) -> tuple[Real, Real]:
    values, vectors = _eigh(matrices) if is_traced(matrices) else np.linalg.eigh(matrices)
    return values, vectors


@jax.custom_jvp
def _eigh(matrices: Array) -> tuple[Array, Array]:
    """One matrix at a time.

    LAPACK shares a batch among XLA's threads, and two such calls at once can deadlock.
    """
    one = jax.custom_batching.sequential_vmap(lambda matrix: tuple(jnp.linalg.eigh(matrix)))
    values, vectors = jax.lax.map(one, matrices.reshape(-1, *matrices.shape[-2:]))
    return values.reshape(matrices.shape[:-1]), vectors.reshape(matrices.shape)


@_eigh.defjvp
def _eigh_jvp(primals: tuple, tangents: tuple) -> tuple:
    """Degenerate states are not mixed.

    Here they differ in a symmetry that no change of the input breaks.
    """
    values, vectors = _eigh(*primals)
    change, gaps = vectors.mT @ tangents[0] @ vectors, values[..., None, :] - values[..., None]
    apart = jnp.abs(gaps) > _DEGENERATE
    mixing = jnp.where(apart, 1.0 / jnp.where(apart, gaps, 1.0), 0.0) * change
    return (values, vectors), (jnp.diagonal(change, axis1=-2, axis2=-1), vectors @ mixing)


def assigned(scores: Real) -> Real:
    """A column of its own for each row of `scores` (..., rows, columns), which are not negative.

    The best go first.
    """
    xp, (rows, columns) = namespace(scores), scores.shape[-2:]

    def take(_: object, state: tuple[Real, Real]) -> tuple[Real, Real]:
        scores, chosen = state
        best = scores.reshape(*scores.shape[:-2], -1).argmax(axis=-1)[..., None]
        row, column = np.arange(rows) == best // columns, np.arange(columns) == best % columns
        return xp.where(row[..., None] | column[..., None, :], -1.0, scores), xp.where(
            row, best % columns, chosen
        )

    state: tuple[Real, Real] = constant(scores), np.zeros(scores.shape[:-1], int)
    if xp is jnp:
        return jax.lax.fori_loop(0, rows, take, state)[1]
    for turn in range(rows):
        state = take(turn, state)
    return state[1]
