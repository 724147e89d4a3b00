"""M14, the tuned schemes and the filtered start."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmag as jm
from jaxmag.propagators.filtered import FilteredVerlet
from tests.support import (
    DT,
    HEH,
    LONG,
    OBLIQUE,
    START,
    WAVY,
    WAVY_START,
    assert_identical,
    slope,
    solve_with_scipy,
)


def test_m14_is_of_sixth_order_in_a_field(unoptimized):
    exact = solve_with_scipy(WAVY, WAVY_START, OBLIQUE, 4.0)[0]
    counts = np.array([4, 8, 16])
    settings = {"field": OBLIQUE, "steps": 16, "propagator": jm.ExactKick(jm.schemes.M14)}
    errors = [
        np.abs(jm.simulate(WAVY, WAVY_START, dt=4.0 / n, **settings).positions[n] - exact).max()
        for n in counts
    ]
    assert slope(4.0 / counts, errors) == pytest.approx(6.0, abs=0.3) and errors[-1] < 1e-8


def fine_positions(field):
    settings = {
        "dt": DT,
        "steps": 240_000,
        "save_every": 24,
        "propagator": jm.ExactKick(jm.schemes.RK4),
    }
    return jm.simulate(HEH, START, field=field, **settings).positions


@pytest.mark.slow
@pytest.mark.parametrize("field", [300.0, 600.0, 1000.0])
def test_the_filtered_start_gains_tenfold_in_strong_fields(field):
    exact = fine_positions(field)  # good to 2e-3 bohr
    plain, filtered = (
        jm.simulate(HEH, START, field=field, propagator=p, **LONG)
        for p in (jm.EXP(), FilteredVerlet())
    )
    assert np.abs(plain.positions - exact).max() > 10 * np.abs(filtered.positions - exact).max()


def free_atom(
    dt, start=jm.State([[0.0, 0.0, 0.0]], [[0.6, 0.0, 0.0]]), propagator=FilteredVerlet()
):
    """In a unit field it circles (0, -0.6, 0) at unit frequency."""
    return jm.simulate(FREE, start, field=1.0, dt=dt, steps=40, propagator=propagator)


FREE = jm.Model([1.0], [1.0], lambda positions, field: 0.0 * positions.sum())


@pytest.mark.parametrize("angle", [0.1, 2.2, -3.5])
def test_the_filtered_start_circles_the_right_centre(angle, unoptimized):
    def radii(run):
        return np.linalg.norm(run.positions[1:, 0] - np.array([0.0, -0.6, 0.0]), axis=-1)

    first = free_atom(angle)
    np.testing.assert_allclose(radii(first), 0.6 * (angle / 2) / np.sin(angle / 2), rtol=1e-11)
    np.testing.assert_allclose(radii(free_atom(angle, first.final)), radii(first), rtol=1e-11)
    np.testing.assert_allclose(
        radii(free_atom(1.0, first.final)), 0.6 * 0.5 / np.sin(0.5), rtol=1e-11
    )


def test_the_filter_is_left_out_where_it_has_no_meaning(unoptimized):
    np.testing.assert_array_equal(
        free_atom(7.0).positions, free_atom(7.0, propagator=jm.ExactKick()).positions
    )
    with pytest.raises(ValueError, match="VV alone"):
        FilteredVerlet(jm.schemes.RK4)


@pytest.mark.slow
def test_the_filtered_start_with_a_gradient_a_thermostat_and_a_file(tmp_path):
    def end(field, propagator=FilteredVerlet()):
        return jm.simulate(
            HEH, START, field=field, dt=DT, steps=50, propagator=propagator
        ).positions[-1, 1, 1]

    assert jax.grad(end)(500.0) == pytest.approx(
        float(end(500.001) - end(499.999)) / 0.002, rel=1e-6
    )
    bath = {"temperature": 300.0, "friction": 1e-3, "key": jax.random.key(0)}
    assert jnp.isclose(
        end(500.0, jm.Langevin(FilteredVerlet(), **bath)),
        end(500.0, jm.Langevin(jm.ExactKick(), **bath)),
    )

    settings = {"field": 500.0, "dt": DT, "propagator": FilteredVerlet()}
    jm.save(tmp_path / "run.h5md", jm.simulate(HEH, START, steps=50, **settings))
    later = jm.simulate(HEH, jm.load(tmp_path / "run.h5md").final, steps=50, **settings)
    assert_identical(later.positions, jm.simulate(HEH, START, steps=100, **settings).positions[50:])
    jm.save_propagator(tmp_path / "method.json", FilteredVerlet())
    assert type(jm.load_propagator(tmp_path / "method.json")) is FilteredVerlet


@pytest.mark.parametrize(
    ("scheme", "field", "least"),
    [(jm.schemes.TUNED_100, 100.0, 50), (jm.schemes.TUNED_1000, 1000.0, 15)],
)
def test_shipped_schemes_lower_the_energy_error(scheme, field, least):
    settings = {"dt": 6 * DT, "steps": 40_000, "save_every": 4, "propagator": jm.ExactKick(scheme)}
    tuned = jm.simulate(HEH, START, field=field, **settings)
    assert jm.simulate(HEH, START, field=field, **LONG).energy_error > least * tuned.energy_error
