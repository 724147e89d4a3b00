"""Full configuration interaction (FCI) for two electrons, which is exact within the basis.

The spatial wavefunction is sum c[p, q] p(1) q(2). The matrix c is symmetric for a singlet, whose
`parity` is 1, and antisymmetric for a triplet, whose parity is -1. It is held in three ways:

- `ci_matrix` is c over the system's orthonormal basis;
- `ci_vector` holds its independent elements, the coefficients of the configurations;
- `ci_ao` is c over the AOs.

The configurations are few enough to diagonalise the whole Hamiltonian, so no root can be missed.
One more factorisation gives the state's derivatives by all coordinates.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh, lu_factor, lu_solve

from jaxmag.london import observables
from jaxmag.london.arrays import Complexes, Reals, adjoint
from jaxmag.london.calculation import Calculation, Failure, Work
from jaxmag.london.integrals import coulomb
from jaxmag.london.integrals.exact import all_integrals
from jaxmag.london.integrals.rounding import check_rounding
from jaxmag.london.integrals.system import IntegralDerivatives, System, by_perturbation
from jaxmag.london.molecule import Mole
from jaxmag.london.scf.alignment import transfer_matrix
from jaxmag.status import Status

LEAST_GAP = 1e-3  # hartree, a tenth of a vibrational quantum; nearer states mix as the nuclei move
_MIN_OVERLAP = 0.5  # squared, with the previous state; at most one state can have more
_EXTRA_ROOTS = 3  # tuned: so many are computed beyond the one that is expected


class _Configurations:
    """The spin-adapted configurations norm * (|pq> + parity |qp>), with p >= q or p > q."""

    def __init__(self, n_mo: int, parity: int) -> None:
        self.n_mo = n_mo
        self.parity = parity
        self.p, self.q = np.tril_indices(n_mo, 0 if parity > 0 else -1)
        self.norm = np.where(self.p == self.q, 0.5, np.sqrt(0.5))
        self.size = len(self.p)

    def pack(self, matrices: Complexes) -> Complexes:
        """Project any matrices [..., p, q] on the configurations."""
        direct = matrices[..., self.p, self.q]
        exchanged = matrices[..., self.q, self.p]
        return self.norm * (direct + self.parity * exchanged)

    def unpack(self, vectors: Complexes) -> Complexes:
        """The matrices [..., p, q] of some CI vectors."""
        lower = np.zeros((*vectors.shape[:-1], self.n_mo, self.n_mo), complex)
        lower[..., self.p, self.q] = self.norm * vectors
        return lower + self.parity * lower.swapaxes(-1, -2)


class _State(NamedTuple):
    """An eigenstate of the electronic Hamiltonian."""

    number: int  # by rising energy, from 0
    energy: float
    ci_vector: Complexes


class _Memory(NamedTuple):
    """What a solution leaves to the next. Runs store it as one real vector, in this order."""

    parity: float
    root: float  # the number of the state that was asked for at the start
    number: float  # the number that this state has now
    ci_loewdin: Complexes  # c over Loewdin's functions
    positions: Reals  # about their centroid

    def flatten(self) -> Reals:
        labels = [self.parity, self.root, self.number]
        return np.concatenate([labels, self.ci_loewdin.ravel().view(float), self.positions.ravel()])

    @classmethod
    def from_flat(cls, flat: Reals, n_ao: int) -> "_Memory":
        labels, coefficients, positions = np.split(flat.copy(), [3, 3 + 2 * n_ao**2])
        parity, root, number = labels
        ci_loewdin = coefficients.view(complex).reshape(n_ao, n_ao)
        return cls(parity, root, number, ci_loewdin, positions.reshape(-1, 3))


def _eri_slabs(eri: Reals) -> Iterator[Complexes]:
    """The complex (mu nu|lambda sigma) as [nu, lambda, sigma], for one mu at a time.

    This is `from_real_form` on both pairs of indices, written out to spare memory.
    """
    for mu_first, mu_second in zip(eri, eri.swapaxes(0, 1), strict=True):
        slab = np.empty(mu_first.shape, complex)
        np.add(mu_first.swapaxes(1, 2), mu_second, out=slab.real)
        np.subtract(mu_first, mu_second.swapaxes(1, 2), out=slab.imag)
        slab *= 0.5
        yield slab


def _apply_repulsion(eri: Reals, states: Complexes) -> Complexes:
    """sum_(nu, sigma) (mu nu|lambda sigma) states[k, nu, sigma], as [k, mu, lambda]."""
    columns = np.ascontiguousarray(states.transpose(1, 2, 0))
    rows = [(slab @ columns).sum(axis=0) for slab in _eri_slabs(eri)]
    return np.array(rows).transpose(2, 0, 1)


def _repulsion_matrix(system: System, eri: Reals, configurations: _Configurations) -> Complexes:
    """The matrix of 1 / r12 between the configurations, from <pq|rs> = (pr|qs)."""
    orbitals = system.orthogonalizer
    n_ao, n_mo = orbitals.shape

    # (mu r|q s) as [mu, q, configuration rs]
    transformed = np.empty((n_ao, n_mo, configurations.size), complex)
    for mu, slab in enumerate(_eri_slabs(eri)):
        # Each product turns the first index into orbitals, and moves it to the end.
        for factor in (orbitals, orbitals.conj(), orbitals):
            slab = slab.reshape(n_ao, -1).T @ factor
        transformed[mu] = configurations.pack(slab.reshape(n_mo, n_mo, n_mo).swapaxes(0, 1))

    # The ket has its parity already, so both terms of the bra give the same.
    matrix = np.empty((configurations.size, configurations.size), complex)
    for q in range(n_mo):
        rows = np.flatnonzero(configurations.q == q)
        bras = 2.0 * configurations.norm[rows] * orbitals[:, configurations.p[rows]]
        matrix[rows] = adjoint(bras) @ transformed[:, q]
    return matrix


def _hamiltonian(system: System, eri: Reals, configurations: _Configurations) -> Complexes:
    """The electronic Hamiltonian between the configurations."""
    matrix = _repulsion_matrix(system, eri, configurations)
    hcore = adjoint(system.orthogonalizer) @ system.hcore @ system.orthogonalizer

    # h(1) + h(2) acts on one orbital of each side, and the two spectators must be the same.
    p = configurations.p
    q = configurations.q
    norm = configurations.norm
    for bra_active, bra_spectator, ket_active, ket_spectator, sign in (
        (p, q, p, q, 1),
        (q, p, q, p, 1),
        (p, q, q, p, configurations.parity),
        (q, p, p, q, configurations.parity),
    ):
        rows, columns = np.nonzero(bra_spectator[:, None] == ket_spectator)
        factors = 2.0 * norm[rows] * norm[columns] * sign
        matrix[rows, columns] += factors * hcore[bra_active[rows], ket_active[columns]]
    return matrix


def _select_state(hamiltonian: Complexes, root: int, previous: Complexes | None) -> _State:
    """The state number `root`, or the one of maximum overlap with the `previous` CI vector.

    More roots are computed until the state and the one above it are among them, or until too little
    of the previous vector is left for any higher state to continue it.
    """
    size = len(hamiltonian)
    n_roots = min(size, root + 1 + _EXTRA_ROOTS)
    while True:
        energies, vectors = eigh(hamiltonian, subset_by_index=(0, n_roots - 1), check_finite=False)
        if previous is None:
            # A cold start puts the whole weight on the state number `root`.
            weights = np.eye(n_roots)[min(root, n_roots - 1)]
        else:
            weights = np.abs(previous.conj() @ vectors) ** 2
        number = int(weights.argmax())
        is_found = weights[number] > _MIN_OVERLAP
        has_upper_neighbour = number < n_roots - 1  # which the check of the gap needs
        # The weights of all states sum to at most 1, which bounds those not yet computed.
        none_higher_can_match = weights.sum() > 1.0 - _MIN_OVERLAP
        if n_roots == size or (has_upper_neighbour if is_found else none_higher_can_match):
            break
        n_roots = min(size, 4 * n_roots)

    gap = np.abs(np.delete(energies, number) - energies[number]).min(initial=np.inf)
    if gap < LEAST_GAP:
        raise Failure(
            Status.STATES_TOO_CLOSE,
            f"state {number} has a gap of only {gap:.1e} hartree to another of its multiplicity. "
            f"Below {LEAST_GAP:g} the nuclei do not stay on one state: choose another root, or a "
            "field or geometry that parts the two",
        )
    if not is_found:
        raise Failure(
            Status.STATE_LOST,
            "no state continues that of `previous`. Come to this geometry and field in shorter "
            "steps, or start cold with `evaluate`",
        )
    return _State(number=number, energy=float(energies[number]), ci_vector=vectors[:, number])


def _real_times_complex(matrices: Reals, vectors: Complexes) -> Complexes:
    """Their product, without making the large real factor complex."""
    return (matrices @ vectors.view(float)).view(complex)


def _apply_eri_derivatives(
    system: System, derivatives: IntegralDerivatives, ci_ao: Complexes
) -> Complexes:
    """sum_(nu, sigma) (d[mu nu]|lambda sigma) c[nu, sigma], as [perturbation, mu, lambda]."""
    n_ao = system.basis.n_ao
    n_derivatives = derivatives.n_derivatives
    result = np.zeros((len(system.positions), n_ao, n_derivatives, n_ao), complex)
    for rows, block in coulomb.blocks(derivatives.products, system.pairs):
        mu, nu, _ = coulomb.pair_labels(derivatives.products, rows, n_derivatives).T
        atoms = system.basis.atom_of_ao[mu]
        forms = block.reshape(len(mu), 2 * n_derivatives, n_ao, n_ao)
        # The rows nu and mu of c, as (pair, 1, sigma, which row).
        vectors = np.stack([ci_ao[nu], ci_ao[mu]], axis=-1)[:, None]

        # This is from_real_form(forms) @ vectors.
        applied = _real_times_complex(forms, (0.5 + 0.5j) * vectors)
        applied += _real_times_complex(forms.swapaxes(-1, -2), (0.5 - 0.5j) * vectors)
        with_real_bra = applied[:, 0::2]
        with_imag_bra = applied[:, 1::2]
        np.add.at(result, (atoms, mu), (with_real_bra + 1j * with_imag_bra)[..., 0])  # (d mu, nu|
        np.add.at(result, (atoms, nu), (with_real_bra - 1j * with_imag_bra)[..., 1])  # (nu, d mu|
    return by_perturbation(result.swapaxes(1, 2))


def _orbital_connection(system: System, derivatives: IntegralDerivatives) -> Complexes:
    """W[perturbation, mu, nu], such that the orthonormal basis X stays so if it changes by W X.

    This is the symmetric connection, -S^-1 S^x / 2.
    """
    orbitals = system.orthogonalizer
    connection = -0.5 * orbitals @ adjoint(orbitals) @ derivatives.overlap
    if derivatives.subspace_rotation is not None:
        connection += derivatives.subspace_rotation
    return connection


def _apply_hamiltonian_derivatives(
    system: System,
    derivatives: IntegralDerivatives,
    eri: Reals,
    connection: Complexes,
    ci_matrix: Complexes,
) -> Complexes:
    """H^x c as [perturbation, p, q], where the orbitals follow the `connection`.

    It is twice the terms of the first electron, which is right once projected on the
    configurations.

    With X the orthogonalizer, W the connection, h = hcore and g the ERIs as a map of `ci_ao`, those
    terms are

        one_electron = X^H (h^x + W^H h + h W) X c,
        two_electron = X^H (g^x[ci_ao] + W^H g[ci_ao] + g[W ci_ao]) conj(X),

    where g^x differentiates only the two functions of the first electron.
    """
    orbitals = system.orthogonalizer
    ci_ao = orbitals @ ci_matrix @ orbitals.T

    half_hcore = (
        adjoint(orbitals) @ (0.5 * derivatives.hcore + system.hcore @ connection) @ orbitals
    )
    one_electron = (half_hcore + adjoint(half_hcore)) @ ci_matrix

    repelled = _apply_repulsion(eri, np.concatenate([ci_ao[None], connection @ ci_ao]))
    from_integrals = _apply_eri_derivatives(system, derivatives, ci_ao)
    from_bra_orbital = adjoint(connection) @ repelled[0]
    from_ket_orbital = repelled[1:]
    over_aos = from_integrals + from_bra_orbital + from_ket_orbital
    two_electron = adjoint(orbitals) @ over_aos @ orbitals.conj()
    return 2.0 * (one_electron + two_electron)


def _solve_response(hamiltonian: Complexes, state: _State, rhs: Complexes) -> Complexes:
    """Solve (H - E) c^x = rhs[x] for each x. The `hamiltonian` is overwritten.

    These are the coupled-perturbed CI equations. Adding |c><c| makes H - E regular, and leaves the
    other states alone.
    """
    hamiltonian += np.outer(state.ci_vector, state.ci_vector.conj())
    hamiltonian[np.diag_indices(len(hamiltonian))] -= state.energy
    # The transpose is in LAPACK's order, so that nothing is copied.
    factors = lu_factor(hamiltonian.T, overwrite_a=True, check_finite=False)
    return lu_solve(factors, rhs.T, trans=1, check_finite=False).T


def _geometric_tensor(
    system: System, ci_ao: Complexes, ci_ao_derivatives: Complexes, parity: int
) -> Complexes:
    """Q_xy = <d_x Psi|d_y Psi> - <d_x Psi|Psi> <Psi|d_y Psi>, over the nuclear coordinates.

    The derivative of Psi has a part from its basis functions, and one from its coefficients.

    The former is phi + parity * (phi with the electrons exchanged), where phi differentiates the
    first electron's functions alone. In an overlap with a function of the same parity both terms
    give the same. So 2 phi stands for it, which explains each factor of 2.
    """
    overlap = system.overlap

    def as_rows(array: Complexes) -> Complexes:
        return array.reshape(system.positions.size, -1)

    # Both sides differentiate a basis function: that of the same electron, or one of each.
    first_electron = system.overlaps_with_derivatives(ci_ao)
    same_electron = system.derivative_overlaps(ci_ao @ overlap.T @ adjoint(ci_ao))
    one_of_each = as_rows(first_electron).conj() @ as_rows(first_electron.swapaxes(1, 2)).T
    basis_basis = 2.0 * (same_electron + parity * one_of_each)

    # The overlaps <mu lambda|d_x Psi>: of the basis functions' part, and of the whole.
    basis_part = 2.0 * as_rows(first_electron @ overlap.T)
    whole = basis_part + as_rows(overlap @ ci_ao_derivatives @ overlap.T)
    basis_coefficients = basis_part.conj() @ as_rows(ci_ao_derivatives).T
    coefficients_both = as_rows(ci_ao_derivatives).conj() @ whole.T
    on_state = whole @ ci_ao.ravel().conj()  # <Psi|d_x Psi>
    projection = np.outer(on_state.conj(), on_state)
    return basis_basis + basis_coefficients + coefficients_both - projection


def _derivative_results(
    system: System,
    eri: Reals,
    configurations: _Configurations,
    hamiltonian: Complexes,
    state: _State,
    work: Work,
) -> dict[str, Reals]:
    """The forces, the Berry curvature and the properties. The `hamiltonian` is overwritten.

    The response solves (H - E) c^x = (E^x - H^x) c, and is found even if `work` asks only for the
    gradient. With X the orthogonalizer and W the connection, `ci_ao` = X c X^T then has the
    derivative X c^x X^T + W ci_ao + ci_ao W^T.
    """
    orbitals = system.orthogonalizer
    parity = configurations.parity
    ci_matrix = configurations.unpack(state.ci_vector)
    ci_ao_mo = orbitals @ ci_matrix  # the first electron over AOs, and the second over orbitals
    ci_ao = ci_ao_mo @ orbitals.T

    # The energy is variational, so its gradient is <c|H^x|c>.
    derivatives = system.derivatives(work.n_derivatives)
    connection = _orbital_connection(system, derivatives)
    applied = _apply_hamiltonian_derivatives(system, derivatives, eri, connection, ci_matrix)
    sigma_vectors = configurations.pack(applied)
    gradient = (sigma_vectors @ state.ci_vector.conj()).real

    nuclear = slice(system.positions.size)  # no response to the field is needed
    rhs = gradient[nuclear, None] * state.ci_vector - sigma_vectors[nuclear]
    response_ao_mo = orbitals @ configurations.unpack(_solve_response(hamiltonian, state, rhs))
    check_rounding(system, ci_ao_mo, response_ao_mo + connection[nuclear] @ ci_ao_mo)
    from_first_orbital = connection[nuclear] @ ci_ao
    from_second_orbital = parity * from_first_orbital.swapaxes(1, 2)
    ci_ao_derivatives = response_ao_mo @ orbitals.T + from_first_orbital + from_second_orbital

    tensor = _geometric_tensor(system, ci_ao, ci_ao_derivatives, parity)
    results = observables.from_geometric_tensor(tensor)
    observables.check_sum_rule(system, results["curvature"])
    density = 2.0 * ci_ao_mo @ adjoint(ci_ao_mo)
    results |= observables.first_derivatives(system, gradient, density)
    return results | observables.momenta(system, density)


def solve(molecule: Mole, calculation: Calculation, parity: int, root: int) -> dict[str, Reals]:
    """The FCI results that the calculation asks for.

    They are those of the state number `root`, or of the state that continues the calculation's
    memory, if that was begun with the same parity and root.
    """
    system = System(molecule, calculation)
    n_ao, n_mo = system.orthogonalizer.shape
    configurations = _Configurations(n_mo, parity)
    eri = all_integrals(system).reshape((n_ao,) * 4)
    if root >= configurations.size:
        raise Failure(
            Status.ATOMS_OVERLAP,
            f"the atoms are so close that the basis has no room for root {root}",
        )
    hamiltonian = _hamiltonian(system, eri, configurations)

    expected_number = root
    previous = None
    if calculation.memory is not None:
        earlier = _Memory.from_flat(calculation.memory, n_ao)
        if earlier.parity == parity and earlier.root == root:
            expected_number = int(earlier.number)
            transfer = transfer_matrix(system, earlier.positions)
            previous = configurations.pack(transfer @ earlier.ci_loewdin @ transfer.T)
    state = _select_state(hamiltonian, expected_number, previous)

    ci_matrix = configurations.unpack(state.ci_vector)
    check_rounding(system, system.orthogonalizer @ ci_matrix)
    ci_loewdin = system.to_loewdin @ ci_matrix @ system.to_loewdin.T
    results = {
        "energy": observables.total_energy(system, state.energy),
        "memory": _Memory(parity, root, state.number, ci_loewdin, system.positions).flatten(),
        "spin_squared": np.asarray(0.0 if parity > 0 else 2.0),
    }
    if calculation.work == Work.ENERGY:
        return results
    return results | _derivative_results(
        system, eri, configurations, hamiltonian, state, calculation.work
    )
