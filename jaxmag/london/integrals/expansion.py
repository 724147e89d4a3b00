"""The kernel that expands products of Gaussians in Hermite functions, after McMurchie and Davidson
(1978).

Moving a function along axis c changes it by (-d/dr_c - i (rho x B)_c / 2), applied under its phase,
with rho measured from its centre. The full derivative also turns the function's constant phase,
which the orbital coefficients absorb, so it is left out of all integrals.
"""

import cmath
from typing import TYPE_CHECKING

import numpy as np

from jaxmag.london.arrays import Complexes, Integers, Reals
from jaxmag.london.basis_sets.gaussians import Shells
from jaxmag.london.compiled import kernel

if TYPE_CHECKING:
    from jaxmag.london.integrals.distributions import Distributions

# The tables of a pair of primitives: the product, that times the first's rho, and each polynomial
# differentiated.
_VALUE, _RAISED, _FIRST_LOWERED, _SECOND_LOWERED, _TABLES = 0, 1, 4, 7, 10


@kernel
def line_expansion(
    first: int,
    second: int,
    from_first: complex,
    from_second: complex,
    exponent: float,
    table: Complexes,
) -> None:
    """Fill table[i, j, t] with the coefficient of Hermite order t in (x - A)^i (x - B)^j, up to the
    given powers.
    """
    half = 0.5 / exponent
    for i in range(first + 1):
        for j in range(second + 1):
            k, m, shift = (i, j - 1, from_second) if j else (i - 1, j, from_first)
            for t in range(i + j + 1):
                value = 1.0 + 0j if i + j == 0 else 0j
                if t > 0:
                    value += half * table[k, m, t - 1]
                if t < i + j:
                    value += shift * table[k, m, t]
                if t + 1 < i + j:
                    value += (t + 1) * table[k, m, t + 1]
                table[i, j, t] = value


