"""Permutations of identical atoms: the feasible ones, and the regions and terms that they keep.

A permutation is "feasible" if the molecule can carry it out at the sampled energies, as in
Longuet-Higgins's molecular symmetry group. A shape is a row of distances, one for each pair.
"""

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float, Int

from jaxmag.models.fitted.covariants import jacobi_matrix
from jaxmag.models.fitted.pairs import Permutation, atom_pairs, pair_permutation
from jaxmag.models.fitted.polynomial import row_indices
from jaxmag.models.fitted.region import Region
from jaxmag.models.fitted.variables import VariableLayout

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# Tuned: the slanted faces of a region, for each two distances and in all. A test of more faces
# would slow every step.
_FACES_PER_TWO_PAIRS = 32
_MAX_FACES = 480
_MIN_VARIANCE = 1e-8  # bohr^2, of the shapes along any direction
# Ranges of a distance overlap if they do so when widened by this share. It is more than the margin
# of a region, so that separate copies of one never touch.
_OVERLAP_MARGIN = 0.05


def all_permutations(kinds: Sequence[int]) -> list[Permutation]:
    """Every permutation among atoms of the same kind, sorted. The first is the identity."""
    atoms_by_kind = [[atom for atom, own in enumerate(kinds) if own == kind] for kind in set(kinds)]
    to_atom_order = np.argsort(np.concatenate(atoms_by_kind))
    permutations = []
    for within_kinds in itertools.product(*map(itertools.permutations, atoms_by_kind)):
        permutation = np.concatenate(within_kinds)[to_atom_order]
        permutations.append(tuple(permutation.tolist()))
    return sorted(permutations)


def _compose(first: Permutation, second: Permutation) -> Permutation:
    """The permutation that reorders the atoms by `first`, and the result by `second`."""
    return tuple(first[atom] for atom in second)


def _generated_group(generators: set[Permutation]) -> set[Permutation]:
    """All products of the `generators`, among which must be the identity."""
    group = generators
    while True:
        products = {_compose(first, second) for first in group for second in group}
        if products == group:
            return group
        group = products


def with_images(
    shapes: Float[np.ndarray, "points pairs"], group: Sequence[Permutation]
) -> Float[np.ndarray, "images pairs"]:
    """The shapes under each permutation of the group, one after another."""
    return np.concatenate([shapes[:, pair_permutation(permutation)] for permutation in group])


def feasible_permutations(
    kinds: Sequence[int], shapes: Float[np.ndarray, "points pairs"]
) -> list[Permutation]:
    """The group of the permutations whose images of these shapes overlap with them.

    The overlap is that of the range of each distance. The images widen those ranges, and so the
    test is repeated until the group stops growing.
    """
    candidates = all_permutations(kinds)
    group = candidates[:1]
    while True:
        images = with_images(shapes, group)
        margin = _OVERLAP_MARGIN * np.ptp(images, axis=0)
        shortest = images.min(axis=0) - margin
        longest = images.max(axis=0) + margin
        overlapping = set()
        for permutation in candidates:
            pairs = pair_permutation(permutation)
            if ((shortest[pairs] <= longest) & (longest[pairs] >= shortest)).all():
                overlapping.add(permutation)
        larger_group = _generated_group(overlapping)
        if len(larger_group) == len(group):
            return group
        group = sorted(larger_group)


def enclosing_region(
    kinds: Sequence[int],
    group: Sequence[Permutation],
    shapes: Float[np.ndarray, "points pairs"],
    margin: float,
) -> Region:
    """A convex polytope around the shapes and their images, `margin` of its width away from them.

    It stands in for the convex hull, which has too many faces. The normals are scaled so that the
    shapes have the width 1 along each.
    """
    n_pairs = shapes.shape[1]
    one_side = np.vstack([np.eye(n_pairs), _slanted_normals(shapes, group)])
    normals = np.vstack([one_side, -one_side])

    farthest_of_images = []
    for permutation in group:
        projections = shapes[:, pair_permutation(permutation)] @ normals.T  # (points, faces)
        farthest_of_images.append(projections.max(axis=0))
    farthest = np.max(farthest_of_images, axis=0)
    widths = farthest + np.roll(farthest, len(one_side))  # each face with its opposite

    # Each coset of the feasible group has a separate copy of the polytope.
    representatives = set()
    for permutation in all_permutations(kinds):
        representatives.add(min(_compose(permutation, feasible) for feasible in group))
    return Region(
        normals=normals / widths[:, None],
        bounds=farthest / widths + margin,
        orders=tuple(sorted(representatives)),
    )


