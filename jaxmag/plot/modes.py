"""What `jaxmag modes` draws: the lines against the field, or those of one field."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmag.field_units import FieldUnit
from jaxmag.harmonic.mode_printing import Resolution, line_text, mode_numbers
from jaxmag.harmonic.tracking import ModeScan
from jaxmag.plot.axes import Axes, Figure, field_label, legend_below, new_figure
from jaxmag.plot.lines import mode_lines
from jaxmag.plot.spectra import POLARIZATION_COLORS, POLARIZATION_LABELS, WAVENUMBER

_ONE_BAND = 3.0  # cm-1: lines that start closer than this share a panel
_ONE_STICK = 0.004  # of the axis: sticks that are closer than this would hide each other
_VISIBLE = 0.01  # of the axis: a thinner strip is not drawn
_FAINT = 1e-4  # km/mol
_DPI = 130
_INTENSITY = "Intensity (km/mol)"


def scan_figure(scan: ModeScan, title: str, unit: FieldUnit, resolution: Resolution) -> Figure:
    """The whole figure of a scan whose fields are along z."""
    if len(scan.fields) > 1:
        return _against_field(scan, title, unit, resolution)
    field = field_label(float(scan.fields[0, 2]), unit)
    return _at_one_field(scan, f"{title}, in {field}", resolution)


# ---- Several fields ----


def _against_field(scan: ModeScan, title: str, unit: FieldUnit, resolution: Resolution) -> Figure:
    """All lines at the top, and then a panel for each band.

    A band of several lines has a second panel, with their distances from its mean.
    """
    bands = _bands(scan, resolution)
    max_columns = max(3, math.ceil(math.sqrt(len(bands))))
    n_columns = int(np.clip(len(bands), 1, max_columns))
    n_rows = math.ceil(len(bands) / n_columns)
    figure = new_figure(max(7.0, 3.0 * n_columns), 3.4 + 3.0 * n_rows, _DPI)
    heights = [2.2] + [1.0] * (2 * n_rows)  # each band has two rows of the grid
    grid = figure.add_gridspec(len(heights), n_columns, height_ratios=heights)
    overview = mode_lines(scan, figure.add_subplot(grid[0, :]), field_unit=unit.name)
    legend_below(overview)
    overview.set_title(title, fontsize="medium")

    places = itertools.product(range(1, 2 * n_rows, 2), range(n_columns))
    for band, (row, column) in zip(bands, places, strict=False):
        can_split = len(band) > 1 and np.nanmin(np.abs(scan.wavenumbers[:, band])) > _ONE_BAND
        end_row = row + (1 if can_split else 2)
        ax = figure.add_subplot(grid[row:end_row, column])
        mode_lines(scan, ax, modes=band, field_unit=unit.name)
        ax.set_ylabel("cm$^{-1}$")
        ax.set_title(_band_title(scan, band), fontsize=9)
        _shade_unresolved(ax, resolution)
        panels = [ax]
        if can_split:
            below = figure.add_subplot(grid[end_row, column], sharex=ax)
            mode_lines(scan, below, modes=band, field_unit=unit.name, relative=True)
            below.set_ylabel("less their mean")
            ax.tick_params(labelbottom=False)
            ax.set_xlabel("")
            panels.append(below)
        for panel in panels:
            legend_below(panel, shown=False)
            panel.locator_params(nbins=4)
            _keep_noise_flat(panel, resolution)
    return figure


def _bands(scan: ModeScan, resolution: Resolution) -> list[np.ndarray]:
    """The columns, in groups that lie together in the weakest field.

    A group that is never resolved is left out.
    """
    weakest_lines = scan.wavenumbers[np.linalg.norm(scan.fields, axis=1).argmin()]
    order = np.argsort(weakest_lines)
    is_joined = np.diff(weakest_lines[order]) < _ONE_BAND
    bands = np.split(order, 1 + np.flatnonzero(~is_joined))
    return [band for band in bands if resolution.resolves(scan.wavenumbers[:, band]).any()]


def _band_title(scan: ModeScan, band: np.ndarray) -> str:
    """The band's modes, and their intensity at the field where it is largest."""
    name = f"Mode{'s' if len(band) > 1 else ''} {mode_numbers(band)}"
    if not np.isfinite(scan.intensities).any():
        return name
    largest = np.nansum(scan.intensities[:, band], axis=1).max()
    three_digits = float(f"{round(largest, 4):.3g}")
    return f"{name}: {three_digits:g} km/mol"


def _shade_unresolved(ax: Axes, resolution: Resolution) -> None:
    """Shade the wavenumbers that cannot be told from free motion, if that would show."""
    low, high = ax.get_ylim()
    if low < resolution.slowest and resolution.slowest > _VISIBLE * high:
        ax.axhspan(0.0, resolution.slowest, color="0.92", zorder=0)
        ax.text(
            0.03, 0.97, "shaded: not resolved", transform=ax.transAxes, va="top", fontsize="x-small"
        )


