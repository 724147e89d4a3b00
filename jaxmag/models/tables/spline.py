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
# Tuned: buckets are a little narrower than the narrowest interval, unless that takes too many.
_BUCKETS_PER_INTERVAL = 1.5
_MAX_BUCKETS = 4096


def interpolate(knots: np.ndarray, values: np.ndarray) -> "BSpline":
    """SciPy's not-a-knot quintic spline through `values`, which have the axes (knot, ...)."""
    from scipy.interpolate import make_interp_spline

    return make_interp_spline(knots, values, k=DEGREE)


def lowest_point(knots: np.ndarray, values: np.ndarray) -> float:
    """Where the spline through the values is lowest: at a stationary point, or else at a knot."""
    from scipy.interpolate import PPoly

    curve = PPoly.from_spline(interpolate(knots, values))
    stationary_points = curve.derivative().roots(extrapolate=False)
    candidates = np.concatenate([knots, stationary_points])
    return float(candidates[np.nanargmin(curve(candidates))])


class Spline(eqx.Module):
    """Not-a-knot quintic splines through `values` (points, ...) over the increasing grid `knots`.

    The spline is stored as one polynomial, or piece, for each interval between two knots. A point's
    interval is found in constant time, by way of a uniform grid of buckets.

    Attributes:
        knots: The grid.
        coefficients: Of each piece, in powers of (x - its left knot), the highest power first.
        buckets: For each bucket, the interval in which it begins.
        depth: The most knots in any bucket, and so the comparisons that finish a search.
    """

    knots: Float[Array, " points"]
    coefficients: Float[Array, "intervals 6 ..."]
    buckets: Int[Array, " buckets"]
    depth: int = eqx.field(static=True)

    def __init__(self, knots: np.ndarray, values: np.ndarray) -> None:
        curve = interpolate(knots, values)
        taylor_coefficients = [
            curve(knots[:-1], nu=power) / math.factorial(power) for power in range(DEGREE, -1, -1)
        ]
        self.knots = as_array("knots", knots)
        self.coefficients = as_array("spline coefficients", np.stack(taylor_coefficients, axis=1))

        width = knots[-1] - knots[0]
        narrowest_interval = np.diff(knots).min()
        n_buckets = min(_MAX_BUCKETS, math.ceil(_BUCKETS_PER_INTERVAL * width / narrowest_interval))
        bucket_edges = np.linspace(knots[0], knots[-1], n_buckets + 1)
        interval_at_edge = np.searchsorted(knots[1:-1], bucket_edges, side="right")
        self.buckets = on_device(interval_at_edge[:-1].astype(np.int32))
        self.depth = int(np.diff(interval_at_edge).max())

    def covers(self, x: Scalar) -> Bool[Array, ""]:
        return (x >= self.knots[0]) & (x <= self.knots[-1])

    @computed_once
    def interval(self, x: Scalar) -> Int[Array, ""]:
        """The index of the interval that holds `x`; beyond the knots, that of the nearest."""
        low = self.knots[0]
        high = self.knots[-1]
        bucket = (x - low) * (len(self.buckets) / (high - low))
        index = _row(self.buckets, bucket.astype(jnp.int32))
        for _ in range(self.depth):
            is_past_next_knot = x >= _row(self.knots, index + 1)
            index = index + is_past_next_knot.astype(jnp.int32)
        return jnp.minimum(index, len(self.knots) - 2)

    def piece(self, x: Scalar) -> tuple[Array, Scalar]:
        """The arguments of `horner` for the value at `x`.

        They are the coefficients (power, ...) of its piece, and its offset from that piece's knot.
        """
        index = self.interval(x)
        coefficients = _row(self.coefficients, index)
        offset = x - _row(self.knots, index)
        return coefficients, offset

    def __call__(self, x: Scalar) -> Array:
        return horner(*self.piece(x))


def _row(table: Array, index: Array) -> Array:
    """`table[index]`, where an index beyond either end, even a negative one, means that end."""
    return table.at[index].get(mode="clip", wrap_negative_indices=False)


def horner(coefficients: Array, x: Scalar) -> Array:
    """A polynomial by Horner's rule. The first axis runs over the powers, the highest first."""
    value = coefficients[0]
    for index in range(1, len(coefficients)):
        value = value * x + coefficients[index]
    return value
