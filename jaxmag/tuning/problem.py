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

_CONVERGED = 1e-8  # chosen, in bohr: the error of a run that counts as exact
_MAX_HALVINGS = 4  # chosen: of its step
_GAIN_PER_HALVING = 2**6  # derived: by which the error of a sixth-order method falls
_DIVERGING = 0.25  # tuned: an energy error of this share of the kinetic energy will soon diverge
_LOG_FLOOR = 1e-40  # keeps the loss of an exact run finite


def energy_loss(runs: Trajectory) -> Scalar:
    """The log of the energy's variance, averaged over starts inside the log and fields outside."""
    variances = (runs.energy_error**2).mean(axis=1)  # for each field
    return jnp.log(variances + _LOG_FLOOR).mean()


def position_loss(runs: Trajectory, exact_positions: Array) -> Scalar:
    """The log of the mean square distance from `exact_positions`, averaged as in `energy_loss`."""
    squares = ((runs.positions - exact_positions) ** 2).sum(axis=-1)  # (field, start, frame, atom)
    return jnp.log(squares.mean(axis=(1, 2, 3)) + _LOG_FLOOR).mean()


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
    """The runs of every start at every field, on which propagators are compared.

    Called with a parameter vector, it returns the loss, so it is the objective of the descent.

    Attributes:
        propagator: The given one, whose `parameters` a vector replaces.
        loss: A function of the runs, or None for the `position_loss`.
        exact_positions: Those of the converged runs, which the `position_loss` needs, and which
            `with_runs` computes for it.
    """

    model: AbstractModel
    starts: State
    fields: Fields
    dt: Scalar
    propagator: AbstractPropagator
    parameters: Parameters
    loss: Callable[[Trajectory], ScalarLike] | None
    steps: int
    exact_positions: Array | None = None

    def __call__(self, vector: Float[Array, " free"]) -> Scalar:
        return self.loss_of(self.parameters.build(self.propagator, vector))

    def with_runs(self, starts: State, steps: int) -> Self:
        """The same problem for other starts, or other lengths of the runs."""
        problem = dataclasses.replace(self, starts=starts, steps=steps, exact_positions=None)
        if self.loss is not None:
            return problem
        return dataclasses.replace(problem, exact_positions=problem.converged_runs().positions)

    def at_energy(self, factor: float, propagator: AbstractPropagator) -> Self:
        """The problem that starts where each orbit is fastest, at `factor` times that energy.

        The orbits are those of `propagator` at the first field. Only the kinetic energy is scaled.
        """
        runs = self.run(propagator)[0]
        each_start = np.arange(len(runs.status))
        fastest_frame = np.argmax(runs.kinetic_energy, axis=-1)
        positions = runs.positions[each_start, fastest_frame]
        momenta = math.sqrt(factor) * runs.momenta[each_start, fastest_frame]
        return self.with_runs(State(positions, momenta), self.steps)

    def run(self, propagator: AbstractPropagator, substeps: int = 1) -> Trajectory:
        """The runs, with the axes (field, start), and with each step cut into `substeps`."""
        dt = np.asarray(self.dt) / substeps if substeps > 1 else self.dt  # traced in a descent
        return sweep(
            self.model,
            self.starts,
            fields=self.fields,
            dt=dt,
            steps=substeps * self.steps,
            save_every=substeps,
            propagator=propagator,
        )

    def loss_of(self, propagator: AbstractPropagator) -> Scalar:
        """The loss, which is infinite if any run fails or is about to diverge."""
        runs = self.run(propagator)
        if self.loss is None:
            loss = position_loss(runs, jnp.asarray(self.exact_positions))
        else:
            loss = jnp.asarray(self.loss(runs))
        if loss.shape != ():
            raise ValueError(f"loss must return a single number, got shape {loss.shape}")
        # The energy error of a failed run is NaN, so this is false for it too.
        is_stable = runs.energy_error < _DIVERGING * runs.final.energy_scale
        return jnp.where(is_stable.all() & jnp.isfinite(loss), loss, jnp.inf)

    def losses(self, vectors: Float[np.ndarray, "vectors free"]) -> Float[np.ndarray, " vectors"]:
        """The loss of one vector after another, all on one compiled sweep."""
        return np.array([self(vector) for vector in jnp.asarray(vectors)])

    def errors(self, propagator: AbstractPropagator, exact_positions: Array) -> Errors:
        runs = self.run(propagator)
        distances = np.linalg.norm(np.subtract(runs.positions, exact_positions), axis=-1)
        largest_distances = distances.max(axis=(-2, -1))  # over the frames and the atoms
        return Errors(
            energy=_rms_over_starts(np.asarray(runs.energy_error)),
            position=_rms_over_starts(largest_distances),
        )

    def converged_runs(self) -> Trajectory:
        """The runs with a sixth-order method, whose step is halved until the positions converge.

        If they do not, the positions are NaN.
        """
        if isinstance(self.model, PhaseSpaceModel):  # which needs ACM
            propagator = eqx.tree_at(lambda given: given.scheme, self.propagator, M14)
        else:
            propagator = ExactKick(M14)

        # The first step is at most one radian of the gyration.
        substeps = max(1, math.ceil(self._fastest_gyration() * abs(float(self.dt))))
        coarse = self.run(propagator, substeps)
        for _ in range(_MAX_HALVINGS):
            substeps *= 2
            fine = self.run(propagator, substeps)
            coarse_error = np.abs(np.subtract(fine.positions, coarse.positions)).max()
            if coarse_error < _GAIN_PER_HALVING * _CONVERGED:
                return fine
            coarse = fine
        return eqx.tree_at(lambda runs: runs.positions, fine, fine.positions * jnp.nan)

    def _fastest_gyration(self) -> float:
        """The largest angular frequency of the magnetic forces at the first start, in any field."""
        positions = np.asarray(self.starts.positions)[0]
        momenta = on_device(np.asarray(self.starts.momenta)[0])
        probe = Probe.of(at_momenta(self.model, momenta))
        return max(
            fastest_gyration(self.model, probe.fresh(positions, field).curvature, field)
            for field in np.asarray(self.fields)
        )


def _rms_over_starts(values: Float[np.ndarray, "fields starts"]) -> Float[np.ndarray, " fields"]:
    return np.sqrt(np.mean(np.square(values), axis=1))
