"""A run's dipoles, which are computed at saved frames only."""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxmag.aliases import Count, Vector
from jaxmag.models.interface import AbstractModel
from jaxmag.propagators.snapshot import Snapshot
from jaxmag.xla import reads, recomputed

_BLOCK_ATOMS = 64  # frames times atoms that are vectorised at once


def dipole_of(model: AbstractModel, state: Snapshot) -> Vector | None:
    return model.dipole_at(state.positions, state.field, state.evaluation)


def has_dipole(model: AbstractModel, state: Snapshot) -> bool:
    return jax.eval_shape(lambda: dipole_of(model, state)) is not None


def can_wait(model: AbstractModel, state: Snapshot) -> bool:
    """Whether the dipole is a JAX function of the positions. After the loop it cannot slow the loop's kernel down."""
    return model.differentiable_forces and not reads(
        lambda evaluation: model.dipole_at(state.positions, state.field, evaluation), state.evaluation
    )


def dipoles_after(
    model: AbstractModel, start: Snapshot, positions: Float[Array, "frames atoms 3"], wanted: Count
) -> Float[Array, "frames 3"]:
    """The dipoles of frames 0 to `wanted`, for a model whose dipole `can_wait`."""
    frames, atoms, _ = positions.shape
    count = math.ceil(frames / max(1, _BLOCK_ATOMS // atoms))
    size = math.ceil(frames / count)
    compute = recomputed(jax.vmap(lambda x: model.dipole_at(x, start.field, start.evaluation)))

    def block(piece: tuple[Array, Array]) -> Array:
        first, positions = piece
        return lax.cond(first <= wanted, compute, lambda _: jnp.full((size, 3), jnp.nan), positions)

    padded = jnp.pad(positions, ((0, count * size - frames), (0, 0), (0, 0)), mode="edge")
    return lax.map(block, (size * jnp.arange(count), padded.reshape(count, size, atoms, 3))).reshape(-1, 3)[:frames]
