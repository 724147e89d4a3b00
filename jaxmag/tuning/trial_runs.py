"""The trial runs (pilots) of `recommend`, all on common frames, and the count of what they cost."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxmag.aliases import Scalar
from jaxmag.checks import on_device
from jaxmag.harmonic.modes import fastest_gyration
from jaxmag.models.input_mistakes import raise_at_start
from jaxmag.models.interface import AbstractModel
from jaxmag.models.phase_space import PhaseSpaceModel
from jaxmag.propagators.acm import ACM
from jaxmag.propagators.exact_kick import ExactKick
from jaxmag.propagators.filtered import FilteredVerlet, filter_shift
from jaxmag.propagators.interface import AbstractPropagator
from jaxmag.propagators.schemes import M14
from jaxmag.propagators.snapshot import Snapshot
from jaxmag.propagators.state import State
from jaxmag.simulation.batching import map_runs, plan
from jaxmag.simulation.begin import begin
from jaxmag.simulation.chunks import run_in_chunks, with_scheme_as_data
from jaxmag.simulation.layout import Layout
from jaxmag.simulation.request import as_request
from jaxmag.simulation.trajectory import Trajectory
from jaxmag.status import Status
from jaxmag.tuning.plan import time_in_words

# All these are tuned.
_MAX_FRAMES = 100  # of a trial run
_MAX_CHUNK = 10  # frames in one call, after which a hopeless trial run can be dropped
_POWER_ITERATIONS = 4
_DISPLACEMENT = 1e-3  # bohr, for a finite difference of the forces

_ROUND_OFF = 1e-9  # lets a quotient that should be a whole number be rounded to it


class OutOfBudget(Exception):
    """The next chunk of a trial run would cost more force evaluations than are left."""


class FrameGrid(NamedTuple):
    """The times at which runs with different steps are compared.

    The `duration` is cut into `total_frames` equal intervals. A trial run covers the first
    `frames` of them.
    """

    duration: float
    total_frames: int
    frames: int

    @classmethod
    def over(cls, horizon: float, duration: float, period: float) -> "FrameGrid":
        """A grid whose trial runs last about `horizon`.

        Its frames are at least half a `period` apart, so that long steps fit between them. Their
        total is a round number that divides the duration without round-off, or else a power of 2.
        """
        limit = min(_MAX_FRAMES * duration / horizon, 2 * duration / period)
        most = max(1, math.floor(limit + _ROUND_OFF))
        round_numbers = [digit * 10**k for k in range(len(str(most))) for digit in range(1, 10)]
        suitable = [n for n in round_numbers if most / 2 < n <= most and _divides(n, duration)]
        power_of_two = 2 ** (most.bit_length() - 1)
        total_frames = max(suitable, default=power_of_two)
        frames = math.ceil(total_frames * horizon / duration - _ROUND_OFF)
        return cls(duration, total_frames, min(total_frames, frames))

    @property
    def interval(self) -> float:
        """The time between two frames."""
        return self.duration / self.total_frames

    @property
    def horizon(self) -> float:
        """The time that a trial run covers."""
        return self.duration * (self.frames / self.total_frames)

    @property
    def covers_duration(self) -> bool:
        return self.frames == self.total_frames

    def substeps(self, at_least: int | float) -> int:
        """A number of steps for each frame.

        It is the first with two significant digits for which dt * steps is the duration to the bit.
        """
        substeps = max(1, math.ceil(at_least - _ROUND_OFF))
        while True:
            second_digit = 10 ** max(0, len(str(substeps)) - 2)
            substeps += -substeps % second_digit  # which rounds up to a multiple
            if _divides(substeps * self.total_frames, self.duration):
                return substeps
            substeps += 1


def _divides(count: int, duration: float) -> bool:
    """Whether `count` equal parts of `duration` give it back to the bit."""
    return duration / count * count == duration


class TrajectoryChunk(NamedTuple):
    """Some consecutive frames of a trial run, and why a run has failed, if one has."""

    positions: Float[np.ndarray, "runs frames atoms 3"]
    velocities: Float[np.ndarray, "runs frames atoms 3"]
    failure: str | None


class TrialRuns:
    """Makes the runs of `layout` with any propagator and step, within `budget` force evaluations.

    All are made by `ExactKick` with the scheme as data, so that they share one compilation; or, for
    a `PhaseSpaceModel`, by `ACM`.

    Attributes:
        spent: The force evaluations so far, over all runs.
        n_runs: The number of starts times that of fields, or of their pairs.
        reference_propagator: The sixth-order method that gives the converged run.
        start: The evaluated start of all runs.
        frequency: An estimate of the fastest angular frequency of the motion.
    """

    def __init__(
        self,
        model: AbstractModel,
        layout: Layout,
        duration: float,
        budget: int | float,
        show_progress: Callable[[str], None],
    ) -> None:
        self.model = model
        self.layout = layout
        self.budget = budget
        self.show_progress = show_progress
        self.spent = 0
        self.n_runs = math.prod(layout.shape)
        self.reference_propagator: AbstractPropagator = (
            ACM(M14) if isinstance(model, PhaseSpaceModel) else ExactKick(M14)
        )

        self._spend(self.n_runs * (1 + _POWER_ITERATIONS))
        self.start = self._evaluated(layout.runs.start)
        self._raise_for_failed_start()

        # Atoms that start far apart feel no force yet. Their speed over one bohr, as a frequency,
        # keeps a step from jumping a collision.
        velocities = np.asarray(self.start.momenta) / np.asarray(model.masses)[:, None]
        frequencies = [self._fastest_frequency(), np.abs(velocities).max(), 1.0 / duration]
        self.frequency = float(np.nanmax(frequencies))

    @property
    def period(self) -> float:
        """That of the fastest motion."""
        return 2.0 * math.pi / self.frequency

    def run(
        self, propagator: AbstractPropagator, grid: FrameGrid, substeps: int
    ) -> Iterator[TrajectoryChunk]:
        """The frames of `grid`, with `substeps` steps in each.

        A chunk is computed, and paid for, only when it is asked for.
        """
        dt = grid.interval / substeps
        state = self.start
        if isinstance(propagator, FilteredVerlet):
            # It is Verlet with the exact kick, from shifted positions.
            blocks = plan(self.model, self.n_runs)
            shared = (self.model, np.array(dt))
            state = map_runs(_filtered, shared, state, blocks, self.layout.shape, loop=False)
        if isinstance(propagator, ACM):
            stand_in: AbstractPropagator = propagator
        else:
            stand_in = with_scheme_as_data(ExactKick(propagator.scheme), least=1)

        frames_done = 0
        while frames_done < grid.frames:
            # The first chunks are short, since a bad step most often shows at once.
            n_frames = min(_MAX_CHUNK, 2 + frames_done, grid.frames - frames_done)
            n_steps = n_frames * substeps
            frames_done += n_frames
            self._spend(self.n_runs * n_steps * propagator.evaluations)
            end_time = time_in_words(frames_done * grid.interval)
            self.show_progress(f"Pilots: {self.spent:,} evaluations, at {end_time}")

            request = as_request(self.model, stand_in, dt, n_steps, substeps)
            trajectory = run_in_chunks(request, self.layout, state, lambda _: None)
            yield _as_chunk(trajectory, self.n_runs, n_frames)
            state = trajectory.final

    def _spend(self, evaluations: int) -> None:
        if self.spent + evaluations > self.budget:
            raise OutOfBudget
        self.spent += evaluations

    def _evaluated(self, start: State) -> Snapshot:
        """All runs at `start`, with the model's evaluations there."""
        no_steps = as_request(self.model, self.reference_propagator, 1.0, 0, 1)
        runs = self.layout.runs._replace(start=start)
        return begin(no_steps, self.layout._replace(runs=runs))

    def _raise_for_failed_start(self) -> None:
        statuses = np.asarray(self.start.status)
        for run in map(tuple, np.argwhere(statuses)):
            positions = np.asarray(self.start.positions)[run]
            field = np.asarray(self.start.field)[run]
            raise_at_start(self.model, positions, field, statuses[run])

    def _fastest_frequency(self) -> float:
        """The stiffest vibration and the fastest gyration, added in quadrature.

        They are those of the first run in the strongest field.
        """
        strengths = np.linalg.norm(self.start.field, axis=-1)
        run = np.unravel_index(strengths.argmax(), strengths.shape)
        vibration = math.sqrt(self._largest_hessian_eigenvalue(run))

        curvatures = self.start.evaluation.curvature
        curvature = None if curvatures is None else np.asarray(curvatures)[run]
        gyration = fastest_gyration(self.model, curvature, np.asarray(self.start.field)[run])
        return math.hypot(vibration, gyration)

    def _largest_hessian_eigenvalue(self, run: tuple) -> float:
        """The largest magnitude of an eigenvalue of one run's mass-weighted Hessian.

        It is estimated by power iteration, in which a finite difference of the forces gives the
        Hessian times a vector. The vectors have the axes (atom, xyz).
        """
        given_start = self.layout.runs.start
        start_forces = np.asarray(self.start.evaluation.forces)[run]
        sqrt_masses = np.sqrt(np.asarray(self.model.masses))[:, None]
        vector = np.random.default_rng(0).normal(size=(len(sqrt_masses), 3))
        if self.model.in_plane:
            vector[:, 2] = 0.0

        largest = 0.0
        for _ in range(_POWER_ITERATIONS):
            scale = _DISPLACEMENT / (np.abs(vector / sqrt_masses).max() + 1e-150)
            positions = on_device(np.asarray(given_start.positions) + scale * vector / sqrt_masses)
            displaced = eqx.tree_at(lambda start: start.positions, given_start, positions)
            forces = np.asarray(self._evaluated(displaced).evaluation.forces)[run]
            hessian_times_vector = (start_forces - forces) / (scale * sqrt_masses)
            if not np.isfinite(hessian_times_vector).all() or not hessian_times_vector.any():
                break
            estimate = np.linalg.norm(hessian_times_vector) / np.linalg.norm(vector)
            largest = max(largest, float(estimate))
            vector = hessian_times_vector
        return largest


