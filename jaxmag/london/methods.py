"""The electronic methods, each with its settings and its limits."""

import dataclasses
import warnings
from collections.abc import Iterator

from jaxmag.london.arrays import Reals
from jaxmag.london.basis_sets.gaussians import count_functions
from jaxmag.london.method import Calculation, Method
from jaxmag.london.scf.guess import memory_shape

MAX_FCI = 100  # basis functions


@dataclasses.dataclass(frozen=True)
class SelfConsistent(Method):
    """Hartree-Fock, with the second-order correction of Moller and Plesset if `correlated`."""

    max_iterations: int
    correlated: bool = False

    @property
    def memory_shape(self) -> tuple[int, ...]:
        return memory_shape(self.molecule)

    @property
    def peak_bytes(self) -> float:
        molecule, size = self.molecule, self.molecule.size
        occupied, rotations = (
            sum(molecule.counts),
            sum(count * (size - count) for count in molecule.counts),
        )
        correlation = self.correlated * 64 * rotations**2
        if molecule.auxiliary is None:
            return (
                16 * size**4
                + 16 * size**3 * occupied * (1 + self.correlated)
                + 32 * rotations**2
                + correlation
            )
        fitting = count_functions(molecule.auxiliary, molecule.numbers, False, False)
        return (
            (32 + 16 * self.correlated) * size**2 * fitting + 32 * rotations**2 + correlation + 8e8
        )

    def solve(self, calculation: Calculation) -> dict[str, Reals]:
        from jaxmag.london import threads
        from jaxmag.london.correlation import mp2
        from jaxmag.london.scf import hartree_fock

        with threads.calculation(self.molecule.size):
            reference = hartree_fock.Reference(self.molecule, calculation, self.max_iterations)
            return (mp2 if self.correlated else hartree_fock).solve(reference, calculation.work)

    def displaced(self, calculation: Calculation, shifts: Reals) -> Iterator[dict[str, Reals]]:
        from jaxmag.london import threads
        from jaxmag.london.correlation import mp2
        from jaxmag.london.scf import hartree_fock

        with threads.calculation(self.molecule.size):
            centre = hartree_fock.Reference(self.molecule, calculation, self.max_iterations)
            del centre.repulsion  # two sets of integrals would not fit where one just does
            if centre.hessian.flat_modes.size:
                warnings.warn(
                    "the electronic state is degenerate, and a displacement splits it. These modes are those of the "
                    "state held from turning: they leave out the coupling of Renner and Teller, or of Jahn and Teller",
                    stacklevel=2,
                )

            def solve(shift: Reals) -> dict[str, Reals]:
                moved = calculation._replace(positions=calculation.positions + shift)
                reference = hartree_fock.Reference(
                    self.molecule, moved, self.max_iterations, centre
                )
                return (mp2 if self.correlated else hartree_fock).solve(reference, calculation.work)

            yield from threads.ordered_map(
                solve, list(shifts), threads.side_by_side(self.molecule.size, self.peak_bytes)
            )


@dataclasses.dataclass(frozen=True)
class TwoElectrons(Method):
    """State number `root` among the singlets or the triplets of two electrons."""

    triplet: bool
    root: int

    has_orbitals = False

    def __post_init__(self) -> None:
        size = self.molecule.size
        if self.root >= (states := size * (size + (-1 if self.triplet else 1)) // 2):
            raise ValueError(
                f"root {self.root} does not exist: {self.molecule.basis_in_words} has {states} "
                f"{'triplet' if self.triplet else 'singlet'} states here, counted from 0"
            )

    @property
    def memory_shape(self) -> tuple[int, ...]:
        return (2 * self.molecule.size**2 + 3 + 3 * len(self.molecule.numbers),)

    @property
    def peak_bytes(self) -> float:
        return 28 * self.molecule.size**4

    def solve(self, calculation: Calculation) -> dict[str, Reals]:
        from jaxmag.london import threads
        from jaxmag.london.correlation import fci

        with threads.calculation(self.molecule.size):
            return fci.solve(self.molecule, calculation, -1 if self.triplet else 1, self.root)
