"""Rules of thumb for the size and the accuracy of a fit. All numbers here are tuned."""

import math

# The cost goes as N^6, and the copies of the shapes with identical atoms permuted as a factorial.
MAX_ATOMS = 8
# From this many atoms on, a whole degree has too many terms, and the few-body fit takes over.
FEW_BODY_ATOMS = 5
DEFAULT_MAX_ENERGY = 0.02  # hartree
# Shapes are sampled up to this many times max_energy, so that the edge of the fit lies beyond it.
ENERGY_MARGIN = 1.5
# The weight of an energy against that of a force, per bohr. The shapes are about 1/3 bohr wide.
ENERGY_WEIGHT = 3.0
# The equations for each unknown of a few-body fit. More make it slower, and hardly better.
ROWS_PER_COEFFICIENT = 9


def n_pairs(n_atoms: int) -> int:
    return math.comb(n_atoms, 2)


def default_max_points(n_atoms: int) -> int:
    """400 points for two atoms, 600 for three, 2,000 for four to six, and 4,000 for more."""
    return 200 * n_atoms if n_atoms < 4 else 2000 * math.ceil(n_atoms / 6)


def exploration_points(n_atoms: int) -> int:
    """The points in a round that looks for the edge of the shapes: 3 for each pair, and 3 more."""
    return 3 * (n_pairs(n_atoms) + 1)


def max_coefficients(n_atoms: int) -> int:
    """The limit for one quantity. A dense fit stops by itself when more terms do not help."""
    return 2800 if n_atoms < FEW_BODY_ATOMS else 2000 + 180 * n_pairs(n_atoms)


def force_goal(n_atoms: int) -> float:
    """The RMS error of the forces at which a fit stops growing, in hartree/bohr.

    Each atom costs a factor of 20, up to an error that is still below that of any method.
    """
    return min(1e-5, 5e-8 * 20.0 ** (n_atoms - 2))


def poor_force_error(n_atoms: int) -> float:
    """The RMS error that is warned of: far above the goal, and enough to move lines by cm-1."""
    return max(1e-4, 100.0 * force_goal(n_atoms))
