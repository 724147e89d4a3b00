"""From a problem to converged levels: enlarge the grid and the basis until nothing changes."""

import functools
import itertools
import math
import warnings
from typing import NamedTuple

import numpy as np

from jaxmag import units
from jaxmag.aliases import Real
from jaxmag.checks import is_traced, namespace
from jaxmag.rovibrational.advice import refusal
from jaxmag.rovibrational.arrays import compiled_if_traced, constant, known
from jaxmag.rovibrational.centre_of_mass import Mixing, Motion, solve_levels
from jaxmag.rovibrational.hamiltonian import Basis, batch_size, states_at_rest, terms_of
from jaxmag.rovibrational.multiplets import (
    CUT_OFF,
    GROWTH,
    TAIL,
    Multiplets,
    barriers_of,
    demands_of,
    grid_for,
    solve_multiplets,
)
from jaxmag.rovibrational.problem import FAILED, Problem, guarded
from jaxmag.rovibrational.radial import Grid, radial_states, wall_errors
from jaxmag.rovibrational.reach import Box, wells_below
from jaxmag.rovibrational.request import Request, vibrations_below
from jaxmag.rovibrational.sampling import USUAL_ANGLES, Samples
from jaxmag.rovibrational.selection import Selection
from jaxmag.rovibrational.transitions import Transitions, count_pairs

_GOAL = 1e-3 * units.inverse_cm  # the basis grows until the levels change by less
_WORST = 0.1 * units.inverse_cm  # a larger error is refused
_ROUNDING = 1e-14  # of an energy, and of one hartree

_USUAL_LIBRATION = 4.0  # a little above that of HeH+ in 1 B0, for a field that is hidden
_MILD_LIBRATION = 2.0
_LOW_LANDAU = 10
_LARGEST_BLOCK = 2500  # functions of one m and parity
_LARGEST_MOVING_BLOCK = 8000
_MOST_LINES = 30_000_000

_OUT_OF_REACH = (
    "a level is not bound, or reaches past the model's range. A call outside jit and vmap tells "
    "which"
)
_UNCONVERGED = (
    "the levels have not converged. Under jit and vmap the basis cannot grow by itself: raise "
    "refinement"
)


class Design(NamedTuple):
    """All that is chosen for one `step` of refinement."""

    step: int
    box: Box
    grid: Grid
    basis: Basis
    mixing: Mixing


class Solution(NamedTuple):
    """The levels in one design. Each array but `floor` has a first axis for the levels.

    Attributes:
        floor: The energy from which the others are counted, with that of the centre of mass.
        energies: With the coupling to the centre of mass.
        rest_energies: Those of the states at rest from which the levels come.
        wall_errors: As in `Multiplets`.
        is_open: As in `Multiplets`.
        transitions: None if no lines are wanted.
    """

    floor: Real
    energies: Real
    rest_energies: Real
    wall_errors: Real
    is_open: Real
    transitions: Transitions | None


class Converged(NamedTuple):
    """The last solution, the estimate of its `error` in hartree, and its design."""

    solution: Solution
    error: Real
    design: Design


@compiled_if_traced
def _solve_in_basis(
    samples: Samples,
    masses: Real,
    motion: Motion,
    grid: Grid,
    selection: Selection,
    basis: Basis,
    mixing: Mixing,
    with_lines: bool,
) -> Solution:
    """The first two stages, from the model's values on a grid."""
    terms = terms_of(samples, masses, grid, basis.n_degrees)
    n_radial = min(selection.counts[0] + basis.extra_radial, len(grid.lengths))
    degrees = np.arange(float(basis.n_degrees))
    radial = radial_states(grid, terms.reduced_mass, terms.reference, degrees, n_radial)

    dipoles = samples.dipole if with_lines else None
    at_rest = functools.partial(states_at_rest, terms, dipoles, radial, selection, basis)
    batch = batch_size(n_radial, basis)
    levels = solve_levels(
        selection.table, at_rest, motion, mixing, with_lines=with_lines, batch=batch
    )

    # Only the electrons' energy binds: the other terms vanish along the field.
    reduced_mass = constant(terms.reduced_mass)
    curve = terms.electronic @ terms.angle_weights
    barriers = barriers_of(grid, reduced_mass, curve, radial, selection)
    barriers = barriers[selection.multiplet_of_level]
    return Solution(
        floor=terms.floor + motion.kinetic_energy,
        energies=levels.energies,
        rest_energies=levels.rest_energies,
        wall_errors=wall_errors(grid, reduced_mass, levels.expectations, barriers),
        is_open=barriers[:, 1] <= 0.0,
        transitions=levels.transitions,
    )


