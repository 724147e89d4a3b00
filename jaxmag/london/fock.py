"""The Hartree-Fock energy of a determinant, with its gradient and its Hessian in the orbitals."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

LINEAR_DEPENDENCE = 1e-8  # eigenvectors of the overlap below this eigenvalue are left out


@dataclasses.dataclass(frozen=True)
class Occupation:
    """Of `size` orbitals, the first `counts[s]` are occupied in set `s`: one set for RHF, and one per spin for UHF."""

    counts: tuple[int, ...]
    size: int
    weight: int  # electrons in an occupied orbital

    @property
    def mask(self) -> np.ndarray:
        return np.arange(self.size) < np.array(self.counts)[:, None]

    @property
    def spins(self) -> np.ndarray:
        """The set of each occupied orbital."""
        return np.nonzero(self.mask)[0]

    @property
    def membership(self) -> np.ndarray:
        """A (sets, occupied) matrix: 1 where the orbital is in the set."""
        return (np.arange(len(self.counts))[:, None] == self.spins).astype(float)

    @property
    def same_spin(self) -> np.ndarray:
        return self.membership.T @ self.membership

    @property
    def rotations(self) -> tuple[np.ndarray, ...]:
        """The set, the virtual orbital and the occupied orbital of each rotation that changes the determinant."""
        return np.nonzero(~self.mask[:, :, None] & self.mask[:, None, :])

    def occupied(self, orbitals: Array) -> Array:
        """(occupied, n) from (sets, n, orbitals)."""
        return jnp.concatenate([orbitals[spin, :, :count].T for spin, count in enumerate(self.counts)])


class Hamiltonian(NamedTuple):
    """The integrals, and the orthonormal `frame` in which orbitals are held: `frame @ orbitals` are coefficients.

    `levels` and `axes` are the overlap's eigenvalues and eigenvectors. The frame's columns are zero where not `kept`.
    """

    overlap: Array
    core: Array
    repulsion: Array
    levels: Array
    axes: Array
    kept: Array
    frame: Array


class Point(NamedTuple):
    """A determinant with all that the SCF and the response need of it.

    A change d of the `occupied` coefficients changes F c - S c `multipliers` by `direct` d + `crossed` conj(d).
    The columns of `tangents` are the changes that unit rotations make. `stiffness` and `modes` diagonalise the
    Hessian over the real and imaginary parts of those rotations, and `gradient` is in the basis of the modes.
    """

    orbitals: Array
    occupied: Array
    energy: Array
    fock: Array
    multipliers: Array
    direct: Array
    crossed: Array
    tangents: Array
    stiffness: Array
    modes: Array
    gradient: Array


def adjoint(matrices: Array) -> Array:
    return matrices.conj().swapaxes(-1, -2)


def split(values: Array) -> Array:
    """Real parts and then imaginary parts, along the last axis."""
    return jnp.concatenate([values.real, values.imag], axis=-1)


def join(parts: Array) -> Array:
    real, imaginary = jnp.split(parts, 2, axis=-1)
    return real + 1j * imaginary


def hamiltonian(overlap: Array, core: Array, repulsion: Array) -> Hamiltonian:
    levels, axes = jnp.linalg.eigh(overlap)
    kept = levels > LINEAR_DEPENDENCE
    return Hamiltonian(overlap, core, repulsion, levels, axes, kept, axes * kept / jnp.sqrt(jnp.where(kept, levels, 1)))


def in_frame(system: Hamiltonian, matrices: Array) -> Array:
    """Operators in the orthonormal frame, with the directions that were left out far above any occupied level."""
    return adjoint(system.frame) @ matrices @ system.frame + jnp.diag(jnp.where(system.kept, 0.0, 1e4))


def _fock(system: Hamiltonian, occupation: Occupation, occupied: Array, half: Array) -> tuple[Array, Array]:
    coulomb = occupation.weight * jnp.einsum("lmnj,jl->mn", half, occupied.conj())
    exchange = jnp.einsum("mknj,sjk->smn", half, occupation.membership[..., None] * occupied.conj())
    fock = system.core + coulomb - exchange
    mean = 0.5 * (system.core + fock)[occupation.spins]
    return occupation.weight * jnp.einsum("jm,jmn,jn->", occupied.conj(), mean, occupied).real, fock


def energy_and_fock(system: Hamiltonian, occupation: Occupation, orbitals: Array) -> tuple[Array, Array]:
    """The electronic energy, and the Fock matrix of each set over the basis functions."""
    occupied = occupation.occupied(system.frame @ orbitals)
    return _fock(system, occupation, occupied, system.repulsion @ occupied.T)


def examine(system: Hamiltonian, occupation: Occupation, orbitals: Array) -> Point:
    coefficients = system.frame @ orbitals
    occupied = occupation.occupied(coefficients)
    half = system.repulsion @ occupied.T
    energy, fock = _fock(system, occupation, occupied, half)
    own, same, size = fock[occupation.spins], occupation.same_spin, occupied.size
    applied = jnp.einsum("imn,in->im", own, occupied)
    multipliers = (occupied.conj() @ applied.T) * same

    same, identity = same[:, None, :, None], np.eye(len(occupied))[:, None, :, None]
    direct = (
        occupation.weight * jnp.einsum("mkni,jk->imjn", half, occupied.conj())
        - same * jnp.einsum("lmni,jl->imjn", half, occupied.conj())
        + identity * own[:, :, None]
        - multipliers.T[:, None, :, None] * system.overlap[:, None]
    ).reshape(size, size)
    paired = jnp.einsum("lmnj,in->imjl", half, occupied)
    crossed = (occupation.weight * paired - same * paired.transpose(2, 1, 0, 3)).reshape(size, size)

    spin, virtual, source = occupation.rotations
    moved = np.arange(len(occupied))[:, None] == source + np.cumsum((0, *occupation.counts))[spin]
    tangents = (moved[:, None] * coefficients[spin, :, virtual].T).reshape(size, len(spin))
    a, b = adjoint(tangents) @ direct @ tangents, adjoint(tangents) @ crossed @ tangents.conj()
    # Rotations into directions that were left out do nothing. They are made stiff, lest they pass for zero modes.
    outside = (orbitals * ~system.kept[:, None])[spin, :, virtual]
    a += (outside.conj() @ outside.T) * (moved.T @ moved)
    stiffness, modes = jnp.linalg.eigh(jnp.block([[(a + b).real, (b - a).imag], [(a + b).imag, (a - b).real]]))
    gradient = split(applied.ravel() @ tangents.conj()) @ modes
    return Point(orbitals, occupied, energy, fock, multipliers, direct, crossed, tangents, stiffness, modes, gradient)
