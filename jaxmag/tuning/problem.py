"""The runs that judge a propagator: its loss, and its errors against a converged run."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmag import printing
from jaxmag.aliases import Fields, Scalar, ScalarLike, Self
from jaxmag.checks import on_device
from jaxmag.harmonic.modes import fastest_gyration
from jaxmag.models.interface import AbstractModel
from jaxmag.models.phase_space import PhaseSpaceModel, at_momenta
from jaxmag.models.probe import Probe
from jaxmag.propagators.exact_kick import ExactKick
from jaxmag.propagators.interface import AbstractPropagator
from jaxmag.propagators.schemes import M14
from jaxmag.propagators.state import State
from jaxmag.simulation.simulate import sweep
from jaxmag.simulation.trajectory import Trajectory
from jaxmag.tuning.parameters import Parameters

_CONVERGED = 1e-8  # bohr
_MAX_REFINEMENTS = 4


def energy_loss(runs: Trajectory) -> Scalar:
    """The log of the energy's variance, averaged over starts inside the log and over fields outside
    it.
    """
    return jnp.log((runs.energy_error**2).mean(axis=1) + 1e-40).mean()


def position_loss(runs: Trajectory, exact: Array) -> Scalar:
    """The log of the mean square distance from `exact`, averaged as in `energy_loss`."""
    return jnp.log(((runs.positions - exact) ** 2).sum(axis=-1).mean(axis=(1, 2, 3)) + 1e-40).mean()


class Errors(NamedTuple):
    """For each field, the root mean square over the starts. They are NaN where a run failed.

    Attributes:
        energy: The standard deviation of the total energy, in hartree.
        position: The largest distance of an atom from a converged run, in bohr.
    """

    energy: Float[np.ndarray, " fields"]
    position: Float[np.ndarray, " fields"]

    @printing.summary
    def __repr__(self) -> str:
        rows = {
            "energy": printing.numbers(self.energy, ".2e", "hartree"),
            "position": printing.numbers(self.position, ".2e", "bohr"),
        }
        return printing.block(f"Errors at {printing.counted(len(self.energy), 'field')}", rows)


class Problem(eqx.Module):
    """Called with a parameter vector, it returns the loss, which is infinite if a run fails.

    Without a `loss` it is the `position_loss` against `exact`, which `on` computes.
    """

    model: AbstractModel
    starts: State
    fields: Fields
    dt: Scalar
    propagator: AbstractPropagator
    parameters: Parameters
    loss: Callable[[Trajectory], ScalarLike] | None
    steps: int
    exact: Array | None = None

    def on(self, starts: State, steps: int) -> Self:
        """The same problem for other starts, or other lengths of the runs."""
        problem = dataclasses.replace(self, starts=starts, steps=steps, exact=None)
        return (
            problem
            if self.loss is not None
            else dataclasses.replace(problem, exact=problem.converged().positions)
        )

    def run(self, propagator: AbstractPropagator, substeps: int = 1) -> Trajectory:
        steps = {
            "dt": np.asarray(self.dt) / substeps if substeps > 1 else self.dt,
            "steps": substeps * self.steps,
        }
        return sweep(
            self.model,
            self.starts,
            fields=self.fields,
            save_every=substeps,
            propagator=propagator,
            **steps,
        )  # type: ignore[arg-type]

    def loss_of(self, propagator: AbstractPropagator) -> Scalar:
        runs = self.run(propagator)
        value = (
            position_loss(runs, jnp.asarray(self.exact))
            if self.loss is None
            else jnp.asarray(self.loss(runs))
        )
        if value.shape != ():
            raise ValueError(f"loss must return a single number, got shape {value.shape}")
        # An error as large as the kinetic energy is a divergence in the making. That of a failed
        # run is NaN.
        sound = runs.energy_error < 0.25 * runs.final.energy_scale
        return jnp.where(sound.all() & jnp.isfinite(value), value, jnp.inf)

    def __call__(self, vector: Float[Array, " free"]) -> Scalar:
        return self.loss_of(self.parameters.build(self.propagator, vector))

    def losses(self, vectors: Float[np.ndarray, "vectors free"]) -> Float[np.ndarray, " vectors"]:
        """One vector after another, on one compiled sweep."""
        return np.array([self(vector) for vector in jnp.asarray(vectors)])

    def converged(self) -> Trajectory:
        """The runs with a sixth-order method, whose step is halved until the positions stand still,
        or else NaN.
        """
        first, momenta = (
            np.asarray(self.starts.positions)[0],
            on_device(np.asarray(self.starts.momenta)[0]),
        )
        probe, method = Probe.of(at_momenta(self.model, momenta)), ExactKick(M14)
        if isinstance(self.model, PhaseSpaceModel):
            method = eqx.tree_at(lambda given: given.scheme, self.propagator, M14)
        frequency = max(
            fastest_gyration(self.model, probe.fresh(first, b).curvature, b)
            for b in np.asarray(self.fields)
        )
        substeps = max(1, math.ceil(frequency * abs(float(self.dt))))
        coarse = self.run(method, substeps)
        for _ in range(_MAX_REFINEMENTS):
            substeps *= 2
            fine = self.run(method, substeps)
            # Of sixth order, the finer run is 64 times nearer the limit than the two are to each
            # other.
            if np.abs(np.subtract(fine.positions, coarse.positions)).max() < 64 * _CONVERGED:
                return fine
            coarse = fine
        return eqx.tree_at(lambda run: run.positions, fine, fine.positions * jnp.nan)

    def errors(self, propagator: AbstractPropagator, exact: Array) -> Errors:
        runs = self.run(propagator)
        distance = np.linalg.norm(np.subtract(runs.positions, exact), axis=-1).max(axis=(-2, -1))
        return Errors(
            *(
                np.sqrt(np.mean(np.square(np.asarray(x)), axis=1))
                for x in (runs.energy_error, distance)
            )
        )

    def at_energy(self, factor: float, propagator: AbstractPropagator) -> Self:
        """The problem from where each orbit is fastest, with `factor` times the kinetic energy
        there.
        """
        runs = self.run(propagator)[0]
        fastest = np.arange(len(runs.status)), np.argmax(runs.kinetic_energy, axis=-1)
        return self.on(
            State(runs.positions[fastest], math.sqrt(factor) * runs.momenta[fastest]), self.steps
        )
