"""Slips that a start can reveal: angstrom for bohr, tesla for B0, and atoms in another order."""

import itertools
import warnings

import jax
import numpy as np

from jaxmag import units
from jaxmag.aliases import Real
from jaxmag.checks import is_traced
from jaxmag.models.interface import AbstractModel
from jaxmag.status import Status

_TOO_SHORT = 0.63  # of the sum of two covalent radii. Angstrom for bohr gives 0.53 of a bond
_SQUEEZING = 2.0  # B0: a stronger field can shorten a bond that much
_IN_ANGSTROM = (
    "The positions look like angstrom, but are taken in bohr: multiply them by units.angstrom"
)


def _bonds(positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distance from each of up to 100 atoms to its nearest neighbour, and that neighbour."""
    apart = np.array([np.linalg.norm(positions - one, axis=1) for one in positions[:100]])
    np.fill_diagonal(apart, np.inf)
    return apart.min(axis=1), apart.argmin(axis=1)


def _looks_like_angstrom(model: AbstractModel, positions: np.ndarray) -> bool:
    from ase.data import atomic_numbers, covalent_radii

    if model.symbols is None or len(positions) < 2 or not np.isfinite(positions).all():
        return False
    lengths, partners = _bonds(positions)
    if model.geometry is not None and not is_traced(model.geometry):
        return bool(
            np.allclose(lengths * units.angstrom, _bonds(np.asarray(model.geometry))[0], rtol=0.08)
        )
    # The tabulated radii of hydrogen and helium are too small for H2 and HeH+.
    radii = np.array(
        [covalent_radii[atomic_numbers.get(symbol, 0)] for symbol in model.symbols]
    ).clip(0.38)
    ratios = lengths / ((radii[: len(lengths)] + radii[partners]) * units.angstrom)
    return bool(ratios.min() > 0.35 and ratios.max() < _TOO_SHORT)


def warn_of_angstrom(model: AbstractModel, positions: Real, field: Real) -> None:
    """`positions` and `field` may be those of a batch, whose first start is looked at."""
    if is_traced((positions, field)) or np.abs(np.asarray(field)).max() > _SQUEEZING:
        return
    if _looks_like_angstrom(model, np.asarray(positions).reshape(-1, *positions.shape[-2:])[0]):
        warnings.warn(f"every bond is about half of its usual length. {_IN_ANGSTROM}", stacklevel=4)


def _other_order(geometry: np.ndarray, positions: np.ndarray) -> bool:
    own, given = (np.linalg.norm(x[:, None] - x, axis=-1) for x in (geometry, positions))
    orders = list(itertools.permutations(range(len(own)))) if len(own) < 6 else [range(len(own))]
    fits = [np.allclose(given[np.ix_(order, order)], own, rtol=0.15) for order in orders]
    return any(fits) and not fits[0]


def likely_mistake(
    model: AbstractModel, positions: np.ndarray, field: np.ndarray, status: Status
) -> str | None:
    """A likelier cause than the status's own for a failure at a start."""
    if status in (Status.FIELD_NOT_SAMPLED, Status.WRONG_FIELD):
        strength = np.linalg.norm(field)
        if not model.check_start(
            *jax.device_put((positions, 0.0 * positions, field * units.tesla))
        ):
            return (
                f"the surface does not hold at {strength:g} B0. Did you mean {strength:g}T? In Python, that is "
                f"{strength:g} * units.tesla"
            )
    if status in (Status.SHAPE_NOT_SAMPLED, Status.OUT_OF_RANGE) and model.geometry is not None:
        if _looks_like_angstrom(model, positions):
            return f"the start is outside the surface's shapes. {_IN_ANGSTROM}"
        if model.symbols is not None and _other_order(np.asarray(model.geometry), positions):
            return f"the start is outside the surface's shapes: put the atoms in its order, {' '.join(model.symbols)}"
    return None


def raise_at_start(model: AbstractModel, positions: Real, field: Real, status: Real) -> None:
    """`raise_if_known`, for a geometry and a field that the user gave."""
    if is_traced(status) or not (code := Status(int(status))):
        return
    known = not is_traced((model, positions, field))
    raise ValueError(
        (known and likely_mistake(model, np.asarray(positions), np.asarray(field), code))
        or code.message
    )
