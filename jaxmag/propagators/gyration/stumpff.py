"""The Stumpff functions c_k(z) = sum_n (-z)^n / (2n + k)!, for z = t^2 with a rotation angle t.

Unlike formulas in t = sqrt(z), they and their derivatives are smooth at zero.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmag.compiler.xla import batch_cond, differentiated_forwards
from jaxmag.propagators.gyration.interface import inverse_factorials

# Up to this z the series serve, and beyond it the closed forms, which cancel for small z.
SERIES_LIMIT = 1.0
_SERIES_TERMS = 8  # derived: the first that is left out, at most 1/18!, is at round-off


class Stumpff(NamedTuple):
    """The first four functions, each in the shape of z."""

    c0: Array  # cos t
    c1: Array  # sin(t) / t
    c2: Array  # (1 - cos t) / t^2
    c3: Array  # (t - sin t) / t^3


def stumpff_by_series(z: Float[Array, "*each"]) -> Stumpff:
    """For z up to `SERIES_LIMIT`: c2 and c3 by Horner's rule, and then c_k = 1 - z c_(k+2)."""
    c2_coefficients = inverse_factorials(2, _SERIES_TERMS, stride=2)
    c3_coefficients = inverse_factorials(3, _SERIES_TERMS, stride=2)
    c2 = c3 = jnp.zeros_like(z)
    for n in reversed(range(_SERIES_TERMS)):
        c2 = c2_coefficients[n] - z * c2
        c3 = c3_coefficients[n] - z * c3
    return Stumpff(c0=1.0 - z * c2, c1=1.0 - z * c3, c2=c2, c3=c3)


def stumpff_at_any_angle(z: Float[Array, "*each"]) -> Stumpff:
    """Computes both the closed forms and the series, and picks for each element.

    Each gets a harmless z where it is not picked, so that no NaN reaches a derivative.
    """
    is_large = z > SERIES_LIMIT
    large_z = jnp.where(is_large, z, 1.0)
    angle = jnp.sqrt(large_z)
    cos = jnp.cos(angle)
    sinc = jnp.sin(angle) / angle
    closed_forms = Stumpff(c0=cos, c1=sinc, c2=(1.0 - cos) / large_z, c3=(1.0 - sinc) / large_z)

    series = stumpff_by_series(jnp.where(is_large, 0.0, z))
    return jax.tree.map(
        lambda closed, summed: jnp.where(is_large, closed, summed), closed_forms, series
    )


@differentiated_forwards
def stumpff(z: Float[Array, "*each"]) -> Stumpff:
    """The functions for any z >= 0. A batch that has only small angles computes no sine."""
    return batch_cond(z > SERIES_LIMIT, stumpff_at_any_angle, stumpff_by_series, z)
