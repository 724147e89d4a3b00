"""The layout of jaxmag's H5MD files, and writing them.

    h5md/                   the version of the standard, and the creator
    particles/trajectory/   position and velocity, with the axes (frame, particle, 3), and the box
    observables/            energies and dipoles, with the axes (frame, *runs, ...)
    parameters/             the field, the masses and the settings, in atomic units or as JSON
    restart/                the last state: see `restart.py`

A time series is a group with the datasets `value`, `step` and `time`. H5MD knows no batches, so the
particles are the atoms of the first run, then those of the second, and so on.
"""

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
POSITION = f"{_PARTICLES}/position"
VELOCITY = f"{_PARTICLES}/velocity"
MOMENTUM = f"{_PARTICLES}/momentum"  # only where it is not the mass times the velocity
_EDGES = f"{_PARTICLES}/box/edges"
TOTAL = "observables/total_energy"
_POTENTIAL = "observables/potential_energy"
DIPOLE = "observables/dipole"


class Unit(NamedTuple):
    """The unit of a series: its name as MDAnalysis reads it, and its size in atomic units."""

    name: str
    size: float


UNITS = {
    POSITION: Unit("Angstrom", units.angstrom),
    VELOCITY: Unit("Angstrom ps-1", units.angstrom / units.ps),
    MOMENTUM: Unit("u Angstrom ps-1", units.amu * units.angstrom / units.ps),
    _EDGES: Unit("Angstrom", units.angstrom),
    TOTAL: Unit("eV", units.eV),
    _POTENTIAL: Unit("eV", units.eV),
    DIPOLE: Unit("e Angstrom", units.angstrom),
}
# Tuned limits on the blocks in which HDF5 stores a series.
_CHUNK_BYTES = 2**18
_CHUNK_FRAMES = 512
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


def _write_h5md_group(file: h5py.File) -> None:
    file.create_group("h5md").attrs["version"] = np.array([1, 1])
    file.create_group("h5md/author").attrs["name"] = _fixed("N/A")
    creator = file.create_group("h5md/creator")
    creator.attrs.update(name=_fixed("jaxmag"), version=_fixed(__version__))
    unit_module = file.create_group("h5md/modules/units")
    unit_module.attrs.update(version=np.array([1, 0]), system=_fixed("SI"))


def _write_parameters(file: h5py.File, run: Trajectory, settings: dict) -> None:
    versions = {name: metadata.version(name) for name in _LIBRARIES}
    versions["jaxmag"] = __version__
    versions["python"] = platform.python_version()
    electrons = {name: getattr(run, name) for name in ChargeAndSpin._fields}

    parameters = file.create_group("parameters")
    parameters.attrs["format_version"] = VERSION
    parameters["settings"] = json.dumps(settings)
    parameters["versions"] = json.dumps(versions)
    parameters["symbols"] = json.dumps(run.symbols)
    parameters["electrons"] = json.dumps(electrons)
    parameters["field"] = np.asarray(run.field)
    parameters["masses"] = np.asarray(run.masses)
    parameters["charges"] = np.asarray(run.charges)
    if run.cell is not None:
        parameters["cell"] = np.asarray(run.cell)


def _write_particles(file: h5py.File, run: Trajectory) -> None:
    """Write what does not change with time: the boundaries, masses, charges and elements."""
    from ase.data import atomic_numbers

    particles = file.create_group(_PARTICLES)
    cell = np.zeros((3, 3)) if run.cell is None else _shared_cell(run)
    boundaries = ["periodic" if vector.any() else "none" for vector in cell]
    particles.create_group("box").attrs.update(dimension=3, boundary=_fixed(boundaries))

    mass = particles.create_dataset("mass", data=np.ravel(run.masses) / units.amu)
    mass.attrs["unit"] = _fixed("u")
    charge = particles.create_dataset("charge", data=np.ravel(run.charges))
    charge.attrs.update(unit=_fixed("e"), type=_fixed("effective"))
    symbols = run.symbols or ("X",) * run.masses.shape[-1]
    species = [atomic_numbers.get(symbol, 0) for symbol in symbols]
    particles["species"] = np.tile(species, run.status.size)


