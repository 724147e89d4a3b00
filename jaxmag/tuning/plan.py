"""The result of `recommend`."""

import dataclasses

from jaxmag import units
from jaxmag.propagators import schemes
from jaxmag.propagators.acm import ACM
from jaxmag.propagators.interface import AbstractPropagator


def time_in_words(time: float) -> str:
    """A time in atomic units as text, in fs or in ps."""
    if time >= 0.9995 * units.ps:  # from here on, three digits of fs would be 1e+03
        return f"{time / units.ps:.3g} ps"
    return f"{time / units.fs:.3g} fs"


@dataclasses.dataclass(frozen=True)
class Plan:
    """How to run, and how accurate that run is. Printing it explains it.

    Attributes:
        propagator: For `simulate` or `sweep`, as are `dt` and `steps`.
        dt: The length of a whole step. `dt * steps` is the duration.
        steps: A round number, so that it has many divisors for `save_every`.
        error: The estimated largest distance of an atom from the exact motion, in bohr. It is
            infinite if the tolerance is out of reach.
        tolerance: The distance that was asked for, in bohr.
        holds_for: The time for which the run stays within `tolerance`: the duration, unless that is
            out of reach.
        checked_for: The time over which the error was measured. Beyond it, the error is
            extrapolated.
        pilot_evaluations: The force evaluations that the pilots took, at most.
    """

    propagator: AbstractPropagator
    dt: float
    steps: int
    error: float
    tolerance: float
    holds_for: float
    checked_for: float
    pilot_evaluations: int

    @property
    def duration(self) -> float:
        """`dt * steps`."""
        return self.dt * self.steps

    @property
    def evaluations(self) -> int:
        """The force evaluations of one run."""
        return self.steps * self.propagator.evaluations

    @property
    def reached(self) -> bool:
        """Whether the tolerance holds for the whole duration."""
        return self.holds_for >= self.duration

    @property
    def extrapolated(self) -> bool:
        """Whether `holds_for` and `error` rest on pilots that were shorter."""
        return self.checked_for < self.holds_for

    def verdict(self) -> str:
        """What is known of the error, in a sentence."""
        extrapolation = f"extrapolated from pilots of {time_in_words(self.checked_for)}"
        if not self.reached:
            remark = f", {extrapolation}" if self.extrapolated else ""
            return (
                f"A tolerance of {self.tolerance:g} bohr is out of reach: chaos, rounding or noise "
                f"in the forces lets it hold for about {time_in_words(self.holds_for)} of the "
                f"{time_in_words(self.duration)}{remark}."
            )
        evidence = extrapolation if self.extrapolated else "checked over the whole duration"
        return (
            f"Position error {self.error:.1e} bohr for a tolerance of {self.tolerance:g}, "
            f"{evidence}."
        )

    def __repr__(self) -> str:
        scheme = self.propagator.scheme
        shipped_names = (name for name, shipped in vars(schemes).items() if shipped is scheme)
        arguments = next(shipped_names, f"K = {scheme.stages}")
        if isinstance(self.propagator, ACM):
            arguments += f", coupling={float(self.propagator.coupling):.4g}"
        return (
            f"{type(self.propagator).__name__}({arguments}), {self.steps:,} steps of "
            f"{self.dt / units.fs:.4g} fs: {self.evaluations:,} force evaluations for "
            f"{time_in_words(self.duration)}.\n{self.verdict()}"
        )
