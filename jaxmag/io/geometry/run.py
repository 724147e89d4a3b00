"""The frames of a run in H5MD, as geometries."""

import functools
from pathlib import Path

import numpy as np

from jaxmag.io.geometry.electrons import Electrons
from jaxmag.io.geometry.record import PERIODIC, Frames, Record


def frames(path: Path) -> Frames:
    from jaxmag.io.runs.stored import opened

    with opened(path) as stored:
        if stored.shape:
            raise ValueError(
                f"{path} holds a batch of runs, not one molecule: pick one from `load`, and save that"
            )
        return [functools.partial(_record, path, index) for index in range(stored.frames)]


def _record(path: Path, index: int) -> Record:
    from jaxmag.io.runs.stored import opened

    with opened(path) as stored:
        run = stored.read(slice(index, index + 1))
    if run.symbols is None or run.cell is not None:
        raise ValueError(
            f"{path}: {PERIODIC if run.symbols else 'the run does not name its elements'}"
        )
    positions, momenta = (np.array(x)[0] for x in (run.positions, run.momenta))
    charge = None if run.charge is None else round(run.charge)
    return Record(
        run.symbols,
        positions,
        unit=1.0,
        masses=np.array(run.masses),
        momenta=momenta,
        electrons=Electrons(charge, run.multiplicity),
        spin_projection=run.spin_projection,
    )
