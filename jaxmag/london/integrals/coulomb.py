"""Coulomb integrals between two lists of distributions, batch by batch.

The kernel contracts the ket's side, and leaves the bra's in Hermite functions. A matrix product
with the bra's E coefficients then completes the integrals.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxmag.london.arrays import Complexes, Integers, Reals
from jaxmag.london.kernels.hermite import hermite_integrals
from jaxmag.london.kernels.indices import hermite_count
from jaxmag.london.kernels.records import Distributions
from jaxmag.london.threads import ordered_map

# Tuned: the Hermite functions in a batch. They are enough for vector loops and matrix products, and
# few enough for a cache.
_BATCH_COLUMNS = 768
_MIN_PARALLEL_WORK = 10**6  # tuned: threads pay from this many pairs of Hermite functions on


class Indexed(NamedTuple):
    """Distributions, with the places that their integrals take along an axis of the result."""

    distributions: Distributions
    targets: Integers  # (row, 2): its place and that of its mirror image, which may be the same
    size: int  # the length of the axis


def in_order(distributions: Distributions) -> Indexed:
    """Index distributions by their rows."""
    rows = np.arange(len(distributions.labels))
    return Indexed(distributions, np.stack([rows, rows], axis=1), len(rows))


def by_function(distributions: Distributions, rows_per_function: int = 1) -> Indexed:
    """Index single functions in their basis's order, with any derivatives as the fast index."""
    functions = distributions.labels[:, 0]
    derivatives = np.arange(len(functions)) % rows_per_function
    places = (functions - functions.min()) * rows_per_function + derivatives
    return Indexed(distributions, np.stack([places, places], axis=1), int(places.max()) + 1)


def by_pair(distributions: Distributions, n_ao: int) -> Indexed:
    """Index the products of orbitals as the elements [mu, nu] of a flattened real form."""
    mu, nu, is_mirrored = distributions.labels.T
    places = mu * n_ao + nu
    mirror_places = np.where(is_mirrored, nu * n_ao + mu, places)
    return Indexed(distributions, np.stack([places, mirror_places], axis=1), n_ao**2)


def _columns_of_groups(distributions: Distributions) -> Integers:
    n_primitives = np.diff(distributions.first_primitive)
    return n_primitives * distributions.n_parts * hermite_count(distributions.orders)


def _batches(bra: Distributions) -> list[range]:
    """Runs of groups that agree in order and in parts, with about `_BATCH_COLUMNS` columns each."""
    kinds = (2 * bra.orders + bra.n_parts).tolist()
    batches = []
    start = 0
    filled = 0
    for group, n_columns in enumerate(_columns_of_groups(bra).tolist()):
        if filled >= _BATCH_COLUMNS or kinds[group] != kinds[start]:
            batches.append(range(start, group))
            start = group
            filled = 0
        filled += n_columns
    batches.append(range(start, len(kinds)))
    return batches


def blocks(
    bra: Distributions,
    kets: Indexed,
    contract_kets: Callable[[Reals], Reals] | None = None,
    lower_triangle: bool = False,
) -> Iterator[tuple[slice, Reals]]:
    """Consecutive rows of the bra, each slice with its integrals (row, ket).

    `contract_kets` maps an array (ket, any) to linear combinations of the kets. It is applied
    before the bra is contracted, which spares the work on the rest. With `lower_triangle` the kets
    are the bra's own rows, and the columns of each block end at its last row.
    """
    ket = kets.distributions
    bra_columns = _columns_of_groups(bra)

    def block_of(groups: range) -> tuple[slice, Reals]:
        row_edges = bra.first_row[groups.start : groups.stop + 1]
        column_edges = np.cumsum([0, *bra_columns[groups.start : groups.stop]])
        n_kets = row_edges[-1] if lower_triangle else kets.size
        n_ket_groups = groups.stop if lower_triangle else len(ket.orders)

        hermite = np.zeros((n_kets, column_edges[-1]))  # (ket, bra's Hermite function)
        hermite_integrals(bra, groups.start, groups.stop, ket, n_ket_groups, kets.targets, hermite)
        if contract_kets is not None:
            hermite = contract_kets(hermite)

        block_edges = row_edges - row_edges[0]
        block = np.empty((block_edges[-1], len(hermite)))
        for index, group in enumerate(groups):
            columns = hermite[:, column_edges[index] : column_edges[index + 1]]
            rows = block[block_edges[index] : block_edges[index + 1]]
            np.matmul(bra.matrix(group), columns.T, out=rows)
        return slice(row_edges[0], row_edges[-1]), block

    work = bra_columns.sum() * _columns_of_groups(ket).sum()
    return ordered_map(block_of, _batches(bra), parallel=work > _MIN_PARALLEL_WORK)


def integrals(bras: Indexed, kets: Indexed) -> Reals:
    """The whole matrix of integrals (bra, ket)."""
    result = np.zeros((bras.size, kets.size))
    for rows, block in blocks(bras.distributions, kets):
        result[bras.targets[rows, 0]] = block
        result[bras.targets[rows, 1]] = block
    return result


def pair_labels(product_derivatives: Distributions, rows: slice, n_derivatives: int) -> Integers:
    """The labels of a block of derivatives of products, once for each pair (mu, nu)."""
    rows_per_pair = 2 * n_derivatives  # a real and an imaginary part of each
    return product_derivatives.labels[rows][::rows_per_pair]


def bra_derivative_integrals(
    product_derivatives: Distributions, n_ao: int, n_derivatives: int, kets: Indexed
) -> Complexes:
    """The integrals (d mu, nu|ket), with the axes (derivative, mu, nu, ket)."""
    result = np.zeros((n_derivatives, n_ao, n_ao, kets.size), complex)
    for rows, block in blocks(product_derivatives, kets):
        mu, nu, _ = pair_labels(product_derivatives, rows, n_derivatives).T
        by_pair_and_part = block.reshape(-1, n_derivatives, 2, kets.size)
        real, imaginary = by_pair_and_part.transpose(2, 1, 0, 3)  # (derivative, pair, ket)
        result.real[:, mu, nu] = real
        result.imag[:, mu, nu] = imaginary
    return result
