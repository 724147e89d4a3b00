"""Dissociation: whether a relaxed geometry is a molecule, or fragments that have drifted apart.

On a repulsive curve the force falls below any tolerance at some distance. The minimiser ends there,
and the Hessian gives a slow line that means nothing.
"""

import warnings
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxmag import units
from jaxmag.chemistry.bond_graph import BONDED, covalent_ratios
from jaxmag.models.names import atom_labels
from jaxmag.models.probe import Point, Probe

_PULLS = (0.25, 1.0, 2.0, 4.0, 8.0)  # bohr, tuned: by how much the fragments are moved apart
# hartree, or 0.02 cm-1. The well of He2, the shallowest known, is 350 times deeper.
_SHALLOWEST_WELL = 1e-7
_DRIFT = 0.1  # bohr, tuned: particles that have parted by more may be dissociating


class _Gap(NamedTuple):
    """The place at which a molecule would break in two.

    Attributes:
        first: The atom on one side.
        second: The atom on the other side.
        far_side: Which atoms are in the fragment of `second`.
        covalent_ratio: The distance of the two atoms, over the sum of their covalent radii.
    """

    first: int
    second: int
    far_side: Bool[np.ndarray, " atoms"]
    covalent_ratio: float

    def vector(self, positions: np.ndarray) -> np.ndarray:
        return positions[self.second] - positions[self.first]


def _widest_gap(symbols: tuple[str, ...] | None, positions: np.ndarray) -> _Gap:
    """The longest edge of the atoms' minimum spanning tree, in units of the covalent radii."""
    from scipy.sparse.csgraph import connected_components, minimum_spanning_tree

    tree = minimum_spanning_tree(covalent_ratios(symbols, positions)).toarray()  # (atoms, atoms)
    longest_edge = np.unravel_index(tree.argmax(), tree.shape)
    first, second = sorted(int(atom) for atom in longest_edge)
    covalent_ratio = float(tree.max())
    tree[first, second] = tree[second, first] = 0.0
    _, fragment_of = connected_components(tree, directed=False)
    far_side = fragment_of == fragment_of[second]
    return _Gap(first=first, second=second, far_side=far_side, covalent_ratio=covalent_ratio)


def _has_well(probe: Probe, point: Point, gap: _Gap) -> bool:
    """Whether the energy rises anywhere as the rigid fragments are pulled apart.

    If the model fails on the way, the molecule is taken to be bound.
    """
    link = gap.vector(point.positions)
    unit_pull = np.outer(gap.far_side, link / np.linalg.norm(link))  # (atoms, 3)
    pulled = point
    lowest_energy = point.energy
    for distance in _PULLS:
        try:
            pulled = probe.warm_start(pulled, point.positions + distance * unit_pull, point.field)
        except ValueError:
            return True
        if pulled.energy > lowest_energy + _SHALLOWEST_WELL:
            return True
        lowest_energy = min(lowest_energy, pulled.energy)
    return False


def _dissociation(probe: Probe, point: Point, start: np.ndarray) -> str | None:
    """Words for how the molecule at `point` has come apart, or None if it holds together.

    Particles that are no elements need not be meant as a molecule. They count only if they have
    moved apart since the positions `start`.
    """
    model = probe.model
    if len(start) == 1 or model.cell is not None:
        return None
    gap = _widest_gap(model.symbols, point.positions)
    distance = np.linalg.norm(gap.vector(point.positions))
    if model.symbols:
        is_suspect = gap.covalent_ratio > BONDED
    else:
        is_suspect = bool(distance > np.linalg.norm(gap.vector(start)) + _DRIFT)
    if not is_suspect or _has_well(probe, point, gap):
        return None
    labels = atom_labels(model)
    return (
        f"the molecule comes apart: {labels[gap.first]} and {labels[gap.second]} are "
        f"{distance / units.angstrom:.1f} angstrom from each other, and nothing holds them together"
    )


def refuse_dissociation(probe: Probe, point: Point, start: np.ndarray) -> None:
    """Raise if the molecule that was relaxed from the positions `start` has come apart."""
    description = _dissociation(probe, point, start)
    if description:
        raise ValueError(
            f"{description}. So it has no minimum and no lines there. Check the charge and the "
            "spin, or keep to fields in which it is bound"
        )


def warn_of_dissociation(probe: Probe, point: Point, start: np.ndarray) -> None:
    """Warn if the molecule that was relaxed from the positions `start` has come apart."""
    description = _dissociation(probe, point, start)
    if description:
        warnings.warn(
            f"{description}. This geometry is no minimum, and its slow modes mean nothing. Check "
            "the charge and the spin, or start nearer to a bound geometry",
            stacklevel=3,
        )
