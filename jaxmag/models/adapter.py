"""How a user's model, and the field at which it is asked, enter the package.

Every public call passes its model through `as_model`. From there on the package deals with an
`AbstractModel` alone, so this is the one place that asks an object which members it has.
"""

import warnings
from collections.abc import Callable, Iterable

import equinox as eqx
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
from jaxmag.compiler.opaque import unwrap_opaque, with_fresh_digests, wrap_opaque
from jaxmag.models.evaluation import Evaluation
from jaxmag.models.functions import checked_result
from jaxmag.models.interface import AbstractModel, ElectronicProperties
from jaxmag.status import Status


def as_model(model: ModelLike) -> AbstractModel:
    """Accept any object with `masses`, `charges` and `evaluate`, as it is at this moment."""
    if not isinstance(model, AbstractModel):
        return _Adapter(model)
    if type(model).__module__.startswith("jaxmag."):  # a user's class may hold 32 bits by choice
        require_double(model.masses)
    return with_fresh_digests(model)


def is_adapted(model: AbstractModel) -> bool:
    """Whether `as_model` has made it of a plain object, which need not be traceable."""
    return isinstance(model, _Adapter)


def field_for(model: AbstractModel, field: object) -> Field:
    """The field as a 3-vector. The model may refuse the derivative by a strength along z."""
    given = as_real("field", field)
    if is_traced(given) and given.ndim == 0:
        given = model.vary_strength(given)
    return as_field(given)


def fields_for(model: AbstractModel, fields: object) -> Fields:
    """The fields with shape (n, 3). The model may refuse the derivative by strengths along z."""
    given = as_real("fields", fields, finite=False)
    if is_traced(given) and given.ndim == 1:
        given = model.vary_strength(given)
    return as_fields(given)


class _Adapter(AbstractModel):
    """A plain object as a model.

    The object's attributes are checked and copied once. Its methods are looked up at each call,
    with those of `AbstractModel` as defaults, and the shapes of their results are checked.
    """

    masses: PerAtom
    charges: PerAtom
    geometry: Positions | None
    cell: Cell | None
    inner: PyTree  # the object, as `wrap_opaque` has made it fit for `jit`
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
        missing = [name for name in ("masses", "charges", "evaluate") if not hasattr(model, name)]
        if missing:
            raise TypeError(f"{model!r:.60} is not a model: it has no {' or '.join(missing)}")
        self.masses, self.charges = as_particles(model.masses, model.charges)  # type: ignore[attr-defined]
        n_atoms = len(self.masses)

        geometry = _array_attribute(model, "geometry", (n_atoms, 3))
        cell = _array_attribute(model, "cell", (3, 3))
        self.geometry = None if geometry is None else as_array("geometry", geometry)
        self.cell = None if cell is None else as_array("cell", cell)
        symbols = _array_attribute(model, "symbols", (n_atoms,))
        self.symbols = None if symbols is None else tuple(map(str, symbols))

        batch_size = getattr(model, "batch_size", None)
        self.batch_size = None if batch_size is None else as_count("batch_size", batch_size)
        self.in_plane = bool(getattr(model, "in_plane", False))
        self.differentiable_forces = bool(getattr(model, "differentiable_forces", True))
        self.thread_safe = bool(getattr(model, "thread_safe", True))

        for name in ("charge", "electrons", "multiplicity", "spin_projection"):
            value = getattr(model, name, None)
            setattr(self, name, value if isinstance(value, int | float) else None)
        self.inner = wrap_opaque(model)

    def _method(self, name: str) -> Callable:
        """The object's method of this name, or else the default."""
        own_method = getattr(unwrap_opaque(self.inner), name, None)
        return own_method if callable(own_method) else getattr(super(), name)

    def _as_evaluation(self, result: object) -> Evaluation:
        missing = [name for name in ("energy", "forces") if not hasattr(result, name)]
        if missing:
            raise TypeError(
                f"the model's evaluate must return an object with .{' and .'.join(missing)}"
            )
        n_atoms = len(self.masses)
        energy = checked_result("energy", result.energy, ())  # type: ignore[attr-defined]
        forces = checked_result("forces", result.forces, (n_atoms, 3))  # type: ignore[attr-defined]
        curvature = _optional_result("curvature", result.curvature, (3 * n_atoms, 3 * n_atoms))  # type: ignore[attr-defined]
        dipole = _optional_result("dipole", getattr(result, "dipole", None), (3,))
        return Evaluation(
            energy,
            forces,
            curvature,
            status=getattr(result, "status", Status.OK),
            memory=getattr(result, "memory", None),
            dipole=dipole,
        )

    def evaluate(
        self, positions: Unchecked[PositionsLike], field: Unchecked[FieldLike]
    ) -> Evaluation:
        positions = as_positions(positions, len(self.masses))
        result = self._method("evaluate")(positions, as_field(field))
        return self._as_evaluation(result)

    def evaluate_from(self, positions: Positions, field: Field, previous: Evaluation) -> Evaluation:
        result = self._method("evaluate_from")(positions, field, previous)
        return self._as_evaluation(result)

    def adopt(self, stored: Evaluation) -> Evaluation | None:
        return self._method("adopt")(stored)

    def check_start(self, positions: Positions, momenta: Momenta, field: Field) -> StatusCode:
        status = self._method("check_start")(positions, momenta, field)
        return jnp.asarray(status, jnp.int32)

    def dipole_at(
        self, positions: Positions, field: Field, evaluation: Evaluation
    ) -> Vector | None:
        dipole = self._method("dipole_at")(positions, field, evaluation)
        return _optional_result("dipole", dipole, (3,))

    def electronic_properties(
        self, positions: Positions, field: Field, evaluation: Evaluation
    ) -> ElectronicProperties:
        return self._method("electronic_properties")(positions, field, evaluation)

    def pseudomomentum(self, positions: Positions, momenta: Momenta, field: Field) -> Vector:
        pseudomomentum = self._method("pseudomomentum")(positions, momenta, field)
        return checked_result("pseudomomentum", pseudomomentum, (3,))

    def angular_momentum(self, positions: Positions, momenta: Momenta, field: Field) -> Scalar:
        angular_momentum = self._method("angular_momentum")(positions, momenta, field)
        return checked_result("angular momentum", angular_momentum, ())

    def describe(self) -> str:
        return str(self._method("describe")())


def _array_attribute(
    model: object, name: str, shape: tuple[int, ...]
) -> Unchecked[Iterable | None]:
    """An object's optional attribute, or None if it is missing or has another shape.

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


def _optional_result(name: str, value: object, shape: tuple[int, ...]) -> Array | None:
    return None if value is None else checked_result(name, value, shape)
