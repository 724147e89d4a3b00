"""`jaxmag infrared`."""

import math
import sys
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, NamedTuple

import jax
import numpy as np
import typer

import jaxmag as jm
from jaxmag import field_units
from jaxmag.analysis.infrared import absorption_factor
from jaxmag.analysis.sampling import check_window
from jaxmag.analysis.spectrum import MIN_FRAMES, Spectrum
from jaxmag.analysis.thermal import DIFFERENCE, Average, accumulate, collect, frame_interval
from jaxmag.checks import as_fields
from jaxmag.cli import caveats, options, output, parse, process, surface_fields
from jaxmag.cli.results import Results
from jaxmag.field_units import FieldUnit
from jaxmag.io.files import whole_file
from jaxmag.io.surfaces import is_shipped
from jaxmag.plot.commands import infrared_figure
from jaxmag.simulation.progress import counter

# The names in the table of the parts of a spectrum, in the order of `thermal.PARTS`.
_COLUMNS = ("intensity", "counter_clockwise", "clockwise", "along_field", DIFFERENCE)
_POLARIZATIONS = {"all": None, "+1": 1, "1": 1, "-1": -1, "0": 0, DIFFERENCE: DIFFERENCE}
_USUAL_FIELDS = "0:0.2:21"
# Tuned: the default step has this many stages to a frame. Velocity Verlet, which is only of second
# order, needs more.
_STAGES_PER_FRAME = 6
_VERLET_STEPS_PER_FRAME = 48
_ENERGY_ERROR = 0.05  # of kT, above which there is a warning


class _Timing(NamedTuple):
    """The time step of the runs, their number of steps, and the steps from frame to frame."""

    dt: float
    steps: int
    save_every: int


