"""Linear least squares on ever more columns, of which it keeps as many as help to predict unseen
points.
"""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

# on columns of length 1. The terms are redundant, and some are a mere change of gauge
_RIDGE = 1e-12
_WORTHWHILE = 0.985  # the factor by which the error must fall
# of the judging points: one at the very edge is an extrapolation, and would veto every further term
_TRIMMED = 0.06
_OUTLIER, _REWEIGHINGS = 1.5, 8  # a point counts less beyond this many times the median miss


def _normal(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cholesky's factor of the normal matrix of the columns over their lengths, and those lengths."""
    matrix = columns.T @ columns
    lengths = np.sqrt(matrix.diagonal())
    # rounding must not pass for a term
    lengths = np.maximum(lengths, 1e-6 * np.median(lengths) + 1e-9)
    matrix /= np.outer(lengths, lengths)
    for ridge in np.geomspace(_RIDGE, 1e-3, 10):  # more of it where rounding has outweighed it
        try:
            return np.linalg.cholesky(matrix + ridge * np.eye(len(matrix))), lengths
        except np.linalg.LinAlgError:
            continue
    raise ValueError(
        "the least-squares problem of the fit is singular: the model's results may be out of all scale"
    )


def solution(
    columns: Float[np.ndarray, "rows columns"], values: np.ndarray
) -> Float[np.ndarray, " columns"]:
    from scipy.linalg import cho_solve

    (factor, lengths), found = _normal(columns), np.zeros(columns.shape[1])
    for _ in range(2):  # the second pass takes back most of the ridge's bias and of the rounding
        residual = values.ravel() - columns @ found
        found += (
            cho_solve((factor, True), residual @ columns / lengths, check_finite=False) / lengths
        )
    return found


def best_size(
    columns: Float[np.ndarray, "rows columns"],
    values: Float[np.ndarray, "points each"],
    fitted: int,
    sizes: Sequence[int],
    goal: float,
) -> tuple[int, float]:
    """How many of the leading columns to take, among the rising `sizes`, and their error.

    The first `fitted` points are fitted and the others judge. One factorisation gives the fits of
    all sizes.
    """
    from scipy.linalg import solve_triangular

    edge = fitted * values.shape[1]
    factor, lengths = _normal(columns[:edge, : sizes[-1]])
    both = (
        np.vstack(
            [values.ravel()[:edge] @ columns[:edge, : sizes[-1]], columns[edge:, : sizes[-1]]]
        )
        / lengths
    )
    both = solve_triangular(factor, both.T, lower=True, check_finite=False)
    predictions = np.cumsum(both[:, :1] * both[:, 1:], axis=0)[np.array(sizes) - 1]
    squares = np.sort(
        ((predictions.reshape(len(sizes), -1, values.shape[1]) - values[fitted:]) ** 2).mean(
            axis=-1
        )
    )
    errors = np.sqrt(
        squares[:, : squares.shape[1] - math.ceil(_TRIMMED * (squares.shape[1] - 1))].mean(axis=1)
    )
    best = int((errors <= max(goal, errors.min() / _WORTHWHILE)).argmax())
    return sizes[best], float(errors[best])


def robust_weights(
    columns: Float[np.ndarray, "rows columns"],
    values: Float[np.ndarray, "points each"],
    before: np.ndarray,
    goal: float,
) -> Float[np.ndarray, " points"]:
    """Factors up to 1 on the points' weights, in place of those applied `before`.

    A point counts less if it is missed by more than most are, and than `goal`, as near a crossing
    of states. Plain least squares would spread that miss over all shapes.
    """
    factors = before
    for _ in range(_REWEIGHINGS):
        rows = np.repeat(factors / before, values.shape[1])
        residual = values.ravel() - columns @ solution(
            rows[:, None] * columns, rows * values.ravel()
        )
        misses = np.sqrt(np.mean(residual.reshape(values.shape) ** 2, axis=1)) / before
        factors = 1.0 / np.maximum(1.0, misses / (_OUTLIER * max(np.median(misses), goal)))
    return factors
