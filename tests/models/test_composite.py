"""`Composite`: one model without a field, plus the field's effect from another."""

import json
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from ase import Atoms
from ase.calculators.morse import MorsePotential

import jaxmag as jm
from tests.diatomics import GEOMETRY, MASSES, POLAR, morse, write_curve
from tests.support import DATA, approx

pytestmark = pytest.mark.usefixtures("unoptimized")
TILTED = np.array([[0.1, -0.2, 0.3], [0.9, 0.5, 1.3]])
FIELD = np.array([0.1, -0.2, 0.25])


def _stiff(positions, field):
    """What it does in a field must not show."""
    return 0.4 * (jnp.linalg.norm(positions[1] - positions[0]) - 2.2) ** 2 + field @ field


STIFF = jm.Model([1.0, 1.0], [0.1, -0.1], _stiff)


@pytest.fixture
def helium_hydride(tmp_path):
    """A curve that names neither the charge nor the surface's order of the atoms."""
    lengths = np.geomspace(0.6, 6.0, 40)
    energies = 0.075 * (1.0 - np.exp(1.45 * (1.46 - lengths))) ** 2
    path = write_curve(tmp_path / "heh.dat", lengths, energies, -0.6 * lengths)
    return jm.read_curve(path, "H He")


def assert_same(first, second):
    for name in ("energy", "forces", "dipole"):
        assert np.abs(getattr(first, name) - getattr(second, name)).max() < 1e-13


def test_the_sum_of_the_parts():
    model = jm.Composite(STIFF, POLAR)
    result = model.evaluate(TILTED, FIELD)
    bond = TILTED[1] - TILTED[0]
    length = np.linalg.norm(bond)
    across = np.cross(FIELD, bond)
    assert result.energy == approx(0.4 * (length - 2.2) ** 2 + 0.1 * across @ across, abs=1e-14)
    gradient = 0.8 * (length - 2.2) * bond / length + 0.2 * np.cross(across, FIELD)
    assert np.asarray(result.forces[0]) == approx(gradient, abs=1e-14)
    assert np.asarray(result.dipole) == approx(-0.1 * bond, abs=1e-14)
    assert np.array_equal(model.masses, MASSES) and np.array_equal(model.charges, POLAR.charges)


def test_with_itself_and_at_zero_field():
    wide = jm.load_surface("HeH+-wide")  # which has a DBOC
    expected = wide.evaluate(TILTED, FIELD)
    result = jm.Composite(wide, wide).evaluate(TILTED, FIELD)
    assert_same(result, expected)
    assert np.array_equal(result.curvature, expected.curvature)

    heavy = jm.Composite(wide, jm.load_surface("HeH+")).with_masses("3He D")
    assert_same(heavy.evaluate(TILTED, 0.0), wide.with_masses("3He D").evaluate(TILTED, 0.0))


def test_a_curve_takes_the_order_and_the_charge_of_the_surface(helium_hydride):
    model = jm.Composite(helium_hydride, jm.load_surface("HeH+-wide"))
    assert model.symbols == ("He", "H") and model.charge == 1
    centre = np.asarray(model.masses) @ TILTED / np.sum(model.masses)
    expected = centre + 0.6 * (TILTED[1] - TILTED[0])
    assert np.asarray(model.evaluate(TILTED, 0.0).dipole) == approx(expected, abs=1e-8)
    assert "heh.dat" in repr(model) and "FCI" in repr(model)


@pytest.mark.slow
def test_a_dipole_that_counts_the_other_way_is_reversed(helium_hydride, tmp_path):
    lengths, energies = helium_hydride.energies
    curve = jm.read_curve(write_curve(tmp_path / "a", lengths, energies, 0.6 * lengths), "H He")
    surface = jm.load_surface("HeH+-wide")
    with pytest.warns(UserWarning, match="sign is reversed"):
        model = jm.Composite(curve, surface)
    assert_same(
        model.evaluate(TILTED, 0), jm.Composite(helium_hydride, surface).evaluate(TILTED, 0)
    )