def _slanted_normals(
    shapes: Float[np.ndarray, "points pairs"], group: Sequence[Permutation]
) -> Float[np.ndarray, "normals pairs"]:
    """Random directions, with their images, that are isotropic once the shapes are whitened.

    Whitening, by the inverse root of the covariance, makes a long and thin cloud of shapes round.
    """
    n_pairs = shapes.shape[1]
    covariance = np.atleast_2d(np.cov(with_images(shapes, group).T))
    variances, axes = np.linalg.eigh(covariance)
    whitening = axes / np.sqrt(variances.clip(_MIN_VARIANCE)) @ axes.T

    n_faces = min(_MAX_FACES, _FACES_PER_TWO_PAIRS * n_pairs * (n_pairs - 1) // 2)
    n_directions = n_faces // (2 * len(group))  # each has its images, and all their opposites
    directions = np.random.default_rng(0).normal(size=(n_directions, n_pairs))
    return with_images(directions @ whitening, group)


def atom_representation(permutation: Permutation) -> Float[np.ndarray, "atoms atoms"]:
    """The matrix by which a permutation acts on one number for each atom."""
    return np.eye(len(permutation))[list(permutation)]


def jacobi_representation(permutation: Permutation) -> Float[np.ndarray, "jacobi jacobi"]:
    """The orthogonal matrix by which a permutation mixes the Jacobi vectors."""
    to_jacobi = jacobi_matrix(len(permutation))
    return to_jacobi @ atom_representation(permutation) @ to_jacobi.T


def flux_representation(permutation: Permutation) -> Float[np.ndarray, "fluxes fluxes"]:
    """The matrix by which a permutation mixes the fluxes (x_b x x_c) . B, for b < c.

    A flux is bilinear and antisymmetric, so these are the 2 x 2 minors of `jacobi_representation`.
    """
    mixing = jacobi_representation(permutation)
    b, c = np.array(atom_pairs(len(mixing)), int).reshape(-1, 2).T
    direct = mixing[np.ix_(b, b)] * mixing[np.ix_(c, c)]
    crossed = mixing[np.ix_(b, c)] * mixing[np.ix_(c, b)]
    return direct - crossed


def symmetry_adapted_combinations(
    layout: VariableLayout,
    exponents: Int[np.ndarray, "terms variables"],
    group: Sequence[Permutation],
    representation: Sequence[Float[np.ndarray, "outputs outputs"]],
) -> "csr_array":
    """Orthogonal columns that span the coefficients which every permutation leaves alone.

    The rows run over (terms, outputs). A permutation reorders the terms, and mixes the objects that
    the outputs multiply by its matrix in the orthogonal `representation`. If g takes the term m_t
    to m_gt and the objects w to D(g) w, then sum_t m_t c_t . w is invariant if c_gt = D(g)^T c_t.

    The method is that of projection operators, for one orbit of terms at a time. The first term of
    an orbit may have any outputs that its stabilizer leaves alone, and the group carries those to
    the other terms.
    """
    from scipy.sparse import csr_array

    n_terms = len(exponents)
    n_outputs = len(representation[0])
    matrices = np.array(representation)
    images = np.empty((len(group), n_terms), int)  # the term that each term becomes
    for member, permutation in enumerate(group):
        # The variable i becomes the variable p[i], so the exponents are gathered by p's inverse.
        inverse = np.argsort(layout.permutation(permutation))
        images[member] = row_indices(exponents[:, inverse], exponents)
    first_of_orbits = np.flatnonzero(images.min(axis=0) == np.arange(n_terms))

    rows = []
    columns = []
    entries = []
    n_columns = 0
    for term in first_of_orbits:
        in_stabilizer = images[:, term] == term
        projector = np.mean(matrices[in_stabilizer], axis=0)
        eigenvalues, eigenvectors = np.linalg.eigh(projector)  # the eigenvalues are 0 or 1
        allowed = eigenvectors[:, eigenvalues > 0.5]  # (outputs, new columns)
        outputs, new_columns = np.indices(allowed.shape).reshape(2, -1)

        orbit, members = np.unique(images[:, term], return_index=True)
        for image, member in zip(orbit, members, strict=True):
            rows.append(image * n_outputs + outputs)
            columns.append(n_columns + new_columns)
            entries.append((representation[member].T @ allowed).ravel())
        n_columns += allowed.shape[1]

    indices = (np.concatenate(rows), np.concatenate(columns))
    shape = (n_terms * n_outputs, n_columns)
    combinations = csr_array((np.concatenate(entries), indices), shape=shape)
    combinations.eliminate_zeros()
    return combinations
