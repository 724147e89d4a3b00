"""Vibrational spectra from velocities."""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmag import units
from jaxmag.analysis.invariants import atom_indices, require_frames, warn_of_failures
from jaxmag.checks import as_scalar, is_traced
from jaxmag.simulation.trajectory import Trajectory

MIN_FRAMES = 16
# The weights of the cosines. The strongest side lobes are 6e-10 and 7e-4 times as high as their line.
_WINDOWS = {"blackman-harris": (0.35875, 0.48829, 0.14128, 0.01168), "hann": (0.5, 0.5)}


class Peaks(NamedTuple):
    wavenumbers: np.ndarray
    intensities: np.ndarray


class Spectrum(eqx.Module):
    """`intensities` (..., points) over `wavenumbers` (points,) in cm-1, up to the `nyquist` limit.

    `resolution` (cm-1) is the inverse of the run's duration; a line is two to three times as wide. The intensities
    are in atomic units of squared velocity per cm-1, and integrate to the sum of the atoms' mean squared velocities.
    """

    wavenumbers: Float[Array, " points"]
    intensities: Float[Array, "*runs points"]
    resolution: Array
    nyquist: Array

    def __getitem__(self, index: Any) -> "Spectrum":
        """The spectra of some of the runs."""
        rows = np.arange(self.intensities[..., 0].size).reshape(self.intensities.shape[:-1])[index]
        intensities = self.intensities.reshape(-1, len(self.wavenumbers))[rows]
        return Spectrum(self.wavenumbers, intensities, self.resolution, self.nyquist)

    def peaks(self, threshold: float = 0.01) -> Any:
        """The lines that stand out by `threshold` times the highest, by rising wavenumber; a list for a batch.

        Positions are refined between the points by a parabola through the logarithms.
        """
        threshold = float(as_scalar("threshold", threshold, minimum=0.0))
        return _find_peaks(np.asarray(self.wavenumbers), np.asarray(self.intensities), threshold)


def _find_peaks(wavenumbers: np.ndarray, intensities: np.ndarray, threshold: float) -> Any:
    from scipy.signal import find_peaks

    if intensities.ndim > 1:
        return [_find_peaks(wavenumbers, row, threshold) for row in intensities]
    if not np.isfinite(intensities).all():
        return Peaks(np.array([np.nan]), np.array([np.nan]))
    index, _ = find_peaks(intensities, prominence=threshold * intensities.max())
    left, middle, right = (np.log(intensities[index + shift] + 1e-300) for shift in (-1, 0, 1))
    offset = 0.5 * (left - right) / (left - 2.0 * middle + right)
    return Peaks(wavenumbers[index] + offset * wavenumbers[1], np.exp(middle - 0.25 * (left - right) * offset))


@partial(jax.jit, static_argnames=("atoms", "cosines"))
def _spectrum(times: Array, momenta: Array, masses: Array, atoms: tuple, cosines: tuple) -> Spectrum:
    from scipy.fft import next_fast_len

    *batch, frames, count, _ = momenta.shape
    length = 2 * next_fast_len(frames, real=True)  # padded, so that the autocorrelation does not wrap around
    phase = 2.0 * np.pi * np.arange(frames) / (frames - 1)
    window = sum((-1) ** k * weight * np.cos(k * phase) for k, weight in enumerate(cosines))

    def power(run: tuple[Array, Array]) -> Array:
        velocities = (run[0] / run[1][:, None])[:, np.array(atoms)].reshape(frames, -1).T
        amplitudes = jnp.fft.rfft(velocities * window, length)
        return (amplitudes.real**2 + amplitudes.imag**2).sum(axis=0)

    powers = lax.map(power, (momenta.reshape(-1, frames, count, 3), masses.reshape(-1, count)))
    first = times.reshape(-1, frames)[0]
    resolution = 2.0 * np.pi / jnp.abs(first[-1] - first[0]) / units.inverse_cm
    spacing = resolution * (frames - 1) / length
    intensities = powers.reshape(*batch, -1) * (2.0 / (length * np.sum(window**2)) / spacing)
    return Spectrum(spacing * np.arange(length // 2 + 1.0), intensities, resolution, spacing * length / 2)


def spectrum(run: Trajectory, atoms: Any = None, *, window: str = "blackman-harris") -> Spectrum:
    """The Fourier transform of the velocity autocorrelation, summed over `atoms` (indices or symbols; default all).

    The velocities are multiplied by `window`: "blackman-harris", whose side lobes are too weak to pass for lines, or
    "hann", whose lines are narrower. Motion faster than the Nyquist limit folds back into the spectrum.
    A failed run is an error; in a batch it gives a warning, and NaN for that run.
    """
    if window not in _WINDOWS:
        raise ValueError(f"window must be one of {', '.join(_WINDOWS)}, got {window!r}")
    require_frames(run, MIN_FRAMES, "a spectrum")
    if not is_traced(run):
        if run.status.ndim == 0 and (failures := run.failures()):
            raise ValueError(f"a failed run has no spectrum: {failures[0]}")
        durations = np.asarray(run.times)[..., -1] - np.asarray(run.times)[..., 0]
        if not np.allclose(durations, durations.flat[0], rtol=1e-9, atol=0.0):
            raise ValueError("the runs differ in duration, so they share no wavenumbers: take each run's spectrum")
        warn_of_failures(run)
    return _spectrum(run.times, run.momenta, run.masses, tuple(atom_indices(run, atoms).tolist()), _WINDOWS[window])
