"""The order of the Cartesian monomials x^i y^j z^k, and of the Hermite Gaussians (t, u, v)."""

import functools
from typing import TypeVar

import numpy as np

from jaxmag.london.arrays import Integers

Degree = TypeVar("Degree", int, Integers)


@functools.cache
def cartesian_powers(degree: int) -> Integers:
    """The powers (i, j, k) that sum to `degree`, one row each: xx, xy, xz, yy, yz, zz for 2."""
    rows = []
    for i in range(degree, -1, -1):
        for j in range(degree - i, -1, -1):
            rows.append((i, j, degree - i - j))
    return np.array(rows)


def cartesian_count(degree: int) -> int:
    """The number of rows of `cartesian_powers`."""
    return (degree + 1) * (degree + 2) // 2


@functools.cache
def hermite_orders(degree: int) -> Integers:
    """The orders (t, u, v) that sum to at most `degree`, one row each.

    The table of a lower degree is the start of this one.
    """
    return np.concatenate([cartesian_powers(total) for total in range(degree + 1)])


def hermite_count(degree: Degree) -> Degree:
    """The number of rows of `hermite_orders`."""
    return (degree + 1) * (degree + 2) * (degree + 3) // 6


def hermite_row(t: Degree, u: Degree, v: Degree) -> Degree:
    """The row of `hermite_orders` that holds (t, u, v)."""
    total = t + u + v
    tail = u + v
    of_lower_degree = total * (total + 1) * (total + 2) // 6
    with_higher_t = tail * (tail + 1) // 2
    return of_lower_degree + with_higher_t + v


def hermite_index(orders: Integers) -> Integers:
    """`hermite_row` of an array that has (t, u, v) on its last axis."""
    return hermite_row(orders[..., 0], orders[..., 1], orders[..., 2])
