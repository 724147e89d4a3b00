"""`recommend`: the cheapest propagator and step for a tolerance.

`reference.converge` gives a converged run, and with it a first choice. Then each candidate in turn
tries to stay near that run at a lower cost than the best choice so far.
"""

import contextlib
import math
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxmag.aliases import FieldLike, FieldsLike, ModelLike, ScalarLike, Unchecked
from jaxmag.checks import as_count, as_field, as_fields, as_flag, as_real, as_scalar, is_traced
from jaxmag.models.adapter import as_model
from jaxmag.models.interface import AbstractModel
from jaxmag.propagators import schemes
from jaxmag.propagators.acm import ACM
from jaxmag.propagators.exact_kick import ExactKick
from jaxmag.propagators.filtered import FilteredVerlet
from jaxmag.propagators.interface import AbstractPropagator
from jaxmag.propagators.state import State
from jaxmag.simulation.layout import Layout, at_one_field, over_fields
from jaxmag.simulation.progress import commentary
from jaxmag.simulation.request import as_start
from jaxmag.tuning.plan import Plan
from jaxmag.tuning.reference import (
    REFERENCE_ORDER,
    RunPair,
    converge,
    growth_exponent,
    velocity_time,
)
from jaxmag.tuning.trial_runs import FrameGrid, OutOfBudget, TrialRuns, running_distances

# All these numbers are tuned.
_ON_THE_FLY_BUDGET = 2000  # force evaluations for each run

# Shares of the tolerance. The rest is for the reference's own error, and for that between frames.
_REFERENCE_SHARE = 0.3  # between the two runs of the reference
_MEASURED_SHARE = 0.7  # for a choice that was run for the whole duration
_EXTRAPOLATED_SHARE = 0.5  # for any other

# A candidate is tried at each of these shares of the best cost so far, since long steps can be good
# between bad ones.
_COST_SHARES = (0.85, 0.6, 0.42, 0.3)
_WORTHWHILE_SHARE = 0.95  # of the best cost: nothing dearer is tried
_SAME_SUBSTEPS = 0.04  # relative: nor is anything so near to what has been tried

# ACM's couplings, as multiples of the fastest frequency. Its copies resonate at some, so several
# are tried. With weaker ones they part too slowly for a trial run to show it.
_COUPLINGS = (0.7, 1.3, 1.7, 2.3, 3.3)
# The runs that compare the couplings are long, since a resonance takes time to grow.
_COUPLING_PERIODS = 40
_COUPLING_STEPS_PER_PERIOD = 10


class _Candidate(NamedTuple):
    """A propagator, and the power of the step with which its error falls where it can win."""

    propagator: AbstractPropagator
    order: int


# Measured: no other kick beats the exact one by much with any scheme, and RK4 beats OM.
_KICK_CANDIDATES = [
    _Candidate(ExactKick(schemes.M14), order=6),
    _Candidate(ExactKick(schemes.RK4), order=4),
    _Candidate(ExactKick(schemes.TUNED_100), order=4),
    _Candidate(ExactKick(schemes.S10), order=6),
    _Candidate(ExactKick(schemes.TUNED_1000), order=3),
    _Candidate(FilteredVerlet(), order=2),
]
_ACM_SCHEMES_AND_ORDERS = ((schemes.M14, 6), (schemes.RK4, 4), (schemes.S10, 6), (schemes.VV, 2))


class _Choice(NamedTuple):
    """A propagator, its steps in each frame, and its estimated error at the end of the duration."""

    propagator: AbstractPropagator
    substeps: int
    error: float

    @property
    def cost(self) -> int:
        """The force evaluations in each frame."""
        return self.substeps * self.propagator.evaluations


