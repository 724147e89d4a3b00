"""Figures of spectra."""

import numpy as np

from jaxmag.aliases import FieldsLike, Numbers, ScalarLike, Unchecked
from jaxmag.analysis.infrared import InfraredLines, absorption_factor, infrared
from jaxmag.analysis.spectrum import Spectrum
from jaxmag.analysis.spectrum import spectrum as velocity_spectrum
from jaxmag.checks import as_fields, as_real, as_scalar
from jaxmag.plot.axes import Axes, draw_line, labelled, run_labels, unit_of_field, with_legend
from jaxmag.simulation.trajectory import Trajectory

WAVENUMBER = "Wavenumber (cm$^{-1}$)"
_LINE_INTENSITY = "Harmonic intensity (km/mol)"
POLARIZATION_LABELS = {
    1: "+1: counter-clockwise about B",
    -1: "\N{MINUS SIGN}1: clockwise",
    0: "0: along B",
}
# told apart with any colour vision
POLARIZATION_COLORS = {1: "#d55e00", -1: "#0072b2", 0: "#111111"}
_DASHED = -1  # the polarization whose curve is dashed, since in a weak field it lies on that of +1
_ROWS = 500  # of a map. With more rows than pixels, a narrow line could fall between two pixels


def _scale(result: Spectrum, temperature: Unchecked[ScalarLike | None]) -> tuple[float, str]:
    """The factor on the intensities, and the title of their axis."""
    if result.quantity == "absorption":  # it has its temperature already
        return 1.0, "Intensity (km/mol per cm$^{-1}$)"
    if temperature is None:
        square = "velocity$^2$" if result.quantity == "velocity" else r"$|d\mu/dt|^2$"
        return 1.0, f"Intensity (a.u. of {square} per cm$^{{-1}}$)"
    if result.quantity == "velocity":
        raise ValueError(
            "temperature gives an infrared spectrum its unit, but this is one of velocities: use infrared"
        )
    return absorption_factor(temperature), "Intensity (km/mol per cm$^{-1}$)"


def _end(result: Spectrum, faintest: float = 1e-4) -> float:
    """A wavenumber a little past the last line, or 0 if there is none."""
    wavenumbers, rows = np.asarray(result.wavenumbers), np.abs(np.asarray(result.intensities))
    lit = (
        (rows > faintest * rows.max(axis=-1, keepdims=True))
        .reshape(-1, len(wavenumbers))
        .any(axis=0)
    )
    return float(min(1.15 * wavenumbers[lit].max(initial=0.0), wavenumbers[-1]))


