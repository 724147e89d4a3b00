"""Checks of the runs and the atoms that an analysis is given."""

import warnings
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from jaxtyping import ArrayLike, Int

from jaxmag.checks import is_traced, known_values
from jaxmag.simulation.trajectory import Trajectory

AtomLike: TypeAlias = str | ArrayLike  # an element symbol, or an index from 0
AtomsLike: TypeAlias = AtomLike | Sequence


def warn_of_failures(run: Trajectory, stacklevel: int = 3) -> None:
    if not is_traced(run := known_values(run)) and (failures := run.failures()):
        more = f" ({len(failures) - 1:,} more runs failed)" if len(failures) > 1 else ""
        warnings.warn(
            f"the result is NaN where a run failed: {failures[0]}{more}", stacklevel=stacklevel
        )


def require_frames(run: Trajectory, needed: int, purpose: str) -> None:
    if (frames := run.times.shape[-1]) < needed:
        raise ValueError(
            f"too few frames: {purpose} needs at least {needed}, but the run has {frames}. "
            "Run longer, or lower save_every"
        )


def atom_indices(run: Trajectory, atoms: AtomsLike | None) -> Int[np.ndarray, " chosen"]:
    """Indices from an index, an element symbol, or a list of them. `None` is every atom."""
    count = run.masses.shape[-1]
    if atoms is None:
        return np.arange(count)
    indices = []
    for atom in np.asarray(atoms, object).ravel():
        if isinstance(atom, str):
            found = [
                i for i, symbol in enumerate(run.symbols or ()) if symbol.lower() == atom.lower()
            ]
            if not found:
                raise ValueError(f"the run has no atom {atom!r}; its symbols are {run.symbols}")
            indices += found
        elif np.asarray(atom).dtype.kind in "iu" and -count <= atom < count:
            indices.append(int(atom) % count)
        else:
            raise ValueError(
                f"an atom must be a symbol or an index from 0 to {count - 1}, got {atom!r}"
            )
    if not indices:
        raise ValueError("atoms is empty: choose at least one")
    return np.unique(indices)


def one_atom(run: Trajectory, atom: AtomLike) -> int:
    """The index of an atom that is given by its index, or by a symbol that no other atom has."""
    if len(found := atom_indices(run, atom)) > 1:
        raise ValueError(f"{atom!r} could be any of the atoms {found.tolist()}: give one index")
    return int(found[0])
