"""Hints that make XLA compile loops over tiny arrays well on a CPU. None changes a value.

XLA dispatches every fused operation separately, at about 50 ns each, which is ten times the
arithmetic of a diatomic's step. It also fuses by recomputing: each output of a computation gets its
own copy of what they share. A "kernel" is one piece of machine code that is dispatched once. The
fastest time loop is a single kernel, with all its steps inside. A "batch" is the runs under `vmap`.

Most formulas need only `computed_once`, `sum_of_products`, and `batch_cond` to choose among their
forms. All of this is public JAX. Releases before 0.12 need more, which is in kernels.py and is
imported for them alone.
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
# At each hit of its cache, XLA logs as an error that the processor lacks "features" that are its
# own hints.
LOGS_FALSE_ERRORS = _RELEASE < (0, 12)

if USES_KERNELS:
    from jaxmag.compiler import kernels


def materialize(values: T) -> T:
    """Have each of `values` computed once and stored, by a barrier that XLA cannot fuse across."""
    if USES_KERNELS:
        return jax.tree.map(kernels.barrier, values)
    if jax.default_backend() != "cpu":
        return values
    return jax.tree.map(lax.optimization_barrier, values)


def checkpointed(function: Callable[..., T], *, kernel: bool = False) -> Callable[..., T]:
    """`jax.checkpoint`: reverse mode stores the arguments alone, and computes the rest again.

    `kernel` marks a time loop, which older releases then compile into a single CPU kernel.
    """
    if USES_KERNELS:
        return kernels.checkpoint(function, kernel)
    return jax.checkpoint(function, prevent_cse=False)


def computed_once(function: Callable[P, T]) -> Callable[P, T]:
    """Decorate a step of a formula whose results have several uses, so that XLA stores them."""

    @functools.wraps(function)
    def stored(*arguments: P.args, **keywords: P.kwargs) -> T:
        return materialize(function(*arguments, **keywords))

    return stored


@jax.custom_jvp
def sum_of_products(first: Array | np.ndarray, second: Array | np.ndarray) -> Array:
    """The sum of first[k] * second[k] over a short first axis.

    It is written in slices, which are faster than a dot or a reduction.
    """
    total = first[0] * second[0]
    for k in range(1, len(first)):
        total = total + first[k] * second[k]
    return jnp.asarray(total)


@functools.partial(sum_of_products.defjvp, symbolic_zeros=True)
def _sum_of_products_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """The product rule, written in reductions.

    In reverse mode each slice would become a padding and an addition, which are slow to compile.
    """
    first, second = primals
    first_tangent, second_tangent = tangents
    terms = []
    if not isinstance(first_tangent, SymbolicZero):
        terms.append(_sum_of_products_by_reduction(first_tangent, second))
    if not isinstance(second_tangent, SymbolicZero):
        terms.append(_sum_of_products_by_reduction(second_tangent, first))
    return sum_of_products(first, second), sum(terms[1:], terms[0])


def _sum_of_products_by_reduction(first: Array | np.ndarray, second: Array | np.ndarray) -> Array:
    rank = max(first.ndim, second.ndim)

    def with_full_rank(array: Array | np.ndarray) -> Array:
        """New axes go behind the first, so that slices broadcast as they would by themselves."""
        new_axes = range(1, 1 + rank - array.ndim)
        return jnp.expand_dims(array, tuple(new_axes))

    return (with_full_rank(first) * with_full_rank(second)).sum(axis=0)


def differentiated_as(function: Callable[..., T], equal: Callable[..., T]) -> Callable[..., T]:
    """`function`, with the derivatives of an `equal` one that is easier to differentiate.

    Neither may close over tracers.
    """

    @jax.custom_jvp
    def wrapped(*arguments: PyTree) -> T:
        return function(*arguments)

    @wrapped.defjvp
    def jvp_rule(primals: tuple, tangents: tuple) -> tuple:
        values = wrapped(*primals)
        _, value_tangents = jax.jvp(equal, primals, tangents)
        return values, value_tangents

    return wrapped


def inseparable(*operands: PyTree) -> tuple:
    """The count and the operands of a loop, such that JAX cannot split the loop by them.

    JAX 0.10 splits a loop whose count is known earlier than some of its operands, and then fails to
    differentiate the first part again. That would refuse a Hessian.
    """
    return lax.optimization_barrier(operands) if USES_KERNELS else operands


def differentiated_forwards(function: Callable[..., T]) -> Callable[..., T]:
    """An elementwise `function` of a few arrays, with its partial derivatives by forward mode.

    Reverse mode then has only to multiply by them. So `function` may hold loops of unknown length,
    and its branches are not transposed. Elementwise means that each element of a result depends on
    the same element of each argument alone, so one tangent of ones gives all those derivatives.
    """

    def values_and_partials(*arguments: Array) -> tuple:
        """Each array of the partial derivatives leads with an axis for the arguments."""
        # Each argument gets a stack of tangents, one for each direction. Direction k has ones for
        # the argument k, and zeros for the others.
        tangent_stacks = []
        for argument, unit_vector in zip(arguments, np.eye(len(arguments)), strict=True):
            tangent_stacks.append(
                jnp.stack([jnp.full_like(argument, entry) for entry in unit_vector])
            )
        along_direction = functools.partial(jax.jvp, function, arguments)
        return jax.vmap(along_direction, out_axes=(None, 0))(tuple(tangent_stacks))

    def jvp_rule(primals: tuple, tangents: tuple) -> tuple:
        def chain_rule(partials: Array) -> PyTree:
            return sum(partials[k] * tangent for k, tangent in enumerate(tangents))

        # Wrapped in its turn, so that higher derivatives also go forwards.
        values, partials = differentiated_forwards(values_and_partials)(*primals)
        return values, jax.tree.map(chain_rule, partials)

    wrapped = jax.custom_jvp(function)
    wrapped.defjvp(jvp_rule)
    return wrapped


def with_row(rows: Array, index: Array, row: Array, axis: int = 0) -> Array:
    """`rows.at[index].set(row)` for an `index` that is the same for all runs of a batch.

    Under `vmap` JAX would make a scatter of it, which no kernel can hold. `index` counts along
    `axis`, which each `vmap` moves back by one. Nothing handles an `index` with a batch axis.
    """

    @custom_vmap
    def write(rows: Array, index: Array, row: Array) -> Array:
        return lax.dynamic_update_index_in_dim(rows, row, index, axis)

    @write.def_vmap
    def write_in_batch(
        batch_size: int, is_batched: list[bool], rows: Array, index: Array, row: Array
    ) -> tuple[Array, bool]:
        rows_are_batched, _, row_is_batched = is_batched
        if not rows_are_batched:
            rows = lax.broadcast(rows, [batch_size])
        if not row_is_batched:
            row = lax.broadcast(row, [batch_size])
        return with_row(rows, index, row, axis + 1), True

    return write(rows, index, row)


def any_of(condition: Array) -> Array:
    """Whether `condition` holds anywhere in any run of the batch."""
    return unvmap_any(jnp.any(condition))


def batch_max(count: Array) -> Array:
    """The largest `count` of any run of the batch, so that all can share one loop or one branch."""
    return unvmap_max(count)


def batch_cond(
    needed: Array, general: Callable[..., T], cheap: Callable[..., T], *operands: PyTree
) -> T:
    """`cheap(*operands)`, or `general(*operands)` if that is `needed` by any run of the batch.

    A plain `lax.cond` under `vmap` would run both.
    """
    return lax.cond(any_of(needed), general, cheap, *operands)


def _is_transformed() -> bool:
    """Whether a transformation is tracing this call.

    The arguments do not tell, since a closure may hold a tracer.
    """
    from jax.extend.core import get_opaque_trace_state

    current_trace = get_opaque_trace_state()
    with jax.core.eval_context():
        return bool(current_trace != get_opaque_trace_state())


def _quick_options(loop: bool) -> dict[str, bool | int]:
    """XLA's options for a shorter compilation of a small time `loop`, or of code that runs once.

    JAX 0.10 has an older code generator. With it, and at the first level of optimisation, compiling
    takes less than half the time, and a small loop is as fast. In later releases a loop keeps the
    defaults, and code that runs once is not optimised at all. Such options can be given only
    outside every transformation.
    """
    if not _KNOWS_OPTIONS or jax.default_backend() != "cpu" or _is_transformed():
        return {}
    if _RELEASE == (0, 10):
        return {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}
    return {} if loop else {"xla_backend_optimization_level": 0}


def quickly_compiled(function: Callable[P, T], *, loop: bool = False) -> Callable[P, T]:
    """`equinox.filter_jit` with less optimisation, for code whose compilation is most of the wait.

    That is code that runs once, or the time `loop` of a few small runs.
    """

    @functools.cache
    def jitted_with(*options: tuple[str, bool | int]) -> Callable[P, T]:
        compiler_options = dict(options) or None
        return eqx.filter_jit(  # type: ignore[call-overload]
            function, compiler_options=compiler_options
        )

    @functools.wraps(function)
    def call(*arguments: P.args, **keywords: P.kwargs) -> T:
        options = _quick_options(loop)
        return jitted_with(*options.items())(*arguments, **keywords)

    return call
