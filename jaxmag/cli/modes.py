"""`jaxmag modes`."""

import warnings
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

import jaxmag as jm
from jaxmag import field_units
from jaxmag.checks import as_fields
from jaxmag.cli import caveats, molecule, options, output, parse, process, surface_fields
from jaxmag.cli.mode_tables import print_scan
from jaxmag.cli.results import Results
from jaxmag.harmonic.geometry import first_point, warn_of_crossing
from jaxmag.harmonic.minimiser import is_fixed
from jaxmag.harmonic.mode_printing import Resolution
from jaxmag.harmonic.scan import AtField
from jaxmag.harmonic.splitting import first_order_splittings
from jaxmag.harmonic.tracking import track_modes
from jaxmag.io import scans
from jaxmag.io.journal import sole_writer
from jaxmag.io.same_work import refuse_both
from jaxmag.models.probe import Probe
from jaxmag.plot.axes import literal
from jaxmag.plot.modes import scan_figure
from jaxmag.rovibrational.electronic_state import is_open_shell
from jaxmag.workflows.mode_scan import complete_scan

_USUAL_FIELDS = "0:20000T:11"


@options.grouped
def modes(
    source: Annotated[
        Path,
        typer.Argument(
            help="A geometry file or a molecule's name, with --basis; or else a surface."
        ),
    ],
    electrons: molecule.Electrons,
    fields: surface_fields.OptionalFields = None,
    orientation: options.Orientation = "free",
    isotopes: options.Isotopes = None,
    out: Annotated[
        Path | None,
        typer.Option(
            help="Folder for modes.csv, .xyz, .png and .json; by default a new one in results/."
        ),
    ] = None,
    unit: options.Unit = None,
    frame: options.Frame = None,
    resume: options.Resume = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Show how a molecule's bonds and harmonic infrared lines move and split with the field.

    The molecule is relaxed at each field, and each field is saved as it is done. Without --fields,
    they are 0:20000T:11, or a surface's own range if it does not cover those. For example:

    `jaxmag modes CH4 --basis sto-3g --fields 0:20000T:11`
    """
    typed_fields = _USUAL_FIELDS if fields is None else fields
    strengths = parse.distinct_fields(typed_fields)
    field_unit = field_units.named(parse.unit_of(typed_fields))
    fixed = is_fixed(orientation)
    refuse_both(resume, overwrite)
    process.set_up()
    model: jm.AbstractModel
    if electrons.basis is None and not molecule.is_geometry(source):
        electrons.refuse_for("a surface")
        options.refuse_unused("a surface", unit=unit, frame=frame)
        surface = options.tabulated_model(source, None, None, False)
        if isotopes is not None:
            surface = surface.with_masses(isotopes)
        model = surface
        positions = np.asarray(surface.geometry)
        strengths, field_unit = surface_fields.checked_fields(surface, fields, _USUAL_FIELDS)
    else:
        model, geometry = electrons.read(source, unit, frame, isotopes)
        positions = geometry.positions
        options.refuse_tesla(model, positions, strengths, typed_fields)

    if out is None:
        usual = Path("results/modes")
        out = output.latest(usual) if resume else output.unused(usual)
    table = out / "modes.csv"
    geometries = out / "modes.xyz"
    picture = out / "modes.png"
    record = out / "modes.json"
    resuming = resume and record.exists()
    results = Results(
        [table, geometries, picture, record],
        overwrite=overwrite,
        resume=resuming,
        remedy="resume it, ",
    )
    _warn_of_spin(model)
    caveats.warn_of_poor_fit(model, at_each_point=False)

    probe = Probe.of(model, dipole=True)
    vectors = list(np.asarray(as_fields(strengths)))
    start = first_point(probe, positions, vectors[0])

    def write_tables(done: list[AtField]) -> None:
        lines_so_far = track_modes(probe, done)
        scans.write_lines(table, lines_so_far)
        scans.write_geometries(geometries, model, lines_so_far)
        results.record()

    with sole_writer(record), output.resumable(record), results.recording(model, positions):
        done = complete_scan(
            probe,
            start,
            vectors,
            orientation,
            record=record,
            resuming=resuming,
            progress=True,
            unit=field_unit,
            report=write_tables,
        )
        last = done[-1]
        warn_of_crossing(model, last.positions, last.field, last.energy, field_unit)
        lines = track_modes(probe, done)
        splittings = first_order_splittings(probe, done, fixed)

        molecule_and_method = caveats.heading(model, lines.geometries[0])
        heading = f"{molecule_and_method}, {'held' if fixed else 'free to turn'}"
        print(heading)
        print_scan(model, lines, field_unit, splittings)
        figure = scan_figure(lines, literal(heading), field_unit, Resolution.of(model))
        output.save_figure(figure, picture, overwrite=True)
    print(f"\nWrote {table}, {geometries} and {picture}")


def _warn_of_spin(model: jm.AbstractModel) -> None:
    if is_open_shell(model):
        warnings.warn(
            "this molecule is an open shell, and the lines are those of one M_S alone. The spin's "
            "other levels, which lie 0.93 cm-1 apart for each tesla, and its couplings "
            "(spin-orbit, spin-spin and spin-rotation) are left out. They can split and align a "
            "molecule more than all that is shown here",
            stacklevel=2,
        )
