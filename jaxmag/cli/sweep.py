"""`jaxmag sweep`."""

import csv
from pathlib import Path
from typing import Annotated, Any

import jax
import numpy as np
import typer

import jaxmag as jm
from jaxmag.cli import options, output, process
from jaxmag.io.files import refuse_existing, whole_file

_SAVE_EVERY = 24  # in units of the time per force evaluation
_STANDARD_START = ([[0.0, 0.0, 0.0], [1.45576, 0.0, 0.0]], [[1.2, 1.0, 0.0], [-0.6, -0.8, 0.0]])


def sweep(
    out: Annotated[
        Path | None, typer.Option(help="Folder for energy_errors.csv and .png; by default a new one in results/.")
    ] = None,
    fields: Annotated[
        str,
        typer.Option(help="Fields along z, in B0 or T: a list such as 0.1,1,10, or FIRST:LAST:COUNT on a log scale."),
    ] = "0.01:1000:11",
    propagators: Annotated[
        str | None,
        typer.Option(
            help="A list of ACM, TAJ, EXP, ExactKick, FieldFree and files from `jaxmag tune`. By default ACM,TAJ,EXP, "
            "or the one that --scheme was tuned for."
        ),
    ] = None,
    scheme: options.SchemeOption = None,
    duration: Annotated[str, typer.Option(help="Length of each run, with its unit (fs, ps).")] = "24ps",
    dt: Annotated[
        str, typer.Option(help="Time per stage: a scheme of K stages takes steps K times as long.")
    ] = "0.1fs",
    seed: Annotated[
        int | None, typer.Option(min=0, max=2**32 - 1, help="Draw a random start at 300 K instead of the standard one.")
    ] = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Compare propagators on HeH+ over a range of fields, as in the paper.

    The energy error is the standard deviation of the total energy, in hartree. 1 B0 is 235,052 T. For example:

    `jaxmag sweep --fields 1,10,100 --propagators EXP,ExactKick --scheme RK4 --duration 2.4ps`
    """
    strengths = options.grid("--fields", fields, "field")
    process.set_up(len(strengths))
    names = [name.strip() for name in (propagators or options.propagator_in(scheme) or "ACM,TAJ,EXP").split(",")]
    chosen = {name: options.propagator(name, scheme) for name in names}
    total, stage = options.positive_time("--duration", duration), options.positive_time("--dt", dt)
    plans = {name: _plan(propagator, total, stage) for name, propagator in chosen.items()}
    out = out or output.unused(Path("results/sweep"))
    table, picture = out / "energy_errors.csv", out / "energy_errors.png"
    for path in (table, picture):
        refuse_existing(path, overwrite)
    out.mkdir(parents=True, exist_ok=True)

    model = jm.heh_plus()
    start = (
        jm.State(*_STANDARD_START)
        if seed is None
        else jm.thermal_state(model, temperature=300.0, key=jax.random.key(seed))
    )
    results = {
        name: jm.sweep(model, start, fields=strengths, propagator=propagator, progress=True, **plans[name])
        for name, propagator in chosen.items()
    }

    outcomes = {
        name: [
            (float(error), jm.Status(code))
            for error, code in zip(np.asarray(runs.energy_error), runs.status.tolist(), strict=True)
        ]
        for name, runs in results.items()
    }
    print(f"Energy error (hartree) of HeH+ over {total / jm.units.ps:g} ps")
    columns = [
        [status.name.lower() if status else f"{error:.2e}" for error, status in column] for column in outcomes.values()
    ]
    output.print_table(["field (B0)", *outcomes], list(zip((f"{x:.4g}" for x in strengths), *columns, strict=True)))

    with whole_file(table, overwrite) as scratch, open(scratch, "w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(["propagator", "scheme", "field_B0", "energy_error_hartree", "status"])
        for name, column in outcomes.items():
            labels = _as_text(name), _as_text(scheme or ("own" if Path(name).is_file() else "VV"))
            writer.writerows(
                [*labels, x, e, status.name.lower()] for x, (e, status) in zip(strengths, column, strict=True)
            )
    with output.figure(picture, overwrite) as ax:
        for name, runs in results.items():
            jm.plot.energy_error(runs, ax, label=output.literal(name))
    print(f"Wrote {table} and {picture}")


def _plan(propagator: Any, total: float, stage: float) -> dict[str, Any]:
    """Steps and frames that cover the duration to the nearest frame."""
    stages = propagator.scheme.stages
    if (steps := round(total / (stages * stage))) < 2:
        raise ValueError(f"--duration is too short: it must cover two steps of {stages * stage / jm.units.fs:g} fs")
    save_every = max(1, _SAVE_EVERY // stages) if steps * stages >= 10 * _SAVE_EVERY else 1
    return {"dt": stages * stage, "steps": save_every * round(steps / save_every), "save_every": save_every}


def _as_text(cell: str) -> str:
    """A cell that a spreadsheet does not take for a formula."""
    return f"'{cell}" if cell.lstrip()[:1] in "=+-@" else cell
