"""W as a general matrix: a series on the vector where that reaches round-off, and a matrix function
elsewhere.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmag.aliases import Curvature, Duration, Momenta, Scalar
from jaxmag.compiler.xla import (
    batch_cond,
    batch_max,
    checkpointed,
    computed_once,
    differentiated_as,
    sum_of_products,
)
from jaxmag.propagators.gyration.exponential import Square, exponential
from jaxmag.propagators.gyration.interface import Gyration, inverse_factorials

Flat = Float[Array, " coordinates"]

_DEGREE = 30  # past this, cancellation among the terms costs more than a digit
_DERIVATIVE_DEGREE = 16  # reverse mode needs a loop of known length
_ROUND_OFF = 2.0**-53
_MAX_UNROLLED = 12


def _times(columns: Square, v: Flat) -> Flat:
    return v @ columns if len(v) > _MAX_UNROLLED else sum_of_products(columns, v[:, None])


def _exp(columns: Square, v: Flat) -> Flat:
    return _times(exponential(columns), v)


def _phi1(columns: Square, v: Flat) -> Flat:
    """exp([[X, 0], [v, 0]]) has v phi1(X) in its last row."""
    length = lax.stop_gradient(jnp.abs(v).sum()) + 1e-300
    return (
        length * exponential(jnp.pad(jnp.vstack([columns, v / length]), ((0, 0), (0, 1))))[-1, :-1]
    )


def _resolvent(columns: Square, v: Flat) -> Flat:
    return jnp.linalg.solve(jnp.eye(len(v)) - columns.T, v)


def _function(
    taylor: list[float], by_matrix: Callable, known: bool, columns: Square, norm: Scalar, v: Flat
) -> Flat:
    """A function of a matrix on `v`, by a series that is exact for the whole batch, or else
    `by_matrix`.

    The series is as short as can be, unless its length must be `known`.
    """
    degree = _DERIVATIVE_DEGREE if known else _DEGREE
    limits = np.array([(_ROUND_OFF / taylor[k + 1]) ** (1 / (k + 1)) for k in range(degree + 1)])

    def by_series(columns: Square, v: Flat) -> Flat:
        last, factors = degree if known else batch_max((norm > limits).sum()), jnp.array(taylor)
        return lax.fori_loop(
            0, last, lambda k, y: factors[last - 1 - k] * v + _times(columns, y), factors[last] * v
        )

    return batch_cond(norm > limits[-1], checkpointed(by_matrix), by_series, columns, v)


@dataclass
class DenseGyration(Gyration):
    curvature: Curvature

    def __post_init__(self) -> None:
        self._columns = computed_once(super().matrix)().T

    def berry(self) -> Curvature:
        return self.curvature

    def matrix(self) -> Square:
        return self._columns.T

    def apply(self, v: Momenta) -> Momenta:
        return _times(self._columns, v.reshape(-1)).reshape(v.shape)

    def _applied(
        self, taylor: list[float], by_matrix: Callable, h: Duration, v: Momenta
    ) -> Momenta:
        # A bound on the spectral radius of hW: the largest column sum of its antisymmetric,
        # mass-weighted form.
        columns, roots = h * self._columns, jnp.repeat(jnp.sqrt(self.masses), 3)
        norm = lax.stop_gradient(((jnp.abs(columns) / roots).sum(axis=1) * roots).max())
        function = differentiated_as(
            *(partial(_function, taylor, by_matrix, known) for known in (False, True))
        )
        return function(columns, norm, v.reshape(-1)).reshape(v.shape)

    def exp(self, h: Duration, *vectors: Momenta) -> Momenta:
        def once(total: Momenta, v: Momenta) -> tuple[Momenta, None]:
            return self._applied(inverse_factorials(0, _DEGREE + 2), _exp, h, total + v), None

        return lax.scan(once, jnp.zeros_like(vectors[0]), jnp.stack(vectors))[0]

    def phi1(self, h: Duration, v: Momenta) -> Momenta:
        return self._applied(inverse_factorials(1, _DEGREE + 2), _phi1, h, v)

    def resolvent(self, h: Duration, v: Momenta) -> Momenta:
        return self._applied([1.0] * (_DEGREE + 2), _resolvent, h, v)
