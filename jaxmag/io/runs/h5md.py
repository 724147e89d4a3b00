"""The layout of jaxmag's H5MD files, which docs/runs.md describes, and writing them."""

import json
import math
import platform
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
from jaxtyping import ArrayLike

from jaxmag import units
from jaxmag.io.files import whole_file
from jaxmag.io.journal import journal_of, transaction
from jaxmag.io.runs import restart
from jaxmag.models.interface import ChargeAndSpin
from jaxmag.propagators.snapshot import Snapshot
from jaxmag.simulation.trajectory import SweepEnd, Trajectory
from jaxmag.version import __version__

VERSION = 3

_PARTICLES = "particles/trajectory"
POSITION, VELOCITY, _EDGES = (
    f"{_PARTICLES}/position",
    f"{_PARTICLES}/velocity",
    f"{_PARTICLES}/box/edges",
)
MOMENTUM = f"{_PARTICLES}/momentum"  # only where it is not the mass times the velocity
TOTAL, _POTENTIAL, DIPOLE = (
    "observables/total_energy",
    "observables/potential_energy",
    "observables/dipole",
)
# Spelled as MDAnalysis reads them, each with its size in atomic units.
UNITS = {
    POSITION: ("Angstrom", units.angstrom),
    VELOCITY: ("Angstrom ps-1", units.angstrom / units.ps),
    MOMENTUM: ("u Angstrom ps-1", units.amu * units.angstrom / units.ps),
    _EDGES: ("Angstrom", units.angstrom),
    TOTAL: ("eV", units.eV),
    _POTENTIAL: ("eV", units.eV),
    DIPOLE: ("e Angstrom", units.angstrom),
}
_CHUNK_BYTES = 2**18
_LIBRARIES = ("jax", "jaxlib", "equinox", "numpy", "scipy", "h5py", "basis-set-exchange")


class Clock(NamedTuple):
    """The step number and the time of each frame that is written."""

    steps: np.ndarray
    times: np.ndarray


def _fixed(text: str | list[str]) -> np.ndarray:
    """A string of fixed length, as H5MD asks.

    MDAnalysis takes the units of the time and of the particles' series only with a variable length,
    so those have one.
    """
    return np.array(text, "S")


