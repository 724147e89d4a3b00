"""The few operations that differ between NumPy, for known values, and JAX, for traced ones.

A value is "known" if it is plain or only differentiated, and "hidden" under `jit` or `vmap`. Sizes
are chosen from known values, and fall back on defaults where those are hidden.
"""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxmag.aliases import Real
from jaxmag.checks import is_traced, known_values, namespace
from jaxmag.compiler.xla import quickly_compiled

P = ParamSpec("P")
T = TypeVar("T")

_DEGENERATE = 1e-13  # hartree, a thousand times the rounding error of an energy


def constant(values: T) -> T:
    """`values` without their derivatives. Those that are only differentiated become plain."""

    def leaf_value(leaf: object) -> object:
        return jax.lax.stop_gradient(leaf) if isinstance(leaf, jax.core.Tracer) else leaf

    return jax.tree.map(leaf_value, known_values(values))


def is_hidden(values: PyTree) -> bool:
    """Whether `jit` or `vmap` hides any of the values."""
    return is_traced(known_values(values))


def in_numpy(values: T) -> T:
    """`values` with NumPy's arrays in place of JAX's. Tracers stay."""

    def leaf_value(leaf: object) -> object:
        is_plain = isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer)
        return np.asarray(leaf) if is_plain else leaf

    return jax.tree.map(leaf_value, values)


def known(values: T) -> T:
    """`values` without their derivatives, and in NumPy unless they are hidden."""
    return in_numpy(constant(values))


def compiled_if_traced(function: Callable[P, T]) -> Callable[P, T]:
    """Run `function` in NumPy, or as one compiled program if any argument is traced.

    Under a plain `grad` the values still come from NumPy, and only a derivative that is used is
    compiled. Arguments that are not arrays must be hashable, and a new value of one compiles again.
    """
    compiled = quickly_compiled(function)

    @functools.wraps(function)
    def call(*arguments: P.args, **keywords: P.kwargs) -> T:
        assert not keywords, "the arguments go by position"
        if is_hidden(arguments):
            return compiled(*arguments, **keywords)
        values = known(arguments)
        results = function(*values, **keywords)
        if not is_traced(arguments):
            return results
        return with_derivative(function, arguments, values, results)

    return call


def with_derivative(function: Callable[..., T], arguments: tuple, values: tuple, results: T) -> T:
    """The `results` at the known `values`, with their derivatives by the traced `arguments`."""
    # This takes JAX's interface for extensions, on which `import jaxmag` should not depend.
    from jaxmag.compiler.deferred import with_deferred_derivative

    return with_deferred_derivative(function, arguments, values, results)


def running_max(values: Real) -> Real:
    """The largest value so far along the last axis."""
    if is_traced(values):
        return jax.lax.cummax(jnp.asarray(values), axis=values.ndim - 1)
    return np.maximum.accumulate(values, axis=-1)


def sum_into_bins(bins: Real, weights: Real, size: int) -> Real:
    """The sum of the `weights` that fall into each of `size` bins."""
    if is_traced((bins, weights)):
        return jnp.zeros(size).at[bins].add(weights)
    return np.bincount(bins, weights, size)


def eigh(matrices: Real) -> tuple[Real, Real]:
    """The rising eigenvalues of real symmetric matrices, and their eigenvectors as columns."""
    values, vectors = _eigh(matrices) if is_traced(matrices) else np.linalg.eigh(matrices)
    return values, vectors


@jax.custom_jvp
def _eigh(matrices: Array) -> tuple[Array, Array]:
    # One matrix at a time: LAPACK shares a batch among XLA's threads, and two such calls at once
    # can deadlock.
    single = jax.custom_batching.sequential_vmap(lambda matrix: tuple(jnp.linalg.eigh(matrix)))
    values, vectors = jax.lax.map(single, matrices.reshape(-1, *matrices.shape[-2:]))
    return values.reshape(matrices.shape[:-1]), vectors.reshape(matrices.shape)


@_eigh.defjvp
def _eigh_jvp(primals: tuple, tangents: tuple) -> tuple:
    """First-order perturbation theory, in which degenerate states do not mix.

    Here they differ in a symmetry that the first order of a change in the input does not break.
    """
    values, vectors = _eigh(*primals)
    perturbation = vectors.mT @ tangents[0] @ vectors
    gaps = values[..., None, :] - values[..., :, None]
    are_apart = jnp.abs(gaps) > _DEGENERATE
    inverse_gaps = jnp.where(are_apart, 1.0 / jnp.where(are_apart, gaps, 1.0), 0.0)
    value_changes = jnp.diagonal(perturbation, axis1=-2, axis2=-1)
    return (values, vectors), (value_changes, vectors @ (inverse_gaps * perturbation))


def maximum_overlap(weights: Real, is_used: np.ndarray) -> Real:
    """A column of its own for each used row of `weights` (..., rows, columns), the largest first.

    The weights are not negative. In each round, a row takes its best column if no other row that
    is still waiting has more weight there. A row that is not used gets the column 0.
    """
    weights = constant(weights)
    xp = namespace(weights)
    weights = xp.nan_to_num(weights)
    rows = np.arange(weights.shape[-2])
    columns = np.arange(weights.shape[-1])

    def any_waiting(state: tuple[Real, Real]) -> Real:
        return xp.any(state[0] >= 0.0)

    def next_round(state: tuple[Real, Real]) -> tuple[Real, Real]:
        remaining, chosen = state
        best_columns = remaining.argmax(axis=-1)
        best_rows = xp.take_along_axis(remaining.argmax(axis=-2), best_columns, axis=-1)
        is_served = (best_rows == rows) & (remaining.max(axis=-1) >= 0.0)
        is_taken = (is_served[..., None] & (best_columns[..., None] == columns)).any(axis=-2)
        remaining = xp.where(is_served[..., None] | is_taken[..., None, :], -1.0, remaining)
        return remaining, xp.where(is_served, best_columns, chosen)

    state = xp.where(is_used[..., None], weights, -1.0), xp.zeros(weights.shape[:-1], int)
    if xp is jnp:
        return jax.lax.while_loop(any_waiting, next_round, state)[1]
    while any_waiting(state):
        state = next_round(state)
    return state[1]