def _solve_spherical(problem: Problem, curve: Real, grid: Grid, selection: Selection) -> Solution:
    """Without a field H is diagonal, which makes even a million levels quick."""
    multiplets = solve_multiplets(grid, problem.reduced_mass, curve, selection)[0]
    owners = selection.multiplet_of_level
    floor = multiplets.energies[0]
    rest_energies = multiplets.energies[owners] - floor
    return Solution(
        floor=floor + problem.motion.kinetic_energy,
        energies=rest_energies,
        rest_energies=rest_energies,
        wall_errors=multiplets.wall_errors[owners],
        is_open=multiplets.is_open[owners],
        transitions=None,
    )


def _mixing_at(problem: Problem, libration: float, step: int) -> Mixing:
    """The channels. Their number is tuned, and rises with the speed and with the field."""
    charge = known(problem.motion.charge)
    width = 2
    if problem.landau > _LOW_LANDAU:
        width = 3
    elif libration <= _MILD_LIBRATION and not (problem.is_moving or problem.landau):
        width = 1
    width += step + step**2 // 4

    if problem.is_moving:
        return Mixing(below=width, above=width, is_moving=True)
    if problem.has_no_field or (not is_traced(charge) and charge == 0.0):
        return Mixing()
    if is_traced(charge):
        return Mixing(below=width, above=width)
    downwards = min(width, problem.landau)  # the Landau levels end at 0
    return Mixing(below=downwards, above=width) if charge > 0 else Mixing(width, downwards)


def libration_of(box: Box) -> float:
    """Rounded up, so that a gradient is compiled again less often as the field changes."""
    return _USUAL_LIBRATION if is_traced(box) else math.ceil(2.0 * float(box.libration)) / 2.0


def _design_at(problem: Problem, request: Request, step: int) -> Design:
    """The sizes are tuned so that the first step is good to 0.001 cm-1 in most fields."""
    selection = request.selection
    box = problem.reach.box(demands_of(selection, request.headroom), TAIL + step)
    libration = libration_of(box)
    mixing = _mixing_at(problem, libration, step)

    # An oscillator with J quanta holds l up to sqrt(2 J + 2) times the libration, and a tail.
    highest = selection.highest_rotation
    aligned = libration * (math.sqrt(2 * highest + 2) + 2.5) - highest
    spare_degrees = max(3.0 + 2.0 * libration, aligned)
    spare_degrees = spare_degrees * GROWTH ** max(step - 1, 0) + 2 * step
    spare_degrees = max(spare_degrees, mixing.below + 1, mixing.above + 1)
    extra_radial = math.ceil((2.0 + 1.25 * libration) * GROWTH**step)
    n_multipoles = int(np.clip(1.0 + 2.0 * libration, 3, USUAL_ANGLES)) + 2 * step
    basis = Basis(
        n_degrees=2 * math.ceil((highest + 1 + spare_degrees) / 2),
        n_multipoles=min(n_multipoles, problem.sampler.most_angles),
        extra_radial=extra_radial,
        extra_coupled=1 + step if mixing.is_coupled else 0,
    )
    return Design(step, box, grid_for(box, selection.counts[0], step), basis, mixing)


def _is_too_large(design: Design, selection: Selection) -> bool:
    n_vibrations = selection.counts[0]
    n_harmonics = design.basis.n_degrees // 2
    if (n_vibrations + design.basis.extra_radial) * n_harmonics > _LARGEST_BLOCK:
        return True
    n_moving = (n_vibrations + design.basis.extra_coupled) * n_harmonics
    n_moving *= selection.highest_rotation + design.mixing.above + 1
    return design.mixing.is_moving and n_moving > _LARGEST_MOVING_BLOCK


