"""Judging a fitted surface: its errors at the points that were held out, its minimum, and what to
warn of.
"""

import warnings
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmag.aliases import Field, Positions
from jaxmag.fitting import rules
from jaxmag.fitting.exploration import landscape, weighted
from jaxmag.fitting.records import Sampling
from jaxmag.fitting.symmetry import exchanges, with_images
from jaxmag.harmonic.minimiser import Minimiser
from jaxmag.models.evaluation import Evaluation
from jaxmag.models.fitted.invariants import distances
from jaxmag.models.fitted.surface import FitErrors, FittedSurface, Points
from jaxmag.models.probe import Probe

_OUTLIER = 30.0  # times the error that is poor, at a single point


class Goals(NamedTuple):
    """RMS errors in atomic units."""

    forces: float
    curvature: float
    dipole: float


def goals(sampling: Sampling) -> Goals:
    """The weighted errors at which a fit stops growing.

    They fall with the effect of the fields that are sampled.
    """
    error, weak = (
        rules.force_goal(len(sampling.settings.masses)),
        min(1.0, sampling.survey.strongest / 0.2),
    )
    return Goals(error * max(weak**2, 0.05), 4 * error * weak, 5 * error)


def good_enough(sampling: Sampling, errors: FitErrors) -> bool:
    return all(
        (found or 0.0) <= 6 * wanted
        for found, wanted in zip(errors[1:], goals(sampling), strict=True)
    )


def bare(surface: FittedSurface) -> FittedSurface:
    """The surface without the record of its fit, so that one compilation serves it at every stage."""
    return replace(
        surface, errors=FitErrors(0.0, 0.0, 0.0, None), points=surface.points.select(slice(0))
    )


@jax.jit
def _evaluate(surface: FittedSurface, positions: Positions, field: Field) -> Evaluation:
    return surface.evaluate(positions, field)


def computed_and_fitted(
    surface: FittedSurface, points: Points
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Both values (points, components) of each quantity that the surface has.

    It gives NaN outside its shapes.
    """
    strongest = max(
        surface.fields[1], float(np.linalg.norm(surface.points.fields, axis=1).max(initial=0.0))
    )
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
        pairs["curvature"] = (
            points.curvatures,
            np.array([np.asarray(one.curvature)[upper] for one in found]),
        )
    if points.dipoles is not None:
        pairs["dipole"] = points.dipoles, np.array([one.dipole for one in found])
    return pairs


def residuals(surface: FittedSurface, points: Points) -> dict[str, np.ndarray]:
    return {
        name: fitted - computed
        for name, (computed, fitted) in computed_and_fitted(surface, points).items()
    }


def judged(surface: FittedSurface) -> FittedSurface:
    missed = residuals(surface, surface.points.select(surface.points.held_out))
    if not np.isfinite(missed["energy"]).any():
        raise ValueError(
            "no point is left to test the fit: the energy is too rough, or max_points is too small"
        )
    rms = {name: float(np.sqrt(np.nanmean(values**2))) for name, values in missed.items()}
    return replace(
        surface,
        errors=FitErrors(
            rms["energy"], rms["forces"], rms.get("curvature", 0.0), rms.get("dipole")
        ),
    )


def _downhill(surface: FittedSurface, positions: np.ndarray) -> tuple[np.ndarray, float]:
    """The minimum below `positions` in the weakest field along z, and its energy; or NaN if there
    is none.
    """
    probe = Probe.of(bare(surface))
    try:
        start = probe.fresh(positions, np.array([0.0, 0.0, surface.fields[0]]))
    except ValueError:  # outside the surface's shapes
        return positions, np.nan
    point, force, _ = Minimiser(probe, tolerance=1e-10, steps=1000).relax(start, minimum=True)
    return point.positions, point.energy if force < 1e-6 else np.nan


def with_minimum(sampling: Sampling, surface: FittedSurface) -> FittedSurface:
    """The surface with its minimum as `geometry`. A second well gives a warning."""
    settings, start = sampling.settings, sampling.survey.minimum
    lowest, energy = _downhill(surface, start)
    if np.isnan(energy):
        warnings.warn(
            f"the surface has no minimum near {settings.place(start)}, so its geometry is not one. Start nearer to it",
            stacklevel=4,
        )

    shapes = distances(surface.points.positions)
    same = with_images(distances(lowest)[None], exchanges(sampling.survey.kinds))
    inner = [
        index
        for column in shapes.T
        for index in column.argsort()[[len(column) // 20, -len(column) // 20]]
    ]
    for positions in surface.points.positions[inner[:: 1 + len(inner) // 14]]:
        well, level = _downhill(surface, positions)
        # A strong field can hold one shape in several orientations, and squeeze each a little
        # differently.
        if (
            level < energy + settings.max_energy
            and (np.abs(same / distances(well) - 1).max(axis=1) > 0.1).all()
        ):
            warnings.warn(
                f"there is a second well within max_energy, at {settings.place(well)}, {level - energy:+.2g} hartree "
                "from the first. The surface spans both, at some cost in accuracy: lower max_energy to keep to one",
                stacklevel=4,
            )
            break
    return replace(surface, geometry=jnp.asarray(lowest))


def warn_of_trouble(sampling: Sampling, surface: FittedSurface) -> None:
    """Say where the fit is poor, and where the model failed."""
    settings, points = sampling.settings, surface.points
    if sampling.failures:
        warnings.warn(
            f"the model failed at {len(sampling.failures)} of the points, which the fit passes over and its errors "
            "leave out. Electronic states may cross or be degenerate there. "
            "Lower max_energy or narrow the fields to stay clear of them. "
            f"The first was {sampling.failures[0]}",
            stacklevel=4,
        )
    missed = residuals(surface, points)
    name = poor_quantity(surface, sampling.survey.strongest, missed)
    if name is None:
        return
    each = np.sqrt(np.mean(missed[name] ** 2, axis=1))
    # By the fit's own weights, or the place would be the edge, where it cares least.
    heights = landscape(settings, sampling.survey, points).heights
    weights = weighted(settings, sampling.survey, points, heights).weights
    worst = int(np.nanargmax(each * weights))
    warnings.warn(
        f"the fit is poor: the RMS error of its {name} is {surface.errors._asdict()[name]:.1e}, and it is "
        f"{each[worst]:.1e} at {settings.place(points.positions[worst], points.fields[worst])}. Electronic states may "
        "cross, split or be degenerate there, or a second well begin. Lower max_energy or narrow the fields to stay "
        "clear of it; if the model is smooth there, raise max_points",
        stacklevel=4,
    )


def poor_quantity(
    surface: FittedSurface, strongest: float, missed: dict[str, np.ndarray]
) -> str | None:
    """The first quantity whose RMS error is too large, or that is far off at one point of the
    `residuals` `missed`.

    `strongest` is the strongest field that was sampled.
    """
    poor = rules.poor_forces(len(surface.masses))
    limits = {
        "forces": poor,
        "curvature": 10 * poor * max(strongest / 0.2, 0.01),
        "dipole": 10 * poor,
    }
    errors = surface.errors._asdict()
    for name, limit in limits.items():
        largest = np.nanmax(np.sqrt(np.mean(missed[name] ** 2, axis=1))) if name in missed else 0.0
        if (errors[name] or 0.0) > limit or largest > _OUTLIER * limit:
            return name
    return None
