"""Products of Gaussians in Hermite Gaussians: the E coefficients of McMurchie and Davidson (1978).

The first function of a product has the exponent a and the centre A, and is conjugated. The second
has b and B. The London phases only make the product's centre P complex. A position measured from
a function's centre is called rho.

The derivative of a London orbital by the coordinate c of its centre is taken as the operator
-d/dr_c - i (rho x field)_c / 2, applied to the Gaussian under its phase. The full derivative also
changes the orbital's constant phase. The MO coefficients absorb that, so it is left out of all
integrals.
"""

import cmath

import numpy as np

from jaxmag.london.arrays import Complexes, Integers, Reals
from jaxmag.london.kernels import indices
from jaxmag.london.kernels.compiled import inlined, kernel
from jaxmag.london.kernels.records import Distributions, Shells

# Every derivative of a product is a combination of ten expansions, called its variants.
_PLAIN = 0  # the product itself
_RAISED = 1  # + axis: the product times the first function's rho
_FIRST_LOWERED = 4  # + axis: the first function's polynomial is differentiated
_SECOND_LOWERED = 7  # + axis: the second function's polynomial is differentiated
_N_VARIANTS = 10

_cartesian_count = inlined(indices.cartesian_count)
_hermite_count = inlined(indices.hermite_count)
_hermite_row = inlined(indices.hermite_row)


@kernel
def expand_along_axis(
    max_i: int, max_j: int, p_minus_a: complex, p_minus_b: complex, p: float, e: Complexes
) -> None:
    """Fill e[i, j, t] with E^ij_t, the coefficient of Hermite order t in (x - A)^i (x - B)^j.

    E^00_0 = 1, and E^(i+1, j)_t = E^ij_(t-1) / 2p + (P - A) E^ij_t + (t + 1) E^ij_(t+1). The same
    holds for j, with P - B.
    """
    half_inverse = 0.5 / p
    for i in range(max_i + 1):
        for j in range(max_j + 1):
            lower_i = i if j else i - 1
            lower_j = j - 1 if j else j
            offset = p_minus_b if j else p_minus_a
            for t in range(i + j + 1):
                value = 1.0 + 0j if i + j == 0 else 0j
                if t > 0:
                    value += half_inverse * e[lower_i, lower_j, t - 1]
                if t < i + j:
                    value += offset * e[lower_i, lower_j, t]
                if t + 1 < i + j:
                    value += (t + 1) * e[lower_i, lower_j, t + 1]
                e[i, j, t] = value


@kernel
def _expand_in_space(
    left: Shells, right: Shells, la: int, lb: int, e_axes: Complexes, variants: Complexes
) -> None:
    """Add E_tuv = E_t E_u E_v to variants[variant, first's component, second's component, tuv].

    `e_axes[axis]` comes from `expand_along_axis`. The monomials are summed into the components.
    """
    powers = np.empty((2, 3), np.int64)  # (side, axis)
    for m in range(left.n_components[la]):
        for n in range(right.n_components[lb]):
            for monomial_a in range(_cartesian_count(la)):
                for monomial_b in range(_cartesian_count(lb)):
                    weight = left.cart2sph[la, m, monomial_a] * right.cart2sph[lb, n, monomial_b]
                    if weight == 0.0:
                        continue
                    for variant in range(len(variants)):
                        for axis in range(3):
                            powers[0, axis] = left.powers[la, monomial_a, axis]
                            powers[1, axis] = right.powers[lb, monomial_b, axis]
                        factor = weight
                        axis = (variant - 1) % 3
                        if variant >= _FIRST_LOWERED:
                            side = 1 if variant >= _SECOND_LOWERED else 0
                            factor *= powers[side, axis]
                            powers[side, axis] -= 1
                        elif variant >= _RAISED:
                            powers[0, axis] += 1
                        if factor == 0.0:
                            continue

                        for t in range(powers[0, 0] + powers[1, 0] + 1):
                            e_t = factor * e_axes[0, powers[0, 0], powers[1, 0], t]
                            for u in range(powers[0, 1] + powers[1, 1] + 1):
                                e_tu = e_t * e_axes[1, powers[0, 1], powers[1, 1], u]
                                for v in range(powers[0, 2] + powers[1, 2] + 1):
                                    e_tuv = e_tu * e_axes[2, powers[0, 2], powers[1, 2], v]
                                    variants[variant, m, n, _hermite_row(t, u, v)] += e_tuv


