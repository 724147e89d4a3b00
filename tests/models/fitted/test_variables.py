"""What every kind of variable must obey. A new kind is tested here without a line of its own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from jaxmag.models.fitted.invariants import Invariants
from jaxmag.models.fitted.pairs import distances
from jaxmag.models.fitted.variables import VariableLayout

SHORTEST = 0.5
LONGEST = 12.0


def invariants_of(n_atoms):
    """With one range for all pairs, as for identical atoms."""
    layout = VariableLayout(n_atoms)
    ones = np.ones(layout.n_pairs)
    return Invariants.spanning(layout, SHORTEST * ones, LONGEST * ones, (0.0, 1.0))


def random_point(n_atoms, random):
    along_a_line = np.outer(np.arange(n_atoms), [1.5, 0.0, 0.0])
    positions = along_a_line + random.uniform(-0.4, 0.4, (n_atoms, 3))
    assert distances(positions).min() > SHORTEST and distances(positions).max() < LONGEST
    return positions, random.uniform(-0.5, 0.5, 3)


@given(n_atoms=st.integers(2, 8), seed=st.integers(0, 2**32 - 1))
def test_symmetry_operations_only_reorder_the_variables(n_atoms, seed):
    random = np.random.default_rng(seed)
    invariants = invariants_of(n_atoms)
    positions, field = random_point(n_atoms, random)
    permutation = random.permutation(n_atoms)
    reflection = -Rotation.random(rng=random).as_matrix()
    moved = positions[permutation] @ reflection.T + random.normal(size=3)

    before, after = invariants.at_points(
        np.array([positions, moved]), np.array([field, reflection @ field])
    )
    indices = invariants.layout.permutation(tuple(permutation.tolist()))
    np.testing.assert_allclose(after, before[indices], rtol=0, atol=1e-12)
    assert np.abs(before).max() <= 1.0


def test_the_gradients_are_those_of_the_values(unoptimized):
    invariants = invariants_of(3)
    layout = invariants.layout
    positions, field = random_point(3, np.random.default_rng(0))
    variables, gradients = jax.jit(invariants.__call__)(jnp.asarray(positions), jnp.asarray(field))

    step = 1e-6
    displacements = step * np.eye(9).reshape(9, 3, 3)
    fields = np.tile(field, (9, 1))
    forwards = invariants.at_points(positions + displacements, fields)
    backwards = invariants.at_points(positions - displacements, fields)
    expected = np.zeros((layout.n_variables, 9))  # and zero for those that do not move
    expected[layout.moving] = gradients.reshape(-1, 9)
    np.testing.assert_allclose((forwards - backwards).T / (2 * step), expected, atol=1e-8)
    np.testing.assert_allclose(variables, (forwards[0] + backwards[0]) / 2, atol=1e-10)


def test_the_kinds_stand_in_the_order_that_the_slices_assume():
    places = [(kind.of_field, not kind.per_pair) for kind in VariableLayout.KINDS]
    assert places == sorted(places)
    assert all(kind.per_pair or kind.of_field for kind in VariableLayout.KINDS)


def test_a_layout_is_found_from_its_size():
    for n_atoms in range(2, 9):
        layout = VariableLayout(n_atoms)
        assert VariableLayout.with_size(layout.n_variables) == layout
    with pytest.raises(ValueError, match="no molecule has"):
        VariableLayout.with_size(VariableLayout(3).n_variables + 1)
