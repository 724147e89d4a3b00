"""All that a fit knows between two points, which is what its checkpoint holds."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxmag.models.fitted.invariants import Invariants, atom_pairs, distances
from jaxmag.models.fitted.region import Order
from jaxmag.models.fitted.surface import Points
from jaxmag.models.probe import Point


class FitSettings(NamedTuple):
    """The arguments of a fit."""

    method: str
    symbols: tuple[str, ...] | None
    masses: Float[np.ndarray, " atoms"]
    charges: Float[np.ndarray, " atoms"]
    start: Float[np.ndarray, "atoms 3"]
    fields: tuple[float, float]
    max_energy: float
    seed: tuple[int, ...]
    dboc: bool
    max_points: int
    multiplicity: int | None  # as the model states them
    spin_projection: float | None
    # of a diatomic, in place of the shapes below `max_energy`
    bond_lengths: tuple[float, float] | None = None

    def name(self, atom: int) -> str:
        """The label of the atom with this index, counted from 1 as chemists do."""
        return f"{self.symbols[atom] if self.symbols else 'atom '}{atom + 1}"

    def place(self, positions: np.ndarray, field: np.ndarray | None = None) -> str:
        """A point in words."""
        pairs = zip(atom_pairs(len(positions)), distances(positions), strict=True)
        shape = ", ".join(f"{self.name(i)}-{self.name(j)} {d:.3f}" for (i, j), d in pairs) + " bohr"
        if field is None:
            return shape
        if (strength := np.linalg.norm(field)) == 0.0:
            return f"{shape}, in no field"
        bond = positions[1] - positions[0]
        angle = np.degrees(
            np.arccos(min(1.0, abs(bond @ field) / (strength * np.linalg.norm(bond))))
        )
        return (
            f"{shape}, in {strength:.3g} B0 at {angle:.0f} degrees to {self.name(0)}-{self.name(1)}"
        )


class Survey(NamedTuple):
    """What the first few evaluations tell of the molecule."""

    start_energy: float
    # roughly. All points share its orientation, and the field turns instead
    minimum: Float[np.ndarray, "atoms 3"]
    kinds: tuple[int, ...]  # equal for atoms that may be exchanged
    electrons: float
    total_charge: float
    strongest: float  # of the fields that are sampled, which may go beyond those asked for
    rotors: tuple[int, ...] = ()  # the `torsions` that go all the way round within reach


class Weighted(NamedTuple):
    """The points of a fit, with the exchanges of like atoms that they reach and the variables that
    span them.
    """

    points: Points
    weights: Float[np.ndarray, " points"]
    group: Sequence[Order]
    invariants: Invariants
    bonds: Sequence[tuple[int, int]]


class Planned(NamedTuple):
    """Points still to compute."""

    positions: Float[np.ndarray, "points atoms 3"]
    fields: Float[np.ndarray, "points 3"]
    held_out: Bool[np.ndarray, " points"]

    @staticmethod
    def nothing(settings: FitSettings) -> "Planned":
        return Planned(np.empty((0, *settings.start.shape)), np.empty((0, 3)), np.empty(0, bool))


@dataclass(frozen=True)
class Sampling:
    """A fit under way. Points come in rounds: first to find the edge of the shapes, and once
    `enclosed` to fill it.
    """

    settings: FitSettings
    survey: Survey
    planned: Planned
    points: Points | None = None
    rounds: int = 0
    enclosed: bool = False
    evaluations: int = 0
    failures: tuple[str, ...] = ()


def as_points(found: Sequence[Point], held_out: Sequence[bool]) -> Points:
    def column(values: list) -> np.ndarray | None:
        return None if values[0] is None else np.array(values)

    upper = np.triu_indices(found[0].positions.size, 1)
    return Points(
        np.array([point.positions for point in found]),
        np.array([point.field for point in found]),
        np.array(held_out, bool),
        np.array([point.energy for point in found]),
        np.array([point.forces for point in found]),
        column([None if point.curvature is None else point.curvature[upper] for point in found]),
        column([point.dipole for point in found]),
        column([point.dboc_traces for point in found]),
    )


def joined(first: Points | None, second: Points) -> Points:
    return (
        second
        if first is None
        else jax.tree.map(lambda a, b: np.concatenate([a, b]), first, second)
    )
