"""`fit_surface` on analytic molecules: accuracy, checkpoints, and what it says when it cannot do
well.
"""

import json
import re
import signal
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmag as jm
from jaxmag import fit_surface
from tests.fitting.molecules import (
    ACETYLENE,
    AMMONIA,
    DIATOMIC,
    WATER,
    Acetylene,
    assert_symmetric,
    measured_errors,
    toy,
)
from tests.support import HEH, TRAP, assert_identical, python

QUIET = {"key": jax.random.key(0), "progress": False}
SMALL = {"fields": (0.0, 0.5), "max_points": 100, **QUIET}
RADICAL = toy(DIATOMIC, [2, 1], charge=1, spin=-0.5)


@pytest.fixture(scope="module")
def radical(tmp_path_factory):
    path = tmp_path_factory.mktemp("fit") / "radical.json"
    with warnings.catch_warnings(action="error"):
        return fit_surface(RADICAL, 1.1 * DIATOMIC, path=path, **SMALL), path


def assert_accurate(model, surface, forces, curvature, dipole):
    errors = measured_errors(model, surface)
    assert (
        errors["forces"] < forces and errors["curvature"] < curvature and errors["dipole"] < dipole
    )
    assert all(claimed > errors[name] / 3 for name, claimed in surface.errors._asdict().items())


def test_an_open_shell_ion(radical):
    surface, _ = radical
    assert_accurate(RADICAL, surface, 2e-6, 2e-6, 1e-5)
    assert (surface.spin_projection, surface.electrons, surface.total_charge) == (-0.5, 2.0, 1.0)
    assert surface.evaluations <= 100
    assert np.linalg.norm(surface.geometry[1] - surface.geometry[0]) == pytest.approx(1.8, abs=1e-5)


@pytest.mark.slow
def test_three_atoms():
    model = toy(WATER, [8, 1, 1])
    with warnings.catch_warnings(action="error"):
        surface = fit_surface(model, 1.05 * WATER, fields=(0.0, 0.2), **QUIET)
    assert surface.evaluations <= 600
    assert_accurate(model, surface, 2e-5, 1e-4, 1e-4)
    assert_symmetric(surface, [0, 2, 1], seed=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "positions", "orders"),
    [
        (toy(AMMONIA, [7, 1, 1, 1]), AMMONIA, [[0, 2, 3, 1], [0, 2, 1, 3]]),
        (
            toy(ACETYLENE, [1, 6, 6, 1], kind=Acetylene),
            ACETYLENE,
            [[3, 2, 1, 0], [3, 1, 2, 0], [0, 2, 1, 3]],
        ),
    ],
)
def test_four_atoms(model, positions, orders):
    surface = fit_surface(model, positions, fields=(0.0, 0.2), **QUIET)
    assert surface.evaluations <= 2000
    assert_accurate(model, surface, 2e-4, 1e-3, 1e-3)
    for seed, order in enumerate(orders):
        assert_symmetric(surface, order, seed)


def test_files_keep_the_surface(radical, tmp_path):
    surface, path = radical
    assert_identical(jm.load_surface(path), surface)
    heavy = surface.with_masses([6000.0, 3000.0])
    jm.save_surface(tmp_path / "heavy.json", heavy)
    loaded = jm.load_surface(tmp_path / "heavy.json")
    assert_identical(loaded, heavy)
    assert (loaded.errors, loaded.method, loaded.fields) == (surface.errors, "Toy", (0.0, 0.5))
    with pytest.raises(ValueError, match="in-plane"):
        jm.save_surface(tmp_path / "heavy.csv", heavy)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda c: c["fit"]["energy"]["coefficients"].pop(), "coefficients must have shape"),
        (lambda c: c["fit"]["energy"].update(degrees=[99]), "degrees"),
        (lambda c: c["fit"].update(orders=[[0, 0]]), "every atom once"),
        (lambda c: c.update(fields=[0.5, 0.1]), "low < high"),
        (lambda c: c.pop("errors"), "missing"),
        (lambda c: c.pop("fit"), "unfinished"),
        (lambda c: c.update(version=99), "upgrade"),
    ],
)
def test_spoilt_files(radical, tmp_path, spoil, cause):
    content = json.loads(radical[1].read_text())
    spoil(content)
    (tmp_path / "bad.json").write_text(json.dumps(content))
    with pytest.raises(ValueError, match=cause):
        jm.load_surface(tmp_path / "bad.json")


class Counted:
    """A plain object, which stops at its 60th call."""

    masses = RADICAL.masses
    charges = RADICAL.charges

    def __init__(self, calls):
        self.evaluate = lambda positions, field: self.counted(calls, positions, field)

    def counted(self, calls, positions, field):
        if next(calls) == 60:
            raise KeyboardInterrupt
        return RADICAL.evaluate(positions, field)


