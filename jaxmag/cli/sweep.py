"""`jaxmag sweep`."""

import csv
import itertools
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NamedTuple

import jax
import numpy as np
import typer

import jaxmag as jm
from jaxmag import field_units
from jaxmag.cli import caveats, options, output, plans, process
from jaxmag.cli.results import Results
from jaxmag.field_units import FieldUnit
from jaxmag.io.files import whole_file

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SAVE_EVERY = 24  # stages
_SHORTEST_COMPARISON = 2.4 * jm.units.fs  # four steps of RK4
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
        typer.Argument(
            help="A surface (.json), the name of a shipped one, or a table. By default the paper's HeH+."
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
    strengths = options.grid("--fields", fields or _PAPER_FIELDS, "field")
    unit = field_units.named(options.unit_of(fields or _PAPER_FIELDS))
    process.set_up()
    total = options.positive_time("--duration", duration)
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
        with output.figure(picture, overwrite) as ax:
            _draw(ax, methods, sweeps, unit, title)
    print(f"Wrote {table} and {picture}")
    statuses = np.concatenate([runs.status for runs in sweeps])
    if source and statuses.all():
        raise RuntimeError(f"every run failed. In the first, {jm.Status(statuses[0]).message}")


def _with_higher_order(total: float) -> list[_Method]:
    """The paper's best propagator and `ExactKick`, both with a scheme of fourth order, which only
    the second keeps.
    """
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
    vectors = [[0.0, 0.0, strength] for strength in strengths]
    plan = plans.recommended(system, start, vectors, total, tolerance, accuracy.budget)
    print(plan)
    every = plans.divisor(plan.steps, _save_every(plan.steps, plan.propagator.scheme.stages))
    kind = type(plan.propagator).__name__
    return _Method(
        kind, plans.scheme_name(plan.propagator), plan.propagator, plan.dt, plan.steps, every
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
    propagator = options.propagator(name, scheme)
    step = options.time_step(stages := propagator.scheme.stages, *spellings, dt_means="stage")
    every = _save_every(round(total / step), stages)
    steps = plans.steps_for(total, step, every, least=2)
    return _Method(
        name, scheme or ("own" if Path(name).is_file() else "VV"), propagator, step, steps, every
    )


def _save_every(steps: int, stages: int) -> int:
    return max(1, _SAVE_EVERY // stages) if steps * stages >= 10 * _SAVE_EVERY else 1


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
            for strength, (error, status) in zip(strengths, _outcomes(runs), strict=True):
                writer.writerow(
                    [
                        _as_text(method.name),
                        _as_text(method.scheme),
                        strength,
                        error,
                        status.name.lower(),
                    ]
                )


def _draw(
    ax: "Axes", methods: list[_Method], sweeps: list[jm.Trajectory], unit: FieldUnit, title: str
) -> None:
    """Each curve has its own open marker, since TAJ and EXP lie on top of each other in weak
    fields.
    """
    for method, runs, marker in zip(methods, sweeps, itertools.cycle("os+^Dv<>"), strict=False):
        label = output.literal(method.name)
        jm.plot.energy_error(
            runs,
            ax,
            label=label,
            field_unit=unit.name,
            marker=marker,
            markersize=6,
            fillstyle="none",
        )
    ax.set_title(output.literal(title), wrap=True)


def _as_text(cell: str) -> str:
    """A cell that a spreadsheet does not take for a formula."""
    return f"'{cell}" if cell.lstrip()[:1] in "=+-@" else cell
