"""The propagator with auxiliary coordinates and momenta."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmag.aliases import Field, Real, Scalar, ScalarLike, Unchecked
from jaxmag.checks import as_scalar
from jaxmag.components import Vectors, in_loop_form, put_together
from jaxmag.models.interface import AbstractModel
from jaxmag.models.phase_space import at_momenta, mechanical_momenta
from jaxmag.propagators.gyration import gyration
from jaxmag.propagators.gyration.stumpff import stumpff
from jaxmag.propagators.interface import AbstractPropagator
from jaxmag.propagators.schemes import VV, Scheme
from jaxmag.propagators.snapshot import Snapshot
from jaxmag.propagators.state import State


class Copies(NamedTuple):
    """The copy (x', p') of the system."""

    positions: Array  # inside the loop of a planar model, both are `Components`
    momenta: Array


class _Kick(NamedTuple):
    """One of the kicks of a step, or all of them along an axis.

    A kick of the original holds x and p' still, and from them moves x' and p. A kick of the copy
    holds x' and p still, and moves x and p'.
    """

    duration: Array
    of_copy: Array
    evaluates: Array  # False for the first, which has the evaluation of the step before
    couples: Array  # whether the two systems are coupled before it, by the angle s b dt
    cos_minus_one: Array  # of that angle
    sin_over_s: Array


class ACM(AbstractPropagator):
    """The paper's Algorithm 2: the extended phase space of Tao (2016).

    A copy (x', p') of the system supplies the momenta that a kick lacks. In each stage the
    differences x - x' and (p - p')/(m s) are rotated into each other by the angle s b dt, where s
    is `coupling`. A step costs 3K model evaluations. It is the one propagator for a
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
        self.scheme = scheme
        self.coupling = as_scalar("coupling", coupling)

    @property
    def evaluations(self) -> int:
        return 3 * self.scheme.stages

    def initial_extra(self, start: State) -> Copies:
        return Copies(start.positions, start.momenta)

    def _model_at_start(self, model: AbstractModel, extra: Copies) -> AbstractModel:
        return at_momenta(model, extra.momenta)

    def advance(self, model: AbstractModel, state: Snapshot, field: Field, dt: Scalar) -> Snapshot:
        masses = model.masses[:, None]

        def kicked(state: Snapshot, kick: _Kick) -> tuple[Snapshot, None]:
            """Serves both kinds of kick, so that the model stands in the compiled program once."""
            state = _changed_if(kick.couples, lambda s: self._coupled(s, masses, kick), state)
            copy = state.extra
            held_positions = _selected(kick.of_copy, copy.positions, state.positions)
            held_momenta = _selected(kick.of_copy, state.momenta, copy.momenta)
            held_model = at_momenta(model, put_together(held_momenta))
            state = _changed_if(
                kick.evaluates, lambda s: s.evaluated(held_model, held_positions, field), state
            )

            mass_times_velocity = mechanical_momenta(model, state.evaluation, held_momenta)
            w = gyration(model, state.evaluation, field)
            total_force = state._forces + w.apply(mass_times_velocity)

            # One of these is zero, and so holds its pair still.
            copy_time = jnp.where(kick.of_copy, kick.duration, 0.0)
            original_time = kick.duration - copy_time
            positions = state.positions + copy_time / masses * mass_times_velocity
            momenta = state.momenta + original_time * total_force
            copy = Copies(
                positions=copy.positions + original_time / masses * mass_times_velocity,
                momenta=copy.momenta + copy_time * total_force,
            )
            return state.replace(positions=positions, momenta=momenta, extra=copy), None

        state = in_loop_form(state, state.evaluation._is_planar)
        state, _ = lax.scan(kicked, state, self._kicks(dt))
        return put_together(state)

    def _kicks(self, dt: Scalar) -> _Kick:
        """The 3K + 1 kicks of a step.

        The first is of the original. Then each stage kicks the copy, couples, kicks the copy again,
        and kicks the original. The two kicks of the copy share the stage's b dt, such that the
        systems are coupled when both have been kicked for the same time.
        """
        a_times = dt * self.scheme.a
        b_times = dt * self.scheme.b

        # How far the original is ahead when each stage begins: the a up to it, less the b before
        # it. The running sum is a triangular matrix, since `cumsum` does not fit into one kernel.
        up_to_stage = np.tri(len(b_times), dtype=bool)
        excess = jnp.where(up_to_stage, a_times[:-1] - b_times, 0.0).sum(axis=1)
        before_coupling = b_times + excess
        after_coupling = b_times - before_coupling
        by_stage = jnp.stack([before_coupling, after_coupling, a_times[1:]], axis=1)  # (stage, 3)
        later_durations = by_stage.ravel()

        index = jnp.arange(1 + len(later_durations))
        coupling_times = jnp.concatenate([b_times[:1], jnp.repeat(b_times, 3)])
        # sin(s h)/s = h c1 stays smooth at s = 0.
        rotation = stumpff((self.coupling * coupling_times) ** 2)
        durations = jnp.concatenate([a_times[:1], later_durations])
        return _Kick(
            duration=durations,
            of_copy=index % 3 > 0,
            evaluates=index > 0,
            couples=index % 3 == 2,
            cos_minus_one=rotation.c0 - 1.0,
            sin_over_s=coupling_times * rotation.c1,
        )

    def _coupled(self, state: Snapshot, masses: Float[Array, "atoms 1"], kick: _Kick) -> Snapshot:
        """Rotate x - x' and (p - p')/(m s) into each other, by the angle that precedes `kick`.

        The means of the two systems stay as they are.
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


def _changed_if(
    condition: Bool[Array, ""], change: Callable[[Snapshot], Snapshot], state: Snapshot
) -> Snapshot:
    return lax.cond(condition, change, lambda same: same, state)


def _selected(condition: Bool[Array, ""], if_true: Vectors, if_false: Vectors) -> Vectors:
    """`jnp.where` for arrays and `Components` alike."""
    return jax.tree.map(
        lambda first, second: jnp.where(condition, first, second), if_true, if_false
    )
