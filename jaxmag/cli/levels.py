"""`jaxmag levels`."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Annotated

import jax
import numpy as np
import typer

import jaxmag as jm
from jaxmag.cli import options, output, process
from jaxmag.io.files import refuse_existing, whole_file, write_columns
from jaxmag.machine import host_cores
from jaxmag.plot.axes import unit_of_field
from jaxmag.simulation.progress import counter

_FAINTEST = 1e-6  # km/mol: weaker lines are not listed
_PRINTED = 8  # lines of each band
_FILES = ("levels.csv", "levels.png", "lines.csv", "lines.png")


def levels(
    surface: Annotated[
        Path, typer.Argument(help="A diatomic from `jaxmag fit --bond-lengths`, or the shipped HeH+-wide or H2-wide.")
    ] = Path("HeH+-wide"),
    fields: options.Fields = "0:1:101",
    temperature: Annotated[str, typer.Option(help="In kelvin, for the intensities.")] = "300",
    isotopes: options.Isotopes = None,
    vibrations: Annotated[int, typer.Option(min=1, help="The levels have v below this.")] = 2,
    rotations: Annotated[int, typer.Option(min=1, help="They have J up to this, and every M.")] = 6,
    across: Annotated[float, typer.Option(help="A neutral molecule's pseudomomentum across the field, in a.u.")] = 0.0,
    landau: Annotated[int, typer.Option(min=0, help="An ion's Landau level.")] = 0,
    wavenumbers: Annotated[
        tuple[float, float] | None, typer.Option(help="The range of the lines' picture in cm-1, such as 2800 3100.")
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(help="Folder for levels and lines as .csv and .png; by default a new one in results/."),
    ] = None,
    overwrite: options.Overwrite = False,
) -> None:
    """List and draw the quantum levels and infrared lines of a diatomic against the field.

    For example, with the shipped surface of HeH+:

    `jaxmag levels HeH+-wide --fields 0:1:101 --temperature 300`
    """
    from threadpoolctl import threadpool_limits

    strengths, kelvin = options.distinct_fields(fields), options.quantity("--temperature", temperature, "temperature")
    if wavenumbers and not 0.0 <= wavenumbers[0] < wavenumbers[1]:
        raise ValueError("--wavenumbers must be a rising range in cm-1, such as 2800 3100")
    process.set_up()
    model = options.tabulated_model(surface, None, None, False)
    model = model if isotopes is None else model.with_masses(isotopes)
    options.refuse_tesla(model, model.geometry, strengths, fields)
    out = out or output.unused(Path("results/levels"))
    for name in _FILES:
        refuse_existing(out / name, overwrite)

    def at(field: float) -> jm.QuantumLines:
        settings = {"vibrations": vibrations, "rotations": rotations, "across": across, "landau": landau}
        try:
            return jm.quantum_lines(model, field=field, temperature=kelvin, **settings)  # type: ignore[arg-type]
        except ValueError as error:
            raise ValueError(f"at {field:g} B0, {error}") from None

    with (
        counter("Fields", len(strengths), True) as count,
        threadpool_limits(1),
        ThreadPoolExecutor(host_cores()) as pool,
    ):
        strongest = at(first := strengths[np.abs(strengths).argmax()])  # which is the likeliest to fail
        found = []
        for one in pool.map(lambda field: strongest if field == first else at(field), strengths):
            found.append(one)
            count()
    lines = jax.tree.map(lambda *each: np.stack(each), *found)
    _write_tables(out, strengths, lines, overwrite)
    title, unit = output.literal(output.formula(model)), options.unit_of(fields)
    print(f"{output.formula(model)}: {model.describe()}")
    _print(found[0], strengths[0], kelvin)
    print(f"\nThe basis and the ends of the surface leave an error of at most {lines.levels.error.max():.1g} cm-1.")
    with output.figure(out / "levels.png", overwrite) as ax:
        size, symbol = unit_of_field(unit)
        for v in range(vibrations):
            chosen = lines.levels.wavenumbers[:, lines.levels.vibration[0] == v]
            marker = "_" if len(strengths) == 1 else ""
            ax.plot(strengths / size, chosen, color=f"C{v}", linewidth=0.6, marker=marker)[0].set_label(f"v = {v}")
        ax.set(xlabel=f"Field ({symbol})", ylabel="Above the lowest level (cm$^{-1}$)", title=f"Levels of {title}")
        ax.legend(fontsize="small")
    written = list(_FILES[:3])
    if lines.intensities.max() > _FAINTEST:
        _draw(out / "lines.png", overwrite, f"Lines of {title} at {kelvin:g} K", strengths, found, unit, wavenumbers)
        written.append("lines.png")
    print(f"Wrote {', '.join(written)} in {out}")


def _write_tables(out: Path, strengths: np.ndarray, lines: jm.QuantumLines, overwrite: bool) -> None:
    fields = {"field_B0": strengths[:, None], "field_T": strengths[:, None] / jm.units.tesla}
    labels = {"v": lines.levels.vibration, "J": lines.levels.rotation, "M": lines.levels.projection}
    values = {"energy_hartree": lines.levels.energies, "wavenumber_cm-1": lines.levels.wavenumbers}
    write_columns(out / "levels.csv", fields | labels | values | {"error_cm-1": lines.levels.error[:, None]}, overwrite)  # type: ignore[operator]

    columns = fields | {"wavenumber_cm-1": lines.wavenumbers, "intensity_km/mol": lines.intensities}
    columns["polarization"] = lines.polarizations
    for end, indices in (("lower", lines.lower), ("upper", lines.upper)):
        columns |= {f"{name}_{end}": np.asarray(x)[0, indices] for name, x in labels.items()}
    order = np.argsort(lines.wavenumbers, axis=1)
    listed = np.take_along_axis(np.asarray(lines.intensities), order, 1) > _FAINTEST
    rows = {name: np.take_along_axis(np.broadcast_to(x, order.shape), order, 1)[listed] for name, x in columns.items()}
    write_columns(out / "lines.csv", rows, overwrite)


def _bands(lines: jm.QuantumLines) -> np.ndarray:
    """The change of v in each line."""
    return np.abs(np.subtract(*(np.asarray(lines.levels.vibration)[np.asarray(x)] for x in (lines.upper, lines.lower))))


def _print(lines: jm.QuantumLines, field: float, kelvin: float) -> None:
    """The lowest levels, and the strongest lines of each band."""
    bands, lines = _bands(lines), jax.tree.map(np.asarray, lines)
    labels = np.transpose([lines.levels.vibration, lines.levels.rotation, lines.levels.projection])
    names = [f"{v} {j} {m:+d}" for v, j, m in labels]
    print(f"\nLevels at {field:g} B0, up to J = 1")
    rows = [[names[k], f"{lines.levels.wavenumbers[k]:.4f}"] for k in np.flatnonzero(labels[:, 1] <= 1)]
    output.print_table(["v J M", "cm-1"], rows)
    strongest = np.argsort(-lines.intensities)[: (lines.intensities > _FAINTEST).sum()]
    if not len(strongest):
        print("\nThere are no dipole lines: the two nuclei have the same charge.")
        return
    print(f"\nThe strongest lines of each band at {kelvin:g} K")
    shown = np.concatenate([strongest[bands[strongest] == band][:_PRINTED] for band in np.unique(bands)])
    columns = lines.wavenumbers, lines.intensities, lines.polarizations, lines.lower, lines.upper
    rows = [
        [f"{place:.4f}", f"{area:.4g}", f"{sense:+d}", names[lower], names[upper]]
        for place, area, sense, lower, upper in zip(
            *(x[shown[np.argsort(columns[0][shown])]] for x in columns), strict=True
        )
    ]
    output.print_table(["cm-1", "km/mol", "polarization", "lower v J M", "upper v J M"], rows)


def _draw(
    path: Path,
    overwrite: bool,
    title: str,
    strengths: np.ndarray,
    lines: list[jm.QuantumLines],
    unit: str,
    limits: tuple[float, float] | None,
) -> None:
    """A panel for rotation and one for the fundamental band; or, for a single field, sticks."""
    from matplotlib.figure import Figure

    places, areas, bands = np.array([(one.wavenumbers, one.intensities, _bands(one)) for one in lines]).swapaxes(0, 1)
    panels = {"": limits} if limits else {}
    for band, name in enumerate(() if limits else ("Rotation and libration", "The fundamental band")):
        if (bands == band).any():
            seen = places[(bands == band) & (areas >= 0.01 * areas[bands == band].max())]
            if band == 0 and (higher := places[(bands == 1) & (areas >= 0.01 * areas.max())]).size:
                seen = seen[seen < max(higher.min(), np.median(seen))]  # which leaves out the next panel's lines
            margin = 0.04 * np.ptp(seen) + 1e-3
            panels[name] = max(0.0, seen.min() - margin), seen.max() + margin
    figure = Figure(figsize=(2.0 + 4.5 * len(panels), 5.0), dpi=150, layout="constrained")
    for number, (name, ends) in enumerate(panels.items()):
        ax = figure.add_subplot(1, len(panels), number + 1, title=name)
        if len(lines) > 1:
            jm.plot.line_map(lines, strengths, ax, wavenumbers=ends, field_unit=unit)
        else:
            for sense, label in jm.plot.spectra.POLARIZATION_LABELS.items():
                chosen = np.asarray(lines[0].polarizations) == sense
                ax.vlines(places[0, chosen], 0.0, areas[0, chosen], color=jm.plot.lines.COLORS[sense], label=label)
            ax.set(xlim=ends, xlabel=jm.plot.spectra.WAVENUMBER, ylabel="Intensity (km/mol)")
            ax.legend(fontsize="small")
        output.legend_below(ax, shown=not number)
    figure.suptitle(title)
    with whole_file(path, overwrite) as scratch:
        figure.savefig(scratch)
