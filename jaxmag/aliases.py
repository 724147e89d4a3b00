"""Names for what arguments and results are. Everything is in atomic units.

The names that end in `Like` are what a user may pass, before it is checked. The others are arrays
that have been checked, and state their axes.
"""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, TypeAlias, TypeVar

import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

if TYPE_CHECKING:
    from typing import Self as Self

    T = TypeVar("T")
    Unchecked: TypeAlias = Annotated[T, "unchecked"]
    Real: TypeAlias = np.ndarray | Array  # float64: in NumPy where it is known, or else a tracer
else:
    Real = np.ndarray | np.generic | Array  # NumPy gives a scalar for an array without axes
    Self = TypeVar("Self")  # the runtime checker of the tests refuses typing.Self on a method

    class Unchecked:
        """`Unchecked[T]` should be a T, but the function checks that itself.

        So a runtime checker lets anything pass.
        """

        def __class_getitem__(cls, expected: object) -> object:
            return Annotated[object, f"unchecked {expected}"]


ModelLike: TypeAlias = object  # an AbstractModel, or any object with masses, charges and evaluate
Numbers: TypeAlias = ArrayLike | Sequence  # a number, an array, or lists of numbers
ScalarLike: TypeAlias = ArrayLike
FieldLike: TypeAlias = Numbers  # a 3-vector, or a number meaning along z
FieldsLike: TypeAlias = Numbers  # n of those
PositionsLike: TypeAlias = Numbers
PathLike: TypeAlias = str | os.PathLike

Count: TypeAlias = Int[Array, ""]
Scalar: TypeAlias = Float[Array, ""]
Duration: TypeAlias = Scalar | float
Vector: TypeAlias = Float[Array, "3"]
Field: TypeAlias = Float[Array, "3"]
Fields: TypeAlias = Float[Array, "fields 3"]
PerAtom: TypeAlias = Float[Array, " atoms"]
Positions: TypeAlias = Float[Array, "atoms 3"]
Momenta: TypeAlias = Float[Array, "atoms 3"]
Forces: TypeAlias = Float[Array, "atoms 3"]
Curvature: TypeAlias = Float[Array, "coordinates coordinates"]  # the Berry curvature, (3N, 3N)
Cell: TypeAlias = Float[Array, "3 3"]  # one lattice vector a row
StatusCode: TypeAlias = Int[Array, ""]
Memory: TypeAlias = PyTree  # what a model or a propagator wants back at the next step
