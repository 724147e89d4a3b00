"""The best and the worst orientation of a free molecule, against energies in closed form."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import jaxmag as jm
from tests.support import approx

pytestmark = pytest.mark.usefixtures("unoptimized")

BOND = np.array([[0.0, 0.0, 0.0], [0.0, 0.0, 1.4]])
DEPTH = 1e-3


def _two_wells(positions, field):
    """A rotor with a well along the field, and a shallower one across it.

    With c = cos^2(angle), the energy is DEPTH B^2 (c - 2c^2): -1 at c = 1, 0 at c = 0, and 1/8 at
    the top between them. No quadratic form describes it.
    """
    bond = positions[1] - positions[0]
    along = (bond @ field) ** 2 / (bond @ bond)
    turning = along - 2.0 * along**2 / (field @ field + 1e-60)
    return 0.2 * (jnp.linalg.norm(bond) - 1.4) ** 2 + DEPTH * turning


ROTOR = jm.Model([2000.0, 3000.0], [0.0, 0.0], _two_wells)


@settings(max_examples=6, phases=[Phase.generate])
@given(seed=st.integers(0, 1000), field=st.sampled_from([1e-3, 0.03, 1.0]))
def test_the_alignment_energy_spans_the_best_and_the_worst_orientation_from_any_start(seed, field):
    start = Rotation.random(random_state=seed).apply(BOND)
    scan = jm.mode_scan(ROTOR, start, fields=[field])
    assert scan.energies[0] == approx(-DEPTH * field**2, rel=1e-3, abs=0)
    assert scan.alignment[0] == approx(9 / 8 * DEPTH * field**2, rel=1e-3, abs=0)


def test_a_molecule_leaves_a_local_well_of_its_orientation():
    scan = jm.mode_scan(ROTOR, BOND[:, ::-1], fields=[1.0])
    assert np.abs(np.diff(scan.geometries[0], axis=0)[0]) == approx([0.0, 0.0, 1.4], abs=1e-4)
