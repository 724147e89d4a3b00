"""Hints that make XLA compile loops over tiny arrays well on a CPU. None changes a value.

XLA dispatches every fused operation separately, at about 50 ns each, which is ten times the arithmetic of a
diatomic's step. It also fuses by recomputing: each output of a computation gets its own copy of what they share.

A formula needs only `computed_once`, and `either` to choose among its forms; the time loop uses the rest.
Barriers and kernels are primitives, so that they take effect only at lowering, after every transformation.
"""

import functools
import os
from collections.abc import Callable, Sequence
from typing import ParamSpec, TypeVar

import jax
import jax.extend.core as jex
import jax.numpy as jnp
import numpy as np
from equinox.internal import unvmap_any, unvmap_max
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, ArrayLike, PyTree

T = TypeVar("T")
P = ParamSpec("P")

# XLA's attributes for calls are internal, so they are set only for the releases that they were checked on.
_CHECKED = jax.__version_info__ < (0, 13) and not os.environ.get("JAXMAG_NO_KERNELS")

# Operations that XLA can compile into one kernel. Library calls, callbacks, sorts and scatters are not among them.
_PLAIN = frozenset(
    """abs add add_any and broadcast_in_dim checkpoint clamp closed_call concatenate cond convert_element_type copy cos
    custom_jvp_call div dynamic_slice eq exp expm1 gather ge gt integer_pow iota is_finite jaxmag_materialize jit le log
    lt max min mul ne neg not or pad pow reduce_and reduce_max reduce_or reduce_sum remat2 reshape rev rsqrt scan
    select_n sign sin slice split sqrt square squeeze stack stop_gradient sub transpose unstack unvmap_any
    unvmap_max while""".split()  # noqa: SIM905
)
_MAX_STATE = 128  # numbers in the state of one run; past this, XLA's threads and libraries win
_MAX_BATCH_STATE = 2**18


def _tagged_call(function: Callable, **attributes: str) -> Callable:
    from jax.experimental.scheduling_groups import xla_metadata_call

    return xla_metadata_call(function, inlineable="false", **attributes)


def _barrier(x: ArrayLike) -> ArrayLike:
    if jax.__version_info__ < (0, 12):  # these releases drop barriers before they fuse
        return _tagged_call(lambda same: same)(x)
    return lax.optimization_barrier(x)


_materialize = jex.Primitive("jaxmag_materialize")
_materialize.def_impl(lambda x: x)
_materialize.def_abstract_eval(lambda x: x)
ad.deflinear2(_materialize, lambda cotangent, _: [_materialize.bind(cotangent)])
batching.defvectorized(_materialize)
mlir.register_lowering(_materialize, lambda _, x: [x])
mlir.register_lowering(_materialize, mlir.lower_fun(_barrier, multiple_results=False), platform="cpu")


def materialize(values: T) -> T:
    """Have each of `values` computed once and stored."""
    return jax.tree.map(_materialize.bind, values)


def computed_once(function: Callable[P, T]) -> Callable[P, T]:
    """Decorate a step of a formula whose results are used several times, so that XLA stores them."""

    @functools.wraps(function)
    def stored(*arguments: P.args, **keywords: P.kwargs) -> T:
        return materialize(function(*arguments, **keywords))

    return stored


@jax.custom_jvp
def sum_of_products(first: Array | np.ndarray, second: Array | np.ndarray) -> Array:
    """The sum of first[k] * second[k] over a short first axis. As slices it is faster than a dot or a reduction."""
    return sum((first[k] * second[k] for k in range(1, len(first))), first[0] * second[0])


@functools.partial(sum_of_products.defjvp, symbolic_zeros=True)
def _sum_of_products_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """As reductions: transposed, every slice would become a padding and an addition, which are slow to compile."""
    pairs = [pair for pair in zip(tangents, primals[::-1], strict=True) if not isinstance(pair[0], SymbolicZero)]
    changes = [_reduced(*pair) for pair in pairs]
    return _reduced(*primals), sum(changes[1:], changes[0])


def _reduced(first: Array | np.ndarray, second: Array | np.ndarray) -> Array:
    rank = max(first.ndim, second.ndim)
    first, second = (jnp.expand_dims(x, tuple(range(1, 1 + rank - x.ndim))) for x in (first, second))
    return (first * second).sum(axis=0)


def differentiated_as(function: Callable[..., T], equal: Callable[..., T]) -> Callable[..., T]:
    """`function`, with the derivatives of an `equal` one that is quicker to compile. Neither may close over tracers."""
    wrapped = jax.custom_jvp(lambda *arguments: function(*arguments))
    wrapped.defjvp(lambda primals, tangents: jax.jvp(equal, primals, tangents))
    return wrapped


def recomputed(function: Callable[P, T]) -> Callable[P, T]:
    """`function`, whose intermediates reverse mode computes again and does not store."""
    return jax.checkpoint(function, prevent_cse=False)


