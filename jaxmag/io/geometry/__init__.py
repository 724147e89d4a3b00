"""Users' geometries. Each format has a module that gives `Record`s; the unit and the frame are settled here."""

import re
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxmag.aliases import PathLike
from jaxmag.io.geometry import gaussian, mdl, pdb, through_ase, turbomole, xyz
from jaxmag.io.geometry.record import ASE_MOMENTUM, MAX_ATOMS, Frames, Record, length_unit
from jaxmag.io.text import read_lines

__all__ = ["ASE_MOMENTUM", "Geometry", "Molecule", "is_name", "read_geometry", "read_molecule"]

_READERS = {
    **dict.fromkeys(("", ".xyz", ".extxyz", ".txt", ".csv", ".tsv", ".dat"), xyz.frames),
    **dict.fromkeys((".com", ".gjf", ".gau"), gaussian.frames),
    **dict.fromkeys((".mol", ".sdf", ".sd"), mdl.frames),
    **dict.fromkeys((".pdb", ".ent"), pdb.frames),
    **dict.fromkeys((".tmol", ".coord"), turbomole.frames),
}


class Geometry(NamedTuple):
    """A molecule as `read_geometry` gives it, in atomic units.

    Attributes:
        symbols: An element or an isotope, such as "D", for each atom.
        positions: Shape (N, 3).
        masses: Shape (N,), or None unless the file has them.
        momenta: Shape (N, 3), or None unless the file has them.
    """

    symbols: tuple[str, ...]
    positions: np.ndarray
    masses: np.ndarray | None = None
    momenta: np.ndarray | None = None


class Molecule(NamedTuple):
    """A geometry, with the total charge and the spin multiplicity where its source states them."""

    geometry: Geometry
    charge: int | None
    multiplicity: int | None


def read_geometry(path: PathLike, *, unit: str | None = None, frame: int | None = None) -> Geometry:
    """Read a molecule from a file, or take it by name.

    Args:
        path: XYZ in any dialect, a Gaussian input, a Turbomole `coord`, a mol, SDF or PDB file, or whatever else ASE
            reads. Where no such file exists, a name of `ase.build.molecule`, or "HeH+" or "H3+".
        unit: "angstrom", "bohr", "nm" or "pm", for a file that states none. The default is angstrom.
        frame: Which geometry of a file with several; -1 is the last.

    Returns:
        The symbols and positions, with any masses and momenta, in atomic units.

    Examples:
        >>> read_geometry("H2O").symbols
        ('O', 'H', 'H')
    """
    return read_molecule(path, unit=unit, frame=frame).geometry


def read_molecule(path: PathLike, *, unit: str | None = None, frame: int | None = None) -> Molecule:
    """`read_geometry`, with the charge and the multiplicity."""
    path, asked = Path(path), None if unit is None else length_unit(unit)
    if unit is not None and asked is None:
        raise ValueError(f"unit must be angstrom, bohr, nm or pm, got {unit!r}")
    record = _choose(path, _frames(path), frame)
    if not 0 < len(record.symbols) <= MAX_ATOMS:
        raise ValueError(f"{path} must hold a molecule of 1 to {MAX_ATOMS:,} atoms, but has {len(record.symbols):,}")
    if asked and record.unit and asked != record.unit:
        raise ValueError(f"{path} has its own unit, which is not {unit}: leave the unit out")
    notes = list(record.notes)
    if record.mentioned_unit and not (asked or record.unit):
        notes.append(f"mentions {record.mentioned_unit} but is read in angstrom. If that is wrong, set the unit")
    if record.fixed:
        notes.append(f"fixes {record.fixed} of its atoms, but jaxmag has no constraints: every atom will move")
    for note in notes:
        warnings.warn(f"{path} {note}", stacklevel=3)
    positions = np.asarray(record.positions, float) * (asked or record.unit or length_unit("angstrom"))
    geometry = Geometry(tuple(record.symbols), positions, record.masses, record.momenta)
    return Molecule(geometry, record.charge, record.multiplicity)


def is_name(path: PathLike) -> bool:
    """Whether `read_geometry` knows a molecule by this name."""
    return bool(through_ase.named(str(path)))


def _frames(path: Path) -> Frames:
    if not path.is_file() and (named := through_ase.named(str(path))):
        return named
    if (reader := _READERS.get(path.suffix.lower())) is None:
        return through_ase.frames(path)
    lines = read_lines(path, indented=reader in (mdl.frames, pdb.frames))
    if reader is xyz.frames and any(re.match(r"\$coord\b", line.text, re.IGNORECASE) for line in lines[:1000]):
        reader = turbomole.frames
    return reader(path, lines)


def _choose(path: Path, frames: Frames, frame: int | None) -> Record:
    if not frames:
        raise ValueError(f"{path} holds no atoms")
    if frame is None and len(frames) > 1:
        raise ValueError(f"{path} holds {len(frames)} frames: choose one with `frame`, such as -1 for the last")
    if not -len(frames) <= (frame or 0) < len(frames):
        raise ValueError(f"{path} has no frame {frame}: it holds {len(frames)}")
    return frames[frame or 0]()
