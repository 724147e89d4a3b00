"""The frames of a run in H5MD, as geometries."""

import functools
from pathlib import Path

import numpy as np

from jaxmag.io.geometry.electrons import Electrons
from jaxmag.io.geometry.record import PERIODIC, Frames, Record


def frames(path: Path) -> Frames:
    """A geometry for each saved frame of a single run."""
    from jaxmag.io.runs.stored import opened

    with opened(path) as stored:
        if stored.shape:
            raise ValueError(
                f"{path} holds a batch of runs, not one molecule: pick one from `load`, and save "
                "that"
            )
        return [functools.partial(_record, path, index) for index in range(stored.frames)]


def _record(path: Path, index: int) -> Record:
    from jaxmag.io.runs.stored import opened

    with opened(path) as stored:
        run = stored.read(slice(index, index + 1))
    if run.symbols is None or run.cell is not None:
        cause = PERIODIC if run.symbols else "the run does not name its elements"
        raise ValueError(f"{path}: {cause}")
    charge = None if run.charge is None else round(run.charge)
    return Record(
        run.symbols,
        np.array(run.positions)[0],
        unit=1.0,
        masses=np.array(run.masses),
        momenta=np.array(run.momenta)[0],
        electrons=Electrons(charge, run.multiplicity),
        spin_projection=run.spin_projection,
    )
