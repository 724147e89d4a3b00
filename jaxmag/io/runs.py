"""Saving and loading a `Trajectory`."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from jaxmag.io import extxyz, h5md
from jaxmag.io.files import whole_file
from jaxmag.simulation.memory import check_output_fits
from jaxmag.simulation.snapshot import Snapshot
from jaxmag.simulation.trajectory import Trajectory


def is_extxyz(path: Path, runs: tuple[int, ...] = ()) -> bool:
    """Whether the name asks for extended XYZ and not H5MD, for a batch of shape `runs`."""
    if path.suffix.lower() in (".h5md", ".h5", ".hdf5"):
        return False
    if path.suffix.lower() not in (".extxyz", ".xyz"):
        raise ValueError(f"{path}: the name must end in .h5md (or .h5) for H5MD, or .extxyz (or .xyz) for extended XYZ")
    if runs:
        raise ValueError(f"{path}: extended XYZ holds a single run; save a batch of runs as .h5md")
    return True


def save(path: str | Path, run: Trajectory, *, notes: dict[str, Any] | None = None, overwrite: bool = False) -> None:
    """Save a run or a sweep as H5MD, or a run as extended XYZ, by the name's suffix. H5MD keeps `notes` as JSON."""
    path = Path(path)
    if is_extxyz(path, run.status.shape):
        with whole_file(path, overwrite) as scratch:
            extxyz.append_frames(scratch, run, int(run.status))
        return
    if not isinstance(run.final, Snapshot):
        raise ValueError("a run from extended XYZ has no restart state, which H5MD needs")
    h5md.create(
        path, run, slice(None), np.arange(run.times.shape[-1]), shared_times(run.times), {"notes": notes}, overwrite
    )


def shared_times(times: Any) -> np.ndarray:
    """The first row, of an array (..., frames) whose rows must agree."""
    rows = np.asarray(times).reshape(-1, times.shape[-1])
    if (rows != rows[0]).any():
        raise ValueError("the runs have different times, and a file has one time axis: save them one by one")
    return rows[0]


def load(path: str | Path, frames: slice = slice(None)) -> Trajectory:
    """A saved run or sweep. `frames` picks part of a long H5MD file; `.final` is always the end of the file."""
    path = Path(path)
    if not isinstance(frames, slice) or (frames.step or 1) < 0:
        raise TypeError("frames must be a forward slice, such as slice(0, None, 10)")
    if is_extxyz(path):
        if frames != slice(None):
            raise ValueError("frames can be picked from H5MD files only")
        return extxyz.read_run(path)
    with h5md.opened(path) as file:
        steps, masses = h5md.read_steps(file), file["parameters/masses"]
        count = len(range(len(steps))[frames])
        remedy = "Load part of it, as in frames=slice(0, None, 10)"
        check_output_fits(masses.size // masses.shape[-1], count, masses.shape[-1], remedy)
        run, planned = h5md.read_frames(file, frames), h5md.read_json(file, "settings").get("steps", 0)
        if (np.asarray(run.status) == 0).any() and steps[-1] < planned:
            warnings.warn(f"{path} is unfinished, with {steps[-1]:,} of {planned:,} steps", stacklevel=2)
        return run


def load_settings(path: str | Path) -> dict[str, Any]:
    """The settings of the run in an H5MD file, with the library versions under "versions"."""
    with h5md.opened(Path(path)) as file:
        return {**h5md.read_json(file, "settings"), "versions": h5md.read_json(file, "versions")}
