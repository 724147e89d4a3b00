"""The pairs of atoms: their order, their vectors and distances, and their permutations."""

import functools
import itertools

import numpy as np
from jaxtyping import Array, Float, Int

from jaxmag.aliases import Positions
from jaxmag.compiler.xla import computed_once, sum_of_products

# The atoms in a new order: the permuted positions are `positions[permutation, :]`.
Permutation = tuple[int, ...]


@functools.cache
def atom_pairs(n_atoms: int) -> list[tuple[int, int]]:
    """(0, 1), (0, 2), ..., (1, 2), ...: the order along every axis that is called "pairs"."""
    return list(itertools.combinations(range(n_atoms), 2))


@functools.cache
def incidence(n_atoms: int) -> Float[np.ndarray, "pairs atoms"]:
    """The matrix that takes the positions to the vector R_j - R_i of each pair (i, j)."""
    identity = np.eye(n_atoms)
    return np.array([identity[j] - identity[i] for i, j in atom_pairs(n_atoms)])


@computed_once
def pair_vectors(positions: Positions) -> Float[Array, "pairs 3"]:
    """R_j - R_i for each pair (i, j), in JAX."""
    return sum_of_products(incidence(len(positions)).T[:, :, None], positions)


def distances(positions: Float[np.ndarray, "*batch atoms 3"]) -> Float[np.ndarray, "*batch pairs"]:
    """The distance of each pair, in NumPy."""
    n_atoms = positions.shape[-2]
    return np.linalg.norm(incidence(n_atoms) @ positions, axis=-1)


@functools.cache
def pair_permutation(permutation: Permutation) -> Int[np.ndarray, " pairs"]:
    """The indices that take the distances of a geometry to those of the permuted geometry."""
    pairs = atom_pairs(len(permutation))
    indices = []
    for i, j in pairs:
        lower, higher = sorted((permutation[i], permutation[j]))
        indices.append(pairs.index((lower, higher)))
    return np.array(indices)
