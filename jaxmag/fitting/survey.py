"""The first look at a model: whether it is a free molecule, its minimum and its identical atoms."""

import itertools
import warnings

import numpy as np
from jaxtyping import Float

from jaxmag.chemistry.bond_graph import torsions
from jaxmag.fitting import rules
from jaxmag.fitting.records import FitSettings, Survey
from jaxmag.harmonic.minimiser import Minimiser
from jaxmag.models.fitted.pairs import distances
from jaxmag.models.interface import AbstractModel, charge_and_spin
from jaxmag.models.probe import Point, Probe

# Arbitrary numbers without any symmetry, for the tests of the model's own symmetries.
_OBLIQUE = np.array([0.36, 0.48, 0.8])  # a unit vector
_ROTATION_VECTOR = (0.7, -1.1, 0.4)
_DISTORTION = 0.05  # bohr

# The rest are tuned.
_SYMMETRY_TOLERANCE = 2e-5  # atomic units, for results that a symmetry makes equal
_WHOLE_CHARGE_TOLERANCE = 1e-4
# The minimum is found roughly here, and exactly on the fitted surface.
_MINIMISER_STEPS_PER_ATOM = 10
_MINIMISER_TOLERANCE = 0.05  # per bohr: times max_energy, it is the force that may be left
_TORSION_STEPS = 12  # in a whole turn
# The field's effect on the energy should be this many times the goal for the forces, times 1 bohr.
_MIN_FIELD_EFFECT = 1000.0
_WIDE_RANGE = 0.1  # B0: a range of this width always has such an effect, unless the model has none
_NO_FIELD_EFFECT = 1e-10  # hartree
# A molecule has come apart if a distance exceeds this multiple of its usual one, and this gap.
_FRAGMENT_STRETCH = 2.0
_FRAGMENT_GAP = 3.0  # bohr


def first_point(probe: Probe, settings: FitSettings) -> Point:
    """The point whose electronic state the fit follows: the start, in the weakest field along z."""
    weakest_field = np.array([0.0, 0.0, settings.fields[0]])
    return _fresh(probe, settings, settings.start, weakest_field)


def survey_model(probe: Probe, settings: FitSettings, start: Point) -> tuple[Survey, Point]:
    """The survey, and the point at its minimum."""
    if settings.dboc and start.dboc_traces is None:
        raise ValueError(
            f"{settings.method} gives no DBOC, which needs a wave function: leave dboc out"
        )
    strongest = _strongest_field(probe, settings, start)
    generic = _generic_point(probe, settings, strongest)
    shifted = _fresh(probe, settings, generic.positions + _OBLIQUE[::-1], generic.field)
    _require_free_molecule(probe, settings, generic, shifted)
    minimum = _rough_minimum(probe, settings, start)

    stated = charge_and_spin(probe.model)
    charge = float(stated.charge) if stated else total_charge(generic, shifted)
    if stated and generic.curvature is not None:
        electrons = float(settings.charges.sum() - charge)
    else:
        electrons = _electrons_by_sum_rule(generic)

    kinds = _kinds_of_atoms(probe, settings, generic)
    rotors = _free_rotors(probe, settings, minimum)
    survey = Survey(
        start_energy=start.energy,
        minimum=minimum.positions,
        kinds=kinds,
        electrons=electrons,
        total_charge=charge,
        strongest=strongest,
        rotors=rotors,
    )
    return survey, minimum


def _fresh(probe: Probe, settings: FitSettings, positions: np.ndarray, field: np.ndarray) -> Point:
    """`probe.fresh`, with an error that says where it failed."""
    try:
        return probe.fresh(positions, field)
    except ValueError as error:
        raise ValueError(f"at {settings.describe_point(positions, field)}, {error}") from None


