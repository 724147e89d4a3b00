"""The Zeeman patterns of chosen lines in one field."""

import numpy as np

from jaxmag import units
from jaxmag.plot.axes import Axes, Figure, legend_below, new_figure
from jaxmag.plot.spectra import POLARIZATION_COLORS, POLARIZATION_LABELS
from jaxmag.rovibrational.lines import QuantumLines
from jaxmag.rovibrational.notation import ZeemanPattern, centroid, shift_unit

_SPEED_OF_LIGHT = 137.035999084  # in atomic units, CODATA 2018
_FWHM_PER_DEVIATION = float(np.sqrt(8.0 * np.log(2.0)))
_MARGIN = 4.0  # standard deviations beyond the outermost components
_PROFILE_POINTS = 1000
# Tuned by eye, as shares of a pattern's width:
_NARROWEST = 1 / 400  # a standard deviation that the profile's points still resolve
_RESOLVED = 1 / 200  # sticks that are closer than this would hide each other
_PI_DASHES = (0, (4, 2))


def zeeman_figure(lines: QuantumLines, chosen: list[ZeemanPattern], title: str) -> Figure:
    """A column for each pattern: its components as sticks, above its Doppler profile."""
    figure = new_figure(max(7.0, 2.0 + 3.75 * len(chosen)), 6.5)
    figure.suptitle(title, wrap=True)
    grid = figure.subplots(2, len(chosen), squeeze=False)
    wavenumbers = np.asarray(lines.wavenumbers)
    intensities = np.asarray(lines.intensities)
    polarizations = np.asarray(lines.polarizations)
    unshifted = wavenumbers - np.asarray(lines.shifts)

    for (stick_ax, profile_ax), pattern in zip(grid.T, chosen, strict=True):
        components = pattern.components
        origin = centroid(unshifted, intensities, components)
        origin_name = "zero field"
        if np.isnan(origin):  # the model does not hold at zero field
            origin = centroid(wavenumbers, intensities, components)
            origin_name = "the centre"
        shifts = wavenumbers[components] - origin
        unit_name, per_wavenumber = shift_unit(float(np.abs(shifts).max()))
        places = shifts * per_wavenumber

        stick_ax.set_title(f"{pattern.name}, {origin:.4f} cm$^{{-1}}$")
        _draw_components(stick_ax, places, intensities[components], polarizations[components])
        deviation = _doppler_deviation(lines, origin) * per_wavenumber
        unit_symbol = unit_name.replace("-1", "$^{-1}$")
        _draw_profiles(
            profile_ax,
            places,
            intensities[components],
            polarizations[components],
            deviation,
            unit_symbol,
        )
        for ax in (stick_ax, profile_ax):
            ax.set_xlabel(f"Shift from {origin_name} ({unit_symbol})")
            ax.locator_params(axis="x", nbins=5)
        profile_ax.legend()
        legend_below(profile_ax, shown=pattern is chosen[0])
    return figure


def _doppler_deviation(lines: QuantumLines, wavenumber: float) -> float:
    """The standard deviation of a line's Doppler profile in cm-1: nu sqrt(kT / M) / c."""
    thermal_energy = units.kelvin * np.asarray(lines.temperature)
    thermal_speed = np.sqrt(thermal_energy / np.asarray(lines.masses).sum())
    return float(wavenumber * thermal_speed / _SPEED_OF_LIGHT)


def blended(
    places: np.ndarray, intensities: np.ndarray, resolution: float
) -> tuple[np.ndarray, np.ndarray]:
    """The centres and the summed intensities of blends.

    A blend is the lines that lie within `resolution` of the lowest of them.
    """
    blend_of_line = np.zeros(len(places), int)
    blend = -1
    start = -np.inf
    for line in np.argsort(places):
        if places[line] - start > resolution:
            blend += 1
            start = places[line]
        blend_of_line[line] = blend
    sums = np.bincount(blend_of_line, intensities)
    return np.bincount(blend_of_line, intensities * places) / sums, sums


def _draw_components(
    ax: Axes, places: np.ndarray, intensities: np.ndarray, polarizations: np.ndarray
) -> None:
    """Sticks in the way of atomic spectroscopy: pi above the axis, and sigma below it."""
    resolution = _RESOLVED * np.ptp(places)
    for polarization, color in POLARIZATION_COLORS.items():
        chosen = polarizations == polarization
        centres, heights = blended(places[chosen], intensities[chosen], resolution)
        direction = 1.0 if polarization == 0 else -1.0
        ax.vlines(centres, 0.0, direction * heights, color=color)
    ax.axhline(0.0, color="0.5", linewidth=0.6)
    ax.yaxis.set_major_formatter(lambda height, _: f"{abs(height):.3g}")
    ax.set_ylabel("Intensity (km/mol): $\\sigma$ down, $\\pi$ up")
    ax.ticklabel_format(axis="x", useOffset=False)


def _draw_profiles(
    ax: Axes,
    places: np.ndarray,
    intensities: np.ndarray,
    polarizations: np.ndarray,
    doppler_deviation: float,
    unit_symbol: str,
) -> None:
    """Each polarization as a sum of Gaussians, of the Doppler width where that can be drawn."""
    span = np.ptp(places) or np.abs(places).max() or 1.0
    deviation = max(doppler_deviation, _NARROWEST * span)
    margin = _MARGIN * deviation
    grid = np.linspace(places.min() - margin, places.max() + margin, _PROFILE_POINTS)
    distances = (grid[:, None] - places) / deviation  # (points, components)
    gaussians = np.exp(-0.5 * distances**2) / (deviation * np.sqrt(2.0 * np.pi))

    for polarization, label in POLARIZATION_LABELS.items():
        profile = gaussians @ np.where(polarizations == polarization, intensities, 0.0)
        style = _PI_DASHES if polarization == 0 else "-"
        ax.plot(grid, profile, color=POLARIZATION_COLORS[polarization], ls=style, label=label)

    kind = "the Doppler width" if deviation == doppler_deviation else "a width"
    width = float(f"{_FWHM_PER_DEVIATION * deviation:.3g}")
    ax.set_title(f"With {kind} of {width:g} {unit_symbol}", fontsize="medium")
    ax.set(ylabel=f"Absorption (km/mol per {unit_symbol})", xlim=(grid[0], grid[-1]))
    ax.set_ylim(bottom=0.0)
    ax.ticklabel_format(axis="x", useOffset=False)
