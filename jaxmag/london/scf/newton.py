"""Second-order SCF: Newton steps with the exact orbital Hessian, within a trust region.

If DIIS has converged, the first iteration only confirms that, and builds the Hessian that the
response needs anyway.
"""

from typing import NamedTuple

import numpy as np

from jaxmag.london.arrays import Complexes, Reals, adjoint
from jaxmag.london.integrals.system import System
from jaxmag.london.scf.determinant import (
    Determinant,
    MeanField,
    complete_to_unitary,
    orbital_gradient,
)
from jaxmag.london.scf.orbital_hessian import SOFT, ZERO, OrbitalHessian

# All of these are tuned. The length of a step is the tangent of its angle of rotation.
NEARBY = 0.2  # a warm start climbs to a stationary point only within this angle
_MAX_TRUST_RADIUS = 0.5
_MAX_FAILED_STEPS = 2  # in a row, before they are undone
_POLISHING_STEPS = 2  # after convergence, if there is a soft mode
_CHORD_ITERATIONS = 12


class ScfResult(NamedTuple):
    determinant: Determinant
    hessian: OrbitalHessian
    converged: bool
    continuous: bool = True  # with the solutions before it, so that all may enter one extrapolation


class _Anchor(NamedTuple):
    """The last iterate that was an improvement, and the length of the step that left it."""

    unitaries: list[Complexes]
    energy: float
    gradient_norm: float
    step_length: float


def rotated(determinant: Determinant, rotations: Reals) -> list[Complexes]:
    """The unitaries whose occupied orbitals span C_occupied + C_virtual kappa."""
    kappas = determinant.unpack_rotations(rotations)
    unitaries = []
    for unitary, kappa in zip(determinant.unitaries, kappas, strict=True):
        n_occ = kappa.shape[1]
        unitaries.append(complete_to_unitary(unitary[:, :n_occ] + unitary[:, n_occ:] @ kappa))
    return unitaries


def _step_along_modes(
    hessian: OrbitalHessian,
    gradient: Reals,
    level_shift: float,
    trust_radius: float,
    tolerance: float,
    warm: bool,
) -> tuple[Reals, bool]:
    """The step where the Hessian is soft or indefinite, and whether it leaves a saddle point.

    Along each eigenvector of the Hessian it is -slope / (|eigenvalue| + level_shift). The caller
    cuts it to the trust radius.
    """
    eigenvalues = hessian.eigenvalues
    slopes = gradient @ hessian.modes

    # Go downhill along every mode, whatever the sign of its eigenvalue, unless the slope is noise.
    # Both shares are tuned. A zero mode has the larger, since no curvature restrains its step.
    noise = np.where(np.abs(eigenvalues) < ZERO, 0.1, 1e-4) * tolerance
    downhill = -slopes / (np.abs(eigenvalues) + level_shift + 1e-300)
    step = np.where(np.abs(slopes) > noise, downhill, 0.0)

    escaping = False
    if warm:  # climb to a maximum that is near, so as to stay in the state that is followed
        # True where the eigenvalue is negative and the maximum, |slope / eigenvalue| away, is
        # within `NEARBY`.
        is_near_maximum = np.abs(slopes) < -NEARBY * eigenvalues
        step = np.where(is_near_maximum, -step, step)
    elif eigenvalues.size and eigenvalues[0] < -(10.0 * level_shift + ZERO):
        # At a saddle point the gradient shows no way down, but the lowest mode does.
        escaping = True
        step[0] = -trust_radius if slopes[0] > 0.0 else trust_radius
    return hessian.modes @ step, escaping


def _energy_noise(determinant: Determinant) -> float:
    """A tuned estimate of the rounding error of the energy."""
    orbitals_norm = np.linalg.norm(np.hstack(determinant.occupied))
    return float(1e-13 * (1.0 + abs(determinant.energy)) + 1e-16 * orbitals_norm**4)


