"""The scalars and vectors, made of positions and the field, from which a fitted surface is built.

Under a rotation or reflection of molecule and field together, the scalars stay and the vectors
turn. Under a reversal of the field, all stay but the connection's vectors, which change sign. None
changes under a translation, and none divides by an area or a volume, so linear and planar shapes
are as smooth as any.
"""

import functools
import itertools

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmag.aliases import Field, Positions, Scalar, Self
from jaxmag.compiler.xla import computed_once, sum_of_products

MORSE_RANGE = 1.5  # in units of the pair's typical distance


@functools.cache
def atom_pairs(atoms: int) -> list[tuple[int, int]]:
    return list(itertools.combinations(range(atoms), 2))


@functools.cache
def incidence(atoms: int) -> Float[np.ndarray, "pairs atoms"]:
    """The matrix that takes positions to the vectors between pairs of atoms."""
    return np.array([np.eye(atoms)[j] - np.eye(atoms)[i] for i, j in atom_pairs(atoms)])


@functools.cache
def helmert(atoms: int) -> Float[np.ndarray, "arms atoms"]:
    """Orthonormal rows that take positions to N - 1 vectors within the molecule, its arms."""
    return np.array(
        [[-1.0] * k + [k] + [0.0] * (atoms - k - 1) for k in range(1, atoms)]
    ) / np.sqrt([[k * (k + 1)] for k in range(1, atoms)])


def distances(positions: Float[np.ndarray, "*batch atoms 3"]) -> Float[np.ndarray, "*batch pairs"]:
    return np.linalg.norm(incidence(positions.shape[-2]) @ positions, axis=-1)


def _damping(square: Array | np.ndarray) -> Array | np.ndarray:
    """Makes B^2 into sqrt(1 + B^2) - 1, which turns linear in a strong field as the electrons'
    energy does.
    """
    return 1.0 / (1.0 + (1.0 + square) ** 0.5)


class Invariants(eqx.Module):
    """The variables of the polynomials, each shifted and scaled to run from about -1 to 1.

    They are exp(-|r| / reach) for each pair's vector r, then g (r . B)^2 / r^2 for each, and last g
    B^2, with g = 1 / (1 + sqrt(1 + B^2)). An exchange of identical atoms permutes them.
    """

    reach: Float[Array | np.ndarray, " pairs"]
    centre: Float[Array | np.ndarray, " variables"]
    scale: Float[Array | np.ndarray, " variables"]

    @classmethod
    def spanning(
        cls, shortest: np.ndarray, longest: np.ndarray, strengths: tuple[float, float]
    ) -> Self:
        typical, squares = np.sqrt(shortest * longest), np.square(strengths)
        reach, (weak, strong) = MORSE_RANGE * typical, squares * _damping(squares)
        low = np.concatenate([np.exp(-longest / reach), 0.0 * typical, [weak]])
        high = np.concatenate([np.exp(-shortest / reach), np.full(len(typical), strong), [strong]])
        return cls(reach, (high + low) / 2, 2 / (high - low))

    def of_many(
        self, positions: np.ndarray, fields: np.ndarray
    ) -> Float[np.ndarray, "points variables"]:
        """The variables alone, in NumPy."""
        bonds, square = (
            incidence(positions.shape[1]) @ positions,
            (fields**2).sum(axis=1, keepdims=True),
        )
        lengths = np.linalg.norm(bonds, axis=-1)
        morse, along = (
            np.exp(-lengths / self.reach),
            np.einsum("npi,ni->np", bonds, fields) / lengths,
        )
        return np.asarray(
            (np.hstack([morse, _damping(square) * np.hstack([along**2, square])]) - self.centre)
            * self.scale
        )

    def __call__(
        self, positions: Positions, field: Field
    ) -> tuple[Float[Array, " variables"], Float[Array, "slopes atoms 3"]]:
        """The variables, and the gradients by the positions of all but the last."""
        bonds = pair_vectors(positions)
        return self._with_gradients(
            bonds, field, *self._measure(bonds, field), atoms=len(positions)
        )

    @computed_once
    def _measure(self, bonds: Array, field: Field) -> tuple[Array, Array, Array, Scalar]:
        lengths = jnp.sqrt(sum_of_products(bonds.T, bonds.T))
        return (
            lengths,
            jnp.exp(-lengths / self.reach),
            sum_of_products(bonds.T, field) / lengths,
            sum_of_products(field, field),
        )

    @computed_once
    def _with_gradients(
        self,
        bonds: Array,
        field: Field,
        lengths: Array,
        morse: Array,
        along: Array,
        square: Scalar,
        atoms: int,
    ) -> tuple[Array, Array]:
        g = _damping(square)
        variables = (
            jnp.concatenate([morse, g * along**2, g * square[None]]) - self.centre
        ) * self.scale
        directions = bonds / lengths[:, None]
        tilts = (2 * g * along / lengths)[:, None] * (field - along[:, None] * directions)
        by_bond = jnp.concatenate([-(morse / self.reach)[:, None] * directions, tilts])
        return variables, np.tile(incidence(atoms), (2, 1))[:, :, None] * (
            self.scale[:-1, None] * by_bond
        )[:, None]


@computed_once
def pair_vectors(positions: Positions) -> Float[Array, "pairs 3"]:
    return sum_of_products(incidence(len(positions)).T[:, :, None], positions)


@computed_once
def _arms(positions: Positions) -> Float[Array, "arms 3"]:
    return sum_of_products(helmert(len(positions)).T[:, :, None], positions)


def cross_matrix(field: Field) -> Float[Array, "3 3"]:
    """Bt, with Bt v = B x v."""
    return sum_of_products(np.cross(np.eye(3)[:, None], np.eye(3)).transpose(0, 2, 1), field)


@computed_once
def _turned(arms: Array, field: Field) -> Float[Array, "arms 3"]:
    return sum_of_products(cross_matrix(field).T, arms.T[:, :, None])


@computed_once
def connection_vectors(
    positions: Positions, field: Field
) -> tuple[Float[Array, "vectors 3"], Float[Array, "vectors 3 atoms 3"]]:
    """B x x_a for each arm, then t x_a for each flux t = (x_b x x_c) . B and each arm; and their
    gradients.

    Every polynomial vector that is odd in the field is a sum of these times invariants.
    """
    arms, weights = _arms(positions), helmert(len(positions))
    turned, by_arm = _turned(arms, field), weights[:, None, :, None]
    vectors, gradients = [turned], [by_arm * cross_matrix(field)[:, None]]
    for b, c in atom_pairs(len(arms)):
        flux = sum_of_products(turned[b], arms[c])
        slope = weights[c][:, None] * turned[b] - weights[b][:, None] * turned[c]
        vectors.append(flux * arms)
        gradients.append(flux * (by_arm * np.eye(3)[:, None]) + arms[:, :, None, None] * slope)
    return jnp.concatenate(vectors), jnp.concatenate(gradients)


def dipole_vectors(positions: Positions, field: Field) -> Float[Array, "vectors 3"]:
    """Each arm x_a, then B (x_a . B) for each.

    Every polynomial vector that is even in the field is made of these.
    """
    arms = _arms(positions)
    return jnp.concatenate([arms, sum_of_products(arms.T, field)[:, None] * field])
