"""One electronic-structure calculation: what is asked, what is answered, and how it can fail."""

import enum
from typing import Generic, NamedTuple, TypeVar

from jaxmag.london.arrays import Reals
from jaxmag.status import Status

Leaf = TypeVar("Leaf")


class Work(enum.Enum):
    """How far a calculation goes. Each level includes those before it."""

    ENERGY = enum.auto()
    GRADIENT = enum.auto()  # the forces and the dipole
    RESPONSE = enum.auto()  # the Berry curvature, and all else that needs the state's derivatives
    FIELD_GRADIENT = enum.auto()  # the derivative of the energy by the field

    @property
    def n_derivatives(self) -> int:
        """The derivatives of each basis function: 3 by its centre, and perhaps 3 by the field."""
        return 6 if self is Work.FIELD_GRADIENT else 3


class Calculation(NamedTuple):
    """The input that changes from one calculation of a molecule to the next."""

    charges: Reals  # (N,), of the nuclei
    positions: Reals  # (N, 3)
    field: Reals  # (3,)
    memory: Reals | None  # of the previous solution, whose state is followed; None starts cold
    work: Work


class Solution(NamedTuple, Generic[Leaf]):
    """The answer, with NaN for what was not asked for. The leaves are arrays, or their shapes."""

    energy: Leaf
    forces: Leaf
    charge_gradient: Leaf  # of the energy, by the nuclear charges
    field_gradient: Leaf  # of the energy, which is minus the magnetic moment
    curvature: Leaf  # the Berry curvature
    dipole: Leaf
    pseudomomentum: Leaf  # of the electrons alone
    angular_momentum: Leaf  # of the electrons alone
    dboc_traces: Leaf  # for each atom, its diagonal Born-Oppenheimer correction times 2 M
    orbital_energies: Leaf
    spin_squared: Leaf
    memory: Leaf  # what the next calculation needs to follow this state


class Failure(ValueError):
    """A calculation has no trustworthy result."""

    def __init__(self, status: Status, message: str | None = None) -> None:
        super().__init__(status.message if message is None else message)
        self.status = status

    def __reduce__(self) -> tuple:
        return Failure, (self.status, str(self))


class BasisWarning(UserWarning):
    """The field is far too strong for the basis, most often since it was meant in tesla."""
