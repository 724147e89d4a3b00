"""Dense polynomials in the variables of a `VariableLayout`, for 2 to 4 atoms.

A term is a monomial of the shape variables times one of the field variables. The degree of the
first is the term's "degree", and that of the second its "order" in the field. A polynomial with
`degrees` has, for each order k, all terms up to the degree `degrees[k]`. A monomial is written as
a row of exponents, one for each variable.
"""

import functools
import itertools
import math
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmag.aliases import Self
from jaxmag.checks import on_device
from jaxmag.compiler.xla import computed_once
from jaxmag.models.fitted.variables import VariableLayout


def _count_of_degree(n_variables: int, degree: int) -> int:
    return math.comb(n_variables + degree - 1, degree)


def _count_up_to_degree(n_variables: int, degree: int) -> int:
    return math.comb(n_variables + degree, degree)


@functools.cache
def _exponents_of_degree(n_variables: int, degree: int) -> Int[np.ndarray, "monomials variables"]:
    """The monomials of exactly this degree."""
    choices = itertools.combinations_with_replacement(range(n_variables), degree)
    rows = [np.bincount(np.array(factors, int), minlength=n_variables) for factors in choices]
    return np.array(rows)


def _exponents_up_to(n_variables: int, degree: int) -> Int[np.ndarray, "monomials variables"]:
    """The monomials up to this degree, by rising degree."""
    return np.concatenate([_exponents_of_degree(n_variables, d) for d in range(degree + 1)])


def _products(of_shape: np.ndarray, of_field: np.ndarray) -> Int[np.ndarray, "terms variables"]:
    """Each monomial of the shape variables times each of the field variables."""
    shape_part = np.repeat(of_shape, len(of_field), axis=0)
    field_part = np.tile(of_field, (len(of_shape), 1))
    return np.hstack([shape_part, field_part])


def block_exponents(
    layout: VariableLayout, degree: int, order: int
) -> Int[np.ndarray, "terms variables"]:
    """The terms of exactly this degree in the shape and this order in the field."""
    of_shape = _exponents_of_degree(layout.n_shape, degree)
    of_field = _exponents_of_degree(layout.n_field, order)
    return _products(of_shape, of_field)


def block_size(layout: VariableLayout, degree: int, order: int) -> int:
    """The length of `block_exponents`, without making them."""
    return _count_of_degree(layout.n_shape, degree) * _count_of_degree(layout.n_field, order)


@functools.cache
def term_exponents(
    layout: VariableLayout, degrees: tuple[int, ...]
) -> Int[np.ndarray, "terms variables"]:
    """All terms of a polynomial with these `degrees`, in the order of its coefficients."""
    blocks = []
    for order, degree in enumerate(degrees):
        of_shape = _exponents_up_to(layout.n_shape, degree)
        of_field = _exponents_of_degree(layout.n_field, order)
        blocks.append(_products(of_shape, of_field))
    return np.concatenate(blocks)


def term_count(layout: VariableLayout, degrees: Sequence[int]) -> int:
    """The length of `term_exponents`, without making them."""
    return sum(
        _count_up_to_degree(layout.n_shape, degree) * _count_of_degree(layout.n_field, order)
        for order, degree in enumerate(degrees)
    )


def row_indices(wanted: np.ndarray, among: np.ndarray) -> Int[np.ndarray, " wanted"]:
    """Where each wanted row of exponents stands in a table of them."""
    index_of = {tuple(row): index for index, row in enumerate(among.tolist())}
    return np.array([index_of[tuple(row)] for row in wanted.tolist()], int)


def _lowered(exponents: Int[np.ndarray, "terms variables"]) -> Int[np.ndarray, "variables terms"]:
    """The index of each term divided by each variable, or its own if it lacks that variable."""
    units = np.eye(exponents.shape[1], dtype=int)
    return np.array([row_indices((exponents - unit).clip(0), exponents) for unit in units])


def _tangent_of_terms(
    terms: Float[Array, " terms"],
    exponents: Int[np.ndarray, "terms variables"],
    tangent: Float[Array, " variables"],
) -> Float[Array, " terms"]:
    """The derivative of the `terms` along a `tangent` of the variables.

    By the power rule it is made of other terms, which are at hand. JAX would differentiate the
    squarings of `_monomials` instead, which takes minutes to compile.
    """
    lowered = terms.at[_lowered(exponents)].get(mode="promise_in_bounds")  # (variables, terms)
    return tangent @ (lowered * exponents.T.astype(float))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
