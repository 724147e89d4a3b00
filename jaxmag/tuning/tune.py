"""`tune`."""

import dataclasses
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxmag.checks import as_array, as_count, as_field, as_fields, as_real, as_scalar
from jaxmag.propagators.interface import AbstractPropagator
from jaxmag.propagators.state import State
from jaxmag.simulation.job import Job
from jaxmag.simulation.progress import counter
from jaxmag.status import Status, raise_if_known
from jaxmag.tuning.parameters import Parameters
from jaxmag.tuning.problem import Errors, Problem, energy_loss

# The default stages in a training run, and iterations. A coupling alone is found quickly, but its resonances with
# the vibration grow slowly, and a short run would settle at the edge of one.
_SCHEME_EFFORT, _COUPLING_EFFORT = (1200, 250), (9600, 25)
_LONGER = 8  # the finalists run this many times as long, since an instability can take time to show
_SCREENED = 24  # candidates tried for each first guess


@dataclasses.dataclass(frozen=True)
class Tuning:
    """The tuned `propagator`, and how it does on starts that it was not trained on.

    `errors` and `given_errors` hold `.energy` (hartree) and `.position` (bohr) for each of `fields`, over `steps`
    steps of `dt`. `losses` is the lowest training loss so far, by iteration; `trial_losses` has a column per guess.
    """

    propagator: Any
    losses: np.ndarray
    trial_losses: np.ndarray
    errors: Errors
    given_errors: Errors
    fields: np.ndarray
    dt: float
    steps: int

    def __repr__(self) -> str:
        lines = [f"Tuning of {type(self.propagator).__name__}: errors on unseen starts, given -> tuned"]
        for field, *row in zip(self.fields, *self.given_errors, *self.errors, strict=True):
            energy, position, new_energy, new_position = (f"{x:.2e}" if np.isfinite(x) else "failed" for x in row)
            lines.append(
                f"  {np.linalg.norm(field):g} B0: energy {energy} -> {new_energy} hartree, "
                f"position {position} -> {new_position} bohr"
            )
        return "\n".join(lines)


def tune(
    model: Any,
    starts: State,
    *,
    field: Any,
    dt: Any,
    propagator: AbstractPropagator,
    parameters: Sequence[str] | str | None = None,
    steps: int | None = None,
    iterations: int | None = None,
    guesses: int = 16,
    optimizer: Any = None,
    loss: Callable = energy_loss,
    unseen: State | None = None,
    seed: int = 0,
    progress: bool = False,
) -> Tuning:
    """Tune a propagator's coefficients, and ACM's coupling, by gradient descent through the simulation.

    The scheme keeps its K, and is palindromic. The result is never worse than `propagator`, which is returned itself
    unless the tuned one has the lower loss both on `starts` and on the unseen starts.

    - `field`: one field, or several with shape (n,) or (n, 3). Three numbers are one vector.
    - `parameters`: "scheme", "coupling" or both; by default all that the propagator has.
    - `steps` and `iterations`: of a training run and of a descent; by default 1200/K and 250, or 9600/K and 25
      for a coupling alone.
    - `guesses`: the descents. They start from the given parameters, from K equal Verlet steps, and from the best
      of a random search with `seed`.
    - `optimizer`: any Optax optimiser; by default BFGS with bounded steps.
    - `loss`: maps a `Trajectory` with the axes (fields, starts) to a number; by default the log of the energy's
      variance.
    - `unseen`: the starts for the report. By default the last quarter of `starts` is held back, or, with fewer than
      four starts, the points that their orbits reach after the training runs have ended.
    """
    from jaxmag.tuning.bfgs import bounded_bfgs
    from jaxmag.tuning.descent import descend

    fields = as_field(field)[None] if np.shape(field) in ((), (3,)) else as_fields(as_real("field", field))
    starts = _batch(starts)
    for status in np.ravel(Job(model, starts, fields, dt, 0, 1, propagator).begin().status):
        raise_if_known(status)
    if not propagator.conserves_energy:
        raise ValueError("a thermostat cannot be tuned: tune the propagator inside it")
    free, guesses = Parameters.of(propagator, parameters), as_count("guesses", guesses)
    stages, usual = _COUPLING_EFFORT if free.coupling and not free.kicks else _SCHEME_EFFORT
    steps = as_count("steps", max(20, stages // propagator.scheme.stages) if steps is None else steps)
    iterations = as_count("iterations", usual if iterations is None else iterations)

    if unseen is None and (held_back := len(starts.positions) // 4):
        starts, unseen = (jax.tree.map(lambda x: x[part], starts) for part in np.s_[:-held_back, -held_back:])  # noqa: B023
    training = Problem(model, starts, fields, as_array("dt", as_scalar("dt", dt)), propagator, free, loss, steps)
    longer = dataclasses.replace(training, steps=_LONGER * steps)
    if unseen is None:
        end = longer.converged().final
        unseen = State(end.positions[0], end.momenta[0])
    validation = dataclasses.replace(longer, starts=_batch(unseen))

    given_loss = float(training.loss_of(propagator))
    finalists, trial_losses = [propagator], np.empty((0, guesses))
    if not free.size:
        warnings.warn("there is nothing to tune: a scheme with K = 1 has no free coefficient", stacklevel=2)
    elif len(first := _first_guesses(training, guesses, seed)):
        if optimizer is None:
            optimizer = bounded_bfgs()
        with counter("Tuning", iterations, progress) as count:
            vectors, trial_losses = descend(training, first, optimizer, iterations, count)
        built = (free.build(propagator, vector) for vector in vectors)
        finalists += [p for p in built if training.loss_of(p) < given_loss]

    scores = [float(longer.loss_of(finalist)) for finalist in finalists]
    if not np.isfinite(min(scores)):
        status = Status(int(longer.run(propagator).status.max()))
        cause = status.message if status != Status.OK else "the energy error or the loss blows up"
        raise RuntimeError(f"every trial of the tuning diverged or failed. With the given propagator, {cause}")
    best = finalists[int(np.argmin(scores))]
    if validation.loss_of(best) > validation.loss_of(propagator):
        best = propagator

    converged = validation.converged()
    losses = np.minimum.accumulate(np.concatenate([[given_loss], trial_losses.min(axis=1, initial=np.inf)]))
    errors, given_errors = validation.errors(best, converged), validation.errors(propagator, converged)
    losses = losses[np.isfinite(losses)]
    return Tuning(best, losses, trial_losses, errors, given_errors, np.asarray(fields), float(dt), validation.steps)


def _batch(starts: State) -> State:
    if not isinstance(starts, State):
        raise TypeError(f"starts must be a State, with a leading axis for a batch, got {type(starts).__name__}")
    return State(*(x.reshape(-1, *x.shape[-2:]) for x in (starts.positions, starts.momenta)))


def _first_guesses(problem: Problem, count: int, seed: int) -> np.ndarray:
    """Up to `count` vectors that do not diverge: the two standard guesses, then random ones.

    Every other random one is the best that is left. The rest ignore the loss, since deep valleys have high rims.
    """
    candidates = problem.parameters.guesses(problem.propagator, float(problem.dt), _SCREENED * count, seed)
    losses = problem.losses(candidates)
    by_loss, by_lot = 2 + np.argsort(losses[2:]), 2 + np.random.default_rng(seed).permutation(len(losses) - 2)
    order = np.array(list(dict.fromkeys([0, 1, *np.column_stack([by_loss, by_lot]).ravel()])))
    return candidates[order[np.isfinite(losses[order])][:count]]
