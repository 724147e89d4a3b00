"""Polynomials in many variables of which few terms are there, as matrix products."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmag.aliases import Real, Self
from jaxmag.checks import on_device


class Monomials(eqx.Module):
    """Products of a few factors, each of which `selectors` picks from the variables, or is 1."""

    selectors: Float[Array | np.ndarray, "factors monomials variables"]

    @classmethod
    def of(cls, factors: Int[np.ndarray, "monomials factors"], variables: int) -> Self:
        """The factor number `variables` is 1."""
        return cls(on_device(np.eye(variables + 1)[factors.T]))

    @property
    def factors(self) -> Int[np.ndarray, "monomials factors"]:
        return np.asarray(self.selectors).argmax(axis=-1).T

    def _each(self, variables: Real) -> list[Array]:
        return list(self.selectors @ jnp.append(variables, 1.0))

    def __call__(self, variables: Real) -> Float[Array, " monomials"]:
        return _product(self._each(variables))

    def slopes(self, variables: Real) -> Float[Array, "monomials slopes"]:
        """By all variables but the last, the strength of the field."""
        each = self._each(variables)
        parts = [
            _product([1.0 + 0.0 * x, *each[:k], *each[k + 1 :]])[:, None] * self.selectors[k]
            for k, x in enumerate(each)
        ]
        return sum(parts[1:], parts[0])[:, :-2]


def _product(factors: list[Array]) -> Array:
    return factors[0] * _product(factors[1:]) if len(factors) > 1 else factors[0]


class SparsePolynomial(eqx.Module):
    """Several polynomials in the same `monomials`."""

    monomials: Monomials
    coefficients: Float[Array | np.ndarray, "outputs monomials"]

    def values(self, variables: Real) -> Float[Array, " outputs"]:
        return self.coefficients @ self.monomials(variables)

    def __call__(self, variables: Real) -> Float[Array, "derivatives outputs"]:
        """As a `Polynomial`: the values, then their derivatives by all variables but the last."""
        return jnp.vstack(
            [self.values(variables), (self.coefficients @ self.monomials.slopes(variables)).T]
        )


class BilinearPolynomial(eqx.Module):
    """One polynomial, as `partners . table . monomials`. For degree six, both need degree three
    alone.

    Most monomials meet only a few of the partners. Those come first, and the table is kept without
    the empty corner.
    """

    monomials: Monomials
    partners: Monomials
    wide: Float[Array | np.ndarray, "partners few"]
    narrow: Float[Array | np.ndarray, "first rest"]

    @classmethod
    def of(
        cls, monomials: np.ndarray, partners: np.ndarray, table: np.ndarray, variables: int
    ) -> Self:
        """From the factors of both, and a `table` of the shape (partners, monomials)."""
        order = np.argsort(-np.count_nonzero(table, axis=0), kind="stable")
        # by a monomial or a later one
        met = np.logical_or.accumulate(table[:, order[::-1]] != 0.0, axis=1)[:, ::-1]
        few = np.argmax(np.arange(len(order), 0, -1) * (~met).sum(axis=0))
        rows = np.argsort(~met[:, few], kind="stable")
        table = table[np.ix_(rows, order)]
        blocks = table[:, :few], table[: met[:, few].sum(), few:]
        return cls(
            Monomials.of(monomials[order], variables),
            Monomials.of(partners[rows], variables),
            *on_device(blocks),
        )

    @property
    def coefficients(self) -> Float[np.ndarray, "partners monomials"]:
        return np.hstack(
            [self.wide, np.pad(self.narrow, ((0, len(self.wide) - len(self.narrow)), (0, 0)))]
        )

    def _value(self, variables: Real) -> Float[Array, ""]:
        (first, rest), partners = (
            jnp.split(self.monomials(variables), [self.wide.shape[1]]),
            self.partners(variables),
        )
        return (partners * (self.wide @ first)).sum() + (
            partners[: len(self.narrow)] * (self.narrow @ rest)
        ).sum()

    def __call__(self, variables: Real) -> Float[Array, "derivatives 1"]:
        """As a `Polynomial`."""
        value, slopes = jax.value_and_grad(self._value)(variables)
        return jnp.append(value, slopes[:-1])[:, None]
