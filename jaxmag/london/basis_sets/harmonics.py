"""Index tables for Cartesian, Hermite and spherical Gaussians."""

import functools
import itertools
import math

import numpy as np


@functools.cache
def cartesian_powers(degree: int) -> np.ndarray:
    """The powers (i, j, k) that sum to `degree`, one row each."""
    return np.array(
        [(i, j, degree - i - j) for i in range(degree, -1, -1) for j in range(degree - i, -1, -1)]
    )


@functools.cache
def hermite_orders(degree: int) -> np.ndarray:
    """The orders (t, u, v) that sum to at most `degree`.

    The table of a lower degree is the start of this one.
    """
    return np.concatenate([cartesian_powers(total) for total in range(degree + 1)])


def hermite_index(orders: np.ndarray) -> np.ndarray:
    """The rows of `hermite_orders` that hold `orders`, which has (t, u, v) on its last axis."""
    total, tail = orders.sum(axis=-1), orders[..., 1:].sum(axis=-1)
    return total * (total + 1) * (total + 2) // 6 + tail * (tail + 1) // 2 + orders[..., 2]


@functools.cache
def solid_harmonics(degree: int) -> np.ndarray:
    """The real solid harmonics as rows of coefficients of `cartesian_powers`, each with the norm of
    z^degree.
    """
    rows = np.zeros((2 * degree + 1, len(hermite_orders(degree))))
    for m in range(degree + 1):
        norm = (
            math.sqrt((2 - (m == 0)) * math.factorial(degree - m) / math.factorial(degree + m))
            / 2**degree
        )
        # (x + iy)^m times the sum over k of r^2k z^(degree - m - 2k), with the coefficients of
        # Legendre's polynomial.
        for k, y in itertools.product(range((degree - m) // 2 + 1), range(m + 1)):
            legendre = (-1) ** k * math.comb(degree, k) * math.comb(2 * degree - 2 * k, degree)
            factor = (
                norm * legendre * math.perm(degree - 2 * k, m) * math.comb(m, y) * (-1) ** (y // 2)
            )
            for squares in cartesian_powers(k):
                count = math.factorial(k) / math.prod(map(math.factorial, squares))
                column = hermite_index(2 * squares + (m - y, y, degree - m - 2 * k))
                rows[degree + (-m if y % 2 else m), column] += factor * count
    return rows[:, -len(cartesian_powers(degree)) :]


@functools.cache
def angular_functions(degree: int, cartesian: bool) -> np.ndarray:
    """A shell's functions as rows of coefficients of `cartesian_powers`, each with the norm of
    z^degree.
    """
    if not cartesian or degree < 2:
        return solid_harmonics(degree)
    squares = [
        math.prod(math.prod(range(1, 2 * power, 2)) for power in row)
        for row in cartesian_powers(degree)
    ]
    return np.diag(np.sqrt(squares[0] / np.array(squares)))
