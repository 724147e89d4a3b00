"""`jaxmag tune`."""

from pathlib import Path
from typing import Annotated

import jax
import numpy as np
import typer

import jaxmag as jm
from jaxmag import field_units
from jaxmag.cli import caveats, options, output, parse, process
from jaxmag.cli.results import Results
from jaxmag.plot.commands import tuning_figure
from jaxmag.propagators.registry import KICKS


def tune(
    field: Annotated[
        str,
        typer.Option(
            "--field",
            "--fields",
            help="Along z, in B0 or T: one, a list, or FIRST:LAST:COUNT[:lin].",
        ),
    ] = "100",
    propagator: Annotated[
        str, typer.Option(help=f"ACM, {', '.join(KICKS)}, or a file to tune further.")
    ] = "ExactKick",
    scheme: Annotated[
        str | None,
        typer.Option(help="The first guess, which sets K. By default RK4, and VV for ACM."),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(
            help="The JSON result; the loss plot goes beside it. By default a new tuned.json."
        ),
    ] = None,
    model: Annotated[
        Path | None, typer.Option(help="A saved surface or a table, in place of HeH+.")
    ] = None,
    atoms: options.TableAtoms = None,
    any_field: options.AnyField = False,
    dt: options.DtPerStage = None,
    dt_per_step: options.PerStep = None,
    dt_per_stage: options.PerStage = None,
    loss: Annotated[str, typer.Option(help="The error to lower: energy or position.")] = "energy",
    temperature: Annotated[str, typer.Option(help="Of the random starts, in K.")] = "300",
    starts: Annotated[
        int, typer.Option(min=1, max=4096, help="Random starts. As many others give the report.")
    ] = 12,
    iterations: Annotated[
        int | None, typer.Option(min=1, help="Of each descent; 250, or 25 for a coupling.")
    ] = None,
    guesses: Annotated[
        int, typer.Option(min=1, max=1024, help="Descents, each from its own first guess.")
    ] = 16,
    seed: Annotated[
        int, typer.Option(min=0, max=2**32 - 1, help="For the starts and the guesses.")
    ] = 0,
    overwrite: options.Overwrite = False,
) -> None:
    """Tune splitting coefficients, or ACM's coupling, by gradient descent.

    For example:

    `jaxmag tune --field 100 --out tuned.json`, then `jaxmag sweep --propagators EXP,tuned.json`
    """
    process.set_up()
    fields = [[0.0, 0.0, strength] for strength in parse.grid("--field", field, "field")]
    if scheme is None and propagator.lower() != "acm" and not Path(propagator).is_file():
        scheme = "RK4"
    given = options.propagator(propagator, scheme)
    step = options.time_step(given.scheme.stages, dt, dt_per_step, dt_per_stage, dt_means="stage")
    out = out or output.unused(Path("tuned.json"), ".png")
    if out.suffix.lower() != ".json":
        raise ValueError(f"--out must end in .json, got {out}")
    picture = out.with_suffix(".png")
    results = Results([out, picture], overwrite=overwrite)
    out.parent.mkdir(parents=True, exist_ok=True)

    system = (
        jm.heh_plus() if model is None else options.tabulated_model(model, atoms, None, any_field)
    )
    options.refuse_tesla(system, system.geometry, np.array(fields), field)
    kelvin = parse.quantity("--temperature", temperature, "temperature")
    positions = np.tile(np.asarray(system.geometry), (starts, 1, 1))
    key = jax.random.key(seed)
    training = jm.thermal_state(system, positions, temperature=kelvin, key=key)
    unseen = jm.thermal_state(system, positions, temperature=kelvin, key=jax.random.fold_in(key, 1))
    caveats.warn_of_poor_fit(system, at_each_point=False)
    print(f"Model: {caveats.heading(system)}")
    print(f"Tuning for steps of {options.step_in_words(step, given.scheme.stages)}")
    result = jm.tune(
        system,
        training,
        field=fields,
        dt=step,
        propagator=given,
        progress=True,
        iterations=iterations,
        guesses=guesses,
        seed=seed,
        loss=loss.lower(),  # type: ignore[arg-type]  # `tune` refuses an unknown name
        unseen=unseen,
    )
    _print_errors(result, field_units.named(parse.unit_of(field)))
    with results.recording(system):
        jm.save_propagator(out, result, overwrite=overwrite)
        output.save_figure(tuning_figure(result, caveats.heading(system)), picture, overwrite)
    print(f"Wrote {out} and {picture}")


def _print_errors(result: jm.Tuning, unit: field_units.FieldUnit) -> None:
    strengths = [f"{np.linalg.norm(vector) / unit.size:.6g}" for vector in result.fields]
    energies = map(_before_and_after, result.given_errors.energy, result.errors.energy)
    positions = map(_before_and_after, result.given_errors.position, result.errors.position)
    print(f"Tuning of {type(result.propagator).__name__}: errors on unseen starts, given -> tuned")
    header = [f"field ({unit.name})", "energy (hartree)", "position (bohr)"]
    output.print_table(header, list(zip(strengths, energies, positions, strict=True)))


def _before_and_after(given: float, tuned: float) -> str:
    return " -> ".join(
        f"{error:.2e}" if np.isfinite(error) else "failed" for error in (given, tuned)
    )
