"""The levels in one basis: first those of a molecule at rest, and then their mixing by the centre
of mass.

A channel has a slot for each v and each of its lowest few J. Slots beyond the highest J asked for
are left idle.
"""

from typing import NamedTuple

import numpy as np

from jaxmag.aliases import Real
from jaxmag.checks import namespace
from jaxmag.rovibrational.basis import Harmonics, Operators, Sizes, between, harmonics, operators
from jaxmag.rovibrational.linear_algebra import assigned, constant, eigh
from jaxmag.rovibrational.sampling import Values

_WEAKEST = 1e-14  # B0, added under roots of the field so that their derivatives are finite at zero


class Wanted(NamedTuple):
    """What sets the shapes of the result."""

    vibrations: int
    rotations: int
    landau: int
    moving: bool
    at_rest: bool  # known to be neutral and not `moving`, or to be in no field
    dipoles: bool

    @property
    def labels(self) -> np.ndarray:
        """v, J and M of each level, as three rows."""
        rotor = [(j, m) for j in range(self.rotations + 1) for m in range(-j, j + 1)]
        return np.array([(v, *each) for v in range(self.vibrations) for each in rotor]).T

    @property
    def ranks(self) -> int:
        """The slots for each v in a channel."""
        return self.rotations // 2 + 1


class Motion(NamedTuple):
    masses: Real
    field: Real
    charge: Real
    across: Real


class States(NamedTuple):
    """By the `labels`. The dipoles <i|mu_x + i mu_y|j> and <i|mu_z|j> hold for the pairs that
    symmetry allows.
    """

    energies: Real
    wall_errors: Real  # (2, levels)
    dipoles: tuple[Real, Real] | None


def states(samples: Values, motion: Motion, walls: Real, sizes: Sizes, wanted: Wanted) -> States:
    xp, spread = namespace(samples, motion, walls), 0 if wanted.at_rest else sizes.neighbours
    basis = harmonics(wanted.rotations + spread, sizes.harmonics, sizes.angles)
    terms = operators(samples, motion.masses, walls, sizes, basis.cosines, *wanted[:2])
    y, own = basis.values[:-1], slice(spread, spread + 2 * wanted.rotations + 1)
    squares = (basis.degrees * (basis.degrees + 1.0))[:-1, :, None, :, None, None] * np.eye(
        sizes.harmonics
    )[:, None]
    hamiltonians = between(y, terms.radial, y) + basis.m[:-1, None, None, None] * between(
        y, terms.zeeman, y
    )
    energies, vectors = eigh(
        hamiltonians + (terms.centrifugal[:, None, :, None] * squares).reshape(hamiltonians.shape)
    )

    used = np.tile(basis.degrees[own, :, : wanted.ranks] <= wanted.rotations, wanted.vibrations)
    slots = assigned(
        (_guesses(constant(terms), basis, own, wanted) @ constant(vectors[own])) ** 2
        * used[..., None]
    )
    steps, kinetic = _centre_of_mass(motion, len(y) if wanted.moving else 2 * spread + 1, wanted)
    if wanted.at_rest:
        found = xp.take_along_axis(energies, slots, -1) + kinetic[0]
        waves = xp.take_along_axis(vectors, slots[:, :, None], -1)[:, :, None]
    else:
        stark = vectors[1:].mT @ between(y[1:], terms.stark, y[:-1]) @ vectors[:-1]
        if wanted.moving:  # all m are one block
            slots = slots + vectors.shape[-1] * np.arange(len(y))[own, None, None]
            slots, used = (
                slots.swapaxes(0, 1).reshape(1, 2, -1),
                used.swapaxes(0, 1).reshape(1, 2, -1),
            )
        else:
            slots = slots + vectors.shape[-1] * spread
        found, waves = _mixed(energies, vectors, stark, steps, kinetic, slots, used, sizes)

    v, j, m = wanted.labels
    block, parity, slot = m + wanted.rotations, (j - m) % 2, v * wanted.ranks + (j - abs(m)) // 2
    if wanted.moving and not wanted.at_rest:
        block, slot = 0 * block, block * wanted.vibrations * wanted.ranks + slot
    each = waves[block, parity, :, :, slot]  # (levels, channels, functions)
    at_walls = terms.wall_slopes @ each.reshape(*each.shape[:2], sizes.radial, -1)
    dipoles = None
    if wanted.dipoles:
        images = _dipoles(terms, basis, waves, steps / (motion.field + _WEAKEST), wanted)
        dipoles = tuple(
            each.reshape(len(v), -1) @ x[block, parity, :, :, slot].reshape(len(v), -1).T
            for x in images
        )
    return States(
        terms.floor + found[block, parity, slot], (at_walls**2).sum(axis=(1, 3)).T, dipoles
    )  # type: ignore[arg-type]


