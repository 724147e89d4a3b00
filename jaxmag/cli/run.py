"""`jaxmag run`."""

import sys
import time
from pathlib import Path
from typing import Annotated, Any

import jax
import numpy as np
import typer

import jaxmag as jm
from jaxmag.cli import molecule, options, output, process


@options.grouped
def run(
    source: Annotated[
        Path, typer.Argument(help="A geometry (with --basis), a surface (.json), or a table of E, Q, P.")
    ],
    field: Annotated[
        list[str], typer.Option(help="In B0 or T: 23505T along z, or a vector 0,0.1,0.2. Repeat it for a sweep.")
    ],
    steps: Annotated[int, typer.Option(min=0, help="Number of steps.")],
    out: Annotated[Path, typer.Option(help="The run, as .h5md or .extxyz.")],
    electrons: molecule.Electrons,
    dt: options.DtPerStep = None,
    dt_per_step: options.PerStep = None,
    dt_per_stage: options.PerStage = None,
    save_every: Annotated[int, typer.Option(min=1, help="Steps between saved frames.")] = 1,
    temperature: Annotated[
        str | None, typer.Option(help="Draw the momenta at this many K. By default they are the file's, or zero.")
    ] = None,
    seed: Annotated[int, typer.Option(min=0, max=2**32 - 1, help="For the momenta and the thermostat.")] = 0,
    thermostat: Annotated[
        str | None, typer.Option(help="Hold --temperature by a Langevin thermostat with this damping time: 100fs.")
    ] = None,
    propagator: Annotated[
        str | None,
        typer.Option(help="EXP (the default), ExactKick, TAJ, ACM, FieldFree, or a file from `jaxmag tune`."),
    ] = None,
    scheme: options.SchemeOption = None,
    optimize: Annotated[bool, typer.Option("--optimize", help="Relax the geometry in the field first.")] = False,
    unit: options.Unit = None,
    frame: options.Frame = None,
    atoms: options.TableAtoms = None,
    any_field: options.AnyField = False,
    resume: options.Resume = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Simulate a molecule, saving as the run goes on. For example:

    `jaxmag run h2.xyz --basis sto-3g --field 23505T --dt 0.1fs --steps 200 --temperature 500 --seed 1 --out h2.extxyz`
    """
    process.set_up(len(field))
    fields = [options.field_vector(text) for text in field]
    kelvin = None if temperature is None else options.quantity("--temperature", temperature, "temperature")
    key = jax.random.key(seed)
    method = options.propagator(propagator or options.propagator_in(scheme) or "EXP", scheme)
    step = options.time_step(method.scheme.stages, dt, dt_per_step, dt_per_stage, dt_means="step")
    if thermostat is not None:
        if kelvin is None:
            raise ValueError("--thermostat needs --temperature")
        friction = 1.0 / options.positive_time("--thermostat", thermostat)
        method = jm.Langevin(method, temperature=kelvin, friction=friction, key=jax.random.fold_in(key, 1))
    if out.exists() and out.samefile(source):
        raise ValueError(f"--out is the input file {source}: choose another name")

    model: Any
    positions: Any
    if electrons.basis is not None:
        options.refuse_unused("a geometry", atoms=atoms, any_field=any_field)
        model, geometry = electrons.read(source, unit, frame)
        positions, momenta = geometry.positions, geometry.momenta
    elif source.suffix.lower() in (".xyz", ".extxyz", ".pdb", ".mol", ".sdf"):
        raise ValueError(f"{source} is a geometry, which needs a basis set: add --basis, such as --basis sto-3g")
    else:
        options.refuse_unused("a surface or a table", unit=unit, frame=frame)
        electrons.refuse_for("a surface or a table", "charge")
        model = options.tabulated_model(source, atoms, electrons.charge, any_field)
        positions, momenta = model.geometry, None

    if optimize:
        if len(fields) > 1:
            raise ValueError("--optimize needs a single --field")
        positions = jm.optimize_geometry(model, positions, field=fields[0])
    if kelvin is not None:
        start = jm.thermal_state(model, positions, temperature=kelvin, key=key)
    else:
        start = jm.State(positions, np.zeros_like(positions) if momenta is None else momenta)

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
            notes={"command": ["jaxmag", *sys.argv[1:]], "temperature": kelvin, "seed": seed},
            progress=True,
        )
    print(
        f"{steps:,} steps ({steps * step / jm.units.fs:g} fs) of {len(model.masses)} atoms "
        f"in {time.monotonic() - began:.1f} s"
    )
    statuses = [jm.Status(code) for code in saved.status.ravel()]
    rows = zip(np.linalg.norm(fields, axis=1), saved.energy_error.ravel(), statuses, strict=True)
    header = ["field (B0)", f"energy {'spread' if thermostat else 'error'} (hartree)", "status"]
    output.print_table(header, [(f"{x:.6g}", f"{error:.2e}", status.name.lower()) for x, error, status in rows])
    print(f"Wrote {saved.frames:,} frames to {out}")
    if failed := [status for status in statuses if status]:
        raise RuntimeError(f"{len(failed)} of {len(statuses)} runs failed. In the first, {failed[0].message}")
