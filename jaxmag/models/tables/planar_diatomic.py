"""The paper's model: a diatomic that moves in the plane normal to the field."""

from importlib import resources
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmag import units
from jaxmag.aliases import Field, Momenta, Numbers, Positions, Scalar, StatusCode, Vector
from jaxmag.checks import as_array, as_particles
from jaxmag.compiler.xla import computed_once, materialize
from jaxmag.components import Components
from jaxmag.models.evaluation import Evaluation, PlanarCurvature
from jaxmag.models.surface import nan_unless_ok
from jaxmag.models.tables.interface import AbstractTable, Samples
from jaxmag.models.tables.spline import DEGREE, Spline, horner, interpolate, lowest_point
from jaxmag.status import Status, first_failure, unless

# Chosen: the relative size of a component that is round-off, as in a field rotated onto z.
_ROUND_OFF = 1e-12
# Chosen: how far the P12 that is derived from X may be from the table's.
_P12_TOLERANCE = 1e-4

# The columns of `PlanarDiatomic.spline`. The last is there only if it cannot be derived.
_ENERGY, _X, _Q22, _P12 = range(4)


class _RadialValues(NamedTuple):
    """All that depends on the bond length alone: E, dE/dd, and the Berry charges."""

    energy: Array
    energy_slope: Array
    q11: Array
    q12: Array
    q22: Array
    p12: Array


