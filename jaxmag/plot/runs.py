"""Figures of runs."""

import numpy as np

from jaxmag.analysis.arguments import AtomLike, atom_indices
from jaxmag.analysis.invariants import center_of_mass
from jaxmag.plot.axes import Axes, draw_line, labelled, run_labels, unit_of_field, with_legend
from jaxmag.simulation.trajectory import Trajectory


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
    size, symbol = unit_of_field(field_unit)
    ax = labelled(ax, f"Field ({symbol})", "Energy error (hartree)")
    strengths = np.linalg.norm(runs.field, axis=-1).reshape(len(runs.status), -1)[:, 0] / size
    errors = np.sqrt(
        np.square(np.asarray(runs.energy_error)).reshape(len(strengths), -1).mean(axis=1)
    )
    order, failed = np.argsort(strengths), np.isnan(errors)
    color = draw_line(
        ax, strengths[order], errors[order], label, {"marker": "o", "markersize": 4, **style}
    )
    if failed.any():
        heights = np.full(
            failed.sum(), 0.97 - 0.04 * sum(other.get_marker() == "x" for other in ax.lines)
        )
        name = f"{label or ''} diverged or failed".strip()
        ax.plot(
            strengths[failed],
            heights,
            "x",
            transform=ax.get_xaxis_transform(),
            color=color,
            label=name,
        )
    if (strengths > 0.0).all():
        ax.set_xscale("log")
    elif (strengths > 0.0).any():
        ax.set_xscale("symlog", linthresh=strengths[strengths > 0.0].min())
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
    paths = (
        center_of_mass(run) if atom is None else run.positions[..., atom_indices(run, atom)[0], :]
    )
    ax = labelled(ax, f"{plane[0]} (bohr)", f"{plane[1]} (bohr)")
    for index, name in run_labels(run, label, field_unit).items():
        path = np.asarray(paths)[index][:, ["xyz".index(axis) for axis in plane]]
        color = draw_line(ax, path[:, 0], path[:, 1], name, {"linewidth": 0.8, **style})
        if run.status[index]:
            ax.plot(*path[np.isfinite(path).all(axis=1)][-1:].T, "x", color=color)
    ax.set_aspect("equal", adjustable="datalim")
    return with_legend(ax)
