"""From computed points to a surface."""

import jax
import jax.numpy as jnp

from jaxmag.fitting import rules
from jaxmag.fitting.exploration import landscape, weighted
from jaxmag.fitting.few_body_fit import FewBodyFit
from jaxmag.fitting.judging import goals
from jaxmag.fitting.quantities import fit_connection, fit_dboc, fit_dipole, fit_energy, prepare
from jaxmag.fitting.records import Sampling, Weighted
from jaxmag.fitting.symmetry import enclose
from jaxmag.models.fitted.few_body import FewBodySurface
from jaxmag.models.fitted.invariants import distances
from jaxmag.models.fitted.polynomial import Polynomial
from jaxmag.models.fitted.surface import FitErrors, FittedSurface

_MARGIN = 0.03  # of the width of the sampled shapes
_TRIAL = 4  # a fit that may yet get more points has this many times fewer coefficients


def fitted(sampling: Sampling, *, last: bool) -> FittedSurface:
    """The surface of the points that are not held out, as yet without its errors and its minimum."""
    settings, survey, points = sampling.settings, sampling.survey, sampling.points
    assert points is not None
    used, atoms = points.select(~points.held_out), len(settings.masses)
    heights = landscape(settings, survey, used).heights
    near = heights <= 1.3 * rules.REACH * settings.max_energy  # scouts may have strayed far beyond
    # a rough fit that has failed shows in the errors
    if settings.bond_lengths or near.sum() < max(24, len(near) / 4):
        near[:] = True
    data = weighted(settings, survey, used.select(near), heights[near])
    shapes, margin, height = distances(data.points.positions), _MARGIN, settings.max_energy
    if settings.bond_lengths:
        margin, height = 1e-9, float(heights[[shapes.argmin(), shapes.argmax()]].min())
    kind, fits = (
        (FittedSurface, _whole_degrees) if atoms < rules.FEW_BODY else (FewBodySurface, _few_body)
    )
    return kind(  # type: ignore[call-arg]
        **fits(sampling, data, rules.coefficients(atoms) // (1 if last else _TRIAL)),  # type: ignore[arg-type]
        masses=jnp.asarray(settings.masses),
        charges=jnp.asarray(settings.charges),
        geometry=jnp.asarray(survey.minimum),
        symbols=settings.symbols,
        invariants=jax.tree.map(jnp.asarray, data.invariants),
        region=jax.tree.map(jnp.asarray, enclose(survey.kinds, data.group, shapes, margin)),
        points=points,
        electrons=survey.electrons,
        total_charge=survey.total_charge,
        method=settings.method,
        fields=settings.fields,
        max_energy=height,
        evaluations=sampling.evaluations,
        errors=FitErrors(0.0, 0.0, 0.0, None),
        multiplicity=settings.multiplicity,
    )


def _whole_degrees(sampling: Sampling, given: Weighted, most: int) -> dict[str, object]:
    data, goal = prepare(given), goals(sampling)
    # An open shell adds |B| M_S exactly. In a narrow range far from zero, no data tell it from the
    # other terms.
    if (spin := sampling.settings.spin_projection) is None:
        estimate = fit_energy(data, goal.forces, min(most, 350)).spin_projection
        spin = round(2 * estimate) / 2 if abs(estimate - round(2 * estimate) / 2) < 0.03 else None
    energy = fit_energy(data, goal.forces, most, spin)
    return {
        "energy_fit": Polynomial.of(
            len(given.invariants.reach), energy.degrees, energy.coefficients, slopes=True
        ),
        "connection_fit": fit_connection(data, goal.curvature, most),
        "dipole_fit": fit_dipole(data, sampling.survey.total_charge, goal.dipole, most),
        "dboc_fit": fit_dboc(data, 10 * goal.forces, most),
        "spin_projection": energy.spin_projection,
    }


def _few_body(sampling: Sampling, data: Weighted, most: int) -> dict[str, object]:
    fit, spin = FewBodyFit(data, most), sampling.settings.spin_projection or 0.0
    return {
        "energy_fit": fit.energy(spin).polynomial,
        "connection_fit": fit.connection(sampling.survey.electrons),
        "dipole_fit": fit.dipole(sampling.survey.total_charge),
        "dboc_fit": fit.dboc(),
        "spin_projection": spin,
        "triangles": fit.triangles,
    }
