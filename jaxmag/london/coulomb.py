"""Coulomb integrals by the McMurchie-Davidson scheme, with complex centres.

The costly half is done once: the interaction of every Hermite Gaussian with every pair of basis functions. Both the
integrals and their derivatives are cheap contractions of those potentials.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxmag.london.basis import Basis
from jaxmag.london.boys import boys
from jaxmag.london.harmonics import hermite_index, hermite_orders
from jaxmag.london.pairs import Expansion, contract, pair_classes
from jaxmag.xla import materialize

_BLOCK_SIZE = 2**18  # Hermite integrals in one pass of the loop


class Potentials(NamedTuple):
    """What the Hermite Gaussians of one class feel, over its unordered pairs and up to one degree above its own.

    `functions` is (pair, order, n, n), from products of basis functions. `atoms` is (pair, order, N + 1), from a unit
    charge on each nucleus and, last, from the screening charges of the first guess.
    """

    functions: Array
    atoms: Array


def stored_bytes(basis: Basis) -> int:
    """The memory of the potentials and of the two-electron integrals."""
    rows = sum(pairs.unordered * len(hermite_orders(pairs.degree + 1)) for pairs in pair_classes(basis))
    return 16 * basis.size**2 * (rows + basis.size**2)


@functools.cache
def _recursion(degree: int) -> tuple[np.ndarray, ...]:
    """For each Hermite order: an axis to lower it along, the rows one and two below, and the factor of the latter."""
    orders = hermite_orders(degree)
    axes = orders.argmax(axis=1)
    once, twice = (hermite_index(np.maximum(orders - steps * np.eye(3, dtype=int)[axes], 0)) for steps in (1, 2))
    return axes, once, twice, np.maximum(orders.max(axis=1) - 1.0, 0.0)


def _rows(array: Array, index: np.ndarray) -> Array:
    return array.at[:, index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _hermite_integrals(degree: int, seeds: Array, separation: Array, reduced: Array) -> Array:
    """R_tuv as (ket, order, bra). `seeds` is R^n_000 / (-2 `reduced`)^n, and `separation` is (ket, axis, bra)."""
    axes, once, twice, factor = _recursion(degree)

    def lower(step: Array, table: Array) -> Array:
        raised = _rows(separation, axes) * _rows(table, once) + factor[:, None] * _rows(table, twice)
        raised *= -2.0 * reduced[:, None]
        return jnp.where((np.arange(len(axes)) == 0)[:, None], seeds[degree - 1 - step][:, None], raised)

    start = jnp.broadcast_to(seeds[degree][:, None], (seeds.shape[1], len(axes), seeds.shape[2]))
    return lax.fori_loop(0, degree, lower, start)


def _class_potentials(basis: Basis, bra: Expansion, kets: Sequence[Expansion], positions: Array) -> Potentials:
    # Nuclei and screening charges are s-type kets, ahead of the first class. A point charge has no width.
    atoms, (sites, exponents, charges) = len(positions), basis.screening
    extra = atoms + len(sites)
    spreads = np.concatenate([np.zeros(atoms), 1.0 / exponents, *(1.0 / ket.exponent for ket in kets)])
    centres = jnp.concatenate([positions, positions[sites], *(ket.centre for ket in kets)])
    dampings = jnp.concatenate([jnp.zeros(extra), *(ket.damping for ket in kets)])
    signed = [ket.values * (-1.0) ** hermite_orders(ket.degree).sum(axis=1) for ket in kets]

    orders, pairs = hermite_orders(bra.degree + 1), len(bra.exponent) // 2
    top = bra.degree + 1 + kets[-1].degree
    per_pair = len(orders) * sum(table.shape[0] * table.shape[2] for table in signed)
    passes = -(-pairs // max(_BLOCK_SIZE // per_pair, 1))
    width = -(-pairs // passes)

    def fill(index: Array, result: Potentials) -> Potentials:
        start = jnp.minimum(index * width, pairs - width)  # the last pass overlaps the one before
        own = (1.0 / bra.exponent, bra.centre, bra.damping)
        spread, centre, damping = (lax.dynamic_slice_in_dim(array, start, width) for array in own)
        reduced, separation = 1.0 / (spread + spreads[:, None]), centre.T - centres[..., None]
        square = sum(separation[:, axis] ** 2 for axis in range(3))
        seeds = boys(top, materialize(reduced * square), dampings[:, None] + damping) * jnp.sqrt(4.0 / np.pi * reduced)

        blocks, stop = [], 0
        for ket in kets:
            rows = slice(stop, stop := max(stop, extra) + len(ket.exponent))
            table = _hermite_integrals(bra.degree + 1 + ket.degree, seeds[:, rows], separation[rows], reduced[rows])
            if rows.start == 0:
                points, table = table[:extra], table[extra:]
            table = _rows(table, hermite_index(hermite_orders(ket.degree)[:, None] + orders))
            blocks.append(table.reshape(*table.shape[:2], -1))
        functions = contract(basis, signed, blocks).reshape(basis.size, basis.size, len(orders), width)
        screening = (charges[:, None, None] * points[atoms:]).sum(axis=0, keepdims=True)
        new = functions.transpose(3, 2, 0, 1), jnp.concatenate([points[:atoms], screening]).transpose(2, 1, 0)
        return Potentials(*(lax.dynamic_update_slice_in_dim(*both, start, 0) for both in zip(result, new, strict=True)))

    shapes = (basis.size, basis.size), (atoms + 1,)
    return lax.fori_loop(0, passes, fill, Potentials(*(jnp.zeros((pairs, len(orders), *s), complex) for s in shapes)))


def coulomb_potentials(basis: Basis, expansions: Sequence[Expansion], positions: Array) -> list[Potentials]:
    return [_class_potentials(basis, bra, expansions, positions) for bra in expansions]


def both_orientations(potential: Array, conjugate_source: Array) -> Array:
    """A potential over ordered pairs, given that of the conjugated source: mirroring a pair conjugates it."""
    return jnp.concatenate([potential, conjugate_source.conj()])


def attraction(basis: Basis, tables: Sequence[Array], potentials: Sequence[Potentials]) -> Array:
    """Integrals of 1/r about each nucleus and of the screening charges, (n, n, changes..., N + 1)."""
    columns = [potential.atoms[:, : table.shape[-1]] for table, potential in zip(tables, potentials, strict=True)]
    return contract(basis, tables, [both_orientations(column, column) for column in columns])


def repulsion(basis: Basis, expansions: Sequence[Expansion], potentials: Sequence[Potentials]) -> Array:
    """The two-electron integrals (mu nu|lambda sigma), stored in the order [lambda, mu, nu, sigma]."""
    tables = [expansion.values for expansion in expansions]

    def layer(index: Array) -> Array:
        columns = []
        for table, (functions, _) in zip(tables, potentials, strict=True):
            sizes = (len(functions), table.shape[-1])
            row = lax.dynamic_slice(functions, (0, 0, index, 0), (*sizes, 1, basis.size))
            column = lax.dynamic_slice(functions, (0, 0, 0, index), (*sizes, basis.size, 1))
            columns.append(both_orientations(row[:, :, 0], column[..., 0]))
        return contract(basis, tables, columns)

    return lax.map(layer, jnp.arange(basis.size))
