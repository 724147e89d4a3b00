"""Two electrons, exactly within the basis.

The state is sum c[mu, lambda] mu(1) lambda(2), with c symmetric (`sign` = 1) for a singlet and
antisymmetric for a triplet. Its independent elements over orthonormal orbitals are few enough to
diagonalise the whole Hamiltonian, so no root can be missed, and one factorisation gives the state's
derivatives by all coordinates.
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import eigh, lu_factor, lu_solve

from jaxmag.london import observables
from jaxmag.london.arrays import Complexes, Reals, adjoint
from jaxmag.london.integrals import coulomb
from jaxmag.london.integrals.exact import all_integrals
from jaxmag.london.integrals.rounding import check_rounding
from jaxmag.london.integrals.system import Changes, System, by_perturbation
from jaxmag.london.method import Calculation, Failure, Work
from jaxmag.london.molecule import Mole
from jaxmag.london.scf.alignment import carrier
from jaxmag.status import Status

LEAST_GAP = 1e-3  # hartree, a tenth of a vibrational quantum; nearer states mix as the nuclei move
_LEAST_OVERLAP = 0.5  # squared, with the previous state; at most one state can have more
_FURTHER = 3  # states computed beyond the one expected


class _Pairs:
    """The orthonormal basis of the symmetric or the antisymmetric matrices."""

    def __init__(self, size: int, sign: int) -> None:
        self.size, self.sign = size, sign
        self.first, self.second = np.tril_indices(size, 0 if sign > 0 else -1)
        self.scale = np.where(self.first == self.second, 0.5, np.sqrt(0.5))

    def pack(self, matrices: Complexes) -> Complexes:
        return self.scale * (
            matrices[..., self.first, self.second]
            + self.sign * matrices[..., self.second, self.first]
        )

    def unpack(self, vectors: Complexes) -> Complexes:
        matrices = np.zeros((*vectors.shape[:-1], self.size, self.size), complex)
        matrices[..., self.first, self.second] = self.scale * vectors
        return matrices + self.sign * matrices.swapaxes(-1, -2)


def _slabs(repulsion: Reals) -> Iterator[Complexes]:
    """(mu nu|lambda sigma) from the real forms, one mu at a time: `hermitian` on both pairs,
    written out.
    """
    for one, other in zip(repulsion, repulsion.swapaxes(0, 1), strict=True):
        slab = np.empty(one.shape, complex)
        np.add(one.swapaxes(1, 2), other, out=slab.real)
        np.subtract(one, other.swapaxes(1, 2), out=slab.imag)
        slab *= 0.5
        yield slab


def _repel(repulsion: Reals, states: Complexes) -> Complexes:
    """The sum over nu and sigma of (mu nu|lambda sigma) c[nu, sigma], for each c of `states`."""
    columns = np.ascontiguousarray(states.transpose(1, 2, 0))
    return np.array([(slab @ columns).sum(axis=0) for slab in _slabs(repulsion)]).transpose(2, 0, 1)


def _hamiltonian(system: System, repulsion: Reals, pairs: _Pairs) -> Complexes:
    frame, (p, q) = system.frame, (pairs.first, pairs.second)
    half, matrix = np.empty((*frame.shape, len(p)), complex), np.empty((len(p), len(p)), complex)
    for row, slab in zip(half, _slabs(repulsion), strict=True):
        # each turns the first index into orbitals, and moves it last
        for factor in (frame, frame.conj(), frame):
            slab = slab.reshape(len(frame), -1).T @ factor
        row[:] = pairs.pack(slab.reshape((pairs.size,) * 3).swapaxes(0, 1))
    for second in range(pairs.size):  # the electrons are alike, so the rows need no partner
        rows = np.flatnonzero(q == second)
        matrix[rows] = adjoint(2.0 * pairs.scale[rows] * frame[:, p[rows]]) @ half[:, second]
    # <pq|h(1) + h(2)|rs> is h_pr delta_qs and its three partners.
    core = adjoint(frame) @ system.core @ frame
    for left, spectator, right, other, sign in (
        (p, q, p, q, 1),
        (q, p, q, p, 1),
        (p, q, q, p, -1),
        (q, p, p, q, -1),
    ):
        rows, columns = np.nonzero(spectator[:, None] == other)
        factor = 2.0 * pairs.scale[rows] * pairs.scale[columns] * (1 if sign > 0 else pairs.sign)
        matrix[rows, columns] += factor * core[left[rows], right[columns]]
    return matrix


def _select(
    matrix: Complexes, root: int, previous: Complexes | None
) -> tuple[int, float, Complexes]:
    """The number, the energy and the vector of state `root`, or of the state that continues
    `previous`.
    """
    count = min(len(matrix), root + 1 + _FURTHER)
    while True:
        levels, states = eigh(matrix, subset_by_index=(0, count - 1), check_finite=False)
        shares = (
            np.eye(count)[min(root, count - 1)]
            if previous is None
            else np.abs(previous.conj() @ states) ** 2
        )
        index, found = int(shares.argmax()), shares.max() > _LEAST_OVERLAP
        if count == len(matrix) or (
            index < count - 1 if found else shares.sum() > 1.0 - _LEAST_OVERLAP
        ):
            break
        count = min(len(matrix), 4 * count)
    gap = np.abs(np.delete(levels, index) - levels[index]).min(initial=np.inf)
    if gap < LEAST_GAP:
        raise Failure(
            Status.STATES_TOO_CLOSE,
            f"state {index} has a gap of only {gap:.1e} hartree to another of its multiplicity. Below {LEAST_GAP:g} "
            "the nuclei do not stay on one state: choose another root, or a field or geometry that parts the two",
        )
    if not found:
        raise Failure(
            Status.STATE_LOST,
            "no state continues that of `previous`. Come to this geometry and field in shorter steps, or start cold "
            "with `evaluate`",
        )
    return index, float(levels[index]), states[:, index]


def _changed_repulsion(system: System, changes: Changes, state: Complexes) -> Complexes:
    """The sum over nu and sigma of (d[mu nu]|lambda sigma) c[nu, sigma], as [perturbation, mu,
    lambda].
    """
    size, count, owners = system.basis.size, changes.each, system.basis.owners
    result = np.zeros((len(system.positions), size, count, size), complex)
    for rows, block in coulomb.blocks(changes.products, system.pairs):
        mu, nu, _ = changes.products.labels[rows][:: 2 * count].T
        forms, vectors = (
            block.reshape(len(mu), 2 * count, size, size),
            np.stack([state[nu], state[mu]], axis=-1)[:, None],
        )
        direct = (forms @ ((0.5 + 0.5j) * vectors).view(float)).view(complex)
        applied = direct + (forms.swapaxes(-1, -2) @ ((0.5 - 0.5j) * vectors).view(float)).view(
            complex
        )
        real, imaginary = applied[:, 0::2], applied[:, 1::2]
        np.add.at(result, (owners[mu], mu), (real + 1j * imaginary)[..., 0])
        np.add.at(result, (owners[mu], nu), (real - 1j * imaginary)[..., 1])
    return by_perturbation(result.swapaxes(1, 2))


def _changed_hamiltonian(
    system: System, changes: Changes, repulsion: Reals, follow: Complexes, orthonormal: Complexes
) -> Complexes:
    """dH applied to the state, over orbitals that change by `follow`; short of its projection on
    the pairs.
    """
    frame = system.frame
    state = frame @ orthonormal @ frame.T
    core = adjoint(frame) @ (0.5 * changes.core + system.core @ follow) @ frame
    repelled = _repel(repulsion, np.concatenate([state[None], follow @ state]))
    two = _changed_repulsion(system, changes, state) + adjoint(follow) @ repelled[0] + repelled[1:]
    return 2.0 * ((core + adjoint(core)) @ orthonormal + adjoint(frame) @ two @ frame.conj())


def _geometric_tensor(system: System, state: Complexes, changed: Complexes, sign: int) -> Complexes:
    """<d_x Psi|(1 - |Psi><Psi|)|d_y Psi>, from the derivatives of the coefficients and of the
    functions.
    """
    one, overlap, ownership, size = system.one, system.overlap, system.basis.ownership, len(changed)
    owned = ownership[:, None, :, None] * state
    moved = (adjoint(one.moved_overlap) @ owned).reshape(changed.shape)  # <nu|d mu> c[mu, lambda]
    functions = ownership @ (one.both_moved * (state @ overlap.T @ adjoint(state)).T) @ ownership.T
    # one move for each electron
    crossed = moved.reshape(size, -1).conj() @ moved.swapaxes(1, 2).reshape(size, -1).T
    tensor = 2.0 * (functions.transpose(2, 0, 3, 1).reshape(size, size) + sign * crossed)
    basis_part, flat = 2.0 * (moved @ overlap.T).reshape(size, -1), changed.reshape(size, -1)
    whole = basis_part + (overlap @ changed @ overlap.T).reshape(size, -1)
    along = whole @ state.ravel().conj()
    return (
        tensor + basis_part.conj() @ flat.T + flat.conj() @ whole.T - np.outer(along.conj(), along)
    )


def solve(molecule: Mole, calculation: Calculation, sign: int, root: int) -> dict[str, Reals]:
    system, previous = System(molecule, calculation), None
    frame, loewdin, size = system.frame, system.loewdin, system.basis.size
    pairs, repulsion = _Pairs(frame.shape[1], sign), all_integrals(system).reshape((size,) * 4)
    if root >= len(pairs.first):
        raise Failure(
            Status.ATOMS_OVERLAP,
            f"the atoms are so close that the basis has no room for root {root}",
        )
    matrix = _hamiltonian(system, repulsion, pairs)
    # The memory holds which state was asked for, the number that it has now, its Loewdin
    # coefficients, and the positions about their centroid.
    asked = (sign, root)
    if calculation.memory is not None and tuple(calculation.memory[:2]) == asked:
        root, (before, place) = (
            int(calculation.memory[2]),
            np.split(calculation.memory[3:].copy(), [2 * size**2]),
        )
        carried = adjoint(loewdin) @ carrier(molecule, place.reshape(-1, 3), system.positions)
        previous = pairs.pack(carried @ before.view(complex).reshape(size, size) @ carried.T)
    index, energy, vector = _select(matrix, root, previous)
    orthonormal = pairs.unpack(vector)
    state, natural = frame @ orthonormal @ frame.T, frame @ orthonormal
    check_rounding(system, natural)
    results = {
        "energy": observables.total_energy(system, energy),
        "memory": np.r_[
            *asked,
            index,
            (loewdin @ orthonormal @ loewdin.T).ravel().view(float),
            system.place[:-3],
        ],
        "spin_squared": np.asarray(1.0 - sign),
    }
    if calculation.work == Work.ENERGY:
        return results

    changes, moves = system.changes(calculation.work.changes), system.positions.size
    follow = -0.5 * frame @ adjoint(frame) @ changes.overlap + (
        0.0 if changes.tilt is None else changes.tilt
    )
    rhs = pairs.pack(_changed_hamiltonian(system, changes, repulsion, follow, orthonormal))
    slopes = (rhs @ vector.conj()).real
    # which makes H - E regular, and leaves the other states alone
    matrix += np.outer(vector, vector.conj())
    matrix[np.diag_indices(len(matrix))] -= energy
    factors = lu_factor(matrix.T, overwrite_a=True, check_finite=False)
    turned = pairs.unpack(
        lu_solve(factors, (slopes[:, None] * vector - rhs)[:moves].T, trans=1, check_finite=False).T
    )
    carried = follow[:moves] @ state
    changed = frame @ turned @ frame.T + carried + sign * carried.swapaxes(1, 2)
    check_rounding(system, natural, frame @ turned + follow[:moves] @ natural)

    results |= observables.from_geometric_tensor(_geometric_tensor(system, state, changed, sign))
    observables.check_sum_rule(system, results["curvature"])
    density = 2.0 * natural @ adjoint(natural)
    return (
        results
        | observables.first_derivatives(system, slopes, density)
        | observables.momenta(system, density)
    )
