"""Overlap, kinetic energy and moments of London orbitals, and their derivatives.

Operators act under a function's phase, and rho is measured from its centre. expansion.py says what
a move is.
"""

import cmath
import itertools
import math
from typing import NamedTuple

import numpy as np

from jaxmag.london.arrays import Complexes, Reals, cross_matrix
from jaxmag.london.basis_sets.gaussians import Basis, Shells
from jaxmag.london.compiled import kernel
from jaxmag.london.integrals.expansion import line_expansion

_NABLA, _MOMENT, _NABLA_SQUARED, _MOMENT_SQUARED = 1, 2, 3, 4  # along one axis; 0 is the identity
_AXES = np.eye(3, dtype=np.int64)
_OFF_DIAGONAL = tuple(np.array(list(itertools.permutations(range(3), 2))).T)
# Operators in three dimensions, each a row of the operators along x, y and z. The first seven also
# act on the bra.
_OPERATORS = np.concatenate(
    [
        *(
            np.zeros((1, 3), np.int64),
            _NABLA * _AXES,
            _MOMENT * _AXES,
            _NABLA_SQUARED * _AXES,
            _MOMENT_SQUARED * _AXES,
        ),
        _MOMENT * _AXES[_OFF_DIAGONAL[0]] + _MOMENT * _AXES[_OFF_DIAGONAL[1]],
        _MOMENT * _AXES[_OFF_DIAGONAL[1]] + _NABLA * _AXES[_OFF_DIAGONAL[0]],
    ]
)
_BRAS, _KETS = 7, len(_OPERATORS)
_FAR = 60.0  # exp(-60) is negligible beside any polynomial


class OneElectron(NamedTuple):
    """Matrices over the basis. A `moved` one has its bra moved along the leading axis; `both_moved`
    its ket too.

    `by_field` are derivatives by the field. `nabla`, `moment` (rho) and `turning` (-i rho x nabla)
    act on the ket.
    """

    overlap: Complexes
    kinetic: Complexes
    moved_overlap: Complexes
    moved_kinetic: Complexes
    both_moved: Complexes
    overlap_by_field: Complexes
    kinetic_by_field: Complexes
    nabla: Complexes
    moment: Complexes
    turning: Complexes


@kernel
def _stencil(operator: int, power: int, exponent: float, shift: int) -> float:
    """The coefficient of x^(power + shift) in an operator applied to x^power exp(-exponent x^2)."""
    if operator == _NABLA:
        return power if shift == -1 else -2.0 * exponent if shift == 1 else 0.0
    if operator == _NABLA_SQUARED:
        if shift == 0:
            return -2.0 * exponent * (2 * power + 1)
        return power * (power - 1) if shift == -2 else 4.0 * exponent**2 if shift == 2 else 0.0
    return 1.0 if 2 * shift == operator else 0.0


@kernel
def _operator_lines(
    la: int, lb: int, a: float, b: float, plain: Complexes, lines: Complexes
) -> None:
    """Fill lines[bra's power, ket's power, bra's operator, ket's operator] from the overlaps
    plain[i, j, 0].
    """
    lines.fill(0.0)
    for i in range(la + 1):
        for first in range(3):
            for up in range(max(-1, -i), 2):
                weight = _stencil(first, i, a, up)
                for j in range(lb + 1 if weight else 0):
                    for second in range(5):
                        for down in range(max(-2, -j), 3):
                            lines[i, j, first, second] += (
                                weight * _stencil(second, j, b, down) * plain[i + up, j + down, 0]
                            )


