"""Derivatives of a converged solution: the energy's gradient, and the Berry curvature by coupled-perturbed theory.

Nothing here differentiates an eigenvector of the Fock matrix, so degenerate levels do no harm.
"""

import jax.numpy as jnp
from jaxtyping import Array

from jaxmag.london.basis import Basis
from jaxmag.london.fock import Hamiltonian, Occupation, Point, adjoint, join, split
from jaxmag.london.one_electron import OneElectron
from jaxmag.london.scf import FLAT

_NEGLIGIBLE = 1e-7  # for the push along a flat mode, and for its part in the curvature


def _tilt(system: Hamiltonian, overlap_changes: Array) -> Array:
    """How the space that is kept turns towards the directions left out: zero, unless the basis is nearly dependent."""
    across = ~system.kept[:, None] & system.kept
    gaps = jnp.where(across, system.levels - system.levels[:, None], 1.0)
    return system.axes @ (across / gaps * (adjoint(system.axes) @ overlap_changes @ system.axes)) @ adjoint(system.axes)


def differentiate(
    system: Hamiltonian, occupation: Occupation, point: Point, overlap: Array, core: Array, repulsion: Array
) -> tuple[Array, Array, Array]:
    """For each perturbation, the derivatives of the energy and of the occupied coefficients, and whether they exist.

    The last three arguments are the changes of the integrals, the two-electron ones applied to the orbitals.
    """
    occupied, tangents = point.occupied, point.tangents
    weighted = point.multipliers.T @ occupied
    residual = jnp.einsum("imn,in->im", point.fock[occupation.spins], occupied) - weighted @ system.overlap.T
    tilt = _tilt(system, overlap)
    tilted = jnp.einsum("xmn,in->xim", tilt, occupied)
    fixed = jnp.einsum("xmn,in->xim", core, occupied) - jnp.einsum("xmn,in->xim", overlap, weighted)
    slopes = (occupied.conj() * (fixed + 0.5 * repulsion) + 2.0 * tilted.conj() * residual).real.sum(axis=(1, 2))

    # The part of the change that keeps the orbitals orthonormal is known. The rest rotates them into virtual ones.
    mixing = occupation.same_spin * (occupied.conj() @ overlap @ occupied.T)
    known = (tilted - 0.5 * jnp.einsum("xji,jm->xim", mixing, occupied)).reshape(len(overlap), -1)
    push = (fixed + repulsion + jnp.einsum("xnm,in->xim", tilt.conj(), residual)).reshape(known.shape)
    push += known @ point.direct.T + known.conj() @ point.crossed.T
    push = split(push @ tangents.conj()) @ point.modes
    flat = jnp.abs(point.stiffness) < FLAT
    angles = join(jnp.where(flat, 0.0, -push / jnp.where(flat, 1.0, point.stiffness)) @ point.modes.T)
    changes = (known + angles @ tangents.T).reshape(-1, *occupied.shape)
    return occupation.weight * slopes, changes, (jnp.abs(push) * flat < _NEGLIGIBLE).all(axis=1)


def berry_curvature(
    basis: Basis, integrals: OneElectron, occupation: Occupation, point: Point, changes: Array
) -> tuple[Array, Array]:
    """-2 Im <d_x Phi|d_y Phi>, from the derivatives of the coefficients and of the functions, and whether it is unique.

    How far the orbitals turn along a flat mode is not determined, and is taken as zero. That is harmless if the
    curvature does not depend on it, as in a free atom or in stretched H2, or vanishes by time reversal.
    """
    owned, size = point.occupied * basis.ownership[:, None], len(changes)
    functions = jnp.einsum("aim,cdmn,bin->acbd", owned.conj(), integrals.both_moved, owned).reshape(size, size)
    moved = jnp.einsum("aim,cmn->acin", owned.conj(), integrals.moved_overlap).reshape(size, -1)
    mixed = (changes.conj() @ integrals.overlap).reshape(size, -1)
    half = (0.5 * functions + (moved + 0.5 * mixed) @ changes.reshape(size, -1).T).imag
    curvature = -2.0 * occupation.weight * (half - half.T)

    sensitivity = split(1j * ((moved + mixed) @ point.tangents).conj()) @ point.modes
    harmless = (jnp.abs(sensitivity) * (jnp.abs(point.stiffness) < FLAT) < _NEGLIGIBLE).all()
    return curvature, harmless | (jnp.abs(curvature) < _NEGLIGIBLE).all()
