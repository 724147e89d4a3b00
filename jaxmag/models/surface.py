"""What the tabulated diatomics share: their samples, and the field at which they hold."""

import abc
import copy
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxmag.checks import as_array, as_field, as_positions
from jaxmag.models.interface import AbstractModel, Evaluation
from jaxmag.models.spline import Spline
from jaxmag.status import Status, raise_if_known, unless

_SAME_FIELD = 1e-4  # relative; a field given in whole tesla should match


class Samples(eqx.Module):
    """A two-atom model, evaluated in a field along z with atom 0 at the origin and atom 1 in the xz plane.

    The results are flat over (bond length, angle), and stop early if the tabulation was interrupted.
    """

    method: str = eqx.field(static=True)
    symbols: tuple[str, ...] | None = eqx.field(static=True)
    masses: np.ndarray
    charges: np.ndarray
    field: np.ndarray
    bond_lengths: np.ndarray
    angles: np.ndarray  # to the field; a right angle alone for an in-plane surface
    energies: np.ndarray
    forces: np.ndarray
    curvatures: np.ndarray

    def geometries(self) -> np.ndarray:
        height = np.zeros(1) if len(self.angles) == 1 else np.cos(self.angles)
        directions = np.stack([np.sin(self.angles), 0.0 * height, height], axis=-1)
        bonds = (self.bond_lengths[:, None, None] * directions).reshape(-1, 3)
        return np.stack([0.0 * bonds, bonds], axis=1)


class AbstractSurface(AbstractModel):
    masses: Array
    charges: Array
    geometry: Array
    spline: eqx.AbstractVar[Spline]
    samples: Samples | None
    symbols: tuple[str, ...] | None = eqx.field(static=True)
    any_field: bool = eqx.field(static=True)

    @abc.abstractmethod
    def _evaluate(self, positions: Array, field: Array, status: Array) -> Evaluation:
        """The evaluation, which is NaN unless `status` is OK and the bond is inside the table."""

    @abc.abstractmethod
    def _perpendicular(self, d: Array, piece: Array, offset: Array) -> tuple[Array, ...]:
        """E, Q11, Q12, Q22 and P12."""

    def profile(self, bond_lengths: Any) -> dict[str, Array]:
        """E, Q11, Q12, Q22 and P12 at each bond length, perpendicular to the field. They are NaN outside the table."""

        def at(d: Array) -> tuple[Array, ...]:
            piece, offset = self.spline.piece(d)
            return self._perpendicular(d, piece, jnp.where(self.spline.covers(d), offset, jnp.nan))

        columns = jnp.vectorize(at)(as_array("bond_lengths", bond_lengths))
        return dict(zip(("E", "Q11", "Q12", "Q22", "P12"), columns, strict=True))

    def at_any_field(self) -> Self:
        """This surface with the paper's approximation: its energy and charges serve at every field strength."""
        other = copy.copy(self)
        object.__setattr__(other, "any_field", True)
        return other

    def evaluate(self, positions: Any, field: Any) -> Evaluation:
        positions, field = as_positions(positions, 2), as_field(field)
        result = self._evaluate(positions, field, self.check_start(positions, jnp.zeros_like(positions), field))
        raise_if_known(result.status)
        return result

    def evaluate_from(self, positions: Array, field: Array, previous: Evaluation) -> Evaluation:
        return self._evaluate(positions, field, jnp.int32(Status.OK))  # what held at the start still holds

    def check_start(self, positions: Array, momenta: Array, field: Array) -> Array:
        if self.any_field or self.samples is None:
            return jnp.int32(Status.OK)
        strength = jnp.linalg.norm(lax.stop_gradient(field))
        return unless(jnp.abs(strength - self.samples.field) <= _SAME_FIELD * self.samples.field, Status.WRONG_FIELD)
