"""Exact two-electron integrals (ERIs).

Their values are stored in core. Their derivatives are contracted as they are made.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.linalg.blas import dsymv

from jaxmag.london.arrays import (
    Complexes,
    Reals,
    adjoint,
    from_parts,
    from_real_form,
    half_transform,
    real_form,
)
from jaxmag.london.integrals import coulomb
from jaxmag.london.integrals.repulsion import (
    Correlation,
    Repulsion,
    RepulsionDerivatives,
    spin_of_orbitals,
)
from jaxmag.london.integrals.system import IntegralDerivatives, System, by_atom, by_perturbation
from jaxmag.london.kernels.contractions import (
    add_transpose,
    contract_eri_derivatives,
    fill_supermatrix,
    scatter_lower_block,
)
from jaxmag.london.threads import ordered_map

_MAX_SERIAL_AO = 32  # tuned: with more functions, threads share the filling of the supermatrix


def all_integrals(system: System) -> Reals:
    """The ERIs between the real forms of all products: a symmetric (n_ao^2, n_ao^2) matrix."""
    pairs = system.pairs
    kets = coulomb.in_order(pairs.distributions)
    eri = np.zeros((pairs.size, pairs.size))
    for rows, block in coulomb.blocks(pairs.distributions, kets, lower_triangle=True):
        scatter_lower_block(block, rows.start, pairs.targets, eri)
    add_transpose(eri)
    return eri


def _supermatrix(eri: Reals, n_ao: int, occupation: int) -> Reals:
    """The lower triangle of the matrix that maps a density to occupation * J - K, in real forms.

    K[mu, sigma] = sum (mu nu|lambda sigma) D[nu, lambda]. Between the real forms of D and of K,
    that weight becomes Re (mu nu|lambda sigma) + Im (mu lambda|nu sigma). Each of these is half the
    sum or difference of two stored ERIs, which makes the four terms of `fill_supermatrix`.
    """
    supermatrix = np.empty_like(eri)
    shape = (n_ao,) * 4

    def fill_rows(mu: int) -> None:
        fill_supermatrix(mu, float(occupation), eri.reshape(shape), supermatrix.reshape(shape))

    list(ordered_map(fill_rows, range(n_ao), parallel=n_ao > _MAX_SERIAL_AO))
    return supermatrix


def _transform(matrices: Complexes, left: Complexes, right: Complexes) -> Complexes:
    """left^H M right for each of the matrices, with the narrower side first."""
    if right.shape[1] <= left.shape[1]:
        return adjoint(left) @ np.tensordot(matrices, right, axes=1)
    return np.tensordot(adjoint(left) @ matrices, right, axes=1)


class ExactRepulsion(Repulsion):
    """The stored ERIs, and a supermatrix that makes a Fock build one matrix-vector product."""

    def __init__(self, system: System) -> None:
        self.system = system
        self.n_ao = system.basis.n_ao
        self.occupation = system.molecule.occupation
        self.eri = all_integrals(system)
        self.supermatrix = _supermatrix(self.eri, self.n_ao, self.occupation)
        self._cache: list[tuple[Complexes, Reals]] = []

    def veff(self, densities: Sequence[Complexes]) -> list[Complexes]:
        forms = [real_form(density).ravel() for density in densities]
        potentials = []
        for spin, form in enumerate(forms):
            # The transposes are in the order that BLAS reads, so nothing is copied.
            potential = dsymv(1.0, self.supermatrix.T, form)
            if len(forms) == 2:  # J of the other spin
                potential += dsymv(1.0, self.eri.T, forms[1 - spin])
            potentials.append(from_real_form(potential.reshape(self.n_ao, self.n_ao)))
        return potentials

    def _with_occupied_index(self, occupied: Complexes) -> Reals:
        """(lambda j|mu nu) as [lambda, part, j, real form]. The latest of each spin is kept."""
        for orbitals, transformed in self._cache:
            if orbitals is occupied:
                return transformed
        has_two_spins = len(self.system.molecule.n_occ) > 1
        self._cache = self._cache[-1:] if has_two_spins else []
        transformed = half_transform(self.eri.reshape(self.n_ao, self.n_ao, -1), occupied)
        self._cache.append((occupied, transformed))
        return transformed

    def ao2mo(
        self, bras: Sequence[tuple[Complexes, Complexes]], third: Complexes, occupied: Complexes
    ) -> Iterator[list[Complexes]]:
        transformed = self._with_occupied_index(occupied)
        for j in range(occupied.shape[1]):
            forms = adjoint(third) @ from_parts(transformed[:, :, j])
            matrices = from_real_form(forms.reshape(-1, self.n_ao, self.n_ao))  # [r, mu, nu]
            yield [_transform(matrices, left, right) for left, right in bras]

    def differentiate(
        self,
        derivatives: IntegralDerivatives,
        occupied: Sequence[Complexes],
        correlation: Correlation | None,
    ) -> RepulsionDerivatives:
        """By the symmetry of the ERIs, every term can be written with (d mu, nu| as its bra.

        Its ket then holds a density or an occupied orbital, so the kets are contracted first.
        `contract_eri_derivatives` defines the terms that come from the occupied orbitals.

        In veff[mu, nu] = (mu nu|D) - sum_j (mu j|j nu), the derivative falls on

        - mu or nu in J: `bra_coulomb`, and its adjoint;
        - D in J: the kernel's `ket_coulomb`, which it adds straight to `veff_on_occupied`;
        - mu or nu in K: `outer_exchange`, and its adjoint;
        - either j in K: the conjugate and the transpose of `inner_exchange`.

        A correlation density P adds tr(P d veff) to the gradient. The part from D in J is not at
        hand as a matrix, so it is taken the other way round, as tr(D (d[mu nu]|P)).
        """
        basis = self.system.basis
        n_ao = self.n_ao
        n_atoms = len(basis.ao_slices)
        n_spins = len(occupied)
        n_derivatives = derivatives.n_derivatives
        spins = spin_of_orbitals(occupied)
        orbitals = np.ascontiguousarray(np.hstack(occupied))

        density = self.occupation * orbitals @ adjoint(orbitals)
        densities = [density]
        amplitudes = None
        if correlation is not None:
            densities.append(np.sum(correlation.densities, axis=0))
            amplitudes = _back_transformed_amplitudes(correlation, occupied)
        n_densities = len(densities)
        density_forms = np.array([real_form(matrix).ravel() for matrix in densities])

        def contract_kets(integrals: Reals) -> Reals:
            """The kets become the densities, followed by the products (lambda, part, j)."""
            with_orbitals = half_transform(integrals.reshape(n_ao, n_ao, -1), orbitals)
            with_orbitals = with_orbitals.reshape(-1, integrals.shape[1])
            return np.concatenate([density_forms @ integrals, with_orbitals])

        bra_coulomb = np.zeros((n_densities, n_derivatives, n_ao, n_ao), complex)  # (d mu, nu|D)
        outer_exchange = np.zeros((n_spins, n_derivatives, n_ao, n_ao), complex)
        inner_exchange = np.zeros((n_spins, n_atoms, n_derivatives, n_ao, n_ao), complex)
        veff_on_occupied = np.zeros((n_atoms, n_derivatives, *orbitals.shape), complex)
        gradient = np.zeros((n_atoms, n_derivatives))

        for rows, block in coulomb.blocks(derivatives.products, self.system.pairs, contract_kets):
            labels = coulomb.pair_labels(derivatives.products, rows, n_derivatives).copy()
            mu, nu, _ = labels.T
            n_pairs = len(labels)
            block = block.reshape(n_pairs, n_derivatives, 2, -1)  # (pair, derivative, part, ket)

            with_densities = block[..., :n_densities]
            bra_coulomb[:, :, mu, nu] = (with_densities[:, :, 0] + 1j * with_densities[:, :, 1]).T

            with_orbitals = np.ascontiguousarray(block[..., n_densities:])
            with_orbitals = with_orbitals.reshape(n_pairs, n_derivatives, 2, n_ao, 2, -1)
            contract_eri_derivatives(
                with_orbitals,
                labels,
                basis.atom_of_ao,
                spins,
                orbitals,
                density,
                outer_exchange,
                inner_exchange,
                veff_on_occupied,
            )
            if amplitudes is not None:
                terms = _amplitude_terms(with_orbitals, amplitudes[mu, nu], amplitudes[nu, mu])
                np.add.at(gradient, basis.atom_of_ao[mu], terms)

        # So far `veff_on_occupied` holds only J of the differentiated density. These are the rest.
        for spin, inner in enumerate(inner_exchange):
            outer = by_atom(basis, bra_coulomb[0] - outer_exchange[spin])
            matrices = outer - inner.conj() - inner.swapaxes(-1, -2)  # (atom, derivative, mu, nu)
            veff_on_occupied[..., spins == spin] += matrices @ occupied[spin]
            if correlation is not None:
                gradient += np.tensordot(matrices, correlation.densities[spin].T, axes=2).real
        if correlation is not None:
            gradient += np.tensordot(by_atom(basis, bra_coulomb[1]), density.T, axes=2).real
        return RepulsionDerivatives(by_perturbation(veff_on_occupied), by_perturbation(gradient))


def _back_transformed_amplitudes(
    correlation: Correlation, occupied: Sequence[Complexes]
) -> Complexes:
    """The weights [mu, nu, lambda, j] of (mu nu|lambda j) in sum conj(amplitude) (a i|b j)."""
    n_ao = len(occupied[0])
    n_orbitals = sum(orbitals.shape[1] for orbitals in occupied)
    weights = np.zeros((n_ao, n_ao, n_ao, n_orbitals), complex)
    column = 0
    for ket_spin, ket_virtual in enumerate(correlation.virtual):
        for j in range(occupied[ket_spin].shape[1]):
            with_ao_bra = sum(  # [b, mu, nu]
                virtual @ correlation.amplitudes[spin][ket_spin][j] @ adjoint(occupied[spin])
                for spin, virtual in enumerate(correlation.virtual)
            )
            weights[..., column] = np.tensordot(with_ao_bra, ket_virtual, axes=(0, 1)).conj()
            column += 1
    return weights


def _amplitude_terms(integrals: Reals, forward: Complexes, backward: Complexes) -> Reals:
    """What each pair (mu, nu) adds to the gradient through the amplitudes, as (pair, derivative).

    `integrals` is (d mu, nu|lambda j) in parts, as for `contract_eri_derivatives`. `forward` and
    `backward` (pair, lambda, j) weigh that and (nu, d mu|lambda j), whose bra is the conjugate.
    """
    n_pairs, n_derivatives = integrals.shape[:2]
    by_bra_part = np.stack([forward + backward, 1j * (forward - backward)], axis=1)
    by_both_parts = np.stack([by_bra_part.real, -by_bra_part.imag], axis=3)
    sums = integrals.reshape(n_pairs, n_derivatives, -1) @ by_both_parts.reshape(n_pairs, -1, 1)
    # One factor of 2 is that of 2 Re, and the other stands for the derivatives of the ket.
    return 4.0 * sums[..., 0]
