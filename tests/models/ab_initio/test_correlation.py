"""FCI and MP2."""

import json

import equinox as eqx
import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyscf import fci, mp
from scipy.spatial.transform import Rotation

import jaxmag as jm
from jaxmag.london.integrals import system
from tests.london.peers import FIELD, WATER, bond, pyscf_solver, slopes_by_differences
from tests.support import DATA, cross_matrix

CASES = json.loads((DATA / "correlated_cases.json").read_text())["cases"]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_reference_cases(case):
    options = {
        name: case[name]
        for name in ("charge", "spin_projection", "multiplicity", "root")
        if name in case
    }
    model = vars(jm)[case["method"]](
        case["symbols"], case["basis"], uncontracted=not case["contracted"], **options
    )
    result = model.evaluate(case["positions"], case["field"])
    traces = model.electronic_properties(case["positions"], case["field"], result).dboc_traces
    assert float(result.energy) == pytest.approx(case["energy"], abs=1e-10)
    found = {
        "forces": result.forces,
        "berry_curvature": result.curvature,
        "dipole": result.dipole,
        "dboc_trace": traces,
    }
    for name in found.keys() & case.keys():
        np.testing.assert_allclose(found[name], case[name], rtol=0, atol=1e-7, err_msg=name)


def test_singlets_and_triplets_match_pyscf():
    solver = fci.FCI(pyscf_solver(["H"] * 3, WATER, "6-31G", charge=1))
    energies, vectors = solver.kernel(nroots=8, pspace_size=400)
    spins = np.array([round(solver.spin_square(vector, 6, 2)[1]) for vector in vectors])
    for multiplicity in (1, 3):
        models = (
            jm.FCI("H H H", "6-31G", charge=1, multiplicity=multiplicity, root=root)
            for root in range(3)
        )
        ours = [model.energy(WATER, 0.0) for model in models]
        np.testing.assert_allclose(ours, energies[spins == multiplicity][:3], rtol=0, atol=1e-10)


def test_fci_matches_bagel():
    model = jm.FCI("H H", "cc-pVDZ")
    ours = [
        model.energy(bond(1.4, angle), field)
        for angle, field in ((0.0, 0.1), (np.pi / 2, 0.1), (np.pi / 2, 1.0))
    ]
    np.testing.assert_allclose(ours, [-1.15968688, -1.15909094, -0.82070438], rtol=0, atol=1e-5)


@pytest.mark.parametrize(("multiplicity", "spin"), [(1, 0), (3, -1)])
def test_fci_breaks_the_bond_into_two_neutral_atoms(multiplicity, spin):
    result = jm.FCI("H H", "cc-pVDZ", multiplicity=multiplicity, spin_projection=spin).evaluate(
        bond(20.0, 0.9), 0.1
    )
    atom = (
        jm.HartreeFock("H", "cc-pVDZ", spin_projection=-0.5).energy([[0.0, 0.0, 0.0]], 0.1) + 0.05
    )
    assert float(result.energy) == pytest.approx(float(2.0 * atom + 0.1 * spin), abs=1e-7)
    np.testing.assert_allclose(
        result.curvature, np.kron(np.eye(2), cross_matrix([0.0, 0.0, 0.1])), atol=1e-7
    )


@pytest.mark.slow
def test_the_harmonic_stretch_of_hydrogen():
    model = jm.FCI("H H", "cc-pVTZ")
    modes = jm.normal_modes(model, jm.optimize_geometry(model, bond(1.4), field=0.0), field=0.0)
    assert modes.wavenumbers[-1] == pytest.approx(4401.0, rel=5e-3)


def test_fci_follows_its_state_through_a_crossing_of_two_symmetries():
    """Along the field, the Pi triplet with M_L = -1 falls below the Sigma triplet, and the two
    cannot mix.
    """
    model = jm.FCI("H H", "cc-pVDZ", multiplicity=3)
    fields = np.linspace(1.0, 4.0, 13)
    followed = [model.evaluate(bond(1.0, 0.0), fields[0])]
    for field in fields[1:]:
        followed.append(model.evaluate_from(bond(1.0, 0.0), field, followed[-1]))
    assert model.energy(bond(1.0, 0.0), fields[-1]) < followed[-1].energy - 0.01
    assert float(
        model.angular_momentum(bond(1.0, 0.0), np.zeros((2, 3)), fields[-1])
    ) == pytest.approx(-1.0)
    assert (np.diff([result.energy for result in followed], 2) > -0.02).all()


