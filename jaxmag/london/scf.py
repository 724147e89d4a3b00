"""The self-consistent field: DIIS from a first guess, then Newton steps with the exact Hessian.

A cold start ends in a local minimum: it leaves any saddle point that DIIS finds. A warm start skips DIIS and goes to
the nearest stationary point, so that it stays on its state even where another one has dropped below it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxmag.london.fock import Hamiltonian, Occupation, Point, adjoint, energy_and_fock, examine, in_frame, join

TOLERANCE = 1e-10  # of the orbital gradient's norm; the curvature is first order in it
FLAT = 1e-9  # a mode softer than this is a symmetry of the energy, such as the turning of an open shell

_LOOSEST = 1e-7
_DIIS_TOLERANCE = 1e-6
_DIIS_ITERATIONS = 30
_DIIS_HISTORY = 8
_LONGEST_STEP = 0.5  # tangent of the angle of rotation
_SOFT = 1e-3
_PATIENCE = 2
_NEARBY = 0.2  # a warm start climbs to a stationary point only within this angle
_MOST_CHANGE = 0.75  # electrons of one spin that may leave the previous orbitals; a jump of state moves a whole one


def _choose(condition: Array, first: Any, second: Any) -> Any:
    return jax.tree.map(lambda one, other: jnp.where(condition, one, other), first, second)


class _Diis(NamedTuple):
    iteration: Array
    fock: Array
    focks: Array
    errors: Array
    error: Array
    best_energy: Array
    best: Array


def diis(system: Hamiltonian, occupation: Occupation, guess: Array, iterations: Array) -> Array:
    """The orbitals of lowest energy that Pulay's iteration visits from the one-electron operator `guess`."""

    def iterate(state: _Diis) -> _Diis:
        orbitals = jnp.linalg.eigh(state.fock)[1]
        energy, fock = energy_and_fock(system, occupation, orbitals)
        fock = in_frame(system, fock)
        error = fock @ (orbitals * occupation.mask[:, None]) @ adjoint(orbitals)
        error = (error - adjoint(error)).ravel()
        slot = state.iteration % _DIIS_HISTORY
        focks, errors = state.focks.at[slot].set(fock), state.errors.at[slot].set(error)

        products = (errors.conj() @ errors.T).real
        scale = (jnp.arange(_DIIS_HISTORY) <= state.iteration) / jnp.sqrt(jnp.diagonal(products) + 1e-30)
        weights = scale * jnp.linalg.solve(scale[:, None] * products * scale + 1e-10 * jnp.eye(_DIIS_HISTORY), scale)
        mixed = jnp.tensordot(weights / weights.sum(), focks, axes=1)
        best = _choose(energy < state.best_energy, (energy, orbitals), (state.best_energy, state.best))
        return _Diis(state.iteration + 1, mixed, focks, errors, jnp.sqrt(products[slot, slot]), *best)

    fock = jnp.broadcast_to(in_frame(system, guess), (len(occupation.counts), *guess.shape))
    focks, infinity = jnp.zeros((_DIIS_HISTORY, *fock.shape), complex), jnp.array(jnp.inf, float)
    start = _Diis(jnp.zeros((), int), fock, focks, focks.reshape(_DIIS_HISTORY, -1), infinity, infinity, focks[0])
    return lax.while_loop(
        lambda state: (state.iteration < iterations) & (state.error > _DIIS_TOLERANCE), iterate, start
    ).best


def _rotated(occupation: Occupation, orbitals: Array, angles: Array) -> Array:
    """Mix virtual orbitals into the occupied ones. QR keeps the span of leading columns, and completes the rest."""
    mixing = jnp.zeros_like(orbitals).at[occupation.rotations].set(angles)
    return jnp.linalg.qr(orbitals + orbitals @ mixing)[0]


def _step(point: Point, shift: Array, radius: Array, warm: Array, tolerance: Array) -> tuple[Array, Array]:
    """The next step in the basis of the modes, and whether it leaves a saddle point."""
    gradient, stiffness = point.gradient, point.stiffness
    noise = jnp.where(jnp.abs(stiffness) < FLAT, 0.1, 1e-4) * tolerance
    step = jnp.where(jnp.abs(gradient) > noise, -gradient / (jnp.abs(stiffness) + shift), 0.0)
    step = jnp.where(warm & (jnp.abs(gradient) < -_NEARBY * stiffness), -step, step)
    escape = ~warm & (stiffness < -(10.0 * shift + FLAT)) & (jnp.arange(len(step)) == 0)
    step = jnp.where(escape, jnp.where(gradient > 0.0, -radius, radius), step)
    return step * radius / jnp.maximum(jnp.linalg.norm(step), radius), escape.any()


class _Anchor(NamedTuple):
    """The last point that was an improvement, and the length of the step away from it."""

    orbitals: Array
    energy: Array
    slope: Array
    length: Array


