"""`jaxmag sweep`."""

import csv
import functools
from pathlib import Path
from typing import Annotated, NamedTuple

import jax
import numpy as np
import typer

import jaxmag as jm
from jaxmag.cli import options, output, plans, process
from jaxmag.io.files import refuse_existing, whole_file

_SAVE_EVERY = 24  # stages
_PAPER_FIELDS = "0.01:1000:11"
_STANDARD_START = ([[0.0, 0.0, 0.0], [1.45576, 0.0, 0.0]], [[1.2, 1.0, 0.0], [-0.6, -0.8, 0.0]])


class _Method(NamedTuple):
    name: str
    scheme: str
    propagator: jm.AbstractPropagator
    dt: float
    steps: int
    save_every: int


@options.grouped
def sweep(
    *,
    surface: Annotated[
        Path | None,
        typer.Argument(help="A surface (.json), the name of a shipped one, or a table. By default the paper's HeH+."),
    ] = None,
    model: Annotated[Path | None, typer.Option(help="The same as SURFACE, as `jaxmag tune` spells it.")] = None,
    out: Annotated[
        Path | None, typer.Option(help="Folder for energy_errors.csv and .png; by default a new one in results/.")
    ] = None,
    fields: Annotated[
        str | None,
        typer.Option(
            help="Fields along z, in B0 or T: a list such as 0.1,1,10, or FIRST:LAST:COUNT, in equal steps from zero "
            f"and otherwise on a log scale; a last :lin or :log chooses. "
            f" By default those of the surface, or {_PAPER_FIELDS}."
        ),
    ] = None,
    propagators: Annotated[
        str | None,
        typer.Option(
            help=f"A list of {options.PROPAGATORS} and files from `jaxmag tune`. By default ACM,TAJ,EXP, "
            "or the one that --scheme was tuned for."
        ),
    ] = None,
    scheme: options.SchemeOption = None,
    duration: Annotated[str, typer.Option(help="Length of each run, with its unit (fs, ps).")] = "24ps",
    accuracy: plans.Accuracy,
    dt: options.DtPerStage = None,
    dt_per_step: options.PerStep = None,
    dt_per_stage: options.PerStage = None,
    seed: Annotated[
        int | None,
        typer.Option(min=0, max=2**32 - 1, help="Of a start at 300 K. The paper's HeH+ has a standard one by default."),
    ] = None,
    atoms: options.TableAtoms = None,
    any_field: options.AnyField = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Compare propagators over a range of fields: on HeH+ as in the paper, or on a surface.

    The energy error is the standard deviation of the total energy, in hartree. 1 B0 is 235,052 T. For example:

    `jaxmag sweep --fields 1,10,100 --propagators EXP,ExactKick --scheme RK4 --duration 2.4ps`

    `jaxmag sweep water --fields 0:0.2:5 --duration 1ps --tolerance 1e-4`
    """
    strengths = options.grid("--fields", fields or _PAPER_FIELDS, "field")
    process.set_up()
    total = options.positive_time("--duration", duration)
    spellings = {"dt": dt, "dt_per_step": dt_per_step, "dt_per_stage": dt_per_stage}
    tolerance = accuracy.distance(propagators=propagators, scheme=scheme, **spellings)
    listed = (propagators or options.propagator_in(scheme) or "ACM,TAJ,EXP").split(",") if tolerance is None else []
    methods = [_given(name, scheme, total, *spellings.values()) for name in dict.fromkeys(map(str.strip, listed))]
    if surface and model:
        raise ValueError("SURFACE and --model are the same: give one of them")
    if source := surface or model:
        system = options.tabulated_model(source, atoms, None, any_field)
        own = None if fields or any_field else options.own_fields(system)
        strengths = strengths if own is None else own
        options.refuse_tesla(system, system.geometry, strengths, fields or "B0")
    else:
        options.refuse_unused("the paper's HeH+", atoms=atoms)
        system = jm.heh_plus()
    out = out or output.unused(Path("results/sweep"))
    table, picture = out / "energy_errors.csv", out / "energy_errors.png"
    for path in (table, picture):
        refuse_existing(path, overwrite)
    out.mkdir(parents=True, exist_ok=True)

    if seed is None and source is None:
        start = jm.State(*_STANDARD_START)
    else:
        start = jm.thermal_state(system, temperature=300.0, key=jax.random.key(seed or 0))
    if tolerance is not None:
        vectors = [[0.0, 0.0, strength] for strength in strengths]
        print(plan := plans.recommended(system, start, vectors, total, tolerance, accuracy.budget))
        every = plans.divisor(plan.steps, _save_every(plan.steps, plan.propagator.scheme.stages))
        names = type(plan.propagator).__name__, plans.scheme_name(plan.propagator)
        methods = [_Method(*names, plan.propagator, plan.dt, plan.steps, every)]
    run, results = functools.partial(jm.sweep, system, start, fields=strengths, progress=True), []
    for name, _, propagator, step, steps, every in methods:
        print(f"{name}: {steps:,} steps of {options.step_in_words(step, propagator.scheme.stages)}", flush=True)
        results.append(run(dt=step, steps=steps, save_every=every, propagator=propagator))

    print(f"Energy error (hartree) of {source or 'HeH+'} over {total / jm.units.ps:g} ps")
    _tabulate(methods, results, strengths, table, overwrite)
    with output.figure(picture, overwrite) as ax:
        for method, runs in zip(methods, results, strict=True):
            jm.plot.energy_error(runs, ax, label=output.literal(method.name))
    print(f"Wrote {table} and {picture}")
    if source and (codes := np.concatenate([runs.status for runs in results])).all():
        raise RuntimeError(f"every run failed. In the first, {jm.Status(codes[0]).message}")


def _given(name: str, scheme: str | None, total: float, *spellings: str | None) -> _Method:
    propagator = options.propagator(name, scheme)
    step = options.time_step(stages := propagator.scheme.stages, *spellings, dt_means="stage")
    every = _save_every(round(total / step), stages)
    steps = plans.steps_for(total, step, every, least=2)
    return _Method(name, scheme or ("own" if Path(name).is_file() else "VV"), propagator, step, steps, every)


def _save_every(steps: int, stages: int) -> int:
    return max(1, _SAVE_EVERY // stages) if steps * stages >= 10 * _SAVE_EVERY else 1


def _tabulate(
    methods: list[_Method], results: list[jm.Trajectory], strengths: np.ndarray, path: Path, overwrite: bool
) -> None:
    """The errors on the terminal, a column for each method, and in a CSV file, a row for each run."""
    outcomes = [
        list(zip(runs.energy_error.tolist(), map(jm.Status, runs.status.tolist()), strict=True)) for runs in results
    ]
    columns = [[status.name.lower() if status else f"{error:.2e}" for error, status in column] for column in outcomes]
    rows = list(zip((f"{x:.4g}" for x in strengths), *columns, strict=True))
    output.print_table(["field (B0)", *(method.name for method in methods)], rows)
    with whole_file(path, overwrite) as scratch, open(scratch, "w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(["propagator", "scheme", "field_B0", "energy_error_hartree", "status"])
        for method, column in zip(methods, outcomes, strict=True):
            for strength, (error, status) in zip(strengths, column, strict=True):
                writer.writerow([_as_text(method.name), _as_text(method.scheme), strength, error, status.name.lower()])


def _as_text(cell: str) -> str:
    """A cell that a spreadsheet does not take for a formula."""
    return f"'{cell}" if cell.lstrip()[:1] in "=+-@" else cell
