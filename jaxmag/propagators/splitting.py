"""The one loop of kicks and drifts that every kick shares."""

import abc

from jax import lax
from jaxtyping import Array

from jaxmag.models.interface import AbstractModel
from jaxmag.propagators.gyration import Gyration, gyration
from jaxmag.propagators.interface import AbstractPropagator, StepState
from jaxmag.status import first_failure


class AbstractSplitting(AbstractPropagator):
    """Alternates drifts x += b dt p/m with kicks, which solve dp/dt = f + W p at fixed x. Subclasses give `kick`."""

    @abc.abstractmethod
    def kick(self, momenta: Array, forces: Array, w: Gyration, h: Array) -> Array:
        """The momenta after a time `h`."""

    def advance(self, model: AbstractModel, state: StepState, field: Array, dt: Array) -> StepState:
        def stage(state: StepState, lengths: tuple[Array, Array]) -> tuple[StepState, None]:
            drift, kick = lengths
            positions = state.positions + state.momenta * (drift / model.masses)[:, None]
            evaluation = model.evaluate_from(positions, field, state.evaluation)
            momenta = self.kick(state.momenta, evaluation.forces, gyration(model, evaluation, field), kick)
            status = first_failure(state.status, evaluation.status)
            return StepState(positions, momenta, evaluation, status, state.extra), None

        kicks, drifts, evaluation = dt * self.scheme.a, dt * self.scheme.b, state.evaluation
        momenta = self.kick(state.momenta, evaluation.forces, gyration(model, evaluation, field), kicks[0])
        state = StepState(state.positions, momenta, evaluation, state.status, state.extra)
        return lax.scan(stage, state, (drifts, kicks[1:]))[0]
