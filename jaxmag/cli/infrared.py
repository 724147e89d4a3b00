"""`jaxmag infrared`."""

import math
import sys
from collections import Counter
from pathlib import Path
from typing import Annotated

import jax
import numpy as np
import typer

import jaxmag as jm
from jaxmag import field_units
from jaxmag.analysis.infrared import absorption_factor
from jaxmag.analysis.spectrum import MIN_FRAMES, Spectrum
from jaxmag.analysis.thermal import DIFFERENCE, PARTS, Average, accumulate, collect, frame_interval
from jaxmag.analysis.windows import check_window
from jaxmag.checks import as_fields
from jaxmag.cli import caveats, options, output, process, surface_fields
from jaxmag.cli.results import Results
from jaxmag.field_units import FieldUnit
from jaxmag.io.files import whole_file
from jaxmag.io.surfaces import is_shipped
from jaxmag.plot.axes import Axes
from jaxmag.plot.spectra import POLARIZATION_LABELS, polarization_style
from jaxmag.simulation.progress import counter

_COLUMNS = ("intensity", "counter_clockwise", "clockwise", "along_field", DIFFERENCE)
_POLARIZATIONS = {"all": None, "+1": 1, "1": 1, "-1": -1, "0": 0, DIFFERENCE: DIFFERENCE}
_LABELS = dict[int | str, str](
    [*POLARIZATION_LABELS.items(), (DIFFERENCE, "+1 less \N{MINUS SIGN}1")]
)
_USUAL_FIELDS = "0:0.2:21"
_STAGES_PER_FRAME = 6
_ENERGY_ERROR = 0.05  # of kT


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
            help="For the map: all, +1 (counter-clockwise about B), -1 or 0. Or difference, for +1 less -1, which is "
            "first order in the field; each start is then also run as its mirror image."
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
    kelvin = options.quantity("--temperature", temperature, "temperature")
    total, factor = options.positive_time("--duration", duration), absorption_factor(kelvin)
    check_window(window)
    process.set_up()
    method = options.propagator(
        propagator, scheme or (None if Path(propagator).is_file() else "RK4")
    )
    model = options.tabulated_model(surface, atoms, charge, any_field, isotopes)
    strengths, unit = surface_fields.checked_fields(model, fields, _USUAL_FIELDS)
    unit = field_units.named("T") if tesla else unit
    vectors = as_fields(strengths)
    out = out or output.unused(Path("results/infrared"))
    table = out / "infrared.csv"
    picture = out / "infrared.png"
    results = Results([table, picture], overwrite=overwrite)

    stages = method.scheme.stages
    given = dt_per_step or dt_per_stage
    step = (
        options.time_step(stages, None, dt_per_step, dt_per_stage, dt_means="step")
        if given
        else None
    )
    dt, steps, save_every = _plan(frame_interval(model, vectors), total, stages, step)
    nyquist = math.pi / (dt * save_every) / jm.units.inverse_cm
    if (
        wavenumbers
        and not min(wavenumbers[1], nyquist) - max(wavenumbers[0], 0.0)
        > 2.0 * nyquist * save_every / steps
    ):
        raise ValueError(
            f"--wavenumbers must be a rising range below {nyquist:.0f} cm-1, wider than the resolution"
        )
    out.mkdir(parents=True, exist_ok=True)
    print(caveats.heading(model))
    caveats.warn_of_poor_fit(model, at_each_point=not is_shipped(surface))
    print(
        f"{len(strengths)} x {samples:,} runs at {kelvin:g} K, each of {steps:,} steps of "
        f"{options.step_in_words(dt, stages)}, saving every {save_every}"
    )

    averages, last, interrupted = [Average() for _ in strengths], None, False
    blocks = accumulate(
        averages,
        model,
        vectors,
        temperature=kelvin,
        key=jax.random.key(seed),
        samples=samples,
        window=window,
        propagator=method,
        dt=dt,
        steps=steps,
        save_every=save_every,
        width=width,
        mirrored=polarization == DIFFERENCE,
    )
    try:
        with counter("Running", len(strengths) * samples, shown=True) as advance:
            for count, last in blocks:  # noqa: B007
                advance(count)
    except KeyboardInterrupt:
        interrupted = True
        print("\nInterrupted.", file=sys.stderr)

    failures = sum((average.failures for average in averages), Counter())
    for status, count in failures.items():
        print(
            f"Warning: {count:,} failed runs are left out, which biases the mean: {status.message}",
            file=sys.stderr,
        )
    if last is not None and any(average.spectra.count for average in averages):
        spectra = collect(averages, last)
        parts = spectra[:, : 4 + (polarization == DIFFERENCE)]
        with results.recording(model):
            _write_table(table, overwrite, strengths, averages, parts, factor)
            with output.figure(picture, overwrite) as ax:
                _draw(
                    ax, strengths, spectra, _POLARIZATIONS[polarization], kelvin, unit, wavenumbers
                )
                ax.set_title(
                    f"{output.literal(caveats.heading(model))}, {ax.get_title()}", wrap=True
                )
        _summarize(strengths, averages, spectra, kelvin, unit)
        print(
            f"Those errors are the noise of the runs alone. The nuclei are classical. {caveats.method_error(model)}"
        )
        print(f"Wrote {table} and {picture}")
    elif not interrupted:
        raise RuntimeError("every run failed, so there is no spectrum")
    if interrupted:
        raise SystemExit(130)


