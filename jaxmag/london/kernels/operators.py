"""Matrix elements <O mu|O' nu> of London orbitals, for a fixed list of simple operators O and O'.

The operators are products of nabla and of rho, the position measured from the function's centre.
They act on the Gaussian under its phase. Each is a product over the three axes, and along one axis
it only shifts the power of rho, so all elements follow from one-dimensional overlaps.
"""

import cmath
import itertools
import math

import numpy as np

from jaxmag.london.arrays import Complexes, Reals
from jaxmag.london.kernels import indices
from jaxmag.london.kernels.compiled import inlined, kernel
from jaxmag.london.kernels.expansion import expand_along_axis
from jaxmag.london.kernels.records import Shells

# The operators along one axis. The first three also act on the bra.
_IDENTITY = 0
_NABLA = 1
_RHO = 2
_NABLA_SQUARED = 3
_RHO_SQUARED = 4

# The six ordered pairs (c, d) of different axes, as an index into a 3 x 3 matrix.
OFF_DIAGONAL = tuple(np.array(list(itertools.permutations(range(3), 2))).T)

# The operators in space. Each row holds the operators along x, y and z.
_AXES = np.eye(3, dtype=np.int64)
_AXIS_C = _AXES[OFF_DIAGONAL[0]]
_AXIS_D = _AXES[OFF_DIAGONAL[1]]
_OPERATORS = np.concatenate(
    [
        np.full((1, 3), _IDENTITY, np.int64),  # 0
        _NABLA * _AXES,  # 1 to 3
        _RHO * _AXES,  # 4 to 6
        _NABLA_SQUARED * _AXES,  # 7 to 9
        _RHO_SQUARED * _AXES,  # 10 to 12
        _RHO * _AXIS_C + _RHO * _AXIS_D,  # 13 to 18: rho_c rho_d
        _RHO * _AXIS_D + _NABLA * _AXIS_C,  # 19 to 24: rho_d nabla_c
    ]
)
N_BRA_OPERATORS = 7  # 1, nabla and rho
N_KET_OPERATORS = len(_OPERATORS)

_NEGLIGIBLE_DECAY = 60.0  # tuned: exp(-60) is negligible beside any polynomial

_cartesian_count = inlined(indices.cartesian_count)


@kernel
def _stencil(operator: int, power: int, exponent: float, shift: int) -> float:
    """The coefficient of x^(power + shift) in an operator applied to x^power exp(-exponent x^2)."""
    if operator == _NABLA:
        if shift == -1:
            return power
        if shift == 1:
            return -2.0 * exponent
        return 0.0
    if operator == _NABLA_SQUARED:
        if shift == -2:
            return power * (power - 1)
        if shift == 0:
            return -2.0 * exponent * (2 * power + 1)
        if shift == 2:
            return 4.0 * exponent**2
        return 0.0
    # The identity, rho and rho squared are numbered by twice the power that they add.
    return 1.0 if 2 * shift == operator else 0.0


@kernel
def _elements_along_axis(
    la: int, lb: int, a: float, b: float, e: Complexes, out: Complexes
) -> None:
    """Fill out[bra's power, ket's power, bra's operator, ket's operator].

    The overlap of the powers i and j is the E coefficient e[i, j, 0], up to a common factor.
    """
    out.fill(0.0)
    for i in range(la + 1):
        for bra_operator in range(_RHO + 1):
            for bra_shift in range(max(-1, -i), 2):
                bra_weight = _stencil(bra_operator, i, a, bra_shift)
                if bra_weight == 0.0:
                    continue
                for j in range(lb + 1):
                    for ket_operator in range(_RHO_SQUARED + 1):
                        for ket_shift in range(max(-2, -j), 3):
                            weight = bra_weight * _stencil(ket_operator, j, b, ket_shift)
                            overlap = e[i + bra_shift, j + ket_shift, 0]
                            out[i, j, bra_operator, ket_operator] += weight * overlap


