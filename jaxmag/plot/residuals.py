"""The residuals of measured lines against a refined model."""

import numpy as np

from jaxmag.plot.axes import Axes, Figure, legend_below, new_figure
from jaxmag.rovibrational.refine import Refinement

_MARKERS = "os^Dv<>p"
_MOST_BANDS = 16  # in the legend
_MANY_LINES = 200  # which get smaller markers
_MARGIN = 1.3  # on the largest residual that counts


def residuals_figure(refinement: Refinement, title: str) -> Figure:
    """Measured less calculated, against the running number m: -J for P(J), and J + 1 for R(J)."""
    figure = new_figure()
    figure.suptitle(title, wrap=True)
    ax = figure.subplots()
    lines = refinement.lines
    running = np.where(lines.upper_j > lines.lower_j, lines.upper_j, -lines.lower_j)
    is_kept = ~refinement.outliers
    limit = _MARGIN * max(np.abs(refinement.residuals[is_kept]).max(), refinement.scatter)

    size = 5.0 if len(lines) < _MANY_LINES else 2.5
    ax.axhline(0.0, color="0.6", linewidth=0.8)
    bands = np.unique(np.column_stack([lines.lower_v, lines.upper_v])[is_kept], axis=0)
    for index, (lower_v, upper_v) in enumerate(bands):
        is_shown = is_kept & (lines.lower_v == lower_v) & (lines.upper_v == upper_v)
        marker = _MARKERS[index % len(_MARKERS)]
        label = f"{upper_v}-{lower_v}" if index < _MOST_BANDS else None
        ax.plot(running[is_shown], refinement.residuals[is_shown], marker, ms=size, label=label)
    _draw_outliers(ax, running[~is_kept], refinement.residuals[~is_kept], limit)

    ax.set_ylim(-limit, limit)
    ax.ticklabel_format(axis="y", style="sci", scilimits=(-2, 3), useMathText=True)
    ax.set_xlabel("$m$, which is $-J$ for P($J$) and $J + 1$ for R($J$)")
    ax.set_ylabel("Measured \N{MINUS SIGN} calculated (cm$^{-1}$)")
    ax.legend()
    legend_below(ax)
    return figure


def _draw_outliers(ax: Axes, running: np.ndarray, residuals: np.ndarray, limit: float) -> None:
    """Crosses, which stand at the edge if they are beyond it."""
    if running.size:
        places = np.clip(residuals, -limit, limit)
        ax.plot(running, places, "kx", clip_on=False, label="set aside (at the edge if beyond it)")
