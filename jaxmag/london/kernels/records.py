"""The records that the kernels read. They hold only flat arrays, which is what Numba can take.

An array named `first_...` has one more entry than there are items: item k owns the range from
`first_...[k]` up to `first_...[k + 1]`.
"""

from typing import NamedTuple

from jaxmag.london.arrays import Complexes, Integers, Reals


class Shells(NamedTuple):
    """The generally contracted shells of a basis.

    The functions of a shell run over its contractions, and within each over its components: the
    2l + 1 solid harmonics, or the Cartesian monomials. The last three arrays are indexed by l.
    """

    atoms: Integers  # (shell,)
    angular_momenta: Integers  # (shell,)
    n_contractions: Integers  # (shell,)
    first_primitive: Integers  # (shell + 1,)
    first_function: Integers  # (shell + 1,)
    exponents: Reals  # (primitive,)
    coefficients: Reals  # (primitive, contraction), with the norms included; padded with zeros
    n_components: Integers  # (l,)
    cart2sph: Reals  # (l, component, monomial): each component as a sum of monomials
    powers: Integers  # (l, monomial, axis)


class Distributions(NamedTuple):
    """Real charge distributions, as linear combinations of Hermite Gaussians.

    They come in groups, most often one for each pair of shells. A group is a `matrix`, with a row
    for each distribution and columns over (primitive, part, Hermite function). A primitive here is
    the product of two primitive Gaussians. Its centre is complex in a field, and then the real and
    the imaginary part of each Hermite function count as two real functions.

    Groups are sorted by `orders`, and then by `n_parts`.
    """

    orders: Integers  # (group,): the highest t + u + v of its Hermite functions
    n_parts: Integers  # (group,): 1 if its centres are real, and else 2
    first_primitive: Integers  # (group + 1,)
    first_row: Integers  # (group + 1,)
    first_coefficient: Integers  # (group + 1,)
    exponents: Reals  # (primitive,): p = a + b
    centres: Complexes  # (primitive, axis)
    dampings: Reals  # (primitive,): the London phases scale its integrals by exp(-damping)
    bounds: Reals  # (primitive,): an estimate of the size of its integrals, for screening
    coefficients: Reals  # the matrices of all groups, flattened
    labels: Integers  # (row, 3): its functions mu and nu, and 1 if it stands for (nu, mu) as well

    def matrix(self, group: int) -> Reals:
        """The group's coefficients, as (row, primitive and part and Hermite function)."""
        flat = self.coefficients[self.first_coefficient[group] : self.first_coefficient[group + 1]]
        n_rows = self.first_row[group + 1] - self.first_row[group]
        return flat.reshape(n_rows, -1)
