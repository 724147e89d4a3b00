"""`simulate` and `sweep`."""

from typing import Any

import equinox as eqx
import numpy as np

from jaxmag.checks import as_field, as_fields, is_traced
from jaxmag.propagators.exp import EXP
from jaxmag.propagators.interface import AbstractPropagator
from jaxmag.propagators.state import State
from jaxmag.simulation.job import Job
from jaxmag.simulation.memory import check_output_fits
from jaxmag.simulation.trajectory import SimulationError, Trajectory
from jaxmag.status import Status, raise_if_known


def simulate(
    model: Any,
    start: State,
    *,
    field: Any,
    dt: Any,
    steps: int,
    save_every: int = 1,
    propagator: AbstractPropagator = EXP(),
    throw: bool = True,
    progress: bool = False,
) -> Trajectory:
    """Integrate dx/dt = p/m and dp/dt = f + W p for `steps` steps of `dt`, saving every `save_every` steps.

    `field` is a 3-vector, or a number meaning along z. `start` is a `State`, a batch of them, or an earlier run's
    `.final`. A run that fails raises a `SimulationError`; with `throw=False` it is returned with its `.status`.
    This works under `jit`, `vmap`, `grad` and `jvp`.

    >>> import jaxmag as jm
    >>> start = jm.State([[0, 0, 0], [1.45, 0, 0]], [[1.2, 1.0, 0], [-0.6, -0.8, 0]])
    >>> simulate(jm.heh_plus(), start, field=10.0, dt=0.1 * jm.units.fs, steps=240, save_every=24).positions.shape
    (11, 2, 3)
    """
    return _run(Job(model, start, as_field(field), dt, steps, save_every, propagator), throw, progress)


def sweep(
    model: Any,
    start: State,
    *,
    fields: Any,
    dt: Any,
    steps: int,
    save_every: int = 1,
    propagator: AbstractPropagator = EXP(),
    throw: bool = False,
    progress: bool = False,
    batch_size: int | None = None,
) -> Trajectory:
    """`simulate` at each of `fields`, of shape (n,) or (n, 3). The result leads with the axes (fields, starts).

    One failure does not stop the rest: each run has its `.status`. The runs are shared among all of JAX's devices,
    and each device vectorises `batch_size` of them at a time. A sweep's `.final` continues each run at its own field.
    """
    return _run(Job(model, start, as_fields(fields), dt, steps, save_every, propagator, batch_size), throw, progress)


def _run(job: Job, throw: bool, progress: bool) -> Trajectory:
    remedy = "Raise save_every, run fewer fields or steps at a time, or stream to a file with simulate_to_file"
    check_output_fits(job.runs, job.frames + 1, len(job.model.masses), remedy)
    start = job.begin()
    if throw and not job.shape:
        raise_if_known(start.status)
    run = job.finish(start, progress)
    return raise_on_failure(run) if throw else run


def raise_on_failure(run: Trajectory) -> Trajectory:
    if is_traced(run.status):
        return eqx.branched_error_if(run, run.status != 0, run.status, [status.message for status in Status])
    if np.any(np.asarray(run.status) != Status.OK):
        raise SimulationError(run)
    return run
