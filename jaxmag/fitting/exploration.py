"""Choosing points: random walks on a rough fit find the shapes within reach, and the extremes among
them.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmag.chemistry.bond_graph import bonds, torsions
from jaxmag.fitting.few_body_fit import FewBodyEnergy, FewBodyFit
from jaxmag.fitting.quantities import Energy, fit_energy, prepare
from jaxmag.fitting.records import FitSettings, Survey, Weighted
from jaxmag.fitting.rules import FEW_BODY, REACH, pairs
from jaxmag.fitting.symmetry import enclose, reachable, with_images
from jaxmag.models.fitted.invariants import Invariants, distances
from jaxmag.models.fitted.region import Order, Region
from jaxmag.models.fitted.surface import Points

_ROUGH_TERMS, _ROUGH_TERMS_A_PAIR = 300, 40
# hartree: over a range of bond lengths, the fit cares most for those that the lowest levels reach
_WELL = 0.05
_STEPS, _SNAPSHOTS = 150, 4
# how far beyond the known shapes a rough fit is believed: of their width, and more
_TRUST, _TRUST_BOHR = 0.4, 0.04


class Landscape(NamedTuple):
    """A rough energy, and the height of each known shape: how far it lies above the minimum in the
    kindest field.
    """

    energy: Energy | FewBodyEnergy
    probes: Float[np.ndarray, "probes 3"]
    floors: Float[np.ndarray, " probes"]
    heights: Float[np.ndarray, " points"]
    group: list[Order]


def weighted(
    settings: FitSettings, survey: Survey, points: Points, heights: np.ndarray
) -> Weighted:
    """The points for a fit that cares most for low shapes, where runs spend their time."""
    lengths = distances(points.positions)
    group = reachable(survey.kinds, lengths)
    images = with_images(lengths, group)
    invariants = Invariants.spanning(
        images.min(axis=0), images.max(axis=0), (settings.fields[0], survey.strongest)
    )
    joined = {
        (min(x[i], x[j]), max(x[i], x[j]))
        for i, j in bonds(settings.symbols, survey.minimum)
        for x in group
    }
    half = _WELL if settings.bond_lengths else settings.max_energy / 2.0
    weights = 1.0 / (1.0 + (heights / half) ** 2).clip(max=12.0)
    return Weighted(points, weights, group, invariants, sorted(joined))


def _rough_energy(settings: FitSettings, data: Weighted) -> Energy | FewBodyEnergy:
    if (atoms := len(settings.masses)) >= FEW_BODY:
        return FewBodyFit(data, _ROUGH_TERMS_A_PAIR * pairs(atoms)).energy(
            settings.spin_projection or 0.0
        )
    return fit_energy(prepare(data), 1e-3 * settings.max_energy, _ROUGH_TERMS)


def landscape(settings: FitSettings, survey: Survey, points: Points) -> Landscape:
    """The field's strength and direction move the minimum, so a few extreme fields each have their
    own floor.
    """
    axes = np.linalg.svd(survey.minimum - survey.minimum.mean(axis=0))[2]
    low, high = settings.fields
    probes = np.vstack([low * axes, high * axes, (low + high) / 2 * axes.sum(axis=0) / 3**0.5])
    heights = np.zeros(len(points.energies))
    for _ in range(2):  # the first fit gives the weights for the second
        data = weighted(settings, survey, points, heights)
        energy = _rough_energy(settings, data)
        levels = np.array(
            [energy(points.positions, np.tile(probe, (len(heights), 1))) for probe in probes]
        )
        floors = levels.min(axis=1)
        heights = (levels - floors[:, None]).min(axis=0)
    return Landscape(energy, probes, floors, heights, list(data.group))


def deformations(minimum: np.ndarray) -> Float[np.ndarray, "coordinates coordinates"]:
    """Projects out the displacements that shift or turn the molecule.

    A linear one may bend in any direction.
    """
    centred = minimum - minimum.mean(axis=0)
    rigid = [np.tile(axis, len(minimum)) for axis in np.eye(3)] + [
        np.cross(axis, centred).ravel() for axis in np.eye(3)
    ]
    _, sizes, directions = np.linalg.svd(np.array(rigid))
    free = directions[(sizes > 0.1 * sizes[0]).sum() :]
    return free.T @ free


def spread_fields(
    strengths: tuple[float, float], count: int, random: np.random.Generator
) -> np.ndarray:
    """Evenly over all directions, and like Chebyshev's nodes over B^2, in a random order."""
    from scipy.stats import qmc

    size, height, turn = random.permutation(qmc.Halton(3, rng=random).random(count)).T
    (low, high), z, phi = np.square(strengths), 2 * height - 1, 2 * np.pi * turn
    directions = np.column_stack(
        [np.sqrt(1 - z**2) * np.cos(phi), np.sqrt(1 - z**2) * np.sin(phi), z]
    )
    return np.sqrt(low + (high - low) * np.sin(np.pi / 2 * size) ** 2)[:, None] * directions


