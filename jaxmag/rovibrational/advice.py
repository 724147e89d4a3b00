"""The refusal of a level that the model cannot hold, and what to do about it."""

import math

import numpy as np

from jaxmag import units
from jaxmag.checks import is_traced
from jaxmag.chemistry.formulas import formula_of
from jaxmag.models.curve import PotentialCurve
from jaxmag.models.derived.interface import innermost_parts
from jaxmag.models.fitted.surface import FittedSurface
from jaxmag.models.interface import AbstractModel
from jaxmag.models.tables.interface import AbstractTable
from jaxmag.rovibrational.electronic_state import is_open_shell
from jaxmag.rovibrational.reach import Box

# The shipped surface of a molecule that is made for levels, and the bond lengths at which it holds,
# in bohr.
_WIDE_SURFACES = {"H2": ("H2-wide", 0.45, 4.0), "HeH+": ("HeH+-wide", 0.55, 4.5)}
_CLEARLY_WIDER = 1.1  # the end of a model's range is known only to a step of the scan


class LevelOutOfReach(ValueError):
    """A level is not bound, or reaches past the model's range.

    If the levels were chosen by `below`, then this is a value of it that leaves the level out.
    """

    below: float | None = None


def refusal(
    model: AbstractModel,
    box: Box,
    level: tuple[int, int],
    is_outer: bool,
    *,
    excitation: float | None = None,
    remark: str | None = None,
) -> LevelOutOfReach:
    """The error for the `level` (v, J) that fails first, at the outer or the inner wall.

    Its `excitation` above the lowest level, in hartree, is given if the levels were chosen by that.
    """
    vibration, rotation = level
    side = int(is_outer)
    end = float(box.walls[side])
    is_range = box.at_range_end[side] and not (is_outer and box.is_complete)
    cause = "is not bound"
    if is_range:
        cause = f"reaches past the model's range, which ends at a bond of {end:.2f} bohr"

    below = None
    fewer = _fewer_levels(vibration, rotation)
    if excitation is not None and fewer is not None:
        wavenumber = excitation / units.inverse_cm
        digit = 10.0 ** (math.floor(math.log10(wavenumber)) - 3)
        below = float(f"{(np.ceil(wavenumber / digit) - 1.5) * digit:.5g}")
        fewer = f"Ask for the levels below {below:g} cm-1"

    wider = _wider_range(model, end, is_outer) if is_range else None
    sentences = [f"the level v = {vibration}, J = {rotation} {cause}", remark, fewer, wider]
    error = LevelOutOfReach(". ".join(filter(None, sentences)))
    error.below = below
    return error


def _fewer_levels(vibration: int, rotation: int) -> str | None:
    """The counts that leave out this level, which fails first in the order of v and then J."""
    if rotation > 0:
        advice = f"Ask for at most vibrations {vibration + 1} with rotations {rotation - 1}"
        return f"{advice}, or for vibrations {vibration}" if vibration > 0 else advice
    return f"Ask for at most vibrations {vibration}" if vibration > 0 else None


def _wider_range(model: AbstractModel, end: float, is_outer: bool) -> str | None:
    """How to get a surface that holds past `end`, the bond length at which this one stops."""
    direction = "above" if is_outer else "below"
    parts = innermost_parts(model)
    for part in parts:
        if isinstance(part, PotentialCurve) and not is_traced(part):
            curve_end = part.bond_lengths[is_outer]
            if 1.0 / _CLEARLY_WIDER < curve_end / end < _CLEARLY_WIDER:
                return f"Add points to {part.describe()} that reach well {direction} {end:.2f} bohr"
    if not any(isinstance(part, FittedSurface | AbstractTable) for part in parts):
        return None
    advice = f"Fit a surface whose bond_lengths (--bond-lengths) reach well {direction} {end:.2f}"

    molecule = formula_of(model.symbols, charge=model.charge)
    if molecule not in _WIDE_SURFACES or is_open_shell(model):
        return advice
    name, shortest, longest = _WIDE_SURFACES[molecule]
    goes_further = longest > _CLEARLY_WIDER * end if is_outer else shortest < end / _CLEARLY_WIDER
    return f"{advice}, or take the shipped {name}" if goes_further else advice
