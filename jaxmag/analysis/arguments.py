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
    """Warn if any run of a batch failed. Under `jit` and `vmap` that is not known."""
    run = known_values(run)
    if is_traced(run):
        return
    failures = run.failures()
    if failures:
        more = f" ({len(failures) - 1:,} more runs failed)" if len(failures) > 1 else ""
        warnings.warn(
            f"the result is NaN where a run failed: {failures[0]}{more}", stacklevel=stacklevel
        )


def require_frames(run: Trajectory, needed: int, purpose: str) -> None:
    """Raise unless the run has the frames that a `purpose`, such as "a spectrum", needs."""
    n_frames = run.times.shape[-1]
    if n_frames < needed:
        raise ValueError(
            f"too few frames: {purpose} needs at least {needed}, but the run has {n_frames}. "
            "Run longer, or lower save_every"
        )


def atom_indices(run: Trajectory, atoms: AtomsLike | None) -> Int[np.ndarray, " chosen"]:
    """Rising indices from an index, an element symbol, or a list of them. `None` is every atom."""
    n_atoms = run.masses.shape[-1]
    if atoms is None:
        return np.arange(n_atoms)
    symbols = [symbol.lower() for symbol in run.symbols or ()]
    indices = []
    for atom in np.asarray(atoms, object).ravel():
        if isinstance(atom, str):
            matches = [index for index, symbol in enumerate(symbols) if symbol == atom.lower()]
            if not matches:
                raise ValueError(f"the run has no atom {atom!r}; its symbols are {run.symbols}")
            indices += matches
        elif np.asarray(atom).dtype.kind in "iu" and -n_atoms <= atom < n_atoms:
            indices.append(int(atom) % n_atoms)
        else:
            raise ValueError(
                f"an atom must be a symbol or an index from 0 to {n_atoms - 1}, got {atom!r}"
            )
    if not indices:
        raise ValueError("atoms is empty: choose at least one")
    return np.unique(indices)


def one_atom(run: Trajectory, atom: AtomLike) -> int:
    """The index of an atom that is given by its index, or by a symbol that no other atom has."""
    indices = atom_indices(run, atom)
    if len(indices) > 1:
        raise ValueError(f"{atom!r} could be any of the atoms {indices.tolist()}: give one index")
    return int(indices[0])
