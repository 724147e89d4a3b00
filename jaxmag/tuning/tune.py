"""`tune`: a propagator's coefficients by gradient descent, checked on longer and other runs."""

import dataclasses
import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Literal

import jax
import numpy as np
from jaxtyping import Float

from jaxmag.aliases import Field, Fields, FieldsLike, ModelLike, Scalar, ScalarLike, Unchecked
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
from jaxmag.tuning.problem import Errors, Problem, energy_loss

if TYPE_CHECKING:
    import optax

# All these numbers are tuned.
# The default stages (K times the steps) of a training run, and the iterations of a descent.
_SCHEME_STAGES = 1200
_SCHEME_ITERATIONS = 250
# A coupling alone is found quickly. But its resonances with the vibration grow slowly, and a short
# run would settle at the edge of one.
_COUPLING_STAGES = 9600
_COUPLING_ITERATIONS = 25
_FEWEST_STEPS = 20
_LONGER = 8  # the finalists run this many times as long, since an instability can take time to show
_SCREENED = 24  # random vectors that are tried for each first guess
# A coupling's resonances move with the energy, so it is also judged at these multiples of it.
_ENERGY_FACTORS = (0.5, 2.0)

_LOSSES = {"energy": energy_loss, "position": None}
_UNCONVERGED = (
    "the reference run failed or did not converge (if the motion is chaotic, pass fewer steps)"
)


@dataclasses.dataclass(frozen=True)
class Tuning:
    """A tuned propagator, and how it does on starts that the descent did not train on.

    Attributes:
        propagator: The tuned one, or the given one if nothing better was found.
        losses: The lowest training loss so far, by iteration.
        trial_losses: The loss by iteration, with a column for each guess; infinite where a step
            diverged.
        errors: `.energy` (hartree) and `.position` (bohr) of `propagator`, for each of `fields`.
        given_errors: The same for the propagator that was given.
        fields: The field vectors, shape (n, 3).
        dt: The step.
        steps: The length of the runs behind the errors.
        unseen: True if the errors are those of the `unseen` starts. Otherwise they are those of the
            held-back starts, which also chose between the given and the tuned propagator, and so
            can flatter the result.
    """

    propagator: AbstractPropagator
    losses: Float[np.ndarray, " finite"]
    trial_losses: Float[np.ndarray, "iterations guesses"]
    errors: Errors
    given_errors: Errors
    fields: Float[np.ndarray, "fields 3"]
    dt: float
    steps: int
    unseen: bool = False

    def __repr__(self) -> str:
        if self.unseen:
            starts = "unseen starts"
        else:
            starts = "the held-back starts that also chose the result"
        lines = [f"Tuning of {type(self.propagator).__name__}: errors on {starts}, given -> tuned"]
        for row, field in enumerate(self.fields):
            energy = _change_in_words(self.given_errors.energy[row], self.errors.energy[row])
            position = _change_in_words(self.given_errors.position[row], self.errors.position[row])
            lines.append(
                f"  {np.linalg.norm(field):g} B0: energy {energy} hartree, position {position} bohr"
            )
        return "\n".join(lines)


