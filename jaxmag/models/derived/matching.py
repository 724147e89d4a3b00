"""The checks that the two parts of a `Composite` are of one molecule, and hold at zero field."""

import warnings

import numpy as np

from jaxmag.checks import is_traced
from jaxmag.models.curve import PotentialCurve
from jaxmag.models.derived.interface import field_source, innermost_parts
from jaxmag.models.fitted.surface import FittedSurface
from jaxmag.models.interface import AbstractModel, charge_and_spin
from jaxmag.models.phase_space import PhaseSpaceModel
from jaxmag.models.tables.interface import AbstractTable

_STRETCH = 0.03  # tuned: the share of the bond over which two dipoles' slopes are compared
_CLEAR_SLOPE = 0.02  # tuned, in e: a smaller slope may have either sign in another method


def matched(field_free: AbstractModel, in_field: AbstractModel) -> AbstractModel:
    """`field_free`, ready to be combined with `in_field`, or else an error that says why not."""
    if isinstance(field_source(in_field), PotentialCurve):
        raise ValueError(
            "in_field is a potential curve, which knows nothing of a field: put the curve first"
        )
    if isinstance(field_free, PotentialCurve) and not is_traced((field_free, in_field)):
        field_free = _curve_in_terms_of(in_field, field_free)
    require_same_molecule(field_free, in_field)
    return field_free


def require_same_molecule(field_free: AbstractModel, in_field: AbstractModel) -> None:
    """The checks of `matched`, which evaluate neither model."""
    _require_zero_field("field_free", field_free)
    _require_zero_field("in_field", in_field)
    _require_same_atoms(field_free, in_field)
    _require_same_electrons(field_free, in_field)


def _require_zero_field(name: str, model: AbstractModel) -> None:
    for part in innermost_parts(model):
        if isinstance(part, PhaseSpaceModel):
            raise TypeError(f"{name} depends on the momenta, which no part of a Composite may")
        is_strong_fit = isinstance(part, FittedSurface) and part.fields[0] > 0.0
        is_table = isinstance(part, AbstractTable) and part.samples is not None
        if is_strong_fit or (is_table and not part.any_field):  # type: ignore[attr-defined]
            raise ValueError(
                f"both parts of a Composite are evaluated at zero field, but {name} is a "
                f"{part.describe()}. Use fit_surface with fields that begin at 0"
            )


def _require_same_atoms(field_free: AbstractModel, in_field: AbstractModel) -> None:
    first = _atoms_in_words(field_free)
    second = _atoms_in_words(in_field)
    are_both_named = field_free.symbols is not None and in_field.symbols is not None
    if len(field_free.masses) != len(in_field.masses) or (are_both_named and first != second):
        raise ValueError(
            f"the parts of a Composite must have the same atoms in the same order, but field_free "
            f"has {first} and in_field has {second}"
        )
    cells = (field_free.cell, in_field.cell)
    if cells[0] is None or cells[1] is None or is_traced(cells):
        return
    if not np.allclose(cells[0], cells[1]):
        raise ValueError("the parts of a Composite must have the same cell")


def _atoms_in_words(model: AbstractModel) -> str:
    return f"{len(model.masses)} atoms" if model.symbols is None else " ".join(model.symbols)


def _require_same_electrons(field_free: AbstractModel, in_field: AbstractModel) -> None:
    """Compare the charge and the multiplicity, where both parts state them."""
    first = charge_and_spin(field_free)
    second = charge_and_spin(in_field)
    if first is None or second is None:
        return
    is_open = isinstance(field_free, PotentialCurve) and field_free.stated_charge is None
    if first.charge != second.charge and not is_open:
        raise ValueError(
            f"the parts of a Composite must have the same charge, but field_free has "
            f"{first.charge:g} and in_field has {second.charge:g}"
        )
    if first.multiplicity and second.multiplicity and first.multiplicity != second.multiplicity:
        raise ValueError(
            "the parts of a Composite must be in the same electronic state, but field_free has "
            f"the multiplicity {first.multiplicity} and in_field has {second.multiplicity}"
        )


def _curve_in_terms_of(in_field: AbstractModel, curve: PotentialCurve) -> PotentialCurve:
    """The curve with what its file leaves open taken from `in_field`.

    That is the order of the atoms, the charge, and the direction in which the dipole counts.
    """
    assert curve.symbols is not None
    is_reversed = in_field.symbols != curve.symbols and in_field.symbols == curve.symbols[::-1]
    stated = charge_and_spin(in_field)
    charge = curve.stated_charge
    if charge is None and stated is not None:
        charge = stated.charge
    if is_reversed or (charge or 0) != curve.charge:
        curve = curve.rebuilt(charge=charge, is_reversed=is_reversed, dipole_sign=1)

    if curve.dipoles is None or in_field.symbols != curve.symbols:
        return curve
    own_slope = _dipole_slope(curve, curve)
    other_slope = _dipole_slope(in_field, curve)
    are_clear = min(abs(own_slope), abs(other_slope)) > _CLEAR_SLOPE
    if not (are_clear and own_slope * other_slope < 0.0):
        return curve
    warnings.warn(
        f"the dipole of {curve.describe()} changes with the bond in the opposite sense to that of "
        "in_field, so its file counts it the other way. Its sign is reversed",
        stacklevel=5,
    )
    return curve.rebuilt(charge=curve.stated_charge, is_reversed=False, dipole_sign=-1)


def _dipole_slope(model: AbstractModel, curve: PotentialCurve) -> float:
    """The slope of a model's dipole at the curve's origin and minimum; 0 if it has none there."""
    bond = np.diff(np.asarray(curve.geometry), axis=0)[0]
    length = float(np.linalg.norm(bond))
    shares = np.array([0.0, 1.0]) - curve.dipole_origin
    dipoles = []
    for stretch in (1.0 - _STRETCH, 1.0 + _STRETCH):
        try:
            dipole = model.evaluate(np.outer(shares, stretch * bond), 0.0).dipole
        except ValueError:
            return 0.0
        if dipole is None:
            return 0.0
        dipoles.append(np.asarray(dipole) @ bond / length)
    return float(dipoles[1] - dipoles[0]) / (2 * _STRETCH * length)
