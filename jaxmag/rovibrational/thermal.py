"""What a gas at one temperature asks for: how many levels, and how much motion across the field."""

import math
import warnings
from typing import NamedTuple

import numpy as np

from jaxmag import units
from jaxmag.aliases import FieldLike, ModelLike, PositionsLike, ScalarLike, Unchecked
from jaxmag.checks import as_scalar
from jaxmag.rovibrational.advice import LevelOutOfReach
from jaxmag.rovibrational.lines import QuantumLines, quantum_lines
from jaxmag.rovibrational.multiplets import TAIL, demands_of, grid_for, solve_multiplets
from jaxmag.rovibrational.partition import thermal_states
from jaxmag.rovibrational.problem import Problem, problem_of
from jaxmag.rovibrational.request import USUAL_ROTATIONS, USUAL_VIBRATIONS, request_of
from jaxmag.rovibrational.selection import Selection
from jaxmag.rovibrational.spins import spin_weights

_COLDEST = 1e-6  # kelvin, which stands for 0
_MARGIN = 1.02  # on the energy of the highest upper level, which is estimated


class Needed(NamedTuple):
    """A value of `below` in cm-1, the `share` of the molecules in its levels, and whether it
    `is_cut_short` by the model's range.
    """

    below: float
    share: float
    is_cut_short: bool


def levels_needed(
    model: ModelLike,
    positions: Unchecked[PositionsLike | None] = None,
    *,
    temperature: Unchecked[ScalarLike],
    share: float = 0.99,
) -> Needed:
    """The levels that hold this `share` of the molecules without a field, and those which they
    reach by one vibrational and one rotational quantum.
    """
    kelvin = as_scalar("temperature", temperature, minimum=0.0)
    problem = problem_of(model, positions, 0.0)
    states = thermal_states(problem, spin_weights(problem.model), kelvin)
    order = np.argsort(states.energies)
    energies = np.asarray(states.energies)[order]
    factors = np.exp(-energies / (units.kelvin * max(float(kelvin), _COLDEST)))
    held = np.cumsum(np.asarray(states.weights)[order] * factors)
    highest_lower = energies[np.searchsorted(held, share * held[-1])]

    # A rotor of energy E = b J (J + 1) gains less than 2 sqrt(b E) + 2 b from one more J.
    vibrational, constant = _quanta(problem)
    rotational = 2.0 * math.sqrt(constant * highest_lower) + 2.0 * constant
    below = _MARGIN * (highest_lower + vibrational + rotational) / units.inverse_cm

    is_cut_short = False
    while True:
        try:
            request_of(problem, USUAL_VIBRATIONS, USUAL_ROTATIONS, below)
            break
        except LevelOutOfReach as error:
            if error.below is None:
                raise
            below = error.below
            is_cut_short = True

    n_below = np.searchsorted(energies, below * units.inverse_cm, side="right")
    return Needed(float(below), float(held[n_below - 1] / held[-1]), is_cut_short)


def _quanta(problem: Problem) -> tuple[float, float]:
    """The energy of v = 1 above v = 0, and the rotational constant."""
    lowest = Selection((2, 2))
    grid = grid_for(problem.reach.box(demands_of(lowest), TAIL), 2, step=0)
    curve = problem.sampler.curve(grid.lengths, problem.motion.field)
    energies = solve_multiplets(grid, problem.reduced_mass, curve, lowest)[0].energies
    ground, rotating, vibrating, _ = np.asarray(energies).tolist()
    return vibrating - ground, (rotating - ground) / 2


def thermal_motion(
    model: ModelLike,
    positions: Unchecked[PositionsLike | None] = None,
    *,
    field: Unchecked[FieldLike],
    temperature: Unchecked[ScalarLike],
) -> dict[str, float | int]:
    """`across` or `landau`, as a keyword of `levels`, for the mean energy kT across the field."""
    thermal_energy = units.kelvin * float(as_scalar("temperature", temperature, minimum=0.0))
    motion = problem_of(model, positions, field).motion
    if motion.charge == 0.0:
        return {"across": math.sqrt(2.0 * float(motion.mass) * thermal_energy)}
    cyclotron_frequency = abs(float(motion.charge * motion.field / motion.mass))
    if cyclotron_frequency == 0.0:
        return {"landau": 0}
    return {"landau": max(0, round(thermal_energy / cyclotron_frequency - 0.5))}


def motional_shifts(
    model: ModelLike,
    positions: Unchecked[PositionsLike | None] = None,
    *,
    field: Unchecked[FieldLike],
    temperature: Unchecked[ScalarLike],
    vibrations: int = 2,
    rotations: int = 4,
) -> tuple[QuantumLines, np.ndarray]:
    """The lines of a molecule at rest, and how far the mean thermal motion shifts each, in cm-1.

    A shift is about proportional to the kinetic energy across the field, whose distribution is
    exponential. So it is both the mean shift of a line and its standard deviation.
    """
    motion = thermal_motion(model, positions, field=field, temperature=temperature)

    def lines_with(across: float | int = 0.0, landau: float | int = 0) -> QuantumLines:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            return quantum_lines(
                model,
                positions,
                field=field,
                temperature=temperature,
                vibrations=vibrations,
                rotations=rotations,
                across=across,
                landau=int(landau),
            )

    at_rest = lines_with()
    moving_energies = np.asarray(lines_with(**motion).levels.energies)
    level_shifts = (moving_energies - np.asarray(at_rest.levels.energies)) / units.inverse_cm
    return at_rest, level_shifts[np.asarray(at_rest.upper)] - level_shifts[
        np.asarray(at_rest.lower)
    ]
