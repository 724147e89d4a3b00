"""What `jaxmag modes` draws: the lines against the field, or those of one field."""

import itertools
import math
from typing import TYPE_CHECKING

import numpy as np

import jaxmag as jm
from jaxmag.cli import output
from jaxmag.cli.mode_tables import Resolution, line_text, mode_numbers
from jaxmag.field_units import FieldUnit
from jaxmag.plot.axes import Axes
from jaxmag.plot.spectra import POLARIZATION_COLORS, POLARIZATION_LABELS, WAVENUMBER

if TYPE_CHECKING:
    from matplotlib.figure import Figure
else:
    Figure = object  # Matplotlib is imported with the first figure

_ONE_BAND = 3.0  # cm-1: lines that start closer than this share a panel
_ONE_STICK = 0.004  # of the axis: sticks that are closer than this would hide each other
_VISIBLE = 0.01  # of the axis: a thinner strip is not drawn
_FAINT = 1e-4  # km/mol
_DPI = 130
_INTENSITY = "Intensity (km/mol)"


def scan_figure(scan: jm.ModeScan, title: str, unit: FieldUnit, resolution: Resolution) -> Figure:
    if len(scan.fields) > 1:
        return _against_field(scan, title, unit, resolution)
    field = output.field_label(float(scan.fields[0, 2]), unit)
    return _at_one_field(scan, f"{title}, in {field}", resolution)


def _bands(scan: jm.ModeScan, resolution: Resolution) -> list[np.ndarray]:
    """The columns, in groups that lie together in the weakest field.

    A group that is never resolved is left out.
    """
    weakest = scan.wavenumbers[np.linalg.norm(scan.fields, axis=1).argmin()]
    order = np.argsort(weakest)
    is_joined = np.diff(weakest[order]) < _ONE_BAND
    bands = np.split(order, 1 + np.flatnonzero(~is_joined))
    return [band for band in bands if resolution.resolves(scan.wavenumbers[:, band]).any()]


def _keep_noise_flat(ax: Axes, resolution: Resolution) -> None:
    """Widen a scale that is so fine that the numerical error would look like a shift."""
    low, high = ax.get_ylim()
    missing = 2.0 * resolution.error - (high - low)
    if missing > 0.0:
        ax.set_ylim(low - missing / 2, high + missing / 2)


def _shade_unresolved(ax: Axes, resolution: Resolution) -> None:
    low, high = ax.get_ylim()
    if low < resolution.slowest and resolution.slowest > _VISIBLE * high:
        ax.axhspan(0.0, resolution.slowest, color="0.92", zorder=0)
        ax.text(
            0.03, 0.97, "shaded: not resolved", transform=ax.transAxes, va="top", fontsize="x-small"
        )


def _band_title(scan: jm.ModeScan, band: np.ndarray) -> str:
    name = f"Mode{'s' if len(band) > 1 else ''} {mode_numbers(band)}"
    if not np.isfinite(scan.intensities).any():
        return name
    strongest = np.nansum(scan.intensities[:, band], axis=1).max()
    return f"{name}: {float(f'{round(strongest, 4):.3g}'):g} km/mol"


def _against_field(
    scan: jm.ModeScan, title: str, unit: FieldUnit, resolution: Resolution
) -> Figure:
    """All lines; then a panel for each band, and below a band of several lines their distance from
    its mean.
    """
    from matplotlib.figure import Figure

    bands = _bands(scan, resolution)
    across = int(np.clip(len(bands), 1, max(3, math.ceil(math.sqrt(len(bands))))))
    rows = math.ceil(len(bands) / across)
    figure = Figure(
        figsize=(max(7.0, 3.0 * across), 3.4 + 3.0 * rows), dpi=_DPI, layout="constrained"
    )
    grid = figure.add_gridspec(1 + 2 * rows, across, height_ratios=[2.2] + [1.0] * (2 * rows))
    whole = jm.plot.mode_lines(scan, figure.add_subplot(grid[0, :]), field_unit=unit.name)
    output.legend_below(whole)
    whole.set_title(title, fontsize="medium")

    places = itertools.product(range(1, 2 * rows, 2), range(across))
    for band, (row, column) in zip(bands, places, strict=False):
        splits = len(band) > 1 and np.nanmin(np.abs(scan.wavenumbers[:, band])) > _ONE_BAND
        ax = figure.add_subplot(grid[row : row + (1 if splits else 2), column])
        jm.plot.mode_lines(scan, ax, modes=band, field_unit=unit.name)
        ax.set_ylabel("cm$^{-1}$")
        ax.set_title(_band_title(scan, band), fontsize=9)
        _shade_unresolved(ax, resolution)
        panels = [ax]
        if splits:
            below = figure.add_subplot(grid[row + 1, column], sharex=ax)
            jm.plot.mode_lines(scan, below, modes=band, field_unit=unit.name, relative=True)
            below.set_ylabel("less their mean")
            ax.tick_params(labelbottom=False)
            ax.set_xlabel("")
            panels.append(below)
        for panel in panels:
            output.legend_below(panel, shown=False)
            panel.locator_params(nbins=4)
            _keep_noise_flat(panel, resolution)
    return figure


