"""The axis that a field singles out."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


def field_direction(field: Float[Array, "*fields 3"]) -> Float[Array, "*fields 3"]:
    """The unit vector along each field. A zero field counts as along z."""
    field = jnp.where((field == 0.0).all(axis=-1, keepdims=True), np.array([0.0, 0.0, 1.0]), field)
    return field / jnp.sqrt((field**2).sum(axis=-1, keepdims=True))
