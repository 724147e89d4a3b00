"""`jaxmag spectrum`."""

from pathlib import Path
from typing import Annotated, cast

import numpy as np
import typer

import jaxmag as jm
from jaxmag import field_units
from jaxmag.analysis.arguments import atom_indices
from jaxmag.analysis.spectrum import without_drift
from jaxmag.chemistry.formulas import atom_labels_of, formula_of
from jaxmag.chemistry.method_names import method_name_of
from jaxmag.cli import options, output, process, surface_fields
from jaxmag.cli.results import Results
from jaxmag.io.geometry import H5MD_SUFFIXES
from jaxmag.io.runs.saving import store_of
from jaxmag.plot.commands import spectrum_figure


def spectrum(
    file: Annotated[
        Path, typer.Argument(help="A run or a sweep from `jaxmag run`, as .h5md or .extxyz.")
    ],
    atoms: Annotated[
        str | None,
        typer.Option(
            help="Symbols, labels from 1 or indices from 0: He, H2,H3 or 1,2. All by default."
        ),
    ] = None,
    threshold: Annotated[
        float, typer.Option(min=0.0, help="The weakest peak to list, relative to the highest.")
    ] = 0.01,
    window: Annotated[
        str, typer.Option(help="blackman-harris, or hann for narrower lines.")
    ] = "blackman-harris",
    out: Annotated[
        Path | None, typer.Option(help="The picture; by default a new one beside the file.")
    ] = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Plot the vibrational spectrum of a saved run, and list its peaks."""
    process.set_up()
    run = jm.load(file)
    out = out or output.unused(file.with_name(f"{file.stem}-spectrum.png"))
    results = Results([out], overwrite=overwrite)
    settings = _settings(file)
    strengths = np.linalg.norm(np.asarray(run.field), axis=-1)
    unit = _typed_unit(settings) or surface_fields.roundest_unit(float(strengths.max()))

    first_run = (0,) * run.status.ndim
    masses = np.asarray(run.masses)[first_run]
    labels = atom_labels_of(run.symbols, masses)
    chosen = _chosen_atoms(atoms, labels) if atoms else None
    result = jm.spectrum(without_drift(run), chosen, window=window)

    subject = formula_of(run.symbols, masses, run.charge, np.asarray(run.positions)[first_run][0])
    source: dict[str, object] = {
        "molecule": subject,
        "description": settings.get("model"),
        "run": str(file),
    }
    if settings.get("model"):
        subject += f", {method_name_of(settings['model'])}"
    if chosen is not None:
        moving_atoms = [labels[index] for index in atom_indices(run, chosen)]
        subject += f": the motion of {', '.join(moving_atoms)}"
    print(subject)
    print(
        f"Resolution {float(result.resolution):.4g} cm-1, Nyquist limit "
        f"{float(result.nyquist):.6g} cm-1"
    )
    print("The steady drift of the centre of mass, which would be a peak at 0, is left out")

    for index in np.ndindex(run.status.shape):
        field = unit.format(float(strengths[index]))
        status = jm.Status(int(np.asarray(run.status)[index]))
        if status:
            print(f"At {field}, {status.message}")
        else:
            print(f"Peaks at {field}:")
            _print_peaks(cast(jm.Peaks, result[index].peaks(threshold)))
    with results.recording(source):
        output.save_figure(spectrum_figure(result, strengths, unit, subject), out, overwrite)
    print(f"Wrote {out}")


def _settings(file: Path) -> dict:
    """How the run was made.

    Extended XYZ leaves that to the H5MD file beside it, if there is one.
    """
    store = file if file.suffix.lower() in H5MD_SUFFIXES else store_of(file)
    try:
        return jm.load_settings(store)
    except (OSError, ValueError):
        return {}


def _typed_unit(settings: dict) -> field_units.FieldUnit | None:
    """The unit in which the fields were typed, if `jaxmag run` noted it."""
    notes = settings.get("notes")
    name = notes.get("field_unit") if isinstance(notes, dict) else None
    return field_units.find(name) if isinstance(name, str) else None


def _chosen_atoms(text: str, labels: list[str]) -> list[int | str]:
    """Indices from 0 for the numbers and the labels in a text. Symbols stay as they are."""
    indices = {label.lower(): index for index, label in enumerate(labels)}
    words = text.replace(",", " ").split()
    return [int(word) if word.isdecimal() else indices.get(word.lower(), word) for word in words]


def _print_peaks(peaks: jm.Peaks) -> None:
    heights = peaks.intensities / peaks.intensities.max(initial=0.0)
    rows = [
        (f"{x:.1f}", f"{height:.3g}") for x, height in zip(peaks.wavenumbers, heights, strict=True)
    ]
    output.print_table(["wavenumber (cm-1)", "relative height"], rows)