def recommend(
    model: ModelLike,
    start: Unchecked[State],
    *,
    field: Unchecked[FieldLike | None] = None,
    duration: Unchecked[ScalarLike],
    tolerance: Unchecked[ScalarLike],
    budget: Unchecked[int | None] = None,
    fields: Unchecked[FieldsLike | None] = None,
    paired: Unchecked[bool] = False,
    progress: Unchecked[bool] = False,
) -> Plan:
    """The cheapest propagator and step that keep atoms within `tolerance` of the exact motion.

    Pilot runs of a sixth-order method, ever longer and finer, give a converged reference. Each
    scheme that can win then runs against it, and is dropped as soon as it strays. Cost is counted
    in force evaluations. If chaos or rounding puts the tolerance out of reach there is a warning,
    and the plan says for how long it holds.

    Args:
        model: Any model. For a `PhaseSpaceModel` the plan is `ACM`, with its coupling.
        start: A `State`, or a batch of them: the plan then holds for each. A run's `.final` brings
            its electronic state.
        field: A 3-vector, or a number meaning along z.
        duration: Of the run, in atomic units.
        tolerance: The largest distance of any atom from its exact position at any time, in bohr.
        budget: The most force evaluations to spend on pilots, over all starts and fields. If it
            does not cover the duration, the error is extrapolated from shorter pilots, which cannot
            foresee chaos. By default there is no limit, and the pilots cost 5 to 25 runs; but a
            model whose forces come from outside JAX, as with Hartree-Fock or ASE, gets 2,000
            evaluations for each start and field.
        fields: In place of `field`, those of a `sweep`: the plan then holds for every start at each
            of them.
        paired: As in `sweep`: the starts' first axis goes with the `fields`.
        progress: Whether to show what the pilots have cost so far, and how far the present one has
            come.

    Returns:
        A `Plan`, with `.propagator`, `.dt` and `.steps` for `simulate`, and the estimated `.error`
        in bohr.

    Raises:
        ValueError: If the motion itself fails, the tolerance cannot be held for any time, or the
            budget does not let the pilots converge.

    Examples:
        >>> import jaxmag as jm
        >>> start = jm.State([[0, 0, 0], [1.45, 0, 0]], [[1.2, 1.0, 0], [-0.6, -0.8, 0]])
        >>> model = jm.heh_plus()
        >>> plan = recommend(
        ...     model, start, field=10.0, duration=jm.units.ps, tolerance=1e-4
        ... )  # doctest: +SKIP
        >>> run = jm.simulate(
        ...     model, start, field=10.0, propagator=plan.propagator, dt=plan.dt, steps=plan.steps
        ... )  # doctest: +SKIP
    """
    if (field is None) == (fields is None):
        raise TypeError("recommend needs either field, or fields for a sweep")
    if not isinstance(start, State):
        raise TypeError(f"start must be a State(positions, momenta), got {type(start).__name__}")
    if is_traced((model, start, field, fields, duration, tolerance)):
        raise TypeError(
            "recommend chooses the number of steps, so it cannot be traced: call it outside jit or "
            "grad"
        )
    model = as_model(model)
    as_real("positions", start.positions)  # these two refuse a start that is not finite
    as_real("momenta", start.momenta)
    start = as_start(model, start)
    vectors = as_field(field) if fields is None else as_fields(as_real("fields", fields))
    duration = _positive("duration", duration)
    tolerance = _positive("tolerance", tolerance)
    if as_flag("paired", paired) and fields is None:
        raise ValueError("paired=True pairs the starts with fields: pass fields, not field")
    layout = at_one_field(start, vectors) if fields is None else over_fields(start, vectors, paired)

    max_evaluations: int | float = math.inf
    if budget is not None:
        max_evaluations = as_count("budget", budget)
    elif not model.differentiable_forces:
        max_evaluations = _ON_THE_FLY_BUDGET * math.prod(layout.shape)

    with commentary("Pilots", as_flag("progress", progress)) as show_progress:
        plan = _find_plan(model, layout, duration, tolerance, max_evaluations, show_progress)
    if not plan.reached:
        warnings.warn(
            f"{plan.verdict()} The plan's step is as short as is useful for that time. If only "
            "averages or spectra matter, take the step of a plan for a shorter duration",
            stacklevel=2,
        )
    return plan


def _positive(name: str, value: object) -> float:
    number = float(as_scalar(name, value))
    if number <= 0.0:
        raise ValueError(f"{name} must be positive, got {number:g}")
    return number


def _find_plan(
    model: AbstractModel,
    layout: Layout,
    duration: float,
    tolerance: float,
    budget: int | float,
    show_progress: Callable[[str], None],
) -> Plan:
    reference_limit = _REFERENCE_SHARE * tolerance
    try:
        trials = TrialRuns(model, layout, duration, budget, show_progress)
        candidates = _candidates(trials, duration)
        trials.reference_propagator = candidates[0].propagator
        reference, out_of_budget = converge(trials, duration, reference_limit)
    except OutOfBudget:
        raise ValueError(
            "the budget ended before the pilots converged. Allow more evaluations (300 for each "
            "run is about the least), or a larger tolerance: this one may be below rounding or the "
            "noise of the forces"
        ) from None

    # The first choice is the coarser run of the reference.
    error = _final_error(reference.distances, reference.grid, trials)
    best = _Choice(trials.reference_propagator, reference.substeps, error)
    holds_for = duration
    if out_of_budget:
        best = _refined_by_order(best, reference.grid, reference_limit)
    elif reference.holds_for < duration:  # the tolerance is out of reach
        best = best._replace(error=math.inf)
        holds_for = reference.holds_for
    else:
        with contextlib.suppress(OutOfBudget):
            for cheaper in _cheaper_choices(best, candidates, reference, trials, tolerance):
                best = cheaper

    steps = best.substeps * reference.grid.total_frames
    checked_for = min(reference.checked_for, holds_for)
    if out_of_budget:  # this very step was never run, so the plan must count as extrapolated
        checked_for = min(checked_for, math.nextafter(duration, 0.0))
    return Plan(
        propagator=best.propagator,
        dt=duration / steps,
        steps=steps,
        error=best.error,
        tolerance=tolerance,
        holds_for=holds_for,
        checked_for=checked_for,
        pilot_evaluations=trials.spent,
    )


