"""What all surfaces share: fast, differentiable models that hold where they were sampled."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxmag.aliases import (
    Field,
    FieldLike,
    Numbers,
    Positions,
    PositionsLike,
    Scalar,
    Self,
    StatusCode,
    Unchecked,
    Vector,
)
from jaxmag.checks import as_array, as_field, as_positions, require_double
from jaxmag.compiler.xla import computed_once, quickly_compiled
from jaxmag.models.adapter import field_for
from jaxmag.models.evaluation import Evaluation
from jaxmag.models.input_mistakes import raise_at_start
from jaxmag.models.interface import AbstractModel, field_direction
from jaxmag.models.masses import new_masses_of
from jaxmag.status import Status


@computed_once
def nan_unless_ok(values: Array, status: StatusCode) -> Array:
    """`values`, or NaN after a failure.

    The NaN is added, and not selected, so that it also reaches derivatives of what follows.
    """
    return values + jnp.where(status == 0, 0.0, jnp.nan)


# The unit vector along the field, for formulas that use it many times.
axis_of = computed_once(field_direction)


class AbstractSurface(AbstractModel):
    """The base of tabulated and fitted surfaces.

    Attributes:
        masses: Shape (N,).
        charges: Shape (N,).
        geometry: The minimum, shape (N, 3).
        symbols: The elements, or None.
    """

    masses: Array
    charges: Array
    geometry: Array
    symbols: tuple[str, ...] | None = eqx.field(static=True)

    _may_repeat_evaluations = True

    @abc.abstractmethod
    def _evaluate(self, positions: Positions, field: Field, status: StatusCode) -> Evaluation:
        """The evaluation without its dipole.

        It is NaN unless `status` is OK and the shape was sampled.
        """

    @abc.abstractmethod
    def _dipole(self, positions: Positions, field: Field, status: StatusCode) -> Vector | None:
        """The dipole, NaN in the same cases, or None if the samples had none."""

    @abc.abstractmethod
    def at_any_field(self) -> Self:
        """A copy whose energy and charges serve at every field strength, as in the paper."""

    def _pseudomomentum(self, positions: Positions, momenta: Positions, field: Field) -> Vector:
        """`pseudomomentum` of checked arguments. A surface that has one overrides this."""
        return super().pseudomomentum(positions, momenta, field)

    def _angular_momentum(self, positions: Positions, momenta: Positions, field: Field) -> Scalar:
        """`angular_momentum` of checked arguments. A surface that has one overrides this."""
        return super().angular_momentum(positions, momenta, field)

    def evaluate(self, positions: PositionsLike, field: FieldLike) -> Evaluation:
        require_double(self.masses)
        positions = as_positions(positions, len(self.masses))
        field = field_for(self, field)
        evaluation = _first_evaluation(self, positions, field)
        raise_at_start(self, positions, field, evaluation.status)
        return evaluation

    def evaluate_from(self, positions: Positions, field: Field, previous: Evaluation) -> Evaluation:
        if previous.dipole is not None:  # the result must have the shapes of `previous`
            return _first_evaluation(self, positions, field)
        # Along a run, what `check_start` found at the start still holds.
        return self._evaluate(positions, field, jnp.int32(Status.OK))

    def dipole_at(
        self, positions: Positions, field: Field, evaluation: Evaluation
    ) -> Vector | None:
        return self._dipole(positions, field, evaluation.status)

    def pseudomomentum(
        self, positions: PositionsLike, momenta: PositionsLike, field: FieldLike
    ) -> Vector:
        arguments = self._checked_arguments(positions, momenta, field)
        return eqx.filter_jit(type(self)._pseudomomentum)(self, *arguments)

    def angular_momentum(
        self, positions: PositionsLike, momenta: PositionsLike, field: FieldLike
    ) -> Scalar:
        arguments = self._checked_arguments(positions, momenta, field)
        return eqx.filter_jit(type(self)._angular_momentum)(self, *arguments)

    def _checked_arguments(
        self, positions: PositionsLike, momenta: PositionsLike, field: FieldLike
    ) -> tuple[Array, Array, Array]:
        positions = as_positions(positions, len(self.masses))
        momenta = as_array("momenta", momenta)
        if momenta.shape != positions.shape:
            raise ValueError(
                f"momenta must have the shape of positions, {positions.shape}, got {momenta.shape}"
            )
        require_double(self.masses)
        return positions, momenta, as_field(field)

    def with_masses(self, masses: Unchecked[Numbers | str]) -> Self:
        """An isotopologue, without new points. A DBOC in the surface is rescaled.

        Args:
            masses: For each atom, a mass in atomic units (electron masses) or an isotope such as
                "D" or "18O". Isotopes may come in any order, and leave out elements, where that
                allows only one molecule.

        Returns:
            A surface of the same kind.

        Examples:
            >>> import numpy as np
            >>> import jaxmag as jm
            >>> isotopologue = jm.heh_plus().with_masses(["3He", "D"])
            >>> np.round(np.asarray(isotopologue.masses) / jm.units.amu, 3).tolist()
            [3.016, 2.014]
        """
        return eqx.tree_at(lambda surface: surface.masses, self, new_masses_of(self, masses))


@quickly_compiled
def _first_evaluation(surface: AbstractSurface, positions: Positions, field: Field) -> Evaluation:
    """A whole evaluation, with the checks of a start and with the dipole."""
    start_status = surface.check_start(positions, jnp.zeros_like(positions), field)
    evaluation = surface._evaluate(positions, field, start_status)
    return Evaluation(
        evaluation.energy,
        evaluation.forces,
        evaluation.stored_curvature,
        evaluation.status,
        dipole=surface._dipole(positions, field, evaluation.status),
    )
