"""How the energy of a free molecule depends on its orientation in a field.

Turning a free molecule one way is the same as turning the field the other way. So the molecule
stays where it is, which makes its electronic state easy to follow, and the field is turned. A
"survey" is the rigid molecule in a few directions of the field. All constants are tuned.
"""

from contextlib import suppress

import numpy as np
from jaxtyping import Float

from jaxmag.harmonic.geometry import MAX_STEPS, TOLERANCE
from jaxmag.harmonic.minimiser import Minimiser, energy_noise
from jaxmag.harmonic.rigid_body import rotated, torque
from jaxmag.models.ab_initio.interface import AbstractAbInitio
from jaxmag.models.probe import Point, Probe

# A rotation vector that is no symmetry of any molecule in a standard frame.
_GENERIC_ROTATION = np.array([0.31, 0.53, 0.79])
_SAME_ENERGY = 1e-9  # hartree: more than an outside program's energy changes under a symmetry
_WORTH_A_TURN = 1e-3  # of the range of the energies: a smaller gain is left alone

# The search for the worst orientation, which gives its energy to 1e-4 of itself.
_ROUGH_FORCE = 1e-5  # hartree/bohr, for a shape of which only the energy counts
_FORCE_PER_RISE = 0.05  # 1/bohr: a smaller rise of the energy needs a better shape
_ANGLE_TOLERANCE = 5e-3  # radians
_TORQUE_NOISE = 1e-9  # hartree, of a model that iterates
_MAX_DIRECTIONS = 16


def _torque_noise(probe: Probe, point: Point) -> float:
    return energy_noise(point.energy) if probe.model.differentiable_forces else _TORQUE_NOISE


def turns_freely(probe: Probe, positions: np.ndarray, field: np.ndarray) -> bool:
    """Whether the energy stays the same when the molecule and the field are rotated together.

    It does not in a trap, a cell or a plane.
    """
    model = probe.model
    if model.in_plane or model.cell is not None or len(positions) == 1:
        return False
    if isinstance(model, AbstractAbInitio):
        return True
    rotated_positions, matrix = rotated(np.asarray(model.masses), positions, _GENERIC_ROTATION)
    try:
        before = probe.fresh(positions, field)
        after = probe.fresh(rotated_positions, matrix @ field)
    except ValueError:
        return False
    return abs(after.energy - before.energy) < _SAME_ENERGY + energy_noise(before.energy)


def _icosahedral_axes() -> Float[np.ndarray, "6 3"]:
    """The fivefold axes of an icosahedron, along which a quadratic form is best determined."""
    from scipy.spatial.transform import Rotation

    golden_ratio = (1 + 5**0.5) / 2
    vertices = [np.roll([0.0, sign, golden_ratio], k) for k in range(3) for sign in (1.0, -1.0)]
    return Rotation.from_rotvec(_GENERIC_ROTATION).apply(vertices) / np.hypot(1.0, golden_ratio)


def _field_along(direction: np.ndarray, field: np.ndarray) -> Float[np.ndarray, "3"]:
    """`field` turned onto a unit vector, or onto its opposite if that is nearer.

    By time reversal both have the same energy. But a state with orbital angular momentum that is
    followed to the farther one ends as an excited state.
    """
    return np.copysign(np.linalg.norm(field), direction @ field) * direction


def survey_directions(probe: Probe, point: Point) -> list[Point]:
    """The rigid molecule in eight directions of its field, or in none if the model fails there.

    The last two are the extreme principal axes of the quadratic form that fits the first six. In a
    weak field that form is the magnetizability, and they are the best and the worst direction.
    """

    def along(direction: np.ndarray) -> Point:
        return probe.warm_start(point, point.positions, _field_along(direction, point.field))

    axes = _icosahedral_axes()
    try:
        survey = [along(axis) for axis in axes]
        rises = np.array([other.energy - point.energy for other in survey])
        # On these axes, the sum has the same eigenvectors as the fitted form.
        _, principal_axes = np.linalg.eigh(np.einsum("k,ka,kb->ab", rises, axes, axes))
        return [*survey, along(principal_axes[:, 0]), along(principal_axes[:, -1])]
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
    energy_range = max(other.energy for other in survey) - best.energy
    gain = point.energy - best.energy
    if gain < energy_noise(point.energy) + _WORTH_A_TURN * energy_range:
        return None
    if not turns_freely(minimiser.probe, point.positions, point.field):
        return None
    onto_field = Rotation.align_vectors([point.field], [best.field])[0]
    return minimiser.rotate(best, onto_field.as_rotvec(), point.field)


def alignment_energy(minimiser: Minimiser, lowest: Point, survey: list[Point]) -> float:
    """The barrier to rotation: the energy at the worst orientation, less that of `lowest`.

    The shape is relaxed there too. The result is NaN without a `survey`.
    """
    if not survey:
        return np.nan
    highest = max(survey, key=lambda point: point.energy)
    rigid_rise = highest.energy - lowest.energy
    tolerance = float(np.clip(_FORCE_PER_RISE * rigid_rise, TOLERANCE, _ROUGH_FORCE))
    held = Minimiser(minimiser.probe, tolerance=tolerance, steps=MAX_STEPS, fixed=True)
    held.inverse_hessian = minimiser.inverse_hessian
    highest = held.relax(highest, minimum=False).point
    is_above_noise = highest.energy - lowest.energy > _torque_noise(held.probe, lowest)
    if is_above_noise and turns_freely(held.probe, lowest.positions, lowest.field):
        highest = _worst_direction(held, lowest, highest)
    return max(0.0, highest.energy - lowest.energy)


def _worst_direction(held: Minimiser, lowest: Point, start: Point) -> Point:
    """Climb by BFGS from `start` to the direction of the field with the highest relaxed energy.

    In a strong field the energy is no quadratic form, so the survey misses the top by an angle that
    depends on the frame. The variables are the two components of a step in the plane that touches
    the unit sphere at `start`. The energy's gradient is the torque, since the shape is relaxed.
    """
    from scipy.optimize import minimize

    pole = start.field / np.linalg.norm(start.field)
    _, _, frame = np.linalg.svd(pole[None])
    tangents = frame[1:]  # (2, 3), at right angles to the pole
    # The second derivative of rise * cos^2(angle) at its top, which scales the Hessian to about 1.
    energy_scale = 2.0 * (start.energy - lowest.energy)
    visited = [start]

    def relaxed_along(direction: np.ndarray) -> Point:
        if len(visited) > _MAX_DIRECTIONS:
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
        gradient = tangents @ np.cross(torque(held.masses, point), direction) / length
        return (start.energy - point.energy) / energy_scale, -gradient / energy_scale

    options = {"gtol": max(_ANGLE_TOLERANCE, _torque_noise(held.probe, lowest) / energy_scale)}
    with suppress(ValueError):  # the highest point so far is then the answer
        minimize(depth_and_gradient, np.zeros(2), jac=True, method="BFGS", options=options)
    return max(visited, key=lambda point: point.energy)
