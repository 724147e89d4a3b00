"""Tesla without its T, angstrom for bohr, and 32 bits for 64."""

import copy
import pickle
import warnings

import ase.build
import jax
import numpy as np
import pytest
from ase.calculators.emt import EMT

import jaxmag as jm
from tests.support import HEH, START, approx

pytestmark = pytest.mark.usefixtures("unoptimized")

WATER = ase.build.molecule("H2O")
BRIEF = {"dt": 1.0, "steps": 1}


def at_rest(positions):
    return jm.State(positions, np.zeros_like(positions))


@pytest.mark.parametrize("name", ["H2O", "H2", "N2", "CH4", "LiH", "HeH+"])
def test_angstrom_for_bohr_is_warned_of_and_bohr_is_not(name):
    found = jm.read_molecule(name)
    model = jm.HartreeFock(found.symbols, "STO-3G", charge=found.charge)
    with pytest.warns(UserWarning, match="look like angstrom"):
        jm.properties(model, found.positions / jm.units.angstrom, field=0.0)
    with warnings.catch_warnings(action="error"):
        jm.properties(model, 0.8 * found.positions, field=0.1)


def test_a_run_from_the_positions_of_ase():
    with pytest.warns(UserWarning, match="look like angstrom"):
        jm.simulate(jm.HartreeFock("O H H", "STO-3G"), at_rest(WATER.positions), field=0.0, **BRIEF)
    np.testing.assert_allclose(
        jm.read_geometry(WATER).positions, WATER.positions * jm.units.angstrom
    )


@pytest.mark.filterwarnings("ignore:every bond")
@pytest.mark.parametrize(
    ("positions", "field", "cause"),
    [
        (WATER.positions, 0.1, "look like angstrom"),
        (WATER.positions[[1, 0, 2]] * jm.units.angstrom, 0.1, "its order, O H H"),
        (WATER.positions * jm.units.angstrom, 23505.0, "23505T?"),
        (WATER.positions * jm.units.angstrom, 1e6, "wider range"),
        (WATER.positions * 3.0, 0.1, "less energy"),
    ],
)
def test_a_surface_names_the_likely_cause(positions, field, cause):
    water = jm.load_surface("water")
    for call in (
        lambda: water.evaluate(positions, field),
        lambda: jm.simulate(water, at_rest(positions), field=field, **BRIEF),
    ):
        with pytest.raises(ValueError, match=cause):
            call()


@pytest.mark.filterwarnings("error")
def test_a_field_beyond_the_basis_is_warned_of_and_strong_sound_ones_are_not():
    with pytest.warns(UserWarning, match="cannot describe a field of 10000 B0.*10000T?"):
        jm.HartreeFock("H H", "STO-3G").energy(HEH.geometry, 1e4)
    jm.HartreeFock("H H", "cc-pVDZ", uncontracted=True).energy([[0, 0, 0], [0, 0, 0.8]], 5.0)
    jm.simulate(HEH, START, field=1000.0, **BRIEF)


def test_what_was_unpickled_without_64_bits_is_refused():
    with jax.enable_x64(False):
        model, start = pickle.loads(pickle.dumps((HEH, START)))
    for call in (
        lambda: model.evaluate(HEH.geometry, 0.1),
        lambda: jm.simulate(model, START, field=1.0, **BRIEF),
        lambda: jm.simulate(HEH, start, field=1.0, **BRIEF),
    ):
        with pytest.raises(ValueError, match="32 bits"):
            call()


@pytest.mark.parametrize(
    "duplicate", [copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model))]
)
def test_a_calculator_can_be_copied(duplicate):
    model = jm.ASEModel(ase.Atoms("Cu2", [[0, 0, 0], [2.2, 0, 0]], calculator=EMT()), [0.5, 0.5])
    assert duplicate(model).evaluate(model.geometry, 0.0).energy == approx(
        model.evaluate(model.geometry, 0.0).energy
    )
