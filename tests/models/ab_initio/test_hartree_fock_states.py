"""Degenerate and symmetry-broken states."""

import numpy as np
import pytest

import jaxmag as jm
from tests.london.peers import bond, slopes_by_differences

pytestmark = pytest.mark.filterwarnings(
    "ignore:the electronic state is (nearly )?degenerate", "ignore:at zero field the lowest"
)

OXYGEN = bond(1.21 * jm.units.angstrom, 0.0)
CARBON = bond(1.243 * jm.units.angstrom, 0.0)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def assert_forces_along_the_bond(model, positions, field):
    result = model.evaluate(positions, field)
    stretch = positions / np.linalg.norm(positions)
    slope = slopes_by_differences(
        lambda x: model.energy(positions + x * stretch, field, result), np.array(0.0), 2e-3
    )
    np.testing.assert_allclose(
        result.forces, [slope * stretch[1], -slope * stretch[1]], rtol=0, atol=1e-7
    )


HARD = [
    ("O O", "STO-3G", -1, OXYGEN, 1e-4),
    ("O O", "STO-3G", -1, OXYGEN, 0.1),
    ("C C", "STO-3G", 0, CARBON, 0.0),
    ("O H", "STO-3G", -0.5, bond(1.83, 0.0), 1e-3),
    slow("O O", "STO-3G", -1, OXYGEN, 0.0),
    slow("O O", "STO-3G", -1, OXYGEN, 1e-2),
    slow("O O", "6-31G", -1, OXYGEN, 0.1),
    slow("O O", "cc-pVDZ", -1, OXYGEN, 0.1),
    slow("C C", "STO-3G", 0, CARBON, 0.01),
    slow("N O", "STO-3G", -0.5, bond(2.17, 0.0), 0.01),
]


@pytest.mark.parametrize(("symbols", "basis", "spin", "positions", "field"), HARD)
def test_a_state_that_breaks_the_axial_symmetry_has_forces(symbols, basis, spin, positions, field):
    assert_forces_along_the_bond(
        jm.HartreeFock(symbols, basis, spin_projection=spin), positions, field
    )


@pytest.mark.slow
@pytest.mark.parametrize(("symbols", "basis", "spin", "positions", "field"), HARD)
def test_such_a_state_runs_along_the_axis_and_away_from_it(
    symbols, basis, spin, positions, field, unoptimized
):
    model = jm.HartreeFock(symbols, basis, spin_projection=spin)
    starts = jm.State(
        [positions] * 2,
        [[[0.0, 0.0, 4.0], [0.0, 0.0, -2.0]], [[2.0, -3.0, 4.0], [-1.0, 2.0, -2.0]]],
    )
    runs = jm.simulate(model, starts, field=field, dt=2.0, steps=6)
    assert (runs.energy_error < 1e-3 * runs.kinetic_energy[:, 0]).all()


def test_a_degenerate_state_is_named_as_such():
    with pytest.warns(UserWarning, match="degenerate.*held from turning"):
        jm.HartreeFock("O O", "STO-3G", spin_projection=-1).evaluate(OXYGEN, 0.1)


def test_a_curvature_that_comes_from_the_swing_of_such_a_state_is_not_given_in_silence():
    with pytest.warns(UserWarning, match="swings round"):
        result = jm.HartreeFock("C C", "STO-3G").evaluate(bond(2.35, 0.01), 0.01)
    assert np.abs(result.curvature).max() > 12 * 0.01


def test_a_saddle_point_with_several_ways_down_leads_to_the_lowest():
    """Stretched CH is a triplet carbon atom and a hydrogen atom; the steepest way down ends at a
    singlet one.
    """
    field = [-0.04, 0.019, -0.001]
    model = jm.HartreeFock("C H", "6-31G", spin_projection=-0.5)
    atoms = (
        jm.HartreeFock(x, "6-31G", spin_projection=s).energy([[0, 0, 0]], field)
        for x, s in (("C", -1), ("H", 0.5))
    )
    assert float(model.energy([[0, 0, 0], [3.78, 2.89, -0.05]], field)) == pytest.approx(
        float(sum(atoms)), abs=0.01
    )


def test_the_curvature_of_a_radical_in_a_weak_field_turns_with_the_frame():
    """The open shell of OH turns about the bond at a cost that goes as the square of the field."""
    model = jm.HartreeFock(["O", "H"], "6-31G", spin_projection=-0.5)
    first = model.evaluate(bond(1.83, 0.6), 1e-3)
    second = model.evaluate(bond(1.83, 0.6)[:, [1, 2, 0]], [0, 1e-3, 0])
    order = [1, 2, 0, 4, 5, 3]
    np.testing.assert_allclose(first.curvature[order, :][:, order], second.curvature, atol=1e-7)


def test_complex_solutions_at_zero_field_say_so():
    with pytest.warns(UserWarning, match="complex RHF, not real RHF"):
        assert float(jm.HartreeFock("C C", "STO-3G").energy(CARBON, 0.0)) == pytest.approx(
            -74.45050086, abs=1e-7
        )
    square = 2.0 * np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]])
    with pytest.warns(UserWarning, match="may carry a current"):
        jm.HartreeFock("H H H H", "STO-3G").evaluate(square, 0.0)


@pytest.mark.filterwarnings("error")
def test_the_spins_part_on_request_and_only_where_that_gains():
    restricted, free = (jm.HartreeFock("H H", "6-31G**", unrestricted=x) for x in (False, True))
    assert float(restricted.energy(bond(8.0), 0.0)) == pytest.approx(-0.76431234, abs=1e-7)
    apart = jm.properties(free, bond(8.0), field=0.0)
    assert float(apart.energy) == pytest.approx(-0.99647509, abs=1e-7)
    assert float(apart.spin_squared) == pytest.approx(1.0, abs=1e-4)
    assert_forces_along_the_bond(free, bond(3.0), 0.0)
    near, same = (model.evaluate(bond(1.4, 0.5), 0.3) for model in (restricted, free))
    np.testing.assert_allclose(same.curvature, near.curvature, atol=1e-9)
    assert free.describe() == restricted.describe() + ", unrestricted=True"
