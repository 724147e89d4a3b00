"""The converged run against which `recommend` measures.

A sixth-order method runs twice, with two steps. Where this pair agrees, its finer run is taken as
exact. The step is refined until the pair agrees for the whole duration. That is done over ever
longer times, each of which predicts the step for the next.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxmag.tuning.plan import time_in_words
from jaxmag.tuning.trial_runs import (
    FrameGrid,
    OutOfBudget,
    TrajectoryChunk,
    TrialRuns,
    running_distances,
)

REFERENCE_ORDER = 6

# All the rest are tuned.
_FINER = 1.5  # the finer run has this many times the steps, and so an eleventh of the error

# Steps as phases: dt times the fastest frequency, in radians.
_FIRST_PHASE = 2.0
_LONGEST_PHASE = 4.0
_RESOLVED_PHASE = 0.1  # below this, what is left of the error is rounding
_SHORTEST_PHASE = 1e-4

_STEP_MARGIN = 0.92  # on a step that the order predicts
_STRONGEST_REFINEMENT = 1 / 3  # of the step, from one pair to the next
_PROGRESS = 1.03  # a pair that does not hold this many times as long as any before has stalled
_MAX_STALLS = 2
_NEARLY_AS_LONG = 0.85  # of the longest time for which any pair holds
_HORIZON_GROWTH = 10  # from one length of the pairs to the next; the last may grow twice as much
# About the cost of the last pair and of the search that follows it, in coarser runs of that pair.
_FINAL_EFFORT = 8
_PERIODS_FOR_GROWTH = 16  # over fewer, the swing of the error hides how it grows


class RunPair(NamedTuple):
    """Two runs of the reference method, a coarser and a finer one.

    Attributes:
        grid: Their frames.
        substeps: The coarser run's steps in each frame.
        distances: The `running_distances` between the two, which end soon after the limit.
        fine_chunks: The finer run, as far as the distances go.
        holds_for: How long the two stay within the limit; extrapolated if they did so to the end.
    """

    grid: FrameGrid
    substeps: int
    distances: np.ndarray
    fine_chunks: list[TrajectoryChunk]
    holds_for: float

    @property
    def dt(self) -> float:
        """The coarser run's step."""
        return self.grid.interval / self.substeps

    @property
    def checked_for(self) -> float:
        """The time over which the two were compared."""
        return self.grid._replace(frames=len(self.distances)).horizon

    @property
    def failure(self) -> str | None:
        """Why the finer run failed, if it did."""
        return self.fine_chunks[-1].failure

    @property
    def step_factor(self) -> float:
        """The factor on the step with which the pair should hold for the whole duration."""
        return _STEP_MARGIN * (self.holds_for / self.grid.duration) ** (1 / REFERENCE_ORDER)


class Convergence(NamedTuple):
    """The best `pair`.

    If it does not hold for the duration, either the budget ended, or no finer step does better.
    """

    pair: RunPair
    out_of_budget: bool = False


def converge(trials: TrialRuns, duration: float, limit: float) -> Convergence:
    """A pair that stays within `limit` for `duration`, run for as much of it as the budget allows.

    The pairs grow longer in stages, so that chaos is met on a short run.
    """
    horizon = min(duration, trials.period)
    is_last_stage = horizon == duration
    dt = _FIRST_PHASE / trials.frequency
    previous: RunPair | None = None  # the result of the stage before
    while True:
        grid = FrameGrid.over(horizon, duration, trials.period)
        required_time = duration if is_last_stage else grid.horizon
        pairs: list[RunPair] = []
        try:
            has_converged = _refine(trials, grid, dt, limit, required_time, pairs)
        except OutOfBudget:
            known = pairs if previous is None else [previous, *pairs]
            if not known or not _can_extrapolate(known, trials.frequency):
                raise
            return Convergence(known[-1], out_of_budget=True)
        if not has_converged:
            return Convergence(_cheapest_of_the_best(pairs, previous))
        if is_last_stage:
            return Convergence(pairs[-1])

        previous = pairs[-1]
        dt = _next_stage_step(previous, trials.frequency)
        evaluations_per_step = trials.n_runs * trials.reference_propagator.evaluations
        affordable = dt * (trials.budget - trials.spent) / (_FINAL_EFFORT * evaluations_per_step)
        last_horizon = min(duration, max(affordable, horizon))
        is_last_stage = last_horizon <= 2 * _HORIZON_GROWTH * horizon
        if is_last_stage:
            horizon = last_horizon
        else:
            horizon = min(_HORIZON_GROWTH * horizon, last_horizon / _HORIZON_GROWTH)


def growth_exponent(distances: np.ndarray, grid: FrameGrid, period: float) -> float:
    """The power of time with which an error grows, from a quarter of the run to its end.

    It is 1 for an error of frequency, and up to 2 if the energy drifts.
    """
    frames = len(distances)
    quarter = frames // 4
    if quarter == 0 or frames * grid.interval < _PERIODS_FOR_GROWTH * period:
        return 1.0
    early_distance = distances[quarter - 1]
    if not 0 < early_distance < np.inf:
        return 1.0
    exponent = np.log(distances[-1] / early_distance) / np.log(frames / quarter)
    return float(np.clip(exponent, 1.0, 2.0))


