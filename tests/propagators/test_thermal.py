import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.spatial.distance import pdist

import jaxmag as jm
from tests.support import BRIEF, HEH, OBLIQUE, SHORT, START, TRAP, TRAP_START, assert_identical

KEY = jax.random.key(0)
UNIT = 1.0 / jm.units.kelvin  # the temperature at which kT is 1


def test_maxwell_momenta_stay_in_the_plane():
    starts = jm.thermal_state(
        HEH, np.tile(HEH.geometry, (20_000, 1, 1)), temperature=300.0, key=KEY
    )
    expected = 300.0 * 3.1668116e-6 * np.array([[1.0, 1.0, 0.0]] * 2)
    np.testing.assert_allclose(
        (starts.momenta**2).mean(axis=0) / HEH.masses[:, None], expected, rtol=0.04
    )


def test_a_molecule_can_start_without_total_momentum():
    places = np.tile(HEH.geometry, (20_000, 1, 1))
    free, still = (
        jm.thermal_state(HEH, places, temperature=UNIT, key=KEY, zero_momentum=z)
        for z in (False, True)
    )
    assert np.abs(still.momenta.sum(axis=1)).max() < 1e-12 < np.abs(free.momenta.sum(axis=1)).max()
    relative = [np.diff(start.momenta / HEH.masses[:, None], axis=1) for start in (free, still)]
    np.testing.assert_allclose(*relative, rtol=0, atol=1e-15)


def test_bad_thermal_input():
    with pytest.raises(ValueError, match="no geometry"):
        jm.thermal_state(TRAP, temperature=1.0, key=KEY)
    with pytest.raises(ValueError, match="temperature"):
        jm.thermal_state(HEH, temperature=-1.0, key=KEY)
    for key in (3, None, jax.random.split(KEY)):
        with pytest.raises(TypeError, match="key must be a JAX key"):
            jm.Langevin(temperature=1.0, friction=1.0, key=key)
    with pytest.raises(TypeError, match="wraps a kick"):
        jm.Langevin(jm.ACM(), temperature=1.0, friction=1.0, key=KEY)


@pytest.mark.slow
def test_equipartition_and_averages_do_not_depend_on_the_field():
    model = jm.Model([1.0, 3.0], [1.0, -2.0], lambda x, _: (x**4).sum() / 4)
    starts = jm.State(np.zeros((64, 2, 3)), np.zeros((64, 2, 3)))
    bath = jm.Langevin(jm.ExactKick(), temperature=UNIT, friction=1.0, key=KEY)
    runs = jm.sweep(
        model,
        starts,
        fields=[0 * OBLIQUE, 1.5 * OBLIQUE],
        dt=0.05,
        steps=8000,
        save_every=10,
        propagator=bath,
    )
    kinetic = (runs.momenta[:, :, 100:] ** 2 / model.masses[:, None]).mean(axis=(1, 2))
    np.testing.assert_allclose(kinetic, 1.0, rtol=0.04)
    moments = [quad(lambda x, n=n: x**n * np.exp(-(x**4) / 4), -9, 9)[0] for n in (0, 2)]
    np.testing.assert_allclose(
        (runs.positions[:, :, 100:] ** 2).mean(axis=(1, 2)), moments[1] / moments[0], rtol=0.04
    )
    # each run has its own noise
    assert not jnp.allclose(runs.positions[0, 0], runs.positions[0, 1])


def test_thermostat_keeps_the_plane_and_vanishes_without_friction(unoptimized):
    def run(start, friction=1e-3):
        bath = jm.Langevin(temperature=300.0, friction=friction, key=KEY)
        return jm.simulate(HEH, start, field=10.0, propagator=bath, **SHORT)

    first = run(START)
    assert_identical(first, run(START))
    assert not first.momenta[..., 2].any()
    np.testing.assert_allclose(
        run(START, 0.0).momenta, jm.simulate(HEH, START, field=10.0, **SHORT).momenta, atol=1e-10
    )


def in_a_bath(start, seed=0, temperature=UNIT, friction=1.0, dt=0.1):
    bath = jm.Langevin(temperature=temperature, friction=friction, key=jax.random.key(seed))
    return jm.simulate(TRAP, start, field=0.5, dt=dt, steps=20, propagator=bath, throw=False)


def test_the_same_key_continues_and_another_branches(unoptimized):
    first = in_a_bath(TRAP_START)
    bath = jm.Langevin(temperature=UNIT, friction=1.0, key=KEY)
    whole = jm.simulate(TRAP, TRAP_START, field=0.5, dt=0.1, steps=40, propagator=bath)
    assert_identical(in_a_bath(first.final).momenta, whole.momenta[20:])
    one = in_a_bath(first.final, seed=1)
    two = in_a_bath(first.final, seed=2)
    assert_identical(one, in_a_bath(first.final, seed=1))
    copies = jm.sweep(TRAP, first.final, fields=[0.5, 0.5], propagator=bath, **BRIEF)
    np.testing.assert_allclose(copies.momenta[0], whole.momenta[20:], atol=1e-12)
    # With this much friction the momenta are the noise itself. Back at the first key, it is not the
    # first piece's.
    noises = [
        in_a_bath(*case, friction=1e3).momenta[-1]
        for case in ((TRAP_START, 0), (one.final, 0), (one.final, 1))
    ]
    ends = np.array(
        [whole.momenta[-1], one.momenta[-1], two.momenta[-1], copies.momenta[1, -1], *noises]
    )
    assert pdist(ends.reshape(-1, 3)).min() > 0.05


def test_a_thermostat_can_diverge_but_heating_and_cooling_are_not_divergence(unoptimized):
    assert (
        in_a_bath(TRAP_START, temperature=300.0, friction=0.01, dt=3.5).status == jm.Status.DIVERGED
    )
    hot = in_a_bath(jm.State(np.zeros((1, 3)), np.zeros((1, 3))), temperature=1e6 * UNIT)
    cold = in_a_bath(hot.final, temperature=0.0, friction=3.0, dt=1.0)
    assert (
        hot.status == cold.status == jm.Status.OK
        and cold.total_energy[-1] < 0.01 * hot.total_energy[-1]
    )
    assert jm.simulate(TRAP, hot.final, field=0.5, **BRIEF).status == jm.Status.OK
