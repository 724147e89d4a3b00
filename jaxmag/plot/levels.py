"""The figures of `jaxmag levels`. Their levels and lines lead with an axis for the fields."""

import jax
import numpy as np
from jaxtyping import Float

from jaxmag.field_units import FieldUnit
from jaxmag.plot.axes import Axes, Figure, field_label, legend_below, new_figure
from jaxmag.plot.lines import SHIFT, line_map
from jaxmag.plot.spectra import POLARIZATION_COLORS, POLARIZATION_LABELS, WAVENUMBER
from jaxmag.plot.zeeman import blended
from jaxmag.rovibrational.levels import Levels
from jaxmag.rovibrational.lines import FAINTEST, QuantumLines, band_of_each
from jaxmag.rovibrational.notation import centroid, zeeman_patterns

Limits = tuple[float, float]

_BANDS = ("Rotation and libration", "The fundamental band")  # by the change of v
_LEVEL = "Above the lowest level (cm$^{-1}$)"
# by v: none is a polarization's
_LEVEL_COLORS = ("#009e73", "#762a83", "#999933", "#cc79a7", "#666666")
_VISIBLE = 0.01  # of the strongest line of a band: a panel's range holds the lines above this
_SMALL_SHIFT = 0.02  # of a panel's range. Shifts below this get a panel of their own
_NAMED = 0.2  # of a panel's height: a branch that is lower gets no name
_HEADROOM = 1.35  # times the tallest stick, which leaves room for a legend
_RESOLVED = 1 / 300  # of a panel's range: sticks that are closer than this would hide each other


def _titled_figure(title: str, width: float, height: float) -> Figure:
    figure = new_figure(width, height)
    figure.suptitle(title, wrap=True)
    return figure


def levels_figure(
    levels: Levels, strengths: Float[np.ndarray, " fields"], unit: FieldUnit, title: str
) -> Figure:
    """The levels against the field, beside their shifts if those are too small to see.

    At one field, against M.
    """
    wavenumbers = np.asarray(levels.wavenumbers)  # (fields, levels)
    vibrations = np.asarray(levels.vibration)[0]
    if len(strengths) == 1:
        figure = _titled_figure(title, 7.0, 4.5)
        _level_diagram(
            figure.subplots(), wavenumbers[0], vibrations, np.asarray(levels.projection)[0]
        )
        return figure

    shifts = wavenumbers - wavenumbers[np.abs(strengths).argmin()]
    panels = {_LEVEL: wavenumbers}
    if np.abs(shifts).max() < _SMALL_SHIFT * wavenumbers.max():
        panels[SHIFT] = shifts
    figure = _titled_figure(title, 3.0 + 4.0 * len(panels), 4.5)
    order = np.argsort(strengths)
    for number, (label, values) in enumerate(panels.items()):
        ax = figure.add_subplot(
            1, len(panels), number + 1, xlabel=f"Field ({unit.symbol})", ylabel=label
        )
        for v in np.unique(vibrations)[::-1]:  # the lowest is drawn last, on top
            curves = ax.plot(
                strengths[order] / unit.size,
                values[order][:, vibrations == v],
                color=_color(v),
                lw=0.6,
            )
            curves[0].set_label(f"v = {v}")
        ax.margins(x=0.0)
        ax.legend(reverse=True)
        legend_below(ax, shown=number == 0)
    return figure


def _color(vibration: int | np.integer) -> str:
    return _LEVEL_COLORS[vibration % len(_LEVEL_COLORS)]


def _level_diagram(
    ax: Axes, wavenumbers: np.ndarray, vibrations: np.ndarray, projections: np.ndarray
) -> None:
    for v in np.unique(vibrations):
        chosen = vibrations == v
        centres = projections[chosen]
        ax.hlines(
            wavenumbers[chosen],
            centres - 0.4,
            centres + 0.4,
            color=_color(v),
            linewidth=0.8,
            label=f"v = {v}",
        )
    ax.set(xlabel="M", ylabel=_LEVEL)
    ax.locator_params(axis="x", integer=True)
    ax.legend()
    legend_below(ax)


def lines_figure(
    lines: QuantumLines,
    strengths: Float[np.ndarray, " fields"],
    unit: FieldUnit,
    title: str,
    limits: Limits | None,
) -> Figure:
    """A column for rotation and one for the fundamental band, or one for the range `limits`.

    A column holds the lines against the field. Where they hardly move, it holds the band in the
    weakest field, above the shifts of its lines. At one field it holds the spectrum, as a row of
    sticks for each polarization.
    """
    ranges = _band_ranges(lines) if limits is None else {"": limits}
    width = 2.5 + 4.25 * len(ranges)
    weakest = np.abs(strengths).argmin()
    in_weakest = jax.tree.map(lambda array: array[weakest], lines)
    if len(strengths) == 1:
        return _spectrum_figure(in_weakest, ranges, _titled_figure(title, width, 6.0))

    as_shifts = any(_shifts_are_small(lines, ends) for ends in ranges.values())
    figure = _titled_figure(title, width, 7.0 if as_shifts else 5.0)
    grid = figure.subplots(1 + as_shifts, len(ranges), squeeze=False)
    for column, (name, ends) in zip(grid.T, ranges.items(), strict=True):
        column[0].set_title(name)
        if as_shifts:
            label = f"all polarizations, in {field_label(strengths[weakest], unit)}"
            _draw_whole_band(column[0], in_weakest, ends, label)
        line_map(
            lines, strengths, column[-1], wavenumbers=ends, field_unit=unit.name, relative=as_shifts
        )
        legend_below(column[-1], shown=column[-1] is grid[-1, 0])
    return figure


