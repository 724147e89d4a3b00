"""Products of London orbitals, fitting functions and nuclei, all as sums of Hermite Gaussians.

Primitives with the exponents a and b on the centres A and B have a product with the exponent
p = a + b. Their London phases leave the plane wave exp(i k.r), with k = field x (A - B) / 2. That
moves the product's centre to P = (a A + b B + i k / 2) / p, and damps it by exp(-k^2 / 4p).
It also leaves the constant phase exp(i k.Re P), which the kernel forms from k = 2p Im P.
"""

import functools
from typing import TypeAlias

import numpy as np

from jaxmag.london.arrays import Integers, Reals, cross_matrix
from jaxmag.london.basis_sets.gaussians import Basis, unit_basis
from jaxmag.london.kernels.expansion import expand_products
from jaxmag.london.kernels.indices import hermite_count
from jaxmag.london.kernels.records import Distributions

# Spherical Gaussian charges on one atom: the atom, and the exponent and the charge of each.
Cloud: TypeAlias = tuple[int, tuple[tuple[float, float], ...]]

# Tuned: a product of primitives with a smaller bound is left out. The bound ignores the damping,
# since exchange integrals undo it.
_NEGLIGIBLE = 1e-15
_NUCLEAR_EXPONENT = 1e30  # a Gaussian this narrow is a point
_NUCLEAR_BOUND = 1e3  # above any nuclear charge


def _offsets(sizes: Integers) -> Integers:
    """Where each of some consecutive ranges starts, and where the last one ends."""
    return np.concatenate([[0], np.cumsum(sizes)])


@functools.lru_cache(maxsize=32)
def _lower_triangle(basis: Basis) -> tuple[Integers, Integers]:
    """All pairs i >= j of the primitives of a basis."""
    i, j = np.tril_indices(len(basis.shell_of_primitive))
    return i.astype(np.int64), j.astype(np.int64)


def _screening_bounds(
    left: Basis, right: Basis, i: Integers, j: Integers, distance: Reals
) -> Reals:
    """An estimate of the size of the integrals of each product of the primitives `i` and `j`."""
    a = left.shells.exponents[i]
    b = right.shells.exponents[j]
    p = a + b
    la = left.shells.angular_momenta[left.shell_of_primitive[i]]
    lb = right.shells.angular_momenta[right.shell_of_primitive[j]]
    largest_a = np.abs(left.shells.coefficients).max(axis=1)[i]
    largest_b = np.abs(right.shells.coefficients).max(axis=1)[j]

    charge = largest_a * largest_b * (np.pi / p) ** 1.5
    decay = np.exp(-a * b / p * distance**2)
    room_for_derivative = (1.0 + p) ** 0.75
    # Each polynomial is taken one width beyond the product's centre.
    width = p**-0.5
    polynomial_a = (b / p * distance + width) ** la
    polynomial_b = (a / p * distance + width) ** lb
    return charge * (decay * room_for_derivative) * (polynomial_a * polynomial_b)


