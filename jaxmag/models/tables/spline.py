"""Quintic splines: fitted by SciPy, evaluated in JAX."""

import math
from typing import TYPE_CHECKING

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmag.aliases import Scalar
from jaxmag.checks import as_array, on_device
from jaxmag.compiler.xla import computed_once

if TYPE_CHECKING:
    from scipy.interpolate import BSpline

# A cubic's third derivative jumps, which spoils the fourth- and sixth-order schemes.
DEGREE = 5
MIN_POINTS = DEGREE + 1
_MAX_BUCKETS = 4096


def fit(knots: np.ndarray, values: np.ndarray) -> "BSpline":
    from scipy.interpolate import make_interp_spline

    return make_interp_spline(knots, values, k=DEGREE)


def lowest_point(knots: np.ndarray, values: np.ndarray) -> float:
    """Where the spline through the values is lowest."""
    from scipy.interpolate import PPoly

    curve = PPoly.from_spline(fit(knots, values))
    candidates = np.concatenate([knots, curve.derivative().roots(extrapolate=False)])
    return float(candidates[np.nanargmin(curve(candidates))])


class Spline(eqx.Module):
    """Not-a-knot quintic splines through `values` (points, ...) over the increasing grid `knots`.

    An interval is found in constant time: a uniform grid of buckets points to a nearby interval,
    and `depth` comparisons finish the search.
    """

    knots: Float[Array, " points"]
    coefficients: Float[Array, "intervals 6 ..."]  # in powers of (x - knot), the highest first
    buckets: Int[Array, " buckets"]
    depth: int = eqx.field(static=True)

    def __init__(self, knots: np.ndarray, values: np.ndarray) -> None:
        curve = fit(knots, values)
        taylor = [
            curve(knots[:-1], nu=power) / math.factorial(power) for power in range(DEGREE, -1, -1)
        ]
        self.knots = as_array("knots", knots)
        self.coefficients = as_array("spline coefficients", np.stack(taylor, axis=1))

        count = min(_MAX_BUCKETS, math.ceil(1.5 * (knots[-1] - knots[0]) / np.diff(knots).min()))
        edges = np.searchsorted(
            knots[1:-1], np.linspace(knots[0], knots[-1], count + 1), side="right"
        )
        self.buckets = on_device(edges[:-1].astype(np.int32))
        self.depth = int(np.diff(edges).max())

    def covers(self, x: Scalar) -> Bool[Array, ""]:
        return (x >= self.knots[0]) & (x <= self.knots[-1])

    @computed_once
    def interval(self, x: Scalar) -> Int[Array, ""]:
        low, high, count = self.knots[0], self.knots[-1], len(self.buckets)
        index = _row(self.buckets, ((x - low) * (count / (high - low))).astype(jnp.int32))
        for _ in range(self.depth):
            index = index + (x >= _row(self.knots, index + 1)).astype(jnp.int32)
        return jnp.minimum(index, len(self.knots) - 2)

    def piece(self, x: Scalar) -> tuple[Array, Scalar]:
        """The polynomial that holds at `x`, and the offset of `x` to give `polynomial` with it."""
        index = self.interval(x)
        return _row(self.coefficients, index), x - _row(self.knots, index)

    def __call__(self, x: Scalar) -> Array:
        return polynomial(*self.piece(x))


def _row(table: Array, index: Array) -> Array:
    return table.at[index].get(mode="clip", wrap_negative_indices=False)


def polynomial(coefficients: Array, x: Scalar) -> Array:
    """Horner's rule along the first axis, the highest power first."""
    value = coefficients[0]
    for power in range(1, len(coefficients)):
        value = value * x + coefficients[power]
    return value
