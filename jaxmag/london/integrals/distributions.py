"""Charge distributions as sums of Hermite Gaussians: products of London orbitals, fitting functions
and nuclei.

The product of Gaussians on A and B, with its phase exp(i k.r) and k = B x (A - B)/2, is a Gaussian
about a complex centre, damped by exp(-k^2/4p). The real and the imaginary part of each of its
Hermite functions are taken as two real functions. Where k = 0, as on one atom, there is only the
first.
"""

import functools
from typing import NamedTuple

import numpy as np

from jaxmag.london.arrays import Complexes, Integers, Reals, cross_matrix
from jaxmag.london.basis_sets.gaussians import Basis, unit_basis
from jaxmag.london.integrals.expansion import expand

# a product of primitives with a smaller bound is left out; the damping never counts
_NEGLIGIBLE = 1e-15
_POINT = 1e30  # the exponent of a nucleus


class Distributions(NamedTuple):
    """Groups of real distributions, each group a matrix over the Hermite functions of its
    primitives.

    Group g has the primitives from `first_primitive[g]`, the distributions from `first_row[g]` and
    the `coefficients` from `first_coefficient[g]`. Its columns run over (primitive, real or
    imaginary part, Hermite order). Groups are sorted by `orders` and `parts`. `bounds` estimate the
    size of each primitive's integrals. `labels` hold the two basis functions of each row, and 1 if
    the row stands for their transpose as well.
    """

    orders: Integers
    parts: Integers
    first_primitive: Integers
    first_row: Integers
    first_coefficient: Integers
    exponents: Reals
    centres: Complexes
    dampings: Reals
    bounds: Reals
    coefficients: Reals
    labels: Integers

    def matrix(self, group: int) -> Reals:
        flat = self.coefficients[self.first_coefficient[group] : self.first_coefficient[group + 1]]
        return flat.reshape(self.first_row[group + 1] - self.first_row[group], -1)


def hermite_count(order: Integers) -> Integers:
    return (order + 1) * (order + 2) * (order + 3) // 6


def _starts(sizes: Integers) -> Integers:
    return np.concatenate([[0], np.cumsum(sizes)])


@functools.lru_cache(maxsize=32)
def _primitive_pairs(basis: Basis) -> tuple[Integers, Integers]:
    first, second = np.tril_indices(len(basis.shell_of))
    return first.astype(np.int64), second.astype(np.int64)


class Products:
    """The products of two sets of functions that are not negligible at a geometry."""

    def __init__(
        self, left: Basis, right: Basis, i: Integers, j: Integers, positions: Reals, field: Reals
    ) -> None:
        """`i` and `j` list the candidate pairs of primitives."""
        self.left, self.right, self.positions, self.field = left, right, positions, field
        one, two, s, t = left.shells, right.shells, left.shell_of[i], right.shell_of[j]
        a, b, first, second = (
            one.exponents[i],
            two.exponents[j],
            positions[one.atoms[s]],
            positions[two.atoms[t]],
        )
        p, distance = a + b, np.linalg.norm(first - second, axis=1)
        waves, width = 0.5 * (first - second) @ cross_matrix(field).T, p**-0.5
        bounds = (
            np.abs(one.weights).max(axis=1)[i]
            * np.abs(two.weights).max(axis=1)[j]
            * (np.pi / p) ** 1.5
        )
        bounds *= np.exp(-a * b / p * distance**2) * (1.0 + p) ** 0.75  # with room for a derivative
        bounds *= (b / p * distance + width) ** one.momenta[s] * (
            a / p * distance + width
        ) ** two.momenta[t]

        orders, parts = one.momenta[s] + two.momenta[t], np.where(waves.any(axis=1), 2, 1)
        kept = np.lexsort((t, s, parts, orders))
        kept = kept[bounds[kept] > _NEGLIGIBLE]
        self.first_primitive = np.append(
            np.flatnonzero(np.diff((s * len(two.atoms) + t)[kept], prepend=-1)), len(kept)
        )
        heads = kept[self.first_primitive[:-1]]
        self.shells, self.primitives = (
            np.stack([s[heads], t[heads]], axis=1),
            np.stack([i[kept], j[kept]], axis=1),
        )
        self.orders, self.parts, self.exponents, self.bounds = (
            orders[heads],
            parts[heads],
            p[kept],
            bounds[kept],
        )
        self.centres = ((a[:, None] * first + b[:, None] * second + 0.5j * waves) / p[:, None])[
            kept
        ]
        self.dampings = ((waves**2).sum(axis=1) / (4.0 * p))[kept]

    @classmethod
    def of_pairs(cls, basis: Basis, positions: Reals, field: Reals) -> "Products":
        return cls(basis, basis, *_primitive_pairs(basis), positions, field)

    @classmethod
    def of_functions(cls, basis: Basis, positions: Reals, atoms: range | None = None) -> "Products":
        """The real functions themselves, on all atoms or on some."""
        owners = basis.shells.atoms[basis.shell_of]
        chosen = np.flatnonzero(np.isin(owners, owners if atoms is None else atoms))
        return cls(
            basis, unit_basis(len(positions)), chosen, owners[chosen], positions, np.zeros(3)
        )

    def expand(self, changes: int = 0) -> Distributions:
        """The products in their real form; or their derivatives, by 3 moves of a function and then
        3 axes of the field.

        The derivatives (d mu, nu) come for both orders of a pair, as rows (pair, change, real or
        imaginary part). Those of single functions are real, and have no last axis.
        """
        paired = self.left is self.right
        s, t = self.shells.T
        rows = np.diff(self.left.shells.first_function)[s]
        others, same = np.diff(self.right.shells.first_function)[t], paired & (s == t)
        if changes:
            rows = rows * others * changes * (np.where(same, 2, 4) if paired else 1)
        else:
            rows = np.where(same, rows * (rows + 1) // 2, rows * others * self.parts)
        orders = self.orders + bool(changes)
        first_coefficient = _starts(
            rows * np.diff(self.first_primitive) * self.parts * hermite_count(orders)
        )
        result = Distributions(
            *(orders, self.parts, self.first_primitive, _starts(rows), first_coefficient),
            *(self.exponents, self.centres, self.dampings, self.bounds),
            coefficients=np.zeros(first_coefficient[-1]),
            labels=np.zeros((rows.sum(), 3), np.int64),
        )
        tables = self.left.shells, self.right.shells, self.shells, self.primitives
        expand(*tables, self.positions, self.field, paired, changes, result)
        return result


def gaussian_charges(
    positions: Reals, clouds: list[tuple[int, tuple[tuple[float, float], ...]]]
) -> Distributions:
    """A unit point charge on each atom, and then one row for all `clouds`: an atom, and its
    exponents and charges.
    """
    terms = [(atom, _POINT, 1.0) for atom in range(len(positions))]
    terms += [(atom, *term) for atom, cloud in clouds for term in cloud]
    atoms, exponents, charges = (np.array(column) for column in zip(*terms, strict=True))
    groups = len(positions) + bool(clouds)
    starts, rows = np.append(np.arange(groups), len(terms)), np.arange(groups + 1)
    return Distributions(
        *(np.zeros(groups, np.int64), np.ones(groups, np.int64), starts, rows, starts),
        *(
            exponents,
            positions[atoms].astype(complex),
            np.zeros(len(terms)),
            np.full(len(terms), 1e3),
        ),
        coefficients=charges * (exponents / np.pi) ** 1.5,
        labels=np.stack([rows[:-1], 0 * rows[:-1], 0 * rows[:-1]], axis=1),
    )
