"""Figures of spectra."""

import math

import numpy as np

from jaxmag import field_units
from jaxmag.aliases import FieldsLike, Numbers, ScalarLike, Unchecked
from jaxmag.analysis.infrared import absorption_factor, infrared
from jaxmag.analysis.spectrum import Spectrum
from jaxmag.analysis.spectrum import spectrum as velocity_spectrum
from jaxmag.checks import as_real, as_scalar
from jaxmag.harmonic.intensities import InfraredLines
from jaxmag.plot.axes import (
    Axes,
    draw_line,
    labelled,
    places_on_field_axis,
    run_labels,
    with_legend,
)
from jaxmag.simulation.trajectory import Trajectory

WAVENUMBER = "Wavenumber (cm$^{-1}$)"
_LINE_INTENSITY = "Harmonic intensity (km/mol)"
POLARIZATION_LABELS = {
    1: "$\\sigma^+$ (+1): counter-clockwise about B",
    -1: "$\\sigma^-$ (\N{MINUS SIGN}1): clockwise",
    0: "$\\pi$ (0): along B",
}
# These can be told apart with any colour vision.
POLARIZATION_COLORS = {1: "#d55e00", -1: "#0072b2", 0: "#111111"}
_DASHED = -1  # the polarization whose curve is dashed, since in a weak field it lies on that of +1
_ROWS = 500  # of a map. With more rows than pixels, a narrow line could fall between two pixels
_FREE_MOTION = 0.01  # cm-1, below which a harmonic line is a free rotation or translation
_DEGENERATE = 1e-6  # the relative distance within which harmonic lines add up to one stick


def _scale(result: Spectrum, temperature: Unchecked[ScalarLike | None]) -> tuple[float, str]:
    """The factor on the intensities, and the title of their axis."""
    if result.quantity == "absorption":  # it has its temperature already
        return 1.0, "Intensity (km/mol per cm$^{-1}$)"
    if temperature is None:
        square = "velocity$^2$" if result.quantity == "velocity" else r"$|d\mu/dt|^2$"
        return 1.0, f"Intensity (a.u. of {square} per cm$^{{-1}}$)"
    if result.quantity == "velocity":
        raise ValueError(
            "temperature gives an infrared spectrum its unit, but this is one of velocities: use "
            "infrared"
        )
    return absorption_factor(temperature), "Intensity (km/mol per cm$^{-1}$)"


def _end(result: Spectrum, faintest: float = 1e-4) -> float:
    """A wavenumber a little past the last line, or 0 if there is none.

    A line is what exceeds the share `faintest` of the highest peak in its own spectrum.
    """
    wavenumbers = np.asarray(result.wavenumbers)
    heights = np.abs(np.asarray(result.intensities)).reshape(-1, len(wavenumbers))
    is_line = heights > faintest * heights.max(axis=1, keepdims=True)  # (spectra, wavenumbers)
    last_line = wavenumbers[is_line.any(axis=0)].max(initial=0.0)
    return float(min(1.15 * last_line, wavenumbers[-1]))


def spectrum(
    source: Trajectory | Spectrum,
    ax: Axes | None = None,
    *,
    label: str | None = None,
    temperature: Unchecked[ScalarLike | None] = None,
    field_unit: str = "B0",
    **style: object,
) -> Axes:
    """A spectrum, up to a little past its last line.

    A mean has a band of one standard error to either side.

    Args:
        source: A `Spectrum`; or a run or a sweep, for that of its velocities.
        ax: The Matplotlib axis to draw on; a new one by default.
        label: The line's name in the legend.
        temperature: That of the ensemble, in kelvin, to show an infrared spectrum in km/mol per
            cm-1.
        field_unit: "B0", "T", "mT", "kT", "MT", "G", "kG" or "MG", for the legend of a sweep.
        **style: Options for Matplotlib's `plot`.

    Returns:
        The axis.
    """
    result = source if isinstance(source, Spectrum) else velocity_spectrum(source)
    factor, title = _scale(result, temperature)
    labels = run_labels(source, label, field_unit) if isinstance(source, Trajectory) else {}
    ax = labelled(ax, WAVENUMBER, title)
    wavenumbers = np.asarray(result.wavenumbers)
    intensities = factor * np.asarray(result.intensities)
    end = max(ax.get_xlim()[1] if ax.lines else 0.0, _end(result))
    for index in np.ndindex(intensities.shape[:-1]):
        row = intensities[index]
        name = labels.get(index, label if np.isfinite(row).all() else f"{label or 'run'} (failed)")
        color = draw_line(ax, wavenumbers, row, name, {"linewidth": 1.0, **style})
        if result.standard_error is not None:
            error = factor * np.asarray(result.standard_error)[index]
            ax.fill_between(
                wavenumbers, row - error, row + error, color=color, alpha=0.3, linewidth=0.0
            )
    ax.set_xlim(0.0, end or wavenumbers[-1])
    return with_legend(ax)


