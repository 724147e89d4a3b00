"""Bayesian linear regression that chooses its own damping, and sets outliers aside.

The data are d = A c + noise. Each coefficient has a Gaussian prior about zero, whose width falls
from one to the next: sigma_k = scale ratio^k. The scale, the ratio and the noise are those that
make the data likeliest, which is MacKay's evidence approximation. So a few data fix a few
coefficients and leave the rest near zero, while the covariance still counts them all.

The data are lines in cm-1, for which the constants are tuned.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

LEAST_NOISE = 1e-5  # about the error of the levels themselves
_NOISES = LEAST_NOISE * 2.0 ** np.arange(28)
_SCALES = np.geomspace(1e-3, 1e7, 61)
_RATIOS = np.array([0.15, 0.25, 0.4, 0.6, 0.9])
# These decide where the data are too few to: each costs this much evidence for a factor of e.
_USUAL_NOISE = 1e-3
_NOISE_PENALTY = 0.5
_USUAL_RATIO = 0.4
_RATIO_PENALTY = 1.0

# An outlier has this prior probability, and misses by a Cauchy distribution of this width. A line
# is then set aside at about six standard deviations.
_OUTLIER_SHARE = 0.01
_OUTLIER_WIDTH = 10.0
_LEAST_OUTLIER = 1e-3  # no line that misses by less is set aside
_MOST_OUTLIERS = 0.25  # as a share of the data
_ELIMINATION_STEPS = 8


class Data(NamedTuple):
    """The matrix A, the values d, and the uncertainties that are stated for them, or 0."""

    matrix: Float[np.ndarray, "data coefficients"]
    values: Float[np.ndarray, " data"]
    uncertainties: Float[np.ndarray, " data"]


class Posterior(NamedTuple):
    """The result of a fit.

    Attributes:
        coefficients: The most probable ones.
        covariance_root: R, for the covariance R R^T of the coefficients.
        noise: The scatter of the data beyond their stated uncertainties.
        is_kept: False for the outliers.
        log_evidence: The logarithm of the probability of all data.
    """

    coefficients: Float[np.ndarray, " coefficients"]
    covariance_root: Float[np.ndarray, "coefficients coefficients"]
    noise: float
    is_kept: Bool[np.ndarray, " data"]
    log_evidence: float


def robust_fit(data: Data, least_noise: float) -> Posterior:
    """The fit to all data but the outliers, which are found by backward elimination.

    One outlier inflates the noise and so hides the next. The elimination therefore goes on for some
    steps, and the evidence chooses among them afterwards.
    """
    n_data = len(data.values)
    most_outliers = int(_MOST_OUTLIERS * n_data)
    most_per_step = math.ceil(most_outliers / _ELIMINATION_STEPS)
    fits = [_fit(data, np.ones(n_data, bool), least_noise)]
    for _ in range(min(most_outliers, _ELIMINATION_STEPS)):
        is_kept = fits[-1].is_kept.copy()
        misses, spreads = _leave_one_out(data, fits[-1])
        studentized = np.where(is_kept, np.abs(misses) / spreads, 0.0)
        worst = np.argsort(-studentized)[:most_per_step]
        is_kept[worst[studentized[worst] >= studentized.max() / 2]] = False
        fits.append(_fit(data, is_kept, least_noise))
    best = max(fits, key=lambda fit: fit.log_evidence)

    misses, spreads = _leave_one_out(data, best)
    log_if_sound = -0.5 * (misses / spreads) ** 2 - np.log(math.sqrt(2 * math.pi) * spreads)
    is_sound = (log_if_sound > _log_if_outlier(misses)) | (np.abs(misses) < _LEAST_OUTLIER)
    is_kept = best.is_kept | is_sound
    return best if (is_kept == best.is_kept).all() else _fit(data, is_kept, least_noise)


def _log_if_outlier(misses: np.ndarray) -> np.ndarray:
    cauchy = _OUTLIER_WIDTH / (math.pi * (_OUTLIER_WIDTH**2 + misses**2))
    return np.log(_OUTLIER_SHARE * cauchy)


def _leave_one_out(data: Data, fit: Posterior) -> tuple[np.ndarray, np.ndarray]:
    """By how much a fit without each datum misses it, and the standard deviation of that miss."""
    residuals = data.values - data.matrix @ fit.coefficients
    noise_variances = data.uncertainties**2 + fit.noise**2
    fit_variances = ((data.matrix @ fit.covariance_root) ** 2).sum(axis=1)
    leverages = np.minimum(fit_variances / noise_variances, 1.0 - 1e-12)
    misses = np.where(fit.is_kept, residuals / (1.0 - leverages), residuals)
    variances = np.where(
        fit.is_kept, noise_variances / (1.0 - leverages), noise_variances + fit_variances
    )
    return misses, np.sqrt(variances)


def _fit(data: Data, is_kept: np.ndarray, least_noise: float) -> Posterior:
    """The fit to the kept data, with the noise and the prior of the highest evidence."""
    matrix, values, uncertainties = (array[is_kept] for array in data)
    n_coefficients = matrix.shape[1]
    most_noise = 2.0 * max(np.abs(values).max(), least_noise, LEAST_NOISE)
    first, last = np.searchsorted(_NOISES, [min(least_noise, _NOISES[-1]), most_noise])
    noises = _NOISES[first : last + 1]
    weights = 1.0 / np.hypot(uncertainties, noises[:, None])  # (noise, datum)
    shapes = _RATIOS[:, None] ** np.arange(n_coefficients)  # (ratio, coefficient)

    # A QR decomposition of [A | d] leaves as few rows as there are columns, with the same squares.
    augmented = np.column_stack([matrix, values])
    padding = np.zeros((len(noises), n_coefficients + 1, n_coefficients + 1))
    weighted = np.concatenate([weights[:, :, None] * augmented, padding], axis=1)
    triangles = np.asarray(np.linalg.qr(weighted, mode="r"))  # (noise, row, column)
    unexplained = triangles[:, -1, -1] ** 2

    # These have the axes (noise, ratio, ...).
    left, singular_values, right = np.linalg.svd(triangles[:, None, :-1, :-1] * shapes[:, None])
    projections = np.einsum("nrik,ni->nrk", left, triangles[:, :-1, -1])
    variances = 1.0 + (_SCALES[:, None] * singular_values[:, :, None]) ** 2  # (..., scale, k)
    misfits = (projections[:, :, None] ** 2 / variances + np.log(variances)).sum(axis=-1)

    of_noise = (np.log(weights) - 0.5 * math.log(2 * math.pi)).sum(axis=1) - 0.5 * unexplained
    of_noise -= _NOISE_PENALTY * np.abs(np.log(noises / _USUAL_NOISE))
    of_ratio = -_RATIO_PENALTY * np.abs(np.log(_RATIOS / _USUAL_RATIO))
    log_evidences = of_noise[:, None, None] + of_ratio[:, None] - 0.5 * misfits
    noise, ratio, scale = np.unravel_index(log_evidences.argmax(), log_evidences.shape)

    # The columns are the directions in which the prior and the data are both independent.
    directions = _SCALES[scale] * shapes[ratio][:, None] * right[noise, ratio].T
    shrinkage = 1.0 / variances[noise, ratio, scale]
    gains = _SCALES[scale] * singular_values[noise, ratio] * shrinkage
    coefficients = directions @ (gains * projections[noise, ratio])
    misses_of_outliers = (data.values - data.matrix @ coefficients)[~is_kept]
    log_evidence = log_evidences.max() + _log_if_outlier(misses_of_outliers).sum()
    return Posterior(
        coefficients=coefficients,
        covariance_root=directions * np.sqrt(shrinkage),
        noise=float(noises[noise]),
        is_kept=is_kept,
        log_evidence=float(log_evidence),
    )
