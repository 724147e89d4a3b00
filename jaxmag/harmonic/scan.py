"""A molecule's minimum and its harmonic lines, one field after another."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxmag.field_units import FIELD_UNITS, FieldUnit
from jaxmag.harmonic.alignment import alignment_energy, better_orientation, survey_directions
from jaxmag.harmonic.fragments import refuse_dissociation
from jaxmag.harmonic.geometry import MAX_STEPS, TOLERANCE, converged
from jaxmag.harmonic.minimiser import Minimiser, Relaxed, centre_of_mass, vibrations
from jaxmag.harmonic.modes import Oscillations, small_oscillations
from jaxmag.models.probe import Point, Probe

# A force of TOLERANCE moves a stretch by 0.001 cm-1. Where forces are cheap and exact, they go
# lower.
_POLISHED_FORCE = 1e-10  # hartree/bohr
_POLISHING_STEPS = 60
# In a well as soft as He2's, that force leaves the minimum 0.01 bohr away. Newton steps then go on.
_NEAR_ENOUGH = 1e-4  # bohr
_LONGEST_NEWTON_STEP = 0.1  # bohr
_NEWTON_STEPS = 3


class AtField(NamedTuple):
    """The minimum at one field, and its lines in rising order. `velocities` are the modes',
    weighted by the masses.

    At zero field a free molecule lies as it happened to relax. `mode_scan.followed` turns it.
    """

    field: Float[np.ndarray, "3"]
    positions: Float[np.ndarray, "atoms 3"]
    energy: float
    alignment: float
    wavenumbers: Float[np.ndarray, " modes"]
    velocities: Complex[np.ndarray, "modes atoms 3"]
    dipole_rates: Complex[np.ndarray, "modes 3"]


def _lower(minimiser: Minimiser, point: Point, found: Oscillations) -> Relaxed | None:
    """A lower point, along the directions in which the Hessian leaves room for one.

    Free motions do not count.
    """
    masses = minimiser.masses
    roots = np.sqrt(masses)[:, None]
    arms = point.positions - centre_of_mass(masses, point.positions)
    turns = [np.cross(axis, arms) for axis in ([point.field] if point.field.any() else np.eye(3))]
    free = np.transpose([(roots * motion).ravel() for motion in (*np.eye(3), *turns)])
    left, sizes, _ = np.linalg.svd(
        found.flat - free @ np.linalg.lstsq(free, found.flat, 1e-9)[0], full_matrices=False
    )
    doubtful = found.falling if found.falling.size else left[:, sizes > 0.5]
    count = doubtful.shape[1]
    if not count:
        return None
    # A projection, since rounding decides which columns span a degenerate space.
    generic = np.random.default_rng(0).normal(size=len(doubtful))
    direction = doubtful @ (generic @ doubtful) / np.repeat(roots, 3)
    return minimiser.leave(point, direction, at_once=count == 1 and not found.falling.size)


def _newton_step(minimiser: Minimiser, point: Point, hessian: np.ndarray) -> Relaxed | None:
    """The point nearer to the minimum of the shape, if the `hessian` puts that noticeably far away."""
    masses = minimiser.masses
    # (vibrations, coordinates)
    moves = vibrations(masses, point.positions).T / np.repeat(np.sqrt(masses), 3)
    if not len(moves):
        return None
    forces = moves @ point.forces.ravel()
    step = np.linalg.lstsq(moves @ hessian @ moves.T, forces)[0] @ moves
    if not _NEAR_ENOUGH < np.abs(step).max() < _LONGEST_NEWTON_STEP:
        return None
    try:
        nearer = minimiser.probe.warm_start(
            point, point.positions + step.reshape(-1, 3), point.field
        )
    except ValueError:
        return None
    if np.linalg.norm(moves @ nearer.forces.ravel()) > np.linalg.norm(forces) / 2:  # they are noise
        return None
    return minimiser.relax(nearer, minimum=False)


def _accepted(minimiser: Minimiser, relaxed: Relaxed, start: np.ndarray) -> Point:
    """The end of a relaxation from the positions `start`, if it is a stationary point of a whole
    molecule.
    """
    refuse_dissociation(minimiser.probe, relaxed.point, start)
    point = converged(minimiser, relaxed)
    if not minimiser.probe.model.differentiable_forces:
        return point
    polisher = Minimiser(
        minimiser.probe, tolerance=_POLISHED_FORCE, steps=_POLISHING_STEPS, fixed=minimiser.fixed
    )
    polisher.inverse = minimiser.inverse
    polished = polisher.relax(point, minimum=False)
    return polished.point if polished.force <= minimiser.tolerance else point


def _oriented(
    minimiser: Minimiser, relaxed: Relaxed, start: np.ndarray
) -> tuple[Point, list[Point]]:
    """The stationary point in its best orientation, and the survey of the other orientations."""
    while True:
        point = _accepted(minimiser, relaxed, start)
        survey = survey_directions(minimiser.probe, point) if minimiser.turns(point) else []
        better = better_orientation(minimiser, point, survey)
        if better is None:
            return point, survey
        relaxed = minimiser.relax(better, minimum=False)
        if relaxed.point.energy >= point.energy:
            return point, survey


def _minimum(
    minimiser: Minimiser, anchor: Point, field: np.ndarray
) -> tuple[Point, Oscillations, float]:
    """The minimum that `anchor` leads to in `field`, its lines and its alignment energy.

    The Hessian that gives the lines also tells a saddle point.
    """
    probe = minimiser.probe
    start = probe.warm_start(anchor, anchor.positions, field)
    lower: Relaxed | None = minimiser.relax(start, minimum=False)
    newton_steps = 0
    while lower is not None:
        point, survey = _oriented(minimiser, lower, anchor.positions)
        has_dipole = point.dipole is not None
        oscillations = small_oscillations(
            probe.model, point, 10 * TOLERANCE, minimiser.fixed, has_dipole
        )
        minimiser.learn(oscillations.hessian)
        lower = _lower(minimiser, point, oscillations)
        if lower is None and newton_steps < _NEWTON_STEPS:
            lower = _newton_step(minimiser, point, oscillations.hessian)
            newton_steps += 1
    if minimiser.turns(point):
        alignment = alignment_energy(minimiser, point, survey)
    else:
        alignment = np.nan if minimiser.fixed else 0.0
    return point, oscillations.warn_of_saddle(), alignment


def scan(
    probe: Probe,
    start: Point,
    fields: Sequence[np.ndarray],
    fixed: bool,
    unit: FieldUnit = FIELD_UNITS[0],
) -> Iterator[AtField]:
    """Each field begins from the minimum and the Hessian of the one before, and the first from
    `start`.

    An error names its field in `unit`.
    """
    minimiser = Minimiser(probe, tolerance=TOLERANCE, steps=MAX_STEPS, fixed=fixed)
    point = start
    for field in fields:
        try:
            point, oscillations, alignment = _minimum(minimiser, point, field)
        except (ValueError, RuntimeError) as error:
            kind = ValueError if isinstance(error, ValueError) else RuntimeError
            raise kind(f"at {unit.format(float(np.linalg.norm(field)))}, {error}") from None
        dipole_rates = oscillations.dipole_rates * (np.nan if point.dipole is None else 1.0)
        yield AtField(
            field=field,
            positions=point.positions,
            energy=point.energy,
            alignment=float(alignment),
            wavenumbers=oscillations.wavenumbers,
            velocities=oscillations.velocities.astype(complex),
            dipole_rates=dipole_rates.astype(complex),
        )
