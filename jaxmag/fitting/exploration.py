"""Finding the shapes below an energy, by Monte Carlo on a rough fit of the points so far.

The model itself is never called here.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxmag.chemistry.bond_graph import torsions
from jaxmag.fitting import rules
from jaxmag.fitting.dense_fit import DenseEnergy, DenseFit
from jaxmag.fitting.few_body_fit import FewBodyEnergy, FewBodyFit
from jaxmag.fitting.records import FitSettings, Survey
from jaxmag.fitting.symmetry import enclosing_region, with_images
from jaxmag.fitting.training import TrainingSet, training_set
from jaxmag.models.fitted.pairs import Permutation, distances
from jaxmag.models.fitted.surface import Points

# All constants are tuned. The rough fit:
_ROUGH_TERMS = 300  # of a dense fit
_ROUGH_TERMS_PER_PAIR = 40  # of a few-body fit
_ROUGH_GOAL = 1e-3  # per bohr: times max_energy, it is the goal for the forces
# Where the rough fit is believed:
_KNOWN_HEIGHT = 2  # points count as known up to this many times the sampled energy
_TRUST_SHARE = 0.4  # beyond them by this share of their width,
_TRUST_BOHR = 0.04  # and by this much more
_CLOSEST_APPROACH = 0.3  # of two atoms, as a share of the minimum's shortest distance
# The walk:
_MIN_STARTS = 4  # the walkers start from at least this many of the lowest points
_STEPS = 150  # for each three atoms
_SNAPSHOT_EVERY = 15
_SNAPSHOTS = 4
_LOG_SHORTEST_STEP = -3.0  # the scale of a step is log-uniform, from exp(-3) to 1
_JITTER = 0.03  # bohr, beside the difference of two walkers
_ATOM_STEP = 0.25  # bohr: a single atom moves by this, times the scale to the next power
_ATOM_STEP_POWER = 0.6
_COLLECTIVE_EVERY = 3  # where single atoms move, every third step moves all of them
_TORSION_EVERY = 7
# A rotation with less than this share of the largest singular value is that about a linear axis.
_LINEAR_TOLERANCE = 0.1


class Landscape(NamedTuple):
    """A rough fit of the energy, and how high each of its points lies on it.

    The field's strength and direction move the minimum. So the energy is looked at in a few extreme
    fields, each with its own lowest energy.

    Attributes:
        energy: The rough fit.
        test_fields: Those extreme fields.
        floors: The lowest energy of the points' shapes in each test field.
        heights: How far each shape lies above the floor, in the test field where that is least.
        group: The feasible permutations.
    """

    energy: DenseEnergy | FewBodyEnergy
    test_fields: Float[np.ndarray, "test_fields 3"]
    floors: Float[np.ndarray, " test_fields"]
    heights: Float[np.ndarray, " points"]
    group: Sequence[Permutation]


def fit_landscape(settings: FitSettings, survey: Survey, points: Points) -> Landscape:
    """Fit twice: with equal weights, and with the weights that the first fit's heights give."""
    test_fields = _test_fields(settings, survey)
    n_points = len(points.energies)
    heights = np.zeros(n_points)
    for _ in range(2):
        training = training_set(settings, survey, points, heights)
        energy = _rough_energy(settings, training)
        energies = np.array(  # (test fields, points)
            [energy(points.positions, np.tile(field, (n_points, 1))) for field in test_fields]
        )
        floors = energies.min(axis=1)
        heights = (energies - floors[:, None]).min(axis=0)
    return Landscape(energy, test_fields, floors, heights, training.group)


def _test_fields(settings: FitSettings, survey: Survey) -> Float[np.ndarray, "7 3"]:
    """The weakest and the strongest field along each principal axis, and a mean one between."""
    centred = survey.minimum - survey.minimum.mean(axis=0)
    axes = np.linalg.svd(centred).Vh
    weakest, strongest = settings.fields
    oblique = (weakest + strongest) / 2 * axes.sum(axis=0) / 3**0.5
    return np.vstack([weakest * axes, strongest * axes, oblique])