@kernel
def add_matrix_elements(
    shells: Shells, positions: Reals, vector_potentials: Reals, out: Complexes
) -> None:
    """Add <O mu|O' nu> to out[mu, nu, O * N_KET_OPERATORS + O'].

    `vector_potentials` holds A(R) for each atom.
    """
    # For f shells, with the bra's power raised by one and the ket's by two.
    e = np.zeros((5, 6, 11), np.complex128)
    elements = np.zeros(N_BRA_OPERATORS * N_KET_OPERATORS, np.complex128)
    for shell_a in range(len(shells.atoms)):
        for shell_b in range(len(shells.atoms)):
            la = shells.angular_momenta[shell_a]
            lb = shells.angular_momenta[shell_b]
            atom_a = shells.atoms[shell_a]
            atom_b = shells.atoms[shell_b]
            components_a = shells.n_components[la]
            components_b = shells.n_components[lb]
            first_mu = shells.first_function[shell_a]
            first_nu = shells.first_function[shell_b]
            by_axis = np.zeros((3, la + 1, lb + 1, _RHO + 1, _RHO_SQUARED + 1), np.complex128)

            for i in range(shells.first_primitive[shell_a], shells.first_primitive[shell_a + 1]):
                for j in range(
                    shells.first_primitive[shell_b], shells.first_primitive[shell_b + 1]
                ):
                    a = shells.exponents[i]
                    b = shells.exponents[j]
                    p = a + b
                    decay = 0.0
                    for axis in range(3):
                        separation = positions[atom_a, axis] - positions[atom_b, axis]
                        decay += a * b / p * separation**2
                    if decay > _NEGLIGIBLE_DECAY:
                        continue

                    # The phases leave the plane wave exp(i k.r), which makes the centre complex.
                    log_phase = 0j
                    for axis in range(3):
                        xa = positions[atom_a, axis]
                        xb = positions[atom_b, axis]
                        k = vector_potentials[atom_a, axis] - vector_potentials[atom_b, axis]
                        centre = complex((a * xa + b * xb) / p, 0.5 * k / p)
                        log_phase += 1j * k * centre.real - 0.5 * k * centre.imag
                        expand_along_axis(la + 1, lb + 2, centre - xa, centre - xb, p, e)
                        _elements_along_axis(la, lb, a, b, e, by_axis[axis])
                    s_overlap = cmath.exp(log_phase - decay) * (math.pi / p) ** 1.5

                    for monomial_a in range(_cartesian_count(la)):
                        for monomial_b in range(_cartesian_count(lb)):
                            # The elements between two monomials are products over the axes.
                            elements.fill(s_overlap)
                            for axis in range(3):
                                power_a = shells.powers[la, monomial_a, axis]
                                power_b = shells.powers[lb, monomial_b, axis]
                                factors = by_axis[axis, power_a, power_b]
                                for bra in range(N_BRA_OPERATORS):
                                    for ket in range(N_KET_OPERATORS):
                                        factor = factors[
                                            _OPERATORS[bra, axis], _OPERATORS[ket, axis]
                                        ]
                                        elements[bra * N_KET_OPERATORS + ket] *= factor

                            # They enter every pair of functions that holds these monomials.
                            for m in range(shells.n_contractions[shell_a] * components_a):
                                angular_a = shells.cart2sph[la, m % components_a, monomial_a]
                                weight_a = angular_a * shells.coefficients[i, m // components_a]
                                if weight_a == 0.0:
                                    continue
                                for n in range(shells.n_contractions[shell_b] * components_b):
                                    angular_b = shells.cart2sph[lb, n % components_b, monomial_b]
                                    radial_b = shells.coefficients[j, n // components_b]
                                    weight = weight_a * angular_b * radial_b
                                    if weight == 0.0:
                                        continue
                                    target = out[first_mu + m, first_nu + n]
                                    for pair in range(len(elements)):
                                        target[pair] += weight * elements[pair]
