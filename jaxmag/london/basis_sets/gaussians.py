"""A molecule's Gaussians, as the arrays that the kernels read."""

import dataclasses
import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from jaxmag.london.arrays import Integers, Reals
from jaxmag.london.basis_sets.catalogue import MAX_AUXILIARY_MOMENTUM, BasisSet, Functions
from jaxmag.london.basis_sets.harmonics import angular_functions, cartesian_powers


class Shells(NamedTuple):
    """Shell s has the primitives from `first_primitive[s]` on, and the functions from
    `first_function[s]` on.

    Its functions run over `columns[s]` columns of `weights`, and within each over the `sizes[l]`
    rows of `angular[l]`, which are coefficients of the monomials `powers[l]`.
    """

    atoms: Integers
    momenta: Integers
    columns: Integers
    first_primitive: Integers
    first_function: Integers
    exponents: Reals
    weights: Reals
    sizes: Integers
    angular: Reals
    powers: Integers


@dataclasses.dataclass(frozen=True, eq=False)
class Basis:
    """Normalised functions on the atoms `owners`, in which no primitive that is free also enters a
    contraction.

    That makes the shells small and leaves their span alone. The columns of `given` are the
    functions as they were given, and decide what is linearly dependent.
    """

    shells: Shells
    owners: Integers
    given: Reals

    @property
    def size(self) -> int:
        return len(self.owners)

    @functools.cached_property
    def ownership(self) -> Reals:
        """An (atoms, functions) matrix: 1 where the function sits on the atom."""
        return (np.arange(self.owners[-1] + 1)[:, None] == self.owners).astype(float)

    @functools.cached_property
    def spans(self) -> list[slice]:
        """The functions of each atom."""
        return list(
            itertools.starmap(slice, itertools.pairwise([0, *np.cumsum(np.bincount(self.owners))]))
        )

    @functools.cached_property
    def shell_of(self) -> Integers:
        """The shell of each primitive."""
        return np.repeat(np.arange(len(self.shells.atoms)), np.diff(self.shells.first_primitive))


class _Shell(NamedTuple):
    momentum: int
    exponents: Reals
    weights: Reals


def _normalised(momentum: int, exponents: Reals, weights: Reals) -> Reals:
    """Coefficients of bare primitives that give unit norm, from the `weights` of normalised ones."""
    overlap = (
        2.0 * np.sqrt(np.outer(exponents, exponents)) / np.add.outer(exponents, exponents)
    ) ** (momentum + 1.5)
    return weights / np.sqrt(np.einsum("ai,ab,bi->i", weights, overlap, weights))


def _separate(momentum: int, exponents: Reals, given: Reals) -> tuple[list[_Shell], Reals]:
    """Shells that share no primitive and span the columns of `given`, and those columns in their
    terms.
    """
    from scipy.sparse.csgraph import connected_components

    given = _normalised(momentum, exponents, given)
    single = np.count_nonzero(given, axis=0) == 1
    trimmed = np.where(given[:, single].any(axis=1, keepdims=True) & ~single, 0.0, given)
    weights = _normalised(momentum, exponents, trimmed if trimmed.any(axis=0).all() else given)
    if np.linalg.cond(weights) > 1e6:  # dependent functions are left for the SCF to drop
        weights = given
    count, labels = connected_components((weights != 0.0).T @ (weights != 0.0))
    order = np.argsort(labels, kind="stable")
    mixing = (
        np.eye(len(order))[order]
        if weights is given
        else np.linalg.lstsq(weights[:, order], given)[0]
    )
    squared = (
        (2.0 * exponents / np.pi) ** 1.5
        * (4.0 * exponents) ** momentum
        / math.prod(range(1, 2 * momentum, 2))
    )
    blocks = [np.sqrt(squared)[:, None] * weights[:, labels == label] for label in range(count)]
    return [
        _Shell(momentum, exponents[x.any(axis=1)], x[x.any(axis=1)]) for x in blocks
    ], mixing.astype(float)


@functools.lru_cache(maxsize=256)
def _element(
    functions: Functions, uncontracted: bool, cartesian: bool
) -> tuple[list[_Shell], list[Reals]]:
    shells: list[_Shell] = []
    mixings: list[Reals] = []
    for momentum, group in itertools.groupby(functions, key=lambda function: function[0]):
        columns = [dict(terms) for _, terms in group]
        exponents = np.array(sorted(set().union(*columns), reverse=True))
        weights = np.array(
            [[column.get(exponent, 0.0) for column in columns] for exponent in exponents]
        )
        found, mixing = _separate(
            momentum, exponents, np.eye(len(exponents)) if uncontracted else weights
        )
        shells += found
        mixings.append(
            np.kron(mixing, np.eye(len(angular_functions(momentum, cartesian)))).astype(float)
        )
    return shells, mixings


def _assemble(shells: list[tuple[int, _Shell]], cartesian: bool) -> Shells:
    degrees = range(MAX_AUXILIARY_MOMENTUM + 1)
    width = len(cartesian_powers(degrees[-1]))
    angular, powers = (
        np.zeros((len(degrees), width, width)),
        np.zeros((len(degrees), width, 3), np.int64),
    )
    for degree in degrees:
        rows = angular_functions(degree, cartesian)
        angular[degree, : len(rows), : rows.shape[1]], powers[degree, : rows.shape[1]] = (
            rows,
            cartesian_powers(degree),
        )
    sizes = np.array([len(angular_functions(degree, cartesian)) for degree in degrees])
    momenta, columns = np.array(
        [[shell.momentum, shell.weights.shape[1]] for _, shell in shells]
    ).T.copy()
    weights = [
        np.pad(shell.weights, ((0, 0), (0, columns.max() - shell.weights.shape[1])))
        for _, shell in shells
    ]
    return Shells(
        atoms=np.array([atom for atom, _ in shells]),
        momenta=momenta,
        columns=columns,
        first_primitive=np.cumsum([0, *map(len, weights)]),
        first_function=np.cumsum([0, *(columns * sizes[momenta])]),
        exponents=np.concatenate([shell.exponents for _, shell in shells]),
        weights=np.ascontiguousarray(np.concatenate(weights)),
        sizes=sizes,
        angular=angular,
        powers=powers,
    )


@functools.lru_cache(maxsize=32)
def load_basis(
    source: BasisSet, numbers: tuple[int, ...], uncontracted: bool = False, cartesian: bool = False
) -> Basis:
    """The basis set on atoms with these atomic numbers."""
    from scipy.linalg import block_diag

    elements = [
        _element(dict(source.elements)[number], uncontracted, cartesian) for number in numbers
    ]
    shells = _assemble(
        [(atom, shell) for atom, (found, _) in enumerate(elements) for shell in found], cartesian
    )
    owners = np.repeat(shells.atoms, np.diff(shells.first_function))
    return Basis(
        shells, owners, block_diag(*(mixing for _, mixings in elements for mixing in mixings))
    )


def count_functions(
    source: BasisSet, numbers: tuple[int, ...], uncontracted: bool, cartesian: bool
) -> int:
    """The size of `load_basis`, without building it."""
    elements = {
        number: _element(functions, uncontracted, cartesian)[1]
        for number, functions in source.elements
    }
    return sum(len(mixing) for number in numbers for mixing in elements[number])


@functools.lru_cache(maxsize=8)
def unit_basis(atoms: int) -> Basis:
    """The constant 1 on each atom. Its product with a function is that function."""
    shells = _assemble(
        [(atom, _Shell(0, np.zeros(1), np.ones((1, 1)))) for atom in range(atoms)], False
    )
    return Basis(shells, np.arange(atoms), np.eye(atoms))
