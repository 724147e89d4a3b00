"""A Slater determinant: its energy, its canonical orbitals, and its orbital gradient.

The SCF holds a determinant as `unitaries`: for each spin a unitary matrix over the system's
orthonormal basis, whose first `n_occ` columns are the occupied orbitals.

An orbital rotation kappa[a, i] adds the virtual orbital a to the occupied orbital i. A real vector
of rotations runs over (spin, i, a, real or imaginary part). The orbital gradient and Hessian are
those of the energy divided by twice the occupation, so that the gradient is F[a, i].
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxmag.london.arrays import Complexes, Reals, adjoint
from jaxmag.london.integrals.repulsion import Repulsion
from jaxmag.london.integrals.system import System

TOLERANCE = 1e-10  # of the orbital gradient's norm; the Berry curvature is first order in it
_LOOSEST_TOLERANCE = 1e-7  # however large the rounding errors are


def pack_rotations(blocks: Sequence[Complexes]) -> Reals:
    """Real vectors of rotations (..., rotation), from a complex array [..., a, i] for each spin."""
    flat = [block.swapaxes(-1, -2).reshape(*block.shape[:-2], -1) for block in blocks]
    return np.ascontiguousarray(np.concatenate(flat, axis=-1)).view(float)


def orbital_gradient(
    fock: Sequence[Complexes], occupied: Sequence[Complexes], virtual: Sequence[Complexes]
) -> Reals:
    """The virtual-occupied blocks of the Fock matrices, as a vector of rotations."""
    blocks = [adjoint(virtual[spin]) @ fock[spin] @ occupied[spin] for spin in range(len(fock))]
    return pack_rotations(blocks)


class Determinant(NamedTuple):
    """A determinant, in orbitals that diagonalise the occupied and the virtual block of F.

    Each list has an entry for each spin.
    """

    unitaries: list[Complexes]  # (orthonormal function, mo)
    occupied: list[Complexes]  # (ao, i)
    virtual: list[Complexes]  # (ao, a)
    mo_energy: list[Reals]  # (mo,), the occupied first
    fock: list[Complexes]  # (ao, ao)
    energy: float  # of the electrons, without the spin Zeeman term

    @property
    def mo_coeff(self) -> list[Complexes]:
        """All orbitals of each spin as (ao, mo), the occupied first."""
        return [np.hstack(spaces) for spaces in zip(self.occupied, self.virtual, strict=True)]

    @property
    def gradient(self) -> Reals:
        """The orbital gradient, which vanishes at a solution by Brillouin's theorem."""
        return orbital_gradient(self.fock, self.occupied, self.virtual)

    def unpack_rotations(self, rotations: Reals) -> list[Complexes]:
        """Undo `pack_rotations`."""
        flat = np.ascontiguousarray(rotations).view(complex)
        blocks = []
        start = 0
        for occupied, virtual in zip(self.occupied, self.virtual, strict=True):
            n_occ = occupied.shape[1]
            n_vir = virtual.shape[1]
            block = flat[..., start : start + n_occ * n_vir].reshape(*flat.shape[:-1], n_occ, n_vir)
            blocks.append(block.swapaxes(-1, -2))
            start += n_occ * n_vir
        return blocks


class MeanField:
    """The Hartree-Fock energy as a function of the orbitals, with what its iterations share."""

    def __init__(self, system: System, repulsion: Repulsion, max_iterations: int) -> None:
        self.system = system
        self.repulsion = repulsion
        self.max_iterations = max_iterations  # for each stage of the SCF
        self.orthogonalizer = system.orthogonalizer
        self.n_occ = system.molecule.n_occ
        self._hcore_noise = 1e-15 * (np.abs(self.orthogonalizer).T @ np.abs(system.hcore)).max()

    def occupied_columns(self, unitaries: Sequence[Complexes]) -> list[Complexes]:
        """The occupied orbitals of each spin, still over the orthonormal basis."""
        return [unitary[:, :n_occ] for unitary, n_occ in zip(unitaries, self.n_occ, strict=True)]

    def occupied_orbitals(self, unitaries: Sequence[Complexes]) -> list[Complexes]:
        """The occupied orbitals of each spin, over the AOs."""
        return [self.orthogonalizer @ columns for columns in self.occupied_columns(unitaries)]

    def to_orthonormal(self, matrices: Complexes) -> Complexes:
        """Operators over the orthonormal basis, from their matrices over the AOs."""
        return adjoint(self.orthogonalizer) @ matrices @ self.orthogonalizer

    def energy_and_fock(self, occupied: Sequence[Complexes]) -> tuple[float, list[Complexes]]:
        """The electronic energy, tr D (hcore + F) / 2, and the Fock matrix of each spin."""
        hcore = self.system.hcore
        focks = [hcore + veff for veff in self.repulsion.veff_of_orbitals(occupied)]
        trace = 0.0
        for orbitals, fock in zip(occupied, focks, strict=True):
            trace += np.vdot(orbitals, (hcore + fock) @ orbitals).real
        return 0.5 * self.system.molecule.occupation * float(trace), focks

    def determinant(self, unitaries: Sequence[Complexes]) -> Determinant:
        """The determinant of these orbitals, with its orbitals made canonical within each space."""
        energy, focks = self.energy_and_fock(self.occupied_orbitals(unitaries))
        result = Determinant(
            unitaries=[], occupied=[], virtual=[], mo_energy=[], fock=focks, energy=energy
        )
        for unitary, n_occ, ao_fock in zip(unitaries, self.n_occ, focks, strict=True):
            fock = self.to_orthonormal(ao_fock)
            occupied_energies, occupied = _diagonalise_within(unitary[:, :n_occ], fock)
            virtual_energies, virtual = _diagonalise_within(unitary[:, n_occ:], fock)
            result.unitaries.append(np.hstack([occupied, virtual]))
            result.occupied.append(self.orthogonalizer @ occupied)
            result.virtual.append(self.orthogonalizer @ virtual)
            result.mo_energy.append(np.concatenate([occupied_energies, virtual_energies]))
        return result

    def tolerance(self, occupied: Sequence[Complexes]) -> float:
        """The norm below which the orbital gradient counts as converged.

        It is raised to a tuned estimate of the gradient's rounding error. That grows with the
        coefficients, which are large in a nearly dependent basis.
        """
        orbitals_norm = np.linalg.norm(np.hstack(occupied))
        veff_noise = 1e-16 * orbitals_norm**3 * np.linalg.norm(self.orthogonalizer)
        noise = float(self._hcore_noise + veff_noise)
        return min(max(noise, TOLERANCE), _LOOSEST_TOLERANCE)

    def distance(self, first: Sequence[Complexes], second: Sequence[Complexes]) -> float:
        """By how many orbitals two determinants differ: sum sin^2 of their principal angles."""
        shared = 0.0
        for spin, n_occ in enumerate(self.n_occ):
            overlap = adjoint(first[spin][:, :n_occ]) @ second[spin][:, :n_occ]
            shared += np.vdot(overlap, overlap).real
        return sum(self.n_occ) - float(shared)


def _diagonalise_within(space: Complexes, fock: Complexes) -> tuple[Reals, Complexes]:
    """The eigenvalues and eigenvectors of `fock` within the span of some orthonormal columns."""
    energies, mixing = np.linalg.eigh(adjoint(space) @ fock @ space)
    return energies, space @ mixing


def complete_to_unitary(columns: Complexes) -> Complexes:
    """A unitary matrix whose leading columns span `columns`, by a QR factorisation."""
    return np.linalg.qr(columns, mode="complete")[0]
