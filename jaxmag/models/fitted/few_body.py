"""The fitted surface of 5 to 8 atoms, whose terms each involve a few atoms near each other."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmag.aliases import Field, Forces, Positions, Real, Vector
from jaxmag.models.fitted.covariants import cross_matrix
from jaxmag.models.fitted.pairs import incidence
from jaxmag.models.fitted.sparse import BilinearPolynomial, SparsePolynomial
from jaxmag.models.fitted.surface import FittedSurface

Triangle = tuple[int, int, int]  # the three atoms of a bond angle, in rising order


def circuit_matrices(
    triangles: tuple[Triangle, ...], n_atoms: int
) -> Float[np.ndarray, "triangles atoms atoms"]:
    """For each triangle the matrix K, which is 1 for a step k -> l round it and -1 for a step back.

    The triangle's flux is f = sum_kl K_kl B . (R_k x R_l) / 2, which is B dotted with twice its
    vector area. The gradient of f by R_k is sum_l K_kl R_l x B.
    """
    steps = np.zeros((len(triangles), n_atoms, n_atoms))
    for index, corners in enumerate(triangles):
        steps[index, corners, np.roll(corners, -1)] = 1.0
    return steps - steps.swapaxes(1, 2)


class _ConnectionBasis(NamedTuple):
    """The vectors of the connection, and what they are made of."""

    # For each I and J: B x r_IJ, and then f_t r_IJ for each triangle t.
    vectors: Float[Array, "atoms atoms kinds 3"]
    separations: Float[Array, "atoms atoms 3"]  # r_IJ
    fluxes: Float[Array, " triangles"]
    flux_gradients: Float[Array, "triangles atoms 3"]


class FewBodySurface(FittedSurface):
    """A `FittedSurface` with sparse polynomials, and with vectors that each involve a few atoms.

    With r_IJ = R_J - R_I, and the flux f_t through the triangle of each bond angle t:

        A_I = sum_J (P_IJ B x r_IJ + sum_t P_IJt f_t r_IJ) + n B x c / 2N
        mu = q c + sum_(I<J) (P_IJ r_IJ + P'_IJ (r_IJ . B) B)

    The outputs of `connection_fit` have the axes (I, J, 1 + triangles), and those of `dipole_fit`
    the axes (2, pairs).
    """

    energy_fit: BilinearPolynomial  # type: ignore[assignment]
    connection_fit: SparsePolynomial | None  # type: ignore[assignment]
    dipole_fit: SparsePolynomial | None  # type: ignore[assignment]
    dboc_fit: SparsePolynomial | None  # type: ignore[assignment]
    triangles: tuple[Triangle, ...] = eqx.field(static=True, default=(), kw_only=True)

    def _forces(
        self, derivatives: Float[Array, " moving"], gradients: Float[Array, "moving atoms 3"]
    ) -> Forces:
        # The variables are too many for the unrolled sum of the smaller molecules.
        return -jnp.tensordot(derivatives, gradients, 1)

    def _connection_basis(self, positions: Positions, field: Field) -> _ConnectionBasis:
        centred = positions - positions.mean(axis=0)
        field_cross = cross_matrix(field)
        separations = centred - centred[:, None]  # [I, J] is R_J - R_I
        # sum_l K_kl R_l x B, as in `circuit_matrices`. A row R times Bt is R x B.
        flux_gradients = circuit_matrices(self.triangles, len(centred)) @ (centred @ field_cross)
        # A flux is quadratic in the positions, so Euler's theorem gives it from its gradient.
        fluxes = (flux_gradients * centred).sum(axis=(1, 2)) / 2

        crossed = (separations @ field_cross.T)[:, :, None]
        times_fluxes = fluxes[:, None] * separations[:, :, None]
        vectors = jnp.concatenate([crossed, times_fluxes], axis=2)
        return _ConnectionBasis(vectors, separations, fluxes, flux_gradients)

    def _internal_connection(
        self, positions: Positions, field: Field, variables: Real
    ) -> Float[Array, "atoms 3"]:
        assert self.connection_fit is not None
        vectors = self._connection_basis(positions, field).vectors
        weights = self.connection_fit.values(variables).reshape(*vectors.shape[:-1], 1)
        return (weights * vectors).sum(axis=(1, 2))

    def _connection_jacobian(
        self,
        positions: Positions,
        field: Field,
        variables: Float[Array, " variables"],
        gradients: Float[Array, "moving atoms 3"],
    ) -> Float[Array, "atoms 3 atoms 3"]:
        """dA_I/dR_J by the product rule: through the polynomials, the fluxes and the r_IJ."""
        fit = self.connection_fit
        assert fit is not None
        n_atoms = len(positions)
        basis = self._connection_basis(positions, field)

        # Summing over the vectors first spares the derivatives of all the single polynomials.
        n_monomials = fit.coefficients.shape[1]
        coefficients = fit.coefficients.reshape(n_atoms, -1, n_monomials)
        by_monomial = basis.vectors.reshape(n_atoms, -1, 3).mT @ coefficients
        by_variable = by_monomial @ fit.monomials.jacobian(variables)  # (atoms, 3, moving)
        through_polynomials = jnp.tensordot(by_variable, gradients, 1)

        weights = fit.values(variables).reshape(basis.vectors.shape[:-1])  # (I, J, 1 + triangles)
        flux_terms = weights[:, :, None, 1:] * basis.separations[..., None]  # (I, J, 3, triangles)
        through_fluxes = jnp.tensordot(flux_terms.sum(axis=1), basis.flux_gradients, 1)

        of_crossed = _through_separations(weights[..., 0], cross_matrix(field))
        of_times_fluxes = _through_separations(weights[..., 1:] @ basis.fluxes, np.eye(3))
        return through_polynomials + through_fluxes + (of_crossed + of_times_fluxes)

    def _internal_dipole(self, positions: Positions, field: Field, variables: Real) -> Vector:
        assert self.dipole_fit is not None
        weights = self.dipole_fit.values(variables).reshape(2, -1)
        separations = incidence(len(positions)) @ positions  # (pairs, 3)
        plain_sum, primed_sum = weights @ separations  # of P r_IJ, and of P' r_IJ
        return plain_sum + (primed_sum @ field) * field


def _through_separations(
    weights: Float[Array, "atoms atoms"], matrix: Real
) -> Float[Array, "atoms 3 atoms 3"]:
    """The Jacobian of sum_J weights[I, J] matrix r_IJ, for fixed weights and a fixed matrix."""
    by_atom = weights - np.eye(len(weights)) * weights.sum(axis=1)
    return by_atom[:, None, :, None] * matrix[:, None]
