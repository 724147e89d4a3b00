"""From a model of two atoms to a spline surface."""

import dataclasses
import warnings

import equinox as eqx
import jax
import numpy as np

from jaxmag import units
from jaxmag.aliases import FieldLike, Numbers, Real, Unchecked
from jaxmag.checks import as_count, as_field, as_real
from jaxmag.chemistry.elements import atoms
from jaxmag.fitting.checkpoints import Writer, checkpoints
from jaxmag.fitting.survey import refuse_periodic, total_charge
from jaxmag.models.evaluation import Evaluation
from jaxmag.models.interface import AbstractModel, ChargeAndSpin, charge_and_spin
from jaxmag.models.probe import Probe
from jaxmag.models.tables.interface import AbstractTable, Samples
from jaxmag.models.tables.planar_diatomic import PlanarDiatomic
from jaxmag.models.tables.spatial_diatomic import SpatialDiatomic, angle_grid
from jaxmag.models.tables.spline import MIN_POINTS
from jaxmag.simulation.progress import counter

MAX_ANGLES = 64
_FORCE_TOLERANCE = 1e-3  # hartree/bohr, or relative for forces above 1
_CHARGE_TOLERANCE = 1e-3


def _default_bond_lengths(symbols: tuple[str, ...]) -> np.ndarray:
    from ase.data import covalent_radii

    return (
        np.geomspace(0.55, 3.5, 49)
        * covalent_radii[[one.number for one in atoms(symbols)]].sum()
        * units.angstrom
    )


def empty_samples(
    model: AbstractModel,
    field: FieldLike,
    bond_lengths: Numbers | None,
    angles: Unchecked[int | None],
) -> Samples:
    """The plan of a tabulation."""
    if len(model.masses) != 2:
        raise ValueError(
            f"only a diatomic can be tabulated, but the model has {len(model.masses)} atoms"
        )
    if (strength := np.linalg.norm(as_field(field))) == 0.0:
        raise ValueError(
            "the charges are the curvature over the field, so it cannot be zero: try 1e-3"
        )
    refuse_periodic(model)
    symbols, charges = (
        None if model.symbols is None else tuple(model.symbols),
        np.asarray(model.charges),
    )
    if bond_lengths is not None:
        d = as_real("bond_lengths", bond_lengths)
    elif symbols is not None:
        d = _default_bond_lengths(symbols)
    else:
        raise ValueError("this model does not name its elements: pass bond_lengths")
    if d.ndim != 1 or len(d) < MIN_POINTS:
        raise ValueError(
            f"too few points: a quintic spline needs a list of {MIN_POINTS} or more bond lengths"
        )
    if (d := np.sort(d))[0] <= 0.0 or (np.diff(d) == 0.0).any():
        raise ValueError("bond_lengths must be positive, and none may be repeated")
    if angles is not None and as_count("angles", angles, minimum=2) > MAX_ANGLES:
        raise ValueError(f"angles must be at most {MAX_ANGLES}, got {angles}")
    grid = np.array([np.pi / 2]) if angles is None else angle_grid(int(angles))
    results = np.empty(0), np.empty((0, 2, 3)), np.empty((0, 6, 6))
    plan = model.describe(), symbols, np.asarray(model.masses), charges, np.array(strength), d, grid
    _, multiplicity, spin = charge_and_spin(model) or ChargeAndSpin(0)
    return Samples(*plan, *results, multiplicity=multiplicity, spin_projection=spin)


def complete(
    model: AbstractModel, samples: Samples, write: Writer[Samples] | None, progress: bool
) -> Samples:
    """`samples` with the rest of its points evaluated, each in the state that `model.evaluate`
    finds.
    """
    probe, field, planned = Probe(model), np.array([0.0, 0.0, samples.field]), samples.geometries()
    with (
        checkpoints(write) as keep,
        counter("Tabulating", len(planned), progress, len(samples.energies)) as count,
    ):
        for positions in planned[len(samples.energies) :]:
            try:
                samples = _with_point(probe, samples, positions, field)
            except ValueError as error:
                d = np.linalg.norm(positions[1])
                angle = np.degrees(np.arccos(positions[1, 2] / d))
                raise ValueError(
                    f"at {d:g} bohr and {angle:.0f} degrees to the field, {error}"
                ) from None
            keep(samples)
            count()
    return samples