def _strongest_field(probe: Probe, settings: FitSettings, start: Point) -> float:
    """The strongest field to sample: one whose effect stands out from the errors of the fit.

    The effect of 10 T is a billionth of a hartree, less than any fit of the shapes can resolve. But
    the polynomials in B^2 that are fitted to a wider range hold in its weak part with the same
    relative error.
    """
    low, high = settings.fields
    if high - low >= _WIDE_RANGE:
        return high
    along_z = np.array([0.0, 0.0, 1.0])
    try:
        middle = probe.warm_start(start, start.positions, (low + _WIDE_RANGE / 2) * along_z)
        end = probe.warm_start(start, start.positions, (low + _WIDE_RANGE) * along_z)
    except ValueError as error:
        warnings.warn(
            f"the field's effect between {low:g} and {high:g} B0 may be below the errors of the "
            f"fit, and stronger fields cannot be sampled in its place: {error}",
            stacklevel=5,
        )
        return high

    # For E = a + b B + c B^2, the second difference over a range W is c W^2 / 2. So the effect is
    # c W^2, without a spin's term in B, and a share s of the range has s^2 times that effect.
    effect = 2.0 * abs(start.energy - 2.0 * middle.energy + end.energy)
    if effect <= _NO_FIELD_EFFECT:
        return high
    wanted_effect = _MIN_FIELD_EFFECT * rules.force_goal(settings.n_atoms)
    share_of_range = min(1.0, (wanted_effect / effect) ** 0.5)
    return max(high, low + _WIDE_RANGE * share_of_range)


def _generic_point(probe: Probe, settings: FitSettings, strongest: float) -> Point:
    """A point whose shape and field have no symmetry, so that any found there is the model's."""
    irregular = np.sin(1.0 + np.arange(settings.start.size) ** 2).reshape(-1, 3)
    positions = settings.start + _DISTORTION * irregular
    field = (settings.fields[0] + strongest) / 2 * _OBLIQUE
    return _fresh(probe, settings, positions, field)


def _require_free_molecule(
    probe: Probe, settings: FitSettings, generic: Point, shifted: Point
) -> None:
    """Raise unless the energy is invariant under a translation, and a rotation with the field."""
    from scipy.spatial.transform import Rotation

    rotation = Rotation.from_rotvec(_ROTATION_VECTOR).as_matrix()
    rotated = _fresh(probe, settings, generic.positions @ rotation.T, rotation @ generic.field)
    for moved, motion in ((shifted, "shifted"), (rotated, "turned together with the field")):
        change = abs(moved.energy - generic.energy)
        if change > _SYMMETRY_TOLERANCE:
            where = settings.describe_point(generic.positions, generic.field)
            raise ValueError(
                f"the energy changes by {change:.1e} hartree when the molecule is {motion}, "
                f"at {where}. A surface is that of a free molecule in one electronic state: take "
                "away any trap or outer force, or start from a geometry with a clear lowest state"
            )


def _rough_minimum(probe: Probe, settings: FitSettings, start: Point) -> Point:
    minimiser = Minimiser(
        probe,
        tolerance=_MINIMISER_TOLERANCE * settings.max_energy,
        steps=_MINIMISER_STEPS_PER_ATOM * settings.n_atoms,
    )
    minimum, _, obstacle = minimiser.relax(start, minimum=True)
    refuse_fragments(settings, settings.start, minimum.positions[None])
    if obstacle:
        where = settings.describe_point(minimum.positions, minimum.field)
        raise ValueError(f"on the way to the minimum, at {where}, {obstacle}")
    return minimum


def total_charge(first: Point, shifted: Point) -> float:
    """The charge q in mu(R + s) = mu(R) + q s, from two points that differ by a translation s."""
    if first.dipole is None or shifted.dipole is None:
        return 0.0
    shift = shifted.positions[0] - first.positions[0]
    charge = (shifted.dipole - first.dipole) @ shift / (shift @ shift)
    return _whole_if_near(float(charge))


def _electrons_by_sum_rule(point: Point) -> float:
    """The n for which the 3 x 3 blocks of the Berry curvature sum to n Bt, with Bt v = B x v."""
    if point.curvature is None:
        return 0.0
    n_atoms = len(point.positions)
    sum_of_blocks = point.curvature.reshape(n_atoms, 3, n_atoms, 3).sum(axis=(0, 2))
    field_cross = np.cross(np.eye(3), point.field)  # Bt, whose squared elements sum to 2 B^2
    electrons = (sum_of_blocks * field_cross).sum() / (2 * point.field @ point.field)
    return _whole_if_near(float(electrons))


