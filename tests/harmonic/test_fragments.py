"""A molecule that comes apart is told from one that is only weakly bound."""

import warnings

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmag as jm
from tests.support import approx

pytestmark = pytest.mark.usefixtures("unoptimized")

START = [[0.0, 0.0, 0.0], [0.0, 1.2, 1.6]]


class Curve(eqx.Module):
    """A repulsive wall, and a Morse well of the given depth at 5.6 bohr."""

    wall: jnp.ndarray
    depth: jnp.ndarray

    def __call__(self, positions, field):
        distance = jnp.linalg.norm(positions[1] - positions[0])
        morse = (1.0 - jnp.exp(5.6 - distance)) ** 2 - 1.0
        return self.wall * jnp.exp(-2.0 * distance) + self.depth * morse


class Undifferentiable(jm.Model):
    differentiable_forces = False


def pair(wall, depth, kind=jm.Model):
    return kind([7296.0, 7296.0], [0.0, 0.0], Curve(jnp.array(wall), jnp.array(depth)))


def test_a_repulsive_curve_has_no_lines():
    with pytest.raises(ValueError, match=r"at 0 B0, the molecule comes apart: X1 and X2"):
        jm.mode_scan(pair(1.0, 0.0), START, fields=[0.0, 0.1])
    with pytest.warns(UserWarning, match="comes apart"):
        jm.optimize_geometry(pair(1.0, 0.0), START, field=0.0)


@pytest.mark.parametrize("depth", [3.5e-5, 2e-6], ids=["as deep as He2's", "far shallower"])
def test_a_shallow_well_holds(depth):
    with warnings.catch_warnings(action="error"):
        scan = jm.mode_scan(pair(0.0, depth), START, fields=[0.0])
        # which ends on the wall
        jm.optimize_geometry(pair(0.0, depth), START, field=0.0, tolerance=1e-4)
    assert scan.wavenumbers[0, -1] * jm.units.inverse_cm == approx(
        np.sqrt(2 * depth / 3648.0), rel=1e-3
    )


def test_a_soft_bond_is_found_where_forces_are_dear():
    """The tolerance on the forces alone would leave it up to 0.025 bohr off."""
    scan = jm.mode_scan(pair(0.0, 2e-6, Undifferentiable), [[0, 0, 0], [0, 0, 5.62]], fields=[0.0])
    assert np.linalg.norm(np.diff(scan.geometries[0], axis=0)) == approx(5.6, abs=1e-4)


def test_triplet_hydrogen_is_bound_by_a_strong_field_alone():
    """Lange, Tellgren, Hoffmann and Helgaker's perpendicular paramagnetic bond."""
    triplet = jm.HartreeFock("H H", "sto-3g", spin_projection=-1)
    with pytest.warns(UserWarning, match="comes apart: H1 and H2"):
        apart = jm.optimize_geometry(triplet, START, field=0.0)
    for lines_of in (jm.normal_modes, jm.infrared_lines):
        with pytest.warns(UserWarning, match="comes apart"):
            lines_of(triplet, apart, field=0.0, orientation="fixed")
    bound = jm.mode_scan(triplet, [[0, 0, 0], [3.0, 0, 0]], fields=[1.0], orientation="fixed")
    assert bound.energies[0] < triplet.energy([[0, 0, 0], [12.0, 0, 0]], 1.0) - 1e-4
