"""All that a propagator knows of a model."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxmag.status import Status

# The elements above the diagonal of a 4x4 matrix, in the order PlanarCurvature holds them.
PLANAR_PAIRS = ((0, 1), (0, 2), (0, 3), (1, 2), (1, 3), (2, 3))


class PlanarCurvature(eqx.Module):
    """The curvature of two atoms that couples only (x1, y1, x2, y2), for a field along z.

    Its kicks have closed forms, which are several times cheaper than those of a 6x6 matrix.
    """

    elements: tuple[Array, ...]

    def dense(self) -> Float[Array, "*batch 6 6"]:
        upper = np.zeros((6, 6, 6))
        for index, (row, column) in enumerate(PLANAR_PAIRS):
            upper[index, row + row // 2, column + column // 2] = 1.0
        return jnp.tensordot(jnp.stack(self.elements, axis=-1), upper - upper.transpose(0, 2, 1), axes=1)


class Evaluation(eqx.Module):
    """A model's answer at one geometry: `.energy`, `.forces` (N, 3), `.curvature` (3N, 3N) or None, and `.status`.

    A model that fails returns NaN beside its status, so that ignoring the status cannot give a plausible number.
    `memory` is any pytree that the model wants back at the next geometry, such as converged orbitals.
    """

    energy: Array
    forces: Array
    stored_curvature: Array | PlanarCurvature | None
    status: Array
    memory: Any

    def __init__(
        self,
        energy: ArrayLike,
        forces: ArrayLike,
        curvature: Array | PlanarCurvature | None = None,
        status: ArrayLike = Status.OK,
        memory: Any = None,
    ) -> None:
        self.energy = jnp.asarray(energy, float)
        self.forces = jnp.asarray(forces, float)
        self.stored_curvature = curvature
        self.status = jnp.asarray(status, jnp.int32)
        self.memory = memory

    @property
    def curvature(self) -> Array | None:
        stored = self.stored_curvature
        return stored.dense() if isinstance(stored, PlanarCurvature) else stored


class AbstractModel(eqx.Module):
    """The base of every model. A subclass needs `masses`, `charges` and `evaluate`; the rest is optional.

    Optional attributes, read with `getattr`: `geometry` (N, 3), the default positions of `thermal_state`;
    `symbols`, a tuple of element symbols for files; `in_plane`, true if the atoms must stay in a plane normal to z.
    """

    masses: eqx.AbstractVar[Array]
    charges: eqx.AbstractVar[Array]

    @abc.abstractmethod
    def evaluate(self, positions: Any, field: Any) -> Evaluation:
        """The energy, forces and Berry curvature at `positions` (N, 3), in `field` (a 3-vector or a number)."""

    def evaluate_from(self, positions: Array, field: Array, previous: Evaluation) -> Evaluation:
        """`evaluate` along a trajectory, given the previous evaluation and its `memory`."""
        return self.evaluate(positions, field)

    def check_start(self, positions: Array, momenta: Array, field: Array) -> Array:
        """A status: whether this model holds for a run from this start."""
        return jnp.int32(Status.OK)

    def pseudomomentum(self, positions: Array, momenta: Array, field: Array) -> Array:
        """The 3-vector that the exact motion conserves in place of the total momentum."""
        raise ValueError(f"{type(self).__name__} does not define a pseudomomentum")


def describe(model: Any) -> str:
    """The model's method in words, for files."""
    if (samples := getattr(model, "samples", None)) is not None:
        return f"surface of {samples.method} at {float(samples.field):g} B0"
    settings = ("basis", "charge", "spin_projection", "uncontracted")
    return ", ".join(
        [type(model).__name__, *(f"{key}={getattr(model, key)}" for key in settings if hasattr(model, key))]
    )
