"""Figures of sharp lines against the field."""

from collections.abc import Sequence

import numpy as np

from jaxmag import field_units
from jaxmag.aliases import Numbers, ScalarLike, Unchecked
from jaxmag.checks import as_real, as_scalar
from jaxmag.harmonic.tracking import ModeScan
from jaxmag.plot.axes import Axes, labelled, places_on_field_axis
from jaxmag.plot.spectra import POLARIZATION_COLORS, POLARIZATION_LABELS, WAVENUMBER
from jaxmag.rovibrational.lines import QuantumLines

SHIFT = "Shift (cm$^{-1}$)"
_MIXED_COLOR = "#009e73"
_DARK_COLOR = "0.7"
_FAINT = 1e-4  # km/mol, up to which a line counts as having no intensity
_PURE = 0.9  # the share of a line's intensity from which it has one polarization


def _field_axis(ax: Axes | None, fields: Numbers, field_unit: str) -> tuple[Axes, np.ndarray]:
    """An axis of wavenumber against field, and the place of each field on it."""
    unit = field_units.named(field_unit)
    strengths = places_on_field_axis(fields) / unit.size
    return labelled(ax, f"Field ({unit.symbol})", WAVENUMBER), strengths


def _legend(ax: Axes, colors: dict[str, str]) -> Axes:
    """`ax` with a legend of these colours by their labels."""
    from matplotlib.lines import Line2D

    ax.legend([Line2D([], [], color=color) for color in colors.values()], colors, fontsize="small")
    return ax


def _kind_of_line(parts: np.ndarray) -> tuple[str, str]:
    """The label and the colour of a line, from its intensities polarized as -1, 0 and +1."""
    if not parts.sum() > _FAINT:
        return "no intensity", _DARK_COLOR
    if parts.max() < _PURE * parts.sum():
        return "mixed polarization", _MIXED_COLOR
    polarization = int(parts.argmax()) - 1
    return POLARIZATION_LABELS[polarization], POLARIZATION_COLORS[polarization]


def _sides_of_zero(strengths: np.ndarray) -> list[tuple[np.ndarray, int]]:
    """For each side of zero field: the indices of its fields, rising, and that of its strongest.

    A mode turns the same way in a reversed field, so its polarization about the field changes sign.
    The two sides share one field, so that their lines meet.
    """
    rising = np.argsort(strengths, kind="stable")
    if not strengths.min() < 0.0 < strengths.max():
        return [(rising, int(np.abs(strengths).argmax()))]
    last_negative = np.count_nonzero(strengths < 0.0) - 1
    joint = last_negative + 1 if (strengths == 0.0).any() else last_negative
    negative_side = (rising[: joint + 1], int(strengths.argmin()))
    positive_side = (rising[joint:], int(strengths.argmax()))
    return [negative_side, positive_side]


def mode_lines(
    scan: ModeScan,
    ax: Axes | None = None,
    *,
    modes: Unchecked[Numbers | None] = None,
    relative: bool = False,
    field_unit: str = "B0",
    **style: object,
) -> Axes:
    """Harmonic lines against the field, coloured by their polarization in the strongest field.

    In a scan through zero, the negative fields and the positive ones each have their own colours.

    Args:
        scan: The result of `mode_scan`.
        ax: The Matplotlib axis to draw on; a new one by default.
        modes: The columns to draw, counted from 0; all by default.
        relative: Draw each line less the mean of those drawn, which shows a small splitting.
        field_unit: "B0", "T", "mT", "kT", "MT", "G", "kG" or "MG", for the axis.
        **style: Options for Matplotlib's `plot`.

    Returns:
        The axis.
    """
    ax, strengths = _field_axis(ax, scan.fields, field_unit)
    chosen = np.arange(scan.wavenumbers.shape[1])
    if modes is not None:
        chosen = np.atleast_1d(chosen[np.asarray(modes)])
    lines = scan.wavenumbers[:, chosen]  # (fields, modes)
    if relative:
        lines = lines - lines.mean(axis=1, keepdims=True)

    colors = {}
    for rows, strongest in _sides_of_zero(strengths):
        for line, parts in zip(lines.T, scan.polarized[strongest, chosen], strict=True):
            label, color = _kind_of_line(parts)
            options: dict = {"color": color, "marker": ".", "markersize": 4, "linewidth": 1.2}
            options |= style
            ax.plot(strengths[rows], line[rows], **options)
            colors[label] = options["color"]
    ax.ticklabel_format(axis="y", useOffset=False)
    return _legend(ax, dict(sorted(colors.items())))


