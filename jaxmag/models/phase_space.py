"""Models whose energy or screening depends on the momenta of the nuclei."""

import jax
from jaxtyping import Array

from jaxmag.aliases import (
    Field,
    FieldLike,
    Momenta,
    PerAtom,
    Positions,
    PositionsLike,
    Scalar,
    Unchecked,
    Vector,
)
from jaxmag.checks import as_array, as_field, as_positions
from jaxmag.components import Vectors
from jaxmag.models.evaluation import Evaluation
from jaxmag.models.functions import AbstractFunctionModel, checked_result, point_charge_dipole
from jaxmag.models.interface import AbstractModel


class PhaseSpaceModel(AbstractFunctionModel):
    """A model from JAX functions of `(positions, momenta, field)`, which only `ACM` can run.

    With H = p^2/2M + `energy`, the motion follows by autodiff:

        dx/dt = v = dH/dp,    dp/dt = -dH/dx + (Omega - Z Bt) v

    The velocity is not p/M, so whatever assumes that is refused: the thermostat, Maxwell starts,
    and harmonic lines.

    Args:
        masses: M, shape (N,), in electron masses.
        charges: Shape (N,): the charges that feel the Lorentz force.
        energy: Returns a number in hartree, which is added to p^2/2M.
        curvature: Returns the antisymmetric (3N, 3N) Berry curvature. Without it the charges are
            unscreened.
        dipole: Returns a 3-vector. Without it, a model with no curvature has the dipole of its
            point charges.

    Examples:
        >>> def energy(positions, momenta, field):
        ...     return -0.25 * (momenta**2).sum()
        >>> heavier = PhaseSpaceModel([1.0], [0.0], energy)
        >>> heavier.velocities([[0, 0, 0]], [[2, 0, 0]], 0.0).tolist()
        [[1.0, 0.0, 0.0]]
    """

    _function_arguments = "(positions, momenta, field)"

    def evaluate(
        self,
        positions: Unchecked[PositionsLike],
        field: Unchecked[FieldLike],
        momenta: Unchecked[PositionsLike | None] = None,
    ) -> Evaluation:
        """Evaluate the model at a point of phase space.

        Args:
            positions: Shape (N, 3), in bohr.
            field: A 3-vector, or a number meaning along z.
            momenta: Shape (N, 3). A call without them is refused.

        Returns:
            The energy without p^2/2M, the forces -dH/dx, and the curvature and the dipole if the
            model has them.
        """
        if momenta is None:
            require_plain_velocities(self, "This call")
        ordinary_model = AtMomenta(self, self._as_momenta(momenta))
        positions = as_positions(positions, len(self.masses))
        field = as_field(field)
        evaluation = ordinary_model.evaluate(positions, field)
        return evaluation.with_dipole(ordinary_model.dipole_at(positions, field, evaluation))

    def velocities(
        self,
        positions: Unchecked[PositionsLike],
        momenta: Unchecked[PositionsLike],
        field: Unchecked[FieldLike],
    ) -> Array:
        """The true velocities dH/dp.

        Args:
            positions: Shape (N, 3), in bohr.
            momenta: Shape (N, 3).
            field: A 3-vector, or a number meaning along z.

        Returns:
            Shape (N, 3).
        """
        momenta = self._as_momenta(momenta)
        evaluation = self.evaluate(positions, field, momenta)
        return mechanical_momenta(self, evaluation, momenta) / self.masses[:, None]

    def _as_momenta(self, momenta: object) -> Momenta:
        array = as_array("momenta", momenta)
        if array.shape != (len(self.masses), 3):
            raise ValueError(f"momenta must have shape ({len(self.masses)}, 3), got {array.shape}")
        return array


class AtMomenta(AbstractModel):
    """A `PhaseSpaceModel` at fixed momenta, which is an ordinary model.

    The `memory` of its evaluations is dE/dp, shape (N, 3), by which the velocity differs from p/M.
    """

    model: PhaseSpaceModel
    momenta: Array

    def __init__(self, model: PhaseSpaceModel, momenta: Array) -> None:
        self.model = model
        self.momenta = momenta

    @property  # type: ignore[misc]
    def masses(self) -> PerAtom:  # type: ignore[override]
        return self.model.masses

    @property  # type: ignore[misc]
    def charges(self) -> PerAtom:  # type: ignore[override]
        return self.model.charges

    def evaluate(self, positions: Positions, field: Field) -> Evaluation:  # type: ignore[override]
        def energy_at(positions: Positions, momenta: Momenta) -> Scalar:
            return checked_result("energy", self.model.energy(positions, momenta, field), ())

        energy_and_gradients = jax.value_and_grad(energy_at, argnums=(0, 1))
        energy, (de_dx, de_dp) = energy_and_gradients(positions, self.momenta)
        curvature = None
        if self.model.curvature is not None:
            matrix = self.model.curvature(positions, self.momenta, field)
            curvature = checked_result("curvature", matrix, (positions.size, positions.size))
        return Evaluation(energy, -de_dx, curvature, memory=de_dp)

    def dipole_at(
        self, positions: Positions, field: Field, evaluation: Evaluation
    ) -> Vector | None:
        if self.model.dipole is not None:
            return checked_result("dipole", self.model.dipole(positions, self.momenta, field), (3,))
        if self.model.curvature is not None:
            return None  # electrons screen the charges, and their dipole is unknown
        return point_charge_dipole(self.charges, positions)


def at_momenta(model: AbstractModel, momenta: Array) -> AbstractModel:
    """A `PhaseSpaceModel` with its momenta fixed. Any other model is the same at all momenta."""
    return AtMomenta(model, momenta) if isinstance(model, PhaseSpaceModel) else model


def mechanical_momenta(model: AbstractModel, evaluation: Evaluation, momenta: Vectors) -> Vectors:
    """Mass times velocity, M dH/dp = p + M dE/dp, from an `evaluation` at these `momenta`."""
    if not isinstance(model, PhaseSpaceModel):
        return momenta
    de_dp = evaluation.memory
    return momenta + model.masses[:, None] * de_dp


def require_plain_velocities(model: AbstractModel, what: str) -> None:
    """Refuse a `PhaseSpaceModel` for the call named `what`, which takes the velocity as p/M."""
    if isinstance(model, PhaseSpaceModel):
        raise TypeError(
            f"{what} assumes that the velocity is p/M, but the energy of a PhaseSpaceModel depends "
            "on the momenta. Run such a model from a State(positions, momenta) with "
            "propagator=ACM(), and read the run's .velocities"
        )
