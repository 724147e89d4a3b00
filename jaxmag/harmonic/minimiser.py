"""The one minimiser of geometries: BFGS with Powell's damping and a trust radius.

A weak field turns a molecule with a torque that is far below any useful tolerance on the forces,
along a valley that is curved in Cartesian coordinates. So there are two nested descents. The outer
one is over the orientation, and each of its steps relaxes the shape by the inner one.

The updates are those of Nocedal and Wright, Numerical Optimization, chapters 6 and 18. All
constants here are tuned, unless they say otherwise.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmag.harmonic.rigid_body import (
    centred_positions,
    rotated,
    rotation_vectors,
    shape_forces,
    torque,
    without_rotation,
)
from jaxmag.models.probe import Point, Probe

# The trust radius bounds the largest component of a step, in bohr or in radians.
_FIRST_TRUST_RADIUS = 0.2
_MIN_SHAPE_RADIUS = 1e-12
_MIN_ROTATION_RADIUS = 1e-6
_BARRED_RADIUS = 1e-6  # failures of the model that shrink the radius below this bar the way
_MAX_DEFORMATION = 0.2  # in one step, as a share of the shortest distance between two atoms
_FIRST_ROTATION = 0.02  # radians
_MAX_ROTATION = 0.5  # radians

_ENERGY_NOISE = 1e-8  # hartree; smaller changes are judged by the forces
_ROUNDING = 3e-14  # of an energy, relative to its size; measured for Hartree-Fock and for fits
_MIN_TORQUE = 1e-13  # hartree: above the rounding of forces that JAX computes
_MIN_TORQUE_PER_FORCE = 0.5e-3  # bohr: the least tolerance of the torque, over that of the forces
_MIN_FORCE_CONSTANT = 0.005  # hartree/bohr^2, which is assumed along zero modes
_POWELL_THRESHOLD = 0.2  # the textbook's value

# A stationary point is left by a displacement and a rotation that are large enough for the slope
# beside a saddle point to be felt.
_ESCAPE_DISPLACEMENT = 0.02  # bohr
_ESCAPE_ROTATION = 0.2  # radians
# The next point is lower if it gains more than rounding and the residual forces can explain.
_MIN_RELATIVE_GAIN = 1e-12
_MIN_GAIN_PER_SQUARED_FORCE = 100  # bohr^2/hartree: 1 / (2 `_MIN_FORCE_CONSTANT`)


def is_fixed(orientation: object) -> bool:
    """Check a user's `orientation`, and tell whether it holds the molecule."""
    if orientation not in ("free", "fixed"):
        raise ValueError(f'orientation must be "free" or "fixed", got {orientation!r:.60}')
    return orientation == "fixed"


def energy_noise(energy: float) -> float:
    """The least difference from `energy` that is not rounding."""
    return _ROUNDING * (1.0 + abs(energy))


class Relaxed(NamedTuple):
    """The end of a descent.

    Attributes:
        point: The lowest point that was reached.
        force: The largest component of the force that is left there.
        obstacle: The model's error message, if its failure barred the way.
    """

    point: Point
    force: float
    obstacle: str | None


class _Coordinates(NamedTuple):
    """The variables of a descent: Cartesian displacements, or a rotation vector.

    Attributes:
        forces: Minus the gradient at a point, in these variables.
        move: The point to which a step leads from a point.
        max_step: The largest component that a step from a point may have, given its direction.
        min_trust_radius: The radius at which the descent gives up.
    """

    forces: Callable[[Point], np.ndarray]
    move: Callable[[Point, np.ndarray], Point]
    max_step: Callable[[Point, np.ndarray], float]
    min_trust_radius: float


