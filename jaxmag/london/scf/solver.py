"""The self-consistent field: DIIS from a guess, then Newton steps with the exact Hessian where DIIS
is not enough.

A cold start ends in a local minimum: it leaves any saddle point that DIIS finds. A warm start goes
to the nearest stationary point. If that has become a saddle, it goes on downhill, unless that would
be a jump to another state.
"""

import warnings
from collections import deque
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxmag.london.arrays import Complexes, Reals, adjoint
from jaxmag.london.integrals.repulsion import Repulsion
from jaxmag.london.integrals.system import System
from jaxmag.london.method import Failure
from jaxmag.london.scf import guess
from jaxmag.london.scf.alignment import carrier
from jaxmag.london.scf.determinant import (
    FLAT,
    SOFT,
    Determinant,
    Hessian,
    determinant,
    energy_and_fock,
)
from jaxmag.status import Status

TOLERANCE = 1e-10  # of the orbital gradient's norm; the curvature is first order in it

_LOOSEST = 1e-7
_DIIS_ITERATIONS, _DIIS_HISTORY, _DIIS_PATIENCE = 60, 12, 8
_LONGEST_STEP = 0.5  # tangent of the angle of rotation
_PATIENCE = 2
_NEARBY = 0.2  # a warm start climbs to a stationary point only within this angle
# electrons of one spin that may leave the previous orbitals; a jump of state moves a whole one
_MOST_CHANGE = 0.75
_SAME = 1e-3  # in those electrons: two searches this close end alike
# from here on, the only further start is a second guess that promises a lower energy
_MANY_ROTATIONS = 1000
_WAYS_DOWN = 3
# the stiffness below which a followed state counts as a saddle; above it, little energy is to gain
_UNSTABLE = -1e-4
_HELD_ITERATIONS = 12


class Converged(NamedTuple):
    point: Determinant
    hessian: Hessian
    converged: bool
    # with the solutions before it, so that they may enter one extrapolation
    continuous: bool = True


