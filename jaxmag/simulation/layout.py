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
    """What each run has of its own. Every array leads with the axes of the batch."""

    start: State
    field: Float[Array, "*runs 3"]
    number: Int[Array | np.ndarray, "*runs"]  # counts through the whole batch
    copy: Int[Array | np.ndarray, "*runs"]  # counts through the runs that share one start


class Layout(NamedTuple):
    """A single run or a batch, and where it may be computed."""

    runs: Runs
    devices: tuple
    batch_size: int | None  # the user's wish for the runs in a block
    end: type[Snapshot]  # the class of the result's `.final`

    @property
    def shape(self) -> tuple[int, ...]:
        """The axes of the batch; none for a single run."""
        return self.runs.number.shape


def at_one_field(start: State, field: Field) -> Layout:
    """Every start at `field`."""
    _require_known_size(start.positions)
    # A single start that is not finite is refused. In a batch, it fails its own run alone.
    if start.positions.ndim == 2 and not isinstance(start, Snapshot):
        as_array("positions", start.positions)
        as_array("momenta", start.momenta)
    runs = _runs(start, field, copy_axes=())
    return Layout(runs=runs, devices=tuple(jax.local_devices()), batch_size=None, end=Snapshot)


def over_fields(start: State, fields: Fields, paired: object, batch_size: object = None) -> Layout:
    """Every start at every field, with the axes (fields, starts).

    If `paired`, or if `start` is the end of a sweep, its own first axis goes with the fields.
    """
    _require_known_size(start.positions, fields)
    start_axes = start.positions.shape[:-2]
    continues_sweep = isinstance(start, SweepEnd) and bool(start_axes)
    if continues_sweep and start_axes[0] != len(fields):
        raise ValueError(
            f"start is the end of a sweep of {start_axes[0]} fields, "
            f"but {len(fields)} fields are given"
        )
    if as_flag("paired", paired) and start_axes[:1] != (len(fields),):
        raise ValueError(
            f"with paired=True the starts must lead with an axis for the {len(fields)} fields, "
            f"but their positions have shape {start.positions.shape}"
        )

    copy_axes = () if paired or continues_sweep else (len(fields),)
    runs = _runs(start, fields, copy_axes)
    block_size = None if batch_size is None else as_count("batch_size", batch_size)
    return Layout(runs=runs, devices=tuple(jax.devices()), batch_size=block_size, end=SweepEnd)


def _require_known_size(*arrays: Array) -> None:
    sizes = [size for array in arrays for size in array.shape]
    if any(jax.export.is_symbolic_dim(size) for size in sizes):
        raise ValueError(
            "a batch of runs needs a known size. To export one of any size, apply jax.vmap to a "
            "single `simulate`"
        )


def _broadcast(array: Real, shape: tuple[int, ...]) -> Real:
    """In NumPy where the values are known, which compiles nothing."""
    return namespace(array).broadcast_to(array, shape)


def _runs(start: State, field: Array, copy_axes: tuple[int, ...]) -> Runs:
    """The batch whose axes are the `copy_axes`, along which `start` is repeated, and then its own.

    `field` is one vector for all, or has one for each index of the batch's first axis.
    """
    if isinstance(start, Snapshot):
        start = Snapshot.of(start)  # a `SweepEnd` has done its job, and would compile anew
    start_axes = start.positions.shape[:-2]
    shape = copy_axes + start_axes

    field_axes = field.shape[:-1]
    later_axes = (1,) * (len(shape) - len(field_axes))
    fields = field if is_traced(field) else np.asarray(field)
    fields = _broadcast(fields.reshape(*field_axes, *later_axes, 3), (*shape, 3))
    if copy_axes:
        start = jax.tree.map(lambda array: _broadcast(array, copy_axes + array.shape), start)

    number = np.arange(math.prod(shape)).reshape(shape)
    copy = np.asarray(number // math.prod(start_axes))
    return Runs(start=on_device(start), field=on_device(fields), number=number, copy=copy)


def warn_of_slips(request: Request, layout: Layout) -> None:
    """Warn of a fresh start in angstrom, or of a continued run whose propagator was forgotten."""
    start = layout.runs.start
    if not isinstance(start, Snapshot):
        warn_of_angstrom(request.model, start.positions, layout.runs.field)
        return
    if request.propagator is not DEFAULT or is_traced(start.method):
        return
    unknown_or_default = np.isin(start.method, [0, DEFAULT.fingerprint])
    if not unknown_or_default.all():
        warnings.warn(
            "the method has changed: this start is the end of a run with another propagator, and "
            "goes on with the default, EXP(), which may need a much shorter step. Pass propagator=",
            stacklevel=4,
        )
