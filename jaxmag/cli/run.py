"""`jaxmag run`."""

import sys
import time
from pathlib import Path
from typing import Annotated, cast

import jax
import numpy as np
import typer

import jaxmag as jm
from jaxmag import field_units
from jaxmag.cli import caveats, molecule, options, output, parse, plans, process
from jaxmag.io.files import refuse_existing
from jaxmag.io.geometry import H5MD_SUFFIXES
from jaxmag.io.runs.saving import is_extxyz, store_of


@options.grouped
def run(
    *,
    source: Annotated[
        Path,
        typer.Argument(
            help="With --basis, a geometry file or a molecule's name. Without, a surface (.json), "
            "the name of a shipped one, or a table of E, Q and P."
        ),
    ],
    field: Annotated[
        list[str],
        typer.Option(
            help="In B0 or T: 23505T along z, or a vector 0,0.1,0.2. Repeat it for a sweep."
        ),
    ],
    out: Annotated[Path, typer.Option(help="The run, as .h5md or .extxyz.")],
    steps: Annotated[int | None, typer.Option(min=0, help="Number of steps.")] = None,
    duration: Annotated[
        str | None, typer.Option(help="In place of --steps: the length of the run, as in 24ps.")
    ] = None,
    accuracy: plans.Accuracy,
    dt: options.DtPerStep = None,
    dt_per_step: options.PerStep = None,
    dt_per_stage: options.PerStage = None,
    save_every: Annotated[
        int, typer.Option(min=1, help="Steps between saved frames; with --tolerance, at most.")
    ] = 1,
    temperature: Annotated[
        str | None,
        typer.Option(
            help="Draw the momenta at this many K. By default they are the file's, or zero."
        ),
    ] = None,
    seed: Annotated[
        int, typer.Option(min=0, max=2**32 - 1, help="For the momenta and the thermostat.")
    ] = 0,
    thermostat: Annotated[
        str | None,
        typer.Option(
            help="Hold --temperature by a Langevin thermostat with this damping time: 100fs."
        ),
    ] = None,
    propagator: Annotated[
        str | None,
        typer.Option(help=f"{options.PROPAGATORS}, or a file from `jaxmag tune`. EXP by default."),
    ] = None,
    scheme: options.SchemeOption = None,
    electrons: molecule.Electrons,
    optimize: options.Optimize = False,
    orientation: options.Orientation = "free",
    isotopes: options.Isotopes = None,
    unit: options.Unit = None,
    frame: options.Frame = None,
    atoms: options.TableAtoms = None,
    any_field: options.AnyField = False,
    resume: options.Resume = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Simulate a molecule, saving as the run goes on.

    For example, on the fly and on a surface:

    `jaxmag run H2 --basis sto-3g --field 23505T --dt 0.1fs --steps 200 --temperature 500 --out
    h2.extxyz`

    `jaxmag run water --field 0.1 --duration 1ps --tolerance 1e-4 --temperature 300 --out
    water.h5md`
    """
    process.set_up()
    fields = [parse.field_vector(text) for text in field]
    key = jax.random.key(seed)
    kelvin = None
    if temperature is not None:
        kelvin = parse.quantity("--temperature", temperature, "temperature")
    damping = None if thermostat is None else parse.positive_time("--thermostat", thermostat)
    spellings = {"dt": dt, "dt_per_step": dt_per_step, "dt_per_stage": dt_per_stage}
    tolerance = accuracy.distance(steps=steps, propagator=propagator, scheme=scheme, **spellings)
    if (steps is None) == (duration is None):
        raise ValueError(
            "give the length of the run once: as --duration, such as 24ps, or as --steps"
        )
    total = 0.0 if duration is None else parse.positive_time("--duration", duration)
    method = options.propagator(propagator or options.propagator_in(scheme) or "EXP", scheme)
    step = options.time_step(method.scheme.stages, dt, dt_per_step, dt_per_stage, dt_means="step")
    if damping and kelvin is None:
        raise ValueError("--thermostat needs --temperature")
    if optimize and len(fields) > 1:
        raise ValueError("--optimize needs a single --field")
    store = _store(out, source, len(fields), resume, overwrite)

    model, positions, momenta = _system(source, electrons, unit, frame, atoms, any_field, isotopes)
    options.refuse_tesla(model, positions, np.linalg.norm(fields, axis=1), *field)
    if optimize:
        model, positions = molecule.relax(model, positions, fields[0], orientation)
    else:
        options.refuse_unused("a run without --optimize", orientation=orientation != "free")
    if kelvin is not None:
        start = jm.thermal_state(model, positions, temperature=kelvin, key=key)
    else:
        start = jm.State(positions, np.zeros_like(positions) if momenta is None else momenta)

    print(f"Model: {caveats.heading(model, positions)}")
    caveats.warn_of_poor_fit(model, at_each_point=False)
    field_unit = field_units.named(parse.unit_of(" ".join(field)))
    notes: dict[str, object] = {
        "command": ["jaxmag", *sys.argv[1:]],
        "temperature": kelvin,
        "seed": seed,
        "field_unit": field_unit.name,
    }
    if tolerance is not None:
        if resume and store.exists():
            plan = plans.recorded(store, total, tolerance)
        else:
            plan = plans.recommended(model, start, fields, total, tolerance, accuracy.budget)
        print(plan)
        if damping:
            print("That is for the motion without the thermostat's noise.")
        method = plan.propagator
        step = plan.dt
        steps = plan.steps
        notes["plan"] = plans.as_note(plan)
        save_every = plans.divisor(steps, save_every)
    elif steps is None:
        steps = plans.steps_for(total, step, save_every)
    spacing = save_every * step / jm.units.fs
    print(
        f"Step: {options.step_in_words(step, method.scheme.stages)}, with a frame every "
        f"{spacing:.6g} fs",
        flush=True,
    )
    if damping and kelvin is not None:
        kick = cast(jm.AbstractSplitting, method)  # Langevin refuses any other
        method = jm.Langevin(
            kick, temperature=kelvin, friction=1.0 / damping, key=jax.random.fold_in(key, 1)
        )

    began = time.monotonic()
    with output.resumable(out):
        saved = jm.simulate_to_file(
            out,
            model,
            start,
            field=fields[0] if len(fields) == 1 else None,
            fields=fields if len(fields) > 1 else None,
            dt=step,
            steps=steps,
            save_every=save_every,
            propagator=method,
            resume=resume,
            overwrite=overwrite,
            notes=notes,
            progress=True,
        )
    seconds = time.monotonic() - began
    print(
        f"{steps:,} steps ({steps * step / jm.units.fs:g} fs) of {len(model.masses)} atoms in "
        f"{seconds:.1f} s"
    )
    _report(saved, fields, field_unit, "spread" if damping else "error")


def _store(out: Path, source: Path, runs: int, resume: bool, overwrite: bool) -> Path:
    """The H5MD file of `out`.

    A name that will not do is refused now, before any optimisation or pilot run.
    """
    if out.exists() and source.exists() and out.samefile(source):
        raise ValueError(f"--out is the input file {source}: choose another name")
    batch_shape = (runs,) if runs > 1 else ()
    store = store_of(out) if is_extxyz(out, batch_shape) else out
    if not (resume and store.exists()):
        for name in (out, store):
            refuse_existing(name, overwrite, "" if resume else "resume it, ")
    return store


def _system(
    source: Path,
    electrons: molecule.Electrons,
    unit: str | None,
    frame: int | None,
    atoms: str | None,
    any_field: bool,
    isotopes: str | None,
) -> tuple[jm.AbstractModel, np.ndarray, np.ndarray | None]:
    """The model, its positions, and any momenta."""
    if electrons.basis is not None:
        options.refuse_unused("a geometry", atoms=atoms, any_field=any_field)
        model, geometry = electrons.read(source, unit, frame, isotopes)
        return model, geometry.positions, geometry.momenta
    if source.suffix.lower() in H5MD_SUFFIXES:
        raise ValueError(
            f"{source} is a run. To lengthen it, repeat its command with --resume and a longer "
            "--duration or more --steps. To start a new one from its last frame on the fly, add "
            "--basis"
        )
    if electrons.method is not None or molecule.is_geometry(source):
        raise ValueError(
            f"{source} is a geometry, which needs a basis set: add --basis, such as --basis sto-3g"
        )
    options.refuse_unused("a surface or a table", unit=unit, frame=frame)
    electrons.refuse_for("a surface or a table", "charge")
    model = options.tabulated_model(source, atoms, electrons.charge, any_field, isotopes)
    return model, np.asarray(model.geometry), None


def _report(
    saved: jm.SavedRun, fields: list[list[float]], unit: field_units.FieldUnit, measure: str
) -> None:
    """Print each run's energy error under the name `measure`, and raise if any run failed."""
    statuses = [jm.Status(code) for code in saved.status.ravel()]
    strengths = np.linalg.norm(fields, axis=1) / unit.size
    rows = []
    for strength, error, status in zip(
        strengths, saved.energy_error.ravel(), statuses, strict=True
    ):
        rows.append((f"{strength:.6g}", f"{error:.2e}", status.name.lower()))
    output.print_table([f"field ({unit.name})", f"energy {measure} (hartree)", "status"], rows)
    print(f"Wrote {saved.frames:,} frames to {saved.path}")
    failed = [status for status in statuses if status]
    if failed:
        raise RuntimeError(
            f"{len(failed)} of {len(statuses)} runs failed. In the first, {failed[0].message}"
        )