def velocity_time(trials: TrialRuns, grid: FrameGrid) -> float:
    """For how long a wrong velocity moves an atom, before it turns round or a frame is near."""
    return min(1.0 / trials.frequency, grid.interval / 2)


def _run_pair(trials: TrialRuns, grid: FrameGrid, dt: float, limit: float) -> RunPair:
    """The pair whose coarser step is at most `dt`, run until the two are further than `limit`."""
    substeps = grid.substeps(grid.interval / dt)
    fine_chunks = []

    def recorded_fine_run() -> Iterator[TrajectoryChunk]:
        for chunk in trials.run(trials.reference_propagator, grid, math.ceil(_FINER * substeps)):
            fine_chunks.append(chunk)
            yield chunk

    coarse_run = trials.run(trials.reference_propagator, grid, substeps)
    distances = running_distances(
        coarse_run, recorded_fine_run(), velocity_time(trials, grid), limit
    )
    if distances[-1] > limit:
        holds_for = grid.interval * int((distances <= limit).sum())
    else:
        allowed_growth = limit / max(distances[-1], 1e-30 * limit)
        exponent = growth_exponent(distances, grid, trials.period)
        holds_for = grid.horizon * float(allowed_growth ** (1.0 / exponent))
    return RunPair(grid, substeps, distances, fine_chunks, holds_for)


def _refine(
    trials: TrialRuns,
    grid: FrameGrid,
    dt: float,
    limit: float,
    required_time: float,
    pairs: list[RunPair],
) -> bool:
    """Run finer and finer pairs until one holds for `required_time`; False if they stop improving.

    They are appended to `pairs`, so that the caller has them even if the budget ends.
    """
    longest_hold = -1.0
    stalls = 0  # in a row
    while True:
        pair = _run_pair(trials, grid, dt, limit)
        pairs.append(pair)
        if pair.holds_for >= required_time:
            return True

        stalls = 0 if pair.holds_for > _PROGRESS * longest_hold else stalls + 1
        longest_hold = max(longest_hold, pair.holds_for)
        phase = pair.dt * trials.frequency
        is_resolved = phase < _RESOLVED_PHASE
        if stalls >= _MAX_STALLS:
            _raise_if_motion_fails(pair, limit)
        if (stalls >= _MAX_STALLS and is_resolved) or phase < _SHORTEST_PHASE:
            return False

        if stalls and is_resolved:  # the error is rounding, of which the order predicts nothing
            dt = pair.dt * (1 / _FINER)
        else:
            dt = pair.dt * np.clip(pair.step_factor, _STRONGEST_REFINEMENT, 1 / _FINER)


def _raise_if_motion_fails(pair: RunPair, limit: float) -> None:
    """Raise ValueError if the two runs agreed right up to a failure, which no step will mend."""
    if not pair.failure:
        return
    first_excess = pair.distances[pair.distances > limit][0]
    if np.isinf(first_excess):
        when = time_in_words(pair.holds_for + pair.grid.interval)
        raise ValueError(
            f"the run fails within {when} at every step down to {time_in_words(pair.dt)}: "
            f"{pair.failure}"
        )


def _next_stage_step(pair: RunPair, frequency: float) -> float:
    """The step with which `pair` should hold for the whole duration, within safe bounds."""
    # What is left at a resolved step is rounding, which calls for no shorter one.
    shortest = min(pair.dt, _RESOLVED_PHASE / frequency)
    longest = min(2 * pair.dt, _LONGEST_PHASE / frequency)
    return float(np.clip(pair.dt * pair.step_factor, shortest, longest))


def _cheapest_of_the_best(pairs: list[RunPair], previous: RunPair | None) -> RunPair:
    """The pair to settle for when none holds long enough: the first that is nearly the best.

    Near the limit of rounding, a much shorter step buys little time.
    """
    longest_hold = max(pair.holds_for for pair in pairs)
    if previous is not None and longest_hold < previous.checked_for:
        return previous._replace(holds_for=previous.checked_for)
    if not longest_hold:
        one_frame = time_in_words(pairs[0].grid.interval)
        least_distance = min(pair.distances[0] for pair in pairs)
        raise ValueError(
            f"the tolerance is out of reach, and cannot be held even for {one_frame}: rounding "
            f"or noise in the forces leaves {least_distance:.0e} bohr. Ask for a larger one"
        )
    return next(pair for pair in pairs if pair.holds_for >= _NEARLY_AS_LONG * longest_hold)


def _can_extrapolate(pairs: list[RunPair], frequency: float) -> bool:
    """Whether the method's order can give the step from the last of `pairs`, without another run.

    The error must have fallen with at least half that order, and the step that it predicts must not
    be so short that rounding takes over.
    """
    last = pairs[-1]
    if last.failure:
        raise ValueError(
            "the budget ended while a pilot still failed, with steps of "
            f"{time_in_words(last.dt)}: {last.failure}"
        )
    if len(pairs) > 1:
        before = pairs[-2]
        if before.grid == last.grid and last.dt < before.dt:
            frame = min(len(last.distances), len(before.distances)) - 1
            least_gain = (last.dt / before.dt) ** (REFERENCE_ORDER / 2)
            if last.distances[frame] > before.distances[frame] * least_gain:
                return False
    predicted_phase = last.dt * frequency * last.step_factor
    return predicted_phase > _RESOLVED_PHASE / 2