def polarizations(
    runs: Trajectory,
    ax: Axes | None = None,
    *,
    temperature: Unchecked[ScalarLike | None] = None,
    window: str = "blackman-harris",
    **style: object,
) -> Axes:
    """The three polarizations of the infrared spectrum at one field, averaged over the runs.

    Args:
        runs: A run, or a batch of runs at one field, such as `runs[3]` of a sweep.
        ax: The Matplotlib axis to draw on; a new one by default.
        temperature: That of the ensemble, in kelvin, to show km/mol per cm-1.
        window: As in `infrared`.
        **style: Options for Matplotlib's `plot`.

    Returns:
        The axis.
    """
    if np.ptp(np.asarray(runs.field).reshape(-1, 3), axis=0).any():
        raise ValueError(
            "these runs are at several fields, whose spectra should not be averaged: pick one, as "
            "runs[0]"
        )
    ax = labelled(ax, WAVENUMBER, "")
    for polarization, label in POLARIZATION_LABELS.items():
        result = infrared(runs, polarization=polarization, window=window).mean()
        options = polarization_style(polarization, style)
        spectrum(result, ax, label=label, temperature=temperature, field_unit="B0", **options)
    return ax


def polarization_style(polarization: int, style: dict[str, object]) -> dict[str, object]:
    """The options for the curve of one polarization: its colour and dashes, and then `style`."""
    from matplotlib.cbook import normalize_kwargs
    from matplotlib.lines import Line2D

    own = {
        "color": POLARIZATION_COLORS[polarization],
        "linestyle": "--" if polarization == _DASHED else "-",
    }
    return own | normalize_kwargs(style, Line2D)


def _scale_for_sticks(ax: Axes) -> Axes:
    """The second y axis, on the right, that the sticks over a spectrum share."""
    name = f"sticks {id(ax)}"
    siblings = ax.get_shared_x_axes().get_siblings(ax)
    twins = [sibling for sibling in siblings if sibling.get_label() == name]
    scale = twins[0] if twins else ax.twinx()
    scale.set(label=name, ylabel=_LINE_INTENSITY)
    if ax.get_yscale() == "linear":
        ax.set_ylim(bottom=0.0)  # so that both scales begin at the frame
    return scale


def sticks(
    lines: InfraredLines, ax: Axes | None = None, *, label: str | None = None, **style: object
) -> Axes:
    """Harmonic lines as sticks. Over a spectrum they get a scale of their own, on the right.

    Degenerate lines add up to one stick. Free rotations and translations, below 0.01 cm-1, are left
    out.

    Args:
        lines: The result of `infrared_lines` at one field.
        ax: The Matplotlib axis to draw on; a new one by default.
        label: The sticks' name in the legend.
        **style: Options for Matplotlib's `vlines`.

    Returns:
        The axis.
    """
    if lines.wavenumbers.ndim != 1:
        raise ValueError("sticks shows the lines at one field: call infrared_lines with field=")
    shown = lines.wavenumbers > _FREE_MOTION
    wavenumbers = lines.wavenumbers[shown]
    gaps = np.diff(wavenumbers, prepend=-np.inf)
    group_starts = np.flatnonzero(gaps > _DEGENERATE * wavenumbers)
    heights = np.add.reduceat(lines.intensities[shown], group_starts)

    if ax is not None and ax.lines:
        scale = _scale_for_sticks(ax)
    else:
        ax = labelled(ax, WAVENUMBER, _LINE_INTENSITY)
        scale = ax
    end = max(1.1 * wavenumbers.max(initial=1.0), ax.get_xlim()[1])

    n_earlier = sum(collection.get_gid() == "sticks" for collection in scale.collections)
    first_color = "0.55" if ax.lines else "black"  # over a spectrum, black is the polarization 0
    color = f"C{(n_earlier + 2) % 10}" if n_earlier else first_color
    options: dict = {"color": color, "linewidth": 1.2, **style}
    scale.vlines(wavenumbers[group_starts], 0.0, heights, **{"gid": "sticks", **options})
    scale.set_ylim(0.0, 1.05 * scale.dataLim.y1 if scale.dataLim.y1 > 0.0 else 1.0)
    ax.vlines([], [], [], label=label or "", **options)  # for the legend, which belongs to `ax`
    ax.set_xlim(-0.01 * end, end)  # the frame would hide a slow gyration
    return with_legend(ax)


def _map_strengths(fields: Unchecked[FieldsLike], spectra: Spectrum) -> np.ndarray:
    """The place of each spectrum on the axis of fields, in atomic units."""
    strengths = places_on_field_axis(fields)
    n_fields = len(strengths)
    batch = spectra.intensities.shape[:-1]
    if batch != (n_fields,):
        refusal = f"a map needs one spectrum for each of the {n_fields} fields, got shape {batch}"
        if batch[:1] == (n_fields,):
            refusal += ". Average over the starts first, with .mean(axis=1)"
        raise ValueError(refusal)
    if len(np.unique(strengths)) < max(2, n_fields):
        raise ValueError(
            "a map needs two or more fields, all of different strengths. For one, use plot.spectrum"
        )
    return strengths