def _keep_noise_flat(ax: Axes, resolution: Resolution) -> None:
    """Widen a scale that is so fine that the numerical error would look like a shift."""
    low, high = ax.get_ylim()
    missing = 2.0 * resolution.error - (high - low)
    if missing > 0.0:
        ax.set_ylim(low - missing / 2, high + missing / 2)


# ---- One field ----


class _Layer(NamedTuple):
    """One colour of the stacked sticks and bars, with its part of each line's intensity."""

    label: str
    color: str
    intensities: Float[np.ndarray, " lines"]


def _at_one_field(scan: ModeScan, title: str, resolution: Resolution) -> Figure:
    """A stick spectrum, and below it a bar for each mode, where dark and coincident lines show."""
    columns = np.flatnonzero(resolution.resolves(scan.wavenumbers[0]))
    wavenumbers = scan.wavenumbers[0, columns]
    polarized = np.nan_to_num(scan.polarized[0, columns])  # (lines, 3), for -1, 0 and +1
    totals = polarized.sum(axis=1)
    if scan.fields.any():
        layers = [
            _Layer(POLARIZATION_LABELS[sense], POLARIZATION_COLORS[sense], polarized[:, sense + 1])
            for sense in (-1, 0, 1)
        ]
    else:  # no direction is special, so the polarizations would mean nothing
        layers = [_Layer("all polarizations", "0.3", totals)]

    heights = [2.6, 0.3 + 0.22 * len(columns)]  # inches
    figure = new_figure(7.0, 1.6 + sum(heights), _DPI)
    sticks, bars = figure.subplots(2, height_ratios=heights)
    _draw_sticks(sticks, wavenumbers, layers, totals)
    sticks.set_title(title, fontsize="medium")

    names = [
        f"{line_text(wavenumber, resolution)}  ({column + 1})"
        for wavenumber, column in zip(wavenumbers, columns, strict=True)
    ]
    _draw_bars(bars, names, layers, totals)
    if np.isfinite(scan.intensities).any():
        _label_bars(bars, totals)
    if len(layers) > 1:
        bars.legend()
        legend_below(bars)
    return figure


def _draw_sticks(
    ax: Axes,
    wavenumbers: Float[np.ndarray, " lines"],
    layers: list[_Layer],
    totals: Float[np.ndarray, " lines"],
) -> None:
    """Draw the rising lines as sticks. A stick stands on top of one that it would hide."""
    right = 1.08 * wavenumbers.max(initial=1.0)
    left = wavenumbers.min(initial=0.0) - 0.02 * right  # the frame would hide a gyration
    hides_previous = np.diff(wavenumbers, prepend=-np.inf) < _ONE_STICK * right
    feet = np.zeros(len(wavenumbers))
    for line in np.flatnonzero(hides_previous):
        feet[line] = feet[line - 1] + totals[line - 1]

    filled = np.zeros(len(wavenumbers))
    for layer in layers:
        bottoms = feet + filled
        tops = bottoms + layer.intensities
        ax.vlines(wavenumbers, bottoms, tops, color=layer.color, linewidth=2.0)
        filled = filled + layer.intensities
    for wavenumber in wavenumbers:  # so that the place of a dark line shows too
        ax.axvline(wavenumber, color="0.7", linestyle=":", linewidth=0.8, zorder=0)
    ax.set(xlabel=WAVENUMBER, ylabel=_INTENSITY, xlim=(left, right))
    ax.set_ylim(0.0, 1.05 * (feet + totals).max() if totals.sum() > _FAINT else 1.0)


def _draw_bars(
    ax: Axes, names: list[str], layers: list[_Layer], totals: Float[np.ndarray, " lines"]
) -> None:
    """Draw a horizontal bar for each line, with its name beside it."""
    rows = np.arange(len(names))
    filled = np.zeros(len(names))
    for label, color, intensities in layers:
        ax.barh(rows, intensities, left=filled, color=color, label=label, height=0.7)
        filled = filled + intensities
    ax.set_yticks(rows, names, fontsize="small")
    ax.set(xlabel=_INTENSITY, ylabel="cm$^{-1}$ (mode)", ylim=(-0.7, max(len(names), 1) - 0.3))
    ax.set_xlim(0.0, 1.12 * totals.max() if totals.sum() > _FAINT else 1.0)


def _label_bars(ax: Axes, totals: Float[np.ndarray, " lines"]) -> None:
    """Write each line's intensity at the end of its bar."""
    for row, total in enumerate(totals):
        text = f"{total:.3g}" if total > _FAINT else "dark"
        ax.annotate(
            text, (total, row), (3, 0), textcoords="offset points", va="center", fontsize="x-small"
        )