def spectrum(
    source: Trajectory | Spectrum,
    ax: Axes | None = None,
    *,
    label: str | None = None,
    temperature: Unchecked[ScalarLike | None] = None,
    field_unit: str = "B0",
    **style: object,
) -> Axes:
    """A spectrum, up to a little past its last line. A mean has a band of one standard error to
    either side.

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
    wavenumbers, intensities = (
        np.asarray(result.wavenumbers),
        factor * np.asarray(result.intensities),
    )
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
            "these runs are at several fields, whose spectra should not be averaged: pick one, as runs[0]"
        )
    ax = labelled(ax, WAVENUMBER, "")
    for polarization, label in POLARIZATION_LABELS.items():
        result = infrared(runs, polarization=polarization, window=window).mean()
        options = polarization_style(polarization, style)
        spectrum(result, ax, label=label, temperature=temperature, field_unit="B0", **options)
    return ax


def polarization_style(polarization: int, style: dict[str, object]) -> dict[str, object]:
    """The options for the curve of one polarization: its own colour and dashes, unless `style` sets
    others.
    """
    from matplotlib.cbook import normalize_kwargs
    from matplotlib.lines import Line2D

    own = {
        "color": POLARIZATION_COLORS[polarization],
        "linestyle": "--" if polarization == _DASHED else "-",
    }
    return own | normalize_kwargs(style, Line2D)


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
    shown = lines.wavenumbers > 0.01
    wavenumbers = lines.wavenumbers[shown]
    firsts = np.flatnonzero(np.diff(wavenumbers, prepend=-np.inf) > 1e-6 * wavenumbers)
    heights = np.add.reduceat(lines.intensities[shown], firsts)

    if ax is not None and ax.lines:
        twins = [
            other
            for other in ax.get_shared_x_axes().get_siblings(ax)
            if other.get_label() == f"sticks {id(ax)}"
        ]
        scale = twins[0] if twins else ax.twinx()
        scale.set(label=f"sticks {id(ax)}", ylabel=_LINE_INTENSITY)
        if ax.get_yscale() == "linear":
            ax.set_ylim(bottom=0.0)
    else:
        scale = ax = labelled(ax, WAVENUMBER, _LINE_INTENSITY)
    end = max(1.1 * wavenumbers.max(initial=1.0), ax.get_xlim()[1])
    earlier = sum(collection.get_gid() == "sticks" for collection in scale.collections)
    # over a spectrum, black stands for the polarization 0
    first_color = "0.55" if ax.lines else "black"
    options: dict = {
        "color": f"C{(earlier + 2) % 10}" if earlier else first_color,
        "linewidth": 1.2,
        **style,
    }
    scale.vlines(wavenumbers[firsts], 0.0, heights, **{"gid": "sticks", **options})
    scale.set_ylim(0.0, 1.05 * scale.dataLim.y1 if scale.dataLim.y1 > 0.0 else 1.0)
    ax.vlines([], [], [], label=label or "", **options)  # for the legend, which belongs to `ax`
    ax.set_xlim(-0.01 * end, end)  # the frame would hide a slow gyration
    return with_legend(ax)


def _strengths(fields: Unchecked[FieldsLike], result: Spectrum) -> np.ndarray:
    """Where each row of a map goes. Fields along z keep their sign."""
    vectors, batch = np.asarray(as_fields(fields)), result.intensities.shape[:-1]
    if batch != (len(vectors),):
        hint = (
            ". Average over the starts first, with .mean(axis=1)"
            if batch[:1] == (len(vectors),)
            else ""
        )
        raise ValueError(
            f"a map needs one spectrum for each of the {len(vectors)} fields, got shape {batch}{hint}"
        )
    strengths = np.linalg.norm(vectors, axis=1) if vectors[:, :2].any() else vectors[:, 2]
    if len(np.unique(strengths)) < max(2, len(strengths)):
        raise ValueError(
            "a map needs two or more fields, all of different strengths. For one, use plot.spectrum"
        )
    return strengths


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
    """Wavenumber against field, with the intensity on a logarithmic scale of colour. Failed fields
    are grey.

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

    (size, symbol), (factor, title) = unit_of_field(field_unit), _scale(spectra, temperature)
    strengths, faintest = (
        _strengths(fields, spectra) / size,
        0.1 ** float(as_scalar("decades", decades, minimum=0.1)),
    )
    points = np.asarray(spectra.wavenumbers)
    limits = as_real(
        "wavenumbers",
        (0.0, _end(spectra, faintest ** (2 / 3)) or points[-1])
        if wavenumbers is None
        else wavenumbers,
    )
    if (
        limits.shape != (2,)
        or len(inside := np.flatnonzero((limits[0] <= points) & (points <= limits[1]))) < 2
    ):
        raise ValueError(
            f"wavenumbers must be a range (low, high) within 0 to {points[-1]:g} cm-1, got {wavenumbers}"
        )

    order, firsts = np.argsort(strengths), np.arange(0, len(inside), -(-len(inside) // _ROWS))
    rows = factor * np.asarray(spectra.intensities)[order][:, inside]
    rows = np.add.reduceat(rows, firsts, axis=1) / np.diff(firsts, append=len(inside))
    top = np.abs(np.nan_to_num(rows)).max() or 1.0

    strengths = strengths[order]
    geometric = strengths[0] > 0.0 and len(order) > 2 and np.ptp(np.diff(np.log(strengths))) < 1e-6
    centers = np.log(strengths) if geometric else strengths
    centers = np.pad(centers, 1, "reflect", reflect_type="odd")
    columns = (centers[1:] + centers[:-1]) / 2
    edges = points[1] * (inside[0] - 0.5 + np.append(firsts, len(inside)))

    ax = labelled(ax, f"Field ({symbol})", WAVENUMBER)
    colors = colormaps["RdBu_r" if signed else "magma"].with_extremes(bad="0.6")
    norm, rows = (
        (Normalize(-top, top), rows)
        if signed
        else (LogNorm(faintest * top, top), rows.clip(1e-300))
    )
    options: dict = {"cmap": colors, "norm": norm, "rasterized": True, **style}
    mesh = ax.pcolormesh(np.exp(columns) if geometric else columns, edges, rows.T, **options)
    ax.set(
        xscale="log" if geometric else "linear",
        ylim=(max(limits[0], 0.0), min(limits[1], points[-1])),
    )
    # the outer halves of the end columns are fields that were not asked for
    ax.set_xlim(strengths[0], strengths[-1])
    ax.figure.colorbar(mesh, ax=ax, label=title, extend="neither" if signed else "min")
    return ax