def _guesses(terms: Operators, basis: Harmonics, own: slice, wanted: Wanted) -> Real:
    """A wave function for each slot, in which the vibration follows the angle.

    The levels are named after these.
    """
    xp, y, degrees = namespace(terms), basis.values[own], basis.degrees[own]
    j = np.arange(wanted.rotations + 1.0)[:, None, None, None]
    curves, radial = (
        x[..., : wanted.vibrations] for x in eigh(terms.radial + j * (j + 1) * terms.centrifugal)
    )
    flips = xp.where((radial[:, 1:] * radial[:, :-1]).sum(axis=2, keepdims=True) < 0.0, -1.0, 1.0)
    radial = xp.concatenate(
        [radial[:, :1], radial[:, 1:] * xp.cumprod(flips, axis=1)], axis=1
    )  # (J, cosine, radial, v)

    constants = (radial[0] * (terms.centrifugal @ radial[0])).sum(axis=1).mean(axis=0)
    free = (
        constants[:, None, None]
        * (degrees * (degrees + 1.0))[:, :, None, None]
        * np.eye(y.shape[-1])
    )
    y = y[:, :, None]
    # (m, parity, v, cosine, rank)
    angular = y @ eigh(free + y.mT * curves[0].T[:, None] @ y)[1][..., : wanted.ranks]
    chosen = radial[degrees[..., : wanted.ranks].clip(max=wanted.rotations)].transpose(
        0, 1, 5, 2, 4, 3
    )
    guesses = chosen * angular.mT[..., None, :] @ y[:, :, None]
    return guesses.reshape(*degrees.shape[:2], wanted.vibrations * wanted.ranks, -1)


def _centre_of_mass(motion: Motion, channels: int, wanted: Wanted) -> tuple[Real, Real]:
    """P between the neighbouring channels of a block, and P^2 / 2M in each.

    An ion's channel with one more m is one Landau level higher, or lower if its charge is negative.
    """
    xp, mass = namespace(motion), motion.masses.sum()
    if wanted.moving:
        return motion.across * np.ones(channels - 1), motion.across**2 / (2 * mass) * np.ones(
            channels
        )
    n = wanted.landau + xp.where(motion.charge < 0.0, -1.0, 1.0) * (
        np.arange(channels) - channels // 2
    )
    rates = 2.0 * xp.abs(motion.charge) * (motion.field + _WEAKEST) * xp.maximum(n[1:], n[:-1])
    steps = xp.where(rates > 0.0, xp.sqrt(xp.where(rates > 0.0, rates, 1.0)), 0.0)
    return steps, xp.abs(motion.charge) * motion.field * (n + 0.5) / mass


