"""Tabulating a diatomic in one field: a grid of bond lengths and angles, and splines through it."""

import dataclasses
import warnings

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from jaxmag import units
from jaxmag.aliases import FieldLike, Numbers, Real, Unchecked
from jaxmag.checks import as_count, as_field, as_real
from jaxmag.chemistry.elements import atoms
from jaxmag.fitting.checkpoints import Writer, checkpoints
from jaxmag.fitting.computing import Task, compute_points
from jaxmag.fitting.survey import refuse_periodic, total_charge
from jaxmag.models.evaluation import Evaluation
from jaxmag.models.interface import AbstractModel, ChargeAndSpin, charge_and_spin
from jaxmag.models.probe import Point, Probe
from jaxmag.models.tables.interface import AbstractTable, Samples
from jaxmag.models.tables.planar_diatomic import PlanarDiatomic
from jaxmag.models.tables.spatial_diatomic import SpatialDiatomic, angle_grid
from jaxmag.models.tables.spline import MIN_POINTS
from jaxmag.simulation.progress import counter

MAX_ANGLES = 64
# Tuned: the default bond lengths, as multiples of the sum of the covalent radii.
_DEFAULT_GRID = np.geomspace(0.55, 3.5, 49)
# Tuned: by how much the splines may miss the samples without a warning.
_FORCE_TOLERANCE = 1e-3  # hartree/bohr, or relative for forces above 1
_CHARGE_TOLERANCE = 1e-3  # the Berry charges are the curvature over the field
_ROUNDING = 1e-12


def empty_samples(
    model: AbstractModel,
    field: FieldLike,
    bond_lengths: Numbers | None,
    angles: Unchecked[int | None],
) -> Samples:
    """The plan of a tabulation, from the arguments of `tabulate`, with no point computed yet."""
    if len(model.masses) != 2:
        raise ValueError(
            f"only a diatomic can be tabulated, but the model has {len(model.masses)} atoms"
        )
    strength = np.linalg.norm(as_field(field))
    if strength == 0.0:
        raise ValueError(
            "the charges are the curvature over the field, so it cannot be zero: try 1e-3"
        )
    refuse_periodic(model)
    symbols = None if model.symbols is None else tuple(model.symbols)
    lengths = _checked_bond_lengths(bond_lengths, symbols)
    angles_to_field = _checked_angles(angles)
    stated = charge_and_spin(model) or ChargeAndSpin(0)
    return Samples(
        method=model.describe(),
        symbols=symbols,
        masses=np.asarray(model.masses),
        charges=np.asarray(model.charges),
        field=np.array(strength),
        bond_lengths=lengths,
        angles=angles_to_field,
        energies=np.empty(0),
        forces=np.empty((0, 2, 3)),
        curvatures=np.empty((0, 6, 6)),
        multiplicity=stated.multiplicity,
        spin_projection=stated.spin_projection,
    )


def _checked_bond_lengths(
    bond_lengths: Numbers | None, symbols: tuple[str, ...] | None
) -> Float[np.ndarray, " lengths"]:
    if bond_lengths is not None:
        lengths = np.asarray(as_real("bond_lengths", bond_lengths))
    elif symbols is not None:
        lengths = _default_bond_lengths(symbols)
    else:
        raise ValueError("this model does not name its elements: pass bond_lengths")
    if lengths.ndim != 1 or len(lengths) < MIN_POINTS:
        raise ValueError(
            f"too few points: a quintic spline needs a list of {MIN_POINTS} or more bond lengths"
        )
    lengths = np.sort(lengths)
    if lengths[0] <= 0.0 or (np.diff(lengths) == 0.0).any():
        raise ValueError("bond_lengths must be positive, and none may be repeated")
    return lengths


def _default_bond_lengths(symbols: tuple[str, ...]) -> Float[np.ndarray, " lengths"]:
    from ase.data import covalent_radii

    atomic_numbers = [atom.number for atom in atoms(symbols)]
    return _DEFAULT_GRID * covalent_radii[atomic_numbers].sum() * units.angstrom


def _checked_angles(n_angles: Unchecked[int | None]) -> Float[np.ndarray, " angles"]:
    """The angles between the bond and the field. An in-plane table has the right angle alone."""
    if n_angles is None:
        return np.array([np.pi / 2])
    if as_count("angles", n_angles, minimum=2) > MAX_ANGLES:
        raise ValueError(f"angles must be at most {MAX_ANGLES}, got {n_angles}")
    return angle_grid(int(n_angles))


def complete(
    model: AbstractModel, samples: Samples, write: Writer[Samples] | None, progress: bool
) -> Samples:
    """`samples` with the rest of its points, each in the state that the model finds afresh."""
    field = np.array([0.0, 0.0, samples.field])
    geometries = samples.geometries()
    n_done = len(samples.energies)
    tasks = [Task(positions, field) for positions in geometries[n_done:]]
    with (
        checkpoints(write) as checkpoint,
        counter("Tabulating", len(geometries), progress, n_done) as advance,
        compute_points(model, tasks) as outcomes,
    ):
        for task, outcome in zip(tasks, outcomes, strict=True):
            if outcome.point is None:
                raise ValueError(f"{_describe_place(task.positions)}, {outcome.error}")
            if len(samples.energies) == 0 and outcome.point.dipole is not None:
                charge = _total_charge(model, outcome.point)
                samples = dataclasses.replace(
                    samples, dipoles=np.empty((0, 3)), total_charge=charge
                )
            samples = _with_point(samples, outcome.point)
            checkpoint(samples)
            advance()
    return samples


