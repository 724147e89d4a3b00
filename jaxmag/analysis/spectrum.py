"""`Spectrum`, and the power spectrum of the velocities, which is the vibrational density of states.

By the Wiener-Khinchin theorem, the Fourier transform of an autocorrelation is the squared transform
of the series itself. So a spectrum is computed as a windowed periodogram, by one FFT.
"""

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
from jaxmag.aliases import Real, Scalar, ScalarLike, Unchecked
from jaxmag.analysis.arguments import AtomsLike, atom_indices, require_frames, warn_of_failures
from jaxmag.analysis.sampling import Window, check_window, warn_of_aliasing, window_of
from jaxmag.checks import as_scalar, is_traced, known_values, namespace, on_device
from jaxmag.simulation.trajectory import Trajectory

MIN_FRAMES = 16
_USUAL_THRESHOLD = 0.01  # of the highest intensity, by which a peak must stand out
_SAME_DURATION = 1e-9  # relative, between the runs of a batch
_EVEN_SPACING = 1e-3  # relative, tuned: it leaves room for times that a file has rounded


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
        *batch, n_points = self.intensities.shape
        # NumPy refuses an index out of range; JAX would clip it.
        run_numbers = np.arange(self.intensities.size // n_points).reshape(batch)
        rows = run_numbers[index]  # type: ignore[call-overload]
        xp = namespace(self)

        def pick(values: Real | None) -> Real | None:
            return None if values is None else xp.asarray(values).reshape(-1, n_points)[rows]

        intensities, errors = on_device((pick(self.intensities), pick(self.standard_error)))
        return dataclasses.replace(self, intensities=intensities, standard_error=errors)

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
        n_axes = len(batch)
        given = range(n_axes) if axis is None else np.atleast_1d(axis).tolist()
        if not all(isinstance(index, int) and -n_axes <= index < n_axes for index in given):
            raise ValueError(
                f"axis must be among the axes of the runs, whose shape is {batch}, got {axis!r}"
            )
        axes = tuple(sorted({index % n_axes for index in given}))
        mean, error, n_failed = _mean_of_good_runs(self.intensities, axes)
        n_failed = known_values(n_failed)
        if not is_traced(n_failed) and n_failed:
            warnings.warn(
                f"the mean leaves out {int(n_failed):,} failed of {int(np.prod(batch)):,} runs. "
                "That biases it if they differ from the rest, as the hottest runs do. Where all "
                "runs failed it is NaN",
                stacklevel=2,
            )
        return dataclasses.replace(self, intensities=mean, standard_error=error)

    def broadened(self, width: Unchecked[ScalarLike]) -> "Spectrum":
        """The spectrum convolved with a Gaussian, which keeps its area and calms its noise.

        Args:
            width: The full width at half maximum, in cm-1.

        Returns:
            A `Spectrum` without a `standard_error`: broaden the runs first, and then take their
            `mean`.
        """
        fwhm = as_scalar("width", width, minimum=0.0)
        xp = namespace(self, fwhm)
        # The convolution is a product with the autocorrelation. `hfft` gives that, and treats the
        # spectrum as mirrored at both ends.
        n_points = len(self.wavenumbers)
        spacing = xp.asarray(self.wavenumbers)[1]
        lags = xp.fft.rfftfreq(2 * n_points - 2) / spacing  # in cm
        autocorrelation = xp.fft.hfft(xp.asarray(self.intensities))[..., :n_points]
        damping = xp.exp(-((np.pi * fwhm * lags) ** 2) / np.log(16.0))  # log(16) is 4 ln 2
        intensities = xp.fft.irfft(autocorrelation * damping)[..., :n_points]
        return dataclasses.replace(self, intensities=on_device(intensities), standard_error=None)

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
        *batch, n_points = self.intensities.shape
        wavenumbers = np.asarray(self.wavenumbers).reshape(-1, n_points)[0]
        spectra = np.asarray(self.intensities).reshape(-1, n_points)
        finite = spectra[np.isfinite(spectra).all(axis=1)]
        n_failed = len(spectra) - len(finite)
        rows = {
            "range": f"{wavenumbers[0]:g} to {wavenumbers[-1]:.6g} cm-1, in {n_points:,} points",
            "resolution": f"{printing.span(self.resolution, '.4g')} cm-1",
            "failed": printing.counted(n_failed, "run") if n_failed else None,
        }
        if len(finite):
            # A difference of two polarizations has lines of both signs.
            sizes = np.abs(finite.mean(axis=0))
            peaks = cast(Peaks, _find_peaks(wavenumbers, sizes, _USUAL_THRESHOLD))
            highest = np.argsort(-peaks.intensities)[: printing.PRINTED_ROWS]
            places = printing.numbers(peaks.wavenumbers[highest], ".1f", "cm-1, the highest first")
            rows["peaks of the mean" if batch else "peaks"] = places if len(highest) else "none"
        heading = f"Spectrum: {printing.batch_of(batch, 'spectra')}the {self.quantity}"
        return printing.block(heading, rows)


@partial(jax.jit, static_argnames="axes")
def _mean_of_good_runs(intensities: Array, axes: tuple[int, ...]) -> tuple[Array, Array, Array]:
    """The mean over `axes` of the finite spectra, its standard error, and how many are not."""
    is_good = jnp.isfinite(intensities).all(axis=-1, keepdims=True)
    count = is_good.sum(axis=axes, keepdims=True).astype(float)
    mean = jnp.where(is_good, intensities, 0.0).sum(axis=axes, keepdims=True) / count.clip(1.0)
    deviations = jnp.where(is_good, intensities - mean, 0.0)
    sum_of_squares = (deviations**2).sum(axis=axes, keepdims=True)
    # The root is guarded, so that the gradient is zero and not NaN where the runs agree.
    runs_differ = sum_of_squares > 0.0
    spread = jnp.where(runs_differ, jnp.sqrt(jnp.where(runs_differ, sum_of_squares, 1.0)), 0.0)
    error = spread / jnp.sqrt((count * (count - 1.0)).clip(1.0))

    mean = jnp.where(count > 0.0, mean, jnp.nan)
    error = jnp.where(count > 1.0, error, jnp.nan)
    return mean.squeeze(axes), error.squeeze(axes), (~is_good).sum()


def _find_peaks(
    wavenumbers: Float[np.ndarray, " points"],
    intensities: Float[np.ndarray, "*runs points"],
    threshold: float,
) -> Peaks | list:
    """The maxima whose prominence is above `threshold` times the highest intensity.

    Each is refined by a parabola through three logarithms, which is exact for a Gaussian line.
    """
    from scipy.signal import find_peaks

    if intensities.ndim > 1:
        return [_find_peaks(wavenumbers, row, threshold) for row in intensities]
    if not np.isfinite(intensities).all():
        return Peaks(wavenumbers=np.array([np.nan]), intensities=np.array([np.nan]))
    tops, _ = find_peaks(intensities, prominence=threshold * intensities.max())
    left, middle, right = (np.log(intensities[tops + shift] + 1e-300) for shift in (-1, 0, 1))
    offsets = 0.5 * (left - right) / (left - 2.0 * middle + right)  # of the vertex, in points
    heights = np.exp(middle - 0.25 * (left - right) * offsets)
    spacing = wavenumbers[1]
    return Peaks(wavenumbers=wavenumbers[tops] + offsets * spacing, intensities=heights)


def check_for_spectrum(run: Trajectory, window: str, atoms: Int[np.ndarray, " chosen"]) -> None:
    """Refuse runs that have no spectrum, and warn of those whose spectrum would mislead."""
    check_window(window)
    require_frames(run, MIN_FRAMES, "a spectrum")
    run = known_values(run)
    if is_traced(run):
        return
    if run.status.ndim == 0 and run.failures():
        raise ValueError(f"a failed run has no spectrum: {run.failures()[0]}")
    intervals = np.diff(np.asarray(run.times)).reshape(-1, run.times.shape[-1] - 1)
    durations = intervals.sum(axis=1)
    if not np.allclose(durations, durations[0], rtol=_SAME_DURATION, atol=0.0):
        raise ValueError(
            "the runs differ in duration, so they share no wavenumbers: take each run's spectrum"
        )
    if not np.ptp(intervals) < _EVEN_SPACING * abs(intervals[0, 0]):
        raise ValueError(
            "the frames are not evenly spaced in time: take the spectrum of each even part"
        )
    warn_of_failures(run, stacklevel=4)
    warn_of_aliasing(run, atoms)


def without_drift(run: Trajectory) -> Trajectory:
    """A run in the frame that moves with the mean velocity of its centre of mass.

    The mean is taken through a window, so that a gyration averages out of it and stays in the run.
    The run cannot be traced.
    """
    masses = np.asarray(run.masses)[..., None, :, None]  # (*runs, 1, atoms, 1)
    momenta = masses * np.asarray(run.velocities)
    n_frames = momenta.shape[-3]
    weights: np.ndarray | float = 1.0
    if n_frames > 2:
        weights = window_of("blackman-harris", n_frames).values[:, None, None]
    weighted_momentum = (weights * momenta).sum(axis=(-3, -2), keepdims=True)
    drift = weighted_momentum / (np.sum(weights) * masses.sum(axis=-2, keepdims=True))

    positions = np.asarray(run.positions) - drift * np.asarray(run.times)[..., None, None]
    velocities = momenta / masses - drift
    return dataclasses.replace(
        run, positions=on_device(positions), stored_velocities=on_device(velocities)
    )


def flatten_runs(values: Array, status: Int[Array, "*runs"]) -> Array:
    """`values` with one axis for the runs.

    Those of a failed run are zero, so that they spoil no gradient.
    """
    values = values.reshape(status.size, *values.shape[status.ndim :])
    is_good = status.reshape(-1, *[1] * (values.ndim - 1)) == 0
    return jnp.where(is_good, values, 0.0)


def as_spectrum(
    powers: Float[Array, "count points"],
    times: Float[Array, "*runs frames"],
    status: Int[Array, "*runs"],
    window: Window,
    quantity: str,
) -> Spectrum:
    """The one-sided power spectral density, from the squared amplitudes of `rfft`.

    By Parseval's theorem it integrates to the windowed mean square of the series.
    """
    n_frames = times.shape[-1]
    first_run_times = times.reshape(-1, n_frames)[0]
    duration = jnp.abs(first_run_times[-1] - first_run_times[0])
    resolution = 2.0 * np.pi / duration / units.inverse_cm
    spacing = resolution * (n_frames - 1) / window.padded_length
    # The 2 counts the negative frequencies.
    normalisation = 2.0 / (window.padded_length * np.sum(window.values**2))
    intensities = powers.reshape(*status.shape, -1) * (normalisation / spacing)
    return Spectrum(
        wavenumbers=spacing * np.arange(float(powers.shape[-1])),
        intensities=jnp.where(status[..., None] == 0, intensities, jnp.nan),
        resolution=resolution,
        nyquist=spacing * window.padded_length / 2,
        quantity=quantity,
    )


@partial(jax.jit, static_argnames=("atoms", "window_name"))
def _velocity_spectrum(
    times: Float[Array, "*runs frames"],
    status: Int[Array, "*runs"],
    momenta: Float[Array, "*runs frames atoms 3"],
    masses: Float[Array, "*runs atoms"],
    atoms: tuple[int, ...],
    window_name: str,
) -> Spectrum:
    """The windowed periodogram of the velocities, summed over the coordinates of `atoms`."""
    n_frames = times.shape[-1]
    window = window_of(window_name, n_frames)

    def power(run: tuple[Array, Array]) -> Array:
        run_momenta, run_masses = run
        velocities = (run_momenta / run_masses[:, None])[:, np.array(atoms)]
        series = velocities.reshape(n_frames, -1).T  # (coordinates, frames)
        amplitudes = jnp.fft.rfft(series * window.values, window.padded_length)
        return (amplitudes.real**2 + amplitudes.imag**2).sum(axis=0)

    powers = lax.map(power, (flatten_runs(momenta, status), masses.reshape(status.size, -1)))
    return as_spectrum(powers, times, status, window, "velocity")


def spectrum(
    run: Trajectory, atoms: AtomsLike | None = None, *, window: str = "blackman-harris"
) -> Spectrum:
    """The Fourier transform of the velocity autocorrelation.

    Motion that is too fast for the frames folds back into the spectrum: a warning then gives the
    `save_every` that would do. A failed run is an error; in a batch it gives a warning, and NaN for
    that run. It works under `jit`, `vmap` and `grad`; under the first two there are no warnings.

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
    indices = tuple(chosen.tolist())
    if run.stored_velocities is None:
        return _velocity_spectrum(run.times, run.status, run.momenta, run.masses, indices, window)
    unit_masses = np.ones(run.masses.shape)
    return _velocity_spectrum(run.times, run.status, run.velocities, unit_masses, indices, window)
