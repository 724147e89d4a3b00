"""The minimum of a fitted surface, and a search from several starts for a second well."""

import warnings
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxmag.fitting.judging import without_record
from jaxmag.fitting.records import Sampling
from jaxmag.fitting.symmetry import all_permutations, with_images
from jaxmag.harmonic.minimiser import Minimiser
from jaxmag.models.fitted.pairs import distances
from jaxmag.models.fitted.surface import FittedSurface
from jaxmag.models.probe import Probe

# All are tuned. The forces are in hartree/bohr.
_FORCE_GOAL = 1e-10
_FORCE_ACCEPTED = 1e-6
_MAX_STEPS = 1000
_OUTER_FRACTION = 20  # a search starts where a distance is in the outer twentieth of its values
_MAX_SEARCHES = 14
# Another well differs in some distance by more than this share. A strong field can hold one shape
# in several orientations, and squeeze each a little differently.
_OTHER_WELL = 0.1


class _Well(NamedTuple):
    positions: Float[np.ndarray, "atoms 3"]
    energy: float  # NaN if the search found no minimum


def with_minimum(sampling: Sampling, surface: FittedSurface) -> FittedSurface:
    """The surface with its minimum as `geometry`. No minimum, or a second one, gives a warning."""
    settings = sampling.settings
    start = sampling.survey.minimum
    first = _relax(surface, start)
    if np.isnan(first.energy):
        warnings.warn(
            f"the surface has no minimum near {settings.describe_point(start)}, so its geometry is "
            "not one. Start nearer to it",
            stacklevel=4,
        )
    second = _second_well(sampling, surface, first)
    if second is not None:
        warnings.warn(
            "there is a second well within max_energy, at "
            f"{settings.describe_point(second.positions)}, {second.energy - first.energy:+.2g} "
            "hartree from the first. The surface spans both, at some cost in accuracy: lower "
            "max_energy to keep to one",
            stacklevel=4,
        )
    return replace(surface, geometry=jnp.asarray(first.positions))


def _relax(surface: FittedSurface, positions: np.ndarray) -> _Well:
    """The minimum below `positions`, in the weakest field along z."""
    probe = Probe.of(without_record(surface))
    try:
        start = probe.fresh(positions, np.array([0.0, 0.0, surface.fields[0]]))
    except ValueError:  # outside the surface's shapes
        return _Well(positions, np.nan)
    minimiser = Minimiser(probe, tolerance=_FORCE_GOAL, steps=_MAX_STEPS)
    point, force, _ = minimiser.relax(start, minimum=True)
    return _Well(point.positions, point.energy if force < _FORCE_ACCEPTED else np.nan)


def _second_well(sampling: Sampling, surface: FittedSurface, first: _Well) -> _Well | None:
    """A minimum within max_energy of the `first` that is no permutation of it, if one is found."""
    permutations = all_permutations(sampling.survey.kinds)
    first_shapes = with_images(distances(first.positions)[None], permutations)
    for start in _outlying_geometries(surface.points.positions):
        well = _relax(surface, start)
        is_low = well.energy < first.energy + sampling.settings.max_energy
        relative_changes = np.abs(first_shapes / distances(well.positions) - 1)
        if is_low and (relative_changes.max(axis=1) > _OTHER_WELL).all():
            return well
    return None


def _outlying_geometries(
    geometries: Float[np.ndarray, "points atoms 3"],
) -> Float[np.ndarray, "chosen atoms 3"]:
    """Some of the geometries, in each of which one distance is unusually short or long."""
    n_points = len(geometries)
    ranks = [n_points // _OUTER_FRACTION, -n_points // _OUTER_FRACTION]
    indices = []
    for of_pair in distances(geometries).T:
        indices.extend(of_pair.argsort()[ranks])
    stride = 1 + len(indices) // _MAX_SEARCHES
    return geometries[indices[::stride]]
