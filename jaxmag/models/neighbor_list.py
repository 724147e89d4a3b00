"""A JAX-MD energy with a neighbour list as a model."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxmag.checks import as_particles, as_positions
from jaxmag.models.interface import AbstractModel, Evaluation
from jaxmag.status import Status, raise_if_known, unless


class NeighborListModel(AbstractModel):
    """A JAX-MD `energy(positions, neighbor=...)`, in atomic units, whose list is kept up to date along a run.

    `neighbors` is an allocated list, and `shift` the shift function of the energy's space. Saved positions are not
    wrapped into the box. A run fails with `Status.NEIGHBOR_OVERFLOW` if the list overflows.
    """

    masses: Array
    charges: Array
    neighbors: Any
    energy: Callable = eqx.field(static=True)
    shift: Callable = eqx.field(static=True)

    batch_size = 1  # under vmap the list would be rebuilt at every step

    def __init__(self, masses: Any, charges: Any, energy: Callable, *, neighbors: Any, shift: Callable) -> None:
        if not hasattr(neighbors, "did_buffer_overflow"):
            raise TypeError("neighbors must be an allocated list, as from neighbor_fn.allocate(positions)")
        self.masses, self.charges = as_particles(masses, charges)
        self.energy, self.neighbors, self.shift = energy, jax.tree.map(jnp.asarray, neighbors), shift

    def evaluate(self, positions: Any, field: Any) -> Evaluation:
        result = self._evaluate(as_positions(positions, len(self.masses)), self.neighbors)
        raise_if_known(result.status)
        return result

    def evaluate_from(self, positions: Array, field: Array, previous: Evaluation) -> Evaluation:
        return self._evaluate(positions, previous.memory)

    def _evaluate(self, positions: Array, neighbors: Any) -> Evaluation:
        wrapped = self.shift(jnp.zeros_like(positions), positions)
        neighbors = neighbors.update(lax.stop_gradient(wrapped))
        energy, gradient = jax.value_and_grad(self.energy)(wrapped, neighbor=neighbors)
        status = unless(neighbors.error.code == 0, Status.NEIGHBOR_OVERFLOW)
        blank = jnp.where(status == 0, 0.0, jnp.nan)
        return Evaluation(energy + blank, blank - gradient, None, status, neighbors)
