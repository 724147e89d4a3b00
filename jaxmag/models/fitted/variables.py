"""The variables of a fit's polynomials: what each is, and where it stands among the others.

With the vector r of a pair of atoms, its direction u, the field B and g = 1 / (1 + sqrt(1 + B^2)):

    exp(-|r| / a)    for each pair: its Morse variable, with the range a      shape variables
    g (u . B)^2      for each pair: the square of the field along it          field variables
    g B^2            once: the square of the field's strength

None changes under a translation, under a rotation or reflection of molecule and field together, or
under a reversal of the field. None divides by an area or a volume, so linear and planar shapes are
as smooth as any.

A new variable is one `VariableKind` and its entry in `VariableLayout.KINDS`. No other code knows
the kinds or their order. Saved coefficients do depend on them, so it also takes a new version of
the surface file.
"""

import abc
import dataclasses
import functools
from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from jaxmag.aliases import Field, Real
from jaxmag.models.fitted.pairs import Permutation, atom_pairs, incidence, pair_permutation


def field_damping(field_squared: Real) -> Real:
    """The factor g, for which g B^2 = sqrt(1 + B^2) - 1.

    That is quadratic in a weak field and linear in a strong one, as the electrons' energy is.
    """
    return 1.0 / (1.0 + (1.0 + field_squared) ** 0.5)


class Measures(NamedTuple):
    """What the variables are made of: for one point in JAX, or with a first axis of points in
    NumPy.
    """

    distances: Real  # (..., pairs)
    morse_ranges: Real  # a, (pairs,)
    morse: Real  # exp(-|r| / a), (..., pairs)
    field_along: Real  # u . B, (..., pairs)
    field_squared: Real  # (..., 1)
    damping: Real  # g, which broadcasts against the others


class Span(NamedTuple):
    """The extremes among the points of a fit, from which the range of each variable follows."""

    shortest: Float[np.ndarray, " pairs"]
    longest: Float[np.ndarray, " pairs"]
    morse_ranges: Float[np.ndarray, " pairs"]
    weakest: float  # g B^2 in the weakest field
    strongest: float


