"""A molecule at one geometry in one field: its one-electron Hamiltonian, and how that changes.

No result depends on the gauge origin. With it at the centroid, as here, neither does the rounding.
"""

from typing import NamedTuple

import numpy as np

from jaxmag.london.arrays import Complexes, adjoint, cross_matrix, hermitian
from jaxmag.london.basis_sets.catalogue import screening_charges
from jaxmag.london.basis_sets.gaussians import Basis
from jaxmag.london.integrals import coulomb
from jaxmag.london.integrals.distributions import Distributions, Products, gaussian_charges
from jaxmag.london.integrals.one_electron import one_electron
from jaxmag.london.method import Calculation, Failure
from jaxmag.london.molecule import Mole
from jaxmag.status import Status

LINEAR_DEPENDENCE = 1e-8  # eigenvectors of the overlap below this eigenvalue are left out


class Changes(NamedTuple):
    """Derivatives by each coordinate, and then by each axis of the field if `each` function has 6
    changes.

    `tilt` acts on coefficients, and turns the space that is kept towards the directions left out,
    if there are any.
    """

    each: int
    products: Distributions
    overlap: Complexes
    core: Complexes
    tilt: Complexes | None


def by_atom(basis: Basis, bra_changed: Complexes) -> Complexes:
    """(N, changes, n, n) Hermitian matrices, from (changes, n, n) in which every bra has changed."""
    owned = bra_changed * basis.ownership[:, None, :, None]
    return owned + adjoint(owned)


def by_perturbation(changes: np.ndarray) -> np.ndarray:
    """From (N, changes, ...) to one row for each coordinate, and then, if it varies, for each axis
    of the field.
    """
    moves = changes[:, :3].reshape(3 * len(changes), *changes.shape[2:])
    return moves if changes.shape[1] == 3 else np.concatenate([moves, changes[:, 3:].sum(axis=0)])


class System:
    """The columns of `frame` are orthonormal orbitals, and those of `loewdin` the same over
    Loewdin's functions.
    """

    def __init__(self, molecule: Mole, calculation: Calculation) -> None:
        self.molecule, self.basis = molecule, molecule.basis
        self.charges, self.field, self.origin = (
            calculation.charges,
            calculation.field,
            calculation.positions.mean(axis=0),
        )
        self.positions, size = calculation.positions - self.origin, self.basis.size
        self.place = np.concatenate([self.positions.ravel(), self.field])

        self.one = one_electron(self.basis, self.positions, self.field)
        self.products = Products.of_pairs(self.basis, self.positions, self.field)
        self.pairs = coulomb.by_pair(self.products.expand(), size)
        self._nuclei = coulomb.in_order(gaussian_charges(self.positions, []))
        self.attraction = self._potentials(self._nuclei)
        self.overlap = self.one.overlap
        self.core = self.one.kinetic - np.tensordot(self.charges, self.attraction, axes=1)

        given = self.basis.given
        self._levels, axes = np.linalg.eigh(given.T @ self.overlap @ given)
        self._kept, self._axes = self._levels > LINEAR_DEPENDENCE, given @ axes
        self.frame = self._axes[:, self._kept] / np.sqrt(self._levels[self._kept])
        self.loewdin = axes[:, self._kept]
        if self._kept.sum() < max(molecule.counts):
            raise Failure(
                Status.ATOMS_OVERLAP,
                "the atoms are so close that the basis has no room for the electrons",
            )

    def _potentials(self, sources: coulomb.Kets) -> Complexes:
        return hermitian(
            coulomb.integrals(self.pairs, sources).T.reshape(-1, self.basis.size, self.basis.size)
        )

    def screened_core(self) -> Complexes:
        """The core Hamiltonian with the electrons of free atoms, which is a first guess of the Fock
        matrix.
        """
        clouds = [
            (atom, screening_charges(number)) for atom, number in enumerate(self.molecule.numbers)
        ]
        return (
            self.core
            - self._potentials(coulomb.in_order(gaussian_charges(self.positions, clouds)))[-1]
        )

    def changes(self, count: int) -> Changes:
        basis, one, products = self.basis, self.one, self.products.expand(count)
        changed = coulomb.changed_integrals(products, basis.size, count, self._nuclei).transpose(
            3, 0, 1, 2
        )
        changed = -self.charges[:, None, None, None] * changed  # nucleus, change, n, n
        bra_changed = changed.sum(axis=0)
        bra_changed[:3] += one.moved_kinetic
        core = by_atom(basis, bra_changed)

        # Moving a nucleus is moving both functions the other way, but for the phase that a
        # translation gives them.
        turns = cross_matrix(self.field) @ self.positions[basis.owners].T
        phase = (
            -1j
            * (turns[:, :, None] - turns[:, None])
            * (self.charges[:, None, None] * self.attraction)[:, None]
        )
        core[:, :3] += phase - changed[:, :3] - adjoint(changed[:, :3])
        core, overlap = by_perturbation(core), by_perturbation(by_atom(basis, one.moved_overlap))
        if count > 3:
            core[-3:] += one.kinetic_by_field
            overlap = np.concatenate([overlap, one.overlap_by_field])
        return Changes(
            count, products, overlap, core, None if self._kept.all() else self._tilt(overlap)
        )

    def _tilt(self, overlap_changes: Complexes) -> Complexes:
        dropped, gaps = (
            self._axes[:, ~self._kept],
            self._levels[self._kept] - self._levels[~self._kept, None],
        )
        return (
            dropped
            @ (adjoint(dropped) @ overlap_changes @ self.frame / gaps)
            @ (adjoint(self.frame) @ self.overlap)
        )
