"""A run as ASE's `Atoms`, and as extended XYZ, in ASE's units.

With eight decimals that file is for viewing and analysis, not for restarts.
"""

import io
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Array

from jaxmag import units
from jaxmag.checks import ENCODING_BYTES, encoding_of, on_device, require_x64
from jaxmag.io.geometry import ASE_MOMENTUM
from jaxmag.models.interface import ChargeAndSpin
from jaxmag.propagators.state import State
from jaxmag.simulation.trajectory import Trajectory

if TYPE_CHECKING:
    from ase import Atoms
else:
    Atoms = object  # ASE is imported where it is used

_NUCLEAR = "nuclear_charges"
# The momenta of a `PhaseSpaceModel`. ASE's own are always the mass times the velocity.
_OWN_MOMENTA = "phase_space_momenta"
_REQUIRED_INFO = {"time_fs", "total_energy", "field_au"}
_SHARE_DENOMINATOR = 256  # derived: a multiple of 1/256 is exact both in binary and in 8 decimals


def _shared_out(total: int | float, n_atoms: int) -> np.ndarray:
    """Nearly equal shares of `total`, whose sum is exact even with eight decimals."""
    share = round(_SHARE_DENOMINATOR * total / n_atoms) / _SHARE_DENOMINATOR
    shares = np.full(n_atoms, share)
    shares[0] += total - shares.sum()
    return shares


def _template(run: Trajectory) -> Atoms:
    """The atoms with all that does not change from frame to frame."""
    import ase

    symbols = run.symbols or ("X",) * len(run.masses)
    masses = np.asarray(run.masses) / units.amu
    atoms = ase.Atoms(symbols, masses=masses, charges=np.asarray(run.charges))
    if run.charge is not None:  # ASE takes a molecule's charge and spin from sums over its atoms
        n_unpaired = (run.multiplicity or 1) - 1
        atoms.new_array(_NUCLEAR, np.array(run.charges))
        atoms.set_initial_charges(_shared_out(run.charge, len(symbols)))
        atoms.set_initial_magnetic_moments(_shared_out(n_unpaired, len(symbols)))
    if run.cell is not None:
        cell = np.asarray(run.cell)
        atoms.set_cell(cell / units.angstrom)
        atoms.set_pbc(cell.any(axis=1))
    return atoms


def _shared_info(run: Trajectory) -> dict[str, object]:
    """The entries of `Atoms.info` that every frame has."""
    info: dict[str, object] = {"field_au": np.asarray(run.field)}
    for name in ChargeAndSpin._fields:
        if getattr(run, name) is not None:
            info[name] = getattr(run, name)
    if run.status:
        info["status"] = int(run.status)
    if run.dt is not None:
        info["dt_fs"] = float(run.dt) / units.fs
    return info


def frames_as_atoms(run: Trajectory) -> Iterator[Atoms]:
    """A single run's frames, up to any failure.

    Those of a failed run are marked with its status.
    """
    from ase.calculators.singlepoint import SinglePointCalculator

    template = _template(run)
    shared_info = _shared_info(run)
    # These are in ASE's units, and their first axis is the frame.
    times = np.asarray(run.times) / units.fs
    positions = np.asarray(run.positions) / units.angstrom
    momenta = np.asarray(run.momenta) / ASE_MOMENTUM
    total_energies = np.asarray(run.total_energy) / units.eV
    potential_energies = np.asarray(run.potential_energy) / units.eV
    dipoles = None if run.dipoles is None else np.asarray(run.dipoles) / units.angstrom

    for frame, total_energy in enumerate(total_energies):
        if not np.isfinite(total_energy):
            break
        atoms = template.copy()
        atoms.positions = positions[frame]
        if run.stored_velocities is None:
            atoms.set_momenta(momenta[frame])
        else:
            velocities = np.asarray(run.stored_velocities)[frame]
            atoms.new_array(_OWN_MOMENTA, momenta[frame])
            atoms.set_momenta(np.asarray(run.masses)[:, None] * velocities / ASE_MOMENTUM)
        atoms.info = {"time_fs": times[frame], "total_energy": total_energy, **shared_info}
        dipole = None if dipoles is None else dipoles[frame]
        atoms.calc = SinglePointCalculator(atoms, energy=potential_energies[frame], dipole=dipole)
        yield atoms


def append_frames(path: Path, run: Trajectory) -> None:
    """Add a single run's frames to an extended XYZ file, which need not exist yet."""
    import ase.io

    with open(path, "a", encoding="utf-8") as file:
        for atoms in frames_as_atoms(run):
            ase.io.write(file, atoms, format="extxyz")


def _whole_frames(path: Path, text: str) -> str:
    """The text of a streamed file, without a last frame that its writer has not finished."""
    *lines, unended_line = text.split("\n")
    is_as_written = lines and all(map(str.strip, lines)) and lines[0].strip().isdecimal()
    if not is_as_written:
        return text
    lines_per_frame = int(lines[0]) + 2
    n_whole = len(lines) - len(lines) % lines_per_frame
    if n_whole == 0 or (n_whole == len(lines) and not unended_line.strip()):
        return text
    warnings.warn(
        f"{path} is unfinished: its last frame is not whole, and is left out", stacklevel=4
    )
    return "\n".join([*lines[:n_whole], ""])


