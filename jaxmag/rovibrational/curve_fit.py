"""Fitting the correction of a curve to measured lines, by damped Gauss-Newton steps.

By Hellmann and Feynman's theorem, the slope of a level by the coefficient of z^k is the level's
mean of z^k. Each step is a linear `regression` on those slopes. The steps of one pass share a
grid. The corrected curve may need another, so the passes go on until a new grid changes nothing.
"""

import contextlib
import functools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxmag import units
from jaxmag.models.derived.refined import N_POWERS, Correction, RefinedModel
from jaxmag.models.interface import AbstractModel
from jaxmag.models.tables.spline import lowest_point
from jaxmag.rovibrational.advice import LevelOutOfReach
from jaxmag.rovibrational.field_free import FieldFreeLevels, field_free_levels
from jaxmag.rovibrational.radial import radial_states
from jaxmag.rovibrational.regression import LEAST_NOISE, Data, Posterior, robust_fit

POWERS = np.arange(1, N_POWERS + 1)

# All are tuned.
_REFINEMENT = 2  # of the grid, which brings its error to about 1e-6 cm-1
_MOST_RETRIES = 8  # each leaves out the levels that the last one could not hold
_MOST_PASSES = 8
_MOST_STEPS = 40
_MOST_HALVINGS = 10
_PROBED = 1e-4  # a level probes the lengths at which it has this share of its largest amplitude
# While lines are far off, this share of their miss counts as noise. It damps the first steps, which
# would otherwise fit the error of their own linearisation.
_NONLINEAR_SHARE = 0.02
_SETTLED = 0.1  # of the noise: a change that no longer matters

_NOT_SETTLED = (
    "the fit of the curve does not settle. Check that the lines are of this molecule and in cm-1, "
    "that their labels are right, and that the model's range reaches well past their levels"
)


class Transitions(NamedTuple):
    """The labels of some lines, each with the axes (end, line): first the upper, then the lower."""

    vibration: np.ndarray
    rotation: np.ndarray


class Solved(NamedTuple):
    """The levels of a model, and the indices (end, line) of the lines' levels among them.

    A line is not `held` if the model cannot hold one of its levels.
    """

    levels: FieldFreeLevels
    indices: np.ndarray
    held: Bool[np.ndarray, " lines"]

    def of_lines(self, of_levels: np.ndarray) -> np.ndarray:
        """The upper level's value less the lower one's, or NaN for a line that is not held."""
        differences = of_levels[self.indices[0]] - of_levels[self.indices[1]]
        differences[~self.held] = np.nan
        return differences

    @property
    def wavenumbers(self) -> Float[np.ndarray, " lines"]:
        return self.of_lines(self.levels.energies) / units.inverse_cm


class CurveFit(NamedTuple):
    """The corrected model, its lines, and which of them count.

    `covariance_root` is R, for the covariance R R^T of the coefficients in hartree^2. `noise` is
    the scatter of the lines beyond their stated uncertainties, in cm-1.
    """

    model: RefinedModel
    solved: Solved
    is_kept: Bool[np.ndarray, " lines"]
    covariance_root: Float[np.ndarray, "powers powers"]
    noise: float


def solve_lines(model: AbstractModel, positions: np.ndarray, lines: Transitions) -> Solved:
    """The levels up to the lines' highest v and J, as far as the model holds them."""
    levels = _levels_in_reach(model, positions, lines)
    index_by_label = np.full((lines.vibration.max() + 1, lines.rotation.max() + 1), -1)
    index_by_label[levels.vibration, levels.rotation] = np.arange(len(levels.energies))
    indices = index_by_label[lines.vibration, lines.rotation]
    return Solved(levels, indices, held=(indices >= 0).all(axis=0))


def _levels_in_reach(
    model: AbstractModel, positions: np.ndarray, lines: Transitions
) -> FieldFreeLevels:
    """All levels of these v and J, or else those below the first that the model cannot hold."""
    levels_up_to_lines = functools.partial(
        field_free_levels,
        model,
        positions,
        vibrations=int(lines.vibration.max()) + 1,
        rotations=int(lines.rotation.max()),
        refinement=_REFINEMENT,
    )
    with contextlib.suppress(ValueError):  # the search below is slower, but names any fault again
        return levels_up_to_lines()

    below = math.inf
    for _ in range(_MOST_RETRIES):
        try:
            return levels_up_to_lines(below=below)
        except LevelOutOfReach as error:
            if error.below is None:
                raise
            below = error.below
    return levels_up_to_lines(below=below)


