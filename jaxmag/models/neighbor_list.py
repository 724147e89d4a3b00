"""A JAX-MD energy with a neighbour list as a model."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxmag import printing
from jaxmag.aliases import (
    Field,
    FieldLike,
    Memory,
    Momenta,
    Numbers,
    Positions,
    PositionsLike,
    StatusCode,
)
from jaxmag.checks import as_array, as_particles, as_positions, is_traced
from jaxmag.models.evaluation import Evaluation
from jaxmag.models.interface import AbstractModel
from jaxmag.status import Status, raise_if_known, unless

_TEST_MOVE = 2.0**-16  # bohr: too short to cross a box, and exact in binary
_TEST_POINT = (0.31, 0.23, 0.17)  # bohr: any point that is near no wall of a box
# Tuned, in bohr. Positions count as fractional if none is beyond the first, although the atoms
# spread over more than the second when the list was allocated.
_LARGEST_FRACTIONAL = 1.5
_SMALLEST_SPREAD = 3.0


class NeighborListModel(AbstractModel):
    """A JAX-MD energy in atomic units, whose neighbour list is kept up to date along a run.

    Positions are always Cartesian, in bohr, and are not wrapped into the box when saved. If the
    energy's space has fractional coordinates, the model converts to them. `.geometry` is where the
    list was allocated, and `.cell` is the box. A run fails with `Status.NEIGHBOR_OVERFLOW` if the
    list overflows.

    Args:
        masses: Shape (N,).
        charges: The charges that feel the Lorentz force, shape (N,).
        energy: A function `energy(positions, neighbor=...)`.
        neighbors: An allocated list, as from `neighbor_fn.allocate(positions)`.
        shift: The shift function of the energy's space.
    """

    masses: Array
    charges: Array
    geometry: Array | None
    cell: Array | None
    neighbors: Memory
    energy: Callable = eqx.field(static=True)
    shift: Callable = eqx.field(static=True)
    fractional: bool = eqx.field(static=True)

    batch_size = 1  # under vmap the list would be rebuilt at every step

    def __init__(
        self,
        masses: Numbers,
        charges: Numbers,
        energy: Callable,
        *,
        neighbors: Memory,
        shift: Callable,
    ) -> None:
        try:
            allocated_at = neighbors.reference_position
        except AttributeError:
            raise TypeError(
                "neighbors must be an allocated list, as from neighbor_fn.allocate(positions)"
            ) from None
        self.masses, self.charges = as_particles(masses, charges)
        if allocated_at.shape != (len(self.masses), 3):
            raise ValueError(
                f"the list is for positions of shape {allocated_at.shape}, "
                f"not ({len(self.masses)}, 3)"
            )
        self.energy = energy
        self.neighbors = jax.tree.map(jnp.asarray, neighbors)
        self.shift = shift

        box = _measure_box(shift)
        if box is None:
            self.geometry = None
            self.cell = None
            self.fractional = False
            return
        cell, self.fractional = box
        # JAX-MD's box has the lattice vectors as columns, so it is the transpose of `cell`.
        box_is_upper_triangular = np.abs(np.triu(cell, 1)).max() <= 1e-6
        if self.fractional and neighbors.cell_list_fn is not None and not box_is_upper_triangular:
            raise ValueError(
                "JAX-MD's cell list needs an upper triangular box: rotate it, or set "
                "disable_cell_list"
            )
        self.cell = as_array("cell", cell) if cell.any() else None
        cartesian = allocated_at @ cell if self.fractional else allocated_at
        self.geometry = as_array("positions", cartesian)

    def _printed_rows(self) -> dict[str, str | None]:
        return {
            "neighbour list": f"shape {self.neighbors.idx.shape}",
            "cell": printing.cell_edges(self.cell),
        }

    def evaluate(self, positions: PositionsLike, field: FieldLike) -> Evaluation:
        """The energy and forces at Cartesian `positions` (N, 3), whatever the `field`."""
        positions = as_positions(positions, len(self.masses))
        look_fractional = self._look_fractional(positions)
        if not is_traced(look_fractional) and look_fractional:
            raise_if_known(jnp.int32(Status.FRACTIONAL_POSITIONS))
        evaluation = self._evaluate(positions, self.neighbors)
        raise_if_known(evaluation.status)
        return evaluation

    def evaluate_from(self, positions: Positions, field: Field, previous: Evaluation) -> Evaluation:
        """`evaluate` at `positions`, with the list of the `previous` evaluation."""
        return self._evaluate(positions, previous.memory)

    def check_start(self, positions: Positions, momenta: Momenta, field: Field) -> StatusCode:
        """Refuses `positions` that are still in the fractional coordinates of the list."""
        return unless(~self._look_fractional(positions), Status.FRACTIONAL_POSITIONS)

    def _look_fractional(self, positions: Positions) -> Array:
        if not self.fractional:
            return jnp.asarray(False)
        are_near_origin = jnp.abs(positions).max() <= _LARGEST_FRACTIONAL
        spread_when_allocated = jnp.ptp(jnp.asarray(self.geometry), axis=0).max()
        return are_near_origin & (spread_when_allocated > _SMALLEST_SPREAD)

    def _evaluate(self, positions: Positions, neighbors: Memory) -> Evaluation:
        # `shift` takes a Cartesian move to the space's own coordinates. By JAX-MD's convention,
        # derivatives by those are Cartesian ones even where they are fractional.
        wrapped = self.shift(jnp.zeros_like(positions), positions)
        neighbors = neighbors.update(lax.stop_gradient(wrapped))
        energy, gradient = jax.value_and_grad(self.energy)(wrapped, neighbor=neighbors)
        # The list's other error bits concern a box that changes, and JAX-MD sets "malformed" for
        # valid boxes.
        status = unless(neighbors.did_buffer_overflow == 0, Status.NEIGHBOR_OVERFLOW)
        nan_if_failed = jnp.where(status == 0, 0.0, jnp.nan)
        return Evaluation(
            energy + nan_if_failed, nan_if_failed - gradient, status=status, memory=neighbors
        )


def _measure_box(shift: Callable) -> tuple[np.ndarray, bool] | None:
    """The lattice vectors as rows, zero in free space, and whether the coordinates are fractional.

    A JAX-MD space keeps its box to itself, so it is found from a short move along each axis. Inside
    the box, a move changes Cartesian coordinates by itself, and fractional ones by itself times the
    inverse of the cell. A move backwards from the origin is wrapped by one lattice vector.

    The result is None if the box is being differentiated.
    """
    with jax.ensure_compile_time_eval():
        moves = _TEST_MOVE * np.eye(3)  # (move, xyz)
        origins = jnp.zeros((3, 3))
        inside = shift(origins, jnp.tile(jnp.array(_TEST_POINT), (3, 1)))
        coordinate_changes = shift(inside, moves) - inside
        wrapped_by = shift(origins, -moves) + moves
    if is_traced(coordinate_changes):
        return None
    is_cartesian = np.allclose(coordinate_changes, moves, rtol=0.0, atol=1e-4 * _TEST_MOVE)
    if is_cartesian:
        return np.where(np.abs(wrapped_by) > _TEST_MOVE, wrapped_by, 0.0), False
    return np.linalg.inv(np.asarray(coordinate_changes) / _TEST_MOVE), True
