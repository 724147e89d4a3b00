"""The shipped surfaces: against the models they were fitted to, and as models like any other."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxmag as jm
from tests.fitting.molecules import assert_symmetric, evaluate
from tests.support import slope

WATER = jm.load_surface("water")
OBLIQUE = np.array([0.36, 0.48, 0.8])
START = jm.State(
    np.asarray(WATER.geometry) + 0.7, [[4.0, -9.0, 6.0], [2.0, 1.5, -1.0], [-1.0, 2.0, 2.5]]
)
RUN = {"propagator": jm.ExactKick(jm.schemes.RK4), "steps": 24, "save_every": 4}


@pytest.mark.parametrize(
    ("name", "field", "model"),
    [
        ("H2O", 0.17, lambda: jm.HartreeFock("O H H", "cc-pVDZ")),
        ("heh+", 0.83, lambda: jm.HartreeFock("He H", "aug-cc-pVTZ", charge=1, uncontracted=True)),
        ("H2", 0.83, lambda: jm.FCI("H H", "cc-pVTZ")),
    ],
)
def test_a_surface_is_its_model(name, field, model):
    surface = jm.load_surface(name)
    model = model()
    assert surface.method == model.describe()
    positions = (
        surface.geometry + 0.08 * np.random.default_rng(0).normal(size=surface.geometry.shape) + 0.5
    )
    fitted = surface.evaluate(positions, field * OBLIQUE)
    computed = model.evaluate(positions, field * OBLIQUE)
    for quantity, tolerance in (
        ("energy", 1e-5),
        ("forces", 2e-5),
        ("curvature", 1e-4),
        ("dipole", 1e-4),
    ):
        np.testing.assert_allclose(
            getattr(fitted, quantity), getattr(computed, quantity), rtol=0, atol=tolerance
        )


def test_an_unknown_name_lists_the_known():
    with pytest.raises(FileNotFoundError, match="H2O"):
        jm.load_surface("ammonia")


@given(seed=st.integers(0, 2**32 - 1), order=st.sampled_from([[0, 1, 2], [0, 2, 1]]))
def test_symmetries(seed, order):
    assert_symmetric(WATER, order, seed)


def test_forces_are_a_gradient_and_the_curvature_is_closed():
    def at(flat):
        found = WATER.evaluate(flat.reshape(3, 3), 0.2 * OBLIQUE)
        return (found.energy, found.curvature), found.forces

    (gradient, change), forces = jax.jit(jax.jacfwd(at, has_aux=True))(
        START.positions.ravel() + 0.05 * np.sin(range(9))
    )
    np.testing.assert_allclose(-gradient, forces.ravel(), rtol=0, atol=1e-13)
    assert (
        np.abs(change + change.transpose(1, 2, 0) + change.transpose(2, 0, 1)).max()
        < 1e-12
        < 1e-2
        < change.max()
    )


@pytest.mark.slow
def test_invariants_are_kept_at_the_order_of_the_propagator():
    field = 0.2 * OBLIQUE
    steps = np.array([16.0, 8.0])
    errors = []
    both = jax.vmap(
        lambda x, p: jnp.append(
            WATER.pseudomomentum(x, p, field), WATER.angular_momentum(x, p, field)
        )
    )
    for dt in steps:
        run = jm.simulate(WATER, START, field=field, dt=dt, **RUN)
        # at the same times
        kept = np.asarray(both(run.positions, run.momenta))[:: int(steps[0] / dt)][:4]
        errors.append([np.ptp(kept[:, :3], axis=0).max(), np.ptp(kept[:, 3])])
    assert slope(steps, errors) == pytest.approx([4.0, 4.0], abs=0.3)
    assert np.ptp(np.asarray(run.momenta).sum(axis=1), axis=0).max() > 1e3 * errors[-1][0]


def test_it_never_extrapolates(unoptimized):
    fast = jm.State(START.positions, 10.0 * START.momenta)
    assert (
        jm.simulate(WATER, fast, field=0.1, dt=16.0, throw=False, **RUN).status
        == jm.Status.SHAPE_NOT_SAMPLED
    )
    assert (
        jm.simulate(WATER, START, field=0.21, dt=16.0, throw=False, **RUN).status
        == jm.Status.FIELD_NOT_SAMPLED
    )
    with pytest.raises(ValueError, match="max_energy"):
        WATER.evaluate(1.5 * WATER.geometry, 0.1)
    beyond = evaluate(WATER, np.asarray(WATER.geometry), 0.3 * OBLIQUE)
    assert all(
        np.isnan(value).all()
        for value in (beyond.energy, beyond.forces, beyond.curvature, beyond.dipole)
    )
    with pytest.raises(ValueError, match="wider range"):
        WATER.at_any_field()


@pytest.mark.slow
def test_gradient_by_the_field_against_runs_on_the_fly():
    def end(model, field):
        return jm.simulate(model, START, field=field, dt=16.0, **RUN).positions[-1, 1, 0]

    model = jm.HartreeFock("O H H", "cc-pVDZ")
    field = 0.15 * OBLIQUE
    gradient = jax.grad(end, 1)(WATER, field)
    for change in (1e-3 * OBLIQUE, 1e-3 * np.cross(OBLIQUE, [1.0, 0.0, 0.0])):
        assert gradient @ change == pytest.approx(
            float(end(model, field + change) - end(model, field - change)) / 2, rel=0.01
        )


def test_heavy_water_obeys_the_product_rule():
    """Teller and Redlich: the ratio of the products of the frequencies follows from masses and
    moments of inertia.
    """

    def product_and_rule(surface):
        masses = np.asarray(surface.masses)
        positions = np.asarray(surface.geometry)
        arms = positions - masses @ positions / masses.sum()
        inertia = np.eye(3) * (masses @ arms**2).sum() - (masses * arms.T) @ arms
        lines = jm.normal_modes(surface, positions, field=0.0).wavenumbers[-3:]
        return np.prod(lines), np.sqrt(
            masses.sum() ** 3 * np.linalg.det(inertia) / np.prod(masses) ** 3
        )

    found, expected = np.divide(
        product_and_rule(WATER.with_masses("18O H D")), product_and_rule(WATER)
    )
    assert found == pytest.approx(expected, rel=1e-6) and found < 0.7
    with pytest.warns(UserWarning, match="electron masses"):
        WATER.with_masses([16.0, 2.0, 2.0])