def uncorrected(base: AbstractModel, positions: np.ndarray) -> RefinedModel:
    """`base` with a correction of zero."""
    length = np.asarray(np.linalg.norm(positions[1] - positions[0]))
    correction = Correction(length, np.array([-1.0, 1.0]), np.zeros(N_POWERS))
    return RefinedModel(base, correction, None, positions)


def fit_curve(
    base: AbstractModel,
    positions: np.ndarray,
    lines: Transitions,
    wavenumbers: np.ndarray,
    uncertainties: np.ndarray,
) -> CurveFit:
    """Correct the curve of `base`, whose minimum is near `positions`, to these `wavenumbers`."""
    model = uncorrected(base, positions)
    solved = solve_lines(model, positions, lines)
    correction = _in_numpy(model.correction)
    correction = correction._replace(centre=np.asarray(_minimum(solved.levels, 0.0)))
    is_kept = solved.held
    for _ in range(_MOST_PASSES):
        held = solved.held
        if not (held & is_kept).any():
            raise ValueError(
                "the model holds none of the levels of these lines: they are not bound, or reach "
                "past its range. Check their v and J, or fit a surface over more bond lengths"
            )
        lengths = solved.levels.lengths
        base_curve = solved.levels.curve - correction.energy(lengths)
        correction = correction._replace(limits=_probed_limits(correction, solved, held & is_kept))
        problem = _OnGrid(solved, base_curve, correction, _reduced_mass(base))
        coefficients, posterior, fitted = _gauss_newton(
            problem, wavenumbers[held], uncertainties[held]
        )

        correction = correction._replace(coefficients=coefficients * problem.units_of_coefficients)
        change = base_curve + correction.energy(lengths) - solved.levels.curve
        positions = _with_bond_length(positions, _minimum(solved.levels, change))
        model = RefinedModel(base, correction, None, positions)
        is_kept = held.copy()
        is_kept[held] = posterior.is_kept

        solved = solve_lines(model, positions, lines)
        moves = np.abs(solved.wavenumbers[held] - fitted)[posterior.is_kept]
        tolerance = max(_SETTLED * posterior.noise, 2.0 * LEAST_NOISE, solved.levels.error)
        has_new_lines = (solved.held & ~held).any()
        if not (moves > tolerance).any() and not has_new_lines:  # a line that is lost has NaN
            root = problem.units_of_coefficients[:, None] * posterior.covariance_root
            return CurveFit(model, solved, is_kept & solved.held, root, posterior.noise)
    raise ValueError(_NOT_SETTLED)


def prediction_errors(
    correction: Correction, solved: Solved, covariance_root: np.ndarray, noise: float
) -> Float[np.ndarray, " lines"]:
    """One standard deviation of each line, in cm-1.

    Beyond its limits the correction levels off, where the true one goes on. So the errors are those
    of the plain powers, and all that the levelling changes counts as an error too.
    """
    correction = _in_numpy(correction)
    lengths = solved.levels.lengths
    powers = np.asarray(correction.variable(lengths))[:, None] ** POWERS  # (length, power)
    slopes = solved.of_lines(solved.levels.expectation(powers))
    levelled_off = powers @ correction.coefficients - correction.energy(lengths)
    by_levelling = solved.of_lines(solved.levels.expectation(np.asarray(levelled_off)))
    variances = ((slopes @ covariance_root) ** 2).sum(axis=1) + by_levelling**2
    return np.sqrt(variances / units.inverse_cm**2 + noise**2)


def _in_numpy(correction: Correction) -> Correction:
    return Correction(*map(np.asarray, correction))


def _reduced_mass(model: AbstractModel) -> np.ndarray:
    masses = np.asarray(model.masses)
    return np.asarray(masses.prod() / masses.sum())


def _minimum(levels: FieldFreeLevels, change: np.ndarray | float) -> float:
    """The bond length at which the curve of these `levels` is lowest after a `change`."""
    return lowest_point(levels.lengths, levels.curve - levels.curve.min() + change)


