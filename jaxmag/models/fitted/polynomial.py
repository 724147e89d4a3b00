"""Polynomials in the shape variables and the field variables of `Invariants`."""

import functools
import itertools
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmag.aliases import Self
from jaxmag.checks import on_device
from jaxmag.compiler.xla import computed_once


@functools.cache
def of_degree(variables: int, degree: int) -> Int[np.ndarray, "monomials variables"]:
    """The exponents of the monomials of exactly this degree."""
    choices = itertools.combinations_with_replacement(range(variables), degree)
    return np.array([np.bincount(np.array(chosen, int), minlength=variables) for chosen in choices])


def up_to_degree(variables: int, degree: int) -> Int[np.ndarray, "monomials variables"]:
    return np.concatenate([of_degree(variables, each) for each in range(degree + 1)])


def products(shape: np.ndarray, field: np.ndarray) -> Int[np.ndarray, "terms variables"]:
    """The exponents of each monomial in the shape times each in the field."""
    return np.hstack([np.repeat(shape, len(field), axis=0), np.tile(field, (len(shape), 1))])


@functools.cache
def exponents(pairs: int, degrees: tuple[int, ...]) -> Int[np.ndarray, "terms variables"]:
    """The terms of a polynomial in which order k in the field goes with shapes up to `degrees[k]`."""
    return np.concatenate(
        [
            products(up_to_degree(pairs, degree), of_degree(pairs + 1, order))
            for order, degree in enumerate(degrees)
        ]
    )


def places(wanted: np.ndarray, among: np.ndarray) -> Int[np.ndarray, " terms"]:
    """Where each row of exponents stands in a table of them."""
    index = {row: place for place, row in enumerate(map(tuple, among.tolist()))}
    return np.array([index[row] for row in map(tuple, wanted.tolist())], int)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
@computed_once
def _monomials(degree: int, x: Float[Array, " variables"]) -> Float[Array, " monomials"]:
    """All monomials up to `degree`.

    They are made by squaring, and choosing among the squares. That vectorises, where a look-up in a
    table of powers does not.
    """
    powers = up_to_degree(len(x), degree)
    # under vmap a constant must be batched, as its derivative is
    product = jnp.ones(len(powers)) + 0.0 * x[0]
    for variable, column in enumerate(powers.T):
        square = x[variable]
        for bit in range(degree.bit_length()):
            product = product * jnp.where((column >> bit) % 2 == 1, square, 1.0)
            square = square * square
    return product


def _lowered(powers: Int[np.ndarray, "terms variables"]) -> Int[np.ndarray, "variables terms"]:
    """Where each term stands once its exponent of each variable is lowered by one, if it has any."""
    units = np.eye(powers.shape[1], dtype=int)
    return np.array([places((powers - unit).clip(0), powers) for unit in units])


def _change(
    terms: Float[Array, " terms"], powers: np.ndarray, change: Float[Array, " variables"]
) -> Array:
    """The change of `terms`, with these `powers`, for a small `change` of the variables.

    The derivative of a term is another term. Differentiating the squarings takes minutes to
    compile.
    """
    lowered = terms.at[_lowered(powers)].get(mode="promise_in_bounds")  # (variables, terms)
    return change @ (lowered * powers.T.astype(float))


@_monomials.defjvp
def _monomials_jvp(degree: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    monomials = _monomials(degree, primals[0])
    return monomials, _change(monomials, up_to_degree(len(primals[0]), degree), tangents[0])


@computed_once
def _terms(
    degrees: tuple[int, ...], variables: Float[Array, " variables"]
) -> Float[Array, " terms"]:
    """The terms of `exponents`: for each order in the field, the monomials of the shape times those
    of that order.
    """
    pairs = len(variables) // 2
    shape = _monomials(degrees[0], variables[:pairs])
    field = _monomials(len(degrees) - 1, variables[pairs:])
    blocks = []
    first = 0
    for order, degree in enumerate(degrees):
        last = first + len(of_degree(pairs + 1, order))
        blocks.append(
            jnp.outer(shape[: len(up_to_degree(pairs, degree))], field[first:last]).ravel()
        )
        first = last
    return jnp.concatenate(blocks)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _diatomic_terms(
    degrees: tuple[int, ...], variables: Float[Array, "3"]
) -> Float[Array, " terms"]:
    """`_terms`, differentiated all at once.

    A diatomic has few terms in many blocks, which would each be compiled.
    """
    return _terms(degrees, variables)


@_diatomic_terms.defjvp
def _diatomic_terms_jvp(
    degrees: tuple[int, ...], primals: tuple, tangents: tuple
) -> tuple[Array, Array]:
    terms = _diatomic_terms(degrees, primals[0])
    return terms, _change(terms, exponents(1, degrees), tangents[0])


class Polynomial(eqx.Module):
    """Several polynomials with the same terms, and their derivatives by all variables but the last,
    the strength.

    A derivative has no term that the polynomial lacks, so one matrix product gives them all.
    """

    # the outputs, then their derivatives by one variable after another
    table: Float[Array, "results terms"]
    outputs: int = eqx.field(static=True)
    degrees: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(
        cls, pairs: int, degrees: Sequence[int], coefficients: np.ndarray, *, slopes: bool
    ) -> Self:
        """From the `coefficients` (terms, outputs) of `exponents(pairs, degrees)`."""
        powers = exponents(pairs, tuple(degrees))
        table = np.zeros((len(powers), 1 + 2 * pairs * slopes, coefficients.shape[1]))
        table[:, 0] = coefficients
        lowered = _lowered(powers) if slopes else np.empty((0, len(powers)), int)
        for variable in range(table.shape[1] - 1):
            holds = powers[:, variable] > 0
            table[lowered[variable, holds], 1 + variable] = (
                powers[holds, variable, None] * coefficients[holds]
            )
        return cls(on_device(table.reshape(len(table), -1).T), table.shape[2], tuple(degrees))

    @property
    def coefficients(self) -> Float[np.ndarray, "terms outputs"]:
        return np.asarray(self.table)[: self.outputs].T

    @computed_once
    def __call__(
        self, variables: Float[Array, " variables"]
    ) -> Float[Array, "derivatives outputs"]:
        terms = _diatomic_terms if len(variables) == 3 else _terms
        return (self.table @ terms(self.degrees, variables)).reshape(-1, self.outputs)
