"""Models made of a user's own JAX functions, with forces by automatic differentiation."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxmag.aliases import (
    Field,
    FieldLike,
    Momenta,
    Numbers,
    PerAtom,
    Positions,
    PositionsLike,
    Scalar,
    Unchecked,
    Vector,
)
from jaxmag.checks import (
    as_field,
    as_particles,
    as_positions,
)
from jaxmag.compiler.opaque import Opaque
from jaxmag.models.evaluation import Evaluation
from jaxmag.models.interface import AbstractModel, field_direction

# Measured: from here on, summing the energy adds a tenth or more to the time of the forces.
_MANY_ATOMS = 256


def checked_result(name: str, value: object, shape: tuple[int, ...]) -> Array:
    """What a user's function has returned, as a real array that is known to have `shape`."""
    array = jnp.asarray(value)
    if array.shape != shape:
        raise ValueError(f"the model's {name} must have shape {shape}, got shape {array.shape}")
    if jnp.iscomplexobj(array):
        raise TypeError(f"the model's {name} must be real, got {array.dtype}")
    return array.astype(float)


def point_charge_dipole(charges: PerAtom, positions: Positions) -> Vector:
    """The dipole sum_I q_I R_I, about the origin."""
    return (charges[:, None] * positions).sum(axis=0)


class AbstractFunctionModel(AbstractModel):
    """The base of `Model` and `PhaseSpaceModel`, which checks and holds the user's functions."""

    masses: PerAtom
    charges: PerAtom
    energy: Callable
    curvature: Callable | None
    dipole: Callable | None

    _function_arguments = "(positions, field)"  # as an error message names them

    def __init__(
        self,
        masses: Unchecked[Numbers],
        charges: Unchecked[Numbers],
        energy: Unchecked[Callable],
        curvature: Unchecked[Callable | None] = None,
        dipole: Unchecked[Callable | None] = None,
    ) -> None:
        arguments = type(self)._function_arguments
        self.masses, self.charges = as_particles(masses, charges)
        self.energy = _as_pytree("energy", energy, arguments)
        self.curvature = (
            None if curvature is None else _as_pytree("curvature", curvature, arguments)
        )
        self.dipole = None if dipole is None else _as_pytree("dipole", dipole, arguments)


def _as_pytree(name: str, function: object, arguments: str) -> Callable:
    """`function` in a form that lets its model be an argument of `jax.jit` or `jax.grad`.

    An Equinox module is a pytree already. A plain function would be a leaf, which must be an array.
    """
    if not callable(function):
        raise TypeError(f"{name} must be a function of {arguments}, got {type(function).__name__}")
    is_leaf = jax.tree_util.all_leaves([function])
    return Opaque(function) if is_leaf else function


class Model(AbstractFunctionModel):
    """A model from JAX functions of `(positions, field)`, with forces by autodiff.

    Each function gets positions of shape (N, 3) and the field as a 3-vector. It may be an Equinox
    module, whose parameters can then be changed without compiling again.

    Args:
        masses: Shape (N,), in electron masses.
        charges: Shape (N,): the charges that feel the Lorentz force.
        energy: Returns a number, in hartree.
        curvature: Returns the antisymmetric (3N, 3N) Berry curvature. Without it the charges are
            unscreened, and a kick costs time linear in N.
        dipole: Returns a 3-vector; a run calls it at saved frames only. Without it, a model with no
            curvature has the dipole of its point charges, and one with a curvature has none.

    Examples:
        >>> trap = Model([1.0], [2.0], lambda positions, field: 0.5 * (positions**2).sum())
        >>> result = trap.evaluate([[1.0, 2.0, 3.0]], 0.1)
        >>> result.forces.tolist(), result.dipole.tolist()
        ([[-1.0, -2.0, -3.0]], [2.0, 4.0, 6.0])
    """

    @property  # type: ignore[misc]
    def energy_is_extra(self) -> bool:  # type: ignore[override]
        return len(self.masses) >= _MANY_ATOMS

    def _evaluate_without_dipole(self, positions: Positions, field: Field) -> Evaluation:
        def energy_at(positions: Positions) -> Scalar:
            return checked_result("energy", self.energy(positions, field), ())

        energy, gradient = jax.value_and_grad(energy_at)(positions)
        curvature = None
        if self.curvature is not None:
            shape = (positions.size, positions.size)
            curvature = checked_result("curvature", self.curvature(positions, field), shape)
        return Evaluation(energy, -gradient, curvature)

    def evaluate(
        self, positions: Unchecked[PositionsLike], field: Unchecked[FieldLike]
    ) -> Evaluation:
        positions = as_positions(positions, len(self.masses))
        field = as_field(field)
        evaluation = self._evaluate_without_dipole(positions, field)
        return evaluation.with_dipole(self.dipole_at(positions, field, evaluation))

    def evaluate_from(self, positions: Positions, field: Field, previous: Evaluation) -> Evaluation:
        if type(self).evaluate is not Model.evaluate:  # a run must use a subclass's own `evaluate`
            return self.evaluate(positions, field)
        return self._evaluate_without_dipole(positions, field)

    def dipole_at(
        self, positions: Positions, field: Field, evaluation: Evaluation
    ) -> Vector | None:
        if evaluation.stored_dipole is not None:
            return evaluation.dipole
        if self.dipole is not None:
            return checked_result("dipole", self.dipole(positions, field), (3,))
        if evaluation.stored_curvature is not None:
            return None  # electrons screen the charges, and their dipole is unknown
        return point_charge_dipole(self.charges, positions)

    def angular_momentum(self, positions: Positions, momenta: Momenta, field: Field) -> Scalar:
        """b . sum R x p + |B|/2 sum q |b x R|^2, with b along the field, or z if there is none.

        It is conserved if the energy is symmetric about that axis, and is not defined with a
        curvature.
        """
        if self.curvature is not None:
            raise ValueError(
                "a Model with a curvature does not define a conserved angular momentum"
            )
        # in the symmetric gauge, A = B x R / 2
        canonical_momenta = momenta + self.charges[:, None] * jnp.cross(field, positions) / 2
        return jnp.cross(positions, canonical_momenta).sum(axis=0) @ field_direction(field)