class Minimiser:
    """Relaxes points, each in its own field, until no force is above `tolerance`.

    One relaxation may spend `steps` evaluations. If `fixed`, the orientation is held. The inverse
    Hessian is kept between relaxations, so a second point near the first takes few steps.
    """

    def __init__(self, probe: Probe, *, tolerance: float, steps: int, fixed: bool = False) -> None:
        self.probe = probe
        self.tolerance = tolerance
        self.steps = steps
        self.fixed = fixed
        self.masses = np.asarray(probe.model.masses)
        self.inverse_hessian = np.eye(3 * len(self.masses))
        self._evaluation_limit = 0  # the probe's count at which this relaxation must end

    def relax(self, point: Point, *, minimum: bool) -> Relaxed:
        """The stationary point downhill from `point`.

        With `minimum`, saddle points are left: each stationary point is displaced and rotated at
        random and relaxed again, until that leads no lower.
        """
        self._renew_steps()
        random = np.random.default_rng(0)
        best = self._stationary_point(point)
        while minimum and best.force <= self.tolerance:
            displacement = _ESCAPE_DISPLACEMENT * random.normal(size=best.point.positions.size)
            axis = random.normal(size=3)
            angle = _ESCAPE_ROTATION if self.field_can_turn(best.point) else 0.0
            lower = self._escape(best.point, displacement, angle * axis / np.linalg.norm(axis))
            if lower is None:
                break
            best = lower
        return best

    def escape_along(
        self, point: Point, direction: Float[np.ndarray, " coordinates"], *, at_once: bool
    ) -> Relaxed | None:
        """The lower point, if any, to which a Cartesian `direction` leads from a stationary one.

        With `at_once` the energy must have fallen as soon as the shape is relaxed. That spares
        following a molecule that was turned uphill all the way back.
        """
        self._renew_steps()
        displacement = without_rotation(self.masses, point.positions, direction).ravel()
        centred = centred_positions(self.masses, point.positions)
        rotation = rotation_vectors(centred, direction - displacement)
        displacement_scale = np.abs(displacement).max() / (2 * _ESCAPE_DISPLACEMENT)
        rotation_scale = np.linalg.norm(rotation) / _ESCAPE_ROTATION
        scale = max(displacement_scale, rotation_scale)
        return self._escape(point, displacement / scale, rotation / scale, at_once)

    def use_hessian(self, hessian: Float[np.ndarray, "coordinates coordinates"]) -> None:
        """Replace the BFGS estimate by a computed Hessian, made positive definite."""
        eigenvalues, eigenvectors = np.linalg.eigh(hessian)
        force_constants = np.abs(eigenvalues).clip(_MIN_FORCE_CONSTANT)
        self.inverse_hessian = (eigenvectors / force_constants) @ eigenvectors.T

    def rotate(
        self, point: Point, rotation_vector: Float[np.ndarray, "3"], field: np.ndarray
    ) -> Point:
        """The molecule in `field` after a rigid rotation. The inverse Hessian turns with it."""
        positions, matrix = rotated(self.masses, point.positions, rotation_vector)
        on_each_atom = np.kron(np.eye(len(positions)), matrix)
        self.inverse_hessian = on_each_atom @ self.inverse_hessian @ on_each_atom.T
        return self.probe.warm_start(point, positions, field)

    @property
    def is_out_of_steps(self) -> bool:
        return self.probe.evaluations >= self._evaluation_limit

    def field_can_turn(self, point: Point) -> bool:
        """Whether there is a field at `point`, and the molecule is free to turn in it."""
        model = self.probe.model
        is_held = self.fixed or model.in_plane or model.cell is not None
        return not is_held and len(self.masses) > 1 and bool(point.field.any())

    def _renew_steps(self) -> None:
        self._evaluation_limit = self.probe.evaluations + self.steps

    def _stationary_point(self, point: Point) -> Relaxed:
        """Relax the orientation, if the field can turn the molecule, and then all that is free."""
        if self.field_can_turn(point):
            point = self._relax_shape(point, held=True).point
            point = self._relax_orientation(point)
        return self._relax_shape(point, held=self.fixed)

    def _escape(
        self,
        point: Point,
        displacement: Float[np.ndarray, " coordinates"],
        rotation_vector: Float[np.ndarray, "3"],
        at_once: bool = False,
    ) -> Relaxed | None:
        """Displace and rotate a stationary point, and relax again. None if that ends no lower."""
        if self.probe.model.in_plane:
            displacement = (displacement.reshape(-1, 3) * [1.0, 1.0, 0.0]).ravel()
            rotation_vector = rotation_vector * [0.0, 0.0, 1.0]
        deformed = point.positions + without_rotation(self.masses, point.positions, displacement)
        positions, _ = rotated(self.masses, deformed, rotation_vector)

        rounding = _MIN_RELATIVE_GAIN * (1.0 + abs(point.energy))
        unconverged = _MIN_GAIN_PER_SQUARED_FORCE * self.tolerance**2
        energy_to_beat = point.energy - rounding - unconverged
        try:
            displaced = self.probe.warm_start(point, positions, point.field)
            if at_once:
                displaced = self._relax_shape(displaced, held=True).point
                if displaced.energy >= energy_to_beat:
                    return None
            relaxed = self._stationary_point(displaced)
        except ValueError:  # at the very edge of the model's range
            return None
        return relaxed if relaxed.point.energy < energy_to_beat else None

    def _relax_shape(self, start: Point, *, held: bool) -> Relaxed:
        """Descend in Cartesian coordinates. If `held`, the Eckart rotations are projected out."""

        def forces(point: Point) -> np.ndarray:
            return shape_forces(self.masses, point) if held else point.forces.ravel()

        def move(point: Point, step: np.ndarray) -> Point:
            if held:
                step = without_rotation(self.masses, point.positions, step)
            return self.probe.warm_start(point, point.positions + step.reshape(-1, 3), point.field)

        tolerance = self.tolerance
        if held and not self.fixed:
            tolerance /= 2  # the other half is left for the torque
        coordinates = _Coordinates(
            forces=forces, move=move, max_step=_max_shape_step, min_trust_radius=_MIN_SHAPE_RADIUS
        )
        relaxed, self.inverse_hessian = self._descend(
            start, coordinates, self.inverse_hessian, tolerance
        )
        return relaxed

    def _relax_orientation(self, start: Point) -> Point:
        """Descend over rigid rotations, along the torque, and relax the shape after each."""

        def move(point: Point, rotation_vector: np.ndarray) -> Point:
            turned = self.rotate(point, rotation_vector, point.field)
            return self._relax_shape(turned, held=True).point

        coordinates = _Coordinates(
            forces=lambda point: torque(self.masses, point),
            move=move,
            max_step=lambda point, step: _MAX_ROTATION,
            min_trust_radius=_MIN_ROTATION_RADIUS,
        )
        tolerance = self._torque_tolerance(start.field)
        first_torque = float(np.linalg.norm(torque(self.masses, start)))
        inverse_hessian = _FIRST_ROTATION / max(first_torque, tolerance, 1e-300) * np.eye(3)
        relaxed, _ = self._descend(start, coordinates, inverse_hessian, tolerance)
        return relaxed.point

    def _torque_tolerance(self, field: np.ndarray) -> float:
        """The torque that counts as zero, which shrinks with the square of the field.

        So does the torque itself, and the error that an imperfectly relaxed shape leaves in it.
        """
        floor = _MIN_TORQUE_PER_FORCE * self.tolerance
        if self.probe.model.differentiable_forces:
            floor = min(floor, _MIN_TORQUE)
        squared_field = min(float(field @ field), 1.0)
        return max(0.5 * self.tolerance * squared_field, floor)

    def _descend(
        self,
        point: Point,
        coordinates: _Coordinates,
        inverse_hessian: Float[np.ndarray, "variables variables"],
        tolerance: float,
    ) -> tuple[Relaxed, Float[np.ndarray, "variables variables"]]:
        """Take quasi-Newton steps within a trust radius. Returns the end and its inverse Hessian.

        A step that goes uphill, or to where the model fails, is taken back and the radius shrinks.
        """
        forces = coordinates.forces(point)
        trust_radius = _FIRST_TRUST_RADIUS
        obstacle = None
        while (
            np.abs(forces).max() > tolerance
            and trust_radius > coordinates.min_trust_radius
            and not self.is_out_of_steps
        ):
            newton_step = inverse_hessian @ forces
            allowed = min(trust_radius, coordinates.max_step(point, newton_step))
            fraction = min(1.0, allowed / np.abs(newton_step).max())
            step = fraction * newton_step
            step_size = np.abs(step).max()
            try:
                trial = coordinates.move(point, step)
            except ValueError as error:
                obstacle = str(error)
                trust_radius = step_size / 4.0
                continue

            trial_forces = coordinates.forces(trial)
            inverse_hessian = _damped_bfgs_update(
                inverse_hessian, step, forces - trial_forces, fraction * forces
            )
            # Within the noise of the energy, the work of the forces (trapezoidal rule) decides.
            rise = trial.energy - point.energy
            forces_do_work = step @ (forces + trial_forces) > 0.0
            if rise < -_ENERGY_NOISE or (rise < _ENERGY_NOISE and forces_do_work):
                point = trial
                forces = trial_forces
                trust_radius = max(trust_radius, 2.0 * step_size)
            else:
                obstacle = None
                trust_radius = step_size / 2.0

        relaxed = Relaxed(
            point=point,
            force=float(np.abs(forces).max()),
            obstacle=obstacle if trust_radius < _BARRED_RADIUS else None,
        )
        return relaxed, inverse_hessian


