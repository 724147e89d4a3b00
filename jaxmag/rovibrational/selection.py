"""Which levels of a diatomic are wanted, and their labels."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxmag.rovibrational.rest_states import LevelTable


class Labels(NamedTuple):
    """v, J and M of each level."""

    vibration: Int[np.ndarray, " levels"]
    rotation: Int[np.ndarray, " levels"]
    projection: Int[np.ndarray, " levels"]


@dataclasses.dataclass(frozen=True)
class Selection:
    """For each J from 0 on, how many vibrational levels are wanted. The counts never rise with J.

    The 2 J + 1 levels of one v and J are a "multiplet". The order is that of v, then J, then M.
    """

    counts: tuple[int, ...]

    @property
    def highest_rotation(self) -> int:
        return len(self.counts) - 1

    @property
    def n_levels(self) -> int:
        return sum(count * (2 * j + 1) for j, count in enumerate(self.counts))

    def count_at(self, rotation: int) -> int:
        """The count of this J, or of the highest J if that is lower."""
        return self.counts[min(rotation, self.highest_rotation)]

    @functools.cached_property
    def multiplets(self) -> tuple[np.ndarray, np.ndarray]:
        """v and J of each multiplet."""
        vibration, rotation = np.nonzero(np.arange(self.counts[0])[:, None] < self.counts)
        return vibration, rotation

    @functools.cached_property
    def multiplet_of_level(self) -> np.ndarray:
        rotation = self.multiplets[1]
        return np.repeat(np.arange(len(rotation)), 2 * rotation + 1)

    @functools.cached_property
    def labels(self) -> Labels:
        vibration, rotation = self.multiplets
        centres = np.cumsum(2 * rotation + 1) - rotation - 1  # the levels with M = 0
        owners = self.multiplet_of_level
        return Labels(vibration[owners], rotation[owners], np.arange(len(owners)) - centres[owners])

    @functools.cached_property
    def table(self) -> LevelTable:
        """The sectors are those of the mirror across the field, whose sign is (-1)^(J - M)."""
        sectors = (self.labels.rotation - self.labels.projection) % 2
        return LevelTable(self.labels.projection, sectors, partners=(1, 0))
