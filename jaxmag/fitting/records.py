"""All that a fit knows between two points, which is what its checkpoint holds.

The fields of `FitSettings`, `Survey` and `Planned` are also the keys in a surface file.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxmag.models.fitted.pairs import atom_pairs, distances
from jaxmag.models.fitted.surface import Points
from jaxmag.models.probe import Point


class FitSettings(NamedTuple):
    """The checked arguments of `fit_surface`, and what the model says of itself."""

    method: str
    symbols: tuple[str, ...] | None
    masses: Float[np.ndarray, " atoms"]
    charges: Float[np.ndarray, " atoms"]
    start: Float[np.ndarray, "atoms 3"]
    fields: tuple[float, float]  # the weakest and the strongest
    max_energy: float
    seed: tuple[int, ...]
    dboc: bool
    max_points: int
    multiplicity: int | None  # None unless the model states it, and so for the next
    spin_projection: float | None
    # A diatomic's range, which takes the place of the shapes below `max_energy`.
    bond_lengths: tuple[float, float] | None = None

    @property
    def n_atoms(self) -> int:
        return len(self.masses)

    def _pair_label(self, i: int, j: int) -> str:
        """Such as "O1-H2": the atoms are counted from 1, as chemists do."""
        names = self.symbols or ["atom "] * self.n_atoms
        return f"{names[i]}{i + 1}-{names[j]}{j + 1}"

    def describe_point(self, positions: np.ndarray, field: np.ndarray | None = None) -> str:
        """The distances, and the field's strength and direction, in words for a message."""
        pairs = zip(atom_pairs(len(positions)), distances(positions), strict=True)
        listed = [f"{self._pair_label(i, j)} {distance:.3f}" for (i, j), distance in pairs]
        shape = ", ".join(listed) + " bohr"
        if field is None:
            return shape
        strength = np.linalg.norm(field)
        if strength == 0.0:
            return f"{shape}, in no field"
        bond = positions[1] - positions[0]
        cosine = abs(bond @ field) / (strength * np.linalg.norm(bond))
        angle = np.degrees(np.arccos(min(1.0, cosine)))
        return f"{shape}, in {strength:.3g} B0 at {angle:.0f} degrees to {self._pair_label(0, 1)}"


class Survey(NamedTuple):
    """What the first few evaluations tell of the molecule.

    Attributes:
        start_energy: The energy at the start, by which a resumed fit recognizes its model.
        minimum: A rough minimum. All points share its orientation, and the field turns instead.
        kinds: A label for each atom, which is the same for identical atoms.
        electrons: The n in the sum rule of the Berry curvature.
        total_charge: By how much the dipole grows with a translation.
        strongest: The strongest field that is sampled, which may lie beyond those asked for.
        rotors: The indices of the `torsions` that go all the way round at the sampled energies.
    """

    start_energy: float
    minimum: Float[np.ndarray, "atoms 3"]
    kinds: tuple[int, ...]
    electrons: float
    total_charge: float
    strongest: float
    rotors: tuple[int, ...] = ()


class Planned(NamedTuple):
    """Points still to compute. Those `held_out` will measure the errors, and not be fitted."""

    positions: Float[np.ndarray, "points atoms 3"]
    fields: Float[np.ndarray, "points 3"]
    held_out: Bool[np.ndarray, " points"]

    @staticmethod
    def nothing(settings: FitSettings) -> "Planned":
        return Planned(np.empty((0, settings.n_atoms, 3)), np.empty((0, 3)), np.empty(0, bool))

    @property
    def n_points(self) -> int:
        return len(self.fields)

    def select(self, which: slice) -> "Planned":
        return Planned(self.positions[which], self.fields[which], self.held_out[which])


@dataclass(frozen=True)
class Sampling:
    """A fit under way. Its points come in rounds.

    Attributes:
        settings: What was asked for.
        survey: What the first look at the model gave.
        planned: What is left of the current round.
        points: Those computed so far, or None before the first.
        rounds: How many rounds have been planned.
        enclosed: Whether the edge of the shapes has been found, so that the rounds now fill them.
        evaluations: The calls of the model so far, with those that gave no point.
        failures: Where and why the model failed, in words.
    """

    settings: FitSettings
    survey: Survey
    planned: Planned
    points: Points | None = None
    rounds: int = 0
    enclosed: bool = False
    evaluations: int = 0
    failures: tuple[str, ...] = ()

    @property
    def evaluations_left(self) -> int:
        return self.settings.max_points - self.evaluations


def as_points(point: Point, *, held_out: bool) -> Points:
    """One answer of the model, as `Points` of length 1."""

    def with_axis(value: np.ndarray | None) -> np.ndarray | None:
        return None if value is None else np.array([value])

    above_diagonal = np.triu_indices(point.positions.size, 1)
    curvature = None if point.curvature is None else point.curvature[above_diagonal]
    return Points(
        positions=np.array([point.positions]),
        fields=np.array([point.field]),
        held_out=np.array([held_out]),
        energies=np.array([point.energy]),
        forces=np.array([point.forces]),
        curvatures=with_axis(curvature),
        dipoles=with_axis(point.dipole),
        dboc_traces=with_axis(point.dboc_traces),
    )


def concatenate_points(first: Points | None, second: Points) -> Points:
    if first is None:
        return second
    return jax.tree.map(lambda old, new: np.concatenate([old, new]), first, second)
