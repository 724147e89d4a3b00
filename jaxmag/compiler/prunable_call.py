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
    """The one parameter of the primitive. Its members are the arguments of `prunable`."""

    function: Function
    first_only: Function
    shapes: tuple[jax.ShapeDtypeStruct, ...]


def prunable(
    function: Function, first_only: Function, shapes: tuple[jax.ShapeDtypeStruct, ...]
) -> Function:
    """`function`, which becomes `first_only` in a program that reads none but its first result.

    Both give arrays of these `shapes`.
    """
    call = _Call(function=function, first_only=first_only, shapes=shapes)
    return functools.partial(_primitive.bind, call=call)


def _results(*arguments: Array, call: _Call) -> list[Array]:
    return call.function(*arguments)


def _result_shapes(*_: jax.core.ShapedArray, call: _Call) -> list[jax.core.ShapedArray]:
    return [jax.core.ShapedArray(result.shape, result.dtype) for result in call.shapes]


def _vmap_rule(
    _axis: object, arguments: Sequence[ArrayLike], batch_axes: Sequence[int | None], *, call: _Call
) -> tuple:
    """A batch of calls is a loop over its members. Gives the results and their batch axes.

    So each member has all the cores, and takes its own number of iterations.
    """
    if all(axis is None for axis in batch_axes):
        return _primitive.bind(*arguments, call=call), [None] * len(call.shapes)

    def call_for_member(slices: list[Array | None]) -> list[Array]:
        """`slices` has None for each argument that the whole batch shares."""
        member_arguments = [
            shared if own is None else own for own, shared in zip(slices, arguments, strict=True)
        ]
        return _primitive.bind(*member_arguments, call=call)

    batch_first = [
        None if axis is None else jnp.moveaxis(argument, axis, 0)
        for argument, axis in zip(arguments, batch_axes, strict=True)
    ]
    return lax.map(call_for_member, batch_first), [0] * len(call.shapes)


def _dead_code_rule(
    used_results: list[bool], *others: object
) -> tuple[list[bool], jex.JaxprEqn | None]:
    """Which arguments are needed for the `used_results`, and the equation that is left."""
    equation = cast(jex.JaxprEqn, others[-1])  # JAX 0.12 passes another list before it
    if not any(used_results):
        return [False] * len(equation.invars), None
    if not any(used_results[1:]):
        call = equation.params["call"]
        equation = equation.replace(params={"call": call._replace(function=call.first_only)})
    return [True] * len(equation.invars), equation


_primitive = jex.Primitive("jaxmag_host_call")
_primitive.multiple_results = True
_primitive.def_impl(jax.jit(_primitive.bind, static_argnames="call"))
_primitive.def_abstract_eval(_result_shapes)
batching.fancy_primitive_batchers[_primitive] = _vmap_rule
partial_eval.dce_rules[_primitive] = _dead_code_rule
mlir.register_lowering(_primitive, mlir.lower_fun(_results))
