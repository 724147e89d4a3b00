"""Monte Carlo moves of one chain. Each leaves the Boltzmann distribution of positions as it is.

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
from jaxmag.models.evaluation import Evaluation
from jaxmag.models.interface import AbstractModel, field_direction
from jaxmag.propagators.state import kinetic_energy

TURN_NOISE = 7
_HIGHEST_BARRIER = 0.03  # hartree: above those of single bonds, and below those of double ones
TRAVEL_NOISE = 4  # and 3 for each atom


class Walker(NamedTuple):
    """Where a chain is. The evaluation has no curvature, which does not enter the distribution."""

    positions: Array
    evaluation: Evaluation


class Outcome(NamedTuple):
    """A trajectory's `chance` of being accepted, and whether it was `stopped` by the end of the
    model's range.
    """

    chance: Array
    stopped: Array


class Rotors(NamedTuple):
    """`free` are the `torsions` that a molecule goes all the way round.

    Turning any other could end in an isomer.
    """

    torsions: Torsions
    free: Array

    @classmethod
    def of(
        cls, model: AbstractModel, field: Field, start: "Walker", torsions: Torsions
    ) -> "Rotors":
        def energy(one: tuple[Array, Array]) -> Array:
            return model.evaluate(torsions.turned(start.positions, *one), field).energy

        which, angles = jnp.meshgrid(
            jnp.arange(len(torsions.axes)), np.pi / 6 * jnp.arange(1.0, 12.0), indexing="ij"
        )
        rises = (
            lax.map(energy, (which.ravel(), angles.ravel())).reshape(which.shape)
            - start.evaluation.energy
        )
        return cls(torsions, (rises < _HIGHEST_BARRIER).all(axis=1))


def walker_at(positions: Positions, result: Evaluation) -> Walker:
    return Walker(
        positions, Evaluation(result.energy, result.forces, None, result.status, result.memory)
    )


def center_of(
    model: AbstractModel, positions: Float[Array, "*chains atoms 3"]
) -> Float[Array, "*chains 3"]:
    return (model.masses[:, None] * positions).sum(axis=-2) / model.masses.sum()


def _is_valid(walker: Walker) -> Bool[Array, ""]:
    return (walker.evaluation.status == 0) & jnp.isfinite(walker.evaluation.energy)


def _uniform(noise: Float[Array, "2"]) -> Scalar:
    return jnp.exp(-0.5 * (noise[0] ** 2 + noise[1] ** 2))


def _metropolis(
    old: Walker, new: Walker, rise: Scalar, noise: Float[Array, "2"]
) -> tuple[Walker, Scalar]:
    """The next walker and the chance that it is `new`, for a `rise` of the energy in units of kT."""
    chance = jnp.where(_is_valid(new) & ~jnp.isnan(rise), jnp.exp(-jnp.maximum(rise, 0.0)), 0.0)
    accepted = _uniform(noise) < chance
    return jax.tree.map(lambda a, b: jnp.where(accepted, a, b), new, old), chance


def turn(
    model: AbstractModel,
    field: Field,
    temperature: Scalar,
    any_axis: Bool[Array, ""],
    walker: Walker,
    noise: Float[Array, " noise"],
) -> Walker:
    """Try a random rigid rotation about the centre of mass.

    Without `any_axis` it maps the line of the field onto itself. That costs a molecule no energy,
    so the chain reaches every equivalent orientation however strongly the field aligns it.
    """
    # a quaternion, uniform over the rotations
    scalar, vector, coin = noise[0], noise[1:4], noise[4]
    if model.in_plane:
        vector = vector * np.array([0.0, 0.0, 1.0])
    else:
        axis = field_direction(field)
        along, flip = (vector * axis).sum() * axis, ~any_axis & (coin > 0.0)
        scalar = jnp.where(flip, 0.0, scalar)
        vector = jnp.where(any_axis, vector, jnp.where(flip, vector - along, along))
    swept = jnp.cross(vector, walker.positions - center_of(model, walker.positions))
    positions = walker.positions + 2.0 * (scalar * swept + jnp.cross(vector, swept)) / (
        scalar**2 + (vector**2).sum()
    )
    new = walker_at(positions, model.evaluate(positions, field))
    rise = (new.evaluation.energy - walker.evaluation.energy) / (units.kelvin * temperature)
    return _metropolis(walker, new, rise, noise[5:])[0]


def travel(
    model: AbstractModel,
    field: Field,
    temperature: Scalar,
    step: Scalar,
    length: Array,
    walker: Walker,
    noise: Float[Array, " noise"],
) -> tuple[Walker, Outcome]:
    """Hybrid Monte Carlo: try `length` Verlet steps from fresh Maxwell momenta, without the
    magnetic forces.

    The step is a random part of `step`, so that no vibration comes back to where it began every
    time.
    """
    momenta = jnp.sqrt(model.masses * (units.kelvin * temperature))[:, None] * noise[
        TRAVEL_NOISE:
    ].reshape(-1, 3)
    if model.in_plane:
        momenta = momenta * np.array([1.0, 1.0, 0.0])
    first = kinetic_energy(model.masses, momenta)
    h = step * (0.2 + 0.8 * _uniform(noise[:2]))

    def verlet(
        _: Array, state: tuple[Walker, Array, Array, Array]
    ) -> tuple[Walker, Array, Array, Array]:
        old, momenta, rise, alive = state
        momenta = momenta + 0.5 * h * old.evaluation.forces
        positions = old.positions + h * momenta / model.masses[:, None]
        # A run from an ensemble begins in the state of `evaluate`, so that is the energy to sample.
        own = isinstance(model, AbstractAbInitio)
        found = (
            model.evaluate(positions, field)
            if own
            else model.evaluate_from(positions, field, old.evaluation)
        )
        new = walker_at(positions, found)
        momenta = momenta + 0.5 * h * new.evaluation.forces
        change = (
            new.evaluation.energy
            - walker.evaluation.energy
            + kinetic_energy(model.masses, momenta)
            - first
        )
        alive &= _is_valid(new)
        return new, momenta, jnp.where(alive, change / (units.kelvin * temperature), rise), alive

    end, _, rise, alive = lax.fori_loop(
        0, length, verlet, (walker, momenta, jnp.zeros(()), jnp.array(True))
    )
    chosen, chance = _metropolis(walker, end, jnp.where(alive, rise, jnp.inf), noise[2:4])
    # A trajectory that had kept its energy when the model failed is true motion, and not an
    # unstable step.
    return chosen, Outcome(chance, ~alive & (jnp.abs(rise) < 1.0))


def twist(
    model: AbstractModel,
    field: Field,
    temperature: Scalar,
    rotors: Rotors,
    walker: Walker,
    noise: Float[Array, " noise"],
) -> Walker:
    """Try a random turn of one group about its bond, with the centre of mass in place."""
    which = jnp.minimum((len(rotors.free) * _uniform(noise[:2])).astype(int), len(rotors.free) - 1)
    angle = jnp.where(rotors.free[which], jnp.arctan2(noise[2], noise[3]), 0.0)
    positions = jnp.asarray(rotors.torsions.turned(walker.positions, which, angle))
    positions += center_of(model, walker.positions - positions)
    new = walker_at(positions, model.evaluate(positions, field))
    rise = (new.evaluation.energy - walker.evaluation.energy) / (units.kelvin * temperature)
    return _metropolis(walker, new, rise, noise[4:6])[0]
