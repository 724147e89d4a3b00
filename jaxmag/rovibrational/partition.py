"""The partition function of all bound levels of a diatomic, whichever of them were asked for.

It needs far more levels than the lines do, but only to 1%. So the trace of exp(-H / kT) is split:

- Over low v and l it is taken with the eigenstates of the Hamiltonian at rest, in a small basis.
  That holds the libration of a cold molecule in a strong field.
- Over the rest, the molecule rotates so fast that its angle can be treated classically (the
  infinite-order sudden approximation). High l are summed by a quadrature.

Without a field both parts are exact. The motion of the centre of mass is then put in through the
levels that were asked for.
"""

import math
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxmag import units
from jaxmag.aliases import Numbers, Real
from jaxmag.checks import is_traced, namespace
from jaxmag.rovibrational.angular import even_legendre, gauss_angles, multipoles
from jaxmag.rovibrational.arrays import compiled_if_traced, constant, eigh, known, sum_into_bins
from jaxmag.rovibrational.hamiltonian import (
    Basis,
    Blocks,
    Terms,
    batch_size,
    hamiltonians,
    terms_of,
)
from jaxmag.rovibrational.multiplets import GROWTH
from jaxmag.rovibrational.problem import Problem, guarded
from jaxmag.rovibrational.radial import Grid, RadialStates, radial_states
from jaxmag.rovibrational.reach import Box, Demands, highest_rotation
from jaxmag.rovibrational.sampling import USUAL_ANGLES, Samples
from jaxmag.rovibrational.solving import libration_of

_COLDEST = 1e-6  # kelvin, which stands for 0
_LEAST_HOTTEST = 1000.0  # kelvin: the sum holds up to this at least, for tables of it

# All of these are tuned for 0.3%.
_HEADROOM = 12.0  # kT above the lowest level, up to which levels are counted
_LEAST_HEADROOM = 4.5  # kT, which a grid of fixed size must resolve
_SHORTFALL = 0.002  # of the well's depth, within which the levels at dissociation may be cut off
_TAIL = 7.0
_SPARE_POINTS = 12
_HIDDEN_POINTS = 80
_QUANTUM_VIBRATIONS = 3
_BUFFER_VIBRATIONS = 2  # in the basis beyond those that are counted
_MULTIPOLES = 5
_SUDDEN_ANGLES = 12
_ROTATION_NODES = 24  # for each parity of l

# hartree above the lowest level, in steps of 2.6%
_BIN_ENERGIES = np.concatenate([[0.0], np.geomspace(1e-11, 3.0, 1023)])

_UNRESOLVED = (
    "the partition function has not converged. Under jit and vmap its grid cannot grow by itself: "
    "raise refinement"
)


class DensityOfStates(eqx.Module):
    """All bound levels in bins, from which the partition function follows at other temperatures.

    Attributes:
        counts: With the weights of the nuclear spins, at fixed energies above the lowest level.
        ceiling: The energy above which the model's range shows no levels, or else infinity.
        hottest: The highest temperature that the counts serve, in kelvin.
    """

    counts: Float[Array | np.ndarray, "*fields bins"]
    ceiling: Float[Array | np.ndarray, "*fields"]
    hottest: Float[Array | np.ndarray, "*fields"]


class ThermalStates(NamedTuple):
    """Energies above the lowest and their weights, which stand for all bound levels at rest.

    `first_level` is the energy of v = J = M = 0. The rest are as in `DensityOfStates`.
    """

    energies: Real
    weights: Real
    first_level: Real
    ceiling: Real
    hottest: Real


class Populations(NamedTuple):
    """The `shares` of the molecules in each wanted level, and the sum that they are shares of.

    `doubt` estimates the relative error from leaving the other levels at rest.
    """

    shares: Real
    partition_function: Real
    counts: Real
    doubt: Real


def thermal_states(problem: Problem, spin_weights: Real, temperature: Real) -> ThermalStates:
    """The states for this temperature and all lower ones. The weights are for even and odd l."""
    kelvin = known(temperature)
    hottest = namespace(kelvin).maximum(kelvin, _LEAST_HOTTEST)
    headrooms = (_HEADROOM * units.kelvin * hottest)[None]
    box = problem.reach.box(Demands(np.zeros(1), np.ones(1), headrooms, _SHORTFALL), _TAIL)

    growth = GROWTH**problem.refinement
    n_points = _HIDDEN_POINTS if is_traced(box) else _SPARE_POINTS + float(box.n_waves)
    grid = Grid.between(box.walls, 8 * math.ceil(n_points * growth / 8))

    # The counted states end well below the basis, whose own end would push them up.
    libration = libration_of(box) * growth
    n_quantum = 2 * math.ceil(1.5 * libration + 2.0)
    n_degrees = n_quantum + 2 * math.ceil(0.5 * libration + 1.0)
    basis = Basis(n_degrees, n_multipoles=_MULTIPOLES, extra_radial=_BUFFER_VIBRATIONS)
    highest = highest_rotation(problem.reach.scan, problem.reduced_mass, box.top)
    nodes, node_weights = _high_rotations(n_quantum, highest)

    samples = problem.sampler.on_grid(grid.lengths, USUAL_ANGLES, problem.motion.field)
    rotations = nodes, node_weights
    energies, weights, first_level, lowest = _states_on_grid(
        samples, problem.masses, grid, spin_weights, box.threshold, rotations, basis, n_quantum
    )
    if is_traced(box):
        energies = guarded(energies, {_UNRESOLVED: _needed_points(box, kelvin) > len(grid.lengths)})
    ceiling = namespace(box, lowest).where(box.is_complete, np.inf, box.threshold - known(lowest))
    return ThermalStates(energies, weights, first_level, ceiling, hottest)


