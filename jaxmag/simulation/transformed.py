"""A run under `jit`, `vmap` or `grad`."""

import math
from functools import partial

import numpy as np

from jaxmag.aliases import Count
from jaxmag.propagators.snapshot import Snapshot
from jaxmag.simulation.batching import map_runs, plan
from jaxmag.simulation.collect import as_trajectory
from jaxmag.simulation.layout import Layout
from jaxmag.simulation.loop import Frames, Loop
from jaxmag.simulation.progress import report_block
from jaxmag.simulation.request import Request
from jaxmag.simulation.trajectory import Trajectory


def _whole(
    request: Request, bar: Count | None, passes: int, start: Snapshot
) -> tuple[Snapshot, Frames]:
    report = None if bar is None else partial(report_block, bar, passes)
    return Loop(*request[:3]).whole(start, request.frames, request.save_every, report)


def run_transformed(
    request: Request, layout: Layout, start: Snapshot, bar: int | None
) -> Trajectory:
    """The runs under `jit`, `vmap` or `grad`, where the caller decides on which device they are."""
    blocks = plan(request.model, math.prod(layout.shape), (), layout.batch_size)
    shared = request, None if bar is None else np.array(bar), blocks.per_device
    end, frames = map_runs(_whole, shared, Snapshot.of(start), blocks, layout.shape)
    times = start.time[..., None] + request.dt * (
        request.save_every * np.arange(request.frames + 1.0)
    )
    return as_trajectory(request, layout, times, frames, end)
