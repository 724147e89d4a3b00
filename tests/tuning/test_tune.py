import json

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxmag as jm
from jaxmag.tuning.bfgs import bounded_bfgs
from jaxmag.tuning.descent import descend
from jaxmag.tuning.parameters import Parameters
from tests.support import DT, HEH, LONG, START, TRAP, TRAP_START, approx


def starts(count, seed=0):
    return jm.thermal_state(HEH, np.tile(HEH.geometry, (count, 1, 1)), temperature=300.0, key=jax.random.key(seed))


def gain(propagator, field, start):
    """How many times lower the energy error is than that of EXP with VV, at equal force evaluations."""
    tuned = jm.simulate(HEH, start, field=field, dt=6 * DT, steps=40_000, save_every=4, propagator=propagator)
    return jm.simulate(HEH, start, field=field, **LONG).energy_error / tuned.energy_error


@given(stages=st.integers(1, 12), seed=st.integers(0, 1000))
def test_every_vector_is_a_palindromic_scheme(stages, seed):
    given = jm.EXP(jm.Scheme(np.full(stages + 1, 1 / (stages + 1)), np.full(stages, 1 / stages)))
    free = Parameters.of(given, None)
    scheme = free.build(given, np.random.default_rng(seed).normal(size=free.size)).scheme
    assert scheme.stages == stages
    for values in (scheme.a, scheme.b):
        assert values.sum() == approx(1.0, abs=1e-13) and (values == values[::-1]).all()


def cliff(vector):
    """Rosenbrock's valley, which ends in divergence just past its minimum."""
    x, y = vector
    return jnp.where(x < 1.02, (1 - x) ** 2 + 100 * (y - x * x) ** 2, jnp.inf)


@pytest.mark.parametrize(
    ("optimizer", "tolerance"), [(bounded_bfgs(), 1e-6), (optax.adam(0.2), 0.3), (optax.lbfgs(), 1e-4)]
)
def test_descent_survives_divergence(optimizer, tolerance):
    vectors, losses = descend(cliff, np.array([[0.9, 1.2], [0.0, 0.0]]), optimizer, 200, lambda: None)
    assert losses.shape == (200, 2) and (losses.min(axis=0) < losses[0]).all()
    assert cliff(vectors[0]) == approx(losses[:, 0].min())  # this one runs into the cliff
    np.testing.assert_allclose(vectors[1], 1.0, atol=tolerance)


def test_tuning_beats_verlet_at_100_b0(tmp_path):
    result = jm.tune(
        HEH,
        starts(4),
        field=100.0,
        dt=6 * DT,
        propagator=jm.ExactKick(jm.schemes.RK4),
        steps=100,
        guesses=4,
        iterations=150,
    )
    assert gain(result.propagator, 100.0, START) > 20
    assert (np.diff(result.losses) <= 0).all() and result.losses[-1] < result.losses[0] - 2
    assert result.errors.energy < result.given_errors.energy and result.errors.position < 1e-3
    assert len(jm.plot.losses(result).lines) == 5

    jm.save_propagator(tmp_path / "tuned.json", result)
    np.testing.assert_array_equal(jm.load_propagator(tmp_path / "tuned.json").scheme.a, result.propagator.scheme.a)
    assert json.loads((tmp_path / "tuned.json").read_text())["tuned_for"]["fields"] == [[0, 0, 100]]


def test_an_optimiser_that_climbs_gives_nothing_worse(unoptimized):
    given, climb = jm.ACM(coupling=0.7), optax.scale(0.01)

    def loss(runs):
        return runs.energy_error.sum()

    settings = {"dt": 0.1, "steps": 20, "iterations": 3, "guesses": 1}
    result = jm.tune(TRAP, TRAP_START, field=[1.0, 2.0], propagator=given, optimizer=climb, loss=loss, **settings)
    assert result.propagator.coupling == approx(0.7, rel=1e-12)
    assert result.errors.energy.shape == (2,)


def test_every_trial_diverges():
    with pytest.raises(RuntimeError, match="every trial of the tuning diverged"):
        jm.tune(HEH, START, field=1000.0, dt=DT, propagator=jm.ACM(), unseen=START)


@pytest.mark.parametrize(
    ("change", "cause"),
    [({"field": [1, 2, 3]}, "tilted"), ({"parameters": "coupling"}, "no parameter"), ({"guesses": 0}, "guesses")],
)
def test_bad_tuning(change, cause):
    with pytest.raises(ValueError, match=cause):
        jm.tune(HEH, START, **({"field": 1.0, "dt": DT, "propagator": jm.EXP(jm.schemes.OM)} | change))


@pytest.mark.parametrize(
    ("scheme", "field", "least"), [(jm.schemes.TUNED_100, 100.0, 50), (jm.schemes.TUNED_1000, 1000.0, 15)]
)
def test_shipped_schemes(scheme, field, least):
    assert gain(jm.ExactKick(scheme), field, START) > least
