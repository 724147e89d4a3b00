"""The course of a fit: sample, fit and judge; and once more with the rest of the points, if the
errors ask for it.
"""

from jaxmag.fitting import rules
from jaxmag.fitting.assembly import fitted
from jaxmag.fitting.checkpoints import Writer, checkpoints
from jaxmag.fitting.judging import good_enough, judged, with_minimum
from jaxmag.fitting.planning import next_round
from jaxmag.fitting.records import FitSettings, Planned, Sampling
from jaxmag.fitting.sampling import sampled
from jaxmag.fitting.survey import first_point, survey
from jaxmag.models.fitted.surface import FittedSurface
from jaxmag.models.interface import AbstractModel
from jaxmag.models.probe import Point, Probe
from jaxmag.simulation.progress import commentary


def begin(probe: Probe, settings: FitSettings) -> tuple[Sampling, list[Point]]:
    """A fit without points yet, and the points whose electronic state it follows."""
    found, lowest = survey(probe, settings, start := first_point(probe, settings))
    return Sampling(settings, found, Planned.nothing(settings), evaluations=probe.evaluations), [
        start,
        lowest,
    ]


def fit(
    model: AbstractModel,
    sampling: Sampling,
    anchors: list[Point],
    write: Writer[Sampling] | None,
    workers: int,
    progress: bool,
) -> tuple[Sampling, FittedSurface]:
    """Carry a fit to its end."""
    settings = sampling.settings
    while True:
        with checkpoints(write) as keep:
            sampling = sampled(model, sampling, anchors, keep, workers, progress)
        last = settings.max_points - sampling.evaluations < 2 * rules.scouts(len(settings.masses))
        with commentary("Fitting", progress):
            surface = judged(fitted(sampling, last=last))
        if last or good_enough(sampling, surface.errors):
            return sampling, with_minimum(sampling, surface)
        sampling = next_round(sampling)
