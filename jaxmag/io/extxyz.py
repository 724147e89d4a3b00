"""Extended XYZ, in ASE's units. With eight decimals it is for viewing and analysis, not for restarts."""

from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxmag import units
from jaxmag.checks import require_x64
from jaxmag.io.geometry import ASE_MOMENTUM
from jaxmag.io.h5md import symbols_of
from jaxmag.io.text import encoding_of
from jaxmag.propagators.state import State
from jaxmag.simulation.trajectory import Trajectory


def append_frames(path: Path, run: Trajectory, status: int) -> None:
    """Append a single run's frames, up to any failure. Each is marked with `status` if that is a failure."""
    import ase.io
    from ase.calculators.singlepoint import SinglePointCalculator

    template = ase.Atoms(symbols_of(run), masses=np.asarray(run.masses) / units.amu, charges=np.asarray(run.charges))
    columns = map(np.asarray, (run.times, run.positions, run.momenta, run.total_energy, run.potential_energy))
    field = np.asarray(run.field)
    with open(path, "a", encoding="utf-8") as file:
        for time, positions, momenta, total, potential in zip(*columns, strict=True):
            if not np.isfinite(total):
                break
            atoms = template.copy()
            atoms.positions = positions / units.angstrom
            atoms.set_momenta(momenta / ASE_MOMENTUM)
            atoms.info = {"time_fs": time / units.fs, "total_energy": total / units.eV, "field_au": field}
            if status:
                atoms.info["status"] = status
            atoms.calc = SinglePointCalculator(atoms, energy=potential / units.eV)
            ase.io.write(file, atoms, format="extxyz")


def read_run(path: Path) -> Trajectory:
    import ase.io

    require_x64()
    with open(path, "rb") as raw:
        encoding = encoding_of(raw.read(200))
    with open(path, encoding=encoding, errors="replace") as file:
        try:
            frames: Any = ase.io.read(file, index=":", format="extxyz")
        except Exception as error:  # ASE's parser fails in many ways
            raise ValueError(f"{path} is not valid extended XYZ: {error}") from None
        file.seek(0)
        lines = sum(not line.isspace() for line in file)
    if lines > sum(len(atoms) + 2 for atoms in frames):  # ASE stops at a blank line without a word
        raise ValueError(f"{path} has a blank line after frame {len(frames)}, which hides the rest: remove it")
    keys = {"time_fs", "total_energy", "field_au"}
    if not frames or not all(a.has("momenta") and keys <= set(a.info) and len(a) == len(frames[0]) for a in frames):
        raise ValueError(f"{path} is not a run that jaxmag saved: each frame needs momenta, {', '.join(sorted(keys))}")

    def column(values: Any, unit: float) -> Any:
        return jnp.asarray(np.array(list(values), float) * unit)

    first = frames[0]
    positions = column((atoms.positions for atoms in frames), units.angstrom)
    momenta = column((atoms.get_momenta() for atoms in frames), ASE_MOMENTUM)
    return Trajectory(
        times=column((atoms.info["time_fs"] for atoms in frames), units.fs),
        positions=positions,
        momenta=momenta,
        total_energy=column((atoms.info["total_energy"] for atoms in frames), units.eV),
        status=jnp.int32(frames[-1].info.get("status", 0)),
        final=State(positions[-1], momenta[-1]),
        field=column(first.info["field_au"], 1.0),
        masses=column(first.get_masses(), units.amu),
        charges=column(first.get_initial_charges(), 1.0),
        symbols=tuple(first.get_chemical_symbols()),
    )
