"""Computing a round of planned points on all cores, in one electronic state."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import numpy as np

from jaxmag.models.interface import AbstractModel
from jaxmag.models.probe import Point, Probe
from jaxmag.simulation.progress import counter
from jaxmag.surfaces.checkpoints import Writer
from jaxmag.surfaces.records import Campaign, Planned, Request, as_points, joined

_MAX_FAILURES = 0.05  # of the points, and four more
_FIELD_LEVER = 1.4  # the bohr that change the electrons about as much as one B0


def _coordinates(positions: np.ndarray, field: np.ndarray) -> np.ndarray:
    return np.append(positions, _FIELD_LEVER * field)


def _attempt(
    model: AbstractModel, request: Request, anchor: Point, positions: np.ndarray, field: np.ndarray
) -> tuple[Point | str, int]:
    """The point, or else where and why it failed, and the number of evaluations that it took."""
    probe = Probe(model, dboc=request.dboc)
    try:
        return probe.following(anchor, positions, field), probe.evaluations
    except ValueError as error:
        return f"at {request.place(positions, field)}: {error}", probe.evaluations


def compute_planned(
    model: AbstractModel, campaign: Campaign, anchors: list[Point], keep: Writer[Campaign], workers: int, shown: bool
) -> Campaign:
    """The campaign with its planned points computed, each in the electronic state of the nearest of the `anchors`.

    New points serve as anchors from the next batch on, so the number of workers does not change the result.
    """
    request, total = campaign.request, len(campaign.planned.fields)
    title = "Sampling" if campaign.enclosed else f"Scouting, round {campaign.rounds}"
    pool, attempt = ThreadPoolExecutor(workers), partial(_attempt, model, request)
    try:
        with counter(title, total, shown and total > 0) as count:
            while len(campaign.planned.fields):
                batch = [column[: max(8, len(anchors))] for column in campaign.planned[:2]]
                known = np.array([_coordinates(anchor.positions, anchor.field) for anchor in anchors])
                nearest = [anchors[((known - x) ** 2).sum(axis=1).argmin()] for x in map(_coordinates, *batch)]
                for result, cost in (pool.map if workers > 1 else map)(attempt, nearest, *batch):
                    keep(campaign := _with_result(campaign, result, cost))
                    anchors += [result] if isinstance(result, Point) else []
                    count()
                    if not len(campaign.planned.fields):
                        break
    finally:
        pool.shutdown(cancel_futures=True)
    return campaign


def _with_result(campaign: Campaign, result: Point | str, cost: int) -> Campaign:
    """Steps in between count against `max_points`, at the cost of the last planned points."""
    spare = max(0, campaign.request.max_points - campaign.evaluations - cost)
    held_out, rest = bool(campaign.planned.held_out[0]), Planned(*(column[1:][:spare] for column in campaign.planned))
    campaign = replace(campaign, planned=rest, evaluations=campaign.evaluations + cost)
    if isinstance(result, Point):
        return replace(campaign, points=joined(campaign.points, as_points([result], [held_out])))
    done, failures = 0 if campaign.points is None else len(campaign.points.energies), (*campaign.failures, result)
    if len(failures) > 4 + _MAX_FAILURES * done:
        raise ValueError(
            f"the model failed at {len(failures)} of {done + len(failures)} points. Its electronic state may be "
            f"degenerate, or cross another: lower max_energy, or narrow the fields. The last was {result}"
        )
    return replace(campaign, failures=failures)
