"""How a run is found to have blown up: by the drift of its total energy.

A `Snapshot` carries two numbers for this. `drift` is the change of the total energy since the
start. `energy_scale` is the largest kinetic energy that the run could have had without that drift.
Neither has a derivative, and both stand still from a failure on.
"""

from dataclasses import dataclass

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jaxmag.aliases import Scalar, StatusCode
from jaxmag.models.interface import AbstractModel
from jaxmag.propagators.interface import AbstractPropagator
from jaxmag.propagators.snapshot import Snapshot
from jaxmag.propagators.state import kinetic_energy
from jaxmag.status import Status

_BLOW_UP = 1000.0  # tuned: a run has diverged when its drift is this many times its energy scale
_ENERGY_NOISE = 1e-12  # relative; the least energy scale, so that a run at rest may round


def first_energy_scale(
    model: AbstractModel, propagator: AbstractPropagator, state: Snapshot, dt: Scalar
) -> Scalar:
    """The energy scale with which a run begins at `state`, or goes on from it."""
    kinetic = kinetic_energy(model.masses, state.momenta)
    from_one_step = kinetic_energy(model.masses, dt * state.evaluation.forces)
    reachable = kinetic + from_one_step
    noise = _ENERGY_NOISE * (1.0 + jnp.abs(state.evaluation.energy))

    # A run that goes on keeps its scale. Otherwise a blow-up would raise it in every continuation.
    is_fresh = state.drift == 0.0
    scale = jnp.where(is_fresh, reachable, 0.0) + noise + propagator.bath_energy(model)
    return lax.stop_gradient(jnp.maximum(state.energy_scale, scale))


def verdict(state: Snapshot) -> StatusCode:
    """The status of `state`, or `DIVERGED` if it has blown up.

    A blow-up also throws the atoms out of a table or breaks an SCF. So a run that has failed in
    another way is held to a much tighter limit, beyond which the blow-up is named as the cause.
    """
    limit = jnp.where(state.status == 0, _BLOW_UP, 1.0) * state.energy_scale
    is_sound = jnp.isfinite(state.drift) & (jnp.abs(state.drift) <= limit)
    is_sound &= (state.status != 0) | jnp.isfinite(state.positions).all()
    return jnp.where(is_sound, state.status, jnp.int32(Status.DIVERGED))


@dataclass
class EnergyMonitor:
    """Brings the drift up to date at every step."""

    model: AbstractModel

    def after_step(self, before: Snapshot, after: Snapshot) -> Snapshot:
        """What the loop carries on with, when the propagator has gone from `before` to `after`."""
        kinetic_before = before._kinetic_energy(self.model)
        return self._with_drift(after, kinetic_before, before.evaluation.energy)

    def after_steps(
        self,
        before: Snapshot,
        after: Snapshot,
        kinetic_at_last_frame: Scalar,
        at_frame: bool | Bool[Array, ""],
    ) -> Snapshot:
        """The same for a series of steps, which ends `at_frame` or at a pause between frames."""
        return after

    def _with_drift(
        self, after: Snapshot, kinetic_before: Scalar, potential_before: Scalar
    ) -> Snapshot:
        """`after`, with the change of the total energy added to its drift."""
        kinetic = after._kinetic_energy(self.model)
        change = (kinetic - kinetic_before) + (after.evaluation.energy - potential_before)
        kinetic, change = lax.stop_gradient((kinetic, change))

        is_running = after.status == 0
        drift = jnp.where(is_running, after.drift + change, after.drift)
        larger_scale = jnp.fmax(after.energy_scale, kinetic - drift)
        energy_scale = jnp.where(is_running, larger_scale, after.energy_scale)
        return after.replace(drift=drift, energy_scale=energy_scale)


class EnergyMonitorAtFrames(EnergyMonitor):
    """For a model whose forces cost much less without its energy.

    Between frames the state keeps the energy of the last frame. Nothing then reads that of a step,
    and XLA leaves it out.
    """

    def after_step(self, before: Snapshot, after: Snapshot) -> Snapshot:
        return _with_energy(after, before.evaluation.energy)

    def after_steps(
        self,
        before: Snapshot,
        after: Snapshot,
        kinetic_at_last_frame: Scalar,
        at_frame: bool | Bool[Array, ""],
    ) -> Snapshot:
        energy = self.model.evaluate_from(after.positions, after.field, after.evaluation).energy
        as_frame = self._with_drift(
            _with_energy(after, energy), kinetic_at_last_frame, before.evaluation.energy
        )
        # A pause must leave no trace, since the clock decides where it falls.
        after = _with_energy(after, jnp.where(at_frame, energy, after.evaluation.energy))
        return after.replace(
            drift=jnp.where(at_frame, as_frame.drift, after.drift),
            energy_scale=jnp.where(at_frame, as_frame.energy_scale, after.energy_scale),
        )


def energy_monitor(model: AbstractModel) -> EnergyMonitor:
    """The monitor that suits `model`."""
    return EnergyMonitorAtFrames(model) if model.energy_is_extra else EnergyMonitor(model)


def _with_energy(state: Snapshot, energy: Scalar) -> Snapshot:
    return eqx.tree_at(lambda snapshot: snapshot.evaluation.energy, state, energy)
