"""The angle theta between the bond and the field: where it is sampled, and integrals over it.

A mirror across the field is a symmetry, so only positive cosines are sampled, at the nodes of
Gauss-Legendre quadrature. A function is expanded in "multipoles", which are the even Legendre
polynomials P_0, P_2, ... of the cosine.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.polynomial import legendre

from jaxmag.aliases import Real


class Angles(NamedTuple):
    """Rising cosines, their sines, and the weights that average an even function over a sphere."""

    cosines: Float[np.ndarray, " angles"]
    sines: Float[np.ndarray, " angles"]
    weights: Float[np.ndarray, " angles"]


class AngularIntegrals(NamedTuple):
    """Integrals of each multipole P between harmonics Y_lm, with l = first + parity + 2 k.

    The axes are (parity on the right, k on the left, k on the right, m on the right, multipole).
    A harmonic with l < |m| is zero.
    """

    scalar: np.ndarray  # <l' m| P |l m>
    raising: np.ndarray  # <l' m + 1| P sin(theta) e^(i phi) |l m>, with the other parity
    axial: np.ndarray  # <l' m| P cos(theta) |l m>, with the other parity


@functools.cache
def gauss_angles(count: int) -> Angles:
    cosines, weights = legendre.leggauss(2 * count)
    return Angles(cosines[count:], np.sqrt(1.0 - cosines[count:] ** 2), weights[count:])


def even_legendre(cosines: np.ndarray, count: int) -> Float[np.ndarray, "angles multipoles"]:
    return legendre.legvander(cosines, 2 * count - 2)[:, ::2]


def multipoles(values: Real, count: int) -> Real:
    """The first `count` multipoles of an even function, from its values (..., angles)."""
    angles = gauss_angles(values.shape[-1])
    norms = 4 * np.arange(count) + 1
    return values @ (angles.weights[:, None] * even_legendre(angles.cosines, count) * norms)


@functools.cache
def cap_flux(count: int) -> Float[np.ndarray, "angles angles"]:
    """The matrix that takes the radial part of a magnetic field on a sphere to the uniform field
    that has the same flux through the polar cap, at each angle. It acts from the right.

    The radial part is odd in the cosine u. Through the cap of a unit sphere that ends at u, the
    flux of P_l is 2 pi (1 - u^2) P_l'(u) / l (l + 1), and that of a unit field is pi (1 - u^2).
    """
    angles = gauss_angles(count)
    degrees = np.arange(1, 2 * count, 2)
    polynomials = legendre.legvander(angles.cosines, 2 * count - 1)[:, degrees]
    projection = angles.weights[:, None] * polynomials * (2 * degrees + 1)  # (angle, l)
    slopes = legendre.legval(angles.cosines, legendre.legder(np.eye(2 * count)[:, degrees]))
    return projection @ (2.0 * slopes / (degrees * (degrees + 1))[:, None])


@functools.lru_cache(maxsize=8)
def angular_integrals(projections: range, degrees: range, n_multipoles: int) -> AngularIntegrals:
    """The integrals by a quadrature that is exact. `degrees` has an even start and length."""
    from scipy.special import sph_legendre_p

    angles = gauss_angles(degrees.stop // 2 + n_multipoles + 1)
    orders = np.abs(np.array(projections))
    by_parity = np.array(degrees).reshape(-1, 2).T
    harmonics = sph_legendre_p(
        by_parity[:, None, :, None], orders[:, None, None], np.arccos(angles.cosines)
    ).reshape(2, len(orders), -1, len(angles.cosines))  # (parity, m, k, angle)
    weighted = 4 * np.pi * angles.weights * even_legendre(angles.cosines, n_multipoles).T

    def between(left: np.ndarray, factor: np.ndarray | float, right: np.ndarray) -> np.ndarray:
        integrands = left[:, :, None] * (weighted * factor)[:, None, :]
        integrals = integrands @ right[:, :, None].mT  # (parity, m, multipole, k', k)
        return np.ascontiguousarray(integrals.transpose(0, 3, 4, 1, 2))

    return AngularIntegrals(
        scalar=between(harmonics, 1.0, harmonics),
        raising=between(harmonics[::-1, 1:], angles.sines, harmonics[:, :-1]),
        axial=between(harmonics[::-1], angles.cosines, harmonics),
    )
