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
from jaxmag.xla import computed_once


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
        [products(up_to_degree(pairs, degree), of_degree(pairs + 1, order)) for order, degree in enumerate(degrees)]
    )


def places(wanted: np.ndarray, among: np.ndarray) -> Int[np.ndarray, " terms"]:
    """Where each row of exponents stands in a table of them."""
    index = {row: place for place, row in enumerate(map(tuple, among.tolist()))}
    return np.array([index[row] for row in map(tuple, wanted.tolist())], int)


@computed_once
def _monomials(x: Float[Array, " variables"], powers: np.ndarray) -> Float[Array, " monomials"]:
    """By squaring, and choosing among the squares. That vectorises, where a look-up in a table of powers does not."""
    product = jnp.ones(len(powers)) + 0.0 * x[0]  # under vmap a constant must be batched, as its derivative is
    for variable, column in enumerate(powers.T):
        square = x[variable]
        for bit in range(int(column.max()).bit_length()):
            product, square = product * jnp.where((column >> bit) % 2 == 1, square, 1.0), square * square
    return product


@functools.cache
def _lowered(pairs: int, degrees: tuple[int, ...]) -> Int[np.ndarray, "variables terms"]:
    """Where each term stands once its exponent of each variable is lowered by one, if it has any."""
    powers = exponents(pairs, degrees)
    return np.array([places((powers - one).clip(0), powers) for one in np.eye(2 * pairs + 1, dtype=int)])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
@computed_once
def _terms(degrees: tuple[int, ...], variables: Float[Array, " variables"]) -> Float[Array, " terms"]:
    pairs = len(variables) // 2
    shape = _monomials(variables[:pairs], up_to_degree(pairs, degrees[0]))
    field = _monomials(variables[pairs:], up_to_degree(pairs + 1, len(degrees) - 1))
    terms, first = [], 0
    for order, degree in enumerate(degrees):
        last = first + len(of_degree(pairs + 1, order))
        terms.append(jnp.outer(shape[: len(up_to_degree(pairs, degree))], field[first:last]).ravel())
        first = last
    return jnp.concatenate(terms)


@_terms.defjvp
def _terms_jvp(degrees: tuple[int, ...], primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """The derivative of a term is another term. Differentiating the squarings instead takes minutes to compile."""
    terms, pairs = _terms(degrees, *primals), len(primals[0]) // 2
    slopes = terms.at[_lowered(pairs, degrees)].get(mode="promise_in_bounds") * exponents(pairs, degrees).T.astype(
        float
    )
    return terms, tangents[0] @ slopes


class Polynomial(eqx.Module):
    """Several polynomials with the same terms, and their derivatives by all variables but the last, the strength.

    A derivative has no term that the polynomial lacks, so one matrix product gives them all.
    """

    table: Float[Array, "results terms"]  # the outputs, then their derivatives by one variable after another
    outputs: int = eqx.field(static=True)
    degrees: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, pairs: int, degrees: Sequence[int], coefficients: np.ndarray, *, slopes: bool) -> Self:
        """From the `coefficients` (terms, outputs) of `exponents(pairs, degrees)`."""
        powers = exponents(pairs, tuple(degrees))
        table = np.zeros((len(powers), 1 + 2 * pairs * slopes, coefficients.shape[1]))
        table[:, 0] = coefficients
        for variable in range(table.shape[1] - 1):
            holds = powers[:, variable] > 0
            lowered = _lowered(pairs, tuple(degrees))[variable, holds]
            table[lowered, 1 + variable] = powers[holds, variable, None] * coefficients[holds]
        return cls(on_device(table.reshape(len(table), -1).T), table.shape[2], tuple(degrees))

    @property
    def coefficients(self) -> Float[np.ndarray, "terms outputs"]:
        return np.asarray(self.table)[: self.outputs].T

    @computed_once
    def __call__(self, variables: Float[Array, " variables"]) -> Float[Array, "derivatives outputs"]:
        return (self.table @ _terms(self.degrees, variables)).reshape(-1, self.outputs)
