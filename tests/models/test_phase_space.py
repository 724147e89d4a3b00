import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxmag as jm
from tests.support import approx, assert_identical

MASSES = np.array([2.0, 3.0])
CHARGES = np.array([1.0, -0.5])
FIELD = np.array([0.2, -0.1, 0.7])
START = jm.State([[0.0, 0.1, 0.0], [1.2, 0.0, 0.2]], [[0.3, 0.5, -0.2], [-0.4, 0.2, 0.3]])
UPPER = np.triu(np.random.default_rng(0).normal(size=(6, 6)), 1)


class Energy(eqx.Module):
    strength: jax.Array

    def __call__(self, x, p, field):
        d = jnp.linalg.norm(x[1] - x[0])
        return (
            (d - 1.0) ** 2
            + self.strength * jnp.exp(-d) * (p[0] @ p[0] + p[0] @ p[1])
            + 0.02 * (p[1] @ p[1]) ** 2
        )


def curvature(x, p, field):
    return 0.1 * (UPPER - UPPER.T) * field[2] * (1.0 + jnp.sin(x[0, 0] + p[1, 1]))


def coupled(strength=0.3):
    return jm.PhaseSpaceModel(
        MASSES, CHARGES, Energy(jnp.asarray(strength)), curvature, lambda x, p, _: x[0] + p[1]
    )


MODEL = coupled()
METHOD = jm.ACM(jm.schemes.RK4, 0.5)
SETTINGS = {"field": FIELD, "dt": 0.1, "save_every": 2, "propagator": METHOD}


@pytest.fixture(scope="module")
def exact():
    """The positions and the velocities at t = 4, from the equations as they are written."""

    @jax.jit
    def rates(y):
        x, p = y.reshape(2, 2, 3)
        by_x, v = jax.grad(
            lambda x, p: (p**2 / MASSES[:, None]).sum() / 2 + MODEL.energy(x, p, FIELD), (0, 1)
        )(x, p)
        lorentz = CHARGES[:, None] * jnp.cross(v, FIELD)
        return jnp.concatenate(
            [v.ravel(), (lorentz - by_x).ravel() + curvature(x, p, FIELD) @ v.ravel()]
        )

    first = np.ravel([START.positions, START.momenta])
    end = solve_ivp(lambda _, y: rates(y), (0.0, 4.0), first, "DOP853", rtol=1e-13, atol=1e-14).y[
        :, -1
    ]
    return end[:6].reshape(2, 3), np.asarray(rates(end))[:6].reshape(2, 3)


@pytest.mark.parametrize(
    ("scheme", "order", "steps"), [("VV", 2, 100), ("RK4", 4, 20), ("S10", 6, 10)]
)
def test_the_orders_against_scipy(exact, scheme, order, steps, unoptimized):
    method = jm.ACM(getattr(jm.schemes, scheme), 0.5)
    errors = []
    for count in (steps, 2 * steps):
        run = jm.simulate(MODEL, START, field=FIELD, dt=4.0 / count, steps=count, propagator=method)
        errors.append(
            [
                np.abs(run.positions[-1] - exact[0]).max(),
                np.abs(run.velocities[-1] - exact[1]).max(),
            ]
        )
    np.testing.assert_allclose(np.log2(np.divide(*errors)), order, atol=0.3)
    assert run.energy_error < 10 * errors[1][0]


def test_a_relativistic_charge_gyrates_more_slowly(tmp_path, unoptimized):
    c, field = 137.036, 3.0
    model = jm.PhaseSpaceModel(
        [1.0], [1.0], lambda x, p, _: c * jnp.sqrt((p**2).sum() + c**2) - (p**2).sum() / 2
    )
    start = jm.State([[0, 0, 0]], [[3**0.5 * c, 0, 0]])
    run = jm.simulate(
        model, start, field=field, dt=0.1, steps=400, propagator=jm.ACM(jm.schemes.S10, 1.0)
    )
    angles = np.unwrap(np.arctan2(run.velocities[:, 0, 1], run.velocities[:, 0, 0]))
    assert -angles[-1] / run.times[-1] == approx(field / 2, rel=1e-9)
    np.testing.assert_allclose(np.linalg.norm(run.velocities, axis=-1), c * 3**0.5 / 2, rtol=1e-8)
    found = jm.spectrum(run)
    assert np.trapezoid(found.intensities, found.wavenumbers) == approx(0.75 * c**2, rel=1e-4)


def test_an_energy_that_ignores_the_momenta_gives_the_run_of_a_model(unoptimized):
    plain = jm.Model(
        MASSES, CHARGES, lambda x, b: MODEL.energy(x, 0 * x, b), lambda x, b: curvature(x, x, b)
    )
    same = jm.PhaseSpaceModel(
        MASSES, CHARGES, lambda x, _, b: plain.energy(x, b), lambda x, _, b: plain.curvature(x, b)
    )
    one, other = (jm.simulate(model, START, steps=40, **SETTINGS) for model in (plain, same))
    for name in ("positions", "momenta", "velocities", "total_energy"):
        np.testing.assert_allclose(getattr(one, name), getattr(other, name), atol=1e-13)


