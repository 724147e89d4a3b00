"""The electronic methods that the models call, each with its settings and its limits.

A method is hashable and cheap to make. It imports the solvers, and with them Numba, only when it
first solves, so that `import jaxmag` stays light.
"""

import abc
import dataclasses
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, ClassVar

from jaxmag.london.arrays import Reals
from jaxmag.london.basis_sets.gaussians import count_functions
from jaxmag.london.calculation import Calculation, Solution, Work
from jaxmag.london.molecule import Mole
from jaxmag.london.scf import guess

if TYPE_CHECKING:
    from jaxmag.london.scf.hartree_fock import Reference

MAX_FCI = 100  # basis functions

_FITTING_WORKSPACE = 8e8  # bytes, for the chunks of differentiated three-centre integrals


@dataclasses.dataclass(frozen=True)
class Method(abc.ABC):
    """An electronic-structure method for one molecule."""

    molecule: Mole

    has_orbitals: ClassVar[bool] = True

    @property
    @abc.abstractmethod
    def memory_shape(self) -> tuple[int, ...]:
        """The shape of a solution's memory."""

    @property
    @abc.abstractmethod
    def peak_bytes(self) -> float:
        """An estimate of the memory that a calculation takes."""

    @abc.abstractmethod
    def solve(self, calculation: Calculation) -> dict[str, Reals]:
        """Those fields of a `Solution` that the calculation's work gives, by name.

        It raises a `Failure` rather than return a doubtful number.
        """

    def displaced(self, calculation: Calculation, shifts: Reals) -> Iterator[dict[str, Reals]]:
        """`solve` after each of some very small `shifts` (any, N, 3), for finite differences.

        All of them follow the state in the calculation's memory.
        """
        for shift in shifts:
            yield self.solve(calculation._replace(positions=calculation.positions + shift))

    @property
    def shapes(self) -> Solution[tuple[int, ...]]:
        """The shape of each field of a solution."""
        n_atoms = len(self.molecule.numbers)
        n_ao = self.molecule.n_ao
        return Solution(
            energy=(),
            forces=(n_atoms, 3),
            charge_gradient=(n_atoms,),
            field_gradient=(3,),
            curvature=(3 * n_atoms, 3 * n_atoms),
            dipole=(3,),
            pseudomomentum=(3,),
            angular_momentum=(3,),
            dboc_traces=(n_atoms,),
            orbital_energies=(n_ao,) if self.molecule.restricted else (2, n_ao),
            spin_squared=(),
            memory=self.memory_shape,
        )


@dataclasses.dataclass(frozen=True)
class SelfConsistent(Method):
    """RHF or UHF, followed by MP2 if `correlated`."""

    max_iterations: int
    correlated: bool = False

    @property
    def memory_shape(self) -> tuple[int, ...]:
        return guess.memory_shape(self.molecule)

    @property
    def peak_bytes(self) -> float:
        molecule = self.molecule
        n_ao = molecule.n_ao
        # A real number takes 8 bytes. The Hessian is real, with 2 n_rotations rows. The amplitudes
        # get room for four complex arrays of n_rotations^2.
        n_rotations = sum(n_occ * (n_ao - n_occ) for n_occ in molecule.n_occ)
        orbital_hessian = 32 * n_rotations**2
        amplitudes = 64 * n_rotations**2 if self.correlated else 0

        if molecule.auxiliary is None:
            # Two real arrays, and the complex (lambda j|mu nu). MP2's back-transformed amplitudes
            # are as large as the latter.
            eri_and_supermatrix = 16 * n_ao**4
            half_transformed = 16 * n_ao**3 * sum(molecule.n_occ) * (2 if self.correlated else 1)
            return eri_and_supermatrix + half_transformed + orbital_hessian + amplitudes

        n_aux = count_functions(
            molecule.auxiliary, molecule.numbers, uncontracted=False, cartesian=False
        )
        # Room for four real arrays (mu nu|P), or for six with MP2.
        three_centre = (48 if self.correlated else 32) * n_ao**2 * n_aux
        return three_centre + orbital_hessian + amplitudes + _FITTING_WORKSPACE

    def _results(self, reference: "Reference", work: Work) -> dict[str, Reals]:
        from jaxmag.london.correlation import mp2
        from jaxmag.london.scf import hartree_fock

        if self.correlated:
            return mp2.solve(reference, work)
        return hartree_fock.solve(reference, work)

    def solve(self, calculation: Calculation) -> dict[str, Reals]:
        from jaxmag.london import threads
        from jaxmag.london.scf.hartree_fock import Reference

        with threads.calculation(self.molecule.n_ao):
            reference = Reference(self.molecule, calculation, self.max_iterations)
            return self._results(reference, calculation.work)

    def displaced(self, calculation: Calculation, shifts: Reals) -> Iterator[dict[str, Reals]]:
        """The orbital Hessian of the undisplaced geometry serves the SCF of every displaced one."""
        from jaxmag.london import threads
        from jaxmag.london.scf.hartree_fock import Reference

        with threads.calculation(self.molecule.n_ao):
            centre = Reference(self.molecule, calculation, self.max_iterations)
            del centre.repulsion  # two sets of integrals would not fit where one just does
            if centre.hessian.zero_modes.size:
                warnings.warn(
                    "the electronic state is degenerate, and a displacement splits it. These modes "
                    "are those of the state held from turning: they leave out the coupling of "
                    "Renner and Teller, or of Jahn and Teller",
                    stacklevel=2,
                )

            def solve_shifted(shift: Reals) -> dict[str, Reals]:
                shifted = calculation._replace(positions=calculation.positions + shift)
                reference = Reference(self.molecule, shifted, self.max_iterations, centre)
                return self._results(reference, calculation.work)

            parallel = threads.fit_side_by_side(self.molecule.n_ao, self.peak_bytes)
            yield from threads.ordered_map(solve_shifted, list(shifts), parallel)


@dataclasses.dataclass(frozen=True)
class TwoElectrons(Method):
    """FCI for the state number `root` among the singlets or the triplets of two electrons."""

    triplet: bool
    root: int

    has_orbitals = False

    def __post_init__(self) -> None:
        n_ao = self.molecule.n_ao
        n_states = n_ao * (n_ao + self._parity) // 2
        if self.root >= n_states:
            kind = "triplet" if self.triplet else "singlet"
            raise ValueError(
                f"root {self.root} does not exist: {self.molecule.basis_in_words} has {n_states} "
                f"{kind} states here, counted from 0"
            )

    @property
    def _parity(self) -> int:
        """The sign that the spatial wavefunction takes when the electrons are exchanged."""
        return -1 if self.triplet else 1

    @property
    def memory_shape(self) -> tuple[int, ...]:
        """Three labels, the complex CI coefficients and the positions, as `fci` lays them out."""
        return (3 + 2 * self.molecule.n_ao**2 + 3 * len(self.molecule.numbers),)

    @property
    def peak_bytes(self) -> float:
        # In bytes per n_ao^4: 8 for the ERIs, 8 for their transformed copy, 4 for the Hamiltonian,
        # 4 for the eigensolver's copy of it, and 4 to spare.
        return 28 * self.molecule.n_ao**4

    def solve(self, calculation: Calculation) -> dict[str, Reals]:
        from jaxmag.london import threads
        from jaxmag.london.correlation import fci

        with threads.calculation(self.molecule.n_ao):
            return fci.solve(self.molecule, calculation, self._parity, self.root)
