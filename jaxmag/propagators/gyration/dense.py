"""W as a general matrix: a series on the vector where that reaches round-off, and a matrix function elsewhere."""

import copy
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
from jaxmag.xla import computed_once, differentiated_as, one_of, sum_of_products

_DEGREES = (5, 9, 16, 30)  # past 30, cancellation among the terms costs more than a digit
_DERIVATIVE_DEGREES = (16,)  # reverse mode compiles each form several times over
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
        return sum_of_products(self._columns, flat[:, None]).reshape(v.shape)

    def _norm(self, h: Duration) -> Scalar:
        """A bound on the spectral radius of hW: the largest column sum of its antisymmetric, mass-weighted form."""
        roots = jnp.repeat(jnp.sqrt(self.masses), 3)
        return lax.stop_gradient(jnp.abs(h) * ((jnp.abs(self._columns) / roots).sum(axis=1) * roots).max())

    def _solve(self, h: Duration, v: Momenta) -> Momenta:
        return jnp.linalg.solve(jnp.eye(v.size) - h * self.matrix(), v.reshape(-1)).reshape(v.shape)

    def _exp_by_matrix(self, h: Duration, *vectors: Momenta) -> Momenta:
        return exp_by_matrix(fastest_exponential(h * self.matrix()), *vectors)

    def _phi1_by_matrix(self, h: Duration, v: Momenta) -> Momenta:
        """exp([[X, v], [0, 0]]) has phi1(X) v in its last column."""
        length = lax.stop_gradient(jnp.abs(v).sum())
        length = jnp.where(length > 0.0, length, 1.0)
        bordered = jnp.pad(jnp.hstack([h * self.matrix(), v.reshape(-1, 1) / length]), ((0, 1), (0, 0)))
        return length * fastest_exponential(bordered)[:-1, -1].reshape(v.shape)

    def _function(self, taylor: list[float], by_matrix: Callable, h: Duration, vectors: tuple) -> Momenta:
        """Apply a function of hW by the shortest series that is exact for the whole batch, or else `by_matrix`."""

        def among(degrees: tuple[int, ...], columns: Array, norm: Scalar, h: Scalar, vectors: tuple) -> Momenta:
            w = copy.copy(self)
            w._columns = columns

            def by_series(degree: int) -> Momenta:
                def once(total: Momenta, v: Momenta) -> tuple[Momenta, None]:
                    return w.series(taylor[: degree + 1], h, total + v), None

                return lax.scan(once, jnp.zeros_like(vectors[0]), jnp.stack(vectors))[0]

            limits = np.array([(_ROUND_OFF / taylor[degree + 1]) ** (1 / (degree + 1)) for degree in degrees])
            forms: list[Callable] = [partial(by_series, degree) for degree in degrees]
            return one_of((norm > limits).sum(), [*forms, lambda: by_matrix(w, h, *vectors)])

        function = differentiated_as(partial(among, _DEGREES), partial(among, _DERIVATIVE_DEGREES))
        return function(self._columns, self._norm(h), jnp.asarray(h, float), vectors)

    def exp(self, h: Duration, *vectors: Momenta) -> Momenta:
        return self._function(inverse_factorials(0, _DEGREES[-1] + 2), DenseGyration._exp_by_matrix, h, vectors)

    def phi1(self, h: Duration, v: Momenta) -> Momenta:
        return self._function(inverse_factorials(1, _DEGREES[-1] + 2), DenseGyration._phi1_by_matrix, h, (v,))

    def resolvent(self, h: Duration, v: Momenta) -> Momenta:
        return self._function([1.0] * (_DEGREES[-1] + 2), DenseGyration._solve, h, (v,))
