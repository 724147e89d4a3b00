import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxmag as jm
from tests.analysis.systems import KT, as_run, assert_mean
from tests.support import (
    DT,
    HEH,
    OBLIQUE,
    SHORT,
    START,
    TRAP,
    TRAP_START,
    WAVY,
    WAVY_START,
    approx,
    slope,
    w_matrix,
)

pytestmark = pytest.mark.usefixtures("unoptimized")


@pytest.mark.parametrize(
    ("propagator", "order"),
    [(jm.EXP(), 2), pytest.param(jm.ExactKick(jm.schemes.RK4), 4, marks=pytest.mark.slow)],
)
def test_pseudomomentum_error_falls_at_the_order(propagator, order):
    steps = DT * np.array([0.5, 1.0, 2.0])
    errors = []
    for dt in steps:
        run = jm.simulate(
            HEH, START, field=10.0, propagator=propagator, **(SHORT | {"dt": dt, "steps": 2400})
        )
        values = jm.pseudomomentum(HEH, run)[: round(50 * DT / dt) + 1]
        errors.append(np.abs(values - values[0]).max())
    assert slope(steps, errors) == approx(order, abs=0.3)


def test_pseudomomentum_needs_a_model_that_defines_it():
    with pytest.raises(ValueError, match="does not define"):
        jm.pseudomomentum(TRAP, jm.simulate(TRAP, TRAP_START, field=1.0, dt=0.1, steps=20))


def test_centre_bond_and_drift_of_a_sweep():
    runs = jm.sweep(HEH, START, fields=[0.0, 10.0, 20.0], **SHORT)
    straight = (
        HEH.masses @ START.positions + np.outer(runs.times[0], START.momenta.sum(axis=0))
    ) / HEH.masses.sum()
    np.testing.assert_allclose(jm.center_of_mass(runs)[0], straight, atol=1e-13)
    np.testing.assert_allclose(jm.bond_lengths(runs)[:, 0], 1.45576)
    assert jm.pseudomomentum(HEH, runs).shape == (3, 11, 3)
    tilted = eqx.tree_at(lambda run: run.total_energy, runs, 2.0 + 3e-7 * runs.times)
    np.testing.assert_allclose(jm.energy_drift(tilted), 3e-7)


def test_angular_momentum_about_an_oblique_field_is_conserved():
    run = jm.simulate(TRAP, TRAP_START, field=OBLIQUE, dt=0.1, steps=20)
    values = np.asarray(jm.angular_momentum(TRAP, run))
    axis = OBLIQUE / np.linalg.norm(OBLIQUE)
    x = np.asarray(run.positions)[:, 0]
    p = np.asarray(run.momenta)[:, 0]
    np.testing.assert_allclose(values, np.cross(x, p + 0.75 * np.cross(OBLIQUE, x)) @ axis)
    assert np.ptp(values) < 0.01 * np.ptp(np.cross(x, p) @ axis)


def test_temperature_counts_the_degrees_of_freedom():
    def thermal_run(masses, free):
        momenta = (
            np.random.default_rng(0).normal(size=(4000, len(masses), 3))
            * np.sqrt(KT * masses)[:, None]
            * free
        )
        run = as_run(np.arange(4000.0), 0.0 * momenta, momenta / 2.0, OBLIQUE)
        return dataclasses.replace(run, masses=jnp.asarray(masses))

    for model, free in ((HEH, [1, 1, 0]), (WAVY, [1, 1, 1]), (TRAP, [1, 1, 1])):
        masses = np.asarray(model.masses)
        run = thermal_run(masses, np.array(free))
        assert_mean(jm.temperature(model, run), 300.0)
        assert_mean(jm.temperature(model, run, center_of_mass=True), 300.0)
        if len(masses) > 1:
            flying = dataclasses.replace(run, momenta=run.momenta + masses[:, None] * free)
            np.testing.assert_allclose(
                jm.temperature(model, flying), jm.temperature(model, run), rtol=1e-6
            )


