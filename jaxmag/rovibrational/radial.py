"""The radial Schroedinger equation, in a sine discrete variable representation (DVR) in ln r.

A grid that is even in x = ln r is dense in the well and sparse in the long tail of a high level.
With the wave function u(r) = psi(x) / sqrt(r), the equation for the angular momentum l becomes

    (1 / r) (-d^2/dx^2 + (l + 1/2)^2) (1 / r) psi / 2 mu + V psi = E psi

which is Langer's transformation. The function vanishes at two walls.
"""

import functools
from typing import NamedTuple

import numpy as np

from jaxmag.aliases import Real
from jaxmag.checks import namespace
from jaxmag.rovibrational.arrays import eigh

_MOST_ELEMENTS = 2_000_000  # of the matrices that are solved at once
_STEEPEST_DECAY = 3.0  # per step of the grid, which can show none that is steeper


class Grid(NamedTuple):
    """The bond lengths (points,), which leave out the walls, and their step in ln r."""

    lengths: Real
    step: Real

    @classmethod
    def between(cls, walls: Real, n_points: int) -> "Grid":
        xp = namespace(walls)
        step = xp.log(walls[1] / walls[0]) / (n_points + 1)
        return cls(walls[0] * xp.exp(step * np.arange(1, n_points + 1)), xp.asarray(step))


class RadialStates(NamedTuple):
    """Energies (l, n) and functions (l, point, n), whose squares sum to one over the points."""

    energies: Real
    functions: Real


@functools.lru_cache(maxsize=4)
def _second_derivative(n_points: int) -> np.ndarray:
    """-d^2/dx^2 on a grid of unit step, from the sines that vanish at both walls."""
    numbers = np.arange(1, n_points + 1)
    wave_numbers = np.pi * numbers / (n_points + 1)
    sines = np.sqrt(2.0 / (n_points + 1)) * np.sin(np.outer(numbers, wave_numbers))
    return sines * wave_numbers**2 @ sines.T


def radial_states(
    grid: Grid, reduced_mass: Real, potential: Real, degrees: Real, count: int
) -> RadialStates:
    """The lowest `count` states in a `potential` (points,), for each l in `degrees`."""
    xp = namespace(grid, reduced_mass, potential, degrees)
    n_points = len(grid.lengths)
    spacings = grid.step * grid.lengths
    kinetic = _second_derivative(n_points) / (2 * reduced_mass * spacings[:, None] * spacings)
    curves = potential + (degrees[:, None] + 0.5) ** 2 / (2 * reduced_mass * grid.lengths**2)

    energies = []
    functions = []
    batch = max(1, _MOST_ELEMENTS // n_points**2)
    for first in range(0, len(degrees), batch):
        values, vectors = eigh(kinetic + curves[first : first + batch, None] * np.eye(n_points))
        energies.append(values[:, :count])
        functions.append(xp.array(vectors[:, :, :count]))  # a copy, which frees the rest
    return RadialStates(xp.concatenate(energies), xp.concatenate(functions))


def edges(values: Real, axis: int = -1) -> Real:
    """The values at the two points next to the walls."""
    return namespace(values).take(values, np.array([0, values.shape[axis] - 1]), axis=axis)


def wall_errors(grid: Grid, reduced_mass: Real, edge_weights: Real, barriers: Real) -> Real:
    """The energy that each wall adds to each level, with the axes (level, wall).

    Moving a wall outwards lowers a level by u'^2 / 2 mu for each bohr, and u'^2 falls as
    exp(-2 k r). The decay rate k follows from the `barriers`, which are the heights of the curve
    above the level. The `edge_weights` are the squares of the function next to the walls.
    """
    xp = namespace(grid, reduced_mass, edge_weights, barriers)
    lengths = edges(grid.lengths)
    spacings = grid.step * lengths
    rates = xp.sqrt(xp.maximum(2 * reduced_mass * barriers, lengths**-2.0))
    decays = xp.minimum(rates * spacings, _STEEPEST_DECAY)
    squared_slopes = edge_weights / spacings**3 * (decays / xp.sinh(decays)) ** 2
    return squared_slopes / (4 * reduced_mass * rates)
