"""Tabulating a diatomic, and the file that holds its surface."""

import dataclasses
import time
from pathlib import Path
from typing import Any

import numpy as np

from jaxmag.checks import as_particles, as_real
from jaxmag.io.files import read_document, refuse_existing, write_document
from jaxmag.io.table import write_table
from jaxmag.models.elements import atoms
from jaxmag.models.sampling import empty_samples, fit_surface, more_samples
from jaxmag.models.spatial_diatomic import angle_grid
from jaxmag.models.spline import MIN_POINTS
from jaxmag.models.surface import AbstractSurface, Samples
from jaxmag.simulation.progress import counter

VERSION = 1
_PLAN = ("masses", "charges", "field", "bond_lengths", "angles")
_RESULTS = {"energies": (), "forces": (2, 3), "curvatures": (6, 6)}
_SAVE_INTERVAL = 1.0  # seconds


def _write(path: Path, samples: Samples, overwrite: bool) -> None:
    arrays = {name: np.asarray(getattr(samples, name)).tolist() for name in (*_PLAN, *_RESULTS)}
    write_document(
        path, "surface", VERSION, {"method": samples.method, "symbols": samples.symbols, **arrays}, overwrite
    )


def _read(path: Path) -> Samples:
    with read_document(path, "surface", VERSION) as content:
        plan = {name: as_real(name, content[name]) for name in _PLAN}
        results = {name: as_real(name, content[name]).reshape(-1, *shape) for name, shape in _RESULTS.items()}
        d, angles, counts = plan["bond_lengths"], plan["angles"], set(map(len, results.values()))
        if as_particles(plan["masses"], plan["charges"])[0].shape != (2,) or plan["field"].shape or plan["field"] <= 0:
            raise ValueError("a surface has two atoms and one positive field")
        if d.ndim != 1 or len(d) < MIN_POINTS or (np.diff(d, prepend=0.0) <= 0.0).any():
            raise ValueError(f"bond_lengths must be at least {MIN_POINTS} positive, increasing numbers")
        if angles.ndim != 1 or not np.allclose(angles, angle_grid(len(angles)) if len(angles) > 1 else np.pi / 2):
            raise ValueError("the angles are not those of a tabulation")
        if len(counts) > 1 or counts.pop() > len(d) * len(angles):
            raise ValueError("the numbers of energies, forces and curvatures do not match the grid")
        symbols = content["symbols"] and tuple(one.symbol for one in atoms(content["symbols"]))
        return Samples(str(content["method"]), symbols, **plan, **results)


def save_surface(path: str | Path, surface: AbstractSurface, *, overwrite: bool = False) -> None:
    """Save a result of `tabulate` with its method and field, as JSON. A name in .csv gives an in-plane table."""
    if (samples := getattr(surface, "samples", None)) is None:
        raise ValueError("only a result of tabulate or load_surface can be saved as a surface")
    samples = dataclasses.replace(samples, masses=np.asarray(surface.masses), charges=np.asarray(surface.charges))
    if Path(path).suffix.lower() != ".csv":
        _write(Path(path), samples, overwrite)
    elif len(samples.angles) == 1:
        write_table(Path(path), samples, overwrite)
    else:
        raise ValueError("a CSV table holds an in-plane surface only: save this one as .json")


def load_surface(path: str | Path) -> AbstractSurface:
    """The model in a surface file. It runs only at the field strength it was made for, short of `.at_any_field()`."""
    samples = _read(Path(path))
    if (done := len(samples.energies)) < (total := len(samples.geometries())):
        raise ValueError(f"{path} is unfinished, with {done} of {total} points: repeat its tabulation with resume")
    return fit_surface(samples)


def tabulate(
    model: Any,
    *,
    field: Any,
    bond_lengths: Any = None,
    angles: int | None = None,
    path: str | Path | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = False,
) -> AbstractSurface:
    """Turn a two-atom model, such as `HartreeFock`, into a spline surface at the strength of `field`.

    With `angles=None` the surface is the paper's in-plane form. A number of angles to the field, such as 8, gives the
    three-dimensional form. `bond_lengths` (bohr) default to 49 from 0.55 to 3.5 times the sum of the covalent radii.
    With a `path` the points are saved as they come, and `resume=True` continues an interrupted tabulation.
    """
    samples = empty_samples(model, field, bond_lengths, angles)
    path = None if path is None else Path(path)
    if path is None:
        if resume:
            raise ValueError("resume needs the path of the interrupted tabulation")
    elif path.suffix.lower() == ".csv":
        raise ValueError("a tabulation is saved as .json; a CSV table can be exported from it")
    elif resume and path.exists():
        planned, samples = samples, _read(path)
        for name in ("method", "symbols", *_PLAN):
            old, new = getattr(samples, name), getattr(planned, name)
            if not (old == new if name not in _PLAN else old.shape == new.shape and np.allclose(old, new, 1e-12, 0.0)):
                raise ValueError(f"{path} cannot be resumed: it was begun with other {name} ({old!s:.80})")
    else:
        refuse_existing(path, overwrite, "resume it, ")
        _write(path, samples, overwrite)

    saved, last = samples, time.monotonic()
    try:
        with counter("Tabulating", len(samples.geometries()), progress, len(samples.energies)) as count:
            for samples in more_samples(model, saved):
                count()
                if path is not None and time.monotonic() - last > _SAVE_INTERVAL:
                    _write(path, saved := samples, True)
                    last = time.monotonic()
    finally:
        if path is not None and samples is not saved:
            _write(path, samples, True)
    return fit_surface(samples)
