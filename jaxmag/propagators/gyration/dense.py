"""W as a general matrix: a series on the vector where that reaches round-off, and a matrix function elsewhere."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmag.aliases import Curvature, Duration, Momenta, Scalar
from jaxmag.propagators.gyration.exponential import exp_by_matrix, fastest_exponential
from jaxmag.propagators.gyration.interface import Gyration, inverse_factorials
from jaxmag.xla import computed_once, one_of

_DEGREES = (5, 9, 16, 30)  # past 30, cancellation among the terms costs more than a digit
_ROUND_OFF = 2.0**-53
_MAX_UNROLLED = 12


@dataclass
class DenseGyration(Gyration):
    curvature: Curvature

    def __post_init__(self) -> None:
        self._columns = self._transposed()

    @computed_once
    def _transposed(self) -> Float[Array, "coordinates coordinates"]:
        return super().matrix().T

    def berry(self) -> Curvature:
        return self.curvature

    def matrix(self) -> Float[Array, "coordinates coordinates"]:
        return self._columns.T

    def apply(self, v: Momenta) -> Momenta:
        flat = v.reshape(-1)
        if len(flat) > _MAX_UNROLLED:
            return (flat @ self._columns).reshape(v.shape)
        # Small batched dots and reductions are slow on a CPU; a sum of columns is not.
        return sum((self._columns[k] * flat[k] for k in range(1, len(flat))), self._columns[0] * flat[0]).reshape(
            v.shape
        )

    def _norm(self, h: Duration) -> Scalar:
        """A bound on the spectral radius of hW: the largest column sum of its antisymmetric, mass-weighted form."""
        roots = jnp.repeat(jnp.sqrt(self.masses), 3)
        return lax.stop_gradient(jnp.abs(h) * ((jnp.abs(self._columns) / roots).sum(axis=1) * roots).max())

    def _solve(self, h: Duration, v: Momenta) -> Momenta:
        return jnp.linalg.solve(jnp.eye(v.size) - h * self.matrix(), v.reshape(-1)).reshape(v.shape)

    def _function(self, taylor: list[float], h: Duration, vectors: tuple, by_matrix: Callable) -> Momenta:
        """Apply a function of hW by the shortest series that is exact for the whole batch."""

        def by_series(degree: int) -> Array:
            def once(total: Array, v: Array) -> tuple[Array, None]:
                return self.series(taylor[: degree + 1], h, total + v), None

            return lax.scan(once, jnp.zeros_like(vectors[0]), jnp.stack(vectors))[0]

        limits = np.array([(_ROUND_OFF / taylor[degree + 1]) ** (1 / (degree + 1)) for degree in _DEGREES])
        forms: list[Callable] = [partial(by_series, degree) for degree in _DEGREES]
        return one_of((self._norm(h) > limits).sum(), [*forms, by_matrix])

    def exp(self, h: Duration, *vectors: Momenta) -> Momenta:
        taylor = inverse_factorials(0, _DEGREES[-1] + 2)
        return self._function(
            taylor, h, vectors, lambda: exp_by_matrix(fastest_exponential(h * self.matrix()), *vectors)
        )

    def phi1(self, h: Duration, v: Momenta) -> Momenta:
        def by_matrix() -> Array:  # exp([[X, v], [0, 0]]) has phi1(X) v in its last column
            length = lax.stop_gradient(jnp.abs(v).sum())
            length = jnp.where(length > 0.0, length, 1.0)
            bordered = jnp.pad(jnp.hstack([h * self.matrix(), v.reshape(-1, 1) / length]), ((0, 1), (0, 0)))
            return length * fastest_exponential(bordered)[:-1, -1].reshape(v.shape)

        return self._function(inverse_factorials(1, _DEGREES[-1] + 2), h, (v,), by_matrix)

    def resolvent(self, h: Duration, v: Momenta) -> Momenta:
        return self._function([1.0] * (_DEGREES[-1] + 2), h, (v,), lambda: self._solve(h, v))
