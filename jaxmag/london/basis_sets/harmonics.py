"""The angular parts of Gaussians: real solid harmonics, or normalised Cartesian monomials.

Each is a row of coefficients of the monomials `cartesian_powers(degree)`, and has the norm of
z^degree.
"""

import functools
import math

import numpy as np

from jaxmag.london.arrays import Reals
from jaxmag.london.kernels.indices import (
    cartesian_count,
    cartesian_powers,
    hermite_count,
    hermite_index,
)


def odd_factorial(n: int) -> int:
    """The double factorial (2n - 1)!!."""
    return math.prod(range(1, 2 * n, 2))


@functools.cache
def solid_harmonics(degree: int) -> Reals:
    """The real solid harmonics, for m from -degree to degree.

    Those of m and -m are the real and the imaginary part of (x + iy)^m times a sum over k of
    r^2k z^(degree - m - 2k), whose coefficients are those of the associated Legendre polynomial.
    """
    # The columns run over the monomials of all degrees up to this one, as `hermite_index` counts.
    rows = np.zeros((2 * degree + 1, hermite_count(degree)))
    for m in range(degree + 1):
        n_real_functions = 1 if m == 0 else 2
        norm_squared = n_real_functions * math.factorial(degree - m) / math.factorial(degree + m)
        norm = math.sqrt(norm_squared) / 2**degree
        for k in range((degree - m) // 2 + 1):
            legendre = (-1) ** k * math.comb(degree, k) * math.comb(2 * degree - 2 * k, degree)
            radial = norm * legendre * math.perm(degree - 2 * k, m)
            z_power = degree - m - 2 * k
            for y_power in range(m + 1):  # the binomial expansion of (x + iy)^m
                coefficient = radial * math.comb(m, y_power) * (-1) ** (y_power // 2)
                row = degree + (-m if y_power % 2 else m)
                for squares in cartesian_powers(k):  # the multinomial expansion of r^2k
                    multinomial = math.factorial(k) / math.prod(map(math.factorial, squares))
                    column = hermite_index(2 * squares + (m - y_power, y_power, z_power))
                    rows[row, column] += coefficient * multinomial
    return rows[:, -cartesian_count(degree) :]


@functools.cache
def angular_functions(degree: int, cartesian: bool) -> Reals:
    """The components of a spherical or a Cartesian shell, as (component, monomial)."""
    if not cartesian or degree < 2:
        return solid_harmonics(degree)
    norms_squared = [math.prod(map(odd_factorial, powers)) for powers in cartesian_powers(degree)]
    return np.diag(np.sqrt(norms_squared[0] / np.array(norms_squared)))
