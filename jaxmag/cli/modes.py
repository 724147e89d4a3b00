"""`jaxmag modes`."""

import itertools
import math
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

import jaxmag as jm
from jaxmag import field_units
from jaxmag.analysis.geometry import first_point, warn_of_crossing
from jaxmag.analysis.minimiser import is_fixed
from jaxmag.analysis.mode_scan import followed
from jaxmag.analysis.scan import AtField, scan
from jaxmag.checks import as_fields
from jaxmag.cli import molecule, options, output, process
from jaxmag.io import scans
from jaxmag.io.files import refuse_existing, whole_file
from jaxmag.io.journal import sole_writer
from jaxmag.io.same_work import refuse_both
from jaxmag.models.bond_graph import bonds
from jaxmag.models.probe import Probe
from jaxmag.simulation.progress import counter

_ONE_BAND = 3.0  # cm-1: lines that start closer than this share a panel
_ALIGNED = 3.0 * 300.0 * jm.units.kelvin
_COLUMNS_OF_FIELDS = 6  # in one printed table


@options.grouped
def modes(
    source: Annotated[
        Path, typer.Argument(help="A geometry file or a molecule's name, with --basis; or else a surface.")
    ],
    electrons: molecule.Electrons,
    fields: options.Fields = "0:20000T:11",
    orientation: options.Orientation = "free",
    isotopes: options.Isotopes = None,
    out: Annotated[
        Path | None, typer.Option(help="Folder for modes.csv, .xyz, .png and .json; by default a new one in results/.")
    ] = None,
    unit: options.Unit = None,
    frame: options.Frame = None,
    resume: options.Resume = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Show how a molecule's bonds and harmonic infrared lines move and split with the field.

    The molecule is relaxed at each field, and each field is saved as it is done. For example:

    `jaxmag modes CH4 --basis sto-3g --fields 0:20000T:11`
    """
    strengths, fixed = options.distinct_fields(fields), is_fixed(orientation)
    refuse_both(resume, overwrite)
    process.set_up()
    if electrons.basis is None and not molecule.is_geometry(source):
        electrons.refuse_for("a surface")
        options.refuse_unused("a surface", unit=unit, frame=frame)
        surface = options.tabulated_model(source, None, None, False)
        model = surface if isotopes is None else surface.with_masses(isotopes)
        positions = np.asarray(model.geometry)
    else:
        model, geometry = electrons.read(source, unit, frame, isotopes)  # type: ignore[assignment]
        positions = geometry.positions
    options.refuse_tesla(model, positions, strengths, fields)
    out = out or (output.latest if resume else output.unused)(Path("results/modes"))
    record, table, geometries, picture = (out / f"modes.{suffix}" for suffix in ("json", "csv", "xyz", "png"))
    for path in () if (resuming := resume and record.exists()) else (record, table, geometries, picture):
        refuse_existing(path, overwrite, "resume it, ")

    probe, vectors, done = Probe.of(model, dipole=True), list(np.asarray(as_fields(strengths))), list[AtField]()
    start = last = first_point(probe, positions, vectors[0])
    with sole_writer(record), output.resumable(record):
        if resuming:
            done, last = scans.resume_record(record, probe, start, orientation, vectors)
            result = _written(table, geometries, model, done)
        with counter("Fields", len(vectors), True, len(done)) as count:
            for one in scan(probe, last, vectors[len(done) :], fixed):
                done.append(one)
                scans.write_record(record, model, start, orientation, done)
                result = _written(table, geometries, model, done)
                count()
    warn_of_crossing(model, done[-1].positions, done[-1].field, done[-1].energy)
    field_unit = options.unit_of(fields)
    _print(model, result, field_unit, fixed)
    _draw(picture, f"{output.formula(model)}, {'held' if fixed else 'free to turn'}", model, result, field_unit)
    print(f"\nWrote {table}, {geometries} and {picture}")


def _written(table: Path, geometries: Path, model: jm.AbstractModel, done: list[AtField]) -> jm.ModeScan:
    scans.write_lines(table, result := followed(Probe.of(model, dipole=True), done))
    scans.write_geometries(geometries, model, result)
    return result


def _print(model: jm.AbstractModel, result: jm.ModeScan, unit: str, fixed: bool) -> None:
    heads = [field_units.named(unit).format(b) for b in result.fields[:, 2]]
    symbols, pairs = model.symbols or ("X",) * len(model.masses), bonds(model.symbols, result.geometries[0])
    lengths = {
        f"{symbols[i]}{i}-{symbols[j]}{j}": np.linalg.norm(result.geometries[:, i] - result.geometries[:, j], axis=1)
        for i, j in pairs
    }
    numbers = [str(k + 1) for k in range(result.wavenumbers.shape[1])]
    signs = np.select([result.polarized[..., k] > 0.9 * result.intensities + 1e-6 for k in range(3)], list("-0+"), " ")
    tables = {
        "Bond lengths (angstrom)": (
            "bond",
            lengths,
            np.char.mod("%.5f", np.divide([*lengths.values()], jm.units.angstrom)),
        ),
        "Lines (cm-1)": ("mode", numbers, np.char.mod("%.3f", result.wavenumbers.T)),
        "Intensities (km/mol), marked where the polarization is -1, 0 or +1": (
            "mode",
            numbers,
            np.char.add(np.char.mod("%.3f ", result.intensities.T), signs.T),
        ),
    }
    if not fixed:
        rises = np.char.mod("%.4g", np.outer([1 / jm.units.inverse_cm, 1 / jm.units.kelvin], result.alignment))
        tables["The energy that aligns the molecule"] = "in", ["cm-1", "kelvin"], rises
    print(model.describe())
    for title, (first, names, cells) in tables.items():
        print(f"\n{title}")
        for low in range(0, len(heads), _COLUMNS_OF_FIELDS):
            some = slice(low, low + _COLUMNS_OF_FIELDS)
            output.print_table([first, *heads[some]], [[x, *row[some]] for x, row in zip(names, cells, strict=True)])
    if not fixed and len(weak := np.flatnonzero((result.alignment < _ALIGNED) & result.fields.any(axis=1))):
        last = weak[np.abs(result.fields[weak, 2]).argmax()]
        print(
            f"\nAt {heads[last]} the molecule is aligned by only {result.alignment[last] / jm.units.kelvin:.3g} K. "
            "Unless a gas is much colder than that, its molecules tumble, and this orientation is one of many. For a "
            "molecule in a crystal or a matrix, use --orientation fixed."
        )


def _draw(path: Path, title: str, model: jm.AbstractModel, result: jm.ModeScan, unit: str) -> None:
    """All lines; then a panel for each band, and below a band of several lines their distance from its mean."""
    from matplotlib.figure import Figure

    weakest = result.wavenumbers[np.linalg.norm(result.fields, axis=1).argmin()]
    order = np.argsort(weakest)
    bands = np.split(order, 1 + np.flatnonzero(~(np.diff(weakest[order]) < _ONE_BAND)))
    across = min(len(bands), max(3, math.ceil(math.sqrt(len(bands)))))
    rows, width = math.ceil(len(bands) / across), max(7.0, 3.0 * across)
    figure = Figure(figsize=(width, 3.4 + 3.0 * rows), dpi=130, layout="constrained")
    grid = figure.add_gridspec(1 + 2 * rows, across, height_ratios=[2.2] + [1.0] * (2 * rows))
    whole = jm.plot.mode_lines(result, figure.add_subplot(grid[0, :]), field_unit=unit)
    output.legend_below(whole)
    whole.set_title(output.literal(f"{title}\n{model.describe()}"), fontsize="medium")
    for band, (row, column) in zip(bands, itertools.product(range(1, 2 * rows, 2), range(across)), strict=False):
        split = len(band) > 1 and abs(weakest[band[0]]) > _ONE_BAND
        ax = figure.add_subplot(grid[row : row + 2 - split, column])
        jm.plot.mode_lines(result, ax, modes=band, field_unit=unit).set_ylabel("cm$^{-1}$")
        first, last = band.min() + 1, band.max() + 1
        name = f"Mode {first}" if first == last else f"Modes {first} to {last}"
        strongest = round(float(np.nanmax(result.intensities[:, band].sum(axis=1), initial=0.0)), 4)
        ax.set_title(f"{name}, {strongest:.3g} km/mol", fontsize=9)
        panels = [ax]
        if split:
            panels.append(below := figure.add_subplot(grid[row + 1, column], sharex=ax))
            jm.plot.mode_lines(result, below, modes=band, field_unit=unit, relative=True).set_ylabel("less their mean")
            ax.tick_params(labelbottom=False)
            ax.set_xlabel("")
        for panel in panels:
            output.legend_below(panel, shown=False)
            panel.locator_params(nbins=4)
    with whole_file(path, True) as scratch:
        figure.savefig(scratch)
