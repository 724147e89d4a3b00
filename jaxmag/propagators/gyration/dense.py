"""W as a general matrix: a series on the vector where that reaches round-off, and a matrix function elsewhere."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any, unvmap_max
from jax import lax
from jax.scipy.linalg import expm
from jaxtyping import Array

from jaxmag.propagators.gyration.interface import Gyration, inverse_factorials
from jaxmag.xla import materialize

_DEGREES = (5, 9, 16, 30)  # past 30, cancellation among the terms costs more than a digit
_ROUND_OFF = 2.0**-53
_MAX_SQUARINGS = 48
_MAX_UNROLLED = 12


def matrix_exponential(matrix: Array) -> Array:
    """`jax.scipy.linalg.expm`, scaled here so that it is exact to round-off.

    Left to itself it halves once too few, which costs up to 1e-8 for norms above 5.4, and returns NaN past 7e5.
    """
    norm = jnp.abs(lax.stop_gradient(matrix)).sum(axis=0).max()
    squarings = jnp.clip(jnp.ceil(jnp.log2(norm / 5.0)), 0.0, _MAX_SQUARINGS)

    def square(power: Array, count: Array) -> tuple[Array, None]:
        return jnp.where(count < squarings, power @ power, power), None

    def square_if_needed(power: Array, counts: Array) -> tuple[Array, None]:
        needed = unvmap_any(counts[0] < squarings)
        return lax.cond(needed, lambda: lax.scan(square, power, counts)[0], lambda: power), None

    scaled = expm(matrix * 2.0**-squarings, max_squarings=0)
    return lax.scan(square_if_needed, scaled, jnp.arange(float(_MAX_SQUARINGS)).reshape(-1, 6))[0]


def exp_by_matrix(matrix: Array, *vectors: Array) -> Array:
    """`Gyration.exp` by way of `expm`."""
    exponential, total = matrix_exponential(matrix), jnp.zeros(len(matrix))
    for v in vectors:
        total = exponential @ (total + v.reshape(-1))
    return total.reshape(-1, 3)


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
        return self._function(taylor, h, vectors, lambda: exp_by_matrix(h * self.matrix(), *vectors))

    def phi1(self, h: Array, v: Array) -> Array:
        def by_matrix() -> Array:  # exp([[X, v], [0, 0]]) has phi1(X) v in its last column
            length = lax.stop_gradient(jnp.abs(v).sum())
            length = jnp.where(length > 0.0, length, 1.0)
            bordered = jnp.pad(jnp.hstack([h * self.matrix(), v.reshape(-1, 1) / length]), ((0, 1), (0, 0)))
            return length * matrix_exponential(bordered)[:-1, -1].reshape(v.shape)

        return self._function(inverse_factorials(1, _DEGREES[-1] + 2), h, (v,), by_matrix)

    def resolvent(self, h: Array, v: Array) -> Array:
        def by_matrix() -> Array:
            return jnp.linalg.solve(jnp.eye(v.size) - h * self.matrix(), v.reshape(-1)).reshape(v.shape)

        return self._function([1.0] * (_DEGREES[-1] + 2), h, (v,), by_matrix)
