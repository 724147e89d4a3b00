"""The levels (v, J) of a spherical curve, their grid, and how near they come to its walls."""

import math
from typing import NamedTuple

import numpy as np

from jaxmag import units
from jaxmag.aliases import Real
from jaxmag.checks import is_traced, namespace
from jaxmag.rovibrational.arrays import constant
from jaxmag.rovibrational.radial import Grid, RadialStates, edges, radial_states, wall_errors
from jaxmag.rovibrational.reach import Box, Demands
from jaxmag.rovibrational.selection import Selection

GROWTH = 1.25  # of the basis, with each step of refinement
TAIL = 11.0  # at the walls a function has fallen by exp(-TAIL), and by one more with each step
CUT_OFF = 0.05 * units.inverse_cm  # a level that a wall lifts by more is refused

# Tuned so that the first grid is good to 0.001 cm-1.
_POINTS_PER_WAVE = 1.25
_SPARE_POINTS = 12
_HIDDEN_POINTS = (44, 5)  # where the box is hidden: so many, and so many more for each vibration
_MOST_POINTS = 4000


class Multiplets(NamedTuple):
    """For each multiplet of a `Selection`: its energy, the `wall_errors` (multiplet, wall), and
    whether it `is_open`, which means that it lies above the curve at the outer wall.
    """

    energies: Real
    wall_errors: Real
    is_open: Real

    def fails(self, limit: float = CUT_OFF) -> Real:
        return self.is_open | ~(self.wall_errors.max(axis=1) < limit)


def demands_of(selection: Selection, headroom: float = 0.0) -> Demands:
    """The top levels of the first and the last J, and all within `headroom` of the lowest."""
    return Demands(
        rotations=np.array([0, selection.highest_rotation, 0]),
        counts=np.array([selection.counts[0], selection.counts[-1], 1]),
        headrooms=np.array([0.0, 0.0, headroom]),
    )


def grid_for(box: Box, n_vibrations: int, step: int) -> Grid:
    """The grid of this step of refinement. A multiple of 8 points is compiled again less often."""
    if is_traced(box):
        needed: float = _HIDDEN_POINTS[0] + _HIDDEN_POINTS[1] * n_vibrations
    else:
        needed = _SPARE_POINTS + _POINTS_PER_WAVE * max(float(box.n_waves), n_vibrations)
    # Every step must add points, or their error would not show.
    first_size = 8 * math.ceil(needed / 8)
    size = max(8 * math.ceil(first_size * GROWTH**step / 8), first_size + 8 * step)
    if size > _MOST_POINTS:
        raise ValueError(
            f"these levels would need a grid of {size:,} bond lengths, and {_MOST_POINTS:,} is the "
            "most: ask for fewer vibrations, or for less refinement"
        )
    return Grid.between(box.walls, size)


def barriers_of(
    grid: Grid, reduced_mass: Real, curve: Real, radial: RadialStates, selection: Selection
) -> Real:
    """How far the `curve`, with its centrifugal energy, lies above each multiplet at each wall."""
    vibration, rotation = selection.multiplets
    centrifugal = (rotation * (rotation + 1.0))[:, None] / (2 * reduced_mass)
    at_walls = edges(curve) + centrifugal / edges(grid.lengths) ** 2
    return constant(at_walls - radial.energies[rotation, vibration][:, None])


def solve_multiplets(
    grid: Grid, reduced_mass: Real, curve: Real, selection: Selection
) -> tuple[Multiplets, RadialStates]:
    """The multiplets in a spherical `curve` (length,), and the states of each J behind them."""
    xp = namespace(grid, reduced_mass, curve)
    vibration, rotation = selection.multiplets
    floor = constant(curve).min()
    degrees = np.arange(selection.highest_rotation + 1.0)
    radial = radial_states(grid, reduced_mass, curve - floor, degrees, selection.counts[0])

    barriers = barriers_of(grid, reduced_mass, curve - floor, radial, selection)
    edge_weights = xp.swapaxes(edges(radial.functions, axis=1), 1, 2)[rotation, vibration] ** 2
    multiplets = Multiplets(
        energies=floor + radial.energies[rotation, vibration],
        wall_errors=constant(wall_errors(grid, reduced_mass, edge_weights, barriers)),
        is_open=barriers[:, 1] <= 0.0,
    )
    return multiplets, radial