def _needed_points(box: Box, temperature: Real) -> Real:
    share = _LEAST_HEADROOM * units.kelvin * temperature / (box.top - box.bottom)
    return box.n_waves * namespace(share).minimum(share, 1.0) ** 0.5


def _high_rotations(first: int, highest: Real) -> tuple[Real, Real]:
    """Nodes and weights (parity, node) for the sum of (2 l + 1) f(l) from an even `first` on.

    It is the midpoint rule in t, with l = l0 + 2 (exp(g t) - 1) / g. While the nodes suffice, g is
    nearly zero, and they are the whole numbers themselves.
    """
    xp = namespace(highest)
    n_nodes = _ROTATION_NODES
    if not is_traced(highest):
        n_nodes = int(np.clip(math.ceil((highest - first) / 2), 1, _ROTATION_NODES))
    stretch = xp.maximum((highest - first) / (2 * n_nodes), 1.0)
    # In steps, so that the nodes do not move with a small change of the input.
    rate = xp.maximum(xp.ceil(8.0 * xp.log(stretch)) / 4.0, 1e-9) / n_nodes
    exponents = rate * (np.arange(n_nodes) + 0.5)
    nodes = first - 1.0 + np.arange(2)[:, None] + 2.0 * xp.expm1(exponents) / rate
    return nodes, (2.0 * nodes + 1.0) * xp.exp(exponents)


@compiled_if_traced
def _states_on_grid(
    samples: Samples,
    masses: Real,
    grid: Grid,
    spin_weights: Real,
    threshold: Real,
    high_rotations: tuple[Real, Real],
    basis: Basis,
    n_quantum: int,
) -> tuple[Real, Real, Real, Real]:
    """The first three members of `ThermalStates`, and the energy of the lowest level."""
    xp = namespace(samples, masses, grid, spin_weights, threshold, high_rotations)
    nodes, node_weights = high_rotations
    terms = terms_of(samples, masses, grid, basis.n_degrees)
    degrees = xp.concatenate([np.arange(float(basis.n_degrees)), nodes.ravel()])
    n_points = len(grid.lengths)
    radial = radial_states(grid, terms.reduced_mass, terms.reference, degrees, n_points)

    quantum_energies, quantum_weights, first_level = _quantum_part(terms, radial, basis, n_quantum)
    quantum_weights = quantum_weights * spin_weights[:, None]

    # The weights (l, n) of the states that the quantum part has not counted.
    low = np.arange(basis.n_degrees)[:, None]
    is_left = (low < n_quantum) & (np.arange(n_points) >= _QUANTUM_VIBRATIONS)
    low_weights = is_left * (2.0 * low + 1.0) * spin_weights[low % 2]
    high_weights = (node_weights * spin_weights[:, None]).reshape(-1, 1) * np.ones(n_points)
    sudden_weights = xp.concatenate([low_weights, high_weights])[..., None]
    sudden_weights = sudden_weights * gauss_angles(_SUDDEN_ANGLES).weights

    energies = xp.concatenate([quantum_energies.ravel(), _sudden_energies(terms, radial).ravel()])
    weights = xp.concatenate([quantum_weights.ravel(), sudden_weights.ravel()])
    weights = xp.where(terms.floor + energies < threshold, weights, 0.0)
    lowest = quantum_energies.min()
    excitations = xp.where(energies >= lowest, energies - lowest, 0.0)
    return excitations, weights, first_level - lowest, constant(terms.floor + lowest)


def _quantum_part(
    terms: Terms, radial: RadialStates, basis: Basis, n_quantum: int
) -> tuple[Real, Real, Real]:
    """The eigenvalues at rest (m, parity, state), the weight of each state in the low v and l, and
    the lowest eigenvalue of m = 0 and even l.
    """
    xp = namespace(terms, radial)
    n_radial = _QUANTUM_VIBRATIONS + basis.extra_radial
    projections = range(1 - n_quantum, n_quantum)
    batch = 4 * batch_size(n_radial, basis)

    energies = []
    weights = []
    for first in range(0, len(projections), batch):
        blocks = Blocks.of(radial, projections[first : first + batch], n_radial, basis, lowest=0)
        values, vectors = eigh(hamiltonians(terms, blocks))
        is_counted = (blocks.function_degrees < n_quantum) & ~blocks.is_padding
        is_counted &= blocks.function_vibrations < _QUANTUM_VIBRATIONS
        energies.append(values)
        weights.append(((1.0 * is_counted[:, :, None]) @ vectors**2)[:, :, 0])
    all_energies = xp.concatenate(energies)
    return all_energies, xp.concatenate(weights), all_energies[projections.index(0), 0, 0]


