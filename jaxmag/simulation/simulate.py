"""`simulate` and `sweep`: check the input, lay out the batch, run, and collect the result."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmag.aliases import FieldLike, FieldsLike, ModelLike, ScalarLike, Unchecked
from jaxmag.checks import is_traced, known_values
from jaxmag.compiler.jax_errors import is_refusal_by_shard_map
from jaxmag.models.adapter import field_for, fields_for
from jaxmag.models.input_mistakes import raise_at_start
from jaxmag.pacing import next_chunk_size
from jaxmag.propagators.interface import AbstractPropagator
from jaxmag.propagators.snapshot import Snapshot
from jaxmag.propagators.state import State
from jaxmag.simulation.begin import begin
from jaxmag.simulation.chunks import TracedError, run_in_chunks
from jaxmag.simulation.layout import Layout, at_one_field, over_fields, warn_of_slips
from jaxmag.simulation.memory import check_output_fits
from jaxmag.simulation.progress import bar_number, counter
from jaxmag.simulation.request import DEFAULT, Request, as_request, as_start
from jaxmag.simulation.trajectory import SimulationError, Trajectory
from jaxmag.simulation.transformed import run_transformed
from jaxmag.status import Status


def simulate(
    model: ModelLike,
    start: Unchecked[State],
    *,
    field: Unchecked[FieldLike],
    dt: Unchecked[ScalarLike],
    steps: Unchecked[int],
    save_every: Unchecked[int] = 1,
    propagator: Unchecked[AbstractPropagator] = DEFAULT,
    throw: bool = True,
    progress: bool = False,
) -> Trajectory:
    """Integrate dx/dt = p/m and dp/dt = f + W p in one field.

    This works under `jit`, `vmap`, `grad` and `jvp`.

    Args:
        model: A model, or any object with `masses`, `charges` and `evaluate`.
        start: A `State`, a batch of them, or an earlier run's `.final`, which continues that run
            exactly.
        field: In B0: a 3-vector, or a number meaning along z.
        dt: The length of a whole step, in atomic units. A negative one runs backwards.
        steps: How many steps to take; a multiple of `save_every`.
        save_every: The steps from one saved frame to the next.
        propagator: How a step is taken; `EXP()` by default.
        throw: Raise if a run fails. Otherwise it is returned with its `.status`.
        progress: Show a progress bar.

    Returns:
        The start and `steps // save_every` more frames. A batch of starts gives its leading axes to
        every array.

    Raises:
        SimulationError: A run failed. The error's `.run` holds the frames so far.

    Examples:
        >>> import jaxmag as jm
        >>> start = jm.State([[0, 0, 0], [1.45, 0, 0]], [[1.2, 1.0, 0], [-0.6, -0.8, 0]])
        >>> dt = 0.1 * jm.units.fs
        >>> run = simulate(jm.heh_plus(), start, field=10.0, dt=dt, steps=240, save_every=24)
        >>> run.positions.shape
        (11, 2, 3)
    """
    request = as_request(model, propagator, dt, steps, save_every)
    start = as_start(request.model, start)
    layout = at_one_field(start, field_for(request.model, field))
    return _run(request, layout, throw, progress)


def sweep(
    model: ModelLike,
    start: Unchecked[State],
    *,
    fields: Unchecked[FieldsLike],
    dt: Unchecked[ScalarLike],
    steps: Unchecked[int],
    save_every: Unchecked[int] = 1,
    propagator: Unchecked[AbstractPropagator] = DEFAULT,
    throw: bool = False,
    progress: bool = False,
    batch_size: Unchecked[int | None] = None,
    paired: Unchecked[bool] = False,
) -> Trajectory:
    """`simulate` at each of many fields. The runs are shared among all of JAX's devices.

    Args:
        model: A model, or any object with `masses`, `charges` and `evaluate`.
        start: A `State` or a batch of them, each of which runs at every field. A sweep's `.final`
            is always paired, so it continues each run at its own field.
        fields: In B0: shape (n, 3), or (n,) for fields along z.
        dt: The length of a whole step, in atomic units.
        steps: How many steps to take; a multiple of `save_every`.
        save_every: The steps from one saved frame to the next.
        propagator: How a step is taken; `EXP()` by default.
        throw: Raise if any run fails. By default a failure is marked in `.status`, and spares the
            other runs.
        progress: Show a progress bar.
        batch_size: How many runs a device vectorises at once.
        paired: The starts' first axis goes with the fields, as in the result of `ensemble(...,
            fields=fields)`.

    Returns:
        The runs, whose arrays lead with the axes (fields, starts).

    Examples:
        >>> import jaxmag as jm
        >>> start = jm.State([[0, 0, 0], [1.45, 0, 0]], [[1.2, 1.0, 0], [-0.6, -0.8, 0]])
        >>> dt = 0.1 * jm.units.fs
        >>> runs = sweep(jm.heh_plus(), start, fields=[0.1, 1, 10], dt=dt, steps=240, save_every=24)
        >>> runs.positions.shape
        (3, 11, 2, 3)
    """
    request = as_request(model, propagator, dt, steps, save_every)
    start = as_start(request.model, start)
    layout = over_fields(start, fields_for(request.model, fields), paired, batch_size)
    return _run(request, layout, throw, progress)


def _run(request: Request, layout: Layout, throw: bool, progress: bool) -> Trajectory:
    remedy = (
        "Raise save_every, run fewer fields or steps at a time, or stream to a file with "
        "simulate_to_file"
    )
    n_runs = math.prod(layout.shape)
    check_output_fits(n_runs, request.frames + 1, len(request.model.masses), remedy)
    warn_of_slips(request, layout)

    with _explaining_shard_map():
        began = time.perf_counter()
        start = begin(request, layout)
        seconds_per_evaluation = time.perf_counter() - began
        if throw and not layout.shape:
            raise_at_start(request.model, start.positions, start.field, start.status)

        # The start is one evaluation of the model with much overhead, so the first chunk is short.
        seconds_per_step = request.propagator.evaluations * seconds_per_evaluation
        run = _from_start(request, layout, start, progress, next_chunk_size(1, seconds_per_step))
    return _raise_on_failure(run) if throw else run


def _from_start(
    request: Request, layout: Layout, start: Snapshot, progress: bool, first_steps: float
) -> Trajectory:
    """The runs in chunks if all their values are known, and else as one traced loop."""
    if not is_traced((request, start)):
        with suppress(TracedError), counter("Simulating", request.steps, progress) as count_steps:
            return run_in_chunks(request, layout, start, count_steps, first_steps)
    with bar_number() if progress else nullcontext() as bar:
        return run_transformed(request, layout, start, bar)


@contextmanager
def _explaining_shard_map() -> Iterator[None]:
    """Put a remedy in place of the error that a run meets inside a user's `shard_map`."""
    try:
        yield
    except (TypeError, ValueError) as error:
        if not is_refusal_by_shard_map(error):
            raise
        raise ValueError(
            "a run inside jax.shard_map needs check_vma=False. `sweep` uses all devices without "
            "shard_map"
        ) from error


def _raise_on_failure(run: Trajectory) -> Trajectory:
    if is_traced(run.status):
        return _raise_when_computed(run)
    if np.any(np.asarray(run.status) != Status.OK):
        raise SimulationError(known_values(run))
    return run


def _raise_when_computed(run: Trajectory) -> Trajectory:
    """A traced `run`, whose arrays raise when they are computed if it has failed.

    Each is multiplied by a 1 that has passed the check. So none of them, nor a derivative, can be
    had without it, and those that are not used are still not computed.
    """
    messages = [status.message for status in Status]
    checked_one = eqx.branched_error_if(jnp.ones(()), run.status != 0, run.status, messages)

    def checked(array: Array | np.ndarray) -> Array | np.ndarray:
        if not jnp.issubdtype(array.dtype, jnp.number):
            return array
        return array * checked_one.astype(array.dtype)

    return jax.tree.map(checked, run)