def _whole_if_near(charge: float) -> float:
    whole = round(charge)
    return float(whole) if abs(charge - whole) < _WHOLE_CHARGE_TOLERANCE else charge


def _kinds_of_atoms(probe: Probe, settings: FitSettings, generic: Point) -> tuple[int, ...]:
    """For each atom, the first atom that is identical to it.

    Atoms of one element count as identical only if the model does not notice their exchange. A
    force field with fixed bonds may.
    """
    kinds = list(range(settings.n_atoms))
    for i, j in itertools.combinations(range(settings.n_atoms), 2):
        same_charge = settings.charges[i] == settings.charges[j]
        same_symbol = not settings.symbols or settings.symbols[i] == settings.symbols[j]
        both_unassigned = kinds[i] == i and kinds[j] == j
        worth_a_test = same_charge and same_symbol and both_unassigned
        if worth_a_test and _ignores_exchange(probe, settings, generic, i, j):
            kinds[j] = i
    return tuple(kinds)


def _ignores_exchange(probe: Probe, settings: FitSettings, point: Point, i: int, j: int) -> bool:
    """Whether the model's results are merely reordered when the atoms i and j swap places."""
    permutation = np.arange(settings.n_atoms)
    permutation[[i, j]] = j, i
    swapped = _fresh(probe, settings, point.positions[permutation], point.field)

    changes = [swapped.energy - point.energy, swapped.forces - point.forces[permutation]]
    if point.curvature is not None:
        coordinates = np.arange(3 * settings.n_atoms).reshape(-1, 3)[permutation].ravel()
        changes.append(swapped.curvature - point.curvature[np.ix_(coordinates, coordinates)])
    if point.dipole is not None:
        changes.append(swapped.dipole - point.dipole)
    return all(np.abs(change).max() <= _SYMMETRY_TOLERANCE for change in changes)


def _free_rotors(probe: Probe, settings: FitSettings, minimum: Point) -> tuple[int, ...]:
    """The torsions that go all the way round at the sampled energies, by a rigid scan of each."""
    all_torsions = torsions(settings.symbols, minimum.positions)
    ceiling = minimum.energy + rules.ENERGY_MARGIN * settings.max_energy
    step = np.array(2 * np.pi / _TORSION_STEPS)

    def goes_round(torsion: int) -> bool:
        point = minimum
        for _ in range(_TORSION_STEPS - 1):
            try:
                positions = all_torsions.turned(point.positions, np.array(torsion), step)
                point = probe.warm_start(point, np.asarray(positions), point.field)
            except ValueError:
                return False
            if point.energy > ceiling:
                return False
        return True

    return tuple(torsion for torsion in range(len(all_torsions.axes)) if goes_round(torsion))


def refuse_periodic(model: AbstractModel) -> None:
    if model.cell is not None:
        raise ValueError(
            "a surface is that of a free molecule, but the model is periodic: take its cell away"
        )


def refuse_fragments(
    settings: FitSettings,
    intact: Float[np.ndarray, "atoms 3"],
    geometries: Float[np.ndarray, "points atoms 3"],
) -> None:
    """Raise if any of the `geometries` is far larger than the `intact` molecule."""
    excess_of_pairs = distances(geometries) - _FRAGMENT_STRETCH * distances(intact) - _FRAGMENT_GAP
    excess = excess_of_pairs.max(axis=1)
    if excess.max() > 0.0:
        largest = settings.describe_point(geometries[excess.argmax()])
        message = (
            f"the molecule comes apart within about max_energy={settings.max_energy:g} hartree in "
            f"some field up to {settings.fields[1]:g} B0: it reached {largest}. Lower max_energy "
            "to less than half of its binding energy, or narrow the fields, since a strong one "
            "can weaken a bond. A diatomic that is not bound can be tabulated"
        )
        if "unrestricted=True" in settings.method:
            message += (
                ". In an unrestricted model the spins split as a bond stretches, so that it breaks "
                "sooner"
            )
        raise ValueError(message)
