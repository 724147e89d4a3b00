"""Names for the engine's arrays, and the real form of a Hermitian matrix.

A Hermitian matrix M is held as the real matrix Re M + Im M. This keeps inner products: tr(M N) is
the plain sum of products of the two real forms. The products of London orbitals are Hermitian in
their two indices, so in this form all Coulomb integrals are real.
"""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Reals: TypeAlias = NDArray[np.float64]
Complexes: TypeAlias = NDArray[np.complex128]
Integers: TypeAlias = NDArray[np.int64]


def adjoint(matrices: Complexes) -> Complexes:
    return matrices.conj().swapaxes(-1, -2)


def real_form(hermitian: Complexes) -> Reals:
    return hermitian.real + hermitian.imag


def hermitian(form: Reals | Complexes) -> Complexes:
    """Undo `real_form` over the last two axes.

    It is linear, so it also takes complex sums of real forms.
    """
    return (0.5 + 0.5j) * form + (0.5 - 0.5j) * form.swapaxes(-1, -2)


def apply_forms(forms: Reals, orbitals: Complexes) -> Reals:
    """Real forms (n, n, k) times `orbitals` (n, o), as real and imaginary planes: (n, 2, o, k)."""
    total, difference = (
        0.5 * (orbitals.real + orbitals.imag).T,
        0.5 * (orbitals.real - orbitals.imag).T,
    )
    direct, transposed = np.concatenate([difference, total]), np.concatenate([total, -difference])
    size, _, count = forms.shape
    result = np.empty((size, len(direct), count))
    # so that the sum of the two halves stays in the cache
    rows = max(1, 2**15 // max(1, len(direct) * count))
    for first in range(0, size, rows):
        part = slice(first, first + rows)
        np.matmul(direct, forms[part], out=result[part])
        result[part] += transposed @ forms[:, part].swapaxes(0, 1)
    return result.reshape(size, 2, orbitals.shape[1], count)


def from_planes(planes: Reals) -> Complexes:
    """The complex array whose real and imaginary parts lie along the second axis."""
    result = np.empty((len(planes), *planes.shape[2:]), complex)
    result.real, result.imag = planes[:, 0], planes[:, 1]
    return result


def cross_matrix(vector: Reals) -> Reals:
    """The matrix of `vector` x."""
    x, y, z = vector
    return np.array([[0.0, -z, y], [z, 0.0, -x], [-y, x, 0.0]])
