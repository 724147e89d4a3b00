"""The numbers of HartreeFock."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import jaxmag as jm
from jaxmag.london.integrals import system
from jaxmag.london.scf import guess
from tests.london.peers import (
    FIELD,
    WATER,
    berry_curvature_by_differences,
    bond,
    pyscf_molecule,
    pyscf_solution,
    slopes_by_differences,
)
from tests.support import assert_identical

DATA = Path(__file__).parents[2] / "data"
CASES = json.loads((DATA / "hartree_fock_cases.json").read_text())["cases"]


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def cross_matrix(field):
    return np.cross(field, np.eye(3)).T


@pytest.mark.parametrize(
    "case",
    CASES,
    ids=lambda case: case["name"],
)
def test_reference_cases(case):
    options = {name: case[name] for name in ("charge", "spin_projection")}
    model = jm.HartreeFock(
        case["symbols"], case["basis"], uncontracted=not case["contracted"], **options
    )
    result = model.evaluate(case["positions"], case["field"])
    assert result.status == jm.Status.OK
    assert float(result.energy) == pytest.approx(case["energy"], abs=1e-10)
    np.testing.assert_allclose(result.forces, case["forces"], rtol=0, atol=1e-8)
    np.testing.assert_allclose(result.curvature, case["berry_curvature"], rtol=0, atol=1e-8)
    np.testing.assert_allclose(result.dipole, case["dipole"], rtol=0, atol=1e-8)
    traces = model.electronic_properties(case["positions"], case["field"], result).dboc_traces
    np.testing.assert_allclose(traces, case["dboc_trace"], rtol=0, atol=3e-8)


@pytest.mark.parametrize("rows", [slice(None, None, 50), slow(slice(None))], ids=["ends", "all"])
def test_the_heh_plus_table(rows):
    lines = [
        line for line in (DATA / "heh_plus_B0.1.csv").read_text().splitlines() if line[0].isdigit()
    ]
    model = jm.HartreeFock(["He", "H"], "aug-cc-pVTZ", charge=1, uncontracted=True)
    for length, energy, *charges in np.loadtxt(lines, delimiter=",")[rows]:
        result = model.evaluate(bond(length), 0.1)
        xy = result.curvature[0::3, 1::3].ravel()
        yx = result.curvature[1::3, 0::3].ravel()
        assert float(result.energy) == pytest.approx(energy, abs=1e-8)
        np.testing.assert_allclose(np.r_[xy - yx, -xy - yx] / 0.2, charges, rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    ("symbols", "positions", "basis", "spin"),
    [
        ("He", [[0.3, 0.0, 0.0]], "6-31G", 0),
        ("H H", bond(1.4, 0.7), "cc-pVDZ", 0),
        ("H H", bond(2.7, 0.0), "cc-pVDZ", -1),
        ("O H H", WATER, "STO-3G", 0),
        ("H", [[0.0, 0.0, 0.0]], "STO-3G", 0.5),  # no virtual orbital
        ("C", [[0.0, 0.0, 0.0]], "cc-pVDZ", -1),  # an open shell that is free to turn
        ("B H", bond(2.33), "6-31G", 0),  # the core guess alone leads to an excited state
        ("O H H", WATER, "cc-pVDZ", 0),
        slow("O H", bond(1.83, 0.7), "cc-pVTZ", -0.5),  # f shells
    ],
)
def test_zero_field_matches_pyscf(symbols, positions, basis, spin):
    result = jm.HartreeFock(symbols, basis, spin_projection=spin).evaluate(positions, 0.0)
    energy, forces = pyscf_solution(symbols.split(), positions, basis, spin_projection=spin)
    assert float(result.energy) == pytest.approx(energy, abs=1e-10)
    np.testing.assert_allclose(result.forces, forces, rtol=0, atol=1e-8)
    np.testing.assert_allclose(result.curvature, 0.0, atol=1e-8)


def test_the_energy_of_hydrogen_fluoride_in_the_test_suite_of_bagel():
    positions = [[-1.2, 2.5, 2.720616], [-1.2, 2.5, 0.305956]]
    result = jm.HartreeFock(["F", "H"], "def2-SVP").evaluate(positions, [0.2, 0.3, -0.15])
    assert float(result.energy) == pytest.approx(-99.70397733, abs=1e-8)


@settings(max_examples=12, derandomize=True, deadline=None, database=None)
@given(
    seed=st.integers(0, 2**32 - 1),
    molecule=st.sampled_from([("O H H", "STO-3G", 0), ("H H", "cc-pVDZ", -1)]),
)
def test_shifts_and_rotations_change_nothing_and_the_curvature_obeys_its_sum_rule(seed, molecule):
    random = np.random.default_rng(seed)
    model = jm.HartreeFock(*molecule[:2], spin_projection=molecule[2])
    atoms = len(model.symbols)
    positions = WATER[:atoms] + random.uniform(-0.2, 0.2, (atoms, 3))
    field = random.uniform(-0.3, 0.3, 3)
    turn = Rotation.from_quat(random.normal(size=4)).as_matrix()
    first = model.evaluate(positions, field)
    second = model.evaluate(positions @ turn.T + 50.0 * turn[0], turn @ field)
    whole = np.kron(np.eye(atoms), turn)
    assert float(second.energy) == pytest.approx(float(first.energy), abs=1e-11)
    np.testing.assert_allclose(second.forces, first.forces @ turn.T, rtol=0, atol=1e-9)
    np.testing.assert_allclose(
        second.curvature, whole @ first.curvature @ whole.T, rtol=0, atol=1e-9
    )
    np.testing.assert_allclose(first.forces.sum(axis=0), 0.0, atol=1e-9)
    blocks = first.curvature.reshape(atoms, 3, atoms, 3).sum(axis=(0, 2))
    np.testing.assert_allclose(blocks, model.charges.sum() * cross_matrix(field), rtol=0, atol=1e-9)


@pytest.mark.parametrize("spin", [0, -1])
def test_hydrogen_perpendicular_to_a_strong_field_dissociates(spin):
    model = jm.HartreeFock(["H", "H"], "cc-pVDZ", spin_projection=spin)
    results = [model.evaluate(bond(length), 1.0) for length in np.arange(2.0, 20.1, 0.5)]
    for result in results:
        np.testing.assert_allclose(
            result.curvature.reshape(2, 3, 2, 3).sum(axis=(0, 2)),
            cross_matrix([0, 0, 2.0]),
            atol=1e-8,
        )
    # Two free atoms, each screened by one electron. RHF keeps its ionic terms, whose attraction is
    # 1 / 2R.
    np.testing.assert_allclose(
        results[-1].curvature, np.kron(np.eye(2), cross_matrix([0, 0, 1.0])), atol=1e-3
    )
    assert float(results[-1].forces[0, 0]) == pytest.approx((spin == 0) * 0.5 / 20.0**2, abs=1e-5)


def test_the_spin_zeeman_term_splits_the_triplet():
    down = jm.HartreeFock(["H", "H"], "cc-pVDZ", spin_projection=-1).evaluate(bond(2.0), FIELD)
    mirrored = jm.HartreeFock(["H", "H"], "cc-pVDZ", spin_projection=-1).evaluate(bond(2.0), -FIELD)
    weak = jm.HartreeFock(["H", "H"], "cc-pVDZ", spin_projection=-1).evaluate(bond(2.0), 1e-5)
    assert float(mirrored.energy) == pytest.approx(float(down.energy), abs=1e-12)
    np.testing.assert_allclose(mirrored.curvature, -down.curvature, atol=1e-9)
    field_free, _ = pyscf_solution(["H", "H"], bond(2.0), "cc-pVDZ", spin_projection=-1)
    assert float(weak.energy) == pytest.approx(field_free - 1e-5, abs=1e-9)


@pytest.mark.parametrize("vary_field", [False, True])
def test_derivatives_are_exact_when_directions_are_left_out_of_the_basis(monkeypatch, vary_field):
    """A high threshold makes the terms large."""
    monkeypatch.setattr(system, "LINEAR_DEPENDENCE", 0.2)
    model = jm.HartreeFock(["H"] * 3, "3-21G", spin_projection=-0.5)
    positions = 0.7 * WATER
    result = model.evaluate(positions, FIELD)
    if vary_field:
        slopes = slopes_by_differences(
            lambda field: model.evaluate(positions, field).energy, FIELD, 1e-3
        )
        np.testing.assert_allclose(
            jax.grad(lambda b: model.evaluate(positions, b).energy)(FIELD), slopes, atol=1e-9
        )
        return
    complete, _ = pyscf_solution(model.symbols, positions, "3-21G", spin_projection=0.5)
    assert model.evaluate(positions, 0.0).energy > complete + 1e-3
    slopes = slopes_by_differences(lambda x: model.evaluate(x, FIELD).energy, positions, 1e-3)
    np.testing.assert_allclose(result.forces, -slopes, rtol=0, atol=1e-9)
    differences = berry_curvature_by_differences(model, positions, FIELD, 1e-3)
    np.testing.assert_allclose(result.curvature, differences, rtol=0, atol=1e-7)


@pytest.mark.slow
def test_a_nearly_dependent_basis_converges():
    model = jm.HartreeFock(["H", "H"], "aug-cc-pVTZ")
    positions = bond(0.05, 1.0)
    molecule = pyscf_molecule(model.symbols, positions, model.basis)
    levels, axes = np.linalg.eigh(molecule.intor("int1e_ovlp"))
    assert levels[0] < 1e-9
    frame = axes[:, levels > 1e-8] / np.sqrt(levels[levels > 1e-8])
    solver = molecule.RHF()
    density = np.zeros_like(axes)
    for _ in range(40):
        orbital = frame @ np.linalg.eigh(frame.T @ solver.get_fock(dm=density) @ frame)[1][:, 0]
        density = 2.0 * np.outer(orbital, orbital)
    assert float(model.evaluate(positions, 0.0).energy) == pytest.approx(
        solver.energy_tot(density), abs=1e-9
    )
    result = model.evaluate(positions, FIELD)
    ahead, behind = (
        model.energy((1.0 + step) * positions, FIELD, result) for step in (1e-4, -1e-4)
    )
    assert float(behind - ahead) / 2e-4 == pytest.approx(
        float((result.forces * positions).sum()), rel=1e-5
    )


@pytest.mark.parametrize(
    ("symbols", "basis", "spin"),
    [("O H H", "STO-3G", 0), slow("O H", "6-31G*", -0.5), slow("Li H", "cc-pVTZ", 0)],
)
def test_forces_and_curvature_match_finite_differences(symbols, basis, spin):
    model = jm.HartreeFock(symbols, basis, spin_projection=spin)
    positions = WATER[: len(model.symbols)]
    result = model.evaluate(positions, FIELD)
    slopes = slopes_by_differences(
        lambda x: model.evaluate_from(x, FIELD, result).energy, positions, 2e-3
    )
    np.testing.assert_allclose(result.forces, -slopes, rtol=0, atol=1e-8)
    np.testing.assert_allclose(
        result.curvature, berry_curvature_by_differences(model, positions, FIELD, 1e-3), atol=1e-6
    )


def test_a_warm_start_reproduces_a_converged_result():
    model = jm.HartreeFock(["O", "H", "H"], "STO-3G")
    cold = model.evaluate(WATER, FIELD)
    for previous in (cold, model.evaluate(1.1 * WATER + 20.0, FIELD)):
        warm = model.evaluate_from(WATER, FIELD, previous)
        assert float(warm.energy) == pytest.approx(float(cold.energy), abs=1e-12)
        np.testing.assert_allclose(warm.forces, cold.forces, rtol=0, atol=2e-10)
        np.testing.assert_allclose(warm.curvature, cold.curvature, rtol=0, atol=2e-10)


def test_a_warm_start_stays_on_its_state_through_a_crossing():
    """Across the field the gerade and ungerade orbitals of H2 cross as the bond stretches."""
    model = jm.HartreeFock(["H", "H"], "cc-pVDZ")
    lengths = np.linspace(4.0, 6.0, 41)
    followed = [model.evaluate(bond(lengths[0]), 1.0)]
    with pytest.warns(UserWarning, match="saddle point"):
        for length in lengths[1:]:
            followed.append(model.evaluate_from(bond(length), 1.0, followed[-1]))
    assert model.evaluate(bond(6.0), 1.0).energy < followed[-1].energy - 1e-4
    assert np.abs(np.diff([result.forces[0, 0] for result in followed], 4)).max() < 1e-6


@pytest.mark.parametrize(
    "options", [{}, {"spin_projection": -0.5, "charge": 1}], ids=["RHF", "UHF"]
)
def test_fitted_integrals_match_pyscf_with_the_same_auxiliary_basis(options):
    model = jm.HartreeFock("O H H", "cc-pVDZ", density_fitting=True, **options)
    assert model.density_fitting == "def2-universal-JKFIT"
    energy, forces = pyscf_solution(
        model.symbols, WATER, "cc-pVDZ", density_fitting=model.density_fitting, **options
    )
    result = model.evaluate(WATER, 0.0)
    assert float(result.energy) == pytest.approx(energy, abs=1e-9)
    np.testing.assert_allclose(result.forces, forces, rtol=0, atol=2e-8)


@pytest.mark.parametrize("spin", [0, -1])
def test_fitted_derivatives_are_those_of_the_fitted_state(spin, monkeypatch):
    """A poor auxiliary basis makes the terms from its moves large, and each of its atoms is a chunk
    of its own.
    """
    monkeypatch.setattr("jaxmag.london.integrals.density_fitting._CHUNK_BYTES", 0)
    model = jm.HartreeFock(
        "Li H", "3-21G", spin_projection=spin, density_fitting="def2-universal-JFIT"
    )
    positions = 1.6 * WATER[:2]
    result, exact = (
        x.evaluate(positions, FIELD)
        for x in (model, jm.HartreeFock("Li H", "3-21G", spin_projection=spin))
    )
    assert 1e-4 < np.abs(result.curvature - exact.curvature).max() < 1e-2
    slopes = slopes_by_differences(lambda x: model.energy(x, FIELD, result), positions, 2e-3)
    np.testing.assert_allclose(result.forces, -slopes, rtol=0, atol=1e-8)
    slopes = slopes_by_differences(
        lambda field: model.energy(positions, field, result), FIELD, 1e-3
    )
    np.testing.assert_allclose(
        jm.properties(model, positions, field=FIELD).magnetic_moment, -slopes, atol=1e-8
    )
    np.testing.assert_allclose(
        result.curvature, berry_curvature_by_differences(model, positions, FIELD, 4e-3), atol=3e-7
    )


def test_all_cores_give_the_bits_of_one(monkeypatch):
    model = jm.HartreeFock("O H H", "cc-pVDZ")
    results = []
    for workers in (1, 3):
        monkeypatch.setattr("jaxmag.london.threads.host_threads", lambda workers=workers: workers)
        results.append(model.evaluate(WATER, FIELD))
    assert_identical(*results)


def test_the_extrapolated_guess_is_far_nearer_than_the_last_solution():
    model = jm.HartreeFock("O H H", "STO-3G")
    # uneven, as a splitting's are
    times = np.cumsum([0.0, 0.7, -0.2, 0.5, 0.7, -0.2, 0.5, 0.7])[:, None, None]
    path = WATER + 0.2 * np.sin(0.05 * times * np.random.default_rng(0).normal(size=(3, 3))) + times
    result = model.evaluate(path[0], FIELD)
    for positions in path[1:]:
        before = result
        result = model.evaluate_from(positions, FIELD, result)
    past, now = (
        guess.unpack(model._method.molecule, np.asarray(x.memory)) for x in (before, result)
    )

    def miss(orbitals):
        return np.linalg.norm(
            orbitals - now.orbitals[0, 0] @ (now.orbitals[0, 0].conj().T @ orbitals)
        )

    assert miss(guess.extrapolate(past, now.coordinates[0])[0]) < 1e-3 * miss(past.orbitals[0, 0])
