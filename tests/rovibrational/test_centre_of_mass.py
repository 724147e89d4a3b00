"""The later stages on a molecule that has no bond: a rigid dipole with a single sector."""

import numpy as np
import pytest

from jaxmag.rovibrational.centre_of_mass import Mixing, Motion, solve_levels
from jaxmag.rovibrational.rest_states import LevelTable, RestStates
from jaxmag.rovibrational.transitions import count_pairs
from tests.support import approx

CONSTANT = 1e-4
N_STATES = 8


def rotor_states(projections, field):
    """J = |M|, |M| + 1, ... of a linear rotor with a unit dipole, by Condon and Shortley."""
    m = np.array(projections)[:, None, None]
    j = np.abs(m) + np.arange(N_STATES)  # (M, 1, state on the right)
    left = j.mT
    denominators = (2.0 * j + 1) * (2 * j + 3), np.abs((2.0 * j - 1) * (2 * j + 1))
    upwards = (left == j + 1) * np.sqrt(((j + 1) ** 2 - m**2) / denominators[0])
    up = -np.sqrt((j + m + 1) * (j + m + 2) / denominators[0])
    down = np.sqrt((j - m) * (j - m - 1) / denominators[1])
    raising = (left[1:] == j[:-1] + 1) * up[:-1] + (left[1:] == j[:-1] - 1) * down[:-1]
    return RestStates(
        energies=CONSTANT * j * (j + 1.0),
        motional=field * raising[:, None],
        dipole_raising=raising[:, None],
        dipole_axial=(upwards + upwards.mT)[:, None],
        expectations=1.0 * j[..., None],
        n_coupled=(N_STATES,) * len(m),
        n_distant=N_STATES,
    )


def solved(mixing, batch, *, field, charge=0.0, across=0.0):
    projections = np.concatenate([np.arange(-j, j + 1) for j in range(4)])
    table = LevelTable(projections, np.zeros_like(projections), partners=(0,))
    motion = Motion(*np.array([1e4, field, charge, across, 0.0]))
    levels = solve_levels(
        table, lambda some: rotor_states(some, field), motion, mixing, with_lines=True, batch=batch
    )
    assert len(levels.transitions.strengths) == count_pairs(table, mixing.is_moving)
    return levels


def test_a_moving_rotor_has_the_stark_effect_of_the_textbook():
    levels = solved(Mixing(2, 2, is_moving=True), 6, field=0.01, across=1.0)
    stark_energy = 0.01 * 1.0 / 1e4
    assert levels.energies[0] == approx(-(stark_energy**2) / (6 * CONSTANT), rel=1e-4)
    pairs, strengths = levels.transitions
    assert strengths[(pairs.bra == 0) | (pairs.ket == 0)].sum() == approx(1.0, rel=1e-4)


@pytest.mark.parametrize("mixing", [Mixing(), Mixing(0, 2)])
def test_the_batches_of_projections_change_nothing(mixing):
    whole, in_parts = (solved(mixing, batch, field=0.1, charge=1.0) for batch in (7, 2))
    assert in_parts.energies == approx(whole.energies, abs=1e-16)
    assert in_parts.transitions.strengths == approx(whole.transitions.strengths, abs=1e-12)
    assert in_parts.expectations[:, 0].tolist() == [j for j in range(4) for _ in range(2 * j + 1)]
