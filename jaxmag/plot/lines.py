"""Figures of sharp lines against the field."""

from collections.abc import Sequence

import numpy as np

from jaxmag.aliases import Numbers, ScalarLike, Unchecked
from jaxmag.checks import as_fields, as_real, as_scalar
from jaxmag.harmonic.mode_scan import ModeScan
from jaxmag.plot.axes import Axes, labelled, unit_of_field
from jaxmag.plot.spectra import POLARIZATION_COLORS, POLARIZATION_LABELS, WAVENUMBER
from jaxmag.rovibrational.lines import QuantumLines

SHIFT = "Shift (cm$^{-1}$)"
_MIXED, _DARK = "#009e73", "0.7"
_FAINT = 1e-4  # km/mol


def _field_axis(ax: Axes | None, fields: Numbers, field_unit: str) -> tuple[Axes, np.ndarray]:
    """Fields along z keep their sign."""
    (size, symbol), vectors = unit_of_field(field_unit), np.asarray(as_fields(fields))
    strengths = np.linalg.norm(vectors, axis=1) if vectors[:, :2].any() else vectors[:, 2]
    return labelled(ax, f"Field ({symbol})", WAVENUMBER), strengths / size


def _legend(ax: Axes, kinds: dict[str, str]) -> Axes:
    from matplotlib.lines import Line2D

    ax.legend([Line2D([], [], color=color) for color in kinds.values()], kinds, fontsize="small")
    return ax


def _kind_of_line(parts: np.ndarray) -> tuple[str, str]:
    """The label and the colour of a line whose intensity has these parts with the polarizations -1,
    0 and +1.
    """
    if not parts.sum() > _FAINT:
        return "no intensity", _DARK
    if parts.max() < 0.9 * parts.sum():
        return "mixed polarization", _MIXED
    polarization = int(parts.argmax()) - 1
    return POLARIZATION_LABELS[polarization], POLARIZATION_COLORS[polarization]


def mode_lines(
    scan: ModeScan,
    ax: Axes | None = None,
    *,
    modes: Unchecked[Numbers | None] = None,
    relative: bool = False,
    field_unit: str = "B0",
    **style: object,
) -> Axes:
    """Harmonic lines against the field, each in the colour of its polarization in the strongest
    field.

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
    chosen = np.atleast_1d(
        np.arange(scan.wavenumbers.shape[1])[slice(None) if modes is None else np.asarray(modes)]
    )
    lines = scan.wavenumbers[:, chosen]
    lines = lines - lines.mean(axis=1, keepdims=True) if relative else lines

    # A mode turns the same way in a reversed field, so its polarization about the field changes
    # sign.
    rising = np.argsort(strengths, kind="stable")
    sides = [rising]
    if strengths.min() < 0.0 < strengths.max():
        last_negative = np.count_nonzero(strengths < 0.0) - 1
        joint = last_negative + int((strengths == 0.0).any())
        sides = [rising[: joint + 1], rising[joint:]]

    kinds = {}
    for rows, sign in zip(sides, (-1.0, 1.0), strict=False):
        strongest = np.abs(strengths).argmax() if len(sides) == 1 else (sign * strengths).argmax()
        for line, parts in zip(lines.T, scan.polarized[strongest, chosen], strict=True):
            label, color = _kind_of_line(parts)
            options: dict = {
                "color": color,
                "marker": ".",
                "markersize": 4,
                "linewidth": 1.2,
                **style,
            }
            ax.plot(strengths[rows], line[rows], **options)
            kinds[label] = options["color"]
    ax.ticklabel_format(axis="y", useOffset=False)
    return _legend(ax, dict(sorted(kinds.items())))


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
    """Quantum lines against the field, in the colours of their polarizations. A weaker line is
    thinner and paler.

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
    from matplotlib.collections import LineCollection
    from matplotlib.colors import to_rgba_array

    each = [lines] if isinstance(lines, QuantumLines) else lines
    # These three have the axes (fields, lines).
    places = np.vstack([one.wavenumbers for one in each])
    intensities = np.vstack([one.intensities for one in each])
    polarizations = np.vstack([one.polarizations for one in each])
    ax, strengths = _field_axis(ax, fields, field_unit)
    if len(strengths) != len(places) or len(places) < 2:
        raise ValueError(
            f"a map needs lines at each of two or more fields, got {len(places)} for {len(strengths)} fields"
        )
    order = np.argsort(strengths)
    strengths, places, intensities, polarizations = (
        x[order] for x in (strengths, places, intensities, polarizations)
    )

    limits = as_real("wavenumbers", (0.0, places.max()) if wavenumbers is None else wavenumbers)
    in_range = (
        (places >= limits[0]) & (places <= limits[1])
        if limits.shape == (2,)
        else np.zeros(places.shape, bool)
    )
    strongest = intensities[in_range].max(initial=0.0)
    if not strongest:
        raise ValueError(
            f"wavenumbers must be a range (low, high) that holds a line with intensity, got {wavenumbers}"
        )
    if relative:
        intensities = intensities * in_range.any(axis=0)
        places = places - places[np.abs(strengths).argmin()]

    # A segment is as strong as its weaker end, so that a line that is lost at an avoided crossing
    # fades there.
    shares = np.minimum(intensities[1:], intensities[:-1]).clip(1e-300) / strongest
    shares = (1.0 + np.log10(shares) / float(as_scalar("decades", decades, minimum=0.1))).clip(
        0.0, 1.0
    )
    weakest_first = np.argsort(shares[shares > 0.0])
    field, line = (index[weakest_first] for index in np.nonzero(shares))
    starts = np.column_stack([strengths[field], places[field, line]])
    stops = np.column_stack([strengths[field + 1], places[field + 1, line]])
    segments = np.stack([starts, stops], axis=1)  # (segments, two ends, field and wavenumber)
    colors = to_rgba_array([POLARIZATION_COLORS[p] for p in (-1, 0, 1)])[
        polarizations[field + 1, line] + 1
    ]
    colors[:, 3] = shares[field, line] ** 0.7
    ax.add_collection(
        LineCollection(
            list(segments), colors=colors, linewidths=0.5 + 1.5 * shares[field, line] ** 2
        )
    )

    ax.set_xlim(strengths[0], strengths[-1])
    if relative:
        ax.set_ylabel(SHIFT)
        ax.autoscale_view(scalex=False)
    elif wavenumbers is None:
        ax.set_ylim(0.0, 1.03 * segments[..., 1].max(initial=1.0))
    else:
        ax.set_ylim(*limits)
        ax.ticklabel_format(axis="y", useOffset=False)
    return _legend(ax, {POLARIZATION_LABELS[p]: color for p, color in POLARIZATION_COLORS.items()})
