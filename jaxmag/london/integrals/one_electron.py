"""Overlap, kinetic energy and moments of London orbitals, and their derivatives.

Operators act on the Gaussian under a function's phase, and rho is measured from its centre. Each is
a vector of coefficients over the simple operators of `kernels.operators`. `kernels.expansion` says
what the derivative of a London orbital by its centre is.
"""

from typing import NamedTuple

import numpy as np

from jaxmag.london.arrays import Complexes, Reals, cross_matrix
from jaxmag.london.basis_sets.gaussians import Basis
from jaxmag.london.kernels.operators import (
    N_BRA_OPERATORS,
    N_KET_OPERATORS,
    OFF_DIAGONAL,
    add_matrix_elements,
)

# The rows of `_ket_operators`. The first three entries also index the operators on the bra.
_IDENTITY = 0
_NABLA = slice(1, 4)
_RHO = slice(4, 7)
_KINETIC = 7
_CENTRE_DERIVATIVE = [8, 9, 10]
_KINETIC_BY_FIELD = slice(11, 14)
_ANGULAR_MOMENTUM = slice(14, 17)


class OneElectron(NamedTuple):
    """Matrices whose last two axes are (mu, nu). d_x is the derivative by the function's centre."""

    overlap: Complexes
    kinetic: Complexes  # of (p + A)^2 / 2
    overlap_bra_derivative: Complexes  # [x]: <d_x mu|nu>
    kinetic_bra_derivative: Complexes  # [x]: <d_x mu|T|nu>
    overlap_both_derivatives: Complexes  # [x, y]: <d_x mu|d_y nu>
    overlap_field_derivative: Complexes  # [component of the field]
    kinetic_field_derivative: Complexes  # [component of the field]
    nabla: Complexes  # [axis], on the ket
    rho: Complexes  # [axis], on the ket
    angular_momentum: Complexes  # [axis]: -i rho x nabla, on the ket


def _kinetic_operator(field: Reals) -> Complexes:
    """The coefficients of (-i nabla + B x rho / 2)^2 / 2."""
    cross = cross_matrix(field)
    diamagnetic = cross.T @ cross / 8.0
    return np.concatenate(
        [
            np.zeros(N_BRA_OPERATORS),  # 1, nabla and rho
            np.full(3, -0.5),  # nabla_c^2
            np.diagonal(diamagnetic),  # rho_c^2
            diamagnetic[OFF_DIAGONAL],  # rho_c rho_d
            -0.5j * cross[OFF_DIAGONAL],  # rho_d nabla_c: the orbital Zeeman term B.L / 2
        ]
    )


# The part of the kinetic energy that is odd in the field is B.L / 2.
_ANGULAR_MOMENTUM_OPERATOR = np.array(
    [_kinetic_operator(axis) - _kinetic_operator(-axis) for axis in np.eye(3)]
)


def _ket_operators(field: Reals, centre_derivative: Complexes) -> Complexes:
    """The coefficients of all operators that act on a ket, one row each."""
    first_order = np.eye(N_BRA_OPERATORS, N_KET_OPERATORS)
    # A central difference is exact, since the operator is quadratic in the field.
    kinetic_by_field = [
        (_kinetic_operator(field + axis) - _kinetic_operator(field - axis)) / 2.0
        for axis in np.eye(3)
    ]
    return np.vstack(
        [
            first_order,
            _kinetic_operator(field),
            centre_derivative @ first_order,
            kinetic_by_field,
            _ANGULAR_MOMENTUM_OPERATOR,
        ]
    )


def _phase_derivatives(centres: Reals, plain: Complexes, with_rho: Complexes) -> Complexes:
    """The derivatives of matrices by the field in their London phases, i (R_mu - R_nu) x r / 2.

    `centres` is (mu, axis), and `plain` is (operator, mu, nu). `with_rho` has rho on the bra, and
    like the result it is (axis, operator, mu, nu).
    """
    bra_centres = centres.T[:, None, :, None]
    with_r = with_rho + bra_centres * plain
    separations = bra_centres - bra_centres.swapaxes(-1, -2)
    second = [1, 2, 0]  # the axes that follow each axis in cyclic order
    third = [2, 0, 1]
    return 0.5j * (separations[second] * with_r[third] - separations[third] * with_r[second])


def one_electron(basis: Basis, positions: Reals, field: Reals) -> OneElectron:
    """All one-electron integrals but the attraction to the nuclei."""
    n_ao = basis.n_ao
    cross = cross_matrix(field)
    vector_potentials = 0.5 * positions @ cross.T
    elements = np.zeros((n_ao, n_ao, N_BRA_OPERATORS * N_KET_OPERATORS), complex)
    add_matrix_elements(basis.shells, positions, vector_potentials, elements)

    # -nabla + i B x rho / 2, as (axis, coefficient of 1, nabla and rho)
    centre_derivative = np.hstack([np.zeros((3, 1)), -np.eye(3), 0.5j * cross], dtype=complex)
    combined = elements.reshape(-1, N_KET_OPERATORS) @ _ket_operators(field, centre_derivative).T
    # (bra's operator, ket's operator, mu, nu)
    matrices = combined.reshape(n_ao, n_ao, N_BRA_OPERATORS, -1).transpose(2, 3, 0, 1)
    plain = matrices[_IDENTITY].copy()

    overlap_and_kinetic = [_IDENTITY, _KINETIC]
    to_differentiate = matrices[:, overlap_and_kinetic + _CENTRE_DERIVATIVE]
    bra_derivatives = np.tensordot(centre_derivative.conj(), to_differentiate, axes=1)
    phase_derivatives = _phase_derivatives(
        positions[basis.atom_of_ao], plain[overlap_and_kinetic], matrices[_RHO, overlap_and_kinetic]
    )
    return OneElectron(
        overlap=plain[_IDENTITY],
        kinetic=plain[_KINETIC],
        overlap_bra_derivative=bra_derivatives[:, 0],
        kinetic_bra_derivative=bra_derivatives[:, 1],
        overlap_both_derivatives=bra_derivatives[:, 2:],
        overlap_field_derivative=phase_derivatives[:, 0],
        kinetic_field_derivative=phase_derivatives[:, 1] + plain[_KINETIC_BY_FIELD],
        nabla=plain[_NABLA],
        rho=plain[_RHO],
        angular_momentum=plain[_ANGULAR_MOMENTUM],
    )
