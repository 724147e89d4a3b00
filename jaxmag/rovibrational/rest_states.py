"""All that the later stages know of a molecule: which levels are wanted, and its states at rest.

Nothing here knows of a bond, or of any label but the projection M along the field. The states of
one M fall into "sectors" that the field does not mix. The motion of the centre of mass and the
dipole across the field keep the sector, and the dipole along the field leads to its "partner".
A diatomic has two sectors, by the mirror across the field, and each is the other's partner. Species
of nuclear spin would be sectors that are their own partners, so that no line joins two of them.
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxmag.aliases import Real


@dataclasses.dataclass(frozen=True, eq=False)
class LevelTable:
    """The wanted levels, in the order of the result. It sets shapes, and is never traced.

    Attributes:
        projections: M of each level. Every M between the lowest and the highest is there.
        sectors: The sector of each level.
        partners: For each sector, the one to which the dipole along the field leads.
    """

    projections: Int[np.ndarray, " levels"]
    sectors: Int[np.ndarray, " levels"]
    partners: tuple[int, ...]

    @functools.cached_property
    def slots(self) -> np.ndarray:
        """For each level, how many before it have its M and its sector."""
        return running_count(self.projections * len(self.partners) + self.sectors)


class RestStates(NamedTuple):
    """Real eigenstates of a molecule whose centre of mass is at rest, for consecutive values of M.

    The arrays lead with the axes (M, sector) of the state on the right of a matrix element. Among
    the states of one M and sector, the wanted levels come first, at their `LevelTable.slots`. The
    others follow, with those first that a dipole is likeliest to mix into the wanted ones. That
    order must not rest on the value of a coupling, which vanishes just where a derivative at zero
    field or at rest needs it. Where there are too few states, any that are high and uncoupled may
    fill the arrays. Degenerate states are allowed.

    Attributes:
        energies: (M, sector, state), with |B x d|^2 / 2M for the screened dipole d.
        motional: <M + 1| B (d_x + i d_y) |M>, with the axes (M but the last, sector, state, state).
            It is None if the centre of mass is not coupled.
        dipole_raising: <M + 1| mu_x + i mu_y |M>, likewise. It is None if no lines are wanted.
        dipole_axial: <M, partner| mu_z |M, sector>, with the axes (M, sector, state, state).
        expectations: (M, sector, state, any): values that are only handed back for each level.
        n_coupled: For each M, how many states serve a level that is one step in M away.
        n_distant: How many states serve a level of the same M, or one that is further away.
    """

    energies: Real
    motional: Real | None
    dipole_raising: Real | None
    dipole_axial: Real | None
    expectations: Real
    n_coupled: tuple[int, ...]
    n_distant: int


def running_count(groups: np.ndarray) -> np.ndarray:
    """For each entry, how many before it are of the same group."""
    order = np.argsort(groups, kind="stable")
    sorted_groups = groups[order]
    counts = np.empty(len(groups), int)
    counts[order] = np.arange(len(groups)) - np.searchsorted(sorted_groups, sorted_groups)
    return counts
