"""Quantities along runs: distances, angles, the temperature, and what the motion conserves.

Each works on a single run and on a batch, and is NaN where a run has failed.
"""

import warnings
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmag import units
from jaxmag.aliases import FieldLike, ModelLike, PositionsLike, Unchecked
from jaxmag.analysis.arguments import (
    AtomLike,
    atom_indices,
    one_atom,
    require_frames,
    warn_of_failures,
)
from jaxmag.checks import as_field, as_positions, is_traced
from jaxmag.harmonic.geometry import SAME_STATE
from jaxmag.models.ab_initio.interface import AbstractAbInitio
from jaxmag.models.adapter import as_model
from jaxmag.models.interface import AbstractModel
from jaxmag.models.phase_space import require_plain_velocities
from jaxmag.propagators.gyration import gyration
from jaxmag.propagators.state import check_atoms, kinetic_energy, own_geometry
from jaxmag.simulation.trajectory import Trajectory

# hartree. It is wider than `SAME_STATE`, since extended XYZ keeps eight decimals of the positions.
_SAME_STATE_IN_RUN = 10 * SAME_STATE


def center_of_mass(run: Trajectory) -> Float[Array, "*runs frames 3"]:
    """The centre of mass at each frame.

    Args:
        run: A run or a batch of runs.

    Returns:
        In bohr, with shape (..., frames, 3).
    """
    warn_of_failures(run)
    weights = run.masses / run.masses.sum(axis=-1, keepdims=True)
    return (weights[..., None, :, None] * run.positions).sum(axis=-2)


def bond_lengths(
    run: Trajectory, first: AtomLike = 0, second: AtomLike = 1
) -> Float[Array, "*runs frames"]:
    """The distance between two atoms at each frame. Periodic images are not considered.

    Args:
        run: A run or a batch of runs.
        first: An atom, by its index or its symbol.
        second: Another.

    Returns:
        In bohr, with shape (..., frames).
    """
    pair = atom_indices(run, [first, second])
    if len(pair) != 2:
        raise ValueError(f"a bond needs two different atoms, got {first!r} and {second!r}")
    warn_of_failures(run)
    bond = run.positions[..., pair[1], :] - run.positions[..., pair[0], :]
    return jnp.linalg.norm(bond, axis=-1)


def bond_angles(
    run: Trajectory, first: AtomLike, vertex: AtomLike, last: AtomLike
) -> Float[Array, "*runs frames"]:
    """The angle first-vertex-last at each frame. Periodic images are not considered.

    Args:
        run: A run or a batch of runs.
        first: An atom, by its index or by a symbol that no other atom has.
        vertex: The atom in the middle, such as the O of water.
        last: The third atom.

    Returns:
        In radians, from 0 to pi, with shape (..., frames).
    """
    i, j, k = (one_atom(run, atom) for atom in (first, vertex, last))
    if len({i, j, k}) < 3:
        raise ValueError(
            f"an angle needs three different atoms, got {first!r}, {vertex!r} and {last!r}"
        )
    warn_of_failures(run)
    first_bond = run.positions[..., i, :] - run.positions[..., j, :]
    last_bond = run.positions[..., k, :] - run.positions[..., j, :]
    # Both carry the product of the lengths. Unlike arccos, this is accurate near 0 and pi.
    sine = jnp.linalg.norm(jnp.cross(first_bond, last_bond), axis=-1)
    cosine = (first_bond * last_bond).sum(axis=-1)
    return jnp.arctan2(sine, cosine)


def temperature(
    model: ModelLike, run: Trajectory, *, center_of_mass: bool = False
) -> Float[Array, "*runs frames"]:
    """The kinetic temperature 2 K / (f k) at each frame, for f degrees of freedom.

    The motion of the centre of mass is left out of both, so the result is right whether or not that
    motion is thermal: f = 3 (N - 1), or 2 (N - 1) for an in-plane model. A single atom keeps its
    motion.

    Args:
        model: The run's model, which tells whether the atoms are held in a plane.
        run: A run or a batch of runs.
        center_of_mass: Count the centre of mass too, so that f = 3 N or 2 N.

    Returns:
        In kelvin, with shape (..., frames).
    """
    model = as_model(model)
    check_atoms(model, run.positions)
    require_plain_velocities(model, "The kinetic temperature")
    warn_of_failures(run)
    masses = run.masses[..., None, :]  # (*runs, 1, atoms)
    momenta = run.momenta
    n_moving = len(model.masses)
    if n_moving > 1 and not center_of_mass:
        mass_fractions = masses / masses.sum(axis=-1, keepdims=True)
        momenta = momenta - mass_fractions[..., None] * momenta.sum(axis=-2, keepdims=True)
        n_moving -= 1
    degrees_of_freedom = (2 if model.in_plane else 3) * n_moving
    return 2.0 * kinetic_energy(masses, momenta) / (degrees_of_freedom * units.kelvin)


