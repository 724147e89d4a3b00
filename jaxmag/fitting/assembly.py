"""From computed points to a surface: which points count, which kind of fit, and which region."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxmag.fitting import rules
from jaxmag.fitting.dense_fit import DenseFit
from jaxmag.fitting.exploration import fit_landscape
from jaxmag.fitting.few_body_fit import FewBodyFit
from jaxmag.fitting.judging import NO_ERRORS, error_goals
from jaxmag.fitting.records import FitSettings, Sampling
from jaxmag.fitting.symmetry import enclosing_region
from jaxmag.fitting.training import TrainingSet, training_set
from jaxmag.models.fitted.few_body import FewBodySurface
from jaxmag.models.fitted.pairs import distances
from jaxmag.models.fitted.surface import FittedSurface

# The surface holds beyond the sampled shapes by this share of their width: tuned, or just enough
# for rounding where the range of bond lengths was given.
_REGION_MARGIN = 0.03
_ROUNDING_MARGIN = 1e-9
# The rest are tuned.
_TRIAL_DIVISOR = 4  # a fit that may yet get more points has this many times fewer coefficients
_STRAY_HEIGHT = 1.3  # a point above this many times the sampled energy is left out,
_MIN_KEPT_POINTS = 24  # unless fewer points than this would be left,
_MIN_KEPT_SHARE = 0.25  # or less than this share
_SPIN_FIT_COEFFICIENTS = 350
_SPIN_TOLERANCE = 0.03  # from a multiple of 1/2
_DBOC_GOAL = 10  # times the goal for the forces


def assemble_surface(sampling: Sampling, *, is_final: bool) -> FittedSurface:
    """The surface of the points that are not held out, as yet without its errors and its minimum.

    `is_final` says that no more points will come, so that the fit may take all its coefficients.
    """
    settings = sampling.settings
    survey = sampling.survey
    assert sampling.points is not None
    points = sampling.points.select(~sampling.points.held_out)
    heights = fit_landscape(settings, survey, points).heights
    kept = _without_strays(settings, heights)
    training = training_set(settings, survey, points.select(kept), heights[kept])

    shapes = distances(training.points.positions)
    if settings.bond_lengths:
        margin = _ROUNDING_MARGIN
        heights_at_ends = heights[[shapes.argmin(), shapes.argmax()]]
        max_energy = float(heights_at_ends.min())
    else:
        margin = _REGION_MARGIN
        max_energy = settings.max_energy
    region = enclosing_region(survey.kinds, training.group, shapes, margin)

    max_coefficients = rules.max_coefficients(settings.n_atoms)
    if not is_final:
        max_coefficients //= _TRIAL_DIVISOR
    fit = _fit_dense if settings.n_atoms < rules.FEW_BODY_ATOMS else _fit_few_body
    make_surface = fit(sampling, training, max_coefficients)
    return make_surface(
        masses=jnp.asarray(settings.masses),
        charges=jnp.asarray(settings.charges),
        geometry=jnp.asarray(survey.minimum),
        symbols=settings.symbols,
        invariants=jax.tree.map(jnp.asarray, training.invariants),
        region=jax.tree.map(jnp.asarray, region),
        points=sampling.points,
        electrons=survey.electrons,
        total_charge=survey.total_charge,
        method=settings.method,
        fields=settings.fields,
        max_energy=max_energy,
        evaluations=sampling.evaluations,
        errors=NO_ERRORS,
        multiplicity=settings.multiplicity,
    )


def _without_strays(
    settings: FitSettings, heights: Float[np.ndarray, " points"]
) -> Bool[np.ndarray, " points"]:
    """The points to fit: all but those at which the exploration strayed far too high.

    If few would be left, the heights come from a rough fit that has failed. Then all are kept, and
    the trouble shows in the errors.
    """
    is_low = heights <= _STRAY_HEIGHT * rules.ENERGY_MARGIN * settings.max_energy
    too_few = is_low.sum() < max(_MIN_KEPT_POINTS, _MIN_KEPT_SHARE * len(heights))
    return np.ones_like(is_low) if settings.bond_lengths or too_few else is_low


def _fit_dense(
    sampling: Sampling, training: TrainingSet, max_coefficients: int
) -> Callable[..., FittedSurface]:
    """The constructor of a surface of 2 to 4 atoms, with the polynomials filled in."""
    goals = error_goals(sampling)
    # An open shell adds |B| M_S exactly. The stated M_S is preferred, since in a narrow range far
    # from zero no data tell that term from the others.
    spin_projection = sampling.settings.spin_projection
    if spin_projection is None:
        small_fit = DenseFit(training, min(max_coefficients, _SPIN_FIT_COEFFICIENTS))
        spin_projection = _half_integer_near(small_fit.energy(goals.forces).spin_projection)

    fit = DenseFit(training, max_coefficients)
    energy = fit.energy(goals.forces, spin_projection)
    return partial(
        FittedSurface,
        energy_fit=energy.as_polynomial(),
        connection_fit=fit.connection(goals.curvature),
        dipole_fit=fit.dipole(goals.dipole, sampling.survey.total_charge),
        dboc_fit=fit.dboc(_DBOC_GOAL * goals.forces),
        spin_projection=energy.spin_projection,
    )


def _half_integer_near(estimate: float) -> float | None:
    """The multiple of 1/2 that `estimate` stands for, or None if it is near none."""
    nearest = round(2 * estimate) / 2
    return nearest if abs(estimate - nearest) < _SPIN_TOLERANCE else None


def _fit_few_body(
    sampling: Sampling, training: TrainingSet, max_coefficients: int
) -> Callable[..., FittedSurface]:
    """The constructor of a surface of 5 to 8 atoms, with the polynomials filled in."""
    fit = FewBodyFit(training, max_coefficients)
    spin_projection = sampling.settings.spin_projection or 0.0
    return partial(
        FewBodySurface,
        energy_fit=fit.energy(spin_projection).as_polynomial(),
        connection_fit=fit.connection(sampling.survey.electrons),
        dipole_fit=fit.dipole(sampling.survey.total_charge),
        dboc_fit=fit.dboc(),
        spin_projection=spin_projection,
        triangles=fit.triangles,
    )
