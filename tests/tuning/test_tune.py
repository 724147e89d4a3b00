import json

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm

import jaxmag as jm
from jaxmag.tuning.descent import bounded_bfgs, descend
from jaxmag.tuning.parameters import Parameters
from tests.support import DT, HEH, LONG, START, TRAP, TRAP_START, approx, w_matrix


def starts(count, seed=0):
    return jm.thermal_state(
        HEH, np.tile(HEH.geometry, (count, 1, 1)), temperature=300.0, key=jax.random.key(seed)
    )


def gain(propagator, field, start):
    """How many times lower the energy error is than that of EXP with VV, at equal force
    evaluations.
    """
    tuned = jm.simulate(
        HEH, start, field=field, dt=6 * DT, steps=40_000, save_every=4, propagator=propagator
    )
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
    ("optimizer", "tolerance"),
    [
        (bounded_bfgs(), 1e-6),
        (optax.adam(0.2), 0.3),
        pytest.param(optax.lbfgs(), 1e-4, marks=pytest.mark.slow),
    ],
)
def test_descent_survives_divergence(optimizer, tolerance, unoptimized):
    vectors, losses = descend(
        cliff, np.array([[0.9, 1.2], [0.0, 0.0]]), optimizer, 200, lambda: None
    )
    assert losses.shape == (200, 2) and (losses.min(axis=0) < losses[0]).all()
    assert cliff(vectors[0]) == approx(losses[:, 0].min())  # this one runs into the cliff
    np.testing.assert_allclose(vectors[1], 1.0, atol=tolerance)


def quick(starts, **changes):
    """A short tuning in the harmonic trap. These share their compilations."""
    settings = {
        "field": 2.0,
        "dt": 0.8,
        "propagator": GIVEN,
        "steps": 20,
        "iterations": 30,
        "guesses": 1,
    }
    return jm.tune(TRAP, starts, **(settings | changes))


GIVEN = jm.ExactKick(jm.Scheme([0.25, 0.5, 0.25], [0.5, 0.5]))
TWO = jm.State(*np.random.default_rng(0).normal(size=(2, 2, 1, 3)))
OTHERS = jm.State(*np.random.default_rng(1).normal(size=(2, 2, 1, 3)))


def trap_errors(propagator, starts, steps):
    """What a report should hold, from the exact motion in the trap at 2 B0."""
    runs = jm.sweep(TRAP, starts, fields=[2.0], dt=0.8, steps=steps, propagator=propagator)[0]
    generator = np.block(
        [[np.zeros((3, 3)), np.eye(3) / 2.0], [-np.eye(3), w_matrix(TRAP, None, [0, 0, 2.0])]]
    )
    flows = expm(0.8 * np.arange(steps + 1)[:, None, None] * generator)
    exact = np.einsum(
        "tij,sj->sti", flows[:, :3], np.c_[starts.positions[:, 0], starts.momenta[:, 0]]
    )
    energy = 0.5 * (runs.positions**2).sum(axis=(2, 3)) + 0.25 * (runs.momenta**2).sum(axis=(2, 3))
    distance = np.linalg.norm(runs.positions[:, :, 0] - exact, axis=-1).max(axis=1)
    return [np.sqrt(np.mean(x**2)) for x in (np.std(energy, axis=1), distance)]


@pytest.mark.slow
def test_the_report_is_true_and_unseen_starts_do_not_choose(unoptimized, tmp_path):
    result = quick(TWO, unseen=OTHERS)
    plain = quick(TWO)
    np.testing.assert_array_equal(result.propagator.scheme.a, plain.propagator.scheme.a)
    assert (
        "unseen starts" in str(result) and "unseen" not in str(plain) and "also chose" in str(plain)
    )
    for errors, propagator in ((result.errors, result.propagator), (result.given_errors, GIVEN)):
        np.testing.assert_allclose(
            np.ravel(errors), trap_errors(propagator, OTHERS, result.steps), rtol=1e-5
        )
    assert (np.diff(result.losses) <= 0).all() and len(jm.plot.losses(result).lines) == 2

    jm.save_propagator(tmp_path / "tuned.json", result)
    np.testing.assert_array_equal(
        jm.load_propagator(tmp_path / "tuned.json").scheme.a, result.propagator.scheme.a
    )
    record = json.loads((tmp_path / "tuned.json").read_text())["tuned_for"]
    assert (
        record["fields"] == [[0, 0, 2]]
        and record["position_error"] == result.errors.position.tolist()
    )


