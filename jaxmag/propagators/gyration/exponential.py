"""The exponential of a matrix of any norm, by scaling and squaring: exp(X) = exp(X / 2^s)^(2^s).

The small exponential is a Pade approximant or a Taylor series. Each matrix of a batch has its own
s. The loops have a fixed length, which reverse mode needs, and skip the turns that no matrix needs.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import expm
from jaxtyping import Array, Float

from jaxmag.aliases import Count
from jaxmag.compiler.xla import batch_max, differentiated_as

Square = Float[Array, "size size"]

_MAX_SQUARINGS = 48  # at larger norms, round-off in X leaves next to nothing of a rotation's angle
_MAX_SMALL_SIZE = 10  # three atoms, and the border that phi1 adds
_PADE_MAX_NORM = 5.0  # the approximant of degree 13 in `expm` reaches round-off up to 5.37
_TAYLOR_MAX_NORM = 1.0
_TAYLOR_DEGREE = 18  # derived: it reaches round-off up to that norm


def _count_squarings(matrix: Square, max_norm: float) -> Count:
    """The least s for which the 1-norm of `matrix` / 2^s is at most `max_norm`."""
    norm = jnp.abs(lax.stop_gradient(matrix)).sum(axis=0).max()
    return (norm > max_norm * 2.0 ** np.arange(_MAX_SQUARINGS)).sum()


def _scaled(matrix: Square, squarings: Count) -> Square:
    """`matrix` / 2^`squarings`, with the exact power from a table."""
    powers_of_half = jnp.asarray(0.5 ** np.arange(_MAX_SQUARINGS + 1))
    return matrix * powers_of_half[squarings]


def _by_pade(matrix: Square) -> Square:
    """`jax.scipy.linalg.expm`, scaled and squared here so that it is exact to round-off.

    Left to itself it halves once too few, which costs up to 1e-8 for norms above 5.4, and returns
    NaN past 7e5.
    """
    squarings = _count_squarings(matrix, _PADE_MAX_NORM)

    def square_if_needed(power: Square, done: Count) -> tuple[Square, None]:
        def squared() -> Square:
            return jnp.where(done < squarings, power @ power, power)

        return lax.cond(done < batch_max(squarings), squared, lambda: power), None

    small_exponential = expm(_scaled(matrix, squarings), max_squarings=0)
    result, _ = lax.scan(square_if_needed, small_exponential, jnp.arange(_MAX_SQUARINGS))
    return result


def _product(first: Square, second: Square) -> Square:
    """The matrix product. A small one calls no library, so that its time loop can be one kernel."""
    if len(first) > _MAX_SMALL_SIZE:
        return first @ second
    return (first[:, :, None] * second).sum(axis=1)


def _by_taylor(matrix: Square) -> Square:
    """Taylor's series and the squarings in one loop, so that only one product is compiled.

    The loop counts k down from `_TAYLOR_DEGREE`. While k > 0, it takes a step of Horner's rule,
    P <- 1 + (X / k) P. From then on it squares, P <- P P, and -k squarings are done.
    """
    squarings = _count_squarings(matrix, _TAYLOR_MAX_NORM)
    scaled = _scaled(matrix, squarings)
    identity = np.eye(len(matrix))

    def multiply(power: Square, k: Count) -> Square:
        is_summing = k > 0
        horner_factor = scaled / jnp.maximum(k, 1).astype(float)
        product = _product(jnp.where(is_summing, horner_factor, power), power)
        after_horner_step = identity + product
        after_squaring = jnp.where(-k < squarings, product, power)
        return jnp.where(is_summing, after_horner_step, after_squaring)

    def multiply_if_needed(power: Square, k: Count) -> tuple[Square, None]:
        is_needed = -k < batch_max(squarings)
        return lax.cond(is_needed, multiply, lambda power, _: power, power, k), None

    countdown = jnp.asarray(np.arange(_TAYLOR_DEGREE, -_MAX_SQUARINGS, -1))
    result, _ = lax.scan(multiply_if_needed, jnp.asarray(identity), countdown)
    return result


# `expm` branches on each matrix's own norm, and JAX cannot transpose a batch of derivatives through
# such a branch.
by_expm = differentiated_as(_by_pade, _by_taylor)


def exponential(matrix: Square) -> Square:
    """exp(`matrix`), by the means that suit its size."""
    return by_expm(matrix) if len(matrix) > _MAX_SMALL_SIZE else _by_taylor(matrix)
