"""What `jaxmag levels` says of its errors.

Each source stands on its own, so that the small numerical one is not taken for the whole.
"""

import warnings

import numpy as np

import jaxmag as jm
from jaxmag.cli import caveats
from jaxmag.cli.level_solving import Gas, at_one_field
from jaxmag.field_units import FieldUnit
from jaxmag.models.curve import PotentialCurve
from jaxmag.models.derived.interface import AbstractDerivedModel, field_source, innermost_parts
from jaxmag.models.derived.refined import RefinedModel
from jaxmag.models.names import method_name
from jaxmag.rovibrational.electronic_state import is_open_shell
from jaxmag.rovibrational.lines import FAINTEST
from jaxmag.rovibrational.notation import shift_unit
from jaxmag.rovibrational.thermal import motional_shifts

_ELECTRON_G = 2.00231930436  # CODATA 2018
_STRONG = 0.01  # of the strongest line's intensity


def print_errors(
    gas: Gas,
    lines: jm.QuantumLines,
    strengths: np.ndarray,
    unit: FieldUnit,
    refinement: jm.Refinement | None = None,
) -> None:
    """A sentence for each source of error. The lines have a first axis for the fields."""
    model = gas.model
    strongest = float(np.abs(strengths).max())
    numerical = np.asarray(lines.levels.error).max()
    errors = {
        "numerical": f"At most {numerical:.1g} cm-1, from solving for the nuclei on this surface."
    }
    if isinstance(model, jm.FittedSurface):
        misfit = float(f"{model.errors.energy / jm.units.inverse_cm:.2g}")
        errors["fit"] = (
            f"Over its whole range, the surface misses its method's energies by {misfit:g} cm-1 "
            "(RMS)."
        )
    errors["method"] = caveats.method_error(model)
    if refinement is not None and len(refinement.lines):
        errors["method"] += _prediction_sentence(refinement, at_one_field(lines, 0))
    if isinstance(model, AbstractDerivedModel):
        errors["field"] = _field_sentence(model, refinement)
        errors["intensity"] = _intensity_sentence(model)
    if is_open_shell(model):
        errors["spin"] = _spin_sentence(strongest, unit)
    has_lines = np.asarray(lines.intensities).max(initial=0.0) > FAINTEST
    if has_lines and strongest > 0.0 and gas.temperature > 0.0:
        errors["motion"] = _motion_sentence(gas, strongest, unit)

    print("\nErrors")
    for source, sentence in errors.items():
        print(f"  {source:<9}  {sentence}")


def _prediction_sentence(refinement: jm.Refinement, lines: jm.QuantumLines) -> str:
    """How well the measured lines fix the strong ones among those of one field."""
    intensities = np.asarray(lines.intensities)
    if not intensities.max(initial=0.0) > FAINTEST:
        return ""
    _, errors = refinement.predict(lines)
    largest = np.nanmax(errors[intensities >= _STRONG * intensities.max()])
    return f" The strong lines here are then good to {largest:.1g} cm-1 (one standard deviation)."


def _field_sentence(model: AbstractDerivedModel, refinement: jm.Refinement | None) -> str:
    """Which part of the field's effect is measured, and how good the rest is."""
    source = method_name(field_source(model))
    g = model.record.g if isinstance(model, RefinedModel) and model.record else None
    if g is None:
        return (
            f"The shifts are computed ({source}). With diffuse functions they are usually good to "
            "several per cent, and without them to 30%; a measured --g corrects them."
        )
    own = ""
    if refinement is not None and refinement.computed_g is not None:
        own = f" in place of {refinement.computed_g:.4g}"
    return (
        f"The linear shifts have the measured g = {g:g}{own}. Their change with v and J, and the "
        f"quadratic shifts, are computed ({source})."
    )


def _intensity_sentence(model: AbstractDerivedModel) -> str:
    """Whose dipole the intensities have, since no line's position tells anything of it."""
    first = innermost_parts(model)[0]
    if isinstance(first, PotentialCurve) and first.dipoles is not None:
        return f"The intensities are those of the dipole of {first.describe()}."
    return (
        "The intensities are computed, and Hartree-Fock's can be off by a factor of 2 or more. A "
        "--potential with a dipole replaces them."
    )


def _spin_sentence(field: float, unit: FieldUnit) -> str:
    sentence = "Its couplings and its other levels are left out."
    if field == 0.0:
        return sentence
    spacing = _ELECTRON_G / 2 * field / jm.units.inverse_cm
    return f"{sentence} At {unit.format(field)} those lie {spacing:.3g} cm-1 apart."


def _motion_sentence(gas: Gas, field: float, unit: FieldUnit) -> str:
    """How far the thermal motion across the field spreads the lines: the motional Stark effect."""
    if gas.across or gas.landau:
        subject = "The lines are those of one motion across the field."
    else:
        subject = "The lines are those of a molecule that does not move across the field."
    try:
        with warnings.catch_warnings(action="ignore"):  # those of the few levels that this takes
            at_rest, shifts = motional_shifts(gas.model, field=field, temperature=gas.temperature)
    except ValueError as error:
        return f"{subject} What thermal motion does could not be computed: {error}"

    intensities = np.asarray(at_rest.intensities)
    distances = np.abs(np.asarray(shifts))
    largest = distances[intensities >= _STRONG * intensities.max()].max()
    usual = np.average(distances, weights=intensities)
    name, per_wavenumber = shift_unit(largest)
    return (
        f"{subject} At {unit.format(field)} and {gas.temperature:g} K, thermal motion shifts and "
        f"spreads the strong lines of low J by {_two_digits(usual * per_wavenumber)} {name} on "
        f"average, and by up to {_two_digits(largest * per_wavenumber)} {name}."
    )


def _two_digits(number: float) -> str:
    """A number to two significant digits, and without an exponent where it is large."""
    return f"{float(f'{number:.2g}'):g}"
