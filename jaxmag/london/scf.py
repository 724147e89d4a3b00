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

_DIIS_TOLERANCE = 1e-6
_DIIS_ITERATIONS = 30
_DIIS_HISTORY = 8
_LONGEST_STEP = 0.5  # tangent of the angle of rotation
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


class _Newton(NamedTuple):
    iteration: Array
    trial: Array
    point: Point
    radius: Array
    converged: Array


def newton(
    system: Hamiltonian, occupation: Occupation, orbitals: Array, warm: Array, iterations: Array
) -> tuple[Point, Array]:
    """Trust-region Newton steps from `orbitals`. Returns the last point, and whether it has converged."""
    # Rounding in the Fock matrix grows with its largest element, and with the frame of a nearly dependent basis.
    noise = 1e-15 * (jnp.abs(system.frame).T @ jnp.abs(system.core)).max()
    tolerance = jnp.clip(noise, TOLERANCE, 100.0 * TOLERANCE)

    def iterate(state: _Newton) -> _Newton:
        new, old = examine(system, occupation, state.trial), state.point
        accepted = (state.iteration == 0) | (new.energy < old.energy + 1e-13 * (1.0 + jnp.abs(old.energy)))
        closer = jnp.linalg.norm(new.gradient) < jnp.linalg.norm(old.gradient)
        accepted |= closer & (warm | (new.energy < old.energy + 1e-9))
        point = _choose(accepted, new, old)
        radius = jnp.where(accepted, jnp.minimum(2.0 * state.radius, _LONGEST_STEP), 0.25 * state.radius)

        # The shift by the slope tames flat modes, and vanishes fast enough to keep the convergence quadratic.
        gradient, stiffness, slope = point.gradient, point.stiffness, jnp.linalg.norm(point.gradient)
        step = -gradient / (jnp.abs(stiffness) + slope + FLAT) * (jnp.abs(gradient) > 1e-3 * tolerance)
        unstable = stiffness < -(10.0 * slope + FLAT)
        step = jnp.where(warm & (jnp.abs(gradient) < -_NEARBY * stiffness), -step, step)
        escape = ~warm & unstable & (jnp.arange(len(step)) == 0)
        step = jnp.where(escape, jnp.where(gradient > 0.0, -radius, radius), step)
        length = jnp.linalg.norm(step)
        step *= radius / jnp.maximum(length, radius)

        trial = _rotated(occupation, point.orbitals, join(point.modes @ step))
        converged = (slope < tolerance) & ~escape.any()
        return _Newton(state.iteration + 1, trial, point, jnp.minimum(radius, jnp.maximum(length, 1e-3)), converged)

    shapes = jax.eval_shape(lambda: examine(system, occupation, orbitals))
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    start = _Newton(jnp.zeros((), int), orbitals, blank, jnp.array(_LONGEST_STEP, float), jnp.array(False))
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

    shapes = jax.eval_shape(lambda: examine(system, occupation, carried))
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    point, converged = lax.fori_loop(0, jnp.where(warm, 1, len(guesses)), attempt, (blank, jnp.array(False)))

    overlaps = adjoint(memory) @ remember(system, occupation, point.orbitals)
    change = sum(occupation.counts) - (jnp.abs(overlaps) ** 2).sum()
    fits = system.kept.sum() >= max(occupation.counts)
    return point, converged & fits & (~warm | (change < _MOST_CHANGE))
