"""Infrared spectra: of runs, and in the harmonic approximation."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxmag import printing, units
from jaxmag.aliases import (
    FieldLike,
    FieldsLike,
    ModelLike,
    PositionsLike,
    Real,
    ScalarLike,
    Unchecked,
)
from jaxmag.analysis.arguments import atom_indices
from jaxmag.analysis.spectrum import Spectrum, as_spectrum, check_for_spectrum, each_run
from jaxmag.analysis.windows import window_of
from jaxmag.checks import as_field, as_fields, as_scalar, is_traced, known_values
from jaxmag.harmonic.fragments import warn_of_dissociation
from jaxmag.harmonic.geometry import first_point
from jaxmag.harmonic.hessian import NO_DIPOLE
from jaxmag.harmonic.minimiser import is_fixed
from jaxmag.harmonic.modes import small_oscillations
from jaxmag.models.adapter import as_model
from jaxmag.models.interface import field_direction
from jaxmag.models.probe import Probe
from jaxmag.simulation.trajectory import Trajectory

POLARIZATIONS = (1, -1, 0)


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
        *fields, count = self.wavenumbers.shape
        heading = (
            f"InfraredLines: {printing.batch_of(fields, 'sets')}{printing.counted(count, 'line')}"
        )
        return printing.strongest_lines(heading, self.wavenumbers, self.intensities, "km/mol")


def absorption_factor(temperature: Unchecked[ScalarLike]) -> float:
    """What turns the mean |d mu/dt|^2 of an ensemble at `temperature` (kelvin) into km/mol."""
    if not (kelvin := float(as_scalar("temperature", temperature))) > 0.0:
        raise ValueError(f"temperature must be above 0 K, got {kelvin:g}")
    return 1.0 / (kelvin * units.kelvin * units.km_per_mol)


def as_polarization(polarization: Unchecked[int | None]) -> int | None:
    if polarization is None:
        return None
    if isinstance(polarization, bool) or np.ndim(polarization) or polarization not in POLARIZATIONS:
        raise ValueError(
            "polarization must be +1 (counter-clockwise about the field), -1 (clockwise), 0 (along the field) or None "
            f"(all three), got {polarization!r}"
        )
    return POLARIZATIONS[POLARIZATIONS.index(polarization)]


def polarized_power(
    amplitudes: Complex[Array | np.ndarray, "points 3"], axis: Real, polarization: int | None
) -> Real:
    """The squared size of one polarization, about the unit vector `axis`, of the motions
    Re(amplitudes exp(i w t)).
    """
    xp = np if isinstance(amplitudes, np.ndarray) else jnp
    axis = axis.astype(complex)
    along = (amplitudes * axis).sum(axis=-1, keepdims=True)
    if polarization == 0:
        amplitudes = along
    elif polarization is not None:
        amplitudes = 0.5 * (
            amplitudes - along * axis - 1j * polarization * xp.cross(axis, amplitudes)
        )
    return (amplitudes.real**2 + amplitudes.imag**2).sum(axis=-1)


def polarization_axes(fields: Float[np.ndarray, "fields 3"]) -> Float[np.ndarray, "fields 3"]:
    """The unit vector along each field.

    Zero takes that of the next field, or else the last one's, or else z.
    """
    in_field = np.flatnonzero(fields.any(axis=1))
    if not len(in_field):
        return np.tile([0.0, 0.0, 1.0], (len(fields), 1))
    following = np.searchsorted(in_field, np.arange(len(fields))).clip(max=len(in_field) - 1)
    vectors = fields[in_field[following]]
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def line_intensities(
    dipole_rates: np.ndarray, axis: np.ndarray, polarization: int | None
) -> np.ndarray:
    """In km/mol, with the polarization about the unit vector `axis`."""
    # exp(-i w t)
    return np.asarray(polarized_power(dipole_rates.conj(), axis, polarization)) / units.km_per_mol


@jax.jit
def _jumps(positions: Array, dipoles: Array, cell: Array) -> Array:
    """Whether each run's dipole ever changes far more than its atoms' move can explain, by a good
    part of the cell.
    """
    changes = jnp.linalg.norm(jnp.diff(dipoles, axis=-2), axis=-1)
    moves = jnp.linalg.norm(jnp.diff(positions, axis=-3), axis=-1).sum(axis=-1)
    charges, edges = changes / (moves + 1e-300), jnp.linalg.norm(cell, axis=-1)
    shortest = jnp.where(edges > 0.0, edges, jnp.inf).min(axis=-1, keepdims=True)
    return (
        (charges > 10.0 * jnp.median(charges, axis=-1, keepdims=True)) & (changes > 0.02 * shortest)
    ).any(axis=-1)


@partial(jax.jit, static_argnames=("polarization", "name"))
def dipole_spectrum(
    times: Array, status: Array, dipoles: Array, field: Array, polarization: int | None, name: str
) -> Spectrum:
    window = window_of(name, frames := times.shape[-1])

    def power(run: tuple[Array, Array, Array]) -> Real:
        dipoles, field, duration = run[0].T, run[1], run[2]
        drift = (dipoles[:, -1:] - dipoles[:, :1]) / (frames - 1)
        rest = dipoles - dipoles[:, :1] - drift * np.arange(float(frames))
        series = jnp.stack([window.values * rest, window.values * drift - window.slopes * rest])
        of_rest, of_others = jnp.fft.rfft(series, window.length)
        rates = (1j * window.frequencies * of_rest + of_others).T
        # In a run with a negative dt the frames go back in time, which reverses every sense of
        # rotation.
        return (
            polarized_power(rates, jnp.sign(duration) * field_direction(field), polarization)
            * ((frames - 1) / duration) ** 2
        )

    durations = (times[..., -1] - times[..., 0]).ravel()
    powers = lax.map(power, (each_run(dipoles, status), each_run(field, status), durations))
    return as_spectrum(powers, times, status, window, "dipole rate")


def infrared(
    run: Trajectory, *, polarization: Unchecked[int | None] = None, window: str = "blackman-harris"
) -> Spectrum:
    """The Fourier transform of the autocorrelation of d mu/dt. It works under `jit`, `vmap` and
    `grad`.

    Averaged over a thermal ensemble and divided by kT, it is the classical absorption spectrum: a
    band's area, over `units.km_per_mol`, is its intensity in km/mol. An ion's drift along the field
    is a line at zero. Failed runs and frames that are too far apart are treated as in `spectrum`.

    Args:
        run: A run or a batch of runs with `dipoles`, of at least 16 frames.
        polarization: +1 keeps the part that turns counter-clockwise about the field, seen from its
            tip; -1 the clockwise part; 0 the part along the field. The three add up to the whole,
            which is the default. A zero field counts as along z.
        window: "blackman-harris" or "hann", as in `spectrum`.

    Returns:
        A `Spectrum` that integrates to the mean of |d mu/dt|^2, in atomic units.
    """
    polarization = as_polarization(polarization)
    if run.dipoles is None:
        raise ValueError(
            "the run has no dipoles: its model gives none, or it comes from a file or a surface that was saved without "
            f"them. {NO_DIPOLE}; then run again. `spectrum` needs no dipoles"
        )
    check_for_spectrum(run, window, atom_indices(run, None))
    dipoles = run.dipoles
    if run.cell is not None:
        jumps = known_values(_jumps(*lax.stop_gradient((run.positions, dipoles, run.cell))))
        if not is_traced(jumps) and jumps.any():
            raise ValueError(
                "the dipole jumps, as that of a periodic model does when it is defined up to a cell vector or comes "
                "from wrapped positions. Have the model give a continuous dipole, or take `spectrum` of the velocities"
            )
        dipoles = jnp.where(jumps[..., None, None], jnp.nan, dipoles)
    return dipole_spectrum(run.times, run.status, dipoles, run.field, polarization, window)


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
    """The harmonic infrared lines at a stationary geometry: each mode's mean |d mu/dt|^2 in
    equilibrium, over kT.

    A mode u of frequency w has the intensity 2 w^2 |D u|^2 / (w^2 u* M u + u* H u), where D = d
    mu/dR and H is the Hessian. Free rotations and translations carry their intensity at zero, so
    that all add up to sum_I |D_I|^2 / M_I at any field. At a saddle point only the modes that
    oscillate have an intensity, and the others have NaN.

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
        >>> trap = jm.Model([jm.units.amu], [1.0], lambda positions, field: 0.1 * (positions**2).sum())
        >>> infrared_lines(trap, [[0, 0, 0]], field=1.0, polarization=0).intensities.round(2).tolist()
        [0.0, 974.88, 0.0]
    """
    if (field is None) == (fields is None):
        raise TypeError("infrared_lines needs either field= or fields=")
    probe = Probe.of(as_model(model))
    polarization = as_polarization(polarization)
    fixed = is_fixed(orientation)
    vectors = np.asarray(as_fields(fields)) if field is None else np.asarray(as_field(field))[None]
    each = []
    for vector, axis in zip(vectors, polarization_axes(vectors), strict=True):
        point = first_point(probe, positions, vector)
        oscillations = small_oscillations(probe.model, point, tolerance, fixed, with_dipole=True)
        warn_of_dissociation(probe, point, point.positions)
        oscillations.warn_of_saddle()
        intensities = line_intensities(oscillations.dipole_rates, axis, polarization)
        each.append(InfraredLines(oscillations.wavenumbers, intensities))
    return InfraredLines(*map(np.stack, zip(*each, strict=True))) if field is None else each[0]
