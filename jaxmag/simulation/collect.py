"""The last part of a run."""

import numpy as np

from jaxmag.aliases import Real
from jaxmag.checks import namespace, on_device
from jaxmag.models.interface import charge_and_spin
from jaxmag.propagators.snapshot import Snapshot
from jaxmag.simulation.layout import Layout
from jaxmag.simulation.loop import Frames
from jaxmag.simulation.request import Request
from jaxmag.simulation.trajectory import Trajectory


def as_trajectory(
    request: Request, layout: Layout, times: Real, frames: Frames, end: Snapshot
) -> Trajectory:
    """`frames` at `times`, the last of which is that of `end`."""
    model = request.model
    cell = model.cell if model.cell is not None and np.shape(model.cell) == (3, 3) else None

    def for_each_run(value: Real) -> Real:
        xp = namespace(value)
        return xp.broadcast_to(xp.asarray(value, float), layout.shape + np.shape(value))

    shared = {"masses": model.masses, "charges": model.charges, "cell": cell, "dt": request.dt}
    arrays = {
        "times": times,
        **frames._asdict(),
        **{k: x if x is None else for_each_run(x) for k, x in shared.items()},
    }
    arrays, last = on_device((arrays, times[..., -1]))
    return Trajectory(
        **arrays,
        status=end.status,
        final=layout.end.of(end, time=last),
        field=end.field,
        symbols=None if model.symbols is None else tuple(model.symbols),
        **({} if (stated := charge_and_spin(model)) is None else stated._asdict()),
    )
