"""A basis set placed on a molecule's atoms, as the arrays that the kernels read."""

import dataclasses
import functools
import itertools
from typing import NamedTuple

import numpy as np

from jaxmag.london.arrays import Integers, Reals
from jaxmag.london.basis_sets.catalogue import (
    MAX_AUXILIARY_MOMENTUM,
    BasisSet,
    Functions,
    contraction_matrix,
)
from jaxmag.london.basis_sets.harmonics import angular_functions, odd_factorial
from jaxmag.london.kernels.indices import cartesian_count, cartesian_powers
from jaxmag.london.kernels.records import Shells

_MAX_CONDITION = 1e6  # tuned: contractions with a larger condition number count as dependent


@dataclasses.dataclass(frozen=True, eq=False)
class Basis:
    """The normalised atomic orbitals (AOs) of a molecule, atom by atom.

    They span the same space as the functions that were given, but a primitive that is a function
    of its own is taken out of the contractions. That makes the shells smaller.
    """

    shells: Shells
    atom_of_ao: Integers
    given_functions: Reals  # (ao, given function): these decide what is linearly dependent

    @property
    def n_ao(self) -> int:
        return len(self.atom_of_ao)

    @functools.cached_property
    def atom_mask(self) -> Reals:
        """An (atom, ao) matrix with 1 where the function sits on the atom, and 0 elsewhere."""
        atoms = np.arange(self.atom_of_ao[-1] + 1)
        return (atoms[:, None] == self.atom_of_ao).astype(float)

    @functools.cached_property
    def ao_slices(self) -> list[slice]:
        """The functions of each atom."""
        edges = [0, *np.cumsum(np.bincount(self.atom_of_ao))]
        return [slice(start, stop) for start, stop in itertools.pairwise(edges)]

    @functools.cached_property
    def shell_of_primitive(self) -> Integers:
        n_primitives = np.diff(self.shells.first_primitive)
        return np.repeat(np.arange(len(n_primitives)), n_primitives)


class _Shell(NamedTuple):
    angular_momentum: int
    exponents: Reals
    coefficients: Reals  # (primitive, contraction), of primitives that are not normalised


class _Element(NamedTuple):
    shells: list[_Shell]
    given_blocks: list[Reals]  # for each angular momentum, its block of `Basis.given_functions`


def _normalised(angular_momentum: int, exponents: Reals, coefficients: Reals) -> Reals:
    """Scale each column of `coefficients`, which multiply normalised primitives, to unit norm."""
    geometric_means = np.sqrt(np.outer(exponents, exponents))
    ratios = 2.0 * geometric_means / np.add.outer(exponents, exponents)
    overlap = ratios ** (angular_momentum + 1.5)
    norms_squared = np.einsum("ai,ab,bi->i", coefficients, overlap, coefficients)
    return coefficients / np.sqrt(norms_squared)


def _primitive_norms(angular_momentum: int, exponents: Reals) -> Reals:
    """The factors that normalise z^l exp(-a r^2)."""
    of_s_function = (2.0 * exponents / np.pi) ** 1.5
    squares = of_s_function * (4.0 * exponents) ** angular_momentum
    return np.sqrt(squares / odd_factorial(angular_momentum))


def _split_general_contraction(
    angular_momentum: int, exponents: Reals, given: Reals
) -> tuple[list[_Shell], Reals]:
    """Shells that share no primitive, and span the contractions `given` (primitive, contraction).

    First, each "free" primitive, which is also a function of its own, is taken out of the other
    contractions. That keeps their span. It is skipped if it would leave a contraction empty, or if
    the results are linearly dependent. Then the contractions that are linked by shared primitives
    form one shell each.

    The second result holds the given contractions in terms of those of the shells, as columns.
    """
    from scipy.sparse.csgraph import connected_components

    given = _normalised(angular_momentum, exponents, given)
    is_uncontracted = np.count_nonzero(given, axis=0) == 1
    is_free_primitive = given[:, is_uncontracted].any(axis=1, keepdims=True)
    trimmed = np.where(is_free_primitive & ~is_uncontracted, 0.0, given)
    none_vanishes = trimmed.any(axis=0).all()
    coefficients = _normalised(angular_momentum, exponents, trimmed if none_vanishes else given)
    is_dependent = np.linalg.cond(coefficients) > _MAX_CONDITION
    if is_dependent:  # left as given, for the orthogonalizer to drop
        coefficients = given

    is_used = coefficients != 0.0
    n_shells, shell_of_contraction = connected_components(is_used.T @ is_used)
    order = np.argsort(shell_of_contraction, kind="stable")
    if is_dependent:
        given_in_shells = np.eye(len(order))[order]
    else:
        given_in_shells = np.linalg.lstsq(coefficients[:, order], given)[0].astype(float)

    norms = _primitive_norms(angular_momentum, exponents)
    shells = []
    for shell in range(n_shells):
        block = norms[:, None] * coefficients[:, shell_of_contraction == shell]
        primitives = block.any(axis=1)
        shells.append(_Shell(angular_momentum, exponents[primitives], block[primitives]))
    return shells, given_in_shells


