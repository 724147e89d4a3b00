"""The time loop of one run: steps of the propagator make a frame, and frames make the run.

The step stands in the compiled program once, and so does the kick in the step. That keeps the wait for XLA short.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmag.aliases import Count, Scalar
from jaxmag.models.evaluation import Evaluation
from jaxmag.models.interface import AbstractModel
from jaxmag.models.phase_space import at_momenta, mechanical_momenta
from jaxmag.propagators.interface import AbstractPropagator
from jaxmag.propagators.snapshot import Snapshot
from jaxmag.propagators.state import kinetic_energy
from jaxmag.simulation.checkpoints import BLOCK_STEPS, checkpointed_scan, repeat
from jaxmag.status import Status
from jaxmag.xla import recomputed, with_row

# A run has diverged when its total energy has moved by this many times the kinetic energy that it could have had.
_BLOW_UP = 1000.0


class Frames(NamedTuple):
    """From a failure on, they are NaN."""

    positions: Float[Array, "*frames atoms 3"]
    momenta: Float[Array, "*frames atoms 3"]
    total_energy: Float[Array, "*frames"]
    dipoles: Float[Array, "*frames 3"] | None
    stored_velocities: Float[Array, "*frames atoms 3"] | None  # where they are not p/M


class Loop(NamedTuple):
    model: AbstractModel
    propagator: AbstractPropagator
    dt: Scalar

    def step(self, state: Snapshot) -> Snapshot:
        """One step of the propagator. An energy that is extra work is dropped here, so that XLA can leave it out."""
        after = self.propagator.advance(self.model, state, state.field, self.dt)
        return _with_energy(after, state.evaluation) if self.model.energy_is_extra else self._accounted(state, after)

    def frame(self, state: Snapshot, steps: int | Count) -> tuple[Snapshot, Frames]:
        """The state after some `steps`, and what is saved of it."""
        after = repeat(self.step, state, steps)
        if self.model.energy_is_extra:
            found = self.model.evaluate_from(after.positions, after.field, after.evaluation)
            after = self._accounted(state, _with_energy(after, found))
        state = _blanked(after.replace(status=jnp.where(state.status == 0, _verdict(after), state.status)))
        return state, self._saved(state)

    def piece(self, state: Snapshot, frames: Count, first: Count, every: Count, room: int) -> tuple[Snapshot, Frames]:
        """Up to `room` frames: one after the `first` steps, and then one `every` so many.

        The counts are data, so one compilation serves every run.
        """

        def save(k: Count, carry: tuple[Snapshot, Frames]) -> tuple[Snapshot, Frames]:
            state, frame = self.frame(carry[0], jnp.where(k == 0, first, every))
            return state, jax.tree.map(lambda rows, row: with_row(rows, k, row), carry[1], frame)

        def fill(state: Snapshot) -> tuple[Snapshot, Frames]:
            empty = jax.tree.map(lambda x: jnp.zeros((room, *x.shape)), jax.eval_shape(self._saved, state))
            return lax.fori_loop(0, frames, save, (state, empty))

        return recomputed(fill, kernel=True)(state)

    def whole(self, start: Snapshot, frames: int, save_every: int, report: Callable | None) -> tuple[Snapshot, Frames]:
        """The start and `frames` more, in a loop of known length that JAX can differentiate."""
        start, block = _blanked(start), max(1, BLOCK_STEPS // save_every)
        end, later = checkpointed_scan(lambda x: self.frame(x, save_every), start, frames, block, True, report)
        return end, jax.tree.map(lambda first, rest: jnp.concatenate([first[None], rest]), self._saved(start), later)

    def _accounted(self, state: Snapshot, after: Snapshot) -> Snapshot:
        """`after`, with the change of the total energy since `state`, by which a divergence is told."""
        before, now = lax.stop_gradient([(self._kinetic(one), one.evaluation.energy) for one in (state, after)])
        drift = jnp.where(after.status == 0, state.drift + ((now[0] - before[0]) + (now[1] - before[1])), state.drift)
        return after.replace(drift=drift, energy_scale=jnp.fmax(state.energy_scale, now[0] - drift))

    def _kinetic(self, state: Snapshot) -> Scalar:
        return kinetic_energy(self.model.masses, state.momenta)

    def _saved(self, state: Snapshot) -> Frames:
        model, found, velocities = at_momenta(self.model, state.momenta), state.evaluation, None
        if model is not self.model:  # the state's own evaluation is at the momenta of ACM's copy
            found = model.evaluate(state.positions, state.field)
            velocities = mechanical_momenta(self.model, found, state.momenta) / model.masses[:, None]
        energy, dipole = found.energy + self._kinetic(state), model.dipole_at(state.positions, state.field, found)
        dipole = None if dipole is None else jnp.where(jnp.isfinite(energy), dipole, jnp.nan)
        return Frames(state.positions, state.momenta, energy, dipole, velocities)


def _with_energy(state: Snapshot, source: Evaluation) -> Snapshot:
    return eqx.tree_at(lambda one: one.evaluation.energy, state, source.energy)


def _verdict(state: Snapshot) -> Array:
    """A blow-up also throws the atoms out of a table or breaks an SCF: then the blow-up is the cause."""
    limit = jnp.where(state.status == 0, _BLOW_UP, 1.0) * state.energy_scale
    sound = jnp.isfinite(state.drift) & (jnp.abs(state.drift) <= limit)
    sound &= (state.status != 0) | jnp.isfinite(state.positions).all()
    return jnp.where(sound, state.status, jnp.int32(Status.DIVERGED))


def _blanked(state: Snapshot) -> Snapshot:
    """A failed state is NaN, with its derivatives: it cannot pass for a result, nor slow the kicks of its batch."""
    blank = jnp.where(state.status == 0, 1.0, jnp.nan)
    return state.replace(positions=state.positions * blank, momenta=state.momenta * blank)
