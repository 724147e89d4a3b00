"""Metropolis moves of one chain. Each leaves the Boltzmann distribution of positions as it is.

A move takes its randomness as `noise`, of standard normal numbers. One draw for all moves compiles
much faster than a draw in each.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmag import units
from jaxmag.aliases import Field, Positions, Scalar
from jaxmag.chemistry.bond_graph import Torsions
from jaxmag.models.ab_initio.interface import AbstractAbInitio
from jaxmag.models.derived.interface import innermost_parts
from jaxmag.models.evaluation import Evaluation
from jaxmag.models.interface import AbstractModel, field_direction
from jaxmag.propagators.state import kinetic_energy

# How many normal numbers a move takes.
ROTATION_NOISE = 7  # for a rigid rotation; a torsion takes no more
HYBRID_NOISE = 4  # for hybrid Monte Carlo, which also takes 3 for each atom

_HIGHEST_BARRIER = (
    0.03  # tuned, in hartree: above those of single bonds, below those of double ones
)
_SCAN_ANGLES = 12  # round a whole turn of a torsion, in search of its barrier


class Walker(NamedTuple):
    """Where a chain is. The evaluation has no curvature, which does not enter the distribution."""

    positions: Array
    evaluation: Evaluation


class Outcome(NamedTuple):
    """How a trajectory of hybrid Monte Carlo went.

    Attributes:
        acceptance: The probability with which its end was accepted.
        left_range: Whether it was stopped by the end of the range in which the model holds.
    """

    acceptance: Array
    left_range: Array


class Rotors(NamedTuple):
    """A molecule's `torsions`, and for each whether it is `free` to go all the way round.

    Only those are turned, since turning any other could end in an isomer.
    """

    torsions: Torsions
    free: Array

    @classmethod
    def of(cls, model: AbstractModel, field: Field, start: Walker, torsions: Torsions) -> "Rotors":
        """Finds the free torsions by a rigid scan of the energy round each."""

        def energy_at(torsion_and_angle: tuple[Array, Array]) -> Array:
            positions = torsions.turned(start.positions, *torsion_and_angle)
            return model.evaluate(positions, field).energy

        indices = jnp.arange(len(torsions.axes))
        angles = 2 * np.pi / _SCAN_ANGLES * jnp.arange(1.0, float(_SCAN_ANGLES))
        index_grid, angle_grid = jnp.meshgrid(indices, angles, indexing="ij")  # (torsion, angle)
        energies = lax.map(energy_at, (index_grid.ravel(), angle_grid.ravel()))
        rises = energies.reshape(index_grid.shape) - start.evaluation.energy
        return cls(torsions, free=(rises < _HIGHEST_BARRIER).all(axis=1))


def walker_at(positions: Positions, evaluation: Evaluation) -> Walker:
    """A walker that keeps of `evaluation` only what the moves need."""
    reduced = Evaluation(
        evaluation.energy, evaluation.forces, status=evaluation.status, memory=evaluation.memory
    )
    return Walker(positions, reduced)


def center_of_mass(
    model: AbstractModel, positions: Float[Array, "*chains atoms 3"]
) -> Float[Array, "*chains 3"]:
    return (model.masses[:, None] * positions).sum(axis=-2) / model.masses.sum()


def _is_valid(walker: Walker) -> Bool[Array, ""]:
    return (walker.evaluation.status == 0) & jnp.isfinite(walker.evaluation.energy)


def _uniform(noise: Float[Array, "2"]) -> Scalar:
    """A uniform number in (0, 1] from two normal ones, by the inverse of the Box-Muller method."""
    return jnp.exp(-0.5 * (noise[0] ** 2 + noise[1] ** 2))


def _metropolis(
    current: Walker, proposal: Walker, rise: Scalar, noise: Float[Array, "2"]
) -> tuple[Walker, Scalar]:
    """The next walker, and the probability min(1, exp(-rise)) that it is the `proposal`.

    `rise` is the change of the energy, in units of kT.
    """
    is_allowed = _is_valid(proposal) & ~jnp.isnan(rise)
    acceptance = jnp.where(is_allowed, jnp.exp(-jnp.maximum(rise, 0.0)), 0.0)
    accepted = _uniform(noise) < acceptance
    walker = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), proposal, current)
    return walker, acceptance


def _try_positions(
    model: AbstractModel,
    field: Field,
    temperature: Scalar,
    walker: Walker,
    positions: Positions,
    noise: Float[Array, "2"],
) -> Walker:
    """The next walker, after the Metropolis test of a symmetric proposal of `positions`."""
    proposal = walker_at(positions, model.evaluate(positions, field))
    rise = (proposal.evaluation.energy - walker.evaluation.energy) / (units.kelvin * temperature)
    return _metropolis(walker, proposal, rise, noise)[0]


def rotation_move(
    model: AbstractModel,
    field: Field,
    temperature: Scalar,
    any_axis: Bool[Array, ""],
    walker: Walker,
    noise: Float[Array, " noise"],
) -> Walker:
    """Try a random rigid rotation about the centre of mass.

    Without `any_axis` it maps the line of the field onto itself: it is a turn about the field, or a
    half turn about an axis across it. That costs a molecule no energy, so the chain reaches every
    equivalent orientation however strongly the field aligns it.
    """
    # Four normal numbers are a quaternion (w, v) that is uniform over the rotations.
    w = noise[0]
    v = noise[1:4]
    coin = noise[4]
    if model.in_plane:
        v = v * np.array([0.0, 0.0, 1.0])
    else:
        axis = field_direction(field)
        v_along_field = (v * axis).sum() * axis
        is_half_turn = ~any_axis & (coin > 0.0)
        w = jnp.where(is_half_turn, 0.0, w)
        v_keeping_line = jnp.where(is_half_turn, v - v_along_field, v_along_field)
        v = jnp.where(any_axis, v, v_keeping_line)

    # The Euler-Rodrigues formula, for a quaternion of any length.
    v_cross_r = jnp.cross(v, walker.positions - center_of_mass(model, walker.positions))
    numerator = 2.0 * (w * v_cross_r + jnp.cross(v, v_cross_r))
    positions = walker.positions + numerator / (w**2 + (v**2).sum())
    return _try_positions(model, field, temperature, walker, positions, noise[5:])


def torsion_move(
    model: AbstractModel,
    field: Field,
    temperature: Scalar,
    rotors: Rotors,
    walker: Walker,
    noise: Float[Array, " noise"],
) -> Walker:
    """Try a random turn of one group about its bond, with the centre of mass in place."""
    n_torsions = len(rotors.free)
    torsion = jnp.minimum((n_torsions * _uniform(noise[:2])).astype(int), n_torsions - 1)
    uniform_angle = jnp.arctan2(noise[2], noise[3])
    angle = jnp.where(rotors.free[torsion], uniform_angle, 0.0)
    positions = jnp.asarray(rotors.torsions.turned(walker.positions, torsion, angle))
    positions += center_of_mass(model, walker.positions - positions)
    return _try_positions(model, field, temperature, walker, positions, noise[4:6])


class _Trajectory(NamedTuple):
    """The present end of a trajectory of hybrid Monte Carlo."""

    walker: Walker
    momenta: Array
    rise: Array  # of the total energy in units of kT, at the last step at which the model held
    is_valid: Array  # whether the model has held at every step


def hybrid_move(
    model: AbstractModel,
    field: Field,
    temperature: Scalar,
    max_dt: Scalar,
    n_steps: Array,
    walker: Walker,
    noise: Float[Array, " noise"],
) -> tuple[Walker, Outcome]:
    """Try `n_steps` of velocity Verlet from fresh Maxwell momenta, without the magnetic forces.

    This is hybrid Monte Carlo (Duane, Kennedy, Pendleton and Roweth, 1987). The time step is a
    random part of `max_dt`, so that no vibration comes back to where it began every time.
    """
    thermal_momentum = jnp.sqrt(model.masses * (units.kelvin * temperature))
    first_momenta = thermal_momentum[:, None] * noise[HYBRID_NOISE:].reshape(-1, 3)
    if model.in_plane:
        first_momenta = first_momenta * np.array([1.0, 1.0, 0.0])
    first_kinetic_energy = kinetic_energy(model.masses, first_momenta)
    dt = max_dt * (0.2 + 0.8 * _uniform(noise[:2]))

    def verlet_step(_: Array, trajectory: _Trajectory) -> _Trajectory:
        old = trajectory.walker
        momenta = trajectory.momenta + 0.5 * dt * old.evaluation.forces
        positions = old.positions + dt * momenta / model.masses[:, None]
        if any(isinstance(part, AbstractAbInitio) for part in innermost_parts(model)):
            # A run from an ensemble begins in the electronic state that `evaluate` finds, so that
            # is the energy to sample.
            evaluation = model.evaluate(positions, field)
        else:
            evaluation = model.evaluate_from(positions, field, old.evaluation)
        new = walker_at(positions, evaluation)
        momenta = momenta + 0.5 * dt * new.evaluation.forces

        potential_change = new.evaluation.energy - walker.evaluation.energy
        change = potential_change + kinetic_energy(model.masses, momenta) - first_kinetic_energy
        is_valid = trajectory.is_valid & _is_valid(new)
        rise = jnp.where(is_valid, change / (units.kelvin * temperature), trajectory.rise)
        return _Trajectory(walker=new, momenta=momenta, rise=rise, is_valid=is_valid)

    start = _Trajectory(walker, first_momenta, rise=jnp.zeros(()), is_valid=jnp.array(True))
    end = lax.fori_loop(0, n_steps, verlet_step, start)
    rise = jnp.where(end.is_valid, end.rise, jnp.inf)
    next_walker, acceptance = _metropolis(walker, end.walker, rise, noise[2:4])
    # A trajectory that had kept its energy within kT when the model failed is true motion, and not
    # an unstable step.
    left_range = ~end.is_valid & (jnp.abs(end.rise) < 1.0)
    return next_walker, Outcome(acceptance=acceptance, left_range=left_range)
