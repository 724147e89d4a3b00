"""Surfaces of five or more atoms."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmag as jm
from jaxmag.fitting import exploration, planning, rules
from tests.fitting.molecules import Toy, assert_symmetric, measured_errors, toy
from tests.support import approx, assert_identical

# Two kinds of like atoms: the molecule reaches the exchange of either pair, so its group has four
# members.
POSITIONS = np.array([[0, 0, 0], [1.7, 0, 1.2], [-1.7, 0, 1.2], [0, 2.0, -1.4], [0, -2.0, -1.4]])
MODEL = toy(POSITIONS, [6, 1, 1, 3, 3], charge=1, kind=Toy)


@pytest.fixture(scope="module")
def fit(tmp_path_factory):
    path = tmp_path_factory.mktemp("few_body") / "fit.json"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(rules, "max_coefficients", lambda _: 800)
        patch.setattr(planning, "_WALKERS", 200)
        patch.setattr(exploration, "_ROUGH_TERMS_PER_PAIR", 15)
        settings = {
            "fields": (0.0, 0.1),
            "key": jax.random.key(0),
            "max_points": 470,
            "progress": False,
        }
        return jm.fit_surface(MODEL, POSITIONS, path=path, **settings), path


def test_it_is_accurate_and_says_how_accurate(fit):
    errors = measured_errors(MODEL, fit[0], 20)
    assert errors["forces"] < 5e-5 and errors["curvature"] < 3e-4 and errors["dipole"] < 5e-4
    assert all(claimed > errors[name] / 3 for name, claimed in fit[0].errors._asdict().items())


@pytest.mark.parametrize(
    ("seed", "order"), [(0, [0, 2, 1, 3, 4]), (1, [0, 1, 2, 4, 3]), (2, [0, 2, 1, 4, 3])]
)
def test_symmetries(fit, seed, order):
    assert_symmetric(fit[0], order, seed)


@pytest.mark.slow
def test_the_curvature_is_closed_and_runs_keep_their_invariants(fit, unoptimized):
    surface = fit[0]
    field = jnp.array([0.03, -0.05, 0.06])
    slopes = jax.jacfwd(lambda x: surface.evaluate(x.reshape(5, 3), field).curvature)(
        surface.geometry.ravel() + 0.01
    )
    assert (
        np.abs(slopes + slopes.transpose(1, 2, 0) + slopes.transpose(2, 0, 1)).max()
        < 1e-12
        < np.abs(slopes).max()
    )
    heavy = surface.with_masses(surface.masses * np.array([1, 2, 1, 1, 1]))
    start = jm.thermal_state(heavy, temperature=300.0, key=jax.random.key(1))
    run = jm.simulate(
        heavy,
        start,
        field=field,
        dt=10.0,
        steps=100,
        save_every=20,
        propagator=jm.ExactKick(jm.schemes.S10),
    )
    assert run.energy_error < 1e-11
    assert (
        np.ptp(jm.pseudomomentum(heavy, run), axis=0).max() < 1e-8
        and np.ptp(jm.angular_momentum(heavy, run)) < 1e-8
    )
    with pytest.raises(ValueError, match="left the shapes"):
        surface.evaluate(1.3 * surface.geometry, field)


@pytest.mark.slow
def test_the_gradient_of_a_sweep(fit):
    start = jm.thermal_state(fit[0], temperature=300.0, key=jax.random.key(1))

    @jax.jit
    @jax.value_and_grad
    def end(field):
        return (
            jm.sweep(fit[0], start, fields=field * jnp.array([0.5, 1.0]), dt=10.0, steps=40)
            .dipoles[:, -1]
            .sum()
        )

    assert end(0.08)[1] == approx((end(0.0801)[0] - end(0.0799)[0]) / 2e-4, rel=1e-6)


def test_files_keep_it_and_spoilt_ones_are_refused(fit, tmp_path):
    assert_identical(jm.load_surface(fit[1]), fit[0])
    for spoil, cause in (
        (
            lambda c: c["energy"]["monomials"][1].__setitem__(0, 99),
            "monomials must hold whole numbers",
        ),
        (lambda c: c["connection"]["coefficients"].pop(), "coefficients must have shape"),
        (lambda c: c.update(triangles=[[0, 1, 7]]), "triangles must hold"),
    ):
        content = json.loads(fit[1].read_text())
        spoil(content["fit"])
        (tmp_path / "bad.json").write_text(json.dumps(content))
        with pytest.raises(ValueError, match=cause):
            jm.load_surface(tmp_path / "bad.json")


def test_a_larger_molecule_is_pointed_to_its_harmonic_lines():
    benzene = jm.read_geometry("C6H6")
    with pytest.raises(ValueError, match=r"2 to 8 atoms.*jaxmag modes"):
        jm.fit_surface(
            jm.HartreeFock(benzene.symbols, "sto-3g"),
            benzene.positions,
            fields=(0, 0.1),
            key=jax.random.key(0),
        )


@pytest.mark.slow
def test_methane_with_the_dboc_has_the_lines_of_its_model():
    methane = jm.read_geometry("CH4")
    model = jm.HartreeFock(methane.symbols, "sto-3g")
    settings = {"key": jax.random.key(0), "max_points": 500}
    surface = jm.fit_surface(
        model, methane.positions, fields=(0, 0.1), dboc=True, progress=False, **settings
    )
    fitted, computed = (
        jm.mode_scan(x, surface.geometry, fields=[0.1], orientation="fixed")
        for x in (surface, model)
    )
    # the DBOC's shift included
    np.testing.assert_allclose(fitted.wavenumbers, computed.wavenumbers, atol=3.0)
    found, exact = (jm.properties(x, surface.geometry, field=0.05).dboc for x in (surface, model))
    assert found == approx(float(exact), abs=1e-7)
