"""Coulomb integrals over Hermite Gaussians: the R integrals of McMurchie and Davidson (1978).

Two Hermite Gaussians with exponents p and q, on the centres P and Q, have the integral

    (tuv|t'u'v') = (-1)^(t' + u' + v') R^0_(t+t', u+u', v+v').

With alpha = pq / (p + q), the recursion starts from the Boys function, and is alike on each axis:

    R^n_000 = 2 pi^(5/2) / (pq sqrt(p + q)) (-2 alpha)^n F_n(alpha (P - Q)^2),
    R^n_(t+1, u, v) = (P - Q)_x R^(n+1)_tuv + t R^(n+1)_(t-1, u, v).

For speed, a batch of the bra's primitives is worked on side by side. They are the "lanes" of every
inner loop, and the fastest axis of every work array. Those arrays are flat and real, and their
indices are unsigned, since a test for negative ones would keep the loops from vectorising.

If both P and Q are complex, the integrals of the real and imaginary parts also need R with the
conjugate of Q. That takes a second set of lanes.
"""

import math

import numpy as np
from numpy import uint64

from jaxmag.london.arrays import Complexes, Integers, Reals
from jaxmag.london.kernels import indices
from jaxmag.london.kernels.boys import MAX_ORDER, boys
from jaxmag.london.kernels.compiled import inlined, kernel
from jaxmag.london.kernels.indices import hermite_index, hermite_orders
from jaxmag.london.kernels.records import Distributions

_NEGLIGIBLE = 1e-16  # tuned: two primitives are skipped if the product of their bounds is less

_hermite_count = inlined(indices.hermite_count)

# For each Hermite function: the axis along which the recursion reaches it (its first with an order
# above zero), the functions that are one and two lower on that axis, and the factor of the latter.
_ORDERS = hermite_orders(MAX_ORDER)
_AXIS = (_ORDERS > 0).argmax(axis=1)
_UNIT_STEP = np.eye(3, dtype=int)[_AXIS]
_ONE_LOWER = hermite_index(np.maximum(_ORDERS - _UNIT_STEP, 0))
_TWO_LOWER = hermite_index(np.maximum(_ORDERS - 2 * _UNIT_STEP, 0))
_FACTOR = np.maximum(_ORDERS[np.arange(len(_ORDERS)), _AXIS] - 1.0, 0.0)

