"""The kernel of all Coulomb integrals: the potentials of a batch of Hermite functions at a list of
distributions.

The batch's primitives are the lanes of every inner loop, and the sum over a distribution's
primitives is one matrix product. Indices in the inner loops are unsigned, since a test for negative
ones would keep them from vectorising.
"""

import math

import numpy as np
from numpy import uint64

from jaxmag.london.arrays import Integers, Reals
from jaxmag.london.basis_sets.harmonics import hermite_index, hermite_orders
from jaxmag.london.compiled import kernel
from jaxmag.london.integrals.boys import MAX_ORDER, boys
from jaxmag.london.integrals.distributions import Distributions

_NEGLIGIBLE = 1e-16  # of the product of two primitives' bounds
_ORDERS = hermite_orders(MAX_ORDER)
# The recursion lowers each order along its first axis that is not zero: by one, and by two with a
# factor.
_AXIS = (_ORDERS > 0).argmax(axis=1)
_FACTOR = np.maximum(_ORDERS[np.arange(len(_ORDERS)), _AXIS] - 1.0, 0.0)
_ONCE, _TWICE = (
    hermite_index(np.maximum(_ORDERS - k * np.eye(3, dtype=int)[_AXIS], 0)) for k in (1, 2)
)
_SUMS = hermite_index(hermite_orders(MAX_ORDER // 2)[:, None] + hermite_orders(MAX_ORDER // 2))
_SIGNS = (-1.0) ** _ORDERS.sum(axis=1)


@kernel
def _recur(
    order: int,
    lanes: int,
    complex_: bool,
    seeds: Reals,
    apart: Reals,
    real: Reals,
    imaginary: Reals,
) -> None:
    """R_tuv from its `seeds` (-2 alpha)^n F_n and the vectors `apart`, with real and imaginary rows
    in turn.
    """
    width = uint64(lanes)
    for n in range(order, -1, -1):
        top = order - n
        for h in range((top + 1) * (top + 2) * (top + 3) // 6 - 1, 0, -1):
            here, once, twice = (
                uint64(h * lanes),
                uint64(_ONCE[h] * lanes),
                uint64(_TWICE[h] * lanes),
            )
            x, y, factor = (
                uint64(2 * _AXIS[h] * lanes),
                uint64((2 * _AXIS[h] + 1) * lanes),
                _FACTOR[h],
            )
            if complex_:
                for t in range(width):
                    a, b, c, d = real[once + t], imaginary[once + t], apart[x + t], apart[y + t]
                    e, f = real[twice + t], imaginary[twice + t]
                    real[here + t], imaginary[here + t] = (
                        a * c - b * d + factor * e,
                        a * d + b * c + factor * f,
                    )
            else:
                for t in range(width):
                    real[here + t] = real[once + t] * apart[x + t] + factor * real[twice + t]
        x, y = uint64(2 * n * lanes), uint64((2 * n + 1) * lanes)
        for t in range(width):
            real[t], imaginary[t] = seeds[x + t], seeds[y + t]


@kernel
def _split_orientations(count: int, size: int, real: Reals, imaginary: Reals) -> None:
    """Integrals with a ket (first lanes) and its conjugate (the rest) become those with its two
    parts.
    """
    for h in range(count):
        plus, minus = uint64(2 * h * size), uint64((2 * h + 1) * size)
        for t in range(uint64(size)):
            a, b, c, d = real[plus + t], imaginary[plus + t], real[minus + t], imaginary[minus + t]
            real[plus + t], imaginary[plus + t] = 0.5 * (a + c), 0.5 * (b + d)
            real[minus + t], imaginary[minus + t] = 0.5 * (b - d), 0.5 * (c - a)


@kernel
def potentials(
    bra: Distributions,
    first: int,
    last: int,
    ket: Distributions,
    groups: int,
    targets: Integers,
    out: Reals,
) -> None:
    """Coulomb integrals between the Hermite functions of the bra's groups `first:last`, and the
    ket's first `groups`.

    Those of the ket's row r go to the rows `targets[r]` of `out`, whose columns are those of the
    bra's matrices.
    """
    begin, bra_order, bra_parts = bra.first_primitive[first], bra.orders[first], bra.parts[first]
    size = bra.first_primitive[last] - begin
    bra_count = (bra_order + 1) * (bra_order + 2) * (bra_order + 3) // 6
    columns, most_rows, most_terms, top = size * bra_parts * bra_count, 0, 0, bra_order
    for group in range(groups):
        rows = ket.first_row[group + 1] - ket.first_row[group]
        terms = (ket.first_coefficient[group + 1] - ket.first_coefficient[group]) // rows
        most_rows, most_terms, top = (
            max(most_rows, rows),
            max(most_terms, terms),
            max(top, bra_order + ket.orders[group]),
        )
    room = (top + 1) * (top + 2) * (top + 3) // 6 * 2 * size
    real, imaginary, seeds, apart = (
        np.empty(room),
        np.empty(room),
        np.empty(4 * (top + 1) * size),
        np.empty(12 * size),
    )
    hermite, product = np.empty(most_terms * columns), np.empty(most_rows * columns)
    values, damped = np.empty(top + 1, np.complex128), np.empty(size)
    for t in range(size):
        damped[t] = math.exp(-bra.dampings[begin + t])

    for group in range(groups):
        ket_order, ket_parts = ket.orders[group], ket.parts[group]
        order, turns = bra_order + ket_order, 2 if bra_parts + ket_parts == 4 else 1
        ket_count, lanes, term = (
            (ket_order + 1) * (ket_order + 2) * (ket_order + 3) // 6,
            turns * size,
            0,
        )
        for k in range(ket.first_primitive[group], ket.first_primitive[group + 1]):
            q, ket_damped = ket.exponents[k], math.exp(-ket.dampings[k])
            for t in range(size):
                b = begin + t
                if bra.bounds[b] * ket.bounds[k] < _NEGLIGIBLE:
                    for lane in range(t, lanes, size):
                        for n in range(2 * order + 2):
                            seeds[uint64(n * lanes + lane)] = 0.0
                        for n in range(6):
                            apart[uint64(n * lanes + lane)] = 0.0
                    continue
                p = bra.exponents[b]
                alpha = p * q / (p + q)
                scale = 2.0 * math.pi**2.5 / (p * q * math.sqrt(p + q))
                for turn in range(turns):
                    lane, square = t + turn * size, 0j
                    for axis in range(3):
                        centre = ket.centres[k, axis]
                        step = bra.centres[b, axis] - (centre.conjugate() if turn else centre)
                        square += step * step
                        apart[uint64(2 * axis * lanes + lane)] = step.real
                        apart[uint64((2 * axis + 1) * lanes + lane)] = step.imag
                    boys(
                        order,
                        alpha * square,
                        bra.dampings[b] + ket.dampings[k],
                        damped[t] * ket_damped,
                        values,
                    )
                    factor = scale
                    for n in range(order + 1):
                        seeds[uint64(2 * n * lanes + lane)] = factor * values[n].real
                        seeds[uint64((2 * n + 1) * lanes + lane)] = factor * values[n].imag
                        factor *= -2.0 * alpha
            _recur(order, lanes, bra_parts + ket_parts > 2, seeds, apart, real, imaginary)
            if turns == 2:
                _split_orientations(
                    (order + 1) * (order + 2) * (order + 3) // 6, size, real, imaginary
                )

            for ket_part in range(ket_parts):
                for j in range(ket_count):
                    sign = _SIGNS[j]
                    for bra_part in range(bra_parts):
                        second = bra_part == 1 or (ket_part == 1 and turns == 1)
                        for i in range(bra_count):
                            source = uint64(_SUMS[j, i] * lanes + ket_part * (lanes - size))
                            target = uint64(term * columns + (bra_part * bra_count + i) * size)
                            if second:
                                for t in range(uint64(size)):
                                    hermite[target + t] = sign * imaginary[source + t]
                            else:
                                for t in range(uint64(size)):
                                    hermite[target + t] = sign * real[source + t]
                    term += 1

        rows, width = ket.first_row[group + 1] - ket.first_row[group], bra_parts * bra_count
        matrix = ket.coefficients[
            ket.first_coefficient[group] : ket.first_coefficient[group + 1]
        ].reshape(rows, term)
        np.dot(
            matrix,
            hermite[: term * columns].reshape(term, columns),
            product[: rows * columns].reshape(rows, columns),
        )
        for row in range(rows):
            one, two = (
                uint64(targets[ket.first_row[group] + row, 0]),
                uint64(targets[ket.first_row[group] + row, 1]),
            )
            for t in range(size):
                for i in range(width):
                    out[one, uint64(t * width + i)] = product[uint64(row * columns + i * size + t)]
            if two != one:
                for column in range(uint64(columns)):
                    out[two, column] = out[one, column]