def _describe_place(positions: Float[np.ndarray, "2 3"]) -> str:
    bond = positions[1]  # the first atom is at the origin
    length = np.linalg.norm(bond)
    angle = np.degrees(np.arccos(bond[2] / length))
    return f"at {length:g} bohr and {angle:.0f} degrees to the field"


def _total_charge(model: AbstractModel, point: Point) -> float:
    """The charge that the model states, or else that which its dipole shows in a translation."""
    stated = charge_and_spin(model)
    if stated:
        return float(stated.charge)
    try:
        shifted = Probe(model).fresh(point.positions + np.array([0.0, 0.0, 1.0]), point.field)
    except ValueError as error:
        raise ValueError(f"{_describe_place(point.positions)}, {error}") from None
    return total_charge(point, shifted)


def stored_curvature(point: Point) -> Float[np.ndarray, "6 6"]:
    """The point's curvature as a table keeps it, which is zero for a model without one."""
    return np.zeros((6, 6)) if point.curvature is None else point.curvature


def _with_point(samples: Samples, point: Point) -> Samples:
    dipoles = None
    if samples.dipoles is not None and point.dipole is not None:
        dipoles = np.vstack([samples.dipoles, point.dipole])
    return dataclasses.replace(
        samples,
        energies=np.append(samples.energies, point.energy),
        forces=np.concatenate([samples.forces, [point.forces]]),
        curvatures=np.concatenate([samples.curvatures, [stored_curvature(point)]]),
        dipoles=dipoles,
    )


def planar_table(samples: Samples) -> dict[str, np.ndarray]:
    """The columns of an in-plane table, from samples with the bond along x and the field along z.

    They are the bond length d, the energy E, the Berry charges Q, the charge fluctuations P, and
    the dipole mu1 along the bond if there is one. Q and P have the axes (points, atom I, atom J).
    With the xy and yx elements of Omega_IJ / B, Q = (xy - yx) / 2 and P = -(xy + yx) / 2, as the
    equation in `PlanarDiatomic` has it.
    """
    per_field = (samples.curvatures / samples.field).reshape(-1, 2, 3, 2, 3)
    xy = per_field[:, :, 0, :, 1]
    yx = per_field[:, :, 1, :, 0]
    table = {
        "d": samples.bond_lengths,
        "E": samples.energies,
        "Q": (xy - yx) / 2,
        "P": -(xy + yx) / 2,
    }
    if samples.dipoles is not None:
        table["mu1"] = samples.dipoles[:, 0]
    return table


def spline_surface(samples: Samples) -> AbstractTable:
    """The surface through complete samples, with a warning if it does not match them."""
    surface: AbstractTable
    if len(samples.angles) > 1:
        surface = SpatialDiatomic(samples)
    else:
        table = planar_table(samples)
        table["Q12"] = table["Q"][:, 0, 1]
        table["Q22"] = table["Q"][:, 1, 1]
        table["P12"] = table["P"][:, 0, 1]
        surface = PlanarDiatomic(
            samples.symbols, samples.masses, samples.charges, samples.electrons, table, samples
        )
    _warn_of_misfit(surface, samples)
    _warn_of_minimum_at_edge(samples)
    return surface


@eqx.filter_jit
def _evaluate_all(surface: AbstractTable, geometries: Real, field: Real) -> Evaluation:
    return jax.vmap(lambda positions: surface.evaluate(positions, field))(geometries)


def _lengths_of_points(samples: Samples) -> Float[np.ndarray, " points"]:
    return np.linalg.norm(samples.geometries()[:, 1], axis=-1)


def splined_samples(surface: AbstractTable, samples: Samples) -> Evaluation:
    """What the surface gives at each sampled point.

    The outermost points are moved just inside its range, which rounding might have them leave.
    """
    lengths = _lengths_of_points(samples)
    shortest = lengths.min() * (1 + _ROUNDING)
    longest = lengths.max() * (1 - _ROUNDING)
    stretches = np.clip(lengths, shortest, longest) / lengths
    return _evaluate_all(surface, samples.geometries() * stretches[:, None, None], samples.field)


def _warn_of_misfit(surface: AbstractTable, samples: Samples) -> None:
    """Compare the splines with the sampled forces and curvatures.

    The forces play no part in the splines, so they test them. They also reveal a change of the
    electronic state.
    """
    splined = splined_samples(surface, samples)
    force_scales = np.abs(samples.forces).max(axis=(1, 2)).clip(1.0)
    force_errors = np.abs(splined.forces - samples.forces).max(axis=(1, 2)) / force_scales
    charge_errors = np.abs(splined.curvature - samples.curvatures).max(axis=(1, 2)) / samples.field
    for name, errors, tolerance in (
        ("forces", force_errors, _FORCE_TOLERANCE),
        ("charges", charge_errors, _CHARGE_TOLERANCE),
    ):
        if errors.max() > tolerance:
            length = _lengths_of_points(samples)[errors.argmax()]
            warnings.warn(
                f"the surface misses the sampled {name} by {errors.max():.1e} at {length:g} bohr. "
                "The grid is too coarse there, or the electronic state changes",
                stacklevel=4,
            )


def _warn_of_minimum_at_edge(samples: Samples) -> None:
    lowest = samples.energies.argmin() // len(samples.angles)  # the index of its bond length
    if lowest in (0, len(samples.bond_lengths) - 1):
        warnings.warn(
            "the energy is lowest at the edge of the table, "
            f"{samples.bond_lengths[lowest]:g} bohr, so the surface's geometry is no minimum. "
            "Tabulate other bond lengths, unless the state is not bound",
            stacklevel=4,
        )
