"""Figures. Each function draws on the Matplotlib axis `ax`, or on a new one, and returns it."""

from typing import Any

import numpy as np

from jaxmag.analysis.invariants import atom_indices, center_of_mass
from jaxmag.analysis.spectrum import Spectrum
from jaxmag.analysis.spectrum import spectrum as _spectrum
from jaxmag.simulation.trajectory import Trajectory
from jaxmag.tuning.tune import Tuning

__all__ = ["charges", "energy", "energy_error", "losses", "orbit", "spectrum"]


def _axis(ax: Any, xlabel: str, ylabel: str) -> Any:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(layout="constrained")[1]
    ax.set(xlabel=xlabel, ylabel=ylabel)
    return ax


def _legend(ax: Any) -> Any:
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small")
    return ax


def _each_run(run: Trajectory, label: str | None) -> list[tuple[tuple, str | None]]:
    """The index and the label of each run: its field in a sweep, and a mark if it failed."""
    status, strengths, each = np.asarray(run.status), np.linalg.norm(run.field, axis=-1), []
    for index in np.ndindex(status.shape):
        words = [label, index and status.size <= 12 and f"{strengths[index]:g} $B_0$", status[index] and "(failed)"]
        each.append((index, " ".join(word for word in words if isinstance(word, str)) or None))
    return each


def energy_error(runs: Trajectory, ax: Any = None, *, label: str | None = None, **style: Any) -> Any:
    """A sweep's energy error against the field, as the root mean square over any starts.

    A cross along the top marks each field at which a run diverged or otherwise failed.
    """
    if runs.status.ndim == 0:
        raise ValueError("energy_error plots a sweep, but this is a single run")
    ax = _axis(ax, "Field ($B_0$)", "Energy error (hartree)")
    strengths = np.linalg.norm(runs.field, axis=-1).reshape(len(runs.status), -1)[:, 0]
    errors = np.sqrt(np.square(np.asarray(runs.energy_error)).reshape(len(strengths), -1).mean(axis=1))
    order, failed = np.argsort(strengths), np.isnan(errors)
    (line,) = ax.plot(strengths[order], errors[order], label=label, **{"marker": "o", "markersize": 4, **style})
    if failed.any():
        height = 0.97 - 0.04 * sum(other.get_marker() == "x" for other in ax.lines)
        marks = {"color": line.get_color(), "label": f"{label or ''} diverged or failed".strip()}
        ax.plot(strengths[failed], np.full(failed.sum(), height), "x", transform=ax.get_xaxis_transform(), **marks)
    if (strengths > 0.0).all():
        ax.set_xscale("log")
    elif (strengths > 0.0).any():
        ax.set_xscale("symlog", linthresh=strengths[strengths > 0.0].min())
    if (errors > 0.0).any():
        ax.set_yscale("log")
        ax.margins(y=0.15)
    return _legend(ax)


def spectrum(source: Trajectory | Spectrum, ax: Any = None, *, label: str | None = None, **style: Any) -> Any:
    """A `Spectrum`, or that of a run or a sweep, up to a little past its last line."""
    result = source if isinstance(source, Spectrum) else _spectrum(source)
    ax = _axis(ax, "Wavenumber (cm$^{-1}$)", "Intensity (a.u. of velocity$^2$ per cm$^{-1}$)")
    wavenumbers, intensities = np.asarray(result.wavenumbers), np.asarray(result.intensities)
    labels = dict(_each_run(source, label)) if isinstance(source, Trajectory) else {}
    end = ax.get_xlim()[1] if ax.lines else 0.0
    for index in np.ndindex(intensities.shape[:-1]):
        row = intensities[index]
        name = labels.get(index, label if np.isfinite(row).all() else f"{label or 'run'} (failed)")
        ax.plot(wavenumbers, row, label=name, **{"linewidth": 1.0, **style})
        end = max(end, 1.15 * wavenumbers[row > 1e-4 * row.max()].max(initial=0.0))
    ax.set_xlim(0.0, min(end, wavenumbers[-1]) or wavenumbers[-1])
    return _legend(ax)


def orbit(
    run: Trajectory, ax: Any = None, *, atom: Any = None, plane: str = "xy", label: str | None = None, **style: Any
) -> Any:
    """The path of an `atom`, or of the centre of mass, in a `plane`. A cross marks where a failed run ended."""
    if len(plane) != 2 or len(set(plane) & set("xyz")) != 2:
        raise ValueError(f"plane must be two of x, y and z, such as 'xy', got {plane!r}")
    paths = center_of_mass(run) if atom is None else run.positions[..., atom_indices(run, atom)[0], :]
    ax = _axis(ax, f"{plane[0]} (bohr)", f"{plane[1]} (bohr)")
    for index, name in _each_run(run, label):
        path = np.asarray(paths)[index][:, ["xyz".index(axis) for axis in plane]]
        (line,) = ax.plot(*path.T, label=name, **{"linewidth": 0.8, **style})
        if run.status[index]:
            ax.plot(*path[np.isfinite(path).all(axis=1)][-1:].T, "x", color=line.get_color())
    ax.set_aspect("equal", adjustable="datalim")
    return _legend(ax)


def _profile(model: Any, bond_lengths: Any) -> tuple[np.ndarray, dict[str, np.ndarray]]:

    if not hasattr(model, "spline"):
        raise ValueError("only a tabulated diatomic has curves to plot: see tabulate")
    low, high = float(model.spline.knots[0]), float(model.spline.knots[-1])
    d = np.linspace(low, high, 400) if bond_lengths is None else np.asarray(bond_lengths, float)
    return d, model.profile(d)


def energy(model: Any, ax: Any = None, *, bond_lengths: Any = None, label: str | None = None, **style: Any) -> Any:
    """A tabulated diatomic's energy against its bond length, perpendicular to the field."""
    d, profile = _profile(model, bond_lengths)
    ax = _axis(ax, "Bond length (bohr)", "Energy (hartree)")
    ax.plot(d, profile["E"], label=label, **style)
    return _legend(ax)


def charges(model: Any, ax: Any = None, *, bond_lengths: Any = None, **style: Any) -> Any:
    """A tabulated diatomic's Berry charges Q and fluctuation P against its bond length, perpendicular to the field."""
    d, profile = _profile(model, bond_lengths)
    ax = _axis(ax, "Bond length (bohr)", "Charge (e)")
    names = model.symbols if model.symbols and len(set(model.symbols)) == 2 else ("1", "2")
    for key in ("Q11", "Q12", "Q22", "P12"):
        pair = names[int(key[1]) - 1] + names[int(key[2]) - 1]
        ax.plot(d, profile[key], label=f"${key[0]}_\\mathrm{{{pair}}}$", **style)
    return _legend(ax)


def losses(tuning: Tuning, ax: Any = None) -> Any:
    """The loss of each guess over a tuning's iterations, and the lowest so far. Gaps are steps that diverged."""
    ax = _axis(ax, "Iteration", "Loss (by default ln of the energy variance in hartree$^2$)")
    trials = np.where(np.isfinite(tuning.trial_losses), tuning.trial_losses, np.nan)
    for guess, column in enumerate(trials.T):
        ax.plot(np.arange(1, len(column) + 1), column, color="0.75", linewidth=0.6, label=None if guess else "guesses")
    ax.plot(np.arange(len(trials) + 1)[-len(tuning.losses) :], tuning.losses, label="lowest so far")
    return _legend(ax)
