"""The basis: a few radial functions, contracted from a grid, times spherical harmonics.

A mirror across the field is a symmetry, so each m has two sets of harmonics: l - |m| is even in one
and odd in the other. Arrays over such channels lead with the axes (m, parity).
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.polynomial import chebyshev, legendre

from jaxmag.aliases import Real
from jaxmag.checks import namespace
from jaxmag.rovibrational.linear_algebra import constant, eigh
from jaxmag.rovibrational.sampling import Values

_GROWTH = 1.25
_TRIAL_ANGLES = 5  # at which the radial functions are found


class Sizes(NamedTuple):
    lengths: int  # at which the model is sampled
    angles: int
    grid: int
    radial: int
    harmonics: int  # in a channel
    neighbours: int  # the values of m to either side with which the centre of mass mixes a level
    mixed: int  # the states that take part in that, for each level

    @classmethod
    def of(cls, vibrations: int, rotations: int, libration: float, refinement: int) -> "Sizes":
        """An oscillator with J quanta holds l up to sqrt(2 J + 2) times `libration`, and a tail
        beyond that.
        """
        highest = max(rotations + 8.0, libration * (math.sqrt(2 * rotations + 2) + 3.0))
        sizes = (
            22 + vibrations,
            7,
            40 + 5 * vibrations,
            5 + vibrations,
            2 * math.ceil(highest / 4),
            2,
            7,
        )
        return cls(*(math.ceil(size * _GROWTH**refinement) for size in sizes))

    def nodes(self, walls: Real) -> tuple[Real, np.ndarray]:
        """Chebyshev's bond lengths and Gauss's cosines, from which a smooth function is known
        everywhere.
        """
        return walls[0] * (walls[1] / walls[0]) ** (
            (1.0 + chebyshev.chebpts1(self.lengths)) / 2
        ), _gauss(self.angles)[0]


@functools.cache
def _gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The positive half of a rule, which integrates even functions."""
    nodes, weights = legendre.leggauss(2 * count)
    return nodes[count:], 2.0 * weights[count:]


class Harmonics(NamedTuple):
    """For m from -largest to largest + 1. The `values` hold the roots of the weights of the
    `cosines`.
    """

    m: np.ndarray
    degrees: np.ndarray  # l, with the axes (m, parity, function)
    cosines: np.ndarray
    values: Float[np.ndarray, "m 2 cosines functions"]


