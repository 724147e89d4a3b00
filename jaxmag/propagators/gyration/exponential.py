"""The exponential of a matrix of any norm, by scaling and squaring."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import expm
from jaxtyping import Array, Float

from jaxmag.compiler.xla import batch_max, differentiated_as

Square = Float[Array, "size size"]

_MAX_SQUARINGS = 48
_MAX_SMALL = 10  # three atoms, and the border that phi1 adds
_TAYLOR_DEGREE = 18  # reaches round-off up to a norm of 1


def _halvings(matrix: Square, reach: float) -> Array:
    """How many bring the norm below `reach`."""
    norm = jnp.abs(lax.stop_gradient(matrix)).sum(axis=0).max()
    return (norm > reach * 2.0 ** np.arange(_MAX_SQUARINGS)).sum()


def _halved(matrix: Square, halvings: Array) -> Square:
    return matrix * jnp.asarray(0.5 ** np.arange(_MAX_SQUARINGS + 1))[halvings]


def _by_pade(matrix: Square) -> Square:
    """`jax.scipy.linalg.expm`, scaled here so that it is exact to round-off.

    Left to itself it halves once too few, which costs up to 1e-8 for norms above 5.4, and returns
    NaN past 7e5.
    """
    halvings = _halvings(matrix, 5.0)

    def square(power: Square, count: Array) -> tuple[Square, None]:
        return lax.cond(
            count < batch_max(halvings),
            lambda: jnp.where(count < halvings, power @ power, power),
            lambda: power,
        ), None

    return lax.scan(
        square, expm(_halved(matrix, halvings), max_squarings=0), jnp.arange(_MAX_SQUARINGS)
    )[0]


def _product(first: Square, second: Square) -> Square:
    """A small one calls no library, which would keep its time loop out of a single kernel."""
    if len(first) > _MAX_SMALL:
        return first @ second
    return (first[:, :, None] * second).sum(axis=1)


def _by_taylor(matrix: Square) -> Square:
    """One loop with one product first sums Taylor's series by Horner's rule, and then squares."""
    halvings = _halvings(matrix, 1.0)
    scaled = _halved(matrix, halvings)
    unit = np.eye(len(matrix))

    def multiply(power: Square, degree: Array) -> Square:
        summing = degree > 0
        factor = jnp.where(summing, scaled / jnp.maximum(degree, 1).astype(float), power)
        product = _product(factor, power)
        return jnp.where(summing, unit + product, jnp.where(-degree < halvings, product, power))

    def if_needed(power: Square, degree: Array) -> tuple[Square, None]:
        return lax.cond(
            -degree < batch_max(halvings), multiply, lambda power, _: power, power, degree
        ), None

    # those from 0 down count the squarings
    degrees = jnp.asarray(np.arange(_TAYLOR_DEGREE, -_MAX_SQUARINGS, -1))
    return lax.scan(if_needed, jnp.asarray(unit), degrees)[0]


# `expm` branches on each matrix's own norm, and JAX cannot transpose a batch of derivatives through
# such a branch.
by_expm = differentiated_as(_by_pade, _by_taylor)


def exponential(matrix: Square) -> Square:
    """exp(`matrix`), by the means that suit its size."""
    return by_expm(matrix) if len(matrix) > _MAX_SMALL else _by_taylor(matrix)
