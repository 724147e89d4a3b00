"""The layout of jaxmag's H5MD files, which docs/files.md describes."""

import json
import platform
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmag import units
from jaxmag.checks import require_x64
from jaxmag.io.files import check_version, whole_file
from jaxmag.io.journal import journal_of, reading, transaction
from jaxmag.models.interface import Evaluation, PlanarCurvature
from jaxmag.propagators.interface import StepState
from jaxmag.simulation.snapshot import Snapshot
from jaxmag.simulation.trajectory import Trajectory

VERSION = 1

_PARTICLES = "particles/trajectory"
_POSITION, _VELOCITY = f"{_PARTICLES}/position", f"{_PARTICLES}/velocity"
_TOTAL, _POTENTIAL = "observables/total_energy", "observables/potential_energy"
# Spelled as MDAnalysis reads them, each with its size in atomic units.
_UNITS = {
    _POSITION: ("Angstrom", units.angstrom),
    _VELOCITY: ("Angstrom ps-1", units.angstrom / units.ps),
    _TOTAL: ("eV", units.eV),
    _POTENTIAL: ("eV", units.eV),
}
_SCALARS = ("positions", "momenta", "status", "field", "time", "drift", "energy_scale")
_CHUNK_BYTES = 2**18


def _restart_arrays(final: Snapshot) -> dict[str, Any]:
    evaluation, curvature = final.evaluation, final.evaluation.stored_curvature
    arrays = {name: getattr(final, name) for name in _SCALARS}
    arrays |= {"energy": evaluation.energy, "forces": evaluation.forces, "model_status": evaluation.status}
    if isinstance(curvature, PlanarCurvature):
        arrays["planar_curvature"] = np.stack(curvature.elements)
    elif curvature is not None:
        arrays["curvature"] = curvature
    for name, tree in (("model_memory", evaluation.memory), ("propagator_state", final.extra)):
        arrays |= {f"{name}/{index}": leaf for index, leaf in enumerate(jax.tree.leaves(tree))}
    return arrays


def read_restart(file: Any) -> Snapshot:
    group = file["restart"]

    def array(name: str) -> Any:
        return jnp.asarray(group[name][()]) if name in group else None

    def numbered(name: str) -> tuple:
        return tuple(array(f"{name}/{index}") for index in range(len(group.get(name, ()))))

    planar = array("planar_curvature")
    curvature = array("curvature") if planar is None else PlanarCurvature(tuple(planar))
    evaluation = Evaluation(
        array("energy"), array("forces"), curvature, array("model_status"), numbered("model_memory")
    )
    positions, momenta, status, *rest = map(array, _SCALARS)
    state = StepState(positions, momenta, evaluation, status, numbered("propagator_state"))
    return Snapshot(state, *rest, swept=bool(group.attrs["swept"]))  # type: ignore[misc]


