"""Working through the planned points, round after round, in one electronic state.

Each point is warm-started from the nearest "anchor", a point that was computed before, and then
becomes an anchor itself.
"""

from dataclasses import replace

import numpy as np

from jaxmag.fitting.checkpoints import Writer
from jaxmag.fitting.computing import Outcome, Task, compute_points
from jaxmag.fitting.planning import plan_next_round
from jaxmag.fitting.records import Planned, Sampling, as_points, concatenate_points
from jaxmag.models.interface import AbstractModel
from jaxmag.models.probe import Point
from jaxmag.simulation.progress import counter

# All are tuned. The model may fail at this many points, and at this share of the others.
_FREE_FAILURES = 4
_FAILURE_SHARE = 0.05
_BOHR_PER_FIELD = 1.4  # a move of this many bohr changes the electrons about as much as one B0
_MIN_BATCH = 8


def sample(
    model: AbstractModel,
    sampling: Sampling,
    anchors: list[Point],
    checkpoint: Writer[Sampling],
    workers: int,
    progress: bool,
) -> Sampling:
    """Compute the planned points, and further rounds until one has filled the shapes.

    The new points are appended to `anchors`.
    """
    while True:
        sampling = _compute_round(model, sampling, anchors, checkpoint, workers, progress)
        if sampling.enclosed and sampling.points is not None:
            return sampling
        sampling = plan_next_round(sampling)
        checkpoint(sampling)


def _compute_round(
    model: AbstractModel,
    sampling: Sampling,
    anchors: list[Point],
    checkpoint: Writer[Sampling],
    workers: int,
    progress: bool,
) -> Sampling:
    """Compute the planned points, in batches that each double the number of anchors.

    New points serve as anchors only from the next batch on, so the number of workers does not
    change the result.
    """
    title = "Sampling" if sampling.enclosed else f"Scouting, round {sampling.rounds}"
    total = sampling.planned.n_points
    dboc = sampling.settings.dboc
    with counter(title, total, progress and total > 0) as advance:
        while sampling.planned.n_points:
            batch = sampling.planned.select(slice(max(_MIN_BATCH, len(anchors))))
            tasks = _from_nearest_anchors(batch, anchors)
            with compute_points(model, tasks, dboc=dboc, workers=workers) as outcomes:
                for outcome in outcomes:
                    sampling = _with_outcome(sampling, outcome)
                    checkpoint(sampling)
                    if outcome.point is not None:
                        anchors.append(outcome.point)
                    advance()
                    if not sampling.planned.n_points:  # max_points may end a batch early
                        break
    return sampling


def _joint_coordinates(positions: np.ndarray, field: np.ndarray) -> np.ndarray:
    """The 3N + 3 coordinates in which the distance between two points is measured."""
    return np.append(positions, _BOHR_PER_FIELD * field)


def _from_nearest_anchors(batch: Planned, anchors: list[Point]) -> list[Task]:
    of_anchors = np.array([_joint_coordinates(point.positions, point.field) for point in anchors])
    tasks = []
    for positions, field in zip(batch.positions, batch.fields, strict=True):
        differences = of_anchors - _joint_coordinates(positions, field)
        nearest = (differences**2).sum(axis=1).argmin()
        tasks.append(Task(positions, field, anchors[nearest]))
    return tasks


def _with_outcome(sampling: Sampling, outcome: Outcome) -> Sampling:
    """Move the first planned point to the computed ones, or to the failures.

    A point takes several evaluations if the step from its anchor had to be bisected. All count
    against `max_points`, so planned points that can no longer be paid for are dropped from the end.
    """
    planned = sampling.planned
    affordable = max(0, sampling.evaluations_left - outcome.evaluations)
    sampling = replace(
        sampling,
        planned=planned.select(slice(1, 1 + affordable)),
        evaluations=sampling.evaluations + outcome.evaluations,
    )
    if outcome.point is not None:
        new = as_points(outcome.point, held_out=bool(planned.held_out[0]))
        return replace(sampling, points=concatenate_points(sampling.points, new))

    where = sampling.settings.describe_point(planned.positions[0], planned.fields[0])
    failures = (*sampling.failures, f"at {where}: {outcome.error}")
    n_computed = 0 if sampling.points is None else len(sampling.points.energies)
    if len(failures) > _FREE_FAILURES + _FAILURE_SHARE * n_computed:
        raise ValueError(
            f"the model failed at {len(failures)} of {n_computed + len(failures)} points. Its "
            "electronic state may be degenerate, or cross another: lower max_energy, or narrow "
            f"the fields. The last was {failures[-1]}"
        )
    return replace(sampling, failures=failures)
