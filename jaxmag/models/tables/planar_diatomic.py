"""The paper's model: a diatomic that moves in the plane normal to the field."""

from importlib import resources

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
from jaxmag.models.tables.spline import Spline, fit, lowest_point, polynomial
from jaxmag.status import Status, first_failure, unless

_FLAT = 1e-12  # the relative size of a component that is round-off, as in a field rotated onto z
_CONSISTENT = 1e-4  # how far a derived charge may be from the table's


class PlanarDiatomic(AbstractTable):
    """A diatomic perpendicular to a field along z, from a table over the bond length d.

        Omega_IJ = -Q_IJ Bt - P_IJ (Bt u u^T - u u^T Bt),    u = (R2 - R1)/d

    A true Berry curvature has two free charges, X = d (P12 - Q12 - Q22) and Q22. If the table bears
    that out, the others are derived from those two splines, and the exact motion conserves the
    pseudomomentum. If not, because it is coarse or approximate, P12 has a spline of its own.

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
        d = table["d"]
        x = d * (table["P12"] - table["Q12"] - table["Q22"])
        derived = (x / d - fit(d, x)(d, nu=1)) / 2
        own = [] if np.abs(derived - table["P12"]).max() <= _CONSISTENT else [table["P12"]]
        self.spline = Spline(d, np.stack([table["E"], x, table["Q22"], *own], axis=1))
        self.masses, self.charges = as_particles(masses, charges)
        self.geometry = as_array(
            "geometry", [[0.0, 0.0, 0.0], [lowest_point(d, table["E"]), 0.0, 0.0]]
        )
        self.symbols, self.samples, self.any_field = symbols, samples, samples is None
        self._state_electrons(electrons, samples)
        self.dipole_spline = Spline(d, table["mu1"]) if "mu1" in table else None
        self.total_charge = (
            float(np.sum(np.asarray(charges))) - electrons
            if samples is None
            else samples.total_charge
        )

    @computed_once
    def _profile(self, d: Scalar, piece: Array, offset: Scalar) -> tuple[Scalar, ...]:
        """E, dE/dd, Q11, Q12, Q22 and P12."""
        one = jnp.ones_like(offset)
        energy, slope = jax.jvp(lambda t: polynomial(piece[:, 0], t), (offset,), (one,))
        x, x_slope = jax.jvp(lambda t: polynomial(piece[:, 1], t), (offset,), (one,))
        q22, x_over_d = polynomial(piece[:, 2], offset), x / d
        p12 = polynomial(piece[:, 3], offset) if piece.shape[1] > 3 else 0.5 * (x_over_d - x_slope)
        q12 = p12 - q22 - x_over_d
        return energy, slope, -self.electrons - 2.0 * q12 - q22, q12, q22, p12

    def _perpendicular(self, d: Scalar, piece: Array, offset: Scalar) -> tuple[Scalar, ...]:
        energy, _, *charges = self._profile(d, piece, offset)
        return energy, *charges

    def _evaluate(self, positions: Positions, field: Field, status: StatusCode) -> Evaluation:
        dx, dy, d = _bond(positions)
        status = first_failure(status, unless(self.spline.covers(d), Status.OUT_OF_RANGE))
        piece, offset = self.spline.piece(d)
        energy, slope, *charges = self._profile(d, piece, nan_unless_ok(offset, status))
        forces, elements = _forces_and_curvature(
            slope, charges, *_direction(dx, dy, d), materialize(field[2])
        )
        return Evaluation(energy, forces.array(), PlanarCurvature(elements), status)

    def _dipole(self, positions: Positions, field: Field, status: StatusCode) -> Vector | None:
        if self.dipole_spline is None:
            return None
        bond = positions[1] - positions[0]
        d = jnp.sqrt(bond[0] * bond[0] + bond[1] * bond[1])
        return (
            self.total_charge * positions[0]
            + nan_unless_ok(self.dipole_spline(d) / d, status) * bond
        )

    def check_start(self, positions: Positions, momenta: Momenta, field: Field) -> StatusCode:
        upright = jnp.abs(field[:2]).max() <= _FLAT * jnp.abs(field[2])
        level = jnp.abs(positions[1, 2] - positions[0, 2]) <= _FLAT * jnp.abs(positions).max()
        still = jnp.abs(momenta[:, 2]).max() <= _FLAT * jnp.abs(momenta).max()
        return first_failure(
            unless(upright, Status.TILTED_FIELD),
            unless(level & still, Status.OUT_OF_PLANE),
            super().check_start(positions, momenta, field),
        )

    def _closed_bond(self, positions: Positions, quantity: str) -> tuple[Scalar, Vector]:
        """d and X u, for a table whose curvature has a connection."""
        if self.spline.coefficients.shape[-1] > 3:
            raise ValueError(
                f"this table's charges are too coarse or approximate to define {quantity}"
            )
        bond = positions[1] - positions[0]
        d = jnp.linalg.norm(bond)
        return d, jnp.where(self.spline.covers(d), self.spline(d)[1], jnp.nan) * bond / d

    def _pseudomomentum(self, positions: Positions, momenta: Momenta, field: Field) -> Vector:
        shift = self._closed_bond(positions, "a pseudomomentum")[1]
        return momenta.sum(axis=0) + jnp.cross(
            field, self.charges @ positions - self.electrons * positions[0] - shift
        )

    def _angular_momentum(self, positions: Positions, momenta: Momenta, field: Field) -> Scalar:
        """sum (R x p)_z + B (sum Z R^2 / 2 - n R1^2 / 2 - X u . R1 + the integral of d Q22), signed
        along the field.
        """
        d, shift = self._closed_bond(positions, "a conserved angular momentum")
        squares = (positions[:, :2] ** 2).sum(axis=1)
        spread = (self.charges @ squares - self.electrons * squares[0]) / 2 - shift @ positions[0]
        about_z = jnp.cross(positions, momenta)[:, 2].sum() + field[2] * (
            spread + self._moment_of_q22(d)
        )
        return jnp.where(field[2] < 0.0, -about_z, about_z)

    def _moment_of_q22(self, d: Scalar) -> Scalar:
        """The integral of x Q22(x) from the start of the table to d, exact for the spline."""
        knots, powers = self.spline.knots, np.arange(6.0, 0.0, -1.0)
        spans = jnp.clip(d - knots[:-1], 0.0, jnp.diff(knots))[:, None]
        moments = spans**powers * (knots[:-1, None] / powers + spans / (powers + 1))
        return (self.spline.coefficients[..., 2] * moments).sum()


@computed_once
def _bond(positions: Positions) -> tuple[Scalar, Scalar, Scalar]:
    """The x and y of the vector from the first atom to the second, and its length."""
    (x1, y1, _), (x2, y2, _) = Components.of(positions).atoms
    dx = x2 - x1
    dy = y2 - y1
    return dx, dy, jnp.sqrt(dx * dx + dy * dy)


@computed_once
def _direction(dx: Scalar, dy: Scalar, d: Scalar) -> tuple[Scalar, Scalar]:
    return dx / d, dy / d


@computed_once
def _forces_and_curvature(
    slope: Scalar, charges: list[Scalar], ux: Scalar, uy: Scalar, strength: Scalar
) -> tuple[Components, tuple[Scalar, ...]]:
    q11, q12, q22, p12 = charges
    cos, sin, zero = p12 * (ux * ux - uy * uy), p12 * 2.0 * ux * uy, jnp.zeros_like(slope)
    elements = tuple(strength * element for element in (q11, sin, q12 - cos, -q12 - cos, -sin, q22))
    return Components(((slope * ux, slope * uy, zero), (-slope * ux, -slope * uy, zero))), elements


def heh_plus() -> PlanarDiatomic:
    """The paper's HeH+: Hartree-Fock with uncontracted aug-cc-pVTZ London orbitals at 0.1 B0, from
    0.7 to 10 bohr.

    Atom 0 is 4He and atom 1 is 1H. As in the paper, this one table serves at every field strength.

    Returns:
        An in-plane surface, with dipoles.

    Examples:
        >>> round(float(heh_plus().geometry[1, 0]), 5)
        1.45576
    """
    text = resources.files("jaxmag").joinpath("data/heh_plus_B0.1.csv").read_text()
    rows = np.genfromtxt(
        [line for line in text.splitlines() if not line.startswith("#")], delimiter=",", names=True
    )
    table = {
        "d": rows["d"],
        "E": rows["E"],
        "Q12": rows["Q_HeH"],
        "Q22": rows["Q_HH"],
        "P12": rows["P_HeH"],
    }
    table["mu1"] = rows["mu1"]
    masses = np.array([4.00260325413, 1.00782503223]) * units.amu
    return PlanarDiatomic(("He", "H"), masses, [2.0, 1.0], 2, table)
