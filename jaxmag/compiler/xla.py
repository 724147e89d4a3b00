"""Hints that make XLA compile loops over tiny arrays well on a CPU. None changes a value.

XLA dispatches every fused operation separately, at about 50 ns each, which is ten times the
arithmetic of a diatomic's step. It also fuses by recomputing: each output of a computation gets its
own copy of what they share.

A formula needs only `computed_once`, and `batch_cond` to choose among its forms. All of this is
public JAX. Releases before 0.12 need more, which is in kernels.py and is imported for them alone.
"""

import functools
import os
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any, unvmap_max
from jax import lax
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree

T = TypeVar("T")
P = ParamSpec("P")

_RELEASE = jax.__version_info__[:2]
_PUBLIC_ONLY = bool(os.environ.get("JAXMAG_NO_KERNELS"))

# Before 0.12, JAX needs the primitives of kernels.py to run a small model at full speed.
USES_KERNELS = _RELEASE < (0, 12) and not _PUBLIC_ONLY
# XLA refuses an option that it does not know, so options go only to releases that have them.
_KNOWS_OPTIONS = _RELEASE <= (0, 12) and not _PUBLIC_ONLY

if USES_KERNELS:
    from jaxmag.compiler import kernels


def materialize(values: T) -> T:
    """Have each of `values` computed once and stored, by a barrier that XLA does not fuse across."""
    if USES_KERNELS:
        return jax.tree.map(kernels.barrier, values)
    if jax.default_backend() != "cpu":
        return values
    return jax.tree.map(lax.optimization_barrier, values)


def checkpointed(function: Callable[..., T], *, kernel: bool = False) -> Callable[..., T]:
    """`jax.checkpoint`: reverse mode stores the arguments of `function`, and computes the rest
    again.

    `kernel` marks a time loop, which older releases then compile into a single CPU kernel.
    """
    if USES_KERNELS:
        return kernels.checkpoint(function, kernel)
    return jax.checkpoint(function, prevent_cse=False)


def computed_once(function: Callable[P, T]) -> Callable[P, T]:
    """Decorate a step of a formula whose results are used several times, so that XLA stores them."""

    @functools.wraps(function)
    def stored(*arguments: P.args, **keywords: P.kwargs) -> T:
        return materialize(function(*arguments, **keywords))

    return stored


@jax.custom_jvp
def sum_of_products(first: Array | np.ndarray, second: Array | np.ndarray) -> Array:
    """The sum of first[k] * second[k] over a short first axis.

    As slices it is faster than a dot or a reduction.
    """
    return sum((first[k] * second[k] for k in range(1, len(first))), first[0] * second[0])


@functools.partial(sum_of_products.defjvp, symbolic_zeros=True)
def _sum_of_products_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """As reductions: transposed, every slice would become a padding and an addition, which are slow
    to compile.
    """
    pairs = [
        pair
        for pair in zip(tangents, primals[::-1], strict=True)
        if not isinstance(pair[0], SymbolicZero)
    ]
    changes = [_reduced(*pair) for pair in pairs]
    return sum_of_products(*primals), sum(changes[1:], changes[0])


def _reduced(first: Array | np.ndarray, second: Array | np.ndarray) -> Array:
    rank = max(first.ndim, second.ndim)
    first, second = (
        jnp.expand_dims(x, tuple(range(1, 1 + rank - x.ndim))) for x in (first, second)
    )
    return (first * second).sum(axis=0)


def differentiated_as(function: Callable[..., T], equal: Callable[..., T]) -> Callable[..., T]:
    """`function`, with the derivatives of an `equal` one that is quicker to compile.

    Neither may close over tracers.
    """
    wrapped = jax.custom_jvp(lambda *arguments: function(*arguments))
    wrapped.defjvp(
        lambda primals, tangents: (wrapped(*primals), jax.jvp(equal, primals, tangents)[1])
    )
    return wrapped


def differentiated_forwards(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, which acts on each element of one or two arrays, with its partial derivatives by
    forward mode.

    Reverse mode then has only to multiply by them, and so needs to pass through none of its loops
    and branches.
    """

    def with_partials(*arguments: Array) -> tuple:
        units = [
            jnp.stack([jnp.full_like(x, one) for one in row])
            for row, x in zip(np.eye(len(arguments)), arguments, strict=True)
        ]
        return jax.vmap(functools.partial(jax.jvp, function, arguments), out_axes=(None, 0))(
            tuple(units)
        )

    def rule(primals: tuple, tangents: tuple) -> tuple:
        values, partials = differentiated_forwards(with_partials)(*primals)
        return values, jax.tree.map(
            lambda each: sum(each[k] * t for k, t in enumerate(tangents)), partials
        )

    wrapped = jax.custom_jvp(function)
    wrapped.defjvp(rule)
    return wrapped


def with_row(rows: Array, index: Array, row: Array, axis: int = 0) -> Array:
    """`rows.at[index].set(row)` for an `index` that a batch shares.

    JAX would scatter, which no kernel can hold.
    """
    write = custom_vmap(
        lambda rows, index, row: lax.dynamic_update_index_in_dim(rows, row, index, axis)
    )

    @write.def_vmap
    def batched(
        size: int, mapped: list[bool], rows: Array, index: Array, row: Array
    ) -> tuple[Array, bool]:
        rows, row = (x if mapped[k] else lax.broadcast(x, [size]) for k, x in ((0, rows), (2, row)))
        return with_row(rows, index, row, axis + 1), True

    return write(rows, index, row)


def batch_cond(
    needed: Array, general: Callable[..., T], cheap: Callable[..., T], *operands: PyTree
) -> T:
    """`cheap`, unless any run of the batch needs `general`.

    A plain `lax.cond` under `vmap` would run both.
    """
    return lax.cond(any_of(needed), general, cheap, *operands)


def _is_transformed() -> bool:
    """Whether a transformation is tracing this call.

    The arguments do not tell, since a closure may hold a tracer.
    """
    from jax.extend.core import get_opaque_trace_state

    now = get_opaque_trace_state()
    with jax.core.eval_context():
        return bool(now != get_opaque_trace_state())


def _quick_options(loop: bool) -> dict[str, bool | int]:
    """XLA's options for a shorter compilation of a single run's `loop`, or of code that runs once.

    JAX 0.10 has an older code generator. With it, and at the first level of optimisation, compiling
    takes less than half the time, and a small loop is as fast. Such options can be given only
    outside every transformation.
    """
    if not _KNOWS_OPTIONS or jax.default_backend() != "cpu" or _is_transformed():
        return {}
    if _RELEASE == (0, 10):
        return {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}
    return {} if loop else {"xla_backend_optimization_level": 0}


def quickly_compiled(function: Callable[P, T], *, loop: bool = False) -> Callable[P, T]:
    """`equinox.filter_jit`, for code that runs once or for a single run's `loop`, where the wait is
    XLA's.
    """

    @functools.cache
    def compiled(*options: tuple[str, bool | int]) -> Callable[P, T]:
        return eqx.filter_jit(function, compiler_options=dict(options) or None)  # type: ignore[call-overload]

    @functools.wraps(function)
    def call(*arguments: P.args, **keywords: P.kwargs) -> T:
        return compiled(*_quick_options(loop).items())(*arguments, **keywords)

    return call


def any_of(condition: Array) -> Array:
    """Whether `condition` holds anywhere in any run of the batch."""
    return unvmap_any(jnp.any(condition))


def batch_max(count: Array) -> Array:
    """The largest `count` of any run of the batch, so that all can share one loop or one branch."""
    return unvmap_max(count)
