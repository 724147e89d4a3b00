"""The short runs of `recommend`, all on common frames, and the count of what they cost."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxmag.aliases import Field, Fields, Scalar, StatusCode
from jaxmag.models.interface import AbstractModel
from jaxmag.propagators.field_free import FieldFree
from jaxmag.propagators.gyration import gyration
from jaxmag.propagators.interface import AbstractPropagator
from jaxmag.propagators.state import State
from jaxmag.simulation.simulate import simulate, sweep
from jaxmag.simulation.trajectory import Trajectory
from jaxmag.status import Status, raise_if_known
from jaxmag.tuning.plan import in_words
from jaxmag.tuning.substeps import Substeps

_PIECE = 10  # frames in one call, after which a hopeless pilot is dropped
_RESTART = 1  # the evaluation with which a call begins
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
        """Up to 100 frames over about `horizon`, at least half a `period` apart so that long steps fit between."""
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
        """Steps a frame, from `least` up: a number of two digits, with which dt * steps is the duration to the bit."""
        count = max(1, math.ceil(least - 1e-9))
        while True:
            count += -count % 10 ** max(0, len(str(count)) - 2)
            if self.duration / (steps := count * self.parts) * steps == self.duration:
                return count
            count += 1


class Piece(NamedTuple):
    """Some frames of a pilot, with the axes (runs, frames, atoms, 3), and why a run has failed, if one has."""

    positions: np.ndarray
    velocities: np.ndarray
    failure: str | None


@eqx.filter_jit
def _fastest_frequency(model: AbstractModel, start: State, field: Field) -> tuple[Scalar, StatusCode]:
    """Of the gyration and the stiffest vibration. The latter comes from a power iteration on differences of forces."""
    state, roots = FieldFree().init(model, start, field), jnp.sqrt(model.masses)[:, None]

    def iterate(direction: Array, _: None) -> tuple[Array, Scalar]:
        length = _NUDGE / (jnp.abs(direction / roots).max() + 1e-150)
        moved = model.evaluate_from(start.positions + length * direction / roots, field, state.evaluation)
        image = (state.evaluation.forces - moved.forces) / (length * roots)
        return image, jnp.linalg.norm(image) / jnp.linalg.norm(direction)

    first = np.random.default_rng(0).normal(size=start.positions.shape) * [1.0, 1.0, not model.in_plane]
    squares = lax.scan(iterate, jnp.asarray(first), length=_POWER_ITERATIONS)[1]
    vibration = jnp.sqrt(jnp.where(jnp.isfinite(squares), squares, 0.0).max())
    return jnp.hypot(vibration, gyration(model, state.evaluation, field).frequency()), state.status


class Runs(NamedTuple):
    """`model` from `start`: at one `field` (3,), or as a sweep over several (n, 3)."""

    model: AbstractModel
    start: State
    field: Field | Fields
    paired: bool

    @property
    def size(self) -> int:
        return math.prod(self.start.positions.shape[:-2]) * (1 if self.paired else self.field.size // 3)

    def piece(self, start: State, dt: float, propagator: AbstractPropagator) -> Trajectory:
        model, _, field, paired = self
        if field.ndim == 2:
            return sweep(model, start, fields=field, dt=dt, steps=_PIECE, propagator=propagator, paired=paired)
        return simulate(model, start, field=field, dt=dt, steps=_PIECE, propagator=propagator, throw=False)


class Pilots:
    """Makes `runs` with any propagator and step, within `budget` evaluations. `frequency` is their fastest."""

    def __init__(self, runs: Runs, duration: float, budget: int | float, tell: Callable[[str], None]) -> None:
        self.runs, self.budget, self.tell, self.spent = runs, budget, tell, 0
        model, start, field, _ = runs
        self._pay(1 + _POWER_ITERATIONS)
        fields, shape = np.reshape(field, (-1, 3)), (-1, *start.positions.shape[-2:])
        first = State(np.reshape(start.positions, shape)[0], np.reshape(start.momenta, shape)[0])
        strongest = jnp.asarray(fields[np.linalg.norm(fields, axis=1).argmax()])
        frequency, status = _fastest_frequency(model, first, strongest)
        raise_if_known(status)
        # Atoms that start far apart feel no force yet. Their speed per bohr keeps a step from jumping a collision.
        speed = np.abs(np.asarray(start.momenta) / np.asarray(model.masses)[:, None]).max()
        self.frequency = float(np.nanmax([frequency, speed, 1.0 / duration]))

    @property
    def period(self) -> float:
        return 2.0 * math.pi / self.frequency

    def _pay(self, evaluations: int) -> None:
        if self.spent + evaluations > self.budget:
            raise OutOfBudget
        self.spent += evaluations

    def fly(self, propagator: AbstractPropagator, grid: Grid, count: int) -> Iterator[Piece]:
        """The frames of `grid` with `count` steps in each. A piece is computed only when it is asked for."""
        start, done = self.runs.start, 0
        while size := min(_PIECE, 2 + done, grid.frames - done):
            self._pay(self.runs.size * (_RESTART + size * count * propagator.evaluations))
            self.tell(f"Pilots: {self.spent:,} evaluations, at {in_words((done + size) * grid.interval)}")
            run = self.runs.piece(start, grid.interval, Substeps(propagator, [count] * size + [0] * (_PIECE - size)))
            if not done and not np.isfinite(np.asarray(run.total_energy)[..., 0]).all():
                raise ValueError(next(failure for failure in run.failures() if "at the start" in failure))
            shape = (self.runs.size, _PIECE + 1, -1, 3)
            positions, momenta = (np.asarray(x).reshape(shape)[:, 1 : size + 1] for x in (run.positions, run.momenta))
            yield Piece(positions, momenta / np.asarray(self.runs.model.masses)[:, None], _failure(run))
            start, done = run.final, done + size


def distances(first: Iterator[Piece], second: Iterator[Piece], lag: float, limit: float) -> np.ndarray:
    """By frame, the largest distance so far between an atom's two positions. It ends once `limit` is passed.

    A difference of the velocities counts as the distance that it makes in the time `lag`, since an error of phase
    vanishes from the positions at a frame that falls on a turning point.
    """
    found: list[float] = []
    for one, other in zip(first, second, strict=True):
        apart = np.linalg.norm(one.positions - other.positions, axis=-1)
        parting = np.linalg.norm(one.velocities - other.velocities, axis=-1)
        found += np.nan_to_num(np.maximum(apart, lag * parting).max(axis=(0, 2)), nan=np.inf, posinf=np.inf).tolist()
        if max(found) > limit:
            break
    return np.maximum.accumulate(found)


def _failure(run: Trajectory) -> str | None:
    status = np.asarray(run.status)
    return Status(int(status.max())).message if status.any() else None
