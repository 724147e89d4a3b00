"""Two primitives that JAX 0.10 and 0.11 need to run small models fast. No later release imports
them.

Those two drop `lax.optimization_barrier` before they fuse, and dispatch each operation of a
loop by itself. So `barrier` is a call that XLA does not inline, and `checkpoint` is a call that XLA
may compile into a single CPU kernel. Both lean on JAX's rules for primitives and on attributes that
are internal to XLA, which is safe only because these releases no longer change.

`checkpoint` gives the values of `jax.checkpoint`. But inside a loop JAX takes a checkpointed
function apart, to move each constant operation out and to store each array by itself. A primitive
stays whole.
"""

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar, cast

import jax
import jax.extend.core as jex
import jax.numpy as jnp
import numpy as np
from jax.experimental.scheduling_groups import xla_metadata_call
from jax.interpreters import ad, batching, mlir, partial_eval
from jaxtyping import Array, PyTree

from jaxmag.aliases import Unchecked

T = TypeVar("T")
Mask = tuple[bool, ...]

# Operations that XLA can compile into one kernel. Library calls, callbacks, sorts and scatters are
# not among them.
_PLAIN = frozenset(
    """abs add add_any and broadcast_in_dim checkpoint clamp closed_call concatenate cond convert_element_type copy cos
    custom_jvp_call custom_vmap_call div dynamic_slice dynamic_update_slice eq exp expm1 gather ge gt integer_pow iota
    is_finite jaxmag_call jaxmag_materialize jit le log lt max min mul ne neg not or pad pow reduce_and reduce_max
    reduce_or reduce_sum rem remat2 reshape rev rsqrt scan select_n sign sin slice split sqrt square squeeze stack
    stop_gradient sub transpose unstack unvmap_any unvmap_max while""".split()  # noqa: SIM905
)
_MAX_STATE = 128  # numbers in the state of one run; past this, XLA's threads and libraries win
_MAX_BATCH_STATE = 2**18


def _tagged_call(function: Callable, **attributes: str) -> Callable:
    """A call that XLA does not inline."""
    return xla_metadata_call(function, inlineable="false", **attributes)


def _uninlined_identity(value: Array) -> Array:
    return _tagged_call(lambda same: same)(value)


# A primitive, so that it takes effect only at lowering, after every transformation.
_barrier = jex.Primitive("jaxmag_materialize")
_barrier.def_impl(lambda value: value)
_barrier.def_abstract_eval(lambda value: value)
ad.deflinear2(_barrier, lambda cotangent, _: [_barrier.bind(cotangent)])
batching.defvectorized(_barrier)
mlir.register_lowering(_barrier, lambda _, value: [value])
mlir.register_lowering(
    _barrier, mlir.lower_fun(_uninlined_identity, multiple_results=False), platform="cpu"
)

barrier = _barrier.bind


def checkpoint(function: Callable[..., T], kernel: bool) -> Callable[..., T]:
    """`function`, of which reverse mode stores the arguments alone.

    With `kernel`, a small one becomes one kernel.
    """

    def call(*arguments: PyTree) -> T:
        state_size = sum(np.size(leaf) for leaf in jax.tree.leaves(arguments))
        return _bind(function, arguments, kernel and _is_at_most(state_size, _MAX_STATE))

    return call


def _is_at_most(size: Unchecked[int], limit: int) -> bool:
    """False for the symbolic size of a batch under `jax.export`, which cannot be compared."""
    return not jax.export.is_symbolic_dim(size) and size <= limit


def _has_reverse_rule_only(jaxpr: jex.Jaxpr) -> bool:
    """Whether it holds a `jax.custom_vjp`.

    The primitive needs forward derivatives, which that lacks.
    """
    for equation in jaxpr.eqns:
        if equation.primitive.name == "custom_vjp_call":
            return True
        if any(map(_has_reverse_rule_only, jex.jaxprs_in_params(equation.params))):
            return True
    return False


