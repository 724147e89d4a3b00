"""A call to the host that does less work when compiled code reads only its first result.

JAX drops unused results, but cannot tell a callback so. Only a primitive with a rule for dead-code
elimination learns of it. That takes JAX's interface for extensions, so this file is imported when
an ab initio model is first traced, and not with the package.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import jax
import jax.extend.core as jex
import jax.numpy as jnp
from jax import lax
from jax.interpreters import batching, mlir, partial_eval
from jaxtyping import Array, ArrayLike

Function = Callable[..., list[Array]]


class _Call(NamedTuple):
    function: Function
    first_only: Function
    shapes: tuple[jax.ShapeDtypeStruct, ...]


def prunable(
    function: Function, first_only: Function, shapes: tuple[jax.ShapeDtypeStruct, ...]
) -> Function:
    """`function`, or `first_only` where no later result is read.

    Both give arrays of these `shapes`.
    """
    return functools.partial(_primitive.bind, call=_Call(function, first_only, shapes))


def _run(*arguments: Array, call: _Call) -> list[Array]:
    return call.function(*arguments)


def _result_shapes(*_: jax.core.ShapedArray, call: _Call) -> list[jax.core.ShapedArray]:
    return [jax.core.ShapedArray(result.shape, result.dtype) for result in call.shapes]


def _one_by_one(
    _axis: object, arguments: Sequence[ArrayLike], axes: Sequence[int | None], *, call: _Call
) -> tuple:
    """The rule for `vmap`.

    Each member of a batch has all the cores, and takes its own number of iterations.
    """
    if all(axis is None for axis in axes):
        return _primitive.bind(*arguments, call=call), [None] * len(call.shapes)

    def one_member(mapped: list[Array | None]) -> list[Array]:
        own = [
            shared if part is None else part for part, shared in zip(mapped, arguments, strict=True)
        ]
        return _primitive.bind(*own, call=call)

    batch_first = [
        None if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in zip(arguments, axes, strict=True)
    ]
    return lax.map(one_member, batch_first), [0] * len(call.shapes)


def _without_unused_work(
    used: list[bool], *others: object
) -> tuple[list[bool], jex.JaxprEqn | None]:
    """The rule for dead-code elimination: which arguments are needed, and the equation that is
    left.
    """
    equation = cast(jex.JaxprEqn, others[-1])  # JAX 0.12 passes another list before it
    if not any(used):
        return [False] * len(equation.invars), None
    if not any(used[1:]):
        call = equation.params["call"]
        equation = equation.replace(params={"call": call._replace(function=call.first_only)})
    return [True] * len(equation.invars), equation


_primitive = jex.Primitive("jaxmag_host_call")
_primitive.multiple_results = True
_primitive.def_impl(jax.jit(_primitive.bind, static_argnames="call"))
_primitive.def_abstract_eval(_result_shapes)
batching.fancy_primitive_batchers[_primitive] = _one_by_one
partial_eval.dce_rules[_primitive] = _without_unused_work
mlir.register_lowering(_primitive, mlir.lower_fun(_run))
