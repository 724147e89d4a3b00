"""The strategy of the SCF: which guesses are tried, and which solution is taken.

A cold start ends in a local minimum: it leaves any saddle point that DIIS finds. A warm start goes
to the stationary point nearest to the previous solution. If that has become a saddle point, it goes
on downhill, unless that would be a jump to another state.
"""

import warnings
from collections.abc import Iterator

import numpy as np

from jaxmag.london.arrays import Complexes, Reals
from jaxmag.london.calculation import Failure
from jaxmag.london.scf import guess
from jaxmag.london.scf.alignment import transfer_matrix
from jaxmag.london.scf.determinant import Determinant, MeanField, complete_to_unitary
from jaxmag.london.scf.diis import SAME_ENERGY, SAME_STATE, diis
from jaxmag.london.scf.newton import NEARBY, ScfResult, newton, rotated
from jaxmag.london.scf.orbital_hessian import SOFT, OrbitalHessian
from jaxmag.status import Status

# All of these are tuned.
_MAX_DISTANCE = 0.75  # from the previous determinant; a jump of state changes a whole orbital
_MANY_ROTATIONS = 1000  # from here on, Newton steps are too dear to try starts that promise nothing
_MAX_INSTABILITIES = 3  # that are followed from a saddle point
_UNSTABLE = -1e-4  # an eigenvalue that makes a followed state a saddle; above it little is to gain


def _guess_from(mean_field: MeanField, hamiltonian: Complexes) -> list[Complexes]:
    """The eigenvectors of a one-electron Hamiltonian, for each spin."""
    _, unitary = np.linalg.eigh(mean_field.to_orthonormal(hamiltonian))
    return [unitary] * len(mean_field.n_occ)


def _along_instabilities(
    mean_field: MeanField, saddle: list[Complexes]
) -> Iterator[list[Complexes]]:
    """Starts on both sides of a saddle point, along its steepest modes. Their minima can differ."""
    determinant = mean_field.determinant(saddle)
    hessian = OrbitalHessian(mean_field, determinant)
    unstable_modes = hessian.modes[:, hessian.eigenvalues < -SOFT].T
    for mode in unstable_modes[:_MAX_INSTABILITIES]:
        yield rotated(determinant, mode)
        yield rotated(determinant, -mode)


def _cold_start(mean_field: MeanField) -> ScfResult:
    """The lowest minimum that is reached from the SAP guess, the core guess, or an instability.

    The superposition of atomic potentials (SAP) is always taken through DIIS and Newton steps. The
    other starts get Newton steps only where those are cheap. The exception is the core guess, which
    also gets them if DIIS has taken it below the first result, or if that has not converged.
    """
    system = mean_field.system
    from_sap, sap_energy = diis(mean_field, _guess_from(mean_field, system.sap_hamiltonian()))
    best = newton(mean_field, from_sap, warm=False)
    from_core, core_energy = diis(mean_field, _guess_from(mean_field, system.hcore), known=from_sap)

    starts = []
    is_cheap = best.hessian.size < _MANY_ROTATIONS
    core_differs = mean_field.distance(from_core, from_sap) >= SAME_STATE
    core_is_promising = core_energy < best.determinant.energy or not best.converged
    if core_differs and (is_cheap or core_is_promising):
        starts.append(from_core)
    # If Newton steps went well below the end of DIIS, that is taken for a saddle point. `SOFT`
    # serves here as a difference of energies.
    sap_gave_saddle = best.determinant.energy < sap_energy - SOFT
    if is_cheap and sap_gave_saddle:
        starts.extend(_along_instabilities(mean_field, from_sap))

    for start in starts:
        candidate = newton(mean_field, start, warm=False)
        # A lower energy counts even without convergence: it shows that `best` is not the lowest.
        # A tie goes to `best` if that has converged, and else to the candidate.
        margin = -SAME_ENERGY if best.converged else SAME_ENERGY
        if candidate.determinant.energy < best.determinant.energy + margin:
            best = candidate
    return best


def _leave_saddle(mean_field: MeanField, saddle: ScfResult) -> ScfResult:
    """The minimum below a followed state that has become unstable, unless that is another state."""
    unitaries = saddle.determinant.unitaries
    lower = newton(mean_field, unitaries, warm=False)
    is_near = mean_field.distance(unitaries, lower.determinant.unitaries) < _MAX_DISTANCE
    if lower.converged and is_near:
        return lower._replace(continuous=False)
    warnings.warn(
        "the electronic state that is followed has become a saddle point: another has crossed "
        "below it, and the way down would be a jump. The results are those of the upper state. "
        "`evaluate` starts in the lower one",
        stacklevel=2,
    )
    return saddle


def _warm_start(mean_field: MeanField, history: guess.History) -> ScfResult:
    """The solution that continues the last one of the `history`."""
    system = mean_field.system
    previous_positions = history.coordinates[0, :-3].reshape(-1, 3)
    transfer = transfer_matrix(system, previous_positions)
    previous = list(transfer @ history.orbitals[0])
    expected = list(transfer @ guess.extrapolate(history, system.coordinates))
    start = [complete_to_unitary(columns) for columns in mean_field.occupied_columns(expected)]

    # DIIS could drift along a soft mode, so it is tried only after a solution that had none.
    if history.smooth[0]:
        refined, _ = diis(mean_field, start, maximum_overlap=True)
        if mean_field.distance(refined, start) < NEARBY**2:
            start = refined
    result = newton(mean_field, start, warm=True)

    if not mean_field.distance(previous, result.determinant.unitaries) < _MAX_DISTANCE:
        raise Failure(
            Status.STATE_LOST,
            "no solution here is near the state of `previous`. Come to this geometry and field in "
            "shorter steps, or start cold with `evaluate`",
        )
    if result.converged and (result.hessian.eigenvalues < _UNSTABLE).any():
        return _leave_saddle(mean_field, result)
    return result


def converge(
    mean_field: MeanField, memory: Reals | None
) -> tuple[Determinant, OrbitalHessian, Reals]:
    """The solution that continues `memory`, or without one the lowest that is found.

    Its orbital Hessian and the memory for the next calculation come with it.
    """
    system = mean_field.system
    if memory is None:
        result = _cold_start(mean_field)
    else:
        result = _warm_start(mean_field, guess.unpack(system.molecule, memory))
    if not result.converged:
        raise Failure(
            Status.SCF_NOT_CONVERGED,
            f"the SCF did not converge within max_iterations={mean_field.max_iterations}. Allow "
            "more, or choose a basis that is less nearly dependent at this geometry",
        )

    occupied = mean_field.occupied_columns(result.determinant.unitaries)
    next_memory = guess.remember(
        system.molecule,
        memory if result.continuous else None,
        system.coordinates,
        [system.to_loewdin @ columns for columns in occupied],
        smooth=not result.hessian.has_soft_mode,
    )
    return result.determinant, result.hessian, next_memory
