"""The second part of a run: which start goes with which field."""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxmag.aliases import Field, Fields
from jaxmag.checks import as_array, as_count, as_flag
from jaxmag.propagators.snapshot import Snapshot
from jaxmag.propagators.state import State
from jaxmag.simulation.trajectory import SweepEnd


class Runs(NamedTuple):
    """What each run has of its own."""

    start: State
    field: Float[Array, "*runs 3"]
    number: Int[Array | np.ndarray, "*runs"]
    copy: Int[Array | np.ndarray, "*runs"]  # counts the runs that share one start


class Layout(NamedTuple):
    """A single run or a batch, whose arrays all lead with `shape`; where it may be computed; and how it ends."""

    runs: Runs
    devices: tuple
    batch_size: int | None
    end: type[Snapshot]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.runs.number.shape


@partial(jax.jit, static_argnums=1)
def _repeated(tree: PyTree, axes: tuple[int, ...]) -> PyTree:
    return jax.tree.map(lambda x: jnp.broadcast_to(x, axes + x.shape), tree)


def _runs(start: State, field: Array, copies: tuple[int, ...]) -> Runs:
    """`field` leads with the first axes of the batch, which has the axes `copies` before those of `start`."""
    start = Snapshot.of(start) if isinstance(start, Snapshot) else start
    shape = copies + start.positions.shape[:-2]
    number = np.arange(math.prod(shape)).reshape(shape)
    if shape:
        field = jnp.broadcast_to(jnp.expand_dims(field, tuple(range(field.ndim - 1, len(shape)))), (*shape, 3))
    copy = np.asarray(number // math.prod(shape[len(copies) :]))
    return Runs(_repeated(start, copies) if copies else start, field, number, copy)


def at_one_field(start: State, field: Field) -> Layout:
    """Every start at `field`."""
    if start.positions.ndim == 2 and not isinstance(start, Snapshot):  # in a batch, a bad start fails its own run alone
        as_array("positions", start.positions), as_array("momenta", start.momenta)
    return Layout(_runs(start, field, ()), tuple(jax.local_devices()), None, Snapshot)


def over_fields(start: State, fields: Fields, paired: object, batch_size: object = None) -> Layout:
    """Every start at every field; or, if `paired` or at the end of a sweep, the starts' first axis with the fields."""
    starts = start.positions.shape[:-2]
    continued = isinstance(start, SweepEnd) and bool(starts)
    if continued and starts[0] != len(fields):
        raise ValueError(f"start is the end of a sweep of {starts[0]} fields, but {len(fields)} fields are given")
    if as_flag("paired", paired) and starts[:1] != (len(fields),):
        raise ValueError(
            f"with paired=True the starts must lead with an axis for the {len(fields)} fields, "
            f"but their positions have shape {start.positions.shape}"
        )
    runs = _runs(start, fields, () if paired or continued else (len(fields),))
    size = None if batch_size is None else as_count("batch_size", batch_size)
    return Layout(runs, tuple(jax.devices()), size, SweepEnd)