def test_bond_angles():
    angles = np.array([1e-9, 0.4, 1.82, np.pi])
    arms = np.stack([0.0 * angles, np.sin(angles), np.cos(angles)], axis=-1)
    positions = np.stack([0.0 * arms, 0.0 * arms + [0.0, 0.0, 1.8], 2.5 * arms], axis=1) + np.array(
        [1.0, 0.0, 0.0]
    )
    run = dataclasses.replace(
        as_run(np.arange(4.0), positions, positions, OBLIQUE), symbols=("O", "H", "H")
    )
    np.testing.assert_allclose(jm.bond_angles(run, 1, "O", 2), angles, rtol=1e-12)
    for atoms, cause in (
        (("H", "O", 2), r"any of the atoms \[1, 2\]"),
        ((1, 0, 1), "three different"),
    ):
        with pytest.raises(ValueError, match=cause):
            jm.bond_angles(run, *atoms)


def test_a_run_as_ase_atoms():
    runs = jm.sweep(HEH, START, fields=[0.0, 10.0, 20.0], **SHORT)
    frames = jm.to_ase(runs[1])
    run = runs[1]
    assert len(frames) == 11 and frames[-1].get_chemical_formula() == "HHe"
    assert frames[-1].get_distance(0, 1) == approx(0.529177 * jm.bond_lengths(run)[-1])
    assert frames[-1].get_total_energy() == approx(27.211386 * run.total_energy[-1])
    with pytest.raises(ValueError, match="pick one"):
        jm.to_ase(runs)


@pytest.mark.slow
def test_cyclotron_frequency():
    assert jm.cyclotron_frequency(TRAP, [[0, 0, 0]], field=OBLIQUE) == approx(
        0.75 * np.linalg.norm(OBLIQUE)
    )
    w = w_matrix(WAVY, WAVY.evaluate(WAVY_START.positions, OBLIQUE).curvature, OBLIQUE)
    assert jm.cyclotron_frequency(WAVY, WAVY_START.positions, field=OBLIQUE) == approx(
        np.abs(np.linalg.eigvals(w)).max()
    )
    assert DT * jm.cyclotron_frequency(HEH, field=1.0) == approx(2.2e-3, rel=0.03)
    runs = jm.sweep(HEH, START, fields=[0.0, 10.0, 20.0], **SHORT)
    np.testing.assert_allclose(
        DT * jm.cyclotron_frequency(HEH, runs), [0.0, 2.2e-2, 4.4e-2], rtol=0.05
    )


def test_geometry_optimisation():
    relaxed = jm.optimize_geometry(HEH, [[0, 0, 0], [1.2, 1.6, 0]], field=0.1)
    assert jnp.linalg.norm(relaxed[1] - relaxed[0]) == approx(1.45576, abs=1e-5)
    with pytest.raises(RuntimeError, match="did not converge"):
        jm.optimize_geometry(HEH, [[0, 0, 0], [1.2, 1.6, 0]], field=0.1, max_steps=1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the result is NaN")
def test_plots_have_units_and_mark_failures():
    runs = jm.sweep(HEH, START, fields=[1.0, 1000.0], propagator=jm.ACM(), dt=DT, steps=240)
    for draw, source, unit in (
        (jm.plot.energy_error, runs, "hartree"),
        (jm.plot.spectrum, runs, "cm"),
        (jm.plot.orbit, runs, "bohr"),
        (jm.plot.energy, HEH, "hartree"),
        (jm.plot.charges, HEH, "(e)"),
    ):
        ax = Figure().subplots()
        assert draw(source, ax) is ax and unit in ax.get_ylabel() and "(" in ax.get_xlabel()
        assert any("failed" in label for label in ax.get_legend_handles_labels()[1]) == (
            source is runs
        )
    np.testing.assert_allclose(jm.plot.energy_error(runs).lines[0].get_ydata(), runs.energy_error)