class PlanarDiatomic(AbstractTable):
    """A diatomic perpendicular to a field along z, from a table over the bond length d.

        Omega_IJ = -Q_IJ Bt - P_IJ (Bt u u^T - u u^T Bt),    u = (R2 - R1)/d

    Here Omega_IJ is the block of the Berry curvature for the atoms I and J, and Bt v = B x v. Its
    antisymmetry leaves the Berry charges Q11, Q12 = Q21, Q22 and P12 = -P21.

    A true Berry curvature is the curl of a connection, and obeys a sum rule with the number of
    electrons n. So only X = d (P12 - Q12 - Q22) and Q22 are free:

        P12 = (X/d - dX/dd)/2,    Q12 = P12 - Q22 - X/d,    Q11 = -n - 2 Q12 - Q22

    If the table bears that out, the others are derived from those two splines, and the exact motion
    conserves the pseudomomentum. If not, because it is coarse or approximate, P12 has a spline of
    its own.

    Args:
        symbols: The two elements, or None.
        masses: Shape (2,).
        charges: Shape (2,).
        electrons: How many electrons screen them.
        table: The columns d (increasing), E, Q12, Q22 and P12, and perhaps mu1, the dipole about
            the first atom.
        samples: The tabulation that the table came from. Without one the surface runs at any field
            strength.
    """

    spline: Spline  # E, X, Q22, and perhaps P12

    in_plane = True

    def __init__(
        self,
        symbols: tuple[str, ...] | None,
        masses: Numbers,
        charges: Numbers,
        electrons: int | float,
        table: dict[str, np.ndarray],
        samples: Samples | None = None,
    ) -> None:
        lengths = table["d"]
        x = lengths * (table["P12"] - table["Q12"] - table["Q22"])
        x_slope = interpolate(lengths, x)(lengths, nu=1)
        derived_p12 = (x / lengths - x_slope) / 2
        can_derive_p12 = np.abs(derived_p12 - table["P12"]).max() <= _P12_TOLERANCE
        columns = [table["E"], x, table["Q22"]]
        if not can_derive_p12:
            columns.append(table["P12"])
        self.spline = Spline(lengths, np.stack(columns, axis=1))

        self.masses, self.charges = as_particles(masses, charges)
        equilibrium_length = lowest_point(lengths, table["E"])
        self.geometry = as_array("geometry", [[0.0, 0.0, 0.0], [equilibrium_length, 0.0, 0.0]])
        self.symbols = symbols
        self.samples = samples
        self.any_field = samples is None
        self._set_charge_and_spin(electrons, samples)

        self.dipole_spline = Spline(lengths, table["mu1"]) if "mu1" in table else None
        if samples is None:
            self.total_charge = float(np.sum(np.asarray(charges))) - electrons
        else:
            self.total_charge = samples.total_charge

    @property
    def _has_own_p12(self) -> bool:
        return self.spline.coefficients.shape[-1] > _P12

    @computed_once
    def _radial_values(self, length: Scalar, piece: Array, offset: Scalar) -> _RadialValues:
        """From what `spline.piece(length)` returns, by the relations in the class's docstring."""
        unit_tangent = jnp.ones_like(offset)

        def value_and_slope(column: int) -> tuple[Scalar, Scalar]:
            return jax.jvp(lambda t: horner(piece[:, column], t), (offset,), (unit_tangent,))

        energy, energy_slope = value_and_slope(_ENERGY)
        x, x_slope = value_and_slope(_X)
        q22 = horner(piece[:, _Q22], offset)
        x_over_d = x / length
        p12 = horner(piece[:, _P12], offset) if self._has_own_p12 else 0.5 * (x_over_d - x_slope)
        q12 = p12 - q22 - x_over_d
        q11 = -self.electrons - 2.0 * q12 - q22
        return _RadialValues(
            energy=energy, energy_slope=energy_slope, q11=q11, q12=q12, q22=q22, p12=p12
        )

    def _perpendicular(self, length: Scalar, piece: Array, offset: Scalar) -> tuple[Scalar, ...]:
        radial = self._radial_values(length, piece, offset)
        return radial.energy, radial.q11, radial.q12, radial.q22, radial.p12

    def _evaluate(self, positions: Positions, field: Field, status: StatusCode) -> Evaluation:
        bond_x, bond_y, length = _bond(positions)
        status = first_failure(status, unless(self.spline.covers(length), Status.OUT_OF_RANGE))
        piece, offset = self.spline.piece(length)
        offset = nan_unless_ok(offset, status)  # from here a NaN spreads to every result
        radial = self._radial_values(length, piece, offset)
        ux, uy = _direction(bond_x, bond_y, length)
        forces, curvature = _forces_and_curvature(radial, ux, uy, materialize(field[2]))
        return Evaluation(radial.energy, forces.array(), PlanarCurvature(curvature), status)

    def _dipole(self, positions: Positions, field: Field, status: StatusCode) -> Vector | None:
        if self.dipole_spline is None:
            return None
        bond = positions[1] - positions[0]
        length = jnp.sqrt(bond[0] * bond[0] + bond[1] * bond[1])
        from_total_charge = self.total_charge * positions[0]
        about_first_atom = nan_unless_ok(self.dipole_spline(length) / length, status) * bond
        return from_total_charge + about_first_atom

    def check_start(self, positions: Positions, momenta: Momenta, field: Field) -> StatusCode:
        field_is_along_z = jnp.abs(field[:2]).max() <= _ROUND_OFF * jnp.abs(field[2])
        bond_z = positions[1, 2] - positions[0, 2]
        bond_is_in_plane = jnp.abs(bond_z) <= _ROUND_OFF * jnp.abs(positions).max()
        motion_is_in_plane = jnp.abs(momenta[:, 2]).max() <= _ROUND_OFF * jnp.abs(momenta).max()
        return first_failure(
            unless(field_is_along_z, Status.TILTED_FIELD),
            unless(bond_is_in_plane & motion_is_in_plane, Status.OUT_OF_PLANE),
            super().check_start(positions, momenta, field),
        )

    def _length_and_x_vector(self, positions: Positions, quantity: str) -> tuple[Scalar, Vector]:
        """The bond length d and the vector X u, which the conserved `quantity` needs.

        There is no such quantity unless the curvature is the curl of a connection.
        """
        if self._has_own_p12:
            raise ValueError(
                f"this table's charges are too coarse or approximate to define {quantity}"
            )
        bond = positions[1] - positions[0]
        length = jnp.linalg.norm(bond)
        x = jnp.where(self.spline.covers(length), self.spline(length)[_X], jnp.nan)
        return length, x * bond / length

    def _pseudomomentum(self, positions: Positions, momenta: Momenta, field: Field) -> Vector:
        """K = sum p + B x (sum Z R - n R1 - X u).

        In a complete basis set, the bracket is the dipole.
        """
        _, x_vector = self._length_and_x_vector(positions, "a pseudomomentum")
        total_momentum = momenta.sum(axis=0)
        first_moment = self.charges @ positions - self.electrons * positions[0] - x_vector
        return total_momentum + jnp.cross(field, first_moment)

    def _angular_momentum(self, positions: Positions, momenta: Momenta, field: Field) -> Scalar:
        """The canonical angular momentum along the field, which is +L_z or -L_z:

        L_z = sum (R x p)_z + B_z (sum Z R^2 / 2 - n R1^2 / 2 - X u . R1 + `_moment_of_q22`)
        """
        length, x_vector = self._length_and_x_vector(positions, "a conserved angular momentum")
        radii_squared = (positions[:, :2] ** 2).sum(axis=1)
        second_moment = self.charges @ radii_squared - self.electrons * radii_squared[0]
        charge_term = second_moment / 2 - x_vector @ positions[0]
        kinetic = jnp.cross(positions, momenta)[:, 2].sum()
        about_z = kinetic + field[2] * (charge_term + self._moment_of_q22(length))
        return jnp.where(field[2] < 0.0, -about_z, about_z)

    def _moment_of_q22(self, length: Scalar) -> Scalar:
        """The integral of r Q22(r) from the start of the table to `length`, exact for the spline.

        With r = knot + t, the term t^(k - 1) of a piece gives s^k (knot/k + s/(k + 1)) from 0 to s.
        """
        knots = self.spline.knots
        k = np.arange(DEGREE + 1.0, 0.0, -1.0)
        # s, the part of each interval that lies below `length`
        spans = jnp.clip(length - knots[:-1], 0.0, jnp.diff(knots))[:, None]
        integrals = spans**k * (knots[:-1, None] / k + spans / (k + 1))  # (interval, power)
        return (self.spline.coefficients[..., _Q22] * integrals).sum()


