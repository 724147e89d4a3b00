"""`jaxmag modes`."""

import warnings
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

import jaxmag as jm
from jaxmag import field_units
from jaxmag.checks import as_fields
from jaxmag.cli import caveats, molecule, options, output, process, surface_fields
from jaxmag.cli.mode_figures import scan_figure
from jaxmag.cli.mode_tables import Resolution, print_scan
from jaxmag.cli.results import Results
from jaxmag.harmonic.geometry import first_point, warn_of_crossing
from jaxmag.harmonic.minimiser import is_fixed
from jaxmag.harmonic.scan import AtField, scan
from jaxmag.harmonic.splitting import first_order_splittings
from jaxmag.harmonic.tracking import followed
from jaxmag.io import scans
from jaxmag.io.journal import sole_writer
from jaxmag.io.same_work import refuse_both
from jaxmag.models.probe import Probe
from jaxmag.rovibrational.electronic_state import is_open_shell
from jaxmag.simulation.progress import counter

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
    strengths = options.distinct_fields(typed_fields)
    field_unit = field_units.named(options.unit_of(typed_fields))
    fixed = is_fixed(orientation)
    refuse_both(resume, overwrite)
    process.set_up()
    model: jm.AbstractModel
    if electrons.basis is None and not molecule.is_geometry(source):
        electrons.refuse_for("a surface")
        options.refuse_unused("a surface", unit=unit, frame=frame)
        surface = options.tabulated_model(source, None, None, False)
        model = surface = surface if isotopes is None else surface.with_masses(isotopes)
        positions = np.asarray(surface.geometry)
        strengths, field_unit = surface_fields.checked_fields(surface, fields, _USUAL_FIELDS)
    else:
        model, geometry = electrons.read(source, unit, frame, isotopes)
        positions = geometry.positions
        options.refuse_tesla(model, positions, strengths, typed_fields)

    out = out or (output.latest if resume else output.unused)(Path("results/modes"))
    table, geometries, picture, record = (
        out / f"modes.{suffix}" for suffix in ("csv", "xyz", "png", "json")
    )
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
    start = last = first_point(probe, positions, vectors[0])
    done: list[AtField] = []

    def write_tables() -> jm.ModeScan:
        lines = followed(probe, done)
        scans.write_lines(table, lines)
        scans.write_geometries(geometries, model, lines)
        results.record()
        return lines

    with sole_writer(record), output.resumable(record), results.recording(model, positions):
        if resuming:
            done, last = scans.resume_record(record, probe, start, orientation, vectors)
            lines = write_tables()
        with counter("Fields", len(vectors), True, len(done)) as count:
            for stop in scan(probe, last, vectors[len(done) :], fixed, field_unit):
                done.append(stop)
                scans.write_record(record, model, start, orientation, done)
                lines = write_tables()
                count()
        warn_of_crossing(model, done[-1].positions, done[-1].field, done[-1].energy, field_unit)
        splittings = first_order_splittings(probe, done, fixed)

        heading = (
            f"{caveats.heading(model, lines.geometries[0])}, {'held' if fixed else 'free to turn'}"
        )
        print(heading)
        print_scan(model, lines, field_unit, splittings)
        figure = scan_figure(lines, output.literal(heading), field_unit, Resolution.of(model))
        output.save_figure(figure, picture, overwrite=True)
    print(f"\nWrote {table}, {geometries} and {picture}")


def _warn_of_spin(model: jm.AbstractModel) -> None:
    if is_open_shell(model):
        warnings.warn(
            "this molecule is an open shell, and the lines are those of one M_S alone. The spin's other levels, which "
            "lie 0.93 cm-1 apart for each tesla, and its couplings (spin-orbit, spin-spin and spin-rotation) are left "
            "out. They can split and align a molecule more than all that is shown here",
            stacklevel=2,
        )
