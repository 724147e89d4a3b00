"""`jaxmag sweep`."""

import csv
from pathlib import Path
from typing import Annotated, NamedTuple

import jax
import numpy as np
import typer

import jaxmag as jm
from jaxmag import field_units
from jaxmag.cli import caveats, options, output, parse, plans, process
from jaxmag.cli.results import Results
from jaxmag.field_units import FieldUnit
from jaxmag.io.files import whole_file
from jaxmag.plot.commands import sweep_figure

_STAGES_PER_FRAME = 24  # so that schemes of 1, 2, 3, 4 or 6 stages have their frames together
_FEWEST_FRAMES = 10  # a run that would have fewer saves every step
_SHORTEST_COMPARISON = 2.4 * jm.units.fs  # four steps of RK4
_PAPER_FIELDS = "0.01:1000:11"
# The positions and the momenta of HeH+.
_STANDARD_START = ([[0.0, 0.0, 0.0], [1.45576, 0.0, 0.0]], [[1.2, 1.0, 0.0], [-0.6, -0.8, 0.0]])


class _Method(NamedTuple):
    """One curve of the comparison: its names in the output, and the arguments of its sweep."""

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
        typer.Argument(
            help="A surface (.json), the name of a shipped one, or a table. By default the "
            "paper's HeH+."
        ),
    ] = None,
    model: Annotated[
        Path | None, typer.Option(help="The same as SURFACE, as `jaxmag tune` spells it.")
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(
            help="Folder for energy_errors.csv and .png; by default a new one in results/."
        ),
    ] = None,
    fields: Annotated[
        str | None,
        typer.Option(
            help="Fields along z, in B0 or T: a list such as 0.1,1,10, or FIRST:LAST:COUNT, in "
            "equal steps from zero and otherwise on a log scale; a last :lin or :log chooses.  By "
            f"default those of the surface, or {_PAPER_FIELDS}."
        ),
    ] = None,
    propagators: Annotated[
        str | None,
        typer.Option(
            help=f"A list of {options.PROPAGATORS} and files from `jaxmag tune`. By default "
            "ACM,TAJ,EXP, or the one that --scheme was tuned for."
        ),
    ] = None,
    scheme: options.SchemeOption = None,
    duration: Annotated[
        str, typer.Option(help="Length of each run, with its unit (fs, ps).")
    ] = "24ps",
    accuracy: plans.Accuracy,
    dt: options.DtPerStage = None,
    dt_per_step: options.PerStep = None,
    dt_per_stage: options.PerStage = None,
    seed: Annotated[
        int | None,
        typer.Option(
            min=0,
            max=2**32 - 1,
            help="Of a start at 300 K. The paper's HeH+ has a standard one by default.",
        ),
    ] = None,
    atoms: options.TableAtoms = None,
    any_field: options.AnyField = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Compare propagators over a range of fields: on HeH+ as in the paper, or on a surface.

    By default ACM, TAJ and EXP take velocity Verlet steps, and EXP and ExactKick also take steps of
    fourth order (RK4) at the same cost. The energy error is the standard deviation of the total
    energy, in hartree. 1 B0 is 235,052 T. For example:

    `jaxmag sweep --fields 1,10,100 --propagators EXP,ExactKick --scheme RK4 --duration 2.4ps`

    `jaxmag sweep water --fields 0:0.2:5 --duration 1ps --tolerance 1e-4`
    """
    strengths = parse.grid("--fields", fields or _PAPER_FIELDS, "field")
    unit = field_units.named(parse.unit_of(fields or _PAPER_FIELDS))
    process.set_up()
    total = parse.positive_time("--duration", duration)
    if surface and model:
        raise ValueError("SURFACE and --model are the same: give one of them")
    source = surface or model

    spellings = {"dt": dt, "dt_per_step": dt_per_step, "dt_per_stage": dt_per_stage}
    tolerance = accuracy.distance(propagators=propagators, scheme=scheme, **spellings)
    methods = []
    if tolerance is None:
        listed = propagators or options.propagator_in(scheme) or "ACM,TAJ,EXP"
        names = dict.fromkeys(name.strip() for name in listed.split(","))
        methods = [_given(name, scheme, total, *spellings.values()) for name in names]
        if not any([source, propagators, scheme, *spellings.values()]):
            methods += _with_higher_order(total)

    if source:
        system = options.tabulated_model(source, atoms, None, any_field)
        own = None if fields or any_field else options.own_fields(system)
        strengths = strengths if own is None else own
        options.refuse_tesla(system, system.geometry, strengths, fields or "B0")
        caveats.warn_of_poor_fit(system, at_each_point=False)
    else:
        options.refuse_unused("the paper's HeH+", atoms=atoms)
        system = jm.heh_plus()
    out = out or output.unused(Path("results/sweep"))
    table = out / "energy_errors.csv"
    picture = out / "energy_errors.png"
    results = Results([table, picture], overwrite=overwrite)
    out.mkdir(parents=True, exist_ok=True)

    if seed is None and source is None:
        start = jm.State(*_STANDARD_START)
    else:
        start = jm.thermal_state(system, temperature=300.0, key=jax.random.key(seed or 0))
    if tolerance is not None:
        methods = [_recommended(system, start, strengths, total, tolerance, accuracy)]
    sweeps = [_swept(system, start, strengths, method) for method in methods]

    subject = caveats.heading(system) if source else "HeH+ as in the paper"
    title = f"{subject}, over {total / jm.units.ps:g} ps"
    print(f"Energy error (hartree) of {title}")
    _print_errors(methods, sweeps, strengths, unit)
    print("These are errors of the time step alone. They say nothing of how good the surface is.")
    with results.recording(system):
        _write_errors(methods, sweeps, strengths, table, overwrite)
        figure = sweep_figure([method.name for method in methods], sweeps, unit, title)
        output.save_figure(figure, picture, overwrite)
    print(f"Wrote {table} and {picture}")
    statuses = np.concatenate([runs.status for runs in sweeps])
    if source and statuses.all():
        raise RuntimeError(f"every run failed. In the first, {jm.Status(statuses[0]).message}")


def _with_higher_order(total: float) -> list[_Method]:
    """EXP and ExactKick with a scheme of fourth order. Only the second keeps that order."""
    if total < _SHORTEST_COMPARISON:
        return []
    methods = [_given(name, "RK4", total, None, None, None) for name in ("EXP", "ExactKick")]
    return [method._replace(name=f"{method.name}/RK4") for method in methods]


def _recommended(
    system: jm.AbstractModel,
    start: jm.State,
    strengths: np.ndarray,
    total: float,
    tolerance: float,
    accuracy: plans.Accuracy,
) -> _Method:
    """The cheapest method that keeps the `tolerance` for the time `total` at every field."""
    vectors = [[0.0, 0.0, strength] for strength in strengths]
    plan = plans.recommended(system, start, vectors, total, tolerance, accuracy.budget)
    print(plan)
    usual_spacing = _save_every(plan.steps, plan.propagator.scheme.stages)
    return _Method(
        name=type(plan.propagator).__name__,
        scheme=plans.scheme_name(plan.propagator),
        propagator=plan.propagator,
        dt=plan.dt,
        steps=plan.steps,
        save_every=plans.divisor(plan.steps, usual_spacing),
    )


def _swept(
    system: jm.AbstractModel, start: jm.State, strengths: np.ndarray, method: _Method
) -> jm.Trajectory:
    step = options.step_in_words(method.dt, method.propagator.scheme.stages)
    print(f"{method.name}: {method.steps:,} steps of {step}", flush=True)
    return jm.sweep(
        system,
        start,
        fields=strengths,
        dt=method.dt,
        steps=method.steps,
        save_every=method.save_every,
        propagator=method.propagator,
        progress=True,
    )


def _given(name: str, scheme: str | None, total: float, *spellings: str | None) -> _Method:
    """The method that the options name. `spellings` are --dt, --dt-per-step and --dt-per-stage."""
    propagator = options.propagator(name, scheme)
    stages = propagator.scheme.stages
    step = options.time_step(stages, *spellings, dt_means="stage")
    save_every = _save_every(round(total / step), stages)
    default_scheme = "own" if Path(name).is_file() else "VV"
    return _Method(
        name=name,
        scheme=scheme or default_scheme,
        propagator=propagator,
        dt=step,
        steps=plans.steps_for(total, step, save_every, least=2),
        save_every=save_every,
    )


def _save_every(steps: int, stages: int) -> int:
    if steps * stages < _FEWEST_FRAMES * _STAGES_PER_FRAME:
        return 1
    return max(1, _STAGES_PER_FRAME // stages)


def _outcomes(runs: jm.Trajectory) -> list[tuple[float, jm.Status]]:
    """The energy error and the status at each field."""
    return list(zip(runs.energy_error.tolist(), map(jm.Status, runs.status.tolist()), strict=True))


def _print_errors(
    methods: list[_Method], sweeps: list[jm.Trajectory], strengths: np.ndarray, unit: FieldUnit
) -> None:
    """A row for each field, and a column for each method."""
    columns = [[f"{strength / unit.size:.4g}" for strength in strengths]]
    for runs in sweeps:
        columns.append(
            [status.name.lower() if status else f"{error:.2e}" for error, status in _outcomes(runs)]
        )
    header = [f"field ({unit.name})", *(method.name for method in methods)]
    output.print_table(header, list(zip(*columns, strict=True)))


def _write_errors(
    methods: list[_Method],
    sweeps: list[jm.Trajectory],
    strengths: np.ndarray,
    path: Path,
    overwrite: bool,
) -> None:
    """A CSV file with a row for each run."""
    with (
        whole_file(path, overwrite) as scratch,
        open(scratch, "w", newline="", encoding="utf-8") as file,
    ):
        writer = csv.writer(file)
        writer.writerow(["propagator", "scheme", "field_B0", "energy_error_hartree", "status"])
        for method, runs in zip(methods, sweeps, strict=True):
            names = [_as_text(method.name), _as_text(method.scheme)]
            for strength, (error, status) in zip(strengths, _outcomes(runs), strict=True):
                writer.writerow([*names, strength, error, status.name.lower()])


def _as_text(cell: str) -> str:
    """A cell that a spreadsheet does not take for a formula."""
    return f"'{cell}" if cell.lstrip()[:1] in "=+-@" else cell
