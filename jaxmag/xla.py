"""Hints that make XLA compile loops over tiny arrays well. None of them changes a value.

On a CPU, XLA dispatches every fused operation separately, at about 50 ns each, which is ten times the arithmetic
of a diatomic's step. It also fuses by recomputing: each output of a computation gets its own copy of what they share.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.extend.core as jex
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

T = TypeVar("T")

# Operations that can live inside one kernel, with their derivatives and their batched forms. That rules out
# library calls, callbacks, sorts, and indexing by a computed index, whose transpose is a scatter.
_INLINE = frozenset(
    """abs add add_any and broadcast_in_dim clamp concatenate cond convert_element_type copy cos div eq exp ge gt
    integer_pow iota is_finite jit le log lt max min mul ne neg not optimization_barrier or pad reduce_and reduce_max
    reduce_or reduce_sum remat2 checkpoint reshape rev rsqrt scan select_n sign sin slice split sqrt square squeeze
    stack stop_gradient sub transpose unstack unvmap_any unvmap_max xla_metadata_call""".split()  # noqa: SIM905
)
_MAX_INLINE_STATE = 256  # numbers in the arguments; past this, XLA's threads and libraries win


def _tagged_call(function: Callable, **attributes: str) -> Callable:
    from jax.experimental.scheduling_groups import xla_metadata_call

    return xla_metadata_call(function, inlineable="false", **attributes)


def _hints_apply() -> bool:
    """The attributes are XLA's internals, so they are set only for the releases they were checked on."""
    return jax.default_backend() == "cpu" and jax.__version_info__ < (0, 13)


def materialize(values: T) -> T:
    """Have `values` computed once and stored."""
    if jax.__version_info__ < (0, 12) and _hints_apply():  # these releases drop barriers before they fuse
        return _tagged_call(lambda same: same)(values)
    return lax.optimization_barrier(values)


@jax.custom_jvp
def table_row(table: Array, index: Array) -> Array:
    """`table[index]`, with the index clipped, and a derivative that needs no scatter."""
    return table.at[index].get(mode="clip", wrap_negative_indices=False)


def _table_row_tangent(tangent: Array, _: Array, table: Array, index: Array) -> Array:
    chosen = jnp.arange(len(table), dtype=index.dtype) == jnp.clip(index, 0, len(table) - 1)
    return jnp.where(chosen.reshape((-1,) + (1,) * (table.ndim - 1)), tangent, 0.0).sum(axis=0)


def _table_row_jvp(primals: tuple, tangents: tuple) -> tuple:
    row = table_row(*primals)
    if isinstance(tangents[0], jax.custom_derivatives.SymbolicZero):
        return row, jax.custom_derivatives.zero_from_primal(row, symbolic_zeros=True)
    return row, _table_row_tangent(tangents[0], row, *primals)


table_row.defjvp(_table_row_jvp, symbolic_zeros=True)


def _can_inline(jaxpr: jex.Jaxpr) -> bool:
    for equation in jaxpr.eqns:
        if equation.primitive.name == "custom_jvp_call":  # any other rule could hide an operation
            if equation.params["call_jaxpr"].jaxpr.debug_info.func_name != table_row.__name__:
                return False
        elif equation.primitive.name not in _INLINE or not all(map(_can_inline, jex.jaxprs_in_params(equation.params))):
            return False
    return True


def as_one_kernel(function: Callable[[T], Any]) -> Callable[[T], Any]:
    """`function`, compiled into a single CPU kernel if it is small and plain enough, and else unchanged."""

    def wrapped(argument: T) -> Any:
        leaves = jax.tree.leaves(argument)
        if not _hints_apply() or sum(leaf.size for leaf in leaves) > _MAX_INLINE_STATE:
            return function(argument)
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(argument)
        run = jex.jaxpr_as_fun(traced)
        if _can_inline(traced.jaxpr):
            run = _tagged_call(run, xla_cpu_small_call="true")
        return jax.tree.unflatten(jax.tree.structure(shapes), run(*leaves))

    return wrapped
