"""The orbital Hessian of a determinant, over all complex occupied-virtual rotations.

One matrix serves the stability analysis, the Newton steps, the coupled-perturbed Hartree-Fock
(CPHF) equations and MP2's Z-vector. A rotation kappa changes the orbital gradient by A kappa + B
conj(kappa):

    A[ai, bj] = (e_a - e_i) delta_ab delta_ij + occupation (ai|jb) - (ab|ji),
    B[ai, bj] = occupation (ai|bj) - (aj|bi).

Only the terms with the occupation couple different spins.
"""

import numpy as np
from scipy.linalg import eigh, lapack

from jaxmag.london.arrays import Complexes, Reals
from jaxmag.london.scf.determinant import Determinant, MeanField

# Tuned limits for the magnitude of an eigenvalue, in hartree.
SOFT = 1e-3  # below this, a mode needs the care that only the eigenvectors allow
ZERO = 1e-9  # below this, it is a symmetry of the energy, such as the turning of an open shell

_INVERSE_ITERATIONS = 4  # tuned: enough to tell whether the lowest eigenvalue is soft


def _fill_spin_block(
    mean_field: MeanField, determinant: Determinant, row_spin: int, column_spin: int, out: Complexes
) -> None:
    """Fill out[(j, b), part, (i, a)] with the change of F[a, i] under a unit rotation kappa[b, j].

    The two parts are a real and an imaginary rotation. One occupied orbital j is done at a time.
    """
    repulsion = mean_field.repulsion
    occupation = mean_field.system.molecule.occupation
    occupied_i = determinant.occupied[column_spin]
    virtual_a = determinant.virtual[column_spin]
    occupied_j = determinant.occupied[row_spin]
    virtual_b = determinant.virtual[row_spin]
    mo_energy = determinant.mo_energy[row_spin]
    n_vir = virtual_b.shape[1]
    diagonal = np.arange(n_vir)

    # These iterators compute nothing before they are read.
    bras = [(virtual_a, occupied_i), (occupied_i, virtual_a)]
    coulomb_integrals = repulsion.ao2mo(bras, virtual_b, occupied_j)
    exchange_integrals = repulsion.ao2mo([(virtual_b, virtual_b)], occupied_j, occupied_j)
    for j, (ai_bj, ia_bj) in enumerate(coulomb_integrals):  # as [b, a, i] and [b, i, a]
        a_conjugate = occupation * ia_bj  # both as [b, i, a]
        b_matrix = occupation * ai_bj.swapaxes(1, 2)
        if row_spin == column_spin:
            (ba_ij,) = next(exchange_integrals)  # as [i, b, a]
            a_conjugate -= ba_ij.swapaxes(0, 1)
            b_matrix -= ai_bj.transpose(1, 2, 0)
            a_conjugate[diagonal, j, diagonal] += mo_energy[-n_vir:] - mo_energy[j]

        a_rows = a_conjugate.reshape(n_vir, -1).conj()
        b_rows = b_matrix.reshape(n_vir, -1)
        rows = slice(j * n_vir, (j + 1) * n_vir)
        out[rows, 0] = a_rows + b_rows
        out[rows, 1] = 1j * (a_rows - b_rows)


def _hessian_matrix(mean_field: MeanField, determinant: Determinant) -> Reals:
    """The real symmetric matrix (rotation, rotation)."""
    n_mo = mean_field.orthogonalizer.shape[1]
    sizes = [n_occ * (n_mo - n_occ) for n_occ in mean_field.n_occ]
    edges = np.cumsum([0, *sizes])
    n_complex = sum(sizes)

    matrix = np.empty((n_complex, 2, n_complex), complex)
    for row_spin in range(len(sizes)):
        for column_spin in range(row_spin + 1):
            rows = slice(edges[row_spin], edges[row_spin + 1])
            columns = slice(edges[column_spin], edges[column_spin + 1])
            block = matrix[rows, :, columns]
            if block.size:
                _fill_spin_block(mean_field, determinant, row_spin, column_spin, block)

    # The block above the diagonal, between the two spins, follows from the symmetry.
    real_matrix = matrix.view(float).reshape(2 * n_complex, 2 * n_complex)
    second_spin = 2 * sizes[0]
    real_matrix[:second_spin, second_spin:] = real_matrix[second_spin:, :second_spin].T
    return real_matrix


class OrbitalHessian:
    """The orbital Hessian, factorised.

    At a clear minimum, which has no soft mode, a Cholesky factor is all that is needed. Only
    elsewhere is the matrix diagonalised, which costs much more.

    Attributes:
        size: The number of real rotations.
        is_clear_minimum: Whether it is positive definite, with no eigenvalue below about `SOFT`.
        eigenvalues: In rising order. They are empty at a clear minimum.
        modes: Their eigenvectors, as (rotation, mode).
    """

    def __init__(self, mean_field: MeanField, determinant: Determinant) -> None:
        # The transpose is in LAPACK's order, so that nothing is copied.
        matrix = _hessian_matrix(mean_field, determinant).T
        self.size = len(matrix)
        self.is_clear_minimum = False
        self.eigenvalues = np.empty(0)
        self.modes = np.empty((self.size, 0))
        if not self.size:
            return

        diagonal = matrix.diagonal().copy()
        self._cholesky, failed = lapack.dpotrf(matrix, clean=False, overwrite_a=True)
        self.is_clear_minimum = not failed and self._inverse_norm() < 1.0 / SOFT
        if not self.is_clear_minimum:
            # The factor has overwritten the diagonal and one triangle. `eigh` reads the other.
            np.fill_diagonal(self._cholesky, diagonal)
            self.eigenvalues, self.modes = eigh(
                self._cholesky, overwrite_a=True, check_finite=False, driver="evd"
            )

    def _cholesky_solve(self, rhs: Reals) -> Reals:
        solution, _ = lapack.dpotrs(self._cholesky, rhs.T)
        return solution.T

    def _inverse_norm(self) -> float:
        """An estimate of 1 over the lowest eigenvalue, by inverse iteration."""
        vector = np.random.default_rng(0).normal(size=self.size)
        for _ in range(_INVERSE_ITERATIONS):
            vector = self._cholesky_solve(vector / np.linalg.norm(vector))
        return float(np.linalg.norm(vector))

    @property
    def has_soft_mode(self) -> bool:
        return bool((np.abs(self.eigenvalues) < SOFT).any())

    @property
    def zero_modes(self) -> Reals:
        """The rotations (rotation, mode) that cost no energy."""
        return self.modes[:, np.abs(self.eigenvalues) < ZERO]

    def solve(self, rhs: Reals) -> Reals:
        """The rotations that change the orbital gradient by `rhs` (..., rotation).

        They have no part along a zero mode, so this applies the pseudoinverse.
        """
        if self.is_clear_minimum:
            return self._cholesky_solve(rhs)
        is_nonzero = np.abs(self.eigenvalues) >= ZERO
        along_modes = rhs @ self.modes * is_nonzero / np.where(is_nonzero, self.eigenvalues, 1.0)
        return along_modes @ self.modes.T
