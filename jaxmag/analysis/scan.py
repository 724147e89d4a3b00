"""A molecule's minimum and its harmonic lines, one field after another."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxmag.analysis.geometry import MAX_STEPS, TOLERANCE, relaxed
from jaxmag.analysis.minimiser import Minimiser
from jaxmag.analysis.modes import small_oscillations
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


def scan(probe: Probe, start: Point, fields: Sequence[np.ndarray], fixed: bool) -> Iterator[AtField]:
    """Each field begins from the minimum and the Hessian of the one before, and the first from `start`."""
    minimiser, last, ahead = Minimiser(probe, tolerance=TOLERANCE, steps=MAX_STEPS, fixed=fixed), start, None

    def minimum(anchor: Point, positions: np.ndarray, field: np.ndarray, tested: bool = True) -> Point:
        return relaxed(minimiser, probe.following(anchor, positions, field), tested)

    for field, following in zip(fields, [*fields[1:], None], strict=True):
        try:
            last, ahead = ahead or minimum(last, last.positions, field), None
            if following is not None and not field.any() and minimiser.turns(last._replace(field=following)):
                # Without a field every orientation is a minimum. Take the next field's, so that the lines join up.
                try:
                    ahead = minimum(last, last.positions, following)
                except (ValueError, RuntimeError):  # it will fail again in its turn, once this field is safe
                    ahead = None
                else:
                    turn, centre = best_rotation(minimiser.masses, last.positions, ahead.positions), minimiser.centre
                    positions = (last.positions - centre(last.positions)) @ turn.T + centre(ahead.positions)
                    last = minimum(last, positions, field, False)
            found = small_oscillations(probe.model, last, 10 * TOLERANCE, fixed, last.dipole is not None)
        except (ValueError, RuntimeError) as error:
            kind = ValueError if isinstance(error, ValueError) else RuntimeError
            raise kind(f"at {np.linalg.norm(field):g} B0, {error}") from None
        minimiser.learn(found.hessian)
        rates = found.dipole_rates * (np.nan if last.dipole is None else 1.0)
        results = found.wavenumbers, found.velocities.astype(complex), rates.astype(complex)
        yield AtField(field, last.positions, last.energy, float(_alignment(minimiser, last)), *results)
