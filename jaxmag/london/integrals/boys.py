"""The Boys function F_n(z), the integral of t^2n exp(-z t^2) over 0 < t < 1, for complex z.

London phases make Re z as low as minus the Gaussian damping of the phases. There F_n alone
overflows, so the two are never formed apart.
"""

import cmath
import math

import numpy as np

from jaxmag.london.arrays import Complexes, Reals
from jaxmag.london.compiled import kernel

MAX_ORDER = 14

_LOWEST, _HIGHEST, _PER_UNIT = -4.0, 80.0, 8.0  # the grid of real arguments
_TAYLOR_TERMS = 26
_TERMS = 40
_POLE = math.sqrt(_TERMS / math.sqrt(2.0))
_INVERSES = 1.0 / np.arange(1.0, 2 * (MAX_ORDER + _TERMS) + 4)


def _grid() -> Reals:
    """A row for each argument x: F_n(x) for rising n, and exp(-x) last."""
    x, top = (
        np.arange(_LOWEST * _PER_UNIT, _HIGHEST * _PER_UNIT + 1.0) / _PER_UNIT,
        MAX_ORDER + _TAYLOR_TERMS,
    )
    table = np.empty((len(x), top + 2))
    table[:, -1] = decay = np.exp(-x)
    series = np.cumprod(2.0 * x[:, None] / (2 * top + 3 + 2 * np.arange(200)), axis=1).sum(axis=1)
    table[:, top] = decay * (1.0 + series) / (2 * top + 1)
    for order in range(top, 0, -1):
        table[:, order - 1] = (2.0 * x * table[:, order] + decay) / (2 * order - 1)
    return table


def _faddeeva_coefficients() -> Reals:
    """Weideman's rational approximation of the Faddeeva function, from the lowest power up.

    w(is) = (2 p(Z) / (L + s) + 1 / sqrt(pi)) / (L + s), with Z = (L - s) / (L + s) and Re s >= 0.
    The coefficients of p are the cosine coefficients of (L^2 + t^2) exp(-t^2) in the angle of t = L
    tan(angle / 2).
    """
    angles = np.pi * (np.arange(4 * _TERMS) + 0.5) / (4 * _TERMS)
    squares = (_POLE * np.tan(angles / 2.0)) ** 2
    return (
        np.cos(np.outer(np.arange(1, _TERMS + 1), angles)) * (_POLE**2 + squares) * np.exp(-squares)
    ).mean(axis=1)


_GRID = _grid()
_FADDEEVA = _faddeeva_coefficients()


@kernel
def _anywhere(order: int, z: complex, damping: float, values: Complexes) -> None:
    """Near zero a power series gives the highest order, and the recursion runs down.

    Elsewhere the Faddeeva function gives the lowest, and it runs up. Either is unstable in the
    other's region.
    """
    decay, total = cmath.exp(-z - damping), 0j
    if abs(z) < 0.5 * order + 1.0:
        for k in range(_TERMS - 1, -1, -1):
            total = (1.0 + 2.0 * z * total) * _INVERSES[2 * (order + k)]
        values[order] = decay * total
        for n in range(order, 0, -1):
            values[n - 1] = (2.0 * z * values[n] + decay) * _INVERSES[2 * n - 2]
        return
    root = cmath.sqrt(z)
    inverse = 1.0 / (_POLE + root)
    for k in range(_TERMS - 1, -1, -1):
        total = total * ((_POLE - root) * inverse) + _FADDEEVA[k]
    faddeeva = (2.0 * total * inverse + 1.0 / math.sqrt(math.pi)) * inverse
    values[0] = 0.5 * math.sqrt(math.pi) * (math.exp(-damping) - decay * faddeeva) / root
    half_inverse = 0.5 / z
    for n in range(order):
        values[n + 1] = ((2 * n + 1) * values[n] - decay) * half_inverse


@kernel
def boys(order: int, z: complex, damping: float, damped: float, values: Complexes) -> None:
    """Fill `values` with exp(-damping) F_n(z) for n up to `order`. `damped` is exp(-damping)."""
    x, y = z.real, z.imag
    if x > 36.0 + 3.0 * order and abs(y) < 0.5 * x:  # exp(-z) is below the rounding
        size = math.sqrt(x * x + y * y)
        real, inverse = math.sqrt(0.5 * (size + x)), 1.0 / size
        value = complex(real, -0.5 * y / real) * (0.5 * math.sqrt(math.pi) * damped * inverse)
        step = complex(x, -y) * (0.5 * inverse * inverse)
        for n in range(order + 1):
            values[n] = value
            value *= (2 * n + 1) * step
    elif (
        _LOWEST < x < _HIGHEST and abs(y) < 2.0
    ):  # Taylor's series about the nearest point of the grid
        row = np.uint64((x - _LOWEST) * _PER_UNIT + 0.5)
        step = complex(_LOWEST + row / _PER_UNIT - x, -y)
        size = step.real * step.real + y * y
        terms = (
            9
            if size < 0.005
            else 12
            if size < 0.06
            else 15
            if size < 0.25
            else 19
            if size < 1.0
            else _TAYLOR_TERMS
        )
        value, decay = 0j, 0j
        for k in range(terms - 1, -1, -1):
            inverse = _INVERSES[np.uint64(k)]
            factor = complex(step.real * inverse, step.imag * inverse)
            value, decay = _GRID[row, np.uint64(order + k)] + value * factor, 1.0 + decay * factor
        values[order] = value = complex(value.real * damped, value.imag * damped)
        decay *= damped * _GRID[row, MAX_ORDER + _TAYLOR_TERMS + 1]
        for n in range(order, 0, -1):
            value, inverse = (z + z) * value + decay, _INVERSES[np.uint64(2 * n - 2)]
            values[n - 1] = value = complex(value.real * inverse, value.imag * inverse)
    else:
        _anywhere(order, z, damping, values)
