"""What the electronic methods have in common: their input, their answer and their failures."""

import abc
import dataclasses
import enum
from collections.abc import Iterator
from typing import ClassVar, Generic, NamedTuple, TypeVar

from jaxmag.london.arrays import Reals
from jaxmag.london.molecule import Mole
from jaxmag.status import Status

Leaf = TypeVar("Leaf")


class Work(enum.Enum):
    """How far to go. Each includes those before it."""

    ENERGY = enum.auto()
    GRADIENT = enum.auto()  # the forces and the dipole
    RESPONSE = enum.auto()  # the curvature, and all else that needs the derivatives of the state
    FIELD_GRADIENT = enum.auto()

    @property
    def changes(self) -> int:
        """The changes of a basis function that its derivatives need: its moves, and the field's
        axes.
        """
        return 6 if self is Work.FIELD_GRADIENT else 3


class Calculation(NamedTuple):
    """`memory` is that of the previous solution, whose state is then followed; or None."""

    charges: Reals
    positions: Reals
    field: Reals
    memory: Reals | None
    work: Work


class Solution(NamedTuple, Generic[Leaf]):
    """The answer, with NaN for what was not asked for.

    The two momenta are the electrons' part alone.
    """

    energy: Leaf
    forces: Leaf
    charge_gradient: Leaf
    field_gradient: Leaf
    curvature: Leaf
    dipole: Leaf
    pseudomomentum: Leaf
    angular_momentum: Leaf
    dboc_traces: Leaf
    orbital_energies: Leaf
    spin_squared: Leaf
    memory: Leaf


class Failure(ValueError):
    """A calculation has no trustworthy result."""

    def __init__(self, status: Status, message: str | None = None) -> None:
        super().__init__(status.message if message is None else message)
        self.status = status

    def __reduce__(self) -> tuple:
        return Failure, (self.status, str(self))


class BasisWarning(UserWarning):
    """The field is far too strong for the basis, most often since it was meant in tesla."""


@dataclasses.dataclass(frozen=True)
class Method(abc.ABC):
    """A method for one molecule.

    It is hashable and cheap; the kernels are imported when it first solves.
    """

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
        """Some of the fields of a `Solution`.

        It raises a `Failure` rather than return a doubtful number.
        """

    def displaced(self, calculation: Calculation, shifts: Reals) -> Iterator[dict[str, Reals]]:
        """The answers after each of some very small `shifts` of the atoms, in the state of the
        calculation's memory.
        """
        return (
            self.solve(calculation._replace(positions=calculation.positions + shift))
            for shift in shifts
        )

    @property
    def shapes(self) -> Solution[tuple[int, ...]]:
        atoms, levels = len(self.molecule.numbers), (2 // self.molecule.weight, self.molecule.size)
        return Solution(
            *((), (atoms, 3), (atoms,), (3,), (3 * atoms, 3 * atoms), (3,), (3,), (3,), (atoms,)),
            orbital_energies=levels[1:] if levels[0] == 1 else levels,
            spin_squared=(),
            memory=self.memory_shape,
        )
