"""A checked request for runs, which can be advanced all at once or piece by piece."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmag.checks import as_array, as_count, as_particles, as_scalar, is_traced
from jaxmag.models.functions import as_model
from jaxmag.propagators.interface import AbstractPropagator
from jaxmag.propagators.state import State, check_atoms
from jaxmag.simulation.batching import map_runs, plan
from jaxmag.simulation.loop import integrate
from jaxmag.simulation.progress import bar_number, report_block
from jaxmag.simulation.snapshot import Snapshot, begin
from jaxmag.simulation.trajectory import Trajectory


@dataclass(frozen=True)
class _Run:
    """One run, as a function that compares equal for equal settings, so that `jit` finds it again."""

    frames: int
    save_every: int
    passes: int = 1  # how many loops share the progress bar

    def __call__(
        self, model: Any, propagator: Any, dt: Array, wanted: Array, bar: Array | None, start: Snapshot
    ) -> Trajectory:
        report = None if bar is None else partial(report_block, bar, 1.0 / (self.passes * max(1, self.frames)))
        saved, final = integrate(model, propagator, dt, start, self.frames, self.save_every, wanted, report)
        times = start.time + dt * (self.save_every * jnp.arange(self.frames + 1)).astype(float)
        symbols = getattr(model, "symbols", None)
        symbols = None if symbols is None else tuple(symbols)
        return Trajectory(times, *saved, final.status, final, start.field, model.masses, model.charges, symbols)


@eqx.filter_jit
def _call(function: Any, *arguments: Any) -> Any:
    return function(*arguments)


@partial(jax.jit, static_argnums=(1, 2))
def _flatten(tree: Any, axes: int, repeats: int = 1) -> Any:
    """Merge the leading `axes` axes into one, and repeat the whole along it."""
    return jax.tree.map(lambda x: jnp.broadcast_to(x, (repeats, *x.shape)).reshape(-1, *x.shape[axes:]), tree)


class Job:
    """`field` has shape (3,) for `simulate` and (n, 3) for `sweep`. `shape` is that of the batch of runs."""

    def __init__(
        self,
        model: Any,
        start: State,
        field: Array,
        dt: Any,
        steps: Any,
        save_every: Any,
        propagator: AbstractPropagator,
        batch_size: int | None = None,
    ) -> None:
        self.model, self.field, self.propagator = as_model(model), field, propagator
        as_particles(self.model.masses, self.model.charges)
        if not isinstance(propagator, AbstractPropagator):
            raise TypeError(f"propagator must be an instance such as jaxmag.EXP(), got {propagator!r:.60}")
        self.dt = as_array("dt", as_scalar("dt", dt))
        if not is_traced(self.dt) and np.asarray(self.dt) == 0.0:
            raise ValueError("dt must not be zero")
        self.steps, self.save_every = as_count("steps", steps, minimum=0), as_count("save_every", save_every)
        if self.steps % self.save_every:
            raise ValueError(f"steps ({self.steps}) must be a multiple of save_every ({self.save_every})")
        self.frames = self.steps // self.save_every
        self.batch_size = None if batch_size is None else as_count("batch_size", batch_size)

        if not (hasattr(start, "positions") and hasattr(start, "momenta")):
            raise TypeError(f"start must be a State(positions, momenta), got {type(start).__name__}")
        self.start = start if isinstance(start, Snapshot) else State(start.positions, start.momenta)
        check_atoms(self.model, self.start.positions)
        starts = self.start.positions.shape[:-2]
        self.swept = field.ndim == 2
        self.paired = self.swept and bool(starts) and isinstance(start, Snapshot) and start.swept
        if self.paired and starts[0] != len(field):
            raise ValueError(f"start is the end of a sweep of {starts[0]} fields, but {len(field)} fields are given")
        self.shape = starts if self.paired else field.shape[:-1] + starts
        self.runs = math.prod(self.shape)
        if not self.shape and not isinstance(start, Snapshot):
            as_array("positions", self.start.positions), as_array("momenta", self.start.momenta)

    def begin(self) -> Snapshot:
        shared = (self.model, self.propagator, self.dt)
        if not self.shape:
            return _call(begin, *shared, (self.start, self.field, np.zeros((), np.int64)))
        axes = self.start.positions.ndim - 2
        starts = _flatten(self.start, axes, len(self.field) if self.swept and not self.paired else 1)
        fields = self.field.reshape(-1, 3)
        runs = (starts, jnp.repeat(fields, self.runs // len(fields), axis=0), np.arange(self.runs))
        layout = plan(self.model, self.runs, (), self.batch_size)
        return map_runs(begin, shared, runs, layout, self.shape).marked(swept=self.swept)

    def finish(self, start: Snapshot, progress: bool) -> Trajectory:
        if not progress:
            return self.advance(start, self.frames, self.frames)
        with bar_number() as number:
            return jax.block_until_ready(self.advance(start, self.frames, self.frames, np.array(number)))

    def advance(self, start: Snapshot, frames: int, wanted: int, bar: np.ndarray | None = None) -> Trajectory:
        """Run for `wanted` frames, in a result with room for `frames`. Only a new `frames` compiles anew."""
        shared = (self.model, self.propagator, self.dt, np.array(wanted), bar)
        if not self.shape:
            return _call(_Run(frames, self.save_every), *shared, start)
        # Under a transformation the caller decides where the computation lives.
        devices = () if is_traced(start) else tuple(jax.devices() if self.swept else jax.local_devices())
        layout = plan(self.model, self.runs, devices, self.batch_size)
        here = sum(device.process_index == jax.process_index() for device in layout.devices)
        run = _Run(frames, self.save_every, layout.blocks * max(1, here))
        result = map_runs(run, shared, _flatten(start.marked(swept=False), len(self.shape)), layout, self.shape)
        return eqx.tree_at(lambda runs: runs.final, result, result.final.marked(swept=self.swept))
