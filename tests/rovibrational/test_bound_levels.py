"""Levels up to dissociation, `below`, and the honesty of `.error`."""

import math
import re

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxmag as jm
from jaxmag.rovibrational.advice import LevelOutOfReach
from jaxmag.rovibrational.field_free import field_free_levels
from tests.rovibrational.molecules import CM, lennard_jones, morse
from tests.support import approx

LIGHT = 38290.0, 4401.0, 1.401, (1.00783, 1.00783)
HEAVY = 34000.0, 364.7, 4.461, (22.9898, 34.9689)
SHALLOW = 99.5, 31.0, 7.1, (39.962, 39.962)


def morse_levels(depth, harmonic):
    """The closed form, in cm-1 from dissociation."""
    quanta = np.arange(0.5, 2 * depth / harmonic)
    return harmonic * quanta - (harmonic * quanta) ** 2 / (4 * depth) - depth


@pytest.mark.parametrize("well", [LIGHT, SHALLOW, pytest.param(HEAVY, marks=pytest.mark.slow)])
def test_every_level_of_a_morse_well(well):
    found = jm.levels(*morse(*well), field=0.0, below=math.inf, rotations=0)
    expected = morse_levels(*well[:2])
    assert found.vibration.tolist() == list(range(len(expected)))
    assert np.abs(found.energies / CM - expected).max() <= found.error < 1e-3


@settings(max_examples=6)
@given(st.integers(2, 25), st.floats(0.52, 1.48), st.floats(5.0, 60.0))
def test_the_last_level_is_found_however_weakly_it_is_bound(whole, rest, mass):
    depth = 2000.0
    harmonic = 2 * depth / (whole + rest)
    model, positions = morse(depth, harmonic, 8.0, (mass, mass))
    found = jm.levels(model, positions, field=0.0, below=math.inf, rotations=0)
    assert len(found.energies) == whole + 1
    assert np.abs(found.energies / CM - morse_levels(depth, harmonic)).max() <= found.error < 1e-3


def test_one_level_more_than_there_are_is_not_bound():
    found = jm.levels(*morse(*LIGHT), field=0.0, vibrations=17, rotations=0)
    assert found.energies[8] / CM == approx(-10018.3234, abs=1e-4)
    with pytest.raises(
        ValueError, match=r"v = 17, J = 0 is not bound\. Ask for at most vibrations 17"
    ):
        jm.levels(*morse(*LIGHT), field=0.0, vibrations=18, rotations=0)


def test_van_der_waals_molecules():
    argon = jm.levels(*lennard_jones(99.5, 7.1, 39.962), field=0.0, vibrations=6)
    assert argon[(argon.vibration == 5) & (argon.rotation == 0)].energies / CM == approx(
        -8.7643, abs=1e-4
    )
    helium = jm.levels(*lennard_jones(7.6, 5.6, 4.0026), field=0.0, below=math.inf)
    assert helium.energies / CM == approx([-0.0174], abs=1e-4)


def test_below_gives_all_bound_levels_of_every_j():
    """Against finite differences, whose count of negative eigenvalues needs no convergence."""
    from scipy.linalg import eigvalsh_tridiagonal

    model, positions = morse(*SHALLOW)
    found = jm.levels(model, positions, field=0.0, below=math.inf)
    lengths = np.linspace(4.0, 64.0, 6001)
    mass = float(model.masses[0]) / 2
    hop = 1 / (2 * mass * 0.01**2)
    curve = np.asarray(model.energy.at(lengths)) + 2 * hop

    counts = []
    for j in range(45):
        diagonal = curve + j * (j + 1) / (2 * mass * lengths**2)
        bound = eigvalsh_tridiagonal(diagonal, np.full(6000, -hop), "v", (-1.0, 0.0))
        counts.append(len(bound) * (2 * j + 1))
    assert np.bincount(found.rotation, minlength=45).tolist() == counts
    labels = list(
        zip(*(x.tolist() for x in (found.vibration, found.rotation, found.projection)), strict=True)
    )
    assert labels == sorted(set(labels))


def test_below_chooses_by_the_energy_without_a_field():
    ion = jm.load_surface("HeH+-wide")
    plain = jm.levels(ion, field=0.0, rotations=11)
    chosen = np.asarray(plain.wavenumbers) < 3500.0
    found = jm.levels(ion, field=0.2, below=3500.0)
    expected = jm.levels(ion, field=0.2, rotations=11)[chosen]
    assert found.rotation.tolist() == expected.rotation.tolist()
    assert np.abs(found.energies - expected.energies).max() / CM < found.error + expected.error
    assert len(jm.levels(ion, field=0.0, below=0.0).energies) == 1


def test_the_advice_for_below_works():
    ion = jm.load_surface("HeH+-wide")
    with pytest.raises(LevelOutOfReach, match="reaches past the model's range") as refusal:
        jm.levels(ion, field=0.0, below=math.inf)
    below = float(re.search(r"levels below ([\d.]+) cm-1", str(refusal.value))[1])
    assert below == refusal.value.below > 8000.0
    assert jm.levels(ion, field=0.0, below=below).error < 0.05


def test_a_rotation_that_tears_the_molecule_apart_is_refused():
    with pytest.raises(
        ValueError, match=r"not bound\. Ask for at most vibrations 1 with rotations 2"
    ):
        jm.levels(jm.load_surface("HeH+-wide"), field=0.5, vibrations=1, rotations=139)


def test_the_error_holds_what_the_end_of_the_range_adds():
    model, positions = morse(*LIGHT)

    def cut_off(x, b):
        length = jax.numpy.linalg.norm(x[1] - x[0])
        return jax.numpy.where(length < 2.8, model.energy(x, b), np.nan)

    short = jm.Model(model.masses, model.charges, cut_off)
    found = jm.levels(short, positions, field=0.0, vibrations=2, rotations=0)
    actual = np.abs(found.energies / CM - morse_levels(*LIGHT[:2])[:2]).max()
    assert 1e-4 < actual < found.error < 5 * actual


def test_a_second_well_has_one_rule_and_a_warning():
    light, positions = morse(20000.0, 2400.0, 1.9, (1.008, 1.008), dip=18000.0)
    model = jm.Model([7 * jm.units.amu] * 2, light.charges, light.energy)
    for vibrations in (2, 5):
        with pytest.warns(UserWarning, match=r"second well: its minima are at 1\.9. and 4\.[23]"):
            found = jm.levels(model, positions, field=0.0, vibrations=vibrations, rotations=0)
        assert found.energies[0] / CM == approx(-22924.04, abs=0.01)


def test_the_radial_functions_give_the_slopes_of_the_levels():
    """A deeper Morse well of the same shape, by Hellmann and Feynman's theorem."""
    found = field_free_levels(*morse(*LIGHT), vibrations=4, rotations=0)
    depth, harmonic = LIGHT[:2]
    deeper = [morse_levels(depth * s, harmonic * s**0.5)[:4] for s in (1.0001, 0.9999)]
    assert found.expectation(found.curve) / CM == approx((deeper[0] - deeper[1]) / 2e-4, rel=1e-7)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"below": -1.0}, "below must be a number from 0"),
        ({"below": math.nan}, "below must be a number from 0"),
        ({"below": math.inf}, "up to 5,000,000 levels"),
        ({"vibrations": 10**6}, "up to 5,000,000 levels"),
    ],
)
def test_requests_that_are_refused(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        jm.levels(*morse(*HEAVY), field=0.0, **arguments)