def known_region(settings: FitSettings, survey: Survey, points: Points, land: Landscape) -> Region:
    kept = land.heights <= max(
        2 * REACH * settings.max_energy, np.sort(land.heights)[points.positions[0].size]
    )
    return enclose(survey.kinds, land.group, distances(points.positions[kept]), 0.0)


def walk(
    settings: FitSettings,
    survey: Survey,
    points: Points,
    land: Landscape,
    count: int,
    random: np.random.Generator,
) -> Float[np.ndarray, "snapshots count atoms 3"]:
    """Late states of `count` walkers, each uniform over the shapes below its own ceiling in its own
    probe field.

    A step is a part of the difference of two other walkers, so it suits stiff and soft directions
    alike. Many atoms also move one at a time, and rotors turn. With many atoms nearly all shapes
    lie just below their ceiling, so the ceilings are then spread lower.
    """
    known = known_region(settings, survey, points, land)
    bounds = known.bounds + _TRUST + _TRUST_BOHR * np.linalg.norm(known.normals, axis=1)
    closest, internal = 0.3 * distances(survey.minimum).min(), deformations(survey.minimum)
    probe = random.integers(len(land.probes), size=count)
    atoms, twists = len(survey.minimum), torsions(settings.symbols, survey.minimum)
    shares = (
        random.uniform(0.1, 1.9, count)
        if atoms < FEW_BODY
        else random.uniform(0.1, 1.15, count) ** 2
    )
    ceilings = REACH * settings.max_energy * shares.clip(max=1.0)
    starts = np.flatnonzero(
        land.heights <= max(REACH * settings.max_energy, np.sort(land.heights)[3])
    )
    positions, floors = points.positions[random.choice(starts, count)], land.floors.copy()
    energies, snapshots = land.energy(positions, land.probes[probe]), []
    for step in range(1, _STEPS * max(1, atoms // 3) + 1):
        lengths = np.exp(random.uniform(-3.0, 0.0, (count, 1, 1)))
        across = positions[random.permutation(count)] - positions[random.permutation(count)]
        stride = lengths * (across + 0.03 * random.normal(size=positions.shape))
        if (atoms >= FEW_BODY or survey.rotors) and step % 3:
            stride = 0.25 * lengths**0.6 * random.normal(size=positions.shape)
            stride *= np.eye(atoms)[random.integers(atoms, size=count), :, None]
        trial = positions + (stride.reshape(count, -1) @ internal).reshape(positions.shape)
        if survey.rotors and step % 7 == 0:
            trial = twists.turned(
                positions, random.choice(survey.rotors, count), random.uniform(-np.pi, np.pi, count)
            )
        shapes, found = distances(trial), land.energy(trial, land.probes[probe])
        trusted = (shapes @ known.normals.T <= bounds).all(axis=1) & (shapes.min(axis=1) > closest)
        moved = trusted & (found <= np.maximum(floors[probe] + ceilings, energies))
        positions, energies = (
            np.where(moved[:, None, None], trial, positions),
            np.where(moved, found, energies),
        )
        np.minimum.at(floors, probe, energies)
        if step % 15 == 0:
            snapshots.append(positions)
    return np.array(snapshots[-_SNAPSHOTS:])


def extremes(
    known: Region, group: list[Order], pool: np.ndarray, count: int
) -> tuple[np.ndarray, float]:
    """The `count` shapes of `pool` that widen a region most, and the fraction of its width that the
    first adds.
    """
    reaches, bounds, chosen = distances(pool) @ known.normals.T, np.array(known.bounds), []
    beyond = float((reaches - bounds).max())
    for _ in range(count):
        chosen.append(best := int((reaches - bounds).max(axis=1).argmax()))
        bounds = np.maximum(
            bounds, (with_images(distances(pool[best])[None], group) @ known.normals.T).max(axis=0)
        )
        reaches[best] = -np.inf
    return pool[chosen], beyond
