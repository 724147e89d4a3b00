"""Derivatives where the couplings vanish, and results under `jit` and `vmap`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmag as jm
from tests.rovibrational.molecules import BOND, CM, toy
from tests.support import approx

pytestmark = pytest.mark.filterwarnings("ignore:these levels hold only")


def slope_and_curvature(function, x):
    def slope(x):
        return jax.jvp(function, (x,), (1.0,))[1]

    return jax.jvp(slope, (x,), (1.0,))


def one_sided_differences(function, step):
    """The first two derivatives at 0, from the polynomial through six points."""
    values = np.array([function(step * k) for k in range(6)])
    weights = np.linalg.inv(np.vander(np.arange(6.0), increasing=True))
    coefficients = np.tensordot(weights, values - values[0], axes=1)
    return coefficients[1] / step, 2 * coefficients[2] / step**2


def assert_close(found, expected):
    assert np.abs(found - expected).max() <= 1e-5 * np.abs(expected).max()


@pytest.mark.slow
@pytest.mark.parametrize("landau", [0, 2])
def test_derivatives_of_an_ion_at_zero_field(landau):
    ion = jm.load_surface("HeH+-wide")

    def results(field):
        settings = {"temperature": 10.0, "vibrations": 1, "rotations": 2, "landau": landau}
        lines = jm.quantum_lines(ion, field=field, **settings)
        return jnp.stack([lines.intensities, lines.wavenumbers, lines.shifts])

    slopes, curvatures = slope_and_curvature(results, 0.0)
    expected_slopes, expected_curvatures = one_sided_differences(results, 1e-3)
    for row in range(3):
        assert_close(slopes[row], expected_slopes[row])
        assert_close(curvatures[row], expected_curvatures[row])
    if landau == 0:
        assert slopes[0, 0] == approx(286.2, abs=0.1)
        assert_close(jax.jvp(results, (1e-9,), (1.0,))[1][0], slopes[0])


@pytest.mark.slow
def test_second_derivatives_by_the_motion_of_a_molecule_at_rest():
    model = jm.Model([7296.0, 1837.0], [0.4, -0.4], toy(3, squeeze=0.0).energy)

    def results(across):
        settings = {"field": 0.5, "temperature": 30.0, "vibrations": 1, "rotations": 1}
        lines = jm.quantum_lines(model, BOND, across=across, **settings)
        return jnp.concatenate([lines.levels.energies, lines.intensities])

    curvatures = slope_and_curvature(results, 0.0)[1]
    assert curvatures[0] == approx(1.075528e-4, rel=1e-6)
    values = np.array([results(across) for across in (1e-9, 0.02, 0.04)])
    expected = (16 * values[1] - values[2] - 15 * values[0]) / (6 * 0.02**2)
    assert_close(curvatures[:4], expected[:4])
    assert_close(curvatures[4:], expected[4:])


@pytest.mark.slow
def test_lines_and_below_under_jit_and_vmap():
    ion = jm.load_surface("HeH+-wide")
    fields = np.array([0.0, 0.6])

    def lines_at(field):
        lines = jm.quantum_lines(ion, field=field, temperature=2000.0, below=500.0)
        triplet = lines.levels[lines.levels.rotation == 1]
        return lines, triplet.wavenumbers, lines.levels.rotation[lines.lower]

    batch, triplets, rotations = jax.jit(jax.vmap(lines_at))(fields)
    for index, field in enumerate(fields):
        lines, triplet, rotation = lines_at(field)
        assert batch.intensities[index] == approx(lines.intensities, rel=3e-3, abs=1e-9)
        assert batch.shifts[index] == approx(lines.shifts, abs=1e-3)
        assert triplets[index] == approx(triplet, abs=1e-3)
        assert rotations[index].tolist() == rotation.tolist()
    assert batch.levels[batch.levels.rotation == 1].wavenumbers.tolist() == triplets.tolist()


@pytest.mark.slow
def test_a_traced_model_a_closure_and_a_traced_temperature():
    def ground(model):
        return jm.levels(model, BOND, field=0.2, vibrations=1, rotations=0).energies[0]

    assert jax.jit(ground)(toy(2)) == approx(ground(toy(2)), abs=1e-4 * CM)
    with pytest.raises(TypeError, match="below sets the shape"):
        jax.jit(lambda model: jm.levels(model, BOND, field=0.2, below=10.0))(toy(2))

    def scaled(scale):
        energy = toy(3).energy
        return ground(jm.Model([7296.0, 1837.0], [0.4, -0.4], lambda x, b: scale * energy(x, b)))

    assert jax.grad(scaled)(1.0) == approx((scaled(1.0001) - scaled(0.9999)) / 2e-4, rel=1e-6)

    def total(temperature):
        return jm.quantum_lines(toy(3), BOND, field=0.2, temperature=temperature).partition_function

    temperatures = np.array([20.0, 2000.0])
    assert jax.vmap(total)(temperatures) == approx([total(t) for t in temperatures], rel=3e-3)
