"""`tune`."""

import dataclasses
import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Literal

import jax
import numpy as np
from jaxtyping import Float

from jaxmag.aliases import Field, FieldsLike, ModelLike, ScalarLike, Unchecked
from jaxmag.checks import as_array, as_count, as_field, as_fields, as_real, as_scalar
from jaxmag.models.adapter import as_model
from jaxmag.models.interface import AbstractModel
from jaxmag.models.phase_space import at_momenta
from jaxmag.propagators.field_free import FieldFree
from jaxmag.propagators.interface import AbstractPropagator
from jaxmag.propagators.state import State
from jaxmag.simulation.progress import counter
from jaxmag.simulation.simulate import sweep
from jaxmag.simulation.trajectory import Trajectory
from jaxmag.status import Status, raise_if_known
from jaxmag.tuning.parameters import Parameters
from jaxmag.tuning.problem import Problem, energy_loss
from jaxmag.tuning.result import Tuning

if TYPE_CHECKING:
    import optax

# The default stages in a training run, and iterations. A coupling alone is found quickly, but its
# resonances with the vibration grow slowly, and a short run would settle at the edge of one.
_SCHEME_EFFORT, _COUPLING_EFFORT = (1200, 250), (9600, 25)
_LONGER = 8  # the finalists run this many times as long, since an instability can take time to show
_SCREENED = 24  # candidates tried for each first guess
# a coupling's resonances move with the energy, so it is also judged at these multiples of it
_ENERGIES = (0.5, 2.0)
_LOSSES = {"energy": energy_loss, "position": None}
_UNCONVERGED = (
    "the reference run failed or did not converge (if the motion is chaotic, pass fewer steps)"
)


