"""Two primitives that JAX 0.10 and 0.11 need to run small models fast.

No later release imports this file. It leans on JAX's rules for primitives and on attributes that
are internal to XLA, which is safe only because these two releases no longer change.

- `barrier` stands for `lax.optimization_barrier`, which these releases drop before they fuse.
- `checkpoint` stands for `jax.checkpoint`. Inside a loop JAX takes that apart, to move constant
  operations out and to store each array by itself, and XLA then dispatches each operation alone.

`checkpoint` traces its function to a jaxpr, JAX's list of operations, and puts that whole into the
program as one equation of the primitive `_call`. JAX cannot look inside a primitive, so `_call`
has a rule for each transformation, as "JAX primitives" in JAX's documentation explains. Each rule
applies the transformation to the function, and makes a new `_call` of the result. So the function
stays in one piece until lowering, where it can be handed to XLA as a single CPU kernel.

An equation of `_call` has three parameters:

- `body`: the jaxpr of a function f.
- `differentiated`: None for a *plain call*, which maps the operands x to f(x). For a *tangent call*
  it has a flag for each x. The operands are then x, followed by a tangent dx for each flagged x,
  and the results are f'(x) dx for each output of f that is a floating-point array.
- `as_kernel`: whether a single kernel is wanted.

A tangent call reads x and nothing that f has computed. That is what makes this a checkpoint:
reverse mode stores x alone, and computes f again on its way back.
"""

import itertools
from collections.abc import Callable, Iterable, Sequence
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
Flags = tuple[bool, ...]

# The primitives that XLA can compile into one kernel. Library calls, callbacks, sorts and scatters
# are not among them.
_KERNEL_PRIMITIVES = frozenset(
    """abs add add_any and broadcast_in_dim checkpoint clamp closed_call concatenate cond
    convert_element_type copy cos custom_jvp_call custom_vmap_call div dynamic_slice
    dynamic_update_slice eq exp expm1 gather ge gt integer_pow iota is_finite jaxmag_call
    jaxmag_materialize jit le log lt max min mul ne neg not or pad pow reduce_and reduce_max
    reduce_or reduce_sum rem remat2 reshape rev rsqrt scan select_n sign sin slice split sqrt square
    squeeze stack stop_gradient sub transpose unstack unvmap_any unvmap_max
    while""".split()  # noqa: SIM905
)
# Tuned: past these sizes, XLA's threads and libraries beat a single kernel.
_MAX_STATE_SIZE = 128  # numbers in all arguments of one run
_MAX_OPERAND_SIZE = 2**18  # numbers in any one operand, with the axes of a batch


# ---- The barrier ----


def _uninlined(function: Callable, **attributes: str) -> Callable:
    """`function` as a call that XLA does not inline, and so cannot fuse or fold across."""
    return xla_metadata_call(function, inlineable="false", **attributes)


def _uninlined_identity(value: Array) -> Array:
    return _uninlined(lambda same: same)(value)


# To every transformation this primitive is the identity. Only when it is lowered for a CPU does it
# become a call. A cotangent passes through a barrier too.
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


# ---- The checkpoint: from a function to an equation of `_call` ----


def checkpoint(function: Callable[..., T], as_kernel: bool) -> Callable[..., T]:
    """`function`, of which reverse mode stores the arguments alone.

    With `as_kernel`, it becomes a single CPU kernel if its arguments are small.
    """

    def checkpointed(*arguments: PyTree) -> T:
        state_size = sum(np.size(leaf) for leaf in jax.tree.leaves(arguments))
        is_small = _is_at_most(state_size, _MAX_STATE_SIZE)
        return _call_function(function, arguments, as_kernel and is_small)

    return checkpointed


def _is_at_most(size: Unchecked[int], limit: int) -> bool:
    """False for the symbolic size of a batch under `jax.export`, which cannot be compared."""
    return not jax.export.is_symbolic_dim(size) and size <= limit


def _call_function(function: Callable[..., T], arguments: tuple, as_kernel: bool) -> T:
    """`function(*arguments)` as a plain call. The arguments and the result are any pytrees."""
    traced, result_shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    body = traced.jaxpr
    # The constants are the arrays that `function` closes over, among which may be tracers.
    operands = [*traced.consts, *jax.tree.leaves(arguments)]

    # `_call` has no rule for effects, such as a user's `jax.debug.print`. And it gets reverse mode
    # by transposing forward mode, which a `jax.custom_vjp` lacks. Both take JAX's own checkpoint.
    if body.effects or _has_custom_vjp(body):
        outputs = jax.checkpoint(partial(_evaluate, body), prevent_cse=False)(operands)
    else:
        outputs = _call_jaxpr(body, operands, as_kernel)
    return jax.tree.unflatten(jax.tree.structure(result_shapes), outputs)


