"""The one state that goes through a run."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxmag import printing, units
from jaxmag.aliases import Field, Memory, Self
from jaxmag.checks import is_traced
from jaxmag.components import Components, Vectors, as_whole, loop_form, put_together
from jaxmag.models.evaluation import Evaluation
from jaxmag.models.interface import AbstractModel
from jaxmag.propagators.state import State
from jaxmag.status import first_failure


class Snapshot(State):
    """A `State` with all else that a run carries, so that it continues exactly when given as
    `start`.

    It is a run's `.final`, and what a propagator's `init` and `step` return. In a batch every array
    leads with the axes of the runs.

    Attributes:
        positions: Shape (N, 3).
        momenta: Kinetic momenta, shape (N, 3).
        evaluation: The model's answer at `positions`.
        status: The first failure so far, as a `Status`.
        extra: The propagator's own: ACM's copies, or the thermostat's random key.
        field: The field of the run, a 3-vector.
        time: The run's clock.
        drift: The change of the total energy so far. `simulate` keeps it up to date, and `step`
            does not.
        energy_scale: The kinetic energy that the run could have had, against which `drift` is
            judged.
        method: The `fingerprint` of the run's propagator, or 0 if it is not known.
    """

    evaluation: Evaluation
    status: Int[Array, "*runs"]
    extra: Memory
    field: Float[Array, "*runs 3"]
    time: Float[Array, "*runs"]
    drift: Float[Array, "*runs"]
    energy_scale: Float[Array, "*runs"]
    method: Int[Array, "*runs"]

    def __init__(self, **members: PyTree) -> None:
        if "method" not in members:
            members["method"] = jnp.zeros_like(members["status"])
        for name, value in members.items():
            setattr(self, name, value)

    @classmethod
    def of(cls, state: "Snapshot", **changes: PyTree) -> Self:
        """The members of `state`, but for the `changes`, as this class."""
        return cls(
            **{member.name: getattr(state, member.name) for member in dataclasses.fields(state)}
            | changes
        )

    def replace(self, **changes: PyTree) -> Self:
        """A copy with the members that `changes` names replaced."""
        return self.of(self, **changes)

    def _printed_rows(self) -> dict[str, str | None]:
        if is_traced(self):
            return super()._printed_rows()
        return {
            "time": f"{printing.span(np.asarray(self.time) / units.fs, 'g')} fs",
            "field": f"{printing.span(np.linalg.norm(np.asarray(self.field), axis=-1), 'g')} B0",
            "status": printing.statuses(self.status),
            **super()._printed_rows(),
        }

    def evaluated(self, model: AbstractModel, positions: Vectors, field: Field) -> Self:
        """A copy with the answer of `model` at `positions` in `field`, and with its failure if that
        is the first.
        """
        evaluation = model.evaluate_from(as_whole(positions), field, put_together(self.evaluation))
        carried = loop_form(isinstance(positions, Components))
        return self.replace(
            evaluation=carried(evaluation), status=first_failure(self.status, evaluation.status)
        )

    @property
    def _forces(self) -> Vectors:
        """The forces of the evaluation, in the form that the momenta have."""
        return self.evaluation._guarded(self.evaluation.stored_forces)


def recast(stored: PyTree, template: PyTree) -> PyTree | None:
    """The arrays of `stored`, which may come from a file, in the containers of `template`; None if
    they do not fit.
    """
    leaves, (expected, structure) = jax.tree.leaves(stored), jax.tree.flatten(template)
    fits = [(x.shape, x.dtype) for x in leaves] == [(x.shape, x.dtype) for x in expected]
    return jax.tree.unflatten(structure, leaves) if fits else None
