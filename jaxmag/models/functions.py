"""Models made of a user's own functions or objects."""

import warnings
from collections.abc import Callable, Iterable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxmag.aliases import (
    Cell,
    Field,
    FieldLike,
    Fields,
    ModelLike,
    Momenta,
    Numbers,
    PerAtom,
    Positions,
    PositionsLike,
    Scalar,
    StatusCode,
    Unchecked,
    Vector,
)
from jaxmag.checks import (
    as_array,
    as_count,
    as_field,
    as_fields,
    as_particles,
    as_positions,
    as_real,
    is_traced,
    require_double,
)
from jaxmag.compiler.opaque import Opaque, enclosed, opened, up_to_date
from jaxmag.models.evaluation import Evaluation
from jaxmag.models.interface import AbstractModel, ElectronicProperties, field_direction
from jaxmag.status import Status

_MANY_ATOMS = 256  # from here on, summing the energy adds a tenth or more to the time of the forces


def as_pytree(name: str, function: object, arguments: str = "(positions, field)") -> Callable:
    """A callable whose leaves are arrays alone, so that its model can be an argument of `jax.jit`
    or `jax.grad`.
    """
    if not callable(function):
        raise TypeError(f"{name} must be a function of {arguments}, got {type(function).__name__}")
    return Opaque(function) if jax.tree_util.all_leaves([function]) else function


def shaped(name: str, value: object, shape: tuple[int, ...]) -> Array:
    array = jnp.asarray(value)
    if array.shape != shape:
        raise ValueError(f"the model's {name} must have shape {shape}, got shape {array.shape}")
    if jnp.iscomplexobj(array):
        raise TypeError(f"the model's {name} must be real, got {array.dtype}")
    return array.astype(float)


def _optional(name: str, value: object, shape: tuple[int, ...]) -> Array | None:
    return None if value is None else shaped(name, value, shape)


class Model(AbstractModel):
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
        self.energy = as_pytree("energy", energy)
        self.curvature = None if curvature is None else as_pytree("curvature", curvature)
        self.dipole = None if dipole is None else as_pytree("dipole", dipole)

    @property  # type: ignore[misc]
    def energy_is_extra(self) -> bool:  # type: ignore[override]
        return len(self.masses) >= _MANY_ATOMS

    def _dynamics(self, positions: Positions, field: Field) -> Evaluation:
        energy, gradient = jax.value_and_grad(
            lambda x: shaped("energy", self.energy(x, field), ())
        )(positions)
        if self.curvature is None:
            return Evaluation(energy, -gradient)
        curvature = shaped(
            "curvature", self.curvature(positions, field), (positions.size, positions.size)
        )
        return Evaluation(energy, -gradient, curvature)

    def evaluate(
        self, positions: Unchecked[PositionsLike], field: Unchecked[FieldLike]
    ) -> Evaluation:
        positions, field = as_positions(positions, len(self.masses)), as_field(field)
        evaluation = self._dynamics(positions, field)
        return evaluation.with_dipole(self.dipole_at(positions, field, evaluation))

    def evaluate_from(self, positions: Positions, field: Field, previous: Evaluation) -> Evaluation:
        overridden = type(self).evaluate is not Model.evaluate
        return self.evaluate(positions, field) if overridden else self._dynamics(positions, field)

    def dipole_at(
        self, positions: Positions, field: Field, evaluation: Evaluation
    ) -> Vector | None:
        if evaluation.stored_dipole is not None:
            return evaluation.dipole
        if self.dipole is not None:
            return shaped("dipole", self.dipole(positions, field), (3,))
        return (
            (self.charges[:, None] * positions).sum(axis=0)
            if evaluation.stored_curvature is None
            else None
        )

    def angular_momentum(self, positions: Positions, momenta: Momenta, field: Field) -> Scalar:
        """b . sum R x p + |B|/2 sum q |b x R|^2, with b along the field, or z if there is none.

        It is conserved if the energy is symmetric about that axis, and is not defined with a
        curvature.
        """
        if self.curvature is not None:
            raise ValueError(
                "a Model with a curvature does not define a conserved angular momentum"
            )
        canonical = momenta + self.charges[:, None] * jnp.cross(field, positions) / 2
        return jnp.cross(positions, canonical).sum(axis=0) @ field_direction(field)


def _member(model: object, name: str, shape: tuple[int, ...]) -> Unchecked[Iterable | None]:
    """An object's optional attribute.

    One of another shape may well mean something else, so it does not stop a run.
    """
    value = getattr(model, name, None)
    if value is not None and np.shape(value) != shape:
        warnings.warn(
            f"the model's `{name}` is ignored, since it does not have the shape {shape}",
            stacklevel=2,
        )
        return None
    return value