def _parse_frames(path: Path, text: str) -> list[Atoms]:
    """The frames in the text of a file, which must be a run that jaxmag saved."""
    import ase.io

    try:
        frames = list(ase.io.iread(io.StringIO(text), index=":", format="extxyz"))
    except Exception as error:  # ASE's parser fails in many ways
        raise ValueError(f"{path} is not valid extended XYZ: {error}") from None

    n_lines = sum(bool(line.strip()) for line in text.split("\n"))
    n_lines_read = sum(len(atoms) + 2 for atoms in frames)
    if n_lines > n_lines_read:  # ASE stops at a blank line without a word
        raise ValueError(
            f"{path} has a blank line after frame {len(frames)}, which hides the rest: remove it"
        )

    def is_ours(atoms: Atoms) -> bool:
        has_info = atoms.info.keys() >= _REQUIRED_INFO
        return has_info and atoms.has("momenta") and len(atoms) == len(frames[0])

    if not frames or not all(map(is_ours, frames)):
        needed = ", ".join(sorted(_REQUIRED_INFO))
        raise ValueError(
            f"{path} is not a run that jaxmag saved: each frame needs momenta, {needed}"
        )
    return frames


def _in_atomic_units(values: Iterable, unit: float) -> Array:
    return on_device(np.array(list(values), float) * unit)


def _as_trajectory(frames: list[Atoms]) -> Trajectory:
    """The inverse of `frames_as_atoms`."""
    first = frames[0]
    positions = _in_atomic_units((atoms.positions for atoms in frames), units.angstrom)
    own_momenta = (atoms.arrays.get(_OWN_MOMENTA, atoms.get_momenta()) for atoms in frames)
    momenta = _in_atomic_units(own_momenta, ASE_MOMENTUM)
    final = State(np.asarray(positions)[-1], np.asarray(momenta)[-1])
    times = [atoms.info["time_fs"] for atoms in frames]
    total_energies = [atoms.info["total_energy"] for atoms in frames]
    charges = first.arrays.get(_NUCLEAR, first.get_initial_charges())
    status = np.int32(frames[-1].info.get("status", 0))

    # What only some runs have. ASE moves some of a frame's entries to its calculator's results.
    results: list[dict] = [atoms.calc.results if atoms.calc else {} for atoms in frames]
    stated = {**results[0], **first.info}
    optional: dict = {
        name: np.asarray(stated[name]).item() for name in ChargeAndSpin._fields if name in stated
    }
    if all("dipole" in result for result in results):
        dipoles = [result["dipole"] for result in results]
        optional["dipoles"] = _in_atomic_units(dipoles, units.angstrom)
    if first.pbc.any():
        optional["cell"] = _in_atomic_units(first.cell[:] * first.pbc[:, None], units.angstrom)
    if "dt_fs" in first.info:
        optional["dt"] = on_device(float(first.info["dt_fs"]) * units.fs)
    if first.has(_OWN_MOMENTA):
        velocities = [atoms.get_velocities() for atoms in frames]
        optional["stored_velocities"] = _in_atomic_units(velocities, ASE_MOMENTUM / units.amu)

    return Trajectory(
        times=_in_atomic_units(times, units.fs),
        positions=positions,
        momenta=momenta,
        total_energy=_in_atomic_units(total_energies, units.eV),
        status=on_device(status),
        final=final,  # type: ignore[arg-type]  # the file has no more than a State
        field=_in_atomic_units(first.info["field_au"], 1.0),
        masses=_in_atomic_units(first.get_masses(), units.amu),
        charges=_in_atomic_units(charges, 1.0),
        symbols=tuple(first.get_chemical_symbols()),
        **optional,
    )


def read_run(path: Path, streamed: bool) -> Trajectory:
    """The run in an extended XYZ file. One that was `streamed` may end within a frame."""
    require_x64()
    with open(path, "rb") as raw:
        encoding = encoding_of(raw.read(ENCODING_BYTES))
    text = path.read_text(encoding=encoding, errors="replace")
    if streamed:
        text = _whole_frames(path, text)
    return _as_trajectory(_parse_frames(path, text))


def to_ase(run: Trajectory) -> list[Atoms]:
    """A run as a list of `ase.Atoms`, for `ase.visualize.view` or `ase.io.write`.

    Args:
        run: A single run. If it failed there is a warning, and the list ends at the failure.

    Returns:
        An `Atoms` for each frame, in ASE's units. It has the masses, kinetic momenta, potential
        energy, and any dipole and cell; `info` has `time_fs`, `total_energy` and `field_au`.
    """
    if run.status.ndim:
        raise ValueError(
            f"to_ase takes one run, but this is a batch of shape {run.status.shape}: pick one by "
            "index"
        )
    for failure in run.failures():
        warnings.warn(f"the frames end where the run failed, {failure}", stacklevel=2)
    return list(frames_as_atoms(run))
