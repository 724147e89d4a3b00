"""Computing a round of planned points on all cores, in one electronic state."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import numpy as np

from jaxmag.fitting.checkpoints import Writer
from jaxmag.fitting.planning import next_round
from jaxmag.fitting.records import FitSettings, Planned, Sampling, as_points, joined
from jaxmag.models.interface import AbstractModel
from jaxmag.models.probe import Point, Probe
from jaxmag.simulation.progress import counter

_MAX_FAILURES = 0.05  # of the points, and four more
_FIELD_LEVER = 1.4  # the bohr that change the electrons about as much as one B0


def _coordinates(positions: np.ndarray, field: np.ndarray) -> np.ndarray:
    return np.append(positions, _FIELD_LEVER * field)


def _attempt(
    model: AbstractModel,
    settings: FitSettings,
    anchor: Point,
    positions: np.ndarray,
    field: np.ndarray,
) -> tuple[Point | str, int]:
    """The point, or else where and why it failed, and the number of evaluations that it took."""
    probe = Probe(model, dboc=settings.dboc)
    try:
        return probe.warm_start(anchor, positions, field), probe.evaluations
    except ValueError as error:
        return f"at {settings.place(positions, field)}: {error}", probe.evaluations


def sampled(
    model: AbstractModel,
    sampling: Sampling,
    anchors: list[Point],
    keep: Writer[Sampling],
    workers: int,
    shown: bool,
) -> Sampling:
    """The sampling after the planned points, and after as many more rounds as it takes to fill the
    shapes.
    """
    while True:
        sampling = _with_planned(model, sampling, anchors, keep, workers, shown)
        if sampling.enclosed and sampling.points is not None:
            return sampling
        keep(sampling := next_round(sampling))


def _with_planned(
    model: AbstractModel,
    sampling: Sampling,
    anchors: list[Point],
    keep: Writer[Sampling],
    workers: int,
    shown: bool,
) -> Sampling:
    """The sampling with its planned points computed, each in the electronic state of the nearest of
    the `anchors`.

    New points serve as anchors from the next batch on, so the number of workers does not change the
    result.
    """
    settings, total = sampling.settings, len(sampling.planned.fields)
    title = "Sampling" if sampling.enclosed else f"Scouting, round {sampling.rounds}"
    pool, attempt = ThreadPoolExecutor(workers), partial(_attempt, model, settings)
    try:
        with counter(title, total, shown and total > 0) as count:
            while len(sampling.planned.fields):
                batch = [column[: max(8, len(anchors))] for column in sampling.planned[:2]]
                known = np.array(
                    [_coordinates(anchor.positions, anchor.field) for anchor in anchors]
                )
                nearest = [
                    anchors[((known - x) ** 2).sum(axis=1).argmin()]
                    for x in map(_coordinates, *batch)
                ]
                for result, cost in (pool.map if workers > 1 else map)(attempt, nearest, *batch):
                    keep(sampling := _with_result(sampling, result, cost))
                    anchors += [result] if isinstance(result, Point) else []
                    count()
                    if not len(sampling.planned.fields):
                        break
    finally:
        pool.shutdown(cancel_futures=True)
    return sampling


def _with_result(sampling: Sampling, result: Point | str, cost: int) -> Sampling:
    """Steps in between count against `max_points`, at the cost of the last planned points."""
    spare = max(0, sampling.settings.max_points - sampling.evaluations - cost)
    held_out, rest = (
        bool(sampling.planned.held_out[0]),
        Planned(*(column[1:][:spare] for column in sampling.planned)),
    )
    sampling = replace(sampling, planned=rest, evaluations=sampling.evaluations + cost)
    if isinstance(result, Point):
        return replace(sampling, points=joined(sampling.points, as_points([result], [held_out])))
    done, failures = (
        0 if sampling.points is None else len(sampling.points.energies),
        (*sampling.failures, result),
    )
    if len(failures) > 4 + _MAX_FAILURES * done:
        raise ValueError(
            f"the model failed at {len(failures)} of {done + len(failures)} points. Its electronic state may be "
            f"degenerate, or cross another: lower max_energy, or narrow the fields. The last was {result}"
        )
    return replace(sampling, failures=failures)
