"""The geometries and the fields of the next round of points.

The first round lies close to the minimum. Small rounds of exploration then push the edge of the
known shapes outwards, until a rough fit finds little beyond it. Large rounds fill those shapes.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmag.chemistry.bond_graph import torsions
from jaxmag.fitting import exploration, rules
from jaxmag.fitting.records import Planned, Sampling
from jaxmag.fitting.survey import refuse_fragments
from jaxmag.models.fitted.pairs import distances
from jaxmag.models.fitted.surface import Points

# All are tuned.
_FIRST_DISPLACEMENT = 0.4  # bohr / sqrt(hartree): the size of the first round's displacements
_MIN_ROUNDS = 2  # before the shapes can count as enclosed
_MAX_ROUNDS = 14
# The shapes are enclosed once no walker gets farther beyond them than this share of their width.
_ENCLOSED_EXCESS = 0.15
_WALKERS = 700
# Exploration ends in an error if fewer points are left than this many of its rounds would take.
_RESERVE_ROUNDS = 4
_MIN_FILLING_ROUNDS = 6  # and a round that fills has as many points as this many, if they are left
# The shares of a round that fills:
_HELD_OUT_SHARE = 0.14
_EDGE_SHARE = 0.12


class _Round(NamedTuple):
    """The geometries of a round, of which the last `n_held_out` will measure the errors."""

    positions: Float[np.ndarray, "points atoms 3"]
    n_held_out: int
    fills: bool  # or else it explores


def plan_next_round(sampling: Sampling) -> Sampling:
    """The sampling with its next round planned.

    Each round has its own random numbers, so a resumed fit plans the same points.
    """
    settings = sampling.settings
    random = np.random.default_rng([*settings.seed, sampling.rounds])
    if settings.bond_lengths is not None:
        new_round = _over_bond_lengths(sampling, settings.bond_lengths, random)
    elif sampling.points is None:
        new_round = _near_minimum(sampling, random)
    else:
        training_points = sampling.points.select(~sampling.points.held_out)
        new_round = _from_rough_fit(sampling, training_points, random)
    planned = _with_fields(sampling, new_round, random)
    return replace(sampling, planned=planned, rounds=sampling.rounds + 1, enclosed=new_round.fills)


def _over_bond_lengths(
    sampling: Sampling, bond_lengths: tuple[float, float], random: np.random.Generator
) -> _Round:
    """A diatomic over a given range, which needs no exploration.

    The logarithms of the lengths are Chebyshev-Lobatto nodes, which keep a polynomial of high
    degree quiet at the ends. The held-out lengths are random, with the same density.
    """
    n_points = sampling.evaluations_left
    if sampling.points is None:
        n_points //= 2
    n_held_out = round(_HELD_OUT_SHARE * n_points)
    evenly_spaced = np.linspace(0.0, 1.0, n_points - n_held_out)
    uniform = np.concatenate([evenly_spaced, random.random(n_held_out)])
    shortest, longest = bond_lengths
    lengths = shortest * (longest / shortest) ** _denser_at_ends(uniform)

    minimum = sampling.survey.minimum
    centre = minimum.mean(axis=0)
    stretches = lengths / distances(minimum)
    positions = centre + (minimum - centre) * stretches[:, None, None]
    return _Round(positions, n_held_out, fills=True)


def _near_minimum(sampling: Sampling, random: np.random.Generator) -> _Round:
    """The minimum, and Gaussian deformations of it with each free rotor at a random angle."""
    settings = sampling.settings
    minimum = sampling.survey.minimum
    n_points = 2 * rules.exploration_points(settings.n_atoms)
    amplitude = _FIRST_DISPLACEMENT * settings.max_energy**0.5 / settings.n_atoms**0.25
    displacements = random.normal(size=(n_points, minimum.size))
    deformations = displacements @ exploration.internal_projector(minimum)
    positions = minimum + amplitude * deformations.reshape(n_points, -1, 3)
    for rotor in sampling.survey.rotors:
        angles = random.uniform(0.0, 2.0 * np.pi, n_points)
        positions = torsions(settings.symbols, minimum).turned(positions, np.array(rotor), angles)
    positions[0] = minimum
    return _Round(positions, n_held_out=0, fills=False)


def _from_rough_fit(sampling: Sampling, points: Points, random: np.random.Generator) -> _Round:
    """Another round of exploration if the shapes still spread, and otherwise one that fills."""
    settings = sampling.settings
    landscape = exploration.fit_landscape(settings, sampling.survey, points)
    explorer = exploration.Explorer(settings, sampling.survey, points, landscape)
    if sampling.enclosed:
        return _filling_round(explorer, sampling.evaluations_left, random)

    is_low = landscape.heights <= rules.ENERGY_MARGIN * settings.max_energy
    refuse_fragments(settings, sampling.survey.minimum, points.positions[is_low])
    round_size = rules.exploration_points(settings.n_atoms)
    candidates = np.concatenate(explorer.monte_carlo(_WALKERS, random))
    outermost, excess = explorer.outermost(candidates, round_size)

    n_left = sampling.evaluations_left
    if excess > _ENCLOSED_EXCESS or sampling.rounds < _MIN_ROUNDS:
        if sampling.rounds >= _MAX_ROUNDS or n_left < _RESERVE_ROUNDS * round_size:
            raise ValueError(
                f"after {sampling.evaluations} points, the shapes within "
                f"max_energy={settings.max_energy:g} hartree still spread, towards "
                f"{settings.describe_point(outermost[0])}. The molecule may be too floppy, or its "
                "electronic states cross: lower max_energy, narrow the fields, or raise max_points"
            )
        return _Round(outermost, n_held_out=0, fills=False)

    # Half of the points are kept back, in case the first half is enough.
    fewest = min(n_left, _MIN_FILLING_ROUNDS * round_size)
    return _filling_round(explorer, max(n_left // 2, fewest), random)


def _filling_round(
    explorer: exploration.Explorer, n_points: int, random: np.random.Generator
) -> _Round:
    """The last states of Monte Carlo walkers, and the outermost of their earlier states."""
    snapshots = explorer.monte_carlo(max(n_points, _WALKERS), random)
    n_at_edge = int(_EDGE_SHARE * n_points)
    at_edge, _ = explorer.outermost(np.concatenate(snapshots[:-1]), n_at_edge)
    positions = np.concatenate([at_edge, snapshots[-1, : n_points - n_at_edge]])
    return _Round(positions, n_held_out=round(_HELD_OUT_SHARE * n_points), fills=True)


def _with_fields(sampling: Sampling, new_round: _Round, random: np.random.Generator) -> Planned:
    """The geometries in a random order, each with a field."""
    n_points = len(new_round.positions)
    weakest, strongest_asked = sampling.settings.fields
    strongest_sampled = sampling.survey.strongest
    fields = _quasi_random_fields((weakest, strongest_sampled), n_points, random)
    shuffle = random.permutation(n_points)
    held_out = shuffle >= n_points - new_round.n_held_out
    if held_out.any() and strongest_sampled > strongest_asked:
        # The errors are measured in the range that was asked for.
        asked = (weakest, strongest_asked)
        fields[held_out] = _quasi_random_fields(asked, new_round.n_held_out, random)
    return Planned(new_round.positions[shuffle], fields, held_out)


def _quasi_random_fields(
    strengths: tuple[float, float], n_points: int, random: np.random.Generator
) -> Float[np.ndarray, "points 3"]:
    """Fields from a shuffled Halton sequence: isotropic, and with Chebyshev's density over B^2."""
    from scipy.stats import qmc

    in_unit_cube = random.permutation(qmc.Halton(3, rng=random).random(n_points))
    for_strength, for_polar_angle, for_azimuth = in_unit_cube.T
    cosine = 2 * for_polar_angle - 1
    sine = np.sqrt(1 - cosine**2)
    azimuth = 2 * np.pi * for_azimuth
    directions = np.column_stack([sine * np.cos(azimuth), sine * np.sin(azimuth), cosine])

    low_squared, high_squared = np.square(strengths)
    squared = low_squared + (high_squared - low_squared) * _denser_at_ends(for_strength)
    return np.sqrt(squared)[:, None] * directions


def _denser_at_ends(uniform: np.ndarray) -> np.ndarray:
    """Map numbers that are even over [0, 1] to ones with the density of Chebyshev's nodes."""
    return np.sin(np.pi / 2 * uniform) ** 2