@pytest.mark.slow
def test_an_interrupted_fit_resumes(radical, tmp_path):
    calls = iter(range(1, 1000))
    settings = SMALL | {"path": tmp_path / "fit.json"}
    model = Counted(calls)
    with pytest.raises(KeyboardInterrupt):
        fit_surface(model, 1.1 * DIATOMIC, **settings)
    with pytest.raises(ValueError, match="unfinished, with 59 points"):
        jm.load_surface(settings["path"])
    with pytest.raises(FileExistsError, match="resume"):
        fit_surface(model, 1.1 * DIATOMIC, **settings)
    for change, name in (({"fields": (0, 0.4)}, "fields"), ({"key": jax.random.key(1)}, "key")):
        with pytest.raises(ValueError, match=f"differs in the {name}"):
            fit_surface(model, 1.1 * DIATOMIC, resume=True, **(settings | change))
    resumed = fit_surface(model, 1.1 * DIATOMIC, resume=True, **settings)
    # beside the interrupted call, two check the model
    assert next(calls) == resumed.evaluations + 4
    assert_identical(resumed, radical[0])  # which was made without a break, in threads


def test_another_model_cannot_resume(radical):
    other = toy(1.01 * DIATOMIC, [2, 1], charge=1, spin=-0.5)
    with pytest.raises(ValueError, match="another model"):
        fit_surface(other, 1.1 * DIATOMIC, path=radical[1], resume=True, **SMALL)


@pytest.mark.slow
def test_a_killed_fit_resumes(radical, tmp_path):
    code = """
import itertools, os, sys, time, jax
jax.config.update("jax_enable_x64", True)
from tests.fitting.molecules import Toy
from tests.fitting.test_fitting import *
calls, evaluate = itertools.count(), Toy.evaluate
def slowly(*arguments):
    time.sleep(0.1)
    return os.kill(os.getpid(), 9) if next(calls) == 60 else evaluate(*arguments)
Toy.evaluate = slowly
fit_surface(RADICAL, 1.1 * DIATOMIC, path=sys.argv[1], **SMALL)
"""
    path = tmp_path / "fit.json"
    process = python(code, path)
    process.communicate(timeout=300)
    assert process.returncode == -signal.SIGKILL
    assert 20 < json.loads(path.read_text())["evaluations"] <= 60
    assert_identical(
        fit_surface(RADICAL, 1.1 * DIATOMIC, path=path, resume=True, **SMALL), radical[0]
    )


def bond(positions):
    return jnp.linalg.norm(positions[1] - positions[0])


def diatomic(curve):
    return jm.Model([2000.0, 2000.0], [1.0, -1.0], lambda positions, field: curve(bond(positions)))


def two_states(d):
    return jnp.stack([0.2 * (d - 1.8) ** 2, 0.2 * (d - 1.9) ** 2 + 0.006])  # they cross at 2 bohr


@pytest.mark.slow
def test_a_crossing_is_reported():
    with pytest.warns(UserWarning, match=r"the fit is poor.*atom 1-atom 2 (1\.9|2\.0).*max_energy"):
        fit_surface(diatomic(lambda d: two_states(d).min()), DIATOMIC, **SMALL)


class Diabatic(jm.AbstractModel):
    """Afresh it takes the lower of two states.

    It keeps to the state of `previous`, but only over a short step.
    """

    masses: jax.Array
    charges: jax.Array

    def evaluate(self, positions, field, state=None):
        vector = np.asarray(positions[1] - positions[0])
        d = np.linalg.norm(vector)
        state = int(d > 2.0) if state is None else state
        pull = 0.4 * (d - (1.8, 1.9)[state]) * vector / d
        return jm.Evaluation(two_states(d)[state], [pull, -pull], memory=(state, d))

    def evaluate_from(self, positions, field, previous):
        if abs(bond(positions) - previous.memory[1]) > 0.08:
            raise ValueError(jm.Status.STATE_LOST.message)
        return self.evaluate(positions, field, previous.memory[0])


def test_one_electronic_state_is_followed():
    with warnings.catch_warnings(action="error"):
        surface = fit_surface(
            Diabatic(jnp.full(2, 2000.0), jnp.array([1.0, -1.0])),
            DIATOMIC,
            **SMALL | {"max_points": 150},
        )
    found = surface.evaluate(DIATOMIC * 2.1 / 1.8, 0.3)
    assert found.energy == pytest.approx(0.2 * 0.3**2, abs=1e-6)  # the upper state there
    assert found.curvature is None and found.dipole is None and surface.errors.dipole is None


