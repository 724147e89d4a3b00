"""The Hessian d2E/dR2 and the atomic polar tensor d mu/dR.

There are three routes. Forces that JAX can differentiate are differentiated. An ab initio model is
displaced along its symmetry-unique vibrations and its rigid rotations. Any other model, such as an
outside program, gets central differences along each Cartesian coordinate.

A "response" is the energy's gradient followed by the dipole, which makes 3N + 3 numbers.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmag.aliases import Field, Positions, Real
from jaxmag.checks import on_device
from jaxmag.compiler.xla import quickly_compiled
from jaxmag.harmonic import point_group
from jaxmag.harmonic.rigid_body import (
    centred_positions,
    eckart_rotations,
    infinitesimal_rotations,
    rotation_vectors,
    sqrt_masses,
    translations,
    vibrational_basis,
)
from jaxmag.models.ab_initio.interface import AbstractAbInitio
from jaxmag.models.interface import AbstractModel
from jaxmag.models.probe import Point, Probe

_GRADIENT = slice(None, -3)  # the two parts of a response
_DIPOLE = slice(-3, None)

# The largest Cartesian component of a displacement, in bohr. They are tuned.
_CARTESIAN_STEP = 2e-3
_ROTATION_STEP = 2e-3
_VIBRATION_STEP = 4e-4
# The share by which a response may miss what symmetry foretells. It is 0.03 cm-1 in 3000.
_SYMMETRY_TOLERANCE = 2e-5
# A Hessian that resists a translation by less than this share of its largest element is a free
# molecule's. It is tuned.
_FREE_TOLERANCE = 1e-5

NO_DIPOLE = (
    "Give a Model its dipole=, use an ASE calculator that has one, or tabulate or fit the surface "
    "again from a model that has one"
)


class Derivatives(NamedTuple):
    """The Hessian and the polar tensor, in Cartesian coordinates and without mass weighting."""

    hessian: Float[np.ndarray, "coordinates coordinates"]
    polar_tensor: Float[np.ndarray, "3 coordinates"]


def hessian(model: AbstractModel, centre: Point) -> Float[np.ndarray, "coordinates coordinates"]:
    """The second derivatives of the energy."""
    return derivatives(model, centre, with_dipole=False, fixed=False).hessian


def derivatives(
    model: AbstractModel, centre: Point, *, with_dipole: bool, fixed: bool
) -> Derivatives:
    """The Hessian at `centre`, and the polar tensor, which means nothing unless `with_dipole`.

    If the orientation is `fixed`, they hold along the vibrations alone.
    """
    if model.differentiable_forces:
        positions = on_device(centre.positions)
        by_atom = _autodiff_jacobian(model, positions, on_device(centre.field), with_dipole)
        jacobian = np.asarray(by_atom).reshape(-1, centre.positions.size)
    elif isinstance(model, AbstractAbInitio):
        jacobian = _ab_initio_jacobian(model, centre, fixed)
    else:
        jacobian = _finite_difference_jacobian(model, centre, with_dipole)

    force_constants = jacobian[_GRADIENT]
    if not np.isfinite(jacobian).all():
        culprit = "dipole derivative" if np.isfinite(force_constants).all() else "Hessian"
        raise ValueError(f"the model's {culprit} holds NaN or infinity at this geometry")
    symmetrized = (force_constants + force_constants.T) / 2
    return Derivatives(hessian=symmetrized, polar_tensor=jacobian[_DIPOLE])


def in_eckart_frame(
    model: AbstractModel, centre: Point, cartesian: Float[np.ndarray, "coordinates coordinates"]
) -> Float[np.ndarray, "coordinates coordinates"]:
    """A free molecule's Hessian in curvilinear coordinates, in which a rotation follows its arc.

    At a stationary point that is the `cartesian` Hessian. But a straight step along a rotation
    stretches the bonds, so a residual force of 1e-7 hartree/bohr gives it a false line of 1 cm-1.
    With the positions r about the centre of mass, and the rotation vector t of a small step d,
    the arc adds t x d - t x (t x r) / 2 to the step, on which the gradient does work.
    """
    masses = np.asarray(model.masses)
    restoring_forces = translations(len(masses)) @ cartesian
    is_free = np.abs(restoring_forces).max() <= _FREE_TOLERANCE * np.abs(cartesian).max()
    if not is_free or model.cell is not None:
        return cartesian
    if isinstance(model, AbstractAbInitio):  # its rotations were taken along arcs already
        return cartesian

    sqrt_mass = sqrt_masses(masses)
    centred = centred_positions(masses, centre.positions)
    rotations = eckart_rotations(masses, centred).T  # (rotations, coordinates)
    rotation_axes = rotation_vectors(centred, rotations / sqrt_mass)  # (rotations, 3)
    angles_of_step = rotation_axes.T @ (rotations * sqrt_mass)  # t = angles_of_step @ d
    if model.in_plane:
        angles_of_step[:2] = 0.0

    gradient_cross_axis = infinitesimal_rotations(centre.forces)  # (3, coordinates)
    mixed = angles_of_step.T @ gradient_cross_axis
    centripetal = mixed @ infinitesimal_rotations(centred).T @ angles_of_step
    correction = mixed - centripetal / 2
    return cartesian + correction + correction.T


def _dipole_or_zero(dipole: Real | None, required: bool) -> Real:
    if required and dipole is None:
        raise ValueError(f"this model has no dipole. {NO_DIPOLE}")
    return np.zeros(3) if dipole is None else dipole


@quickly_compiled
def _autodiff_jacobian(
    model: AbstractModel, positions: Positions, field: Field, with_dipole: bool
) -> Float[Array, "response atoms 3"]:
    """The derivatives of the response, by forward-mode automatic differentiation."""

    def response(positions: Positions) -> Array:
        evaluation = model.evaluate(positions, field)
        dipole = model.dipole_at(positions, field, evaluation) if with_dipole else None
        return jnp.concatenate([-evaluation.forces.ravel(), _dipole_or_zero(dipole, with_dipole)])

    return jax.jacfwd(response)(positions)


def _finite_difference_jacobian(
    model: AbstractModel, centre: Point, with_dipole: bool
) -> Float[np.ndarray, "response coordinates"]:
    """The derivatives of the response f, by central differences of the fourth order.

    f' = (8 [f(h) - f(-h)] - [f(2h) - f(-2h)]) / 12h
    """
    probe = Probe(model, dipole=with_dipole)

    def response(step: np.ndarray) -> np.ndarray:
        point = probe.warm_start(centre, centre.positions + step.reshape(-1, 3), centre.field)
        return np.append(-point.forces, _dipole_or_zero(point.dipole, with_dipole))

    differences = []
    for step in _CARTESIAN_STEP * np.eye(centre.positions.size):
        near = response(step) - response(-step)
        far = response(2.0 * step) - response(-2.0 * step)
        differences.append(8.0 * near - far)
    return np.array(differences).T / (12.0 * _CARTESIAN_STEP)


# ---- Ab initio models, for which each displaced point is costly. ----


def _displaced_responses(
    model: AbstractAbInitio, centre: Point, shifts: Float[np.ndarray, "shifts coordinates"]
) -> Float[np.ndarray, "shifts response"]:
    """The response after each shift. Every displaced ab initio point is computed here.

    The points do not depend on each other. Each call solves the centre anew, as their common
    start, so all shifts that are known should come in one call.
    """
    responses = np.empty((len(shifts), centre.positions.size + 3))
    if len(shifts):
        by_atom = shifts.reshape(-1, *centre.positions.shape)
        results = model._displaced(centre.positions, centre.field, centre.evaluation, by_atom)
        for row, (forces, dipole) in enumerate(results):
            responses[row] = np.append(-forces, dipole)
    return responses


def _both_ways(steps: np.ndarray) -> np.ndarray:
    """The steps followed by their opposites, as `_central_differences` wants the results."""
    return np.vstack([steps, -steps])


def _central_differences(values: np.ndarray) -> np.ndarray:
    """The change that each step makes, from values at the steps and then at their opposites."""
    forward, backward = np.split(values, 2)
    return (forward - backward) / 2


def _as_steps(
    masses: np.ndarray, directions: Float[np.ndarray, "steps coordinates"], size: float
) -> Float[np.ndarray, "steps coordinates"]:
    """Cartesian steps along mass-weighted `directions`, each with the largest component `size`."""
    cartesian = directions / sqrt_masses(masses)
    return size * cartesian / np.abs(cartesian).max(axis=1, keepdims=True)


def _symmetry_unique_steps(
    masses: np.ndarray,
    group: list[point_group.Operation],
    vibrations: Float[np.ndarray, "coordinates vibrations"],
) -> Float[np.ndarray, "steps coordinates"]:
    """Steps whose images under the `group` span the vibrations, and a random one as a test.

    The test is needed since the electrons may break the symmetry of the nuclei.
    """
    test_direction = vibrations @ np.random.default_rng(1).normal(size=vibrations.shape[1])
    directions = np.vstack([point_group.unique_displacements(group, vibrations), test_direction])
    return _as_steps(masses, directions, _VIBRATION_STEP)


def _completed_by_symmetry(
    group: list[point_group.Operation],
    unique_steps: Float[np.ndarray, "unique coordinates"],
    unique_changes: Float[np.ndarray, "unique response"],
    steps: Float[np.ndarray, "steps coordinates"],
) -> Float[np.ndarray, "steps response"] | None:
    """The change of the response for each of the `steps`, or None if the symmetry is broken.

    Each operation turns a computed step and its change into another such pair. A linear response is
    fitted to all pairs by least squares. They are more than it needs, so its residual is a test.
    """
    step_images = []
    change_images = []
    for operation in group:
        step_images.append(unique_steps @ operation.coordinates.T)
        gradients = unique_changes[:, _GRADIENT] @ operation.coordinates.T
        dipoles = unique_changes[:, _DIPOLE] @ operation.vectors.T
        change_images.append(np.hstack([gradients, dipoles]))

    coefficients = np.vstack(step_images) @ np.linalg.pinv(steps)  # (images, steps)
    known_changes = np.vstack(change_images)  # (images, response)
    changes = np.linalg.lstsq(coefficients, known_changes)[0]
    residual = np.abs(coefficients @ changes - known_changes).max()
    is_symmetric = residual < _SYMMETRY_TOLERANCE * np.abs(known_changes).max()
    return changes if is_symmetric else None


def _changes_along_vibrations(
    model: AbstractAbInitio,
    centre: Point,
    vibrations: Float[np.ndarray, "coordinates vibrations"],
    other_shifts: Float[np.ndarray, "others coordinates"],
) -> tuple[Float[np.ndarray, "vibrations response"], Float[np.ndarray, "others response"]]:
    """The change of the response for a step along each vibration, with as few points as will do.

    The responses at `other_shifts` are computed in the same batch, and are returned too.
    """
    masses = np.asarray(model.masses)
    steps = _as_steps(masses, vibrations.T, _VIBRATION_STEP)
    kinds = np.column_stack([model.charges, masses])
    group = point_group.operations(kinds, centred_positions(masses, centre.positions), centre.field)
    unique_steps = _symmetry_unique_steps(masses, group, vibrations) if len(steps) else steps
    uses_symmetry = len(unique_steps) < len(steps)

    own_shifts = _both_ways(unique_steps if uses_symmetry else steps)
    responses = _displaced_responses(model, centre, np.vstack([own_shifts, other_shifts]))
    own_responses, other_responses = np.split(responses, [len(own_shifts)])
    changes = _central_differences(own_responses)
    if not uses_symmetry:
        return changes, other_responses

    completed = _completed_by_symmetry(group, unique_steps, changes, steps)
    if completed is None:
        completed = _central_differences(_displaced_responses(model, centre, _both_ways(steps)))
    return completed, other_responses


def _ab_initio_jacobian(
    model: AbstractAbInitio, centre: Point, fixed: bool
) -> Float[np.ndarray, "response coordinates"]:
    """The derivatives of the response, by central differences in an Eckart frame.

    The basis of steps has three translations, the rotations and the vibrations. A translation
    changes nothing but an ion's dipole. A rotation is finite and rigid: it stretches no bond, and
    so resolves a slow libration. With a `fixed` orientation, the rotations' entries are left zero.
    """
    from scipy.spatial.transform import Rotation

    masses = np.asarray(model.masses)
    centred = centred_positions(masses, centre.positions)
    vibrations = vibrational_basis(masses, centred)
    vibration_steps = _as_steps(masses, vibrations.T, _VIBRATION_STEP)
    rotation_steps = _as_steps(masses, eckart_rotations(masses, centred).T, _ROTATION_STEP)
    steps = np.vstack([rotation_steps, vibration_steps])
    rot = slice(None, len(rotation_steps))  # the two kinds of rows in `steps`
    vib = slice(len(rotation_steps), None)

    angles = np.empty((0, 3)) if fixed else rotation_vectors(centred, rotation_steps)
    turned = [Rotation.from_rotvec(vector).apply(centred) for vector in _both_ways(angles)]
    turned_positions = np.reshape(turned, (-1, *centred.shape))  # (2 rotations, atoms, 3)
    arc_shifts = (turned_positions - centred).reshape(-1, centred.size)
    vibration_changes, arc_responses = _changes_along_vibrations(
        model, centre, vibrations, arc_shifts
    )

    force_constants = np.zeros((len(steps), len(steps)))  # step . Hessian . step
    dipole_changes = np.zeros((len(steps), 3))
    force_constants[vib, vib] = vibration_changes[:, _GRADIENT] @ vibration_steps.T
    dipole_changes[vib] = vibration_changes[:, _DIPOLE]
    if len(angles):
        gradients = arc_responses[:, _GRADIENT].reshape(turned_positions.shape)
        angular_gradients = np.cross(turned_positions, gradients).sum(axis=1)  # minus the torques
        rotation_changes = _central_differences(arc_responses)
        force_constants[rot, rot] = _central_differences(angular_gradients) @ angles.T
        force_constants[rot, vib] = rotation_changes[:, _GRADIENT] @ vibration_steps.T
        force_constants[vib, rot] = force_constants[rot, vib].T
        dipole_changes[rot] = rotation_changes[:, _DIPOLE]

    # Back to Cartesian coordinates, by the basis that is dual to the translations and the steps.
    dual_basis = np.linalg.inv(np.vstack([translations(len(masses)), steps]))
    dual_steps = dual_basis[:, 3:]
    net_charge = np.sum(np.asarray(model.charges)) - model.electrons
    polar_tensor = (dual_basis @ np.vstack([net_charge * np.eye(3), dipole_changes])).T
    return np.vstack([dual_steps @ force_constants @ dual_steps.T, polar_tensor])
