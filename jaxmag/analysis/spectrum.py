"""Spectra, and the vibrational spectrum from velocities."""

import dataclasses
import warnings
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxmag import printing, units
from jaxmag.aliases import Scalar, ScalarLike, Unchecked
from jaxmag.analysis.aliasing import warn_of_aliasing
from jaxmag.analysis.arguments import AtomsLike, atom_indices, require_frames, warn_of_failures
from jaxmag.analysis.sampling import Window, check_window, window_of
from jaxmag.checks import as_scalar, is_traced, known_values, namespace, on_device
from jaxmag.simulation.trajectory import Trajectory

MIN_FRAMES = 16
_USUAL_THRESHOLD = 0.01  # of the highest intensity, by which a peak must stand out


class Peaks(NamedTuple):
    """The lines of a `Spectrum`.

    Attributes:
        wavenumbers: In cm-1, rising.
        intensities: The height of each line, in the spectrum's unit.
    """

    wavenumbers: np.ndarray
    intensities: np.ndarray

    @printing.summary
    def __repr__(self) -> str:
        heading = f"Peaks: {printing.counted(len(self.wavenumbers), 'line')}"
        return printing.strongest_lines(heading, self.wavenumbers, self.intensities, "height")


class Spectrum(eqx.Module):
    """The result of `spectrum` or `infrared`. Indexing picks runs from a batch: `spectra[3]`.

    Attributes:
        wavenumbers: In cm-1, from 0 to the Nyquist limit, with shape (points,).
        intensities: The mean square of the `quantity`, in atomic units, per cm-1; shape (...,
            points). NaN for a failed run.
        resolution: The inverse of the run's duration, in cm-1. A line is two to three times as
            wide.
        nyquist: The highest wavenumber that the frames can show.
        standard_error: That of each intensity, for the result of `mean`; otherwise None.
        quantity: "velocity" or "dipole rate"; or "absorption" for broadened lines, which are in
            km/mol per cm-1.
    """

    wavenumbers: Float[Array, " points"]
    intensities: Float[Array, "*runs points"]
    resolution: Scalar
    nyquist: Scalar
    standard_error: Float[Array, "*runs points"] | None = None
    quantity: str = eqx.field(static=True, default="velocity")

    def __getitem__(self, index: object) -> "Spectrum":
        shape = self.intensities.shape
        # NumPy refuses an index out of range; JAX would clip it.
        rows = np.arange(self.intensities.size // shape[-1]).reshape(shape[:-1])[index]  # type: ignore[call-overload]
        xp, both = namespace(self), (self.intensities, self.standard_error)
        values, errors = on_device(
            jax.tree.map(lambda x: xp.asarray(x).reshape(-1, shape[-1])[rows], both)
        )
        return dataclasses.replace(self, intensities=values, standard_error=errors)

    def mean(self, axis: int | Sequence[int] | None = None) -> "Spectrum":
        """The average over runs, with its standard error. Failed runs are left out, with a warning.

        Args:
            axis: The axis or axes of the batch to average, all by default. In a sweep the starts
                are axis 1, or -1: the wavenumbers do not count as an axis.

        Returns:
            A `Spectrum` whose `standard_error` is s / sqrt(n) for n independent runs with the
            sample standard deviation s. That is NaN if n is 1.
        """
        batch = self.intensities.shape[:-1]
        given = range(len(batch)) if axis is None else np.atleast_1d(axis).tolist()
        if not all(isinstance(one, int) and -len(batch) <= one < len(batch) for one in given):
            raise ValueError(
                f"axis must be among the axes of the runs, whose shape is {batch}, got {axis!r}"
            )
        mean, error, failed = _mean(
            self.intensities, tuple(sorted({one % len(batch) for one in given}))
        )
        if not is_traced(failed := known_values(failed)) and failed:
            warnings.warn(
                f"the mean leaves out {int(failed):,} failed of {int(np.prod(batch)):,} runs. That biases it if they "
                "differ from the rest, as the hottest runs do. Where all runs failed it is NaN",
                stacklevel=2,
            )
        return dataclasses.replace(self, intensities=mean, standard_error=error)

    def broadened(self, width: Unchecked[ScalarLike]) -> "Spectrum":
        """The spectrum with each point spread into a Gaussian, which keeps its area and calms its
        noise.

        Args:
            width: The full width at half maximum, in cm-1.

        Returns:
            A `Spectrum` without a `standard_error`: broaden the runs first, and then take their
            `mean`.
        """
        full = as_scalar("width", width, minimum=0.0)
        xp = namespace(self, full)
        times = xp.fft.rfftfreq(2 * len(self.wavenumbers) - 2) / xp.asarray(self.wavenumbers)[1]
        # mirrored at both ends
        values = xp.fft.hfft(xp.asarray(self.intensities))[..., : len(times)]
        values = xp.fft.irfft(values * xp.exp(-((np.pi * full * times) ** 2) / np.log(16.0)))[
            ..., : len(times)
        ]
        return dataclasses.replace(self, intensities=on_device(values), standard_error=None)

    def peaks(self, threshold: Unchecked[ScalarLike] = _USUAL_THRESHOLD) -> Peaks | list:
        """The lines, placed between the points by a parabola through the logarithms.

        Args:
            threshold: How far a line must stand out from its surroundings, relative to the highest
                intensity.

        Returns:
            `Peaks`, or nested lists of them for a batch. A failed run has a single peak at NaN.
        """
        threshold = float(as_scalar("threshold", threshold, minimum=0.0))
        return _find_peaks(np.asarray(self.wavenumbers), np.asarray(self.intensities), threshold)

    @printing.summary
    def __repr__(self) -> str:
        *batch, points = self.intensities.shape
        wavenumbers = np.asarray(self.wavenumbers).reshape(-1, points)[0]
        spectra = np.asarray(self.intensities).reshape(-1, points)
        finite = spectra[np.isfinite(spectra).all(axis=1)]
        rows = {
            "range": f"{wavenumbers[0]:g} to {wavenumbers[-1]:.6g} cm-1, in {points:,} points",
            "resolution": f"{printing.span(self.resolution, '.4g')} cm-1",
            "failed": printing.counted(len(spectra) - len(finite), "run")
            if len(finite) < len(spectra)
            else None,
        }
        if len(finite):
            # A difference of two polarizations has lines of both signs, so their sizes are
            # searched.
            peaks = cast(
                Peaks, _find_peaks(wavenumbers, np.abs(finite.mean(axis=0)), _USUAL_THRESHOLD)
            )
            highest = np.argsort(-peaks.intensities)[: printing.PRINTED_ROWS]
            places = printing.numbers(peaks.wavenumbers[highest], ".1f", "cm-1, the highest first")
            rows["peaks of the mean" if batch else "peaks"] = places if len(highest) else "none"
        return printing.block(
            f"Spectrum: {printing.batch_of(batch, 'spectra')}the {self.quantity}", rows
        )


@partial(jax.jit, static_argnames="axes")
def _mean(intensities: Array, axes: tuple[int, ...]) -> tuple[Array, Array, Array]:
    good = jnp.isfinite(intensities).all(axis=-1, keepdims=True)
    count = good.sum(axis=axes, keepdims=True).astype(float)
    mean = jnp.where(good, intensities, 0.0).sum(axis=axes, keepdims=True) / count.clip(1.0)
    squares = (jnp.where(good, intensities - mean, 0.0) ** 2).sum(axis=axes, keepdims=True)
    # Guarded, so that the gradient is zero and not NaN where the runs agree.
    error = jnp.where(squares > 0.0, jnp.sqrt(jnp.where(squares > 0.0, squares, 1.0)), 0.0)
    error = jnp.where(count > 1.0, error / jnp.sqrt((count * (count - 1.0)).clip(1.0)), jnp.nan)
    return jnp.where(count > 0.0, mean, jnp.nan).squeeze(axes), error.squeeze(axes), (~good).sum()


def _find_peaks(wavenumbers: np.ndarray, intensities: np.ndarray, threshold: float) -> Peaks | list:
    from scipy.signal import find_peaks

    if intensities.ndim > 1:
        return [_find_peaks(wavenumbers, row, threshold) for row in intensities]
    if not np.isfinite(intensities).all():
        return Peaks(np.array([np.nan]), np.array([np.nan]))
    index, _ = find_peaks(intensities, prominence=threshold * intensities.max())
    left, middle, right = (np.log(intensities[index + shift] + 1e-300) for shift in (-1, 0, 1))
    offset = 0.5 * (left - right) / (left - 2.0 * middle + right)
    return Peaks(
        wavenumbers[index] + offset * wavenumbers[1],
        np.exp(middle - 0.25 * (left - right) * offset),
    )


def check_for_spectrum(run: Trajectory, window: str, atoms: Int[np.ndarray, " chosen"]) -> None:
    """Refuse runs that have no spectrum, and warn of those whose spectrum would mislead."""
    check_window(window)
    require_frames(run, MIN_FRAMES, "a spectrum")
    if is_traced(run := known_values(run)):
        return
    if run.status.ndim == 0 and (failures := run.failures()):
        raise ValueError(f"a failed run has no spectrum: {failures[0]}")
    intervals = np.diff(np.asarray(run.times)).reshape(-1, run.times.shape[-1] - 1)
    durations = intervals.sum(axis=1)
    if not np.allclose(durations, durations[0], rtol=1e-9, atol=0.0):
        raise ValueError(
            "the runs differ in duration, so they share no wavenumbers: take each run's spectrum"
        )
    if not np.ptp(intervals) < 1e-3 * abs(intervals[0, 0]):
        raise ValueError(
            "the frames are not evenly spaced in time: take the spectrum of each even part"
        )
    warn_of_failures(run, stacklevel=4)
    warn_of_aliasing(run, atoms)


def without_drift(run: Trajectory) -> Trajectory:
    """A known run in the frame that moves with the mean velocity of its centre of mass.

    A gyration stays.
    """
    masses = np.asarray(run.masses)[..., None, :, None]
    momenta = masses * np.asarray(run.velocities)
    weights = (
        window_of("blackman-harris", momenta.shape[-3]).values[:, None, None]
        if momenta.shape[-3] > 2
        else 1.0
    )
    drift = (weights * momenta).sum(axis=(-3, -2), keepdims=True) / (
        np.sum(weights) * masses.sum(axis=-2, keepdims=True)
    )
    still = (
        np.asarray(run.positions) - drift * np.asarray(run.times)[..., None, None],
        momenta / masses - drift,
    )
    return dataclasses.replace(
        run, positions=on_device(still[0]), stored_velocities=on_device(still[1])
    )


def each_run(values: Array, status: Int[Array, "*runs"]) -> Array:
    """`values` with one axis for the runs.

    Those of a failed run are zero, so that they spoil no gradient.
    """
    values = values.reshape(status.size, *values.shape[status.ndim :])
    return jnp.where(status.reshape(-1, *[1] * (values.ndim - 1)) == 0, values, 0.0)


def as_spectrum(
    powers: Float[Array, "count points"],
    times: Float[Array, "*runs frames"],
    status: Int[Array, "*runs"],
    window: Window,
    quantity: str,
) -> Spectrum:
    """Squared amplitudes from `rfft`, scaled so that they integrate to the windowed mean square of
    the series.
    """
    first = times.reshape(-1, times.shape[-1])[0]
    resolution = 2.0 * np.pi / jnp.abs(first[-1] - first[0]) / units.inverse_cm
    spacing = resolution * (len(first) - 1) / window.length
    intensities = powers.reshape(*status.shape, -1) * (
        2.0 / (window.length * np.sum(window.values**2)) / spacing
    )
    intensities = jnp.where(status[..., None] == 0, intensities, jnp.nan)
    wavenumbers = spacing * np.arange(float(powers.shape[-1]))
    return Spectrum(
        wavenumbers, intensities, resolution, spacing * window.length / 2, quantity=quantity
    )


@partial(jax.jit, static_argnames=("atoms", "name"))
def _spectrum(
    times: Array, status: Array, momenta: Array, masses: Array, atoms: tuple, name: str
) -> Spectrum:
    window = window_of(name, frames := times.shape[-1])

    def power(run: tuple[Array, Array]) -> Array:
        velocities = (run[0] / run[1][:, None])[:, np.array(atoms)].reshape(frames, -1).T
        amplitudes = jnp.fft.rfft(velocities * window.values, window.length)
        return (amplitudes.real**2 + amplitudes.imag**2).sum(axis=0)

    powers = lax.map(power, (each_run(momenta, status), masses.reshape(status.size, -1)))
    return as_spectrum(powers, times, status, window, "velocity")


def spectrum(
    run: Trajectory, atoms: AtomsLike | None = None, *, window: str = "blackman-harris"
) -> Spectrum:
    """The Fourier transform of the velocity autocorrelation. It works under `jit`, `vmap` and
    `grad`.

    Motion that is too fast for the frames folds back into the spectrum: a warning then gives the
    `save_every` that would do. A failed run is an error; in a batch it gives a warning, and NaN for
    that run. Under `jit` and `vmap` there are no warnings.

    Args:
        run: A run or a batch of runs, of at least 16 frames.
        atoms: The atoms to sum over, by index or symbol. All by default.
        window: What the velocities are multiplied by: "blackman-harris", whose side lobes are too
            weak to pass for lines, or "hann", whose lines are narrower.

    Returns:
        A `Spectrum` that integrates to the sum of the atoms' mean squared velocities.
    """
    chosen = atom_indices(run, atoms)
    check_for_spectrum(run, window, chosen)
    if run.stored_velocities is not None:
        return _spectrum(
            run.times,
            run.status,
            run.velocities,
            np.ones(run.masses.shape),
            tuple(chosen.tolist()),
            window,
        )
    return _spectrum(run.times, run.status, run.momenta, run.masses, tuple(chosen.tolist()), window)