@kernel
def _space_expansion(
    left: Shells, right: Shells, la: int, lb: int, lines: Complexes, tables: Complexes
) -> None:
    """Add up tables[table, first's function, second's function, Hermite order] from the `lines`
    along the axes.
    """
    powers = np.empty((2, 3), np.int64)
    for m in range(left.sizes[la]):
        for n in range(right.sizes[lb]):
            for one in range((la + 1) * (la + 2) // 2):
                for two in range((lb + 1) * (lb + 2) // 2):
                    weight = left.angular[la, m, one] * right.angular[lb, n, two]
                    for table in range(len(tables) if weight else 0):
                        for axis in range(3):
                            powers[0, axis], powers[1, axis] = (
                                left.powers[la, one, axis],
                                right.powers[lb, two, axis],
                            )
                        factor, axis = weight, (table - 1) % 3
                        if table >= _FIRST_LOWERED:
                            side = 1 if table >= _SECOND_LOWERED else 0
                            factor *= powers[side, axis]
                            powers[side, axis] -= 1
                        elif table >= _RAISED:
                            powers[0, axis] += 1
                        for t in range(powers[0, 0] + powers[1, 0] + 1 if factor else 0):
                            x = factor * lines[0, powers[0, 0], powers[1, 0], t]
                            for u in range(powers[0, 1] + powers[1, 1] + 1):
                                xy = x * lines[1, powers[0, 1], powers[1, 1], u]
                                for v in range(powers[0, 2] + powers[1, 2] + 1):
                                    total, tail = t + u + v, u + v
                                    h = (
                                        total * (total + 1) * (total + 2) // 6
                                        + tail * (tail + 1) // 2
                                        + v
                                    )
                                    tables[table, m, n, h] += (
                                        xy * lines[2, powers[0, 2], powers[1, 2], v]
                                    )


@kernel
def _change_weights(
    a: float, b: float, first: Reals, second: Reals, field: Reals, weights: Complexes
) -> None:
    """Fill weights[side, change, table] with the combination of tables that differentiates that
    side of a product.
    """
    weights.fill(0.0)
    for c in range(3):
        d, e = (c + 1) % 3, (c + 2) % 3
        for side in range(2):
            turn = 0.5j - 1j * side
            weights[side, c, _FIRST_LOWERED + 3 * side + c] = -1.0
            weights[side, c, _RAISED + c] = 2.0 * (b if side else a)
            weights[side, c, _RAISED + d] = turn * field[e]
            weights[side, c, _RAISED + e] = -turn * field[d]
            # The field enters through the phase alone: i (A - B) x r / 2, of which each side takes
            # half.
            weights[side, 3 + c, _RAISED + e] = 0.25j * (first[d] - second[d])
            weights[side, 3 + c, _RAISED + d] = -0.25j * (first[e] - second[e])
            weights[side, 3 + c, _VALUE] = 0.25j * (second[e] * first[d] - second[d] * first[e])
        for axis in range(3):  # the second's rho is the first's plus A - B
            weights[1, c, _VALUE] += weights[1, c, _RAISED + axis] * (first[axis] - second[axis])


@kernel
def _add_real_part(
    factor: complex, function: Complexes, parts: int, row: Reals, start: int
) -> None:
    """Add Re(factor * sum of function[h] times Hermite function h) to a row."""
    count = len(function)
    for h in range(count):
        value = factor * function[h]
        row[start + h] += value.real
        if parts == 2:
            row[start + count + h] -= value.imag


@kernel
def expand(
    left: Shells,
    right: Shells,
    shells: Integers,
    primitives: Integers,
    positions: Reals,
    field: Reals,
    paired: bool,
    changes: int,
    out: "Distributions",
) -> None:
    """Fill the coefficients and labels of `out`, as `Products.expand` lays them out."""
    weights = np.zeros((2, 6, _TABLES), np.complex128)
    for group in range(len(shells)):
        s, t = shells[group, 0], shells[group, 1]
        la, lb, order, parts = (
            left.momenta[s],
            right.momenta[t],
            out.orders[group],
            out.parts[group],
        )
        ma, mb, count = (
            left.sizes[la],
            right.sizes[lb],
            (order + 1) * (order + 2) * (order + 3) // 6,
        )
        first, second, same = positions[left.atoms[s]], positions[right.atoms[t]], paired and s == t
        flat = out.coefficients[out.first_coefficient[group] : out.first_coefficient[group + 1]]
        matrix, labels = (
            flat.reshape(out.first_row[group + 1] - out.first_row[group], -1),
            out.labels[out.first_row[group] :],
        )
        sides, planes = (
            (2 if paired and not same else 1, 2 if paired else 1) if changes else (1, parts)
        )
        lines, function = (
            np.zeros((3, la + 2, lb + 1, la + lb + 2), np.complex128),
            np.zeros(count, np.complex128),
        )
        tables = np.zeros((_TABLES if changes else 1, ma, mb, count), np.complex128)

        for twice in range(2 * out.first_primitive[group], 2 * out.first_primitive[group + 1]):
            slot, swap = twice // 2, twice % 2
            i, j = primitives[slot, swap], primitives[slot, 1 - swap]
            # within one shell, both orders of two primitives share a slot
            if swap and (not same or i == j):
                continue
            a, b, phase = left.exponents[i], right.exponents[j], 0j
            for axis in range(3):
                centre = out.centres[slot, axis]
                phase += (
                    2j * (a + b) * centre.real * centre.imag
                    - a * b / (a + b) * (first[axis] - second[axis]) ** 2
                )
                line_expansion(
                    order - lb, lb, centre - first[axis], centre - second[axis], a + b, lines[axis]
                )
            tables.fill(0.0)
            _space_expansion(left, right, la, lb, lines, tables)
            _change_weights(a, b, first, second, field, weights)
            scale, start, row = (
                cmath.exp(phase),
                (slot - out.first_primitive[group]) * parts * count,
                0,
            )

            for one in range(left.columns[s] * ma):
                for two in range(one + 1 if same and not changes else right.columns[t] * mb):
                    factor = scale * (left.weights[i, one // ma] * right.weights[j, two // mb])
                    mu, nu = left.first_function[s] + one, right.first_function[t] + two
                    for side in range(sides):
                        for change in range(max(1, changes)):
                            function.fill(0.0)
                            for table in range(len(tables)):
                                weight = weights[side, change, table] if changes else 1.0 + 0j
                                for h in range(count if weight != 0.0 else 0):
                                    function[h] += weight * tables[table, one % ma, two % mb, h]
                            for plane in range(planes):
                                # Re and Im, of the conjugate if the second was differentiated
                                if changes:
                                    pick, flipped = (
                                        (1j if side else -1j) if plane else 1.0 + 0j,
                                        side,
                                    )
                                else:  # Re + Im and Re - Im
                                    pick, flipped = 1.0 + (1j if plane else -1j), plane
                                _add_real_part(pick * factor, function, parts, matrix[row], start)
                                labels[row, flipped], labels[row, 1 - flipped] = mu, nu
                                labels[row, 2] = paired and not changes and parts == 1
                                row += 1
