"""Mistakes that a start can reveal: angstrom for bohr, tesla for B0, or atoms out of order."""

import itertools
import warnings

import jax
import numpy as np

from jaxmag import units
from jaxmag.aliases import Real
from jaxmag.checks import is_traced
from jaxmag.models.interface import AbstractModel
from jaxmag.status import Status

# All these limits are tuned.
# Bonds that look like angstrom, over the sum of their covalent radii. The mistake gives 0.53.
_ANGSTROM_RATIOS = (0.35, 0.63)
_SMALLEST_RADIUS = 0.38  # angstrom: those tabulated for H and He are too small for H2 and HeH+
_SAME_BOND = 0.08  # relative, between a bond read as angstrom and that of the model's geometry
_SAME_SHAPE = 0.15  # relative, between the distances of reordered atoms and those of the geometry
_STRONGEST_FIELD = 2.0  # B0: a stronger field can itself shorten a bond by half
_MAX_ATOMS_CHECKED = 100
_MAX_ATOMS_PERMUTED = 5

_IN_ANGSTROM = (
    "The positions look like angstrom, but are taken in bohr: multiply them by units.angstrom"
)


def warn_of_angstrom(model: AbstractModel, positions: Real, field: Real) -> None:
    """Warn if the positions seem to be in angstrom. Of a batch, the first start is looked at."""
    if is_traced((positions, field)) or np.abs(np.asarray(field)).max() > _STRONGEST_FIELD:
        return
    starts = np.asarray(positions).reshape(-1, *positions.shape[-2:])
    if _looks_like_angstrom(model, starts[0]):
        warnings.warn(f"every bond is about half of its usual length. {_IN_ANGSTROM}", stacklevel=4)


def raise_at_start(model: AbstractModel, positions: Real, field: Real, status: Real) -> None:
    """Raise ValueError for a known failure at the user's own start, with its likeliest cause."""
    if is_traced(status):
        return
    failure = Status(int(status))
    if failure == Status.OK:
        return
    mistake = None
    if not is_traced((model, positions, field)):
        mistake = likely_mistake(model, np.asarray(positions), np.asarray(field), failure)
    raise ValueError(mistake or failure.message)


def likely_mistake(
    model: AbstractModel, positions: np.ndarray, field: np.ndarray, status: Status
) -> str | None:
    """The message for a mistake that would explain the `status` of a start, if there is one."""
    if status in (Status.FIELD_NOT_SAMPLED, Status.WRONG_FIELD):
        start_in_tesla = jax.device_put((positions, 0.0 * positions, field * units.tesla))
        holds_in_tesla = not model.check_start(*start_in_tesla)
        if holds_in_tesla:
            strength = np.linalg.norm(field)
            return (
                f"the surface does not hold at {strength:g} B0. Did you mean {strength:g}T? "
                f"In Python, that is {strength:g} * units.tesla"
            )
    if status in (Status.SHAPE_NOT_SAMPLED, Status.OUT_OF_RANGE) and model.geometry is not None:
        if _looks_like_angstrom(model, positions):
            return f"the start is outside the surface's shapes. {_IN_ANGSTROM}"
        if model.symbols is not None and _is_reordered(np.asarray(model.geometry), positions):
            return (
                "the start is outside the surface's shapes: put the atoms in its order, "
                f"{' '.join(model.symbols)}"
            )
    return None


def _nearest_neighbours(positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each of the first atoms, the distance to its nearest neighbour, and that one's index."""
    first_atoms = positions[:_MAX_ATOMS_CHECKED]
    distances = np.array([np.linalg.norm(positions - atom, axis=1) for atom in first_atoms])
    np.fill_diagonal(distances, np.inf)
    return distances.min(axis=1), distances.argmin(axis=1)


def _looks_like_angstrom(model: AbstractModel, positions: np.ndarray) -> bool:
    """Whether every bond would have its usual length if the positions were read as angstrom.

    The usual length is that in the model's geometry, or else the sum of the covalent radii.
    """
    from ase.data import atomic_numbers, covalent_radii

    if model.symbols is None or len(positions) < 2 or not np.isfinite(positions).all():
        return False
    lengths, neighbours = _nearest_neighbours(positions)
    if model.geometry is not None and not is_traced(model.geometry):
        usual_lengths, _ = _nearest_neighbours(np.asarray(model.geometry))
        return bool(np.allclose(lengths * units.angstrom, usual_lengths, rtol=_SAME_BOND))

    numbers = [atomic_numbers.get(symbol, 0) for symbol in model.symbols]
    radii = covalent_radii[numbers].clip(min=_SMALLEST_RADIUS)
    usual_lengths = (radii[: len(lengths)] + radii[neighbours]) * units.angstrom
    ratios = lengths / usual_lengths
    lowest, highest = _ANGSTROM_RATIOS
    return bool(ratios.min() > lowest and ratios.max() < highest)


def _is_reordered(geometry: np.ndarray, positions: np.ndarray) -> bool:
    """Whether `positions` have the shape of `geometry` in another order of the atoms only."""
    if len(geometry) > _MAX_ATOMS_PERMUTED:
        return False
    usual_distances = np.linalg.norm(geometry[:, None] - geometry, axis=-1)
    distances = np.linalg.norm(positions[:, None] - positions, axis=-1)

    def matches(order: tuple[int, ...]) -> bool:
        return np.allclose(distances[np.ix_(order, order)], usual_distances, rtol=_SAME_SHAPE)

    given_order, *other_orders = itertools.permutations(range(len(geometry)))
    return not matches(given_order) and any(map(matches, other_orders))