def test_the_gradient_of_a_sweep_by_a_parameter(unoptimized):
    @jax.jit
    @jax.value_and_grad
    def end(strength):
        runs = jm.sweep(
            coupled(strength), START, fields=[0.1, 0.7], dt=0.1, steps=20, propagator=METHOD
        )
        return (runs.positions[:, -1] * runs.velocities[:, -1]).sum()

    assert end(0.3)[1] == approx((end(0.30001)[0] - end(0.29999)[0]) / 2e-5, rel=1e-7)


def test_runs_continue_and_files_keep_the_true_velocities(tmp_path, unoptimized):
    import ase.io
    import MDAnalysis

    whole = jm.simulate(MODEL, START, steps=40, **SETTINGS)
    np.testing.assert_allclose(
        whole.velocities[5], MODEL.velocities(whole.positions[5], whole.momenta[5], FIELD)
    )
    np.testing.assert_allclose(whole.dipoles, whole.positions[:, 0] + whole.momenta[:, 1])
    later = jm.simulate(
        MODEL, jm.simulate(MODEL, START, steps=20, **SETTINGS).final, steps=20, **SETTINGS
    )
    assert_identical(later.positions, whole.positions[10:])
    for steps in (20, 40):
        jm.simulate_to_file(
            tmp_path / "run.xyz", MODEL, START, steps=steps, resume=True, **SETTINGS
        )
    for name, tolerance in (("run.xyz.h5md", 1e-13), ("run.xyz", 1e-6)):
        loaded = jm.load(tmp_path / name)
        for series in ("positions", "momenta", "velocities", "total_energy"):
            np.testing.assert_allclose(
                getattr(loaded, series), getattr(whole, series), atol=tolerance
            )
    speeds = np.asarray(whole.velocities[-1]) * jm.units.ps / jm.units.angstrom
    np.testing.assert_allclose(
        ase.io.read(tmp_path / "run.xyz").get_velocities() * 1e3 * ase.units.fs, speeds, rtol=1e-5
    )
    with MDAnalysis.coordinates.H5MD.H5MDReader(str(tmp_path / "run.xyz.h5md")) as reader:
        np.testing.assert_allclose(reader[-1].velocities, speeds, rtol=1e-5)


def test_recommend_gives_acm_and_keeps_the_tolerance(exact, unoptimized):
    plan = jm.recommend(MODEL, START, field=FIELD, duration=4.0, tolerance=1e-6)
    run = jm.simulate(
        MODEL, START, field=FIELD, dt=plan.dt, steps=plan.steps, propagator=plan.propagator
    )
    assert (
        "coupling=" in repr(plan)
        and 1e-9 < np.linalg.norm(run.positions[-1] - exact[0], axis=-1).max() < 1e-6
    )


@pytest.mark.slow
def test_tune_improves_the_scheme_and_the_coupling():
    given = jm.ACM(jm.schemes.OM, 3.0)
    tuned = jm.tune(
        MODEL, START, field=FIELD, dt=0.3, propagator=given, steps=10, iterations=20, guesses=4
    )
    assert (
        tuned.errors.energy < tuned.given_errors.energy / 2
        and np.isfinite(tuned.errors.position).all()
    )


KEY = jax.random.key(0)


@pytest.mark.parametrize(
    "call",
    [
        lambda: jm.simulate(MODEL, START, field=1.0, dt=0.1, steps=1),
        lambda: jm.sweep(
            MODEL, START, fields=[1.0], dt=0.1, steps=1, propagator=jm.FilteredVerlet()
        ),
        lambda: jm.Langevin(temperature=1.0, friction=1.0, key=KEY).init(MODEL, START, 1.0),
        lambda: jm.thermal_state(MODEL, START.positions, temperature=1.0, key=KEY),
        lambda: jm.ensemble(MODEL, START.positions, temperature=1.0, key=KEY, samples=2, field=1.0),
        lambda: jm.normal_modes(MODEL, START.positions, field=1.0),
        lambda: jm.mode_scan(MODEL, START.positions, fields=[1.0]),
        lambda: jm.levels(MODEL, START.positions, field=1.0),
        lambda: jm.properties(MODEL, START.positions, field=1.0),
        lambda: jm.cyclotron_frequency(MODEL, START.positions, field=1.0),
        lambda: jm.temperature(MODEL, jm.simulate(MODEL, START, steps=2, **SETTINGS)),
        lambda: jm.fit_surface(MODEL, START.positions, fields=(0, 1), key=KEY),
        lambda: jm.tune(MODEL, START, field=1.0, dt=0.1, propagator=jm.EXP(jm.schemes.RK4)),
    ],
)
def test_what_assumes_p_over_m_is_refused(call, unoptimized):
    with pytest.raises(TypeError, match=r"velocity is p/M.*ACM"):
        call()