@pytest.mark.parametrize("other", [{"root": 1}, {"multiplicity": 3}])
def test_a_model_of_another_state_does_not_follow_the_one_that_it_is_handed(other):
    ground = jm.FCI("H H", "6-31G").evaluate(bond(1.4), 0.1)
    excited = jm.FCI("H H", "6-31G", **other)
    assert (
        excited.evaluate_from(bond(1.4), 0.1, ground).energy
        == excited.evaluate(bond(1.4), 0.1).energy
    )


def test_a_state_too_near_another_gives_the_gap():
    model = jm.FCI("He", "cc-pVDZ", root=2)  # of a P term, which the field splits by B/2
    with pytest.raises(ValueError, match=r"gap of only 5\.0e-05 hartree"):
        model.evaluate([[0.0, 0.0, 0.0]], 1e-4)
    with pytest.warns(UserWarning, match=r"gap of only 5\.0e-05"):
        result = jax.block_until_ready(jax.jit(lambda x: model.evaluate(x, 1e-4))(np.zeros((1, 3))))
    assert result.status == jm.Status.STATES_TOO_CLOSE and np.isnan(result.energy)


@pytest.mark.parametrize(
    ("symbols", "options", "message"),
    [
        ("Li H", {}, "two electrons, but this molecule has 4. Use MP2"),
        ("H H H", {}, "has 3. Use MP2"),
        ("H H", {"charge": 1}, "HartreeFock is exact"),
        ("H H", {"multiplicity": 2}, "multiplicity 1 or 3"),
        ("H H", {"spin_projection": -1}, "multiplicity=3"),
        ("H H", {"root": 3}, "has 3 singlet states"),
        ("H H", {"root": -1}, "at least 0"),
    ],
)
def test_fci_refuses_at_once(symbols, options, message):
    with pytest.raises(ValueError, match=message):
        jm.FCI(symbols, "STO-3G", **options)


@pytest.mark.parametrize(
    "options", [{}, {"spin_projection": -0.5, "charge": 1}], ids=["RHF", "UHF"]
)
def test_mp2_matches_pyscf(options):
    solver = mp.MP2(pyscf_solver(["O", "H", "H"], WATER, "cc-pVDZ", **options)).run()
    result = jm.MP2("O H H", "cc-pVDZ", **options).evaluate(WATER, 0.0)
    assert float(result.energy) == pytest.approx(solver.e_tot, abs=1e-9)
    np.testing.assert_allclose(result.forces, -solver.nuc_grad_method().kernel(), rtol=0, atol=1e-7)


def test_fitted_mp2_matches_pyscf():
    solver = mp.MP2(
        pyscf_solver(["O", "H", "H"], WATER, "6-31G", density_fitting="cc-pVDZ-RIFIT")
    ).run()
    ours = jm.MP2("O H H", "6-31G", density_fitting="cc-pVDZ-RIFIT").energy(WATER, 0.0)
    assert float(ours) == pytest.approx(solver.e_tot, abs=1e-9)


def test_the_dipole_of_mp2_is_the_slope_in_an_electric_field(monkeypatch):
    model = jm.MP2("O H H", "6-31G")
    begin = system.System.__init__
    result = model.evaluate(WATER, FIELD)

    def energy(electric):
        def with_field(self, *arguments):
            begin(self, *arguments)
            places = (self.positions + self.origin)[self.basis.atom_of_ao]
            self.hcore = (
                self.hcore
                + np.tensordot(electric, self.one_electron.rho, 1)
                + self.overlap * (places @ electric)
            )

        monkeypatch.setattr(system.System, "__init__", with_field)
        return model.energy(WATER, FIELD, result) - model.charges @ WATER @ electric

    np.testing.assert_allclose(
        result.dipole, -slopes_by_differences(energy, np.zeros(3), 1e-3), atol=1e-7
    )


