"""The propagator with auxiliary coordinates and momenta."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmag.aliases import Field, Real, Scalar, ScalarLike, Unchecked
from jaxmag.checks import as_scalar
from jaxmag.components import Vectors, as_whole, loop_form, put_together
from jaxmag.models.interface import AbstractModel
from jaxmag.models.phase_space import at_momenta, mechanical_momenta
from jaxmag.propagators.gyration import gyration
from jaxmag.propagators.gyration.stumpff import stumpff
from jaxmag.propagators.interface import AbstractPropagator
from jaxmag.propagators.schemes import VV, Scheme
from jaxmag.propagators.snapshot import Snapshot
from jaxmag.propagators.state import State


class Copies(NamedTuple):
    positions: Array  # inside the loop of a planar model, both are `Components`
    momenta: Array


class _Kick(NamedTuple):
    """One of the kicks of a step, or all of them along an axis."""

    time: Array
    of_copy: Array  # whether it changes the copy's momenta, and so the original's positions
    evaluates: Array  # False for the first, which has the evaluation of the step before
    couples: Array  # whether the two systems are coupled before it, by the angle s h
    cos_minus_one: Array  # of that angle
    sin_over_s: Array


class ACM(AbstractPropagator):
    """The paper's Algorithm 2, after Tao (2016): a copy (x', p') of the system supplies the momenta
    that a kick lacks.

    In each stage the differences x - x' and (p - p')/(m s) are rotated into each other by the angle
    s b dt, where s is `coupling`. A step costs 3K model evaluations. It is the one propagator for a
    `PhaseSpaceModel`.

    Args:
        scheme: The lengths of the kicks and drifts, such as `schemes.VV`.
        coupling: s, in inverse atomic time units. The best value depends on the field and on dt:
            see `tune`.
    """

    scheme: Unchecked[Scheme]
    coupling: Real

    def __init__(
        self, scheme: Unchecked[Scheme] = VV, coupling: Unchecked[ScalarLike] = 0.013
    ) -> None:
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

        def kick(state: Snapshot, lengths: _Kick) -> tuple[Snapshot, None]:
            """One system's positions and the other's momenta stand still, and move the other two."""
            state = lax.cond(
                lengths.couples, lambda x: self._coupled(x, masses, lengths), lambda x: x, state
            )
            copy = state.extra
            positions = _selected(lengths.of_copy, copy.positions, state.positions)
            momenta = _selected(lengths.of_copy, state.momenta, copy.momenta)
            held = at_momenta(model, as_whole(momenta))
            state = lax.cond(
                lengths.evaluates, lambda x: x.evaluated(held, positions, field), lambda x: x, state
            )

            moving = mechanical_momenta(model, state.evaluation, momenta)
            rate = state._forces + gyration(model, state.evaluation, field).apply(moving)
            # The two that stand still move for no time.
            for_copy = jnp.where(lengths.of_copy, lengths.time, 0.0)
            for_original = lengths.time - for_copy
            kicked = state.replace(
                positions=state.positions + for_copy / masses * moving,
                momenta=state.momenta + for_original * rate,
                extra=Copies(
                    copy.positions + for_original / masses * moving, copy.momenta + for_copy * rate
                ),
            )
            return kicked, None

        carried = loop_form(state.evaluation._is_planar)
        return put_together(lax.scan(kick, carried(state), self._kicks(dt))[0])

    def _kicks(self, dt: Scalar) -> _Kick:
        """The 3K + 1 kicks of a step.

        The first is of the original. Then each stage kicks the copy, couples, kicks the copy again,
        and kicks the original.
        """
        kicks = dt * self.scheme.a
        drifts = dt * self.scheme.b
        # How far p is ahead of x before each drift: a running sum, in a form that fits into one
        # kernel.
        lags = drifts + jnp.where(np.tri(len(drifts), dtype=bool), kicks[:-1] - drifts, 0.0).sum(
            axis=1
        )
        in_stages = jnp.stack([lags, drifts - lags, kicks[1:]], axis=1).ravel()
        number = jnp.arange(1 + len(in_stages))
        coupled_for = jnp.concatenate([drifts[:1], jnp.repeat(drifts, 3)])
        # sin(s h)/s = h sinc stays smooth at s = 0
        cos, sinc, _, _ = stumpff((self.coupling * coupled_for) ** 2)
        return _Kick(
            time=jnp.concatenate([kicks[:1], in_stages]),
            of_copy=number % 3 > 0,
            evaluates=number > 0,
            couples=number % 3 == 2,
            cos_minus_one=cos - 1.0,
            sin_over_s=coupled_for * sinc,
        )

    def _coupled(self, state: Snapshot, masses: Float[Array, "atoms 1"], kick: _Kick) -> Snapshot:
        """Rotate the differences x - x' and (p - p')/(m s) into each other, by the angle that
        precedes `kick`.
        """
        copy = state.extra
        dx = (state.positions - copy.positions) * 0.5
        dp = (state.momenta - copy.momenta) * 0.5
        shift = kick.cos_minus_one * dx + kick.sin_over_s / masses * dp
        push = kick.cos_minus_one * dp - self.coupling**2 * kick.sin_over_s * masses * dx
        return state.replace(
            positions=state.positions + shift,
            momenta=state.momenta + push,
            extra=Copies(copy.positions - shift, copy.momenta - push),
        )


def _selected(condition: Bool[Array, ""], if_true: Vectors, if_false: Vectors) -> Vectors:
    return jax.tree.map(
        lambda first, second: jnp.where(condition, first, second), if_true, if_false
    )