def tune(
    model: ModelLike,
    starts: Unchecked[State],
    *,
    field: Unchecked[FieldsLike],
    dt: Unchecked[ScalarLike],
    propagator: Unchecked[AbstractPropagator],
    parameters: Unchecked[Sequence[str] | str | None] = None,
    steps: Unchecked[int | None] = None,
    iterations: Unchecked[int | None] = None,
    guesses: Unchecked[int] = 16,
    optimizer: Unchecked["optax.GradientTransformation | None"] = None,
    loss: Unchecked[Literal["energy", "position"] | Callable[[Trajectory], ScalarLike]] = "energy",
    unseen: Unchecked[State | None] = None,
    seed: Unchecked[int] = 0,
    progress: bool = False,
) -> Tuning:
    """Tune a propagator's coefficients, and ACM's coupling, by gradient descent through the
    simulation.

    The scheme keeps its K, and is palindromic. The last quarter of `starts` is held back from the
    descent; with fewer than four starts, the points that their orbits reach after the training runs
    take its place. The best descent is picked on longer runs, and for a coupling also at half and
    at twice the energy. It is returned if it beats `propagator` on the held-back starts too, and
    otherwise `propagator` is.

    Args:
        model: A model whose forces JAX can differentiate.
        starts: A `State`, or better a batch of them.
        field: One field, or several with shape (n,) or (n, 3). Three numbers are one vector.
        dt: The length of a whole step.
        propagator: The first guess, which sets the kick and K.
        parameters: "scheme", "coupling" or both; by default all that the propagator has.
        steps: Of a training run; by default 1200/K, or 9600/K for a coupling alone.
        iterations: Of a descent; by default 250, or 25 for a coupling alone.
        guesses: The number of descents. They start from the given parameters, from K equal Verlet
            steps, and from the best of a random search.
        optimizer: Any Optax optimiser; by default BFGS with bounded steps.
        loss: "energy" for the log of the energy's variance, "position" for the log of the mean
            square distance from a converged run, or a function from a `Trajectory` with the axes
            (fields, starts) to a number.
        unseen: Starts for the report alone, which have no part in the result. Without them the
            report is on the held-back starts.
        seed: For the random search.
        progress: Whether to show a progress bar.

    Returns:
        A `Tuning`, with the `.propagator`, and its `.errors` beside the `.given_errors`.

    Raises:
        NotImplementedError: If the model cannot be differentiated.
        RuntimeError: If neither the given propagator nor any trial runs soundly.
    """
    from jaxmag.tuning.bfgs import bounded_bfgs
    from jaxmag.tuning.descent import descend

    model, starts = as_model(model), _batch("starts", starts)
    fields = (
        as_field(field)[None]
        if np.shape(field) in ((), (3,))
        else as_fields(as_real("field", field))
    )
    if not callable(loss) and not (isinstance(loss, str) and loss in _LOSSES):
        raise ValueError(
            f'loss must be "energy", "position" or a function of a Trajectory, got {loss!r:.60}'
        )
    if not isinstance(propagator, AbstractPropagator):
        raise TypeError(
            f"propagator must be an instance such as jaxmag.ExactKick(), got {propagator!r:.60}"
        )
    if not propagator.conserves_energy:
        raise ValueError("a thermostat cannot be tuned: tune the propagator inside it")
    free, guesses = Parameters.of(propagator, parameters), as_count("guesses", guesses)
    stages, usual = _COUPLING_EFFORT if free.coupling and not free.kicks else _SCHEME_EFFORT
    steps = as_count(
        "steps", max(20, stages // propagator.scheme.stages) if steps is None else steps
    )
    iterations = as_count("iterations", usual if iterations is None else iterations)
    seed, step = as_count("seed", seed, minimum=0), as_array("dt", as_scalar("dt", dt))
    report = None if unseen is None else _batch("unseen", unseen)
    if free.size:
        _require_derivatives(model, starts, fields[0])
    for batch in (starts,) if report is None else (starts, report):
        for status in np.ravel(
            sweep(model, batch, fields=fields, dt=step, steps=0, propagator=propagator).status
        ):
            raise_if_known(status)

    problem = Problem(
        model,
        starts,
        fields,
        step,
        propagator,
        free,
        loss if callable(loss) else _LOSSES[loss],
        steps,
    )
    training, longer, held_back = _split(problem)
    given_loss = float(training.loss_of(propagator))
    finalists, trial_losses = [propagator], np.empty((0, guesses))
    if not free.size:
        warnings.warn(
            "there is nothing to tune: a scheme with K = 1 has no free coefficient", stacklevel=2
        )
    elif len(first := _first_guesses(training, guesses, seed)):
        with counter("Tuning", iterations, progress) as count:
            vectors, trial_losses = descend(
                training, first, optimizer or bounded_bfgs(), iterations, count
            )
        # A coupling's descent ends at the rim of a resonance. Where it began may be the safer
        # place.
        built = (
            free.build(propagator, vector)
            for vector in ([*vectors, *first] if free.coupling else vectors)
        )
        finalists += [p for p in built if training.loss_of(p) < given_loss]
    best = _better(_best(finalists, longer), held_back)

    judged = (
        held_back if report is None else dataclasses.replace(held_back, starts=report, exact=None)
    )
    exact = judged.converged().positions if judged.exact is None else judged.exact
    if not np.isfinite(exact).all():
        warnings.warn(f"{_UNCONVERGED}, so the position errors are NaN", stacklevel=2)
    losses = np.minimum.accumulate(
        np.concatenate([[given_loss], trial_losses.min(axis=1, initial=np.inf)])
    )
    return Tuning(
        best,
        losses[np.isfinite(losses)],
        trial_losses,
        judged.errors(best, exact),
        judged.errors(propagator, exact),
        np.asarray(fields),
        float(step),
        judged.steps,
        unseen=report is not None,
    )


def _batch(name: str, starts: object) -> State:
    if not isinstance(starts, State):
        raise TypeError(
            f"{name} must be a State, with a leading axis for a batch, got {type(starts).__name__}"
        )
    return State(*(x.reshape(-1, *x.shape[-2:]) for x in (starts.positions, starts.momenta)))


def _require_derivatives(model: AbstractModel, starts: State, field: Field) -> None:
    """Trace the derivative of one step, without evaluating anything."""
    remedy = "Tune on a surface from tabulate or fit_surface, or let recommend choose among the shipped schemes"
    if not model.differentiable_forces:
        raise NotImplementedError(
            f"the forces of {type(model).__name__} cannot be differentiated. {remedy}"
        )
    verlet, start = FieldFree(), State(starts.positions[0], starts.momenta[0])
    model = at_momenta(model, start.momenta)
    state = jax.eval_shape(lambda: verlet.init(model, start, field))

    def moved(dt: ScalarLike, state: State) -> ScalarLike:
        after = verlet.step(model, state, field, dt)  # type: ignore[arg-type]
        return after.momenta.sum() + (
            0.0 if (curvature := after.evaluation.curvature) is None else curvature.sum()
        )

    try:
        jax.eval_shape(jax.grad(moved), 1.0, state)
    except (NotImplementedError, TypeError, ValueError) as error:
        raise NotImplementedError(
            f"the model's forces cannot be differentiated ({error}). {remedy}"
        ) from error


def _split(problem: Problem) -> tuple[Problem, Problem, Problem]:
    """The training runs, longer ones from the same starts, and longer ones from the held-back
    starts.
    """
    starts, steps = problem.starts, _LONGER * problem.steps
    if count := len(starts.positions) // 4:
        starts, others = (
            State(starts.positions[part], starts.momenta[part]) for part in np.s_[:-count, -count:]
        )
    else:
        longer = dataclasses.replace(problem, steps=steps)
        if np.any((runs := longer.converged()).status):
            raise _failure(longer, "")
        others = State(runs.final.positions[0], runs.final.momenta[0])
    problems = (
        problem.on(starts, problem.steps),
        problem.on(starts, steps),
        problem.on(others, steps),
    )
    if any(each.exact is not None and not np.isfinite(each.exact).all() for each in problems):
        raise RuntimeError(f"there is no position error to tune for: {_UNCONVERGED}")
    return problems


def _first_guesses(problem: Problem, count: int, seed: int) -> Float[np.ndarray, "guesses free"]:
    """Up to `count` vectors that do not diverge: the two standard guesses, then random ones.

    Every other random one is the best that is left. The rest ignore the loss, since deep valleys
    have high rims.
    """
    candidates = problem.parameters.guesses(
        problem.propagator, float(problem.dt), _SCREENED * count, seed
    )
    losses = problem.losses(candidates)
    by_loss, by_lot = (
        2 + np.argsort(losses[2:]),
        2 + np.random.default_rng(seed).permutation(len(losses) - 2),
    )
    order = np.array(list(dict.fromkeys([0, 1, *np.column_stack([by_loss, by_lot]).ravel()])))
    return candidates[order[np.isfinite(losses[order])][:count]]


def _failure(problem: Problem, where: str) -> RuntimeError:
    status = Status(int(problem.run(problem.propagator).status.max()))
    cause = status.message if status != Status.OK else "the energy error or the loss blows up"
    return RuntimeError(
        f"every trial of the tuning diverged or failed{where}. With the given propagator, {cause}"
    )


def _best(finalists: list[AbstractPropagator], problem: Problem) -> AbstractPropagator:
    scores = np.array([problem.loss_of(finalist) for finalist in finalists])
    if not np.isfinite(scores).any():
        raise _failure(problem, "")
    leader = finalists[int(scores.argmin())]
    for factor in _ENERGIES if problem.parameters.coupling else ():
        other = problem.at_energy(factor, leader)
        total = scores + [other.loss_of(finalist) for finalist in finalists]
        # an energy that none survives, such as one beyond the table, tells nothing
        if np.isfinite(total).any():
            scores = total
    return finalists[int(scores.argmin())]


def _better(tuned: AbstractPropagator, held_back: Problem) -> AbstractPropagator:
    """`tuned`, unless the given propagator does as well on the held-back starts."""
    given_loss, tuned_loss = (
        float(held_back.loss_of(held_back.propagator)),
        float(held_back.loss_of(tuned)),
    )
    if min(given_loss, tuned_loss) == np.inf:
        raise _failure(held_back, " on the held-back starts")
    return tuned if tuned_loss < given_loss else held_back.propagator
