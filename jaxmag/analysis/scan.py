"""A molecule's minimum and its harmonic lines, one field after another."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxmag.analysis.alignment import alignment_energy, better_orientation, survey_directions
from jaxmag.analysis.geometry import MAX_STEPS, TOLERANCE, converged
from jaxmag.analysis.minimiser import Minimiser, Relaxed, rotations
from jaxmag.analysis.modes import Oscillations, small_oscillations
from jaxmag.models.probe import Point, Probe


class AtField(NamedTuple):
    """The minimum at one field, and its lines in rising order. `velocities` are the modes', weighted by the masses."""

    field: Float[np.ndarray, "3"]
    positions: Float[np.ndarray, "atoms 3"]
    energy: float
    alignment: float
    wavenumbers: Float[np.ndarray, " modes"]
    velocities: Complex[np.ndarray, "modes atoms 3"]
    dipole_rates: Complex[np.ndarray, "modes 3"]


def best_rotation(masses: np.ndarray, positions: np.ndarray, target: np.ndarray) -> Float[np.ndarray, "3 3"]:
    """Kabsch's rotation of `positions` onto `target`. Of those that serve a linear molecule, it is the smallest."""
    arms, others = (x - masses @ x / masses.sum() for x in (positions, target))
    product = others.T @ (masses[:, None] * arms)
    left, _, right = np.linalg.svd(product + (1e-4 * np.abs(product).max() + 1e-300) * np.eye(3))
    return left * [1.0, 1.0, np.linalg.det(left @ right)] @ right


def _lower(minimiser: Minimiser, point: Point, found: Oscillations) -> Relaxed | None:
    """A lower point, along the directions in which the Hessian leaves room for one. Free motions do not count."""
    masses = minimiser.masses
    roots, arms = np.sqrt(masses)[:, None], point.positions - masses @ point.positions / masses.sum()
    turns = [np.cross(axis, arms) for axis in ([point.field] if point.field.any() else np.eye(3))]
    free = np.transpose([(roots * motion).ravel() for motion in (*np.eye(3), *turns)])
    left, sizes, _ = np.linalg.svd(found.flat - free @ np.linalg.lstsq(free, found.flat, 1e-9)[0], full_matrices=False)
    doubtful = found.falling if found.falling.size else left[:, sizes > 0.5]
    if not (count := doubtful.shape[1]):
        return None
    # A projection, since rounding decides which columns span a degenerate space.
    generic = np.random.default_rng(0).normal(size=len(doubtful))
    direction = doubtful @ (generic @ doubtful) / np.repeat(roots, 3)
    return minimiser.leave(point, direction, at_once=count == 1 and not found.falling.size)


def _oriented(minimiser: Minimiser, relaxed: Relaxed) -> tuple[Point, list[Point]]:
    """The stationary point in its best orientation, and the survey of the other orientations."""
    while True:
        point = converged(minimiser, relaxed)
        survey = survey_directions(minimiser.probe, point) if minimiser.turns(point) else []
        better = better_orientation(minimiser, point, survey)
        if better is None:
            return point, survey
        relaxed = minimiser.relax(better, minimum=False)
        if relaxed.point.energy >= point.energy:
            return point, survey


def _minimum(minimiser: Minimiser, anchor: Point, field: np.ndarray) -> tuple[Point, Oscillations, float]:
    """The minimum that `anchor` leads to in `field`, its lines and its alignment energy.

    The Hessian that gives the lines also tells a saddle point.
    """
    probe = minimiser.probe
    start = probe.following(anchor, anchor.positions, field)
    lower: Relaxed | None = minimiser.relax(start, minimum=False)
    while lower is not None:
        point, survey = _oriented(minimiser, lower)
        has_dipole = point.dipole is not None
        oscillations = small_oscillations(probe.model, point, 10 * TOLERANCE, minimiser.fixed, has_dipole)
        minimiser.learn(oscillations.hessian)
        lower = _lower(minimiser, point, oscillations)
    if minimiser.turns(point):
        alignment = alignment_energy(minimiser, point, survey)
    else:
        alignment = np.nan if minimiser.fixed else 0.0
    return point, oscillations.warn_of_saddle(), alignment


def _turned_onto(masses: np.ndarray, one: AtField, target: np.ndarray) -> AtField:
    turn, centre = best_rotation(masses, one.positions, target).T, masses @ one.positions / masses.sum()
    positions = (one.positions - centre) @ turn + centre
    return one._replace(positions=positions, velocities=one.velocities @ turn, dipole_rates=one.dipole_rates @ turn)


def scan(probe: Probe, start: Point, fields: Sequence[np.ndarray], fixed: bool) -> Iterator[AtField]:
    """Each field begins from the minimum and the Hessian of the one before, and the first from `start`."""
    minimiser, last = Minimiser(probe, tolerance=TOLERANCE, steps=MAX_STEPS, fixed=fixed), start
    masses, unoriented = minimiser.masses, list[AtField]()
    for field in fields:
        try:
            last, found, alignment = _minimum(minimiser, last, field)
        except (ValueError, RuntimeError) as error:
            yield from unoriented
            kind = ValueError if isinstance(error, ValueError) else RuntimeError
            raise kind(f"at {np.linalg.norm(field):g} B0, {error}") from None
        # Without a field every orientation is a minimum. It takes the next field's, so that the lines join up.
        yield from (_turned_onto(masses, one, last.positions) for one in unoriented)
        rates = found.dipole_rates * (np.nan if last.dipole is None else 1.0)
        results = found.wavenumbers, found.velocities.astype(complex), rates.astype(complex)
        one = AtField(field, last.positions, last.energy, alignment, *results)
        turns_freely = found.flat.shape[1] >= 3 + rotations(masses, last.positions).shape[1]
        unoriented = [one] if not field.any() and turns_freely and minimiser.can_turn else []
        if not unoriented:
            yield one
    yield from unoriented