def _at_one_field(scan: jm.ModeScan, title: str, resolution: Resolution) -> Figure:
    """The spectrum as sticks, and below it a bar for each mode, where also dark and coincident
    lines show.
    """
    from matplotlib.figure import Figure

    columns = np.flatnonzero(resolution.resolves(scan.wavenumbers[0]))
    wavenumbers = scan.wavenumbers[0, columns]
    polarized = np.nan_to_num(scan.polarized[0, columns])
    # Without a field no direction is special, so the polarizations would mean nothing.
    parts = {"all polarizations": ("0.3", polarized.sum(axis=1))}
    if scan.fields.any():
        parts = {
            POLARIZATION_LABELS[p]: (POLARIZATION_COLORS[p], polarized[:, p + 1])
            for p in (-1, 0, 1)
        }

    heights = [2.6, 0.3 + 0.22 * len(columns)]  # inches
    figure = Figure(figsize=(7.0, 1.6 + sum(heights)), dpi=_DPI, layout="constrained")
    spectrum, bars = figure.subplots(2, height_ratios=heights)
    end = 1.08 * wavenumbers.max(initial=1.0)
    # clear of the frame, which would hide a gyration
    start = wavenumbers.min(initial=0.0) - 0.02 * end
    is_joined = np.diff(wavenumbers, prepend=-np.inf) < _ONE_STICK * end
    totals = polarized.sum(axis=1)
    feet = np.zeros(len(columns))  # a stick stands on the one that it would hide
    for row in np.flatnonzero(is_joined):
        feet[row] = feet[row - 1] + totals[row - 1]

    filled = np.zeros(len(columns))
    for label, (color, part) in parts.items():
        spectrum.vlines(
            wavenumbers, feet + filled, feet + filled + part, color=color, linewidth=2.0
        )
        bars.barh(np.arange(len(columns)), part, left=filled, color=color, label=label, height=0.7)
        filled = filled + part
    for wavenumber in wavenumbers:  # so that the place of a dark line shows too
        spectrum.axvline(wavenumber, color="0.7", linestyle=":", linewidth=0.8, zorder=0)
    spectrum.set(xlabel=WAVENUMBER, ylabel=_INTENSITY, xlim=(start, end))
    spectrum.set_ylim(0.0, 1.05 * (feet + totals).max() if totals.sum() > _FAINT else 1.0)
    spectrum.set_title(title, fontsize="medium")

    names = [
        f"{line_text(line, resolution)}  ({column + 1})"
        for line, column in zip(wavenumbers, columns, strict=True)
    ]
    bars.set_yticks(np.arange(len(columns)), names, fontsize="small")
    bars.set(xlabel=_INTENSITY, ylabel="cm$^{-1}$ (mode)", ylim=(-0.7, max(len(columns), 1) - 0.3))
    bars.set_xlim(0.0, 1.12 * totals.max() if totals.sum() > _FAINT else 1.0)
    if np.isfinite(scan.intensities).any():
        for bar, total in enumerate(totals):
            text = f"{total:.3g}" if total > _FAINT else "dark"
            bars.annotate(
                text,
                (total, bar),
                (3, 0),
                textcoords="offset points",
                va="center",
                fontsize="x-small",
            )
    if len(parts) > 1:
        bars.legend()
        output.legend_below(bars)
    return figure
