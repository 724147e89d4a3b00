"""Markov chains at one field, run in ever longer rounds until they have forgotten where they were."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxmag import units
from jaxmag.aliases import Field, Real, Scalar
from jaxmag.models.interface import AbstractModel, field_direction
from jaxmag.simulation.ensembles.moves import (
    TRAVEL_NOISE,
    TURN_NOISE,
    Outcome,
    Rotors,
    Walker,
    center_of,
    travel,
    turn,
    twist,
)

_DRAWS = 32  # in each third of a round: the first adapts the step, and the other two are compared
_LENGTH = 8  # Verlet steps in a trajectory of the first round
_ACCEPTANCE = 0.8
_FIRST_MOVE = 0.05  # bohr: how far the lightest atom goes in the first step that is tried
_LONGEST_MOVE = 10.0
_FEWEST_CHAINS = 16  # to compare
_BLOCK = 64  # chains that are vectorised together
_ANCHORS = 8  # atoms whose distances to all the others are watched
_ROUND_OFF = 1e-16  # a variance, in bohr^2 or (kT)^2

FIRST_ROUND = 3 * _DRAWS * _LENGTH  # steps
MAX_MEMORY = 0.4


class Report(NamedTuple):
    """How a round went.

    `memory` is the variance between the chains' means over that within a chain, for the worst
    quantity. It estimates the autocorrelation time as a share of a third of the round. `stopped` is
    the share of trajectories that reached the end of the model's range, and `steps` counts each
    chain's steps in all rounds.
    """

    memory: Array
    stopped: Array
    steps: Array


class _Tally(NamedTuple):
    """Sums over the draws of a round. `moments` has the axes (power, third, chain, quantity)."""

    moments: Array
    outcomes: Outcome
    pulled: Array  # the axes along which there was a net force


def _watched(
    model: AbstractModel, field: Array, temperature: Array, walker: Walker
) -> Float[Array, " quantities"]:
    """The centre of mass, the energy and, unless atoms may diffuse through a cell, the shape and
    orientation.
    """
    center = center_of(model, walker.positions)
    energy = walker.evaluation.energy[None] / (units.kelvin * temperature)
    if model.cell is not None:
        return jnp.concatenate([center, energy])
    arms = walker.positions - center
    distances = jnp.linalg.norm(arms[:, None] - arms[:_ANCHORS], axis=-1)
    heights = jnp.abs((arms * field_direction(field)).sum(axis=-1))
    return jnp.concatenate([center, energy, arms.ravel(), distances.ravel(), heights])


def _memory(tally: _Tally) -> Scalar:
    means, squares = tally.moments.reshape(2, -1, tally.moments.shape[-1]) / _DRAWS
    ratios = means.var(axis=0, ddof=1) / ((squares - means**2).mean(axis=0).clip(0.0) + _ROUND_OFF)
    worst = jnp.maximum(ratios[3:].max(), jnp.where(tally.pulled, ratios[:3], 0.0).max())
    stuck = tally.outcomes.chance.min() < 0.1 * 2 * _DRAWS
    return jnp.where(stuck, jnp.inf, worst)


def _layout(model: AbstractModel, samples: int) -> tuple[int, int]:
    """The number of chains, and how many of them are vectorised together."""
    chains = max(samples, _FEWEST_CHAINS)
    blocks = math.ceil(
        chains / (model.batch_size or (_BLOCK if jax.default_backend() == "cpu" else chains))
    )
    size = math.ceil(chains / blocks)
    return blocks * size, size


def _each(function: Callable, size: int, *arguments: PyTree) -> PyTree:
    return lax.map(lambda one: function(*one), arguments, batch_size=size if size > 1 else None)


class Chains(NamedTuple):
    """All chains at one field, in an `iteration` of round `number`.

    Each round is twice as long as the last.
    """

    walkers: Walker
    origin: Array  # what `_watched` gave at the start
    step: Array
    number: Array
    iteration: Array
    tally: _Tally
    report: Report
    rotors: Rotors | None


def _speed(model: AbstractModel, temperature: Scalar) -> Scalar:
    return jnp.sqrt(units.kelvin * temperature / model.masses.min())


def first_chains(
    model: AbstractModel,
    field: Field,
    temperature: Scalar,
    start: Walker,
    samples: int,
    rotors: Rotors | None,
) -> Chains:
    chains, origin, zero = (
        _layout(model, samples)[0],
        _watched(model, field, temperature, start),
        jnp.zeros((), int),
    )
    walkers = jax.tree.map(lambda x: jnp.broadcast_to(x, (chains, *jnp.shape(x))), start)
    tally = _Tally(
        jnp.zeros((2, 2, chains, origin.size)), Outcome(*jnp.zeros((2, chains))), jnp.zeros(3, bool)
    )
    report = Report(jnp.full((), jnp.inf, float), jnp.zeros(()), zero)
    return Chains(
        walkers, origin, _FIRST_MOVE / _speed(model, temperature), zero, zero, tally, report, rotors
    )


def unfinished(chains: Chains, max_steps: Real) -> Array:
    report = chains.report
    return ~(report.memory <= MAX_MEMORY) & (
        report.steps + (FIRST_ROUND << chains.number) <= max_steps
    )


def advance(
    model: AbstractModel,
    field: Field,
    temperature: Scalar,
    key: PRNGKeyArray,
    chains: Chains,
    max_steps: Real,
    most: Real,
) -> tuple[Chains, Array]:
    """The chains once they have finished, or after `most` iterations; and whether they have more to
    do.
    """
    count, size = _layout(model, len(chains.walkers.positions))
    rotors, turns = chains.rotors, 2 if chains.rotors is None else 3
    shape = (count, turns * TURN_NOISE + TRAVEL_NOISE + chains.walkers.positions[0].size)

    def move(step: Array, length: Array, walker: Walker, noise: Array) -> tuple[Walker, Outcome]:
        own = noise[: turns * TURN_NOISE].reshape(turns, TURN_NOISE)
        if len(model.masses) > 1 and model.cell is None:
            walker = lax.fori_loop(
                0, 2, lambda i, old: turn(model, field, temperature, i == 0, old, own[i]), walker
            )
        if rotors is not None:
            walker = twist(model, field, temperature, rotors, walker, own[2])
        return travel(model, field, temperature, step, length, walker, noise[own.size :])

    def iterate(chains: Chains) -> Chains:
        # Longer trajectories serve soft modes, and more of them serve barriers.
        walkers, origin, step, number, index, tally, report, _ = chains
        length, repeats = _LENGTH << (number + 1) // 2, 1 << number // 2
        noise = jax.random.normal(
            jax.random.fold_in(key, report.steps // _LENGTH + index), shape, float
        )
        walkers, outcomes = _each(partial(move, step, length), size, walkers, noise)
        third = index // (_DRAWS * repeats)
        gain = jnp.where(third == 0, 3.0 / (1.0 + index.astype(float) / 4.0), 0.0)
        step *= jnp.exp(gain * (outcomes.chance.mean() - _ACCEPTANCE))

        weights = (third == jnp.arange(1, 3)).astype(float) / repeats.astype(float)
        values, forces = (
            jax.vmap(partial(_watched, model, field, temperature))(walkers) - origin,
            walkers.evaluation.forces,
        )
        net = jnp.abs(forces.sum(axis=1)) > 1e-6 * jnp.abs(forces).sum(axis=(1, 2)).max()
        tally = jax.tree.map(lambda x: jnp.where(index == 0, jnp.zeros_like(x), x), tally)
        tally = _Tally(
            tally.moments + jnp.stack([values, values**2])[:, None] * weights[:, None, None],
            jax.tree.map(
                lambda total, new: total + weights.sum() * new.astype(float),
                tally.outcomes,
                outcomes,
            ),
            tally.pulled | net.any(axis=0),
        )
        stopped, last = (
            tally.outcomes.stopped.mean() / (2 * _DRAWS),
            index + 1 == 3 * _DRAWS * repeats,
        )
        ended = (
            number + 1,
            0 * index,
            Report(_memory(tally), stopped, report.steps + (FIRST_ROUND << number)),
        )
        number, index, report = jax.tree.map(
            partial(jnp.where, last), ended, (number, index + 1, report)
        )
        step = jnp.minimum(step, _LONGEST_MOVE / _speed(model, temperature))
        return Chains(walkers, origin, step, number, index, tally, report, rotors)

    def goes_on(state: tuple[Chains, Array]) -> Array:
        return unfinished(state[0], max_steps) & (state[1] > 0)

    chains = lax.while_loop(
        goes_on, lambda state: (iterate(state[0]), state[1] - 1), (chains, jnp.asarray(most))
    )[0]
    return chains, unfinished(chains, max_steps)


def last_positions(
    model: AbstractModel, chains: Chains, samples: int
) -> Float[Array, "samples atoms 3"]:
    positions = chains.walkers.positions[:samples]
    return (
        positions
        - jnp.where(chains.tally.pulled, 0.0, center_of(model, positions) - chains.origin[:3])[
            :, None
        ]
    )
