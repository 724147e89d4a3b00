"""What a command says of its model: its name, its range of fields, and how far to trust it."""

import warnings

import numpy as np

import jaxmag as jm
from jaxmag.aliases import Real
from jaxmag.chemistry.formulas import UNNAMED
from jaxmag.chemistry.method_names import field_free_description, is_refinement
from jaxmag.field_units import FieldUnit
from jaxmag.fitting.judging import poor_quantity, residuals
from jaxmag.models.derived.interface import AbstractDerivedModel
from jaxmag.models.derived.refined import RefinedModel
from jaxmag.models.names import formula, method_name

# By the name that `describe` gives a method. The figures are the usual ones for the stretches of
# small molecules.
_METHOD_ERRORS = {
    "HartreeFock": (
        "Hartree-Fock leaves out electron correlation, so its vibrations are usually 5 to 15% too "
        "high."
    ),
    "MP2": (
        "MP2's vibrations are usually off by a few per cent, and by more for multiple bonds or in "
        "a small basis."
    ),
    "FCI": (
        "FCI is exact within its basis set. A triple-zeta one leaves several cm-1, and a smaller "
        "one far more."
    ),
}


def heading(model: jm.AbstractModel, positions: Real | None = None) -> str:
    """The molecule and the method: "CO, fit of RHF/6-31G"."""
    molecule = formula(model, positions)
    return method_name(model) if molecule == UNNAMED else f"{molecule}, {method_name(model)}"


def field_range(surface: jm.FittedSurface, unit: FieldUnit) -> str:
    """The fields at which a fit holds: "from 0 to 30 T"."""
    weakest, strongest = surface.fields
    return f"from {weakest / unit.size:.6g} to {unit.format(strongest)}"


def method_error(model: jm.AbstractModel) -> str:
    """A sentence on the error that the electronic method leaves in the vibrations."""
    if isinstance(model, RefinedModel) and model.record is not None:
        record = model.record
        if not record.n_lines:
            return method_error(model.base)
        return (
            f"Without a field, the curve meets {record.n_lines} measured lines up to v = "
            f"{record.highest_v} and J = {record.highest_j} to {record.rms:.1g} cm-1 (RMS)."
        )
    description = field_free_description(model.describe())
    if is_refinement(description):
        return "Without a field, the curve was refined to measurements."
    if description.startswith("the curve in "):
        return f"Without a field, the lines are as good as {description}."
    for name, sentence in _METHOD_ERRORS.items():
        if f"{name}, basis=" in description:
            return sentence
    return (
        "The lines are only as good as the model behind the surface, whose error is not known here."
    )


def warn_of_poor_fit(model: jm.AbstractModel, *, at_each_point: bool) -> None:
    """Repeat the warning that a poor fit gave when it was made.

    To look `at_each_point` takes a second or two.
    """
    if isinstance(model, AbstractDerivedModel):
        for part in model.parts:
            warn_of_poor_fit(part, at_each_point=at_each_point)
    if not isinstance(model, jm.FittedSurface):
        return
    strongest = np.linalg.norm(model.points.fields, axis=1).max(initial=model.fields[1])
    missed = {}
    if at_each_point and len(model.points.energies):
        missed = residuals(model, model.points)
    name = poor_quantity(model, float(strongest), missed)
    if name is None:
        return
    worst = ""
    if name in missed:
        worst = f", and it misses a point by {np.nanmax(np.abs(missed[name])):.1e}"
    warnings.warn(
        f"the fit is poor, and so are these results: the RMS error of its {name} is "
        f"{model.errors._asdict()[name]:.1e}{worst}. Electronic states may cross or be degenerate "
        "in its range. Fit again over fewer shapes or fields, or with more --max-points",
        stacklevel=2,
    )
