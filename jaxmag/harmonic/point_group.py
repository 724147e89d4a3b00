"""The symmetry of a molecule in a field, by which a few displacements give the response to all."""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

_SAME_PLACE = 2e-5  # bohr: about how well a relaxation fixes a soft coordinate
_SAME_FIELD = 1e-6  # B0^2, with which the energy goes
_SAME_AXIS = 1e-3  # radians, so that even a weak field's small effect keeps its direction
_OFF_AXIS = 0.1  # bohr


class Operation(NamedTuple):
    """How a symmetry acts on displacements and forces, and on a dipole."""

    coordinates: Float[np.ndarray, "coordinates coordinates"]
    vectors: Float[np.ndarray, "3 3"]


def operations(
    kinds: Float[np.ndarray, "atoms labels"], arms: np.ndarray, field: np.ndarray
) -> list[Operation]:
    """The turns and reflections about the origin of `arms` that keep the energy, beginning with the
    identity.

    Each takes every atom to one of its kind, and the field to itself or, with time reversal, to its
    opposite. A linear molecule is given the identity alone.
    """
    found, alike = [Operation(np.eye(arms.size), np.eye(3))], (kinds[:, None] == kinds).all(axis=-1)
    radii = np.linalg.norm(arms, axis=1)
    first = int(radii.argmax())
    areas = np.linalg.norm(np.cross(arms[first], arms), axis=1)
    if areas[second := int(areas.argmax())] <= _OFF_AXIS * radii[first]:
        return found

    def frame(i: int, j: int, hand: int) -> Float[np.ndarray, "3 3"]:
        return np.array([arms[i], arms[j], hand * np.cross(arms[i], arms[j])])

    images = (
        np.flatnonzero(alike[k] & (np.abs(radii - radii[k]) < _SAME_PLACE)).tolist()
        for k in (first, second)
    )
    for i, j, hand in itertools.product(*images, (1, -1)):
        left, _, right = np.linalg.svd(
            np.linalg.solve(frame(first, second, 1), frame(i, j, hand)).T
        )
        turn = left @ right
        goes_to = alike & (np.linalg.norm(arms[:, None] - arms @ turn.T, axis=-1) < _SAME_PLACE)
        keeps_field = np.linalg.norm(np.cross(turn @ field, field)) <= min(
            _SAME_FIELD, _SAME_AXIS * field @ field
        )
        if (i, j, hand) != (first, second, 1) and keeps_field and (goes_to.sum(axis=0) == 1).all():
            found.append(Operation(np.kron(goes_to, turn), turn))
    return found


def generators(
    group: list[Operation], space: Float[np.ndarray, "coordinates size"]
) -> Float[np.ndarray, "few coordinates"]:
    """Few vectors whose images under the `group` span the orthonormal columns of `space`, and do so
    evenly.
    """
    random, found = np.random.default_rng(0), []
    while space.shape[1]:
        trial = space @ random.normal(size=space.shape[1])
        left, sizes, right = np.linalg.svd(
            space.T @ np.transpose([one.coordinates @ trial for one in group])
        )
        rank = np.count_nonzero(sizes > 0.05 * sizes[0])
        found.append(space @ left[:, :rank] @ right[:rank, 0])
        space = space @ left[:, rank:]
    return np.reshape(found, (-1, len(space)))
