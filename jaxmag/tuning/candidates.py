"""The propagators among which `recommend` chooses."""

import math
from typing import NamedTuple

from jaxmag.propagators import schemes
from jaxmag.propagators.acm import ACM
from jaxmag.propagators.exact_kick import ExactKick
from jaxmag.propagators.filtered import FilteredVerlet
from jaxmag.propagators.interface import AbstractPropagator
from jaxmag.tuning.pilots import Grid, Pilots, distances

# ACM's couplings, as multiples of the fastest frequency. Its copies resonate at some, so several
# are tried. With weaker ones they part too slowly for a trial to show it.
_COUPLINGS = (0.7, 1.3, 1.7, 2.3, 3.3)
_PERIODS, _STEPS_A_PERIOD = 40, 10  # of the runs that compare them: a resonance takes time to grow


class Candidate(NamedTuple):
    """`order` is the power of the step with which its error falls, where it can win."""

    propagator: AbstractPropagator
    order: int


# No other kick beats the exact one by much with any scheme, and RK4 beats OM.
_KICKS = [
    Candidate(ExactKick(schemes.M14), 6),
    Candidate(ExactKick(schemes.RK4), 4),
    Candidate(ExactKick(schemes.TUNED_100), 4),
    Candidate(ExactKick(schemes.S10), 6),
    Candidate(ExactKick(schemes.TUNED_1000), 3),
    Candidate(FilteredVerlet(), 2),
]


def candidates(pilots: Pilots, duration: float) -> list[Candidate]:
    """The first is of sixth order, and serves for the reference."""
    if not isinstance(pilots.method, ACM):
        return _KICKS
    grid = Grid.over(min(duration, _PERIODS * pilots.period), duration, pilots.period)
    count = grid.substeps(_STEPS_A_PERIOD * grid.interval / pilots.period)

    def error(coupling: float) -> float:
        one, finer = (
            pilots.fly(ACM(schemes.M14, coupling), grid, steps)
            for steps in (count, math.ceil(1.5 * count))
        )
        return float(distances(one, finer, 0.0, math.inf)[-1])

    best = sorted((pilots.frequency * share for share in _COUPLINGS), key=error)[:2]
    orders = (schemes.M14, 6), (schemes.RK4, 4), (schemes.S10, 6), (schemes.VV, 2)
    return [
        Candidate(ACM(scheme, coupling), order) for scheme, order in orders for coupling in best
    ]
