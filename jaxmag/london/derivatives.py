"""How the integrals change with the nuclei and the field, contracted with fixed orbitals."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxmag.london.basis import Basis
from jaxmag.london.coulomb import Potentials, attraction, both_orientations
from jaxmag.london.fock import Occupation, adjoint
from jaxmag.london.one_electron import OneElectron, one_electron
from jaxmag.london.pairs import Expansion, contract
from jaxmag.london.products import cross_matrix


def _by_atom(basis: Basis, bra_changed: Array) -> Array:
    """(N, changes, ..., n, n) Hermitian matrices, from (changes, ..., n, n) in which every bra has changed."""
    owned = bra_changed * basis.ownership.reshape(basis.atom_count, *[1] * (bra_changed.ndim - 2), basis.size, 1)
    return owned + adjoint(owned)


def _by_perturbation(changes: Array) -> Array:
    """From (N, changes, ...) to one row for each coordinate, and then, if it varies, for each axis of the field."""
    moves = changes[:, :3].reshape(-1, *changes.shape[2:])
    return moves if changes.shape[1] == 3 else jnp.concatenate([moves, changes[:, 3:].sum(axis=0)])


def one_electron_changes(
    basis: Basis,
    expansions: Sequence[Expansion],
    potentials: Sequence[Potentials],
    integrals: OneElectron,
    nuclear: Array,
    arguments: tuple[Array, Array, Array],
) -> tuple[Array, Array]:
    """Derivatives of the overlap and of the core Hamiltonian, each (perturbations, n, n).

    `nuclear` holds the integrals of 1/r about each nucleus. `arguments` are the charges, positions and field.
    """
    charges, positions, field = arguments
    changed = attraction(basis, [expansion.changes for expansion in expansions], potentials)[..., :-1]
    changed = -charges[:, None, None, None] * changed.transpose(3, 2, 0, 1)  # nucleus, change, n, n
    core = _by_atom(basis, changed.sum(axis=0).at[:3].add(integrals.moved_kinetic))

    # Moving a nucleus is moving both functions the other way, but for the phase that a translation gives them.
    turns = cross_matrix(field) @ positions[basis.owners].T
    phase = -1j * charges[:, None, None, None] * (turns[:, :, None] - turns[:, None]) * nuclear[:, None]
    core = _by_perturbation(core.at[:, :3].add(phase - changed[:, :3] - adjoint(changed[:, :3])))
    overlap = _by_perturbation(_by_atom(basis, integrals.moved_overlap))
    if len(core) > len(overlap):
        slopes = jax.jacfwd(lambda field: jnp.stack(one_electron(basis, positions, field)[:2]))(field)
        slopes = jnp.moveaxis(slopes, -1, 1)
        overlap, core = jnp.concatenate([overlap, slopes[0]]), core.at[-3:].add(slopes[1])
    return overlap, core


def two_electron_changes(
    basis: Basis,
    expansions: Sequence[Expansion],
    potentials: Sequence[Potentials],
    occupation: Occupation,
    occupied: Array,
) -> Array:
    """Derivatives of Coulomb minus exchange, applied to the occupied orbitals: (perturbations, occupied, n).

    By the integrals' symmetry every term can be written with its changed function first, and with an occupied orbital
    j in the ket. So only (d mu, nu|j, sigma) and (d mu, nu|sigma, j) are formed, for one j at a time.
    """
    tables, owned, weight = [expansion.changes for expansion in expansions], basis.ownership, occupation.weight
    density = weight * occupied.conj().T @ occupied

    def terms(orbital: Array) -> tuple[Array, Array, Array]:
        columns = []
        for functions, _ in potentials:
            left, right = (functions * orbital.conj()[:, None]).sum(axis=2), (functions * orbital).sum(axis=3)
            columns.append(both_orientations(jnp.concatenate([left, right], 2), jnp.concatenate([right, left], 2)))
        left, right = jnp.split(contract(basis, tables, columns), 2, axis=-1)  # mu, nu, change, sigma

        coulomb = weight * jnp.einsum("mncs,s->cmn", left, orbital)
        inner = jnp.einsum("mncs,am->acsn", right, owned * orbital.conj())
        exchange = _by_atom(basis, jnp.einsum("mncs,n->cms", left, orbital)) + inner + adjoint(inner)
        source = (right * density[..., None, None] + (left * density[..., None, None]).conj()).sum(axis=1)
        return coulomb, exchange, jnp.einsum("am,mcs->acs", owned, source)

    coulomb, exchange, source = lax.map(terms, occupied)
    fock = _by_atom(basis, coulomb.sum(axis=0)) - jnp.tensordot(occupation.same_spin, exchange, axes=1)
    return _by_perturbation(jnp.einsum("iacmn,in->acim", fock, occupied) + source.transpose(1, 2, 0, 3))
