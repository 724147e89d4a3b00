"""What the tabulated diatomics share: their samples, and the one field strength of a table."""

import abc
import copy
import warnings
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmag import printing
from jaxmag.aliases import Field, Momenta, Numbers, Positions, Scalar, Self, StatusCode
from jaxmag.checks import as_array, is_traced, refusing_derivatives
from jaxmag.models.surface import AbstractSurface
from jaxmag.models.tables.spline import Spline
from jaxmag.status import Status, unless

T = TypeVar("T")

_SAME_FIELD = 1e-4  # relative; chosen so that a field given in whole tesla matches
_ONE_STRENGTH = (
    "a surface tabulated at one field strength does not know how the electrons respond to another"
)
_REMEDY = (
    "Use fit_surface over a range of strengths, or accept the paper's approximation with "
    "surface.at_any_field()"
)
_refuse_derivative = refusing_derivatives(
    f"{_ONE_STRENGTH}, so it has no derivative by the strength. {_REMEDY}", ValueError
)


@jax.custom_jvp
def _warn_of_derivative(field: Field) -> Field:
    """`field`, with a warning if it is differentiated.

    The derivative by its direction is right, and that by its length is not. Reverse mode does not
    tell which of the two is wanted, so this cannot be an error.
    """
    return field


@_warn_of_derivative.defjvp
def _warn_of_derivative_jvp(primals: tuple, tangents: tuple) -> tuple:
    warnings.warn(
        f"this derivative by the field vector holds for its direction only: {_ONE_STRENGTH}. "
        f"For its length: {_REMEDY}",
        stacklevel=1,
    )
    return primals[0], tangents[0]


class Samples(eqx.Module):
    """What a two-atom model gave on a grid of bond lengths and angles to the field.

    The field is along z, atom 0 at the origin, and atom 1 in the xz plane. The axis `points` is
    flat over (bond length, angle), and stops early if the tabulation was interrupted.
    """

    method: str = eqx.field(static=True)
    symbols: tuple[str, ...] | None = eqx.field(static=True)
    masses: Float[np.ndarray, "2"]
    charges: Float[np.ndarray, "2"]
    field: Float[np.ndarray, ""]
    bond_lengths: Float[np.ndarray, " lengths"]
    # to the field; a right angle alone for an in-plane surface
    angles: Float[np.ndarray, " angles"]
    energies: Float[np.ndarray, " points"]
    forces: Float[np.ndarray, "points 2 3"]
    curvatures: Float[np.ndarray, "points 6 6"]
    dipoles: Float[np.ndarray, "points 3"] | None = None
    # by which the dipole grows under a translation
    total_charge: float = eqx.field(static=True, default=0.0)
    multiplicity: int | None = eqx.field(static=True, default=None)
    spin_projection: float | None = eqx.field(static=True, default=None)

    @property
    def electrons(self) -> float:
        """The number of electrons n, by the sum rule of the curvature: sum_IJ Omega_IJ = n Bt."""
        blocks = np.asarray(self.curvatures).reshape(-1, 2, 3, 2, 3)  # (point, I, xyz, J, xyz)
        total = blocks.sum(axis=(1, 3))
        yx_minus_xy = total[:, 1, 0] - total[:, 0, 1]
        electrons = float(np.median(yx_minus_xy) / (2 * self.field))
        return round(electrons, 5) + 0.0  # adding zero turns -0.0 into 0.0

    def geometries(self) -> Float[np.ndarray, "planned 2 3"]:
        """The positions at every point of the grid, whether or not it has been computed."""
        in_plane = len(self.angles) == 1
        z = np.zeros(1) if in_plane else np.cos(self.angles)  # cos(pi/2) is not exactly zero
        directions = np.stack([np.sin(self.angles), 0.0 * z, z], axis=-1)  # (angle, xyz)
        bonds = (self.bond_lengths[:, None, None] * directions).reshape(-1, 3)
        return np.stack([0.0 * bonds, bonds], axis=1)


