"""An estimate of the digits that strong fields cost the integrals."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmag.london.basis import Basis
from jaxmag.london.products import product


def rounding_error(basis: Basis, positions: Array, field: Array, occupied: Array, changes: Array) -> Array:
    """The order of magnitude of the rounding error that the field adds to the forces and the curvature.

    A product of functions on two atoms is expanded about a complex centre. In the exchange integral (ab|ba), the
    damping k is undone, and terms of relative size (4k)^(la + lb) cancel. That matters only where k is in the
    thousands for occupied d or f shells, which takes tens of atomic units of field.

    The terms are weighted by the `occupied` orbitals, and by their `changes`, for which the bound is looser. The
    factors come from comparing rotated copies of H2, HeH+ and LiH in fields of 1 to 10,000.
    """
    shells, momenta, exponents = np.arange(len(basis.momenta)), basis.momenta, basis.exponents
    pairs = product(basis, shells[:, None], shells[None, :], positions, field)
    norms = (np.pi / (2.0 * exponents)) ** 1.5 / (2.0 * exponents) ** momenta
    membership = shells[:, None] == np.repeat(shells, 2 * momenta + 1)
    orbitals = jnp.concatenate([occupied[None], changes])
    populations = (jnp.abs(orbitals @ basis.contraction.T) ** 2).sum(axis=1) @ membership.T * norms
    overlaps = jnp.abs(pairs.weight) ** 2 * (4.0 * np.outer(exponents, exponents) / np.pi**2) ** 1.5
    growth = (1.0 + 4.0 * pairs.damping) ** np.maximum(np.add.outer(momenta, momenta) - 0.5, 0.0) - 1.0
    errors = populations @ (overlaps * growth * pairs.exponent) @ populations[0] * np.finfo(float).eps
    return jnp.maximum(errors[0], 1e-3 * errors[1:].max())
