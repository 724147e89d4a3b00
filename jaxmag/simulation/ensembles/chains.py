"""Markov chains at one field, run in ever longer rounds until they have forgotten their start.

In one iteration every chain tries each kind of move. A round has three equal parts. The first
adapts the time step of hybrid Monte Carlo. In the other two, the means and variances of some
observables are gathered. The chains have converged if those means agree among all chains and both
parts, as in the split-chain diagnostic of Gelman and Rubin. If not, a round twice as long follows.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxmag import units
from jaxmag.aliases import Field, Real, Scalar
from jaxmag.models.interface import AbstractModel, field_direction
from jaxmag.simulation.ensembles.moves import (
    HYBRID_NOISE,
    ROTATION_NOISE,
    Outcome,
    Rotors,
    Walker,
    center_of_mass,
    hybrid_move,
    rotation_move,
    torsion_move,
)

# All these are tuned.
_DRAWS = 32  # iterations in each part of the first round
_FIRST_TRAJECTORY = 8  # Verlet steps in a trajectory of the first round
_TARGET_ACCEPTANCE = 0.8
_STUCK_ACCEPTANCE = 0.1  # a chain that accepts less has not converged, whatever its means
_FIRST_GAIN = 3.0  # of the step's adaptation: the change of log(dt) for a unit error of acceptance
_GAIN_HALVES_AFTER = 4.0  # iterations
_FIRST_MOVE = 0.05  # bohr: how far the lightest atom goes in the first step that is tried
_LONGEST_MOVE = 10.0  # bohr: the same, at most
_FEWEST_CHAINS = 16  # to compare with each other
_CPU_BLOCK = 64  # chains that are vectorised together
_REFERENCE_ATOMS = 8  # whose distances to all the others are observables
_NO_VARIANCE = 1e-16  # round-off, in bohr^2 or (kT)^2
_NO_NET_FORCE = 1e-6  # round-off, relative to the sum of the forces' sizes
MAX_VARIANCE_RATIO = 0.4

FIRST_ROUND_STEPS = 3 * _DRAWS * _FIRST_TRAJECTORY

_CENTER = slice(None, 3)  # among the observables, the centre of mass
_NOT_CENTER = slice(3, None)


class Report(NamedTuple):
    """How the last whole round went.

    Attributes:
        variance_ratio: The variance between the chains' means over that within a chain, for the
            worst observable. It estimates the autocorrelation time, in units of a round's part.
        left_range: The share of the trajectories that reached the end of the model's range.
        steps: Each chain's Verlet steps, in all rounds.
    """

    variance_ratio: Array
    left_range: Array
    steps: Array


class _Tally(NamedTuple):
    """Sums over the second and third part of a round, in each of which the weights sum to `_DRAWS`.

    Attributes:
        moments: Of the observables and of their squares: (power, part, chain, observable).
        outcomes: Of each chain's trajectories.
        has_net_force: For x, y and z, whether any chain felt a net force in this round. Along the
            other axes the molecule is free, and its centre of mass has no equilibrium.
    """

    moments: Array
    outcomes: Outcome
    has_net_force: Array


class Chains(NamedTuple):
    """All chains at one field.

    Attributes:
        walkers: Where they are, with a leading axis over the chains.
        start_observables: Subtracted from the observables, so that their variances keep precision.
        max_dt: The longest time step of hybrid Monte Carlo, which all chains share.
        round: Counted from 0. Each has twice as many Verlet steps as the one before.
        iteration: Counted from 0 in each round.
        tally: The sums of this round so far.
        report: On the round before.
        rotors: The molecule's torsions, or None.
    """

    walkers: Walker
    start_observables: Array
    max_dt: Array
    round: Array
    iteration: Array
    tally: _Tally
    report: Report
    rotors: Rotors | None


def first_chains(
    model: AbstractModel,
    field: Field,
    temperature: Scalar,
    start: Walker,
    samples: int,
    rotors: Rotors | None,
) -> Chains:
    """At least `samples` chains, all at `start`."""
    n_chains, _ = _chains_and_block_size(model, samples)
    start_observables = _observables(model, field, temperature, start)
    zero = jnp.zeros((), int)
    walkers = jax.tree.map(lambda x: jnp.broadcast_to(x, (n_chains, *jnp.shape(x))), start)
    tally = _Tally(
        moments=jnp.zeros((2, 2, n_chains, start_observables.size)),
        outcomes=Outcome(*jnp.zeros((2, n_chains))),
        has_net_force=jnp.zeros(3, bool),
    )
    report = Report(
        variance_ratio=jnp.full((), jnp.inf, float), left_range=jnp.zeros(()), steps=zero
    )
    return Chains(
        walkers=walkers,
        start_observables=start_observables,
        max_dt=_FIRST_MOVE / _thermal_speed(model, temperature),
        round=zero,
        iteration=zero,
        tally=tally,
        report=report,
        rotors=rotors,
    )


def advance(
    model: AbstractModel,
    field: Field,
    temperature: Scalar,
    key: PRNGKeyArray,
    chains: Chains,
    max_steps: Real,
    max_iterations: Real,
) -> tuple[Chains, Array]:
    """The chains once they have finished, or after `max_iterations`; and whether they must go on.

    They have finished when they have converged, or when the next round would pass `max_steps`.
    """

    def should_continue(carry: tuple[Chains, Array]) -> Array:
        chains, iterations_left = carry
        return _is_unfinished(chains, max_steps) & (iterations_left > 0)

    def iterate(carry: tuple[Chains, Array]) -> tuple[Chains, Array]:
        chains, iterations_left = carry
        return _iterate(model, field, temperature, key, chains), iterations_left - 1

    chains, _ = lax.while_loop(should_continue, iterate, (chains, jnp.asarray(max_iterations)))
    return chains, _is_unfinished(chains, max_steps)


def last_positions(
    model: AbstractModel, chains: Chains, samples: int
) -> Float[Array, "samples atoms 3"]:
    """Where the first chains are. Along a free axis, the centre of mass is moved back."""
    positions = chains.walkers.positions[:samples]
    drift = center_of_mass(model, positions) - chains.start_observables[_CENTER]
    free_drift = jnp.where(chains.tally.has_net_force, 0.0, drift)
    return positions - free_drift[:, None]


def _is_unfinished(chains: Chains, max_steps: Real) -> Array:
    has_not_converged = ~(chains.report.variance_ratio <= MAX_VARIANCE_RATIO)  # also for NaN
    return has_not_converged & (_steps_after_this_round(chains) <= max_steps)


def _steps_after_this_round(chains: Chains) -> Array:
    return chains.report.steps + (FIRST_ROUND_STEPS << chains.round)


def _iterate(
    model: AbstractModel, field: Field, temperature: Scalar, key: PRNGKeyArray, chains: Chains
) -> Chains:
    """One iteration of all chains."""
    # The rounds double the length and the number of the trajectories by turns. Longer ones serve
    # soft modes, and more of them serve barriers. `x << n` is x times 2^n.
    trajectory_steps = _FIRST_TRAJECTORY << ((chains.round + 1) // 2)
    iterations_per_draw = 1 << (chains.round // 2)

    # No two iterations have the same number, since none has fewer than `_FIRST_TRAJECTORY` steps.
    iteration_number = chains.report.steps // _FIRST_TRAJECTORY + chains.iteration
    iteration_key = jax.random.fold_in(key, iteration_number)
    walkers, outcomes = _move_all(
        model, field, temperature, iteration_key, chains, trajectory_steps
    )

    # In the first part, log(dt) seeks the target by stochastic approximation (Robbins and Monro).
    part = chains.iteration // (_DRAWS * iterations_per_draw)
    is_adapting = part == 0
    decay = 1.0 + chains.iteration.astype(float) / _GAIN_HALVES_AFTER
    gain = jnp.where(is_adapting, _FIRST_GAIN / decay, 0.0)
    max_dt = chains.max_dt * jnp.exp(gain * (outcomes.acceptance.mean() - _TARGET_ACCEPTANCE))

    part_weights = (part == jnp.arange(1, 3)).astype(float) / iterations_per_draw.astype(float)
    observables = jax.vmap(partial(_observables, model, field, temperature))(walkers)
    tally = _updated_tally(chains, observables, walkers.evaluation.forces, outcomes, part_weights)
    chains = _counted(chains._replace(walkers=walkers, tally=tally), iterations_per_draw)
    longest_dt = _LONGEST_MOVE / _thermal_speed(model, temperature)
    return chains._replace(max_dt=jnp.minimum(max_dt, longest_dt))


def _move_all(
    model: AbstractModel,
    field: Field,
    temperature: Scalar,
    key: PRNGKeyArray,
    chains: Chains,
    trajectory_steps: Array,
) -> tuple[Walker, Outcome]:
    """Let every chain try two rigid rotations, a torsion and a trajectory, as far as they apply."""
    n_chains, block_size = _chains_and_block_size(model, len(chains.walkers.positions))
    n_turns = 2 if chains.rotors is None else 3
    n_for_turns = n_turns * ROTATION_NOISE
    n_for_trajectory = HYBRID_NOISE + 3 * len(model.masses)
    all_noise = jax.random.normal(key, (n_chains, n_for_turns + n_for_trajectory), float)

    def move_one(walker_and_noise: tuple[Walker, Array]) -> tuple[Walker, Outcome]:
        walker, noise = walker_and_noise
        turn_noise = noise[:n_for_turns].reshape(n_turns, ROTATION_NOISE)

        def rotate(index: Array, walker: Walker) -> Walker:
            any_axis = index == 0
            return rotation_move(model, field, temperature, any_axis, walker, turn_noise[index])

        if len(model.masses) > 1 and model.cell is None:
            walker = lax.fori_loop(0, 2, rotate, walker)  # a loop compiles the model only once
        if chains.rotors is not None:
            walker = torsion_move(model, field, temperature, chains.rotors, walker, turn_noise[2])
        return hybrid_move(
            model, field, temperature, chains.max_dt, trajectory_steps, walker, noise[n_for_turns:]
        )

    batch_size = block_size if block_size > 1 else None
    return lax.map(move_one, (chains.walkers, all_noise), batch_size=batch_size)


def _observables(
    model: AbstractModel, field: Array, temperature: Array, walker: Walker
) -> Float[Array, " observables"]:
    """What the chains must agree on: the centre of mass, the energy, the shape and the orientation.

    The last two are left out in a periodic cell, through which atoms may diffuse.
    """
    center = center_of_mass(model, walker.positions)
    energy = walker.evaluation.energy[None] / (units.kelvin * temperature)
    if model.cell is not None:
        return jnp.concatenate([center, energy])
    centered = walker.positions - center
    distances = jnp.linalg.norm(centered[:, None] - centered[:_REFERENCE_ATOMS], axis=-1)
    along_field = jnp.abs((centered * field_direction(field)).sum(axis=-1))
    return jnp.concatenate([center, energy, centered.ravel(), distances.ravel(), along_field])


def _updated_tally(
    chains: Chains,
    observables: Float[Array, "chains observables"],
    forces: Float[Array, "chains atoms 3"],
    outcomes: Outcome,
    part_weights: Float[Array, "2"],
) -> _Tally:
    """The tally with one more iteration, which has `part_weights` in the two parts that count."""
    deviations = observables - chains.start_observables
    net_forces = jnp.abs(forces.sum(axis=1))  # (chain, xyz)
    feels_net_force = net_forces > _NO_NET_FORCE * jnp.abs(forces).sum(axis=(1, 2)).max()

    def zero_in_new_round(total: Array) -> Array:
        return jnp.where(chains.iteration == 0, jnp.zeros_like(total), total)

    def add_outcome(total: Array, outcome: Array) -> Array:
        return total + part_weights.sum() * outcome.astype(float)

    tally = jax.tree.map(zero_in_new_round, chains.tally)
    powers = jnp.stack([deviations, deviations**2])  # (power, chain, observable)
    return _Tally(
        moments=tally.moments + powers[:, None] * part_weights[:, None, None],
        outcomes=jax.tree.map(add_outcome, tally.outcomes, outcomes),
        has_net_force=tally.has_net_force | feels_net_force.any(axis=0),
    )


def _counted(chains: Chains, iterations_per_draw: Array) -> Chains:
    """The chains at their next iteration. If that begins a new round, they have a new report."""
    left_range = chains.tally.outcomes.left_range.mean() / (2 * _DRAWS)
    round_has_ended = chains.iteration + 1 == 3 * _DRAWS * iterations_per_draw
    report = Report(
        variance_ratio=_variance_ratio(chains.tally),
        left_range=left_range,
        steps=_steps_after_this_round(chains),
    )
    in_next_round = (chains.round + 1, 0 * chains.iteration, report)
    in_this_round = (chains.round, chains.iteration + 1, chains.report)
    round_number, iteration, report = jax.tree.map(
        partial(jnp.where, round_has_ended), in_next_round, in_this_round
    )
    return chains._replace(round=round_number, iteration=iteration, report=report)


def _variance_ratio(tally: _Tally) -> Scalar:
    """The `variance_ratio` of a `Report`, which is infinite if a chain is stuck."""
    # Each part of each chain counts as a sequence of its own: the axes are (sequence, observable).
    n_observables = tally.moments.shape[-1]
    means, mean_squares = tally.moments.reshape(2, -1, n_observables) / _DRAWS
    between = means.var(axis=0, ddof=1)
    within = (mean_squares - means**2).mean(axis=0).clip(0.0)
    ratios = between / (within + _NO_VARIANCE)

    worst_internal = ratios[_NOT_CENTER].max()
    worst_of_center = jnp.where(tally.has_net_force, ratios[_CENTER], 0.0).max()
    worst = jnp.maximum(worst_internal, worst_of_center)
    is_stuck = tally.outcomes.acceptance.min() < _STUCK_ACCEPTANCE * 2 * _DRAWS
    return jnp.where(is_stuck, jnp.inf, worst)


def _chains_and_block_size(model: AbstractModel, samples: int) -> tuple[int, int]:
    """The number of chains, and how many are vectorised together. All blocks are full."""
    needed = max(samples, _FEWEST_CHAINS)
    largest_block = model.batch_size or (_CPU_BLOCK if jax.default_backend() == "cpu" else needed)
    n_blocks = math.ceil(needed / largest_block)
    block_size = math.ceil(needed / n_blocks)
    return n_blocks * block_size, block_size


def _thermal_speed(model: AbstractModel, temperature: Scalar) -> Scalar:
    """sqrt(kT/m), for the lightest atom."""
    return jnp.sqrt(units.kelvin * temperature / model.masses.min())
