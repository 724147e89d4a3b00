"""Coulomb integrals between two lists of distributions, batch by batch."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxmag.london.arrays import Complexes, Integers, Reals
from jaxmag.london.integrals.distributions import Distributions, hermite_count
from jaxmag.london.integrals.hermite import potentials
from jaxmag.london.threads import ordered_map

# Hermite functions in a batch: enough for vector loops and matrix products, and few enough for a
# cache
_COLUMNS = 768
_SHARED_WORK = 10**6  # threads pay from about this many products of two Hermite functions


class Kets(NamedTuple):
    """Distributions, and for each row the two places among `size` that its integrals go to."""

    distributions: Distributions
    targets: Integers
    size: int


def in_order(distributions: Distributions) -> Kets:
    rows = np.arange(len(distributions.labels))
    return Kets(distributions, np.stack([rows, rows], axis=1), len(rows))


def by_function(distributions: Distributions, changes: int = 1) -> Kets:
    """Single functions in the order of their basis, with their `changes` as the faster index."""
    functions = distributions.labels[:, 0]
    rows = (functions - functions.min()) * changes + np.arange(len(functions)) % changes
    return Kets(distributions, np.stack([rows, rows], axis=1), int(rows.max()) + 1)


def by_pair(distributions: Distributions, size: int) -> Kets:
    """Products of `size` functions, as the elements of a real form."""
    mu, nu, mirrored = distributions.labels.T
    return Kets(
        distributions,
        np.stack([mu * size + nu, np.where(mirrored, nu * size + mu, mu * size + nu)], 1),
        size**2,
    )


def _widths(distributions: Distributions) -> Integers:
    return (
        np.diff(distributions.first_primitive)
        * distributions.parts
        * hermite_count(distributions.orders)
    )


def _batches(bra: Distributions) -> list[range]:
    kinds, starts, filled = (2 * bra.orders + bra.parts).tolist(), [0], 0
    for group, width in enumerate(_widths(bra).tolist()):
        if filled >= _COLUMNS or kinds[group] != kinds[starts[-1]]:
            starts.append(group)
            filled = 0
        filled += width
    return list(map(range, starts, [*starts[1:], len(kinds)]))


def blocks(
    bra: Distributions,
    kets: Kets,
    reduce: Callable[[Reals], Reals] | None = None,
    triangle: bool = False,
) -> Iterator[tuple[slice, Reals]]:
    """Consecutive rows of the bra, with their integrals (rows, kets).

    `reduce` maps (kets, any) to linear combinations of the kets, and spares the work on the rest.
    With `triangle` the kets are the bra's own rows, and each block ends at its last row.
    """
    widths, ket = _widths(bra), kets.distributions

    def block(groups: range) -> tuple[slice, Reals]:
        starts, edges = (
            bra.first_row[groups.start : groups.stop + 1],
            np.cumsum([0, *widths[groups.start : groups.stop]]),
        )
        found = np.zeros((starts[-1] if triangle else kets.size, edges[-1]))
        potentials(
            bra,
            groups.start,
            groups.stop,
            ket,
            groups.stop if triangle else len(ket.orders),
            kets.targets,
            found,
        )
        found = found if reduce is None else reduce(found)
        result, rows = np.empty((starts[-1] - starts[0], len(found))), starts - starts[0]
        for index, group in enumerate(groups):
            columns = found[:, edges[index] : edges[index + 1]]
            np.matmul(bra.matrix(group), columns.T, out=result[rows[index] : rows[index + 1]])
        return slice(starts[0], starts[-1]), result

    return ordered_map(block, _batches(bra), widths.sum() * _widths(ket).sum() > _SHARED_WORK)


def integrals(bra: Kets, kets: Kets) -> Reals:
    """All of them: (bra.size, kets.size)."""
    result = np.zeros((bra.size, kets.size))
    for rows, block in blocks(bra.distributions, kets):
        result[bra.targets[rows, 0]] = result[bra.targets[rows, 1]] = block
    return result


def changed_integrals(changed: Distributions, size: int, changes: int, kets: Kets) -> Complexes:
    """(d mu, nu|ket) as (changes, mu, nu, ket), from the derivatives of the products of `size`
    functions.
    """
    result = np.zeros((changes, size, size, kets.size), complex)
    for rows, block in blocks(changed, kets):
        mu, nu, _ = changed.labels[rows][:: 2 * changes].T
        planes = block.reshape(-1, changes, 2, kets.size).transpose(2, 1, 0, 3)
        result.real[:, mu, nu], result.imag[:, mu, nu] = planes
    return result