def _with_bond_length(positions: np.ndarray, length: float) -> np.ndarray:
    centre = positions.mean(axis=0)
    return centre + (positions - centre) * length / np.linalg.norm(positions[1] - positions[0])


def _probed_limits(correction: Correction, solved: Solved, chosen: np.ndarray) -> np.ndarray:
    """The least and the largest z that the levels of the `chosen` lines reach."""
    amplitudes = np.abs(solved.levels.functions[np.unique(solved.indices[:, chosen])])
    is_probed = (amplitudes > _PROBED * amplitudes.max(axis=1, keepdims=True)).any(axis=0)
    z = correction.variable(solved.levels.lengths[is_probed])
    least_width = np.ptp(z) / 4  # on each side of the centre, should the well have moved far
    return np.array([min(z.min(), -least_width), max(z.max(), least_width)])


class _OnGrid:
    """The lines that a model holds, for any coefficients, on the grid of its levels.

    Here a coefficient is the size of its term in cm-1 at the farther limit of z.
    """

    def __init__(
        self,
        solved: Solved,
        base_curve: np.ndarray,
        correction: Correction,
        reduced_mass: np.ndarray,
    ) -> None:
        levels = solved.levels
        indices = solved.indices[:, solved.held]
        self.grid = levels.grid
        self.reduced_mass = reduced_mass
        self.base_curve = base_curve - base_curve.min()
        self.vibration = levels.vibration[indices]  # (end, line)
        self.rotations, places = np.unique(levels.rotation[indices], return_inverse=True)
        self.place_of_rotation = places.reshape(indices.shape)

        reach = np.abs(correction.limits).max()
        z = correction.levelled_variable(levels.lengths)
        self.terms = (z[:, None] / reach) ** POWERS  # (length, power)
        self.units_of_coefficients = units.inverse_cm / reach**POWERS
        self.first_coefficients = correction.coefficients / self.units_of_coefficients

    def lines_and_slopes(
        self, coefficients: np.ndarray
    ) -> tuple[Float[np.ndarray, " lines"], Float[np.ndarray, "lines powers"]]:
        curve = self.base_curve + self.terms @ coefficients * units.inverse_cm
        count = int(self.vibration.max()) + 1
        rotations = self.rotations.astype(float)
        states = radial_states(self.grid, self.reduced_mass, curve, rotations, count)
        upper, lower = np.asarray(states.energies)[self.place_of_rotation, self.vibration]
        functions = np.asarray(states.functions)[self.place_of_rotation, :, self.vibration]
        upper_means, lower_means = functions**2 @ self.terms
        return (upper - lower) / units.inverse_cm, upper_means - lower_means


def _gauss_newton(
    problem: _OnGrid, measured: np.ndarray, uncertainties: np.ndarray
) -> tuple[np.ndarray, Posterior, np.ndarray]:
    """The coefficients, the last regression, and the lines that those coefficients give."""
    coefficients = problem.first_coefficients
    lines, slopes = problem.lines_and_slopes(coefficients)
    for _ in range(_MOST_STEPS):
        residuals = measured - lines
        least_noise = _NONLINEAR_SHARE * float(np.median(np.abs(residuals)))
        data = Data(slopes, residuals + slopes @ coefficients, uncertainties)
        posterior = robust_fit(data, least_noise)
        noises = np.hypot(uncertainties, posterior.noise)
        kept = posterior.is_kept

        # The step is halved until the lines move about as their slopes foretell.
        step = posterior.coefficients - coefficients
        for halvings in range(_MOST_HALVINGS):
            step = step / 2 if halvings else step
            new_lines, new_slopes = problem.lines_and_slopes(coefficients + step)
            foretold = (slopes @ step / noises)[kept]
            surprise = ((new_lines - lines) / noises)[kept] - foretold
            if np.abs(surprise).max() <= max(np.abs(foretold).max() / 2, _SETTLED):
                break
        coefficients = coefficients + step
        lines = new_lines
        slopes = new_slopes

        is_damped = least_noise > LEAST_NOISE and np.median(noises) < 4.0 * least_noise
        if not halvings and not is_damped and np.abs(surprise).max() <= _SETTLED:
            return coefficients, posterior, lines
    raise ValueError(_NOT_SETTLED)
