"""A scan's zero field as the limit of its neighbour, and lines that do not depend on the fields'
order.
"""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import jaxmag as jm
from tests.support import approx

pytestmark = pytest.mark.usefixtures("unoptimized")

CM = jm.units.inverse_cm
MASS = 2000.0
WHOLE = 1 / (MASS * jm.units.km_per_mol)  # the intensity of a unit charge along one axis
WATER = jm.load_surface("water")
TILTED = Rotation.from_rotvec([0.5, 0.4, 0.3]).apply(0.98 * np.array(WATER.geometry))


class Trap(jm.AbstractModel):
    """A unit charge with a frequency along each axis."""

    masses: jnp.ndarray
    charges: jnp.ndarray
    frequencies: jnp.ndarray

    def evaluate(self, positions, field):
        forces = -MASS * self.frequencies**2 * positions
        return jm.Evaluation(-0.5 * (forces * positions).sum(), forces, None, dipole=positions[0])


def trap(*frequencies):
    return Trap(jnp.array([MASS]), jnp.array([1.0]), jnp.array(frequencies))


@pytest.mark.parametrize(
    "fields",
    [
        [0, 0.05],
        [0.05, 0],
        [0, 0, 0.05],
        [-0.05, 0, 0.05],
        [[0, 0, 0], [0.03, 0.04, 0]],
        [[0, 0, 0.05], [0, 0, 0], [0.05, 0, 0]],
    ],
)
def test_water_keeps_its_polarizations_at_zero_field(fields):
    """Water lies with H-H along the field, and the antisymmetric stretch is polarized so."""
    scan = jm.mode_scan(WATER, TILTED, fields=fields)
    assert_allclose(scan.polarized[:, -1], np.tile([0.0, 60.5, 0.0], (len(fields), 1)), atol=0.15)


@pytest.mark.parametrize("field", [[1e-3, 0, 0], [0, 0, -1e-3], [3e-3, -2e-3, 1e-3]])
def test_an_isotropic_trap_is_polarized_about_the_next_field(field):
    """The upper line of a positive charge turns clockwise, and the lower one counter-clockwise."""
    scan = jm.mode_scan(trap(0.01, 0.01, 0.01), [[0, 0, 0]], fields=[[0, 0, 0], field])
    rising = np.argsort(scan.wavenumbers[1])
    assert_allclose(scan.polarized[0, rising], WHOLE * np.eye(3)[::-1], atol=1e-8)


def test_infrared_lines_take_the_next_fields_axis_at_zero():
    fields = [[0, 0, 0], [1e-3, 0, 0]]
    lines = jm.infrared_lines(trap(0.01, 0.02, 0.03), [[0, 0, 0]], fields=fields, polarization=0)
    assert_allclose(lines.intensities, [[WHOLE, 0, 0]] * 2, atol=1e-8)


def test_a_molecule_in_a_crystal_field_is_not_turned_at_zero_field():
    def energy(positions, field):
        bond = positions[1] - positions[0]
        turning = 1e-4 * bond[0] ** 2 + 1e-2 * (bond @ field) ** 2
        return 0.2 * (jnp.linalg.norm(bond) - 1.4) ** 2 - turning / (bond @ bond)

    model = jm.Model([MASS, MASS], [0, 0], energy)
    scan = jm.mode_scan(model, [[0, 0, 0], [1.3, 0.2, 0.3]], fields=[0.0, 1.0])
    assert_allclose(
        np.abs(np.diff(scan.geometries, axis=1)[:, 0]), [[1.4, 0, 0], [0, 0, 1.4]], atol=1e-3
    )


@settings(max_examples=10, phases=[Phase.generate])
@given(fields=st.permutations([-4.0, -1.0, 0.0, 0.5, 2.0, 4.0]))
def test_columns_follow_their_modes_in_any_order_of_the_fields(fields):
    """Across the field the lines are W +- wL, and the upper one crosses the axial line."""
    scan = jm.mode_scan(trap(0.01, 0.01, 0.0105), [[0, 0, 0]], fields=fields)
    larmor = np.array(fields) / (2 * MASS)
    mean = np.hypot(0.01, larmor)
    expected = np.column_stack([mean - larmor, 0.0105 + 0 * mean, mean + larmor]) / CM
    at_strongest = np.argsort(scan.wavenumbers[fields.index(4.0)])
    assert_allclose(scan.wavenumbers[:, at_strongest], expected, rtol=1e-10)
    assert (np.diff(scan.wavenumbers[0]) > -1e-9).all()


def test_librations_in_a_laboratory_field_are_those_of_the_magnetizability():
    """A rigid rotor with the field along axis c librates about a with w^2 = B^2 (chi_c - chi_b) /
    I_a.
    """
    field = 45 * jm.units.tesla
    scan = jm.mode_scan(WATER, TILTED, fields=[0.0, field])
    masses = np.asarray(WATER.masses)
    arms = scan.geometries[0] - masses @ scan.geometries[0] / masses.sum()
    second_moments, axes = np.linalg.eigh(arms.T * masses @ arms)
    inertia = second_moments.sum() - second_moments
    chi = np.diag(axes.T @ jm.magnetizability(WATER, scan.geometries[0]) @ axes)
    b, a, c = np.argsort(chi)
    about_a = (chi[c] - chi[b]) / inertia[a]
    about_b = (chi[c] - chi[a]) / inertia[b]
    expected = field * np.sqrt([about_a, about_b]) / CM

    assert (scan.wavenumbers[0, :6] == 0.0).all()
    assert scan.alignment[1] == approx(field**2 * np.ptp(chi) / 2, rel=1e-3, abs=0)
    alone = jm.normal_modes(WATER, jm.optimize_geometry(WATER, TILTED, field=field), field=field)
    for librations in (np.sort(scan.wavenumbers[1])[4:6], alone.wavenumbers[4:6]):
        # The Lorentz force pushes the two apart a little, and keeps their product.
        assert librations == approx(np.sort(expected), rel=0.01)
        assert librations.prod() == approx(expected.prod(), rel=1e-4)


@pytest.mark.parametrize("scale", [1 - 2e-5, 1 + 2e-5])
def test_a_residual_force_gives_no_libration(scale):
    wavenumbers = jm.normal_modes(WATER, scale * np.array(WATER.geometry), field=0.0).wavenumbers
    assert (wavenumbers[:6] == 0.0).all()
