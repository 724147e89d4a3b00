import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad

import jaxmag as jm
from tests.support import HEH, OBLIQUE, SHORT, START, TRAP, assert_identical

KEY = jax.random.key(0)
UNIT = 1.0 / jm.units.kelvin  # the temperature at which kT is 1


def test_maxwell_momenta_stay_in_the_plane():
    starts = jm.thermal_state(HEH, np.tile(HEH.geometry, (20_000, 1, 1)), temperature=300.0, key=KEY)
    expected = 300.0 * 3.1668116e-6 * np.array([[1.0, 1.0, 0.0]] * 2)
    np.testing.assert_allclose((starts.momenta**2).mean(axis=0) / HEH.masses[:, None], expected, rtol=0.04)


def test_bad_thermal_input():
    with pytest.raises(ValueError, match="no geometry"):
        jm.thermal_state(TRAP, temperature=1.0, key=KEY)
    with pytest.raises(ValueError, match="temperature"):
        jm.thermal_state(HEH, temperature=-1.0, key=KEY)
    with pytest.raises(TypeError, match="wraps a kick"):
        jm.Langevin(jm.ACM(), temperature=1.0, friction=1.0, key=KEY)


def test_equipartition_and_averages_do_not_depend_on_the_field():
    model = jm.Model([1.0, 3.0], [1.0, -2.0], lambda x, _: (x**4).sum() / 4)
    starts = jm.State(np.zeros((64, 2, 3)), np.zeros((64, 2, 3)))
    bath = jm.Langevin(jm.ExactKick(), temperature=UNIT, friction=1.0, key=KEY)
    runs = jm.sweep(
        model, starts, fields=[0 * OBLIQUE, 1.5 * OBLIQUE], dt=0.05, steps=8000, save_every=10, propagator=bath
    )
    kinetic = (runs.momenta[:, :, 100:] ** 2 / model.masses[:, None]).mean(axis=(1, 2))
    np.testing.assert_allclose(kinetic, 1.0, rtol=0.04)
    moments = [quad(lambda x, n=n: x**n * np.exp(-(x**4) / 4), -9, 9)[0] for n in (0, 2)]
    np.testing.assert_allclose((runs.positions[:, :, 100:] ** 2).mean(axis=(1, 2)), moments[1] / moments[0], rtol=0.04)
    assert not jnp.allclose(runs.positions[0, 0], runs.positions[0, 1])  # each run has its own noise


def test_thermostat_keeps_the_plane_continues_its_noise_and_vanishes_without_friction():
    def run(start, friction=1e-3):
        bath = jm.Langevin(temperature=300.0, friction=friction, key=KEY)
        return jm.simulate(HEH, start, field=10.0, propagator=bath, **SHORT)

    first = run(START)
    assert_identical(first, run(START))
    assert not first.momenta[..., 2].any()
    assert not np.allclose(run(first.final).momenta, run(jm.State(first.positions[-1], first.momenta[-1])).momenta)
    np.testing.assert_allclose(
        run(START, 0.0).momenta, jm.simulate(HEH, START, field=10.0, **SHORT).momenta, atol=1e-10
    )