def _rough_energy(settings: FitSettings, training: TrainingSet) -> DenseEnergy | FewBodyEnergy:
    if settings.n_atoms < rules.FEW_BODY_ATOMS:
        return DenseFit(training, _ROUGH_TERMS).energy(_ROUGH_GOAL * settings.max_energy)
    max_coefficients = _ROUGH_TERMS_PER_PAIR * rules.n_pairs(settings.n_atoms)
    return FewBodyFit(training, max_coefficients).energy(settings.spin_projection or 0.0)


def internal_projector(minimum: np.ndarray) -> Float[np.ndarray, "coordinates coordinates"]:
    """The projector that takes translations and rotations out of a displacement.

    A linear molecule has only two rotations, so it may bend in any direction.
    """
    centred = minimum - minimum.mean(axis=0)
    translations = [np.tile(axis, len(minimum)) for axis in np.eye(3)]
    rotations = [np.cross(axis, centred).ravel() for axis in np.eye(3)]
    _, singular_values, directions = np.linalg.svd(np.array(translations + rotations))
    n_rigid = (singular_values > _LINEAR_TOLERANCE * singular_values[0]).sum()
    internal = directions[n_rigid:]
    return internal.T @ internal


class Explorer:
    """Walks on a `landscape` that was fitted to `points`, in and a little beyond their shapes."""

    def __init__(
        self, settings: FitSettings, survey: Survey, points: Points, landscape: Landscape
    ) -> None:
        self.landscape = landscape
        self.n_atoms = settings.n_atoms
        self.is_large = settings.n_atoms >= rules.FEW_BODY_ATOMS
        self.max_height = rules.ENERGY_MARGIN * settings.max_energy
        self.rotors = survey.rotors
        self.torsions = torsions(settings.symbols, survey.minimum)
        self.projector = internal_projector(survey.minimum)

        def up_to(height: float, at_least: int) -> Float[np.ndarray, "points atoms 3"]:
            """The geometries up to this height, or the lowest ones if those are too few."""
            limit = max(height, np.sort(landscape.heights)[at_least - 1])
            return points.positions[landscape.heights <= limit]

        self.starts = up_to(self.max_height, at_least=_MIN_STARTS)
        # A region needs more shapes than there are coordinates, or it would be flat.
        known = up_to(_KNOWN_HEIGHT * self.max_height, at_least=3 * self.n_atoms + 1)
        self.known = enclosing_region(survey.kinds, landscape.group, distances(known), margin=0.0)

        # The region's normals are scaled so that its width along each is 1. So the bounds are in
        # widths, and the length of a normal converts bohr to widths.
        widths_per_bohr = np.linalg.norm(self.known.normals, axis=1)
        self.trusted_bounds = self.known.bounds + _TRUST_SHARE + _TRUST_BOHR * widths_per_bohr
        self.closest_approach = _CLOSEST_APPROACH * distances(survey.minimum).min()

    def monte_carlo(
        self, n_walkers: int, random: np.random.Generator
    ) -> Float[np.ndarray, "snapshots walkers atoms 3"]:
        """A few late states of walkers that each sample the shapes below a ceiling uniformly.

        Each walker has its own test field and its own ceiling. A move is accepted if it ends below
        the ceiling or leads downhill, and stays where the rough fit is believed.
        """
        landscape = self.landscape
        field_of_walker = random.integers(len(landscape.test_fields), size=n_walkers)
        fields = landscape.test_fields[field_of_walker]
        ceilings = self._ceilings(n_walkers, random)
        positions = self.starts[random.choice(len(self.starts), n_walkers)]
        energies = landscape.energy(positions, fields)
        floors = landscape.floors.copy()

        snapshots = []
        n_steps = _STEPS * max(1, self.n_atoms // 3)
        for step in range(1, n_steps + 1):
            trial = self._propose(positions, step, random)
            trial_energies = landscape.energy(trial, fields)
            limits = np.maximum(floors[field_of_walker] + ceilings, energies)
            accepted = self._is_trusted(trial) & (trial_energies <= limits)
            positions = np.where(accepted[:, None, None], trial, positions)
            energies = np.where(accepted, trial_energies, energies)
            np.minimum.at(floors, field_of_walker, energies)  # a walker may find a lower floor
            if step % _SNAPSHOT_EVERY == 0:
                snapshots.append(positions)
        return np.array(snapshots[-_SNAPSHOTS:])

    def _ceilings(self, n_walkers: int, random: np.random.Generator) -> np.ndarray:
        """How far above its floor each walker may go.

        Half of a small molecule's walkers have the full height. With many atoms, nearly all shapes
        lie just below their ceiling, so the ceilings are spread lower. The ranges are tuned.
        """
        if self.is_large:
            shares = random.uniform(0.1, 1.15, n_walkers) ** 2
        else:
            shares = random.uniform(0.1, 1.9, n_walkers)
        return self.max_height * shares.clip(max=1.0)

    def _propose(
        self,
        positions: Float[np.ndarray, "walkers atoms 3"],
        step: int,
        random: np.random.Generator,
    ) -> Float[np.ndarray, "walkers atoms 3"]:
        """A trial move for each walker.

        The basic move is that of differential evolution: a part of the difference of two random
        walkers, which suits stiff and soft directions alike. In a large or floppy molecule, most
        steps move a single atom instead. On every `_TORSION_EVERY`th step, the turn of a free
        rotor replaces either. A move that is replaced has still drawn its random numbers.
        """
        n_walkers = len(positions)
        scales = np.exp(random.uniform(_LOG_SHORTEST_STEP, 0.0, (n_walkers, 1, 1)))
        first_partners = positions[random.permutation(n_walkers)]
        second_partners = positions[random.permutation(n_walkers)]
        jitter = _JITTER * random.normal(size=positions.shape)
        moves = scales * (first_partners - second_partners + jitter)

        if (self.is_large or self.rotors) and step % _COLLECTIVE_EVERY != 0:
            moves = _ATOM_STEP * scales**_ATOM_STEP_POWER * random.normal(size=positions.shape)
            moving_atoms = random.integers(self.n_atoms, size=n_walkers)
            moves *= np.eye(self.n_atoms)[moving_atoms, :, None]

        if self.rotors and step % _TORSION_EVERY == 0:
            rotors = random.choice(self.rotors, n_walkers)
            angles = random.uniform(-np.pi, np.pi, n_walkers)
            return np.asarray(self.torsions.turned(positions, rotors, angles))

        deformations = moves.reshape(n_walkers, -1) @ self.projector
        return positions + deformations.reshape(positions.shape)

    def _is_trusted(
        self, positions: Float[np.ndarray, "walkers atoms 3"]
    ) -> Bool[np.ndarray, " walkers"]:
        shapes = distances(positions)
        is_near_known = (shapes @ self.known.normals.T <= self.trusted_bounds).all(axis=1)
        return is_near_known & (shapes.min(axis=1) > self.closest_approach)

    def outermost(
        self, candidates: Float[np.ndarray, "candidates atoms 3"], count: int
    ) -> tuple[Float[np.ndarray, "chosen atoms 3"], float]:
        """The `count` candidates that widen the known region most, by a greedy choice.

        The second result is how far the first of them lies outside, as a share of the width.
        """
        normals = self.known.normals
        bounds = np.array(self.known.bounds)
        projections = distances(candidates) @ normals.T  # (candidates, faces)
        largest_excess = float((projections - bounds).max())
        chosen = []
        for _ in range(count):
            farthest = int((projections - bounds).max(axis=1).argmax())
            chosen.append(farthest)
            # The region grows to hold this shape and its images, so the next one lies elsewhere.
            images = with_images(distances(candidates[farthest])[None], self.landscape.group)
            bounds = np.maximum(bounds, (images @ normals.T).max(axis=0))
            projections[farthest] = -np.inf
        return candidates[chosen], largest_excess
