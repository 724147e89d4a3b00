"""Calling code outside JAX from inside a compiled run."""

from collections.abc import Callable

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float


def on_host(
    function: Callable[[np.ndarray], np.ndarray], values: Float[Array, " given"], size: int
) -> Float[Array, " size"]:
    """The `size` numbers that `function` makes of `values`. The members of a batch take turns."""

    # The numbers cross as raw bits: a callback's thread may not be in 64-bit mode, and would round them.
    def call(bits: ArrayLike) -> np.ndarray:
        return function(np.array(bits).view(np.float64).ravel()).view(np.uint32).reshape(-1, 2)

    bits, shape = lax.bitcast_convert_type(values, np.uint32), jax.ShapeDtypeStruct((size, 2), np.uint32)
    return lax.bitcast_convert_type(jax.pure_callback(call, shape, bits, vmap_method="sequential"), np.float64)
