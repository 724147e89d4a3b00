"""Fits to the electronic models: an open shell, the DBOC, and a state that cannot be fitted."""

import jax
import numpy as np
import pytest

import jaxmag as jm
from tests.support import DATA, approx

BOND = np.array([[0.0, 0.0, 0.0], [0.0, 0.0, 1.9]])
SETTINGS = {"key": jax.random.key(0), "progress": False, "max_points": 110}


@pytest.mark.slow
def test_an_open_shell_with_the_dboc():
    def cation(symbols):
        return jm.HartreeFock(symbols, "6-31G", charge=1, spin_projection=-0.5)

    light = jm.fit_surface(
        cation("H H"), BOND, fields=(0.0, 0.1), max_energy=0.005, dboc=True, **SETTINGS
    )
    positions = np.array([[0.3, -0.2, 0.1], [1.5, 1.1, 1.0]])
    field = np.array([0.02, -0.05, 0.06])
    for symbols in ("H H", "H D", "T D"):
        surface = light.with_masses(symbols)
        model = cation(symbols)
        dboc = jm.properties(model, positions, field=field).dboc
        assert dboc > 5e-5
        expected = model.evaluate(positions, field).energy + dboc
        assert surface.evaluate(positions, field).energy == approx(expected, abs=2e-7)
        assert np.abs(surface.evaluate(surface.geometry, 0.0).forces).max() < 1e-7
    assert light.spin_projection == -0.5 and "DBOC" in light.describe()
    momenta = np.ones((2, 3))
    assert light.pseudomomentum(positions, momenta, field) == approx(
        model.pseudomomentum(positions, momenta, field), abs=1e-6
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("error", "ignore:the electronic state that is followed")
def test_an_orbitally_degenerate_state_is_reported():
    """The pi state of OH is split by the field along the bond, but not across it."""
    hydroxyl = jm.HartreeFock("O H", "sto-3g", spin_projection=-0.5)
    with pytest.raises(
        (ValueError, UserWarning),
        match=r"O1-H2 \d.*(degenerate|cross)|(degenerate|cross).*O1-H2 \d",
    ):
        jm.fit_surface(hydroxyl, BOND, fields=(0.01, 0.1), **SETTINGS)


@pytest.mark.parametrize(
    ("name", "tesla", "points"),
    [("H2", 10.0, 110), pytest.param("H3+", 45.0, 600, marks=pytest.mark.slow)],
)
def test_the_fields_of_a_laboratory_have_their_effect(name, tesla, points, unoptimized):
    found = jm.read_molecule(name)
    strongest = tesla * jm.units.tesla
    model = jm.HartreeFock(found.symbols, "STO-3G", charge=found.charge)
    surface = jm.fit_surface(
        model, found.positions, fields=(0.0, strongest), **SETTINGS | {"max_points": points}
    )
    assert surface.fields == (0.0, strongest) and (surface.charge, surface.multiplicity) == (
        found.charge,
        1,
    )
    for field in strongest * np.array([[0.6, 0.0, 0.8], [0.0, 0.1, 0.0]]):
        ours, exact = (
            jm.properties(one, surface.geometry, field=field) for one in (surface, model)
        )
        assert ours.magnetic_moment == approx(
            exact.magnetic_moment, abs=0.01 * np.abs(exact.magnetic_moment).max()
        )
        np.testing.assert_allclose(ours.berry_charges, exact.berry_charges, atol=1e-3)


@pytest.mark.slow
def test_a_narrow_range_keeps_the_models_spin():
    model = jm.HartreeFock("H H", "STO-3G", charge=1, spin_projection=-0.5)
    assert jm.fit_surface(model, BOND, fields=(0.5, 0.6), **SETTINGS).spin_projection == -0.5


@pytest.mark.slow
def test_a_fit_from_linear_water_finds_the_bent_minimum():
    model = jm.HartreeFock("O H H", "STO-3G")
    surface = jm.fit_surface(
        model,
        np.outer([0, 1.8, -1.8], [0, 0, 1]),
        fields=(0.0, 0.1),
        **SETTINGS | {"max_points": 300},
    )
    assert surface.evaluate(surface.geometry, 0.0).energy == approx(-74.96590, abs=1e-5)


@pytest.mark.slow
def test_a_fit_across_the_split_of_the_spins_follows_the_lower_state_and_so_comes_apart():
    model = jm.HartreeFock("H H", "STO-3G", unrestricted=True)
    with pytest.raises(ValueError, match=r"comes apart.*the spins split"):
        jm.fit_surface(
            model,
            0.7 * BOND,
            fields=(0.0, 0.1),
            max_energy=0.15,
            key=jax.random.key(0),
            progress=False,
        )


def test_properties_of_a_surface_give_the_dboc_apart(unoptimized):
    surface = jm.load_surface(DATA / "93a5b6e/fit.json")
    model = jm.HartreeFock("He H", "6-31G", charge=1)
    ours, exact = (jm.properties(one, surface.geometry, field=0.05) for one in (surface, model))
    assert [ours.energy, ours.dboc] == approx([exact.energy, exact.dboc], abs=1e-7)
    assert surface.evaluate(surface.geometry, 0.05).energy == approx(
        ours.energy + ours.dboc, abs=1e-12
    )