def _has_custom_vjp(jaxpr: jex.Jaxpr) -> bool:
    """Whether `jaxpr` holds a `jax.custom_vjp`, at any depth."""
    for equation in jaxpr.eqns:
        if equation.primitive.name == "custom_vjp_call":
            return True
        if any(map(_has_custom_vjp, jex.jaxprs_in_params(equation.params))):
            return True
    return False


def _call_jaxpr(body: jex.Jaxpr, operands: Sequence, as_kernel: bool) -> list:
    """The outputs of `body` by a plain call, given its constants and then its arguments.

    Inputs that it does not read, and those that it only hands back, go around the call. Inside it
    they would gain a batch axis or a derivative whenever any other operand has one.
    """
    inputs = [*body.constvars, *body.invars]
    # Variables are known by `id`, since a literal among them cannot be hashed.
    operand_of = dict(zip(map(id, inputs), operands, strict=True))
    read = {id(variable) for equation in body.eqns for variable in equation.invars}
    read_inputs = [variable for variable in inputs if id(variable) in read]
    is_computed = [id(variable) not in operand_of for variable in body.outvars]

    trimmed_body = body.replace(
        constvars=[],
        invars=read_inputs,
        outvars=_flagged(body.outvars, is_computed),
        debug_info=body.debug_info.with_unknown_names(),
    )
    read_operands = [operand_of[id(variable)] for variable in read_inputs]
    computed = _call.bind(
        *read_operands, body=trimmed_body, differentiated=None, as_kernel=as_kernel
    )

    handed_back = [operand_of.get(id(variable)) for variable in body.outvars]
    return _with_flagged_replaced(handed_back, is_computed, computed)


def _flagged(items: Iterable, flags: Iterable[bool]) -> list:
    """Those of `items` whose flag is set."""
    return list(itertools.compress(items, flags))


def _with_flagged_replaced(items: Iterable, flags: Iterable[bool], replacements: Iterable) -> list:
    """`items`, with the `replacements` in turn in the places whose flag is set."""
    remaining = iter(replacements)
    return [next(remaining) if flag else item for item, flag in zip(items, flags, strict=True)]


# ---- What a call computes ----


def _evaluate(body: jex.Jaxpr, operands: Sequence) -> list:
    """The outputs of `body`, given its constants and then its arguments."""
    n_constants = len(body.constvars)
    return jax.core.eval_jaxpr(body, operands[:n_constants], *operands[n_constants:])


def _is_floating(array: Array | jax.core.ShapedArray) -> bool:
    """Whether `array` can have a derivative, which a status or a count cannot."""
    return jnp.issubdtype(array.dtype, jnp.inexact)


def _differentiable_part(
    body: jex.Jaxpr, primals: Sequence, differentiated: Flags
) -> Callable[..., list]:
    """The floating-point outputs of `body` as a function of its `differentiated` inputs alone.

    The other inputs keep their values in `primals`.
    """

    def function(*varied: Array) -> list:
        outputs = _evaluate(body, _with_flagged_replaced(primals, differentiated, varied))
        return [output for output in outputs if _is_floating(output)]

    return function


def _results(
    *operands: Array, body: jex.Jaxpr, differentiated: Flags | None, as_kernel: bool = False
) -> list:
    """The definition of `_call`: f(x) for a plain call, and f'(x) dx for a tangent call."""
    if differentiated is None:
        return _evaluate(body, operands)

    primals = operands[: len(differentiated)]
    tangents = list(operands[len(differentiated) :])
    function = _differentiable_part(body, primals, differentiated)
    _, output_tangents = jax.jvp(function, _flagged(primals, differentiated), tangents)
    return output_tangents


def _result_shapes(
    *_: jax.core.ShapedArray, body: jex.Jaxpr, differentiated: Flags | None, as_kernel: bool
) -> list:
    """The shapes and types of `_results`."""
    shapes = [cast(jax.core.ShapedArray, variable.aval) for variable in body.outvars]
    if differentiated is None:
        return shapes
    return [shape for shape in shapes if _is_floating(shape)]


# ---- The rules for transformations ----


