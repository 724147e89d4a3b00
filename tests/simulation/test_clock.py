"""The clock decides where a run is cut into chunks, and no result shows it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmag as jm
from jaxmag import pacing
from tests.support import HEH, SHORT, START, TRAP, TRAP_START, assert_identical

pytestmark = pytest.mark.usefixtures("unoptimized")


def cut_both_ways(monkeypatch, call):
    """The result of `call` in chunks of one step, which equals that in one chunk."""
    results = []
    for seconds in (1e9, 0.0):
        monkeypatch.setattr(pacing, "CHUNK_SECONDS", seconds)
        results.append(call())
    assert_identical(*results)
    return results[-1]


def test_a_pause_is_no_frame(monkeypatch):
    """The energy is 1 too high for half of the period, and back at its start at the only frame."""
    model = jm.Model(
        [1.0], [0.0], lambda x, _: 0.5 * x[0, 0] ** 2 + jnp.where(x[0, 0] < 0.0, 1.0, 0.0)
    )
    start = jm.State([[0.01, 0.0, 0.0]], np.zeros((1, 3)))
    settings = {"field": 0.0, "dt": 2 * np.pi / 100, "steps": 100, "save_every": 100}
    run = cut_both_ways(monkeypatch, lambda: jm.simulate(model, start, **settings))
    assert run.status == jm.Status.OK
    np.testing.assert_allclose(run.positions[-1], start.positions, atol=1e-7)


def test_many_atoms_whose_energy_is_known_at_frames_only(monkeypatch):
    model = jm.Model(np.ones(256), np.ones(256), TRAP.energy)
    start = jm.State(*np.random.default_rng(0).normal(size=(2, 256, 3)))
    run = cut_both_ways(
        monkeypatch, lambda: jm.simulate(model, start, field=0.3, dt=0.1, steps=40, save_every=20)
    )
    np.testing.assert_allclose(
        run.final.drift, run.total_energy[-1] - run.total_energy[0], rtol=1e-9
    )


def test_runs_that_fail_between_frames(monkeypatch):
    collision = jm.State([[0, 0, 0], [0.75, 0, 0]], [[25.0, 0, 0], [-25.0, 0, 0]])
    run = cut_both_ways(
        monkeypatch, lambda: jm.simulate(HEH, collision, field=1.0, throw=False, **SHORT)
    )
    assert run.status == jm.Status.OUT_OF_RANGE

    runs = cut_both_ways(
        monkeypatch, lambda: jm.sweep(HEH, START, fields=[1, 1000], propagator=jm.ACM(), **SHORT)
    )
    assert runs.status.tolist() == [jm.Status.OK, jm.Status.DIVERGED]


def test_a_thermostat_that_fails(monkeypatch):
    bath = jm.Langevin(temperature=1.0, friction=1e-3, key=jax.random.key(0))
    settings = {
        "field": 0.0,
        "dt": 9.0,
        "steps": 60,
        "save_every": 6,
        "propagator": bath,
        "throw": False,
    }
    assert (
        cut_both_ways(monkeypatch, lambda: jm.simulate(TRAP, TRAP_START, **settings)).status
        == jm.Status.DIVERGED
    )


def test_the_file_of_a_failed_run_ends_at_the_failure(monkeypatch, tmp_path):
    def stored():
        path = tmp_path / "run.h5md"
        saved = jm.simulate_to_file(
            path, TRAP, TRAP_START, field=0.0, dt=9.0, steps=60, throw=False, overwrite=True
        )
        return saved.frames, saved.final, jm.load(path)

    frames, _, run = cut_both_ways(monkeypatch, stored)
    assert run.status == jm.Status.DIVERGED and frames <= len(run.times) + 1 < 60


def test_an_ensemble(monkeypatch):
    results = []
    for seconds in (1e3, 0.0):
        monkeypatch.setattr(pacing, "CHUNK_SECONDS", seconds)
        results.append(
            jm.ensemble(
                TRAP, [[0, 0, 0]], temperature=300.0, key=jax.random.key(0), samples=4, field=1.0
            )
        )
    assert_identical(*results)