def energy_drift(run: Trajectory) -> Float[Array, "*runs"]:
    """The least-squares slope of the total energy.

    Args:
        run: A run or a batch of runs, of at least 3 frames.

    Returns:
        In hartree per atomic time unit, one number for each run.
    """
    require_frames(run, 3, "a drift")
    warn_of_failures(run)
    times = run.times - run.times.mean(axis=-1, keepdims=True)
    energy_changes = run.total_energy - run.total_energy[..., :1]
    return (times * energy_changes).sum(axis=-1) / (times**2).sum(axis=-1)


def _warn_of_another_state(model: AbstractModel, run: Trajectory) -> None:
    """Warn if a run has left the electronic state that `evaluate` finds, as it may at a crossing.

    The conserved quantities and the cyclotron frequency are computed in that state.
    """
    if not isinstance(model, AbstractAbInitio) or is_traced((model, run)):
        return
    positions = np.asarray(run.positions)
    fields = np.asarray(run.field)
    energies = np.asarray(run.potential_energy)
    for index in map(tuple, np.argwhere(np.isfinite(energies))):  # (*runs, frame)
        own_energy = float(model.energy(positions[index], fields[index[:-1]]))
        if abs(own_energy - energies[index]) > _SAME_STATE_IN_RUN:
            warnings.warn(
                f"at frame {index[-1]} the run is in another electronic state than the model finds "
                "there, and the result is that of the model's. For the run's, pass "
                "model.in_state(run.final.evaluation)",
                stacklevel=4,
            )
            return


def _at_each_frame(
    model: AbstractModel, function: Callable[..., Array], run: Trajectory, result_shape: str
) -> Array:
    """`function(positions, momenta, field)` at each frame. `result_shape` is "()" or "(3)"."""
    warn_of_failures(run, stacklevel=4)
    _warn_of_another_state(model, run)
    vectorized = jnp.vectorize(function, signature=f"(n,3),(n,3),(3)->{result_shape}")
    return vectorized(run.positions, run.momenta, run.field[..., None, :])


def pseudomomentum(model: ModelLike, run: Trajectory) -> Float[Array, "*runs frames 3"]:
    """The pseudomomentum, which the exact motion conserves in place of the total momentum.

    In a complete basis it is sum_I p_I + B x dipole.

    Args:
        model: The run's model. One that does not define the quantity is refused.
        run: A run or a batch of runs.

    Returns:
        In atomic units, with shape (..., frames, 3).
    """
    model = as_model(model)
    check_atoms(model, run.positions)
    return _at_each_frame(model, model.pseudomomentum, run, "(3)")


def angular_momentum(model: ModelLike, run: Trajectory) -> Float[Array, "*runs frames"]:
    """The conserved angular momentum, about the line of the field through the origin.

    For bare charges it is sum_I (R_I x p_I) . b + |B|/2 sum_I Z_I |b x R_I|^2, where b is the
    field's direction, or z at zero field. Electrons add their own term.

    Args:
        model: The run's model. One that does not define the quantity is refused.
        run: A run or a batch of runs.

    Returns:
        In units of hbar, with shape (..., frames).
    """
    model = as_model(model)
    check_atoms(model, run.positions)
    return _at_each_frame(model, model.angular_momentum, run, "()")


def cyclotron_frequency(
    model: ModelLike,
    positions: Unchecked[PositionsLike | Trajectory | None] = None,
    *,
    field: Unchecked[FieldLike | None] = None,
) -> Float[Array, "*runs"]:
    """The largest angular frequency of W. A step resolves the gyration if dt times it is below 1.

    Args:
        model: Any model.
        positions: A geometry (N, 3), by default the model's own. For a `Trajectory` the result is
            the largest over the frames of each run, at that run's field.
        field: For a geometry: a 3-vector, or a number meaning along z.

    Returns:
        In atomic units: a number, or one for each run.

    Examples:
        >>> import jaxmag as jm
        >>> ion = jm.Model([2.0], [1.0], lambda positions, field: 0.0 * positions.sum())
        >>> round(float(cyclotron_frequency(ion, [[0, 0, 0]], field=3.0)), 9)
        1.5
    """
    adapted = as_model(model)

    def frequency_at(positions: Array, field: Array) -> Array:
        return gyration(adapted, adapted.evaluate(positions, field), field).frequency()

    if not isinstance(positions, Trajectory):
        if field is None:
            raise TypeError("cyclotron_frequency needs field= for a geometry")
        geometry = as_positions(own_geometry(adapted, positions), len(adapted.masses))
        return frequency_at(geometry, as_field(field))

    run = positions
    if field is not None:
        raise ValueError("a Trajectory brings its own field: leave field out")
    check_atoms(adapted, run.positions)
    warn_of_failures(run)
    _warn_of_another_state(adapted, run)
    # The frames of all runs, along one axis.
    fields = jnp.broadcast_to(run.field[..., None, :], (*run.times.shape, 3)).reshape(-1, 3)
    geometries = run.positions.reshape(-1, *run.positions.shape[-2:])
    frequencies = lax.map(lambda frame: frequency_at(*frame), (geometries, fields))
    largest = frequencies.reshape(run.times.shape).max(axis=-1)
    return jnp.where(run.status == 0, largest, jnp.nan)
