"""Quick compilation for tests that have little to compute."""

from contextlib import contextmanager

import jax

_MODE = jax.make_user_context(default_value="optimized")


@contextmanager
def few_optimizations():
    """JAX's flag is not in the key of its cache in memory, so the mode is put there.

    Otherwise a later test would be handed a program of the other mode, which rounds differently.
    """
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    try:
        with _MODE("unoptimized"):
            yield
    finally:
        jax.config.update("jax_disable_most_optimizations", before)
