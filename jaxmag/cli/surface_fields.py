"""The fields at which a command uses a surface: those that were typed, or else its own."""

from typing import Annotated

import numpy as np
import typer

import jaxmag as jm
from jaxmag import field_units
from jaxmag.cli import caveats, options, parse
from jaxmag.field_units import FieldUnit
from jaxmag.models.derived.interface import Surface, field_source

OptionalFields = Annotated[
    str | None,
    typer.Option(
        help=f"Fields along z, in B0 or with a unit ({field_units.NAMES}): a list, or "
        "FIRST:LAST:COUNT, in equal steps from 0 or with a last :lin. The default lies within the "
        "surface's range."
    ),
]

_WEAK = 0.01  # B0. Up to here lines are nearly straight, and a few fields show them
_FEW_FIELDS = 11
_SAME_FIELD = 1e-3  # of a fit's range, as in the surface's own check


def roundest_unit(strength: float) -> FieldUnit:
    """Tesla or B0, whichever gives a field in fewer digits, and so is likely how it was typed."""

    def n_digits(unit: FieldUnit) -> int:
        mantissa, _, _ = f"{strength / unit.size:.9e}".partition("e")
        return len(mantissa.rstrip("0"))

    return min(field_units.named("B0"), field_units.named("T"), key=n_digits)


def default_fields(surface: Surface, usual: str) -> str:
    """The text for --fields: the command's `usual` range, or the surface's if it is narrower."""
    own = options.own_fields(surface)
    source = field_source(surface)
    holds_anywhere = isinstance(source, jm.AbstractTable) and source.any_field
    if own is None or holds_anywhere:
        return usual
    usual_strengths = parse.distinct_fields(usual)
    if own[0] <= usual_strengths.min() and usual_strengths.max() <= own[-1]:
        return usual

    unit = roundest_unit(float(own[-1]))
    weakest = f"{own[0] / unit.size:.12g}"
    strongest = f"{own[-1] / unit.size:.12g}{unit.name}"
    if len(own) == 1:
        return strongest
    count = _FEW_FIELDS if own[-1] <= _WEAK else len(usual_strengths)
    return f"{weakest}:{strongest}:{count}:lin"


def checked_fields(surface: Surface, typed: str | None, usual: str) -> tuple[np.ndarray, FieldUnit]:
    """The strengths of --fields, or else of `default_fields`, and their unit.

    A fit must hold at all of them.
    """
    text = default_fields(surface, usual) if typed is None else typed
    strengths = parse.distinct_fields(text)
    unit = field_units.named(parse.unit_of(text))
    assert surface.geometry is not None
    options.refuse_tesla(surface, surface.geometry, strengths, text)
    source = field_source(surface)
    if isinstance(source, jm.FittedSurface):
        weakest, strongest = source.fields
        margin = _SAME_FIELD * (strongest - weakest)
        sizes = np.abs(strengths)
        is_outside = (sizes < weakest - margin) | (sizes > strongest + margin)
        if is_outside.any():
            raise ValueError(
                f"the surface holds {caveats.field_range(source, unit)}, and not at "
                f"{unit.format(strengths[is_outside][-1])}: choose --fields in that range, or fit "
                "a wider one"
            )
    return strengths, unit
