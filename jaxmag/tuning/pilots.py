"""The short runs of `recommend`, all on common frames, and the count of what they cost."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import equinox as eqx
import numpy as np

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
from jaxmag.tuning.plan import in_words

_PIECE = 10  # frames in one call, after which a hopeless pilot is dropped
_POWER_ITERATIONS = 4
_NUDGE = 1e-3  # bohr


class OutOfBudget(Exception):
    """The next piece of a pilot would cost more than is left."""


class Grid(NamedTuple):
    """`duration` in `parts` equal frames, of which a pilot runs the first `frames`."""

    duration: float
    parts: int
    frames: int

    @classmethod
    def over(cls, horizon: float, duration: float, period: float) -> "Grid":
        """Up to 100 frames over about `horizon`, at least half a `period` apart so that long steps
        fit between.
        """
        most = max(1, math.floor(min(100 * duration / horizon, 2 * duration / period) + 1e-9))
        rounds = [digit * 10**k for k in range(len(str(most))) for digit in range(1, 10)]
        exact = [n for n in rounds if most / 2 < n <= most and duration / n * n == duration]
        parts = max(exact, default=2 ** (most.bit_length() - 1))
        return cls(duration, parts, min(parts, math.ceil(parts * horizon / duration - 1e-9)))

    @property
    def interval(self) -> float:
        return self.duration / self.parts

    @property
    def horizon(self) -> float:
        return self.duration * (self.frames / self.parts)

    def substeps(self, least: int | float) -> int:
        """Steps a frame, from `least` up: a number of two digits, with which dt * steps is the
        duration to the bit.
        """
        count = max(1, math.ceil(least - 1e-9))
        while True:
            count += -count % 10 ** max(0, len(str(count)) - 2)
            if self.duration / (steps := count * self.parts) * steps == self.duration:
                return count
            count += 1


class Stretch(NamedTuple):
    """Some frames of a pilot, with the axes (runs, frames, atoms, 3), and why a run has failed, if
    one has.
    """

    positions: np.ndarray
    velocities: np.ndarray
    failure: str | None


def _filtered(model: AbstractModel, dt: Scalar, state: Snapshot) -> Snapshot:
    return state.replace(positions=state.positions + filter_shift(model, state.field, state, dt))


class Pilots:
    """Makes the runs of `layout` with any propagator and step, within `budget` evaluations.

    All are `ExactKick` with the scheme as data, so they share one compilation; or, for a
    `PhaseSpaceModel`, `ACM`. `frequency` is their fastest, and `method` is that of the reference.
    """

    def __init__(
        self,
        model: AbstractModel,
        layout: Layout,
        duration: float,
        budget: int | float,
        tell: Callable[[str], None],
    ) -> None:
        self.model, self.layout, self.budget, self.tell, self.spent = model, layout, budget, tell, 0
        self.size = math.prod(layout.shape)
        self.method: AbstractPropagator = (
            ACM(M14) if isinstance(model, PhaseSpaceModel) else ExactKick(M14)
        )
        self._pay(self.size * (1 + _POWER_ITERATIONS))
        self.start = self._begun(layout.runs.start)
        for run in map(tuple, np.argwhere(np.asarray(self.start.status))):
            raise_at_start(
                model,
                *(
                    np.asarray(x)[run]
                    for x in (self.start.positions, self.start.field, self.start.status)
                ),
            )
        # Atoms that start far apart feel no force yet. Their speed per bohr keeps a step from
        # jumping a collision.
        speed = np.abs(np.asarray(self.start.momenta) / np.asarray(model.masses)[:, None]).max()
        self.frequency = float(np.nanmax([self._fastest_frequency(), speed, 1.0 / duration]))

    def _begun(self, start: State) -> Snapshot:
        request = as_request(self.model, self.method, 1.0, 0, 1)
        return begin(request, self.layout._replace(runs=self.layout.runs._replace(start=start)))

    def _fastest_frequency(self) -> float:
        """Of the gyration and the stiffest vibration, which comes from a power iteration on
        differences of forces.

        They are those of the first run in the strongest field.
        """
        given, strengths = self.layout.runs.start, np.linalg.norm(self.start.field, axis=-1)
        run, roots = (
            np.unravel_index(strengths.argmax(), strengths.shape),
            np.sqrt(np.asarray(self.model.masses))[:, None],
        )
        direction, squares = (
            np.random.default_rng(0).normal(size=(len(roots), 3)) * [1, 1, not self.model.in_plane],
            [0.0],
        )
        for _ in range(_POWER_ITERATIONS):
            length = _NUDGE / (np.abs(direction / roots).max() + 1e-150)
            nudged = on_device(np.asarray(given.positions) + length * direction / roots)
            moved = self._begun(eqx.tree_at(lambda start: start.positions, given, nudged))
            image = np.subtract(
                *(np.asarray(x.evaluation.forces)[run] for x in (self.start, moved))
            ) / (length * roots)
            if not np.isfinite(image).all() or not image.any():
                break
            squares.append(float(np.linalg.norm(image) / np.linalg.norm(direction)))
            direction = image
        curvature = (
            None if (each := self.start.evaluation.curvature) is None else np.asarray(each)[run]
        )
        return math.hypot(
            math.sqrt(max(squares)),
            fastest_gyration(self.model, curvature, np.asarray(self.start.field)[run]),
        )

    @property
    def period(self) -> float:
        return 2.0 * math.pi / self.frequency

    def _pay(self, evaluations: int) -> None:
        if self.spent + evaluations > self.budget:
            raise OutOfBudget
        self.spent += evaluations

    def fly(self, propagator: AbstractPropagator, grid: Grid, count: int) -> Iterator[Stretch]:
        """The frames of `grid` with `count` steps in each.

        A piece is computed only when it is asked for.
        """
        state, done, dt = self.start, 0, grid.interval / count
        if isinstance(propagator, FilteredVerlet):
            blocks = plan(self.model, self.size)
            state = map_runs(
                _filtered, (self.model, np.array(dt)), state, blocks, self.layout.shape, loop=False
            )
        method = (
            propagator
            if isinstance(propagator, ACM)
            else with_scheme_as_data(ExactKick(propagator.scheme), least=1)
        )
        while size := min(_PIECE, 2 + done, grid.frames - done):
            self._pay(self.size * size * count * propagator.evaluations)
            self.tell(
                f"Pilots: {self.spent:,} evaluations, at {in_words((done + size) * grid.interval)}"
            )
            run = run_in_chunks(
                as_request(self.model, method, dt, size * count, count),
                self.layout,
                state,
                lambda _: None,
            )
            shape = (self.size, size + 1, -1, 3)
            positions, velocities = (
                np.asarray(x).reshape(shape)[:, 1:] for x in (run.positions, run.velocities)
            )
            yield Stretch(positions, velocities, _failure(run))
            state, done = run.final, done + size


def distances(
    first: Iterator[Stretch], second: Iterator[Stretch], lag: float, limit: float
) -> np.ndarray:
    """By frame, the largest distance so far between an atom's two positions. It ends once `limit`
    is passed.

    A difference of the velocities counts as the distance that it makes in the time `lag`, since an
    error of phase vanishes from the positions at a frame that falls on a turning point.
    """
    found: list[float] = []
    for one, other in zip(first, second, strict=True):
        apart = np.linalg.norm(one.positions - other.positions, axis=-1)
        parting = np.linalg.norm(one.velocities - other.velocities, axis=-1)
        found += np.nan_to_num(
            np.maximum(apart, lag * parting).max(axis=(0, 2)), nan=np.inf, posinf=np.inf
        ).tolist()
        if max(found) > limit:
            break
    return np.maximum.accumulate(found)


def _failure(run: Trajectory) -> str | None:
    status = np.asarray(run.status)
    return Status(int(status.max())).message if status.any() else None