def either(needed: Array, general: Callable[..., T], cheap: Callable[..., T], *operands: PyTree) -> T:
    """`cheap`, unless any run of the batch needs `general`. A plain `lax.cond` under `vmap` would run both."""
    return lax.cond(unvmap_any(jnp.any(needed)), general, cheap, *operands)


def batch_max(count: Array) -> Array:
    """The largest `count` of any run of the batch, so that all can share one loop or one branch."""
    return unvmap_max(count)


def _is_plain(jaxpr: jex.Jaxpr) -> bool:
    return all(
        equation.primitive.name in _PLAIN and all(map(_is_plain, jex.jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )


def _evaluate(*arguments: ArrayLike, body: jex.ClosedJaxpr) -> Sequence:
    return jex.jaxpr_as_fun(body)(*arguments)


def _evaluate_in_one_kernel(*arguments: Array, body: jex.ClosedJaxpr) -> Sequence:
    if not _is_plain(body.jaxpr) or max(x.size for x in arguments) > _MAX_BATCH_STATE:
        return _evaluate(*arguments, body=body)
    # XLA aborts the process on a kernel with an argument that nothing uses. So each is handed back as well, and first
    # passes through a call that hides constants, which XLA would move inside.
    arguments = _tagged_call(lambda *same: same)(*arguments)
    return _tagged_call(lambda *same: (_evaluate(*same, body=body), same), xla_cpu_small_call="true")(*arguments)[0]


def _bind(function: Callable, *arguments: PyTree) -> PyTree:
    """Call a function that closes over no tracer, as a kernel."""
    body, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    return jax.tree.unflatten(jax.tree.structure(shapes), _kernel.bind(*jax.tree.leaves(arguments), body=body))


def _merge(some: Sequence, others: Sequence) -> list:
    return [other if one is None else one for one, other in zip(some, others, strict=True)]


def _kernel_jvp(primals: Sequence, tangents: Sequence, *, body: jex.ClosedJaxpr) -> tuple:
    """The tangents come from a second kernel that starts again from the primals, which makes it a checkpoint."""

    def push(primals: list, tangents: list) -> list:
        def function(moving: list) -> list:
            return [
                y if jnp.issubdtype(y.dtype, jnp.inexact) else None
                for y in _evaluate(*_merge(moving, primals), body=body)
            ]

        return jax.jvp(
            function, ([None if t is None else x for x, t in zip(primals, tangents, strict=True)],), (tangents,)
        )[1]

    outputs = _kernel.bind(*primals, body=body)
    moved = _bind(push, list(primals), [None if isinstance(t, ad.Zero) else t for t in tangents])
    return outputs, _merge(moved, [ad.Zero(jax.typeof(y).to_tangent_aval()) for y in outputs])


def _kernel_transpose(cotangents: Sequence, *arguments: Array | ad.UndefinedPrimal, body: jex.ClosedJaxpr) -> list:
    linear = [
        jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) if ad.is_undefined_primal(x) else None for x in arguments
    ]

    def pull(known: list, cotangents: list) -> list:
        def function(moving: list) -> list:
            outputs = _evaluate(*_merge(moving, known), body=body)
            return [None if c is None else y for y, c in zip(outputs, cotangents, strict=True)]

        return jax.linear_transpose(function, linear)(cotangents)[0]

    known = [None if ad.is_undefined_primal(x) else x for x in arguments]
    return _bind(pull, known, [None if isinstance(c, ad.Zero) else c for c in cotangents])


def _kernel_batch(arguments: Sequence, axes: Sequence, *, body: jex.ClosedJaxpr) -> tuple:
    outputs = _bind(jax.vmap(jex.jaxpr_as_fun(body), in_axes=tuple(axes)), *arguments)
    return outputs, [0] * len(outputs)


_kernel = jex.Primitive("jaxmag_kernel")
_kernel.multiple_results = True
_kernel.def_impl(_evaluate)
_kernel.def_abstract_eval(lambda *_, body: body.out_avals)
ad.primitive_jvps[_kernel] = _kernel_jvp
ad.primitive_transposes[_kernel] = _kernel_transpose
batching.primitive_batchers[_kernel] = _kernel_batch
mlir.register_lowering(_kernel, mlir.lower_fun(_evaluate))
mlir.register_lowering(_kernel, mlir.lower_fun(_evaluate_in_one_kernel), platform="cpu")


def in_one_kernel(function: Callable[[PyTree], T], argument: PyTree) -> T:
    """`jax.checkpoint(function)(argument)`, compiled into a single CPU kernel if it is small and plain enough."""
    leaves = jax.tree.leaves(argument)
    if not _CHECKED or sum(leaf.size for leaf in leaves) > _MAX_STATE:
        return recomputed(function)(argument)
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(argument)

    def run(constants: list, leaves: list) -> list:
        return jax.core.eval_jaxpr(traced.jaxpr, constants, *leaves)

    if _is_plain(traced.jaxpr):
        outputs = _bind(run, list(traced.consts), leaves)
    else:
        outputs = recomputed(run)(list(traced.consts), leaves)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)
