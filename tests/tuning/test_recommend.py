"""Plans against motions that are known exactly, or from SciPy."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import jaxmag as jm
from jaxmag.tuning.trial_runs import FrameGrid
from tests.support import HEH, START, cross_matrix, w_matrix

MASS, CHARGE = 2.0, 1.5
pytestmark = pytest.mark.usefixtures("unoptimized")


class Well(eqx.Module):
    """Harmonic, or chaotic with a `quartic` coupling.

    Beyond `edge` it is NaN. All wells share their compilations.
    """

    stiffness: jax.Array
    quartic: jax.Array
    edge: jax.Array

    def __call__(self, positions, field):
        x, y, _ = positions[0]
        energy = 0.5 * (self.stiffness * positions**2).sum() + self.quartic * (x * y) ** 2
        return energy * jnp.where(x < self.edge, 1.0, jnp.nan)


def well(stiffness=(1.0, 2.0, 0.3), quartic=0.0, edge=1e9):
    return jm.Model([MASS], [CHARGE], Well(*map(jnp.asarray, (stiffness, quartic, edge))))


BEGIN = jm.State([[1.0, 0.2, -0.4]], [[0.3, -0.8, 0.5]])


def steps_of(propagator, model, start, field, dt, steps):
    """Positions after each step, without a compilation for each number of steps."""
    found = [start.positions[None]]
    for _ in range(-(-steps // 500)):
        run = jm.simulate(
            model, start, field=field, dt=dt, steps=500, propagator=propagator, throw=False
        )
        found, start = [*found, run.positions[1:]], run.final
    return np.concatenate(found)[: steps + 1, 0]


def harmonic_error(propagator, dt, steps, stiffness, start, field):
    """The largest distance at any step from the exact motion, by the eigenvectors of its linear
    equations.
    """
    gyration = -CHARGE / MASS * np.asarray(cross_matrix(field))
    rates, modes = np.linalg.eig(
        np.block([[np.zeros((3, 3)), np.eye(3) / MASS], [-np.diag(stiffness), gyration]])
    )
    amplitudes = np.linalg.solve(modes, np.r_[start.positions[0], start.momenta[0]])
    exact = ((np.exp(dt * np.arange(steps + 1)[:, None] * rates) * amplitudes) @ modes[:3].T).real
    found = steps_of(propagator, well(stiffness), start, field, dt, steps)
    return np.linalg.norm(found - exact, axis=-1).max()


OVERESTIMATED = pytest.mark.xfail(
    strict=True, reason="for a run of a few steps, .error is more than three times too large"
)


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed", [*range(11), *(pytest.param(seed, marks=OVERESTIMATED) for seed in (11, 106))]
)
def test_the_plan_keeps_the_tolerance_at_every_step(seed):
    random = np.random.default_rng(seed)
    stiffness = random.uniform(0.1, 3.0, 3)
    field = random.normal(size=3) * 10 ** random.uniform(-2, 0.7)
    start = jm.State(*random.normal(size=(2, 1, 3)))
    duration = 10 ** random.uniform(0, 2.5)
    tolerance = 10 ** random.uniform(-7, -2)
    plan = jm.recommend(well(stiffness), start, field=field, duration=duration, tolerance=tolerance)
    error = harmonic_error(plan.propagator, plan.dt, plan.steps, stiffness, start, field)
    assert error <= tolerance and error / 3 < plan.error < 3 * error
    assert plan.dt * plan.steps == duration and plan.reached and not plan.extrapolated


def test_no_scheme_does_it_for_half_the_cost():
    stiffness = (1.0, 2.0, 0.3)
    field = np.array([0.0, 0.3, 1.0])
    plan = jm.recommend(well(stiffness), BEGIN, field=field, duration=400.0, tolerance=1e-4)
    for scheme in (jm.schemes.RK4, jm.schemes.TUNED_100, jm.schemes.M14):
        steps = int(0.6 * plan.evaluations / scheme.stages)
        assert (
            harmonic_error(jm.ExactKick(scheme), 400.0 / steps, steps, stiffness, BEGIN, field)
            > 1e-4
        )
    first, second = str(plan).splitlines()
    assert first.startswith(f"ExactKick(M14), {plan.steps:,} steps") and "whole duration" in second


@pytest.mark.parametrize("progress", [False, True])
def test_a_free_atom_needs_one_step(progress, capsys):
    plan = jm.recommend(
        well((0.0, 0.0, 0.0)), BEGIN, field=0.0, duration=2.0, tolerance=1e-9, progress=progress
    )
    assert plan.evaluations == 1 and plan.error < 1e-14
    assert (f"{plan.pilot_evaluations:,} evaluations" in capsys.readouterr().err) == progress


def test_chaos_is_reported_with_the_time_that_holds():
    model = well((0.1, 0.1, 0.1), quartic=4.0)
    start = jm.State([[1.0, 0.6, 0.0]], [[0.3, -0.8, 0.0]])
    with pytest.warns(UserWarning, match="out of reach"):
        plan = jm.recommend(model, start, field=0.1, duration=1e7, tolerance=1e-4)
    assert not plan.reached and plan.error == np.inf and plan.pilot_evaluations < 1e7

    def rate(_, y):
        (a, b, _) = y[:3]
        momentum = y[3:]
        force = -0.1 * y[:3] - 8.0 * a * b * np.array([b, a, 0.0])
        return np.r_[momentum / MASS, force + CHARGE / MASS * np.cross(momentum, [0.0, 0.0, 0.1])]

    # SciPy's solver, good to about 1e-13, follows for most of that time. Soon after it no two runs
    # agree.
    steps = round(0.7 * plan.holds_for / plan.dt)
    found = steps_of(plan.propagator, model, start, 0.1, plan.dt, 3 * steps)
    first = np.r_[start.positions[0], start.momenta[0]]
    exact = solve_ivp(rate, (0.0, steps * plan.dt), first, "DOP853", rtol=3e-14, atol=1e-15).y[
        :3, -1
    ]
    assert np.linalg.norm(found[steps] - exact) < 1e-4
    nudged = steps_of(
        plan.propagator,
        model,
        jm.State(start.positions + 1e-15, start.momenta),
        0.1,
        plan.dt,
        3 * steps,
    )
    assert np.abs(nudged - found).max() > 1e-4


def test_rounding_is_reported():
    with pytest.warns(UserWarning, match="out of reach"):
        plan = jm.recommend(well(), BEGIN, field=1.0, duration=1e6, tolerance=1e-13)
    assert 1.0 < plan.holds_for < 1e4 and plan.pilot_evaluations < 1e7
    with pytest.raises(ValueError, match="cannot be held even for"):
        jm.recommend(well(), BEGIN, field=1.0, duration=10.0, tolerance=1e-18)


def test_a_motion_that_fails_is_not_taken_for_chaos():
    with pytest.raises(ValueError, match=r"the run fails within 0\.\d+ fs at every step"):
        jm.recommend(
            well((0.0, 0.0, 0.0), edge=4.0), BEGIN, field=0.0, duration=100.0, tolerance=1e-3
        )


@pytest.mark.parametrize("budget", [150, 400, 1000, 5000])
def test_an_extrapolated_plan_holds(budget):
    stiffness = (1.0, 2.0, 0.3)
    field = np.array([0.0, 0.3, 1.0])
    plan = jm.recommend(
        well(stiffness), BEGIN, field=field, duration=2000.0, tolerance=1e-3, budget=budget
    )
    assert plan.extrapolated and "extrapolated" in str(plan) and plan.pilot_evaluations <= budget
    assert (
        1e-7 < harmonic_error(plan.propagator, plan.dt, plan.steps, stiffness, BEGIN, field) < 1e-3
    )


CALLS = []


class Outside(jm.AbstractModel):
    """The harmonic well behind a callback, which counts its calls."""

    masses: jax.Array
    charges: jax.Array

    differentiable_forces = False

    def evaluate(self, positions, field):
        def forces(x):
            CALLS.append(None)
            return -np.asarray(x)

        found = jax.pure_callback(
            forces, jax.ShapeDtypeStruct((1, 3), float), positions, vmap_method="sequential"
        )
        return jm.Evaluation(-0.5 * (found * positions).sum(), found)


@pytest.mark.slow
def test_an_outside_model_has_a_budget_and_the_hardest_run_decides():
    model = Outside(jnp.array([MASS]), jnp.array([CHARGE]))
    starts = jm.State(*(np.stack([0.01 * x, 5.0 * x]) for x in (BEGIN.positions, BEGIN.momenta)))
    fields = np.array([[0.0, 0.0, 0.0], [0.0, 1.0, 2.0]])
    CALLS.clear()
    plan = jm.recommend(model, starts, fields=fields, paired=True, duration=500.0, tolerance=1e-3)
    assert 1000 < len(CALLS) <= plan.pilot_evaluations <= 4000 and plan.extrapolated
    hardest = jm.State(starts.positions[1], starts.momenta[1])
    assert (
        1e-5
        < harmonic_error(plan.propagator, plan.dt, plan.steps, np.ones(3), hardest, fields[1])
        < 1e-3
    )


@given(
    duration=st.floats(1e-3, 1e9),
    share=st.floats(1e-6, 1.0),
    periods=st.floats(0.1, 1e7),
    least=st.floats(0, 1e5),
)
def test_the_steps_fill_the_duration_to_the_bit(duration, share, periods, least):
    grid = FrameGrid.over(share * duration, duration, duration / periods)
    steps = grid.total_frames * grid.substeps(least)
    assert (
        duration / steps * steps == duration
        and least - 1e-6 <= grid.substeps(least) <= 2 * least + 1
    )
    assert 1 <= grid.frames <= min(101, grid.total_frames)


@pytest.mark.parametrize(
    ("change", "error", "cause"),
    [
        ({"duration": 0.0}, ValueError, "duration must be positive"),
        ({"tolerance": -1.0}, ValueError, "tolerance must be positive"),
        ({"tolerance": np.nan}, ValueError, "finite"),
        ({"budget": 50}, ValueError, "budget ended"),
        ({"budget": 1000, "tolerance": 1e-16}, ValueError, "budget ended"),
        ({"budget": 2.5}, TypeError, "whole number"),
        ({"field": None}, TypeError, "either field"),
        ({"paired": True}, ValueError, "pass fields"),
        ({"start": START}, ValueError, "1 atoms"),
        ({"start": jm.State([[np.nan, 0, 0]], [[0, 0, 0]])}, ValueError, "finite"),
    ],
)
def test_bad_requests(change, error, cause):
    with pytest.raises(error, match=cause):
        jm.recommend(
            well(),
            **({"start": BEGIN, "field": 1.0, "duration": 100.0, "tolerance": 1e-3} | change),
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("field", "femtoseconds", "tolerance"), [(10.0, 500, 1e-6), (1000.0, 50, 1e-3)]
)
def test_heh_plus_against_scipy(field, femtoseconds, tolerance):
    duration, field = femtoseconds * jm.units.fs, np.array([0.0, 0.0, field])
    plan = jm.recommend(HEH, START, field=field, duration=duration, tolerance=tolerance)
    run = jm.simulate(
        HEH, START, field=field, dt=plan.dt, steps=plan.steps, propagator=plan.propagator
    )
    evaluate = jax.jit(
        lambda x: (lambda e: (e.forces, e.curvature))(HEH.evaluate(x.reshape(2, 3), field))
    )

    def rate(_, y):
        forces, curvature = evaluate(y[:6])
        return np.r_[
            y[6:] / np.repeat(np.asarray(HEH.masses), 3),
            np.ravel(forces) + w_matrix(HEH, curvature, field) @ y[6:],
        ]

    first = np.r_[np.ravel(START.positions), np.ravel(START.momenta)]
    times = np.asarray(run.times)
    exact = (
        solve_ivp(rate, times[[0, -1]], first, "DOP853", t_eval=times, rtol=1e-11, atol=1e-11)
        .y[:6]
        .T
    )
    error = np.linalg.norm(run.positions - exact.reshape(-1, 2, 3), axis=-1).max()
    assert error <= tolerance and error / 3 < plan.error < 3 * error
