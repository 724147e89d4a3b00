"""Estimates of the time and the memory that a fit will take. The constants are tuned."""

import math
import timeit
from typing import NamedTuple

import numpy as np

from jaxmag.fitting import rules

_BASE_BYTES = 0.9e9  # Python, JAX and their compilations
_WORKING_COLUMNS = 4000  # the rows in work take as much as this many more columns of the matrix
_BYTES_PER_NUMBER = 100.0  # of a point: in its arrays, as a Python float and as text for the file

# A point of a fit starts far from its anchor, and takes this many times as long as the quickest.
_SLOWDOWN = 1.5
_BASE_SECONDS = 20.0  # of fitting, however small the matrices are
_USED_COEFFICIENTS_PER_PAIR = 500  # about where a small molecule's fit stops growing
_SOLUTIONS = 7.0  # all the least-squares problems together, in units of the energy's


class Cost(NamedTuple):
    """Upper estimates, since a fit stops at half of its points if those are enough."""

    points: int
    sampling_seconds: float
    fitting_seconds: float
    bytes: float

    def __str__(self) -> str:
        return (
            f"Up to {self.points:,} points in about {_duration(self.sampling_seconds)}, and about "
            f"{_duration(self.fitting_seconds)} of fitting, in {self.bytes / 1e9:.1f} GB"
        )


def _duration(seconds: float) -> str:
    hours = seconds / 3600
    return f"{hours:.1f} h" if hours > 2 else f"{math.ceil(seconds / 60)} min"


def fit_bytes(n_atoms: int, n_points: int) -> float:
    """The memory of a fit without the model's: the largest normal matrix, and the points."""
    # The largest fit is the curvature's, with up to 1.5 times the unknowns of the energy. Its
    # normal matrix is square, with 8 bytes to an element.
    columns = 1.5 * rules.max_coefficients(n_atoms) + _WORKING_COLUMNS
    curvature_elements = math.comb(3 * n_atoms, 2)
    numbers_per_point = curvature_elements + 7 * n_atoms  # with positions, forces and DBOC traces
    return _BASE_BYTES + 8.0 * columns**2 + _BYTES_PER_NUMBER * n_points * numbers_per_point


def _operations_per_second() -> float:
    """The floating-point speed of this machine, from a product of matrices."""
    size = 600
    left, right = np.ones((2, size, size))
    seconds = min(timeit.repeat(lambda: left @ right, number=1, repeat=5))
    return 2 * size**3 / seconds


def estimate_cost(
    n_atoms: int, n_points: int, seconds_per_point: float, bytes_needed: float
) -> Cost:
    """The cost of `n_points` more, if the quickest point so far took `seconds_per_point`."""
    usual_columns = _USED_COEFFICIENTS_PER_PAIR * rules.n_pairs(n_atoms)
    columns = min(rules.max_coefficients(n_atoms), usual_columns)
    # A normal matrix takes rows * columns^2 operations.
    operations = _SOLUTIONS * rules.ROWS_PER_COEFFICIENT * columns**3
    return Cost(
        points=n_points,
        sampling_seconds=_SLOWDOWN * n_points * seconds_per_point,
        fitting_seconds=_BASE_SECONDS + operations / _operations_per_second(),
        bytes=bytes_needed,
    )
