"""The fitted surface of five or more atoms, whose terms each involve a few atoms that are near each
other.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmag.aliases import Field, Forces, Positions, Real, Scalar
from jaxmag.models.fitted.invariants import cross_matrix, incidence
from jaxmag.models.fitted.sparse import BilinearPolynomial, SparsePolynomial
from jaxmag.models.fitted.surface import FittedSurface

Triangle = tuple[int, int, int]


def circuits(
    triangles: tuple[Triangle, ...], atoms: int
) -> Float[np.ndarray, "triangles atoms atoms"]:
    """K, with which the flux through a triangle is sum K_kl B . (R_k x R_l) / 2."""
    steps = np.zeros((len(triangles), atoms, atoms))
    for step, corners in zip(steps, triangles, strict=True):
        step[corners, np.roll(corners, -1)] = 1.0
    return steps - steps.swapaxes(1, 2)


class FewBodySurface(FittedSurface):
    """A `FittedSurface` with other vectors. With r_IJ = R_J - R_I, and the flux f_t through each
    bond angle t:

    A_I = sum_J (P_IJ B x r_IJ + sum_t P_IJt f_t r_IJ) + n B x c / 2N
    mu = q c + sum_IJ (P_IJ r_IJ + P'_IJ (r_IJ . B) B)

    The connection's outputs have the axes (I, J, 1 + triangles).
    """

    energy_fit: BilinearPolynomial  # type: ignore[assignment]
    connection_fit: SparsePolynomial | None  # type: ignore[assignment]
    dipole_fit: SparsePolynomial | None  # type: ignore[assignment]
    dboc_fit: SparsePolynomial | None  # type: ignore[assignment]
    triangles: tuple[Triangle, ...] = eqx.field(static=True, default=(), kw_only=True)

    def _forces(self, slopes: Array, gradients: Array) -> Forces:
        return -jnp.tensordot(slopes, gradients, 1)

    def _vectors(self, positions: Positions, field: Field) -> tuple[Array, Array, Array, Array]:
        """The vectors (I, J, 1 + triangles, 3); and r_IJ, the fluxes and their gradients, of which
        they are made.
        """
        arms, turn = positions - positions.mean(axis=0), cross_matrix(field)
        bonds, slopes = arms - arms[:, None], circuits(self.triangles, len(arms)) @ (arms @ turn)
        fluxes = (slopes * arms).sum(axis=(1, 2)) / 2
        vectors = jnp.concatenate(
            [(bonds @ turn.T)[:, :, None], fluxes[:, None] * bonds[:, :, None]], axis=2
        )
        return vectors, bonds, fluxes, slopes

    def _own_connection(
        self, positions: Positions, field: Field, variables: Real
    ) -> Float[Array, "atoms 3"]:
        assert self.connection_fit is not None
        vectors = self._vectors(positions, field)[0]
        return (
            self.connection_fit.values(variables).reshape(*vectors.shape[:-1], 1) * vectors
        ).sum(axis=(1, 2))

    def _jacobian(
        self, positions: Positions, field: Field, variables: Array, gradients: Array
    ) -> Float[Array, "atoms 3 atoms 3"]:
        fit = self.connection_fit
        assert fit is not None
        atoms, (vectors, bonds, fluxes, slopes) = len(positions), self._vectors(positions, field)
        table = fit.coefficients.reshape(atoms, -1, fit.coefficients.shape[1])
        by_variable = vectors.reshape(atoms, -1, 3).mT @ table @ fit.monomials.slopes(variables)
        weights = fit.values(variables).reshape(vectors.shape[:-1])

        def spread(weights: Array, matrix: Real) -> Array:
            """The derivative of sum_J weights_IJ matrix r_IJ."""
            return (weights - np.eye(atoms) * weights.sum(axis=1))[:, None, :, None] * matrix[
                :, None
            ]

        through_fluxes = jnp.tensordot(
            (weights[:, :, None, 1:] * bonds[..., None]).sum(axis=1), slopes, 1
        )
        through_bonds = spread(weights[..., 0], cross_matrix(field)) + spread(
            weights[..., 1:] @ fluxes, np.eye(3)
        )
        return jnp.tensordot(by_variable, gradients, 1) + through_fluxes + through_bonds

    def _own_dipole(self, positions: Positions, field: Field, variables: Real) -> Float[Array, "3"]:
        assert self.dipole_fit is not None
        plain, along = self.dipole_fit.values(variables).reshape(2, -1) @ (
            incidence(len(positions)) @ positions
        )
        strength: Scalar = along @ field
        return plain + strength * field