@kernel
def _elements(shells: Shells, positions: Reals, waves: Reals, out: Complexes) -> None:
    """Add to out[mu, nu] the matrix elements of all pairs of operators.

    `waves` holds A(R) for each atom.
    """
    plain, products = np.zeros((5, 6, 11), np.complex128), np.zeros(_BRAS * _KETS, np.complex128)
    for s in range(len(shells.atoms)):
        for t in range(len(shells.atoms)):
            la, lb, one, two = (
                shells.momenta[s],
                shells.momenta[t],
                shells.atoms[s],
                shells.atoms[t],
            )
            ma, mb = shells.sizes[la], shells.sizes[lb]
            lines = np.zeros((3, la + 1, lb + 1, 3, 5), np.complex128)
            for i in range(shells.first_primitive[s], shells.first_primitive[s + 1]):
                for j in range(shells.first_primitive[t], shells.first_primitive[t + 1]):
                    a, b, phase, apart = shells.exponents[i], shells.exponents[j], 0j, 0.0
                    for axis in range(3):
                        apart += (
                            a * b / (a + b) * (positions[one, axis] - positions[two, axis]) ** 2
                        )
                    if apart > _FAR:
                        continue
                    for axis in range(3):
                        x, y, wave = (
                            positions[one, axis],
                            positions[two, axis],
                            waves[one, axis] - waves[two, axis],
                        )
                        centre = complex((a * x + b * y) / (a + b), 0.5 * wave / (a + b))
                        phase += 1j * wave * centre.real - 0.5 * wave * centre.imag
                        line_expansion(la + 1, lb + 2, centre - x, centre - y, a + b, plain)
                        _operator_lines(la, lb, a, b, plain, lines[axis])
                    scale = cmath.exp(phase - apart) * (math.pi / (a + b)) ** 1.5
                    for c in range((la + 1) * (la + 2) // 2):
                        for d in range((lb + 1) * (lb + 2) // 2):
                            products.fill(scale)
                            for axis in range(3):
                                line = lines[
                                    axis, shells.powers[la, c, axis], shells.powers[lb, d, axis]
                                ]
                                for bra in range(_BRAS):
                                    for ket in range(_KETS):
                                        products[bra * _KETS + ket] *= line[
                                            _OPERATORS[bra, axis], _OPERATORS[ket, axis]
                                        ]
                            for m in range(shells.columns[s] * ma):
                                left = shells.angular[la, m % ma, c] * shells.weights[i, m // ma]
                                for n in range(shells.columns[t] * mb if left else 0):
                                    weight = (
                                        left
                                        * shells.angular[lb, n % mb, d]
                                        * shells.weights[j, n // mb]
                                    )
                                    target = out[
                                        shells.first_function[s] + m, shells.first_function[t] + n
                                    ]
                                    for k in range(len(products) if weight else 0):
                                        target[k] += weight * products[k]


def _kinetic(field: Reals) -> Complexes:
    """(-i nabla + B x rho / 2)^2 / 2 in terms of `_OPERATORS`."""
    cross = cross_matrix(field)
    square = cross.T @ cross / 8.0
    terms = (
        np.zeros(7),
        np.full(3, -0.5),
        np.diagonal(square),
        square[_OFF_DIAGONAL],
        -0.5j * cross[_OFF_DIAGONAL],
    )
    return np.concatenate(terms)


_TURNING = np.array([_kinetic(axis) - _kinetic(-axis) for axis in np.eye(3)])


def one_electron(basis: Basis, positions: Reals, field: Reals) -> OneElectron:
    size, cross = basis.size, cross_matrix(field)
    elements = np.zeros((size, size, _BRAS * _KETS), complex)
    _elements(basis.shells, positions, 0.5 * positions @ cross.T, elements)

    moves = np.concatenate([np.zeros((3, 1)), -np.eye(3), 0.5j * cross], axis=1)
    # exact for a quadratic
    slopes = [(_kinetic(field + axis) - _kinetic(field - axis)) / 2.0 for axis in np.eye(3)]
    kets = np.vstack(
        [np.eye(7, _KETS), _kinetic(field), moves @ np.eye(7, _KETS), slopes, _TURNING]
    )
    matrices = (
        (elements.reshape(-1, _KETS) @ kets.T).reshape(size, size, _BRAS, -1).transpose(2, 3, 0, 1)
    )
    plain, moved = (
        matrices[0].copy(),
        np.tensordot(moves.conj(), matrices[:, [0, 7, 8, 9, 10]], axes=1),
    )

    # The derivative of the phase by the field is i (R_mu - R_nu) x r / 2, with r = rho + R_mu.
    centres = positions[basis.owners].T[:, None, :, None]
    weighted, apart = (
        matrices[4:7, [0, 7]] + centres * plain[[0, 7]],
        centres - centres.swapaxes(-1, -2),
    )
    phase = 0.5j * (apart[[1, 2, 0]] * weighted[[2, 0, 1]] - apart[[2, 0, 1]] * weighted[[1, 2, 0]])
    return OneElectron(
        overlap=plain[0],
        kinetic=plain[7],
        moved_overlap=moved[:, 0],
        moved_kinetic=moved[:, 1],
        both_moved=moved[:, 2:],
        overlap_by_field=phase[:, 0],
        kinetic_by_field=phase[:, 1] + plain[11:14],
        nabla=plain[1:4],
        moment=plain[4:7],
        turning=plain[14:],
    )
