"""The covariant basis for 2 to 4 atoms: the vectors that the polynomials multiply.

They turn with molecule and field, and no translation changes them. Those of the Berry connection
are odd in the field, and those of the dipole are even. All are made of the N - 1 Jacobi vectors
x_a, which are taken for equal masses, so that a change of isotopes leaves them alone.
"""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmag.aliases import Field, Positions
from jaxmag.compiler.xla import computed_once, sum_of_products
from jaxmag.models.fitted.pairs import atom_pairs


@functools.cache
def jacobi_matrix(n_atoms: int) -> Float[np.ndarray, "jacobi atoms"]:
    """The orthonormal rows that take the positions to the Jacobi vectors: Helmert's matrix.

    The row for atom k gives the vector to it from the centroid of the atoms before it, normalized.
    """
    rows = np.zeros((n_atoms - 1, n_atoms))
    for k, row in enumerate(rows, start=1):
        row[:k] = -1.0
        row[k] = k
        row /= np.sqrt(k * (k + 1))
    return rows


@computed_once
def _jacobi_vectors(positions: Positions) -> Float[Array, "jacobi 3"]:
    return sum_of_products(jacobi_matrix(len(positions)).T[:, :, None], positions)


def cross_matrix(field: Field) -> Float[Array, "3 3"]:
    """The matrix Bt, with Bt v = B x v."""
    levi_civita = np.cross(np.eye(3)[:, None], np.eye(3))
    return sum_of_products(levi_civita.transpose(0, 2, 1), field)


@computed_once
def _field_cross(vectors: Float[Array, "jacobi 3"], field: Field) -> Float[Array, "jacobi 3"]:
    """B x v for each of the vectors."""
    return sum_of_products(cross_matrix(field).T, vectors.T[:, :, None])


def n_connection_vectors(n_atoms: int) -> int:
    n_jacobi = n_atoms - 1
    n_fluxes = math.comb(n_jacobi, 2)
    return n_jacobi * (1 + n_fluxes)


@computed_once
def connection_vectors(
    positions: Positions, field: Field
) -> tuple[Float[Array, "vectors 3"], Float[Array, "vectors 3 atoms 3"]]:
    """The vectors of the Berry connection, and their gradients by the positions.

    First comes B x x_a for each Jacobi vector. Then, for each flux f = (x_b x x_c) . B with b < c,
    comes f x_a for each. Every polynomial vector that is odd in the field is a sum of these times
    invariants.
    """
    jacobi = _jacobi_vectors(positions)
    weights = jacobi_matrix(len(positions))  # dx_a/dR_I is weights[a, I] times the identity
    broadcast_weights = weights[:, None, :, None]  # (jacobi, 1, atoms, 1)
    field_cross_jacobi = _field_cross(jacobi, field)

    vectors = [field_cross_jacobi]
    gradients = [broadcast_weights * cross_matrix(field)[:, None]]
    jacobi_gradients = broadcast_weights * np.eye(3)[:, None]  # (jacobi, 3, atoms, 3)
    for b, c in atom_pairs(len(jacobi)):
        flux = sum_of_products(field_cross_jacobi[b], jacobi[c])
        through_c = weights[c][:, None] * field_cross_jacobi[b]
        through_b = weights[b][:, None] * field_cross_jacobi[c]
        flux_gradient = through_c - through_b  # (atoms, 3)
        vectors.append(flux * jacobi)
        gradients.append(flux * jacobi_gradients + jacobi[:, :, None, None] * flux_gradient)
    return jnp.concatenate(vectors), jnp.concatenate(gradients)


def n_dipole_vectors(n_atoms: int) -> int:
    return 2 * (n_atoms - 1)


def dipole_vectors(positions: Positions, field: Field) -> Float[Array, "vectors 3"]:
    """The vectors of the dipole: each Jacobi vector x_a, and then (x_a . B) B for each.

    Every polynomial vector that is even in the field is a sum of these times invariants.
    """
    jacobi = _jacobi_vectors(positions)
    along_field = sum_of_products(jacobi.T, field)[:, None] * field
    return jnp.concatenate([jacobi, along_field])
