"""Term selection for 5 to 8 atoms: permutationally invariant terms, the simplest first.

A term is a monomial times a "covariant": 1 for the energy, an atom for the DBOC, and a vector for
the dipole and the Berry connection. Its "rank" measures how complex it is:

    rank = that of the covariant + those of the monomial's factors + 0.7 * extent

A shape variable has the rank 1, and a field variable at least that. The extent is the number of
atoms in the smallest connected piece of the molecule that holds all the atoms of the term. So terms
of a few neighbours reach a high degree, and those of far atoms a low one. No data enter the choice.

The permutations of identical atoms sort the terms into orbits, each of which has one coefficient.
Monomials are rows of factors, as in `models/fitted/sparse.py`. A set of atoms is a bit mask.
"""

import itertools
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmag.models.fitted.few_body import Triangle
from jaxmag.models.fitted.pairs import Permutation, atom_pairs
from jaxmag.models.fitted.variables import VariableLayout

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# Tuned:
MAX_FACTORS = 6
_RANK_PER_ATOM = 0.7
_RANK_OF_FLUX = 0.5  # in a vector of the connection
_MIN_EXTENT = 2  # a single atom counts as much as a bond

_RANK_LIMITS = np.arange(2.0, 30.0, 0.25)  # tried in turn, until enough terms lie below one
_ROUNDING = 1e-9  # of a sum of ranks


class Covariant(NamedTuple):
    """One of the objects that the polynomials of a quantity multiply.

    Attributes:
        atoms: Atoms whose order tells it from other covariants, as the I and J of r_IJ in A_I.
        antisymmetric: Atoms, in rising order, of which an odd permutation only changes its sign.
        variant: Tells apart covariants of the same atoms.
        rank: What it adds to the rank of a term.
    """

    atoms: tuple[int, ...] = ()
    antisymmetric: tuple[int, ...] = ()
    variant: int = 0
    rank: float = 0.0

    def permuted(self, permutation: Permutation) -> tuple["Covariant", int]:
        """The covariant that a permutation makes of this one, and its sign."""
        atoms = tuple(permutation[atom] for atom in self.atoms)
        moved = [permutation[atom] for atom in self.antisymmetric]
        n_inversions = sum(first > second for first, second in itertools.combinations(moved, 2))
        image = self._replace(atoms=atoms, antisymmetric=tuple(sorted(moved)))
        return image, (-1) ** n_inversions


def energy_basis() -> list[Covariant]:
    """The number 1."""
    return [Covariant()]


def dboc_basis(n_atoms: int) -> list[Covariant]:
    """Each atom."""
    return [Covariant(atoms=(atom,)) for atom in range(n_atoms)]


def dipole_basis(n_atoms: int, field_rank: float) -> list[Covariant]:
    """r_IJ for each pair, and then (r_IJ . B) B for each, as in `FewBodySurface`."""
    pairs = atom_pairs(n_atoms)
    plain = [Covariant(antisymmetric=pair) for pair in pairs]
    along_field = [Covariant(antisymmetric=pair, variant=1, rank=field_rank) for pair in pairs]
    return plain + along_field


def connection_basis(n_atoms: int, triangles: Sequence[Triangle]) -> list[Covariant]:
    """For each I and J: B x r_IJ, and then f_t r_IJ for each triangle t, as in `FewBodySurface`."""
    basis = []
    for i, j, corners in itertools.product(range(n_atoms), range(n_atoms), [(), *triangles]):
        rank = _RANK_OF_FLUX if corners else 0.0
        if i == j:  # r_II is zero, and only keeps its place in the list
            rank = np.inf
        basis.append(Covariant(atoms=(i, j), antisymmetric=corners, rank=rank))
    return basis


def bond_angles(bonds: Sequence[tuple[int, int]]) -> tuple[Triangle, ...]:
    """The three atoms of each two bonds that share an atom."""
    triangles = set()
    for first, second in itertools.combinations(bonds, 2):
        corners = sorted({*first, *second})
        if len(corners) == 3:
            triangles.add((corners[0], corners[1], corners[2]))
    return tuple(sorted(triangles))


