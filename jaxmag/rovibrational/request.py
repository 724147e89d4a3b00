"""From `vibrations`, `rotations` and `below` to the levels that are wanted."""

import math
from typing import NamedTuple

import jax
import numpy as np

from jaxmag import units
from jaxmag.aliases import Real
from jaxmag.checks import as_count, as_real, is_traced
from jaxmag.rovibrational.advice import refusal
from jaxmag.rovibrational.arrays import known
from jaxmag.rovibrational.multiplets import CUT_OFF, TAIL, grid_for, solve_multiplets
from jaxmag.rovibrational.problem import Problem
from jaxmag.rovibrational.reach import (
    Box,
    Demands,
    Reach,
    basins_of,
    highest_rotation,
    wkb_counts,
)
from jaxmag.rovibrational.selection import Selection

_MOST_LEVELS = 5_000_000
_SAMPLED_ROTATIONS = 16  # from which the number of levels is estimated


class Default(int):
    """A count that the caller has not given, and which therefore does not limit `below`."""


USUAL_VIBRATIONS = Default(2)
USUAL_ROTATIONS = Default(6)


class Request(NamedTuple):
    """The `selection`. If it was made by `below`, then `excitations` holds the energy of each of
    its multiplets above the lowest, without a field.
    """

    selection: Selection
    excitations: np.ndarray | None = None

    @property
    def headroom(self) -> float:
        return 0.0 if self.excitations is None else float(self.excitations.max())


def request_of(problem: Problem, vibrations: object, rotations: object, below: object) -> Request:
    n_vibrations = as_count("vibrations", vibrations, minimum=1)
    n_rotations = as_count("rotations", rotations, minimum=0) + 1
    if below is None:
        _refuse_too_many(n_vibrations * n_rotations**2)
        return Request(Selection((n_vibrations,) * n_rotations))

    if is_traced(below):
        raise TypeError("below sets the shape of the result, so it cannot be traced: pass a number")
    limit = as_real("below", below, finite=False)
    if limit.shape != () or not limit >= 0.0:
        raise ValueError(f"below must be a number from 0 to math.inf, in cm-1, got {below!r:.60}")
    caps = (
        math.inf if isinstance(vibrations, Default) else n_vibrations,
        math.inf if isinstance(rotations, Default) else n_rotations,
    )
    headroom = float(limit) * units.inverse_cm
    if not is_traced(problem.field_free_reach.scan):
        return _levels_below(problem.field_free_reach, headroom, *caps)

    # Under `jit` the choice is made while tracing, which a model that is known allows.
    with jax.ensure_compile_time_eval():
        reach = Reach(problem.sampler, np.zeros(()), problem.reduced_mass)
        if is_traced(reach.scan):
            raise TypeError(
                "below sets the shape of the result, so jit and vmap must not trace the model or "
                "the positions: close over them, or give vibrations and rotations in its place"
            )
        return _levels_below(reach, headroom, *caps)


def _refuse_too_many(n_levels: float | int) -> None:
    if n_levels > _MOST_LEVELS:
        raise ValueError(
            f"there may be up to {_MOST_LEVELS:,} levels, and these are about {n_levels:.2g}: ask "
            "for less. Beside below, vibrations and rotations still limit v and J"
        )


def _levels_below(
    reach: Reach, headroom: float, most_vibrations: float | int, most_rotations: float | int
) -> Request:
    """The bound levels within `headroom` of the lowest, from all candidates on one grid."""
    if not reach.scan.is_spherical:
        raise ValueError(
            "below chooses the levels by their energies without a field, but this model does not "
            "hold there, or has a preferred axis: give vibrations and rotations in its place"
        )
    box = reach.box(Demands(np.zeros(1), np.ones(1), np.array([headroom])), TAIL + 1.0)
    candidates = _candidates(reach, box, most_vibrations, most_rotations)
    vibration, rotation = candidates.multiplets

    grid = grid_for(box, candidates.counts[0], step=1)
    curve = known(reach.sampler.curve(grid.lengths, reach.field))
    multiplets = solve_multiplets(grid, reach.reduced_mass, curve, candidates)[0]
    excitations = np.asarray(multiplets.energies - multiplets.energies[0])

    is_wanted = excitations <= headroom
    is_bound = multiplets.energies < box.threshold
    if box.is_complete:
        is_wanted[1:] &= is_bound[1:]
    fails = is_wanted & (~is_bound | (multiplets.wall_errors.max(axis=1) > CUT_OFF / 2))
    if fails.any():
        first = np.where(fails, excitations, np.inf).argmin()
        inner_error, outer_error = multiplets.wall_errors[first]
        level = int(vibration[first]), int(rotation[first])
        is_outer = bool(outer_error >= inner_error or inner_error < CUT_OFF / 2)
        raise refusal(reach.sampler.model, box, level, is_outer, excitation=excitations[first])

    selection = Selection(tuple(np.bincount(rotation[is_wanted]).tolist()))
    _refuse_too_many(selection.n_levels)
    return Request(selection, excitations[is_wanted])


def _candidates(
    reach: Reach, box: Box, most_vibrations: float | int, most_rotations: float | int
) -> Selection:
    """All v and J that may lie below the top of the box by the WKB rule, and one more of each."""
    mass = reach.reduced_mass
    n_rotations = min(float(highest_rotation(reach.scan, mass, box.top)) + 2.0, most_rotations)
    rotations = np.linspace(0.0, n_rotations - 1.0, _SAMPLED_ROTATIONS)
    counts = np.minimum(vibrations_below(reach, rotations, box.top), most_vibrations)
    _refuse_too_many(float(n_rotations * np.mean((2 * rotations + 1) * np.maximum(counts - 1, 0))))
    return Selection((int(min(counts[0] + 2.0, most_vibrations)),) * int(n_rotations))


def vibrations_below(reach: Reach, rotations: np.ndarray, energy: Real) -> np.ndarray:
    """About how many levels of each J lie below `energy` and the brim. It is 0 without a well."""
    basins = basins_of(reach.scan, reach.reduced_mass, rotations)
    counts = wkb_counts(reach.scan, basins, reach.reduced_mass, np.minimum(basins.brim, energy))
    return np.where(basins.exists, counts, 0.0).max(axis=(1, 2))
