"""Models made of a user's own functions or objects."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxmag.checks import as_field, as_particles, as_positions
from jaxmag.models.interface import AbstractModel, Evaluation
from jaxmag.status import Status


def as_pytree(name: str, function: Callable) -> Callable:
    """A callable whose leaves are arrays alone, so that its model can be an argument of `jax.jit` or `jax.grad`."""
    if not callable(function):
        raise TypeError(f"{name} must be a function of (positions, field), got {type(function).__name__}")
    return jax.tree_util.Partial(function) if jax.tree_util.all_leaves([function]) else function


def _shaped(name: str, value: Any, shape: tuple[int, ...]) -> Array:
    array = jnp.asarray(value)
    if array.shape != shape:
        raise ValueError(f"the model's {name} must have shape {shape}, got shape {array.shape}")
    if jnp.iscomplexobj(array):
        raise TypeError(f"the model's {name} must be real, got {array.dtype}")
    return array.astype(float)


class Model(AbstractModel):
    """A model from JAX functions of `(positions, field)`, with forces by autodiff.

    `energy` returns a number. `curvature` returns the antisymmetric (3N, 3N) Berry curvature; without it the
    `charges` are unscreened, and a kick costs time linear in N. Either may be an Equinox module with parameters.

    >>> trap = Model([1.0], [1.0], lambda positions, field: 0.5 * (positions**2).sum())
    >>> trap.evaluate([[1.0, 2.0, 3.0]], 0.1).forces.tolist()
    [[-1.0, -2.0, -3.0]]
    """

    masses: Array
    charges: Array
    energy: Callable
    curvature: Callable | None

    def __init__(self, masses: Any, charges: Any, energy: Callable, curvature: Callable | None = None) -> None:
        self.masses, self.charges = as_particles(masses, charges)
        self.energy = as_pytree("energy", energy)
        self.curvature = None if curvature is None else as_pytree("curvature", curvature)

    def evaluate(self, positions: Any, field: Any) -> Evaluation:
        positions, field = as_positions(positions, len(self.masses)), as_field(field)
        energy, gradient = jax.value_and_grad(lambda x: _shaped("energy", self.energy(x, field), ()))(positions)
        if self.curvature is None:
            return Evaluation(energy, -gradient)
        curvature = _shaped("curvature", self.curvature(positions, field), (positions.size, positions.size))
        return Evaluation(energy, -gradient, curvature)


class _Adapter(AbstractModel):
    masses: Array
    charges: Array
    inner: Any

    def evaluate(self, positions: Any, field: Any) -> Evaluation:
        result = self.inner.evaluate(positions, field)
        curvature = result.curvature
        return Evaluation(
            _shaped("energy", result.energy, ()),
            _shaped("forces", result.forces, positions.shape),
            None if curvature is None else _shaped("curvature", curvature, (positions.size, positions.size)),
            getattr(result, "status", Status.OK),
        )


def as_model(model: Any) -> AbstractModel:
    """Accept any object with `masses`, `charges` and `evaluate`."""
    if isinstance(model, AbstractModel):
        return model
    if missing := [name for name in ("masses", "charges", "evaluate") if not hasattr(model, name)]:
        raise TypeError(f"{model!r:.60} is not a model: it has no {' or '.join(missing)}")
    return _Adapter(*as_particles(model.masses, model.charges), model)