class Terms(NamedTuple):
    """The chosen terms of one quantity.

    Attributes:
        factors: The monomial of each term, with its factors in rising order.
        covariants: The index of each term's covariant in the basis.
        orbits: (orbits, terms), with the sign of each term in its orbit.
    """

    factors: Int[np.ndarray, "terms factors"]
    covariants: Int[np.ndarray, " terms"]
    orbits: "csr_array"


class _Candidates(NamedTuple):
    """Terms as in `Terms`, each with its rank."""

    factors: Int[np.ndarray, "terms factors"]
    covariants: Int[np.ndarray, " terms"]
    ranks: Float[np.ndarray, " terms"]


def _bit_mask(atoms: Iterable[int]) -> int:
    return sum(1 << atom for atom in set(atoms))


def _extents(bonds: Sequence[tuple[int, int]], n_atoms: int) -> Int[np.ndarray, " masks"]:
    """For each set of atoms, the size of the smallest connected set that holds it."""
    bond_masks = [_bit_mask(bond) for bond in bonds]
    connected = {0, *(1 << atom for atom in range(n_atoms))}
    for _ in range(n_atoms):  # each pass adds a bond to every set that it touches
        connected |= {piece | bond for piece in connected for bond in bond_masks if piece & bond}
    extents = [
        min(piece.bit_count() for piece in connected if piece & atoms == atoms)
        for atoms in range(1 << n_atoms)
    ]
    return np.array(extents)


