"""Exchanges of identical atoms: which of them a molecule can reach, and the terms that they leave
alone.
"""

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from jaxmag.models.fitted.invariants import atom_pairs, helmert
from jaxmag.models.fitted.polynomial import places
from jaxmag.models.fitted.region import Order, Region, pair_order

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_FACES = 480  # at most, beside the limits on each distance: a test of more would slow every step
# of a distance's range; more than the margin of a region, so that separate copies never touch
_NEAR = 0.05


def exchanges(kinds: Sequence[int]) -> list[Order]:
    """Every order of the atoms that leaves each kind in its places. The first is the identity."""
    alike = [[atom for atom, own in enumerate(kinds) if own == kind] for kind in set(kinds)]
    places, choices = (
        np.argsort(np.concatenate(alike)),
        itertools.product(*map(itertools.permutations, alike)),
    )
    return sorted(tuple(np.concatenate(choice)[places].tolist()) for choice in choices)


def _compose(first: Order, then: Order) -> Order:
    return tuple(first[atom] for atom in then)


def with_images(distances: np.ndarray, group: Sequence[Order]) -> np.ndarray:
    return np.concatenate([distances[:, pair_order(order)] for order in group])


def reachable(kinds: Sequence[int], distances: Float[np.ndarray, "points pairs"]) -> list[Order]:
    """The group of the exchanges whose images of these shapes overlap with them."""
    moved = {order: pair_order(order) for order in exchanges(kinds)}
    group = [min(moved)]
    while True:
        images = with_images(distances, group)
        low, high = (
            images.min(axis=0) - _NEAR * np.ptp(images, axis=0),
            images.max(axis=0) + _NEAR * np.ptp(images, axis=0),
        )
        grown = {
            order
            for order, pairs in moved.items()
            if ((low[pairs] <= high) & (high[pairs] >= low)).all()
        }
        while (closed := {_compose(a, b) for a in grown for b in grown}) != grown:
            grown = closed
        if len(grown) == len(group):
            return group
        group = sorted(grown)


def enclose(
    kinds: Sequence[int], group: Sequence[Order], distances: np.ndarray, margin: float
) -> Region:
    """A polytope around the shapes and their images, `margin` of its width away.

    The width is 1 along each normal.
    """
    images, pairs = with_images(distances, group), distances.shape[1]
    spreads, axes = np.linalg.eigh(np.atleast_2d(np.cov(images.T)))
    whiten = axes / np.sqrt(spreads.clip(1e-8)) @ axes.T
    slanted = (
        np.random.default_rng(0).normal(
            size=(min(_FACES, 16 * pairs * (pairs - 1)) // (2 * len(group)), pairs)
        )
        @ whiten
    )
    normals = np.vstack([np.eye(pairs), with_images(slanted, group)])
    normals = np.vstack([normals, -normals])
    reaches = np.max(
        [(distances[:, pair_order(order)] @ normals.T).max(axis=0) for order in group], axis=0
    )
    widths = reaches + np.roll(reaches, len(reaches) // 2)
    copies = {min(_compose(order, inner) for inner in group) for order in exchanges(kinds)}
    return Region(normals / widths[:, None], reaches / widths + margin, tuple(sorted(copies)))


def on_atoms(order: Order) -> Float[np.ndarray, "atoms atoms"]:
    return np.eye(len(order))[list(order)]


def on_arms(order: Order) -> Float[np.ndarray, "arms arms"]:
    return helmert(len(order)) @ on_atoms(order) @ helmert(len(order)).T


def on_fluxes(order: Order) -> Float[np.ndarray, "fluxes fluxes"]:
    o, (b, c) = on_arms(order), np.array(atom_pairs(len(order) - 1), int).reshape(-1, 2).T
    return o[np.ix_(b, b)] * o[np.ix_(c, c)] - o[np.ix_(b, c)] * o[np.ix_(c, b)]


def invariant_combinations(
    powers: np.ndarray, group: Sequence[Order], actions: Sequence[np.ndarray]
) -> "csr_array":
    """Orthogonal columns that span the coefficients (terms * outputs) which every exchange leaves
    alone.

    An exchange permutes the terms, and mixes the objects that the outputs multiply by its
    orthogonal `action`.
    """
    from scipy.sparse import csr_array

    pairs, size = powers.shape[1] // 2, len(actions[0])
    moves = [np.argsort(pair_order(order)) for order in group]
    images = np.array([places(powers[:, [*move, *(pairs + move), -1]], powers) for move in moves])
    rows, columns, values, count = [], [], [], 0
    for term in np.flatnonzero(images.min(axis=0) == np.arange(len(powers))):
        weights, vectors = np.linalg.eigh(
            np.mean(np.array(actions)[images[:, term] == term], axis=0)
        )
        kept = vectors[:, weights > 0.5]
        for image, member in zip(*np.unique(images[:, term], return_index=True), strict=True):
            row, column = np.indices(kept.shape).reshape(2, -1)
            rows.append(image * size + row)
            columns.append(count + column)
            values.append((actions[member].T @ kept).ravel())
        count += kept.shape[1]
    entries = np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))
    combinations = csr_array(entries, shape=(len(powers) * size, count))
    combinations.eliminate_zeros()
    return combinations
