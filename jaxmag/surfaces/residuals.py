"""A fitted surface against the points that its model gave."""

import warnings
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from jaxmag.aliases import Field, Positions
from jaxmag.models.fitted.surface import FitErrors, FittedSurface, Points
from jaxmag.models.interface import Evaluation
from jaxmag.surfaces.records import Campaign

_POOR = {
    2: 1e-4,
    3: 1e-4,
    4: 1e-3,
}  # the RMS error of the forces; a tenth of the dipole's, or the curvature's at 0.2 B0
_OUTLIER = 30.0  # times that, at a single point


def bare(surface: FittedSurface) -> FittedSurface:
    """The surface without the record of its fit, so that one compilation serves it at every stage."""
    return replace(surface, errors=FitErrors(0.0, 0.0, 0.0, None), points=surface.points.select(slice(0)))


@jax.jit
def _evaluate(surface: FittedSurface, positions: Positions, field: Field) -> Evaluation:
    return surface.evaluate(positions, field)


def computed_and_fitted(surface: FittedSurface, points: Points) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Both values (points, components) of each quantity that the surface has. It gives NaN outside its shapes."""
    strongest = max(surface.fields[1], float(np.linalg.norm(surface.points.fields, axis=1).max(initial=0.0)))
    surface = replace(bare(surface), fields=(surface.fields[0], strongest))
    found = electronic = list(map(partial(_evaluate, surface), points.positions, points.fields))
    energies, forces = points.energies[:, None], points.forces.reshape(len(found), -1)
    if points.dboc_traces is not None:  # the model gives the DBOC's value, but not its slope
        energies = energies + points.dboc_traces @ (0.5 / np.asarray(surface.masses))[:, None]
        clamped = replace(surface, masses=jnp.inf * surface.masses)
        electronic = list(map(partial(_evaluate, clamped), points.positions, points.fields))
    pairs = {
        "energy": (energies, np.array([[float(one.energy)] for one in found])),
        "forces": (forces, np.array([np.asarray(one.forces).ravel() for one in electronic])),
    }
    if points.curvatures is not None:
        upper = np.triu_indices(forces.shape[1], 1)
        pairs["curvature"] = points.curvatures, np.array([np.asarray(one.curvature)[upper] for one in found])
    if points.dipoles is not None:
        pairs["dipole"] = points.dipoles, np.array([one.dipole for one in found])
    return pairs


def residuals(surface: FittedSurface, points: Points) -> dict[str, np.ndarray]:
    return {name: fitted - computed for name, (computed, fitted) in computed_and_fitted(surface, points).items()}


def warn_of_trouble(campaign: Campaign, surface: FittedSurface) -> None:
    """Say where the fit is poor, and where the model failed."""
    request, points = campaign.request, surface.points
    if campaign.failures:
        warnings.warn(
            f"the model failed at {len(campaign.failures)} of the points, which the fit passes over and its errors "
            "leave out. Electronic states may cross or be degenerate there. "
            "Lower max_energy or narrow the fields to stay clear of them. "
            f"The first was {campaign.failures[0]}",
            stacklevel=4,
        )
    poor, missed = _POOR[len(request.masses)], residuals(surface, points)
    limits = {"forces": poor, "curvature": 10 * poor * max(campaign.survey.strongest / 0.2, 0.01), "dipole": 10 * poor}
    for name, error in zip(limits, surface.errors[1:], strict=True):
        if name not in missed or error is None:
            continue
        each = np.sqrt(np.mean(missed[name] ** 2, axis=1))
        worst = int(np.nanargmax(each))
        if error > limits[name] or each[worst] > _OUTLIER * limits[name]:
            warnings.warn(
                f"the fit is poor: the RMS error of its {name} is {error:.1e}, and reaches {each[worst]:.1e} at "
                f"{request.place(points.positions[worst], points.fields[worst])}. Electronic states may cross, split "
                "or be degenerate there, or a second well begin. Lower max_energy or narrow the fields to stay clear "
                "of it; if the model is smooth there, raise max_points",
                stacklevel=4,
            )
            return