class _Newton(NamedTuple):
    iteration: Array
    trial: Array
    point: Point
    anchor: _Anchor
    radius: Array
    misses: Array
    hits: Array
    converged: Array


def _blank(system: Hamiltonian, occupation: Occupation, orbitals: Array) -> Point:
    shapes = jax.eval_shape(lambda: examine(system, occupation, orbitals))
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)


def newton(
    system: Hamiltonian, occupation: Occupation, orbitals: Array, warm: Array, iterations: Array
) -> tuple[Point, Array]:
    """Trust-region Newton steps from `orbitals`. Returns the last point, and whether it has converged.

    A step along a curved, shallow valley climbs its wall. So a step that fails is not undone at once: first the stiff
    modes get a few steps to settle.
    """
    core_noise = 1e-15 * (jnp.abs(system.frame).T @ jnp.abs(system.core)).max()

    def iterate(state: _Newton) -> _Newton:
        point, anchor = examine(system, occupation, state.trial), state.anchor
        slope, size = jnp.linalg.norm(point.gradient), jnp.linalg.norm(point.occupied)
        # Rounding grows with the coefficients, which are large in a nearly dependent basis.
        tolerance = jnp.clip(core_noise + 1e-16 * size**3 * jnp.linalg.norm(system.frame), TOLERANCE, _LOOSEST)
        improved = point.energy <= anchor.energy + 1e-13 * (1.0 + jnp.abs(point.energy)) + 1e-16 * size**4
        improved |= (slope < anchor.slope) & (warm | (point.energy < anchor.energy + tolerance))
        misses = jnp.where(improved, 0, state.misses + 1)
        undo = misses > _PATIENCE
        radius = jnp.where(undo, 0.25 * anchor.length, state.radius)

        # The shift by the slope tames flat modes, and vanishes fast enough to keep the convergence quadratic.
        step, escaping = _step(point, slope + jnp.where(improved, 0.0, _SOFT), radius, warm, tolerance)
        trial = jnp.where(undo, anchor.orbitals, _rotated(occupation, point.orbitals, join(point.modes @ step)))
        anchor = _choose(improved, _Anchor(point.orbitals, point.energy, slope, jnp.linalg.norm(step)), anchor)
        radius = jnp.where(improved, jnp.minimum(2.0 * radius, _LONGEST_STEP), radius)

        # A soft mode turns a small gradient into a large error of the orbitals, so it earns some more steps.
        hits = jnp.where(improved & (slope < tolerance) & ~escaping, state.hits + 1, 0)
        converged = hits > jnp.where((jnp.abs(point.stiffness) < _SOFT).any(), _PATIENCE, 0)
        return _Newton(state.iteration + 1, trial, point, anchor, radius, misses * ~undo, hits, converged)

    zero, infinity, radius = jnp.zeros((), int), jnp.array(jnp.inf, float), jnp.array(_LONGEST_STEP, float)
    blank, anchor = _blank(system, occupation, orbitals), _Anchor(orbitals, infinity, infinity, radius)
    start = _Newton(zero, orbitals, blank, anchor, radius, zero, zero, jnp.array(False))
    end = lax.while_loop(lambda state: (state.iteration < iterations) & ~state.converged, iterate, start)
    return end.point, end.converged


def remember(system: Hamiltonian, occupation: Occupation, orbitals: Array) -> Array:
    """The occupied orbitals over Loewdin's orthonormal functions, which follow the atoms: (sets, n, most occupied)."""
    return (system.axes @ (orbitals * occupation.mask[:, None]))[..., : max(occupation.counts)]


def converge(
    system: Hamiltonian, occupation: Occupation, guesses: Array, memory: Array, warm: Array, iterations: Array
) -> tuple[Point, Array]:
    """The solution that continues `memory` if `warm`, and else the lowest that one of the `guesses` leads to."""
    carried = system.kept[:, None] * (adjoint(system.axes) @ memory)
    carried = jnp.linalg.qr(carried, mode="complete")[0]

    def attempt(index: Array, best: tuple[Point, Array]) -> tuple[Point, Array]:
        cold = diis(system, occupation, guesses[index], jnp.where(warm, 0, jnp.minimum(iterations, _DIIS_ITERATIONS)))
        point, converged = newton(system, occupation, jnp.where(warm, carried, cold), warm, iterations)
        # A lower energy counts even if it has not converged: it shows that the other solution is not the lowest.
        better = point.energy < best[0].energy + jnp.where(best[1], -1e-9, 1e-9)
        return _choose((index == 0) | better, (point, converged), best)

    blank = _blank(system, occupation, carried)
    point, converged = lax.fori_loop(0, jnp.where(warm, 1, len(guesses)), attempt, (blank, jnp.array(False)))

    overlaps = adjoint(memory) @ remember(system, occupation, point.orbitals)
    change = sum(occupation.counts) - (jnp.abs(overlaps) ** 2).sum()
    fits = system.kept.sum() >= max(occupation.counts)
    return point, converged & fits & (~warm | (change < _MOST_CHANGE))