def _growing_dataset(
    file: h5py.File, name: str, frame_shape: tuple[int, ...], dtype: type
) -> h5py.Dataset:
    """An empty dataset whose first axis, that of the frames, can grow."""
    frame_bytes = 8 * math.prod(frame_shape)
    frames_per_chunk = max(1, min(_CHUNK_FRAMES, _CHUNK_BYTES // frame_bytes))
    return file.create_dataset(
        name,
        (0, *frame_shape),
        dtype,
        maxshape=(None, *frame_shape),
        chunks=(frames_per_chunk, *frame_shape),
        fill_time="never",
    )


def _create_series(file: h5py.File, run: Trajectory) -> None:
    """Create the time series that this run has. All share the positions' `step` and `time`."""
    runs = run.status.shape
    per_particle = (run.masses.size, 3)
    frame_shapes = {POSITION: per_particle, VELOCITY: per_particle, TOTAL: runs, _POTENTIAL: runs}
    if run.dipoles is not None:
        frame_shapes[DIPOLE] = (*runs, 3)
    if run.stored_velocities is not None:
        frame_shapes[MOMENTUM] = per_particle
    if run.cell is not None:  # MDAnalysis reads a box only as a series
        frame_shapes[_EDGES] = (3, 3)

    step = _growing_dataset(file, f"{POSITION}/step", (), np.int64)
    time = _growing_dataset(file, f"{POSITION}/time", (), np.float64)
    time.attrs["unit"] = "ps"
    for name, frame_shape in frame_shapes.items():
        value = _growing_dataset(file, f"{name}/value", frame_shape, np.float64)
        unit = UNITS[name].name
        value.attrs["unit"] = unit if name in (POSITION, VELOCITY, _EDGES) else _fixed(unit)
        if name != POSITION:
            file[f"{name}/step"] = step
            file[f"{name}/time"] = time


def _lay_out(file: h5py.File, run: Trajectory, settings: dict) -> None:
    """Fill an empty file with all but the frames and the last state."""
    _write_h5md_group(file)
    _write_parameters(file, run, settings)
    _write_particles(file, run)
    _create_series(file, run)
    file.create_group("restart").attrs["swept"] = isinstance(run.final, SweepEnd)


def _shared_cell(run: Trajectory) -> np.ndarray:
    cells = np.asarray(run.cell).reshape(-1, 3, 3)
    if (cells != cells[0]).any():
        raise ValueError(
            "the runs have different cells, and a file has one box: save them one by one"
        )
    return cells[0]


def datasets(group: h5py.Group) -> dict[str, h5py.Dataset]:
    """The datasets of `group` and of the groups inside it, by their paths."""
    by_path: dict[str, h5py.Dataset] = {}
    for name, member in group.items():
        if isinstance(member, h5py.Group):
            by_path |= {f"{name}/{path}": dataset for path, dataset in datasets(member).items()}
        else:
            by_path[name] = member
    return by_path


def _write_restart(file: h5py.File, final: Snapshot) -> None:
    """Replace the last state, in place if it can be: HDF5 does not reuse the space it frees."""
    group = file["restart"]
    old = datasets(group)
    new = restart.as_arrays(final)
    old_layout = {name: (dataset.shape, dataset.dtype) for name, dataset in old.items()}
    new_layout = {name: (array.shape, array.dtype) for name, array in new.items()}
    if old_layout == new_layout:
        for name, array in new.items():
            old[name][...] = array
        return
    group.clear()  # the file is new, or an earlier release kept other things
    group.update(new)
    file["parameters"].attrs["format_version"] = VERSION


def _add_frames(file: h5py.File, run: Trajectory, clock: Clock) -> None:
    """Append the frames and replace the last state.

    Frames in which every run has failed are left out.
    """
    n_atoms = run.masses.shape[-1]
    n_coordinates = 3 * n_atoms
    n_frames = run.times.shape[-1]

    def by_frame(series: ArrayLike | None, *shape: int) -> np.ndarray:
        """A copy with the axes (frame, run, *shape), which may be scaled in place."""
        return np.asarray(series).reshape(-1, n_frames, *shape).swapaxes(0, 1).copy()

    total_energy = by_frame(run.total_energy)
    n_kept = int(np.isfinite(total_energy).any(axis=1).sum())
    masses = np.repeat(np.asarray(run.masses).reshape(-1, n_atoms), 3, axis=1)  # (run, coordinate)
    velocities = by_frame(run.momenta, n_coordinates)
    velocities /= masses
    kinetic_energy = np.einsum("frk,frk,rk->fr", velocities, velocities, 0.5 * masses)
    values = {
        POSITION: by_frame(run.positions, n_coordinates),
        VELOCITY: velocities,
        TOTAL: total_energy,
        _POTENTIAL: total_energy - kinetic_energy,
    }
    if MOMENTUM in file:
        values[MOMENTUM] = by_frame(run.momenta, n_coordinates)
        values[VELOCITY] = by_frame(run.velocities, n_coordinates)
    if DIPOLE in file:
        values[DIPOLE] = by_frame(run.dipoles, 3)
    if _EDGES in file:
        values[_EDGES] = np.tile(_shared_cell(run), (n_kept, 1, 1))

    columns = {}
    for name, series in values.items():
        series /= UNITS[name].size
        columns[f"{name}/value"] = series
    columns[f"{POSITION}/step"] = clock.steps
    columns[f"{POSITION}/time"] = clock.times / units.ps
    for name, column in columns.items():
        dataset = file[name]
        n_before = len(dataset)
        dataset.resize(n_before + n_kept, axis=0)
        dataset[n_before:] = column[:n_kept].reshape(n_kept, *dataset.shape[1:])
    if not isinstance(run.final, Snapshot):
        raise ValueError("a run from extended XYZ has no restart state, which H5MD needs")
    _write_restart(file, run.final)


def create(path: Path, run: Trajectory, clock: Clock, settings: dict, overwrite: bool) -> None:
    """Write a new file with these frames, whole or not at all."""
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