# For a function of the ket and one of the bra: the index of (t + t', u + u', v + v'), and the sign.
_ONE_SIDE = hermite_orders(MAX_ORDER // 2)
_INDEX_OF_SUM = hermite_index(_ONE_SIDE[:, None] + _ONE_SIDE)
_KET_SIGN = (-1.0) ** _ORDERS.sum(axis=1)


@inlined
def _start_recursion(
    bra: Distributions,
    first_primitive: int,
    bra_damping_factors: Reals,
    ket: Distributions,
    k: int,
    order: int,
    n_sets: int,
    boys_values: Complexes,
    seeds: Reals,
    separations: Reals,
) -> None:
    """Fill seeds[n, part, lane] with R^n_000, and separations[axis, part, lane] with P - Q.

    P runs over the batch from `first_primitive` on, and Q is the ket's primitive `k`.
    """
    n_primitives = len(bra_damping_factors)
    n_lanes = n_sets * n_primitives
    q = ket.exponents[k]
    ket_damping_factor = math.exp(-ket.dampings[k])
    for primitive in range(n_primitives):
        b = first_primitive + primitive
        if bra.bounds[b] * ket.bounds[k] < _NEGLIGIBLE:
            for lane in range(primitive, n_lanes, n_primitives):
                for row in range(2 * order + 2):
                    seeds[uint64(row * n_lanes + lane)] = 0.0
                for row in range(6):
                    separations[uint64(row * n_lanes + lane)] = 0.0
            continue

        p = bra.exponents[b]
        alpha = p * q / (p + q)
        prefactor = 2.0 * math.pi**2.5 / (p * q * math.sqrt(p + q))
        for conjugated in range(n_sets):
            lane = primitive + conjugated * n_primitives
            distance_squared = 0j
            for axis in range(3):
                centre = ket.centres[k, axis]
                separation = bra.centres[b, axis] - (centre.conjugate() if conjugated else centre)
                distance_squared += separation * separation
                separations[uint64(2 * axis * n_lanes + lane)] = separation.real
                separations[uint64((2 * axis + 1) * n_lanes + lane)] = separation.imag

            damping = bra.dampings[b] + ket.dampings[k]
            damping_factor = bra_damping_factors[primitive] * ket_damping_factor
            boys(order, alpha * distance_squared, damping, damping_factor, boys_values)
            factor = prefactor
            for n in range(order + 1):
                seeds[uint64(2 * n * n_lanes + lane)] = factor * boys_values[n].real
                seeds[uint64((2 * n + 1) * n_lanes + lane)] = factor * boys_values[n].imag
                factor *= -2.0 * alpha


@kernel
def _recur(
    order: int,
    n_lanes: int,
    is_complex: bool,
    seeds: Reals,
    separations: Reals,
    r_real: Reals,
    r_imag: Reals,
) -> None:
    """Fill r_real and r_imag [Hermite function, lane] with R^0_tuv, by the recursion in n.

    R^n overwrites R^(n+1) from the highest function down, since each needs only lower ones.
    """
    width = uint64(n_lanes)
    for n in range(order, -1, -1):
        for function in range(_hermite_count(order - n) - 1, 0, -1):
            here = uint64(function * n_lanes)
            one_lower = uint64(_ONE_LOWER[function] * n_lanes)
            two_lower = uint64(_TWO_LOWER[function] * n_lanes)
            real_row = uint64(2 * _AXIS[function] * n_lanes)
            imag_row = uint64((2 * _AXIS[function] + 1) * n_lanes)
            factor = _FACTOR[function]
            if is_complex:
                for lane in range(width):
                    one_real = r_real[one_lower + lane]
                    one_imag = r_imag[one_lower + lane]
                    x_real = separations[real_row + lane]
                    x_imag = separations[imag_row + lane]
                    two_real = r_real[two_lower + lane]
                    two_imag = r_imag[two_lower + lane]
                    r_real[here + lane] = one_real * x_real - one_imag * x_imag + factor * two_real
                    r_imag[here + lane] = one_real * x_imag + one_imag * x_real + factor * two_imag
            else:
                for lane in range(width):
                    raised = r_real[one_lower + lane] * separations[real_row + lane]
                    r_real[here + lane] = raised + factor * r_real[two_lower + lane]

        real_row = uint64(2 * n * n_lanes)
        imag_row = uint64((2 * n + 1) * n_lanes)
        for lane in range(width):
            seed_real = seeds[real_row + lane]
            seed_imag = seeds[imag_row + lane]
            r_real[lane] = seed_real
            r_imag[lane] = seed_imag


@kernel
def _separate_ket_parts(n_functions: int, n_primitives: int, r_real: Reals, r_imag: Reals) -> None:
    """Turn the two sets of lanes from integrals with a ket f and conj(f) into those with its parts.

    Re f = (f + conj(f)) / 2 goes to the first set, and Im f = (f - conj(f)) / 2i to the second.
    """
    for function in range(n_functions):
        first_set = uint64(2 * function * n_primitives)
        second_set = uint64((2 * function + 1) * n_primitives)
        for lane in range(uint64(n_primitives)):
            plain_real = r_real[first_set + lane]
            plain_imag = r_imag[first_set + lane]
            conjugate_real = r_real[second_set + lane]
            conjugate_imag = r_imag[second_set + lane]
            r_real[first_set + lane] = 0.5 * (plain_real + conjugate_real)
            r_imag[first_set + lane] = 0.5 * (plain_imag + conjugate_imag)
            r_real[second_set + lane] = 0.5 * (plain_imag - conjugate_imag)
            r_imag[second_set + lane] = 0.5 * (conjugate_real - plain_real)


@kernel
def hermite_integrals(
    bra: Distributions,
    first_group: int,
    end_group: int,
    ket: Distributions,
    n_ket_groups: int,
    targets: Integers,
    out: Reals,
) -> None:
    """Coulomb integrals between the ket's distributions and a batch of the bra's Hermite functions.

    The batch is the groups `first_group:end_group`, which must agree in order and in parts. Only
    the first `n_ket_groups` of the ket are used. The integrals of its row r go to the two rows
    `targets[r]` of `out`, whose columns are those of the batch's matrices, side by side.
    """
    first_primitive = bra.first_primitive[first_group]
    n_primitives = bra.first_primitive[end_group] - first_primitive
    bra_order = bra.orders[first_group]
    bra_parts = bra.n_parts[first_group]
    bra_functions = _hermite_count(bra_order)
    columns_per_primitive = bra_parts * bra_functions
    n_columns = n_primitives * columns_per_primitive

    # Work arrays, large enough for every group of the ket. A "term" is a column of its matrix.
    max_rows = 0
    max_terms = 0
    max_order = bra_order
    for group in range(n_ket_groups):
        n_rows = ket.first_row[group + 1] - ket.first_row[group]
        n_terms = (ket.first_coefficient[group + 1] - ket.first_coefficient[group]) // n_rows
        max_rows = max(max_rows, n_rows)
        max_terms = max(max_terms, n_terms)
        max_order = max(max_order, bra_order + ket.orders[group])
    max_lanes = 2 * n_primitives
    r_real = np.empty(_hermite_count(max_order) * max_lanes)  # [Hermite function, lane]
    r_imag = np.empty(_hermite_count(max_order) * max_lanes)
    seeds = np.empty((max_order + 1) * 2 * max_lanes)  # [n, part, lane]
    separations = np.empty(3 * 2 * max_lanes)  # [axis, part, lane]
    by_term = np.empty(max_terms * n_columns)  # [ket's term, bra's part, function, primitive]
    by_row = np.empty(max_rows * n_columns)  # [ket's row, bra's part, function, primitive]
    boys_values = np.empty(max_order + 1, np.complex128)
    damping_factors = np.empty(n_primitives)
    for primitive in range(n_primitives):
        damping_factors[primitive] = math.exp(-bra.dampings[first_primitive + primitive])

    for group in range(n_ket_groups):
        ket_parts = ket.n_parts[group]
        ket_functions = _hermite_count(ket.orders[group])
        order = bra_order + ket.orders[group]
        is_complex = bra_parts + ket_parts > 2
        n_sets = 2 if bra_parts + ket_parts == 4 else 1
        n_lanes = n_sets * n_primitives

        term = 0
        for k in range(ket.first_primitive[group], ket.first_primitive[group + 1]):
            _start_recursion(
                bra,
                first_primitive,
                damping_factors,
                ket,
                k,
                order,
                n_sets,
                boys_values,
                seeds,
                separations,
            )
            _recur(order, n_lanes, is_complex, seeds, separations, r_real, r_imag)
            if n_sets == 2:
                _separate_ket_parts(_hermite_count(order), n_primitives, r_real, r_imag)

            # Copy (tuv|t'u'v') from R. Its imaginary part belongs to the bra if that is complex,
            # and else to the ket.
            for ket_part in range(ket_parts):
                first_lane = ket_part * (n_lanes - n_primitives)
                for j in range(ket_functions):
                    sign = _KET_SIGN[j]
                    for bra_part in range(bra_parts):
                        is_imaginary = bra_part == 1 or (ket_part == 1 and n_sets == 1)
                        for i in range(bra_functions):
                            source = uint64(_INDEX_OF_SUM[j, i] * n_lanes + first_lane)
                            column = (bra_part * bra_functions + i) * n_primitives
                            target = uint64(term * n_columns + column)
                            if is_imaginary:
                                for lane in range(uint64(n_primitives)):
                                    by_term[target + lane] = sign * r_imag[source + lane]
                            else:
                                for lane in range(uint64(n_primitives)):
                                    by_term[target + lane] = sign * r_real[source + lane]
                    term += 1

        # One matrix product with the ket's E coefficients sums over its primitives.
        first_row = ket.first_row[group]
        n_rows = ket.first_row[group + 1] - first_row
        flat = ket.coefficients[ket.first_coefficient[group] : ket.first_coefficient[group + 1]]
        uncontracted = by_term[: term * n_columns].reshape(term, n_columns)
        contracted = by_row[: n_rows * n_columns].reshape(n_rows, n_columns)
        np.dot(flat.reshape(n_rows, term), uncontracted, contracted)

        # In `out`, the primitive is the slowest index of a row.
        for row in range(n_rows):
            out_row = uint64(targets[first_row + row, 0])
            mirror_row = uint64(targets[first_row + row, 1])
            for primitive in range(n_primitives):
                for i in range(columns_per_primitive):
                    value = by_row[uint64(row * n_columns + i * n_primitives + primitive)]
                    out[out_row, uint64(primitive * columns_per_primitive + i)] = value
            if mirror_row != out_row:
                for out_column in range(uint64(n_columns)):
                    out[mirror_row, out_column] = out[out_row, out_column]
