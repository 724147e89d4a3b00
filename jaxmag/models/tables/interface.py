"""What the tabulated diatomics share: their samples, and the one field strength at which they hold."""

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

_SAME_FIELD = 1e-4  # relative; a field given in whole tesla should match
_ONE_STRENGTH = (
    "a surface tabulated at one field strength does not know how the electrons respond to another"
)
_REMEDY = "Use fit_surface over a range of strengths, or accept the paper's approximation with surface.at_any_field()"
_fixed_strength = refusing_derivatives(
    f"{_ONE_STRENGTH}, so it has no derivative by the strength. {_REMEDY}", ValueError
)


@jax.custom_jvp
def _turning_field(field: Field) -> Field:
    """`field`, with a warning if it is differentiated.

    Reverse mode does not tell whether it turns or grows.
    """
    return field


@_turning_field.defjvp
def _warn(primals: tuple, tangents: tuple) -> tuple:
    warnings.warn(
        f"this derivative by the field vector holds for its direction only: {_ONE_STRENGTH}. For its length: {_REMEDY}",
        stacklevel=1,
    )
    return primals[0], tangents[0]


class Samples(eqx.Module):
    """A two-atom model, evaluated in a field along z with atom 0 at the origin and atom 1 in the xz
    plane.

    The results are flat over (bond length, angle), and stop early if the tabulation was
    interrupted.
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
        """By the sum rule of the curvature."""
        blocks = np.asarray(self.curvatures).reshape(-1, 2, 3, 2, 3).sum(axis=(1, 3))
        return (
            round(float(np.median(blocks[:, 1, 0] - blocks[:, 0, 1]) / (2 * self.field)), 5) + 0.0
        )

    def geometries(self) -> Float[np.ndarray, "planned 2 3"]:
        height = np.zeros(1) if len(self.angles) == 1 else np.cos(self.angles)
        directions = np.stack([np.sin(self.angles), 0.0 * height, height], axis=-1)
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

    def _state_electrons(self, electrons: int | float, samples: Samples | None) -> None:
        self.electrons, self.charge = (
            electrons,
            float(np.sum(np.asarray(self.charges))) - electrons if electrons else None,
        )
        self.multiplicity, self.spin_projection = (
            (samples.multiplicity, samples.spin_projection) if samples else (None,) * 2
        )

    @abc.abstractmethod
    def _perpendicular(self, d: Scalar, piece: Array, offset: Scalar) -> tuple[Scalar, ...]:
        """E, Q11, Q12, Q22 and P12."""

    def profile(self, bond_lengths: Numbers) -> dict[str, Array]:
        """The energy and the paper's charges, perpendicular to the field.

        Args:
            bond_lengths: In bohr, of any shape.

        Returns:
            E, Q11, Q12, Q22 and P12 by name, each of that shape, and NaN outside the table.
        """

        def at(d: Scalar) -> tuple[Scalar, ...]:
            piece, offset = self.spline.piece(d)
            return self._perpendicular(d, piece, jnp.where(self.spline.covers(d), offset, jnp.nan))

        columns = jnp.vectorize(at)(as_array("bond_lengths", bond_lengths))
        return dict(zip(("E", "Q11", "Q12", "Q22", "P12"), columns, strict=True))

    def at_any_field(self) -> Self:
        """This surface with the paper's approximation: its energy and charges serve at every field
        strength.
        """
        other = copy.copy(self)
        object.__setattr__(other, "any_field", True)
        return other

    def describe(self) -> str:
        if self.samples is None:
            return type(self).__name__
        return f"surface of {self.samples.method} at {float(self.samples.field):g} B0"

    def _printed_rows(self) -> dict[str, str | None]:
        field = "any strength"
        if self.samples is not None:
            tabulated_at = str(printing.numbers(self.samples.field, "g", "B0"))
            field = (
                f"any strength, with the values of {tabulated_at}"
                if self.any_field
                else tabulated_at
            )
        if is_traced((self.geometry, self.spline)):
            return {"field": field}
        geometry = np.asarray(self.geometry)
        bond = geometry[..., 1, :] - geometry[..., 0, :]
        lengths = (
            f"{self.spline.knots.shape[-1]} from {printing.span(self.spline.knots, '.4g')} bohr"
        )
        return {
            "field": f"{field}, {'across the bond' if self.in_plane else 'in any direction'}",
            "bond lengths": lengths,
            "minimum": printing.numbers(np.linalg.norm(bond, axis=-1), ".5f", "bohr"),
        }

    def vary_strength(self, strengths: T) -> T:
        return strengths if self.any_field else _fixed_strength(strengths)

    def check_start(self, positions: Positions, momenta: Momenta, field: Field) -> StatusCode:
        if self.any_field or self.samples is None:
            return jnp.int32(Status.OK)
        # An in-plane surface has but one direction, so any derivative by its field is one by the
        # strength.
        guarded = _fixed_strength(field) if self.in_plane else _turning_field(field)
        strength = jnp.linalg.norm(lax.stop_gradient(guarded))
        return unless(
            jnp.abs(strength - self.samples.field) <= _SAME_FIELD * self.samples.field,
            Status.WRONG_FIELD,
        )
