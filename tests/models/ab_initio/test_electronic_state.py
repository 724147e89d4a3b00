"""Which state a call is in, how it is handed on, and what becomes of it at an instability."""

import ase.io
import jax
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import jaxmag as jm
from tests.london.peers import WATER, bond
from tests.support import approx

pytestmark = pytest.mark.usefixtures("unoptimized")


def length(positions):
    return np.linalg.norm(np.diff(positions, axis=-2), axis=-1)[..., 0]


@pytest.mark.filterwarnings("error")
def test_an_unrestricted_run_leaves_the_restricted_saddle_and_dissociates():
    model = jm.HartreeFock("H H", "STO-3G", unrestricted=True)
    momentum = np.sqrt(0.25 * model.masses[0])
    start = jm.State(bond(1.35, 0.0), [[0, 0, -momentum], [0, 0, momentum]])
    run = jm.simulate(model, start, field=0.0, dt=4.0, steps=60, save_every=4)
    assert (np.diff(length(run.positions)) > 0.0).all() and length(run.positions)[-1] > 3.5
    assert run.potential_energy == approx([model.energy(x, 0.0) for x in run.positions], abs=1e-8)
    assert model.energy(bond(3.12), 0.0) == approx(-0.9473, abs=2e-4)


@pytest.mark.filterwarnings("error")
def test_an_optimisation_ends_where_a_cold_start_finds_no_force():
    model = jm.HartreeFock("N N", "STO-3G", unrestricted=True)
    relaxed = jm.optimize_geometry(model, bond(1.8, 0.0), field=0.0)
    found = model.evaluate(relaxed, 0.0)
    assert length(relaxed) == approx(2.20659, abs=1e-5) and found.energy == approx(
        -107.50192126, abs=1e-8
    )
    assert np.abs(found.forces).max() < 1e-6


@pytest.fixture(scope="module")
def crossed():
    """A state that another crosses on the way to its minimum: the model, the model in that state,
    and the minimum.
    """
    model = jm.FCI("H H", "6-31G", root=3)
    with pytest.warns(UserWarning, match="states cross.*in_state"):
        relaxed = jm.optimize_geometry(model, bond(1.6, 0.0), field=0.0)
    return model, model.in_state(model.evaluate(bond(1.6, 0.0), 0.0)), np.asarray(relaxed)


@pytest.mark.filterwarnings("error")
def test_a_state_is_handed_on_to_properties_and_modes(crossed):
    model, held, relaxed = crossed
    assert np.abs(jm.properties(model, relaxed, field=0.0).forces).max() > 0.1
    assert np.abs(jm.properties(held, relaxed, field=0.0).forces).max() < 1e-6
    energies = [
        held.energy(bond(length(relaxed) + step, 0.0), 0.0) for step in (-0.005, 0.0, 0.005)
    ]
    frequency = np.sqrt(np.diff(energies, 2)[0] / 0.005**2 / (model.masses[0] / 2))
    assert jm.normal_modes(held, relaxed, field=0.0).wavenumbers[-1] == approx(
        frequency / jm.units.inverse_cm, rel=1e-4
    )


def test_a_runs_end_brings_its_state_to_recommend_and_its_invariants_tell_of_another(crossed):
    model, held, relaxed = crossed
    run = jm.simulate(held, jm.State(relaxed, np.ones((2, 3))), field=0.0, dt=2.0, steps=2)
    with pytest.warns(UserWarning, match="another electronic state"):
        jm.pseudomomentum(model, run)
    settings = {"field": 0.0, "duration": 20.0, "tolerance": 1e-8, "budget": 3000}
    ours = jm.recommend(model, run.final, **settings)
    theirs = jm.recommend(held, run.final, **settings)
    assert (ours.steps, ours.error) == (theirs.steps, theirs.error)


@pytest.mark.slow
def test_a_state_is_handed_on_to_an_ensemble(crossed):
    _, held, relaxed = crossed
    starts = jm.ensemble(
        held, relaxed, temperature=300.0, key=jax.random.key(0), samples=16, field=0.0
    )
    assert length(starts.positions).mean() == approx(length(relaxed), abs=0.1)


@pytest.mark.parametrize("seed", range(3))
def test_a_state_turns_with_the_molecule(seed):
    turn = Rotation.random(rng=seed).as_matrix()
    field = np.array([0.0, 0.1, 0.2])
    for model, positions in (
        (jm.HartreeFock("O H H", "6-31G*", charge=1, spin_projection=-0.5), WATER),
        (jm.FCI("H H H", {"H": "6-31G**"}, charge=1, root=2), 0.8 * WATER),
    ):
        first = model.evaluate(positions, field)
        assert model.in_state(first).energy(positions @ turn.T, turn @ field) == approx(
            first.energy, abs=1e-9
        )


def test_a_degenerate_radical_has_the_lines_of_pyscf():
    model = jm.HartreeFock("N C O", "STO-3G", spin_projection=-0.5)
    with pytest.warns(UserWarning, match="degenerate"):
        relaxed = jm.optimize_geometry(model, np.outer([-2.35, 0.0, 2.25], [0, 0, 1]), field=0.0)
        lines = jm.infrared_lines(model, relaxed, field=0.0)
    assert lines.wavenumbers[-4:] == approx([346.8, 367.0, 1008.0, 1711.0], abs=0.1)


@pytest.mark.parametrize("name", ["t.extxyz", "t.h5md"])
@pytest.mark.parametrize(
    ("symbols", "charge", "spin"), [("H H", 0, -1.0), ("He H", 1, 0.0), ("H H", 1, 0.5)]
)
def test_files_keep_the_charge_and_the_spin(name, symbols, charge, spin, tmp_path):
    model = jm.HartreeFock(symbols, "STO-3G", charge=charge, spin_projection=spin)
    run = jm.simulate(model, jm.State(bond(1.8), np.zeros((2, 3))), field=0.1, dt=2.0, steps=1)
    jm.save(tmp_path / name, run)
    stated = charge, 2 * abs(spin) + 1, spin
    for found in (
        jm.load(tmp_path / name),
        jm.read_molecule(tmp_path / name, frame=-1),
        jm.read_molecule(jm.to_ase(run)[0]),
    ):
        assert (found.charge, found.multiplicity, found.spin_projection) == stated
    np.testing.assert_array_equal(jm.load(tmp_path / name).charges, model.charges)
    ase.io.write(tmp_path / "t.com", jm.to_ase(run)[-1])
    assert f"\n{charge} {stated[1]:g}\n" in (tmp_path / "t.com").read_text()
    if stated[:2] != (0, 1):
        with pytest.warns(UserWarning, match="read_molecule"):
            jm.read_geometry(tmp_path / "t.com")
