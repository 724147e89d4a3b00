"""Figures of a diatomic's curves, and of a tuning."""

import numpy as np

from jaxmag.aliases import ModelLike, Numbers
from jaxmag.models.tables.interface import AbstractTable
from jaxmag.plot.axes import Axes, draw_line, labelled, with_legend
from jaxmag.tuning.tune import Tuning


def _as_diatomic(model: ModelLike) -> AbstractTable:
    if not isinstance(model, AbstractTable):
        raise ValueError("only a tabulated diatomic has curves to plot: see tabulate")
    return model


def _profile(
    model: AbstractTable, bond_lengths: Numbers | None
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    low, high = float(model.spline.knots[0]), float(model.spline.knots[-1])
    d = np.linspace(low, high, 400) if bond_lengths is None else np.asarray(bond_lengths, float)
    return d, {name: np.asarray(values) for name, values in model.profile(d).items()}


def energy(
    model: ModelLike,
    ax: Axes | None = None,
    *,
    bond_lengths: Numbers | None = None,
    label: str | None = None,
    **style: object,
) -> Axes:
    """A tabulated diatomic's energy against its bond length, perpendicular to the field.

    Args:
        model: A tabulated diatomic.
        ax: The Matplotlib axis to draw on; a new one by default.
        bond_lengths: In bohr. By default the table's whole range.
        label: The line's name in the legend.
        **style: Options for Matplotlib's `plot`.

    Returns:
        The axis.
    """
    d, profile = _profile(_as_diatomic(model), bond_lengths)
    ax = labelled(ax, "Bond length (bohr)", "Energy (hartree)")
    draw_line(ax, d, profile["E"], label, style)
    return with_legend(ax)


def charges(
    model: ModelLike,
    ax: Axes | None = None,
    *,
    bond_lengths: Numbers | None = None,
    **style: object,
) -> Axes:
    """A tabulated diatomic's Berry charges Q and fluctuation P against its bond length,
    perpendicular to the field.

    Args:
        model: A tabulated diatomic.
        ax: The Matplotlib axis to draw on; a new one by default.
        bond_lengths: In bohr. By default the table's whole range.
        **style: Options for Matplotlib's `plot`.

    Returns:
        The axis.
    """
    d, profile = _profile(model := _as_diatomic(model), bond_lengths)
    ax = labelled(ax, "Bond length (bohr)", "Charge (e)")
    names = model.symbols if model.symbols and len(set(model.symbols)) == 2 else ("1", "2")
    for key in ("Q11", "Q12", "Q22", "P12"):
        pair = names[int(key[1]) - 1] + names[int(key[2]) - 1]
        draw_line(ax, d, profile[key], f"${key[0]}_\\mathrm{{{pair}}}$", style)
    return with_legend(ax)


def losses(tuning: Tuning, ax: Axes | None = None) -> Axes:
    """The loss of each guess over a tuning's iterations, and the lowest so far. Gaps are steps that
    diverged.

    Args:
        tuning: The result of `tune`.
        ax: The Matplotlib axis to draw on; a new one by default.

    Returns:
        The axis.
    """
    ax = labelled(ax, "Iteration", "Loss (by default ln of the energy variance in hartree$^2$)")
    trials = np.where(np.isfinite(tuning.trial_losses), tuning.trial_losses, np.nan)
    for guess, column in enumerate(trials.T):
        ax.plot(
            np.arange(1, len(column) + 1),
            column,
            color="0.75",
            linewidth=0.6,
            label=None if guess else "guesses",
        )
    ax.plot(np.arange(len(trials) + 1)[-len(tuning.losses) :], tuning.losses, label="lowest so far")
    return with_legend(ax)