@kernel
def _derivative_weights(
    a: float, b: float, centre_a: Reals, centre_b: Reals, field: Reals, weights: Complexes
) -> None:
    """Fill weights[side, derivative, variant] with the combination that differentiates one side.

    The derivatives are by the three coordinates of that side's centre, and then by the field.
    """
    weights.fill(0.0)
    for c in range(3):
        d = (c + 1) % 3  # (c, d, e) are the axes in cyclic order
        e = (c + 2) % 3
        for side in range(2):
            # -d/dr_c acts on the polynomial and on the Gaussian.
            weights[side, c, _FIRST_LOWERED + 3 * side + c] = -1.0
            weights[side, c, _RAISED + c] = 2.0 * (b if side else a)

            # -i (rho x field)_c / 2, conjugated for the first function.
            half_i = 0.5j - 1j * side
            weights[side, c, _RAISED + d] = half_i * field[e]
            weights[side, c, _RAISED + e] = -half_i * field[d]

            # The field enters through the phase alone: i (A - B) x r / 2, with r = rho + A. Each
            # side takes half of it.
            b_cross_a = centre_b[e] * centre_a[d] - centre_b[d] * centre_a[e]
            weights[side, 3 + c, _RAISED + e] = 0.25j * (centre_a[d] - centre_b[d])
            weights[side, 3 + c, _RAISED + d] = -0.25j * (centre_a[e] - centre_b[e])
            weights[side, 3 + c, _PLAIN] = 0.25j * b_cross_a

        # The second function's rho is that of the first plus A - B.
        for axis in range(3):
            separation = centre_a[axis] - centre_b[axis]
            weights[1, c, _PLAIN] += weights[1, c, _RAISED + axis] * separation


@kernel
def _add_real_part(factor: complex, e_tuv: Complexes, n_parts: int, row: Reals, start: int) -> None:
    """Add Re(factor * sum e_tuv H_tuv) to a row, whose columns from `start` are Re H and Im H."""
    n_hermite = len(e_tuv)
    for tuv in range(n_hermite):
        value = factor * e_tuv[tuv]
        row[start + tuv] += value.real
        if n_parts == 2:
            row[start + n_hermite + tuv] -= value.imag


