"""The functions of a rotation angle t, written in z = t^2 so that they are smooth at zero."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmag.compiler.xla import batch_cond, differentiated_forwards
from jaxmag.propagators.gyration.interface import inverse_factorials

Four = tuple[
    Float[Array, "*each"], Float[Array, "*each"], Float[Array, "*each"], Float[Array, "*each"]
]


def small_angle(z: Float[Array, "*each"]) -> Four:
    """`stumpff` for z up to 1."""
    c2 = c3 = jnp.zeros_like(z)
    for even, odd in zip(
        inverse_factorials(2, 8, 2)[::-1], inverse_factorials(3, 8, 2)[::-1], strict=True
    ):
        c2, c3 = even - z * c2, odd - z * c3
    return 1.0 - z * c2, 1.0 - z * c3, c2, c3


def any_angle(z: Float[Array, "*each"]) -> Four:
    """`stumpff` without a branch."""
    large = z > 1.0
    square = jnp.where(large, z, 1.0)
    angle = jnp.sqrt(square)
    cos, sinc = jnp.cos(angle), jnp.sin(angle) / angle
    closed = (cos, sinc, (1.0 - cos) / square, (1.0 - sinc) / square)
    return jax.tree.map(
        lambda a, b: jnp.where(large, a, b), closed, small_angle(jnp.where(large, 0.0, z))
    )


@differentiated_forwards
def stumpff(z: Float[Array, "*each"]) -> Four:
    """Stumpff's cos t, sin(t)/t, (1 - cos t)/t^2 and (t - sin t)/t^3."""
    return batch_cond(z > 1.0, any_angle, small_angle, z)
