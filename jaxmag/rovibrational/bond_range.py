"""The bond lengths over which to fit a slow model, so that the surface holds certain levels.

The curve is walked from its minimum in both directions, until a wave function of the highest wanted
energy has died away by the WKB rule. That takes some twenty energies without a field.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxmag.models.interface import AbstractModel
from jaxmag.models.probe import Probe

# All are tuned.
_STEP = 0.05  # in ln r
_MOST_STEPS = 40  # in each direction
_TAIL = 8.0  # the function has fallen by exp(-this) at the ends
# The true well may be this much wider than a model's, and its minimum elsewhere by this in ln r.
_WIDER = 1.1
_SHIFT = 0.025


class Well(NamedTuple):
    """The harmonic frequency and the rotational constant of a curve, in hartree."""

    vibrational: float
    rotational: float

    def energy(self, vibration: int, rotation: int) -> float:
        """That of a harmonic and rigid level above the minimum, which is above the true one."""
        return self.vibrational * (vibration + 0.5) + self.rotational * rotation * (rotation + 1)


class Walk:
    """A diatomic's energies without a field, on steps in ln r from `positions`."""

    def __init__(self, model: AbstractModel, positions: np.ndarray) -> None:
        masses = np.asarray(model.masses)
        self.reduced_mass = float(masses.prod() / masses.sum())
        self._probe = Probe(model, dipole=False)
        self._points = {0: self._probe.fresh(positions, np.zeros(3))}
        self._start = float(np.linalg.norm(positions[1] - positions[0]))
        self._lowest = self._downhill()

    def _length(self, step: int | float) -> float:
        return self._start * math.exp(_STEP * step)

    def _energy(self, step: int) -> float:
        """The energy, or NaN where the model fails. The next step towards 0 must have one."""
        if step not in self._points:
            neighbour = self._points[step - 1 if step > 0 else step + 1]
            positions = self._points[0].positions * math.exp(_STEP * step)
            try:
                self._points[step] = self._probe.warm_start(neighbour, positions, np.zeros(3))
            except ValueError:
                return math.nan
        return self._points[step].energy

    def _downhill(self) -> int:
        """The step that is lower than both its neighbours."""
        step = 0
        while abs(step) < _MOST_STEPS:
            inner, middle, outer = (self._energy(step + offset) for offset in (-1, 0, 1))
            if inner > middle <= outer:
                return step
            if not (inner <= middle or outer < middle):  # a neighbour has failed
                break
            step += -1 if inner <= middle else 1
        raise ValueError(
            f"the energy has no minimum between {self._start:.3g} and {self._length(step):.3g} "
            "bohr, so the molecule has no levels. Check its charge and spin, or start from a "
            "geometry nearer to its minimum"
        )

    def _parabola(self) -> np.polynomial.Polynomial:
        """The energy against the bond length, through the three lowest steps."""
        steps = range(self._lowest - 1, self._lowest + 2)
        lengths = [self._length(step) for step in steps]
        energies = [self._energy(step) for step in steps]
        return np.polynomial.Polynomial.fit(lengths, energies, 2)

    @property
    def minimum(self) -> float:
        """The bond length at the minimum, roughly."""
        return float(self._parabola().deriv().roots()[0])

    @property
    def well(self) -> Well:
        force_constant = float(self._parabola().deriv(2)(self.minimum))
        return Well(
            vibrational=math.sqrt(force_constant / self.reduced_mass),
            rotational=1.0 / (2.0 * self.reduced_mass * self.minimum**2),
        )

    def bond_lengths(self, height: float) -> tuple[float, float]:
        """The range for the levels up to this `height` above the minimum, in hartree.

        It ends early where the model fails, or where the curve turns down again.
        """
        level = float(self._parabola()(self.minimum)) + height

        def decay_rate(step: int) -> float:
            barrier = max(self._energy(step) - level, 0.0)
            return math.sqrt(2.0 * self.reduced_mass * barrier)

        return self._end(decay_rate, -1), self._end(decay_rate, 1)

    def _end(self, decay_rate: Callable[[int], float], direction: int) -> float:
        """Where the tail has died away, with a margin as far as the model holds."""
        step = self._lowest
        decay = 0.0
        wanted = math.inf  # the distance from the lowest step, in steps
        while abs(step - self._lowest) < min(wanted, _MOST_STEPS):
            following = step + direction
            if not self._energy(following) > self._energy(step):
                break
            width = abs(self._length(following) - self._length(step))
            gain = width * (decay_rate(step) + decay_rate(following)) / 2
            if decay < _TAIL <= decay + gain:
                distance = abs(step - self._lowest) + (_TAIL - decay) / gain
                wanted = _WIDER * distance + _SHIFT / _STEP
            decay += gain
            step = following
        return self._length(self._lowest + direction * min(wanted, abs(step - self._lowest)))