@functools.lru_cache(maxsize=32)
def harmonics(largest: int, count: int, angles: int) -> Harmonics:
    from scipy.special import sph_legendre_p

    m = np.arange(-largest, largest + 2)
    degrees = np.abs(m)[:, None, None] + np.arange(2)[:, None] + 2 * np.arange(count)
    cosines, weights = _gauss((int(degrees.max()) + angles) // 2 + 2)
    values = sph_legendre_p(
        degrees[:, :, None], np.abs(m)[:, None, None, None], np.arccos(cosines)[:, None]
    )
    return Harmonics(
        m,
        degrees,
        cosines,
        values.reshape(len(m), 2, -1, count) * np.sqrt(2 * np.pi * weights)[:, None],
    )


@functools.lru_cache(maxsize=32)
def _angular_interpolation(angles: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """From the samples to the quadrature: for an even function, and from the outward field to alpha
    B.

    alpha B pi rho^2 is the flux through a polar cap, and that of P_l is (1 - u^2) P_l'(u) / l (l +
    1).
    """
    given, wanted = (legendre.legvander(_gauss(n)[0], 2 * angles - 1) for n in (angles, count))
    odd = np.arange(1, 2 * angles, 2)
    slopes = legendre.legval(_gauss(count)[0], legendre.legder(np.eye(2 * angles)[:, odd])).T
    return wanted[:, ::2] @ np.linalg.inv(given[:, ::2]), 2.0 * slopes / (
        odd * (odd + 1)
    ) @ np.linalg.inv(given[:, odd])


class Operators(NamedTuple):
    """Matrices over the radial functions.

    Those that depend on the angle lead with an axis for the cosines.
    """

    floor: Real  # which is taken out of `radial`
    radial: Real  # the Hamiltonian of a molecule at rest, without the terms in l and m
    centrifugal: Real  # times l (l + 1)
    zeeman: Real  # times m
    stark: Real  # times P, from m to m + 1
    dipoles: tuple[Real, Real] | None  # across the field and along it
    wall_slopes: Real  # (2, functions): their squares estimate the energy that each wall adds


def operators(
    samples: Values,
    masses: Real,
    walls: Real,
    sizes: Sizes,
    cosines: np.ndarray,
    vibrations: int,
    rotations: int,
) -> Operators:
    xp, total, reduced = (
        namespace(samples, masses, walls),
        masses.sum(),
        masses.prod() / masses.sum(),
    )
    n, width = np.arange(1, sizes.grid + 1), walls[1] - walls[0]
    r, waves = walls[0] + width * n / (sizes.grid + 1), np.pi * n / width
    sines = np.sqrt(2.0 / (sizes.grid + 1)) * np.sin(np.pi * np.outer(n, n) / (sizes.grid + 1))
    kinetic = sines * waves**2 @ sines / (2 * reduced)

    places = xp.arccos(2.0 * xp.log(r / walls[0]) / xp.log(walls[1] / walls[0]) - 1.0)
    known = np.linalg.inv(
        chebyshev.chebvander(chebyshev.chebpts1(sizes.lengths), sizes.lengths - 1)
    )
    along_r = xp.cos(places[:, None] * np.arange(sizes.lengths)) @ known
    even, flux = _angular_interpolation(sizes.angles, len(cosines))

    def table(values: Real, angular: np.ndarray = even) -> Real:
        return angular @ (along_r @ values.reshape(sizes.lengths, sizes.angles)).T

    floor, rho = constant(samples.energy.min()), np.sqrt(1.0 - cosines**2)[:, None] * r
    alpha, kappa = table(samples.outward, flux), table(samples.kappa)
    potential = (
        table(samples.energy - floor) + (alpha**2 / (8 * reduced) + kappa**2 / (2 * total)) * rho**2
    )
    centrifugal = 1.0 / (2 * reduced * r**2)
    functions = _natural(*constant((kinetic, potential, centrifugal)), vibrations, rotations)[
        :, -sizes.radial :
    ]

    def matrix(values: Real) -> Real:
        return functions.T * values[..., None, :] @ functions

    dipoles, u = None, _gauss(sizes.angles)[0]
    if samples.dipole is not None:
        across = table(
            samples.dipole[:, 0], np.sqrt(1.0 - cosines[:, None] ** 2) * even / np.sqrt(1.0 - u**2)
        )
        dipoles = matrix(across), matrix(table(samples.dipole[:, 2], cosines[:, None] * even / u))
    # Moving a wall changes the energy by slope^2 / 2 mu for each bohr, and a tail falls within 2%
    # of the box.
    slopes = xp.sqrt(0.02 / reduced) * (waves * np.stack([n**0, (-1) ** n])) @ sines @ functions
    radial, zeeman = (
        functions.T @ kinetic @ functions + matrix(potential),
        matrix(-alpha / (2 * reduced)),
    )
    return Operators(
        floor,
        radial,
        matrix(centrifugal),
        zeeman,
        matrix(-kappa * rho / (2 * total)),
        dipoles,
        slopes,
    )


def _natural(
    kinetic: Real, potential: Real, centrifugal: Real, vibrations: int, rotations: int
) -> Real:
    """The functions that best span the vibrations at all angles and rotations, with the most
    important last.
    """
    xp, size = namespace(kinetic, potential), len(kinetic)
    some = potential[np.linspace(0, len(potential) - 1, _TRIAL_ANGLES).round().astype(int)]
    curves = xp.concatenate([some + j * (j + 1) * centrifugal for j in (0, rotations + 1)])
    states = eigh(kinetic + curves[:, None] * np.eye(size))[1]
    weights = (np.arange(size) - vibrations + 2.0).clip(1.0) ** -10
    return eigh((states * weights @ states.mT).sum(axis=0))[1]


def between(left: np.ndarray, operator: Real, right: np.ndarray) -> Real:
    """The matrices of an `operator` (cosines, radial, radial) between the harmonics `left` and
    `right`.
    """
    (*channels, cosines, count), radial = right.shape, operator.shape[-1]
    products = (left[..., :, None] * right[..., None, :]).reshape(*channels, cosines, -1)
    blocks = (operator.reshape(cosines, -1).T @ products).reshape(
        *channels, radial, radial, count, count
    )
    return blocks.swapaxes(-3, -2).reshape(*channels, radial * count, radial * count)
