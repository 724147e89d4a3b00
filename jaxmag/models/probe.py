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

_MAX_HALVINGS = 3  # tuned: of a step along which the electronic state cannot be followed
_RESULT = "the model's result"  # as the error names one that is not finite


class Point(NamedTuple):
    """A model's answer at one geometry and field, finite and in NumPy.

    `curvature` is the Berry curvature. `evaluation` holds the electronic state, for a warm start.
    """

    positions: Float[np.ndarray, "atoms 3"]
    field: Float[np.ndarray, "3"]
    energy: float
    forces: Float[np.ndarray, "atoms 3"]
    curvature: Float[np.ndarray, "coordinates coordinates"] | None
    dipole: Float[np.ndarray, "3"] | None
    dboc_traces: Float[np.ndarray, " atoms"] | None
    evaluation: Evaluation


def _evaluate(
    model: AbstractModel,
    positions: Positions,
    field: Field,
    previous: Evaluation | None,
    with_dipole: bool,
) -> tuple[Evaluation, Array | None, Array | None]:
    """The evaluation, its curvature as a whole matrix, and the dipole if it is wanted."""
    if previous is None:
        evaluation = model.evaluate(positions, field)
    else:
        evaluation = model.evaluate_from(positions, field, previous)
    curvature = evaluation.curvature
    dipole = model.dipole_at(positions, field, evaluation) if with_dipole else None
    return evaluation, curvature, dipole


_evaluate_compiled = quickly_compiled(_evaluate)


class Probe:
    """Asks a model for single points, counts them, and raises ValueError for any that fails.

    A model that is not `compiled` need not be traceable, and its errors say more.

    Attributes:
        model: The model that is asked.
        dipole: Whether a point has the dipole, if the model gives one.
        dboc: Whether a point has the traces of the diagonal Born-Oppenheimer correction.
        evaluations: How many were asked for so far, with those that failed.
        quickest: The seconds that the quickest of them took.
    """

    def __init__(
        self,
        model: AbstractModel,
        *,
        compiled: bool = False,
        dipole: bool = True,
        dboc: bool = False,
    ) -> None:
        self.model = model
        self.dipole = dipole
        self.dboc = dboc
        self.evaluations = 0
        self.quickest = math.inf
        is_traceable = compiled or type(model) is Model
        self._evaluate = _evaluate_compiled if is_traceable else _evaluate

    @classmethod
    def of(cls, model: AbstractModel, dipole: bool = False) -> "Probe":
        """A probe of a model that can also run, which is compiled if its forces come from JAX."""
        return cls(model, compiled=model.differentiable_forces, dipole=dipole)

    def fresh(self, positions: np.ndarray, field: np.ndarray) -> Point:
        """The point in the electronic state that the model finds by itself."""
        return self._point(positions, field, previous=None)

    def warm_start(
        self, anchor: Point, positions: np.ndarray, field: np.ndarray, halvings: int = _MAX_HALVINGS
    ) -> Point:
        """The point in the electronic state of `anchor`, whose solution is the first guess.

        If that fails, the step from `anchor` is bisected, up to `halvings` times.
        """
        try:
            return self._point(positions, field, previous=anchor.evaluation)
        except ValueError:
            has_electronic_state = anchor.evaluation.memory is not None
            if halvings == 0 or not has_electronic_state:
                raise
        middle_positions = (anchor.positions + positions) / 2
        middle_field = _field_between(anchor.field, field)
        halfway = self.warm_start(anchor, middle_positions, middle_field, halvings - 1)
        return self.warm_start(halfway, positions, field, halvings - 1)

    def _point(
        self, positions: np.ndarray, field: np.ndarray, previous: Evaluation | None
    ) -> Point:
        self.evaluations += 1
        began = time.monotonic()
        with jax.enable_x64(True):  # a thread does not inherit it from a `with` block
            device_positions = jax.device_put(positions)
            device_field = jax.device_put(field)
            evaluation, curvature, dipole = self._evaluate(
                self.model, device_positions, device_field, previous, self.dipole
            )
            if previous is None:
                raise_at_start(self.model, positions, field, evaluation.status)
            raise_if_known(evaluation.status)

            dboc_traces = None
            if self.dboc:
                dboc_traces = self.model.electronic_properties(
                    device_positions, device_field, evaluation
                ).dboc_traces
            energy = float(as_real(_RESULT, evaluation.energy))
            forces = np.asarray(as_real(_RESULT, evaluation.forces))
            point = Point(
                positions=positions,
                field=field,
                energy=energy,
                forces=forces,
                curvature=_finite_or_none(curvature),
                dipole=_finite_or_none(dipole),
                dboc_traces=_finite_or_none(dboc_traces),
                evaluation=evaluation,
            )
        self.quickest = min(self.quickest, time.monotonic() - began)
        return point


def _finite_or_none(result: object) -> np.ndarray | None:
    return None if result is None else np.asarray(as_real(_RESULT, result))


def _field_between(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The mean of two fields, stretched to the mean of their strengths.

    A field that turns then does not pass through weaker ones, where another state may be lowest.
    """
    mean = (first + second) / 2
    length = np.linalg.norm(mean)
    if length > 0.0:
        mean *= (np.linalg.norm(first) + np.linalg.norm(second)) / (2 * length)
    return mean
