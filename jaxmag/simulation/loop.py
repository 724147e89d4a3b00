"""The time loop of one run: steps of the propagator make a frame, and frames make the run.

The loop has two forms. `Loop.chunk` takes its lengths as data, so that one compilation serves every
run. `Loop.whole` has a known length, which reverse mode needs. In either, the step stands in the
compiled program once, and so does the kick in the step. That keeps the wait for XLA short.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmag.aliases import Count, Scalar
from jaxmag.compiler.xla import checkpointed, with_row
from jaxmag.components import in_loop_form, put_together
from jaxmag.models.interface import AbstractModel
from jaxmag.models.phase_space import at_momenta, mechanical_momenta
from jaxmag.propagators.interface import AbstractPropagator
from jaxmag.propagators.snapshot import Snapshot
from jaxmag.simulation.checkpoints import BLOCK_STEPS, checkpointed_scan, repeat
from jaxmag.simulation.divergence import energy_monitor, verdict


class Frames(NamedTuple):
    """What is saved of one state, or of many along leading axes. From a failure on it is NaN."""

    positions: Float[Array, "*frames atoms 3"]
    momenta: Float[Array, "*frames atoms 3"]
    total_energy: Float[Array, "*frames"]
    dipoles: Float[Array, "*frames 3"] | None
    stored_velocities: Float[Array, "*frames atoms 3"] | None  # where they are not p/M


class Paused(NamedTuple):
    """A run between two chunks, which may be cut anywhere between its frames."""

    state: Snapshot
    # For `EnergyMonitorAtFrames`. It is NaN if `state` is itself at a frame.
    kinetic_at_last_frame: Float[Array | np.ndarray, "*runs"]


class Loop(NamedTuple):
    """What stays the same from step to step."""

    model: AbstractModel
    propagator: AbstractPropagator
    dt: Scalar

    def chunk(
        self,
        run: Paused,
        n_frames: Count,
        leading_steps: Count,
        save_every: Count,
        buffer_frames: int,
    ) -> tuple[Paused, Frames]:
        """The run after `n_frames` more frames, and buffers that begin with those.

        The first frame comes after the `leading_steps`. If `n_frames` is 0, the run pauses there
        instead, and later goes on to the same bits as if it had not.
        """
        ends_at_frame = n_frames > 0

        def next_frame(index: Count, carry: tuple[Paused, Frames]) -> tuple[Paused, Frames]:
            paused, buffers = carry
            begins_at_frame = jnp.isnan(paused.kinetic_at_last_frame)
            kinetic_now = paused.state._kinetic_energy(self.model)
            kinetic = jnp.where(begins_at_frame, kinetic_now, paused.kinetic_at_last_frame)

            steps = jnp.where(index == 0, leading_steps, save_every)
            state = self._after_steps(paused.state, steps, kinetic, ends_at_frame)
            frame = self._frame_of(state)
            buffers = jax.tree.map(lambda rows, row: with_row(rows, index, row), buffers, frame)
            return Paused(state, jnp.where(ends_at_frame, jnp.nan, kinetic)), buffers

        def fill_buffers(run: Paused) -> tuple[Paused, Frames]:
            frame = jax.eval_shape(self._frame_of, run.state)
            buffers = jax.tree.map(lambda row: jnp.zeros((buffer_frames, *row.shape)), frame)
            return lax.fori_loop(0, jnp.maximum(n_frames, 1), next_frame, (run, buffers))

        return checkpointed(fill_buffers, kernel=True)(run)

    def whole(
        self, start: Snapshot, n_frames: int, save_every: int, report: Callable | None
    ) -> tuple[Snapshot, Frames]:
        """The last state, and the frames: that of `start`, and `n_frames` more.

        `report` is that of `checkpointed_scan`.
        """

        def next_frame(state: Snapshot) -> tuple[Snapshot, Frames]:
            kinetic = state._kinetic_energy(self.model)
            state = self._after_steps(state, save_every, kinetic, at_frame=True)
            return state, self._frame_of(state)

        def prepended(first: Array, later: Array) -> Array:
            return jnp.concatenate([first[None], later])

        start = _blanked_if_failed(start, at_frame=True)
        frames_per_block = max(1, BLOCK_STEPS // save_every)
        end, later_frames = checkpointed_scan(
            next_frame, start, n_frames, frames_per_block, kernel=True, report=report
        )
        return end, jax.tree.map(prepended, self._frame_of(start), later_frames)

    def _after_steps(
        self,
        start: Snapshot,
        steps: int | Count,
        kinetic_at_last_frame: Scalar,
        at_frame: bool | Bool[Array, ""],
    ) -> Snapshot:
        """The state after some `steps`, which end `at_frame` or at a pause.

        At a frame the run is judged, and blanked if it has failed.
        """
        monitor = energy_monitor(self.model)
        to_loop_form = partial(in_loop_form, in_components=start.evaluation._is_planar)

        def step(carried: Snapshot) -> Snapshot:
            before = put_together(carried)
            after = self.propagator.advance(self.model, before, before.field, self.dt)
            return to_loop_form(monitor.after_step(before, after))

        end = put_together(repeat(step, to_loop_form(start), steps))
        end = monitor.after_steps(start, end, kinetic_at_last_frame, at_frame)

        # Between frames, only a verdict that no later step can change is given.
        is_final = at_frame | (end.status != 0) | ~jnp.isfinite(end.drift)
        is_judged = (start.status == 0) & is_final
        status = jnp.where(is_judged, verdict(end), end.status)
        return _blanked_if_failed(end.replace(status=status), at_frame)

    def _frame_of(self, state: Snapshot) -> Frames:
        model = at_momenta(self.model, state.momenta)
        depends_on_momenta = model is not self.model
        if depends_on_momenta:
            # The state's own evaluation is at the momenta of ACM's copy.
            evaluation = model.evaluate(state.positions, state.field)
            mass_times_velocity = mechanical_momenta(self.model, evaluation, state.momenta)
            velocities = mass_times_velocity / model.masses[:, None]
        else:
            evaluation = state.evaluation
            velocities = None

        total_energy = evaluation.energy + state._kinetic_energy(self.model)
        dipole = model.dipole_at(state.positions, state.field, evaluation)
        if dipole is not None:
            dipole = jnp.where(jnp.isfinite(total_energy), dipole, jnp.nan)
        return Frames(
            positions=state.positions,
            momenta=state.momenta,
            total_energy=total_energy,
            dipoles=dipole,
            stored_velocities=velocities,
        )


def _blanked_if_failed(state: Snapshot, at_frame: bool | Bool[Array, ""]) -> Snapshot:
    """A failed state becomes NaN at a frame, by a product, which makes its derivatives NaN too.

    So it cannot pass for a result, nor slow down the kicks of its batch.
    """
    factor = jnp.where(at_frame & (state.status != 0), jnp.nan, 1.0)
    return state.replace(positions=state.positions * factor, momenta=state.momenta * factor)