class VariableKind(abc.ABC):
    """One formula, which gives a variable for each pair of atoms or one for the whole molecule."""

    # A variable of a pair depends on that pair's vector. Any other depends on the field alone.
    per_pair: ClassVar[bool]
    # Terms are ordered by their degree in the shape variables and that in the field variables.
    of_field: ClassVar[bool]

    @abc.abstractmethod
    def values(self, measures: Measures) -> Real:
        """The variables, with the axes (..., pairs) or (..., 1)."""

    @abc.abstractmethod
    def limits(self, span: Span) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest value of each variable."""

    def gradients(
        self, measures: Measures, directions: Float[Array, "pairs 3"], field: Field
    ) -> Float[Array, "pairs 3"]:
        """The gradient of each pair's variable by that pair's vector, at one point."""
        raise NotImplementedError("a kind of variable that is per_pair must give its gradients")


class _Morse(VariableKind):
    """exp(-|r| / a)."""

    per_pair = True
    of_field = False

    def values(self, measures: Measures) -> Real:
        return measures.morse

    def limits(self, span: Span) -> tuple[np.ndarray, np.ndarray]:
        least = np.exp(-span.longest / span.morse_ranges)
        greatest = np.exp(-span.shortest / span.morse_ranges)
        return least, greatest

    def gradients(
        self, measures: Measures, directions: Float[Array, "pairs 3"], field: Field
    ) -> Float[Array, "pairs 3"]:
        decay = measures.morse / measures.morse_ranges
        return -decay[:, None] * directions  # type: ignore[return-value]


class _FieldAlongPair(VariableKind):
    """g (u . B)^2."""

    per_pair = True
    of_field = True

    def values(self, measures: Measures) -> Real:
        return measures.damping * measures.field_along**2

    def limits(self, span: Span) -> tuple[np.ndarray, np.ndarray]:
        n_pairs = len(span.shortest)
        return np.zeros(n_pairs), np.full(n_pairs, span.strongest)

    def gradients(
        self, measures: Measures, directions: Float[Array, "pairs 3"], field: Field
    ) -> Float[Array, "pairs 3"]:
        # The gradient of u . B is the part of B across the pair, over the distance.
        factor = 2 * measures.damping * measures.field_along / measures.distances
        field_across = field - measures.field_along[:, None] * directions
        return factor[:, None] * field_across  # type: ignore[return-value]


class _FieldStrength(VariableKind):
    """g B^2."""

    per_pair = False
    of_field = True

    def values(self, measures: Measures) -> Real:
        return measures.damping * measures.field_squared

    def limits(self, span: Span) -> tuple[np.ndarray, np.ndarray]:
        return np.array([span.weakest]), np.array([span.strongest])


@dataclasses.dataclass(frozen=True)
class VariableLayout:
    """The variables of a molecule of `n_atoms`, along every axis that is called "variables".

    An axis that is called "moving" has only those that change when the atoms move. No derivative
    is ever needed by the others.
    """

    n_atoms: int

    # The shape variables come first, and those that are not per pair last, so that the shape
    # variables, the field variables and the moving ones are each a slice.
    KINDS: ClassVar[tuple[VariableKind, ...]] = (_Morse(), _FieldAlongPair(), _FieldStrength())

    @staticmethod
    @functools.cache
    def with_size(n_variables: int) -> "VariableLayout":
        """The layout that has this many variables."""
        layout = VariableLayout(2)
        while layout.n_variables < n_variables:
            layout = VariableLayout(layout.n_atoms + 1)
        if layout.n_variables != n_variables:
            raise ValueError(f"no molecule has {n_variables} variables")
        return layout

    def _size(self, kind: VariableKind) -> int:
        return self.n_pairs if kind.per_pair else 1

    @property
    def n_pairs(self) -> int:
        return len(atom_pairs(self.n_atoms))

    @functools.cached_property
    def n_variables(self) -> int:
        return sum(self._size(kind) for kind in self.KINDS)

    @functools.cached_property
    def n_shape(self) -> int:
        return sum(self._size(kind) for kind in self.KINDS if not kind.of_field)

    @property
    def n_field(self) -> int:
        return self.n_variables - self.n_shape

    @functools.cached_property
    def n_moving(self) -> int:
        return sum(self._size(kind) for kind in self.KINDS if kind.per_pair)

    @property
    def shape(self) -> slice:
        """Where the shape variables stand."""
        return slice(0, self.n_shape)

    @property
    def field(self) -> slice:
        """Where the field variables stand."""
        return slice(self.n_shape, self.n_variables)

    @property
    def moving(self) -> slice:
        """Where the variables stand that change when the atoms move."""
        return slice(0, self.n_moving)

    @property
    def atoms_of_variables(self) -> list[tuple[int, ...]]:
        """The atoms on which each variable depends: a pair, or none."""
        atoms: list[tuple[int, ...]] = []
        for kind in self.KINDS:
            atoms += atom_pairs(self.n_atoms) if kind.per_pair else [()]
        return atoms

    @property
    def incidence(self) -> Float[np.ndarray, "moving atoms"]:
        """The matrix that takes the positions to the pair's vector of each moving variable."""
        return np.concatenate([incidence(self.n_atoms) for kind in self.KINDS if kind.per_pair])

    def permutation(self, of_atoms: Permutation) -> Int[np.ndarray, " variables"]:
        """The indices that take the variables of a geometry to those of the permuted geometry."""
        indices = []
        start = 0
        for kind in self.KINDS:
            within_kind = pair_permutation(of_atoms) if kind.per_pair else np.zeros(1, int)
            indices.append(start + within_kind)
            start += self._size(kind)
        return np.concatenate(indices)

    def limits(self, span: Span) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest value of every variable."""
        least, greatest = zip(*(kind.limits(span) for kind in self.KINDS), strict=True)
        return np.concatenate(least), np.concatenate(greatest)

    def values(self, measures: Measures) -> list[Real]:
        """The variables of each kind, for NumPy or JAX to join along their last axis."""
        return [kind.values(measures) for kind in self.KINDS]

    def gradients(
        self, measures: Measures, directions: Float[Array, "pairs 3"], field: Field
    ) -> list[Float[Array, "pairs 3"]]:
        """The gradients of the moving variables of each kind, each by the vector of its pair."""
        return [kind.gradients(measures, directions, field) for kind in self.KINDS if kind.per_pair]
