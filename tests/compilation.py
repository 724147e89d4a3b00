"""Quick compilation for tests that have little to compute."""

from contextlib import contextmanager, nullcontext
from unittest import mock

import jax

_MODE = jax.make_user_context(default_value="optimized")


def _older_code_generator():
    """It takes half the time.

    Only JAX 0.10 has it, and there no public setting chooses it for a while.
    """
    if jax.__version_info__ >= (0, 11):
        return nullcontext()
    from jax._src import compiler

    usual = compiler.get_compile_options

    def options(*arguments, env_options_overrides=None, **keywords):
        overrides = dict(env_options_overrides or {}, xla_cpu_use_fusion_emitters=False)
        return usual(*arguments, env_options_overrides=overrides, **keywords)

    return mock.patch.object(compiler, "get_compile_options", options)


@contextmanager
def few_optimizations():
    """JAX's flag is not in the key of its cache in memory, so the mode is put there.

    Otherwise a later test would be handed a program of the other mode, which rounds differently.
    """
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    try:
        with _MODE("unoptimized"), _older_code_generator():
            yield
    finally:
        jax.config.update("jax_disable_most_optimizations", before)
