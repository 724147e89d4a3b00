"""The point group of a molecule in a field, by which a few displacements give the response to all.

The tolerances are tuned.
"""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

_SAME_PLACE = 2e-5  # bohr: about how well a relaxation fixes a soft coordinate
_SAME_FIELD = 1e-6  # B0^2, with which the energy goes
_SAME_AXIS = 1e-3  # radians, so that even a weak field's small effect keeps its direction
_LINEAR_TOLERANCE = 0.1  # bohr: a molecule with no atom farther from its axis is linear
_WELL_SPANNED = 0.05  # the least singular value of a direction that counts, over the largest


class Operation(NamedTuple):
    """A symmetry operation, as two orthogonal matrices.

    Attributes:
        coordinates: Acts on displacements and forces, whose atoms it also permutes.
        vectors: Acts on one vector, such as the dipole.
    """

    coordinates: Float[np.ndarray, "coordinates coordinates"]
    vectors: Float[np.ndarray, "3 3"]


def operations(
    kinds: Float[np.ndarray, "atoms labels"],
    centred: Float[np.ndarray, "atoms 3"],
    field: np.ndarray,
) -> list[Operation]:
    """The proper and improper rotations about the origin that keep the energy, the identity first.

    Each takes every atom to one of its kind, which is one with the same row of `kinds`. It takes
    the field to itself or, with time reversal, to its opposite. A linear molecule is given the
    identity alone.

    An operation is fixed by its handedness and by the images of two atoms that are not in line with
    the origin. So all possible images of one such pair are tried.
    """
    group = [Operation(coordinates=np.eye(centred.size), vectors=np.eye(3))]
    is_same_kind = (kinds[:, None] == kinds).all(axis=-1)  # (atoms, atoms)
    radii = np.linalg.norm(centred, axis=1)
    first = int(radii.argmax())
    areas = np.linalg.norm(np.cross(centred[first], centred), axis=1)
    second = int(areas.argmax())
    if areas[second] <= _LINEAR_TOLERANCE * radii[first]:
        return group

    def possible_images(atom: int) -> list[int]:
        has_same_radius = np.abs(radii - radii[atom]) < _SAME_PLACE
        return np.flatnonzero(is_same_kind[atom] & has_same_radius).tolist()

    def frame(i: int, j: int, handedness: int) -> Float[np.ndarray, "3 3"]:
        normal = handedness * np.cross(centred[i], centred[j])
        return np.array([centred[i], centred[j], normal])

    identity = (first, second, 1)
    for image in itertools.product(possible_images(first), possible_images(second), (1, -1)):
        linear_map = np.linalg.solve(frame(*identity), frame(*image)).T
        left, _, right = np.linalg.svd(linear_map)
        matrix = left @ right  # the nearest orthogonal one

        distances = np.linalg.norm(centred[:, None] - centred @ matrix.T, axis=-1)
        permutation = is_same_kind & (distances < _SAME_PLACE)  # (image, atom)
        maps_every_atom = (permutation.sum(axis=0) == 1).all()
        if image != identity and maps_every_atom and _keeps_axis(matrix, field):
            group.append(Operation(coordinates=np.kron(permutation, matrix), vectors=matrix))
    return group


def _keeps_axis(matrix: Float[np.ndarray, "3 3"], field: np.ndarray) -> bool:
    """Whether `matrix` takes the field to itself or to its opposite."""
    misalignment = np.linalg.norm(np.cross(matrix @ field, field))
    return bool(misalignment <= min(_SAME_FIELD, _SAME_AXIS * field @ field))


def unique_displacements(
    group: list[Operation], space: Float[np.ndarray, "coordinates size"]
) -> Float[np.ndarray, "unique coordinates"]:
    """A few vectors whose images under the `group` span the orthonormal columns of `space`.

    The images of a random vector span an invariant subspace. The vector is rescaled so that they do
    so evenly, with all singular values 1. That subspace is taken out, and so on with the rest.
    """
    random = np.random.default_rng(0)
    displacements = []
    while space.shape[1]:
        trial = space @ random.normal(size=space.shape[1])
        images = np.transpose([operation.coordinates @ trial for operation in group])
        left, singular_values, right = np.linalg.svd(space.T @ images)
        rank = np.count_nonzero(singular_values > _WELL_SPANNED * singular_values[0])
        displacements.append(space @ left[:, :rank] @ right[:rank, 0])  # column 0: the identity's
        space = space @ left[:, rank:]
    return np.reshape(displacements, (-1, len(space)))
