"""Users' geometries, from a file, a name or ASE's `Atoms`.

Each format has a module whose `frames` gives a `Record` for each geometry, as the file states it.
The unit, the frame and the warnings are settled here, in `read_source`. In the order of reading:

- `record`: what a reader hands back, and the names of elements and units.
- `electrons`: the charge and the spin, in the words of many programs.
- `xyz`, with its `columns` and `comments`; `gaussian`, `turbomole`, `mdl` and `pdb`; `run`, for
  jaxmag's own H5MD; and `through_ase`, for every other format.
- `catalogue`: the molecules that are known by name, and `formula`, which parses such a name.
"""

import dataclasses
import os
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from jaxmag import printing, units
from jaxmag.aliases import PathLike, Unchecked
from jaxmag.io.geometry import catalogue, gaussian, mdl, pdb, run, through_ase, turbomole, xyz
from jaxmag.io.geometry.record import (
    ASE_MOMENTUM,
    H5MD_SUFFIXES,
    MAX_ATOMS,
    Frames,
    Record,
    length_unit,
)
from jaxmag.io.text import read_lines

if TYPE_CHECKING:
    from ase import Atoms

Source: TypeAlias = "PathLike | Atoms"

__all__ = [
    "ASE_MOMENTUM",
    "H5MD_SUFFIXES",
    "Geometry",
    "Molecule",
    "is_name",
    "read_geometry",
    "read_molecule",
]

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

    @printing.summary
    def __repr__(self) -> str:
        return _printed(self, {})


@dataclasses.dataclass(frozen=True)
class Molecule:
    """What `read_molecule` gives: a `Geometry`, and what its source states of the electrons.

    What the source does not state is None.

    Attributes:
        symbols: An element or an isotope, such as "D", for each atom.
        positions: Shape (N, 3), in bohr.
        masses: Shape (N,).
        momenta: Shape (N, 3).
        charge: The total charge.
        multiplicity: 2S + 1. For `HartreeFock`, the lowest such state has `spin_projection=(1 -
            multiplicity) / 2`.
        spin_projection: M_S, which only jaxmag's own runs state.
    """

    symbols: tuple[str, ...]
    positions: np.ndarray
    masses: np.ndarray | None
    momenta: np.ndarray | None
    charge: int | None
    multiplicity: int | None
    spin_projection: float | None

    @printing.summary
    def __repr__(self) -> str:
        return _printed(
            self,
            {"charge": self.charge, "multiplicity": self.multiplicity, "M_S": self.spin_projection},
        )


def _printed(molecule: Geometry | Molecule, electrons: dict[str, int | float | None]) -> str:
    """The first atoms with their positions, below what else is known."""
    count = len(molecule.symbols)
    facts = [printing.counted(count, "atom")]
    facts += [f"{name} {value:g}" for name, value in electrons.items() if value is not None]
    if molecule.masses is not None:
        facts.append("with masses")
    if molecule.momenta is not None:
        facts.append("with momenta")
    rows = []
    for index in range(min(count, printing.PRINTED_ROWS)):
        rows.append([molecule.symbols[index], *(f"{x:z.6f}" for x in molecule.positions[index])])
    heading = f"{type(molecule).__name__}: {', '.join(facts)}"
    return printing.table(heading, ["bohr", "x", "y", "z"], rows, count - len(rows))


def read_geometry(
    path: Unchecked[Source], *, unit: str | None = None, frame: int | None = None
) -> Geometry:
    """Read a molecule's atoms from a file, or take them by name.

    A charge or a spin that the source states is left out, with a warning.

    Args:
        path: XYZ in any dialect, a Gaussian input, a Turbomole `coord`, a mol, SDF or PDB file, a
            run, or whatever else ASE reads; or an `ase.Atoms`. Where no such file exists, a name
            such as "NH3", "D2O", "13CO" or "OH-".
        unit: "angstrom", "bohr", "nm" or "pm", for a file that states none. The default is
            angstrom.
        frame: Which geometry of a file with several; -1 is the last, and the default for a run in
            H5MD.

    Returns:
        The symbols and positions, with any masses and momenta, in atomic units.

    Examples:
        >>> read_geometry("H2O").symbols
        ('O', 'H', 'H')
    """
    molecule = read_source(path, unit, frame)
    charge_was_typed = molecule.charge in (1, -1) and str(path).endswith(("+", "-"))
    lost = []
    if molecule.charge and not charge_was_typed:
        lost.append(f"the charge {molecule.charge}")
    if (molecule.multiplicity or 1) > 1:
        lost.append(f"the multiplicity {molecule.multiplicity}")
    if lost:
        warnings.warn(
            f"{path!s:.80} has {' and '.join(lost)}, which read_geometry leaves out, so that a "
            "model would be a neutral singlet. Use read_molecule, and give the model its charge "
            "and spin",
            stacklevel=2,
        )
    return Geometry(molecule.symbols, molecule.positions, molecule.masses, molecule.momenta)