def _mixed(
    energies: Real,
    vectors: Real,
    stark: Real,
    steps: Real,
    kinetic: Real,
    slots: Real,
    used: np.ndarray,
    sizes: Sizes,
) -> tuple[Real, Real]:
    """The energies and the waves (block, parity, channel, function, slot), from the states at rest
    that matter most.

    Channel c of block b has m number b + c. `slots` counts through all states of a block's
    channels.
    """
    xp, (blocks, _, count), channels, size = (
        namespace(energies, steps),
        slots.shape,
        len(kinetic),
        vectors.shape[-1],
    )
    levels = (
        xp.stack([energies[c : c + blocks] for c in range(channels)], axis=2) + kinetic[:, None]
    )
    levels = levels.reshape(blocks, 2, -1)
    importance = _importance(*constant((levels, stark, steps)), slots, used, sizes.neighbours)
    kept = xp.argsort(-importance, axis=-1)[
        ..., : count + sizes.mixed * int(used.sum(axis=-1).max())
    ]

    channel, state = kept // size, kept % size
    m, parity = np.arange(blocks)[:, None, None] + channel, np.arange(2)[:, None]
    lower = (
        xp.minimum(m, len(stark) - 1)[..., None, :],
        parity[..., None],
        state[..., None],
        state[..., None, :],
    )
    coupling = (
        stark[lower]
        * xp.append(steps, 0.0)[channel][..., None, :]
        * (channel[..., None] == channel[..., None, :] + 1)
    )
    diagonal = xp.take_along_axis(levels, kept, -1)[..., None] * np.eye(kept.shape[-1])
    values, mixtures = eigh(diagonal + coupling + coupling.mT)
    chosen = assigned(mixtures[..., :count, :] ** 2 * used[..., None])
    mixtures = xp.take_along_axis(mixtures, chosen[:, :, None], -1)[:, :, None]
    parts = mixtures * (channel[:, :, None] == np.arange(channels)[:, None])[..., None]
    return xp.take_along_axis(values, chosen, -1), vectors[m, parity, :, state].mT[
        :, :, None
    ] @ parts


def _importance(
    levels: Real, stark: Real, steps: Real, slots: Real, used: np.ndarray, orders: int
) -> Real:
    """Each state's largest amplitude in any level, by perturbation theory.

    The slots' own come first, in order.
    """
    xp, (blocks, _, count), size = namespace(levels, steps), slots.shape, stark.shape[-1]
    own = np.arange(levels.shape[-1])[:, None] == slots[:, :, None]
    gaps = (levels[..., None] - xp.take_along_axis(levels, slots, -1)[:, :, None]).reshape(
        blocks, 2, -1, size, count
    )
    amplitudes, strengths = 1.0 * (own & used[:, :, None]).reshape(gaps.shape), xp.abs(stark)
    for _ in range(orders):
        pushes = [0.0] * gaps.shape[2]
        for c, step in enumerate(xp.abs(steps)):
            pushes[c + 1] += step * (strengths[c : c + blocks] @ amplitudes[:, :, c])
            pushes[c] += step * (strengths[c : c + blocks].mT @ amplitudes[:, :, c + 1])
        push = xp.stack(pushes, axis=2)
        amplitudes = xp.maximum(amplitudes, push / xp.sqrt(gaps**2 + push**2 + 1e-300))
    return xp.maximum(amplitudes.reshape(own.shape), own * (count + 1.0 - np.arange(count))).max(
        axis=-1
    )


def _dipoles(
    terms: Operators, basis: Harmonics, waves: Real, radii: Real, wanted: Wanted
) -> tuple[Real, Real]:
    """The waves times mu_x + i mu_y, laid out as those of the next higher m, and times mu_z."""
    assert terms.dipoles is not None
    xp, y, (blocks, _, channels, _, _) = namespace(terms, waves), basis.values, waves.shape
    raised, along = (
        xp.stack([matrices[c : c + blocks] @ waves[:, :, c] for c in range(channels)], axis=2)
        for matrices in (
            between(y[1:], terms.dipoles[0], y[:-1]),
            between(y[:, ::-1], terms.dipoles[1], y),
        )
    )
    nothing = xp.zeros_like(waves[:, :, :1])
    if wanted.at_rest:
        return raised, along
    if wanted.moving:
        return xp.concatenate([nothing, raised[:, :, :-1]], axis=2), along
    # The charge of an ion's centre of mass, on its cyclotron orbit, adds B x P / B^2.
    return raised - xp.concatenate([radii[:, None, None] * waves[:, :, 1:], nothing], axis=2), along