def _candidates(trials: TrialRuns, duration: float) -> list[_Candidate]:
    """The propagators to choose among. The first has sixth order, and serves for the reference."""
    if not isinstance(trials.reference_propagator, ACM):
        return _KICK_CANDIDATES
    couplings = _two_best_couplings(trials, duration)
    return [
        _Candidate(ACM(scheme, coupling), order)
        for scheme, order in _ACM_SCHEMES_AND_ORDERS
        for coupling in couplings
    ]


def _two_best_couplings(trials: TrialRuns, duration: float) -> list[float]:
    """The couplings with which a coarser and a finer run of ACM agree best."""
    horizon = min(duration, _COUPLING_PERIODS * trials.period)
    grid = FrameGrid.over(horizon, duration, trials.period)
    substeps = grid.substeps(_COUPLING_STEPS_PER_PERIOD * grid.interval / trials.period)

    def error(coupling: float) -> float:
        propagator = ACM(schemes.M14, coupling)
        coarse_run = trials.run(propagator, grid, substeps)
        fine_run = trials.run(propagator, grid, math.ceil(1.5 * substeps))
        distances = running_distances(coarse_run, fine_run, velocity_time=0.0, limit=math.inf)
        return float(distances[-1])

    couplings = [trials.frequency * multiple for multiple in _COUPLINGS]
    return sorted(couplings, key=error)[:2]


def _final_error(distances: np.ndarray, grid: FrameGrid, trials: TrialRuns) -> float:
    """The error at the end of the duration, from the `distances` over its first frames."""
    exponent = growth_exponent(distances, grid, trials.period)
    return float(distances[-1] * (grid.total_frames / len(distances)) ** exponent)


def _refined_by_order(choice: _Choice, grid: FrameGrid, wanted_error: float) -> _Choice:
    """The step that the reference's order predicts, for when no trial run can be afforded."""
    safe_order = REFERENCE_ORDER - 1
    refinement = max(1.0, choice.error / wanted_error) ** (1 / safe_order)
    substeps = grid.substeps(choice.substeps * refinement)
    error = choice.error * (choice.substeps / substeps) ** safe_order
    return _Choice(choice.propagator, substeps, error)


def _cheaper_choices(
    best: _Choice,
    candidates: list[_Candidate],
    reference: RunPair,
    trials: TrialRuns,
    tolerance: float,
) -> Iterator[_Choice]:
    """Ever cheaper choices that meet the tolerance, so that the last stands if the budget ends."""
    grid = reference.grid
    allowed_error = tolerance * (_MEASURED_SHARE if grid.covers_duration else _EXTRAPOLATED_SHARE)
    # An error grows at least linearly, so a trial run that passes this limit can be dropped.
    limit = allowed_error * grid.frames / grid.total_frames

    for candidate in candidates:
        tried = [best.substeps] if candidate.propagator is best.propagator else []
        while True:
            substeps = _next_substeps(candidate, tried, best, allowed_error, grid)
            if substeps is None:
                break
            tried.append(substeps)

            run = trials.run(candidate.propagator, grid, substeps)
            # With one step in a frame, nothing lies between the frames.
            time_scale = velocity_time(trials, grid) if substeps > 1 else 0.0
            distances = running_distances(run, iter(reference.fine_chunks), time_scale, limit)
            error = _final_error(distances, grid, trials)
            if error <= allowed_error:
                best = _Choice(candidate.propagator, substeps, error)
                yield best


def _next_substeps(
    candidate: _Candidate, tried: list[int], best: _Choice, allowed_error: float, grid: FrameGrid
) -> int | None:
    """The steps in each frame to try next with `candidate`, or None if it cannot beat `best`."""
    break_even = best.cost / candidate.propagator.evaluations  # the substeps of equal cost

    proposals = []
    if candidate.propagator is best.propagator:
        # Its order predicts how few steps are enough, with a margin of 2%, and down to a half. If
        # about as many have failed already, the gap is bisected instead.
        reduction = max(0.5, (best.error / allowed_error) ** (1 / candidate.order))
        predicted = 1.02 * break_even * reduction
        most_failed = max((substeps for substeps in tried if substeps < break_even), default=0)
        if predicted > 1.05 * most_failed:
            proposals.append(predicted)
        else:
            proposals.append(math.sqrt(most_failed * break_even))
    # A long step that is good by luck is trusted only if it can be run for the whole duration.
    shares = _COST_SHARES if grid.covers_duration else _COST_SHARES[:1]
    proposals += [math.floor(share * break_even) for share in shares]

    for proposal in proposals:
        substeps = grid.substeps(proposal)
        is_new = all(abs(substeps - other) > _SAME_SUBSTEPS * substeps for other in tried)
        if is_new and substeps < _WORTHWHILE_SHARE * break_even:
            return substeps
    return None