def test_parts_that_do_not_match_are_refused(helium_hydride, tmp_path):
    surface = jm.load_surface("HeH+")
    neutral = jm.read_curve(tmp_path / "heh.dat", "He H", charge=0)
    table = jm.load_surface(DATA / "version_1_surface.json")
    singlet = jm.HartreeFock("H H", "sto-3g")
    for field_free, in_field, cause in (
        (jm.load_surface("water"), surface, "has O H H and in_field has He H"),
        (jm.load_surface("H2"), surface, "same atoms"),
        (neutral, surface, "same charge"),
        (jm.HartreeFock("H H", "sto-3g", spin_projection=-1), singlet, "multiplicity 3"),
        (surface, helium_hydride, "put the curve first"),
        (STIFF, table, "evaluated at zero field"),
    ):
        with pytest.raises(ValueError, match=cause):
            jm.Composite(field_free, in_field)
    with pytest.raises(ValueError, match="Composite"):
        helium_hydride.evaluate(TILTED, 1e-4)


def test_saving(helium_hydride, tmp_path):
    surface = jm.load_surface("HeH+-wide")
    model = jm.Composite(helium_hydride, surface).with_masses("3He D")
    jm.save_surface(tmp_path / "model.json", model)
    expected = model.evaluate(TILTED, FIELD)
    for copy in (jm.load_surface(tmp_path / "model.json"), pickle.loads(pickle.dumps(model))):
        assert_same(copy.evaluate(TILTED, FIELD), expected)
        assert copy.describe() == model.describe() and np.array_equal(copy.masses, model.masses)

    jm.save_surface(tmp_path / "fit.json", surface)
    for name, version in (("model.json", 4), ("fit.json", 3)):
        assert json.loads((tmp_path / name).read_text())["version"] == version
    with pytest.raises(ValueError, match="made of curves and surfaces"):
        jm.save_surface(tmp_path / "other.json", jm.Composite(STIFF, POLAR))


@pytest.mark.slow
def test_a_run_conserves_what_its_parts_do_and_restarts(helium_hydride, tmp_path):
    surface = jm.load_surface("HeH+-wide")
    model = jm.Composite(helium_hydride, surface)
    start = jm.thermal_state(model, TILTED, temperature=600.0, key=jax.random.key(0))
    settings = {"field": FIELD, "propagator": jm.ExactKick(jm.schemes.RK4), "dt": 10.0}
    own = jm.simulate(surface, start, steps=400, **settings)
    run = jm.simulate(model, start, steps=400, **settings)
    assert run.energy_error < 3 * own.energy_error < 1e-6
    for conserved in (jm.pseudomomentum, jm.angular_momentum):
        change = np.ptp(conserved(model, run), axis=0).max()
        assert change < 3 * np.ptp(conserved(surface, own), axis=0).max() + 1e-12

    jm.simulate_to_file(tmp_path / "a.h5md", model, start, steps=200, **settings)
    jm.simulate_to_file(tmp_path / "a.h5md", model, start, steps=400, resume=True, **settings)
    assert np.array_equal(jm.load(tmp_path / "a.h5md").final.positions, run.final.positions)

    bath = jm.Langevin(jm.ExactKick(), temperature=300.0, friction=1e-3, key=jax.random.key(1))
    warm = jm.simulate(model, start, field=FIELD, propagator=bath, dt=5.0, steps=100)
    assert warm.status == jm.Status.OK and np.isfinite(warm.dipoles).all()


@pytest.mark.slow
def test_derivatives_by_the_field_and_the_masses(helium_hydride):
    model = jm.Composite(helium_hydride, jm.load_surface("HeH+-wide"))
    start = jm.State(TILTED, np.zeros((2, 3)))

    def end(scale):
        heavier = model.with_masses(scale * model.masses)
        runs = jm.sweep(heavier, start, fields=scale * jnp.array([0.1, 0.3]), dt=5.0, steps=50)
        return (runs.final.positions**2).sum()

    assert jax.grad(end)(1.0) == approx((end(1.0 + 1e-5) - end(1.0 - 1e-5)) / 2e-5, rel=1e-6)