def _jvp_rule(
    primals: Sequence,
    tangents: Sequence,
    *,
    body: jex.Jaxpr,
    differentiated: Flags | None,
    as_kernel: bool,
) -> tuple[Sequence, list]:
    """Forward mode: the call as it is for the values, and a tangent call for their tangents."""
    outputs = _call.bind(*primals, body=body, differentiated=differentiated, as_kernel=as_kernel)
    has_tangent = tuple(
        not isinstance(tangent, ad.Zero) and _is_floating(jax.typeof(tangent))
        for tangent in tangents
    )
    zeros = [ad.Zero(jax.typeof(output).to_tangent_aval()) for output in outputs]
    if not any(has_tangent):
        return outputs, zeros
    nonzero_tangents = _flagged(tangents, has_tangent)

    if differentiated is not None:
        # A higher derivative. The tangent call, (x, dx) -> f'(x) dx, is traced to be the new f.
        tangent_function = partial(_results, body=body, differentiated=differentiated)
        traced = jax.make_jaxpr(tangent_function)(*primals)
        body = traced.jaxpr
        primals = [*traced.consts, *primals]
        has_tangent = (False,) * len(traced.consts) + has_tangent

    output_tangents = _call.bind(
        *primals, *nonzero_tangents, body=body, differentiated=has_tangent, as_kernel=as_kernel
    )
    return outputs, _with_flagged_replaced(zeros, map(_is_floating, outputs), output_tangents)


def _transpose_rule(
    cotangents: Sequence,
    *operands: object,
    body: jex.Jaxpr,
    differentiated: Flags | None,
    as_kernel: bool,
) -> list:
    """Reverse mode: from a cotangent for each result to one for each operand, or None.

    JAX asks for those of the operands in which the call is linear. It marks them as
    `UndefinedPrimal`, and gives the values of the others.
    """
    # None, unlike a zero, is an empty pytree, and so takes no part in the transposed call.
    cotangents = [None if isinstance(each, ad.Zero) else each for each in cotangents]
    if all(cotangent is None for cotangent in cotangents):
        return [None] * len(operands)
    if differentiated is None:
        return _transposed_plain_call(cotangents, operands, body, as_kernel)
    return _transposed_tangent_call(cotangents, operands, body, differentiated, as_kernel)


def _outputs_with_cotangent(outputs: list, cotangents: Sequence) -> list:
    """`outputs`, with None in place of each whose cotangent is None."""
    pairs = zip(outputs, cotangents, strict=True)
    return [None if cotangent is None else output for output, cotangent in pairs]


def _transposed_tangent_call(
    cotangents: list, operands: Sequence, body: jex.Jaxpr, differentiated: Flags, as_kernel: bool
) -> list:
    """The transpose of dx -> f'(x) dx is the vector-Jacobian product of f at x.

    It is a plain call of `jax.vjp`, which computes f again from the stored x.
    """

    def vector_jacobian_product(primals: Sequence, cotangents: list) -> tuple:
        function = _differentiable_part(body, primals, differentiated)
        _, pull_back = jax.vjp(
            lambda *varied: _outputs_with_cotangent(function(*varied), cotangents),
            *_flagged(primals, differentiated),
        )
        return pull_back(cotangents)

    primals = operands[: len(differentiated)]
    tangents = operands[len(differentiated) :]
    products = _call_function(vector_jacobian_product, (primals, cotangents), as_kernel)

    for_tangents = [
        product if ad.is_undefined_primal(tangent) else None
        for product, tangent in zip(products, tangents, strict=True)
    ]
    return [None] * len(primals) + for_tangents


def _transposed_plain_call(
    cotangents: list, operands: Sequence, body: jex.Jaxpr, as_kernel: bool
) -> list:
    """The transpose of a plain call that is linear in some of its operands.

    Such a call is what `_vmap_rule` makes of a tangent call.
    """
    is_linear = [ad.is_undefined_primal(operand) for operand in operands]
    linear_shapes = [operand.aval for operand in _flagged(operands, is_linear)]

    def transposed(known_operands: list, cotangents: list) -> tuple:
        def linear_map(*linear_operands: Array) -> list:
            all_operands = _with_flagged_replaced(known_operands, is_linear, linear_operands)
            return _outputs_with_cotangent(_evaluate(body, all_operands), cotangents)

        try:
            return jax.linear_transpose(linear_map, *linear_shapes)(cotangents)
        except NotImplementedError:
            # JAX cannot always part what is linear from the rest, as inside `expm`. But a linear
            # map is its own derivative, at any point.
            origin = [jnp.zeros(shape.shape, shape.dtype) for shape in linear_shapes]
            _, pull_back = jax.vjp(linear_map, *origin)
            return pull_back(cotangents)

    known_operands = _with_flagged_replaced(operands, is_linear, itertools.repeat(None))
    for_linear = _call_function(transposed, (known_operands, cotangents), as_kernel)
    return _with_flagged_replaced([None] * len(operands), is_linear, for_linear)


