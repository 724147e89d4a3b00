import jax.numpy as jnp
import numpy as np
import pytest
from ase import Atoms
from ase.calculators.emt import EMT
from ase.optimize import BFGS
from scipy.spatial.transform import Rotation

import jaxmag as jm
from tests.support import HEH, approx

pytestmark = pytest.mark.usefixtures("unoptimized")


def test_heh_plus_relaxes_from_anywhere_in_its_table(compilations):
    for index, length in enumerate((3.0, 5.2, 0.701, 1.0, 9.99)):
        relaxed = np.asarray(
            jm.optimize_geometry(HEH, [[0, 0, 0], [0.6 * length, 0.8 * length, 0]], field=0.1)
        )
        assert relaxed[1] - relaxed[0] == approx([0.6 * 1.45576, 0.8 * 1.45576, 0.0], abs=1e-5)
        assert not (index and compilations)
        compilations.clear()


def _tilting(positions, field):
    bond = positions[1] - positions[0]
    return 0.2 * (jnp.linalg.norm(bond) - 1.4) ** 2 - 1e-3 * (bond @ field) ** 2 / (bond @ bond)


def test_a_soft_rotation_relaxes_beside_a_stiff_bond():
    relaxed = jm.optimize_geometry(
        jm.Model([1, 1], [0, 0], _tilting), [[0, 0, 0], [2, 1, 0.3]], field=1.0
    )
    assert relaxed[1] - relaxed[0] == approx([0.0, 0.0, 1.4], abs=2e-4)


def test_a_distant_minimum_and_too_few_steps():
    trap = jm.Model([1.0], [1.0], lambda positions, field: 1e-3 * (positions**2).sum())
    assert jm.optimize_geometry(trap, [[900.0, -40.0, 3.0]], field=0.0)[0] == approx(
        [0, 0, 0], abs=1e-4
    )
    with pytest.raises(RuntimeError, match="Raise max_steps"):
        jm.optimize_geometry(trap, [[900.0, -40.0, 3.0]], field=0.0, max_steps=3)


def test_a_slope_that_ends_where_the_model_does():
    cliff = jm.Model(
        [1.0],
        [1.0],
        lambda positions, field: jnp.where(positions[0, 0] < 1, -positions[0, 0], jnp.nan),
    )
    with pytest.raises(ValueError, match="where the model fails"):
        jm.optimize_geometry(cliff, [[0.0, 0.0, 0.0]], field=0.0)


def test_a_calculator_against_the_optimiser_of_ase():
    atoms = Atoms(
        "Cu4", [[0, 0, 0], [2.9, 0, 0], [1.0, 2.1, 0.2], [1.0, 0.9, 3.0]], calculator=EMT()
    )
    relaxed = jm.optimize_geometry(jm.ASEModel(atoms, np.zeros(4)), field=0.0)
    BFGS(atoms, logfile=None).run(fmax=1e-6)
    ours = Atoms("Cu4", np.asarray(relaxed) / jm.units.angstrom)
    np.testing.assert_allclose(ours.get_all_distances(), atoms.get_all_distances(), atol=1e-5)


def test_linear_water_is_left_for_the_minimum():
    model = jm.HartreeFock("O H H", "STO-3G")
    line = np.outer([0.0, 1.8, -1.8], [0, 0, 1])
    saddle, lowest = (
        jm.optimize_geometry(model, line, field=0.0, minimum=flag) for flag in (False, True)
    )
    assert [model.energy(x, 0.0) for x in (saddle, lowest)] == approx(
        [-74.85248, -74.96590], abs=1e-5
    )


@pytest.mark.parametrize(
    ("orientation", "length", "along", "stretch"),
    [("fixed", 1.58891, 1.0, 1521.8), ("free", 1.50117, 0.0, 1745.8)],
)
def test_lih_lies_across_a_strong_field_unless_it_is_held(orientation, length, along, stretch):
    model = jm.HartreeFock("Li H", "6-31G")
    options = {"field": 0.3, "orientation": orientation}
    relaxed = jm.optimize_geometry(model, [[0, 0, 0], [0, 0, 3.0]], minimum=True, **options)
    bond = (relaxed[1] - relaxed[0]) / jm.units.angstrom
    assert [np.linalg.norm(bond), abs(bond[2])] == approx([length, along * length], abs=2e-5)
    wavenumbers = jm.normal_modes(model, relaxed, **options).wavenumbers
    assert wavenumbers[-1] == approx(stretch, abs=0.1) and len(wavenumbers) == (
        1 if orientation == "fixed" else 6
    )


@pytest.mark.parametrize("field", [0.01, 1.0])
@pytest.mark.parametrize("tilt", [0.5, np.pi / 2])
def test_the_orientation_converges_however_weak_the_torque(field, tilt):
    start = [[0, 0, 0], [2 * np.sin(tilt), 0, 2 * np.cos(tilt)]]
    relaxed = jm.optimize_geometry(
        jm.Model([1, 1], [0, 0], _tilting), start, field=field, minimum=True
    )
    assert np.abs(relaxed[1] - relaxed[0]) == approx([0.0, 0.0, 1.4], abs=1e-3)


@pytest.mark.slow
def test_methane_in_a_weak_field_turns_until_its_lines_are_right():
    """The field alone splits the pair of bends by 0.009 cm-1; 5 degrees off the minimum they are
    0.19 apart.
    """
    methane = jm.read_geometry("CH4")
    field = 1e4 * jm.units.tesla
    model = jm.HartreeFock(methane.symbols, "STO-3G")
    start = Rotation.from_rotvec([0.5236, 0, 0]).apply(methane.positions)
    lowest = jm.optimize_geometry(model, start, field=field, minimum=True)
    wavenumbers = jm.normal_modes(model, lowest, field=field).wavenumbers
    assert wavenumbers[10] - wavenumbers[9] == approx(0.009, abs=0.005)