def _change_in_words(given: ScalarLike, tuned: ScalarLike) -> str:
    words = [f"{error:.2e}" if np.isfinite(error) else "failed" for error in (given, tuned)]
    return " -> ".join(words)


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
    """Tune a scheme's coefficients, and ACM's coupling, by gradient descent through the runs.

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
    from jaxmag.tuning.descent import bounded_bfgs, descend

    model = as_model(model)
    starts = _as_batch("starts", starts)
    is_one_field = np.shape(field) in ((), (3,))
    fields = as_field(field)[None] if is_one_field else as_fields(as_real("field", field))
    loss_function = _as_loss(loss)
    _require_tunable(propagator)
    free = Parameters.of(propagator, parameters)
    guesses = as_count("guesses", guesses)
    usual_steps, usual_iterations = _usual_effort(free, propagator)
    steps = as_count("steps", usual_steps if steps is None else steps)
    iterations = as_count("iterations", usual_iterations if iterations is None else iterations)
    seed = as_count("seed", seed, minimum=0)
    dt = as_array("dt", as_scalar("dt", dt))
    unseen = None if unseen is None else _as_batch("unseen", unseen)

    if free.size:
        _require_derivatives(model, starts, fields[0])
    _require_valid_starts(model, starts, fields, dt, propagator)
    if unseen is not None:
        _require_valid_starts(model, unseen, fields, dt, propagator)

    problem = Problem(
        model=model,
        starts=starts,
        fields=fields,
        dt=dt,
        propagator=propagator,
        parameters=free,
        loss=loss_function,
        steps=steps,
    )
    training, longer, held_back = _split(problem)
    given_loss = float(training.loss_of(propagator))

    finalists = [propagator]
    trial_losses = np.empty((0, guesses))  # (iteration, guess)
    first_vectors = np.empty((0, 0))
    if free.size:
        first_vectors = _first_guesses(training, guesses, seed)
    else:
        warnings.warn(
            "there is nothing to tune: a scheme with K = 1 has no free coefficient", stacklevel=2
        )
    if len(first_vectors):
        with counter("Tuning", iterations, progress) as on_iteration:
            vectors, trial_losses = descend(
                training, first_vectors, optimizer or bounded_bfgs(), iterations, on_iteration
            )
        if free.has_coupling:
            # Such a descent ends at the rim of a resonance, so where it began may be safer.
            vectors = np.concatenate([vectors, first_vectors])
        for vector in vectors:
            trained = free.build(propagator, vector)
            if training.loss_of(trained) < given_loss:
                finalists.append(trained)
    best = _unless_given_is_better(_best_finalist(finalists, longer), held_back)

    reported = held_back
    if unseen is not None:
        reported = dataclasses.replace(held_back, starts=unseen, exact_positions=None)
    exact_positions = reported.exact_positions
    if exact_positions is None:
        exact_positions = reported.converged_runs().positions
    if not np.isfinite(exact_positions).all():
        warnings.warn(f"{_UNCONVERGED}, so the position errors are NaN", stacklevel=2)
    return Tuning(
        propagator=best,
        losses=_lowest_so_far(given_loss, trial_losses),
        trial_losses=trial_losses,
        errors=reported.errors(best, exact_positions),
        given_errors=reported.errors(propagator, exact_positions),
        fields=np.asarray(fields),
        dt=float(dt),
        steps=reported.steps,
        unseen=unseen is not None,
    )


def _as_batch(name: str, starts: object) -> State:
    """The starts with exactly one leading axis."""
    if not isinstance(starts, State):
        raise TypeError(
            f"{name} must be a State, with a leading axis for a batch, got {type(starts).__name__}"
        )
    shape = (-1, *starts.positions.shape[-2:])
    return State(starts.positions.reshape(shape), starts.momenta.reshape(shape))


def _as_loss(loss: object) -> Callable[[Trajectory], ScalarLike] | None:
    """The `loss` of a `Problem`."""
    if callable(loss):
        return loss
    if isinstance(loss, str) and loss in _LOSSES:
        return _LOSSES[loss]
    raise ValueError(
        f'loss must be "energy", "position" or a function of a Trajectory, got {loss!r:.60}'
    )


def _usual_effort(free: Parameters, propagator: AbstractPropagator) -> tuple[int, int]:
    """The default steps of a training run, and the default iterations."""
    is_coupling_alone = free.has_coupling and not free.n_kicks
    stages = _COUPLING_STAGES if is_coupling_alone else _SCHEME_STAGES
    iterations = _COUPLING_ITERATIONS if is_coupling_alone else _SCHEME_ITERATIONS
    return max(_FEWEST_STEPS, stages // propagator.scheme.stages), iterations


def _require_tunable(propagator: object) -> None:
    if not isinstance(propagator, AbstractPropagator):
        raise TypeError(
            f"propagator must be an instance such as jaxmag.ExactKick(), got {propagator!r:.60}"
        )
    if not propagator.conserves_energy:
        raise ValueError("a thermostat cannot be tuned: tune the propagator inside it")


def _require_derivatives(model: AbstractModel, starts: State, field: Field) -> None:
    """Refuse a model that cannot be differentiated, by tracing one step without evaluating it."""
    remedy = (
        "Tune on a surface from tabulate or fit_surface, or let recommend choose among the shipped "
        "schemes"
    )
    if not model.differentiable_forces:
        raise NotImplementedError(
            f"the forces of {type(model).__name__} cannot be differentiated. {remedy}"
        )
    verlet = FieldFree()
    start = State(starts.positions[0], starts.momenta[0])
    model = at_momenta(model, start.momenta)
    state = jax.eval_shape(lambda: verlet.init(model, start, field))

    def uses_forces_and_curvature(dt: ScalarLike, state: State) -> ScalarLike:
        after = verlet.step(model, state, field, dt)  # type: ignore[arg-type]
        curvature = after.evaluation.curvature
        return after.momenta.sum() + (0.0 if curvature is None else curvature.sum())

    try:
        jax.eval_shape(jax.grad(uses_forces_and_curvature), 1.0, state)
    except (NotImplementedError, TypeError, ValueError) as error:
        raise NotImplementedError(
            f"the model's forces cannot be differentiated ({error}). {remedy}"
        ) from error


def _require_valid_starts(
    model: AbstractModel, starts: State, fields: Fields, dt: Scalar, propagator: AbstractPropagator
) -> None:
    no_steps = sweep(model, starts, fields=fields, dt=dt, steps=0, propagator=propagator)
    for status in np.ravel(no_steps.status):
        raise_if_known(status)


def _split(problem: Problem) -> tuple[Problem, Problem, Problem]:
    """The training runs, longer ones from the same starts, and longer ones from other starts."""
    starts = problem.starts
    long_steps = _LONGER * problem.steps
    n_held_back = len(starts.positions) // 4
    if n_held_back:
        training_starts = State(starts.positions[:-n_held_back], starts.momenta[:-n_held_back])
        held_back_starts = State(starts.positions[-n_held_back:], starts.momenta[-n_held_back:])
    else:  # None can be spared, so the ends of their orbits at the first field are held back.
        long_problem = dataclasses.replace(problem, steps=long_steps)
        runs = long_problem.converged_runs()
        if np.any(runs.status):
            raise _all_failed(long_problem)
        training_starts = starts
        held_back_starts = State(runs.final.positions[0], runs.final.momenta[0])

    problems = (
        problem.with_runs(training_starts, problem.steps),
        problem.with_runs(training_starts, long_steps),
        problem.with_runs(held_back_starts, long_steps),
    )
    for part in problems:
        if part.exact_positions is not None and not np.isfinite(part.exact_positions).all():
            raise RuntimeError(f"there is no position error to tune for: {_UNCONVERGED}")
    return problems


def _first_guesses(problem: Problem, count: int, seed: int) -> Float[np.ndarray, "guesses free"]:
    """Up to `count` vectors that do not diverge: the two standard guesses, then random ones.

    Every other random one is the best that is left. The rest are drawn by lot, whatever their loss,
    since deep valleys have high rims.
    """
    vectors = problem.parameters.guesses(
        problem.propagator, float(problem.dt), _SCREENED * count, seed
    )
    losses = problem.losses(vectors)

    standard_indices = [0, 1]
    random_indices = np.arange(len(standard_indices), len(vectors))
    by_loss = random_indices[np.argsort(losses[random_indices])]
    by_lot = np.random.default_rng(seed).permutation(random_indices)
    by_turns = np.column_stack([by_loss, by_lot]).ravel()
    each_once = dict.fromkeys([*standard_indices, *by_turns])
    stable = [index for index in each_once if np.isfinite(losses[index])]
    return vectors[stable[:count]]


def _best_finalist(finalists: list[AbstractPropagator], problem: Problem) -> AbstractPropagator:
    """The one with the lowest loss; with a coupling, the lowest sum of losses at three energies."""
    scores = np.array([problem.loss_of(finalist) for finalist in finalists])
    if not np.isfinite(scores).any():
        raise _all_failed(problem)
    leader = finalists[int(scores.argmin())]
    if not problem.parameters.has_coupling:
        return leader

    for factor in _ENERGY_FACTORS:
        at_other_energy = problem.at_energy(factor, leader)
        summed = scores + [at_other_energy.loss_of(finalist) for finalist in finalists]
        # An energy that none survives, such as one beyond the table, tells nothing.
        if np.isfinite(summed).any():
            scores = summed
    return finalists[int(scores.argmin())]


def _unless_given_is_better(tuned: AbstractPropagator, held_back: Problem) -> AbstractPropagator:
    """`tuned`, unless the given propagator does as well on the held-back starts."""
    given_loss = float(held_back.loss_of(held_back.propagator))
    tuned_loss = float(held_back.loss_of(tuned))
    if min(given_loss, tuned_loss) == np.inf:
        raise _all_failed(held_back, where=" on the held-back starts")
    return tuned if tuned_loss < given_loss else held_back.propagator


def _all_failed(problem: Problem, where: str = "") -> RuntimeError:
    """The error for a problem that no propagator survives, with the cause for the given one."""
    status = Status(int(problem.run(problem.propagator).status.max()))
    cause = status.message if status != Status.OK else "the energy error or the loss blows up"
    return RuntimeError(
        f"every trial of the tuning diverged or failed{where}. With the given propagator, {cause}"
    )


def _lowest_so_far(
    given_loss: float, trial_losses: Float[np.ndarray, "iterations guesses"]
) -> Float[np.ndarray, " finite"]:
    """The lowest loss before the descents and after each iteration, from the first finite one."""
    lowest_by_iteration = trial_losses.min(axis=1, initial=np.inf)
    lowest = np.minimum.accumulate(np.concatenate([[given_loss], lowest_by_iteration]))
    return lowest[np.isfinite(lowest)]
