"""Judging a fitted surface: its errors at the points that were held out, and what to warn of.

The quantities go by the names of the fields of `FitErrors`.
"""

import warnings
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxmag.aliases import Field, Positions
from jaxmag.fitting import rules
from jaxmag.fitting.exploration import fit_landscape
from jaxmag.fitting.records import Sampling
from jaxmag.fitting.training import point_weights
from jaxmag.models.evaluation import Evaluation
from jaxmag.models.fitted.surface import FitErrors, FittedSurface, Points

NO_ERRORS = FitErrors(energy=0.0, forces=0.0, curvature=0.0, dipole=None)  # not yet measured

# All are tuned, for a fit whose strongest field is this one, in B0. For another, `error_goals` and
# `poor_quantity` scale them.
_REFERENCE_FIELD = 0.2
# The goals, as multiples of that for the forces:
_CURVATURE_GOAL = 4
_DIPOLE_GOAL = 5
_MIN_FORCE_SCALE = 0.05  # weak fields lower the goal for the forces to no less than this share
_GOOD_ENOUGH = 6  # times the goals: with errors below this, no more points are sampled
# The limits for a warning:
_POOR_FACTOR = 10  # for the curvature and the dipole, times that for the forces
_MIN_CURVATURE_SCALE = 0.01
_OUTLIER_FACTOR = 30.0  # for a single point, times that for the RMS error


class Goals(NamedTuple):
    """The weighted RMS errors at which a fit stops growing, in atomic units."""

    forces: float
    curvature: float
    dipole: float


class Comparison(NamedTuple):
    """One quantity, as the model gave it and as the surface does."""

    computed: Float[np.ndarray, "points components"]
    fitted: Float[np.ndarray, "points components"]


def error_goals(sampling: Sampling) -> Goals:
    """The goals of this fit, which depend on its strongest field B.

    Above the reference field they are constant. Below it they fall with the field's effect: as B^2
    for the forces, and as B for the curvature.
    """
    force_goal = rules.force_goal(sampling.settings.n_atoms)
    field_scale = min(1.0, sampling.survey.strongest / _REFERENCE_FIELD)
    return Goals(
        forces=force_goal * max(field_scale**2, _MIN_FORCE_SCALE),
        curvature=_CURVATURE_GOAL * force_goal * field_scale,
        dipole=_DIPOLE_GOAL * force_goal,
    )


def good_enough(sampling: Sampling, errors: FitErrors) -> bool:
    """Whether the errors are so small that more points are not worth their time."""
    goals = error_goals(sampling)
    return (
        errors.forces <= _GOOD_ENOUGH * goals.forces
        and errors.curvature <= _GOOD_ENOUGH * goals.curvature
        and (errors.dipole or 0.0) <= _GOOD_ENOUGH * goals.dipole
    )


def without_record(surface: FittedSurface) -> FittedSurface:
    """The surface without its points and errors, so that one compilation serves every stage."""
    return replace(surface, errors=NO_ERRORS, points=surface.points.select(slice(0)))


@jax.jit
def _evaluate(surface: FittedSurface, positions: Positions, field: Field) -> Evaluation:
    return surface.evaluate(positions, field)


def _evaluate_at(surface: FittedSurface, points: Points) -> list[Evaluation]:
    """Point by point, so that no new number of points is compiled for."""
    inputs = zip(points.positions, points.fields, strict=True)
    return [_evaluate(surface, positions, field) for positions, field in inputs]


def computed_and_fitted(surface: FittedSurface, points: Points) -> dict[str, Comparison]:
    """Each quantity that the points have. The surface gives NaN outside its shapes."""
    # The points may lie in stronger fields than the surface admits to its users.
    weakest, strongest = surface.fields
    strongest_sampled = np.linalg.norm(surface.points.fields, axis=1).max(initial=0.0)
    all_fields = (weakest, max(strongest, float(strongest_sampled)))
    surface = replace(without_record(surface), fields=all_fields)

    evaluations = _evaluate_at(surface, points)
    energies = points.energies[:, None]
    without_dboc = evaluations
    if points.dboc_traces is not None:
        # The model gives the DBOC's value but not its gradient. So the energies are compared with
        # it, and the forces for nuclei of infinite mass, which have none.
        energies = energies + points.dboc_traces @ (0.5 / np.asarray(surface.masses))[:, None]
        without_dboc = _evaluate_at(replace(surface, masses=jnp.inf * surface.masses), points)

    forces = points.forces.reshape(len(evaluations), -1)
    fitted_energies = np.array([[float(result.energy)] for result in evaluations])
    fitted_forces = np.array([np.asarray(result.forces).ravel() for result in without_dboc])
    comparisons = {
        "energy": Comparison(energies, fitted_energies),
        "forces": Comparison(forces, fitted_forces),
    }
    if points.curvatures is not None:
        above_diagonal = np.triu_indices(forces.shape[1], 1)
        fitted = [np.asarray(result.curvature)[above_diagonal] for result in evaluations]
        comparisons["curvature"] = Comparison(points.curvatures, np.array(fitted))
    if points.dipoles is not None:
        fitted_dipoles = np.array([result.dipole for result in evaluations])
        comparisons["dipole"] = Comparison(points.dipoles, fitted_dipoles)
    return comparisons


