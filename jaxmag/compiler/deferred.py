"""First derivatives that are compiled only when they are used, and then quickly.

Under a plain `jax.grad`, a jitted function is compiled twice, forwards and backwards. XLA's quick
options are not allowed there, and the first program is built whether or not its derivative is ever
used. Here the values come from elsewhere, such as NumPy, and the derivative is one linear
primitive. It is compiled when it is evaluated or transposed, which is outside every transformation.
"""

import functools
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import ArrayLike, PyTree

from jaxmag.compiler.xla import quickly_compiled


def _is_tracer(leaf: object) -> bool:
    return isinstance(leaf, jax.core.Tracer)


class _Restricted(eqx.Module):
    """`function(*arguments)` as a map from some leaves of its arguments to its real results."""

    function: Callable = eqx.field(static=True)
    arguments: tuple
    varied: tuple[int, ...] = eqx.field(static=True)

    @property
    def primals(self) -> list:
        leaves = jax.tree.leaves(self.arguments)
        return [leaves[index] for index in self.varied]

    def real_results(self, inputs: Sequence) -> list:
        leaves, structure = jax.tree.flatten(self.arguments)
        for index, value in zip(self.varied, inputs, strict=True):
            leaves[index] = value
        results = jax.tree.leaves(self.function(*jax.tree.unflatten(structure, leaves)))
        return [leaf for leaf in results if eqx.is_inexact_array(leaf)]


@quickly_compiled
def _evaluate(restricted: _Restricted, inputs: list) -> list:
    return restricted.real_results(inputs)


@quickly_compiled
def _push_forward(restricted: _Restricted, tangents: list) -> list:
    return jax.jvp(restricted.real_results, (restricted.primals,), (tangents,))[1]


@quickly_compiled
def _pull_back(restricted: _Restricted, cotangents: list) -> list:
    """A cotangent of None is zero, and the work for that result is pruned."""

    def used_results(inputs: list) -> list:
        pairs = zip(restricted.real_results(inputs), cotangents, strict=True)
        return [None if cotangent is None else result for result, cotangent in pairs]

    return jax.vjp(used_results, restricted.primals)[1](cotangents)[0]


class _Derivative:
    """The parameter of the primitive, which JAX compares by its identity."""

    def __init__(self, restricted: _Restricted, shapes: list[tuple[int, ...]]) -> None:
        self.restricted = restricted
        self.shapes = shapes


def _apply(*tangents: ArrayLike, derivative: _Derivative) -> list:
    return _push_forward(derivative.restricted, list(tangents))


def _result_types(*tangents: object, derivative: _Derivative) -> list:
    return [jax.core.ShapedArray(shape, np.dtype(np.float64)) for shape in derivative.shapes]


def _transpose(cotangents: Sequence, *tangents: object, derivative: _Derivative) -> list:
    given = [None if type(cotangent) is ad.Zero else cotangent for cotangent in cotangents]
    if all(cotangent is None for cotangent in given):
        return [None] * len(tangents)
    pulled = _pull_back(derivative.restricted, given)
    pairs = zip(pulled, tangents, strict=True)
    return [value if ad.is_undefined_primal(tangent) else None for value, tangent in pairs]


def _batch(
    axis_data: object, tangents: Sequence, axes: Sequence, *, derivative: _Derivative
) -> tuple[list, list]:
    apply = functools.partial(_apply, derivative=derivative)
    if all(axis is None for axis in axes):
        return _derivative_p.bind(*tangents, derivative=derivative), [None] * len(derivative.shapes)
    return jax.vmap(apply, tuple(axes))(*tangents), [0] * len(derivative.shapes)


def _linear_jvp(primals: Sequence, tangents: Sequence, *, derivative: _Derivative) -> tuple:
    apply = functools.partial(_derivative_p.bind, derivative=derivative)
    return apply(*primals), apply(*map(ad.instantiate_zeros, tangents))


_derivative_p = Primitive("jaxmag_deferred_derivative")
_derivative_p.multiple_results = True
_derivative_p.def_impl(_apply)
_derivative_p.def_abstract_eval(_result_types)
ad.primitive_jvps[_derivative_p] = _linear_jvp
ad.primitive_transposes[_derivative_p] = _transpose
batching.fancy_primitive_batchers[_derivative_p] = _batch
mlir.register_lowering(_derivative_p, mlir.lower_fun(_apply, multiple_results=True))


def with_deferred_derivative(
    function: Callable, arguments: tuple, values: tuple, results: PyTree
) -> PyTree:
    """The `results` of `function(*values)`, with their derivatives by the traced `arguments`.

    `values` are the arguments without their tracers. The real results must be in 64 bits, and the
    function must not close over a tracer. Higher derivatives are left to JAX.
    """
    leaves = jax.tree.leaves(arguments)
    varied = tuple(
        index
        for index, leaf in enumerate(leaves)
        if _is_tracer(leaf) and eqx.is_inexact_array(leaf)
    )
    restricted = _Restricted(function, values, varied)
    result_leaves, structure = jax.tree.flatten(results)
    real_values = [jax.device_put(leaf) for leaf in result_leaves if eqx.is_inexact_array(leaf)]

    @jax.custom_jvp
    def real_results(inputs: list) -> list:
        return _evaluate(restricted, inputs) if any(map(_is_tracer, inputs)) else real_values

    @real_results.defjvp
    def jvp_rule(primals: tuple, tangents: tuple) -> tuple:
        if any(map(_is_tracer, primals[0])):
            return jax.jvp(functools.partial(_evaluate, restricted), primals, tangents)
        derivative = _Derivative(restricted, [jnp.shape(value) for value in real_values])
        return real_values, list(_derivative_p.bind(*tangents[0], derivative=derivative))

    traced = iter(real_results([leaves[index] for index in varied]))
    merged = [next(traced) if eqx.is_inexact_array(leaf) else leaf for leaf in result_leaves]
    return jax.tree.unflatten(structure, merged)
