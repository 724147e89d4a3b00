"""The variables of `variables.py` at given geometries and fields, scaled for the polynomials."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmag.aliases import Field, Positions, Scalar, Self
from jaxmag.compiler.xla import computed_once, sum_of_products
from jaxmag.models.fitted.pairs import incidence, pair_vectors
from jaxmag.models.fitted.variables import Measures, Span, VariableLayout, field_damping

_MORSE_RANGE = 1.5  # tuned: the range a of a Morse variable, over its pair's typical distance


class Invariants(eqx.Module):
    """The variables of the polynomials, as (variable - centre) * scale.

    Each then runs from about -1 to 1 over the points of the fit.

    Attributes:
        reach: The range a of each pair's Morse variable exp(-|r| / a), in bohr.
        centre: The middle of each variable's range.
        scale: The inverse of half the width of that range.
    """

    reach: Float[Array | np.ndarray, " pairs"]
    centre: Float[Array | np.ndarray, " variables"]
    scale: Float[Array | np.ndarray, " variables"]

    @classmethod
    def spanning(
        cls,
        layout: VariableLayout,
        shortest: Float[np.ndarray, " pairs"],
        longest: Float[np.ndarray, " pairs"],
        strengths: tuple[float, float],
    ) -> Self:
        """The scaling for these ranges of the distances and of the field's strength."""
        typical_distances = np.sqrt(shortest * longest)
        morse_ranges = _MORSE_RANGE * typical_distances
        fields_squared = np.square(strengths)
        weakest, strongest = fields_squared * field_damping(fields_squared)
        low, high = layout.limits(Span(shortest, longest, morse_ranges, weakest, strongest))
        return cls(reach=morse_ranges, centre=(high + low) / 2, scale=2 / (high - low))

    @property
    def layout(self) -> VariableLayout:
        return VariableLayout.with_size(len(self.centre))

    def at_points(
        self, positions: Float[np.ndarray, "points atoms 3"], fields: Float[np.ndarray, "points 3"]
    ) -> Float[np.ndarray, "points variables"]:
        """The variables alone, in NumPy, which compiles nothing for a new number of points."""
        vectors = incidence(positions.shape[1]) @ positions  # (points, pairs, 3)
        distances = np.linalg.norm(vectors, axis=-1)
        field_squared = (fields**2).sum(axis=1, keepdims=True)
        measures = Measures(
            distances=distances,
            morse_ranges=self.reach,
            morse=np.exp(-distances / self.reach),
            field_along=np.einsum("npi,ni->np", vectors, fields) / distances,
            field_squared=field_squared,
            damping=field_damping(field_squared),
        )
        unscaled = np.hstack(self.layout.values(measures))
        return np.asarray((unscaled - self.centre) * self.scale)

    def __call__(
        self, positions: Positions, field: Field
    ) -> tuple[Float[Array, " variables"], Float[Array, "moving atoms 3"]]:
        """The variables at one point in JAX, and the gradients of the moving ones."""
        vectors = pair_vectors(positions)
        return self._with_gradients(vectors, field, *self._costly_measures(vectors, field))

    @computed_once
    def _costly_measures(
        self, vectors: Float[Array, "pairs 3"], field: Field
    ) -> tuple[Array, Array, Array, Scalar]:
        """|r|, exp(-|r| / a), u . B and B^2, which XLA would otherwise compute for each use."""
        distances = jnp.sqrt(sum_of_products(vectors.T, vectors.T))
        morse = jnp.exp(-distances / self.reach)
        field_along = sum_of_products(vectors.T, field) / distances
        field_squared = sum_of_products(field, field)
        return distances, morse, field_along, field_squared

    @computed_once
    def _with_gradients(
        self,
        vectors: Float[Array, "pairs 3"],
        field: Field,
        distances: Float[Array, " pairs"],
        morse: Float[Array, " pairs"],
        field_along: Float[Array, " pairs"],
        field_squared: Scalar,
    ) -> tuple[Float[Array, " variables"], Float[Array, "moving atoms 3"]]:
        layout = self.layout
        measures = Measures(
            distances=distances,
            morse_ranges=self.reach,
            morse=morse,
            field_along=field_along,
            field_squared=field_squared[None],
            damping=field_damping(field_squared),
        )
        unscaled = jnp.concatenate(layout.values(measures))
        variables = (unscaled - self.centre) * self.scale

        directions = vectors / distances[:, None]
        unscaled_gradients = jnp.concatenate(layout.gradients(measures, directions, field))
        by_pair_vector = self.scale[layout.moving, None] * unscaled_gradients  # (moving, 3)
        return variables, layout.incidence[:, :, None] * by_pair_vector[:, None]
