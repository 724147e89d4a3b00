"""The points of a least-squares fit, with all that both kinds of fit need to know of them."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmag.aliases import Field, Positions, Real
from jaxmag.chemistry.bond_graph import bonds
from jaxmag.fitting.records import FitSettings, Survey
from jaxmag.fitting.symmetry import feasible_permutations, with_images
from jaxmag.models.fitted.invariants import Invariants
from jaxmag.models.fitted.pairs import Permutation, distances
from jaxmag.models.fitted.surface import Points
from jaxmag.models.fitted.variables import VariableLayout

# Tuned, in hartree: over a range of bond lengths, the weight halves at this height. So the fit
# cares most for the lengths that the lowest levels reach.
_WELL_HEIGHT = 0.05
_MAX_DIVISOR = 12.0  # tuned: no weight is below 1 over this
_BATCH = 128  # points

PointFunction = Callable[[Invariants, Positions, Field], tuple[Array, ...]]


class TrainingSet(NamedTuple):
    """The points of a fit.

    Attributes:
        points: What the model gave.
        weights: The factor on each point's equations.
        group: The feasible permutations of identical atoms, under which the fit is invariant.
        invariants: The variables, scaled to the points and their images under the group.
        bonds: The bonded pairs at the minimum, and their images under the group.
    """

    points: Points
    weights: Float[np.ndarray, " points"]
    group: Sequence[Permutation]
    invariants: Invariants
    bonds: Sequence[tuple[int, int]]

    def at_each_point(self, function: PointFunction) -> list[np.ndarray]:
        """The results of a JAX `function(invariants, positions, field)`, with an axis of points.

        All batches have one size, so that it compiles once however many points there are.
        """
        n_points = len(self.weights)
        n_batches = math.ceil(n_points / _BATCH)
        # The last batch is filled up with points from the start.
        batches = np.resize(np.arange(n_points), (n_batches, _BATCH))
        positions = self.points.positions
        fields = self.points.fields
        results = [
            _on_batch(function, self.invariants, positions[batch], fields[batch])
            for batch in batches
        ]
        return [np.concatenate(parts)[:n_points] for parts in zip(*results, strict=True)]


@eqx.filter_jit
def _on_batch(
    function: PointFunction, invariants: Invariants, positions: Real, fields: Real
) -> tuple[Array, ...]:
    at_each_point = jax.vmap(function, in_axes=(None, 0, 0))
    return at_each_point(invariants, jnp.asarray(positions), jnp.asarray(fields))


def training_set(
    settings: FitSettings, survey: Survey, points: Points, heights: Float[np.ndarray, " points"]
) -> TrainingSet:
    """The `points`, whose shapes lie these `heights` above the minimum, made ready for a fit."""
    shapes = distances(points.positions)
    group = feasible_permutations(survey.kinds, shapes)
    images = with_images(shapes, group)
    invariants = Invariants.spanning(
        VariableLayout(settings.n_atoms),
        shortest=images.min(axis=0),
        longest=images.max(axis=0),
        strengths=(settings.fields[0], survey.strongest),
    )

    bonded_pairs = set()
    for i, j in bonds(settings.symbols, survey.minimum):
        for permutation in group:
            lower, higher = sorted((permutation[i], permutation[j]))
            bonded_pairs.add((lower, higher))
    weights = point_weights(settings, heights)
    return TrainingSet(points, weights, group, invariants, sorted(bonded_pairs))


def point_weights(
    settings: FitSettings, heights: Float[np.ndarray, " points"]
) -> Float[np.ndarray, " points"]:
    """A Lorentzian of the height. Low shapes count most, since runs spend their time there."""
    half_height = _WELL_HEIGHT if settings.bond_lengths else settings.max_energy / 2.0
    divisors = 1.0 + (heights / half_height) ** 2
    return 1.0 / divisors.clip(max=_MAX_DIVISOR)