def _bind(function: Callable[..., T], arguments: tuple, kernel: bool) -> T:
    """The primitive's operands are what `function` closes over, and then its arguments."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    body, operands = traced.jaxpr, [*traced.consts, *jax.tree.leaves(arguments)]
    # an effect is, say, a user's `jax.debug.print`
    if body.effects or _has_reverse_rule_only(body):
        outputs = jax.checkpoint(partial(_evaluate, body), prevent_cse=False)(operands)
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)
    # What is handed back as it came does not pass through, and so gains no batch axis and no
    # derivative.
    given = dict(zip(map(id, inputs := [*body.constvars, *body.invars]), operands, strict=True))
    made = [variable for variable in body.outvars if id(variable) not in given]
    read = {id(variable) for equation in body.eqns for variable in equation.invars}
    inputs = [variable for variable in inputs if id(variable) in read]
    inner = body.replace(
        constvars=[], invars=inputs, outvars=made, debug_info=body.debug_info.with_unknown_names()
    )
    results = iter(
        _call.bind(*(given[id(x)] for x in inputs), body=inner, kernel=kernel, moving=None)
    )
    outputs = [
        given[id(variable)] if id(variable) in given else next(results) for variable in body.outvars
    ]
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def _evaluate(body: jex.Jaxpr, operands: Sequence) -> list:
    return jax.core.eval_jaxpr(
        body, operands[: len(body.constvars)], *operands[len(body.constvars) :]
    )


def _aval(variable: jex.Var | jex.Literal) -> jax.core.ShapedArray:
    return cast(jax.core.ShapedArray, variable.aval)


def _is_real(x: Array | jax.core.ShapedArray) -> bool:
    return jnp.issubdtype(x.dtype, jnp.inexact)


def _restricted(
    body: jex.Jaxpr, moving: Mask, operands: Sequence
) -> tuple[Callable[..., list], list]:
    """The real outputs as a function of the `moving` operands, and their values."""

    def function(*values: Array) -> list:
        fresh = iter(values)
        outputs = _evaluate(
            body, [next(fresh) if moves else x for x, moves in zip(operands, moving, strict=True)]
        )
        return list(filter(_is_real, outputs))

    return function, [x for x, moves in zip(operands, moving, strict=True) if moves]


def _run(*operands: Array, body: jex.Jaxpr, moving: Mask | None, kernel: bool = False) -> list:
    """The outputs. With `moving`, their tangents: the operands are then followed by the tangents of
    those marked.
    """
    if moving is None:
        return _evaluate(body, operands)
    function, values = _restricted(body, moving, operands[: -sum(moving)])
    return jax.jvp(function, values, list(operands[-sum(moving) :]))[1]


def _jvp(
    primals: Sequence, tangents: Sequence, *, body: jex.Jaxpr, moving: Mask | None, kernel: bool
) -> tuple:
    outputs = _call.bind(*primals, body=body, moving=moving, kernel=kernel)
    if moving is not None:  # a higher derivative
        body = (traced := jax.make_jaxpr(partial(_run, body=body, moving=moving))(*primals)).jaxpr
        primals, tangents = [*traced.consts, *primals], [*[None] * len(traced.consts), *tangents]
    moves = tuple(
        t is not None and not isinstance(t, ad.Zero) and _is_real(jax.typeof(t)) for t in tangents
    )
    given = [t for t, moved in zip(tangents, moves, strict=True) if moved]
    found = iter(
        _call.bind(*primals, *given, body=body, moving=moves, kernel=kernel) if given else ()
    )
    return outputs, [
        next(found) if given and _is_real(y) else ad.Zero(jax.typeof(y).to_tangent_aval())
        for y in outputs
    ]


def _transpose(
    cotangents: Sequence, *operands: object, body: jex.Jaxpr, moving: Mask | None, kernel: bool
) -> list:
    given = [None if isinstance(c, ad.Zero) else c for c in cotangents]

    def used(outputs: list) -> list:
        return [None if c is None else y for y, c in zip(outputs, given, strict=True)]

    def pull(stored: Sequence, given: list) -> tuple:
        function, values = _restricted(body, moving, stored)  # type: ignore[arg-type]
        return jax.vjp(lambda *values: used(function(*values)), *values)[1](given)

    def transposed(known: list, given: list) -> tuple:
        """Of a call that is linear in some operands, but has forgotten that it is a derivative."""

        def function(*values: Array) -> list:
            fresh = iter(values)
            return used(_evaluate(body, [next(fresh) if x is None else x for x in known]))

        linear = [x.aval for x in operands if isinstance(x, ad.UndefinedPrimal)]
        try:
            return jax.linear_transpose(function, *linear)(given)
        # JAX cannot always part what is linear from the rest, as inside `expm`
        except NotImplementedError:
            return jax.vjp(function, *(jnp.zeros(x.shape, x.dtype) for x in linear))[1](given)

    if all(c is None for c in given):
        return [None] * len(operands)
    if moving is None:
        found = iter(
            _bind(
                transposed,
                ([None if ad.is_undefined_primal(x) else x for x in operands], given),
                kernel,
            )
        )
        return [next(found) if ad.is_undefined_primal(x) else None for x in operands]
    pulled = [None] * (count := len(operands) - sum(moving)) + list(
        _bind(pull, (operands[:count], given), kernel)
    )
    return [c if ad.is_undefined_primal(x) else None for c, x in zip(pulled, operands, strict=True)]


def _batch(
    operands: Sequence, axes: Sequence, *, body: jex.Jaxpr, moving: Mask | None, kernel: bool
) -> tuple:
    outputs = _bind(
        jax.vmap(partial(_run, body=body, moving=moving), in_axes=tuple(axes)),
        tuple(operands),
        kernel,
    )
    return outputs, [0] * len(outputs)


def _pruned(
    used: list[bool], *others: jex.JaxprEqn | list[bool]
) -> tuple[list[bool], jex.JaxprEqn | None]:
    """The call without the work on outputs that nothing reads, such as the dipoles in a gradient of
    the positions.
    """
    equation = cast(jex.JaxprEqn, others[-1])  # later releases pass another list before it
    if not any(used) or equation.params["moving"]:
        return [any(used)] * len(equation.invars), equation if any(used) else None
    body, inputs = partial_eval.dce_jaxpr(equation.params["body"], used)
    invars, outvars = (
        list(itertools.compress(*pair))
        for pair in ((equation.invars, inputs), (equation.outvars, used))
    )
    return inputs, equation.replace(
        invars=invars, outvars=outvars, params=equation.params | {"body": body}
    )


def _is_plain(jaxpr: jex.Jaxpr) -> bool:
    def inner(equation: jex.JaxprEqn) -> list[jex.Jaxpr]:
        # a derivative may need more than its function
        if equation.primitive is _call and equation.params["moving"]:
            return [
                jax.make_jaxpr(partial(_run, **equation.params))(
                    *(x.aval for x in equation.invars)
                ).jaxpr
            ]
        return list(jex.jaxprs_in_params(equation.params))

    return all(
        equation.primitive.name in _PLAIN and all(map(_is_plain, inner(equation)))
        for equation in jaxpr.eqns
    )


def _on_cpu(*operands: Array, body: jex.Jaxpr, moving: Mask | None, kernel: bool) -> Sequence:
    function = partial(_run, body=body, moving=moving)
    if not kernel or not all(_is_at_most(x.size, _MAX_BATCH_STATE) for x in operands):
        return function(*operands)
    if not _is_plain(body if moving is None else jax.make_jaxpr(function)(*operands).jaxpr):
        return function(*operands)
    # XLA aborts the process on a kernel with an argument that nothing uses. So each is handed back
    # as well, and first passes through a call that hides constants, which XLA would move inside.
    operands = _tagged_call(lambda *same: same)(*operands)
    return _tagged_call(lambda *same: (function(*same), same), xla_cpu_small_call="true")(
        *operands
    )[0]


def _shapes(*_: jax.core.ShapedArray, body: jex.Jaxpr, moving: Mask | None, kernel: bool) -> list:
    return [aval for aval in map(_aval, body.outvars) if moving is None or _is_real(aval)]


_call = jex.Primitive("jaxmag_call")
_call.multiple_results = True
_call.def_impl(_run)
_call.def_abstract_eval(_shapes)
ad.primitive_jvps[_call] = _jvp
ad.primitive_transposes[_call] = _transpose
batching.primitive_batchers[_call] = _batch
partial_eval.dce_rules[_call] = _pruned
mlir.register_lowering(_call, mlir.lower_fun(_run))
mlir.register_lowering(_call, mlir.lower_fun(_on_cpu), platform="cpu")
