"""The functions of a rotation angle t, written in z = t^2 so that they are smooth at zero."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jax import lax
from jaxtyping import Array

from jaxmag.propagators.gyration.interface import inverse_factorials

Four = tuple[Array, Array, Array, Array]


def either(needed: Array, general: Callable, cheap: Callable, *operands: Any) -> Any:
    """`cheap`, unless any run of the batch needs `general`. A plain `lax.cond` under `vmap` would run both."""
    return lax.cond(unvmap_any(jnp.any(needed)), jax.checkpoint(general, prevent_cse=False), cheap, *operands)


def small_angle(z: Array) -> Four:
    """`stumpff` for z up to 1."""
    c2: Any = 0.0
    c3: Any = 0.0
    for even, odd in zip(inverse_factorials(2, 8, 2)[::-1], inverse_factorials(3, 8, 2)[::-1], strict=True):
        c2, c3 = even - z * c2, odd - z * c3
    return 1.0 - z * c2, 1.0 - z * c3, c2, c3


def any_angle(z: Array) -> Four:
    """`stumpff` without a branch."""
    large = z > 1.0
    square = jnp.where(large, z, 1.0)
    angle = jnp.sqrt(square)
    cos, sinc = jnp.cos(angle), jnp.sin(angle) / angle
    closed = (cos, sinc, (1.0 - cos) / square, (1.0 - sinc) / square)
    return jax.tree.map(lambda a, b: jnp.where(large, a, b), closed, small_angle(jnp.where(large, 0.0, z)))


def stumpff(z: Array) -> Four:
    """Stumpff's cos t, sin(t)/t, (1 - cos t)/t^2 and (t - sin t)/t^3."""
    return either(z > 1.0, any_angle, small_angle, z)