def infrared(
    surface: Annotated[
        Path,
        typer.Argument(
            help="A file from `jaxmag fit` or `jaxmag tabulate`, or the name of a shipped surface."
        ),
    ] = Path("water"),
    fields: surface_fields.OptionalFields = None,
    temperature: Annotated[str, typer.Option(help="In kelvin.")] = "300",
    samples: Annotated[
        int, typer.Option(min=1, help="Runs at each field. The noise falls as its square root.")
    ] = 32,
    duration: Annotated[
        str, typer.Option(help="Length of each run (fs, ps): 5ps resolves 7 cm-1.")
    ] = "5ps",
    seed: Annotated[int, typer.Option(min=0, max=2**32 - 1, help="Of the thermal starts.")] = 0,
    polarization: Annotated[
        str,
        typer.Option(
            help="For the map: all, +1 (counter-clockwise about B), -1 or 0. Or difference, for "
            "+1 less -1, which is first order in the field; each start is then also run as its "
            "mirror image."
        ),
    ] = "all",
    width: Annotated[
        float | None,
        typer.Option(min=0.0, help="Broaden the lines by a Gaussian of this full width, in cm-1."),
    ] = None,
    tesla: Annotated[
        bool, typer.Option("--tesla", help="Show the fields in tesla, as when they are given so.")
    ] = False,
    wavenumbers: Annotated[
        tuple[float, float] | None,
        typer.Option(help="The picture's range in cm-1, such as 3800 4500."),
    ] = None,
    window: Annotated[
        str, typer.Option(help="blackman-harris, or hann for narrower lines.")
    ] = "blackman-harris",
    propagator: Annotated[
        str, typer.Option(help="A propagator's name, or a file from `jaxmag tune`.")
    ] = "ExactKick",
    scheme: Annotated[
        str | None, typer.Option(help="Splitting coefficients, by name or file; RK4 by default.")
    ] = None,
    dt_per_step: Annotated[
        str | None,
        typer.Option(help="The length of a step (fs, au); by default from the fastest vibration."),
    ] = None,
    dt_per_stage: options.PerStage = None,
    isotopes: options.Isotopes = None,
    atoms: options.TableAtoms = None,
    charge: Annotated[
        int | None, typer.Option(help="The total charge, for a table that does not state it.")
    ] = None,
    any_field: options.AnyField = False,
    out: Annotated[
        Path | None,
        typer.Option(help="Folder for infrared.csv and .png; by default a new one in results/."),
    ] = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Map a molecule's thermal infrared spectrum against the field.

    Each field draws its starts from the Boltzmann distribution, with the same random numbers.
    Ctrl-C writes the average so far. Without --fields, they are 0:0.2:21, or the surface's own
    range if it does not cover those. For example, with the shipped surface of water:

    `jaxmag infrared water --fields 0:0.2:21 --temperature 300`
    """
    if polarization not in _POLARIZATIONS:
        raise ValueError(
            f"--polarization must be all, +1, -1, 0 or difference, got {polarization!r}"
        )
    kelvin = parse.quantity("--temperature", temperature, "temperature")
    total = parse.positive_time("--duration", duration)
    factor = absorption_factor(kelvin)
    check_window(window)
    process.set_up()
    if not scheme:
        scheme = None if Path(propagator).is_file() else "RK4"
    method = options.propagator(propagator, scheme)
    model = options.tabulated_model(surface, atoms, charge, any_field, isotopes)
    strengths, unit = surface_fields.checked_fields(model, fields, _USUAL_FIELDS)
    unit = field_units.named("T") if tesla else unit
    vectors = as_fields(strengths)
    out = out or output.unused(Path("results/infrared"))
    table = out / "infrared.csv"
    picture = out / "infrared.png"
    results = Results([table, picture], overwrite=overwrite)

    stages = method.scheme.stages
    step = None
    if dt_per_step or dt_per_stage:
        step = options.time_step(stages, None, dt_per_step, dt_per_stage, dt_means="step")
    timing = _timing(frame_interval(model, vectors), total, stages, step)
    if wavenumbers:
        _check_range(wavenumbers, timing)
    out.mkdir(parents=True, exist_ok=True)
    print(caveats.heading(model))
    caveats.warn_of_poor_fit(model, at_each_point=not is_shipped(surface))
    print(
        f"{len(strengths)} x {samples:,} runs at {kelvin:g} K, each of {timing.steps:,} steps of "
        f"{options.step_in_words(timing.dt, stages)}, saving every {timing.save_every}"
    )

    averages = [Average() for _ in strengths]
    blocks = accumulate(
        averages,
        model,
        vectors,
        temperature=kelvin,
        key=jax.random.key(seed),
        samples=samples,
        window=window,
        propagator=method,
        dt=timing.dt,
        steps=timing.steps,
        save_every=timing.save_every,
        width=width,
        mirrored=polarization == DIFFERENCE,
    )
    last_block, interrupted = _run_blocks(blocks, len(strengths) * samples)
    _warn_of_failures(averages)

    if last_block is not None and any(average.spectra.count for average in averages):
        spectra = collect(averages, last_block)  # (fields, parts)
        names = _COLUMNS if polarization == DIFFERENCE else _COLUMNS[:-1]
        with results.recording(model):
            _write_table(table, overwrite, strengths, averages, spectra[:, : len(names)], factor)
            figure = infrared_figure(
                spectra,
                strengths,
                unit,
                caveats.heading(model),
                part=_POLARIZATIONS[polarization],
                temperature=kelvin,
                wavenumbers=wavenumbers,
            )
            output.save_figure(figure, picture, overwrite)
        _summarize(strengths, averages, spectra, kelvin, unit)
        print(
            "Those errors are the noise of the runs alone. The nuclei are classical. "
            f"{caveats.method_error(model)}"
        )
        print(f"Wrote {table} and {picture}")
    elif not interrupted:
        raise RuntimeError("every run failed, so there is no spectrum")
    if interrupted:
        raise SystemExit(output.INTERRUPTED)


def _timing(interval: float, total: float, stages: int, step: float | None) -> _Timing:
    """The steps for runs of the length `total`, with frames at most `interval` apart.

    A `step` that is given is kept, even if it is longer than that.
    """
    if step is None:
        if stages == 1:
            save_every = _VERLET_STEPS_PER_FRAME
        else:
            save_every = math.ceil(_STAGES_PER_FRAME / stages)
        step = total / math.ceil(total / interval) / save_every
    else:
        save_every = max(1, int(interval / step))
    n_frames = round(total / (step * save_every))
    if n_frames < MIN_FRAMES:
        needed = MIN_FRAMES * max(interval, step) / jm.units.fs
        raise ValueError(
            f"--duration is too short: a spectrum needs {MIN_FRAMES} frames, or {needed:.3g} fs"
        )
    return _Timing(dt=step, steps=n_frames * save_every, save_every=save_every)


def _check_range(wavenumbers: tuple[float, float], timing: _Timing) -> None:
    """Refuse a range for the picture in which the runs would resolve nothing."""
    low, high = wavenumbers
    nyquist = math.pi / (timing.dt * timing.save_every) / jm.units.inverse_cm
    resolution = 2.0 * nyquist * timing.save_every / timing.steps
    if not min(high, nyquist) - max(low, 0.0) > resolution:
        raise ValueError(
            f"--wavenumbers must be a rising range below {nyquist:.0f} cm-1, wider than the "
            "resolution"
        )


def _run_blocks(
    blocks: Iterator[tuple[int, Spectrum]], n_runs: int
) -> tuple[Spectrum | None, bool]:
    """Run the blocks until their end or Ctrl-C.

    The results are the spectra of the last block that ended, and whether Ctrl-C came.
    """
    last_block = None
    try:
        with counter("Running", n_runs, shown=True) as advance:
            for count, spectra in blocks:
                last_block = spectra
                advance(count)
    except KeyboardInterrupt:
        print("\nInterrupted.", file=sys.stderr)
        return last_block, True
    return last_block, False


def _warn_of_failures(averages: list[Average]) -> None:
    failures = sum((average.failures for average in averages), Counter())
    for status, count in failures.items():
        print(
            f"Warning: {count:,} failed runs are left out, which biases the mean: {status.message}",
            file=sys.stderr,
        )


def _write_table(
    path: Path,
    overwrite: bool,
    strengths: np.ndarray,
    averages: list[Average],
    spectra: Spectrum,
    factor: float,
) -> None:
    """A row for each field and wavenumber.

    Intensities and their standard errors are in km/mol per cm-1.
    """
    header = ["field_B0", "runs", "wavenumber_cm-1"]
    formats = ["%.12g", "%d", "%.9g"]
    for name in _COLUMNS[: spectra.intensities.shape[1]]:
        header += ["intensity_km/mol_per_cm-1" if name == "intensity" else name, f"{name}_error"]
        formats += ["%.6g", "%.6g"]

    wavenumbers = np.asarray(spectra.wavenumbers)
    means_and_errors = [np.asarray(spectra.intensities), np.asarray(spectra.standard_error)]
    values = factor * np.stack(means_and_errors, axis=2)  # (fields, parts, 2, wavenumbers)
    with whole_file(path, overwrite) as scratch, open(scratch, "w", encoding="utf-8") as file:
        print(",".join(header), file=file)
        for strength, average, at_field in zip(strengths, averages, values, strict=True):
            columns = [strength, average.spectra.count, wavenumbers, *np.vstack(at_field)]
            np.savetxt(file, np.column_stack(np.broadcast_arrays(*columns)), formats, ",")


def _summarize(
    strengths: np.ndarray,
    averages: list[Average],
    spectra: Spectrum,
    kelvin: float,
    unit: FieldUnit,
) -> None:
    factor = absorption_factor(kelvin)
    shown_units = [unit, field_units.named("T")] if unit.name == "B0" else [unit]
    errors = [average.energy_error / (kelvin * jm.units.kelvin) for average in averages]
    rows = []
    for strength, average, error in zip(strengths, averages, errors, strict=True):
        in_each_unit = [f"{strength / shown.size:.6g}" for shown in shown_units]
        area = f"{factor * average.area.mean:.4g} +- {factor * average.area.standard_error:.3g}"
        rows.append([*in_each_unit, str(average.area.count), area, f"{error:.1e}"])
    print(
        f"Resolution {float(spectra.resolution):.4g} cm-1, Nyquist limit "
        f"{float(spectra.nyquist):.6g} cm-1"
    )
    field_headers = [f"field ({shown.name})" for shown in shown_units]
    output.print_table([*field_headers, "runs", "area (km/mol)", "largest energy error (kT)"], rows)
    if np.nanmax(errors) > _ENERGY_ERROR:
        print(
            "Warning: the energy error is above 5% of kT, so lines may be shifted. Shorten the "
            "step",
            file=sys.stderr,
        )
