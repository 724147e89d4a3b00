"""What Hartree-Fock and MP2 ask of the two-electron integrals, be they exact or fitted.

Orbitals come in sets, each an array (functions, orbitals): one set for RHF, and one for each spin
for UHF. A density is sum_i |i><i|, and the potential of densities D is G_s = weight sum_t J[D_t] -
K[D_s].
"""

import abc
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxmag.london.arrays import Complexes, Reals, adjoint
from jaxmag.london.integrals.system import Changes


class Correlation(NamedTuple):
    """The weights of the integrals in a correlation energy.

    That part is sum_s tr(densities[s] G_s) + 2 Re sum_st conj(amplitudes[s][t][j, b, a, i]) (a i|b
    j), with a and i in set s, and a and b among the `virtuals`.
    """

    densities: list[Complexes]
    amplitudes: list[list[Complexes]]
    virtuals: list[Complexes]


class Repulsion(abc.ABC):
    @abc.abstractmethod
    def potential(self, densities: Sequence[Complexes]) -> list[Complexes]:
        """G of any Hermitian densities."""

    def potential_of(self, occupied: Sequence[Complexes]) -> list[Complexes]:
        """G of a determinant."""
        return self.potential([one @ adjoint(one) for one in occupied])

    @abc.abstractmethod
    def slices(
        self, bras: Sequence[tuple[Complexes, Complexes]], third: Complexes, occupied: Complexes
    ) -> Iterator[list[Complexes]]:
        """For each occupied orbital j in turn, the integrals (p q|r j) as arrays [r, p, q], one for
        each of `bras`.
        """

    @abc.abstractmethod
    def differentiate(
        self, changes: Changes, occupied: Sequence[Complexes], correlation: Correlation | None
    ) -> tuple[Complexes, Reals]:
        """At fixed coefficients, the derivatives of G applied to the orbitals of all sets, and
        those of `correlation`.

        The shapes are (perturbations, functions, orbitals) and (perturbations,).
        """


def transform(matrices: Complexes, left: Complexes, right: Complexes) -> Complexes:
    """left^H matrices right, the narrower side first."""
    if right.shape[1] <= left.shape[1]:
        return adjoint(left) @ np.tensordot(matrices, right, axes=1)
    return np.tensordot(adjoint(left) @ matrices, right, axes=1)


def set_of_each(occupied: Sequence[Complexes]) -> np.ndarray:
    """The set of each orbital, once the sets stand side by side."""
    return np.repeat(np.arange(len(occupied)), [one.shape[1] for one in occupied])
