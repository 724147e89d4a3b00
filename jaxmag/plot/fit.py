"""The picture of `jaxmag fit`: fitted against computed values, and their differences."""

from typing import NamedTuple

import numpy as np

from jaxmag.field_units import FieldUnit
from jaxmag.fitting.judging import computed_and_fitted
from jaxmag.models.fitted.surface import FittedSurface
from jaxmag.plot.axes import Axes, Figure, literal, new_figure

_NO_DIPOLE = 1e-8  # e bohr: what is left where symmetry forbids one
_LABELS = {
    "energy": ("Energy above the lowest", "hartree"),
    "forces": ("Forces", "hartree/bohr"),
    "curvature": ("Berry curvature / field", "e"),
    "dipole": ("Dipole", "e bohr"),
}


class _Comparison(NamedTuple):
    """One quantity at the points of a fit. The values have the axes (point, component)."""

    computed: np.ndarray
    fitted: np.ndarray
    held_out: np.ndarray  # (point,)


def quantities_of(surface: FittedSurface) -> list[str]:
    """The names in `surface.errors` of what the molecule has.

    The error of a dipole that vanishes is mere noise.
    """
    points = surface.points
    names = ["energy", "forces"]
    if points.curvatures is not None:
        names.append("curvature")
    if points.dipoles is not None and np.abs(points.dipoles).max() > _NO_DIPOLE:
        names.append("dipole")
    return names


def _comparisons(surface: FittedSurface) -> dict[str, _Comparison]:
    """The values to draw of each quantity.

    The energy is counted from the lowest. The curvature is divided by the field, which may span
    decades.
    """
    pairs = computed_and_fitted(surface, surface.points)
    held_out = np.asarray(surface.points.held_out)
    strengths = np.linalg.norm(surface.points.fields, axis=1, keepdims=True)

    comparisons = {}
    for name in quantities_of(surface):
        computed, fitted = pairs[name]
        if name == "energy":
            comparisons[name] = _Comparison(
                computed - computed.min(), fitted - computed.min(), held_out
            )
        elif name == "curvature":
            in_field = strengths[:, 0] > 0.0
            divisors = strengths[in_field]
            comparisons[name] = _Comparison(
                computed=computed[in_field] / divisors,
                fitted=fitted[in_field] / divisors,
                held_out=held_out[in_field],
            )
        else:
            comparisons[name] = _Comparison(computed, fitted, held_out)
    return comparisons


def _draw_column(upper: Axes, lower: Axes, name: str, comparison: _Comparison) -> None:
    """Fitted against computed values, and below them the residuals, which do not show there."""
    computed, fitted, held_out = comparison
    differences = fitted - computed
    for chosen, label, color in ((~held_out, "in the fit", "0.7"), (held_out, "held out", "C0")):
        style: dict = {"color": color, "markersize": 3, "rasterized": True}
        upper.plot(computed[chosen].ravel(), fitted[chosen].ravel(), ".", label=label, **style)
        lower.plot(computed[chosen].ravel(), differences[chosen].ravel(), ".", **style)

    title, unit = _LABELS[name]
    rms_error = np.sqrt(np.nanmean(differences[held_out] ** 2))
    upper.set_title(f"{title}\nheld-out RMS error {rms_error:.1e} {unit}", fontsize="medium")
    upper.set(ylabel=f"fitted ({unit})")
    lower.set(xlabel=f"computed ({unit})", ylabel=f"fitted - computed ({unit})")
    lower.ticklabel_format(axis="y", scilimits=(-2, 2))
    lower.locator_params(axis="x", nbins=5)


def fit_figure(surface: FittedSurface, title: str, field_unit: FieldUnit) -> Figure:
    """A column for each quantity of a fit, with its parity plot above its residuals."""
    comparisons = _comparisons(surface)
    figure = new_figure(3.6 * len(comparisons), 6.2, dpi=100)
    upper_row, lower_row = figure.subplots(2, len(comparisons), sharex="col")
    for upper, lower, name in zip(upper_row, lower_row, comparisons, strict=True):
        _draw_column(upper, lower, name, comparisons[name])
    upper_row[0].legend(markerscale=3)

    strongest_valid = surface.fields[1]
    strongest_sampled = float(np.linalg.norm(surface.points.fields, axis=1).max())
    if strongest_sampled > strongest_valid and not np.isclose(strongest_sampled, strongest_valid):
        rounded = float(f"{strongest_sampled / field_unit.size:.2g}") * field_unit.size
        title += (
            f"\nThe points in the fit reach about {field_unit.format(rounded)}, "
            "where the field's effect is clear"
        )
    figure.suptitle(literal(title), fontsize="medium")
    return figure