def _draw_segments(
    ax: Axes,
    strengths: np.ndarray,
    places: np.ndarray,
    polarizations: np.ndarray,
    weights: np.ndarray,
) -> float:
    """Join each line's places in neighbouring fields, and return the highest end, or at least 1.

    `places` and `polarizations` have the axes (fields, lines), and `weights` (fields - 1, lines). A
    segment is drawn thicker and less pale as its weight goes from 0, for none, to 1.
    """
    from matplotlib.collections import LineCollection
    from matplotlib.colors import to_rgba_array

    weakest_first = np.argsort(weights[weights > 0.0])  # so that the strongest lie on top
    field, line = np.array(np.nonzero(weights))[:, weakest_first]
    starts = np.column_stack([strengths[field], places[field, line]])
    stops = np.column_stack([strengths[field + 1], places[field + 1, line]])
    segments = np.stack([starts, stops], axis=1)  # (segments, two ends, field and wavenumber)

    # The powers and the widths are tuned by eye.
    palette = to_rgba_array([POLARIZATION_COLORS[polarization] for polarization in (-1, 0, 1)])
    colors = palette[polarizations[field + 1, line] + 1]
    colors[:, 3] = weights[field, line] ** 0.7
    widths = 0.5 + 1.5 * weights[field, line] ** 2
    ax.add_collection(LineCollection(list(segments), colors=colors, linewidths=widths))
    return float(segments[..., 1].max(initial=1.0))


def line_map(
    lines: Sequence[QuantumLines] | QuantumLines,
    fields: Unchecked[Numbers],
    ax: Axes | None = None,
    *,
    wavenumbers: Unchecked[Numbers | None] = None,
    decades: Unchecked[ScalarLike] = 2.5,
    field_unit: str = "B0",
    relative: bool = False,
) -> Axes:
    """Quantum lines against the field, in the colours of their polarizations.

    A weaker line is thinner and paler.

    Args:
        lines: The result of `quantum_lines` at each field, as a list or from `jax.vmap`.
        fields: Those fields, in atomic units. There must be two or more.
        ax: The Matplotlib axis to draw on; a new one by default.
        wavenumbers: The range (low, high) in cm-1; by default that of all lines that are drawn.
        decades: Lines that are this many powers of ten weaker than the strongest in the range are
            left out.
        field_unit: "B0", "T", "mT", "kT", "MT", "G", "kG" or "MG", for the axis.
        relative: Draw each line in the range less its wavenumber in the weakest field, which shows
            a small splitting.

    Returns:
        The axis.
    """
    line_lists = [lines] if isinstance(lines, QuantumLines) else lines
    # These three have the axes (fields, lines).
    places = np.vstack([line_list.wavenumbers for line_list in line_lists])
    intensities = np.vstack([line_list.intensities for line_list in line_lists])
    polarizations = np.vstack([line_list.polarizations for line_list in line_lists])
    ax, strengths = _field_axis(ax, fields, field_unit)
    if len(strengths) != len(places) or len(places) < 2:
        raise ValueError(
            f"a map needs lines at each of two or more fields, got {len(places)} for "
            f"{len(strengths)} fields"
        )
    order = np.argsort(strengths)
    strengths = strengths[order]
    places = places[order]
    intensities = intensities[order]
    polarizations = polarizations[order]

    limits = as_real("wavenumbers", (0.0, places.max()) if wavenumbers is None else wavenumbers)
    in_range = np.zeros(places.shape, bool)
    if limits.shape == (2,):
        in_range = np.asarray((places >= limits[0]) & (places <= limits[1]))
    strongest = intensities[in_range].max(initial=0.0)
    if not strongest:
        raise ValueError(
            "wavenumbers must be a range (low, high) that holds a line with intensity, got "
            f"{wavenumbers}"
        )
    if relative:
        intensities = intensities * in_range.any(axis=0)
        places = places - places[np.abs(strengths).argmin()]

    # A segment is as strong as its weaker end, so that a line that is lost at an avoided crossing
    # fades there. Its weight falls from 1 to 0 over the `decades` below the strongest line.
    shares = np.minimum(intensities[1:], intensities[:-1]).clip(1e-300) / strongest
    n_decades = float(as_scalar("decades", decades, minimum=0.1))
    weights = (1.0 + np.log10(shares) / n_decades).clip(0.0, 1.0)
    highest = _draw_segments(ax, strengths, places, polarizations, weights)

    ax.set_xlim(strengths[0], strengths[-1])
    if relative:
        ax.set_ylabel(SHIFT)
        ax.autoscale_view(scalex=False)
    elif wavenumbers is None:
        ax.set_ylim(0.0, 1.03 * highest)
    else:
        ax.set_ylim(*limits)
        ax.ticklabel_format(axis="y", useOffset=False)
    return _legend(ax, {POLARIZATION_LABELS[p]: color for p, color in POLARIZATION_COLORS.items()})
