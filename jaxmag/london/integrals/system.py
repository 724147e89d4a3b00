"""A molecule at one geometry in one field: its core Hamiltonian, and the derivatives of that.

No result depends on the gauge origin. With it at the centroid, as here, neither does the rounding.
"""

from typing import NamedTuple

import numpy as np

from jaxmag.london.arrays import Complexes, adjoint, cross_matrix, from_real_form
from jaxmag.london.basis_sets.catalogue import screening_charges
from jaxmag.london.basis_sets.gaussians import Basis
from jaxmag.london.calculation import Calculation, Failure
from jaxmag.london.integrals import coulomb
from jaxmag.london.integrals.distributions import Products, gaussian_charges
from jaxmag.london.integrals.one_electron import one_electron
from jaxmag.london.kernels.records import Distributions
from jaxmag.london.molecule import Mole
from jaxmag.status import Status

LINEAR_DEPENDENCE = 1e-8  # tuned: eigenvectors of the overlap below this eigenvalue are dropped


class IntegralDerivatives(NamedTuple):
    """The derivatives of the AO integrals. The matrices have the axes (perturbation, mu, nu).

    If linear dependence has made the orthogonalizer drop some directions, the space that it keeps
    moves with the geometry. `subspace_rotation @ mo_coeff` is then the change that keeps orbitals
    inside that space. It is None if nothing was dropped.
    """

    n_derivatives: int  # of each basis function: 3, or 6 with those by the field
    products: Distributions  # conj(d mu) nu, from which the two-electron derivatives are made
    overlap: Complexes
    hcore: Complexes
    subspace_rotation: Complexes | None


def by_atom(basis: Basis, bra_derivatives: Complexes) -> Complexes:
    """The derivatives (atom, derivative, mu, nu) of a Hermitian matrix through both its functions.

    `bra_derivatives` is <d mu|X|nu>, with the axes (derivative, mu, nu).
    """
    on_atom = bra_derivatives * basis.atom_mask[:, None, :, None]
    return on_atom + adjoint(on_atom)


def by_perturbation(derivatives: np.ndarray) -> np.ndarray:
    """Turn the leading axes (atom, derivative) into one axis of perturbations.

    The derivatives by the field, if there are any, are summed over the atoms and come last.
    """
    n_coordinates = 3 * len(derivatives)
    by_coordinate = derivatives[:, :3].reshape(n_coordinates, *derivatives.shape[2:])
    if derivatives.shape[1] == 3:
        return by_coordinate
    by_field = derivatives[:, 3:].sum(axis=0)
    return np.concatenate([by_coordinate, by_field])


