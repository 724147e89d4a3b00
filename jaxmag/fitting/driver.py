"""The course of a fit: sample, fit and judge.

About half of the points are sampled first. The rest follow only if the errors ask for them.
"""

from jaxmag.fitting import rules
from jaxmag.fitting.assembly import assemble_surface
from jaxmag.fitting.checkpoints import Writer, checkpoints
from jaxmag.fitting.judging import good_enough, with_errors
from jaxmag.fitting.minimum import with_minimum
from jaxmag.fitting.planning import plan_next_round
from jaxmag.fitting.records import FitSettings, Planned, Sampling
from jaxmag.fitting.sampling import sample
from jaxmag.fitting.survey import first_point, survey_model
from jaxmag.models.fitted.surface import FittedSurface
from jaxmag.models.interface import AbstractModel
from jaxmag.models.probe import Point, Probe
from jaxmag.simulation.progress import commentary


def begin(probe: Probe, settings: FitSettings) -> tuple[Sampling, list[Point]]:
    """A fit without points yet, and its first anchors: points whose electronic state it follows."""
    start = first_point(probe, settings)
    survey, minimum = survey_model(probe, settings, start)
    sampling = Sampling(settings, survey, Planned.nothing(settings), evaluations=probe.evaluations)
    return sampling, [start, minimum]


def finish(
    model: AbstractModel,
    sampling: Sampling,
    anchors: list[Point],
    write: Writer[Sampling] | None,
    workers: int,
    progress: bool,
) -> tuple[Sampling, FittedSurface]:
    """Carry a new or resumed fit to its end. `write` is given the checkpoints."""
    smallest_round = 2 * rules.exploration_points(sampling.settings.n_atoms)
    while True:
        with checkpoints(write) as checkpoint:
            sampling = sample(model, sampling, anchors, checkpoint, workers, progress)
        is_final = sampling.evaluations_left < smallest_round
        with commentary("Fitting", progress):
            surface = with_errors(assemble_surface(sampling, is_final=is_final))
        if is_final or good_enough(sampling, surface.errors):
            return sampling, with_minimum(sampling, surface)
        sampling = plan_next_round(sampling)
