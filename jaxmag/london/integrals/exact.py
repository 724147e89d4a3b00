"""Exact two-electron integrals.

Their values are stored; their derivatives are contracted as they are made.
"""

import functools
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.linalg.blas import dsymv

from jaxmag.london.arrays import (
    Complexes,
    Integers,
    Reals,
    adjoint,
    apply_forms,
    from_planes,
    hermitian,
    real_form,
)
from jaxmag.london.compiled import kernel
from jaxmag.london.integrals import coulomb
from jaxmag.london.integrals.repulsion import Correlation, Repulsion, set_of_each, transform
from jaxmag.london.integrals.system import Changes, System, by_atom, by_perturbation
from jaxmag.london.threads import ordered_map

_TILE = 32


@kernel
def _scatter(block: Reals, first: int, targets: Integers, out: Reals) -> None:
    """Place a block of rows from `first` on.

    Its square on the diagonal is halved, since the transpose is added.
    """
    for row in range(len(block)):
        for one in range(2):
            line = out[targets[first + row, one]]
            for column in range(block.shape[1]):
                value = block[row, column] * (0.5 if column >= first else 1.0)
                line[np.uint64(targets[column, 0])] = line[np.uint64(targets[column, 1])] = value


@kernel
def _add_transpose(matrix: Reals) -> None:
    for top in range(0, len(matrix), _TILE):
        for left in range(0, top + 1, _TILE):
            for i in range(top, min(top + _TILE, len(matrix))):
                for j in range(left, min(left + _TILE, i + 1)):
                    matrix[i, j] = matrix[j, i] = matrix[i, j] + matrix[j, i]


@kernel
def _own_potential(mu: int, weight: float, v: Reals, out: Reals) -> None:
    """The rows `mu` of the lower triangle of the matrix that gives weight J - K, between real
    forms.
    """
    for nu in range(mu + 1):
        for sigma in range(len(v)):
            for lam in range(len(v)):
                exchange = (
                    v[mu, nu, sigma, lam]
                    + v[nu, mu, lam, sigma]
                    + v[mu, lam, nu, sigma]
                    - v[sigma, nu, lam, mu]
                )
                out[mu, sigma, nu, lam] = weight * v[mu, sigma, nu, lam] - 0.5 * exchange


@kernel
def _digest(
    planes: Reals,
    labels: Integers,
    owners: Integers,
    sets: Integers,
    occupied: Complexes,
    density: Complexes,
    exchange: Complexes,
    inner: Complexes,
    source: Complexes,
) -> None:
    """Contract planes[pair, change, part, lambda, part, j], the parts of (d mu, nu|lambda j), with
    the orbitals.
    """
    for pair in range(len(planes)):
        mu, nu = labels[pair, 0], labels[pair, 1]
        atom, weight = owners[mu], 2.0 * density[nu, mu]
        for change in range(planes.shape[1]):
            for lam in range(planes.shape[3]):
                for j in range(len(sets)):
                    real = complex(
                        planes[pair, change, 0, lam, 0, j], planes[pair, change, 0, lam, 1, j]
                    )
                    imaginary = complex(
                        planes[pair, change, 1, lam, 0, j], planes[pair, change, 1, lam, 1, j]
                    )
                    turned = complex(-imaginary.imag, imaginary.real)
                    exchange[sets[j], change, mu, lam] += (real - turned).conjugate() * occupied[
                        nu, j
                    ]
                    inner[sets[j], atom, change, nu, lam] += (real + turned) * occupied[
                        mu, j
                    ].conjugate()
                    source[atom, change, lam, j] += weight.real * real - weight.imag * imaginary


def all_integrals(system: System) -> Reals:
    """Between the real forms of all products: a symmetric (n^2, n^2) matrix."""
    pairs = system.pairs
    result = np.zeros((pairs.size, pairs.size))
    for rows, block in coulomb.blocks(
        pairs.distributions, coulomb.in_order(pairs.distributions), triangle=True
    ):
        _scatter(block, rows.start, pairs.targets, result)
    _add_transpose(result)
    return result


