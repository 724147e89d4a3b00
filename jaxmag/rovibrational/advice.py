"""What to do about a level that the model cannot hold."""

from jaxmag.chemistry.formulas import formula_of
from jaxmag.models.interface import AbstractModel
from jaxmag.models.surface import AbstractSurface
from jaxmag.rovibrational.electronic_state import is_open_shell

# The shipped surface of a molecule that is made for levels, and the bond lengths at which it holds,
# in bohr.
_WIDE_SURFACES = {"H2": ("H2-wide", 0.45, 4.0), "HeH+": ("HeH+-wide", 0.55, 4.5)}
_CLEARLY_WIDER = 1.1  # the end of a model's range is known only to a step of the scan


def fewer_levels(vibration: int, rotation: int) -> str | None:
    """The counts that leave out this level, which is the first to fail in the order of v and then
    J.
    """
    if rotation > 0:
        return f"Ask for at most vibrations {vibration + 1} with rotations {rotation - 1}" + (
            f", or for vibrations {vibration}" if vibration > 0 else ""
        )
    return f"Ask for at most vibrations {vibration}" if vibration > 0 else None


def wider_range(model: AbstractModel, end: float, is_outer: bool) -> str | None:
    """How to get a surface that holds past `end`, the bond length at which this model's range
    stops.
    """
    if not isinstance(model, AbstractSurface):
        return None
    direction = "above" if is_outer else "below"
    advice = f"Fit a surface whose bond_lengths (--bond-lengths) reach well {direction} {end:.2f}"

    molecule = formula_of(model.symbols, charge=model.charge)
    if molecule not in _WIDE_SURFACES or is_open_shell(model):
        return advice
    name, shortest, longest = _WIDE_SURFACES[molecule]
    goes_further = longest > _CLEARLY_WIDER * end if is_outer else shortest < end / _CLEARLY_WIDER
    return f"{advice}, or take the shipped {name}" if goes_further else advice
