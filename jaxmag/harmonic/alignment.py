"""How the energy of a free molecule depends on its orientation in a field.

Turning a free molecule one way is the same as turning the field the other way. So the molecule
stays where it is, which makes its electronic state easy to follow, and the field is turned.
"""

from contextlib import suppress

import numpy as np
from jaxtyping import Float

from jaxmag.harmonic.geometry import MAX_STEPS, TOLERANCE
from jaxmag.harmonic.minimiser import Minimiser, energy_noise, torque, turned
from jaxmag.models.ab_initio.interface import AbstractAbInitio
from jaxmag.models.probe import Point, Probe

# A rotation vector that is no symmetry of any molecule in a standard frame.
_GENERIC_TURN = np.array([0.31, 0.53, 0.79])
_SAME_ENERGY = 1e-9  # hartree: more than an outside program's energy changes under a symmetry
_WORTH_A_TURN = 1e-3  # of the range of the energies: a smaller gain is left alone

# The search for the worst orientation. The values are tuned, and give its energy to 1e-4 of itself.
_ROUGH_FORCE = 1e-5  # hartree/bohr, for a shape of which only the energy counts
_FORCE_PER_RISE = 0.05  # 1/bohr: a smaller rise of the energy needs a better shape
_ANGLE_TOLERANCE = 5e-3  # radians
_TORQUE_NOISE = 1e-9  # hartree, of a model that iterates
_MOST_DIRECTIONS = 16


def _torque_noise(probe: Probe, point: Point) -> float:
    return energy_noise(point.energy) if probe.model.differentiable_forces else _TORQUE_NOISE


def turns_freely(probe: Probe, positions: np.ndarray, field: np.ndarray) -> bool:
    """Whether only the field tells directions apart, and no trap, cell or plane does."""
    model = probe.model
    if model.in_plane or model.cell is not None or len(positions) == 1:
        return False
    if isinstance(model, AbstractAbInitio):
        return True
    turned_positions, matrix = turned(np.asarray(model.masses), positions, _GENERIC_TURN)
    try:
        before = probe.fresh(positions, field)
        after = probe.fresh(turned_positions, matrix @ field)
    except ValueError:
        return False
    return abs(after.energy - before.energy) < _SAME_ENERGY + energy_noise(before.energy)


def _icosahedral_axes() -> Float[np.ndarray, "6 3"]:
    """The six directions along which a quadratic form is best determined."""
    from scipy.spatial.transform import Rotation

    golden_ratio = (1 + 5**0.5) / 2
    axes = [np.roll([0.0, sign, golden_ratio], k) for k in range(3) for sign in (1.0, -1.0)]
    return Rotation.from_rotvec(_GENERIC_TURN).apply(axes) / np.hypot(1.0, golden_ratio)


def _field_along(direction: np.ndarray, field: np.ndarray) -> Float[np.ndarray, "3"]:
    """`field` turned onto a unit vector, or onto its opposite if that is nearer.

    By time reversal both have the same energy. But a state with orbital angular momentum that is
    followed to the farther one ends as an excited state.
    """
    return np.copysign(np.linalg.norm(field), direction @ field) * direction


def survey_directions(probe: Probe, point: Point) -> list[Point]:
    """The rigid molecule in eight directions of its field, or in none if the model fails there.

    The last two are the extremes of the quadratic form that fits the first six. In a weak field
    that form is the magnetizability, and they are the best and the worst direction.
    """

    def along(direction: np.ndarray) -> Point:
        return probe.warm_start(point, point.positions, _field_along(direction, point.field))

    axes = _icosahedral_axes()
    try:
        survey = [along(axis) for axis in axes]
        rises = np.array([other.energy - point.energy for other in survey])
        principal_axes = np.linalg.eigh(np.einsum("k,ka,kb->ab", rises, axes, axes))[1].T
        return [*survey, along(principal_axes[0]), along(principal_axes[-1])]
    except ValueError:
        return []


def better_orientation(minimiser: Minimiser, point: Point, survey: list[Point]) -> Point | None:
    """The molecule turned to the lowest direction of the `survey`, if that is below `point`.

    This leaves a local minimum, and also orients a molecule whose torque is too weak to follow.
    """
    from scipy.spatial.transform import Rotation

    if not survey:
        return None
    best = min(survey, key=lambda other: other.energy)
    spread = max(other.energy for other in survey) - best.energy
    if point.energy - best.energy < energy_noise(point.energy) + _WORTH_A_TURN * spread:
        return None
    if not turns_freely(minimiser.probe, point.positions, point.field):
        return None
    onto_field = Rotation.align_vectors([point.field], [best.field])[0]
    return minimiser.turn(best, onto_field.as_rotvec(), point.field)


def alignment_energy(minimiser: Minimiser, lowest: Point, survey: list[Point]) -> float:
    """By how much the energy rises at the worst orientation, where the shape is relaxed again.

    It is NaN without a `survey`.
    """
    if not survey:
        return np.nan
    highest = max(survey, key=lambda point: point.energy)
    rigid_rise = highest.energy - lowest.energy
    tolerance = float(np.clip(_FORCE_PER_RISE * rigid_rise, TOLERANCE, _ROUGH_FORCE))
    held = Minimiser(minimiser.probe, tolerance=tolerance, steps=MAX_STEPS, fixed=True)
    held.inverse = minimiser.inverse
    highest = held.relax(highest, minimum=False).point
    climbs = highest.energy - lowest.energy > _torque_noise(held.probe, lowest)
    if climbs and turns_freely(held.probe, lowest.positions, lowest.field):
        highest = _worst_direction(held, lowest, highest)
    return max(0.0, highest.energy - lowest.energy)


def _worst_direction(held: Minimiser, lowest: Point, start: Point) -> Point:
    """Climb from `start` to the direction of the field in which the relaxed energy is highest.

    In a strong field the energy is no quadratic form, so the survey misses the top by an angle that
    depends on the frame. The variables are the two components of a step in the plane that touches
    the unit sphere at `start`. The energy's slope is the torque, since the shape is relaxed.
    """
    from scipy.optimize import minimize

    pole = start.field / np.linalg.norm(start.field)
    tangents = np.linalg.svd(pole[None])[2][1:]  # (2, 3)
    curvature = 2.0 * (start.energy - lowest.energy)  # that of rise * cos^2(angle) at its top
    visited = [start]

    def relaxed_along(direction: np.ndarray) -> Point:
        if len(visited) > _MOST_DIRECTIONS:
            raise ValueError("the top is a cusp, as for a Pi state")
        last = visited[-1]
        field = _field_along(direction, lowest.field)
        anchor = last if field @ last.field > 0.0 else lowest
        point = held.probe.warm_start(anchor, last.positions, field)
        visited.append(held.relax(point, minimum=False).point)
        return visited[-1]

    def depth_and_gradient(step: np.ndarray) -> tuple[float, np.ndarray]:
        vector = pole + step @ tangents
        length = np.linalg.norm(vector)
        direction = vector / length
        point = relaxed_along(direction) if step.any() else start
        slope = tangents @ np.cross(torque(held.masses, point), direction) / length
        return (start.energy - point.energy) / curvature, -slope / curvature

    tolerance = max(_ANGLE_TOLERANCE, _torque_noise(held.probe, lowest) / curvature)
    with suppress(ValueError):  # the highest point so far is then the answer
        minimize(
            depth_and_gradient, np.zeros(2), jac=True, method="BFGS", options={"gtol": tolerance}
        )
    return max(visited, key=lambda point: point.energy)
