"""Simple quantities along runs. Each works on a single run and on a batch, and is NaN where a run has failed."""

import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxmag.checks import as_field, as_positions, is_traced
from jaxmag.models.functions import as_model
from jaxmag.propagators.gyration import gyration
from jaxmag.propagators.state import check_atoms, own_geometry
from jaxmag.simulation.trajectory import Trajectory


def warn_of_failures(run: Trajectory) -> None:
    if not is_traced(run) and (failures := run.failures()):
        more = f" ({len(failures) - 1:,} more runs failed)" if len(failures) > 1 else ""
        warnings.warn(f"the result is NaN where a run failed: {failures[0]}{more}", stacklevel=3)


def require_frames(run: Trajectory, needed: int, purpose: str) -> None:
    if (frames := run.times.shape[-1]) < needed:
        raise ValueError(
            f"too few frames: {purpose} needs at least {needed}, but the run has {frames}. "
            "Run longer, or lower save_every"
        )


def atom_indices(run: Trajectory, atoms: Any) -> np.ndarray:
    """Indices from an index, an element symbol, or a list of them. `None` is every atom."""
    count = run.masses.shape[-1]
    if atoms is None:
        return np.arange(count)
    indices = []
    for atom in [atoms] if np.ndim(atoms) == 0 else atoms:
        if isinstance(atom, str):
            found = [i for i, symbol in enumerate(run.symbols or ()) if symbol.lower() == atom.lower()]
            if not found:
                raise ValueError(f"the run has no atom {atom!r}; its symbols are {run.symbols}")
            indices += found
        elif np.asarray(atom).dtype.kind in "iu" and -count <= atom < count:
            indices.append(int(atom) % count)
        else:
            raise ValueError(f"an atom must be a symbol or an index from 0 to {count - 1}, got {atom!r}")
    if not indices:
        raise ValueError("atoms is empty: choose at least one")
    return np.unique(indices)


def center_of_mass(run: Trajectory) -> Array:
    """The centre of mass in bohr, with shape (..., frames, 3)."""
    warn_of_failures(run)
    weights = run.masses / run.masses.sum(axis=-1, keepdims=True)
    return (weights[..., None, :, None] * run.positions).sum(axis=-2)


def bond_lengths(run: Trajectory, first: int = 0, second: int = 1) -> Array:
    """The distance between two atoms in bohr, with shape (..., frames)."""
    pair = atom_indices(run, [first, second])
    if len(pair) != 2:
        raise ValueError(f"a bond needs two different atoms, got {first!r} and {second!r}")
    warn_of_failures(run)
    return jnp.linalg.norm(run.positions[..., pair[1], :] - run.positions[..., pair[0], :], axis=-1)


def energy_drift(run: Trajectory) -> Array:
    """The least-squares slope of the total energy, in hartree per atomic time unit."""
    require_frames(run, 3, "a drift")
    warn_of_failures(run)
    times = run.times - run.times.mean(axis=-1, keepdims=True)
    return (times * (run.total_energy - run.total_energy[..., :1])).sum(axis=-1) / (times**2).sum(axis=-1)


def pseudomomentum(model: Any, run: Trajectory) -> Array:
    """What the exact motion conserves in place of the total momentum, with shape (..., frames, 3)."""
    check_atoms(model := as_model(model), run.positions)
    warn_of_failures(run)
    at_frame = jnp.vectorize(model.pseudomomentum, signature="(n,3),(n,3),(3)->(3)")
    return at_frame(run.positions, run.momenta, run.field[..., None, :])


def cyclotron_frequency(model: Any, positions: Any = None, *, field: Any = None) -> Array:
    """The largest angular frequency of W, in atomic units. A step resolves the gyration if dt times it is below 1.

    `positions` is a geometry, by default the model's own, or a `Trajectory`: then the result is the largest over the
    frames of each run, at that run's field.
    """

    def at(positions: Array, field: Array) -> Array:
        return gyration(model, model.evaluate(positions, field), field).frequency()

    positions, model = own_geometry(model, positions), as_model(model)
    if isinstance(run := positions, Trajectory):
        if field is not None:
            raise ValueError("a Trajectory brings its own field: leave field out")
        warn_of_failures(run)
        fields = jnp.broadcast_to(run.field[..., None, :], (*run.times.shape, 3)).reshape(-1, 3)
        frames = (run.positions.reshape(-1, *run.positions.shape[-2:]), fields)
        each = lax.map(lambda frame: at(*frame), frames).reshape(run.times.shape)
        return jnp.where(run.status == 0, each.max(axis=-1), jnp.nan)
    if field is None:
        raise TypeError("cyclotron_frequency needs field= for a geometry")
    return at(as_positions(positions, len(model.masses)), as_field(field))
