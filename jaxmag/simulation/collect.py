"""The last part of a run: putting its frames together with all else that a `Trajectory` holds."""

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
    """The `frames` at `times`, (*runs, frames), the last of which is that of the state `end`."""
    model = request.model
    has_lattice = model.cell is not None and np.shape(model.cell) == (3, 3)
    stated = charge_and_spin(model)

    def for_each_run(value: Real | None) -> Real | None:
        if value is None:
            return None
        xp = namespace(value)
        return xp.broadcast_to(xp.asarray(value, float), layout.shape + np.shape(value))

    arrays = {
        "times": times,
        **frames._asdict(),
        "masses": for_each_run(model.masses),
        "charges": for_each_run(model.charges),
        "cell": for_each_run(model.cell if has_lattice else None),
        "dt": for_each_run(request.dt),
    }
    arrays, end_time = on_device((arrays, times[..., -1]))
    return Trajectory(
        **arrays,
        status=end.status,
        final=layout.end.of(end, time=end_time),
        field=end.field,
        symbols=None if model.symbols is None else tuple(model.symbols),
        **({} if stated is None else stated._asdict()),
    )
