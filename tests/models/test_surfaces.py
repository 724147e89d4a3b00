"""Tabulation, on a cheap analytic diatomic whose curvature has the symmetry of a real one."""

import json
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxmag as jm
from jaxmag.chemistry.elements import atoms
from tests.fitting import molecules
from tests.support import DATA, HEH, SHORT, START, assert_identical, cross_matrix

GRID = np.geomspace(0.9, 3.0, 25)


def energy(positions, field):
    bond = positions[1] - positions[0]
    d = jnp.linalg.norm(bond)
    return 0.2 * (1 - jnp.exp(1.4 - d)) ** 2 + 0.05 * jnp.sin(jnp.sum(jnp.cross(field, bond) ** 2))


def curvature(positions, field):
    """The curl of a connection in which one electron sits between the nuclei, displaced by the
    field.
    """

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
        # derived from a slope
        np.testing.assert_allclose(profile[name], table[:, column], rtol=0, atol=2e-4)
    assert np.isnan(HEH.profile([0.69, 10.01])["E"]).all()


def test_heh_plus_curvature_against_hartree_fock():
    case = next(
        c
        for c in json.loads((DATA / "hartree_fock_cases.json").read_text())["cases"]
        if "heh" in c["name"]
    )
    result = HEH.evaluate(case["positions"], case["field"])
    np.testing.assert_allclose(result.curvature, case["berry_curvature"], atol=1e-6)
    np.testing.assert_allclose(result.forces, case["forces"], atol=1e-6)
    np.testing.assert_allclose(result.dipole, case["dipole"], atol=1e-6)


evaluate = jax.jit(lambda model, positions, field: model.evaluate(positions, field))


@given(seed=st.integers(0, 2**32 - 1), tilt=st.sampled_from([0.0, 1e-9, 1.0, 1e9]))
def test_spatial_surface_at_any_orientation(spatial, seed, tilt):
    random = np.random.default_rng(seed)
    field, origin = random.normal(size=(2, 3))
    bond = random.choice([-1, 1]) * field + tilt * np.cross(field, origin)
    positions = np.array([origin, origin + bond * random.uniform(1.0, 2.5) / np.linalg.norm(bond)])
    found, expected = (
        evaluate(model, positions, 0.3 * field / np.linalg.norm(field)) for model in (spatial, TOY)
    )
    for name in ("energy", "forces", "curvature"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), rtol=0, atol=1e-6)


@pytest.mark.slow
def test_another_field_is_an_explicit_choice(spatial):
    with pytest.raises(ValueError, match="at_any_field"):
        spatial.evaluate(spatial.geometry, 0.6)
    doubled = spatial.at_any_field().evaluate(spatial.geometry, 0.6)
    np.testing.assert_allclose(
        doubled.curvature, 2 * spatial.evaluate(spatial.geometry, 0.3).curvature, atol=1e-15
    )
    assert jm.sweep(spatial, START, fields=[0.3, 0.31], **SHORT).status.tolist() == [
        0,
        jm.Status.WRONG_FIELD,
    ]
    assert not spatial.at_any_field().evaluate(spatial.geometry, 0.0).curvature.any()


@pytest.mark.slow
def test_planar_surface_gives_the_same_orbit(tmp_path):
    planar = jm.tabulate(TOY, field=0.3, bond_lengths=GRID)
    jm.save_surface(tmp_path / "toy.csv", planar)
    direct = jm.simulate(TOY, START, field=0.3, **SHORT)
    np.testing.assert_allclose(
        jm.simulate(planar, START, field=0.3, **SHORT).positions, direct.positions, atol=1e-5
    )
    table = jm.read_table(tmp_path / "toy.csv", ["H", "H"])
    np.testing.assert_allclose(
        table.evaluate(START.positions, 0.3).curvature,
        TOY.evaluate(START.positions, 0.3).curvature,
        atol=1e-7,
    )


def test_interrupted_tabulation_resumes(tmp_path, spatial):
    calls = []

    class Toy(jm.Model):
        def evaluate(self, positions, field):
            calls.append(1)
            if len(calls) == 40:
                raise KeyboardInterrupt
            return TOY.evaluate(positions, field)

    model = Toy(TOY.masses, TOY.charges, energy)
    path = tmp_path / "toy.json"
    settings = {"field": 0.3, "bond_lengths": GRID, "angles": 6, "path": path}
    with pytest.raises(KeyboardInterrupt):
        jm.tabulate(model, **settings)
    with pytest.raises(ValueError, match="39 of 150"):
        jm.load_surface(path)
    with pytest.raises(FileExistsError):
        jm.tabulate(model, **settings)
    with pytest.raises(ValueError, match="differs in the field"):
        jm.tabulate(model, resume=True, **(settings | {"field": 0.2}))
    jm.tabulate(model, resume=True, **settings)
    assert len(calls) == 153  # two are computed again, to check the model
    assert_identical(jm.load_surface(path), spatial)


def test_a_kink_is_reported():
    def kinked(positions, field):
        return 0.1 * jnp.abs(jnp.linalg.norm(positions[1]) - 1.5)

    with pytest.warns(UserWarning, match="misses the sampled forces"):
        jm.tabulate(Toy([1.0, 1.0], [1.0, 1.0], kinked), field=0.3, bond_lengths=GRID)


