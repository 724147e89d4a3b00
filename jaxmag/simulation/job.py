"""The start of a sweep, for `tune`."""

from jaxmag.aliases import Fields
from jaxmag.propagators.snapshot import Snapshot
from jaxmag.simulation.layout import over_fields
from jaxmag.simulation.request import as_request, as_start
from jaxmag.simulation.running import begin


class Job:
    def __init__(
        self, model: object, start: object, fields: Fields, dt: object, steps: int, save_every: int, propagator: object
    ) -> None:
        self.request = as_request(model, propagator, dt, steps, save_every)
        self.layout = over_fields(as_start(self.request.model, start), fields, False)

    def begin(self) -> Snapshot:
        return begin(self.request, self.layout)