def _lay_out(file: h5py.File, run: Trajectory, settings: dict) -> None:
    from ase.data import atomic_numbers

    libraries = {name: metadata.version(name) for name in _LIBRARIES}
    libraries["jaxmag"] = __version__
    file.create_group("h5md").attrs["version"] = np.array([1, 1])
    file.create_group("h5md/author").attrs["name"] = _fixed("N/A")
    file.create_group("h5md/creator").attrs.update(
        name=_fixed("jaxmag"), version=_fixed(__version__)
    )
    file.create_group("h5md/modules/units").attrs.update(
        version=np.array([1, 0]), system=_fixed("SI")
    )

    parameters = file.create_group("parameters")
    parameters.attrs["format_version"] = VERSION
    parameters["settings"] = json.dumps(settings)
    parameters["versions"] = json.dumps({**libraries, "python": platform.python_version()})
    parameters["symbols"] = json.dumps(run.symbols)
    parameters["electrons"] = json.dumps(
        {name: getattr(run, name) for name in ChargeAndSpin._fields}
    )
    for name, value in {
        "field": run.field,
        "masses": run.masses,
        "charges": run.charges,
        "cell": run.cell,
    }.items():
        if value is not None:
            parameters[name] = np.asarray(value)

    particles, runs = file.create_group(_PARTICLES), run.status.shape
    periodic = [run.cell is not None and _shared_cell(run)[axis].any() for axis in range(3)]
    particles.create_group("box").attrs.update(
        dimension=3, boundary=_fixed(["periodic" if p else "none" for p in periodic])
    )
    particles.create_dataset("mass", data=np.ravel(run.masses) / units.amu).attrs["unit"] = _fixed(
        "u"
    )
    particles.create_dataset("charge", data=np.ravel(run.charges)).attrs.update(
        unit=_fixed("e"), type=_fixed("effective")
    )
    symbols = run.symbols or ("X",) * run.masses.shape[-1]
    particles["species"] = np.tile(
        [atomic_numbers.get(symbol, 0) for symbol in symbols], run.status.size
    )

    def series(name: str, shape: tuple[int, ...], dtype: type) -> h5py.Dataset:
        rows = max(1, min(512, _CHUNK_BYTES // (8 * math.prod(shape))))
        layout = {"maxshape": (None, *shape), "chunks": (rows, *shape), "fill_time": "never"}
        return file.create_dataset(name, (0, *shape), dtype, **layout)

    step, time = (
        series(f"{POSITION}/step", (), np.int64),
        series(f"{POSITION}/time", (), np.float64),
    )
    time.attrs["unit"] = "ps"
    shapes = {
        POSITION: (run.masses.size, 3),
        VELOCITY: (run.masses.size, 3),
        TOTAL: runs,
        _POTENTIAL: runs,
    }
    shapes |= {} if run.dipoles is None else {DIPOLE: (*runs, 3)}
    shapes |= {} if run.stored_velocities is None else {MOMENTUM: (run.masses.size, 3)}
    # MDAnalysis reads a box only as a series
    shapes |= {} if run.cell is None else {_EDGES: (3, 3)}
    for name, shape in shapes.items():
        series(f"{name}/value", shape, np.float64).attrs["unit"] = (
            UNITS[name][0] if name in (POSITION, VELOCITY, _EDGES) else _fixed(UNITS[name][0])
        )
        if name != POSITION:
            file[f"{name}/step"], file[f"{name}/time"] = step, time
    file.create_group("restart").attrs["swept"] = isinstance(run.final, SweepEnd)


def _shared_cell(run: Trajectory) -> np.ndarray:
    cells = np.asarray(run.cell).reshape(-1, 3, 3)
    if (cells != cells[0]).any():
        raise ValueError(
            "the runs have different cells, and a file has one box: save them one by one"
        )
    return cells[0]


def datasets(group: h5py.Group) -> dict[str, h5py.Dataset]:
    """Those of `group` and of the groups inside it, by path."""
    found: dict[str, h5py.Dataset] = {}
    for name, item in group.items():
        inner = datasets(item) if isinstance(item, h5py.Group) else None
        found |= (
            {name: item}
            if inner is None
            else {f"{name}/{path}": dataset for path, dataset in inner.items()}
        )
    return found


def _write_restart(file: h5py.File, final: Snapshot) -> None:
    group, arrays = file["restart"], restart.as_arrays(final)
    old = datasets(group)
    if {k: (x.shape, x.dtype) for k, x in old.items()} == {
        k: (x.shape, x.dtype) for k, x in arrays.items()
    }:
        for name, value in arrays.items():
            old[name][...] = value
        return
    group.clear()  # the file is new, or an earlier release kept other things
    group.update(arrays)
    file["parameters"].attrs["format_version"] = VERSION


def _add_frames(file: h5py.File, run: Trajectory, clock: Clock) -> None:
    """Frames in which every run has failed are left out."""
    atoms, length = run.masses.shape[-1], run.times.shape[-1]

    def by_frame(x: ArrayLike | None, *shape: int) -> np.ndarray:
        return np.asarray(x).reshape(-1, length, *shape).swapaxes(0, 1).copy()

    total = by_frame(run.total_energy)
    kept = int(np.isfinite(total).any(axis=1).sum())
    masses = np.repeat(np.asarray(run.masses).reshape(-1, atoms), 3, axis=1)
    velocities = by_frame(run.momenta, 3 * atoms)
    velocities /= masses
    values = {
        POSITION: by_frame(run.positions, 3 * atoms),
        VELOCITY: velocities,
        TOTAL: total,
        _POTENTIAL: total - np.einsum("frk,frk,rk->fr", velocities, velocities, 0.5 * masses),
    }
    if MOMENTUM in file:
        values |= {
            MOMENTUM: by_frame(run.momenta, 3 * atoms),
            VELOCITY: by_frame(run.velocities, 3 * atoms),
        }
    if DIPOLE in file:
        values[DIPOLE] = by_frame(run.dipoles, 3)
    if _EDGES in file:
        values[_EDGES] = np.tile(_shared_cell(run), (kept, 1, 1))
    columns = {f"{name}/value": np.divide(x, UNITS[name][1], out=x) for name, x in values.items()}
    columns |= {f"{POSITION}/step": clock.steps, f"{POSITION}/time": clock.times / units.ps}
    for name, column in columns.items():
        dataset = file[name]
        dataset.resize(len(dataset) + kept, axis=0)
        dataset[len(dataset) - kept :] = column[:kept].reshape(kept, *dataset.shape[1:])
    if not isinstance(run.final, Snapshot):
        raise ValueError("a run from extended XYZ has no restart state, which H5MD needs")
    _write_restart(file, run.final)


def create(path: Path, run: Trajectory, clock: Clock, settings: dict, overwrite: bool) -> None:
    with whole_file(path, overwrite) as scratch:
        scratch.touch()
        with transaction(scratch) as target, h5py.File(target, "w") as file:
            _lay_out(file, run, settings)
            _add_frames(file, run, clock)
        journal_of(path).unlink(missing_ok=True)  # it belongs to the file that is replaced


def append(path: Path, run: Trajectory, clock: Clock) -> None:
    """Add frames, and the state that follows them, if the file ends where they begin.

    That fails only for a second writer whom no lock has kept out, as where locks hold within each
    host alone.
    """
    with transaction(path) as target, h5py.File(target, "r+", rdcc_nbytes=0) as file:
        frames = len(file[f"{POSITION}/step"])
        save_every = json.loads(file["parameters/settings"][()]).get("save_every", 1)
        if frames * save_every != clock.steps[0]:
            raise RuntimeError(
                f"another run is writing {path}: it has {frames:,} frames, where this run left "
                f"{clock.steps[0] // save_every:,}. This run stops, and has added nothing since"
            )
        _add_frames(file, run, clock)


def replace_settings(path: Path, settings: dict) -> None:
    with transaction(path) as target, h5py.File(target, "r+") as file:
        file["parameters/settings"][()] = json.dumps(settings)
