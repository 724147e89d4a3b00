"""A molecule's minimum and its harmonic lines, one field after another."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxmag.analysis.geometry import MAX_STEPS, TOLERANCE, converged
from jaxmag.analysis.minimiser import Minimiser, Relaxed, rotations
from jaxmag.analysis.modes import Oscillations, small_oscillations
from jaxmag.models.probe import Point, Probe

_ROUGH = 1e-5  # for a shape of which only the energy counts
_GOLDEN = (1 + 5**0.5) / 2
# The six axes of an icosahedron, along which a quadratic form is best determined.
_AXES = np.array([np.roll([0.0, sign, _GOLDEN], k) for k in range(3) for sign in (1.0, -1.0)]) / np.hypot(1, _GOLDEN)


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


def _alignment(minimiser: Minimiser, lowest: Point) -> float:
    """By how much the energy rises when the molecule is held at its worst orientation. NaN if the model fails there."""
    if not minimiser.turns(lowest):
        return np.nan if minimiser.fixed else 0.0
    probe, strength = minimiser.probe, np.linalg.norm(lowest.field)

    def along(axis: np.ndarray) -> Point:
        return probe.following(lowest, lowest.positions, np.copysign(strength, axis @ lowest.field) * axis)

    try:
        tried = [along(axis) for axis in _AXES]
        rises = np.array([point.energy - lowest.energy for point in tried])
        tried.append(along(np.linalg.eigh(_AXES.T * rises @ _AXES)[1][:, -1]))
    except ValueError:
        return np.nan
    held = Minimiser(probe, tolerance=_ROUGH, steps=MAX_STEPS, fixed=True)
    held.inverse = minimiser.inverse
    return max(0.0, held.relax(max(tried, key=lambda point: point.energy), minimum=False).point.energy - lowest.energy)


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
    direction = doubtful @ np.random.default_rng(0).normal(size=count) / np.repeat(roots, 3)
    return minimiser.leave(point, direction, at_once=count == 1 and not found.falling.size)


def _minimum(minimiser: Minimiser, anchor: Point, field: np.ndarray) -> tuple[Point, Oscillations]:
    """From the geometry and the state of `anchor`. The Hessian that gives the lines also tells a saddle point."""
    probe = minimiser.probe
    lower: Relaxed | None = minimiser.relax(probe.following(anchor, anchor.positions, field), minimum=False)
    while lower is not None:
        point = converged(minimiser, lower)
        found = small_oscillations(probe.model, point, 10 * TOLERANCE, minimiser.fixed, point.dipole is not None)
        minimiser.learn(found.hessian)
        lower = _lower(minimiser, point, found)
    return point, found.warn_of_saddle()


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
            last, found = _minimum(minimiser, last, field)
        except (ValueError, RuntimeError) as error:
            yield from unoriented
            kind = ValueError if isinstance(error, ValueError) else RuntimeError
            raise kind(f"at {np.linalg.norm(field):g} B0, {error}") from None
        # Without a field every orientation is a minimum. It takes the next field's, so that the lines join up.
        yield from (_turned_onto(masses, one, last.positions) for one in unoriented)
        rates = found.dipole_rates * (np.nan if last.dipole is None else 1.0)
        results = found.wavenumbers, found.velocities.astype(complex), rates.astype(complex)
        one = AtField(field, last.positions, last.energy, float(_alignment(minimiser, last)), *results)
        turns_freely = found.flat.shape[1] >= 3 + rotations(masses, last.positions).shape[1]
        unoriented = [one] if not field.any() and turns_freely and minimiser.can_turn else []
        if not unoriented:
            yield one
    yield from unoriented
