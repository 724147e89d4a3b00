"""The first look at a model: its minimum, its identical atoms, and whether it is a free molecule at
all.
"""

import itertools
import warnings

import numpy as np

from jaxmag.chemistry.bond_graph import torsions
from jaxmag.fitting import rules
from jaxmag.fitting.records import FitSettings, Survey
from jaxmag.harmonic.minimiser import Minimiser
from jaxmag.models.fitted.invariants import distances
from jaxmag.models.interface import AbstractModel, charge_and_spin
from jaxmag.models.probe import Point, Probe

_SAME = 2e-5  # atomic units, for results that a symmetry makes equal
_STEPS_AN_ATOM = 10  # towards the minimum, which the fit itself will find exactly
_STANDS_OUT = (
    # the field's effect on the energy over the goal for the forces, which then is a thousandth of
    # the effect
    1000.0
)
_WIDEST = 0.1  # B0: a range of this width always has such an effect, unless the model has none
_TILTED = np.array([0.36, 0.48, 0.8])


def refuse_periodic(model: AbstractModel) -> None:
    if model.cell is not None:
        raise ValueError(
            "a surface is that of a free molecule, but the model is periodic: take its cell away"
        )


def total_charge(first: Point, shifted: Point) -> float:
    """By how much the dipole grows with a translation, from two points that differ by one."""
    if first.dipole is None or shifted.dipole is None:
        return 0.0
    shift = shifted.positions[0] - first.positions[0]
    return _whole_if_near(float((shifted.dipole - first.dipole) @ shift / (shift @ shift)))


def _whole_if_near(charge: float) -> float:
    return float(round(charge)) if abs(charge - round(charge)) < 1e-4 else charge


def first_point(probe: Probe, settings: FitSettings) -> Point:
    """The point whose electronic state the fit follows."""
    return _fresh(probe, settings, settings.start, np.array([0.0, 0.0, settings.fields[0]]))


def _fresh(probe: Probe, settings: FitSettings, positions: np.ndarray, field: np.ndarray) -> Point:
    try:
        return probe.fresh(positions, field)
    except ValueError as error:
        raise ValueError(f"at {settings.place(positions, field)}, {error}") from None


def survey(probe: Probe, settings: FitSettings, start: Point) -> tuple[Survey, Point]:
    """The survey, and the point at its minimum."""
    from scipy.spatial.transform import Rotation

    if settings.dboc and start.dboc_traces is None:
        raise ValueError(
            f"{settings.method} gives no DBOC, which needs a wave function: leave dboc out"
        )
    # A shape and a field without symmetry of their own, so that any found is the model's.
    skewed = settings.start + 0.05 * np.sin(1.0 + np.arange(settings.start.size) ** 2).reshape(
        -1, 3
    )
    strongest = _strongest(probe, settings, start)
    plain = _fresh(probe, settings, skewed, (settings.fields[0] + strongest) / 2 * _TILTED)
    shifted = _fresh(probe, settings, skewed + _TILTED[::-1], plain.field)
    turn = Rotation.from_rotvec([0.7, -1.1, 0.4]).as_matrix()
    turned = _fresh(probe, settings, skewed @ turn.T, turn @ plain.field)
    for moved, motion in ((shifted, "shifted"), (turned, "turned together with the field")):
        if abs(moved.energy - plain.energy) > _SAME:
            raise ValueError(
                f"the energy changes by {abs(moved.energy - plain.energy):.1e} hartree when the molecule is {motion}, "
                f"at {settings.place(skewed, plain.field)}. A surface is that of a free molecule in one electronic "
                "state: take away any trap or outer force, or start from a geometry with a clear lowest state"
            )

    minimiser = Minimiser(
        probe, tolerance=0.05 * settings.max_energy, steps=_STEPS_AN_ATOM * len(skewed)
    )
    lowest, _, obstacle = minimiser.relax(start, minimum=True)
    refuse_fragments(settings, settings.start, lowest.positions[None])
    if obstacle:
        raise ValueError(
            f"on the way to the minimum, at {settings.place(lowest.positions, lowest.field)}, {obstacle}"
        )
    stated = charge_and_spin(probe.model)
    charge = float(stated.charge) if stated else total_charge(plain, shifted)
    electrons = (
        float(settings.charges.sum() - charge)
        if stated and plain.curvature is not None
        else _electrons(plain)
    )
    kinds, rotors = _kinds(probe, settings, plain), _rotors(probe, settings, lowest)
    return Survey(
        start.energy, lowest.positions, kinds, electrons, charge, strongest, rotors
    ), lowest


