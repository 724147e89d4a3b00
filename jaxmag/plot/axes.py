"""What the figures share: new figures, axes of fields, legends, and the names of runs."""

from typing import TYPE_CHECKING

import numpy as np

from jaxmag import field_units
from jaxmag.aliases import FieldsLike, Unchecked
from jaxmag.checks import as_fields
from jaxmag.simulation.trajectory import Trajectory

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
else:
    Axes = Figure = object  # Matplotlib is imported with the first figure


_MOST_NAMED_RUNS = 12  # of a sweep; the fields of more would crowd the legend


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
    """`ax` with these labels, or else a new axis that pyplot shows."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(layout="constrained")[1]
    ax.set(xlabel=xlabel, ylabel=ylabel)
    return ax


def with_legend(ax: Axes) -> Axes:
    """`ax`, with a legend if anything on it has a label."""
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small")
    return ax


def legend_below(ax: Axes, shown: bool = True) -> None:
    """Move an axis's legend to the foot of its figure, or remove it if it is not to be `shown`."""
    legend = ax.get_legend()
    if legend is None:
        return
    if shown:
        labels = [text.get_text() for text in legend.get_texts()]
        handles: list = legend.legend_handles
        style: dict = {"ncols": 5, "fontsize": "small", "frameon": False}
        ax.figure.legend(handles, labels, loc="outside lower center", **style)
    legend.remove()


def places_on_field_axis(fields: Unchecked[FieldsLike]) -> np.ndarray:
    """Where each field goes on an axis, in atomic units. If all are along z, they keep a sign."""
    vectors = np.asarray(as_fields(fields))
    is_tilted = vectors[:, :2].any()
    return np.linalg.norm(vectors, axis=1) if is_tilted else vectors[:, 2]


def run_labels(
    run: Trajectory, label: str | None, field_unit: str
) -> dict[tuple[int, ...], str | None]:
    """The label of each run, by its index: its field in a sweep, and a mark if it failed."""
    unit = field_units.named(field_unit)
    status = np.asarray(run.status)
    strengths = np.linalg.norm(run.field, axis=-1)
    names_fields = status.ndim > 0 and status.size <= _MOST_NAMED_RUNS

    labels = {}
    for index in np.ndindex(status.shape):
        words = [] if label is None else [label]
        if names_fields:
            words.append(field_label(float(strengths[index]), unit))
        if status[index]:
            words.append("(failed)")
        labels[index] = " ".join(words) or None
    return labels


def draw_line(ax: Axes, x: np.ndarray, y: np.ndarray, label: str | None, style: dict) -> str:
    """Draw a line with the options `style`, and return its colour."""
    from matplotlib.colors import to_hex

    (line,) = ax.plot(x, y, label=label, **style)
    return to_hex(line.get_color())