def read_molecule(
    path: Unchecked[Source], *, unit: str | None = None, frame: int | None = None
) -> Molecule:
    """`read_geometry`, with the charge and the spin that the source states.

    Args:
        path: A file, a name or an `ase.Atoms`, as for `read_geometry`.
        unit: "angstrom", "bohr", "nm" or "pm", for a file that states none. The default is
            angstrom.
        frame: Which geometry of a file with several; -1 is the last.

    Returns:
        The `Molecule`, in atomic units.

    Examples:
        >>> read_molecule("O2").multiplicity
        3
    """
    return read_source(path, unit, frame)


def read_source(
    source: Unchecked[Source],
    unit: str | None,
    frame: int | None,
    settled: frozenset[str] = frozenset(),
) -> Molecule:
    """The work of `read_molecule`.

    There is no warning of an unclear "charge" or "spin" that the caller has `settled` otherwise.
    """
    asked_unit = None if unit is None else length_unit(unit)
    if unit is not None and asked_unit is None:
        raise ValueError(f"unit must be angstrom, bohr, nm or pm, got {unit!r}")

    if isinstance(source, str | os.PathLike):
        path = Path(source)
        frames = _frames(path)
    else:
        path = through_ase.ATOMS_OBJECT
        frames = through_ase.of_atoms(source)
    if frame is None and path.suffix.lower() in H5MD_SUFFIXES:
        frame = -1
    record = _choose(path, frames, frame)
    if not 0 < len(record.symbols) <= MAX_ATOMS:
        raise ValueError(
            f"{path} must hold a molecule of 1 to {MAX_ATOMS:,} atoms, but has "
            f"{len(record.symbols):,}"
        )
    if asked_unit and record.unit and asked_unit != record.unit:
        raise ValueError(f"{path} has its own unit, which is not {unit}: leave the unit out")

    known_unit = asked_unit or record.unit
    for note in _notes(record, known_unit, settled):
        warnings.warn(f"{path} {note}", stacklevel=4)
    positions = np.asarray(record.positions, float) * (known_unit or units.angstrom)
    return Molecule(
        symbols=tuple(record.symbols),
        positions=positions,
        masses=record.masses,
        momenta=record.momenta,
        charge=record.electrons.charge,
        multiplicity=record.electrons.multiplicity,
        spin_projection=record.spin_projection,
    )


def is_name(path: PathLike) -> bool:
    """Whether `read_geometry` knows a molecule by this name."""
    return catalogue.find(str(path)) is not None


def _notes(record: Record, known_unit: float | None, settled: frozenset[str]) -> list[str]:
    """The warnings about a geometry, each to follow the name of its file."""
    notes = list(record.notes)
    if record.mentioned_unit and not known_unit:
        notes.append(
            f"mentions {record.mentioned_unit} but is read in angstrom. If that is wrong, set the "
            "unit"
        )
    if record.fixed:
        notes.append(
            f"fixes {record.fixed} of its atoms, but jaxmag has no constraints: every atom will "
            "move"
        )
    return notes + [doubt.text for doubt in record.electrons.doubts if not doubt.about <= settled]


def _frames(path: Path) -> Frames:
    """The frames of a file, by the reader for its suffix, or else of the molecule of that name."""
    suffix = path.suffix.lower()
    if suffix in H5MD_SUFFIXES:
        return run.frames(path)
    if not path.is_file():
        named = catalogue.find(str(path))
        if named is not None:
            return [named.record]
        if not path.exists() and not suffix and len(path.parts) == 1:
            raise FileNotFoundError(
                f"{path} is no file, nor a molecule that jaxmag knows by name. "
                f"{catalogue.suggestion(str(path))}Any other molecule needs a geometry file, such "
                "as XYZ"
            )
    if suffix not in _READERS:
        return through_ase.frames(path)

    reader = _READERS[suffix]
    has_fixed_columns = reader in (mdl.frames, pdb.frames)
    lines = read_lines(path, indented=has_fixed_columns)
    if reader is xyz.frames and turbomole.has_coord_group(lines):  # its usual name has no suffix
        reader = turbomole.frames
    return reader(path, lines)


def _choose(path: Path, frames: Frames, frame: int | None) -> Record:
    """Parse the frame of that index, which may be left out if there is only one."""
    if not frames:
        raise ValueError(f"{path} holds no atoms")
    if frame is None and len(frames) > 1:
        raise ValueError(
            f"{path} holds {len(frames)} frames: choose one with `frame`, such as -1 for the last"
        )
    if not -len(frames) <= (frame or 0) < len(frames):
        raise ValueError(f"{path} has no frame {frame}: it holds {len(frames)}")
    return frames[frame or 0]()