def _rotors(probe: Probe, settings: FitSettings, lowest: Point) -> tuple[int, ...]:
    """Each torsion is turned rigidly, a twelfth of a turn at a time, until it is out of reach."""
    twists = torsions(settings.symbols, lowest.positions)

    def goes_round(which: int) -> bool:
        point = lowest
        for _ in range(11):
            try:
                turned = twists.turned(point.positions, np.array(which), np.array(np.pi / 6))
                point = probe.warm_start(point, np.asarray(turned), point.field)
            except ValueError:
                return False
            if point.energy > lowest.energy + rules.REACH * settings.max_energy:
                return False
        return True

    return tuple(filter(goes_round, range(len(twists.axes))))


def _strongest(probe: Probe, settings: FitSettings, start: Point) -> float:
    """The strongest field to sample: far enough that its effect stands out from the errors of the
    fit.

    The effect of 10 T is a billionth of a hartree, less than any fit of the shapes can resolve. But
    the polynomials in B^2 that are fitted to a wider range hold in its weak part with the same
    relative error.
    """
    low, high = settings.fields
    if high - low >= _WIDEST:
        return high
    try:
        middle, end = (
            probe.warm_start(start, start.positions, (low + x * _WIDEST) * np.eye(3)[2])
            for x in (0.5, 1.0)
        )
    except ValueError as error:
        warnings.warn(
            f"the field's effect between {low:g} and {high:g} B0 may be below the errors of the fit, and stronger "
            f"fields cannot be sampled in its place: {error}",
            stacklevel=6,
        )
        return high
    # of B^2 alone, without a spin's term in B
    effect = 2.0 * abs(start.energy - 2.0 * middle.energy + end.energy)
    wanted = _STANDS_OUT * rules.force_goal(len(settings.masses))
    return max(high, low + _WIDEST * min(1.0, (wanted / effect) ** 0.5)) if effect > 1e-10 else high


def _electrons(point: Point) -> float:
    """From the sum rule: the blocks of the curvature sum to n Bt."""
    if point.curvature is None:
        return 0.0
    total = point.curvature.reshape(len(point.positions), 3, -1, 3).sum(axis=(0, 2))
    return _whole_if_near(
        float((total * np.cross(np.eye(3), point.field)).sum() / (2 * point.field @ point.field))
    )


def _kinds(probe: Probe, settings: FitSettings, plain: Point) -> tuple[int, ...]:
    """Atoms are of one kind if the model does not notice their exchange.

    A force field with fixed bonds may.
    """
    kinds = list(range(len(settings.charges)))
    for i, j in itertools.combinations(range(len(kinds)), 2):
        alike = settings.charges[i] == settings.charges[j] and (
            not settings.symbols or settings.symbols[i] == settings.symbols[j]
        )
        if not alike or kinds[i] != i or kinds[j] != j:
            continue
        order = np.arange(len(kinds))
        order[[i, j]] = j, i
        other = _fresh(probe, settings, plain.positions[order], plain.field)
        changes = [other.energy - plain.energy, other.forces - plain.forces[order]]
        if plain.curvature is not None:
            flat = np.arange(3 * len(order)).reshape(-1, 3)[order].ravel()
            changes.append(other.curvature - plain.curvature[flat][:, flat])
        if plain.dipole is not None:
            changes.append(other.dipole - plain.dipole)
        if max(np.abs(change).max() for change in changes) <= _SAME:
            kinds[j] = i
    return tuple(kinds)


def refuse_fragments(settings: FitSettings, whole: np.ndarray, positions: np.ndarray) -> None:
    """Raise if any of `positions` is far larger than the molecule `whole`."""
    if (excess := (distances(positions) - 2.0 * distances(whole) - 3.0).max(axis=1)).max() > 0.0:
        raise ValueError(
            f"the molecule comes apart within about max_energy={settings.max_energy:g} hartree in some field up to "
            f"{settings.fields[1]:g} B0: it reached {settings.place(positions[excess.argmax()])}. Lower max_energy to "
            "less than half of its binding energy, or narrow the fields, since a strong one can weaken a bond. "
            "A diatomic that is not bound can be tabulated"
            + ". In an unrestricted model the spins split as a bond stretches, so that it breaks sooner"
            * ("unrestricted=True" in settings.method)
        )
