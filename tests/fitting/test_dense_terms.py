"""The least squares behind every fitted quantity of 2 to 4 atoms."""

import numpy as np
import pytest

from jaxmag.fitting.dense_terms import Family, evaluate_monomials, fit_polynomials
from jaxmag.models.fitted.polynomial import term_exponents
from jaxmag.models.fitted.variables import VariableLayout


def smooth(x):
    return np.exp(0.5 * x[:, 0] - 0.2 * x[:, 1] * x[:, 2])


@pytest.mark.parametrize("seed", range(3))
def test_a_spike_at_the_edge_does_not_spoil_the_rest(seed):
    """A curvature has one where two states nearly cross."""
    layout = VariableLayout(n_atoms=2)
    x, unseen = np.random.default_rng(seed).uniform(-1.0, 1.0, (2, 1200, layout.n_variables))
    towards_corner = x[:, 0] + x[:, 1]
    spike = np.where(towards_corner > 1.5, 0.01 / (0.01 + (towards_corner - 1.7) ** 2), 0.0)
    targets = (smooth(x) + spike)[:, None]
    family = Family(np.ones((len(x), 1, 1, 1)), [np.eye(1)])
    robust = fit_polynomials(
        x, targets, np.ones(len(x)), [family], [(0, 1)], goal=1e-8, max_coefficients=600
    )
    exponents = term_exponents(layout, robust.degrees)
    plain = np.linalg.lstsq(evaluate_monomials(x, exponents), targets)[0]

    def error(coefficients):
        predicted = evaluate_monomials(unseen, exponents) @ coefficients
        return np.linalg.norm(predicted[:, 0] - smooth(unseen))

    assert error(robust.coefficients[0]) < 0.03 * error(plain)
