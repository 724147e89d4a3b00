"""The first look at a model: its minimum, its identical atoms, and whether it is a free molecule at all."""

import itertools

import numpy as np

from jaxmag.models.fitted.invariants import distances
from jaxmag.surfaces.probe import Point, Probe, total_charge, whole_if_near
from jaxmag.surfaces.records import Request, Survey

_SAME = 2e-5  # atomic units, for results that a symmetry makes equal
_MAX_STEPS, _LONGEST_STEP = 40, 0.25
_TILTED = np.array([0.36, 0.48, 0.8])


def first_point(probe: Probe, request: Request) -> Point:
    """The point whose electronic state the fit follows."""
    return _fresh(probe, request, request.start, np.array([0.0, 0.0, request.fields[0]]))


def _fresh(probe: Probe, request: Request, positions: np.ndarray, field: np.ndarray) -> Point:
    try:
        return probe.fresh(positions, field)
    except ValueError as error:
        raise ValueError(f"at {request.place(positions, field)}, {error}") from None


def survey(probe: Probe, request: Request, start: Point) -> tuple[Survey, Point]:
    """The survey, and the point at its minimum."""
    from scipy.spatial.transform import Rotation

    if request.dboc and start.dboc_traces is None:
        raise ValueError(f"{request.method} gives no DBOC, which needs a wave function: leave dboc out")
    # A shape and a field without symmetry of their own, so that any found is the model's.
    skewed = request.start + 0.05 * np.sin(1.0 + np.arange(request.start.size) ** 2).reshape(-1, 3)
    plain = _fresh(probe, request, skewed, np.mean(request.fields) * _TILTED)
    shifted = _fresh(probe, request, skewed + _TILTED[::-1], plain.field)
    turn = Rotation.from_rotvec([0.7, -1.1, 0.4]).as_matrix()
    turned = _fresh(probe, request, skewed @ turn.T, turn @ plain.field)
    for moved, motion in ((shifted, "shifted"), (turned, "turned together with the field")):
        if abs(moved.energy - plain.energy) > _SAME:
            raise ValueError(
                f"the energy changes by {abs(moved.energy - plain.energy):.1e} hartree when the molecule is {motion}, "
                f"at {request.place(skewed, plain.field)}. A surface is that of a free molecule in one electronic "
                "state: take away any trap or outer force, or start from a geometry with a clear lowest state"
            )

    lowest = _relax(probe, request, start)
    kinds = _kinds(probe, request, plain)
    return Survey(start.energy, lowest.positions, kinds, _electrons(plain), total_charge(plain, shifted)), lowest


def _electrons(point: Point) -> float:
    """From the sum rule: the blocks of the curvature sum to n Bt."""
    if point.curvature is None:
        return 0.0
    total = point.curvature.reshape(len(point.positions), 3, -1, 3).sum(axis=(0, 2))
    return whole_if_near(float((total * np.cross(np.eye(3), point.field)).sum() / (2 * point.field @ point.field)))


def _kinds(probe: Probe, request: Request, plain: Point) -> tuple[int, ...]:
    """Atoms are of one kind if the model does not notice their exchange. A force field with fixed bonds may."""
    kinds = list(range(len(request.charges)))
    for i, j in itertools.combinations(range(len(kinds)), 2):
        alike = request.charges[i] == request.charges[j] and (
            not request.symbols or request.symbols[i] == request.symbols[j]
        )
        if not alike or kinds[i] != i or kinds[j] != j:
            continue
        order = np.arange(len(kinds))
        order[[i, j]] = j, i
        other = _fresh(probe, request, plain.positions[order], plain.field)
        changes = [other.energy - plain.energy, other.forces - plain.forces[order]]
        if plain.curvature is not None:
            flat = np.arange(3 * len(order)).reshape(-1, 3)[order].ravel()
            changes.append(other.curvature - plain.curvature[flat][:, flat])
        if plain.dipole is not None:
            changes.append(other.dipole - plain.dipole)
        if max(np.abs(change).max() for change in changes) <= _SAME:
            kinds[j] = i
    return tuple(kinds)


def _relax(probe: Probe, request: Request, point: Point) -> Point:
    """Downhill by short quasi-Newton steps of one evaluation each. The fit itself will find the exact minimum."""
    from scipy.optimize import BFGS

    inverse, longest = BFGS(init_scale=1.0), _LONGEST_STEP
    inverse.initialize(point.positions.size, "inv_hess")
    for _ in range(_MAX_STEPS):
        if np.abs(point.forces).max() < 0.05 * request.max_energy:
            break
        step = inverse.dot(point.forces.ravel())
        step *= min(1.0, longest / np.abs(step).max())
        positions = point.positions + step.reshape(-1, 3)
        refuse_fragments(request, request.start, positions[None])
        try:
            trial = probe.following(point, positions, point.field)
        except ValueError as error:
            raise ValueError(
                f"on the way to the minimum, at {request.place(positions, point.field)}, {error}"
            ) from None
        if (change := (point.forces - trial.forces).ravel()).any():
            inverse.update(step, change)
        point, longest = (trial, longest) if trial.energy < point.energy else (point, np.abs(step).max() / 2)
    return point


def refuse_fragments(request: Request, whole: np.ndarray, positions: np.ndarray) -> None:
    """Raise if any of `positions` is far larger than the molecule `whole`."""
    if (excess := (distances(positions) - 2.0 * distances(whole) - 3.0).max(axis=1)).max() > 0.0:
        raise ValueError(
            f"the molecule comes apart within about max_energy={request.max_energy:g} hartree in some field up to "
            f"{request.fields[1]:g} B0: it reached {request.place(positions[excess.argmax()])}. Lower max_energy to "
            "less than half of its binding energy, or narrow the fields, since a strong one can weaken a bond. "
            "A diatomic that is not bound can be tabulated"
        )
