"""The terms for five or more atoms: those of the lowest rank, where a rank grows with the degree
and with the extent.

A term is a monomial times a carrier, such as a vector of the connection. Exchanges of like atoms
sort terms into orbits, each of which has one coefficient.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmag.models.fitted.few_body import Triangle
from jaxmag.models.fitted.invariants import atom_pairs
from jaxmag.models.fitted.region import Order, pair_order

if TYPE_CHECKING:
    from scipy.sparse import csr_array

MAX_FACTORS = 6
_EXTENT = 0.7  # the rank of one more atom, against 1 for one more factor
_RANK_STEP = 0.25


class Carriers(NamedTuple):
    """For each: its atoms as bits, and its own rank.

    `exchanged` gives the images under an order, and their signs.
    """

    atoms: Int[np.ndarray, " carriers"]
    ranks: Float[np.ndarray, " carriers"]
    exchanged: Callable[[Order], tuple[np.ndarray, np.ndarray]]


class Terms(NamedTuple):
    """`factors` rise along a row, and are filled up with the number of variables, which stands for
    1.
    """

    factors: Int[np.ndarray, "terms factors"]
    carriers: Int[np.ndarray, " terms"]
    orbits: "csr_array"  # (orbits, terms), with the signs


def _bits(*atoms: int) -> int:
    return sum({1 << atom for atom in atoms})


def _extents(bonds: Sequence[tuple[int, int]], atoms: int) -> Int[np.ndarray, " sets"]:
    """For each set of atoms, the size of the smallest bonded set that holds it."""
    sets, joined = np.arange(1 << atoms), {0, *(1 << atom for atom in range(atoms))}
    for _ in range(atoms):
        joined |= {one | _bits(*bond) for one in joined for bond in bonds if one & _bits(*bond)}
    return np.array(
        [
            min(one.bit_count() for one in joined if one & wanted == wanted)
            for wanted in sets.tolist()
        ]
    )


def bond_angles(bonds: Sequence[tuple[int, int]]) -> tuple[Triangle, ...]:
    joined = {tuple(sorted({*one, *other})) for one, other in itertools.combinations(bonds, 2)}
    return tuple(sorted(corners for corners in joined if len(corners) == 3))  # type: ignore[misc]


def _listed(
    keys: Sequence[tuple], atoms: Sequence[int], ranks: Sequence[float], image: Callable
) -> Carriers:
    index = {key: number for number, key in enumerate(keys)}

    def exchanged(order: Order) -> tuple[np.ndarray, np.ndarray]:
        images, signs = zip(*(image(order, *key) for key in keys), strict=True)
        return np.array([index[key] for key in images]), np.array(signs)

    return Carriers(np.array(atoms), np.array(ranks, float), exchanged)


def scalar() -> Carriers:
    return _listed([()], [0], [0.0], lambda _: ((), 1))


def of_atoms(atoms: int) -> Carriers:
    return _listed(
        [(i,) for i in range(atoms)],
        [1 << i for i in range(atoms)],
        [0.0] * atoms,
        lambda o, i: ((o[i],), 1),
    )


def of_dipole(atoms: int, field_rank: float) -> Carriers:
    def image(order: Order, along: int, i: int, j: int) -> tuple[tuple, int]:
        return (along, *sorted((order[i], order[j]))), 1 if order[i] < order[j] else -1

    keys = [(along, *pair) for along in (0, 1) for pair in atom_pairs(atoms)]
    return _listed(
        keys, [_bits(*key[1:]) for key in keys], [key[0] * field_rank for key in keys], image
    )


def of_connection(atoms: int, triangles: Sequence[Triangle]) -> Carriers:
    def image(order: Order, i: int, j: int, corners: tuple[int, ...]) -> tuple[tuple, int]:
        moved = [order[corner] for corner in corners]
        return (order[i], order[j], tuple(sorted(moved))), (-1) ** sum(
            a > b for a, b in itertools.combinations(moved, 2)
        )

    keys = list(itertools.product(range(atoms), range(atoms), [(), *triangles]))
    ranks = [np.inf if i == j else 0.5 * bool(corners) for i, j, corners in keys]
    return _listed(keys, [_bits(i, j, *corners) for i, j, corners in keys], ranks, image)


class Ranking:
    """The monomials of a molecule with these `bonds`. A distance has the rank 1, and a factor of
    the field its own.

    The field's components along the bonds nearly fix those along the other pairs, whose rank is
    higher by `remote`.
    """

    def __init__(
        self,
        atoms: int,
        bonds: Sequence[tuple[int, int]],
        group: Sequence[Order],
        field_rank: float,
        remote: float,
    ) -> None:
        pairs, apart = (
            [_bits(*pair) for pair in atom_pairs(atoms)],
            [pair not in bonds for pair in atom_pairs(atoms)],
        )
        self.group, self.extents = group, _EXTENT * _extents(bonds, atoms).clip(2)
        self.atoms = np.array([*pairs, *pairs, 0])
        self.ranks = np.concatenate(
            [np.ones(len(pairs)), field_rank + remote * np.array([*apart, False])]
        )

    def _below(
        self, limit: float, carriers: Carriers, most_factors: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The factors, the carriers and the ranks of all terms up to the rank `limit`."""
        one, found = len(self.ranks), []
        carrier = np.flatnonzero(carriers.ranks + self.extents[carriers.atoms] <= limit)
        factors, atoms, own = (
            np.empty((len(carrier), 0), int),
            carriers.atoms[carrier],
            carriers.ranks[carrier],
        )
        for degree in range(most_factors + 1):
            filled = np.pad(factors, ((0, 0), (0, most_factors - degree)), constant_values=one)
            found.append((filled, carrier, own + self.extents[atoms]))
            fits = own[:, None] + self.ranks + self.extents[atoms[:, None] | self.atoms] <= limit
            old, new = np.nonzero(
                fits & (np.arange(one) >= factors.max(axis=1, initial=0)[:, None])
            )
            factors, carrier = np.column_stack([factors[old], new]), carrier[old]
            atoms, own = atoms[old] | self.atoms[new], own[old] + self.ranks[new]
        return tuple(np.concatenate(column) for column in zip(*found, strict=True))  # type: ignore[return-value]

    def lowest(
        self, carriers: Carriers, most_factors: int, most_orbits: int, most_terms: int
    ) -> Terms:
        from scipy.sparse import csr_array

        for limit in np.arange(2.0, 30.0, _RANK_STEP):
            factors, carrier, ranks = self._below(limit + 1e-9, carriers, most_factors)
            if len(ranks) >= min(most_terms, most_orbits * len(self.group)):
                break
        pairs, digits = len(self.ranks) // 2, (len(self.ranks) + 1) ** np.arange(most_factors + 1)
        names, signs, cancels = (
            np.full(len(ranks), np.iinfo(int).max),
            np.ones(len(ranks)),
            np.zeros(len(ranks), bool),
        )
        for order in self.group:
            moved, (images, flips) = pair_order(order), carriers.exchanged(order)
            renamed = np.concatenate([moved, pairs + moved, 2 * pairs + np.arange(2)])[factors]
            name, sign = (
                np.column_stack([np.sort(renamed, axis=1), images[carrier]]) @ digits,
                flips[carrier],
            )
            cancels = np.where(name < names, False, cancels | ((name == names) & (sign != signs)))
            names, signs = np.minimum(name, names), np.where(name < names, sign, signs)

        kept = np.flatnonzero(~cancels)[np.lexsort((names[~cancels], ranks[~cancels].round(6)))]
        orbit = np.cumsum(np.diff(names[kept], prepend=-1) != 0) - 1
        count = min(most_orbits, orbit[most_terms] if len(orbit) > most_terms else orbit[-1] + 1)
        kept, orbit = kept[orbit < count], orbit[orbit < count]
        return Terms(
            factors[kept], carrier[kept], csr_array((signs[kept], (orbit, np.arange(len(kept)))))
        )
