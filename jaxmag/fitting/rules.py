"""How the size of a fit goes with the number of atoms, and what it will cost."""

import math
import timeit
from typing import NamedTuple

import numpy as np

# the cost goes as N^6, and the copies of the shapes with like atoms exchanged as a factorial
MOST_ATOMS = 8
# atoms, from which on a whole degree has too many terms, and only those of a few near atoms are
# taken
FEW_BODY = 5
MAX_ENERGY = 0.02  # the default
# shapes are sampled up to this many times max_energy, so that the edge of the fit lies beyond it
REACH = 1.5
# per bohr, against the forces: a third of a bohr is about the width of the shapes
ENERGY_WEIGHT = 3.0
ROWS_A_COEFFICIENT = 9  # more make a fit slower, and hardly better
# a point of a fit is far from its neighbour, and takes this much longer than the quickest
_FARTHER = 1.5
_BASE_BYTES = 0.9e9  # Python, JAX and their compilations


def pairs(atoms: int) -> int:
    return math.comb(atoms, 2)


def default_points(atoms: int) -> int:
    """Three atoms have few shapes. Beyond, each six atoms take 2,000 points."""
    return 200 * atoms if atoms < 4 else 2000 * math.ceil(atoms / 6)


def scouts(atoms: int) -> int:
    """The points in a round that looks for the edge of the shapes: three for each distance, and
    three more.
    """
    return 3 * (pairs(atoms) + 1)


def coefficients(atoms: int) -> int:
    """The most of one quantity. Whole degrees stop by themselves when more do not help."""
    return 2800 if atoms < FEW_BODY else 2000 + 180 * pairs(atoms)


def force_goal(atoms: int) -> float:
    """The error at which a fit stops growing.

    Each atom costs a factor of 20, up to what no method's error is below.
    """
    return min(1e-5, 5e-8 * 20.0 ** (atoms - 2))


def poor_forces(atoms: int) -> float:
    """The RMS error that is warned of: far above the goal, and enough to move a line by some cm-1."""
    return max(1e-4, 100.0 * force_goal(atoms))


class Cost(NamedTuple):
    """Upper estimates, since a fit stops at half of its points if those are enough."""

    points: int
    sampling_seconds: float
    fitting_seconds: float
    bytes: float

    def __str__(self) -> str:
        sampling, fitting = (
            f"{x / 3600:.1f} h" if x > 7200 else f"{math.ceil(x / 60)} min" for x in self[1:3]
        )
        gigabytes = self.bytes / 1e9
        return f"Up to {self.points:,} points in about {sampling}, and about {fitting} of fitting, in {gigabytes:.1f} GB"


def memory(atoms: int, points: int) -> float:
    """Without the model's: the normal matrix and the rows in work, and the points with their text
    in a file.
    """
    return (
        _BASE_BYTES
        + 8.0 * (1.5 * coefficients(atoms) + 4000) ** 2
        + 100.0 * points * (pairs(3 * atoms) + 7 * atoms)
    )


def cost(atoms: int, points: int, seconds_a_point: float, needed: float) -> Cost:
    """The fitting is timed by a product of matrices on this machine."""
    one, other = np.ones((2, 600, 600))
    speed = 2 * len(one) ** 3 / min(timeit.repeat(lambda: one @ other, number=1, repeat=5))
    size = min(coefficients(atoms), 500 * pairs(atoms))
    operations = 7.0 * ROWS_A_COEFFICIENT * size**3
    return Cost(points, _FARTHER * points * seconds_a_point, 20.0 + operations / speed, needed)