def _plan(interval: float, total: float, stages: int, step: float | None) -> tuple[float, int, int]:
    """The step, the number of steps and `save_every`, for frames at most `interval` apart if the
    step allows.
    """
    if step is None:
        # Verlet is of second order
        save_every = math.ceil(_STAGES_PER_FRAME / stages) * (8 if stages == 1 else 1)
        step = total / math.ceil(total / interval) / save_every
    else:
        save_every = max(1, int(interval / step))
    if (frames := round(total / (step * save_every))) < MIN_FRAMES:
        needed = MIN_FRAMES * max(interval, step) / jm.units.fs
        raise ValueError(
            f"--duration is too short: a spectrum needs {MIN_FRAMES} frames, or {needed:.3g} fs"
        )
    return step, frames * save_every, save_every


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
    names = _COLUMNS[: spectra.intensities.shape[1]]
    header = [
        "field_B0",
        "runs",
        "wavenumber_cm-1",
        *(name + end for name in names for end in ("", "_error")),
    ]
    header[3] = "intensity_km/mol_per_cm-1"
    wavenumbers = np.asarray(spectra.wavenumbers)
    values = factor * np.stack(
        [np.asarray(spectra.intensities), np.asarray(spectra.standard_error)], axis=2
    )
    with whole_file(path, overwrite) as scratch, open(scratch, "w", encoding="utf-8") as file:
        print(",".join(header), file=file)
        for strength, average, columns in zip(strengths, averages, values, strict=True):
            rows = np.column_stack(
                np.broadcast_arrays(
                    strength, average.spectra.count, wavenumbers, *np.vstack(columns)
                )
            )
            np.savetxt(file, rows, ["%.12g", "%d", "%.9g", *["%.6g"] * (len(header) - 3)], ",")


def _draw(
    ax: Axes,
    strengths: np.ndarray,
    spectra: Spectrum,
    part: int | str | None,
    kelvin: float,
    unit: FieldUnit,
    limits: tuple | None,
) -> None:
    """A map; or, for a single field, its polarizations."""
    if len(strengths) > 1:
        chosen = spectra[:, PARTS.index(part)]
        jm.plot.spectrum_map(
            chosen,
            strengths,
            ax,
            temperature=kelvin,
            field_unit=unit.name,
            wavenumbers=limits,
            signed=part == DIFFERENCE,
        )
        ax.set_title(f"{kelvin:g} K" + ("" if part is None else f", polarization {_LABELS[part]}"))
        return
    for one, label in _LABELS.items():
        if part == one or (part is None and one != DIFFERENCE):
            style = polarization_style(one, {}) if isinstance(one, int) else {"color": "C2"}
            jm.plot.spectrum(
                spectra[0, PARTS.index(one)],
                ax,
                label=label,
                temperature=kelvin,
                field_unit="B0",
                **style,
            )
    ax.set_xlim(limits)
    ax.set_title(f"{kelvin:g} K, {output.field_label(strengths[0], unit)}")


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
        f"Resolution {float(spectra.resolution):.4g} cm-1, Nyquist limit {float(spectra.nyquist):.6g} cm-1"
    )
    field_headers = [f"field ({shown.name})" for shown in shown_units]
    output.print_table([*field_headers, "runs", "area (km/mol)", "largest energy error (kT)"], rows)
    if np.nanmax(errors) > _ENERGY_ERROR:
        print(
            "Warning: the energy error is above 5% of kT, so lines may be shifted. Shorten the step",
            file=sys.stderr,
        )