@functools.lru_cache(maxsize=256)
def _element(functions: Functions, uncontracted: bool, cartesian: bool) -> _Element:
    """The shells of one element."""
    element = _Element(shells=[], given_blocks=[])
    for angular_momentum in sorted({momentum for momentum, _ in functions}):
        exponents, coefficients = contraction_matrix(functions, angular_momentum, descending=True)
        if uncontracted:
            coefficients = np.eye(len(exponents))
        shells, given = _split_general_contraction(angular_momentum, exponents, coefficients)
        n_components = len(angular_functions(angular_momentum, cartesian))
        element.shells.extend(shells)
        element.given_blocks.append(np.kron(given, np.eye(n_components)).astype(float))
    return element


def _angular_tables(cartesian: bool) -> tuple[Integers, Reals, Integers]:
    """The `n_components`, `cart2sph` and `powers` of `Shells`, padded with zeros."""
    n_degrees = MAX_AUXILIARY_MOMENTUM + 1
    width = cartesian_count(MAX_AUXILIARY_MOMENTUM)
    n_components = np.zeros(n_degrees, np.int64)
    cart2sph = np.zeros((n_degrees, width, width))
    powers = np.zeros((n_degrees, width, 3), np.int64)
    for degree in range(n_degrees):
        components = angular_functions(degree, cartesian)
        n_monomials = cartesian_count(degree)
        n_components[degree] = len(components)
        cart2sph[degree, : len(components), :n_monomials] = components
        powers[degree, :n_monomials] = cartesian_powers(degree)
    return n_components, cart2sph, powers


def _assemble(shells_by_atom: list[list[_Shell]], cartesian: bool) -> Shells:
    """Flatten the shells of all atoms into one record."""
    shells = list(itertools.chain.from_iterable(shells_by_atom))
    n_shells = [len(of_atom) for of_atom in shells_by_atom]
    angular_momenta = np.array([shell.angular_momentum for shell in shells])
    n_primitives, n_contractions = np.array([shell.coefficients.shape for shell in shells]).T.copy()
    n_components, cart2sph, powers = _angular_tables(cartesian)

    first_primitive = np.cumsum([0, *n_primitives])
    coefficients = np.zeros((first_primitive[-1], n_contractions.max()))
    for index, shell in enumerate(shells):
        primitives = slice(first_primitive[index], first_primitive[index + 1])
        coefficients[primitives, : n_contractions[index]] = shell.coefficients
    return Shells(
        atoms=np.repeat(np.arange(len(n_shells)), n_shells),
        angular_momenta=angular_momenta,
        n_contractions=n_contractions,
        first_primitive=first_primitive,
        first_function=np.cumsum([0, *(n_contractions * n_components[angular_momenta])]),
        exponents=np.concatenate([shell.exponents for shell in shells]),
        coefficients=coefficients,
        n_components=n_components,
        cart2sph=cart2sph,
        powers=powers,
    )


@functools.lru_cache(maxsize=32)
def load_basis(
    source: BasisSet, numbers: tuple[int, ...], uncontracted: bool = False, cartesian: bool = False
) -> Basis:
    """The basis set on atoms with these atomic numbers."""
    from scipy.linalg import block_diag

    functions = dict(source.elements)
    elements = [_element(functions[number], uncontracted, cartesian) for number in numbers]
    shells = _assemble([element.shells for element in elements], cartesian)
    given_blocks = [block for element in elements for block in element.given_blocks]
    return Basis(
        shells=shells,
        atom_of_ao=np.repeat(shells.atoms, np.diff(shells.first_function)),
        given_functions=block_diag(*given_blocks),
    )


def count_functions(
    source: BasisSet, numbers: tuple[int, ...], uncontracted: bool, cartesian: bool
) -> int:
    """The number of functions of `load_basis`, without building it."""
    counts = {}
    for number, functions in source.elements:
        element = _element(functions, uncontracted, cartesian)
        counts[number] = sum(map(len, element.given_blocks))
    return sum(counts[number] for number in numbers)


@functools.lru_cache(maxsize=8)
def unit_basis(n_atoms: int) -> Basis:
    """The constant 1 on each atom. Its product with a function is that function."""
    constant = _Shell(angular_momentum=0, exponents=np.zeros(1), coefficients=np.ones((1, 1)))
    shells = _assemble([[constant]] * n_atoms, cartesian=False)
    return Basis(shells=shells, atom_of_ao=np.arange(n_atoms), given_functions=np.eye(n_atoms))
