"""`begin` and `advance`: what one run does, applied to every run of a layout."""

import math
from dataclasses import dataclass
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxmag.aliases import Count
from jaxmag.checks import is_traced
from jaxmag.propagators.snapshot import Snapshot
from jaxmag.simulation.batching import map_runs, plan
from jaxmag.simulation.begin import begin_run
from jaxmag.simulation.layout import Layout
from jaxmag.simulation.loop import integrate
from jaxmag.simulation.progress import report_block
from jaxmag.simulation.request import Request
from jaxmag.simulation.trajectory import Trajectory


def begin(request: Request, layout: Layout, slack: float = 1.0) -> Snapshot:
    """The state of every run at its start. `slack` loosens the test of whether a stored evaluation still holds."""
    shared = (request.model, request.propagator, request.dt, np.array(slack))
    blocks = plan(request.model, math.prod(layout.shape), (), layout.batch_size)
    return map_runs(begin_run, shared, layout.runs, blocks, layout.shape)


@dataclass(frozen=True)
class _Run:
    """One run, as a function that compares equal for equal settings, so that `jit` finds it again."""

    passes: int  # how many loops share the progress bar

    def __call__(self, request: Request, wanted: Count, bar: Count | None, start: Snapshot) -> Trajectory:
        model, _, dt, frames, save_every = request
        report = None if bar is None else partial(report_block, bar, 1.0 / (self.passes * max(1, frames)))
        saved, final = integrate(request, start, wanted, report)
        return Trajectory(
            times=start.time + dt * (save_every * jnp.arange(frames + 1)).astype(float),
            **saved._asdict(),
            status=final.status,
            final=final,
            field=start.field,
            masses=jnp.asarray(model.masses),
            charges=jnp.asarray(model.charges),
            symbols=None if model.symbols is None else tuple(model.symbols),
            cell=None if model.cell is None or np.shape(model.cell) != (3, 3) else jnp.asarray(model.cell, float),
            dt=dt,
        )


def advance(request: Request, layout: Layout, start: Snapshot, wanted: int, bar: int | None = None) -> Trajectory:
    """Run for `wanted` frames, in a result with room for `request.frames`. A new `wanted` does not compile anew."""
    # Under a transformation the caller decides where the computation lives.
    devices = () if is_traced((request, start)) or not layout.shape else layout.devices
    blocks = plan(request.model, math.prod(layout.shape), devices, layout.batch_size)
    shared = (request, np.array(wanted), None if bar is None else np.array(bar))
    here = sum(device.process_index == jax.process_index() for device in blocks.devices)
    run = map_runs(_Run(blocks.per_device * max(1, here)), shared, Snapshot.of(start), blocks, layout.shape)
    return eqx.tree_at(lambda run: run.final, run, layout.end.of(run.final))
