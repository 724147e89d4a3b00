"""A determinant's energy, with its gradient and its Hessian in the rotations of its orbitals.

A rotation kappa[i, a] adds the virtual orbital a to the occupied orbital i. A vector of them runs
over (set, i, a), with real and imaginary parts side by side. The gradient and the Hessian are those
of the energy over twice the weight.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh, lapack

from jaxmag.london.arrays import Complexes, Reals, adjoint
from jaxmag.london.integrals.repulsion import Repulsion
from jaxmag.london.integrals.system import System

SOFT = 1e-3
# a mode softer than this is a symmetry of the energy, such as the turning of an open shell
FLAT = 1e-9


class Determinant(NamedTuple):
    """For each set: `orbitals` in the system's frame, which diagonalise `fock` among the occupied
    and the virtual.

    `occupied`, `virtual` and `fock` are over the basis functions.
    """

    orbitals: list[Complexes]
    occupied: list[Complexes]
    virtual: list[Complexes]
    levels: list[Reals]
    fock: list[Complexes]
    energy: float

    def pack(self, blocks: Sequence[Complexes]) -> Reals:
        """A vector of rotations, from an array [..., a, i] for each set."""
        flat = [block.swapaxes(-1, -2).reshape(*block.shape[:-2], -1) for block in blocks]
        return np.ascontiguousarray(np.concatenate(flat, axis=-1)).view(float)

    def unpack(self, rotations: Reals) -> list[Complexes]:
        shapes = [
            (o.shape[1], v.shape[1]) for o, v in zip(self.occupied, self.virtual, strict=True)
        ]
        parts = np.split(
            np.ascontiguousarray(rotations).view(complex),
            [np.prod(shapes[0])][: len(shapes) - 1],
            axis=-1,
        )
        return [
            x.reshape(*x.shape[:-1], *shape).swapaxes(-1, -2)
            for x, shape in zip(parts, shapes, strict=True)
        ]

    @property
    def gradient(self) -> Reals:
        return self.pack(
            [
                adjoint(v) @ f @ o
                for v, f, o in zip(self.virtual, self.fock, self.occupied, strict=True)
            ]
        )


def energy_and_fock(
    system: System, repulsion: Repulsion, occupied: Sequence[Complexes]
) -> tuple[float, list[Complexes]]:
    focks = [system.core + potential for potential in repulsion.potential_of(occupied)]
    twice = sum(
        np.vdot(one, (system.core + fock) @ one).real
        for one, fock in zip(occupied, focks, strict=True)
    )
    return 0.5 * system.molecule.weight * float(twice), focks


def determinant(system: System, repulsion: Repulsion, orbitals: Sequence[Complexes]) -> Determinant:
    """That of the leading columns of unitary `orbitals`."""
    counts, frame = system.molecule.counts, system.frame
    energy, focks = energy_and_fock(
        system, repulsion, [frame @ x[:, :n] for x, n in zip(orbitals, counts, strict=True)]
    )
    result = Determinant([], [], [], [], focks, energy)
    for unitary, count, fock in zip(orbitals, counts, focks, strict=True):
        spaces, fock = (unitary[:, :count], unitary[:, count:]), adjoint(frame) @ fock @ frame
        levels, turns = zip(
            *(np.linalg.eigh(adjoint(space) @ fock @ space) for space in spaces), strict=True
        )
        occupied, virtual = (space @ turn for space, turn in zip(spaces, turns, strict=True))
        result.orbitals.append(np.hstack([occupied, virtual]))
        result.occupied.append(frame @ occupied)
        result.virtual.append(frame @ virtual)
        result.levels.append(np.concatenate(levels))
    return result


def _hessian(system: System, repulsion: Repulsion, point: Determinant) -> Reals:
    """A rotation changes the gradient by direct kappa + crossed conj(kappa).

    Rows come one orbital at a time.
    """
    occupied, virtual, weight = point.occupied, point.virtual, system.molecule.weight
    edges = np.cumsum(
        [0, *(o.shape[1] * v.shape[1] for o, v in zip(occupied, virtual, strict=True))]
    )
    matrix = np.empty((edges[-1], 2, edges[-1]), complex)
    for t, s in itertools.product(np.flatnonzero(np.diff(edges)), repeat=2):
        rows = matrix[edges[t] : edges[t + 1], :, edges[s] : edges[s + 1]]
        if s > t:
            continue
        count, bras = virtual[t].shape[1], [(virtual[s], occupied[s]), (occupied[s], virtual[s])]
        exchanges = repulsion.slices([(virtual[t], virtual[t])], occupied[t], occupied[t])
        for j, (forward, backward) in enumerate(repulsion.slices(bras, virtual[t], occupied[t])):
            direct, crossed = weight * backward, weight * forward.swapaxes(1, 2)  # [b, i, a]
            if s == t:
                direct -= next(exchanges)[0].swapaxes(0, 1)
                crossed -= forward.transpose(1, 2, 0)
                direct[np.arange(count), j, np.arange(count)] += (
                    point.levels[t][-count:] - point.levels[t][j]
                )
            direct, crossed = direct.reshape(count, -1).conj(), crossed.reshape(count, -1)
            rows[j * count : (j + 1) * count, 0] = direct + crossed
            rows[j * count : (j + 1) * count, 1] = 1j * (direct - crossed)
    real, edge = matrix.view(float).reshape(2 * edges[-1], 2 * edges[-1]), 2 * edges[1]
    real[:edge, edge:] = real[edge:, :edge].T
    return real


class Hessian:
    """Cholesky's factor where the determinant is a firm minimum.

    Elsewhere, the `stiffness` of each of the `modes`.
    """

    def __init__(self, system: System, repulsion: Repulsion, point: Determinant) -> None:
        # in LAPACK's order, so that nothing is copied
        matrix = _hessian(system, repulsion, point).T
        self.size, diagonal = len(matrix), matrix.diagonal().copy()
        self.stiffness, self.modes = np.empty(0), np.empty((self.size, 0))
        self._factor: Reals
        self._factor, failed = (
            lapack.dpotrf(matrix, clean=False, overwrite_a=True) if self.size else (matrix, True)
        )
        self.firm = not failed
        if self.firm:
            probe = np.random.default_rng(0).normal(size=self.size)
            for _ in range(4):  # inverse iteration
                probe = self.solve(probe / np.linalg.norm(probe))
            self.firm = bool(np.linalg.norm(probe) < 1.0 / SOFT)
        if self.size and not self.firm:
            np.fill_diagonal(self._factor, diagonal)  # the other triangle is as it was
            self.stiffness, self.modes = eigh(
                self._factor, overwrite_a=True, check_finite=False, driver="evd"
            )

    @property
    def soft(self) -> bool:
        return bool((np.abs(self.stiffness) < SOFT).any())

    @property
    def flat_modes(self) -> Reals:
        return self.modes[:, np.abs(self.stiffness) < FLAT]

    def solve(self, rhs: Reals) -> Reals:
        """The rotations that change the gradient by `rhs` (..., rotations), with no part along a
        flat mode.
        """
        if self.firm:
            return lapack.dpotrs(self._factor, rhs.T)[0].T
        stiff = np.abs(self.stiffness) >= FLAT
        return (rhs @ self.modes * stiff / np.where(stiff, self.stiffness, 1.0)) @ self.modes.T
