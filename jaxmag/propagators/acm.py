"""The propagator with auxiliary coordinates and momenta."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxmag.aliases import Field, Momenta, Real, Scalar, ScalarLike, Unchecked
from jaxmag.checks import as_scalar
from jaxmag.models.interface import AbstractModel, Evaluation
from jaxmag.propagators.gyration import gyration
from jaxmag.propagators.gyration.stumpff import stumpff
from jaxmag.propagators.interface import AbstractPropagator
from jaxmag.propagators.schemes import VV, Scheme
from jaxmag.propagators.snapshot import Snapshot
from jaxmag.propagators.state import State


class Copies(NamedTuple):
    positions: Array
    momenta: Array


class ACM(AbstractPropagator):
    """The paper's Algorithm 2, after Tao (2016): a copy (x', p') of the system supplies the momenta that a kick lacks.

    In each stage the differences x - x' and (p - p')/(m s) are rotated into each other by the angle s b dt, where s is
    `coupling`. A step costs 3K model evaluations.

    Args:
        scheme: The lengths of the kicks and drifts, such as `schemes.VV`.
        coupling: s, in inverse atomic time units. The best value depends on the field and on dt: see `tune`.
    """

    scheme: Unchecked[Scheme]
    coupling: Real

    def __init__(self, scheme: Unchecked[Scheme] = VV, coupling: Unchecked[ScalarLike] = 0.013) -> None:
        self.scheme, self.coupling = scheme, as_scalar("coupling", coupling)

    @property
    def evaluations(self) -> int:
        return 3 * self.scheme.stages

    def initial_extra(self, start: State) -> Copies:
        return Copies(start.positions, start.momenta)

    def advance(self, model: AbstractModel, state: Snapshot, field: Field, dt: Scalar) -> Snapshot:
        masses = model.masses[:, None]

        def rate(evaluation: Evaluation, momenta: Momenta) -> Momenta:
            return evaluation.forces + gyration(model, evaluation, field).apply(momenta)

        def kick_original(state: Snapshot, h: Scalar) -> Snapshot:
            x, p = state.extra
            momenta = state.momenta + h * rate(state.evaluation, p)
            return state.replace(momenta=momenta, extra=Copies(x + h / masses * p, p))

        def kick_copy(state: Snapshot, h: Scalar) -> Snapshot:
            x, p = state.extra
            state = state.evaluated(model, x, field)
            copies = Copies(x, p + h * rate(state.evaluation, state.momenta))
            return state.replace(positions=state.positions + h / masses * state.momenta, extra=copies)

        def couple(state: Snapshot, h: Scalar) -> Snapshot:
            cos, sinc, _, _ = stumpff((self.coupling * h) ** 2)  # sin(s h)/s = h sinc stays smooth at s = 0
            x, p = state.extra
            dx, dp = (state.positions - x) / 2, (state.momenta - p) / 2
            shift_x = (cos - 1.0) * dx + h * sinc / masses * dp
            shift_p = (cos - 1.0) * dp - self.coupling**2 * h * sinc * masses * dx
            copies = Copies(x - shift_x, p - shift_p)
            return state.replace(positions=state.positions + shift_x, momenta=state.momenta + shift_p, extra=copies)

        def stage(state: Snapshot, lengths: tuple[Scalar, Scalar, Scalar]) -> tuple[Snapshot, None]:
            lag, drift, kick = lengths
            state = kick_copy(couple(kick_copy(state, lag), drift), drift - lag)
            return kick_original(state.evaluated(model, state.positions, field), kick), None

        kicks, drifts = dt * self.scheme.a, dt * self.scheme.b
        # How far p is ahead of x before each drift: a running sum, in a form that fits into one kernel.
        lags = drifts + jnp.where(np.tri(len(drifts), dtype=bool), kicks[:-1] - drifts, 0.0).sum(axis=1)
        return lax.scan(stage, kick_original(state, kicks[0]), (lags, drifts, kicks[1:]))[0]