class AbstractTable(AbstractSurface):
    """The base of the diatomics on splines, as `tabulate` makes them.

    Attributes:
        masses: Shape (2,).
        charges: Shape (2,).
        geometry: The minimum, shape (2, 3).
        symbols: The two elements, or None.
        spline: The energy and the charges over the bond length.
        dipole_spline: The dipole about the first atom, or None.
        samples: What the model gave at each point, or None for a table from elsewhere.
        total_charge: By how much the dipole grows under a translation.
        any_field: Whether it serves at every field strength.
        electrons: How many electrons screen the charges.
        charge: The molecule's total charge, or None if it has no electrons.
        multiplicity: That of the sampled model, or None.
        spin_projection: Its M_S, or None.
    """

    spline: eqx.AbstractVar[Spline]
    dipole_spline: Spline | None
    samples: Samples | None
    total_charge: float = eqx.field(static=True)
    any_field: bool = eqx.field(static=True)
    electrons: int | float = eqx.field(static=True, default=0, kw_only=True)
    charge: int | float | None = eqx.field(static=True, default=None, kw_only=True)
    multiplicity: int | None = eqx.field(static=True, default=None, kw_only=True)
    spin_projection: float | None = eqx.field(static=True, default=None, kw_only=True)

    def _set_charge_and_spin(self, electrons: int | float, samples: Samples | None) -> None:
        """A step of a subclass's `__init__`, after it has set `charges`."""
        nuclear_charge = float(np.sum(np.asarray(self.charges)))
        self.electrons = electrons
        self.charge = nuclear_charge - electrons if electrons else None
        self.multiplicity = None if samples is None else samples.multiplicity
        self.spin_projection = None if samples is None else samples.spin_projection

    @abc.abstractmethod
    def _perpendicular(self, length: Scalar, piece: Array, offset: Scalar) -> tuple[Scalar, ...]:
        """E, Q11, Q12, Q22 and P12 across the field, from what `spline.piece(length)` returns."""

    def profile(self, bond_lengths: Numbers) -> dict[str, Array]:
        """The energy and the paper's charges, perpendicular to the field.

        Args:
            bond_lengths: In bohr, of any shape.

        Returns:
            E, Q11, Q12, Q22 and P12 by name, each of that shape, and NaN outside the table.
        """

        def row_at(length: Scalar) -> tuple[Scalar, ...]:
            piece, offset = self.spline.piece(length)
            offset = jnp.where(self.spline.covers(length), offset, jnp.nan)
            return self._perpendicular(length, piece, offset)

        columns = jnp.vectorize(row_at)(as_array("bond_lengths", bond_lengths))
        return dict(zip(("E", "Q11", "Q12", "Q22", "P12"), columns, strict=True))

    def at_any_field(self) -> Self:
        """A copy whose energy and charges serve at every field strength, as in the paper."""
        table = copy.copy(self)
        object.__setattr__(table, "any_field", True)  # `eqx.tree_at` cannot set a static field
        return table

    def describe(self) -> str:
        if self.samples is None:
            return type(self).__name__
        return f"surface of {self.samples.method} at {float(self.samples.field):g} B0"

    def _printed_rows(self) -> dict[str, str | None]:
        field = "any strength"
        if self.samples is not None:
            field = str(printing.numbers(self.samples.field, "g", "B0"))
            if self.any_field:
                field = f"any strength, with the values of {field}"
        if is_traced((self.geometry, self.spline)):
            return {"field": field}

        geometry = np.asarray(self.geometry)
        bond = geometry[..., 1, :] - geometry[..., 0, :]
        knots = self.spline.knots
        return {
            "field": f"{field}, {'across the bond' if self.in_plane else 'in any direction'}",
            "bond lengths": f"{knots.shape[-1]} from {printing.span(knots, '.4g')} bohr",
            "minimum": printing.numbers(np.linalg.norm(bond, axis=-1), ".5f", "bohr"),
        }

    def vary_strength(self, strengths: T) -> T:
        return strengths if self.any_field else _refuse_derivative(strengths)

    def check_start(self, positions: Positions, momenta: Momenta, field: Field) -> StatusCode:
        if self.any_field or self.samples is None:
            return jnp.int32(Status.OK)
        # In the plane the field has but one direction, so any derivative by it is by the strength.
        field = _refuse_derivative(field) if self.in_plane else _warn_of_derivative(field)
        strength = jnp.linalg.norm(lax.stop_gradient(field))
        is_tabulated = jnp.abs(strength - self.samples.field) <= _SAME_FIELD * self.samples.field
        return unless(is_tabulated, Status.WRONG_FIELD)
