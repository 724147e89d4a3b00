"""Fits to the electronic models: an open shell, the DBOC, and a state that cannot be fitted."""

import jax
import numpy as np
import pytest

import jaxmag as jm
from tests.support import approx

BOND = np.array([[0.0, 0.0, 0.0], [0.0, 0.0, 1.9]])
SETTINGS = {"key": jax.random.key(0), "progress": False, "max_points": 110}


@pytest.mark.slow
def test_an_open_shell_with_the_dboc():
    def cation(symbols):
        return jm.HartreeFock(symbols, "6-31G", charge=1, spin_projection=-0.5)

    light = jm.fit_surface(cation("H H"), BOND, fields=(0.0, 0.1), max_energy=0.005, dboc=True, **SETTINGS)
    positions, field = np.array([[0.3, -0.2, 0.1], [1.5, 1.1, 1.0]]), np.array([0.02, -0.05, 0.06])
    for symbols in ("H H", "H D", "T D"):
        surface, model = light.with_masses(symbols), cation(symbols)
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
@pytest.mark.filterwarnings("error")
def test_an_orbitally_degenerate_state_is_reported():
    """The pi state of OH is split by the field along the bond, but not across it."""
    hydroxyl = jm.HartreeFock("O H", "sto-3g", spin_projection=-0.5)
    with pytest.raises((ValueError, UserWarning), match=r"O0-H1 \d.*(degenerate|cross)|(degenerate|cross).*O0-H1 \d"):
        jm.fit_surface(hydroxyl, BOND, fields=(0.01, 0.1), **SETTINGS)
