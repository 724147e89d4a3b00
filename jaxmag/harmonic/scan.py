"""A molecule's minimum and its harmonic lines, at one field after another.

At each field the molecule is relaxed, turned to its best orientation, and given a Hessian. If that
shows a way down, as at a saddle point, the three steps are repeated from there. The constants are
tuned. `tracking` then joins the lines of all fields.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxmag.field_units import FIELD_UNITS, FieldUnit
from jaxmag.harmonic.alignment import alignment_energy, better_orientation, survey_directions
from jaxmag.harmonic.fragments import refuse_dissociation
from jaxmag.harmonic.geometry import MAX_STEPS, TOLERANCE, converged
from jaxmag.harmonic.minimiser import Minimiser, Relaxed
from jaxmag.harmonic.modes import Oscillations, small_oscillations
from jaxmag.harmonic.rigid_body import (
    centred_positions,
    infinitesimal_rotations,
    sqrt_masses,
    translations,
    vibrational_basis,
)
from jaxmag.models.probe import Point, Probe

# A force of TOLERANCE moves a stretch by 0.001 cm-1. Cheap and exact forces are converged further.
_POLISHED_FORCE = 1e-10  # hartree/bohr
_POLISHING_STEPS = 60
_STATIONARY_FORCE = 10 * TOLERANCE  # up to which the harmonic analysis accepts a geometry
# In a well as soft as He2's, TOLERANCE leaves the minimum 0.01 bohr away. Newton steps then go on.
_MIN_NEWTON_STEP = 1e-4  # bohr
_MAX_NEWTON_STEP = 0.1  # bohr
_NEWTON_STEPS = 3
_RANK_CUTOFF = 1e-9  # relative: it drops the rotation about the axis of a linear molecule
_NOT_FREE = 0.5  # the length that a unit zero mode must keep when the free motions are taken out


class AtField(NamedTuple):
    """The minimum at one field, and its lines in rising order. A saved scan has these entries.

    At zero field a free molecule lies as it happened to relax. `tracking.track_modes` turns it.

    Attributes:
        field: In B0.
        positions: In bohr.
        energy: In hartree.
        alignment: The barrier to rotation, as in `ModeScan`.
        wavenumbers: In cm-1.
        velocities: Mass-weighted, as in `Oscillations`.
        dipole_rates: As in `Oscillations`, or NaN for a model without a dipole.
    """

    field: Float[np.ndarray, "3"]
    positions: Float[np.ndarray, "atoms 3"]
    energy: float
    alignment: float
    wavenumbers: Float[np.ndarray, " modes"]
    velocities: Complex[np.ndarray, "modes atoms 3"]
    dipole_rates: Complex[np.ndarray, "modes 3"]


def scan(
    probe: Probe,
    start: Point,
    fields: Sequence[np.ndarray],
    fixed: bool,
    unit: FieldUnit = FIELD_UNITS[0],
) -> Iterator[AtField]:
    """Yield the minimum and its lines at each field. An error names its field in `unit`.

    Each field begins from the minimum and the Hessian of the last, and the first from `start`.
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


def _minimum(
    minimiser: Minimiser, anchor: Point, field: np.ndarray
) -> tuple[Point, Oscillations, float]:
    """The minimum that `anchor` leads to in `field`, its lines and its alignment energy."""
    probe = minimiser.probe
    start = probe.warm_start(anchor, anchor.positions, field)
    candidate: Relaxed | None = minimiser.relax(start, minimum=False)
    newton_steps = 0
    while candidate is not None:
        point, survey = _best_orientation(minimiser, candidate, anchor.positions)
        has_dipole = point.dipole is not None
        oscillations = small_oscillations(
            probe.model, point, _STATIONARY_FORCE, minimiser.fixed, has_dipole
        )
        minimiser.use_hessian(oscillations.hessian)
        candidate = _leave_saddle(minimiser, point, oscillations)
        if candidate is None and newton_steps < _NEWTON_STEPS:
            candidate = _newton_step(minimiser, point, oscillations.hessian)
            newton_steps += 1

    if minimiser.field_can_turn(point):
        alignment = alignment_energy(minimiser, point, survey)
    else:
        alignment = np.nan if minimiser.fixed else 0.0
    oscillations.warn_of_saddle()
    return point, oscillations, alignment


