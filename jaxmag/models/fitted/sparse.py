"""Sparse polynomials, for 5 to 8 atoms: many variables, and a list of the terms that are there.

A monomial is written as a row of "factors", the indices of the variables that it multiplies. The
index after the last variable stands for 1, and fills up the rows of lower degree. With 3 variables,
(0, 0, 2) is x0^2 x2, and (1, 3, 3) is x1.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmag.aliases import Real, Scalar, Self
from jaxmag.checks import on_device
from jaxmag.models.fitted.variables import VariableLayout


class Monomials(eqx.Module):
    """A list of monomials.

    Attributes:
        selectors: For each factor of each monomial, a row of zeros with a single 1, which picks
            that factor from (*variables, 1) in a matrix product.
    """

    selectors: Float[Array | np.ndarray, "factors monomials variables_and_one"]

    @classmethod
    def from_factors(
        cls, factors: Int[np.ndarray, "monomials factors"], layout: VariableLayout
    ) -> Self:
        return cls(on_device(np.eye(layout.n_variables + 1)[factors.T]))

    @property
    def factors(self) -> Int[np.ndarray, "monomials factors"]:
        return np.asarray(self.selectors).argmax(axis=-1).T

    def _factor_values(self, variables: Real) -> list[Float[Array, " monomials"]]:
        """The first factor of every monomial, then the second, and so on."""
        return list(self.selectors @ jnp.append(variables, 1.0))

    def __call__(self, variables: Real) -> Float[Array, " monomials"]:
        return _product(self._factor_values(variables))

    def jacobian(self, variables: Real) -> Float[Array, "monomials moving"]:
        """The derivatives by the moving variables, by the product rule."""
        factors = self._factor_values(variables)
        contributions = []
        for k, factor in enumerate(factors):
            ones = 1.0 + 0.0 * factor  # what is left of a monomial that has no other factor
            other_factors = _product([ones, *factors[:k], *factors[k + 1 :]])
            contributions.append(other_factors[:, None] * self.selectors[k])
        layout = VariableLayout.with_size(len(variables))
        return sum(contributions[1:], contributions[0])[:, layout.moving]


def _product(factors: list[Array]) -> Array:
    first, *rest = factors
    return first * _product(rest) if rest else first


class SparsePolynomial(eqx.Module):
    """Several polynomials in the same `monomials`."""

    monomials: Monomials
    coefficients: Float[Array | np.ndarray, "outputs monomials"]

    def values(self, variables: Real) -> Float[Array, " outputs"]:
        return self.coefficients @ self.monomials(variables)

    def __call__(self, variables: Real) -> Float[Array, "derivatives outputs"]:
        """Row 0 has the values, and row 1 + k their derivatives by the moving variable k."""
        values = self.values(variables)
        derivatives = self.coefficients @ self.monomials.jacobian(variables)
        return jnp.vstack([values, derivatives.T])


class BilinearPolynomial(eqx.Module):
    """One polynomial as the bilinear form `partners . coefficients . monomials`.

    Each term is cut into a monomial and a partner, so that a polynomial of degree six needs only
    monomials of degree three. Most monomials occur with only a few of the partners. Rows and
    columns are sorted to gather those zeros in a corner, which is neither stored nor multiplied:

                           monomials
        coefficients =  |      | narrow |  partners
                        | wide |   0    |
    """

    monomials: Monomials
    partners: Monomials
    wide: Float[Array | np.ndarray, "partners common_monomials"]
    narrow: Float[Array | np.ndarray, "common_partners other_monomials"]

    @classmethod
    def from_table(
        cls,
        monomials: Int[np.ndarray, "monomials factors"],
        partners: Int[np.ndarray, "partners partner_factors"],
        table: Float[np.ndarray, "partners monomials"],
        layout: VariableLayout,
    ) -> Self:
        """From the factors of the monomials and of the partners, and the coefficients."""
        columns = np.argsort(-np.count_nonzero(table, axis=0), kind="stable")  # the fullest first
        is_term = table[:, columns] != 0.0
        # Whether a partner has a term in this column or in a later one.
        is_needed = np.logical_or.accumulate(is_term[:, ::-1], axis=1)[:, ::-1]

        # The columns are cut where that leaves the largest empty corner.
        corner_widths = np.arange(len(columns), 0, -1)
        corner_heights = (~is_needed).sum(axis=0)
        cut = np.argmax(corner_widths * corner_heights)
        in_narrow = is_needed[:, cut]
        rows = np.argsort(~in_narrow, kind="stable")

        table = table[np.ix_(rows, columns)]
        wide, narrow = on_device((table[:, :cut], table[: in_narrow.sum(), cut:]))
        return cls(
            monomials=Monomials.from_factors(monomials[columns], layout),
            partners=Monomials.from_factors(partners[rows], layout),
            wide=wide,
            narrow=narrow,
        )

    @property
    def coefficients(self) -> Float[np.ndarray, "partners monomials"]:
        corner_height = len(self.wide) - len(self.narrow)
        return np.hstack([self.wide, np.pad(self.narrow, ((0, corner_height), (0, 0)))])

    def _value(self, variables: Real) -> Scalar:
        common, others = jnp.split(self.monomials(variables), [self.wide.shape[1]])
        partners = self.partners(variables)
        from_wide = (partners * (self.wide @ common)).sum()
        from_narrow = (partners[: len(self.narrow)] * (self.narrow @ others)).sum()
        return from_wide + from_narrow

    def __call__(self, variables: Real) -> Float[Array, "derivatives 1"]:
        """Row 0 has the value, and row 1 + k its derivative by the moving variable k."""
        value, gradient = jax.value_and_grad(self._value)(variables)
        layout = VariableLayout.with_size(len(variables))
        return jnp.append(value, gradient[layout.moving])[:, None]