@computed_once
def _monomials(degree: int, variables: Float[Array, " variables"]) -> Float[Array, " monomials"]:
    """The values of all monomials up to `degree`, by binary exponentiation.

    Each bit of an exponent says whether x, x^2, x^4, ... is a factor. That vectorises, where a
    look-up in a table of powers does not.
    """
    exponents = _exponents_up_to(len(variables), degree)
    # At degree 0 nothing below reads the variables. Adding 0 x makes the result depend on them all
    # the same, so that under vmap it has a batch axis, as its derivative has.
    product = jnp.ones(len(exponents)) + 0.0 * variables[0]
    for index, exponents_of_variable in enumerate(exponents.T):
        power = variables[index]
        for bit in range(degree.bit_length()):
            is_factor = (exponents_of_variable >> bit) % 2 == 1
            product = product * jnp.where(is_factor, power, 1.0)
            power = power * power
    return product


@_monomials.defjvp
def _monomials_jvp(degree: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (variables,) = primals
    (tangent,) = tangents
    monomials = _monomials(degree, variables)
    exponents = _exponents_up_to(len(variables), degree)
    return monomials, _tangent_of_terms(monomials, exponents, tangent)


@computed_once
def _terms(
    degrees: tuple[int, ...], variables: Float[Array, " variables"]
) -> Float[Array, " terms"]:
    """The values of the terms of `term_exponents`, as one outer product for each order.

    `degrees[0]` must be the highest: every order takes the leading part of its shape monomials.
    """
    layout = VariableLayout.with_size(len(variables))
    of_shape = _monomials(degrees[0], variables[layout.shape])
    of_field = _monomials(len(degrees) - 1, variables[layout.field])
    blocks = []
    start = 0
    for order, degree in enumerate(degrees):
        stop = start + _count_of_degree(layout.n_field, order)
        up_to_degree = of_shape[: _count_up_to_degree(layout.n_shape, degree)]
        blocks.append(jnp.outer(up_to_degree, of_field[start:stop]).ravel())
        start = stop
    return jnp.concatenate(blocks)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _diatomic_terms(
    degrees: tuple[int, ...], variables: Float[Array, " variables"]
) -> Float[Array, " terms"]:
    """`_terms`, differentiated all at once.

    A diatomic has few terms in many blocks, whose derivatives would each be compiled.
    """
    return _terms(degrees, variables)


@_diatomic_terms.defjvp
def _diatomic_terms_jvp(
    degrees: tuple[int, ...], primals: tuple, tangents: tuple
) -> tuple[Array, Array]:
    (variables,) = primals
    (tangent,) = tangents
    terms = _diatomic_terms(degrees, variables)
    exponents = term_exponents(VariableLayout(n_atoms=2), degrees)
    return terms, _tangent_of_terms(terms, exponents, tangent)


class Polynomial(eqx.Module):
    """Several polynomials with the same terms, and their derivatives by the moving variables.

    A derivative has no term that the polynomial lacks, so one matrix product gives them all.

    Attributes:
        table: The coefficients of the polynomials, then those of their derivatives by the first
            variable, by the second, and so on.
        outputs: The number of polynomials.
        degrees: The highest degree in the shape for each order in the field.
    """

    table: Float[Array, "results terms"]
    outputs: int = eqx.field(static=True)
    degrees: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def from_coefficients(
        cls,
        layout: VariableLayout,
        degrees: Sequence[int],
        coefficients: Float[np.ndarray, "terms outputs"],
        *,
        derivatives: bool,
    ) -> Self:
        """From the coefficients of `term_exponents`, with or without the `derivatives`."""
        exponents = term_exponents(layout, tuple(degrees))
        n_terms, n_outputs = coefficients.shape
        n_derivatives = layout.n_moving if derivatives else 0
        table = np.zeros((n_terms, 1 + n_derivatives, n_outputs))
        table[:, 0] = coefficients
        if derivatives:
            for variable, lowered in enumerate(_lowered(exponents)[layout.moving]):
                has_variable = exponents[:, variable] > 0
                by_power_rule = exponents[has_variable, variable, None] * coefficients[has_variable]
                table[lowered[has_variable], 1 + variable] = by_power_rule
        return cls(on_device(table.reshape(n_terms, -1).T), n_outputs, tuple(degrees))

    @property
    def coefficients(self) -> Float[np.ndarray, "terms outputs"]:
        return np.asarray(self.table)[: self.outputs].T

    @computed_once
    def __call__(
        self, variables: Float[Array, " variables"]
    ) -> Float[Array, "derivatives outputs"]:
        """Row 0 has the values, and any row 1 + k their derivatives by the variable k."""
        is_diatomic = VariableLayout.with_size(len(variables)).n_atoms == 2
        evaluate_terms = _diatomic_terms if is_diatomic else _terms
        return (self.table @ evaluate_terms(self.degrees, variables)).reshape(-1, self.outputs)
