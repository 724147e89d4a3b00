"""Names for the engine's arrays, and the real form of a Hermitian matrix.

The real form of a Hermitian matrix M is Re M + Im M. Nothing is lost, since the first term is
symmetric and the second antisymmetric. Inner products are kept too: tr(M N) is the plain sum of
products of the two real forms. The products of London orbitals are Hermitian in their two indices,
so in this form all Coulomb integrals are real, and take half the memory.
"""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Reals: TypeAlias = NDArray[np.float64]
Complexes: TypeAlias = NDArray[np.complex128]
Integers: TypeAlias = NDArray[np.int64]

_CACHED_NUMBERS = 2**15  # tuned: so many stay in the cache between two passes over them


def adjoint(matrices: Complexes) -> Complexes:
    """The conjugate transpose over the last two axes."""
    return matrices.conj().swapaxes(-1, -2)


def real_form(hermitian: Complexes) -> Reals:
    """The real matrix that stands for a Hermitian one."""
    return hermitian.real + hermitian.imag


def from_real_form(form: Reals | Complexes) -> Complexes:
    """Undo `real_form` over the last two axes.

    It is linear, so it also takes complex sums of real forms.
    """
    return (0.5 + 0.5j) * form + (0.5 - 0.5j) * form.swapaxes(-1, -2)


def half_transform(forms: Reals, mo_coeff: Complexes) -> Reals:
    """The sum over nu of M[mu, nu, k] mo_coeff[nu, i], for Hermitian M given by their real `forms`.

    It takes real matrix products only. The result has the axes (mu, part, i, k), where the parts
    are the real and the imaginary one.

    For a real form F, M = (F + F^T) / 2 + i (F - F^T) / 2. So with C = `mo_coeff`,

        Re(M C) = F (Re C - Im C) / 2 + F^T (Re C + Im C) / 2,
        Im(M C) = F (Re C + Im C) / 2 - F^T (Re C - Im C) / 2.
    """
    half_sum = 0.5 * (mo_coeff.real + mo_coeff.imag).T
    half_difference = 0.5 * (mo_coeff.real - mo_coeff.imag).T
    on_form = np.concatenate([half_difference, half_sum])  # (part and i, nu)
    on_transpose = np.concatenate([half_sum, -half_difference])

    n_ao, _, n_forms = forms.shape
    result = np.empty((n_ao, len(on_form), n_forms))
    rows_at_once = max(1, _CACHED_NUMBERS // max(1, len(on_form) * n_forms))
    for first in range(0, n_ao, rows_at_once):
        rows = slice(first, first + rows_at_once)
        np.matmul(on_form, forms[rows], out=result[rows])
        result[rows] += on_transpose @ forms[:, rows].swapaxes(0, 1)
    return result.reshape(n_ao, 2, mo_coeff.shape[1], n_forms)


def from_parts(parts: Reals) -> Complexes:
    """The complex array whose real and imaginary parts lie along the second axis."""
    result = np.empty((len(parts), *parts.shape[2:]), complex)
    result.real = parts[:, 0]
    result.imag = parts[:, 1]
    return result


def cross_matrix(vector: Reals) -> Reals:
    """The matrix that maps any u to the cross product of `vector` with u."""
    x, y, z = vector
    return np.array([[0.0, -z, y], [z, 0.0, -x], [-y, x, 0.0]])
