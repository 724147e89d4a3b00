"""From computed points to a surface, with its errors and its minimum."""

import dataclasses
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmag.analysis.minimiser import Minimiser
from jaxmag.models.fitted.invariants import distances
from jaxmag.models.fitted.polynomial import Polynomial
from jaxmag.models.fitted.surface import FitErrors, FittedSurface, Points
from jaxmag.models.probe import Probe
from jaxmag.surfaces.exploration import REACH, landscape, weighted
from jaxmag.surfaces.quantities import fit_connection, fit_dboc, fit_dipole, fit_energy
from jaxmag.surfaces.records import Campaign
from jaxmag.surfaces.residuals import bare, residuals
from jaxmag.surfaces.survey import FORCE_GOALS
from jaxmag.surfaces.symmetry import enclose, exchanges, with_images

_MARGIN = 0.03  # of the width of the sampled shapes
_MAX_TERMS = {2: 700, 3: 2600, 4: 2800}  # free coefficients of one quantity
_TRIAL_TERMS = 700


class Levels(NamedTuple):
    """RMS errors in atomic units."""

    forces: float
    curvature: float
    dipole: float


def goals(campaign: Campaign) -> Levels:
    """The weighted errors at which a fit stops growing. They fall with the effect of the fields that are sampled."""
    error, weak = FORCE_GOALS[len(campaign.request.masses)], min(1.0, campaign.survey.strongest / 0.2)
    return Levels(error * max(weak**2, 0.05), 4 * error * weak, 5 * error)


def good_enough(campaign: Campaign, errors: FitErrors) -> bool:
    return all((found or 0.0) <= 6 * wanted for found, wanted in zip(errors[1:], goals(campaign), strict=True))


def assemble(campaign: Campaign, points: Points, *, last: bool) -> FittedSurface:
    """The surface of the points not held out, and its errors at the others. Before the `last` round it stays small."""
    request, survey = campaign.request, campaign.survey
    fitted = points.select(~points.held_out)
    heights = landscape(request, survey, fitted).heights
    near = heights <= 1.3 * REACH * request.max_energy  # scouts may have strayed far beyond
    if request.bond_lengths or near.sum() < max(24, len(near) / 4):  # a rough fit that has failed shows in the errors
        near[:] = True
    data = weighted(request, survey, fitted.select(near), heights[near])
    goal, most = goals(campaign), _MAX_TERMS[len(request.masses)]
    most = most if last else min(most, _TRIAL_TERMS)
    # An open shell adds |B| M_S exactly. In a narrow range far from zero, no data tell it from the other terms.
    if (spin := request.spin_projection) is None:
        estimate = fit_energy(data, goal.forces, min(most, _TRIAL_TERMS // 2)).spin_projection
        spin = round(2 * estimate) / 2 if abs(estimate - round(2 * estimate) / 2) < 0.03 else None
    energy = fit_energy(data, goal.forces, most, spin)
    shapes = distances(data.points.positions)
    margin, height = _MARGIN, request.max_energy
    if request.bond_lengths:
        margin, height = 1e-9, float(heights[[shapes.argmin(), shapes.argmax()]].min())
    surface = FittedSurface(  # type: ignore[call-arg]
        masses=jnp.asarray(request.masses),
        charges=jnp.asarray(request.charges),
        geometry=jnp.asarray(survey.minimum),
        symbols=request.symbols,
        invariants=jax.tree.map(jnp.asarray, data.invariants),
        region=jax.tree.map(jnp.asarray, enclose(survey.kinds, data.group, shapes, margin)),
        energy_fit=Polynomial.of(shapes.shape[1], energy.degrees, energy.coefficients, slopes=True),
        connection_fit=fit_connection(data, goal.curvature, most),
        dipole_fit=fit_dipole(data, survey.total_charge, goal.dipole, most),
        dboc_fit=fit_dboc(data, 10 * goal.forces, most),
        points=points,
        spin_projection=energy.spin_projection,
        electrons=survey.electrons,
        total_charge=survey.total_charge,
        method=request.method,
        fields=request.fields,
        max_energy=height,
        evaluations=campaign.evaluations,
        errors=FitErrors(0.0, 0.0, 0.0, None),
        multiplicity=request.multiplicity,
    )
    missed = residuals(surface, points.select(points.held_out))
    if not np.isfinite(missed["energy"]).any():
        raise ValueError("no point is left to test the fit: the energy is too rough, or max_points is too small")
    rms = {name: float(np.sqrt(np.nanmean(values**2))) for name, values in missed.items()}
    errors = FitErrors(rms["energy"], rms["forces"], rms.get("curvature", 0.0), rms.get("dipole"))
    return dataclasses.replace(surface, errors=errors)


def _downhill(surface: FittedSurface, positions: np.ndarray) -> tuple[np.ndarray, float]:
    """The minimum below `positions` in the weakest field along z, and its energy; or NaN if there is none."""
    probe = Probe.of(bare(surface))
    try:
        start = probe.fresh(positions, np.array([0.0, 0.0, surface.fields[0]]))
    except ValueError:  # outside the surface's shapes
        return positions, np.nan
    point, force, _ = Minimiser(probe, tolerance=1e-10, steps=1000).relax(start, minimum=True)
    return point.positions, point.energy if force < 1e-6 else np.nan


def settled(campaign: Campaign, surface: FittedSurface) -> FittedSurface:
    """The surface with its minimum as `geometry`. A second well gives a warning."""
    request, start = campaign.request, campaign.survey.minimum
    lowest, energy = _downhill(surface, start)
    if np.isnan(energy):
        warnings.warn(
            f"the surface has no minimum near {request.place(start)}, so its geometry is not one. Start nearer to it",
            stacklevel=4,
        )

    shapes = distances(surface.points.positions)
    same = with_images(distances(lowest)[None], exchanges(campaign.survey.kinds))
    inner = [index for column in shapes.T for index in column.argsort()[[len(column) // 20, -len(column) // 20]]]
    for positions in surface.points.positions[inner]:
        well, level = _downhill(surface, positions)
        # A strong field can hold one shape in several orientations, and squeeze each a little differently.
        if level < energy + request.max_energy and (np.abs(same / distances(well) - 1).max(axis=1) > 0.1).all():
            warnings.warn(
                f"there is a second well within max_energy, at {request.place(well)}, {level - energy:+.2g} hartree "
                "from the first. The surface spans both, at some cost in accuracy: lower max_energy to keep to one",
                stacklevel=4,
            )
            break
    return dataclasses.replace(surface, geometry=jnp.asarray(lowest))