@pytest.mark.slow
def test_each_loss_finds_the_best_of_a_scan(unoptimized):
    """K = 2 has one free coefficient."""
    scan = [
        trap_errors(jm.ExactKick(jm.Scheme([a, 1 - 2 * a, a], [0.5, 0.5])), TWO, 160)
        for a in np.arange(0.1, 0.3, 0.004)
    ]
    energy, position = (
        trap_errors(quick(TWO, loss=loss).propagator, TWO, 160) for loss in ("energy", "position")
    )
    assert energy[0] < 1.1 * np.min(scan, axis=0)[0] and position[1] < 1.1 * np.min(scan, axis=0)[1]
    assert energy[0] < position[0] and position[1] < energy[1]


@pytest.mark.slow
def test_an_optimiser_that_climbs_gives_nothing_worse(unoptimized):
    result = quick(TWO, optimizer=optax.scale(1e-4), iterations=3)
    assert result.propagator is GIVEN and (np.diff(result.trial_losses[:, 0]) > 0).all()


def test_every_trial_diverges(unoptimized):
    with pytest.raises(RuntimeError, match="every trial of the tuning diverged"):
        quick(TWO, dt=12.0)


@pytest.mark.slow
def test_a_result_that_fails_on_the_held_back_starts_is_not_returned(unoptimized):
    # finite from the given starts, and not from the later points that are held back
    def training_only(runs):
        return jnp.where(
            (runs.positions[0, :, 0] == TWO.positions).all(), runs.energy_error.sum(), jnp.inf
        )

    with pytest.raises(RuntimeError, match="failed on the held-back starts"):
        quick(TWO, loss=training_only, iterations=2)


def test_a_model_without_derivatives_is_refused_before_it_is_evaluated():
    calls = []

    class Outside:
        masses, charges = [2.0], [1.5]

        def evaluate(self, positions, field):
            shape = jax.ShapeDtypeStruct((1, 3), float)
            forces = jax.pure_callback(
                lambda x: calls.append(x) or -x, shape, positions, vmap_method="sequential"
            )
            return jm.Evaluation(-0.5 * (forces * positions).sum(), forces)

    declared = type("Declared", (Outside,), {"differentiable_forces": False})
    for model in (Outside(), declared()):
        with pytest.raises(NotImplementedError, match=r"cannot be differentiated.*recommend"):
            jm.tune(model, TRAP_START, field=1.0, dt=0.1, propagator=GIVEN)
    assert not calls


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"parameters": "coupling"}, "no parameter"),
        ({"guesses": 0}, "guesses"),
        ({"loss": "orbit"}, "loss must be"),
    ],
)
def test_bad_tuning(change, cause):
    with pytest.raises(ValueError, match=cause):
        quick(TWO, **change)


@pytest.mark.slow
def test_a_tilted_field_is_refused():
    with pytest.raises(ValueError, match="tilted"):
        jm.tune(HEH, START, field=[1, 2, 3], dt=DT, propagator=GIVEN)


@pytest.mark.slow
def test_tuning_beats_verlet_at_100_b0():
    effort = {"steps": 100, "guesses": 4, "iterations": 150}
    result = jm.tune(
        HEH, starts(4), field=100.0, dt=6 * DT, propagator=jm.ExactKick(jm.schemes.RK4), **effort
    )
    assert gain(result.propagator, 100.0, START) > 20
    assert result.errors.energy < result.given_errors.energy and result.errors.position < 1e-3


@pytest.mark.slow
def test_a_tuned_coupling_holds_at_other_energies():
    """At 10 B0 these starts do best in a narrow window, where hotter ones diverge."""
    tuned = jm.tune(HEH, starts(8), field=10.0, dt=DT, propagator=jm.ACM(), iterations=5).propagator
    others = starts(8, seed=2)
    for scale in (0.5, 1.0, 1.5):
        batch = jm.State(others.positions, scale * others.momenta)
        found, usual = (
            jm.simulate(HEH, batch, field=10.0, propagator=p, **LONG).energy_error
            for p in (tuned, jm.ACM())
        )
        assert (found**2).mean() < (usual**2).mean()
