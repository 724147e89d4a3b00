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
    """Several polynomials in the same `monomials`. With `partners` they are one: each is multiplied by its partner.

    So a polynomial of degree six needs monomials of degree three alone, of which there are far fewer.
    """

    monomials: Monomials
    coefficients: Float[Array | np.ndarray, "monomials outputs"]
    partners: Monomials | None = None

    def values(self, variables: Real) -> Float[Array, " outputs"]:
        found = self.monomials(variables) @ self.coefficients
        return found if self.partners is None else (found * self.partners(variables)).sum(keepdims=True)

    def __call__(self, variables: Real) -> Float[Array, "derivatives outputs"]:
        """As a `Polynomial`: the values, then their derivatives by all variables but the last."""
        return jnp.concatenate([self.values(variables)[None], jax.jacrev(self.values)(variables).T[:-1]])