class Products:
    """The products of two sets of functions that survive the screening at one geometry.

    They are grouped by their pair of shells. `shell_pairs` is (group, 2), and `primitive_pairs` is
    (primitive, 2). The other arrays are those of `Distributions`.
    """

    def __init__(
        self, left: Basis, right: Basis, i: Integers, j: Integers, positions: Reals, field: Reals
    ) -> None:
        """`i` and `j` list the candidate pairs, of a primitive of `left` and one of `right`."""
        self.left = left
        self.right = right
        self.positions = positions
        self.field = field

        shell_a = left.shell_of_primitive[i]
        shell_b = right.shell_of_primitive[j]
        centre_a = positions[left.shells.atoms[shell_a]]
        centre_b = positions[right.shells.atoms[shell_b]]
        a = left.shells.exponents[i]
        b = right.shells.exponents[j]
        p = a + b
        k = 0.5 * (centre_a - centre_b) @ cross_matrix(field).T
        centres = (a[:, None] * centre_a + b[:, None] * centre_b + 0.5j * k) / p[:, None]
        dampings = (k**2).sum(axis=1) / (4.0 * p)
        orders = left.shells.angular_momenta[shell_a] + right.shells.angular_momenta[shell_b]
        n_parts = np.where(k.any(axis=1), 2, 1)
        bounds = _screening_bounds(left, right, i, j, np.linalg.norm(centre_a - centre_b, axis=1))

        ranked = np.lexsort((shell_b, shell_a, n_parts, orders))  # the last key counts most
        kept = ranked[bounds[ranked] > _NEGLIGIBLE]
        self.primitive_pairs = np.stack([i[kept], j[kept]], axis=1)
        self.exponents = p[kept]
        self.centres = centres[kept].astype(complex)
        self.dampings = dampings[kept]
        self.bounds = bounds[kept]

        # A group starts wherever the pair of shells changes.
        pair_numbers = (shell_a * len(right.shells.atoms) + shell_b)[kept]
        group_starts = np.flatnonzero(np.diff(pair_numbers, prepend=-1))
        leaders = kept[group_starts]
        self.first_primitive = np.append(group_starts, len(kept))
        self.shell_pairs = np.stack([shell_a[leaders], shell_b[leaders]], axis=1)
        self.orders = orders[leaders]
        self.n_parts = n_parts[leaders]

    @classmethod
    def of_pairs(cls, basis: Basis, positions: Reals, field: Reals) -> "Products":
        """The products conj(mu) nu of the London orbitals of a basis."""
        i, j = _lower_triangle(basis)
        return cls(basis, basis, i, j, positions, field)

    @classmethod
    def of_functions(cls, basis: Basis, positions: Reals, atoms: range) -> "Products":
        """The real functions that a basis has on `atoms`, as their products with the constant 1."""
        atom_of_primitive = basis.shells.atoms[basis.shell_of_primitive]
        chosen = np.flatnonzero(np.isin(atom_of_primitive, atoms))
        constants = unit_basis(len(positions))
        no_field = np.zeros(3)
        return cls(basis, constants, chosen, atom_of_primitive[chosen], positions, no_field)

    @property
    def _paired(self) -> bool:
        return self.left is self.right

    def _rows_of_groups(self, n_derivatives: int) -> Integers:
        """How many distributions `expand_products` makes of each pair of shells."""
        shell_a, shell_b = self.shell_pairs.T
        functions_a = np.diff(self.left.shells.first_function)[shell_a]
        functions_b = np.diff(self.right.shells.first_function)[shell_b]
        n_pairs = functions_a * functions_b
        same_shell = self._paired & (shell_a == shell_b)
        if not n_derivatives:
            n_triangular = functions_a * (functions_a + 1) // 2
            return np.where(same_shell, n_triangular, n_pairs * self.n_parts)
        if not self._paired:
            return n_pairs * n_derivatives
        n_sides = np.where(same_shell, 1, 2)
        return n_pairs * n_sides * n_derivatives * 2

    def expand(self, n_derivatives: int = 0) -> Distributions:
        """The products in their real form, or their first 3 or 6 derivatives.

        The derivatives conj(d mu) nu come for both orders of a pair, with rows over (pair,
        derivative, real or imaginary part). Those of single functions are real, and have no parts.

        The field enters through the phase of the whole product. Each order of a pair holds half of
        that derivative, so that, as for a centre, conj(d mu) nu and its adjoint sum to the whole.
        """
        orders = self.orders + (1 if n_derivatives else 0)
        n_rows = self._rows_of_groups(n_derivatives)
        n_columns = np.diff(self.first_primitive) * self.n_parts * hermite_count(orders)
        first_coefficient = _offsets(n_rows * n_columns)
        distributions = Distributions(
            orders=orders,
            n_parts=self.n_parts,
            first_primitive=self.first_primitive,
            first_row=_offsets(n_rows),
            first_coefficient=first_coefficient,
            exponents=self.exponents,
            centres=self.centres,
            dampings=self.dampings,
            bounds=self.bounds,
            coefficients=np.zeros(first_coefficient[-1]),
            labels=np.zeros((n_rows.sum(), 3), np.int64),
        )
        expand_products(
            self.left.shells,
            self.right.shells,
            self.shell_pairs,
            self.primitive_pairs,
            self.positions,
            self.field,
            self._paired,
            n_derivatives,
            distributions,
        )
        return distributions


def gaussian_charges(positions: Reals, clouds: list[Cloud]) -> Distributions:
    """A row with a unit point charge for each atom, and one more for the sum of any `clouds`."""
    terms = [(atom, _NUCLEAR_EXPONENT, 1.0) for atom in range(len(positions))]
    for atom, gaussians in clouds:
        terms += [(atom, exponent, charge) for exponent, charge in gaussians]
    atoms, exponents, charges = map(np.array, zip(*terms, strict=True))

    n_groups = len(positions) + (1 if clouds else 0)
    first_primitive = np.append(np.arange(n_groups), len(terms))
    labels = np.zeros((n_groups, 3), np.int64)
    labels[:, 0] = np.arange(n_groups)
    return Distributions(
        orders=np.zeros(n_groups, np.int64),
        n_parts=np.ones(n_groups, np.int64),
        first_primitive=first_primitive,
        first_row=np.arange(n_groups + 1),
        first_coefficient=first_primitive,
        exponents=exponents,
        centres=positions[atoms].astype(complex),
        dampings=np.zeros(len(terms)),
        bounds=np.full(len(terms), _NUCLEAR_BOUND),
        coefficients=charges * (exponents / np.pi) ** 1.5,
        labels=labels,
    )
