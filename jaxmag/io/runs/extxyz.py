"""Extended XYZ, in ASE's units.

With eight decimals it is for viewing and analysis, not for restarts.
"""

import io
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, no_type_check

import numpy as np
from jaxtyping import Array

from jaxmag import units
from jaxmag.checks import encoding_of, on_device, require_x64
from jaxmag.io.geometry import ASE_MOMENTUM
from jaxmag.models.interface import ChargeAndSpin
from jaxmag.propagators.state import State
from jaxmag.simulation.trajectory import Trajectory

if TYPE_CHECKING:
    from ase import Atoms
else:
    Atoms = object  # ASE is imported where it is used

_NUCLEAR = "nuclear_charges"
# of a PhaseSpaceModel. ASE's own are always the mass times the velocity
_OWN_MOMENTA = "phase_space_momenta"


def _shared_out(total: int | float, atoms: int) -> np.ndarray:
    """Nearly equal shares, whose sum is exact even with eight decimals."""
    shares = np.full(atoms, round(256 * total / atoms) / 256)
    shares[0] += total - shares.sum()
    return shares


@no_type_check  # ASE is imported only when it is needed
def frames_as_atoms(run: Trajectory) -> Iterator[Atoms]:
    """A single run's frames, up to any failure.

    Those of a failed run are marked with its status.
    """
    import ase
    from ase.calculators.singlepoint import SinglePointCalculator

    symbols = run.symbols or ("X",) * len(run.masses)
    template = ase.Atoms(
        symbols, masses=np.asarray(run.masses) / units.amu, charges=np.asarray(run.charges)
    )
    stated = {name: x for name in ChargeAndSpin._fields if (x := getattr(run, name)) is not None}
    if run.charge is not None:  # ASE takes a molecule's charge and spin from the sums of these two
        template.new_array(_NUCLEAR, np.array(run.charges))
        template.set_initial_charges(_shared_out(run.charge, len(symbols)))
        template.set_initial_magnetic_moments(
            _shared_out((run.multiplicity or 1) - 1, len(symbols))
        )
    if run.cell is not None:
        template.cell, template.pbc = (
            np.asarray(run.cell) / units.angstrom,
            np.asarray(run.cell).any(axis=1),
        )
    shared = {"field_au": np.asarray(run.field), **stated} | (
        {"status": int(run.status)} if run.status else {}
    )
    shared |= {} if run.dt is None else {"dt_fs": float(run.dt) / units.fs}
    columns = map(
        np.asarray, (run.times, run.positions, run.momenta, run.total_energy, run.potential_energy)
    )
    dipoles = (
        [None] * len(run.times) if run.dipoles is None else np.asarray(run.dipoles) / units.angstrom
    )
    for frame, (time, positions, momenta, total, potential, dipole) in enumerate(
        zip(*columns, dipoles, strict=True)
    ):
        if not np.isfinite(total):
            break
        atoms = template.copy()
        atoms.positions = positions / units.angstrom
        if run.stored_velocities is not None:
            atoms.new_array(_OWN_MOMENTA, momenta / ASE_MOMENTUM)
            momenta = np.asarray(run.masses)[:, None] * np.asarray(run.stored_velocities)[frame]
        atoms.set_momenta(momenta / ASE_MOMENTUM)
        atoms.info = {"time_fs": time / units.fs, "total_energy": total / units.eV, **shared}
        atoms.calc = SinglePointCalculator(atoms, energy=potential / units.eV, dipole=dipole)
        yield atoms


def append_frames(path: Path, run: Trajectory) -> None:
    import ase.io

    with open(path, "a", encoding="utf-8") as file:
        for atoms in frames_as_atoms(run):
            ase.io.write(file, atoms, format="extxyz")


def _whole_frames(path: Path, text: str) -> str:
    """A streamed file without the frame that its writer is in the middle of, or was when it was
    stopped.
    """
    *lines, rest = text.split("\n")
    # not as it was written
    if not (lines and all(map(str.strip, lines)) and lines[0].strip().isdecimal()):
        return text
    whole = len(lines) - len(lines) % (int(lines[0]) + 2)
    if whole == 0 or (whole == len(lines) and not rest.strip()):
        return text
    warnings.warn(
        f"{path} is unfinished: its last frame is not whole, and is left out", stacklevel=4
    )
    return "\n".join([*lines[:whole], ""])


