"""Which atoms are bonded, and about which bonds a group can turn."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxmag import units
from jaxmag.aliases import Real

BONDED = 1.25  # tuned: the longest bond, over the sum of its covalent radii
_OFF_AXIS = 0.5  # tuned, in bohr: an atom that is nearer to a bond's line hardly moves about it


def covalent_ratios(
    symbols: Iterable[str] | None, positions: np.ndarray
) -> Float[np.ndarray, "atoms atoms"]:
    """Each distance over the sum of the two covalent radii, above the diagonal, and zero below."""
    from ase.data import atomic_numbers, covalent_radii

    numbers = [atomic_numbers.get(symbol, 0) for symbol in symbols or ["X"] * len(positions)]
    radii = covalent_radii[numbers]  # in angstrom
    distances = np.linalg.norm(positions[:, None] - positions, axis=-1)
    return np.triu(distances / (radii[:, None] + radii)) / units.angstrom


def bonds(symbols: Iterable[str] | None, positions: np.ndarray) -> list[tuple[int, int]]:
    """The bonded pairs (i, j), with i < j.

    They are those that are near for their covalent radii, and those of the minimum spanning tree,
    which joins all atoms up. Without `symbols` the radii are unknown, and only the tree counts.
    """
    from scipy.sparse.csgraph import minimum_spanning_tree

    ratios = covalent_ratios(symbols, positions)
    in_tree = minimum_spanning_tree(ratios).toarray() > 0.0
    is_near = ratios < (BONDED if symbols else 0.0)
    is_bonded = np.triu(in_tree | in_tree.T | is_near, k=1)
    return [(int(i), int(j)) for i, j in np.argwhere(is_bonded)]


class Torsions(NamedTuple):
    """The internal rotations of a molecule, each of one group of atoms about one bond.

    Attributes:
        axes: Weights of the atoms whose sum with the positions is the bond vector: -1 at one end,
            1 at the other, and 0 elsewhere.
        groups: Which atoms turn. They are the smaller of the two sides of the bond.
    """

    axes: Float[Real, "torsions atoms"]
    groups: Bool[Real, "torsions atoms"]

    def turned(self, positions: Real, which: Real, angles: Real) -> Real:
        """The `positions` (..., N, 3), with the torsions `which` (...) turned by `angles` (...).

        This is Rodrigues' rotation formula, r + sin(angle) k x r + (1 - cos(angle)) k x (k x r),
        with k along the bond. The arrays may be NumPy's or JAX's.
        """
        xp = positions.__array_namespace__()
        bond_weights = self.axes[which][..., None]
        pivot_weights = bond_weights.clip(0.0)
        bond = (bond_weights * positions).sum(axis=-2, keepdims=True)
        pivot = (pivot_weights * positions).sum(axis=-2, keepdims=True)

        k = bond / xp.linalg.norm(bond, axis=-1, keepdims=True)
        k_cross_r = xp.linalg.cross(k, positions - pivot)
        angles = angles[..., None, None]
        tangential = xp.sin(angles) * k_cross_r
        inward = (1.0 - xp.cos(angles)) * xp.linalg.cross(k, k_cross_r)
        displacements = tangential + inward
        return positions + xp.where(self.groups[which][..., None], displacements, 0.0)


def torsions(symbols: Iterable[str] | None, positions: np.ndarray) -> Torsions:
    """The torsions about those bonds outside rings that have atoms off their axis on both sides."""
    from scipy.sparse.csgraph import connected_components

    n_atoms = len(positions)
    bonded_pairs = bonds(symbols, positions)
    adjacency = np.zeros((n_atoms, n_atoms))
    for pair in bonded_pairs:
        adjacency[pair] = 1.0

    axes = []
    groups = []
    for i, j in bonded_pairs:
        without_bond = adjacency.copy()
        without_bond[i, j] = 0.0
        _, fragment_of_atom = connected_components(without_bond, directed=False)
        on_side_of_j = fragment_of_atom == fragment_of_atom[j]  # every atom, if this is in a ring

        bond = positions[j] - positions[i]
        cross_products = np.cross(bond, positions - positions[j])
        is_off_axis = np.linalg.norm(cross_products, axis=1) > _OFF_AXIS * np.linalg.norm(bond)
        if is_off_axis[on_side_of_j].any() and is_off_axis[~on_side_of_j].any():
            bond_weights = np.zeros(n_atoms)
            bond_weights[[i, j]] = -1.0, 1.0
            axes.append(bond_weights)
            groups.append(on_side_of_j if on_side_of_j.sum() <= n_atoms / 2 else ~on_side_of_j)

    return Torsions(
        axes=np.reshape(axes, (-1, n_atoms)),
        groups=np.reshape(groups, (-1, n_atoms)).astype(bool),
    )
