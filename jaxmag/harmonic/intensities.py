"""Infrared intensities in the double-harmonic approximation: a Hessian and a polar tensor."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact

from jaxmag import printing, units
from jaxmag.aliases import (
    FieldLike,
    FieldsLike,
    ModelLike,
    PositionsLike,
    Unchecked,
)
from jaxmag.checks import as_field, as_fields
from jaxmag.harmonic.fragments import warn_of_dissociation
from jaxmag.harmonic.geometry import first_point
from jaxmag.harmonic.minimiser import is_fixed
from jaxmag.harmonic.modes import small_oscillations
from jaxmag.harmonic.polarization import as_polarization, polarization_axes, polarized_power
from jaxmag.models.adapter import as_model
from jaxmag.models.probe import Probe


class InfraredLines(NamedTuple):
    """The result of `infrared_lines`. With several fields, both arrays lead with their axis.

    Attributes:
        wavenumbers: The 3N wavenumbers of `normal_modes`, in cm-1.
        intensities: In km/mol.
    """

    wavenumbers: np.ndarray
    intensities: np.ndarray

    @printing.summary
    def __repr__(self) -> str:
        *batch, n_lines = self.wavenumbers.shape
        subject = printing.batch_of(batch, "sets") + printing.counted(n_lines, "line")
        heading = f"InfraredLines: {subject}"
        return printing.strongest_lines(heading, self.wavenumbers, self.intensities, "km/mol")


def line_intensities(
    dipole_rates: Inexact[np.ndarray, "modes 3"],
    axis: Float[np.ndarray, "3"],
    polarization: int | None,
) -> Float[np.ndarray, " modes"]:
    """Each mode's intensity in km/mol, for one polarization about the unit vector `axis`."""
    # Modes go as exp(-i w t), and `polarized_power` expects exp(+i w t).
    power = polarized_power(dipole_rates.conj(), axis, polarization)
    return np.asarray(power) / units.km_per_mol


def infrared_lines(
    model: ModelLike,
    positions: Unchecked[PositionsLike],
    *,
    field: Unchecked[FieldLike | None] = None,
    fields: Unchecked[FieldsLike | None] = None,
    polarization: Unchecked[int | None] = None,
    tolerance: float = 1e-4,
    orientation: Unchecked[str] = "free",
) -> InfraredLines:
    """The harmonic infrared lines at a stationary geometry.

    An intensity is the mode's mean |d mu/dt|^2 in equilibrium, over kT. For a mode u of frequency w
    that is 2 w^2 |D u|^2 / (w^2 u* M u + u* H u), where D = d mu/dR is the atomic polar tensor and
    H the Hessian. Free rotations and translations carry their intensity at zero, so that all add up
    to sum_I |D_I|^2 / M_I at any field. At a saddle point only the modes that oscillate have an
    intensity, and the others have NaN.

    Args:
        model: A model with a dipole. If JAX cannot differentiate it, finite differences are taken.
        positions: A stationary geometry (N, 3), as from `optimize_geometry`.
        field: A 3-vector, or a number meaning along z.
        fields: Several fields in place of `field`, at all of which the geometry is stationary.
        polarization: +1, -1 or 0, as in `infrared`. By default their sum. For a zero among `fields`
            it is about the next field, or at the end of the list about the last.
        tolerance: The largest force, in hartree/bohr, that still counts as stationary.
        orientation: "fixed" gives the 3N - 6 (or 5) vibrations of a molecule that is held, as in a
            crystal.

    Returns:
        `InfraredLines`: the `wavenumbers` of `normal_modes`, and their `intensities` in km/mol.

    Examples:
        >>> import jaxmag as jm
        >>> trap = jm.Model([jm.units.amu], [1.0], lambda x, field: 0.1 * (x**2).sum())
        >>> lines = infrared_lines(trap, [[0, 0, 0]], field=1.0, polarization=0)
        >>> lines.intensities.round(2).tolist()
        [0.0, 974.88, 0.0]
    """
    if (field is None) == (fields is None):
        raise TypeError("infrared_lines needs either field= or fields=")
    probe = Probe.of(as_model(model))
    polarization = as_polarization(polarization)
    fixed = is_fixed(orientation)
    vectors = np.asarray(as_fields(fields)) if field is None else np.asarray(as_field(field))[None]
    wavenumbers = []
    intensities = []
    for vector, axis in zip(vectors, polarization_axes(vectors), strict=True):
        point = first_point(probe, positions, vector)
        oscillations = small_oscillations(probe.model, point, tolerance, fixed, with_dipole=True)
        warn_of_dissociation(probe, point, point.positions)
        oscillations.warn_of_saddle()
        wavenumbers.append(oscillations.wavenumbers)
        intensities.append(line_intensities(oscillations.dipole_rates, axis, polarization))
    if field is None:
        return InfraredLines(wavenumbers=np.stack(wavenumbers), intensities=np.stack(intensities))
    return InfraredLines(wavenumbers=wavenumbers[0], intensities=intensities[0])
