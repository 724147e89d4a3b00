"""The second stage: the motion of the centre of mass mixes the states of a molecule at rest.

With the screened dipole d, the total mass M and the momentum P across the field,

    H = H_rest + P^2 / 2M - P . (B x d) / M

The last term is the motional Stark effect, and joins neighbouring projections. The states of one
projection form a "channel", so H is block tridiagonal in the channels:

- A neutral molecule keeps its pseudomomentum P. All projections form one block.
- An ion's P is an oscillator of the cyclotron frequency |q| B / M. A step up in the projection is
  a step up in its Landau level, or down if the charge is negative. Each wanted projection has a
  block of its own, with a few channels to either side.

This stage knows the molecule only through the records of `rest_states`.
"""

import dataclasses
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxmag.aliases import Real
from jaxmag.checks import namespace
from jaxmag.rovibrational.arrays import eigh, maximum_overlap
from jaxmag.rovibrational.rest_states import LevelTable, RestStates, running_count
from jaxmag.rovibrational.transitions import Pairs, Transitions, allowed_pairs, in_released_order

# B0. Far below it, the Landau ladder is given the spacing of this field. Its roots of the field
# then have finite derivatives, and rounding does not mix its rungs. No level moves by 1e-12 cm-1.
_WEAKEST_LADDER = 1e-6


class Motion(NamedTuple):
    """The centre of mass: `across` is a neutral molecule's P, and `landau` an ion's level."""

    mass: Real
    field: Real
    charge: Real
    across: Real
    landau: Real

    @property
    def kinetic_energy(self) -> Real:
        """P^2 / 2M, for a neutral molecule or an ion."""
        cyclotron_frequency = namespace(self).abs(self.charge) * self.field / self.mass
        return self.across**2 / (2 * self.mass) + cyclotron_frequency * (self.landau + 0.5)


@dataclasses.dataclass(frozen=True)
class Mixing:
    """How many channels below and above a level's own are mixed into it, and whether the molecule
    is a neutral one that `is_moving`. With no channels, the molecule stays at rest.
    """

    below: int = 0
    above: int = 0
    is_moving: bool = False

    @property
    def is_coupled(self) -> bool:
        return self.below + self.above > 0


class CoupledLevels(NamedTuple):
    """For each level of a `LevelTable`: its energy less the `Motion.kinetic_energy`, and the energy
    and `expectations` of the state at rest from which it comes. The `transitions` may be None.
    """

    energies: Real
    rest_energies: Real
    expectations: Real
    transitions: Transitions | None


class _Channels(NamedTuple):
    """The layout of each block. Channel c of block b has the projection of index b + c."""

    n_blocks: int
    sizes: list[int]  # the states of each channel
    kinetic: Real  # (channels,): P^2 / 2M, less that of the level itself
    velocities: Real  # (channels - 1,): the element of P / M between a channel and the next
    orbit_radii: Real | None  # (channels - 1,): that of an ion's dipole B x P / B^2