class System:
    """The one-electron integrals at a geometry and field, and an orthonormal basis.

    Attributes:
        origin: The centroid of the nuclei, from which `positions` are measured.
        coordinates: The flattened positions, followed by the field.
        products: The screened products of the AOs.
        pairs: The same as distributions, indexed as a real form.
        inverse_distance: <mu|1 / |r - R||nu> for each nucleus, as (atom, mu, nu).
        orthogonalizer: X with X^H S X = 1, by canonical orthogonalisation, as (ao, mo). Its columns
            are "the orthonormal basis". They are fewer than the AOs if those are nearly dependent.
        to_loewdin: The same columns over Loewdin's symmetrically orthogonalised functions. Unlike
            the eigenvectors in X, those change smoothly with the geometry.
    """

    def __init__(self, molecule: Mole, calculation: Calculation) -> None:
        self.molecule = molecule
        self.basis = molecule.basis
        self.charges = calculation.charges
        self.field = calculation.field
        self.origin = calculation.positions.mean(axis=0)
        self.positions = calculation.positions - self.origin
        self.coordinates = np.concatenate([self.positions.ravel(), self.field])

        self.one_electron = one_electron(self.basis, self.positions, self.field)
        self.products = Products.of_pairs(self.basis, self.positions, self.field)
        self.pairs = coulomb.by_pair(self.products.expand(), self.basis.n_ao)
        self._nuclei = coulomb.in_order(gaussian_charges(self.positions, []))
        self.inverse_distance = self._potentials_of(self._nuclei)
        self.overlap = self.one_electron.overlap
        attraction = np.tensordot(self.charges, self.inverse_distance, axes=1)
        self.hcore = self.one_electron.kinetic - attraction

        # Linear dependence is judged in the functions as the user gave them.
        given = self.basis.given_functions
        eigenvalues, eigenvectors = np.linalg.eigh(given.T @ self.overlap @ given)
        kept = eigenvalues > LINEAR_DEPENDENCE
        directions = given @ eigenvectors  # (ao, eigenvector)
        self.orthogonalizer = directions[:, kept] / np.sqrt(eigenvalues[kept])
        self.to_loewdin = eigenvectors[:, kept]
        self._dropped = directions[:, ~kept]
        self._overlap_gaps = eigenvalues[kept] - eigenvalues[~kept, None]  # (dropped, kept)
        if kept.sum() < max(molecule.n_occ):
            raise Failure(
                Status.ATOMS_OVERLAP,
                "the atoms are so close that the basis has no room for the electrons",
            )

    def _potentials_of(self, charges: coulomb.Indexed) -> Complexes:
        """The matrix of the electrostatic potential of each distribution: (charge, mu, nu)."""
        n_ao = self.basis.n_ao
        forms = coulomb.integrals(self.pairs, charges).T.reshape(-1, n_ao, n_ao)
        return from_real_form(forms)

    def sap_hamiltonian(self) -> Complexes:
        """A first guess of the Fock matrix: the superposition of atomic potentials (SAP)."""
        numbers = self.molecule.numbers
        clouds = [(atom, screening_charges(number)) for atom, number in enumerate(numbers)]
        charges = coulomb.in_order(gaussian_charges(self.positions, clouds))
        # The last row is the potential of all the clouds. Their charge is negative, and so is the
        # electron's, so this term repels.
        return self.hcore - self._potentials_of(charges)[-1]

    def derivatives(self, n_derivatives: int) -> IntegralDerivatives:
        """The derivatives by the nuclear coordinates, and by the field if `n_derivatives` is 6."""
        product_derivatives = self.products.expand(n_derivatives)
        hcore = by_perturbation(self._hcore_derivatives(product_derivatives, n_derivatives))
        overlap = by_perturbation(by_atom(self.basis, self.one_electron.overlap_bra_derivative))
        if n_derivatives > 3:
            hcore[-3:] += self.one_electron.kinetic_field_derivative
            overlap = np.concatenate([overlap, self.one_electron.overlap_field_derivative])
        return IntegralDerivatives(
            n_derivatives=n_derivatives,
            products=product_derivatives,
            overlap=overlap,
            hcore=hcore,
            subspace_rotation=self._subspace_rotation(overlap),
        )

    def overlaps_with_derivatives(self, coefficients: Complexes) -> Complexes:
        """sum_nu <mu|d_x nu> coefficients[nu, k] as [x, mu, k], for each nuclear coordinate x."""
        on_each_atom = self.basis.atom_mask[:, None, :, None] * coefficients
        overlaps = adjoint(self.one_electron.overlap_bra_derivative) @ on_each_atom
        return overlaps.reshape(self.positions.size, *coefficients.shape)

    def derivative_overlaps(self, density: Complexes) -> Complexes:
        """sum_(mu, nu) <d_x mu|d_y nu> density[nu, mu] as [x, y], over the nuclear coordinates."""
        atom_mask = self.basis.atom_mask
        terms = self.one_electron.overlap_both_derivatives * density.T
        by_atoms = atom_mask @ terms @ atom_mask.T  # (axis, axis, atom, atom)
        return by_atoms.transpose(2, 0, 3, 1).reshape(self.positions.size, self.positions.size)

    def _hcore_derivatives(self, products: Distributions, n_derivatives: int) -> Complexes:
        """The derivatives (atom, derivative, mu, nu) of hcore, all but dT/dB.

        The basis functions move with their atoms, and so does V = -Z / |r - R|, the potential of
        a nucleus. That gives the Hellmann-Feynman term, which needs no new integrals. On a whole
        London orbital, the derivative d by its centre R_mu acts as -nabla + i A(r) - i B x R_mu.
        The terms with A(r) cancel between bra and ket, so an integration by parts gives

            <mu|dV/dR|nu> = -<d mu|V|nu> - <mu|V|d nu> + i B x (R_mu - R_nu) <mu|V|nu>.
        """
        basis = self.basis
        unit_charges = coulomb.bra_derivative_integrals(
            products, basis.n_ao, n_derivatives, self._nuclei
        )
        # <d mu|-Z / |r - R||nu> as (nucleus, derivative, mu, nu)
        attraction = -self.charges[:, None, None, None] * unit_charges.transpose(3, 0, 1, 2)

        # The basis functions move with their atoms.
        bra_derivatives = attraction.sum(axis=0)
        bra_derivatives[:3] += self.one_electron.kinetic_bra_derivative
        derivatives = by_atom(basis, bra_derivatives)

        # The Hellmann-Feynman term. `potentials` is -V.
        b_cross_r = cross_matrix(self.field) @ self.positions[basis.atom_of_ao].T  # (axis, ao)
        phase_rates = -1j * (b_cross_r[:, :, None] - b_cross_r[:, None])
        potentials = self.charges[:, None, None] * self.inverse_distance
        from_phase = phase_rates * potentials[:, None]
        derivatives[:, :3] += from_phase - attraction[:, :3] - adjoint(attraction[:, :3])
        return derivatives

    def _subspace_rotation(self, overlap_derivatives: Complexes) -> Complexes | None:
        """How the kept eigenvectors of the overlap mix with the dropped ones, to first order.

        By perturbation theory, the column X_k of the orthogonalizer changes by

            R X_k = sum_d v_d (v_d^H S^x X_k) / (s_k - s_d),

        over the dropped eigenvectors v_d, where s are the eigenvalues. The result is R as
        (perturbation, ao, ao). Its last factor, X^H S, resolves any orbital into the X_k.
        """
        if not self._dropped.size:
            return None
        couplings = adjoint(self._dropped) @ overlap_derivatives @ self.orthogonalizer
        to_orthonormal = adjoint(self.orthogonalizer) @ self.overlap
        return self._dropped @ (couplings / self._overlap_gaps) @ to_orthonormal