@pytest.mark.parametrize("least", [1e-8, 0.2], ids=["whole", "directions left out"])
@pytest.mark.parametrize(
    "make",
    [
        lambda: jm.FCI("H H H", "3-21G", charge=1, root=1),
        lambda: jm.FCI("H H H", "3-21G", charge=1, multiplicity=3, spin_projection=-1),
        lambda: jm.MP2("H He H", "3-21G"),
        lambda: jm.MP2("H He H", "3-21G", spin_projection=-0.5, charge=1),
        lambda: jm.MP2("H He H", "3-21G", density_fitting="def2-universal-JFIT"),
        lambda: jm.MP2(
            "H He H", "3-21G", spin_projection=-0.5, charge=1, density_fitting="def2-universal-JFIT"
        ),
    ],
    ids=["singlet", "triplet", "RMP2", "UMP2", "fitted RMP2", "fitted UMP2"],
)
def test_derivatives_by_positions_field_and_charges_match_differences(make, least, monkeypatch):
    monkeypatch.setattr(system, "LINEAR_DEPENDENCE", least)
    model = make()
    random = np.random.default_rng(0)
    point = (0.7 * WATER, FIELD, np.asarray(model.charges))
    previous = model.evaluate(0.7 * WATER, FIELD)

    def energy(positions, field, charges):
        return eqx.tree_at(lambda m: m.charges, model, charges).energy(positions, field, previous)

    for index, gradient in enumerate(jax.grad(energy, (0, 1, 2))(*point)):
        steps = [(k == index) * random.normal(size=x.shape) for k, x in enumerate(point)]

        def along(t, steps=steps):
            return energy(*(x + t * step for x, step in zip(point, steps, strict=True)))

        assert (gradient * steps[index]).sum() == pytest.approx(
            slopes_by_differences(along, np.array(0.0), 3e-4), abs=2e-8
        )


def test_mp2_has_the_curvature_of_its_reference_and_nothing_to_correlate_in_one_electron():
    first, second = (
        kind("Li H", "STO-3G").evaluate(bond(3.0), FIELD) for kind in (jm.MP2, jm.HartreeFock)
    )
    np.testing.assert_allclose(first.curvature, second.curvature, rtol=0, atol=1e-12)
    for symbols, basis, options in (
        ("H H", "cc-pVDZ", {"charge": 1, "spin_projection": -0.5}),
        ("He He", "STO-3G", {}),
    ):
        first, second = (
            kind(symbols, basis, **options).evaluate(bond(2.0), FIELD)
            for kind in (jm.MP2, jm.HartreeFock)
        )
        np.testing.assert_allclose(first.forces, second.forces, rtol=0, atol=1e-12)


def test_a_vanishing_gap_is_a_status():
    model = jm.MP2("H H", "STO-3G")
    with pytest.raises(ValueError, match=r"gap between occupied and virtual orbitals is 0\.0"):
        model.evaluate(bond(20.0), 0.1)
    with pytest.warns(UserWarning, match="gap"):
        statuses = jax.vmap(lambda x: model.evaluate(x, 0.1).status)(
            np.array([bond(1.4), bond(20.0)])
        ).tolist()
    assert statuses == [jm.Status.OK, jm.Status.STATES_TOO_CLOSE]


@settings(max_examples=6)
@given(seed=st.integers(0, 2**32 - 1), multiplicity=st.sampled_from([1, 3]))
def test_fci_turns_with_the_frame_and_lies_below_hartree_fock(seed, multiplicity):
    random = np.random.default_rng(seed)
    spin = (1 - multiplicity) / 2
    model = jm.FCI("He H", "cc-pVDZ", charge=1, multiplicity=multiplicity, spin_projection=spin)
    positions = WATER[:2] + random.uniform(-0.2, 0.2, (2, 3))
    field = random.uniform(-0.5, 0.5, 3)
    turn = Rotation.from_quat(random.normal(size=4)).as_matrix()
    first = model.evaluate(positions, field)
    second = model.evaluate(positions @ turn.T + 50.0, turn @ field)
    whole = np.kron(np.eye(2), turn)
    np.testing.assert_allclose(
        second.curvature, whole @ first.curvature @ whole.T, rtol=0, atol=1e-10
    )
    np.testing.assert_allclose(second.dipole, turn @ first.dipole + 50.0, rtol=0, atol=1e-10)
    assert first.energy < jm.HartreeFock("He H", "cc-pVDZ", charge=1, spin_projection=spin).energy(
        positions, field
    )