def _attempt(
    problem: Problem, selection: Selection, design: Design, *, with_lines: bool, derivatives: bool
) -> Solution:
    sampler = problem.sampler if derivatives else problem.sampler.without_derivatives()
    inputs = problem.masses, problem.motion
    masses, motion = inputs if derivatives else known(inputs)
    n_angles = max(USUAL_ANGLES, design.basis.n_multipoles)
    samples = sampler.on_grid(design.grid.lengths, n_angles, motion.field)

    values = known(samples)
    if with_lines and values.dipole is None:
        raise ValueError("this model has no dipole, and so no lines. `levels` needs none")
    if not is_traced(values) and not np.isfinite(values.energy + values.radial_field).all():
        raise ValueError(FAILED)
    if not with_lines and _is_spherical(problem, values):
        return _solve_spherical(problem, values.energy[:, 0], design.grid, selection)
    if _is_too_large(design, selection):
        raise ValueError(
            "these levels need too large a basis, in this field and with this motion: ask for "
            "fewer, or for less refinement"
        )
    return _solve_in_basis(
        samples if derivatives else values,
        masses,
        motion,
        design.grid,
        selection,
        design.basis,
        design.mixing,
        with_lines,
    )


def _is_spherical(problem: Problem, samples: Samples) -> bool:
    if problem.is_traced or not problem.has_no_field or not problem.reach.scan.is_spherical:
        return False
    return not (samples.kappa_b.any() or samples.radial_field.any())


def solve(problem: Problem, request: Request, *, with_lines: bool) -> Converged:
    """The levels in the first basis from which a smaller one differs by less than the goal.

    The error is that difference, which overstates it, plus the energy that the walls add.
    """
    selection = request.selection
    design = _design_at(problem, request, problem.refinement)
    if not is_traced(design.box):
        _refuse_hopeless(problem, request, design)
        _warn_of_second_well(problem, design.box)
    if with_lines:
        _refuse_too_many_lines(count_pairs(selection.table, problem.is_moving))

    coarse = _attempt(problem, selection, design, with_lines=False, derivatives=False)
    if is_traced(coarse):
        return _solve_hidden(problem, request, coarse, with_lines)

    changes = [math.inf, math.inf]
    following = _design_at(problem, request, problem.refinement + 1)
    for step in itertools.count(problem.refinement + 1):
        design = following
        is_final = with_lines and not problem.is_traced
        solution = _attempt(problem, selection, design, with_lines=is_final, derivatives=False)
        change = _largest_change(coarse, solution)
        _refuse_cut_off(problem, request, design, solution, max(CUT_OFF, 3.0 * float(change)))
        has_stalled = change > changes[-2] / 2
        if change < _GOAL or has_stalled:
            break
        following = _design_at(problem, request, step + 1)
        if _is_too_large(following, selection) and not problem.has_no_field:
            break
        changes.append(float(change))
        coarse = solution

    _refuse_cut_off(problem, request, design, solution, CUT_OFF)
    error = _error_of(solution, change)
    if not error < _WORST + CUT_OFF:
        raise ValueError(
            f"the levels do not converge: they still change by {error / units.inverse_cm:.2g} "
            "cm-1. The model may be rough, or its electronic states cross. If it is smooth, ask "
            "for fewer levels"
        )
    if problem.is_traced:
        solution = _attempt(problem, selection, design, with_lines=with_lines, derivatives=True)
    return Converged(solution, error, design)


def _solve_hidden(
    problem: Problem, request: Request, coarse: Solution, with_lines: bool
) -> Converged:
    """Under `jit` or `vmap` the basis grows once, and faults are raised when the program runs."""
    design = _design_at(problem, request, problem.refinement + 1)
    solution = _attempt(problem, request.selection, design, with_lines=with_lines, derivatives=True)
    xp = namespace(solution)
    change = _largest_change(coarse, constant(solution))
    error = _error_of(constant(solution), change)
    is_cut_off = solution.wall_errors.max() > xp.maximum(CUT_OFF, change)
    faults = problem.faults | {
        _OUT_OF_REACH: is_cut_off | (solution.is_open.any() & (request.excitations is None)),
        _UNCONVERGED: ~(change < _WORST),
    }
    energies, error = guarded((solution.energies, error), faults)
    return Converged(solution._replace(energies=energies), error, design)


