"""The levels of a diatomic without a field, where each multiplet is one radial function."""

from typing import NamedTuple

import numpy as np

from jaxmag import units
from jaxmag.aliases import ModelLike, PositionsLike, Real, Unchecked
from jaxmag.checks import is_traced, namespace
from jaxmag.rovibrational.arrays import compiled_if_traced, known
from jaxmag.rovibrational.multiplets import TAIL, demands_of, grid_for, solve_multiplets
from jaxmag.rovibrational.problem import Problem, problem_of
from jaxmag.rovibrational.radial import Grid
from jaxmag.rovibrational.request import USUAL_ROTATIONS, USUAL_VIBRATIONS, Request, request_of
from jaxmag.rovibrational.selection import Selection
from jaxmag.rovibrational.solving import solve


class FieldFreeLevels(NamedTuple):
    """One level for each v and J, in that order, in NumPy.

    Attributes:
        vibration: v.
        rotation: J.
        energies: In hartree.
        error: As in `Levels`, in cm-1.
        grid: On which `radial.radial_states` solves for any similar curve.
        curve: The model's energy there.
        functions: (level, length). The sum of two of them times f(r) is the matrix element of f.
    """

    vibration: np.ndarray
    rotation: np.ndarray
    energies: np.ndarray
    error: float
    grid: Grid
    curve: np.ndarray
    functions: np.ndarray

    @property
    def lengths(self) -> np.ndarray:
        return np.asarray(self.grid.lengths)

    def expectation(self, values: np.ndarray) -> np.ndarray:
        """The means (level, ...) of functions whose `values` (length, ...) are at the `lengths`.

        By Hellmann and Feynman's theorem they are the slopes of the levels by those terms.
        """
        return self.functions**2 @ values


def field_free_levels(
    model: ModelLike,
    positions: Unchecked[PositionsLike | None] = None,
    *,
    vibrations: Unchecked[int] = USUAL_VIBRATIONS,
    rotations: Unchecked[int] = USUAL_ROTATIONS,
    below: Unchecked[float | None] = None,
    refinement: Unchecked[int] = 0,
) -> FieldFreeLevels:
    """The levels that `levels` gives at zero field, with their radial functions."""
    problem = problem_of(model, positions, 0.0, refinement=refinement)
    if problem.is_traced:
        raise TypeError("the radial functions cannot be traced: use `levels` at zero field")
    request = request_of(problem, vibrations, rotations, below)
    converged = solve(problem, request, with_lines=False)

    grid = converged.design.grid
    curve = np.asarray(problem.sampler.curve(grid.lengths, problem.motion.field))
    multiplets, radial = solve_multiplets(grid, problem.reduced_mass, curve, request.selection)
    vibration, rotation = request.selection.multiplets
    return FieldFreeLevels(
        vibration=vibration,
        rotation=rotation,
        energies=np.asarray(multiplets.energies),
        error=float(converged.error) / units.inverse_cm,
        grid=grid,
        curve=curve,
        functions=np.asarray(radial.functions)[rotation, :, vibration],
    )


def field_free_energies(problem: Problem, request: Request, step: int) -> Real:
    """Each level's energy at zero field, or NaN if the model or the level does not hold there.

    In a weak field the grid is that of the levels in the field, so that their errors cancel.
    """
    reach = problem.field_free_reach
    selection = request.selection
    is_spherical = reach.scan.is_spherical
    if not is_traced(is_spherical) and not is_spherical:
        return np.full(selection.n_levels, np.nan)
    box = reach.box(demands_of(selection, request.headroom), TAIL + step)
    grid = grid_for(box, selection.counts[0], step)
    curve = problem.sampler.curve(grid.lengths, reach.field)
    return _energies_or_nan(grid, problem.masses, curve, known(is_spherical), selection)


@compiled_if_traced
def _energies_or_nan(
    grid: Grid, masses: Real, curve: Real, is_spherical: Real, selection: Selection
) -> Real:
    xp = namespace(grid, masses, curve, is_spherical)
    holds = is_spherical & xp.isfinite(curve).all()
    reduced_mass = masses.prod() / masses.sum()
    multiplets = solve_multiplets(grid, reduced_mass, xp.where(holds, curve, 0.0), selection)[0]
    # NaN is added and not selected, so that it stays out of the derivatives of everything else.
    energies = multiplets.energies + xp.where(holds & ~multiplets.fails(), 0.0, np.nan)
    return energies[selection.multiplet_of_level]