class ExactRepulsion(Repulsion):
    def __init__(self, system: System) -> None:
        self.system, self.size, self.weight = system, system.basis.size, system.molecule.weight
        self.values, shape = all_integrals(system), (self.size,) * 4
        self.own = np.empty_like(self.values)
        fill = functools.partial(
            _own_potential, weight=float(self.weight), v=self.values.reshape(shape)
        )
        list(
            ordered_map(
                lambda mu: fill(mu, out=self.own.reshape(shape)), range(self.size), self.size > 32
            )
        )
        self._halves: list[tuple[Complexes, Reals]] = []

    def potential(self, densities: Sequence[Complexes]) -> list[Complexes]:
        forms = [real_form(density).ravel() for density in densities]
        results = [dsymv(1.0, self.own.T, form) for form in forms]
        if len(forms) == 2:
            results = [
                own + dsymv(1.0, self.values.T, other)
                for own, other in zip(results, forms[::-1], strict=True)
            ]
        return [hermitian(result.reshape(self.size, self.size)) for result in results]

    def _half(self, occupied: Complexes) -> Reals:
        """The integrals with one index turned into these orbitals.

        Those of the current determinant are kept.
        """
        for orbitals, half in self._halves:
            if orbitals is occupied:
                return half
        self._halves = self._halves[-1:] if len(self.system.molecule.counts) > 1 else []
        self._halves.append(
            (occupied, apply_forms(self.values.reshape(self.size, self.size, -1), occupied))
        )
        return self._halves[-1][1]

    def slices(
        self, bras: Sequence[tuple[Complexes, Complexes]], third: Complexes, occupied: Complexes
    ) -> Iterator[list[Complexes]]:
        half, size = self._half(occupied), self.size
        for j in range(occupied.shape[1]):
            matrices = hermitian(
                (adjoint(third) @ from_planes(half[:, :, j])).reshape(-1, size, size)
            )
            yield [transform(matrices, left, right) for left, right in bras]

    def differentiate(
        self, changes: Changes, occupied: Sequence[Complexes], correlation: Correlation | None
    ) -> tuple[Complexes, Reals]:
        """Every term can be written with its changed function first, and last an occupied orbital
        or a density.
        """
        basis, size, count, sets = self.system.basis, self.size, changes.each, set_of_each(occupied)
        orbitals, atoms = np.ascontiguousarray(np.hstack(occupied)), len(basis.spans)
        density = self.weight * orbitals @ adjoint(orbitals)
        wholes = (
            [density] if correlation is None else [density, np.sum(correlation.densities, axis=0)]
        )
        forms = np.array([real_form(whole).ravel() for whole in wholes])
        weights = None if correlation is None else _amplitude_weights(correlation, occupied)

        def reduce(found: Reals) -> Reals:
            applied = apply_forms(found.reshape(size, size, -1), orbitals)
            return np.concatenate([forms @ found, applied.reshape(-1, found.shape[1])])

        coulombs, exchange = (
            np.zeros((n, count, size, size), complex) for n in (len(wholes), len(occupied))
        )
        inner = np.zeros((len(occupied), atoms, count, size, size), complex)
        source, slopes = (
            np.zeros((atoms, count, *orbitals.shape), complex),
            np.zeros((atoms, count)),
        )
        for rows, block in coulomb.blocks(changes.products, self.system.pairs, reduce):
            labels, block = (
                changes.products.labels[rows][:: 2 * count].copy(),
                block.reshape(-1, count, 2, block.shape[1]),
            )
            mu, nu, _ = labels.T
            coulombs[:, :, mu, nu] = (
                block[:, :, 0, : len(wholes)] + 1j * block[:, :, 1, : len(wholes)]
            ).T
            planes = np.ascontiguousarray(block[..., len(wholes) :]).reshape(
                len(block), count, 2, size, 2, -1
            )
            _digest(planes, labels, basis.owners, sets, orbitals, density, exchange, inner, source)
            if weights is not None:
                both = np.stack(
                    [weights[mu, nu] + weights[nu, mu], 1j * (weights[mu, nu] - weights[nu, mu])],
                    axis=1,
                )
                both = np.stack([both.real, -both.imag], axis=3).reshape(len(block), -1, 1)
                np.add.at(
                    slopes,
                    basis.owners[mu],
                    4.0 * (planes.reshape(len(block), count, -1) @ both)[..., 0],
                )

        for spin in range(len(occupied)):
            matrices = (
                by_atom(basis, coulombs[0] - exchange[spin])
                - inner[spin].conj()
                - inner[spin].swapaxes(-1, -2)
            )
            source[..., sets == spin] += matrices @ occupied[spin]
            if correlation is not None:
                slopes += np.tensordot(matrices, correlation.densities[spin].T, axes=2).real
        if correlation is not None:
            slopes += np.tensordot(by_atom(basis, coulombs[1]), density.T, axes=2).real
        return by_perturbation(source), by_perturbation(slopes)


def _amplitude_weights(correlation: Correlation, occupied: Sequence[Complexes]) -> Complexes:
    """The weights [mu, nu, lambda, j] of (mu nu|lambda j) in the sum of conj(amplitude) (a i|b j)."""
    size, virtuals = len(occupied[0]), correlation.virtuals
    result, column = np.zeros((size, size, size, sum(one.shape[1] for one in occupied)), complex), 0
    for t, second in enumerate(virtuals):
        for j in range(occupied[t].shape[1]):
            pairs = sum(
                first @ correlation.amplitudes[s][t][j] @ adjoint(occupied[s])
                for s, first in enumerate(virtuals)
            )
            result[..., column] = np.tensordot(pairs, second, axes=(0, 1)).conj()
            column += 1
    return result
