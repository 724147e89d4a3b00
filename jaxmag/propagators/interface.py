"""What the time loop knows of a propagator."""

import abc
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxmag.checks import as_field, as_scalar
from jaxmag.models.functions import as_model
from jaxmag.models.interface import AbstractModel, Evaluation
from jaxmag.propagators.schemes import Scheme
from jaxmag.propagators.state import State, check_atoms
from jaxmag.status import first_failure


class StepState(eqx.Module):
    """What one step hands to the next: the model's `evaluation` at `positions` travels with them.

    `status` is the first failure that the model has reported, and `extra` is the propagator's own.
    """

    positions: Array
    momenta: Array
    evaluation: Evaluation
    status: Array
    extra: Any


class AbstractPropagator(eqx.Module):
    """A pure `init` and `step`, for use in any `lax.scan`. A subclass supplies `advance`."""

    scheme: eqx.AbstractVar[Scheme]

    conserves_energy = True

    def __check_init__(self) -> None:
        if not isinstance(self.scheme, Scheme):
            raise TypeError(f"scheme must be a Scheme, such as jaxmag.schemes.VV, got {self.scheme!r:.60}")

    @property
    def evaluations(self) -> int:
        """Model evaluations per step."""
        return self.scheme.stages

    def init(self, model: Any, start: State, field: Any) -> StepState:
        """Evaluate the model at a single start."""
        model, field = as_model(model), as_field(field)
        check_atoms(model, start.positions)
        evaluation = model.evaluate(start.positions, field)
        status = first_failure(model.check_start(start.positions, start.momenta, field), evaluation.status)
        momenta = start.momenta + jnp.where(status == 0, 0.0, jnp.nan)
        return StepState(start.positions, momenta, evaluation, status, self.initial_extra(start))

    def step(self, model: Any, state: StepState, field: Any, dt: Any) -> StepState:
        """Advance by `dt`, with the model and the field that were given to `init`."""
        return self.advance(as_model(model), state, as_field(field), as_scalar("dt", dt))

    @abc.abstractmethod
    def advance(self, model: AbstractModel, state: StepState, field: Array, dt: Array) -> StepState:
        """`step`, on arguments that are already checked."""

    def initial_extra(self, start: State) -> Any:
        return None

    def for_run(self, index: Array) -> Self:
        """The propagator that starts run number `index` of a batch. A stochastic one gives each run its own noise."""
        return self
