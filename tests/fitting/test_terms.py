"""The least squares behind every fitted quantity."""

import numpy as np
import pytest

from jaxmag.fitting.terms import Family, fit_terms, monomials
from jaxmag.models.fitted.polynomial import exponents


def smooth(x):
    return np.exp(0.5 * x[:, 0] - 0.2 * x[:, 1] * x[:, 2])


@pytest.mark.parametrize("seed", range(3))
def test_a_spike_at_the_edge_does_not_spoil_the_rest(seed):
    """A curvature has one where two states nearly cross."""
    x, others = np.random.default_rng(seed).uniform(-1.0, 1.0, (2, 1200, 3))
    spike = np.where(x[:, 0] + x[:, 1] > 1.5, 0.01 / (0.01 + (x[:, 0] + x[:, 1] - 1.7) ** 2), 0.0)
    values, family = (smooth(x) + spike)[:, None], Family(np.ones((len(x), 1, 1, 1)), [np.eye(1)])
    fit = fit_terms(x, values, np.ones(len(x)), [family], [(0, 1)], goal=1e-8, most=600)
    powers = exponents(1, fit.degrees)
    plain = np.linalg.lstsq(monomials(x, powers), values)[0]
    found, spoilt = (
        (monomials(others, powers) @ c)[:, 0] - smooth(others) for c in (fit.coefficients[0], plain)
    )
    assert np.linalg.norm(found) < 0.03 * np.linalg.norm(spoilt)
