"""Each form of W against matrix functions in 40 digits."""

import functools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxmag as jm
from jaxmag.models.evaluation import PlanarCurvature
from jaxmag.propagators.gyration import gyration
from jaxmag.propagators.gyration.exponential import exponential
from tests.support import approx, no_energy, w_matrix

FORMS = ("bare", "planar", "dense")
PAIR = jm.Model([4.0, 1.0], [2.0, -1.0], no_energy)


def curvature_of(form, numbers):
    numbers = jnp.asarray(numbers)
    if form == "planar":
        return PlanarCurvature(tuple(numbers[0]))
    return None if form == "bare" else numbers - numbers.T


@functools.partial(jax.jit, static_argnums=0)
def functions(form, numbers, field, h, v):
    w = gyration(PAIR, jm.Evaluation(0.0, v, curvature_of(form, numbers)), field)
    return jnp.stack([w.exp(h, v), w.phi1(h, v), w.resolvent(h, v), h * w.apply(v)])


def check(form, numbers, field, h, v):
    dense = jm.Evaluation(0.0, v, curvature_of(form, numbers)).curvature
    x = h * w_matrix(PAIR, dense, field)
    with mpmath.workdps(40):
        bordered = mpmath.expm(
            mpmath.matrix(np.block([[x, v.reshape(6, 1)], [np.zeros(7)]]).tolist())
        )
        inverse = mpmath.lu_solve(mpmath.eye(6) - mpmath.matrix(x.tolist()), v.ravel().tolist())
    bordered = np.array(bordered.tolist(), float)
    expected = [
        bordered[:6, :6] @ v.ravel(),
        bordered[:6, 6],
        np.array(inverse.tolist(), float).ravel(),
        x @ v.ravel(),
    ]
    # Rounding hW alone moves the phase by its size times the precision.
    tolerance = 1e-14 * (1.0 + np.abs(x).max()) * np.abs(v).max()
    np.testing.assert_allclose(
        functions(form, numbers, field, h, v).reshape(4, 6), expected, rtol=0, atol=tolerance
    )


@pytest.mark.parametrize("form", FORMS)
@given(
    seed=st.integers(0, 2**32 - 1),
    size=st.floats(-5, 1.5) | st.floats(-1, 7),
    sign=st.sampled_from([-1, 1]),
)
def test_exact_to_round_off_at_any_size(form, seed, size, sign):
    random = np.random.default_rng(seed)
    field = random.normal(size=3) * ([0, 0, 1] if form == "planar" else 1)
    check(form, random.normal(size=(6, 6)), field, sign * 10.0**size, random.normal(size=(2, 3)))


@pytest.mark.slow
@pytest.mark.parametrize("h", [0.3, 1.9, 40.0, 1e4])
@pytest.mark.parametrize(
    "elements",
    [
        (0, 0, 0, 0, 0, 0),
        (4, 0, 0, 0, 0, 0),
        (4, 0, 0, 0, 0, 1),
        (4, 0, 0, 0, 0, -1),
        (1, 1, 0, 0, 0, 1e-9),
    ],
)
def test_planar_singular_and_degenerate(elements, h):
    numbers = np.tile(np.array(elements, float), (6, 1))
    field = np.zeros(3)
    v = np.arange(6.0).reshape(2, 3)
    check("planar", numbers, field, h, v)
    np.testing.assert_allclose(
        *slopes("planar", numbers, field, h, v, 1e-5 / h), rtol=1e-6, atol=1e-7
    )


@functools.partial(jax.jit, static_argnums=0)
def reverse(form, numbers, field, h, v):
    return jax.grad(lambda n, b: (functions(form, n, b, h, v)[:3] * v).sum(), (0, 1))(
        numbers, field
    )


def slopes(form, numbers, field, h, v, step):
    """The derivative along one direction, by reverse mode and by differences."""
    along = np.random.default_rng(0).normal(size=(6, 6))
    up = np.array([0.0, 0.0, 1.0])
    by_numbers, by_field = reverse(form, numbers, field, h, v)
    high, low = (
        (functions(form, numbers + s * along, field + s * up, h, v)[:3] * v).sum()
        for s in (step, -step)
    )
    return (by_numbers * along).sum() + by_field @ up, (high - low) / (2 * step)


@pytest.mark.parametrize("form", [*FORMS[:2], pytest.param("dense", marks=pytest.mark.slow)])
@pytest.mark.parametrize(("strength", "h"), [(0.0, 1.0), (1.0, 0.05), (1.0, 0.6), (1.0, 20.0)])
def test_derivatives(form, strength, h, unoptimized):
    random = np.random.default_rng(1)
    numbers = strength * random.normal(size=(6, 6))
    field = np.array([0, 0, strength])
    v = random.normal(size=(2, 3))
    np.testing.assert_allclose(*slopes(form, numbers, field, h, v, 1e-6), rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("angle", [10.5, 42.0, 1e6])
@pytest.mark.parametrize("blocks", [1, 6], ids=["series", "expm"])
def test_exponentials_where_jax_alone_is_inexact(angle, blocks):
    matrix = jnp.kron(jnp.eye(blocks), jnp.array([[0.0, angle], [-angle, 0.0]]))
    assert jax.jit(exponential)(matrix)[0, 0] == approx(np.cos(angle), abs=2e-15 * angle)
