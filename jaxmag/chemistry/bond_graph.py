"""Which atoms are bonded, and about which bonds a group can turn."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxmag import units
from jaxmag.aliases import Real

BONDED = 1.25  # times the sum of the covalent radii
_OFF_AXIS = 0.5  # bohr


def covalent_ratios(
    symbols: Iterable[str] | None, positions: np.ndarray
) -> Float[np.ndarray, "atoms atoms"]:
    """Each distance over the sum of the two covalent radii, above the diagonal."""
    from ase.data import atomic_numbers, covalent_radii

    radii = np.array(
        [covalent_radii[atomic_numbers.get(x, 0)] for x in symbols or ["X"] * len(positions)]
    )
    distances = np.linalg.norm(positions[:, None] - positions, axis=-1)
    return np.triu(distances / (radii[:, None] + radii)) / units.angstrom


def bonds(symbols: Iterable[str] | None, positions: np.ndarray) -> list[tuple[int, int]]:
    """The pairs that are near for their covalent radii, and any others that it takes to join all
    atoms up.
    """
    from scipy.sparse.csgraph import minimum_spanning_tree

    ratios = covalent_ratios(symbols, positions)
    joined, near = (
        minimum_spanning_tree(ratios).toarray() > 0.0,
        ratios < (BONDED if symbols else 0.0),
    )
    return [(int(i), int(j)) for i, j in np.argwhere(np.triu(joined | joined.T | near, 1))]


class Torsions(NamedTuple):
    """For each: its `axes` as weights on the atoms, -1 and 1, and the `groups` that turn."""

    axes: Float[Real, "torsions atoms"]
    groups: Bool[Real, "torsions atoms"]

    def turned(self, positions: Real, which: Real, angles: Real) -> Real:
        """Positions (..., N, 3), each with one torsion turned.

        The arrays may be NumPy's or JAX's.
        """
        xp, weights = positions.__array_namespace__(), self.axes[which][..., None]
        axis, pivot = (
            (x * positions).sum(axis=-2, keepdims=True) for x in (weights, weights.clip(0.0))
        )
        swept = xp.linalg.cross(
            axis := axis / xp.linalg.norm(axis, axis=-1, keepdims=True), positions - pivot
        )
        angles = angles[..., None, None]
        moves = xp.sin(angles) * swept + (1.0 - xp.cos(angles)) * xp.linalg.cross(axis, swept)
        return positions + xp.where(self.groups[which][..., None], moves, 0.0)


def torsions(symbols: Iterable[str] | None, positions: np.ndarray) -> Torsions:
    """The bonds outside rings that have atoms off their axis at both ends."""
    from scipy.sparse.csgraph import connected_components

    pairs, atoms, axes, groups = bonds(symbols, positions), np.eye(len(positions)), [], []
    graph = sum((np.outer(atoms[i], atoms[j]) for i, j in pairs), 0.0 * atoms)
    for i, j in pairs:
        parts = connected_components(graph - np.outer(atoms[i], atoms[j]), directed=False)[1]
        axis, group = positions[j] - positions[i], parts == parts[j]
        off = np.linalg.norm(
            np.cross(axis, positions - positions[j]), axis=1
        ) > _OFF_AXIS * np.linalg.norm(axis)
        if (off & group).any() and (off & ~group).any():
            axes.append(atoms[j] - atoms[i])
            groups.append(group if group.sum() <= len(group) / 2 else ~group)
    return Torsions(
        np.reshape(axes, (-1, len(atoms))), np.reshape(groups, (-1, len(atoms))).astype(bool)
    )
