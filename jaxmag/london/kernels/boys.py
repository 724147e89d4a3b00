"""The Boys function F_n(z), the integral of t^2n exp(-z t^2) over 0 < t < 1, for complex z.

London phases make Re z as low as minus the Gaussian damping of the phases. There F_n alone
overflows, so every function here gives the product exp(-damping) F_n(z).

One order is computed, and the others follow from (2n + 1) F_n = 2z F_(n+1) + exp(-z). Which order,
and how, depends on z:

- far out along the real axis, the asymptotic formula;
- near the real axis, a Taylor series about a tabulated point;
- elsewhere, a power series near zero, and the Faddeeva function away from it.

The limits of these regions and the lengths of the series are tuned for double precision.
"""

import cmath
import math

import numpy as np
from numpy import uint64

from jaxmag.london.arrays import Complexes, Reals
from jaxmag.london.kernels.compiled import inlined, kernel

MAX_ORDER = 14

# The grid of real arguments.
_GRID_START = -4.0
_GRID_END = 80.0
_POINTS_PER_UNIT = 8.0

_TAYLOR_TERMS = 26  # at most
_SERIES_TERMS = 40  # of the power series, and of Weideman's polynomial
_GRID_SERIES_TERMS = 200  # of the power series that fills the grid
_HIGHEST_TABULATED = MAX_ORDER + _TAYLOR_TERMS
_WEIDEMAN_L = math.sqrt(_SERIES_TERMS / math.sqrt(2.0))
_INVERSES = 1.0 / np.arange(1.0, 2 * (MAX_ORDER + _SERIES_TERMS) + 4)  # [k] is 1 / (k + 1)


def _grid() -> Reals:
    """A row for each argument x of the grid: F_n(x) for rising n, and exp(-x) last."""
    steps = np.arange(_GRID_START * _POINTS_PER_UNIT, _GRID_END * _POINTS_PER_UNIT + 1.0)
    x = steps / _POINTS_PER_UNIT
    decay = np.exp(-x)
    top = _HIGHEST_TABULATED

    # F_n(x) = exp(-x) sum_k (2x)^k / ((2n + 1)(2n + 3) ... (2n + 2k + 1))
    denominators = 2 * top + 3 + 2 * np.arange(_GRID_SERIES_TERMS)
    series = np.cumprod(2.0 * x[:, None] / denominators, axis=1).sum(axis=1)

    table = np.empty((len(x), top + 2))
    table[:, -1] = decay
    table[:, top] = decay * (1.0 + series) / (2 * top + 1)
    for order in range(top, 0, -1):
        table[:, order - 1] = (2.0 * x * table[:, order] + decay) / (2 * order - 1)
    return table


def _faddeeva_coefficients() -> Reals:
    """The polynomial p of Weideman's approximation (1994) of the Faddeeva function w.

    w(is) = (2 p(Z) / (L + s) + 1 / sqrt(pi)) / (L + s), with Z = (L - s) / (L + s) and Re s >= 0.
    The coefficients of p, from the lowest power up, are the cosine coefficients of
    (L^2 + t^2) exp(-t^2) in the angle of t = L tan(angle / 2).
    """
    n_angles = 4 * _SERIES_TERMS
    angles = np.pi * (np.arange(n_angles) + 0.5) / n_angles
    t_squared = (_WEIDEMAN_L * np.tan(angles / 2.0)) ** 2
    cosines = np.cos(np.outer(np.arange(1, _SERIES_TERMS + 1), angles))  # (power, angle)
    integrands = cosines * (_WEIDEMAN_L**2 + t_squared) * np.exp(-t_squared)
    return integrands.mean(axis=1)


_GRID = _grid()
_FADDEEVA = _faddeeva_coefficients()


