"""Tabulation, on a cheap analytic diatomic whose curvature has the symmetry of a real one."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxmag as jm
from tests.support import DATA, HEH, SHORT, START, assert_identical, cross_matrix

GRID = np.geomspace(0.9, 3.0, 25)


def energy(positions, field):
    bond = positions[1] - positions[0]
    d = jnp.linalg.norm(bond)
    return 0.2 * (1 - jnp.exp(1.4 - d)) ** 2 + 0.05 * jnp.sin(jnp.sum(jnp.cross(field, bond) ** 2))


def curvature(positions, field):
    """The curl of a connection in which one electron sits between the nuclei, displaced by the field."""

    def centre(flat):
        bond = flat[3:] - flat[:3]
        weight = 0.3 + 0.1 * jnp.exp(-bond @ bond / 4)
        return flat[:3] + weight * bond + 0.2 * field * jnp.sin(field @ bond)

    jacobian = jax.jacfwd(centre)(positions.ravel())
    return jacobian.T @ cross_matrix(field) @ jacobian


class Toy(jm.Model):
    evaluate = jax.jit(jm.Model.evaluate)


TOY = Toy([2000.0, 3000.0], [1.0, 1.0], energy, curvature)


@pytest.fixture(scope="module")
def spatial():
    return jm.tabulate(TOY, field=0.3, bond_lengths=GRID, angles=6)


def test_heh_plus_passes_through_its_table():
    table = np.genfromtxt(DATA / "heh_plus_B0.1.csv", delimiter=",", skip_header=9)
    profile = HEH.profile(table[:, 0])
    np.testing.assert_allclose(profile["E"], table[:, 1], rtol=0, atol=1e-8)
    for name, column in (("Q11", 2), ("Q12", 3), ("Q22", 5), ("P12", 7)):
        np.testing.assert_allclose(profile[name], table[:, column], rtol=0, atol=2e-4)  # derived from a slope
    assert np.isnan(HEH.profile([0.69, 10.01])["E"]).all()


def test_heh_plus_curvature_against_hartree_fock():
    case = next(c for c in json.loads((DATA / "hartree_fock_cases.json").read_text())["cases"] if "heh" in c["name"])
    result = HEH.evaluate(case["positions"], case["field"])
    np.testing.assert_allclose(result.curvature, case["berry_curvature"], atol=1e-6)
    np.testing.assert_allclose(result.forces, case["forces"], atol=1e-6)


evaluate = jax.jit(lambda model, positions, field: model.evaluate(positions, field))


@given(seed=st.integers(0, 2**32 - 1), tilt=st.sampled_from([0.0, 1e-9, 1.0, 1e9]))
def test_spatial_surface_at_any_orientation(spatial, seed, tilt):
    random = np.random.default_rng(seed)
    field, origin = random.normal(size=(2, 3))
    bond = random.choice([-1, 1]) * field + tilt * np.cross(field, origin)
    positions = np.array([origin, origin + bond * random.uniform(1.0, 2.5) / np.linalg.norm(bond)])
    found, expected = (evaluate(model, positions, 0.3 * field / np.linalg.norm(field)) for model in (spatial, TOY))
    for name in ("energy", "forces", "curvature"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), rtol=0, atol=1e-6)


def test_another_field_is_an_explicit_choice(spatial):
    with pytest.raises(ValueError, match="at_any_field"):
        spatial.evaluate(spatial.geometry, 0.6)
    doubled = spatial.at_any_field().evaluate(spatial.geometry, 0.6)
    np.testing.assert_allclose(doubled.curvature, 2 * spatial.evaluate(spatial.geometry, 0.3).curvature, atol=1e-15)
    assert jm.sweep(spatial, START, fields=[0.3, 0.31], **SHORT).status.tolist() == [0, jm.Status.WRONG_FIELD]
    assert not spatial.at_any_field().evaluate(spatial.geometry, 0.0).curvature.any()


def test_planar_surface_gives_the_same_orbit(tmp_path):
    planar = jm.tabulate(TOY, field=0.3, bond_lengths=GRID)
    jm.save_surface(tmp_path / "toy.csv", planar)
    direct = jm.simulate(TOY, START, field=0.3, **SHORT)
    np.testing.assert_allclose(jm.simulate(planar, START, field=0.3, **SHORT).positions, direct.positions, atol=1e-5)
    table = jm.read_table(tmp_path / "toy.csv", ["H", "H"])
    np.testing.assert_allclose(
        table.evaluate(START.positions, 0.3).curvature, TOY.evaluate(START.positions, 0.3).curvature, atol=1e-7
    )


def test_interrupted_tabulation_resumes(tmp_path, spatial):
    calls = []

    class Toy(jm.Model):
        def evaluate(self, positions, field):
            calls.append(1)
            if len(calls) == 40:
                raise KeyboardInterrupt
            return TOY.evaluate(positions, field)

    model, path = Toy(TOY.masses, TOY.charges, energy), tmp_path / "toy.json"
    settings = {"field": 0.3, "bond_lengths": GRID, "angles": 6, "path": path}
    with pytest.raises(KeyboardInterrupt):
        jm.tabulate(model, **settings)
    with pytest.raises(ValueError, match="39 of 150"):
        jm.load_surface(path)
    with pytest.raises(FileExistsError):
        jm.tabulate(model, **settings)
    with pytest.raises(ValueError, match="other field"):
        jm.tabulate(model, resume=True, **(settings | {"field": 0.2}))
    jm.tabulate(model, resume=True, **settings)
    assert len(calls) == 151
    assert_identical(jm.load_surface(path), spatial)


def test_a_kink_is_reported():
    def kinked(positions, field):
        return 0.1 * jnp.abs(jnp.linalg.norm(positions[1]) - 1.5)

    with pytest.warns(UserWarning, match="misses the sampled forces"):
        jm.tabulate(Toy([1.0, 1.0], [1.0, 1.0], kinked), field=0.3, bond_lengths=GRID)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"field": 0}, "cannot be zero"),
        ({"bond_lengths": [1, 2, 3]}, "too few"),
        ({"bond_lengths": [1] * 6}, "repeated"),
        ({"angles": 1}, "angles"),
    ],
)
def test_bad_tabulation(change, cause):
    with pytest.raises(ValueError, match=cause):
        jm.tabulate(TOY, **({"field": 0.3, "bond_lengths": GRID} | change))
