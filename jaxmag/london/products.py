"""Products of two London Gaussians, and the polynomials that multiply them along one axis."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmag.london.basis import Basis

# What may act on x^i exp(-a x^2), with x measured from the function's own centre.
PLAIN, NABLA, MOMENT, NABLA_SQUARED, MOMENT_SQUARED = range(5)


class Product(NamedTuple):
    """conj(first) second = weight exp(-damping) (p / pi)^(3/2) exp(-p (r - centre)^2), for two s functions.

    The London phases make the centre complex. `damping` stays apart, as the Boys function can undo it.
    """

    exponent: np.ndarray
    centre: Array
    weight: Array
    damping: Array


def cross_matrix(vector: Array) -> Array:
    """The matrix that takes v to `vector` x v, for each vector on the last axis."""
    return jnp.tensordot(vector, np.cross(np.eye(3)[:, None], np.eye(3)).transpose(0, 2, 1), axes=1)


def product(basis: Basis, first: np.ndarray, second: np.ndarray, positions: Array, field: Array) -> Product:
    """The products of the shells with the indices `first` and `second`."""
    a, b = basis.exponents[first], basis.exponents[second]
    p = a + b
    start, end = positions[basis.atoms[first]], positions[basis.atoms[second]]
    wave = 0.5 * (start - end) @ cross_matrix(field).T
    middle = start + (b / p)[..., None] * (end - start)
    logarithm = -(a * b / p) * ((start - end) ** 2).sum(axis=-1) + 1j * (wave * middle).sum(axis=-1)
    centre = middle + 1j * (0.5 / p)[..., None] * wave
    return Product(p, centre, (np.pi / p) ** 1.5 * jnp.exp(logarithm), (0.25 / p) * (wave**2).sum(axis=-1))


def operator_polynomials(powers: np.ndarray, exponents: np.ndarray, terms: int) -> np.ndarray:
    """The polynomial that each operator makes of x^power exp(-exponent x^2): (operators, *shape, terms)."""
    powers, exponents = np.broadcast_arrays(powers, exponents)
    raised, lowered = np.eye(terms, k=1), np.diag(np.arange(1.0, terms), k=-1)

    def nabla(polynomial: np.ndarray) -> np.ndarray:
        return polynomial @ lowered - 2.0 * exponents[..., None] * (polynomial @ raised)

    plain = np.eye(terms)[powers]
    return np.stack([plain, nabla(plain), plain @ raised, nabla(nabla(plain)), plain @ raised @ raised])


def polynomial_values(coefficients: np.ndarray, x: Array) -> Array:
    """Horner's rule, with the lowest power first on the last axis of `coefficients`, and the rest broadcast."""
    total = jnp.zeros_like(x)
    for coefficient in np.moveaxis(coefficients, -1, 0)[::-1]:
        total = total * x + coefficient
    return total


def quadrature(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights that average polynomials up to `degree` over exp(-x^2), also about a complex centre."""
    nodes, weights = np.polynomial.hermite.hermgauss(degree // 2 + 1)
    return nodes, weights / np.sqrt(np.pi)