@kernel
def _anywhere(order: int, z: complex, damping: float, values: Complexes) -> None:
    """`boys` for any argument, at a higher cost.

    Near zero a power series gives the highest order, and the recursion runs down. Elsewhere the
    Faddeeva function gives the lowest, and it runs up. Either is unstable in the other's region.
    """
    decay = cmath.exp(-z - damping)
    if abs(z) < 0.5 * order + 1.0:
        series = 0j
        for k in range(_SERIES_TERMS - 1, -1, -1):
            series = (1.0 + 2.0 * z * series) * _INVERSES[2 * (order + k)]
        values[order] = decay * series
        for n in range(order, 0, -1):
            values[n - 1] = (2.0 * z * values[n] + decay) * _INVERSES[2 * n - 2]
        return

    root = cmath.sqrt(z)
    inverse = 1.0 / (_WEIDEMAN_L + root)
    polynomial = 0j
    for k in range(_SERIES_TERMS - 1, -1, -1):
        polynomial = polynomial * ((_WEIDEMAN_L - root) * inverse) + _FADDEEVA[k]
    faddeeva = (2.0 * polynomial * inverse + 1.0 / math.sqrt(math.pi)) * inverse

    # F_0(z) = sqrt(pi) erf(s) / 2s with s = sqrt(z), and erf(s) = 1 - exp(-z) w(is).
    damped_erf = math.exp(-damping) - decay * faddeeva
    values[0] = 0.5 * math.sqrt(math.pi) * damped_erf / root
    half_inverse = 0.5 / z
    for n in range(order):
        values[n + 1] = ((2 * n + 1) * values[n] - decay) * half_inverse


@inlined
def _asymptotic(order: int, x: float, y: float, damping_factor: float, values: Complexes) -> None:
    """F_0 = sqrt(pi / z) / 2 and F_(n+1) = (2n + 1) F_n / 2z, for z = x + iy with exp(-z) = 0.

    The complex root and quotients are written out, which is faster than the general routines.
    """
    modulus = math.sqrt(x * x + y * y)
    real_root = math.sqrt(0.5 * (modulus + x))
    inverse = 1.0 / modulus
    conjugate_root = complex(real_root, -0.5 * y / real_root)
    value = conjugate_root * (0.5 * math.sqrt(math.pi) * damping_factor * inverse)
    half_inverse_z = complex(x, -y) * (0.5 * inverse * inverse)
    for n in range(order + 1):
        values[n] = value
        value *= (2 * n + 1) * half_inverse_z


@inlined
def _taylor_terms(step_squared: float) -> int:
    """How many terms bring a Taylor series over such a step down to the rounding."""
    if step_squared < 0.005:
        return 9
    if step_squared < 0.06:
        return 12
    if step_squared < 0.25:
        return 15
    if step_squared < 1.0:
        return 19
    return _TAYLOR_TERMS


@inlined
def _from_grid(order: int, z: complex, damping_factor: float, values: Complexes) -> None:
    """F_n(z) = sum_k F_(n+k)(x) (x - z)^k / k! about the nearest point x of the grid.

    A complex number is scaled part by part, since Numba would make the real factor complex first.
    """
    row = uint64((z.real - _GRID_START) * _POINTS_PER_UNIT + 0.5)
    step = complex(_GRID_START + row / _POINTS_PER_UNIT - z.real, -z.imag)
    n_terms = _taylor_terms(step.real * step.real + z.imag * z.imag)

    # Horner's scheme, for the highest order and for exp(x - z) at once.
    value = 0j
    decay = 0j
    for k in range(n_terms - 1, -1, -1):
        inverse = _INVERSES[uint64(k)]
        factor = complex(step.real * inverse, step.imag * inverse)
        value = _GRID[row, uint64(order + k)] + value * factor
        decay = 1.0 + decay * factor
    value = complex(value.real * damping_factor, value.imag * damping_factor)
    decay *= damping_factor * _GRID[row, _HIGHEST_TABULATED + 1]

    values[order] = value
    for n in range(order, 0, -1):
        value = (z + z) * value + decay
        inverse = _INVERSES[uint64(2 * n - 2)]
        value = complex(value.real * inverse, value.imag * inverse)
        values[n - 1] = value


@kernel
def boys(order: int, z: complex, damping: float, damping_factor: float, values: Complexes) -> None:
    """Fill `values` with exp(-damping) F_n(z) for n up to `order`.

    `damping_factor` is exp(-damping), which the caller has at hand.
    """
    x = z.real
    y = z.imag
    if x > 36.0 + 3.0 * order and abs(y) < 0.5 * x:  # exp(-z) is below the rounding
        _asymptotic(order, x, y, damping_factor, values)
    elif _GRID_START < x < _GRID_END and abs(y) < 2.0:
        _from_grid(order, z, damping_factor, values)
    else:
        _anywhere(order, z, damping, values)