def _with_point(
    probe: Probe, samples: Samples, positions: np.ndarray, field: np.ndarray
) -> Samples:
    found = probe.fresh(positions, field)
    if len(samples.energies) == 0 and found.dipole is not None:
        stated, shifted = charge_and_spin(probe.model), positions + np.array([0.0, 0.0, 1.0])
        charge = (
            float(stated.charge) if stated else total_charge(found, probe.fresh(shifted, field))
        )
        samples = dataclasses.replace(samples, dipoles=np.empty((0, 3)), total_charge=charge)
    curvature = np.zeros((6, 6)) if found.curvature is None else found.curvature
    return dataclasses.replace(
        samples,
        energies=np.append(samples.energies, found.energy),
        forces=np.concatenate([samples.forces, [found.forces]]),
        curvatures=np.concatenate([samples.curvatures, [curvature]]),
        dipoles=None
        if samples.dipoles is None or found.dipole is None
        else np.vstack([samples.dipoles, found.dipole]),
    )


def planar_table(samples: Samples) -> dict[str, np.ndarray]:
    """d, E, Q and P as (points, 2, 2), and any dipole mu1, from samples at a right angle."""
    omega = (samples.curvatures / samples.field).reshape(-1, 2, 3, 2, 3)
    xy, yx = omega[:, :, 0, :, 1], omega[:, :, 1, :, 0]
    table = {
        "d": samples.bond_lengths,
        "E": samples.energies,
        "Q": (xy - yx) / 2,
        "P": -(xy + yx) / 2,
    }
    return table if samples.dipoles is None else table | {"mu1": samples.dipoles[:, 0]}


def spline_surface(samples: Samples) -> AbstractTable:
    """The surface through complete samples."""
    surface: AbstractTable
    if len(samples.angles) > 1:
        surface = SpatialDiatomic(samples)
    else:
        table = planar_table(samples)
        table |= {
            "Q12": table["Q"][:, 0, 1],
            "Q22": table["Q"][:, 1, 1],
            "P12": table["P"][:, 0, 1],
        }
        surface = PlanarDiatomic(
            samples.symbols, samples.masses, samples.charges, samples.electrons, table, samples
        )
    _warn_of_misfit(surface, samples)
    return surface


@eqx.filter_jit
def _at_samples(surface: AbstractTable, geometries: Real, field: Real) -> Evaluation:
    return jax.vmap(lambda positions: surface.evaluate(positions, field))(geometries)


def splined_samples(surface: AbstractTable, samples: Samples) -> Evaluation:
    """What the surface gives at each sampled point, of which the outermost are moved just inside
    its range.
    """
    lengths = np.linalg.norm(samples.geometries()[:, 1], axis=-1)
    inside = np.clip(lengths, lengths.min() * (1 + 1e-12), lengths.max() * (1 - 1e-12)) / lengths
    return _at_samples(surface, samples.geometries() * inside[:, None, None], samples.field)


def _warn_of_misfit(surface: AbstractTable, samples: Samples) -> None:
    """The sampled forces play no part in the fit, so they test it.

    They also reveal a change of electronic state.
    """
    lengths = np.linalg.norm(samples.geometries()[:, 1], axis=-1)
    fitted = splined_samples(surface, samples)
    force = np.abs(fitted.forces - samples.forces).max(axis=(1, 2)) / np.abs(samples.forces).max(
        axis=(1, 2)
    ).clip(1.0)
    charge = np.abs(fitted.curvature - samples.curvatures).max(axis=(1, 2)) / samples.field
    for name, error, tolerance in (
        ("forces", force, _FORCE_TOLERANCE),
        ("charges", charge, _CHARGE_TOLERANCE),
    ):
        if error.max() > tolerance:
            warnings.warn(
                f"the surface misses the sampled {name} by {error.max():.1e} at {lengths[error.argmax()]:g} bohr. "
                "The grid is too coarse there, or the electronic state changes",
                stacklevel=4,
            )
    if (lowest := samples.energies.argmin() // len(samples.angles)) in (
        0,
        len(samples.bond_lengths) - 1,
    ):
        warnings.warn(
            f"the energy is lowest at the edge of the table, {samples.bond_lengths[lowest]:g} bohr, so the surface's "
            "geometry is no minimum. Tabulate other bond lengths, unless the state is not bound",
            stacklevel=4,
        )
