"""The figures of the commands `sweep`, `spectrum`, `infrared`, `tune` and `tabulate`.

Each is composed of the public functions. Titles and names are plain text, and never mathematics.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from jaxmag.analysis.spectrum import Spectrum
from jaxmag.analysis.thermal import DIFFERENCE, PARTS
from jaxmag.field_units import FieldUnit
from jaxmag.models.tables.interface import AbstractTable
from jaxmag.plot.axes import Axes, Figure, field_label, literal, new_figure
from jaxmag.plot.curves import charges, energy, losses
from jaxmag.plot.runs import energy_error
from jaxmag.plot.spectra import POLARIZATION_LABELS, polarization_style, spectrum, spectrum_map
from jaxmag.simulation.trajectory import Trajectory
from jaxmag.tuning.tune import Tuning

_PART_LABELS = dict[int | str, str](
    [*POLARIZATION_LABELS.items(), (DIFFERENCE, "+1 less \N{MINUS SIGN}1")]
)


def sweep_figure(
    names: Sequence[str], sweeps: Sequence[Trajectory], unit: FieldUnit, title: str
) -> Figure:
    """The energy error against the field, with a curve for each named sweep.

    Each curve has its own open marker, since TAJ and EXP lie on top of each other in weak fields.
    """
    figure = new_figure()
    ax = figure.subplots()
    for name, runs, marker in zip(names, sweeps, itertools.cycle("os+^Dv<>"), strict=False):
        style = {"marker": marker, "markersize": 6, "fillstyle": "none"}
        energy_error(runs, ax, label=literal(name), field_unit=unit.name, **style)
    ax.set_title(literal(title), wrap=True)
    return figure


def spectrum_figure(
    spectra: Spectrum, strengths: np.ndarray | np.floating, unit: FieldUnit, title: str
) -> Figure:
    """The spectrum of each run of a batch, named by its field in `strengths`."""
    figure = new_figure()
    ax = figure.subplots()
    ax.set_title(literal(title), wrap=True)
    for index, strength in np.ndenumerate(strengths):
        spectrum(spectra[index], ax, label=field_label(float(strength), unit))
    return figure


def _draw_polarizations(
    ax: Axes, spectra: Spectrum, part: int | str | None, temperature: float
) -> None:
    """One `part` of the spectrum at a single field, or for None its three polarizations."""
    for shown in list(POLARIZATION_LABELS) if part is None else [part]:
        style = polarization_style(shown, {}) if isinstance(shown, int) else {"color": "C2"}
        spectrum(
            spectra[PARTS.index(shown)],
            ax,
            label=_PART_LABELS[shown],
            temperature=temperature,
            field_unit="B0",
            **style,
        )


def infrared_figure(
    spectra: Spectrum,
    strengths: np.ndarray,
    unit: FieldUnit,
    subject: str,
    *,
    part: int | str | None,
    temperature: float,
    wavenumbers: tuple[float, float] | None,
) -> Figure:
    """A map of thermal infrared spectra against the field, or for a single field their curves.

    The batch of `spectra` has the axes (fields, `PARTS`), of which one `part` is shown.
    """
    figure = new_figure()
    ax = figure.subplots()
    title = f"{literal(subject)}, {temperature:g} K"
    if len(strengths) == 1:
        _draw_polarizations(ax, spectra[0], part, temperature)
        ax.set_xlim(wavenumbers)
        title += f", {field_label(strengths[0], unit)}"
    else:
        spectrum_map(
            spectra[:, PARTS.index(part)],
            strengths,
            ax,
            temperature=temperature,
            field_unit=unit.name,
            wavenumbers=wavenumbers,
            signed=part == DIFFERENCE,
        )
        if part is not None:
            title += f", polarization {_PART_LABELS[part]}"
    ax.set_title(title, wrap=True)
    return figure


def tuning_figure(tuning: Tuning, subject: str) -> Figure:
    """The losses of a tuning on the model that `subject` names."""
    figure = new_figure()
    ax = losses(tuning, figure.subplots())
    ax.set_title(f"Tuning {type(tuning.propagator).__name__} on {literal(subject)}", wrap=True)
    return figure


def table_figure(surface: AbstractTable, title: str) -> Figure:
    """A diatomic's energy with the points of its grid, and beside it its Berry charges."""
    figure = new_figure(10.0, 4.2)
    energy_axis, charge_axis = figure.subplots(1, 2)
    energy(surface, energy_axis, label="spline")
    knots = np.asarray(surface.spline.knots)
    dots = {"linestyle": "", "marker": ".", "color": "black"}
    energy(surface, energy_axis, bond_lengths=knots, label="grid", **dots)
    charges(surface, charge_axis)
    figure.suptitle(literal(f"{title}, with the bond across the field"), fontsize="medium")
    return figure
