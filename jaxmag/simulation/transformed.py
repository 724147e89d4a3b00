"""Runs under `jit`, `vmap` or `grad`: the whole time loop becomes part of the caller's program."""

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


def run_transformed(
    request: Request, layout: Layout, start: Snapshot, bar: int | None
) -> Trajectory:
    """The runs from `start`, on whichever device the caller's program is.

    `bar` is the number of the progress bar, if there is one.
    """
    blocks = plan(request.model, math.prod(layout.shape), (), layout.batch_size)
    # As an array the number is data, so that a new bar needs no new compilation.
    bar_as_data = None if bar is None else np.array(bar)
    shared = (request, bar_as_data, blocks.per_device)
    end, frames = map_runs(_whole_run, shared, Snapshot.of(start), blocks, layout.shape)

    steps_at_frames = request.save_every * np.arange(request.frames + 1.0)
    times = start.time[..., None] + request.dt * steps_at_frames
    return as_trajectory(request, layout, times, frames, end)


def _whole_run(
    request: Request, bar: Count | None, passes: int, start: Snapshot
) -> tuple[Snapshot, Frames]:
    """One run. A batch goes through the loop in several `passes`, which share the bar."""
    report = None if bar is None else partial(report_block, bar, passes)
    loop = Loop(request.model, request.propagator, request.dt)
    return loop.whole(start, request.frames, request.save_every, report)