def _sudden_energies(terms: Terms, radial: RadialStates) -> Real:
    """The energies (l, n, angle) of a molecule that is held at each angle, to first order.

    The terms in alpha are left out, since they cancel for a classical rotor (Bohr and van Leeuwen).
    """
    excess = terms.electronic + terms.motional - terms.reference[:, None]
    polynomials = even_legendre(gauss_angles(_SUDDEN_ANGLES).cosines, _MULTIPOLES)
    at_angles = multipoles(excess, _MULTIPOLES) @ polynomials.T
    return radial.energies[..., None] + radial.functions.mT**2 @ at_angles


@compiled_if_traced
def populations_of(
    states: ThermalStates,
    energies: Real,
    rest_energies: Real,
    spin_weights: Real,
    temperature: Real,
) -> Populations:
    """The populations of the wanted levels, whose first is v = J = M = 0.

    The `energies` are without the kinetic energy that all share. The sum is that of these levels,
    plus what they leave of the sum at rest.
    """
    xp = namespace(states, energies, rest_energies, spin_weights, temperature)
    beta = 1.0 / (units.kelvin * xp.maximum(temperature, _COLDEST))

    # The field may put a level with M other than 0 lowest, and that may not have been asked for.
    unseen = states.first_level - (rest_energies[0] - rest_energies.min())
    unseen = xp.where(unseen > 0.05 * states.first_level + 1e-12, unseen, 0.0)
    excitations = energies - energies.min() + unseen
    rest_excitations = rest_energies - rest_energies.min() + unseen
    factors = spin_weights * xp.exp(-beta * excitations)
    wanted_at_rest = (spin_weights * xp.exp(-beta * rest_excitations)).sum()

    all_at_rest = (states.weights * xp.exp(-beta * states.energies)).sum()
    stark_lowering = rest_energies.min() - energies.min()
    offset = xp.where(stark_lowering >= 0.0, stark_lowering, 0.0)
    others = xp.maximum(all_at_rest - wanted_at_rest, 0.0) * xp.exp(-beta * offset)
    total = factors.sum() + others

    # The motion might change the others' sum by as much as it changes that of the wanted levels.
    change = factors.sum() / wanted_at_rest * xp.exp(xp.clip(beta * stark_lowering, -50.0, 50.0))
    doubt = others / total * xp.minimum(xp.abs(change - 1.0), 1.0)

    all_energies = xp.concatenate(
        [states.energies + offset, rest_excitations + offset, excitations]
    )
    all_weights = xp.concatenate([states.weights, -spin_weights, spin_weights])
    counts = _binned(constant(all_energies), constant(all_weights))
    return Populations(factors / total, total, counts, constant(doubt))


def _binned(energies: Real, weights: Real) -> Real:
    """Share each weight between the two nearest bins, so that the mean energy stays."""
    xp = namespace(energies, weights)
    size = len(_BIN_ENERGIES)
    places = xp.interp(energies, _BIN_ENERGIES, np.arange(float(size)))
    lower = xp.minimum(places.astype(int), size - 2)
    upper_weights = weights * (places - lower)
    lower_counts = sum_into_bins(lower, weights - upper_weights, size)
    return lower_counts + sum_into_bins(lower + 1, upper_weights, size)


def _boltzmann_counts(density: DensityOfStates, temperatures: Numbers) -> np.ndarray:
    """The terms (..., bin) of the partition function."""
    kelvin = np.asarray(temperatures, float)
    hottest = float(density.hottest)
    if not ((kelvin >= 0.0) & (kelvin <= hottest)).all():
        raise ValueError(
            f"these lines know their partition function from 0 to {hottest:g} K: compute them at a "
            "higher temperature"
        )
    thermal_energies = units.kelvin * np.maximum(kelvin, _COLDEST)[..., None]
    return np.asarray(density.counts) * np.exp(-_BIN_ENERGIES / thermal_energies)


def partition_function_at(density: DensityOfStates, temperatures: Numbers) -> np.ndarray:
    """The partition function at each of the `temperatures`, in kelvin."""
    return np.asarray(_boltzmann_counts(density, temperatures).sum(axis=-1))


def missing_share_at(density: DensityOfStates, temperatures: Numbers) -> np.ndarray:
    """An estimate of the share of the partition function that lies beyond the model's range.

    If the levels went on as densely, they would hold 1 / (e - 1) of what the last kT holds.
    """
    terms = _boltzmann_counts(density, temperatures)
    thermal_energies = units.kelvin * np.asarray(temperatures, float)[..., None]
    is_last = float(density.ceiling) - thermal_energies < _BIN_ENERGIES
    missing = np.maximum((terms * is_last).sum(axis=-1), 0.0) / (math.e - 1.0)
    return np.asarray(missing / (terms.sum(axis=-1) + missing))
