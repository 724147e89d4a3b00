"""The exponential of a matrix of any norm, by scaling and squaring."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import expm
from jaxtyping import Array, Float

from jaxmag.aliases import Momenta
from jaxmag.xla import computed_once, either, sum_of_products

Square = Float[Array, "size size"]

_MAX_SQUARINGS = 48
_MAX_SMALL = 10  # three atoms, and the border that phi1 adds
_TAYLOR_DEGREE = 18  # reaches round-off up to a norm of 1


def _scale_and_square(matrix: Square, reach: float, exponential: Callable, product: Callable) -> Square:
    """From an `exponential` that is exact up to the norm `reach`."""
    powers = 2.0 ** np.arange(_MAX_SQUARINGS + 1)
    squarings = (jnp.abs(lax.stop_gradient(matrix)).sum(axis=0).max() > reach * powers[:-1]).sum()

    def square(power: Array, count: Array) -> tuple[Array, None]:
        return jnp.where(count < squarings, product(power, power), power), None

    def square_if_needed(power: Array, counts: Array) -> tuple[Array, None]:
        return either(counts[0] < squarings, lambda: lax.scan(square, power, counts)[0], lambda: power), None

    scaled = exponential(matrix / jnp.asarray(powers)[squarings])
    return lax.scan(square_if_needed, scaled, jnp.arange(_MAX_SQUARINGS).reshape(-1, 6))[0]


def matrix_exponential(matrix: Square) -> Square:
    """`jax.scipy.linalg.expm`, scaled here so that it is exact to round-off.

    Left to itself it halves once too few, which costs up to 1e-8 for norms above 5.4, and returns NaN past 7e5.
    """
    return _scale_and_square(matrix, 5.0, lambda scaled: expm(scaled, max_squarings=0), jnp.matmul)


@computed_once
def _small_product(a: Square, b: Square) -> Square:
    return sum_of_products(a.T[:, :, None], b[:, None])


def _taylor(matrix: Square) -> Square:
    unit = jnp.eye(len(matrix))

    def horner(total: Array, degree: Array) -> tuple[Array, None]:
        return unit + _small_product(matrix, total) / degree, None

    return lax.scan(horner, unit, jnp.arange(float(_TAYLOR_DEGREE), 0.0, -1.0))[0]


def fastest_exponential(matrix: Square) -> Square:
    """`matrix_exponential`. A small one calls no library, which would keep its time loop out of a single kernel."""
    if len(matrix) > _MAX_SMALL:
        return matrix_exponential(matrix)
    return _scale_and_square(matrix, 1.0, _taylor, _small_product)


def exp_by_matrix(exponential: Square, *vectors: Momenta) -> Momenta:
    """`Gyration.exp`, given the exponential."""
    total = jnp.zeros(len(exponential))
    for v in vectors:
        total = (exponential * (total + v.reshape(-1))).sum(axis=1)
    return total.reshape(-1, 3)
