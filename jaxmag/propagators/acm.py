"""The propagator with auxiliary coordinates and momenta."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxmag.checks import as_scalar
from jaxmag.models.interface import AbstractModel, Evaluation
from jaxmag.propagators.gyration import gyration
from jaxmag.propagators.gyration.stumpff import stumpff
from jaxmag.propagators.interface import AbstractPropagator, StepState
from jaxmag.propagators.schemes import VV, Scheme
from jaxmag.propagators.state import State
from jaxmag.status import first_failure


class Copies(NamedTuple):
    positions: Array
    momenta: Array


class ACM(AbstractPropagator):
    """The paper's Algorithm 2, after Tao (2016): a copy (x', p') of the system supplies the momenta that a kick lacks.

    In each stage the differences x - x' and (p - p')/(m s) are rotated into each other by the angle s b dt, where s is
    `coupling`. A step costs 3K model evaluations.
    """

    scheme: Scheme
    coupling: Any

    def __init__(self, scheme: Scheme = VV, coupling: Any = 0.013) -> None:
        self.scheme, self.coupling = scheme, as_scalar("coupling", coupling)

    @property
    def evaluations(self) -> int:
        return 3 * self.scheme.stages

    def initial_extra(self, start: State) -> Copies:
        return Copies(start.positions, start.momenta)

    def advance(self, model: AbstractModel, state: StepState, field: Array, dt: Array) -> StepState:
        masses = model.masses[:, None]

        def rate(evaluation: Evaluation, momenta: Array) -> Array:
            return evaluation.forces + gyration(model, evaluation, field).apply(momenta)

        def kick_original(state: StepState, h: Array) -> StepState:
            x, p = state.extra
            momenta = state.momenta + h * rate(state.evaluation, p)
            return StepState(state.positions, momenta, state.evaluation, state.status, Copies(x + h / masses * p, p))

        def kick_copy(state: StepState, h: Array) -> StepState:
            x, p = state.extra
            evaluation = model.evaluate_from(x, field, state.evaluation)
            copies = Copies(x, p + h * rate(evaluation, state.momenta))
            status = first_failure(state.status, evaluation.status)
            return StepState(state.positions + h / masses * state.momenta, state.momenta, evaluation, status, copies)

        def couple(state: StepState, h: Array) -> StepState:
            cos, sinc, _, _ = stumpff((self.coupling * h) ** 2)  # sin(s h)/s = h sinc stays smooth at s = 0
            x, p = state.extra
            dx, dp = (state.positions - x) / 2, (state.momenta - p) / 2
            shift_x = (cos - 1.0) * dx + h * sinc / masses * dp
            shift_p = (cos - 1.0) * dp - self.coupling**2 * h * sinc * masses * dx
            copies = Copies(x - shift_x, p - shift_p)
            return StepState(state.positions + shift_x, state.momenta + shift_p, state.evaluation, state.status, copies)

        def stage(state: StepState, lengths: tuple[Array, Array, Array]) -> tuple[StepState, None]:
            lag, drift, kick = lengths
            state = kick_copy(couple(kick_copy(state, lag), drift), drift - lag)
            evaluation = model.evaluate_from(state.positions, field, state.evaluation)
            status = first_failure(state.status, evaluation.status)
            return kick_original(StepState(state.positions, state.momenta, evaluation, status, state.extra), kick), None

        kicks, drifts = dt * self.scheme.a, dt * self.scheme.b
        # How far p is ahead of x before each drift: a running sum, in a form that fits into one kernel.
        lags = drifts + jnp.where(np.tri(len(drifts), dtype=bool), kicks[:-1] - drifts, 0.0).sum(axis=1)
        return lax.scan(stage, kick_original(state, kicks[0]), (lags, drifts, kicks[1:]))[0]