def newton(mean_field: MeanField, start: list[Complexes], *, warm: bool) -> ScfResult:
    """Iterate to a local minimum, or if `warm` to the nearest stationary point.

    Each iterate is compared with the `anchor`, the last one that was an improvement. It improves on
    that if its energy is no higher, within rounding. A smaller gradient counts too, but on a cold
    start only if the energy has risen by less than the tolerance. An improvement doubles the trust
    radius, up to its limit.

    A step along a curved, shallow valley climbs its wall. So a step that fails is not undone at
    once: first the stiff modes get `_MAX_FAILED_STEPS` steps to settle. If those fail too, the
    search goes back to the anchor, with a quarter of the step that left it as the trust radius.

    It has converged at an improvement whose gradient is within the tolerance, unless it is leaving
    a saddle point. With a soft mode, `_POLISHING_STEPS` more of those must follow in a row.
    """
    unitaries = start
    anchor = _Anchor(start, energy=np.inf, gradient_norm=np.inf, step_length=_MAX_TRUST_RADIUS)
    trust_radius = _MAX_TRUST_RADIUS
    n_failed = 0
    n_within_tolerance = 0

    for iteration in range(mean_field.max_iterations):
        determinant = mean_field.determinant(unitaries)
        hessian = OrbitalHessian(mean_field, determinant)
        energy = determinant.energy
        gradient = determinant.gradient
        gradient_norm = float(np.linalg.norm(gradient))
        tolerance = mean_field.tolerance(determinant.occupied)

        is_lower = energy <= anchor.energy + _energy_noise(determinant)
        is_flatter = gradient_norm < anchor.gradient_norm
        may_count_flatter = warm or energy < anchor.energy + tolerance
        improved = is_lower or (is_flatter and may_count_flatter)
        n_failed = 0 if improved else n_failed + 1
        go_back = n_failed > _MAX_FAILED_STEPS
        if go_back:
            trust_radius = 0.25 * anchor.step_length
            n_failed = 0

        if hessian.is_clear_minimum:
            step = -hessian.solve(gradient)
            escaping = False
        else:
            # This shift tames zero modes, and vanishes fast enough for quadratic convergence.
            level_shift = gradient_norm + (0.0 if improved else SOFT)
            step, escaping = _step_along_modes(
                hessian, gradient, level_shift, trust_radius, tolerance, warm
            )
        step = step * trust_radius / max(float(np.linalg.norm(step)), trust_radius)

        unitaries = anchor.unitaries if go_back else rotated(determinant, step)
        if improved:
            step_length = float(np.linalg.norm(step))
            anchor = _Anchor(determinant.unitaries, energy, gradient_norm, step_length)
            trust_radius = min(2.0 * trust_radius, _MAX_TRUST_RADIUS)

        # A soft mode turns a small gradient into a large error of the orbitals, so it earns some
        # more steps.
        within_tolerance = improved and gradient_norm < tolerance and not escaping
        n_within_tolerance = n_within_tolerance + 1 if within_tolerance else 0
        converged = n_within_tolerance > (_POLISHING_STEPS if hessian.has_soft_mode else 0)
        if converged or iteration + 1 == mean_field.max_iterations:
            break
        del hessian  # two would not fit where one just does
    # The loop always ends by its `break`, so the last Hessian is still there.
    return ScfResult(determinant, hessian, converged)  # noqa: F821


def _nearest_unitary(matrix: Complexes) -> Complexes:
    """The unitary factor of the polar decomposition."""
    left, _, right = np.linalg.svd(matrix)
    return left @ right


def _rotated_in_both_spaces(unitary: Complexes, kappa: Complexes) -> Complexes:
    """Rotate by kappa[a, i]. Unlike `rotated`, this mixes no orbitals within either space."""
    occupied, virtual = np.split(unitary, [kappa.shape[1]], axis=1)
    new_occupied = occupied + virtual @ kappa
    new_virtual = virtual - occupied @ adjoint(kappa)
    return _nearest_unitary(np.hstack([new_occupied, new_virtual]))


def chord_iteration(
    mean_field: MeanField, centre: System, solution: Determinant, hessian: OrbitalHessian
) -> Determinant | None:
    """The solution a very short way from one at `centre`, by Newton steps with its fixed `hessian`.

    The steps have no part along a zero mode. So a degenerate state keeps its orientation at all
    displaced geometries, as it must if their finite differences are to mean anything.

    The result is None if the steps do not converge, as with a soft mode, or if the two geometries
    drop different numbers of linearly dependent functions.
    """
    to_loewdin = mean_field.system.to_loewdin
    if centre.to_loewdin.shape != to_loewdin.shape:
        return None
    transfer = adjoint(to_loewdin) @ centre.to_loewdin
    unitaries = [_nearest_unitary(transfer @ unitary) for unitary in solution.unitaries]

    for _ in range(_CHORD_ITERATIONS):
        occupied = []
        virtual = []
        for unitary, n_occ in zip(unitaries, mean_field.n_occ, strict=True):
            mo_coeff = mean_field.orthogonalizer @ unitary
            occupied.append(mo_coeff[:, :n_occ])
            virtual.append(mo_coeff[:, n_occ:])
        _, focks = mean_field.energy_and_fock(occupied)
        step = -hessian.solve(orbital_gradient(focks, occupied, virtual))
        unitaries = list(map(_rotated_in_both_spaces, unitaries, solution.unpack_rotations(step)))
        if np.linalg.norm(step) < 10.0 * mean_field.tolerance(occupied):
            return mean_field.determinant(unitaries)
    return None
