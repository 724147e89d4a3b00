"""The converged run against which `recommend` measures: over ever longer times, until it covers the
duration.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxmag.tuning.pilots import Grid, OutOfBudget, Pilots, Stretch, distances
from jaxmag.tuning.plan import in_words

ORDER = 6  # of the method
# the second run of a pair has this many times the steps, and so an eleventh of the error
_FINER = 1.5
# Steps, as angles of the fastest motion: the first to try, the longest, where rounding takes over,
# and the shortest.
_FIRST, _LONGEST, _RESOLVED, _SHORTEST = 2.0, 4.0, 0.1, 1e-4
# about the cost of the last pair and of the search that follows it, in runs of the pair's coarser
# step
_EFFORT = 8
_PERIODS_FOR_GROWTH = 16  # over fewer, the swing of the error hides how it grows


class Pair(NamedTuple):
    """A run with `substeps` steps a frame, its `distances` from a finer one, and that run's
    `pieces`.
    """

    grid: Grid
    substeps: int
    distances: np.ndarray
    pieces: list[Stretch]
    # how long the two stay within the limit; extrapolated if they did so to the end
    holds_for: float

    @property
    def dt(self) -> float:
        return self.grid.interval / self.substeps

    @property
    def checked_for(self) -> float:
        return self.grid._replace(frames=len(self.distances)).horizon


class Convergence(NamedTuple):
    """The best `pair`. If it does not hold for the duration, either the budget ended, or no finer
    step does better.
    """

    pair: Pair
    out_of_budget: bool = False


def growth(distances: np.ndarray, grid: Grid, period: float) -> float:
    """The power of time with which an error grows: 1 for an error of frequency, and up to 2 if the
    energy drifts.
    """
    frames, quarter = len(distances), len(distances) // 4
    if (
        frames * grid.interval < _PERIODS_FOR_GROWTH * period
        or not quarter
        or not 0 < distances[quarter - 1] < np.inf
    ):
        return 1.0
    return float(
        np.clip(np.log(distances[-1] / distances[quarter - 1]) / np.log(frames / quarter), 1.0, 2.0)
    )


def lag(pilots: Pilots, grid: Grid) -> float:
    """For how long a wrong velocity moves an atom, before it turns round or a frame is near."""
    return min(1.0 / pilots.frequency, grid.interval / 2)


def _pair(pilots: Pilots, grid: Grid, dt: float, limit: float) -> Pair:
    count, pieces = grid.substeps(grid.interval / dt), []

    def finer() -> Iterator[Stretch]:
        for piece in pilots.fly(pilots.method, grid, math.ceil(_FINER * count)):
            pieces.append(piece)
            yield piece

    found = distances(pilots.fly(pilots.method, grid, count), finer(), lag(pilots, grid), limit)
    if found[-1] > limit:
        return Pair(grid, count, found, pieces, grid.interval * int((found <= limit).sum()))
    room = (limit / max(found[-1], 1e-30 * limit)) ** (1.0 / growth(found, grid, pilots.period))
    return Pair(grid, count, found, pieces, grid.horizon * float(room))


def _shrinkage(pair: Pair) -> float:
    """The factor on the step that would let `pair` hold for the duration, with some margin."""
    return 0.92 * (pair.holds_for / pair.grid.duration) ** (1 / ORDER)


def _refine(
    pilots: Pilots, grid: Grid, dt: float, limit: float, time: float, pairs: list[Pair]
) -> bool:
    """Add finer and finer pairs to `pairs`, until one holds for `time`.

    False if they stop getting better.
    """
    longest, stalls = -1.0, 0
    while True:
        pairs.append(pair := _pair(pilots, grid, dt, limit))
        if pair.holds_for >= time:
            return True
        stalls = 0 if pair.holds_for > 1.03 * longest else stalls + 1
        longest, angle = max(longest, pair.holds_for), pair.dt * pilots.frequency
        if (
            stalls >= 2
            and (failure := pair.pieces[-1].failure)
            and np.isinf(pair.distances[pair.distances > limit][0])
        ):
            when = in_words(pair.holds_for + grid.interval)
            raise ValueError(
                f"the run fails within {when} at every step down to {in_words(pair.dt)}: {failure}"
            )
        if (stalls >= 2 and angle < _RESOLVED) or angle < _SHORTEST:
            return False
        dt = pair.dt * (
            1 / _FINER
            if stalls and angle < _RESOLVED
            else np.clip(_shrinkage(pair), 1 / 3, 1 / _FINER)
        )


def _cheapest_of_the_best(pairs: list[Pair], earlier: Pair | None) -> Pair:
    """Near the limit of rounding, a much shorter step buys little time."""
    longest = max(pair.holds_for for pair in pairs)
    if earlier is not None and longest < earlier.checked_for:
        return earlier._replace(holds_for=earlier.checked_for)
    if not longest:
        raise ValueError(
            f"the tolerance is out of reach, and cannot be held even for {in_words(pairs[0].grid.interval)}: rounding "
            f"or noise in the forces leaves {min(pair.distances[0] for pair in pairs):.0e} bohr. Ask for a larger one"
        )
    return next(pair for pair in pairs if pair.holds_for >= 0.85 * longest)


def _promising(pairs: list[Pair], frequency: float) -> bool:
    """Whether the method's order can be trusted to give the step from the last of `pairs`, without
    another pilot.
    """
    last = pairs[-1]
    if failure := last.pieces[-1].failure:
        raise ValueError(
            f"the budget ended while a pilot still failed, with steps of {in_words(last.dt)}: {failure}"
        )
    if len(pairs) > 1 and (before := pairs[-2]).grid == last.grid and last.dt < before.dt:
        frame = min(len(last.distances), len(before.distances)) - 1
        if last.distances[frame] > before.distances[frame] * (last.dt / before.dt) ** (ORDER / 2):
            return False
    return last.dt * frequency * _shrinkage(last) > _RESOLVED / 2


def converge(pilots: Pilots, duration: float, limit: float) -> Convergence:
    """A pair that stays within `limit` for `duration`, run for as much of it as the budget allows.

    Each pair is about ten times as long as the one before, which predicts its step. So chaos is met
    on a short run.
    """
    horizon, dt, earlier = min(duration, pilots.period), _FIRST / pilots.frequency, None
    last = horizon == duration
    while True:
        grid = Grid.over(horizon, duration, pilots.period)
        pairs: list[Pair] = []
        try:
            if not _refine(pilots, grid, dt, limit, duration if last else grid.horizon, pairs):
                return Convergence(_cheapest_of_the_best(pairs, earlier))
        except OutOfBudget:
            if not (known := [pair for pair in (earlier, *pairs) if pair]) or not _promising(
                known, pilots.frequency
            ):
                raise
            return Convergence(known[-1], out_of_budget=True)
        earlier = pairs[-1]
        if last:
            return Convergence(earlier)
        # What is left at a resolved step is rounding, which calls for no shorter one.
        shortest, longest = (
            min(earlier.dt, _RESOLVED / pilots.frequency),
            min(2 * earlier.dt, _LONGEST / pilots.frequency),
        )
        dt = float(np.clip(earlier.dt * _shrinkage(earlier), shortest, longest))
        affordable = (
            dt
            * (pilots.budget - pilots.spent)
            / (_EFFORT * pilots.size * pilots.method.evaluations)
        )
        reach = min(duration, max(affordable, horizon))
        last = reach <= 20 * horizon
        horizon = reach if last else min(10 * horizon, reach / 10)