@kernel
def expand_products(
    left: Shells,
    right: Shells,
    shell_pairs: Integers,
    primitive_pairs: Integers,
    positions: Reals,
    field: Reals,
    paired: bool,
    n_derivatives: int,
    out: Distributions,
) -> None:
    """Fill the coefficients and the labels of `out`, which has a group for each of `shell_pairs`.

    `paired` tells that `left` and `right` are the same orbital basis. Otherwise `right` is the
    constant 1, and the products are the real functions of `left`. The rows of a group run over
    (mu, nu, side, derivative, plane):

    - With no derivatives, the planes are Re + Im and Re - Im of conj(mu) nu. Those are the elements
      [mu, nu] and [nu, mu] of its real form, and only one is needed if the product is real.
    - With derivatives, the planes are Re and Im of conj(d mu) nu on the first side, and of
      conj(d nu) mu on the second. Within one shell, the first side covers both orders.
    """
    weights = np.zeros((2, 6, _N_VARIANTS), np.complex128)
    for group in range(len(shell_pairs)):
        shell_a = shell_pairs[group, 0]
        shell_b = shell_pairs[group, 1]
        same_shell = paired and shell_a == shell_b
        la = left.angular_momenta[shell_a]
        lb = right.angular_momenta[shell_b]
        components_a = left.n_components[la]
        components_b = right.n_components[lb]
        functions_a = left.n_contractions[shell_a] * components_a
        functions_b = right.n_contractions[shell_b] * components_b
        centre_a = positions[left.atoms[shell_a]]
        centre_b = positions[right.atoms[shell_b]]

        order = out.orders[group]
        n_parts = out.n_parts[group]
        n_hermite = _hermite_count(order)
        flat = out.coefficients[out.first_coefficient[group] : out.first_coefficient[group + 1]]
        matrix = flat.reshape(out.first_row[group + 1] - out.first_row[group], -1)
        labels = out.labels[out.first_row[group] :]
        if n_derivatives:
            n_sides = 2 if paired and not same_shell else 1
            n_planes = 2 if paired else 1
            n_variants = _N_VARIANTS
        else:
            n_sides = 1
            n_planes = n_parts
            n_variants = 1
        is_triangular = same_shell and not n_derivatives
        is_mirrored = paired and not n_derivatives and n_parts == 1

        e_axes = np.zeros((3, la + 2, lb + 1, la + lb + 2), np.complex128)
        variants = np.zeros((n_variants, components_a, components_b, n_hermite), np.complex128)
        e_tuv = np.zeros(n_hermite, np.complex128)

        # Within one shell, both orders of two primitives add to the same columns. So each pair is
        # visited twice, the second time swapped.
        for visit in range(2 * out.first_primitive[group], 2 * out.first_primitive[group + 1]):
            pair = visit // 2
            swapped = visit % 2
            i = primitive_pairs[pair, swapped]
            j = primitive_pairs[pair, 1 - swapped]
            if swapped and (not same_shell or i == j):
                continue

            # The Gaussian product theorem. The prefactor leaves out the damping.
            a = left.exponents[i]
            b = right.exponents[j]
            p = a + b
            log_prefactor = 0j
            for axis in range(3):
                centre = out.centres[pair, axis]
                phase = 2j * p * centre.real * centre.imag
                log_prefactor += phase - a * b / p * (centre_a[axis] - centre_b[axis]) ** 2
                p_minus_a = centre - centre_a[axis]
                p_minus_b = centre - centre_b[axis]
                expand_along_axis(order - lb, lb, p_minus_a, p_minus_b, p, e_axes[axis])
            prefactor = cmath.exp(log_prefactor)

            variants.fill(0.0)
            _expand_in_space(left, right, la, lb, e_axes, variants)
            _derivative_weights(a, b, centre_a, centre_b, field, weights)

            first_column = (pair - out.first_primitive[group]) * n_parts * n_hermite
            row = 0
            for m in range(functions_a):
                for n in range(m + 1 if is_triangular else functions_b):
                    mu = left.first_function[shell_a] + m
                    nu = right.first_function[shell_b] + n
                    coefficient_a = left.coefficients[i, m // components_a]
                    coefficient_b = right.coefficients[j, n // components_b]
                    factor = prefactor * (coefficient_a * coefficient_b)
                    component_a = m % components_a
                    component_b = n % components_b
                    for side in range(n_sides):
                        for derivative in range(max(1, n_derivatives)):
                            e_tuv.fill(0.0)
                            for variant in range(n_variants):
                                weight = 1.0 + 0j
                                if n_derivatives:
                                    weight = weights[side, derivative, variant]
                                if weight == 0.0:
                                    continue
                                for tuv in range(n_hermite):
                                    e = variants[variant, component_a, component_b, tuv]
                                    e_tuv[tuv] += weight * e

                            # A plane of the product f is Re(selector * f).
                            for plane in range(n_planes):
                                if not n_derivatives:
                                    selector = 1.0 + (1j if plane else -1j)
                                elif plane:  # Im f, or Im conj(f) on the second side
                                    selector = 1j if side else -1j
                                else:
                                    selector = 1.0 + 0j
                                _add_real_part(
                                    selector * factor, e_tuv, n_parts, matrix[row], first_column
                                )
                                transposed = side if n_derivatives else plane
                                labels[row, transposed] = mu
                                labels[row, 1 - transposed] = nu
                                labels[row, 2] = is_mirrored
                                row += 1
