"""Calling the model for a list of points. A fit's rounds and a tabulation both do it here."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmag.models.interface import AbstractModel
from jaxmag.models.probe import Point, Probe


class Task(NamedTuple):
    """One point to compute, in the electronic state of `anchor`, or afresh without one."""

    positions: Float[np.ndarray, "atoms 3"]
    field: Float[np.ndarray, "3"]
    anchor: Point | None = None


class Outcome(NamedTuple):
    """The `point` of a task, or None and the model's `error`."""

    point: Point | None
    error: str
    evaluations: int  # more than 1 if the state had to be followed in smaller steps


def _compute(model: AbstractModel, dboc: bool, task: Task) -> Outcome:
    probe = Probe(model, dboc=dboc)
    try:
        if task.anchor is None:
            point = probe.fresh(task.positions, task.field)
        else:
            point = probe.warm_start(task.anchor, task.positions, task.field)
    except ValueError as error:
        return Outcome(point=None, error=str(error), evaluations=probe.evaluations)
    return Outcome(point=point, error="", evaluations=probe.evaluations)


@contextmanager
def compute_points(
    model: AbstractModel, tasks: Sequence[Task], *, dboc: bool = False, workers: int = 1
) -> Iterator[Iterator[Outcome]]:
    """The outcomes of the `tasks`, in their order and as they become ready.

    No task depends on another. Those that have not begun when the block is left are dropped. A
    single worker is the calling thread.
    """
    compute = partial(_compute, model, dboc)
    if workers == 1:
        yield map(compute, tasks)
        return
    pool = ThreadPoolExecutor(workers)
    try:
        yield pool.map(compute, tasks)
    finally:
        pool.shutdown(cancel_futures=True)