def _largest_change(coarse: Solution, fine: Solution) -> Real:
    return abs((fine.floor - coarse.floor) + (fine.energies - coarse.energies)).max()


def _error_of(solution: Solution, change: Real) -> Real:
    rounding = _ROUNDING * (1.0 + namespace(solution).abs(solution.floor))
    return change + solution.wall_errors.sum(axis=1).max() + rounding


def _refuse_too_many_lines(n_lines: int) -> None:
    if n_lines > _MOST_LINES:
        raise ValueError(
            f"these levels have {n_lines:,} lines, and there may be up to {_MOST_LINES:,}: ask for "
            "fewer levels"
        )


def _refuse_hopeless(problem: Problem, request: Request, design: Design) -> None:
    """Refuse levels that are far from bound by the radial equation alone, which is quick."""
    if request.excitations is not None or not design.box.is_cut.any():
        return
    rotations = np.arange(request.selection.highest_rotation + 1.0)
    capacities = vibrations_below(problem.reach, rotations, np.asarray(np.inf))
    n_wells = int((capacities > 0.0).sum())
    n_vibrations = min(request.selection.counts[0], int(capacities[0]) + 2)
    trial = Selection((n_vibrations,) * min(len(rotations), n_wells + 1))

    grid = grid_for(design.box, n_vibrations, design.step)
    samples = known(problem.reach.sampler.on_grid(grid.lengths, USUAL_ANGLES, problem.reach.field))
    if not np.isfinite(samples.energy).all():
        raise ValueError(FAILED)
    terms = terms_of(samples, known(problem.masses), grid, design.basis.n_degrees)
    curve = terms.electronic @ terms.angle_weights
    multiplets = solve_multiplets(grid, problem.reduced_mass, curve, trial)[0]
    if not multiplets.fails(limit=100 * CUT_OFF).any():
        return

    remark = None
    if 0 < n_wells < len(rotations):
        remark = f"From J = {n_wells} on the curve has no well, so such levels are not bound"
    first = int(multiplets.fails().argmax())
    vibration, rotation = trial.multiplets
    level = int(vibration[first]), int(rotation[first])
    raise refusal(problem.model, design.box, level, _is_outer(multiplets, first), remark=remark)


def _is_outer(result: Multiplets | Solution, index: int) -> bool:
    """Whether it is the outer wall at which this level fails."""
    inner_error, outer_error = result.wall_errors[index]
    return bool(result.is_open[index] or outer_error >= inner_error)


def _refuse_cut_off(
    problem: Problem, request: Request, design: Design, solution: Solution, limit: float
) -> None:
    """Refuse a level that is not bound, or that a wall lifts by more than `limit`.

    Levels that were chosen as bound without a field may be lifted past dissociation by it.
    """
    fails = (solution.wall_errors * design.box.is_cut).max(axis=1) > limit
    if request.excitations is None:
        fails |= solution.is_open & design.box.is_cut[1]
    if not fails.any():
        return

    selection = request.selection
    first = int(fails.argmax())
    excitation = None
    if request.excitations is not None:
        excitations = request.excitations[selection.multiplet_of_level]
        first = int(np.where(fails, excitations, np.inf).argmin())
        excitation = excitations[first]
    level = int(selection.labels.vibration[first]), int(selection.labels.rotation[first])
    is_outer = _is_outer(solution, first)
    raise refusal(problem.model, design.box, level, is_outer, excitation=excitation)


def _warn_of_second_well(problem: Problem, box: Box) -> None:
    wells = wells_below(problem.reach.scan, problem.reduced_mass, box.top)
    if len(wells) > 1:
        lengths = " and ".join(f"{length:.2f}" for length in wells)
        warnings.warn(
            f"the curve has a second well: its minima are at {lengths} bohr. The levels are those "
            "of the whole curve, and v counts them by their energy in whichever well they lie",
            stacklevel=5,
        )