def test_no_derivative_by_the_strength_of_one_table(spatial, unoptimized):
    planar = jm.tabulate(TOY, field=0.3, bond_lengths=GRID)
    for surface in (planar, spatial):
        for function in (
            lambda b, s=surface: jm.simulate(s, START, field=b, **SHORT).positions[-1, 1, 0],
            lambda b, s=surface: jm.sweep(s, START, fields=b[None], **SHORT).positions[0, -1, 1, 0],
            lambda b, s=surface: s.evaluate(START.positions, b).energy,
        ):
            with pytest.raises(ValueError, match=r"no derivative by the strength.*fit_surface"):
                jax.grad(function)(jnp.array(0.3))
    with pytest.raises(ValueError, match="no derivative by the strength"):
        jax.grad(lambda b: planar.evaluate(START.positions, jnp.array([0.0, 0.0, b])).energy)(0.3)
    slope = jax.grad(lambda b: planar.at_any_field().evaluate(START.positions, b).curvature[0, 1])(
        0.3
    )
    assert slope == pytest.approx(
        float(TOY.evaluate(START.positions, 0.3).curvature[0, 1]) / 0.3, abs=1e-6
    )


def test_the_derivative_by_direction_stays(spatial, unoptimized):
    def tilted(angle, model):
        return model.evaluate(
            START.positions, 0.3 * jnp.array([jnp.sin(angle), 0.0, jnp.cos(angle)])
        ).energy

    with pytest.warns(UserWarning, match="direction only"):
        assert jax.grad(tilted)(0.4, spatial) == pytest.approx(
            float(jax.grad(tilted)(0.4, TOY)), abs=1e-7
        )


@pytest.mark.parametrize("angles", [None, 6])
def test_tabulated_dipoles(tmp_path, angles, unoptimized):
    ion = molecules.toy(molecules.DIATOMIC, [2, 1], charge=1)
    jm.tabulate(ion, field=0.3, bond_lengths=GRID, angles=angles, path=tmp_path / "ion.json")
    surface = jm.load_surface(tmp_path / "ion.json")
    positions = np.array([[0.4, -1.0, 0.7], [1.5, 0.3, 0.7 if angles is None else -0.2]])
    np.testing.assert_allclose(
        surface.evaluate(positions, -0.3).dipole, ion.evaluate(positions, -0.3).dipole, atol=1e-7
    )


@pytest.mark.parametrize(
    ("names", "charges"),
    [("3He D", [2, 1]), ("D 3He", [1, 2]), ("H D", [1, 1]), ("H F", [0.6, 2.4])],
)
def test_a_table_reads_back_as_written(tmp_path, names, charges):
    class Named(molecules.Toy):
        symbols = tuple(one.symbol for one in atoms(names))

    ion = molecules.toy(molecules.DIATOMIC, charges, charge=1, kind=Named)
    surface = jm.tabulate(ion, field=0.3, bond_lengths=GRID).with_masses(names)
    np.testing.assert_array_equal(surface.masses, [one.mass for one in atoms(names)])
    jm.save_surface(tmp_path / "ion.csv", surface)
    for table in (
        jm.read_table(tmp_path / "ion.csv"),
        jm.read_table(tmp_path / "ion.csv", surface.symbols),
    ):
        assert table.symbols == surface.symbols
        assert_identical((table.masses, table.charges), (surface.masses, surface.charges))
    positions = np.array([[0.4, -1.0, 0.0], [1.5, 0.3, 0.0]])
    dipole = ion.evaluate(positions, 0.3).dipole
    np.testing.assert_allclose(table.evaluate(positions, 0.3).dipole, dipole, atol=1e-7)
    if len(set(surface.symbols)) == 2:
        other_way = jm.read_table(tmp_path / "ion.csv", surface.symbols[::-1])
        np.testing.assert_array_equal(other_way.masses[::-1], surface.masses)
        np.testing.assert_allclose(
            other_way.evaluate(positions[::-1], 0.3).dipole, dipole, atol=1e-7
        )
    with pytest.raises(ValueError, match="is a table of"):
        jm.read_table(tmp_path / "ion.csv", "Li Be")


@pytest.mark.parametrize(
    ("masses", "cause"),
    [
        ("H 7Li", "no isotope"),
        (["D", "D"], "each of the 2"),
        (3.0, "each of the 2"),
        ([1e3, -1], "positive"),
    ],
)
def test_bad_masses(masses, cause):
    with pytest.raises(ValueError, match=cause):
        HEH.with_masses(masses)


def test_effective_charges_are_not_atomic_numbers(unoptimized):
    from ase import Atoms
    from ase.calculators.emt import EMT

    dimer = jm.ASEModel(
        Atoms("Cu2", [[0, 0, 0], [2.2, 0, 0]], calculator=EMT()), charges=[0.5, 0.5]
    )
    with warnings.catch_warnings(action="ignore"):  # the grid is too coarse for EMT's cutoff
        assert jm.tabulate(dimer, field=0.1).geometry[1, 0] == pytest.approx(4.10, abs=0.01)
    with pytest.warns(UserWarning, match="edge of the table"):
        jm.tabulate(dimer, field=0.1, bond_lengths=np.linspace(3.6, 3.9, 6))


@pytest.mark.parametrize("field", [10.0, -10.0])
def test_heh_plus_conserves_its_angular_momentum(field, unoptimized):
    run, finer = (
        jm.simulate(HEH, START, field=field, **SHORT | {"dt": SHORT["dt"] / k}) for k in (1, 10)
    )
    conserved = jax.vmap(lambda x, p: HEH.angular_momentum(x, p, field))
    assert (
        np.ptp(conserved(run.positions, run.momenta))
        < 1e-3
        < 1.0
        < np.ptp(np.cross(run.positions, run.momenta))
    )
    # what is left is the propagator's error
    assert np.ptp(conserved(finer.positions, finer.momenta)) < 1e-5
