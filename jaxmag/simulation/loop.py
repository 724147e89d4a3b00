"""The time loop of one run: steps of the propagator make a frame, and frames make the run.

The step stands in the compiled program once, and so does the kick in the step. That keeps the wait
for XLA short.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmag.aliases import Count, Scalar
from jaxmag.compiler.xla import checkpointed, sum_of_products, with_row
from jaxmag.components import Components, loop_form, put_together
from jaxmag.models.interface import AbstractModel
from jaxmag.models.phase_space import at_momenta, mechanical_momenta
from jaxmag.propagators.interface import AbstractPropagator
from jaxmag.propagators.snapshot import Snapshot
from jaxmag.propagators.state import kinetic_energy
from jaxmag.simulation.checkpoints import BLOCK_STEPS, checkpointed_scan, repeat
from jaxmag.status import Status

# A run has diverged when its total energy has moved by this many times the kinetic energy that it
# could have had.
_BLOW_UP = 1000.0


class Frames(NamedTuple):
    """From a failure on, they are NaN."""

    positions: Float[Array, "*frames atoms 3"]
    momenta: Float[Array, "*frames atoms 3"]
    total_energy: Float[Array, "*frames"]
    dipoles: Float[Array, "*frames 3"] | None
    stored_velocities: Float[Array, "*frames atoms 3"] | None  # where they are not p/M


class Paused(NamedTuple):
    """A run between two chunks, which may be cut anywhere between its frames."""

    state: Snapshot
    # NaN if `state` is at a frame itself
    kinetic_energy_at_frame: Float[Array | np.ndarray, "*runs"]


class Loop(NamedTuple):
    model: AbstractModel
    propagator: AbstractPropagator
    dt: Scalar

    def step(self, state: Snapshot) -> Snapshot:
        """One step of the propagator.

        An energy that is extra work is dropped here, so that XLA can leave it out.
        """
        after = self.propagator.advance(self.model, state, state.field, self.dt)
        if self.model.energy_is_extra:
            return _with_energy(after, state.evaluation.energy)
        return self._accounted(after, self._kinetic(state), state.evaluation.energy)

    def frame(self, state: Snapshot, steps: int | Count) -> tuple[Snapshot, Frames]:
        """The state after some `steps`, and what is saved of it."""
        after = self._advanced(state, steps, self._kinetic(state), at_frame=True)
        return after, self._saved(after)

    def chunk(
        self, run: Paused, frames: Count, first: Count, every: Count, buffer_frames: int
    ) -> tuple[Paused, Frames]:
        """Up to `buffer_frames` frames: one after the `first` steps, and then one `every` so many.

        With no `frames`, the run pauses after the `first` steps, and goes on from there to the same
        bits as if it had not. The counts are data, so one compilation serves every run.
        """
        at_frame = frames > 0

        def save(index: Count, carry: tuple[Paused, Frames]) -> tuple[Paused, Frames]:
            paused, buffers = carry
            state = paused.state
            starts_at_frame = jnp.isnan(paused.kinetic_energy_at_frame)
            kinetic = jnp.where(
                starts_at_frame, self._kinetic(state), paused.kinetic_energy_at_frame
            )
            state = self._advanced(state, jnp.where(index == 0, first, every), kinetic, at_frame)
            buffers = jax.tree.map(
                lambda rows, row: with_row(rows, index, row), buffers, self._saved(state)
            )
            return Paused(state, jnp.where(at_frame, jnp.nan, kinetic)), buffers

        def fill(run: Paused) -> tuple[Paused, Frames]:
            shapes = jax.eval_shape(self._saved, run.state)
            buffers = jax.tree.map(lambda x: jnp.zeros((buffer_frames, *x.shape)), shapes)
            return lax.fori_loop(0, jnp.maximum(frames, 1), save, (run, buffers))

        return checkpointed(fill, kernel=True)(run)

    def whole(
        self, start: Snapshot, frames: int, save_every: int, report: Callable | None
    ) -> tuple[Snapshot, Frames]:
        """The start and `frames` more, in a loop of known length that JAX can differentiate."""
        start, block = _blanked(start), max(1, BLOCK_STEPS // save_every)
        end, later = checkpointed_scan(
            lambda x: self.frame(x, save_every), start, frames, block, True, report
        )
        return end, jax.tree.map(
            lambda first, rest: jnp.concatenate([first[None], rest]), self._saved(start), later
        )

    def _advanced(
        self,
        state: Snapshot,
        steps: int | Count,
        kinetic_at_last_frame: Scalar,
        at_frame: bool | Bool[Array, ""],
    ) -> Snapshot:
        """The state after some `steps`.

        If they end `at_frame`, the run is judged, and blanked if it has failed.
        """
        carried = loop_form(state.evaluation._is_planar)

        def carried_step(before: Snapshot) -> Snapshot:
            return carried(self.step(put_together(before)))

        after = put_together(repeat(carried_step, carried(state), steps))
        if self.model.energy_is_extra:
            energy = self.model.evaluate_from(after.positions, after.field, after.evaluation).energy
            accounted = self._accounted(
                _with_energy(after, energy), kinetic_at_last_frame, state.evaluation.energy
            )
            after = _with_energy(
                after, jnp.where(at_frame, energy, after.evaluation.energy)
            ).replace(
                drift=jnp.where(at_frame, accounted.drift, after.drift),
                energy_scale=jnp.where(at_frame, accounted.energy_scale, after.energy_scale),
            )
        # Between frames, only a verdict that no later step can change is given.
        is_final = at_frame | (after.status != 0) | ~jnp.isfinite(after.drift)
        status = jnp.where((state.status == 0) & is_final, _verdict(after), after.status)
        return _blanked(after.replace(status=status), at_frame)

    def _accounted(
        self, after: Snapshot, kinetic_before: Scalar, potential_before: Scalar
    ) -> Snapshot:
        """`after`, with the change of the total energy added to its drift, by which a divergence is
        told.
        """
        kinetic = self._kinetic(after)
        change = (kinetic - kinetic_before) + (after.evaluation.energy - potential_before)
        kinetic, change = lax.stop_gradient((kinetic, change))
        running = after.status == 0
        drift = jnp.where(running, after.drift + change, after.drift)
        scale = jnp.where(
            running, jnp.fmax(after.energy_scale, kinetic - drift), after.energy_scale
        )
        return after.replace(drift=drift, energy_scale=scale)

    def _kinetic(self, state: Snapshot) -> Scalar:
        # from its components, so that no step has to put the array together
        if state.evaluation._is_planar:
            squares = [x * x + y * y + z * z for x, y, z in Components.of(state.momenta).atoms]
            return sum_of_products(0.5 / self.model.masses, jnp.stack(squares))
        return kinetic_energy(self.model.masses, state.momenta)

    def _saved(self, state: Snapshot) -> Frames:
        model, found, velocities = at_momenta(self.model, state.momenta), state.evaluation, None
        if model is not self.model:  # the state's own evaluation is at the momenta of ACM's copy
            found = model.evaluate(state.positions, state.field)
            velocities = (
                mechanical_momenta(self.model, found, state.momenta) / model.masses[:, None]
            )
        energy, dipole = (
            found.energy + self._kinetic(state),
            model.dipole_at(state.positions, state.field, found),
        )
        dipole = None if dipole is None else jnp.where(jnp.isfinite(energy), dipole, jnp.nan)
        return Frames(state.positions, state.momenta, energy, dipole, velocities)


def _with_energy(state: Snapshot, energy: Scalar) -> Snapshot:
    return eqx.tree_at(lambda one: one.evaluation.energy, state, energy)


def _verdict(state: Snapshot) -> Array:
    """A blow-up also throws the atoms out of a table or breaks an SCF: then the blow-up is the
    cause.
    """
    limit = jnp.where(state.status == 0, _BLOW_UP, 1.0) * state.energy_scale
    sound = jnp.isfinite(state.drift) & (jnp.abs(state.drift) <= limit)
    sound &= (state.status != 0) | jnp.isfinite(state.positions).all()
    return jnp.where(sound, state.status, jnp.int32(Status.DIVERGED))


def _blanked(state: Snapshot, at_frame: bool | Bool[Array, ""] = True) -> Snapshot:
    """A failed state is NaN, with its derivatives: it cannot pass for a result, nor slow the kicks
    of its batch.
    """
    blank = jnp.where(at_frame & (state.status != 0), jnp.nan, 1.0)
    return state.replace(positions=state.positions * blank, momenta=state.momenta * blank)
