"""Monte Carlo moves of one chain. Each leaves the Boltzmann distribution of positions as it is.

A move takes its randomness as `noise`, of standard normal numbers. One draw for all moves compiles much faster than a
draw in each.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmag import units
from jaxmag.aliases import Field, Positions, Scalar
from jaxmag.models.ab_initio import AbstractAbInitio
from jaxmag.models.axis import field_direction
from jaxmag.models.interface import AbstractModel, Evaluation
from jaxmag.propagators.state import kinetic_energy

TURN_NOISE = 7
TRAVEL_NOISE = 4  # and 3 for each atom


class Point(NamedTuple):
    """Where a chain is. The evaluation has no curvature, which does not enter the distribution."""

    positions: Array
    evaluation: Evaluation


class Outcome(NamedTuple):
    """A trajectory's `chance` of being accepted, and whether it was `stopped` by the end of the model's range."""

    chance: Array
    stopped: Array


def point_at(positions: Positions, result: Evaluation) -> Point:
    return Point(positions, Evaluation(result.energy, result.forces, None, result.status, result.memory))


def center_of(model: AbstractModel, positions: Float[Array, "*chains atoms 3"]) -> Float[Array, "*chains 3"]:
    return (model.masses[:, None] * positions).sum(axis=-2) / model.masses.sum()


def _is_valid(point: Point) -> Bool[Array, ""]:
    return (point.evaluation.status == 0) & jnp.isfinite(point.evaluation.energy)


def _uniform(noise: Float[Array, "2"]) -> Scalar:
    return jnp.exp(-0.5 * (noise[0] ** 2 + noise[1] ** 2))


def _metropolis(old: Point, new: Point, rise: Scalar, noise: Float[Array, "2"]) -> tuple[Point, Scalar]:
    """The next point and the chance that it is `new`, for a `rise` of the energy in units of kT."""
    chance = jnp.where(_is_valid(new) & ~jnp.isnan(rise), jnp.exp(-jnp.maximum(rise, 0.0)), 0.0)
    accepted = _uniform(noise) < chance
    return jax.tree.map(lambda a, b: jnp.where(accepted, a, b), new, old), chance


def turn(
    model: AbstractModel,
    field: Field,
    temperature: Scalar,
    any_axis: Bool[Array, ""],
    point: Point,
    noise: Float[Array, " noise"],
) -> Point:
    """Try a random rigid rotation about the centre of mass.

    Without `any_axis` it maps the line of the field onto itself. That costs a molecule no energy, so the chain
    reaches every equivalent orientation however strongly the field aligns it.
    """
    scalar, vector, coin = noise[0], noise[1:4], noise[4]  # a quaternion, uniform over the rotations
    if model.in_plane:
        vector = vector * np.array([0.0, 0.0, 1.0])
    else:
        axis = field_direction(field)
        along, flip = (vector * axis).sum() * axis, ~any_axis & (coin > 0.0)
        scalar = jnp.where(flip, 0.0, scalar)
        vector = jnp.where(any_axis, vector, jnp.where(flip, vector - along, along))
    swept = jnp.cross(vector, point.positions - center_of(model, point.positions))
    positions = point.positions + 2.0 * (scalar * swept + jnp.cross(vector, swept)) / (scalar**2 + (vector**2).sum())
    new = point_at(positions, model.evaluate(positions, field))
    rise = (new.evaluation.energy - point.evaluation.energy) / (units.kelvin * temperature)
    return _metropolis(point, new, rise, noise[5:])[0]


def travel(
    model: AbstractModel,
    field: Field,
    temperature: Scalar,
    step: Scalar,
    length: Array,
    point: Point,
    noise: Float[Array, " noise"],
) -> tuple[Point, Outcome]:
    """Hybrid Monte Carlo: try `length` Verlet steps from fresh Maxwell momenta, without the magnetic forces.

    The step is a random part of `step`, so that no vibration comes back to where it began every time.
    """
    momenta = jnp.sqrt(model.masses * (units.kelvin * temperature))[:, None] * noise[TRAVEL_NOISE:].reshape(-1, 3)
    if model.in_plane:
        momenta = momenta * np.array([1.0, 1.0, 0.0])
    first = kinetic_energy(model.masses, momenta)
    h = step * (0.2 + 0.8 * _uniform(noise[:2]))

    def verlet(_: Array, state: tuple[Point, Array, Array, Array]) -> tuple[Point, Array, Array, Array]:
        old, momenta, rise, alive = state
        momenta = momenta + 0.5 * h * old.evaluation.forces
        positions = old.positions + h * momenta / model.masses[:, None]
        # A run from an ensemble begins in the state of `evaluate`, so that is the energy to sample.
        own = isinstance(model, AbstractAbInitio)
        found = model.evaluate(positions, field) if own else model.evaluate_from(positions, field, old.evaluation)
        new = point_at(positions, found)
        momenta = momenta + 0.5 * h * new.evaluation.forces
        change = new.evaluation.energy - point.evaluation.energy + kinetic_energy(model.masses, momenta) - first
        alive &= _is_valid(new)
        return new, momenta, jnp.where(alive, change / (units.kelvin * temperature), rise), alive

    end, _, rise, alive = lax.fori_loop(0, length, verlet, (point, momenta, jnp.zeros(()), jnp.array(True)))
    chosen, chance = _metropolis(point, end, jnp.where(alive, rise, jnp.inf), noise[2:4])
    # A trajectory that had kept its energy when the model failed is true motion, and not an unstable step.
    return chosen, Outcome(chance, ~alive & (jnp.abs(rise) < 1.0))
