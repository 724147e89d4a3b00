"""Figures of runs."""

import numpy as np

from jaxmag import field_units
from jaxmag.analysis.arguments import AtomLike, atom_indices
from jaxmag.analysis.invariants import center_of_mass
from jaxmag.plot.axes import Axes, draw_line, labelled, run_labels, with_legend
from jaxmag.simulation.trajectory import Trajectory


def _mark_failures(ax: Axes, strengths: np.ndarray, color: str, label: str | None) -> None:
    """Draw crosses along the top at these fields, below those of any earlier sweep."""
    n_earlier = sum(line.get_marker() == "x" for line in ax.lines)
    heights = np.full(len(strengths), 0.97 - 0.04 * n_earlier)  # as shares of the axis's height
    name = f"{label or ''} diverged or failed".strip()
    ax.plot(strengths, heights, "x", transform=ax.get_xaxis_transform(), color=color, label=name)


def energy_error(
    runs: Trajectory,
    ax: Axes | None = None,
    *,
    label: str | None = None,
    field_unit: str = "B0",
    **style: object,
) -> Axes:
    """A sweep's energy error against the field, as the root mean square over any starts.

    A cross along the top marks each field at which a run diverged or otherwise failed.

    Args:
        runs: A sweep.
        ax: The Matplotlib axis to draw on; a new one by default.
        label: The line's name in the legend.
        field_unit: "B0", "T", "mT", "kT", "MT", "G", "kG" or "MG".
        **style: Options for Matplotlib's `plot`.

    Returns:
        The axis.
    """
    if runs.status.ndim == 0:
        raise ValueError("energy_error plots a sweep, but this is a single run")
    unit = field_units.named(field_unit)
    ax = labelled(ax, f"Field ({unit.symbol})", "Energy error (hartree)")
    by_field_and_start = (len(runs.status), -1)
    strengths = np.linalg.norm(runs.field, axis=-1).reshape(by_field_and_start)[:, 0] / unit.size
    squared_errors = np.square(np.asarray(runs.energy_error)).reshape(by_field_and_start)
    errors = np.sqrt(squared_errors.mean(axis=1))

    order = np.argsort(strengths)
    style = {"marker": "o", "markersize": 4, **style}
    color = draw_line(ax, strengths[order], errors[order], label, style)
    failed = np.isnan(errors)
    if failed.any():
        _mark_failures(ax, strengths[failed], color, label)

    in_field = strengths > 0.0
    if in_field.all():
        ax.set_xscale("log")
    elif in_field.any():
        ax.set_xscale("symlog", linthresh=strengths[in_field].min())
    if (errors > 0.0).any():
        ax.set_yscale("log")
        ax.margins(y=0.15)
    return with_legend(ax)


def orbit(
    run: Trajectory,
    ax: Axes | None = None,
    *,
    atom: AtomLike | None = None,
    plane: str = "xy",
    label: str | None = None,
    field_unit: str = "B0",
    **style: object,
) -> Axes:
    """The path of an atom, or of the centre of mass. A cross marks where a failed run ended.

    Args:
        run: A run or a batch of runs.
        ax: The Matplotlib axis to draw on; a new one by default.
        atom: An index, or a symbol for the first such atom. By default the centre of mass.
        plane: The two coordinates to show, such as "xy".
        label: The line's name in the legend.
        field_unit: "B0", "T", "mT", "kT", "MT", "G", "kG" or "MG", for the legend of a sweep.
        **style: Options for Matplotlib's `plot`.

    Returns:
        The axis.
    """
    if len(plane) != 2 or len(set(plane) & set("xyz")) != 2:
        raise ValueError(f"plane must be two of x, y and z, such as 'xy', got {plane!r}")
    if atom is None:
        paths = np.asarray(center_of_mass(run))
    else:
        paths = np.asarray(run.positions)[..., atom_indices(run, atom)[0], :]
    shown_axes = ["xyz".index(axis) for axis in plane]
    ax = labelled(ax, f"{plane[0]} (bohr)", f"{plane[1]} (bohr)")
    for index, name in run_labels(run, label, field_unit).items():
        path = paths[index][:, shown_axes]  # (frames, 2)
        color = draw_line(ax, path[:, 0], path[:, 1], name, {"linewidth": 0.8, **style})
        if run.status[index]:
            before_failure = path[np.isfinite(path).all(axis=1)]
            ax.plot(before_failure[-1:, 0], before_failure[-1:, 1], "x", color=color)
    ax.set_aspect("equal", adjustable="datalim")
    return with_legend(ax)