def _best_orientation(
    minimiser: Minimiser, relaxed: Relaxed, start: np.ndarray
) -> tuple[Point, list[Point]]:
    """The stationary point in its best orientation, and the survey of the other orientations."""
    while True:
        point = _checked_and_polished(minimiser, relaxed, start)
        can_turn = minimiser.field_can_turn(point)
        survey = survey_directions(minimiser.probe, point) if can_turn else []
        better = better_orientation(minimiser, point, survey)
        if better is None:
            return point, survey
        relaxed = minimiser.relax(better, minimum=False)
        if relaxed.point.energy >= point.energy:
            return point, survey


def _checked_and_polished(minimiser: Minimiser, relaxed: Relaxed, start: np.ndarray) -> Point:
    """The end of a relaxation from the positions `start`, converged further if that is cheap.

    It is an error if the molecule has dissociated, or the point is not stationary.
    """
    refuse_dissociation(minimiser.probe, relaxed.point, start)
    point = converged(minimiser, relaxed)
    if not minimiser.probe.model.differentiable_forces:
        return point
    polisher = Minimiser(
        minimiser.probe, tolerance=_POLISHED_FORCE, steps=_POLISHING_STEPS, fixed=minimiser.fixed
    )
    polisher.inverse_hessian = minimiser.inverse_hessian
    polished = polisher.relax(point, minimum=False)
    return polished.point if polished.force <= minimiser.tolerance else point


def _unexplained_zero_modes(
    masses: np.ndarray, point: Point, zero_modes: Float[np.ndarray, "coordinates zero"]
) -> Float[np.ndarray, "coordinates unexplained"]:
    """The zero modes that are no free motion, so that the energy may fall along them after all.

    Translations are free, and so is the rotation about the field, or without a field any rotation.
    """
    free_axes = point.field[None] if point.field.any() else None
    rotations = infinitesimal_rotations(centred_positions(masses, point.positions), free_axes)
    free_motions = (sqrt_masses(masses) * np.vstack([translations(len(masses)), rotations])).T
    free_parts = free_motions @ np.linalg.lstsq(free_motions, zero_modes, _RANK_CUTOFF)[0]
    directions, lengths, _ = np.linalg.svd(zero_modes - free_parts, full_matrices=False)
    return directions[:, lengths > _NOT_FREE]


def _leave_saddle(minimiser: Minimiser, point: Point, oscillations: Oscillations) -> Relaxed | None:
    """A lower point along the imaginary modes, or else along unexplained zero modes, or None."""
    is_saddle = oscillations.imaginary_modes.size > 0
    if is_saddle:
        soft_modes = oscillations.imaginary_modes
    else:
        soft_modes = _unexplained_zero_modes(minimiser.masses, point, oscillations.zero_modes)
    n_coordinates, n_soft = soft_modes.shape
    if not n_soft:
        return None
    # Rounding decides which columns span a degenerate space, but not a projection onto it.
    generic = np.random.default_rng(0).normal(size=n_coordinates)
    direction = soft_modes @ (generic @ soft_modes) / sqrt_masses(minimiser.masses)
    return minimiser.escape_along(point, direction, at_once=n_soft == 1 and not is_saddle)


def _newton_step(
    minimiser: Minimiser, point: Point, hessian: Float[np.ndarray, "coordinates coordinates"]
) -> Relaxed | None:
    """The point after a Newton-Raphson step in the vibrations, or None if that gains nothing."""
    masses = minimiser.masses
    # (vibrations, coordinates), without mass weighting
    vibrations = vibrational_basis(masses, point.positions).T / sqrt_masses(masses)
    if not len(vibrations):
        return None
    forces = vibrations @ point.forces.ravel()
    force_constants = vibrations @ hessian @ vibrations.T
    step = np.linalg.lstsq(force_constants, forces)[0] @ vibrations
    if not _MIN_NEWTON_STEP < np.abs(step).max() < _MAX_NEWTON_STEP:
        return None
    positions = point.positions + step.reshape(-1, 3)
    try:
        nearer = minimiser.probe.warm_start(point, positions, point.field)
    except ValueError:
        return None
    forces_left = vibrations @ nearer.forces.ravel()
    if np.linalg.norm(forces_left) > np.linalg.norm(forces) / 2:  # so the forces were noise
        return None
    return minimiser.relax(nearer, minimum=False)
