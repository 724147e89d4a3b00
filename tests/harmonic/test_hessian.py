"""The symmetry that shortens an ab initio Hessian, against plain differences along every
coordinate.
"""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import jaxmag as jm
from jaxmag.harmonic import hessian, point_group
from jaxmag.harmonic.rigid_body import vibrational_basis
from jaxmag.models.probe import Probe

ANGLES = np.pi / 3 * np.arange(6)
HEXAGON = np.column_stack([np.cos(ANGLES), np.sin(ANGLES), 0 * ANGLES])
TETRAHEDRON = np.array([[0, 0, 0], [1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1.0]])


@pytest.mark.parametrize(
    ("kinds", "positions", "field", "order", "needed"),
    [
        ([6] * 6 + [1] * 6, np.vstack([2.6 * HEXAGON, 4.7 * HEXAGON]), [0, 0, 0.1], 24, 2),  # D6h
        ([6] * 6 + [1] * 6, np.vstack([2.6 * HEXAGON, 4.7 * HEXAGON]), [0.1, 0, 0], 8, 6),  # D2h
        # Ci
        ([6] * 6 + [1] * 6, np.vstack([2.6 * HEXAGON, 4.7 * HEXAGON]), [0.1, 0.02, 0.05], 2, 15),
        ([6, 1, 1, 1, 1], TETRAHEDRON, [0, 0, 0], 24, 1),  # Td
        ([6, 1, 1, 1, 1], TETRAHEDRON, [0, 0, 0.1], 8, 2),  # D2d
        ([6, 1, 1, 1, 1], TETRAHEDRON, [0, 0, 4e-5], 8, 2),  # the same in 10 T
        ([6, 2, 1, 1, 1], TETRAHEDRON, [0, 0, 0], 6, 3),  # C3v
    ],
)
def test_point_groups_in_any_frame(kinds, positions, field, order, needed):
    """As many displacements are `needed` as the commonest species of vibration occurs, over its
    dimension.
    """
    for turn in Rotation.random(3, random_state=0):
        centred = turn.apply(positions)
        group = point_group.operations(np.array(kinds, float)[:, None], centred, turn.apply(field))
        space = vibrational_basis(np.ones(len(centred)), centred)
        few = point_group.unique_displacements(group, space)
        assert len(group) == order and needed <= len(few) <= needed + 1
        images = np.vstack([few @ operation.coordinates.T for operation in group])
        assert np.linalg.cond(images @ space) < 3


@pytest.fixture
def batch_sizes(monkeypatch):
    """A list that gets the number of points of each batch of displacements."""
    sizes = []
    displaced_responses = hessian._displaced_responses

    def counted(model, centre, shifts):
        sizes.append(len(shifts))
        return displaced_responses(model, centre, shifts)

    monkeypatch.setattr(hessian, "_displaced_responses", counted)
    return sizes


def plain_jacobian(probe, centre):
    def at(shift):
        point = probe.warm_start(centre, centre.positions + shift.reshape(-1, 3), centre.field)
        return np.append(-point.forces, point.dipole)

    return np.transpose([at(h) - at(-h) for h in 2e-4 * np.eye(centre.positions.size)]) / 4e-4


@pytest.mark.parametrize(
    ("symbols", "positions", "charge", "field", "spared"),
    [
        ("NHHHH", 1.15 * TETRAHEDRON, 1, [0, 0, 0.2], True),
        (
            "HHHHHH",
            2.6 * HEXAGON[[0, 2, 4, 1, 3, 5]] * np.repeat([1.0, 0.6], 3)[:, None],
            0,
            [0.2, 0, 0],
            True,
        ),
        (["He"] * 3, 3.0 * HEXAGON[::2], 1, [0, 0, 0.1], False),
    ],
    ids=["an ion", "a ring across the field", "a hole that breaks the symmetry"],
)
def test_symmetry_changes_no_derivative(symbols, positions, charge, field, spared, batch_sizes):
    model = jm.HartreeFock(
        list(symbols),
        "STO-3G" if spared else "6-31G",
        charge=charge,
        spin_projection=0.0 if spared else -0.5,
    )
    probe = Probe(model)
    centre = probe.fresh(positions + 0.3, np.array(field, float))
    computed = hessian.derivatives(probe.model, centre, with_dipole=True, fixed=True)
    plain = plain_jacobian(probe, centre)
    masses = np.asarray(probe.model.masses)
    weights = np.repeat(masses.min() / masses, 3) ** 0.5
    moves = vibrational_basis(masses, positions) * weights[:, None]
    assert_allclose(moves.T @ computed.hessian @ moves, moves.T @ plain[:-3] @ moves, atol=2e-6)
    assert_allclose(computed.polar_tensor @ moves, plain[-3:] @ moves, atol=2e-5)
    assert (sum(batch_sizes) < 2 * moves.shape[1]) == spared


def test_a_free_molecule_is_displaced_in_one_batch(batch_sizes):
    """Each batch solves the centre anew. H2 has one vibration and two rotations, each both ways."""
    model = jm.HartreeFock("H H", "STO-3G")
    centre = Probe(model).fresh(np.array([[0.0, 0.0, 0.0], [0.0, 0.8, 1.1]]), np.array([0, 0, 0.1]))
    hessian.hessian(model, centre)
    assert batch_sizes == [6]
