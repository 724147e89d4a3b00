"""A molecule's electrons and basis: all that stays the same from one geometry to the next."""

import dataclasses

from jaxmag.london.basis_sets.catalogue import BasisSet
from jaxmag.london.basis_sets.gaussians import Basis, count_functions, load_basis

MAX_EXACT, MAX_FITTED = 120, 300  # basis functions


@dataclasses.dataclass(frozen=True)
class Mole:
    """`up` electrons have their spin along the field.

    `auxiliary` is the basis that fits the integrals, if any.
    """

    numbers: tuple[int, ...]
    basis_set: BasisSet
    up: int
    down: int
    uncontracted: bool = False
    cartesian: bool = False
    unrestricted: bool = False
    auxiliary: BasisSet | None = None

    def __post_init__(self) -> None:
        size, limit = self.size, MAX_EXACT if self.auxiliary is None else MAX_FITTED
        if size > limit:
            remedy = "Choose a smaller basis"
            if size <= MAX_FITTED:
                remedy = "Pass density_fitting=True (on the command line, --density-fitting), or choose a smaller basis"
            raise ValueError(
                f"{self.basis_in_words} has {size} functions on this molecule, past the size limit of {limit} for "
                f"{'exact' if self.auxiliary is None else 'fitted'} integrals. {remedy}"
            )
        if (most := max(self.up, self.down)) > size:
            raise ValueError(
                f"this charge and spin give {most} electrons of one spin, but {self.basis_in_words} has room for {size}"
            )

    @property
    def basis_in_words(self) -> str:
        return f"the {'uncontracted ' * self.uncontracted}basis {self.basis_set.name!r}"

    @property
    def size(self) -> int:
        return count_functions(self.basis_set, self.numbers, self.uncontracted, self.cartesian)

    @property
    def basis(self) -> Basis:
        return load_basis(self.basis_set, self.numbers, self.uncontracted, self.cartesian)

    @property
    def weight(self) -> int:
        """The electrons in an occupied orbital."""
        return 2 if self.up == self.down and not self.unrestricted else 1

    @property
    def counts(self) -> tuple[int, ...]:
        """The occupied orbitals of each set: one set for RHF, and one for each spin that has
        electrons for UHF.
        """
        return (
            (self.up,)
            if self.weight == 2
            else tuple(count for count in (self.up, self.down) if count)
        )
