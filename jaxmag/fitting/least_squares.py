"""Linear least squares by the normal equations, with hold-out validation and robust weights.

A design matrix has a row for each equation and a column for each coefficient. The equations of one
point are consecutive rows, and the right-hand sides have the axes (points, equations).
"""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

# All constants are tuned. The ridge (Tikhonov regularization) is for columns of length 1. It is
# needed because the terms are redundant, and some are a mere change of gauge.
_RIDGE = 1e-12
_MAX_RIDGE = 1e-3
# A column is scaled as if it had at least this length, so that rounding cannot pass for a term.
_MIN_RELATIVE_NORM = 1e-6  # of the median
_MIN_NORM = 1e-9
_WORTHWHILE_FACTOR = 0.985  # more columns must lower the error by at least this factor
# This share of the validation points, the worst, is ignored. One at the very edge is an
# extrapolation, and would veto every further term.
_TRIMMED_SHARE = 0.06
_OUTLIER_FACTOR = 1.5  # a point counts less beyond this many times the median error
_REWEIGHTINGS = 8


def _factorize(design: Float[np.ndarray, "rows columns"]) -> tuple[np.ndarray, np.ndarray]:
    """The lower Cholesky factor of the normal matrix of the normalized columns, and their norms."""
    normal = design.T @ design
    norms = np.sqrt(normal.diagonal())
    norms = np.maximum(norms, _MIN_RELATIVE_NORM * np.median(norms) + _MIN_NORM)
    normal /= np.outer(norms, norms)
    for ridge in np.geomspace(_RIDGE, _MAX_RIDGE, 10):  # more, where rounding has outweighed it
        try:
            return np.linalg.cholesky(normal + ridge * np.eye(len(normal))), norms
        except np.linalg.LinAlgError:
            continue
    raise ValueError(
        "the least-squares problem of the fit is singular: the model's results may be out of all "
        "scale"
    )


def solve_normal_equations(
    design: Float[np.ndarray, "rows columns"], targets: np.ndarray
) -> Float[np.ndarray, " columns"]:
    """The coefficients c that minimize |design c - targets|.

    One step of iterative refinement takes back most of the ridge's bias and of the rounding.
    """
    from scipy.linalg import cho_solve

    cholesky, norms = _factorize(design)
    coefficients = np.zeros(design.shape[1])
    for _ in range(2):
        residual = targets.ravel() - design @ coefficients
        right_side = residual @ design / norms
        coefficients += cho_solve((cholesky, True), right_side, check_finite=False) / norms
    return coefficients


def best_size(
    design: Float[np.ndarray, "rows columns"],
    targets: Float[np.ndarray, "points equations"],
    n_training: int,
    sizes: Sequence[int],
    goal: float,
) -> tuple[int, float]:
    """How many of the leading columns to take, among the rising `sizes`, and their error.

    The first `n_training` points are fitted, and the others validate. The choice is the smallest
    size whose error reaches the `goal`, or else is about as low as any.
    """
    n_validation = len(targets) - n_training
    predictions = _nested_predictions(design[:, : sizes[-1]], targets, n_training)
    of_sizes = predictions[np.array(sizes) - 1].reshape(len(sizes), n_validation, -1)
    squared_errors = ((of_sizes - targets[n_training:]) ** 2).mean(axis=-1)  # (sizes, points)

    n_counted = n_validation - math.ceil(_TRIMMED_SHARE * (n_validation - 1))
    errors = np.sqrt(np.sort(squared_errors)[:, :n_counted].mean(axis=1))
    is_acceptable = errors <= max(goal, errors.min() / _WORTHWHILE_FACTOR)
    smallest = int(is_acceptable.argmax())
    return sizes[smallest], float(errors[smallest])


def _nested_predictions(
    design: Float[np.ndarray, "rows columns"],
    targets: Float[np.ndarray, "points equations"],
    n_training: int,
) -> Float[np.ndarray, "columns validation_rows"]:
    """What the fits with the first 1, 2, 3, ... columns predict for the validation rows.

    One factorization serves them all. With the Cholesky factor L, the columns of design L^-T are
    orthonormal over the training rows, as after Gram-Schmidt. In that basis a further column leaves
    the earlier coefficients alone, so the predictions are a cumulative sum.
    """
    from scipy.linalg import solve_triangular

    n_training_rows = n_training * targets.shape[1]
    training = design[:n_training_rows]
    validation = design[n_training_rows:]
    cholesky, norms = _factorize(training)
    right_side = targets.ravel()[:n_training_rows] @ training

    stacked = np.vstack([right_side, validation]) / norms
    orthonormalized = solve_triangular(cholesky, stacked.T, lower=True, check_finite=False)
    coefficients = orthonormalized[:, :1]
    validation_columns = orthonormalized[:, 1:]
    return np.cumsum(coefficients * validation_columns, axis=0)


def robust_weights(
    design: Float[np.ndarray, "rows columns"],
    targets: Float[np.ndarray, "points equations"],
    applied: Float[np.ndarray, " points"],
    goal: float,
) -> Float[np.ndarray, " points"]:
    """A factor up to 1 for each point, by iteratively reweighted least squares.

    `design` and `targets` already hold the factors `applied`, which the result replaces. A point
    whose error is above a threshold gets the factor threshold / error. That happens near a crossing
    of electronic states, and plain least squares would spread the error there over all shapes.
    """
    n_equations = targets.shape[1]
    factors = applied
    for _ in range(_REWEIGHTINGS):
        row_factors = np.repeat(factors / applied, n_equations)
        coefficients = solve_normal_equations(
            row_factors[:, None] * design, row_factors * targets.ravel()
        )
        residuals = (targets.ravel() - design @ coefficients).reshape(targets.shape)
        errors = np.sqrt(np.mean(residuals**2, axis=1)) / applied
        threshold = _OUTLIER_FACTOR * max(np.median(errors), goal)
        factors = 1.0 / np.maximum(1.0, errors / threshold)
    return factors
