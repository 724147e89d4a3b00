"""`recommend`."""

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
from jaxmag.propagators.interface import AbstractPropagator
from jaxmag.propagators.state import State
from jaxmag.simulation.layout import Layout, at_one_field, over_fields
from jaxmag.simulation.progress import commentary
from jaxmag.simulation.request import as_start
from jaxmag.tuning.candidates import Candidate, candidates
from jaxmag.tuning.pilots import OutOfBudget, Pilots, distances
from jaxmag.tuning.plan import Plan
from jaxmag.tuning.reference import ORDER, Pair, converge, growth, lag

# Shares of the tolerance: for the two runs of the reference, and for a measured and an extrapolated
# plan. The rest is room for the reference's own error and for what lies between the frames.
_REFERENCE, _MEASURED, _EXTRAPOLATED = 0.3, 0.7, 0.5
# A candidate is tried at these shares of the best cost so far, since long steps can be good between
# bad ones.
_CHALLENGES = (0.85, 0.6, 0.42, 0.3)
_ON_THE_FLY_BUDGET = 2000  # for each run


class _Trial(NamedTuple):
    propagator: AbstractPropagator
    substeps: int  # steps a frame
    error: float

    @property
    def cost(self) -> int:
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
    """The cheapest propagator and step that keep every atom within `tolerance` of the exact motion.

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
        >>> plan = recommend(jm.heh_plus(), start, field=10.0, duration=jm.units.ps, tolerance=1e-4)  # doctest: +SKIP
        >>> settings = {"propagator": plan.propagator, "dt": plan.dt, "steps": plan.steps}  # doctest: +SKIP
        >>> run = jm.simulate(jm.heh_plus(), start, field=10.0, **settings)  # doctest: +SKIP
    """
    if (field is None) == (fields is None):
        raise TypeError("recommend needs either field, or fields for a sweep")
    if not isinstance(start, State):
        raise TypeError(f"start must be a State(positions, momenta), got {type(start).__name__}")
    if is_traced((model, start, field, fields, duration, tolerance)):
        raise TypeError(
            "recommend chooses the number of steps, so it cannot be traced: call it outside jit or grad"
        )
    model = as_model(model)
    as_real("positions", start.positions), as_real("momenta", start.momenta)
    start = as_start(model, start)
    vectors = as_field(field) if fields is None else as_fields(as_real("fields", fields))
    duration, tolerance = _positive("duration", duration), _positive("tolerance", tolerance)
    if as_flag("paired", paired) and fields is None:
        raise ValueError("paired=True pairs the starts with fields: pass fields, not field")
    layout = at_one_field(start, vectors) if fields is None else over_fields(start, vectors, paired)
    usual = (
        math.inf if model.differentiable_forces else _ON_THE_FLY_BUDGET * math.prod(layout.shape)
    )
    allowed = usual if budget is None else as_count("budget", budget)
    with commentary("Pilots", as_flag("progress", progress)) as tell:
        plan = _plan(model, layout, duration, tolerance, allowed, tell)
    if not plan.reached:
        warnings.warn(
            f"{plan.verdict()} The plan's step is as short as is useful for that time. If only averages or spectra "
            "matter, take the step of a plan for a shorter duration",
            stacklevel=2,
        )
    return plan


def _plan(
    model: AbstractModel,
    layout: Layout,
    duration: float,
    tolerance: float,
    budget: int | float,
    tell: Callable[[str], None],
) -> Plan:
    try:
        pilots = Pilots(model, layout, duration, budget, tell)
        rivals = candidates(pilots, duration)
        pilots.method = rivals[0].propagator
        pair, out_of_budget = converge(pilots, duration, _REFERENCE * tolerance)
    except OutOfBudget:
        raise ValueError(
            "the budget ended before the pilots converged. Allow more evaluations (300 for each run is about the "
            "least), or a larger tolerance: this one may be below rounding or the noise of the forces"
        ) from None

    best, holds_for = (
        _Trial(pilots.method, pair.substeps, _at_the_end(pair.distances, pair, pilots)),
        duration,
    )
    if out_of_budget:
        best = _by_order(best, pair, _REFERENCE * tolerance)
    elif pair.holds_for < duration:
        best, holds_for = best._replace(error=math.inf), pair.holds_for
    else:
        with contextlib.suppress(OutOfBudget):
            for better in _improvements(best, rivals, pair, pilots, tolerance):
                best = better

    steps = best.substeps * pair.grid.parts
    checked_for = min(pair.checked_for, holds_for)
    if out_of_budget:  # this very step was never run
        checked_for = min(checked_for, math.nextafter(duration, 0.0))
    return Plan(
        best.propagator,
        duration / steps,
        steps,
        best.error,
        tolerance,
        holds_for,
        checked_for,
        pilots.spent,
    )


def _positive(name: str, value: object) -> float:
    if (number := float(as_scalar(name, value))) <= 0.0:
        raise ValueError(f"{name} must be positive, got {number:g}")
    return number


def _at_the_end(found: np.ndarray, reference: Pair, pilots: Pilots) -> float:
    """The error at the end of the duration, from the distances over its first frames."""
    grid = reference.grid
    return float(found[-1] * (grid.parts / len(found)) ** growth(found, grid, pilots.period))


def _by_order(trial: _Trial, pair: Pair, wanted: float) -> _Trial:
    """The step that the method's order predicts, taken as one lower for safety, when no pilot can
    be afforded.
    """
    count = pair.grid.substeps(trial.substeps * max(1.0, trial.error / wanted) ** (1 / (ORDER - 1)))
    return _Trial(trial.propagator, count, trial.error * (trial.substeps / count) ** (ORDER - 1))


def _improvements(
    best: _Trial, rivals: list[Candidate], reference: Pair, pilots: Pilots, tolerance: float
) -> Iterator[_Trial]:
    """Ever cheaper trials that meet the tolerance."""
    grid = reference.grid
    whole = grid.frames == grid.parts
    allowed = tolerance * (_MEASURED if whole else _EXTRAPOLATED)

    for propagator, order in rivals:
        tried = {best.substeps: best.error} if propagator is best.propagator else {}
        while count := _next_count(tried, propagator, order, best, allowed, reference, whole):
            # with one step a frame, nothing lies between the frames
            between = lag(pilots, grid) if count > 1 else 0.0
            limit = allowed * grid.frames / grid.parts
            found = distances(
                pilots.fly(propagator, grid, count), iter(reference.pieces), between, limit
            )
            tried[count] = error = _at_the_end(found, reference, pilots)
            if error <= allowed:
                yield (best := _Trial(propagator, count, error))


def _next_count(
    tried: dict[int, float],
    propagator: AbstractPropagator,
    order: int,
    best: _Trial,
    allowed: float,
    reference: Pair,
    whole: bool,
) -> int | None:
    """The steps a frame to try next with `propagator`, whose errors so far are `tried`; None if it
    cannot win.
    """
    grid, ceiling = reference.grid, best.cost / propagator.evaluations
    wishes = []
    if propagator is best.propagator:
        failed = max((count for count in tried if count < ceiling), default=0)
        predicted = 1.02 * ceiling * max(0.5, (best.error / allowed) ** (1 / order))
        wishes.append(predicted if predicted > 1.05 * failed else math.sqrt(failed * ceiling))
    wishes += [math.floor(share * ceiling) for share in (_CHALLENGES if whole else _CHALLENGES[:1])]
    for count in map(grid.substeps, wishes):
        if count < 0.95 * ceiling and all(abs(count - other) > 0.04 * count for other in tried):
            return count
    return None
