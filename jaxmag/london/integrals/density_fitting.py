"""Density-fitted two-electron integrals: (mu nu|lambda sigma) = (mu nu|P) M^-1_PQ (Q|lambda sigma),
with M = (P|Q).

A product of London orbitals does not depend on the gauge origin, so the fitting functions are
ordinary real Gaussians. The derivatives are those of the fitted integrals, so forces and curvature
are exact for the fitted energy.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.linalg import LinAlgError, cholesky
from scipy.linalg.blas import dtrsm

from jaxmag.london.arrays import (
    Complexes,
    Reals,
    adjoint,
    apply_forms,
    from_planes,
    hermitian,
    real_form,
)
from jaxmag.london.basis_sets.gaussians import Basis
from jaxmag.london.integrals import coulomb
from jaxmag.london.integrals.distributions import Products
from jaxmag.london.integrals.repulsion import Correlation, Repulsion, set_of_each
from jaxmag.london.integrals.system import Changes, System, by_perturbation
from jaxmag.london.method import Failure
from jaxmag.status import Status

_CHUNK_BYTES = 2**28  # of differentiated integrals at a time


class DensityFittedRepulsion(Repulsion):
    """`factors[mu, nu, P]` are real forms, over fitting functions that are orthonormal in the
    Coulomb metric.
    """

    def __init__(self, system: System, auxiliary: Basis) -> None:
        self.system, self.auxiliary, self.size = system, auxiliary, system.basis.size
        self.weight, self._fitting = (
            system.molecule.weight,
            self._functions(range(len(system.positions))),
        )
        try:
            self._root = cholesky(
                coulomb.integrals(self._fitting, self._fitting), lower=True, check_finite=False
            )
        except LinAlgError:
            raise Failure(
                Status.ATOMS_OVERLAP,
                "the auxiliary basis is linearly dependent at this geometry: choose a smaller one",
            ) from None
        values = coulomb.integrals(system.pairs, self._fitting)
        self.factors = dtrsm(1.0, self._root, values.T, lower=True, overwrite_b=True).T.reshape(
            self.size, self.size, -1
        )
        self._halves: list[tuple[Complexes, Complexes]] = []

    def _functions(self, atoms: range, changes: int = 0) -> coulomb.Kets:
        functions = Products.of_functions(self.auxiliary, self.system.positions, atoms)
        return coulomb.by_function(functions.expand(changes), max(1, changes))

    def _coulomb(self, density: Complexes) -> Complexes:
        flat = self.factors.reshape(self.size**2, -1)
        return self.weight * hermitian(
            (flat @ (real_form(density).ravel() @ flat)).reshape(self.size, self.size)
        )

    def _exchange(self, orbitals: Complexes) -> Complexes:
        planes = apply_forms(self.factors, orbitals).reshape(self.size, 2, -1)
        both, mixed = planes.reshape(self.size, -1), planes[:, 1] @ planes[:, 0].T
        return both @ both.T + 1j * (mixed - mixed.T)

    def potential_of(self, occupied: Sequence[Complexes]) -> list[Complexes]:
        orbitals = np.hstack(occupied)
        shared = self._coulomb(orbitals @ adjoint(orbitals))
        return [shared - self._exchange(one) for one in occupied]

    def potential(self, densities: Sequence[Complexes]) -> list[Complexes]:
        results, shared = [], self._coulomb(np.sum(densities, axis=0))
        for density in densities:
            levels, axes = np.linalg.eigh(density)
            roots, least = axes * np.sqrt(np.abs(levels)), 1e-14 * np.abs(levels).max()
            results.append(
                shared
                - self._exchange(roots[:, levels > least])
                + self._exchange(roots[:, levels < -least])
            )
        return results

    def _pairs(self, left: Complexes, right: Complexes) -> Complexes:
        """(p q|P) as [p, q, P]. The last few with an occupied index are kept."""
        if left.shape[1] < right.shape[1]:
            return np.conjugate(self._pairs(right, left).swapaxes(0, 1), order="C")
        half = next((half for orbitals, half in self._halves if orbitals is right), None)
        if half is None:
            half = from_planes(apply_forms(self.factors, right))
            if right.shape[1] <= max(self.system.molecule.counts):
                self._halves = [*self._halves[-1:], (right, half)]
        return np.tensordot(adjoint(left), half, axes=1)

    def slices(
        self, bras: Sequence[tuple[Complexes, Complexes]], third: Complexes, occupied: Complexes
    ) -> Iterator[list[Complexes]]:
        kets, tensors = self._pairs(third, occupied), [self._pairs(*bra) for bra in bras]
        together = max(1, 128 // max(1, len(kets)))  # a thin product would wait for the memory
        for first in range(0, occupied.shape[1], together):
            chosen = kets[:, first : first + together].swapaxes(0, 1)
            products = [np.tensordot(chosen, tensor, axes=(2, 2)) for tensor in tensors]
            yield from map(list, zip(*products, strict=True))

    def _chunks(self, changes: int) -> Iterator[range]:
        spans, first = self.auxiliary.spans, 0
        for last in range(1, len(spans) + 1):
            if (
                last == len(spans)
                or 16 * changes * self.size**2 * (spans[last].stop - spans[first].start)
                > _CHUNK_BYTES
            ):
                yield range(first, last)
                first = last

    def differentiate(
        self, changes: Changes, occupied: Sequence[Complexes], correlation: Correlation | None
    ) -> tuple[Complexes, Reals]:
        """With the fit c = M^-1 (P|mu nu), an integral changes by T c + c T, where T = d(mu nu|P) -
        dM c / 2.
        """
        basis, size, count, spans = self.system.basis, self.size, changes.each, self.auxiliary.spans
        fit = dtrsm(
            1.0, self._root, self.factors.reshape(size**2, -1).T, lower=True, trans_a=True
        ).T
        terms = _Terms(fit.reshape(size, size, -1), occupied, self.weight)
        weights = None if correlation is None else terms.weights(correlation)
        orbitals, atoms = terms.orbitals, range(len(spans))
        applied, slopes = (
            np.zeros((len(spans), count, *orbitals.shape), complex),
            np.zeros((len(spans), count)),
        )
        metric = coulomb.integrals(self._functions(atoms, 3), self._fitting)

        for chunk in self._chunks(count):
            part = slice(spans[chunk[0]].start, spans[chunk[-1]].stop)
            changed = coulomb.changed_integrals(
                changes.products, size, count, self._functions(chunk)
            )
            for atom, rows in enumerate(basis.spans):
                applied[atom] += terms.of_moved_orbitals(changed[:, rows], rows, part)
                if weights is not None:
                    theirs = (0.5 - 0.5j) * weights[rows, :, part] + (0.5 + 0.5j) * weights[
                        :, rows, part
                    ].swapaxes(0, 1)
                    slopes[atom] += 2.0 * np.tensordot(changed[:, rows], theirs, axes=3).real
            del changed

            moved = coulomb.integrals(self.system.pairs, self._functions(chunk, 3))
            moved -= fit @ metric[3 * part.start : 3 * part.stop].T
            moved = moved.reshape(size, size, -1, 3)
            for atom in chunk:
                own = moved[:, :, spans[atom].start - part.start : spans[atom].stop - part.start]
                applied[atom, :3] += terms.of_moved_fit(own, spans[atom])
                if weights is not None:
                    slopes[atom, :3] += np.tensordot(weights[:, :, spans[atom]], own, axes=3)
        return by_perturbation(applied), by_perturbation(slopes)


class _Terms:
    """The contraction of a change T[mu, nu, P] with the fit, which gives the change of G applied to
    the orbitals.

    It is -sum T[mu, nu, P] partner[nu, P, i] + sum half[mu, P, j] mixing[P, j, i], where `mixing`
    is linear in T.
    """

    def __init__(self, fit: Reals, occupied: Sequence[Complexes], weight: int) -> None:
        self.fit, self.occupied, self.weight, self.sets = (
            fit,
            occupied,
            weight,
            set_of_each(occupied),
        )
        self.orbitals, self.same = np.hstack(occupied), self.sets[:, None] == self.sets
        self.half = np.ascontiguousarray(
            from_planes(apply_forms(fit, self.orbitals)).swapaxes(1, 2)
        )
        pairs = np.tensordot(self.orbitals.conj(), self.half, axes=(0, 0)).swapaxes(0, 1)
        self.charge = weight * np.trace(pairs, axis1=1, axis2=2).real
        self.partner = np.tensordot(self.orbitals, -self._mixing(pairs), axes=(1, 1))

    def _mixing(self, pairs: Complexes) -> Complexes:
        """Coulomb minus exchange, from a tensor [..., j, i] over occupied pairs."""
        trace = np.trace(pairs, axis1=-2, axis2=-1)[..., None, None]
        return self.weight * trace * np.eye(len(self.same)) - self.same * pairs

    def _through_fit(self, pairs: Complexes, part: slice) -> Complexes:
        mixing, half = self._mixing(pairs), self.half[:, part]
        return half.reshape(len(half), -1) @ mixing.reshape(len(mixing), -1, len(self.same))

    def of_moved_orbitals(self, changed: Complexes, rows: slice, part: slice) -> Complexes:
        """For T = changed[change, mu, nu, P] + its adjoint, with mu among `rows` and P in `part`."""
        count, own = changed.shape[:2]
        partner = self.partner[:, part]
        half = (self.orbitals.T @ changed).reshape(count, own, -1)
        pairs = (
            (adjoint(self.orbitals[rows]) @ half)
            .reshape(count, *self.same.shape, -1)
            .transpose(0, 3, 1, 2)
        )
        result = self._through_fit(pairs + adjoint(pairs), part)
        result[:, rows] -= changed.reshape(count, own, -1) @ partner.reshape(-1, partner.shape[-1])
        result -= (changed @ partner[rows].conj()).sum(axis=1).conj()
        return result

    def of_moved_fit(self, forms: Reals, part: slice) -> Complexes:
        """For T in the real form [mu, nu, P, axis], with P in `part`."""
        size, _, count, _ = forms.shape
        half = from_planes(apply_forms(forms.reshape(size, size, -1), self.orbitals)).reshape(
            size, -1, count, 3
        )
        pairs = np.tensordot(self.orbitals.conj(), half, axes=(0, 0)).transpose(3, 2, 0, 1)
        own = np.tensordot(self.half[:, part], self.orbitals.conj(), axes=(0, 0)).swapaxes(1, 2)
        return self._through_fit(pairs, part) + np.tensordot(
            half, self._mixing(own), axes=((2, 1), (0, 1))
        ).swapaxes(0, 1)

    def weights(self, correlation: Correlation) -> Reals:
        """The real form [mu, nu, P] whose plain sum of products with that of T is the change of
        `correlation`.
        """
        total, size = np.sum(correlation.densities, axis=0), len(self.orbitals)
        halves = [self.half[..., self.sets == spin] for spin in range(len(self.occupied))]
        kets = [
            np.tensordot(v.conj(), half, axes=(0, 0))
            for v, half in zip(correlation.virtuals, halves, strict=True)
        ]
        fitted_total, sums = np.tensordot(real_form(total), self.fit, axes=2), []
        for s, virtual in enumerate(correlation.virtuals):
            pulled = sum(
                np.tensordot(ket.conj(), amplitudes, axes=((2, 0), (0, 1)))
                for ket, amplitudes in zip(kets, correlation.amplitudes[s], strict=True)
            )
            one = 4.0 * np.tensordot(virtual, pulled, axes=(1, 1)) - 2.0 * np.tensordot(
                correlation.densities[s], halves[s], 1
            )
            sums.append(one + self.weight * self.occupied[s][:, None] * fitted_total[:, None])
        joined, result = np.concatenate(sums, axis=-1), real_form(total)[..., None] * self.charge
        for mu in range(size):
            product = self.orbitals.conj() @ joined[mu].T
            result[mu] += 0.5 * (product.real + product.imag)
            result[:, mu] += 0.5 * (product.real - product.imag)
        return result