def _binned(
    intensities: np.ndarray, wavenumbers: np.ndarray, inside: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Average spectra over at most `_ROWS` bins of the points with the indices `inside`.

    `intensities` have the axes (fields, wavenumbers), on an even grid from 0. The results are the
    means, with the axes (fields, bins), and the edges of the bins in cm-1.
    """
    n_points = len(inside)
    bin_starts = np.arange(0, n_points, math.ceil(n_points / _ROWS))
    bounds = np.append(bin_starts, n_points)
    means = np.add.reduceat(intensities[:, inside], bin_starts, axis=1) / np.diff(bounds)
    spacing = wavenumbers[1]
    return means, spacing * (inside[0] - 0.5 + bounds)


def _column_edges(strengths: np.ndarray) -> tuple[np.ndarray, str]:
    """The edges halfway between rising fields, and the axis's scale: "log" for equal ratios."""
    is_geometric = False
    if strengths[0] > 0.0 and len(strengths) > 2:
        is_geometric = np.ptp(np.diff(np.log(strengths))) < 1e-6
    centers = np.log(strengths) if is_geometric else strengths
    extended = np.pad(centers, 1, "reflect", reflect_type="odd")  # by one step at either end
    edges = (extended[1:] + extended[:-1]) / 2
    return (np.exp(edges), "log") if is_geometric else (edges, "linear")


def spectrum_map(
    spectra: Spectrum,
    fields: Unchecked[FieldsLike],
    ax: Axes | None = None,
    *,
    field_unit: str = "B0",
    temperature: Unchecked[ScalarLike | None] = None,
    wavenumbers: Unchecked[Numbers | None] = None,
    decades: Unchecked[ScalarLike] = 3.0,
    signed: bool = False,
    **style: object,
) -> Axes:
    """Wavenumber against field, with the intensity on a logarithmic scale of colour.

    Failed fields are grey.

    Args:
        spectra: One spectrum for each field, such as `infrared(runs).mean(axis=1)`.
        fields: The fields of the sweep, in atomic units. Geometric steps get a logarithmic axis.
        ax: The Matplotlib axis to draw on; a new one by default.
        field_unit: "B0", "T", "mT", "kT", "MT", "G", "kG" or "MG", for the axis.
        temperature: That of the ensemble, in kelvin, to show an infrared spectrum in km/mol per
            cm-1.
        wavenumbers: The range (low, high) in cm-1; by default up to the last line that is not
            faint. Neighbouring points are averaged into at most 500 rows, so use this to look
            closer.
        decades: How many powers of ten the colours span.
        signed: For a difference of two spectra: a linear scale, from blue through white to red.
        **style: Options for Matplotlib's `pcolormesh`.

    Returns:
        The axis.
    """
    from matplotlib import colormaps
    from matplotlib.colors import LogNorm, Normalize

    unit = field_units.named(field_unit)
    factor, title = _scale(spectra, temperature)
    strengths = _map_strengths(fields, spectra) / unit.size
    faintest = 0.1 ** float(as_scalar("decades", decades, minimum=0.1))

    grid = np.asarray(spectra.wavenumbers)
    if wavenumbers is None:  # lines in the lowest third of the colours hardly show
        limits = np.array([0.0, _end(spectra, faintest ** (2 / 3)) or grid[-1]])
    else:
        limits = np.asarray(as_real("wavenumbers", wavenumbers))
    inside = np.empty(0, int)
    if limits.shape == (2,):
        inside = np.flatnonzero((limits[0] <= grid) & (grid <= limits[1]))
    if len(inside) < 2:
        raise ValueError(
            f"wavenumbers must be a range (low, high) within 0 to {grid[-1]:g} cm-1, got "
            f"{wavenumbers}"
        )

    order = np.argsort(strengths)
    strengths = strengths[order]
    intensities = factor * np.asarray(spectra.intensities)[order]
    means, row_edges = _binned(intensities, grid, inside)
    column_edges, field_scale = _column_edges(strengths)

    top = np.abs(np.nan_to_num(means)).max() or 1.0
    if signed:
        norm = Normalize(-top, top)
    else:
        norm = LogNorm(faintest * top, top)
        means = means.clip(1e-300)  # a zero would be grey, like a failure
    colors = colormaps["RdBu_r" if signed else "magma"].with_extremes(bad="0.6")
    options: dict = {"cmap": colors, "norm": norm, "rasterized": True, **style}

    ax = labelled(ax, f"Field ({unit.symbol})", WAVENUMBER)
    mesh = ax.pcolormesh(column_edges, row_edges, means.T, **options)
    ax.set(xscale=field_scale, ylim=(max(limits[0], 0.0), min(limits[1], grid[-1])))
    # The outer halves of the end columns are fields that were not asked for.
    ax.set_xlim(strengths[0], strengths[-1])
    ax.figure.colorbar(mesh, ax=ax, label=title, extend="neither" if signed else "min")
    return ax