def solve_levels(
    table: LevelTable,
    states_at_rest: Callable[[range], RestStates],
    motion: Motion,
    mixing: Mixing,
    *,
    with_lines: bool,
    batch: int,
) -> CoupledLevels:
    """The levels of `table`, from a function that gives the states at rest for a range of M.

    It is asked for about `batch` projections at a time, which bounds the memory.
    """
    lowest = int(table.projections.min())
    stop = int(table.projections.max()) + 1
    n_batches = 1 if mixing.is_moving else -(-(stop - lowest) // batch)
    edges = np.linspace(lowest, stop, n_batches + 1).round().astype(int).tolist()

    indices = []
    parts = []
    for first, last in itertools.pairwise(edges):
        # A line from the last projection ends in the first one of the next batch.
        solved = range(first, min(last + with_lines, stop))
        rest = states_at_rest(range(solved.start - mixing.below, solved.stop + mixing.above))
        own = np.flatnonzero((table.projections >= first) & (table.projections < last))
        pairs = allowed_pairs(table, range(first, last), mixing.is_moving) if with_lines else None
        indices.append(own)
        parts.append(_solve_batch(table, rest, motion, mixing, solved, own, pairs))

    xp = namespace(parts)
    order = np.argsort(np.concatenate(indices))
    transitions = [part.transitions for part in parts if part.transitions is not None]
    return CoupledLevels(
        energies=xp.concatenate([part.energies for part in parts])[order],
        rest_energies=xp.concatenate([part.rest_energies for part in parts])[order],
        expectations=xp.concatenate([part.expectations for part in parts])[order],
        transitions=in_released_order(transitions) if with_lines else None,
    )


def _solve_batch(
    table: LevelTable,
    rest: RestStates,
    motion: Motion,
    mixing: Mixing,
    solved: range,
    own: np.ndarray,
    pairs: Pairs | None,
) -> CoupledLevels:
    """Solve the projections of `solved`, and return the levels `own` and the lines `pairs`."""
    sectors = table.sectors
    rest_index = table.projections - solved.start + mixing.below
    if mixing.is_moving:
        channels = _channels_of_a_neutral(rest, motion)
        blocks = np.zeros_like(sectors)
        slots = running_count(sectors)
    else:
        channels = _channels_of_an_ion(rest, motion, mixing)
        blocks = table.projections - solved.start
        slots = table.slots

    if mixing.is_coupled:
        # The row of each level's state at rest in its block, with the axes (block, sector, slot).
        present = np.flatnonzero((rest_index >= mixing.below) & (table.projections < solved.stop))
        offsets = np.cumsum([0, *channels.sizes])
        rows = np.full((channels.n_blocks, len(table.partners), slots[present].max() + 1), -1)
        own_rows = offsets[(rest_index - blocks)[present]] + table.slots[present]
        rows[blocks[present], sectors[present], slots[present]] = own_rows
        energies, waves = _diagonalize(rest, channels, rows)
    else:
        energies, waves = rest.energies, None

    transitions = None
    if pairs is not None:
        raising, axial = rest.dipole_raising, rest.dipole_axial
        if waves is not None:
            raising = _raising_dipoles(rest, channels, waves)
            axial = _axial_dipoles(rest, channels, waves, table.partners)
        assert raising is not None and axial is not None
        transitions = _transitions(pairs, raising, axial, blocks, sectors, slots)

    at_rest = rest_index[own], sectors[own], table.slots[own]
    return CoupledLevels(
        energies=energies[blocks[own], sectors[own], slots[own]],
        rest_energies=rest.energies[at_rest],
        expectations=rest.expectations[at_rest],
        transitions=transitions,
    )


def _channels_of_a_neutral(rest: RestStates, motion: Motion) -> _Channels:
    n_channels = len(rest.energies)
    return _Channels(
        n_blocks=1,
        sizes=list(rest.n_coupled),
        kinetic=np.zeros(n_channels),
        velocities=motion.across / motion.mass * np.ones(n_channels - 1),
        orbit_radii=None,
    )


def _channels_of_an_ion(rest: RestStates, motion: Motion, mixing: Mixing) -> _Channels:
    """The ladder of the Landau levels. It ends at level 0, and vanishes with the charge."""
    xp = namespace(motion)
    steps = np.arange(-mixing.below, mixing.above + 1)
    field = motion.field + _WEAKEST_LADDER * xp.exp(-((motion.field / _WEAKEST_LADDER) ** 2))
    landau = motion.landau + xp.where(motion.charge < 0.0, -1.0, 1.0) * steps

    squares = 2.0 * xp.abs(motion.charge) * field * xp.maximum(landau[1:], landau[:-1])
    momenta = xp.where(squares > 0.0, xp.sqrt(xp.where(squares > 0.0, squares, 1.0)), 0.0)
    sizes = [max(rest.n_coupled) if abs(step) == 1 else rest.n_distant for step in steps]
    signed_frequency = motion.charge * field / motion.mass
    return _Channels(
        n_blocks=len(rest.energies) - len(steps) + 1,
        sizes=sizes,
        kinetic=signed_frequency * steps,
        velocities=momenta / motion.mass,
        orbit_radii=momenta / field,
    )


def _within(operator: Real, channels: _Channels, row: int, column: int, n_blocks: int) -> Real:
    """The part of an operator at rest from the channel `column` to one as large as `row`."""
    blocks = slice(column, column + n_blocks)
    return operator[blocks, :, : channels.sizes[row], : channels.sizes[column]]


def _diagonalize(
    rest: RestStates, channels: _Channels, rows: np.ndarray
) -> tuple[Real, list[Real]]:
    """The eigenstates that overlap most with the states at rest in `rows`, where -1 means none.

    The energies have the axes (block, sector, slot). The waves have one entry for each channel,
    with the axes (block, sector, state, slot).
    """
    assert rest.motional is not None
    xp = namespace(rest, channels)
    n_blocks = channels.n_blocks
    offsets = np.cumsum([0, *channels.sizes]).tolist()
    size = offsets[-1]

    diagonal = []
    for channel, n_states in enumerate(channels.sizes):
        at_rest = rest.energies[channel : channel + n_blocks, :, :n_states]
        diagonal.append(at_rest + channels.kinetic[channel])

    strips = [xp.zeros((*rows.shape[:2], channels.sizes[0], size))]
    for channel in range(len(channels.sizes) - 1):
        motional = _within(rest.motional, channels, channel + 1, channel, n_blocks)
        margins = [(0, 0), (0, 0), (0, 0), (offsets[channel], size - offsets[channel + 1])]
        strips.append(xp.pad(-channels.velocities[channel] / 2 * motional, margins))
    stark = xp.concatenate(strips, axis=2)  # below the diagonal

    hamiltonians = xp.concatenate(diagonal, axis=2)[..., None] * np.eye(size) + stark + stark.mT
    energies, vectors = eigh(hamiltonians)

    overlaps = xp.take_along_axis(vectors, rows.clip(min=0)[..., None], axis=2)
    chosen = maximum_overlap(overlaps**2, rows >= 0)
    waves = xp.take_along_axis(vectors, chosen[:, :, None], axis=3)
    return xp.take_along_axis(energies, chosen, axis=2), xp.split(waves, offsets[1:-1], axis=2)


def _raising_dipoles(rest: RestStates, channels: _Channels, waves: list[Real]) -> Real:
    """<i| mu_x + i mu_y |j>, with the axes (block of j, sector, slot of i, slot of j)."""
    assert rest.dipole_raising is not None
    terms = []
    if channels.orbit_radii is None:  # a neutral molecule: to the next channel of the one block
        for channel in range(len(waves) - 1):
            dipole = _within(rest.dipole_raising, channels, channel + 1, channel, 1)
            terms.append(waves[channel + 1].mT @ dipole @ waves[channel])
        return sum(terms[1:], terms[0])

    for channel, wave in enumerate(waves):  # an ion: to the same channel of the next block
        dipole = _within(rest.dipole_raising, channels, channel, channel, channels.n_blocks - 1)
        terms.append(wave[1:].mT @ dipole @ wave[:-1])
    # The charge on its cyclotron orbit changes the Landau level, and keeps the state at rest.
    for channel in range(len(waves) - 1):
        shared = min(channels.sizes[channel : channel + 2])
        overlaps = waves[channel][1:, :, :shared].mT @ waves[channel + 1][:-1, :, :shared]
        terms.append(-channels.orbit_radii[channel] * overlaps)
    return sum(terms[1:], terms[0])


def _axial_dipoles(
    rest: RestStates, channels: _Channels, waves: list[Real], partners: tuple[int, ...]
) -> Real:
    """<i| mu_z |j>, with the axes (block, sector of j, slot of i, slot of j)."""
    assert rest.dipole_axial is not None
    terms = []
    for channel, wave in enumerate(waves):
        dipole = _within(rest.dipole_axial, channels, channel, channel, channels.n_blocks)
        terms.append(wave[:, np.array(partners)].mT @ dipole @ wave)
    return sum(terms[1:], terms[0])


def _transitions(
    pairs: Pairs,
    raising: Real,
    axial: Real,
    blocks: np.ndarray,
    sectors: np.ndarray,
    slots: np.ndarray,
) -> Transitions:
    """The strengths of `pairs`, circular ones first. The last three arrays are by level."""
    xp = namespace(raising, axial)

    def elements(dipoles: Real, chosen: Real) -> Real:
        bra = pairs.bra[chosen]
        ket = pairs.ket[chosen]
        if len(ket) == 0:
            return np.zeros(0)
        return dipoles[blocks[ket], sectors[ket], slots[bra], slots[ket]]

    circular = elements(raising, pairs.is_circular) ** 2 / 2
    linear = elements(axial, ~pairs.is_circular) ** 2
    return Transitions(pairs, xp.concatenate([circular, linear]))
