"""W as a general matrix: a series on the vector where that reaches round-off, and a matrix function elsewhere."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_max
from jax import lax
from jaxtyping import Array

from jaxmag.propagators.gyration.exponential import exp_by_matrix, fastest_exponential
from jaxmag.propagators.gyration.interface import Gyration, inverse_factorials
from jaxmag.xla import materialize

_DEGREES = (5, 9, 16, 30)  # past 30, cancellation among the terms costs more than a digit
_ROUND_OFF = 2.0**-53
_MAX_UNROLLED = 12


@dataclass
class DenseGyration(Gyration):
    curvature: Array

    def __post_init__(self) -> None:
        self._columns = materialize(super().matrix().T)

    def berry(self) -> Array:
        return self.curvature

    def matrix(self) -> Array:
        return self._columns.T

    def apply(self, v: Array) -> Array:
        flat = v.reshape(-1)
        if len(flat) > _MAX_UNROLLED:
            return (flat @ self._columns).reshape(v.shape)
        # Small batched dots and reductions are slow on a CPU; a sum of columns is not.
        return sum((self._columns[k] * flat[k] for k in range(1, len(flat))), self._columns[0] * flat[0]).reshape(
            v.shape
        )

    def _function(self, taylor: list[float], h: Array, vectors: tuple[Array, ...], by_matrix: Callable) -> Array:
        """Apply a function of hW by the shortest series that is exact for the whole batch."""

        def by_series(degree: int) -> Array:
            def once(total: Array, v: Array) -> tuple[Array, None]:
                return self.series(taylor[: degree + 1], h, total + v), None

            return lax.scan(once, jnp.zeros_like(vectors[0]), jnp.stack(vectors))[0]

        # The mass-weighted W is antisymmetric, so its largest column sum bounds its spectral radius.
        roots = jnp.repeat(jnp.sqrt(self.masses), 3)
        size = lax.stop_gradient(jnp.abs(h) * ((jnp.abs(self._columns) / roots).sum(axis=1) * roots).max())
        limits = np.array([(_ROUND_OFF / taylor[degree + 1]) ** (1 / (degree + 1)) for degree in _DEGREES])
        branches: list[Callable] = [*(partial(by_series, degree) for degree in _DEGREES), by_matrix]
        # Checkpoints keep reverse mode from storing the intermediates of the branches that were not taken.
        return lax.switch(unvmap_max((size > limits).sum()), [jax.checkpoint(b, prevent_cse=False) for b in branches])

    def exp(self, h: Array, *vectors: Array) -> Array:
        taylor = inverse_factorials(0, _DEGREES[-1] + 2)
        return self._function(
            taylor, h, vectors, lambda: exp_by_matrix(fastest_exponential(h * self.matrix()), *vectors)
        )

    def phi1(self, h: Array, v: Array) -> Array:
        def by_matrix() -> Array:  # exp([[X, v], [0, 0]]) has phi1(X) v in its last column
            length = lax.stop_gradient(jnp.abs(v).sum())
            length = jnp.where(length > 0.0, length, 1.0)
            bordered = jnp.pad(jnp.hstack([h * self.matrix(), v.reshape(-1, 1) / length]), ((0, 1), (0, 0)))
            return length * fastest_exponential(bordered)[:-1, -1].reshape(v.shape)

        return self._function(inverse_factorials(1, _DEGREES[-1] + 2), h, (v,), by_matrix)

    def resolvent(self, h: Array, v: Array) -> Array:
        def by_matrix() -> Array:
            return jnp.linalg.solve(jnp.eye(v.size) - h * self.matrix(), v.reshape(-1)).reshape(v.shape)

        return self._function([1.0] * (_DEGREES[-1] + 2), h, (v,), by_matrix)
