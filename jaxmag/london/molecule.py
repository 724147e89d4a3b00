"""A molecule's electrons and basis: all that stays the same from one geometry to the next."""

import dataclasses

from jaxmag.london.basis_sets.catalogue import BasisSet
from jaxmag.london.basis_sets.gaussians import Basis, count_functions, load_basis

# The most basis functions, with exact and with density-fitted integrals.
MAX_EXACT = 120
MAX_FITTED = 300


@dataclasses.dataclass(frozen=True)
class Mole:
    """The atoms, the basis and the electrons of a molecule. Unlike PySCF's, it has no geometry."""

    numbers: tuple[int, ...]  # the atomic numbers
    basis_set: BasisSet
    up: int  # the electrons with their spin along the field
    down: int
    uncontracted: bool = False
    cartesian: bool = False
    unrestricted: bool = False  # asks for UHF even though `up` equals `down`
    auxiliary: BasisSet | None = None  # for density fitting

    def __post_init__(self) -> None:
        n_ao = self.n_ao
        limit = MAX_EXACT if self.auxiliary is None else MAX_FITTED
        if n_ao > limit:
            kind = "exact" if self.auxiliary is None else "fitted"
            remedy = "Choose a smaller basis"
            if n_ao <= MAX_FITTED:
                remedy = (
                    "Pass density_fitting=True (on the command line, --density-fitting), or choose "
                    "a smaller basis"
                )
            raise ValueError(
                f"{self.basis_in_words} has {n_ao} functions on this molecule, past the size limit "
                f"of {limit} for {kind} integrals. {remedy}"
            )
        majority = max(self.up, self.down)
        if majority > n_ao:
            raise ValueError(
                f"this charge and spin give {majority} electrons of one spin, but "
                f"{self.basis_in_words} has room for {n_ao}"
            )

    @property
    def basis_in_words(self) -> str:
        """The basis, as messages name it."""
        adjective = "uncontracted " if self.uncontracted else ""
        return f"the {adjective}basis {self.basis_set.name!r}"

    @property
    def n_ao(self) -> int:
        """The number of basis functions."""
        return count_functions(self.basis_set, self.numbers, self.uncontracted, self.cartesian)

    @property
    def basis(self) -> Basis:
        """The basis set, placed on the atoms."""
        return load_basis(self.basis_set, self.numbers, self.uncontracted, self.cartesian)

    @property
    def n_electrons(self) -> int:
        return self.up + self.down

    @property
    def spin_projection(self) -> float:
        """M_S along the field."""
        return (self.up - self.down) / 2

    @property
    def restricted(self) -> bool:
        """Whether both spins share their orbitals, as in RHF."""
        return self.up == self.down and not self.unrestricted

    @property
    def occupation(self) -> int:
        """The number of electrons in an occupied orbital."""
        return 2 if self.restricted else 1

    @property
    def n_occ(self) -> tuple[int, ...]:
        """The number of occupied orbitals: once for RHF, and for UHF of each spin that has any."""
        if self.restricted:
            return (self.up,)
        return tuple(count for count in (self.up, self.down) if count)
