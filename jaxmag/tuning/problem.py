"""The runs that judge a propagator: its loss, and its errors against a converged run."""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmag.analysis.invariants import cyclotron_frequency
from jaxmag.propagators.exact_kick import ExactKick
from jaxmag.propagators.schemes import S10
from jaxmag.propagators.state import State
from jaxmag.simulation.simulate import sweep
from jaxmag.simulation.trajectory import Trajectory
from jaxmag.tuning.parameters import Parameters

_CONVERGED = 1e-8  # bohr
_MAX_REFINEMENTS = 4


def energy_loss(runs: Trajectory) -> Array:
    """The log of the energy's variance, averaged over starts inside the log and over fields outside it."""
    return jnp.log((runs.energy_error**2).mean(axis=1) + 1e-40).mean()


class Errors(NamedTuple):
    """For each field, the root mean square over the starts. They are NaN where a run failed."""

    energy: np.ndarray  # hartree: the standard deviation of the total energy
    position: np.ndarray  # bohr: the largest distance of an atom from the converged run


class Problem(eqx.Module):
    """Called with a parameter vector, it returns the loss, which is infinite if a run fails."""

    model: Any
    starts: State
    fields: Array
    dt: Array
    propagator: Any
    parameters: Parameters
    loss: Callable[[Trajectory], Array]
    steps: int

    def run(self, propagator: Any, substeps: int = 1) -> Trajectory:
        dt, steps = self.dt / substeps, self.steps * substeps
        return sweep(
            self.model, self.starts, fields=self.fields, dt=dt, steps=steps, save_every=substeps, propagator=propagator
        )

    def loss_of(self, propagator: Any) -> Array:
        runs = self.run(propagator)
        value = jnp.asarray(self.loss(runs))
        if value.shape != ():
            raise ValueError(f"loss must return a single number, got shape {value.shape}")
        # An error as large as the kinetic energy is a divergence in the making. That of a failed run is NaN.
        sound = runs.energy_error < 0.25 * runs.final.energy_scale
        return jnp.where(sound.all() & jnp.isfinite(value), value, jnp.inf)

    def __call__(self, vector: Array) -> Array:
        return self.loss_of(self.parameters.build(self.propagator, vector))

    def losses(self, vectors: np.ndarray) -> np.ndarray:
        """One vector after another, on one compiled sweep."""
        return np.array([self(vector) for vector in jnp.asarray(vectors)])

    def converged(self) -> Trajectory:
        """The runs with a sixth-order method, whose step is halved until the positions stand still."""
        frequency = max(
            float(cyclotron_frequency(self.model, self.starts.positions[0], field=field)) for field in self.fields
        )
        substeps = max(2, math.ceil(2.0 * frequency * abs(float(self.dt))))
        coarse = self.run(ExactKick(S10), substeps)
        for _ in range(_MAX_REFINEMENTS):
            substeps *= 2
            fine = self.run(ExactKick(S10), substeps)
            # Of sixth order, the finer run is 64 times nearer the limit than the two are to each other.
            if (change := float(jnp.abs(fine.positions - coarse.positions).max())) < 64 * _CONVERGED:
                return fine
            coarse = fine
        warnings.warn(
            f"the reference run did not converge (it still moves by {change:.1e} bohr), so the position errors are "
            "NaN. The motion may be chaotic: pass fewer steps",
            stacklevel=3,
        )
        return eqx.tree_at(lambda run: run.positions, fine, fine.positions * jnp.nan)

    def errors(self, propagator: Any, converged: Trajectory) -> Errors:
        runs = self.run(propagator)
        distance = jnp.linalg.norm(runs.positions - converged.positions, axis=-1).max(axis=(-2, -1))
        return Errors(*(np.sqrt(np.mean(np.square(x), axis=1)) for x in (runs.energy_error, distance)))
