import jax
import numpy as np
import pytest
from ase import Atoms
from ase.calculators.emt import EMT
from typer.testing import CliRunner

import jaxmag as jm
from jaxmag.cli import app
from tests.london.peers import WATER, bond, pyscf_solver
from tests.support import DATA, HEH

PROTON = 1836.15267343


def test_the_dboc_of_hydrogen_in_the_test_suite_of_cfour():
    model = jm.HartreeFock("H H", "cc-pVDZ", masses=[PROTON, PROTON])
    dboc = jm.properties(model, bond(0.74186 * jm.units.angstrom), field=0.0).dboc
    assert float(dboc) / jm.units.inverse_cm == pytest.approx(99.376297, rel=1e-5)


def test_the_polar_tensor_of_water_in_the_test_suite_of_cfour():
    model = jm.HartreeFock("O H H", "STO-3G")
    positions = np.array(
        [[0, 0, 0.134464865], [0, 1.432565142, -1.067027493], [0, -1.432565142, -1.067027493]]
    )
    moves = 1e-4 * np.eye(9)[:3].reshape(3, 3, 3)
    tensor = [
        (model.evaluate(positions + x, 0).dipole - model.evaluate(positions - x, 0).dipole) / 2e-4
        for x in moves
    ]
    np.testing.assert_allclose(np.diagonal(tensor), [-0.5596822, -0.0311495, 0.0835320], rtol=1e-4)


def test_the_magnetizability_of_ammonia_in_the_test_suite_of_dalton():
    model = jm.HartreeFock("N H H H", "STO-3G")
    x = -0.1947831
    positions = [
        [0.60234, 0, 0],
        [x, 0.899791, 1.558484],
        [x, 0.899791, -1.558484],
        [x, -1.799582609, 0],
    ]
    tensor = [
        jm.properties(model, positions, field=1e-3 * axis).magnetic_moment / 1e-3
        for axis in np.eye(3)
    ]
    np.testing.assert_allclose(np.diagonal(tensor), [-3.2237417, -3.2502156, -3.2502155], rtol=1e-5)


@pytest.mark.parametrize("options", [{}, {"charge": 1, "spin_projection": 0.5}], ids=["RHF", "UHF"])
def test_levels_spin_and_dipole_match_pyscf(options):
    found = jm.properties(jm.HartreeFock("O H H", "6-31G", **options), WATER + 1.0, field=0.0)
    solver = pyscf_solver(["O", "H", "H"], WATER + 1.0, "6-31G", **options)
    np.testing.assert_allclose(found.orbital_energies, solver.mo_energy, atol=1e-7)
    np.testing.assert_allclose(found.dipole, solver.dip_moment(unit="au", verbose=0), atol=1e-7)
    assert float(found.spin_squared) == pytest.approx(solver.spin_square()[0], abs=1e-7)
    assert found.berry_charges is None


def test_one_electron_has_its_orbital_energy_and_the_moment_of_its_spin():
    found = jm.properties(
        jm.HartreeFock("H", "cc-pVDZ", spin_projection=-0.5), [[1, 2, 3]], field=[0, 1e-6, 0]
    )
    assert np.isnan(found.orbital_energies[0]).all()
    assert float(found.orbital_energies[1, 0]) == pytest.approx(float(found.energy), abs=1e-12)
    np.testing.assert_allclose(found.magnetic_moment, [0.0, 0.5, 0.0], atol=1e-6)
    np.testing.assert_allclose(found.effective_charges, 0.0, atol=1e-8)


def test_the_berry_charges_of_a_table_are_its_q():
    d, _, *charges = np.loadtxt(
        [x for x in (DATA / "heh_plus_B0.1.csv").read_text().splitlines() if x[0].isdigit()],
        delimiter=",",
    )[15]
    found = jm.properties(HEH, bond(d), field=3.0)
    np.testing.assert_allclose(found.berry_charges.ravel(), charges[:4], atol=1e-5)
    assert (
        found.magnetic_moment is found.dboc is found.orbital_energies is found.spin_squared is None
    )


def test_other_models_give_what_they_have():
    spring = jm.Model(
        [1.0, 2.0], [1.0, -0.5], lambda x, field: 0.3 * (field @ field) * ((x[1] - x[0]) ** 2).sum()
    )
    found = jax.jit(lambda field: jm.properties(spring, bond(2.0), field=field))(0.5)
    np.testing.assert_allclose(found.magnetic_moment, [0.0, 0.0, -1.2], atol=1e-12)
    np.testing.assert_allclose(found.dipole, [-1.0, 0.0, 0.0], atol=1e-12)
    dimer = jm.ASEModel(
        Atoms("Cu2", [[0, 0, 0], [2.2, 0, 0]], calculator=EMT()), charges=[0.5, 0.5]
    )
    found = jm.properties(dimer, dimer.geometry, field=0.1)
    assert (
        found.magnetic_moment is found.berry_charges is None
        and found.forces[0, 0] == -found.forces[1, 0] != 0
    )


def test_the_command_prints_the_reference_values_with_units(tmp_path):
    path = tmp_path / "h2.xyz"
    path.write_text("2\n\nH 0 0 0\nH 0.672 0.504 1.12\n")
    words = [
        "properties",
        str(path),
        "--unit",
        "bohr",
        "--basis",
        "cc-pVDZ",
        "--field",
        "0.5",
        "--method",
        "fci",
    ]
    result = CliRunner().invoke(app, words, catch_exceptions=False)
    assert "-1.0721971025 hartree" in result.output and "117526 T" in result.output
    assert (
        f"{1.07393095 / (1.00782503223 * jm.units.amu) / jm.units.inverse_cm:.4f} cm-1"
        in result.output
    )
    assert (
        "hartree/bohr" in result.output and "Berry charges and effective charges" in result.output
    )
