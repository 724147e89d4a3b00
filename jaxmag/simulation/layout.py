"""The second part of a run: which start goes with which field."""

import math
import warnings
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmag.aliases import Field, Fields, Real
from jaxmag.checks import as_array, as_count, as_flag, is_traced, namespace, on_device
from jaxmag.models.input_mistakes import warn_of_angstrom
from jaxmag.propagators.snapshot import Snapshot
from jaxmag.propagators.state import State
from jaxmag.simulation.request import DEFAULT, Request
from jaxmag.simulation.trajectory import SweepEnd


class Runs(NamedTuple):
    """What each run has of its own."""

    start: State
    field: Float[Array, "*runs 3"]
    number: Int[Array | np.ndarray, "*runs"]
    copy: Int[Array | np.ndarray, "*runs"]  # counts the runs that share one start


class Layout(NamedTuple):
    """A single run or a batch, whose arrays all lead with `shape`; where it may be computed; and
    how it ends.
    """

    runs: Runs
    devices: tuple
    batch_size: int | None
    end: type[Snapshot]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.runs.number.shape


def _broadcast(x: Real, shape: tuple[int, ...]) -> Real:
    return namespace(x).broadcast_to(x, shape)


def _runs(start: State, field: Array, copies: tuple[int, ...]) -> Runs:
    """`field` leads with the first axes of the batch, which has the axes `copies` before those of
    `start`.
    """
    start = Snapshot.of(start) if isinstance(start, Snapshot) else start
    shape = copies + start.positions.shape[:-2]
    number = np.arange(math.prod(shape)).reshape(shape)
    own = field if is_traced(field) else np.asarray(field)
    own = _broadcast(
        own.reshape(*field.shape[:-1], *[1] * (len(shape) + 1 - field.ndim), 3), (*shape, 3)
    )
    start = jax.tree.map(lambda x: _broadcast(x, copies + x.shape), start) if copies else start
    return Runs(
        on_device(start),
        on_device(own),
        number,
        np.asarray(number // math.prod(shape[len(copies) :])),
    )


def warn_of_slips(request: Request, layout: Layout) -> None:
    """Of a fresh start in angstrom, and of a run that goes on with the default in place of its own
    propagator.
    """
    if not isinstance(start := layout.runs.start, Snapshot):
        return warn_of_angstrom(request.model, start.positions, layout.runs.field)
    known = request.propagator is DEFAULT and not is_traced(start.method)
    if known and not np.isin(start.method, [0, DEFAULT.fingerprint]).all():
        warnings.warn(
            "the method has changed: this start is the end of a run with another propagator, and goes on with the "
            "default, EXP(), which may need a much shorter step. Pass propagator=",
            stacklevel=4,
        )


def _require_known_size(*arrays: Array) -> None:
    if any(jax.export.is_symbolic_dim(size) for array in arrays for size in array.shape):
        raise ValueError(
            "a batch of runs needs a known size. To export one of any size, apply jax.vmap to a single `simulate`"
        )


def at_one_field(start: State, field: Field) -> Layout:
    """Every start at `field`."""
    _require_known_size(start.positions)
    # in a batch, a bad start fails its own run alone
    if start.positions.ndim == 2 and not isinstance(start, Snapshot):
        as_array("positions", start.positions), as_array("momenta", start.momenta)
    return Layout(_runs(start, field, ()), tuple(jax.local_devices()), None, Snapshot)


def over_fields(start: State, fields: Fields, paired: object, batch_size: object = None) -> Layout:
    """Every start at every field; or, if `paired` or at the end of a sweep, the starts' first axis
    with the fields.
    """
    _require_known_size(start.positions, fields)
    starts = start.positions.shape[:-2]
    continued = isinstance(start, SweepEnd) and bool(starts)
    if continued and starts[0] != len(fields):
        raise ValueError(
            f"start is the end of a sweep of {starts[0]} fields, but {len(fields)} fields are given"
        )
    if as_flag("paired", paired) and starts[:1] != (len(fields),):
        raise ValueError(
            f"with paired=True the starts must lead with an axis for the {len(fields)} fields, "
            f"but their positions have shape {start.positions.shape}"
        )
    runs = _runs(start, fields, () if paired or continued else (len(fields),))
    size = None if batch_size is None else as_count("batch_size", batch_size)
    return Layout(runs, tuple(jax.devices()), size, SweepEnd)
