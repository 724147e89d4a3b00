"""The shapes at which a fitted surface holds."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmag.aliases import Positions
from jaxmag.compiler.xla import computed_once, sum_of_products
from jaxmag.models.fitted.pairs import Permutation, pair_permutation, pair_vectors


class Region(eqx.Module):
    """A convex polytope of distances, `normals @ distances <= bounds`, and its permuted copies.

    A feasible permutation of identical atoms, like that of water's two H, maps the polytope and the
    polynomials onto themselves. One that the molecule cannot reach, like that of acetylene's two H
    without the two C, makes a separate copy of the polytope.

    Attributes:
        normals: Those of the faces. The first ones, one for each pair, are the upper limits of the
            single distances. The second half of the faces lies opposite to the first.
        bounds: The place of each face along its normal.
        orders: For each copy, the permutation of the atoms that brings it onto the first.
    """

    normals: Float[Array | np.ndarray, "faces pairs"]
    bounds: Float[Array | np.ndarray, " faces"]
    orders: tuple[Permutation, ...] = eqx.field(static=True)

    @computed_once
    def locate(
        self, positions: Positions
    ) -> tuple[Bool[Array, ""], Int[Array, " atoms"], Int[Array, " atoms"]]:
        """Whether the shape is inside, the permutation of the nearest copy, and its inverse."""
        vectors = pair_vectors(lax.stop_gradient(positions))
        distances = jnp.sqrt(sum_of_products(vectors.T, vectors.T))
        pair_indices = np.array([pair_permutation(permutation) for permutation in self.orders])
        permuted = distances[pair_indices]  # (copies, pairs)

        nearest = self._nearest_copy(permuted) if len(self.orders) > 1 else 0
        inside = (self.normals @ permuted[nearest] - self.bounds).max() <= 0.0
        permutation = jnp.array(self.orders)[nearest]
        inverse = jnp.array(np.argsort(self.orders))[nearest]
        return inside, permutation, inverse

    def _nearest_copy(self, permuted: Float[Array, "copies pairs"]) -> Int[Array, ""]:
        """The copy whose limits on the single distances are exceeded least.

        Those limits alone tell the copies apart, so the slanted faces need not be tested for each.
        The normals of the upper limits form a diagonal matrix of 1 / width, and those of the lower
        limits one of -1 / width. So an excess is a share of the width of that distance's range.
        """
        n_pairs = permuted.shape[1]

        def excess(first_face: int) -> Float[Array, "copies pairs"]:
            faces = slice(first_face, first_face + n_pairs)
            return permuted * jnp.diagonal(self.normals[faces]) - self.bounds[faces]

        too_long = excess(0)
        too_short = excess(len(self.bounds) // 2)
        return jnp.maximum(too_long, too_short).max(axis=1).argmin()
