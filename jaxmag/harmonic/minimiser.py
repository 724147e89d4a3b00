"""The one minimiser of geometries: BFGS with damped updates and bounded steps, on the shape and on
the orientation.

A weak field turns a molecule with a torque that is far below any useful tolerance on the forces,
along a valley that is curved in Cartesian coordinates. So the orientation has a descent of its own,
each step of which relaxes the shape.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmag.models.probe import Point, Probe

_FIRST_REACH = 0.2  # bohr
_FIRST_TURN, _LONGEST_TURN = 0.02, 0.5  # radians
_ENERGY_NOISE = 1e-8  # hartree; smaller changes are judged by the forces
_ROUNDING = 3e-14  # of an energy, relative to its size; measured for Hartree-Fock and for fits
_LEAST_TORQUE = 1e-13  # hartree: above the rounding of forces that JAX computes
# bohr: a chain that the field bends by less is still linear, and keeps both of its bends
_ON_THE_AXIS = 0.1
_SOFTEST = 0.005  # hartree/bohr^2: the stiffness that is assumed for flat directions
# bohr and radians: far enough from a saddle point for its slope to be felt
_PUSH, _TWIST = 0.02, 0.2


def is_fixed(orientation: object) -> bool:
    if orientation not in ("free", "fixed"):
        raise ValueError(f'orientation must be "free" or "fixed", got {orientation!r:.60}')
    return orientation == "fixed"


def energy_noise(energy: float) -> float:
    """The least difference from `energy` that is not rounding."""
    return _ROUNDING * (1.0 + abs(energy))


def centre_of_mass(masses: np.ndarray, positions: np.ndarray) -> Float[np.ndarray, "3"]:
    return masses @ positions / masses.sum()


def torque(masses: np.ndarray, point: Point) -> Float[np.ndarray, "3"]:
    """The torque about the centre of mass."""
    arms = point.positions - centre_of_mass(masses, point.positions)
    return np.cross(arms, point.forces).sum(axis=0)


def turned(
    masses: np.ndarray, positions: np.ndarray, angles: Float[np.ndarray, "3"]
) -> tuple[Float[np.ndarray, "atoms 3"], Float[np.ndarray, "3 3"]]:
    """The positions turned about their centre of mass by a rotation vector, and its matrix."""
    from scipy.spatial.transform import Rotation

    centre = centre_of_mass(masses, positions)
    matrix = Rotation.from_rotvec(angles).as_matrix()
    return centre + (positions - centre) @ matrix.T, matrix


def rotations(masses: np.ndarray, positions: np.ndarray) -> Float[np.ndarray, "coordinates turns"]:
    """Orthonormal, mass-weighted turns about the centre of mass: three, or two for a line, or none
    for an atom.
    """
    arms = positions - centre_of_mass(masses, positions)
    weighted = np.cross(np.eye(3)[:, None], arms * np.sqrt(masses)[:, None]).reshape(3, -1).T
    turns, _, axes = np.linalg.svd(weighted, full_matrices=False)
    return turns[
        :, np.linalg.norm(np.cross(axes[:, None], arms), axis=-1).max(axis=1) > _ON_THE_AXIS
    ]


def rotation_vectors(
    arms: np.ndarray, moves: Float[np.ndarray, "*each coordinates"]
) -> Float[np.ndarray, "*each 3"]:
    """Those of the turns that make these small, rigid `moves` of the `arms`."""
    return moves @ np.linalg.pinv(np.cross(np.eye(3)[:, None], arms).reshape(3, -1), 1e-6)


def vibrations(
    masses: np.ndarray, positions: np.ndarray
) -> Float[np.ndarray, "coordinates vibrations"]:
    """Orthonormal, mass-weighted displacements that neither shift nor turn the molecule."""
    rigid = np.hstack([np.kron(np.sqrt(masses)[:, None], np.eye(3)), rotations(masses, positions)])
    return np.linalg.svd(rigid)[0][:, rigid.shape[1] :]


def shape_forces(masses: np.ndarray, point: Point) -> Float[np.ndarray, " coordinates"]:
    """The forces without the part that would turn the molecule rigidly, which whatever holds it
    takes up.
    """
    roots, turns = np.repeat(np.sqrt(masses), 3), rotations(masses, point.positions)
    return point.forces.ravel() - roots * (turns @ (point.forces.ravel() / roots @ turns))


class Relaxed(NamedTuple):
    """The lowest point, the largest force that is left there, and why the model failed if that
    barred the way.
    """

    point: Point
    force: float
    obstacle: str | None


class Minimiser:
    """Relaxes points in their own field, until no force is above `tolerance` or `steps` evaluations
    are spent.

    It keeps what it has learnt of the Hessian, so a second point near the first takes few steps.
    """

    def __init__(self, probe: Probe, *, tolerance: float, steps: int, fixed: bool = False) -> None:
        self.probe, self.tolerance, self.steps, self.fixed = probe, tolerance, steps, fixed
        self.masses = np.asarray(probe.model.masses)
        self.inverse, self.last = np.eye(3 * len(self.masses)), 0

    def relax(self, point: Point, *, minimum: bool) -> Relaxed:
        """With `minimum`, each stationary point is tested by relaxing again from a little way off."""
        self.last, random = self.probe.evaluations + self.steps, np.random.default_rng(0)
        best = self._stationary(point)
        while minimum and best.force <= self.tolerance:
            push, axis = (
                _PUSH * random.normal(size=best.point.positions.size),
                random.normal(size=3),
            )
            twist = self.turns(best.point) * _TWIST * axis / np.linalg.norm(axis)
            if (other := self._lower(best.point, push, twist)) is None:
                break
            best = other
        return best

    def leave(
        self, point: Point, direction: Float[np.ndarray, " coordinates"], *, at_once: bool
    ) -> Relaxed | None:
        """The lower point to which a push along `direction` leads from a stationary one, if there
        is any.

        If the energy must fall `at_once`, a molecule that has been turned uphill is not followed
        all the way back.
        """
        self.last, push = (
            self.probe.evaluations + self.steps,
            self._without_turns(point, direction).ravel(),
        )
        twist = rotation_vectors(
            point.positions - centre_of_mass(self.masses, point.positions), direction - push
        )
        size = max(np.abs(push).max() / (2 * _PUSH), np.linalg.norm(twist) / _TWIST)
        return self._lower(point, push / size, twist / size, at_once)

    def learn(self, hessian: np.ndarray) -> None:
        """Go on from a Hessian that was computed."""
        values, vectors = np.linalg.eigh(hessian)
        self.inverse = vectors / np.abs(values).clip(_SOFTEST) @ vectors.T

    def turn(self, point: Point, angles: Float[np.ndarray, "3"], field: np.ndarray) -> Point:
        """The molecule in `field`, turned by a rotation vector. The Hessian is turned with it."""
        positions, matrix = turned(self.masses, point.positions, angles)
        each_atom = np.kron(np.eye(len(positions)), matrix)
        self.inverse = each_atom @ self.inverse @ each_atom.T
        return self.probe.warm_start(point, positions, field)

    @property
    def spent(self) -> bool:
        return self.probe.evaluations >= self.last

    @property
    def can_turn(self) -> bool:
        model = self.probe.model
        return not (self.fixed or model.in_plane) and model.cell is None and len(self.masses) > 1

    def turns(self, point: Point) -> bool:
        """Whether the field can turn the molecule."""
        return self.can_turn and bool(point.field.any())

    def _stationary(self, point: Point) -> Relaxed:
        if self.turns(point):
            point = self._orient(self._shape(point, True).point)
        return self._shape(point, self.fixed)

    def _lower(
        self, point: Point, push: np.ndarray, twist: np.ndarray, at_once: bool = False
    ) -> Relaxed | None:
        if self.probe.model.in_plane:
            push, twist = (push.reshape(-1, 3) * [1.0, 1.0, 0.0]).ravel(), twist * [0.0, 0.0, 1.0]
        positions, _ = turned(
            self.masses, point.positions + self._without_turns(point, push), twist
        )
        lower = point.energy - 1e-12 * (1.0 + abs(point.energy)) - 100 * self.tolerance**2
        try:
            pushed = self.probe.warm_start(point, positions, point.field)
            if at_once and (pushed := self._shape(pushed, True).point).energy >= lower:
                return None
            other = self._stationary(pushed)
        except ValueError:  # at the very edge of the model's range
            return None
        return other if other.point.energy < lower else None

    def _without_turns(self, point: Point, step: np.ndarray) -> np.ndarray:
        roots, turns = np.repeat(np.sqrt(self.masses), 3), rotations(self.masses, point.positions)
        return (step - turns @ (roots * step @ turns) / roots).reshape(-1, 3)

    def _shape(self, start: Point, held: bool) -> Relaxed:
        def forces(point: Point) -> np.ndarray:
            return shape_forces(self.masses, point) if held else point.forces.ravel()

        def moved(point: Point, step: np.ndarray) -> Point:
            shift = self._without_turns(point, step) if held else step.reshape(-1, 3)
            return self.probe.warm_start(point, point.positions + shift, point.field)

        # which leaves room for a torque
        tolerance = self.tolerance / 2 if held and not self.fixed else self.tolerance
        found, self.inverse = self._descend(
            start, forces, moved, _longest_step, self.inverse, tolerance, 1e-12
        )
        return found

    def _orient(self, start: Point) -> Point:
        def torque_at(point: Point) -> np.ndarray:
            return torque(self.masses, point)

        def moved(point: Point, angles: np.ndarray) -> Point:
            return self._shape(self.turn(point, angles, point.field), True).point

        # The torque, and the part of it that is left by a shape that is not quite relaxed, go as
        # the field squared.
        least = 0.5e-3 * self.tolerance
        if self.probe.model.differentiable_forces:
            least = min(least, _LEAST_TORQUE)
        tolerance = max(0.5 * self.tolerance * min(float(start.field @ start.field), 1.0), least)
        inverse = (
            _FIRST_TURN
            / max(float(np.linalg.norm(torque_at(start))), tolerance, 1e-300)
            * np.eye(3)
        )
        return self._descend(
            start, torque_at, moved, lambda *_: _LONGEST_TURN, inverse, tolerance, 1e-6
        )[0].point

    def _descend(
        self,
        here: Point,
        forces_at: Callable[[Point], np.ndarray],
        moved: Callable[[Point, np.ndarray], Point],
        longest: Callable[[Point, np.ndarray], float],
        inverse: np.ndarray,
        tolerance: float,
        shortest: float,
    ) -> tuple[Relaxed, np.ndarray]:
        """The end, and the `inverse` Hessian there.

        A step to where the model fails is taken back and shortened.
        """
        forces, reach, obstacle = forces_at(here), _FIRST_REACH, None
        while np.abs(forces).max() > tolerance and reach > shortest and not self.spent:
            step = inverse @ forces
            step *= (share := min(1.0, min(reach, longest(here, step)) / np.abs(step).max()))
            try:
                trial, length = moved(here, step), np.abs(step).max()
            except ValueError as error:
                obstacle, reach = str(error), np.abs(step).max() / 4.0
                continue
            rise, after = trial.energy - here.energy, forces_at(trial)
            inverse = _updated(inverse, step, forces - after, share * forces)
            if rise < -_ENERGY_NOISE or (rise < _ENERGY_NOISE and step @ (forces + after) > 0.0):
                here, forces, reach = trial, after, max(reach, 2.0 * length)
            else:
                obstacle, reach = None, length / 2.0
        return Relaxed(
            here, float(np.abs(forces).max()), obstacle if reach < 1e-6 else None
        ), inverse


def _longest_step(point: Point, step: np.ndarray) -> float:
    """The largest component that a step in this direction may have, lest atoms jump past each
    other.
    """
    from scipy.spatial import KDTree

    nearest, moves = (
        KDTree(point.positions).query(point.positions, k=[2])[0].min(),
        step.reshape(-1, 3),
    )
    deformation = np.linalg.norm(moves - moves.mean(axis=0), axis=1).max() / np.abs(step).max()
    return float(max(_FIRST_REACH, 0.2 * nearest) / max(deformation, 1e-12))


def _updated(
    inverse: np.ndarray, step: np.ndarray, change: np.ndarray, expected: np.ndarray
) -> np.ndarray:
    """The BFGS update for a `change` of the gradient.

    Powell's damping keeps it positive on concave ground.
    """
    found, foreseen = step @ change, step @ expected
    if found < 0.2 * foreseen:
        weight = 0.8 * foreseen / (foreseen - found)
        change, found = weight * change + (1.0 - weight) * expected, 0.2 * foreseen
    image = inverse @ change
    cross = np.outer(image, step)
    return (
        inverse + ((1.0 + change @ image / found) * np.outer(step, step) - cross - cross.T) / found
    )