def _spectrum_figure(lines: QuantumLines, ranges: dict[str, Limits], figure: Figure) -> Figure:
    """The lines of one field, with a row for each polarization and a column for each range."""
    grid = figure.subplots(
        len(POLARIZATION_LABELS), len(ranges), sharex="col", sharey="col", squeeze=False
    )
    for column, (name, ends) in zip(grid.T, ranges.items(), strict=True):
        column[0].set_title(name)
        _draw_polarizations(column, lines, ends)
        _name_the_branches(column[-1], lines, ends, polarization=0)
    figure.supxlabel(
        "Lines that are too close to tell apart add up to one stick.", fontsize="small"
    )
    return figure


def _draw_whole_band(ax: Axes, lines: QuantumLines, limits: Limits, label: str) -> None:
    """The lines of one field as sticks, with all polarizations together."""
    wavenumbers = np.asarray(lines.wavenumbers)
    intensities = np.asarray(lines.intensities)
    tallest = _draw_sticks(ax, wavenumbers, intensities, limits, label, "0.45")
    ax.set(xlabel=WAVENUMBER, ylim=(0.0, _HEADROOM * tallest or 1.0))
    _name_the_branches(ax, lines, limits, polarization=None)


def _name_the_branches(
    ax: Axes, lines: QuantumLines, limits: Limits, polarization: int | None
) -> None:
    """Write the name of each branch's strongest line above it, if the field has not split it."""
    low, high = limits
    wavenumbers = np.asarray(lines.wavenumbers)
    intensities = np.asarray(lines.intensities)
    if polarization is not None:
        intensities = intensities * (np.asarray(lines.polarizations) == polarization)
    top = ax.get_ylim()[1]

    named_branches = set()
    for pattern in zeeman_patterns(lines, FAINTEST):
        components = pattern.components
        branch = pattern.name.partition("(")[0]
        height = intensities[components].sum()
        if branch in named_branches or height < _NAMED * top:
            continue
        place = centroid(wavenumbers, intensities, components)
        is_one_stick = np.ptp(wavenumbers[components]) < _RESOLVED * (high - low)
        if low <= place <= high and is_one_stick:
            named_branches.add(branch)
            ax.text(place, height, pattern.name, ha="center", va="bottom", fontsize="x-small")


def _band_ranges(lines: QuantumLines) -> dict[str, Limits]:
    """The wavenumbers that each of `_BANDS` covers, if it has lines."""
    wavenumbers = np.asarray(lines.wavenumbers)
    intensities = np.asarray(lines.intensities)
    bands = band_of_each(lines)
    fundamental = wavenumbers[(bands == 1) & (intensities >= _VISIBLE * intensities.max())]

    ranges = {}
    for band, name in enumerate(_BANDS):
        strongest = intensities[bands == band].max(initial=0.0)
        if strongest == 0.0:
            continue
        visible = wavenumbers[(bands == band) & (intensities >= _VISIBLE * strongest)]
        if band == 0 and fundamental.size:  # leave out what the next panel shows
            visible = visible[visible <= max(fundamental.min(), np.median(visible))]
        margin = 0.04 * np.ptp(visible) + 1e-3
        ranges[name] = (max(0.0, float(visible.min() - margin)), float(visible.max() + margin))
    return ranges


def _shifts_are_small(lines: QuantumLines, limits: Limits) -> bool:
    low, high = limits
    wavenumbers = np.asarray(lines.wavenumbers)
    in_range = ((wavenumbers >= low) & (wavenumbers <= high)).any(axis=0)
    shifts = np.ptp(wavenumbers[:, in_range], axis=0)
    return bool(shifts.max(initial=0.0) < _SMALL_SHIFT * (high - low))


def _draw_polarizations(column: np.ndarray, lines: QuantumLines, limits: Limits) -> None:
    """The lines of one field, with one polarization on each axis of the `column`."""
    wavenumbers = np.asarray(lines.wavenumbers)
    intensities = np.asarray(lines.intensities)
    tallest = 0.0
    for ax, (polarization, label) in zip(column, POLARIZATION_LABELS.items(), strict=True):
        chosen = np.asarray(lines.polarizations) == polarization
        color = POLARIZATION_COLORS[polarization]
        height = _draw_sticks(ax, wavenumbers[chosen], intensities[chosen], limits, label, color)
        tallest = max(tallest, height)
    column[-1].set(xlabel=WAVENUMBER, ylim=(0.0, _HEADROOM * tallest or 1.0))


def _draw_sticks(
    ax: Axes,
    wavenumbers: np.ndarray,
    intensities: np.ndarray,
    limits: Limits,
    label: str,
    color: str,
) -> float:
    """Draw the lines within `limits`, and return the height of the tallest stick."""
    low, high = limits
    shown = (wavenumbers >= low) & (wavenumbers <= high) & (intensities > 0.0)
    places, heights = blended(wavenumbers[shown], intensities[shown], _RESOLVED * (high - low))
    ax.vlines(places, 0.0, heights, color=color, label=label)
    ax.set(xlim=limits, ylabel="Intensity (km/mol)")
    ax.ticklabel_format(axis="x", useOffset=False)
    ax.legend(fontsize="small", loc="upper right", frameon=False)
    return float(heights.max(initial=0.0))