def _max_shape_step(point: Point, step: Float[np.ndarray, " coordinates"]) -> float:
    """The largest component that a step in this direction may have, lest atoms pass each other.

    A translation brings no atoms together, so it does not count.
    """
    from scipy.spatial import KDTree

    neighbour_distances, _ = KDTree(point.positions).query(point.positions, k=[2])
    allowed_deformation = max(_FIRST_TRUST_RADIUS, _MAX_DEFORMATION * neighbour_distances.min())
    by_atom = step.reshape(-1, 3)
    deformation = np.linalg.norm(by_atom - by_atom.mean(axis=0), axis=1).max()
    deformation_per_component = deformation / np.abs(step).max()
    return float(allowed_deformation / max(deformation_per_component, 1e-12))


def _damped_bfgs_update(
    inverse_hessian: Float[np.ndarray, "variables variables"],
    step: Float[np.ndarray, " variables"],
    gradient_change: Float[np.ndarray, " variables"],
    predicted_change: Float[np.ndarray, " variables"],
) -> Float[np.ndarray, "variables variables"]:
    """The BFGS update of the inverse Hessian G, for a step s that changed the gradient by y.

        G + [(1 + y.Gy / s.y) s s^T - Gy s^T - s (Gy)^T] / s.y

    Where the surface is concave, s.y is negative and G would not stay positive definite. Powell's
    damping then mixes y with the `predicted_change` Bs, where B is the inverse of G.
    """
    s_dot_y = step @ gradient_change
    s_dot_bs = step @ predicted_change
    if s_dot_y < _POWELL_THRESHOLD * s_dot_bs:
        theta = (1.0 - _POWELL_THRESHOLD) * s_dot_bs / (s_dot_bs - s_dot_y)
        gradient_change = theta * gradient_change + (1.0 - theta) * predicted_change
        s_dot_y = _POWELL_THRESHOLD * s_dot_bs

    g_y = inverse_hessian @ gradient_change
    step_term = (1.0 + gradient_change @ g_y / s_dot_y) * np.outer(step, step)
    cross_term = np.outer(g_y, step)
    return inverse_hessian + (step_term - cross_term - cross_term.T) / s_dot_y
