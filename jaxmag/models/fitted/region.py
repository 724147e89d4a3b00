"""The shapes at which a fitted surface holds."""

import functools

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmag.aliases import Positions
from jaxmag.compiler.xla import computed_once, sum_of_products
from jaxmag.models.fitted.invariants import atom_pairs, pair_vectors

Order = tuple[int, ...]  # the atoms in a new order: positions[order, :]


@functools.cache
def pair_order(order: Order) -> Int[np.ndarray, " pairs"]:
    """The new order of the pairs."""
    pairs = atom_pairs(len(order))
    return np.array(
        [pairs.index((min(order[i], order[j]), max(order[i], order[j]))) for i, j in pairs]
    )


class Region(eqx.Module):
    """A convex polytope of distances, `normals @ distances <= bounds`, and its copies with
    identical atoms exchanged.

    An exchange that the molecule can reach, like that of water's two H, maps the polytope and the
    polynomials onto themselves. One that it cannot, like that of the two H of acetylene but not the
    two C, makes a separate copy. `orders` has the order of atoms that brings each copy onto the
    first.
    """

    normals: Float[Array | np.ndarray, "faces pairs"]
    bounds: Float[Array | np.ndarray, " faces"]
    orders: tuple[Order, ...] = eqx.field(static=True)

    @computed_once
    def locate(
        self, positions: Positions
    ) -> tuple[Bool[Array, ""], Int[Array, " atoms"], Int[Array, " atoms"]]:
        """Whether the shape is inside, the order of atoms for the nearest copy, and the inverse of
        that order.
        """
        bonds = pair_vectors(lax.stop_gradient(positions))
        copies = jnp.sqrt(sum_of_products(bonds.T, bonds.T))[
            np.array([pair_order(order) for order in self.orders])
        ]
        # The first faces, and their opposites halfway on, limit each distance. They alone tell the
        # copies apart.
        pairs, half = len(bonds), len(self.bounds) // 2
        limits = (
            copies * jnp.diagonal(self.normals[k : k + pairs]) - self.bounds[k : k + pairs]
            for k in (0, half)
        )
        nearest = jnp.maximum(*limits).max(axis=1).argmin() if len(self.orders) > 1 else 0
        inside = (self.normals @ copies[nearest] - self.bounds).max() <= 0.0
        return inside, jnp.array(self.orders)[nearest], jnp.array(np.argsort(self.orders))[nearest]