class _Adapter(AbstractModel):
    """A plain object as a model. This is the one place that asks an object which members it has."""

    masses: PerAtom
    charges: PerAtom
    geometry: Positions | None
    cell: Cell | None
    inner: PyTree
    symbols: tuple[str, ...] | None = eqx.field(static=True)
    in_plane: bool = eqx.field(static=True)
    batch_size: int | None = eqx.field(static=True)
    differentiable_forces: bool = eqx.field(static=True)
    thread_safe: bool = eqx.field(static=True)
    charge: float | None = eqx.field(static=True)
    electrons: float | None = eqx.field(static=True)
    multiplicity: int | None = eqx.field(static=True)
    spin_projection: float | None = eqx.field(static=True)

    def __init__(self, model: object) -> None:
        if missing := [
            name for name in ("masses", "charges", "evaluate") if not hasattr(model, name)
        ]:
            raise TypeError(f"{model!r:.60} is not a model: it has no {' or '.join(missing)}")
        self.masses, self.charges = as_particles(model.masses, model.charges)  # type: ignore[attr-defined]
        atoms, batch_size = len(self.masses), getattr(model, "batch_size", None)
        geometry, cell = _member(model, "geometry", (atoms, 3)), _member(model, "cell", (3, 3))
        self.geometry = None if geometry is None else as_array("geometry", geometry)
        self.cell = None if cell is None else as_array("cell", cell)
        symbols = _member(model, "symbols", (atoms,))
        self.symbols = None if symbols is None else tuple(map(str, symbols))
        self.in_plane = bool(getattr(model, "in_plane", False))
        self.batch_size = None if batch_size is None else as_count("batch_size", batch_size)
        self.differentiable_forces = bool(getattr(model, "differentiable_forces", True))
        self.thread_safe = bool(getattr(model, "thread_safe", True))
        for name in ("charge", "electrons", "multiplicity", "spin_projection"):
            setattr(
                self,
                name,
                value if isinstance(value := getattr(model, name, None), int | float) else None,
            )
        self.inner = enclosed(model)

    def _method(self, name: str) -> Callable:
        """The object's method of this name, or else the default."""
        own = getattr(opened(self.inner), name, None)
        return own if callable(own) else getattr(super(), name)

    def _checked(self, result: object) -> Evaluation:
        if missing := [name for name in ("energy", "forces") if not hasattr(result, name)]:
            raise TypeError(
                f"the model's evaluate must return an object with .{' and .'.join(missing)}"
            )
        atoms = len(self.masses)
        return Evaluation(
            shaped("energy", result.energy, ()),  # type: ignore[attr-defined]
            shaped("forces", result.forces, (atoms, 3)),  # type: ignore[attr-defined]
            _optional("curvature", result.curvature, (3 * atoms, 3 * atoms)),  # type: ignore[attr-defined]
            getattr(result, "status", Status.OK),
            getattr(result, "memory", None),
            dipole=_optional("dipole", getattr(result, "dipole", None), (3,)),
        )

    def evaluate(
        self, positions: Unchecked[PositionsLike], field: Unchecked[FieldLike]
    ) -> Evaluation:
        return self._checked(
            self._method("evaluate")(as_positions(positions, len(self.masses)), as_field(field))
        )

    def evaluate_from(self, positions: Positions, field: Field, previous: Evaluation) -> Evaluation:
        return self._checked(self._method("evaluate_from")(positions, field, previous))

    def adopt(self, stored: Evaluation) -> Evaluation | None:
        return self._method("adopt")(stored)

    def check_start(self, positions: Positions, momenta: Momenta, field: Field) -> StatusCode:
        return jnp.asarray(self._method("check_start")(positions, momenta, field), jnp.int32)

    def dipole_at(
        self, positions: Positions, field: Field, evaluation: Evaluation
    ) -> Vector | None:
        return _optional("dipole", self._method("dipole_at")(positions, field, evaluation), (3,))

    def electronic_properties(
        self, positions: Positions, field: Field, evaluation: Evaluation
    ) -> ElectronicProperties:
        return self._method("electronic_properties")(positions, field, evaluation)

    def pseudomomentum(self, positions: Positions, momenta: Momenta, field: Field) -> Vector:
        return shaped(
            "pseudomomentum", self._method("pseudomomentum")(positions, momenta, field), (3,)
        )

    def angular_momentum(self, positions: Positions, momenta: Momenta, field: Field) -> Scalar:
        return shaped(
            "angular momentum", self._method("angular_momentum")(positions, momenta, field), ()
        )

    def describe(self) -> str:
        return str(self._method("describe")())


def as_model(model: ModelLike) -> AbstractModel:
    """Accept any object with `masses`, `charges` and `evaluate`, as it is at this moment."""
    if not isinstance(model, AbstractModel):
        return _Adapter(model)
    if type(model).__module__.startswith("jaxmag."):  # a user's class may hold 32 bits by choice
        require_double(model.masses)
    return up_to_date(model)


def field_for(model: AbstractModel, field: object) -> Field:
    """`as_field`, by way of `model.vary_strength`."""
    given = as_real("field", field)
    return as_field(model.vary_strength(given) if is_traced(given) and given.ndim == 0 else given)


def fields_for(model: AbstractModel, fields: object) -> Fields:
    """`as_fields`, by way of `model.vary_strength`."""
    given = as_real("fields", fields, finite=False)
    return as_fields(model.vary_strength(given) if is_traced(given) and given.ndim == 1 else given)
