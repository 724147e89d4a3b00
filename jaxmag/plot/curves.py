"""Figures of a diatomic's curves, and of a tuning."""

import numpy as np

from jaxmag.aliases import ModelLike, Numbers
from jaxmag.models.tables.interface import AbstractTable
from jaxmag.plot.axes import Axes, draw_line, labelled, with_legend
from jaxmag.tuning.tune import Tuning

_CURVE_POINTS = 400


def _as_diatomic(model: ModelLike) -> AbstractTable:
    if not isinstance(model, AbstractTable):
        raise ValueError("only a tabulated diatomic has curves to plot: see tabulate")
    return model


def _profile(
    model: AbstractTable, bond_lengths: Numbers | None
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The bond lengths to draw, and the model's columns there by name, such as "E" and "Q11"."""
    if bond_lengths is None:
        knots = model.spline.knots
        lengths = np.linspace(float(knots[0]), float(knots[-1]), _CURVE_POINTS)
    else:
        lengths = np.asarray(bond_lengths, float)
    return lengths, {name: np.asarray(values) for name, values in model.profile(lengths).items()}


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
    lengths, profile = _profile(_as_diatomic(model), bond_lengths)
    ax = labelled(ax, "Bond length (bohr)", "Energy (hartree)")
    draw_line(ax, lengths, profile["E"], label, style)
    return with_legend(ax)


def charges(
    model: ModelLike,
    ax: Axes | None = None,
    *,
    bond_lengths: Numbers | None = None,
    **style: object,
) -> Axes:
    """A tabulated diatomic's Berry charges Q and their fluctuation P against its bond length.

    The bond is perpendicular to the field.

    Args:
        model: A tabulated diatomic.
        ax: The Matplotlib axis to draw on; a new one by default.
        bond_lengths: In bohr. By default the table's whole range.
        **style: Options for Matplotlib's `plot`.

    Returns:
        The axis.
    """
    model = _as_diatomic(model)
    lengths, profile = _profile(model, bond_lengths)
    ax = labelled(ax, "Bond length (bohr)", "Charge (e)")
    has_two_elements = model.symbols and len(set(model.symbols)) == 2
    names = model.symbols if model.symbols and has_two_elements else ("1", "2")
    for kind, first, second in (("Q", 0, 0), ("Q", 0, 1), ("Q", 1, 1), ("P", 0, 1)):
        curve = profile[f"{kind}{first + 1}{second + 1}"]
        pair = names[first] + names[second]
        draw_line(ax, lengths, curve, f"${kind}_\\mathrm{{{pair}}}$", style)
    return with_legend(ax)


def losses(tuning: Tuning, ax: Axes | None = None) -> Axes:
    """The loss of each guess over a tuning's iterations, and the lowest so far.

    Gaps are steps that diverged.

    Args:
        tuning: The result of `tune`.
        ax: The Matplotlib axis to draw on; a new one by default.

    Returns:
        The axis.
    """
    ax = labelled(ax, "Iteration", "Loss (by default ln of the energy variance in hartree$^2$)")
    trials = np.where(np.isfinite(tuning.trial_losses), tuning.trial_losses, np.nan)
    iterations = np.arange(len(trials) + 1)  # 0 is the propagator as it was given
    for guess, descent in enumerate(trials.T):
        label = None if guess else "guesses"
        ax.plot(iterations[1:], descent, color="0.75", linewidth=0.6, label=label)
    ax.plot(iterations[-len(tuning.losses) :], tuning.losses, label="lowest so far")
    return with_legend(ax)