@pytest.mark.slow
def test_the_model_of_the_paper_stays_in_its_plane(helium_hydride):
    model = jm.Composite(helium_hydride, jm.heh_plus())
    start = jm.thermal_state(model, temperature=300.0, key=jax.random.key(0))
    run = jm.simulate(model, start, field=10.0, dt=2.0, steps=200)
    assert model.in_plane and run.energy_error < 1e-5 and not run.positions[..., 2].any()


@pytest.mark.slow
def test_ab_initio_and_outside_parts(tmp_path):
    calculator = MorsePotential(epsilon=4.7, r0=0.74, rho0=1.44, rcut1=20, rcut2=30)
    outside = jm.ASEModel(Atoms("H2", [[0, 0, 0], [0.74, 0, 0]], calculator=calculator), [0, 0])
    hartree_fock = jm.HartreeFock("H H", "sto-3g")
    model = jm.Composite(outside, hartree_fock)
    assert model.evaluate(TILTED, 0.0).energy == outside.evaluate(TILTED, 0.0).energy
    moment = jm.properties(model, TILTED, field=FIELD).magnetic_moment
    assert np.asarray(moment) == approx(
        jm.properties(hartree_fock, TILTED, field=FIELD).magnetic_moment
    )

    start = jm.State(TILTED, np.zeros((2, 3)))
    settings = {"field": FIELD, "dt": 2.0}
    whole = jm.simulate(model, start, steps=8, **settings)
    jm.simulate_to_file(tmp_path / "a.h5md", model, start, steps=4, **settings)
    jm.simulate_to_file(tmp_path / "a.h5md", model, start, steps=8, resume=True, **settings)
    resumed = jm.load(tmp_path / "a.h5md")
    assert np.abs(resumed.final.positions - whole.final.positions).max() < 1e-10
    assert whole.energy_error < 1e-4
    bound = model.in_state(resumed.final.evaluation)
    end = bound.evaluate(resumed.final.positions, FIELD)
    assert end.energy == approx(whole.final.evaluation.energy, abs=1e-9)

    mu = float(model.masses[0]) / 2
    harmonic = 1.44 / (0.74 * jm.units.angstrom) * np.sqrt(2 * 4.7 * jm.units.eV / mu)
    scan = jm.mode_scan(model, model.geometry, fields=[0.0, 0.01])
    assert scan.wavenumbers[0].max() == approx(harmonic / jm.units.inverse_cm, abs=0.05)

    both = jm.Composite(jm.FCI("H H", "6-31g"), hartree_fock)
    gradient = jax.grad(lambda positions: both.evaluate(positions, FIELD).energy)(TILTED)
    assert np.abs(gradient + both.evaluate(TILTED, FIELD).forces).max() < 1e-9
    with pytest.raises(NotImplementedError, match="first derivatives"):
        jax.grad(lambda positions: both.evaluate(positions, FIELD).forces.sum())(TILTED)
    dboc = jm.properties(both.field_free, TILTED, field=0.0).dboc
    assert jm.properties(both, TILTED, field=0.0).dboc == approx(dboc, rel=1e-7)


@pytest.mark.slow
def test_a_fit_of_a_composite_has_no_second_dboc(helium_hydride):
    model = jm.Composite(helium_hydride, jm.load_surface("HeH+-wide"))
    settings = {"fields": (0, 0.1), "key": jax.random.key(0), "progress": False}
    with pytest.raises(ValueError, match="leave dboc out"):
        jm.fit_surface(model, dboc=True, **settings)
    surface = jm.fit_surface(model, **settings)
    expected = model.evaluate(TILTED, 0.05).energy
    assert surface.evaluate(TILTED, 0.05).energy == approx(expected, abs=1e-7)


@pytest.mark.slow
def test_levels_and_their_slope(tmp_path):
    lengths = np.linspace(1.5, 3.5, 60)
    curve = jm.read_curve(write_curve(tmp_path / "co", lengths, morse(lengths)), "C O")
    model = jm.Composite(curve, POLAR)

    @eqx.filter_jit
    def top(model, field):
        return jm.levels(model, GEOMETRY, field=field, rotations=1).wavenumbers[-1]

    value, slope = jax.value_and_grad(lambda field: top(model, field))(0.01)
    expected = jax.value_and_grad(lambda field: top(POLAR, field))(0.01)
    assert (value, slope) == approx(expected, abs=1e-3)
