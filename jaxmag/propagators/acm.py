"""The propagator with auxiliary coordinates and momenta."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxmag.aliases import Field, Real, Scalar, ScalarLike, Unchecked
from jaxmag.checks import as_scalar
from jaxmag.models.interface import AbstractModel
from jaxmag.models.phase_space import at_momenta, mechanical_momenta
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
    `coupling`. A step costs 3K model evaluations. It is the one propagator for a `PhaseSpaceModel`.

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

    def _model_at_start(self, model: AbstractModel, extra: Copies) -> AbstractModel:
        return at_momenta(model, extra.momenta)

    def advance(self, model: AbstractModel, state: Snapshot, field: Field, dt: Scalar) -> Snapshot:
        masses = model.masses[:, None]

        def couple(own: Copies, copy: Copies, h: Scalar) -> tuple[Copies, Copies]:
            cos, sinc, _, _ = stumpff((self.coupling * h) ** 2)  # sin(s h)/s = h sinc stays smooth at s = 0
            dx, dp = (own.positions - copy.positions) / 2, (own.momenta - copy.momenta) / 2
            x = (cos - 1.0) * dx + h * sinc / masses * dp
            p = (cos - 1.0) * dp - self.coupling**2 * h * sinc * masses * dx
            return Copies(own.positions + x, own.momenta + p), Copies(copy.positions - x, copy.momenta - p)

        def kick(state: Snapshot, part: tuple[Scalar, Scalar, Array]) -> tuple[Snapshot, None]:
            """One system's positions and the other's momenta stand still, and move the other two."""
            h, coupled_for, number = part
            pair = Copies(state.positions, state.momenta), state.extra
            pair = lax.cond(number % 3 == 2, couple, lambda *same: same[:2], *pair, coupled_for)
            one, other = _swapped(number % 3 > 0, *pair)
            held = at_momenta(model, other.momenta)
            state = lax.cond(number > 0, lambda x: x.evaluated(held, one.positions, field), lambda x: x, state)
            moving = mechanical_momenta(model, state.evaluation, other.momenta)
            rate = state.evaluation.forces + gyration(model, state.evaluation, field).apply(moving)
            one = Copies(one.positions, one.momenta + h * rate)
            own, copy = _swapped(number % 3 > 0, one, Copies(other.positions + h / masses * moving, other.momenta))
            return state.replace(**own._asdict(), extra=copy), None

        # A stage kicks the copy, couples, kicks the copy again, and kicks the original. The step begins with the last.
        kicks, drifts = dt * self.scheme.a, dt * self.scheme.b
        # How far p is ahead of x before each drift: a running sum, in a form that fits into one kernel.
        lags = drifts + jnp.where(np.tri(len(drifts), dtype=bool), kicks[:-1] - drifts, 0.0).sum(axis=1)
        lengths = jnp.concatenate([kicks[:1], jnp.stack([lags, drifts - lags, kicks[1:]], axis=1).ravel()])
        return lax.scan(
            kick, state, (lengths, jnp.concatenate([kicks[:1], jnp.repeat(drifts, 3)]), jnp.arange(len(lengths)))
        )[0]


def _swapped(swap: Array, first: Copies, second: Copies) -> tuple[Copies, Copies]:
    return jax.tree.map(lambda a, b: jnp.where(swap, b, a), (first, second), (second, first))
