"""Saving and loading a `Trajectory`.

The H5MD modules are imported where they are used, since they load h5py.
"""

import math
import warnings
from pathlib import Path

import numpy as np
from jaxtyping import ArrayLike

from jaxmag.aliases import PathLike, Unchecked
from jaxmag.io.files import whole_file
from jaxmag.io.geometry import H5MD_SUFFIXES
from jaxmag.io.runs import extxyz
from jaxmag.simulation.memory import check_output_fits
from jaxmag.simulation.trajectory import Trajectory


def is_extxyz(path: Path, runs: tuple[int, ...] = ()) -> bool:
    """Whether the name asks for extended XYZ and not H5MD, for a batch of shape `runs`."""
    if path.suffix.lower() in H5MD_SUFFIXES:
        return False
    if path.suffix.lower() not in (".extxyz", ".xyz"):
        raise ValueError(
            f"{path}: the name must end in .h5md (or .h5) for H5MD, or .extxyz (or .xyz) for "
            "extended XYZ"
        )
    if runs:
        raise ValueError(f"{path}: extended XYZ holds a single run; save a batch of runs as .h5md")
    return True


def store_of(text: Path) -> Path:
    """The H5MD file that holds the restart state of a run that is streamed to extended XYZ."""
    return text.with_name(text.name + ".h5md")


def save(
    path: PathLike,
    run: Unchecked[Trajectory],
    *,
    notes: dict | None = None,
    overwrite: bool = False,
) -> None:
    """Save a finished run, with its dipoles and its cell if it has them.

    The file is written whole or not at all.

    Args:
        path: Ends in .h5md, .h5 or .hdf5 for H5MD, or in .extxyz or .xyz for extended XYZ.
        run: A run; for H5MD also a sweep.
        notes: Anything that JSON can hold, which H5MD keeps for `load_settings`.
        overwrite: Replace a file that exists.
    """
    from jaxmag.io.runs import h5md

    path = Path(path)
    if not isinstance(run, Trajectory):
        raise TypeError(
            f"run must be a Trajectory, as from simulate or sweep, got {type(run).__name__}"
        )
    if is_extxyz(path, run.status.shape):
        with whole_file(path, overwrite) as scratch:
            extxyz.append_frames(scratch, run)
        return
    clock = h5md.Clock(np.arange(run.times.shape[-1]), shared_times(run.times))
    settings: dict[str, object] = {}
    if run.dt is not None:
        settings["dt"] = float(np.ravel(run.dt)[0])
    settings["notes"] = notes
    h5md.create(path, run, clock, settings, overwrite)


def shared_times(times: ArrayLike) -> np.ndarray:
    """The one time axis of a batch, from `times` of shape (..., frames) whose rows must agree."""
    rows = np.asarray(times).reshape(-1, np.shape(times)[-1])
    if (rows != rows[0]).any():
        raise ValueError(
            "the runs have different times, and a file has one time axis: save them one by one"
        )
    return rows[0]


def load(path: PathLike, frames: Unchecked[slice] = slice(None)) -> Trajectory:
    """Read a saved run or sweep.

    One that is still being written, or was cut short, is read as far as it has come.

    Args:
        path: A file from `save` or `simulate_to_file`.
        frames: Picks part of a long H5MD file, as in `slice(0, None, 10)`.

    Returns:
        The run. Its `.final` is always the end of the file, and from H5MD it continues the run
        exactly.
    """
    from jaxmag.io.runs.stored import opened

    path = Path(path)
    if not isinstance(frames, slice) or (frames.step or 1) < 0:
        raise TypeError("frames must be a forward slice, such as slice(0, None, 10)")
    if is_extxyz(path):
        if frames != slice(None):
            raise ValueError("frames can be picked from H5MD files only")
        return extxyz.read_run(path, streamed=store_of(path).exists())
    with opened(path) as stored:
        remedy = "Load part of it, as in frames=slice(0, None, 10)"
        n_frames = len(range(stored.frames)[frames])
        check_output_fits(math.prod(stored.shape), n_frames, stored.masses.shape[-1], remedy)
        run = stored.read(frames)
    planned = stored.settings.get("steps", 0)
    if (np.asarray(run.status) == 0).any() and stored.last_step < planned:
        warnings.warn(
            f"{path} is unfinished, with {stored.last_step:,} of {planned:,} steps", stacklevel=2
        )
    return run


def load_settings(path: PathLike) -> dict:
    """Read how the run in an H5MD file was made.

    Args:
        path: An H5MD file from `save` or `simulate_to_file`.

    Returns:
        Its "notes", its "dt", and the library "versions"; for a streamed run also the "model", the
        "propagator", the "steps" and "save_every".
    """
    from jaxmag.io.runs.stored import opened

    with opened(Path(path)) as stored:
        return {**stored.settings, "versions": stored.versions}
