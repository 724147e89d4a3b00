"""The one state that goes through a run."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxmag import printing, units
from jaxmag.aliases import Field, Memory, Scalar, Self
from jaxmag.checks import is_traced
from jaxmag.components import Components, Vectors, in_loop_form, put_together
from jaxmag.models.evaluation import Evaluation
from jaxmag.models.interface import AbstractModel
from jaxmag.propagators.state import State, kinetic_energy
from jaxmag.status import first_failure


class Snapshot(State):
    """A `State` with all else that a run carries. Given as `start`, it continues a run exactly.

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
        names = [member.name for member in dataclasses.fields(state)]
        members = {name: getattr(state, name) for name in names}
        return cls(**(members | changes))

    def replace(self, **changes: PyTree) -> Self:
        """A copy with the members that `changes` names replaced."""
        return self.of(self, **changes)

    def _printed_rows(self) -> dict[str, str | None]:
        if is_traced(self):
            return super()._printed_rows()
        times = np.asarray(self.time) / units.fs
        strengths = np.linalg.norm(np.asarray(self.field), axis=-1)
        return {
            "time": f"{printing.span(times, 'g')} fs",
            "field": f"{printing.span(strengths, 'g')} B0",
            "status": printing.statuses(self.status),
            **super()._printed_rows(),
        }

    def evaluated(self, model: AbstractModel, positions: Vectors, field: Field) -> Self:
        """A copy with the answer of `model` at `positions` in `field`.

        If the model fails, that becomes the status, unless there has been a failure before.
        """
        whole_positions = put_together(positions)
        evaluation = model.evaluate_from(whole_positions, field, put_together(self.evaluation))
        return self.replace(
            evaluation=in_loop_form(evaluation, isinstance(positions, Components)),
            status=first_failure(self.status, evaluation.status),
        )

    @property
    def _forces(self) -> Vectors:
        """The forces of the evaluation, in the form that the momenta have."""
        return self.evaluation._guarded(self.evaluation.stored_forces)

    def _kinetic_energy(self, model: AbstractModel) -> Scalar:
        """That of a single run, from its momenta in the form that the time loop carries."""
        momenta = in_loop_form(self.momenta, self.evaluation._is_planar)
        return kinetic_energy(model.masses, momenta)


def recast(stored: PyTree, template: PyTree) -> PyTree | None:
    """The arrays of `stored` in the containers of `template`, or None if they do not fit.

    A file keeps the arrays of a pytree, but not the classes that held them.
    """
    arrays = jax.tree.leaves(stored)
    template_arrays, containers = jax.tree.flatten(template)
    stored_types = [(array.shape, array.dtype) for array in arrays]
    template_types = [(array.shape, array.dtype) for array in template_arrays]
    return jax.tree.unflatten(containers, arrays) if stored_types == template_types else None
