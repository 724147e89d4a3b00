"""Asking a model for single points, afresh or in the electronic state of an earlier one."""

import math
import time
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxmag.aliases import Field, Positions
from jaxmag.checks import as_real
from jaxmag.compiler.xla import quickly_compiled
from jaxmag.models.evaluation import Evaluation
from jaxmag.models.functions import Model
from jaxmag.models.input_mistakes import raise_at_start
from jaxmag.models.interface import AbstractModel
from jaxmag.status import raise_if_known

_HALVINGS = 3  # of a step along which the electronic state cannot be followed


class Point(NamedTuple):
    """A model's answer, finite and in NumPy, beside the `evaluation` from which its state can be
    followed.
    """

    positions: Float[np.ndarray, "atoms 3"]
    field: Float[np.ndarray, "3"]
    energy: float
    forces: Float[np.ndarray, "atoms 3"]
    curvature: Float[np.ndarray, "coordinates coordinates"] | None
    dipole: Float[np.ndarray, "3"] | None
    dboc_traces: Float[np.ndarray, " atoms"] | None
    evaluation: Evaluation


def _ask(
    model: AbstractModel,
    positions: Positions,
    field: Field,
    previous: Evaluation | None,
    with_dipole: bool,
) -> tuple[Evaluation, Array | None, Array | None]:
    found = (
        model.evaluate(positions, field)
        if previous is None
        else model.evaluate_from(positions, field, previous)
    )
    return found, found.curvature, model.dipole_at(positions, field, found) if with_dipole else None


_ask_compiled = quickly_compiled(_ask)


class Probe:
    """A model that counts its evaluations, and raises ValueError for any that fails.

    A model that is not `compiled` need not be traceable, and its errors say more.
    """

    def __init__(
        self,
        model: AbstractModel,
        *,
        compiled: bool = False,
        dipole: bool = True,
        dboc: bool = False,
    ) -> None:
        self.model, self.dipole, self.dboc, self.evaluations = model, dipole, dboc, 0
        self.quickest = math.inf  # the seconds of its quickest evaluation
        self._ask = _ask_compiled if compiled or type(model) is Model else _ask

    @classmethod
    def of(cls, model: AbstractModel, dipole: bool = False) -> "Probe":
        """For the energy, the forces and the curvature of a model that can also run."""
        return cls(model, compiled=model.differentiable_forces, dipole=dipole)

    def fresh(self, positions: np.ndarray, field: np.ndarray) -> Point:
        """In the state that the model finds by itself."""
        return self._point(positions, field, None)

    def warm_start(
        self, anchor: Point, positions: np.ndarray, field: np.ndarray, halvings: int = _HALVINGS
    ) -> Point:
        """In the state of `anchor`, by way of points in between if the step is too long."""
        try:
            return self._point(positions, field, anchor.evaluation)
        except ValueError:
            if halvings == 0 or anchor.evaluation.memory is None:
                raise
        between = (anchor.field + field) / 2
        if (length := np.linalg.norm(between)) > 0.0:  # round the weak fields, not through them
            between *= (np.linalg.norm(anchor.field) + np.linalg.norm(field)) / (2 * length)
        halfway = self.warm_start(anchor, (anchor.positions + positions) / 2, between, halvings - 1)
        return self.warm_start(halfway, positions, field, halvings - 1)

    def _point(
        self, positions: np.ndarray, field: np.ndarray, previous: Evaluation | None
    ) -> Point:
        self.evaluations, began = self.evaluations + 1, time.monotonic()
        with jax.enable_x64(True):  # a thread does not inherit it from a `with` block
            where = jax.device_put(positions), jax.device_put(field)
            found, curvature, dipole = self._ask(self.model, *where, previous, self.dipole)
            if previous is None:
                raise_at_start(self.model, positions, field, found.status)
            raise_if_known(found.status)
            traces = (
                self.model.electronic_properties(*where, found).dboc_traces if self.dboc else None
            )
            energy, forces, *others = (
                None if value is None else as_real("the model's result", value)
                for value in (found.energy, found.forces, curvature, dipole, traces)
            )
        self.quickest = min(self.quickest, time.monotonic() - began)
        return Point(positions, field, float(energy), forces, *others, found)  # type: ignore[arg-type, call-arg]
