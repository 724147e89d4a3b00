"""The base of the models that change another model's energy, and keep the rest of it."""

import abc
from typing import TypeVar

import equinox as eqx
from jaxtyping import Array

from jaxmag.aliases import (
    Field,
    FieldLike,
    Momenta,
    Numbers,
    Positions,
    PositionsLike,
    Scalar,
    Self,
    StatusCode,
    Unchecked,
    Vector,
)
from jaxmag.models.interface import AbstractModel
from jaxmag.models.masses import new_masses_of
from jaxmag.models.surface import AbstractSurface

T = TypeVar("T")


class AbstractDerivedModel(AbstractModel):
    """A model with the masses, the charges and the field's effect of one of its `parts`.

    A subclass calls `_take_over` at the end of its `__init__`.
    """

    geometry: Array | None
    cell: Array | None
    symbols: tuple[str, ...] | None = eqx.field(static=True)
    in_plane: bool = eqx.field(static=True)
    batch_size: int | None = eqx.field(static=True)
    differentiable_forces: bool = eqx.field(static=True)
    energy_is_extra: bool = eqx.field(static=True)
    thread_safe: bool = eqx.field(static=True)
    charge: float | None = eqx.field(static=True)
    electrons: float | None = eqx.field(static=True)
    multiplicity: int | None = eqx.field(static=True)
    spin_projection: float | None = eqx.field(static=True)

    @property
    @abc.abstractmethod
    def parts(self) -> tuple[AbstractModel, ...]:
        """The models of which it is made. The last gives the field's effect."""

    def _take_over(self, geometry: Array | None) -> None:
        """Set the attributes of a model from those of the parts."""
        parts = self.parts
        in_field = parts[-1]
        self.geometry = geometry
        self.cell = next((part.cell for part in parts if part.cell is not None), None)
        self.symbols = next((part.symbols for part in parts if part.symbols is not None), None)
        self.in_plane = any(part.in_plane for part in parts)
        batch_sizes = [part.batch_size for part in parts if part.batch_size is not None]
        self.batch_size = min(batch_sizes, default=None)
        self.differentiable_forces = all(part.differentiable_forces for part in parts)
        self.energy_is_extra = any(part.energy_is_extra for part in parts)
        self.thread_safe = all(part.thread_safe for part in parts)
        self.charge = in_field.charge
        self.electrons = in_field.electrons
        self.multiplicity = in_field.multiplicity
        self.spin_projection = in_field.spin_projection

    @property  # type: ignore[misc]
    def masses(self) -> Array:  # type: ignore[override]
        """Shape (N,)."""
        return self.parts[-1].masses

    @property  # type: ignore[misc]
    def charges(self) -> Array:  # type: ignore[override]
        """Shape (N,)."""
        return self.parts[-1].charges

    @property
    def _may_repeat_evaluations(self) -> bool:  # type: ignore[override]
        return all(part._may_repeat_evaluations for part in self.parts)

    def with_masses(self, masses: Unchecked[Numbers | str]) -> Self:
        """An isotopologue. A DBOC in a fitted surface is rescaled, but not one in a curve.

        Args:
            masses: For each atom, a mass in atomic units or an isotope such as "D" or "18O".

        Returns:
            A model of the same kind.
        """
        return with_other_masses(self, new_masses_of(self, masses))

    def at_any_field(self) -> Self:
        """Refused, since the model holds at the fields of its parts."""
        raise ValueError(
            "this model holds at the fields of the surface that it is made of: leave at_any_field "
            "(--any-field) out"
        )

    def check_start(self, positions: Positions, momenta: Momenta, field: Field) -> StatusCode:
        return self.parts[-1].check_start(positions, momenta, field)

    def vary_strength(self, strengths: T) -> T:
        return self.parts[-1].vary_strength(strengths)

    def pseudomomentum(
        self, positions: PositionsLike, momenta: PositionsLike, field: FieldLike
    ) -> Vector:
        return self.parts[-1].pseudomomentum(positions, momenta, field)  # type: ignore[arg-type]

    def angular_momentum(
        self, positions: PositionsLike, momenta: PositionsLike, field: FieldLike
    ) -> Scalar:
        return self.parts[-1].angular_momentum(positions, momenta, field)  # type: ignore[arg-type]


# What a surface file can hold.
Surface = AbstractSurface | AbstractDerivedModel


def with_other_masses(model: T, masses: Array) -> T:
    """`model` with these masses, which a derived model keeps in its last part."""
    return eqx.tree_at(lambda whole: field_source(whole).masses, model, masses)


def field_source(model: AbstractModel) -> AbstractModel:
    """The model that gives the field's effect: the innermost last part, or `model` itself."""
    while isinstance(model, AbstractDerivedModel):
        model = model.parts[-1]
    return model


def innermost_parts(model: AbstractModel) -> list[AbstractModel]:
    """All models within this one that are not derived from others. It may be the only one."""
    if not isinstance(model, AbstractDerivedModel):
        return [model]
    return [inner for part in model.parts for inner in innermost_parts(part)]