class Scf:
    def __init__(self, system: System, repulsion: Repulsion, iterations: int) -> None:
        self.system, self.repulsion, self.iterations = system, repulsion, iterations
        self.frame, self.counts = system.frame, system.molecule.counts
        self._core_noise = 1e-15 * (np.abs(self.frame).T @ np.abs(system.core)).max()

    def tolerance(self, occupied: Sequence[Complexes]) -> float:
        """Rounding grows with the coefficients, which are large in a nearly dependent basis."""
        noise = self._core_noise + 1e-16 * np.linalg.norm(
            np.hstack(occupied)
        ) ** 3 * np.linalg.norm(self.frame)
        return min(max(float(noise), TOLERANCE), _LOOSEST)

    def change(self, first: Sequence[Complexes], second: Sequence[Complexes]) -> float:
        """The electrons by which two determinants differ."""
        overlaps = (
            adjoint(x[:, :n]) @ y[:, :n] for x, y, n in zip(first, second, self.counts, strict=True)
        )
        return sum(self.counts) - float(sum(np.vdot(overlap, overlap).real for overlap in overlaps))

    def diis(
        self, orbitals: list[Complexes], follow: bool, known: Sequence[Complexes] | None = None
    ) -> tuple[list[Complexes], float]:
        """Pulay's iteration: its best orbitals and their energy. It stops once it is near the
        `known` ones.

        With `follow`, the orbitals that overlap most with the first ones are occupied, and not the
        lowest.
        """
        frame, start, best, best_energy, least, stalled = (
            self.frame,
            orbitals,
            orbitals,
            np.inf,
            np.inf,
            0,
        )
        history: deque[tuple[Complexes, Reals]] = deque(maxlen=_DIIS_HISTORY)
        for _ in range(min(self.iterations, _DIIS_ITERATIONS)):
            if known is not None and self.change(orbitals, known) < _SAME:
                return orbitals, np.inf
            inside = [
                unitary[:, :count] for unitary, count in zip(orbitals, self.counts, strict=True)
            ]
            occupied = [frame @ one for one in inside]
            energy, focks = energy_and_fock(self.system, self.repulsion, occupied)
            fock = adjoint(frame) @ np.array(focks) @ frame
            error = np.array(
                [(f @ one) @ adjoint(one) for f, one in zip(fock, inside, strict=True)]
            )
            history.append((fock, (error - adjoint(error)).ravel().view(float)))
            size = float(np.linalg.norm(history[-1][1]))
            if size < least if follow else energy < best_energy + (1e-9 if size < least else 0.0):
                best, best_energy = orbitals, energy
            least, stalled = min(least, size), 0 if size < 0.9 * least else stalled + 1
            if (
                size < 0.5 * self.tolerance(occupied)
                or stalled > _DIIS_PATIENCE
                or not np.isfinite(size)
            ):
                break

            errors = np.array([error for _, error in history])
            products = errors @ errors.T
            scale = products.diagonal() ** -0.5
            weights = scale * np.linalg.solve(
                scale[:, None] * products * scale + 1e-12 * np.eye(len(scale)), scale
            )
            mixed = np.tensordot(weights / weights.sum(), [fock for fock, _ in history], axes=1)
            orbitals = list(np.linalg.eigh(mixed)[1])
            if follow:
                shares = (
                    np.abs(adjoint(x[:, :n]) @ y) ** 2
                    for x, y, n in zip(start, orbitals, self.counts, strict=True)
                )
                orbitals = [
                    y[:, np.argsort(-share.sum(axis=0))]
                    for y, share in zip(orbitals, shares, strict=True)
                ]
        return best, best_energy

    def _rotated(self, point: Determinant, rotations: Reals) -> list[Complexes]:
        """QR keeps the span of the leading columns, and completes the rest."""
        triples = zip(point.orbitals, self.counts, point.unpack(rotations), strict=True)
        return [
            np.linalg.qr(x[:, :n] + x[:, n:] @ angles, mode="complete")[0]
            for x, n, angles in triples
        ]

    def newton(self, trial: list[Complexes], warm: bool) -> Converged:
        """Trust-region Newton steps.

        A step along a curved, shallow valley climbs its wall. So a step that fails is not undone at
        once: first the stiff modes get a few steps to settle. The anchor is the last point that was
        an improvement.
        """
        anchor, anchor_energy, anchor_slope, anchor_length = trial, np.inf, np.inf, _LONGEST_STEP
        radius, misses, hits = _LONGEST_STEP, 0, 0
        for iteration in range(self.iterations):
            point = determinant(self.system, self.repulsion, trial)
            hessian, gradient = Hessian(self.system, self.repulsion, point), point.gradient
            slope, tolerance = float(np.linalg.norm(gradient)), self.tolerance(point.occupied)
            noise = (
                1e-13 * (1.0 + abs(point.energy))
                + 1e-16 * np.linalg.norm(np.hstack(point.occupied)) ** 4
            )
            improved = point.energy <= anchor_energy + noise
            improved |= slope < anchor_slope and (warm or point.energy < anchor_energy + tolerance)
            misses = 0 if improved else misses + 1
            if undo := misses > _PATIENCE:
                radius, misses = 0.25 * anchor_length, 0

            # The shift by the slope tames flat modes, and vanishes fast enough to keep the
            # convergence quadratic.
            step, escaping = _step(
                hessian, gradient, slope + (0.0 if improved else SOFT), radius, warm, tolerance
            )
            trial = anchor if undo else self._rotated(point, step)
            if improved:
                anchor, anchor_energy, anchor_slope = point.orbitals, point.energy, slope
                anchor_length, radius = (
                    float(np.linalg.norm(step)),
                    min(2.0 * radius, _LONGEST_STEP),
                )
            # A soft mode turns a small gradient into a large error of the orbitals, so it earns
            # some more steps.
            hits = hits + 1 if improved and slope < tolerance and not escaping else 0
            if (
                converged := hits > (_PATIENCE if hessian.soft else 0)
            ) or iteration + 1 == self.iterations:
                break
            del hessian  # two would not fit where one just does
        return Converged(point, hessian, converged)

    def _other_ways_down(self, saddle: list[Complexes]) -> Iterator[list[Complexes]]:
        """Starts along each of a saddle point's steepest modes.

        They can lead to different minima.
        """
        point = determinant(self.system, self.repulsion, saddle)
        hessian = Hessian(self.system, self.repulsion, point)
        for mode in hessian.modes[:, hessian.stiffness < -SOFT].T[:_WAYS_DOWN]:
            yield from (self._rotated(point, sign * mode) for sign in (1.0, -1.0))

    def lowest(self) -> Converged:
        """The lowest of the minima that two first guesses lead to, and the ways down from a saddle
        point on the way.
        """
        screened, bare = (
            [np.linalg.eigh(adjoint(self.frame) @ operator @ self.frame)[1]] * len(self.counts)
            for operator in (self.system.screened_core(), self.system.core)
        )
        first, energy = self.diis(screened, False)
        best, (second, other_energy) = self.newton(first, False), self.diis(bare, False, first)
        cheap, starts = best.hessian.size < _MANY_ROTATIONS, []
        if self.change(second, first) >= _SAME and (
            cheap or other_energy < best.point.energy or not best.converged
        ):
            starts.append(second)
        if cheap and best.point.energy < energy - SOFT:
            starts += self._other_ways_down(first)
        for start in starts:
            # A lower energy counts even if it has not converged: it shows that the other is not the
            # lowest.
            other = self.newton(start, False)
            best = (
                other
                if other.point.energy < best.point.energy + (-1e-9 if best.converged else 1e-9)
                else best
            )
        return best

    def following(self, past: guess.Past) -> Converged:
        """The solution that continues the last one."""
        system = self.system
        carried = adjoint(system.loewdin) @ carrier(
            system.molecule, past.places[0, :-3].reshape(-1, 3), system.positions
        )
        before, expected = (
            carried @ past.orbitals[0],
            carried @ guess.extrapolate(past, system.place),
        )
        start = [
            np.linalg.qr(x[:, :n], mode="complete")[0]
            for x, n in zip(expected, self.counts, strict=True)
        ]
        if past.smooth[0] and self.change(found := self.diis(start, True)[0], start) < _NEARBY**2:
            start = found
        result = self.newton(start, True)
        if not self.change(before, result.point.orbitals) < _MOST_CHANGE:
            raise Failure(
                Status.STATE_LOST,
                "no solution here is near the state of `previous`. Come to this geometry and field in shorter steps, "
                "or start cold with `evaluate`",
            )
        if not result.converged or not (result.hessian.stiffness < _UNSTABLE).any():
            return result
        lower = self.newton(result.point.orbitals, False)
        if (
            lower.converged
            and self.change(result.point.orbitals, lower.point.orbitals) < _MOST_CHANGE
        ):
            return lower._replace(continuous=False)
        warnings.warn(
            "the electronic state that is followed has become a saddle point: another has crossed below it, and the "
            "way down would be a jump. The results are those of the upper state. `evaluate` starts in the lower one",
            stacklevel=2,
        )
        return result

    def held(self, centre: System, point: Determinant, hessian: Hessian) -> Determinant | None:
        """The solution a very short way from `point` at `centre`, by Newton steps with the
        `hessian` that it has there.

        They never turn a degenerate state along its flat modes. None if they do not converge, as
        with a soft mode.
        """
        if centre.loewdin.shape != self.system.loewdin.shape:
            return None
        orbitals = [
            _nearest_unitary(adjoint(self.system.loewdin) @ centre.loewdin @ x)
            for x in point.orbitals
        ]
        for _ in range(_HELD_ITERATIONS):
            occupied, virtual = zip(
                *(
                    np.split(self.frame @ x, [n], axis=1)
                    for x, n in zip(orbitals, self.counts, strict=True)
                ),
                strict=True,
            )
            focks = energy_and_fock(self.system, self.repulsion, occupied)[1]
            gradient = point.pack(
                [adjoint(v) @ f @ o for v, f, o in zip(virtual, focks, occupied, strict=True)]
            )
            step = -hessian.solve(gradient)
            for k, (n, angles) in enumerate(zip(self.counts, point.unpack(step), strict=True)):
                inside, outside = np.split(orbitals[k], [n], axis=1)
                orbitals[k] = _nearest_unitary(
                    np.hstack([inside + outside @ angles, outside - inside @ adjoint(angles)])
                )
            if np.linalg.norm(step) < 10.0 * self.tolerance(occupied):
                return determinant(self.system, self.repulsion, orbitals)
        return None