def _lay_out(file: Any, run: Trajectory, settings: dict[str, Any]) -> None:
    from ase.data import atomic_numbers

    libraries = {
        name: metadata.version(name) for name in ("jaxmag", "jax", "jaxlib", "equinox", "numpy", "scipy", "h5py")
    }
    file.create_group("h5md").attrs["version"] = np.array([1, 1])
    file.create_group("h5md/author").attrs["name"] = "N/A"
    file.create_group("h5md/creator").attrs.update(name="jaxmag", version=libraries["jaxmag"])
    file.create_group("h5md/modules/units").attrs.update(version=np.array([1, 0]), system="SI")

    parameters = file.create_group("parameters")
    parameters.attrs["format_version"] = VERSION
    parameters["settings"] = json.dumps(settings)
    parameters["versions"] = json.dumps({**libraries, "python": platform.python_version()})
    parameters["symbols"] = json.dumps(run.symbols)
    for name in ("field", "masses", "charges"):
        parameters[name] = np.asarray(getattr(run, name))

    particles, runs = file.create_group(_PARTICLES), run.status.shape
    particles.create_group("box").attrs.update(dimension=3, boundary=["none"] * 3)
    particles.create_dataset("mass", data=np.ravel(run.masses) / units.amu).attrs["unit"] = "u"
    particles.create_dataset("charge", data=np.ravel(run.charges)).attrs.update(unit="e", type="effective")
    particles["species"] = np.tile([atomic_numbers.get(s, 0) for s in symbols_of(run)], run.status.size)

    def series(name: str, shape: tuple[int, ...], dtype: type) -> Any:
        rows = max(1, min(512, _CHUNK_BYTES // (8 * int(np.prod(shape)))))
        layout = {"maxshape": (None, *shape), "chunks": (rows, *shape), "fill_time": "never"}
        return file.create_dataset(name, (0, *shape), dtype, **layout)

    step, time = series(f"{_POSITION}/step", (), np.int64), series(f"{_POSITION}/time", (), np.float64)
    time.attrs["unit"] = "ps"
    for name, (unit, _) in _UNITS.items():
        shape = (run.masses.size, 3) if name in (_POSITION, _VELOCITY) else runs
        series(f"{name}/value", shape, np.float64).attrs["unit"] = unit
        if name != _POSITION:
            file[f"{name}/step"], file[f"{name}/time"] = step, time
    file.create_group("restart").attrs["swept"] = run.final.swept
    for name, value in _restart_arrays(run.final).items():
        file["restart"][name] = np.asarray(value)


def symbols_of(run: Trajectory) -> tuple[str, ...]:
    return run.symbols or ("X",) * run.masses.shape[-1]


def _add_frames(file: Any, run: Trajectory, frames: slice, steps: np.ndarray, times: np.ndarray) -> None:
    """Frames in which every run has failed are left out."""
    atoms, length = run.masses.shape[-1], run.times.shape[-1]

    def by_frame(x: Any, *shape: int) -> np.ndarray:
        return np.asarray(x).reshape(-1, length, *shape)[:, frames].swapaxes(0, 1).copy()

    total = by_frame(run.total_energy)
    kept = int(np.isfinite(total).any(axis=1).sum())
    masses = np.repeat(np.asarray(run.masses).reshape(-1, atoms), 3, axis=1)
    velocities = by_frame(run.momenta, 3 * atoms)
    velocities /= masses
    values = {
        _POSITION: by_frame(run.positions, 3 * atoms),
        _VELOCITY: velocities,
        _TOTAL: total,
        _POTENTIAL: total - np.einsum("frk,frk,rk->fr", velocities, velocities, 0.5 * masses),
    }
    columns = {f"{name}/value": np.divide(x, _UNITS[name][1], out=x) for name, x in values.items()}
    columns |= {f"{_POSITION}/step": steps, f"{_POSITION}/time": times / units.ps}
    for name, column in columns.items():
        dataset = file[name]
        dataset.resize(len(dataset) + kept, axis=0)
        dataset[len(dataset) - kept :] = column[:kept].reshape(kept, *dataset.shape[1:])
    for name, value in _restart_arrays(run.final).items():
        file["restart"][name][...] = np.asarray(value)


def create(
    path: Path, run: Trajectory, frames: slice, steps: np.ndarray, times: np.ndarray, settings: dict, overwrite: bool
) -> None:
    import h5py

    with whole_file(path, overwrite) as scratch:
        scratch.touch()
        with transaction(scratch) as target, h5py.File(target, "w") as file:
            _lay_out(file, run, settings)
            _add_frames(file, run, frames, steps, times)
        journal_of(path).unlink(missing_ok=True)  # it belongs to the file that is replaced


def append(path: Path, run: Trajectory, frames: slice, steps: np.ndarray, times: np.ndarray) -> None:
    """Add frames, and the state that follows them."""
    import h5py

    with transaction(path) as target, h5py.File(target, "r+", rdcc_nbytes=0) as file:
        _add_frames(file, run, frames, steps, times)


def replace_settings(path: Path, settings: dict) -> None:
    import h5py

    with transaction(path) as target, h5py.File(target, "r+") as file:
        file["parameters/settings"][()] = json.dumps(settings)


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    import h5py

    require_x64()
    with reading(path) as source:
        try:
            file = h5py.File(source, "r")
        except (OSError, OverflowError) as error:
            raise ValueError(f"{path} is not an HDF5 file, or is damaged: {error}") from None
        with file:
            if "parameters" not in file or "format_version" not in file["parameters"].attrs:
                raise ValueError(f"{path} is an HDF5 file, but jaxmag did not write it")
            check_version(path, int(file["parameters"].attrs["format_version"]), VERSION)
            try:
                yield file
            except KeyError as error:
                raise ValueError(f"{path} is damaged: {error}") from None


def read_json(file: Any, name: str) -> Any:
    return json.loads(file["parameters"][name][()])


def read_steps(file: Any) -> Any:
    """The step number of each frame, as a dataset."""
    return file[f"{_POSITION}/step"]


def read_total_energy(file: Any, frames: slice) -> np.ndarray:
    """With the frames as the first axis."""
    return file[f"{_TOTAL}/value"][frames] * units.eV


def read_frames(file: Any, frames: slice) -> Trajectory:
    final, parameters = read_restart(file), file["parameters"]
    field, masses, charges = (parameters[name][()] for name in ("field", "masses", "charges"))
    runs, symbols = final.status.shape, read_json(file, "symbols")

    def read(name: str, *shape: int) -> np.ndarray:
        values = file[f"{name}/value"][frames] * _UNITS[name][1]
        return np.moveaxis(values.reshape(len(values), *runs, *shape), 0, len(runs))

    total = read(_TOTAL)
    times = np.broadcast_to(file[f"{_POSITION}/time"][frames] * units.ps, total.shape)
    momenta = read(_VELOCITY, masses.shape[-1], 3) * masses[..., None, :, None]
    arrays = jax.device_put((times, read(_POSITION, masses.shape[-1], 3), momenta, total))
    return Trajectory(
        *arrays, final.status, final, *jax.device_put((field, masses, charges)), symbols and tuple(symbols)
    )  # type: ignore[call-arg]
