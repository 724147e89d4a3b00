"""Loops over exact two-electron integrals (ERIs): storing them, and contracting their derivatives.

The stored integrals are real, since they are taken between real forms (see `london.arrays`).
"""

from numpy import uint64

from jaxmag.london.arrays import Complexes, Integers, Reals
from jaxmag.london.kernels.compiled import kernel

_TILE = 32  # tuned: the side of a square that stays in the cache while it is transposed


@kernel
def scatter_lower_block(block: Reals, first_row: int, targets: Integers, out: Reals) -> None:
    """Store some rows of the lower triangle of the ERIs, of which the first is `first_row`.

    Each row or column k goes to the two places `targets[k]`. The block's square on the diagonal is
    halved, since `add_transpose` follows.
    """
    for row in range(len(block)):
        for place in range(2):
            out_row = out[targets[first_row + row, place]]
            for column in range(block.shape[1]):
                value = block[row, column] * (0.5 if column >= first_row else 1.0)
                out_row[uint64(targets[column, 0])] = value
                out_row[uint64(targets[column, 1])] = value


@kernel
def add_transpose(matrix: Reals) -> None:
    """Replace a square matrix by its sum with its transpose, with no second copy in memory."""
    for top in range(0, len(matrix), _TILE):
        for left in range(0, top + 1, _TILE):
            for i in range(top, min(top + _TILE, len(matrix))):
                for j in range(left, min(left + _TILE, i + 1)):
                    total = matrix[i, j] + matrix[j, i]
                    matrix[i, j] = total
                    matrix[j, i] = total


@kernel
def fill_supermatrix(mu: int, occupation: float, eri: Reals, out: Reals) -> None:
    """Fill the rows `mu` of the supermatrix that maps a density to occupation * J - K.

    Both are real forms, and `eri` and `out` have four AO axes. Only the lower triangle is filled.
    """
    n_ao = len(eri)
    for nu in range(mu + 1):
        for sigma in range(n_ao):
            for lam in range(n_ao):
                twice_exchange = (
                    eri[mu, nu, sigma, lam]
                    + eri[nu, mu, lam, sigma]
                    + eri[mu, lam, nu, sigma]
                    - eri[sigma, nu, lam, mu]
                )
                coulomb = eri[mu, sigma, nu, lam]
                out[mu, sigma, nu, lam] = occupation * coulomb - 0.5 * twice_exchange


@kernel
def contract_eri_derivatives(
    half_transformed: Reals,
    labels: Integers,
    atom_of_ao: Integers,
    spin_of_orbital: Integers,
    occupied: Complexes,
    density: Complexes,
    outer_exchange: Complexes,
    inner_exchange: Complexes,
    ket_coulomb: Complexes,
) -> None:
    """Add a batch of integrals (d mu, nu|lambda j) to three terms of the derivative of J - K.

    `half_transformed` has the axes (pair, derivative, part of the bra, lambda, part of the ket, j),
    where a part is real or imaginary and j is an occupied orbital. `labels[pair]` is (mu, nu). With
    C the `occupied` coefficients, D the total `density`, and the atom that of mu:

        outer_exchange[spin, derivative, mu, lambda] += (d mu, nu|j lambda) C[nu, j]
        inner_exchange[spin, atom, derivative, nu, lambda] += (d mu, nu|lambda j) conj(C[mu, j])
        ket_coulomb[atom, derivative, lambda, j] += (2 Re(D[nu, mu] conj(d mu) nu)|lambda j)
    """
    for pair in range(len(half_transformed)):
        mu = labels[pair, 0]
        nu = labels[pair, 1]
        atom = atom_of_ao[mu]
        weight = 2.0 * density[nu, mu]
        for x in range(half_transformed.shape[1]):
            for lam in range(half_transformed.shape[3]):
                for j in range(len(spin_of_orbital)):
                    spin = spin_of_orbital[j]
                    with_real_bra = complex(
                        half_transformed[pair, x, 0, lam, 0, j],
                        half_transformed[pair, x, 0, lam, 1, j],
                    )
                    with_imag_bra = complex(
                        half_transformed[pair, x, 1, lam, 0, j],
                        half_transformed[pair, x, 1, lam, 1, j],
                    )
                    times_i = complex(-with_imag_bra.imag, with_imag_bra.real)
                    integral = with_real_bra + times_i  # (d mu, nu|lambda j)
                    ket_swapped = (with_real_bra - times_i).conjugate()  # (d mu, nu|j lambda)
                    coulomb = weight.real * with_real_bra - weight.imag * with_imag_bra

                    outer_exchange[spin, x, mu, lam] += ket_swapped * occupied[nu, j]
                    inner_exchange[spin, atom, x, nu, lam] += integral * occupied[mu, j].conjugate()
                    ket_coulomb[atom, x, lam, j] += coulomb
