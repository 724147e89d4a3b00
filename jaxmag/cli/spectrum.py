"""`jaxmag spectrum`."""

from pathlib import Path
from typing import Annotated, cast

import numpy as np
import typer

import jaxmag as jm
from jaxmag.analysis.spectrum import without_drift
from jaxmag.cli import options, output, process
from jaxmag.io.files import refuse_existing


def spectrum(
    file: Annotated[Path, typer.Argument(help="A run or a sweep from `jaxmag run`, as .h5md or .extxyz.")],
    atoms: Annotated[
        str | None, typer.Option(help="Symbols or indices from 0, such as He or 0,2; all by default.")
    ] = None,
    threshold: Annotated[
        float, typer.Option(min=0.0, help="The weakest peak to list, relative to the highest.")
    ] = 0.01,
    window: Annotated[str, typer.Option(help="blackman-harris, or hann for narrower lines.")] = "blackman-harris",
    out: Annotated[Path | None, typer.Option(help="The picture; by default a new one beside the file.")] = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Plot the vibrational spectrum of a saved run, and list its peaks."""
    process.set_up()
    run = jm.load(file)
    out = out or output.unused(file.with_name(f"{file.stem}-spectrum.png"))
    refuse_existing(out, overwrite)
    chosen = atoms and [int(word) if word.isdecimal() else word for word in atoms.replace(",", " ").split()]
    result = jm.spectrum(without_drift(run), chosen, window=window)

    print(f"Resolution {float(result.resolution):.4g} cm-1, Nyquist limit {float(result.nyquist):.6g} cm-1")
    print("The steady drift of the centre of mass, which would be a peak at 0, is left out")
    with output.figure(out, overwrite) as ax:
        for index in np.ndindex(run.status.shape):
            one, strength = result[index], f"{np.linalg.norm(np.asarray(run.field)[index]):g} B0"
            jm.plot.spectrum(one, ax, label=strength)
            if status := jm.Status(int(np.asarray(run.status)[index])):
                print(f"At {strength}, {status.message}")
                continue
            print(f"Peaks at {strength}:")
            peaks = cast(jm.Peaks, one.peaks(threshold))
            heights = peaks.intensities / peaks.intensities.max(initial=0.0)
            rows = [(f"{x:.1f}", f"{height:.3g}") for x, height in zip(peaks.wavenumbers, heights, strict=True)]
            output.print_table(["wavenumber (cm-1)", "relative height"], rows)
    print(f"Wrote {out}")