def _vmap_rule(
    operands: Sequence,
    batch_axes: Sequence,
    *,
    body: jex.Jaxpr,
    differentiated: Flags | None,
    as_kernel: bool,
) -> tuple[Sequence, list[int]]:
    """A batch of calls is one plain call of the batched function, with the batch as axis 0."""
    function = partial(_results, body=body, differentiated=differentiated)
    batched = jax.vmap(function, in_axes=tuple(batch_axes))
    outputs = _call_function(batched, tuple(operands), as_kernel)
    return outputs, [0] * len(outputs)


def _dead_code_rule(
    used_outputs: list[bool], *others: jex.JaxprEqn | list[bool]
) -> tuple[list[bool], jex.JaxprEqn | None]:
    """Which operands are needed, and the call without the work on outputs that nothing reads.

    A gradient of the positions, for one, needs no dipoles. A tangent call is kept whole or not at
    all.
    """
    equation = cast(jex.JaxprEqn, others[-1])  # last, whatever else a release passes
    if not any(used_outputs):
        return [False] * len(equation.invars), None
    if equation.params["differentiated"] is not None:
        return [True] * len(equation.invars), equation

    pruned_body, used_inputs = partial_eval.dce_jaxpr(equation.params["body"], used_outputs)
    pruned_equation = equation.replace(
        invars=_flagged(equation.invars, used_inputs),
        outvars=_flagged(equation.outvars, used_outputs),
        params=equation.params | {"body": pruned_body},
    )
    return used_inputs, pruned_equation


# ---- Lowering for a CPU ----


def _results_on_cpu(
    *operands: Array, body: jex.Jaxpr, differentiated: Flags | None, as_kernel: bool
) -> Sequence:
    """`_results`, marked as a single kernel where that is wanted and possible."""
    function = partial(_results, body=body, differentiated=differentiated)
    is_small = all(_is_at_most(operand.size, _MAX_OPERAND_SIZE) for operand in operands)
    if not as_kernel or not is_small:
        return function(*operands)

    program = body if differentiated is None else jax.make_jaxpr(function)(*operands).jaxpr
    if not _fits_in_a_kernel(program):
        return function(*operands)

    # XLA aborts the process on a kernel with an argument that nothing uses. That can come about in
    # two ways. XLA copies a constant operand into the kernel, which leaves its argument unused: so
    # the operands first pass through an identity that XLA cannot see into. Or `function` ignores an
    # operand: so the kernel also hands them all back.
    hidden_operands = _uninlined(lambda *same: same)(*operands)
    kernel = _uninlined(lambda *same: (function(*same), same), xla_cpu_small_call="true")
    outputs, _ = kernel(*hidden_operands)
    return outputs


def _fits_in_a_kernel(jaxpr: jex.Jaxpr) -> bool:
    """Whether `jaxpr` has only `_KERNEL_PRIMITIVES`, at any depth."""
    for equation in jaxpr.eqns:
        if equation.primitive.name not in _KERNEL_PRIMITIVES:
            return False
        if not all(map(_fits_in_a_kernel, _inner_programs(equation))):
            return False
    return True


def _inner_programs(equation: jex.JaxprEqn) -> list[jex.Jaxpr]:
    """The jaxprs that `equation` runs, such as the body of a loop."""
    if equation.primitive is not _call or equation.params["differentiated"] is None:
        return list(jex.jaxprs_in_params(equation.params))

    # A tangent call holds f, but runs the derivative of f, which may need other primitives.
    operand_shapes = [variable.aval for variable in equation.invars]
    derivative = jax.make_jaxpr(partial(_results, **equation.params))(*operand_shapes)
    return [derivative.jaxpr]


_call = jex.Primitive("jaxmag_call")
_call.multiple_results = True
_call.def_impl(_results)
_call.def_abstract_eval(_result_shapes)
ad.primitive_jvps[_call] = _jvp_rule
ad.primitive_transposes[_call] = _transpose_rule
batching.primitive_batchers[_call] = _vmap_rule
partial_eval.dce_rules[_call] = _dead_code_rule
mlir.register_lowering(_call, mlir.lower_fun(_results))
mlir.register_lowering(_call, mlir.lower_fun(_results_on_cpu), platform="cpu")