def _filtered(model: AbstractModel, dt: Scalar, state: Snapshot) -> Snapshot:
    """The start from which `FilteredVerlet` takes its steps."""
    return state.replace(positions=state.positions + filter_shift(model, state.field, state, dt))


def _as_chunk(trajectory: Trajectory, n_runs: int, n_frames: int) -> TrajectoryChunk:
    """The frames of `trajectory` after its start, with one axis for all runs."""
    shape = (n_runs, n_frames + 1, -1, 3)
    positions = np.asarray(trajectory.positions).reshape(shape)
    velocities = np.asarray(trajectory.velocities).reshape(shape)
    statuses = np.asarray(trajectory.status)
    failure = Status(int(statuses.max())).message if statuses.any() else None
    return TrajectoryChunk(positions[:, 1:], velocities[:, 1:], failure)


def running_distances(
    first: Iterator[TrajectoryChunk],
    second: Iterator[TrajectoryChunk],
    velocity_time: float,
    limit: float,
) -> Float[np.ndarray, " compared"]:
    """For each frame, the largest distance so far between an atom's positions in two trial runs.

    It is infinite after a failure. The comparison ends with the chunk in which `limit` is passed.

    A difference of the velocities counts as the distance that it makes in `velocity_time`, since an
    error of phase vanishes from the positions at a frame that falls on a turning point.
    """
    distances: list[float] = []
    for chunk, other in zip(first, second, strict=True):
        # These have the axes (run, frame, atom).
        position_errors = np.linalg.norm(chunk.positions - other.positions, axis=-1)
        velocity_errors = np.linalg.norm(chunk.velocities - other.velocities, axis=-1)
        errors = np.maximum(position_errors, velocity_time * velocity_errors)
        distances += np.nan_to_num(errors.max(axis=(0, 2)), nan=np.inf, posinf=np.inf).tolist()
        if max(distances) > limit:
            break
    return np.maximum.accumulate(distances)
