"""Which atom of a molecule each of a list of isotopes is meant for."""

import itertools
from collections.abc import Sequence

import numpy as np

from jaxmag.chemistry.bond_graph import bonds
from jaxmag.chemistry.elements import atom

# bohr: above the rounding of a geometry file, and far below what tells isomers apart
_SAME_DISTANCE = 0.01


def place_isotopes(
    isotopes: Sequence[str], symbols: Sequence[str], positions: np.ndarray | None
) -> dict[int, str]:
    """The isotope for each atom that gets one, by the atom's index.

    A list with an isotope for each atom, in the order of `symbols`, is taken as it stands. Any
    other is matched by element, as `match_by_element` does.

    >>> place_isotopes(["13C", "18O"], ["O", "C"], None)
    {0: '18O', 1: '13C'}
    """
    if [atom(name).symbol for name in isotopes] == [atom(name).symbol for name in symbols]:
        return dict(enumerate(isotopes))
    return match_by_element(isotopes, symbols, positions)


def match_by_element(
    isotopes: Sequence[str], symbols: Sequence[str], positions: np.ndarray | None
) -> dict[int, str]:
    """The isotope for each atom that gets one, by its index, whatever the order of `isotopes`.

    An element must be named as often as it occurs, or not at all. Its isotopes may differ only
    where symmetry makes every placement the same molecule, as in HDO and unlike CH3OD. `positions`
    has the axes (atom, xyz), in bohr.
    """
    elements = [atom(name).symbol for name in symbols]
    placed: dict[int, str] = {}
    for element in dict.fromkeys(atom(name).symbol for name in isotopes):
        named = [name for name in isotopes if atom(name).symbol == element]
        indices = [index for index, symbol in enumerate(elements) if symbol == element]
        if not indices:
            raise ValueError(
                f"{named[0]!r} is no isotope of any of the atoms, which are {' '.join(elements)}"
            )
        if len(named) != len(indices):
            raise ValueError(
                f"the molecule has {len(indices)} of {element}, but the isotopes name "
                f"{len(named)}. Give one for each of the {len(elements)} atoms, which are "
                f"{' '.join(elements)}"
            )
        placed |= dict(zip(indices, named, strict=True))

    masses = np.array([atom(placed.get(index, name)).mass for index, name in enumerate(symbols)])
    if not _is_the_only_placement(elements, masses, sorted(placed), positions):
        raise ValueError(
            f"the isotopes {' '.join(isotopes)} can be placed in more than one way. Give one for "
            "each atom, as --isotopes or in a geometry file, in this order: "
            f"{_atoms_in_words(elements, positions)}"
        )
    return dict(sorted(placed.items()))


def _is_the_only_placement(
    elements: list[str], masses: np.ndarray, indices: list[int], positions: np.ndarray | None
) -> bool:
    """Whether exchanging any two isotopes of an element among `indices` keeps the molecule."""
    for first, second in itertools.combinations(indices, 2):
        if elements[first] != elements[second] or masses[first] == masses[second]:
            continue
        if positions is None:
            return False
        exchanged = masses.copy()
        exchanged[[first, second]] = masses[[second, first]]
        change = _labelled_distances(exchanged, positions) - _labelled_distances(masses, positions)
        if np.abs(change).max() > _SAME_DISTANCE:
            return False
    return True


def _labelled_distances(masses: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """The distances of all pairs of atoms, sorted by the pair's two masses and then by length."""
    first, second = np.triu_indices(len(masses), 1)
    distances = np.linalg.norm(positions[first] - positions[second], axis=1)
    lighter = np.minimum(masses[first], masses[second])
    heavier = np.maximum(masses[first], masses[second])
    return distances[np.lexsort((distances, lighter, heavier))]


def _atoms_in_words(elements: list[str], positions: np.ndarray | None) -> str:
    """The atoms with their neighbours, as in "O (on H H), H (on O), H (on O)"."""
    if positions is None:
        return ", ".join(elements)
    neighbours: list[list[str]] = [[] for _ in elements]
    for first, second in bonds(elements, positions):
        neighbours[first].append(elements[second])
        neighbours[second].append(elements[first])
    words = [
        f"{element} (on {' '.join(near)})"
        for element, near in zip(elements, neighbours, strict=True)
    ]
    return ", ".join(words)