@computed_once
def _bond(positions: Positions) -> tuple[Scalar, Scalar, Scalar]:
    """The x and y of the vector from the first atom to the second, and its length."""
    (x1, y1, _), (x2, y2, _) = Components.of(positions).atoms
    bond_x = x2 - x1
    bond_y = y2 - y1
    return bond_x, bond_y, jnp.sqrt(bond_x * bond_x + bond_y * bond_y)


@computed_once
def _direction(bond_x: Scalar, bond_y: Scalar, length: Scalar) -> tuple[Scalar, Scalar]:
    return bond_x / length, bond_y / length


@computed_once
def _forces_and_curvature(
    radial: _RadialValues, ux: Scalar, uy: Scalar, field_z: Scalar
) -> tuple[Components, tuple[Scalar, ...]]:
    """The forces, and the elements of a `PlanarCurvature`, for a bond along (ux, uy)."""
    # P12 times the cosine and the sine of twice the bond's angle to the x axis
    p_cos = radial.p12 * (ux * ux - uy * uy)
    p_sin = radial.p12 * 2.0 * ux * uy
    zero = jnp.zeros_like(radial.energy_slope)
    per_unit_field = (
        radial.q11,  # x1, y1
        p_sin,  # x1, x2
        radial.q12 - p_cos,  # x1, y2
        -radial.q12 - p_cos,  # y1, x2
        -p_sin,  # y1, y2
        radial.q22,  # x2, y2
    )
    curvature = tuple(field_z * element for element in per_unit_field)

    slope = radial.energy_slope
    force_on_first = (slope * ux, slope * uy, zero)
    force_on_second = (-slope * ux, -slope * uy, zero)
    return Components((force_on_first, force_on_second)), curvature


def heh_plus() -> PlanarDiatomic:
    """The paper's HeH+, tabulated from 0.7 to 10 bohr.

    The method is Hartree-Fock with uncontracted aug-cc-pVTZ London orbitals, at 0.1 B0.
    Atom 0 is 4He and atom 1 is 1H. As in the paper, this one table serves at every field strength.

    Returns:
        An in-plane surface, with dipoles.

    Examples:
        >>> round(float(heh_plus().geometry[1, 0]), 5)
        1.45576
    """
    text = resources.files("jaxmag").joinpath("data/heh_plus_B0.1.csv").read_text()
    lines = [line for line in text.splitlines() if not line.startswith("#")]
    rows = np.genfromtxt(lines, delimiter=",", names=True)
    table = {
        "d": rows["d"],
        "E": rows["E"],
        "Q12": rows["Q_HeH"],
        "Q22": rows["Q_HH"],
        "P12": rows["P_HeH"],
        "mu1": rows["mu1"],
    }
    masses = np.array([4.00260325413, 1.00782503223]) * units.amu
    return PlanarDiatomic(("He", "H"), masses, charges=[2.0, 1.0], electrons=2, table=table)