@pytest.mark.slow
def test_a_second_well_is_reported():
    with pytest.warns(UserWarning, match=r"second well.*atom 1-atom 2 2\.6"):
        fit_surface(diatomic(lambda d: 0.4 * (d - 1.8) ** 2 * (d - 2.6) ** 2), DIATOMIC, **SMALL)


def test_a_molecule_that_comes_apart_is_refused():
    with pytest.raises(ValueError, match=r"comes apart.*Lower max_energy"):
        fit_surface(
            diatomic(lambda d: 0.01 * (1 - jnp.exp(1.8 - d)) ** 2),
            DIATOMIC,
            **SMALL | {"max_points": 400},
        )


def test_a_failing_model_is_located():
    with pytest.raises(ValueError, match=r"model failed at 5 of.*atom 1-atom 2 .*must be finite"):
        fit_surface(
            diatomic(lambda d: 0.2 * (d - 1.8) ** 2 + 0.0 * jnp.sqrt(1.9 - d)),
            0.95 * DIATOMIC,
            **SMALL,
        )


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"fields": 0.2}, "two strengths"),
        ({"fields": (0.2, 0.2)}, "low < high"),
        ({"fields": (-0.2, 0.2)}, "0 <= low"),
        ({"max_energy": 0}, "positive"),
        ({"key": 0}, "key"),
        ({"max_points": 10}, "at least"),
        ({"positions": WATER}, "shape"),
        ({"positions": None}, "pass positions"),
        ({"positions": 0 * DIATOMIC}, "on top of each other"),
        ({"resume": True}, "needs the path"),
        ({"dboc": True}, "gives no DBOC"),
        ({"model": TRAP}, "2 to 8 atoms"),
        ({"model": HEH}, "in a plane"),
        ({"model": jm.Model([1.0, 1.0], [1.0, 1.0], TRAP.energy)}, "shifted.*free molecule"),
    ],
)
def test_bad_requests(change, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        fit_surface(**{"model": RADICAL, "positions": DIATOMIC, **SMALL} | change)


@pytest.mark.slow
def test_a_range_of_bond_lengths(tmp_path):
    settings = SMALL | {
        "bond_lengths": (1.0, 4.0),
        "path": tmp_path / "wide.json",
        "max_points": 200,
    }
    surface = fit_surface(RADICAL, DIATOMIC, **settings)
    for length in (1.0, 1.5, 2.9, 4.0):
        found, exact = (
            x.evaluate(DIATOMIC * length / 1.8, [0.3, 0.0, 0.2]) for x in (surface, RADICAL)
        )
        assert abs(found.energy - exact.energy) < 1e-5
    with pytest.raises(ValueError, match="left the shapes"):
        surface.evaluate(DIATOMIC * 4.01 / 1.8, 0.0)
    assert_identical(fit_surface(RADICAL, DIATOMIC, resume=True, **settings), surface)
    for change, cause in (
        ({"bond_lengths": (2.0, 4.0)}, "around the bond"),
        ({"max_energy": 0.1}, "leave one"),
    ):
        with pytest.raises(ValueError, match=cause):
            fit_surface(RADICAL, DIATOMIC, **settings | change)


def test_a_fit_says_what_it_will_cost_and_refuses_what_the_memory_cannot_hold(monkeypatch, capsys):
    fit_surface(RADICAL, 1.1 * DIATOMIC, **SMALL | {"progress": True})
    assert re.search(r"Up to \d+ points in about \d+ min, .* in \d.\d GB", capsys.readouterr().err)
    monkeypatch.setattr("jaxmag.workflows.fit_surface.host_memory", lambda: 5 * 10**8)
    with pytest.raises(ValueError, match=r"needs about .* has 0.5 GB"):
        fit_surface(RADICAL, DIATOMIC, **SMALL)


@pytest.mark.slow
def test_warnings_point_at_the_users_line():
    """In a process of its own, since the checker of annotations adds frames to the stack."""
    code = """
import warnings, jax, jax.numpy as jnp
jax.config.update("jax_enable_x64", True)
from tests.fitting.test_fitting import DIATOMIC, SMALL, bond, jm, two_states
def energy(positions, field):  # with a crossing, and NaN beyond 0.03 B0
    return two_states(bond(positions)).min() + 0.0 * jnp.sqrt(1e-3 - field @ field)
model = jm.Model([2000.0, 2000.0], [1.0, -1.0], energy)
with warnings.catch_warnings(record=True) as caught:
    jm.fit_surface(model, DIATOMIC, **SMALL | {"fields": (0.0, 0.01)})
for warning in caught:
    print(warning.filename, warning.message)
"""
    printed, _ = python(code).communicate(timeout=300)
    assert "<string> the field's effect" in printed
    assert "<string> the fit is poor" in printed
