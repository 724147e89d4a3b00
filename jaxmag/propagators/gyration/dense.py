"""W as a general (3N, 3N) matrix.

A function of X = hW acts on a vector by its Taylor series, which takes only products of the matrix
with a vector. Where X is too large for the series to reach round-off, the function is computed
from the whole matrix.

X is held as `columns`, its transpose, since X v is quickest as a sum of columns.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmag.aliases import Count, Curvature, Duration, Momenta, Scalar
from jaxmag.compiler.xla import (
    batch_cond,
    batch_max,
    checkpointed,
    computed_once,
    differentiated_as,
    inseparable,
    sum_of_products,
)
from jaxmag.propagators.gyration.exponential import Square, exponential
from jaxmag.propagators.gyration.interface import Gyration, inverse_factorials

Flat = Float[Array, " coordinates"]

_ROUND_OFF = 2.0**-53
_MAX_DEGREE = 30  # past this, cancellation among the terms costs more than a digit
_DERIVATIVE_DEGREE = 16  # tuned; reverse mode needs a series of fixed length
_MAX_UNROLLED = 12  # tuned: up to so many coordinates, a sum of slices beats a matrix product
_TINY = 1e-300  # keeps the length of a zero vector from being a divisor of zero

# Taylor coefficients, with one more than is ever summed: that one estimates the error.
_EXP_SERIES = inverse_factorials(0, _MAX_DEGREE + 2)
_PHI1_SERIES = inverse_factorials(1, _MAX_DEGREE + 2)
_NEUMANN_SERIES = [1.0] * (_MAX_DEGREE + 2)


def _times(columns: Square, v: Flat) -> Flat:
    """X v."""
    if len(v) > _MAX_UNROLLED:
        return v @ columns
    return sum_of_products(columns, v[:, None])


def _exp_by_matrix(columns: Square, v: Flat) -> Flat:
    """exp(X) v."""
    return _times(exponential(columns), v)


def _phi1_by_matrix(columns: Square, v: Flat) -> Flat:
    """phi1(X) v, which is the last row of the exponential of [[X^T, 0], [v, 0]], but for its end.

    v is normalised, so that its size does not add to the number of squarings.
    """
    length = lax.stop_gradient(jnp.abs(v).sum()) + _TINY
    with_last_row = jnp.vstack([columns, v / length])
    augmented = jnp.pad(with_last_row, ((0, 0), (0, 1)))
    return length * exponential(augmented)[-1, :-1]


def _resolvent_by_matrix(columns: Square, v: Flat) -> Flat:
    """(1 - X)^-1 v."""
    return jnp.linalg.solve(jnp.eye(len(v)) - columns.T, v)


def _norm_limits(taylor: list[float], max_degree: int) -> np.ndarray:
    """For each degree k, the largest norm of X at which the term k + 1 is below round-off."""
    powers = range(1, max_degree + 2)
    return np.array([(_ROUND_OFF / taylor[power]) ** (1 / power) for power in powers])


def _function_times(
    taylor: list[float],
    by_matrix: Callable[[Square, Flat], Flat],
    columns: Square,
    norm: Scalar,
    v: Flat,
    *,
    fixed_degree: bool,
) -> Flat:
    """f(X) v by the `taylor` series of f if that is exact for the whole batch, or else `by_matrix`.

    `norm` bounds the spectral radius of X. The series is as short as the batch allows, unless it
    must have a `fixed_degree`.
    """
    max_degree = _DERIVATIVE_DEGREE if fixed_degree else _MAX_DEGREE
    norm_limits = _norm_limits(taylor, max_degree)

    def by_series(columns: Square, v: Flat) -> Flat:
        degree: int | Count = max_degree
        if not fixed_degree:
            degree, columns, v = inseparable(batch_max((norm > norm_limits).sum()), columns, v)
        coefficients = jnp.array(taylor)

        def horner_step(done: Count, total: Flat) -> Flat:
            return coefficients[degree - 1 - done] * v + _times(columns, total)

        return lax.fori_loop(0, degree, horner_step, coefficients[degree] * v)

    return batch_cond(norm > norm_limits[-1], checkpointed(by_matrix), by_series, columns, v)


@dataclass
class DenseGyration(Gyration):
    """W with any Berry curvature."""

    curvature: Curvature

    def __post_init__(self) -> None:
        self._columns = computed_once(super().matrix)().T

    def berry(self) -> Curvature:
        return self.curvature

    def matrix(self) -> Square:
        return self._columns.T

    def apply(self, v: Momenta) -> Momenta:
        return _times(self._columns, v.reshape(-1)).reshape(v.shape)

    def _apply_function(
        self, taylor: list[float], by_matrix: Callable, h: Duration, v: Momenta
    ) -> Momenta:
        """f(hW) v, for a function f that is given both as a series and as a matrix function."""
        columns = h * self._columns

        # The 1-norm of the antisymmetric M^-1/2 hW M^1/2 bounds the spectral radius of hW, and more
        # tightly than its own 1-norm does.
        root_masses = jnp.repeat(jnp.sqrt(self.masses), 3)
        column_sums = (jnp.abs(columns) / root_masses).sum(axis=1) * root_masses
        norm = lax.stop_gradient(column_sums.max())

        function_times = differentiated_as(
            partial(_function_times, taylor, by_matrix, fixed_degree=False),
            partial(_function_times, taylor, by_matrix, fixed_degree=True),
        )
        return function_times(columns, norm, v.reshape(-1)).reshape(v.shape)

    def exp(self, h: Duration, *vectors: Momenta) -> Momenta:
        def add_and_rotate(total: Momenta, v: Momenta) -> tuple[Momenta, None]:
            return self._apply_function(_EXP_SERIES, _exp_by_matrix, h, total + v), None

        # A loop, so that the exponential stands in the compiled program once.
        total, _ = lax.scan(add_and_rotate, jnp.zeros_like(vectors[0]), jnp.stack(vectors))
        return total

    def phi1(self, h: Duration, v: Momenta) -> Momenta:
        return self._apply_function(_PHI1_SERIES, _phi1_by_matrix, h, v)

    def resolvent(self, h: Duration, v: Momenta) -> Momenta:
        return self._apply_function(_NEUMANN_SERIES, _resolvent_by_matrix, h, v)
