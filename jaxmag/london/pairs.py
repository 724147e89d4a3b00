"""Products of primitive shells, expanded in Hermite Gaussians and grouped by their total angular momentum.

A class holds each unordered pair of shells once, in two orientations. The second is the complex conjugate of the
first, so the Coulomb potentials are computed for the first alone.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmag.london.basis import Basis
from jaxmag.london.harmonics import cartesian_powers, hermite_orders, solid_harmonics
from jaxmag.london.products import (
    MOMENT,
    NABLA,
    PLAIN,
    cross_matrix,
    operator_polynomials,
    polynomial_values,
    product,
    quadrature,
)
from jaxmag.xla import materialize


class PairClass(NamedTuple):
    """The ordered pairs of shells whose angular momenta sum to `degree`; the second half mirrors the first."""

    degree: int
    first: np.ndarray
    second: np.ndarray

    @property
    def unordered(self) -> int:
        return len(self.first) // 2


class Expansion(NamedTuple):
    """One class at one geometry. Its Hermite Gaussians are derivatives of a unit charge at a complex `centre`.

    `values` is (pair, component, Hermite order). `changes` is (pair, component, change, Hermite order) and goes one
    degree higher: the first function moves along x, y and z, and then, if asked for, feels a change of the field.
    """

    degree: int
    exponent: np.ndarray
    centre: Array
    damping: Array
    values: Array
    changes: Array


def pair_classes(basis: Basis) -> list[PairClass]:
    a, b = np.tril_indices(len(basis.momenta))
    total = basis.momenta[a] + basis.momenta[b]
    members = {int(degree): total == degree for degree in np.unique(total)}
    return [PairClass(degree, np.r_[a[has], b[has]], np.r_[b[has], a[has]]) for degree, has in members.items()]


def _components(basis: Basis, pairs: PairClass) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each pair, the Cartesian powers of its two functions and the matrix to spherical ones, padded alike."""
    tables = []
    for a in range(pairs.degree + 1):
        b = pairs.degree - a
        left, right = np.broadcast_arrays(cartesian_powers(a)[:, None], cartesian_powers(b)[None])
        tables.append((left.reshape(-1, 3), right.reshape(-1, 3), np.kron(solid_harmonics(a), solid_harmonics(b))))
    chosen = [tables[momentum] for momentum in basis.momenta[pairs.first]]
    spherical, cartesian = np.max([matrix.shape for _, _, matrix in chosen], axis=0)
    powers, matrices = np.zeros((2, len(chosen), cartesian, 3), int), np.zeros((len(chosen), spherical, cartesian))
    for row, (left, right, matrix) in enumerate(chosen):
        powers[:, row, : len(left)] = left, right
        matrices[row, : len(matrix), : len(left)] = matrix
    return powers[0], powers[1], matrices


def _line_coefficients(basis: Basis, first: np.ndarray, second: np.ndarray, centre: Array, positions: Array) -> Array:
    """Hermite coefficients along one axis: (operator on the first, pair, axis, first power, second power, order).

    They are projections onto Hermite polynomials, which Gauss-Hermite quadrature gives exactly.
    """
    top = int(basis.momenta.max())
    orders, powers = np.arange(2 * top + 2), np.arange(top + 1)
    nodes, weights = quadrature(4 * top + 2)
    width = (basis.exponents[first] + basis.exponents[second]) ** -0.5
    offsets = (width[:, None] * nodes)[:, None, None]
    left, right = ((centre - positions[basis.atoms[shells]])[..., None, None] + offsets for shells in (first, second))
    polynomials = operator_polynomials(powers, basis.exponents[first, None], top + 2)[: MOMENT + 1]
    left = polynomial_values(polynomials[:, :, None, :, None], left)
    right = polynomial_values(np.eye(top + 1)[:, None], right)
    projector = weights[:, None] * np.polynomial.hermite.hermvander(nodes, orders[-1])
    scale = (0.5 * width[:, None]) ** orders / [math.factorial(order) for order in orders]
    # Orders past the polynomial's degree are rounding noise, which large Coulomb derivatives would magnify.
    degree = np.array([0, 1, 1])[:, None, None] + np.add.outer(powers, powers)
    present = (orders <= degree[..., None])[:, None, None]
    return (left[..., None, :] * right[..., None, :, :]) @ projector * scale[:, None, None, None] * present


