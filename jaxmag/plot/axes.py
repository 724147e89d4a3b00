"""What the figures share: axes, legends and the names of runs."""

from typing import TYPE_CHECKING

import numpy as np

from jaxmag import field_units
from jaxmag.simulation.trajectory import Trajectory

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
else:
    Axes = Figure = object  # Matplotlib is imported with the first figure


def new_figure(width: float = 7.0, height: float = 4.5, dpi: int = 150) -> Figure:
    """An empty figure of this size in inches, which pyplot does not know and so never shows."""
    import matplotlib.figure

    return matplotlib.figure.Figure(figsize=(width, height), dpi=dpi, layout="constrained")


def literal(text: str) -> str:
    """Text that Matplotlib neither reads as mathematics nor hides from a legend."""
    escaped = text.replace("$", r"\$")
    return f" {escaped}" if text.startswith("_") else escaped


def field_label(strength: float, unit: field_units.FieldUnit) -> str:
    """A field for a figure's title or legend."""
    return f"{strength / unit.size:.6g} {unit.symbol}"


def labelled(ax: Axes | None, xlabel: str, ylabel: str) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(layout="constrained")[1]
    ax.set(xlabel=xlabel, ylabel=ylabel)
    return ax


def with_legend(ax: Axes) -> Axes:
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small")
    return ax


def legend_below(ax: Axes, shown: bool = True) -> None:
    """Move an axis's legend to the foot of its figure, where it hides nothing."""
    if (legend := ax.get_legend()) is not None:
        if shown:
            labels = [text.get_text() for text in legend.get_texts()]
            ax.figure.legend(
                legend.legend_handles,
                labels,
                loc="outside lower center",
                ncols=5,
                fontsize="small",
                frameon=False,
            )  # type: ignore[call-overload]
        legend.remove()


def unit_of_field(name: str) -> tuple[float, str]:
    """Its size in atomic units, and its symbol."""
    unit = field_units.named(name)
    return unit.size, unit.symbol


def run_labels(
    run: Trajectory, label: str | None, field_unit: str
) -> dict[tuple[int, ...], str | None]:
    """The label of each run, by its index: its field in a sweep, and a mark if it failed."""
    size, symbol = unit_of_field(field_unit)
    status, strengths, each = np.asarray(run.status), np.linalg.norm(run.field, axis=-1) / size, {}
    for index in np.ndindex(status.shape):
        words = [
            label,
            index and status.size <= 12 and f"{strengths[index]:g} {symbol}",
            status[index] and "(failed)",
        ]
        each[index] = " ".join(word for word in words if isinstance(word, str)) or None
    return each


def draw_line(ax: Axes, x: np.ndarray, y: np.ndarray, label: str | None, style: dict) -> str:
    """Draw a line with the options `style`, and return its colour."""
    from matplotlib.colors import to_hex

    return to_hex(ax.plot(x, y, label=label, **style)[0].get_color())
