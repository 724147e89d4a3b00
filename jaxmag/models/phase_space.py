"""Models whose energy or screening depends on the momenta of the nuclei."""

from collections.abc import Callable

import jax
from jaxtyping import Array

from jaxmag.aliases import (
    Field,
    FieldLike,
    Momenta,
    Numbers,
    PerAtom,
    Positions,
    PositionsLike,
    Unchecked,
    Vector,
)
from jaxmag.checks import as_array, as_field, as_particles, as_positions
from jaxmag.components import Vectors
from jaxmag.models.evaluation import Evaluation
from jaxmag.models.functions import as_pytree, shaped
from jaxmag.models.interface import AbstractModel

_ARGUMENTS = "(positions, momenta, field)"


class PhaseSpaceModel(AbstractModel):
    """A model from JAX functions of `(positions, momenta, field)`. Of the propagators, only `ACM`
    can run it.

    With H = p^2/2M + `energy`, the motion is dx/dt = v = dH/dp and dp/dt = -dH/dx + (Omega - Z Bt)
    v, by autodiff. The velocity is not p/M, so whatever assumes that is refused: the thermostat,
    Maxwell starts, and harmonic lines.

    Args:
        masses: M, shape (N,), in electron masses.
        charges: Shape (N,): the charges that feel the Lorentz force.
        energy: Returns a number in hartree, which is added to p^2/2M.
        curvature: Returns the antisymmetric (3N, 3N) Berry curvature. Without it the charges are
            unscreened.
        dipole: Returns a 3-vector. Without it, a model with no curvature has the dipole of its
            point charges.

    Examples:
        >>> heavier = PhaseSpaceModel([1.0], [0.0], lambda positions, momenta, field: -0.25 * (momenta**2).sum())
        >>> heavier.velocities([[0, 0, 0]], [[2, 0, 0]], 0.0).tolist()
        [[1.0, 0.0, 0.0]]
    """

    masses: PerAtom
    charges: PerAtom
    energy: Callable
    curvature: Callable | None
    dipole: Callable | None

    def __init__(
        self,
        masses: Unchecked[Numbers],
        charges: Unchecked[Numbers],
        energy: Unchecked[Callable],
        curvature: Unchecked[Callable | None] = None,
        dipole: Unchecked[Callable | None] = None,
    ) -> None:
        self.masses, self.charges = as_particles(masses, charges)
        self.energy = as_pytree("energy", energy, _ARGUMENTS)
        self.curvature = (
            None if curvature is None else as_pytree("curvature", curvature, _ARGUMENTS)
        )
        self.dipole = None if dipole is None else as_pytree("dipole", dipole, _ARGUMENTS)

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
        held, where = (
            AtMomenta(self, self._momenta(momenta)),
            as_positions(positions, len(self.masses)),
        )
        found = held.evaluate(where, as_field(field))
        return found.with_dipole(held.dipole_at(where, as_field(field), found))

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
        moving = self._momenta(momenta)
        return (
            mechanical_momenta(self, self.evaluate(positions, field, moving), moving)
            / self.masses[:, None]
        )

    def _momenta(self, momenta: object) -> Momenta:
        if (array := as_array("momenta", momenta)).shape != (len(self.masses), 3):
            raise ValueError(f"momenta must have shape ({len(self.masses)}, 3), got {array.shape}")
        return array


class AtMomenta(AbstractModel):
    """A `PhaseSpaceModel` at fixed momenta, which is an ordinary model.

    An evaluation's memory is dE/dp.
    """

    model: PhaseSpaceModel
    momenta: Array

    def __init__(self, model: PhaseSpaceModel, momenta: Array) -> None:
        self.model, self.momenta = model, momenta

    @property  # type: ignore[misc]
    def masses(self) -> PerAtom:  # type: ignore[override]
        return self.model.masses

    @property  # type: ignore[misc]
    def charges(self) -> PerAtom:  # type: ignore[override]
        return self.model.charges

    def evaluate(self, positions: Positions, field: Field) -> Evaluation:  # type: ignore[override]
        energy, (by_positions, by_momenta) = jax.value_and_grad(
            lambda x, p: shaped("energy", self.model.energy(x, p, field), ()), (0, 1)
        )(positions, self.momenta)
        if (curvature := self.model.curvature) is None:
            return Evaluation(energy, -by_positions, memory=by_momenta)
        matrix = shaped(
            "curvature", curvature(positions, self.momenta, field), (positions.size, positions.size)
        )
        return Evaluation(energy, -by_positions, matrix, memory=by_momenta)

    def dipole_at(
        self, positions: Positions, field: Field, evaluation: Evaluation
    ) -> Vector | None:
        if self.model.dipole is not None:
            return shaped("dipole", self.model.dipole(positions, self.momenta, field), (3,))
        return (
            (self.charges[:, None] * positions).sum(axis=0)
            if self.model.curvature is None
            else None
        )


def at_momenta(model: AbstractModel, momenta: Array) -> AbstractModel:
    """Any other model is the same at all momenta."""
    return AtMomenta(model, momenta) if isinstance(model, PhaseSpaceModel) else model


def mechanical_momenta(model: AbstractModel, evaluation: Evaluation, momenta: Vectors) -> Vectors:
    """M dH/dp, from an `evaluation` at these `momenta`."""
    return (
        momenta + model.masses[:, None] * evaluation.memory
        if isinstance(model, PhaseSpaceModel)
        else momenta
    )


def require_plain_velocities(model: AbstractModel, what: str) -> None:
    if isinstance(model, PhaseSpaceModel):
        raise TypeError(
            f"{what} assumes that the velocity is p/M, but the energy of a PhaseSpaceModel depends on the momenta. "
            "Run such a model from a State(positions, momenta) with propagator=ACM(), and read the run's .velocities"
        )
