"""Density fitting, also called the resolution of the identity (RI), in the Coulomb metric.

    (mu nu|lambda sigma) = sum_PQ (mu nu|P) M^-1_PQ (Q|lambda sigma),  with M_PQ = (P|Q).

A product of London orbitals does not depend on the gauge origin, so the auxiliary functions P are
ordinary real Gaussians. The derivatives are those of the fitted integrals, so the forces and the
Berry curvature are exact for the fitted energy.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.linalg import LinAlgError, cholesky
from scipy.linalg.blas import dtrsm

from jaxmag.london.arrays import (
    Complexes,
    Reals,
    adjoint,
    from_parts,
    from_real_form,
    half_transform,
    real_form,
)
from jaxmag.london.basis_sets.gaussians import Basis
from jaxmag.london.calculation import Failure
from jaxmag.london.integrals import coulomb
from jaxmag.london.integrals.distributions import Products
from jaxmag.london.integrals.repulsion import (
    Correlation,
    Repulsion,
    RepulsionDerivatives,
    spin_of_orbitals,
)
from jaxmag.london.integrals.system import IntegralDerivatives, System, by_perturbation
from jaxmag.status import Status

_CHUNK_BYTES = 2**28  # of differentiated three-centre integrals at a time
_MIN_PRODUCT_ROWS = 128  # tuned: a thinner matrix product would wait for the memory
_NEGLIGIBLE_EIGENVALUE = 1e-14  # of a density, relative to its largest


class DensityFittedRepulsion(Repulsion):
    """The fitted integrals as sum_P cderi[mu, nu, P] cderi[lambda, sigma, P].

    `cderi` is L^-1 (P|mu nu), with the Cholesky factor L of the metric. It is a real form in mu,
    nu.
    """

    def __init__(self, system: System, auxiliary: Basis) -> None:
        self.system = system
        self.auxiliary = auxiliary
        self.n_ao = system.basis.n_ao
        self.occupation = system.molecule.occupation
        self._all_auxiliary = self._auxiliary_on(range(len(system.positions)))

        metric = coulomb.integrals(self._all_auxiliary, self._all_auxiliary)
        try:
            self._metric_factor = cholesky(metric, lower=True, check_finite=False)
        except LinAlgError:
            raise Failure(
                Status.ATOMS_OVERLAP,
                "the auxiliary basis is linearly dependent at this geometry: choose a smaller one",
            ) from None
        three_centre = coulomb.integrals(system.pairs, self._all_auxiliary)
        cderi = dtrsm(1.0, self._metric_factor, three_centre.T, lower=True, overwrite_b=True).T
        self.cderi = cderi.reshape(self.n_ao, self.n_ao, -1)
        self._cache: list[tuple[Complexes, Complexes]] = []

    def _auxiliary_on(self, atoms: range, n_derivatives: int = 0) -> coulomb.Indexed:
        """The auxiliary functions on some atoms, or their derivatives by their centres."""
        functions = Products.of_functions(self.auxiliary, self.system.positions, atoms)
        return coulomb.by_function(functions.expand(n_derivatives), max(1, n_derivatives))

    def _coulomb(self, density: Complexes) -> Complexes:
        """occupation * J of a density."""
        cderi = self.cderi.reshape(self.n_ao**2, -1)
        fitted_density = real_form(density).ravel() @ cderi
        form = (cderi @ fitted_density).reshape(self.n_ao, self.n_ao)
        return self.occupation * from_real_form(form)

    def _exchange(self, orbitals: Complexes) -> Complexes:
        """K of the density C C^H. It is H H^H with H[mu, (i, P)] = (mu i|P), in real products."""
        parts = half_transform(self.cderi, orbitals).reshape(self.n_ao, 2, -1)
        side_by_side = parts.reshape(self.n_ao, -1)
        imag_times_real = parts[:, 1] @ parts[:, 0].T
        return side_by_side @ side_by_side.T + 1j * (imag_times_real - imag_times_real.T)

    def veff_of_orbitals(self, occupied: Sequence[Complexes]) -> list[Complexes]:
        all_orbitals = np.hstack(occupied)
        vj = self._coulomb(all_orbitals @ adjoint(all_orbitals))
        return [vj - self._exchange(orbitals) for orbitals in occupied]

    def veff(self, densities: Sequence[Complexes]) -> list[Complexes]:
        """For K, each density is split by its eigenvectors into C+ C+^H - C- C-^H."""
        vj = self._coulomb(np.sum(densities, axis=0))
        potentials = []
        for density in densities:
            eigenvalues, eigenvectors = np.linalg.eigh(density)
            orbitals = eigenvectors * np.sqrt(np.abs(eigenvalues))
            threshold = _NEGLIGIBLE_EIGENVALUE * np.abs(eigenvalues).max()
            vk_positive = self._exchange(orbitals[:, eigenvalues > threshold])
            vk_negative = self._exchange(orbitals[:, eigenvalues < -threshold])
            potentials.append(vj - vk_positive + vk_negative)
        return potentials

    def _with_mo_index(self, orbitals: Complexes) -> Complexes:
        """`cderi` as [mu, q, P]. The last two that are as narrow as the occupied space are kept."""
        for cached_orbitals, transformed in self._cache:
            if cached_orbitals is orbitals:
                return transformed
        transformed = from_parts(half_transform(self.cderi, orbitals))
        if orbitals.shape[1] <= max(self.system.molecule.n_occ):
            self._cache = [*self._cache[-1:], (orbitals, transformed)]
        return transformed

    def _mo_cderi(self, left: Complexes, right: Complexes) -> Complexes:
        """`cderi` over orbitals, as [p, q, P]. The narrower side is transformed first."""
        if left.shape[1] < right.shape[1]:
            return np.conjugate(self._mo_cderi(right, left).swapaxes(0, 1), order="C")
        return np.tensordot(adjoint(left), self._with_mo_index(right), axes=1)

    def ao2mo(
        self, bras: Sequence[tuple[Complexes, Complexes]], third: Complexes, occupied: Complexes
    ) -> Iterator[list[Complexes]]:
        ket_factors = self._mo_cderi(third, occupied)  # [r, j, P]
        bra_factors = [self._mo_cderi(left, right) for left, right in bras]  # [p, q, P]
        at_once = max(1, _MIN_PRODUCT_ROWS // max(1, len(ket_factors)))
        for first in range(0, occupied.shape[1], at_once):
            kets = ket_factors[:, first : first + at_once].swapaxes(0, 1)  # [j, r, P]
            integrals = [np.tensordot(kets, bra, axes=(2, 2)) for bra in bra_factors]
            for j in range(len(kets)):
                yield [of_bra[j] for of_bra in integrals]

    def _chunks_of_atoms(self, n_derivatives: int) -> Iterator[range]:
        """Runs of atoms whose integrals (d mu, nu|P) fit into `_CHUNK_BYTES`, or single atoms."""
        aux_slices = self.auxiliary.ao_slices
        bytes_per_function = 16 * n_derivatives * self.n_ao**2
        first = 0
        for atom in range(1, len(aux_slices)):
            n_functions = aux_slices[atom].stop - aux_slices[first].start
            if bytes_per_function * n_functions > _CHUNK_BYTES:
                yield range(first, atom)
                first = atom
        yield range(first, len(aux_slices))

    def differentiate(
        self,
        derivatives: IntegralDerivatives,
        occupied: Sequence[Complexes],
        correlation: Correlation | None,
    ) -> RepulsionDerivatives:
        """With the fit coefficients c = M^-1 (P|mu nu), an integral changes by T c + c T.

        Here T = d(mu nu|P) - dM c / 2. It has a part from the derivatives of the orbitals, and one
        from those of the auxiliary functions. Both are made for a few atoms' P at a time.
        """
        n_ao = self.n_ao
        n_derivatives = derivatives.n_derivatives
        aux_slices = self.auxiliary.ao_slices
        n_atoms = len(aux_slices)

        cderi = self.cderi.reshape(n_ao**2, -1)
        fit = dtrsm(1.0, self._metric_factor, cderi.T, lower=True, trans_a=True).T  # (mu nu, P)
        contraction = _FitContraction(fit.reshape(n_ao, n_ao, -1), occupied, self.occupation)
        gamma = None if correlation is None else contraction.three_index_density(correlation)
        # (dP|Q), with rows over (P, axis)
        metric_derivatives = coulomb.integrals(
            self._auxiliary_on(range(n_atoms), 3), self._all_auxiliary
        )

        veff_on_occupied = np.zeros((n_atoms, n_derivatives, *contraction.orbitals.shape), complex)
        gradient = np.zeros((n_atoms, n_derivatives))
        for atoms in self._chunks_of_atoms(n_derivatives):
            aux = slice(aux_slices[atoms[0]].start, aux_slices[atoms[-1]].stop)

            # The orbitals' part: (d mu, nu|P), as [derivative, mu, nu, P].
            by_orbital = coulomb.bra_derivative_integrals(
                derivatives.products, n_ao, n_derivatives, self._auxiliary_on(atoms)
            )
            for atom, aos in enumerate(self.system.basis.ao_slices):
                veff_on_occupied[atom] += contraction.of_orbitals(by_orbital[:, aos], aos, aux)
                if gamma is not None:
                    # These rows of the conjugate of the Hermitian matrix that `gamma` stands for.
                    transposed = gamma[:, aos, aux].swapaxes(0, 1)
                    weights = (0.5 - 0.5j) * gamma[aos, :, aux] + (0.5 + 0.5j) * transposed
                    gradient[atom] += 2.0 * np.tensordot(by_orbital[:, aos], weights, axes=3).real
            del by_orbital  # to make room for the next array

            # The auxiliary functions' part: (mu nu|dP) - c (Q|dP), as real forms [mu, nu, P, axis].
            by_auxiliary = coulomb.integrals(self.system.pairs, self._auxiliary_on(atoms, 3))
            by_auxiliary -= fit @ metric_derivatives[3 * aux.start : 3 * aux.stop].T
            by_auxiliary = by_auxiliary.reshape(n_ao, n_ao, -1, 3)
            for atom in atoms:
                own = aux_slices[atom]
                forms = by_auxiliary[:, :, own.start - aux.start : own.stop - aux.start]
                veff_on_occupied[atom, :3] += contraction.of_auxiliary(forms, own)
                if gamma is not None:
                    gradient[atom, :3] += np.tensordot(gamma[:, :, own], forms, axes=3)
        return RepulsionDerivatives(by_perturbation(veff_on_occupied), by_perturbation(gradient))


class _FitContraction:
    """Gives d veff times the occupied orbitals, when the integrals change by T c + c T.

    For a tensor X over occupied pairs, let G(X)[j, i] = occupation tr(X) delta_ji - X[j, i], where
    the second term needs equal spins. That is Coulomb minus exchange. The result [mu, i] is then

        sum_Pj c[mu, j, P] G(T_P)[j, i] + sum_Pj T[mu, j, P] G(c_P)[j, i].

    The occupied orbitals of all spins stand side by side.
    """

    def __init__(self, fit: Reals, occupied: Sequence[Complexes], occupation: int) -> None:
        self.fit = fit  # c, as real forms [mu, nu, P]
        self.occupied = occupied
        self.occupation = occupation
        self.orbitals = np.hstack(occupied)
        self.spins = spin_of_orbitals(occupied)
        self.same_spin = self.spins[:, None] == self.spins

        fit_ao_mo = from_parts(half_transform(fit, self.orbitals))
        self.fit_ao_mo = np.ascontiguousarray(fit_ao_mo.swapaxes(1, 2))  # [mu, P, j]
        fit_mo_mo = np.tensordot(self.orbitals.conj(), self.fit_ao_mo, axes=(0, 0))
        fit_mo_mo = fit_mo_mo.swapaxes(0, 1)  # [P, j, i]
        self.fitted_density = occupation * np.trace(fit_mo_mo, axis1=1, axis2=2).real  # [P]
        # sum_j C[nu, j] G(c_P)[j, i] as [nu, P, i], which T multiplies in the second term
        self.fit_potential = np.tensordot(self.orbitals, self._g(fit_mo_mo), axes=(1, 1))

    def _g(self, tensor: Complexes) -> Complexes:
        """G, over the last two axes."""
        trace = np.trace(tensor, axis1=-2, axis2=-1)[..., None, None]
        return self.occupation * trace * np.eye(len(self.spins)) - self.same_spin * tensor

    def _first_term(self, t_mo_mo: Complexes, aux: slice) -> Complexes:
        """c G(T) as [derivative, mu, i], from T as [derivative, P, j, i] with P in `aux`."""
        potential = self._g(t_mo_mo).reshape(len(t_mo_mo), -1, len(self.spins))
        fit = self.fit_ao_mo[:, aux]
        return fit.reshape(len(fit), -1) @ potential

    def of_orbitals(self, integrals: Complexes, aos: slice, aux: slice) -> Complexes:
        """The result [derivative, mu, i] if T is `integrals` plus their adjoint in mu and nu.

        They are (d mu, nu|P) as [derivative, mu, nu, P], with mu in `aos` and P in `aux`.
        """
        n_derivatives, n_rows = integrals.shape[:2]
        n_occ = len(self.spins)
        ao_mo = (self.orbitals.T @ integrals).reshape(n_derivatives, n_rows, -1)
        mo_mo = adjoint(self.orbitals[aos]) @ ao_mo
        mo_mo = mo_mo.reshape(n_derivatives, n_occ, n_occ, -1).transpose(0, 3, 1, 2)
        result = self._first_term(mo_mo + adjoint(mo_mo), aux)

        # The second term, for the integrals and then for their adjoint.
        potential = self.fit_potential[:, aux]
        result[:, aos] += integrals.reshape(n_derivatives, n_rows, -1) @ potential.reshape(
            -1, n_occ
        )
        result += (integrals @ potential[aos].conj()).sum(axis=1).conj()
        return result

    def of_auxiliary(self, forms: Reals, aux: slice) -> Complexes:
        """The result [axis, mu, i] if T has the real `forms` [mu, nu, P, axis], with P in `aux`."""
        n_ao, _, n_aux, _ = forms.shape
        bras = self.orbitals.conj()
        t_ao_mo = from_parts(half_transform(forms.reshape(n_ao, n_ao, -1), self.orbitals))
        t_ao_mo = t_ao_mo.reshape(n_ao, -1, n_aux, 3)  # [mu, j, P, axis]
        t_mo_mo = np.tensordot(bras, t_ao_mo, axes=(0, 0)).transpose(3, 2, 0, 1)
        fit_mo_mo = np.tensordot(self.fit_ao_mo[:, aux], bras, axes=(0, 0)).swapaxes(1, 2)
        second_term = np.tensordot(t_ao_mo, self._g(fit_mo_mo), axes=((2, 1), (0, 1)))
        return self._first_term(t_mo_mo, aux) + second_term.swapaxes(0, 1)

    def three_index_density(self, correlation: Correlation) -> Reals:
        """Gamma[mu, nu, P], such that the `correlation` energy changes by the sum of Gamma * T.

        Both are real forms.

        Let Delta_s be the correlation density of the spin s, Delta their sum, and D the reference's
        total density. Then Gamma_P is tr(D c_P) Delta plus the Hermitian part of sum_s W_sP C_s^H,
        with

            W_sP = 4 C_virtual Y_P - 2 Delta_s c_P C_s + occupation tr(Delta c_P) C_s,
            Y_P[a, i] = sum_bj conj(c[b, j, P]) amplitudes[j, b, a, i].

        T c and c T give the same in the first two terms of W, hence a factor 2. The amplitudes have
        another from their 2 Re.
        """
        total_form = real_form(np.sum(correlation.densities, axis=0))
        fitted_total = np.tensordot(total_form, self.fit, axes=2)  # [P]
        fit_ao_occ = [self.fit_ao_mo[..., self.spins == spin] for spin in range(len(self.occupied))]
        fit_vir_occ = [  # [b, P, j]
            np.tensordot(virtual.conj(), fit, axes=(0, 0))
            for virtual, fit in zip(correlation.virtual, fit_ao_occ, strict=True)
        ]

        # The terms in which T has an occupied index, as [mu, P, i].
        by_spin = []
        for spin, virtual in enumerate(correlation.virtual):
            fitted_amplitudes = sum(  # [P, a, i]
                np.tensordot(fit.conj(), amplitudes, axes=((2, 0), (0, 1)))
                for fit, amplitudes in zip(fit_vir_occ, correlation.amplitudes[spin], strict=True)
            )
            from_amplitudes = 4.0 * np.tensordot(virtual, fitted_amplitudes, axes=(1, 1))
            exchange = 2.0 * np.tensordot(correlation.densities[spin], fit_ao_occ[spin], axes=1)
            direct = self.occupation * self.occupied[spin][:, None] * fitted_total[:, None]
            by_spin.append(from_amplitudes - exchange + direct)
        with_occupied_index = np.concatenate(by_spin, axis=-1)

        # The Coulomb term in which T meets the correlation density. Then the Hermitian part of the
        # other terms is added, row by row to spare memory.
        gamma = total_form[..., None] * self.fitted_density
        for mu, row in enumerate(with_occupied_index):
            over_aos = self.orbitals.conj() @ row.T  # [nu, P]
            gamma[mu] += 0.5 * (over_aos.real + over_aos.imag)
            gamma[:, mu] += 0.5 * (over_aos.real - over_aos.imag)
        return gamma
