"""Overlap and kinetic energy of London orbitals, and their derivatives.

Moving a function along axis c changes it by (-d/dr_c - i (rho x B)_c / 2), applied under its phase, with rho measured
from its centre. The full derivative also turns the function's constant phase, which the orbital coefficients absorb,
so it is left out here and in the Coulomb integrals.
"""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmag.london.basis import Basis
from jaxmag.london.harmonics import cartesian_powers, solid_harmonics
from jaxmag.london.products import (
    MOMENT,
    MOMENT_SQUARED,
    NABLA,
    NABLA_SQUARED,
    cross_matrix,
    operator_polynomials,
    polynomial_values,
    product,
    quadrature,
)
from jaxmag.xla import materialize

_AXES = np.eye(3, dtype=int)
_OFF_DIAGONAL = np.array(list(itertools.permutations(range(3), 2))).T
# Operators in three dimensions, each a row of the operators along x, y and z.
_FIRST_ORDER = np.concatenate([np.zeros((1, 3), int), NABLA * _AXES, MOMENT * _AXES])
_SECOND_ORDER = np.concatenate(
    [
        NABLA_SQUARED * _AXES,
        MOMENT_SQUARED * _AXES,
        MOMENT * _AXES[_OFF_DIAGONAL[0]] + MOMENT * _AXES[_OFF_DIAGONAL[1]],
        MOMENT * _AXES[_OFF_DIAGONAL[1]] + NABLA * _AXES[_OFF_DIAGONAL[0]],
    ]
)


class OneElectron(NamedTuple):
    """Matrices over the basis. A `moved` one has its bra moved along the leading axis; `both_moved` its ket too."""

    overlap: Array
    kinetic: Array
    moved_overlap: Array
    moved_kinetic: Array
    both_moved: Array


def _cartesian_functions(basis: Basis) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The shell and the powers of each Cartesian primitive, and the matrix that makes basis functions of them."""
    from scipy.linalg import block_diag

    powers = [cartesian_powers(momentum) for momentum in basis.momenta]
    shells = np.repeat(np.arange(len(powers)), [len(rows) for rows in powers])
    spherical = block_diag(*(solid_harmonics(int(momentum)).T for momentum in basis.momenta))
    return shells, np.concatenate(powers), spherical @ basis.contraction


def _combinations(field: Array) -> tuple[Array, Array]:
    """The function and its three moves from `_FIRST_ORDER`; (-i nabla + B x rho / 2)^2 / 2 from `_SECOND_ORDER`."""
    cross = cross_matrix(field)
    moves = jnp.concatenate([jnp.zeros((3, 1)), -jnp.eye(3), 0.5j * cross], axis=1)
    square, off = cross.T @ cross / 8.0, tuple(_OFF_DIAGONAL)
    kinetic = jnp.concatenate([jnp.full(3, -0.5), jnp.diagonal(square), square[off], -0.5j * cross[off]])
    return jnp.concatenate([jnp.eye(1, 7), moves]), kinetic


def one_electron(basis: Basis, positions: Array, field: Array) -> OneElectron:
    shells, powers, contraction = _cartesian_functions(basis)
    top = int(basis.momenta.max())
    pairs = materialize(product(basis, shells[:, None], shells[None, :], positions, field)[1:])
    centre, weight, damping = pairs
    exponents, centres = basis.exponents[shells], positions[basis.atoms[shells]].T

    nodes, weights = quadrature(2 * top + 3)
    widths = np.add.outer(exponents, exponents) ** -0.5
    points = jnp.moveaxis(centre, -1, 0) + nodes[:, None, None, None] * widths  # node, axis, bra, ket
    polynomials = operator_polynomials(powers.T, exponents, top + 3)[:, None]
    bra = polynomial_values(polynomials[:3, ..., None, :], points - centres[:, :, None])
    ket = polynomial_values(polynomials[..., None, :, :], points - centres[:, None, :])
    bra, ket = materialize((bra, ket))
    lines = materialize(sum(weights[node] * bra[:, None, node] * ket[None, :, node] for node in range(len(nodes))))

    kets = np.concatenate([_FIRST_ORDER, _SECOND_ORDER])
    x, y, z = (lines[_FIRST_ORDER[:, None, axis], kets[None, :, axis], axis] for axis in range(3))
    first, kinetic = _combinations(field)
    mixing = jnp.block([[first, jnp.zeros((4, len(kinetic)))], [jnp.zeros((1, 7)), kinetic[None]]])
    matrices = jnp.einsum("pi,qj,ijab->pqab", first.conj(), mixing, x * y * z) * (weight * jnp.exp(-damping))
    matrices = jnp.einsum("am,pqab,bn->pqmn", contraction, matrices, contraction)
    return OneElectron(matrices[0, 0], matrices[0, 4], matrices[1:, 0], matrices[1:, 4], matrices[1:, 1:4])