def read_run(path: Path, streamed: bool) -> Trajectory:
    import ase.io

    require_x64()
    with open(path, "rb") as raw:
        encoding = encoding_of(raw.read(200))
    text = path.read_text(encoding=encoding, errors="replace")
    text = _whole_frames(path, text) if streamed else text
    try:
        frames = list(ase.io.iread(io.StringIO(text), index=":", format="extxyz"))
    except Exception as error:  # ASE's parser fails in many ways
        raise ValueError(f"{path} is not valid extended XYZ: {error}") from None
    filled = sum(bool(line.strip()) for line in text.split("\n"))
    if filled > sum(len(atoms) + 2 for atoms in frames):  # ASE stops at a blank line without a word
        raise ValueError(
            f"{path} has a blank line after frame {len(frames)}, which hides the rest: remove it"
        )
    keys = {"time_fs", "total_energy", "field_au"}
    if not frames or not all(
        a.has("momenta") and keys <= set(a.info) and len(a) == len(frames[0]) for a in frames
    ):
        raise ValueError(
            f"{path} is not a run that jaxmag saved: each frame needs momenta, {', '.join(sorted(keys))}"
        )

    def column(values: Iterable, unit: float) -> Array:
        return on_device(np.array(list(values), float) * unit)

    first = frames[0]
    stated = {**(first.calc.results if first.calc else {}), **first.info}
    dipoles = [
        atoms.calc.results["dipole"]
        for atoms in frames
        if atoms.calc and "dipole" in atoms.calc.results
    ]
    positions = column((atoms.positions for atoms in frames), units.angstrom)
    momenta = column(
        (atoms.arrays.get(_OWN_MOMENTA, atoms.get_momenta()) for atoms in frames), ASE_MOMENTUM
    )
    velocities = (atoms.get_velocities() for atoms in frames)
    return Trajectory(
        times=column((atoms.info["time_fs"] for atoms in frames), units.fs),
        positions=positions,
        momenta=momenta,
        total_energy=column((atoms.info["total_energy"] for atoms in frames), units.eV),
        status=on_device(np.int32(frames[-1].info.get("status", 0))),
        final=State(np.asarray(positions)[-1], np.asarray(momenta)[-1]),  # type: ignore[arg-type]
        field=column(first.info["field_au"], 1.0),
        masses=column(first.get_masses(), units.amu),
        charges=column(first.arrays.get(_NUCLEAR, first.get_initial_charges()), 1.0),
        symbols=tuple(first.get_chemical_symbols()),
        dipoles=column(dipoles, units.angstrom) if len(dipoles) == len(frames) else None,
        cell=column(first.cell[:] * first.pbc[:, None], units.angstrom)
        if first.pbc.any()
        else None,
        dt=on_device(float(first.info["dt_fs"]) * units.fs) if "dt_fs" in first.info else None,
        stored_velocities=column(velocities, ASE_MOMENTUM / units.amu)
        if first.has(_OWN_MOMENTA)
        else None,
        **{
            name: np.asarray(stated[name]).item()
            for name in ChargeAndSpin._fields
            if name in stated
        },
    )


def to_ase(run: Trajectory) -> list[Atoms]:
    """A run as a list of `ase.Atoms`, which `ase.visualize.view` animates and `ase.io.write` saves
    in any format.

    Args:
        run: A single run. If it failed there is a warning, and the list ends at the failure.

    Returns:
        An `Atoms` for each frame, in ASE's units. It has the masses, kinetic momenta, potential
        energy, and any dipole and cell; `info` has `time_fs`, `total_energy` and `field_au`.
    """
    if run.status.ndim:
        raise ValueError(
            f"to_ase takes one run, but this is a batch of shape {run.status.shape}: pick one by index"
        )
    for failure in run.failures():
        warnings.warn(f"the frames end where the run failed, {failure}", stacklevel=2)
    return list(frames_as_atoms(run))