def _nearest_unitary(matrix: Complexes) -> Complexes:
    left, _, right = np.linalg.svd(matrix)
    return left @ right


def _step(
    hessian: Hessian, gradient: Reals, shift: float, radius: float, warm: bool, tolerance: float
) -> tuple[Reals, bool]:
    """The next rotation, and whether it leaves a saddle point."""
    if hessian.firm:
        step, escaping = -hessian.solve(gradient), False
    else:
        gradient, stiffness = gradient @ hessian.modes, hessian.stiffness
        noise = np.where(np.abs(stiffness) < FLAT, 0.1, 1e-4) * tolerance
        step = np.where(
            np.abs(gradient) > noise, -gradient / (np.abs(stiffness) + shift + 1e-300), 0.0
        )
        step = np.where(warm & (np.abs(gradient) < -_NEARBY * stiffness), -step, step)
        if escaping := bool(not warm and (stiffness[:1] < -(10.0 * shift + FLAT)).any()):
            step[0] = -radius if gradient[0] > 0.0 else radius
        step = hessian.modes @ step
    return step * radius / max(float(np.linalg.norm(step)), radius), escaping


def converge(scf: Scf, memory: Reals | None) -> tuple[Determinant, Hessian, Reals]:
    """The solution that continues `memory`, or else the lowest that the guesses lead to; and the
    next memory.
    """
    system, molecule = scf.system, scf.system.molecule
    found = scf.lowest() if memory is None else scf.following(guess.unpack(molecule, memory))
    if not found.converged:
        raise Failure(
            Status.SCF_NOT_CONVERGED,
            f"the SCF did not converge within max_iterations={scf.iterations}. Allow more, or choose a basis that is "
            "less nearly dependent at this geometry",
        )
    point, hessian, earlier = found.point, found.hessian, memory if found.continuous else None
    occupied = [
        system.loewdin @ x[:, :n] for x, n in zip(point.orbitals, molecule.counts, strict=True)
    ]
    return (
        point,
        hessian,
        guess.remember(molecule, earlier, system.place, occupied, not hessian.soft),
    )