class TermSelection:
    """Chooses the terms of the lowest rank for a molecule with these `bonds`.

    A field variable has the `field_rank`. The field's components along the bonds nearly fix those
    along the other pairs, whose rank is therefore higher by the `nonbonded_rank`.
    """

    def __init__(
        self,
        layout: VariableLayout,
        bonds: Sequence[tuple[int, int]],
        group: Sequence[Permutation],
        field_rank: float,
        nonbonded_rank: float,
    ) -> None:
        self.layout = layout
        self.group = group
        self.rank_of_extent = _RANK_PER_ATOM * _extents(bonds, layout.n_atoms).clip(_MIN_EXTENT)

        atoms_of_variables = layout.atoms_of_variables
        self.variable_masks = np.array([_bit_mask(atoms) for atoms in atoms_of_variables])
        is_nonbonded = np.array(
            [atoms != () and atoms not in bonds for atoms in atoms_of_variables]
        )
        self.variable_ranks = np.ones(layout.n_variables)
        self.variable_ranks[layout.field] = field_rank + nonbonded_rank * is_nonbonded[layout.field]

    def select(
        self, basis: Sequence[Covariant], max_factors: int, max_orbits: int, max_terms: int
    ) -> Terms:
        """Whole orbits by rising rank, up to `max_orbits` of them and `max_terms` in all."""
        from scipy.sparse import csr_array

        # An orbit has at most one term for each permutation, so this many reach one of the limits.
        n_wanted = min(max_terms, max_orbits * len(self.group))
        for limit in _RANK_LIMITS:
            candidates = self._up_to_rank(limit + _ROUNDING, basis, max_factors)
            if len(candidates.ranks) >= n_wanted:
                break
        labels, signs, vanishes = self._orbits(candidates, basis)

        # By rank and then by label, so that the terms of an orbit stand together.
        remaining = np.flatnonzero(~vanishes)
        rounded_ranks = candidates.ranks[remaining].round(6)
        ordered = remaining[np.lexsort((labels[remaining], rounded_ranks))]
        starts_orbit = np.diff(labels[ordered], prepend=-1) != 0
        orbit_of_term = np.cumsum(starts_orbit) - 1

        # The orbit of the first term too many is the first to be left out.
        n_whole = orbit_of_term[max_terms] if len(ordered) > max_terms else orbit_of_term[-1] + 1
        is_chosen = orbit_of_term < min(max_orbits, n_whole)
        chosen = ordered[is_chosen]
        orbits = csr_array((signs[chosen], (orbit_of_term[is_chosen], np.arange(len(chosen)))))
        return Terms(candidates.factors[chosen], candidates.covariants[chosen], orbits)

    def _up_to_rank(
        self, limit: float, basis: Sequence[Covariant], max_factors: int
    ) -> _Candidates:
        """All terms up to the rank `limit`, degree by degree.

        A further factor never lowers the rank, so each degree is made from the terms of the last.
        """
        n_variables = self.layout.n_variables
        basis_masks = np.array([_bit_mask(item.atoms + item.antisymmetric) for item in basis])
        basis_ranks = np.array([item.rank for item in basis])

        # The terms of the current degree: their covariants, factors, atoms and ranks without extent
        covariants = np.flatnonzero(basis_ranks + self.rank_of_extent[basis_masks] <= limit)
        factors = np.empty((len(covariants), 0), int)
        masks = basis_masks[covariants]
        bare_ranks = basis_ranks[covariants]

        by_degree = []
        for degree in range(max_factors + 1):
            padding = ((0, 0), (0, max_factors - degree))
            padded = np.pad(factors, padding, constant_values=n_variables)
            ranks = bare_ranks + self.rank_of_extent[masks]
            by_degree.append(_Candidates(padded, covariants, ranks))

            # Each term times each variable, with the axes (terms, variables).
            new_masks = masks[:, None] | self.variable_masks
            new_bare_ranks = bare_ranks[:, None] + self.variable_ranks
            is_low = new_bare_ranks + self.rank_of_extent[new_masks] <= limit
            last_factors = factors.max(axis=1, initial=0)
            is_rising = np.arange(n_variables) >= last_factors[:, None]  # so that none comes twice
            parents, variables = np.nonzero(is_low & is_rising)

            covariants = covariants[parents]
            factors = np.column_stack([factors[parents], variables])
            masks = new_masks[parents, variables]
            bare_ranks = new_bare_ranks[parents, variables]
        return _Candidates(*map(np.concatenate, zip(*by_degree, strict=True)))

    def _orbits(
        self, candidates: _Candidates, basis: Sequence[Covariant]
    ) -> tuple[Int[np.ndarray, " terms"], Float[np.ndarray, " terms"], Bool[np.ndarray, " terms"]]:
        """For each term: the label of its orbit, its sign in it, and whether the orbit vanishes.

        A term is encoded as one integer, whose digits are its factors and its covariant. The label
        is the least code among its images, and the sign is that which the term takes on the way to
        that image. If two permutations lead there with opposite signs, the sum over the group is
        zero.
        """
        n_terms, max_factors = candidates.factors.shape
        one = self.layout.n_variables  # the factor that stands for 1
        place_values = (one + 1) ** np.arange(max_factors + 1)
        index_of = {covariant: index for index, covariant in enumerate(basis)}

        labels = np.full(n_terms, np.iinfo(int).max)
        signs = np.ones(n_terms)
        vanishes = np.zeros(n_terms, bool)
        for permutation in self.group:
            factor_images = np.append(self.layout.permutation(permutation), one)
            permuted_basis = [covariant.permuted(permutation) for covariant in basis]
            covariant_images = np.array([index_of[image] for image, _ in permuted_basis])
            covariant_signs = np.array([sign for _, sign in permuted_basis])

            factors = np.sort(factor_images[candidates.factors], axis=1)
            digits = np.column_stack([factors, covariant_images[candidates.covariants]])
            codes = digits @ place_values
            image_signs = covariant_signs[candidates.covariants]

            # Signs are compared at the least image so far, so a lesser one starts the test afresh.
            is_least = codes < labels
            contradicts = (codes == labels) & (image_signs != signs)
            vanishes = ~is_least & (vanishes | contradicts)
            signs = np.where(is_least, image_signs, signs)
            labels = np.minimum(codes, labels)
        return labels, signs, vanishes
