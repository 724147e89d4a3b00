"""From a model of two atoms to a spline surface."""

import dataclasses
import warnings
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxmag import units
from jaxmag.checks import as_count, as_field, as_real
from jaxmag.models.functions import as_model
from jaxmag.models.interface import describe
from jaxmag.models.planar_diatomic import PlanarDiatomic
from jaxmag.models.spatial_diatomic import SpatialDiatomic, angle_grid
from jaxmag.models.spline import MIN_POINTS
from jaxmag.models.surface import AbstractSurface, Samples
from jaxmag.status import raise_if_known

MAX_ANGLES = 64
_FORCE_TOLERANCE = 1e-3  # hartree/bohr, or relative for forces above 1
_CHARGE_TOLERANCE = 1e-3


def _default_bond_lengths(charges: np.ndarray) -> np.ndarray:
    from ase.data import covalent_radii

    return np.geomspace(0.55, 3.5, 49) * covalent_radii[charges.astype(int)].sum() * units.angstrom


def empty_samples(model: Any, field: Any, bond_lengths: Any, angles: int | None) -> Samples:
    """The plan of a tabulation."""
    model = as_model(model)
    if len(model.masses) != 2:
        raise ValueError(f"only a diatomic can be tabulated, but the model has {len(model.masses)} atoms")
    if (strength := np.linalg.norm(as_field(field))) == 0.0:
        raise ValueError("the charges are the curvature over the field, so it cannot be zero: try 1e-3")
    symbols, charges = getattr(model, "symbols", None), np.asarray(model.charges)
    if bond_lengths is None and symbols is None:
        raise ValueError("this model does not name its elements: pass bond_lengths")
    d = _default_bond_lengths(charges) if bond_lengths is None else as_real("bond_lengths", bond_lengths)
    if d.ndim != 1 or len(d) < MIN_POINTS:
        raise ValueError(f"too few points: a quintic spline needs a list of {MIN_POINTS} or more bond lengths")
    if (d := np.sort(d))[0] <= 0.0 or (np.diff(d) == 0.0).any():
        raise ValueError("bond_lengths must be positive, and none may be repeated")
    if angles is not None and as_count("angles", angles, minimum=2) > MAX_ANGLES:
        raise ValueError(f"angles must be at most {MAX_ANGLES}, got {angles}")
    grid = np.array([np.pi / 2]) if angles is None else angle_grid(int(angles))
    results = np.empty(0), np.empty((0, 2, 3)), np.empty((0, 6, 6))
    return Samples(describe(model), symbols, np.asarray(model.masses), charges, np.array(strength), d, grid, *results)


def more_samples(model: Any, samples: Samples) -> Iterator[Samples]:
    """`samples` with one more of its points evaluated, again and again until it is complete."""
    model, field = as_model(model), as_field(samples.field)
    for positions in samples.geometries()[len(samples.energies) :]:
        try:
            result = model.evaluate(positions, field)
            raise_if_known(result.status)
            curvature = np.zeros((6, 6)) if result.curvature is None else result.curvature
            new = [as_real("the model's result", x) for x in (result.energy, result.forces, curvature)]
        except ValueError as error:
            d = np.linalg.norm(positions[1])
            angle = np.degrees(np.arccos(positions[1, 2] / d))
            raise ValueError(f"at {d:g} bohr and {angle:.0f} degrees to the field, {error}") from None
        old = samples.energies, samples.forces, samples.curvatures
        energies, forces, curvatures = (np.concatenate([x, y[None]]) for x, y in zip(old, new, strict=True))
        yield (samples := dataclasses.replace(samples, energies=energies, forces=forces, curvatures=curvatures))


def planar_table(samples: Samples) -> dict[str, np.ndarray]:
    """d, E, and Q and P as (points, 2, 2), from samples at a right angle."""
    omega = (samples.curvatures / samples.field).reshape(-1, 2, 3, 2, 3)
    xy, yx = omega[:, :, 0, :, 1], omega[:, :, 1, :, 0]
    return {"d": samples.bond_lengths, "E": samples.energies, "Q": (xy - yx) / 2, "P": -(xy + yx) / 2}


def fit_surface(samples: Samples) -> AbstractSurface:
    surface: AbstractSurface
    if len(samples.angles) > 1:
        surface = SpatialDiatomic(samples)
    else:
        table = planar_table(samples)
        table |= {"Q12": table["Q"][:, 0, 1], "Q22": table["Q"][:, 1, 1], "P12": table["P"][:, 0, 1]}
        electrons = round(-float(np.median(table["Q"].sum(axis=(1, 2)))), 5)
        surface = PlanarDiatomic(samples.symbols, samples.masses, samples.charges, electrons, table, samples)
    _warn_of_misfit(surface, samples)
    return surface


@eqx.filter_jit
def _at_samples(surface: AbstractSurface, geometries: np.ndarray, field: np.ndarray) -> Any:
    return jax.vmap(lambda positions: surface.evaluate(positions, field))(geometries)


def _warn_of_misfit(surface: AbstractSurface, samples: Samples) -> None:
    """The sampled forces play no part in the fit, so they test it. They also reveal a change of electronic state."""
    lengths = np.linalg.norm(samples.geometries()[:, 1], axis=-1)
    inside = np.clip(lengths, lengths.min() * (1 + 1e-12), lengths.max() * (1 - 1e-12)) / lengths
    fitted = _at_samples(surface, samples.geometries() * inside[:, None, None], samples.field)
    force = np.abs(fitted.forces - samples.forces).max(axis=(1, 2)) / np.abs(samples.forces).max(axis=(1, 2)).clip(1.0)
    charge = np.abs(fitted.curvature - samples.curvatures).max(axis=(1, 2)) / samples.field
    for name, error, tolerance in (("forces", force, _FORCE_TOLERANCE), ("charges", charge, _CHARGE_TOLERANCE)):
        if error.max() > tolerance:
            warnings.warn(
                f"the surface misses the sampled {name} by {error.max():.1e} at {lengths[error.argmax()]:g} bohr. "
                "The grid is too coarse there, or the electronic state changes",
                stacklevel=4,
            )
