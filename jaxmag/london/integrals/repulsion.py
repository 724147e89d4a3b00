"""What Hartree-Fock and MP2 ask of the two-electron integrals, be they exact or fitted.

Orbitals are arrays (ao, mo), in a list with an entry for each spin. The density of a spin is
D = C C^H over its occupied orbitals, without the occupation. The effective potential is

    veff[s] = occupation * sum_t J[D_t] - K[D_s].
"""

import abc
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxmag.london.arrays import Complexes, Integers, Reals, adjoint
from jaxmag.london.integrals.system import IntegralDerivatives


class Correlation(NamedTuple):
    """The weights with which the two-electron integrals enter a correlation energy.

    That part of the energy is

        sum_s tr(densities[s] veff[s]) + 2 Re sum_st conj(amplitudes[s][t][j, b, a, i]) (a i|b j),

    where a and i have the spin s, b and j the spin t, and veff is that of the reference.
    """

    densities: list[Complexes]  # (ao, ao)
    amplitudes: list[list[Complexes]]
    virtual: list[Complexes]  # (ao, a)


class RepulsionDerivatives(NamedTuple):
    """Derivatives through the two-electron integrals alone, at fixed MO coefficients."""

    # (perturbation, ao, i): d veff times the occupied orbitals, those of all spins side by side
    veff_on_occupied: Complexes
    correlation_gradient: Reals  # (perturbation,): of a `Correlation`, or zero without one


class Repulsion(abc.ABC):
    """The two-electron integrals of a system."""

    @abc.abstractmethod
    def veff(self, densities: Sequence[Complexes]) -> list[Complexes]:
        """The effective potential of each spin, from any Hermitian density for each spin."""

    def veff_of_orbitals(self, occupied: Sequence[Complexes]) -> list[Complexes]:
        """The effective potential of each spin, in the determinant of these orbitals."""
        return self.veff([orbitals @ adjoint(orbitals) for orbitals in occupied])

    @abc.abstractmethod
    def ao2mo(
        self, bras: Sequence[tuple[Complexes, Complexes]], third: Complexes, occupied: Complexes
    ) -> Iterator[list[Complexes]]:
        """The MO integrals (p q|r j), for one `occupied` orbital j at a time.

        Each of `bras` holds the orbitals p and q, and `third` holds the orbitals r. Each item is a
        list with an array [r, p, q] for each of the bras.
        """

    @abc.abstractmethod
    def differentiate(
        self,
        derivatives: IntegralDerivatives,
        occupied: Sequence[Complexes],
        correlation: Correlation | None,
    ) -> RepulsionDerivatives:
        """Contract the derivatives of the integrals, which are never stored whole."""


def spin_of_orbitals(occupied: Sequence[Complexes]) -> Integers:
    """The spin of each orbital, once those of all spins stand side by side."""
    n_occ = [orbitals.shape[1] for orbitals in occupied]
    return np.repeat(np.arange(len(occupied)), n_occ)