def residuals(surface: FittedSurface, points: Points) -> dict[str, np.ndarray]:
    """Fitted less computed values of each quantity, with the axes (points, components)."""
    comparisons = computed_and_fitted(surface, points)
    return {name: values.fitted - values.computed for name, values in comparisons.items()}


def _rms_of_points(
    differences: Float[np.ndarray, "points components"],
) -> Float[np.ndarray, " points"]:
    return np.sqrt(np.mean(differences**2, axis=1))


def with_errors(surface: FittedSurface) -> FittedSurface:
    """The surface with its RMS errors at those held-out points that lie within its shapes."""
    differences = residuals(surface, surface.points.select(surface.points.held_out))
    if not np.isfinite(differences["energy"]).any():
        raise ValueError(
            "no point is left to test the fit: the energy is too rough, or max_points is too small"
        )
    rms = {name: float(np.sqrt(np.nanmean(values**2))) for name, values in differences.items()}
    errors = FitErrors(
        energy=rms["energy"],
        forces=rms["forces"],
        curvature=rms.get("curvature", 0.0),
        dipole=rms.get("dipole"),
    )
    return replace(surface, errors=errors)


def poor_quantity(
    surface: FittedSurface, strongest: float, differences: dict[str, np.ndarray]
) -> str | None:
    """The first quantity whose RMS error is too large, or that is far off at one point.

    `strongest` is the strongest field that was sampled. The limit for the curvature is proportional
    to it, as the curvature is. `differences` are `residuals`, and may be empty to spare their cost.
    """
    force_limit = rules.poor_force_error(len(surface.masses))
    field_scale = max(strongest / _REFERENCE_FIELD, _MIN_CURVATURE_SCALE)
    limits = {
        "forces": force_limit,
        "curvature": _POOR_FACTOR * force_limit * field_scale,
        "dipole": _POOR_FACTOR * force_limit,
    }
    for name, limit in limits.items():
        rms_error = surface.errors._asdict()[name] or 0.0
        worst_error = np.nanmax(_rms_of_points(differences[name])) if name in differences else 0.0
        if rms_error > limit or worst_error > _OUTLIER_FACTOR * limit:
            return name
    return None


def warn_of_trouble(sampling: Sampling, surface: FittedSurface) -> None:
    """Say where the model failed, and where the fit is poor."""
    if sampling.failures:
        warnings.warn(
            f"the model failed at {len(sampling.failures)} of the points, which the fit passes "
            "over and its errors leave out. Electronic states may cross or be degenerate there. "
            "Lower max_energy or narrow the fields to stay clear of them. "
            f"The first was {sampling.failures[0]}",
            stacklevel=3,
        )
    settings = sampling.settings
    points = surface.points
    differences = residuals(surface, points)
    name = poor_quantity(surface, sampling.survey.strongest, differences)
    if name is None:
        return

    # The worst point by the fit's own weights. Without them it would lie at the edge, for which the
    # fit cares least.
    errors = _rms_of_points(differences[name])
    heights = fit_landscape(settings, sampling.survey, points).heights
    worst = int(np.nanargmax(errors * point_weights(settings, heights)))
    where = settings.describe_point(points.positions[worst], points.fields[worst])
    warnings.warn(
        f"the fit is poor: the RMS error of its {name} is {surface.errors._asdict()[name]:.1e}, "
        f"and it is {errors[worst]:.1e} at {where}. Electronic states may cross, split or be "
        "degenerate there, or a second well begin. Lower max_energy or narrow the fields to stay "
        "clear of it; if the model is smooth there, raise max_points",
        stacklevel=3,
    )
