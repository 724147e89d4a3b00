"""Asking a model for single points, afresh or in the electronic state of an earlier one."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmag.aliases import Field, Positions
from jaxmag.checks import as_real
from jaxmag.models.functions import Model
from jaxmag.models.interface import AbstractModel, Evaluation
from jaxmag.status import raise_if_known

_HALVINGS = 3  # of a step along which the electronic state cannot be followed


class Point(NamedTuple):
    """A model's answer, finite and in NumPy, beside the `evaluation` from which its state can be followed."""

    positions: Float[np.ndarray, "atoms 3"]
    field: Float[np.ndarray, "3"]
    energy: float
    forces: Float[np.ndarray, "atoms 3"]
    curvature: Float[np.ndarray, "coordinates coordinates"] | None
    dipole: Float[np.ndarray, "3"] | None
    dboc_traces: Float[np.ndarray, " atoms"] | None
    evaluation: Evaluation


def refuse_periodic(model: AbstractModel) -> None:
    if model.cell is not None:
        raise ValueError("a surface is that of a free molecule, but the model is periodic: take its cell away")


def total_charge(first: Point, shifted: Point) -> float:
    """By how much the dipole grows with a translation, from two points that differ by one."""
    if first.dipole is None or shifted.dipole is None:
        return 0.0
    shift = shifted.positions[0] - first.positions[0]
    return whole_if_near(float((shifted.dipole - first.dipole) @ shift / (shift @ shift)))


def whole_if_near(charge: float) -> float:
    return float(round(charge)) if abs(charge - round(charge)) < 1e-4 else charge


def _ask(
    model: AbstractModel, positions: Positions, field: Field, previous: Evaluation | None
) -> tuple[Evaluation, Array | None]:
    found = model.evaluate(positions, field) if previous is None else model.evaluate_from(positions, field, previous)
    return found, model.dipole_at(positions, field, found) if found.dipole is None else found.dipole


_ask_compiled = eqx.filter_jit(_ask)


class Probe:
    """A model that counts its evaluations, and raises ValueError for any that fails."""

    def __init__(self, model: AbstractModel, *, dboc: bool = False) -> None:
        self.model, self.dboc, self.evaluations = model, dboc, 0
        # Other models are called eagerly: they need not be traceable, and their errors then say more.
        self._ask = _ask_compiled if type(model) is Model else _ask

    def fresh(self, positions: np.ndarray, field: np.ndarray) -> Point:
        """In the state that the model finds by itself."""
        return self._point(positions, field, None)

    def following(self, anchor: Point, positions: np.ndarray, field: np.ndarray, halvings: int = _HALVINGS) -> Point:
        """In the state of `anchor`, by way of points in between if the step is too long."""
        try:
            return self._point(positions, field, anchor.evaluation)
        except ValueError:
            if halvings == 0 or anchor.evaluation.memory is None:
                raise
        between = (anchor.field + field) / 2
        if (length := np.linalg.norm(between)) > 0.0:  # round the weak fields, not through them
            between *= (np.linalg.norm(anchor.field) + np.linalg.norm(field)) / (2 * length)
        halfway = self.following(anchor, (anchor.positions + positions) / 2, between, halvings - 1)
        return self.following(halfway, positions, field, halvings - 1)

    def _point(self, positions: np.ndarray, field: np.ndarray, previous: Evaluation | None) -> Point:
        self.evaluations += 1
        with jax.enable_x64(True):  # a thread does not inherit it from a `with` block
            where = jnp.asarray(positions), jnp.asarray(field)
            found, dipole = self._ask(self.model, *where, previous)
            raise_if_known(found.status)
            traces = self.model.electronic_properties(*where, found).dboc_traces if self.dboc else None
            energy, forces, *others = (
                None if value is None else as_real("the model's result", value)
                for value in (found.energy, found.forces, found.curvature, dipole, traces)
            )
        return Point(positions, field, float(energy), forces, *others, found)  # type: ignore[arg-type, call-arg]