def expand(basis: Basis, positions: Array, field: Array, *, vary_field: bool = False) -> list[Expansion]:
    classes = pair_classes(basis)
    first, second = (np.concatenate([pairs[side] for pairs in classes]) for side in (1, 2))
    exponent, *traced = product(basis, first, second, positions, field)
    centre, weight, damping = materialize(traced)
    lines = materialize(_line_coefficients(basis, first, second, centre, positions))

    # Each change of the conjugated first function, as a sum of its three derivatives and its three first moments.
    mixing = jnp.broadcast_to(jnp.concatenate([-jnp.eye(3), -0.5j * cross_matrix(field)], axis=1), (len(first), 3, 6))
    if vary_field:
        turning = 0.5j * cross_matrix(positions[basis.atoms[first]])
        mixing = jnp.concatenate([mixing, jnp.concatenate([jnp.zeros_like(turning), turning], axis=2)], axis=1)
    operators = np.concatenate([np.full((1, 3), PLAIN), NABLA * np.eye(3, dtype=int), MOMENT * np.eye(3, dtype=int)])

    expansions, stop = [], 0
    for pairs in classes:
        start, stop = stop, stop + len(pairs.first)
        left, right, spherical = _components(basis, pairs)
        orders, rows = hermite_orders(pairs.degree + 1), np.arange(start, stop)[:, None]
        factors = []
        for axis in range(3):
            line = lines[operators[:, axis], rows[..., None], axis, left[..., axis, None], right[..., axis, None]]
            factors.append(line[..., orders[:, axis]])
        table = jnp.einsum("pmc,pcoh->pmoh", spherical * weight[start:stop, None, None], math.prod(factors))
        values = table[:, :, 0, : len(hermite_orders(pairs.degree))]
        changes = jnp.einsum("pko,pmoh->pmkh", mixing[start:stop], table[:, :, 1:])
        own = slice(start, stop)
        expansions.append(Expansion(pairs.degree, exponent[own], centre[own], damping[own], values, changes))
    return expansions


@functools.lru_cache(maxsize=16)
def contraction_terms(basis: Basis) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The sparse matrix from the components of all classes to pairs of basis functions: sources, targets, weights."""
    sizes = 2 * basis.momenta + 1
    starts = np.cumsum(sizes) - sizes
    sources, offset = np.zeros((sizes.sum(), sizes.sum()), int), 0
    for pairs in pair_classes(basis):
        padded = (sizes[pairs.first] * sizes[pairs.second]).max()
        for a, b in zip(pairs.first, pairs.second, strict=True):
            block = offset + np.arange(sizes[a] * sizes[b]).reshape(sizes[a], sizes[b])
            sources[starts[a] : starts[a] + sizes[a], starts[b] : starts[b] + sizes[b]] = block
            offset += padded
    primitives, functions = np.nonzero(basis.contraction)
    weights = basis.contraction[primitives, functions]
    targets = np.add.outer(functions * basis.size, functions).ravel()
    order = np.argsort(targets, kind="stable")
    return (
        sources[np.ix_(primitives, primitives)].ravel()[order],
        targets[order],
        np.outer(weights, weights).ravel()[order],
    )


def contract(basis: Basis, coefficients: Sequence[Array], potentials: Sequence[Array]) -> Array:
    """Integrals over pairs of basis functions, (n, n, changes..., columns), from those over Hermite Gaussians.

    For each class, `coefficients` is an expansion's `values` or `changes`, and `potentials` is (pair, order, column).
    """
    blocks = []
    for table, potential in zip(coefficients, potentials, strict=True):
        block = table.reshape(len(table), -1, table.shape[-1]) @ potential
        blocks.append(block.reshape(table.shape[0] * table.shape[1], -1))
    sources, targets, weights = contraction_terms(basis)
    terms = materialize(jnp.concatenate(blocks))[sources] * weights[:, None]
    if len(terms) > basis.size**2:
        terms = jax.ops.segment_sum(terms, targets, basis.size**2, indices_are_sorted=True, mode="promise_in_bounds")
    return terms.reshape(basis.size, basis.size, *coefficients[0].shape[2:-1], -1)
