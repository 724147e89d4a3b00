"""What a finite series of frames does to a spectrum: leakage and aliasing.

A window keeps a line from leaking into its neighbours. Aliasing cannot be undone, but it can be
detected: a frequency above the Nyquist limit folds back below it, and the velocities then differ
from the derivative of the positions at the folded frequency. The ratio of their amplitudes still
tells the true one.

Time is counted in frames here, so a frequency is in radians per frame and the Nyquist limit is pi.
"""

import math
import warnings
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from jaxmag import units
from jaxmag.simulation.trajectory import Trajectory

# The coefficients a_k of the cosine-sum windows, sum_k (-1)^k a_k cos(2 pi k t / T). The strongest
# side lobes are 6e-10 and 7e-4 times as high as their line.
_WINDOWS = {"blackman-harris": (0.35875, 0.48829, 0.14128, 0.01168), "hann": (0.5, 0.5)}

# The test for aliasing looks at a few short segments of each run. Its constants are tuned.
_SEGMENT_FRAMES = 256
_SEGMENTS_PER_RUN = 8
_SEGMENTS_IN_ALL = 32  # but a large batch has one from each run
_WORST_RUNS = 8  # in which the bonds are examined too
_MISMATCH = 0.1  # of a point's power. Folding gives at least 0.44, and a usable integrator far less
_VISIBLE = 0.005  # the height of a folded line that matters, relative to the highest
_POSITION_NOISE = 1e-8  # of the largest coordinate: a smaller change is not motion
_MAX_FREQUENCY = 1e6  # caps the estimate where the positions hardly move
_MARGIN = 1.25  # between the fastest line and the Nyquist limit that is advised


class Window(NamedTuple):
    """A window w for Fourier transforms.

    For a series x that vanishes at both ends, partial integration gives the transform F of its
    derivative from x alone, with none of the error of a finite difference:

        F[w x'] = i omega F[w x] - F[w' x]

    Attributes:
        values: w at each frame.
        derivatives: w' at each frame.
        padded_length: The length to which a series is padded with zeros.
    """

    values: Float[np.ndarray, " frames"]
    derivatives: Float[np.ndarray, " frames"]
    padded_length: int

    @property
    def frequencies(self) -> Float[np.ndarray, " points"]:
        """The omega of each point of a real FFT, in radians per frame."""
        return 2.0 * np.pi * np.fft.rfftfreq(self.padded_length)


def check_window(name: str) -> None:
    if name not in _WINDOWS:
        raise ValueError(f"window must be one of {', '.join(_WINDOWS)}, got {name!r}")


def window_of(name: str, frames: int) -> Window:
    """The window `name`. Its padding doubles the series, lest the autocorrelation wrap around."""
    from scipy.fft import next_fast_len

    orders = np.arange(len(_WINDOWS[name]))
    coefficients = (-1.0) ** orders * _WINDOWS[name]
    frequencies = 2.0 * np.pi * orders / (frames - 1)
    phases = np.outer(np.arange(frames), frequencies)  # (frames, orders)
    return Window(
        values=np.cos(phases) @ coefficients,
        derivatives=-np.sin(phases) @ (frequencies * coefficients),
        padded_length=2 * next_fast_len(frames, real=True),
    )


def warn_of_aliasing(run: Trajectory, atoms: Int[np.ndarray, " chosen"]) -> None:
    """Warn if `atoms` move with a line beyond the Nyquist limit, in any run that did not fail."""
    good_runs = np.flatnonzero(np.asarray(run.status) == 0)
    if not len(good_runs):
        return
    n_frames = run.positions.shape[-3]
    times = np.asarray(run.times).reshape(-1, n_frames)[good_runs]
    intervals = (times[:, -1] - times[:, 0]) / (n_frames - 1)
    positions, velocities = _segments(run, good_runs, intervals)
    fastest = _fastest_aliased_motion(positions, velocities, atoms)
    if not fastest:
        return

    interval = abs(float(intervals[0]))
    dt = math.nan if run.dt is None else abs(float(np.ravel(run.dt)[good_runs[0]]))
    nyquist = np.pi / interval / units.inverse_cm
    wavenumber = fastest / interval / units.inverse_cm
    longest_interval = interval * np.pi / (_MARGIN * fastest)
    advice = _advice(longest_interval, dt, duration=interval * (n_frames - 1))
    warnings.warn(
        f"the spectrum is aliased: frames {interval / units.fs:.3g} fs apart show up to "
        f"{nyquist:,.0f} cm-1, and faster motion, up to about {wavenumber:,.0f} cm-1, folds back "
        f"as false lines. {advice}",
        stacklevel=4,
    )


def _segments(
    run: Trajectory, good_runs: Int[np.ndarray, " runs"], intervals: Float[np.ndarray, " runs"]
) -> tuple[
    Float[np.ndarray, "runs segments frames atoms 3"],
    Float[np.ndarray, "runs segments frames atoms 3"],
]:
    """The positions, and the velocities in bohr per frame, in evenly spread parts of these runs."""
    *_, n_frames, n_atoms, _ = run.positions.shape
    length = min(n_frames, _SEGMENT_FRAMES)
    share_of_all = _SEGMENTS_IN_ALL // len(good_runs)
    n_segments = max(1, min(_SEGMENTS_PER_RUN, share_of_all, n_frames // _SEGMENT_FRAMES))
    places = (np.arange(n_segments) + 0.5) / n_segments
    first_frames = np.round(places * (n_frames - length)).astype(int)
    frames = first_frames[:, None] + np.arange(length)  # (segments, frames)

    def in_segments(values: object) -> np.ndarray:
        by_run = np.asarray(values).reshape(-1, n_frames, n_atoms, 3)
        return by_run[good_runs[:, None, None], frames]

    if run.stored_velocities is None:
        momenta = in_segments(run.momenta)
        masses = np.asarray(run.masses).reshape(-1, n_atoms)[good_runs]
    else:
        momenta = in_segments(run.stored_velocities)
        masses = np.ones((1, n_atoms))
    to_bohr_per_frame = intervals[:, None] / masses  # (runs, atoms)
    return in_segments(run.positions), momenta * to_bohr_per_frame[:, None, None, :, None]


def _fastest_aliased_motion(
    positions: Float[np.ndarray, "runs segments frames atoms 3"],
    velocities: Float[np.ndarray, "runs segments frames atoms 3"],
    atoms: Int[np.ndarray, " chosen"],
) -> float:
    """The highest true frequency among the aliased lines of `atoms`, or 0 if there is none."""

    def coordinates(values: np.ndarray) -> np.ndarray:
        flattened = values[..., atoms, :].reshape(*values.shape[:3], -1)
        return flattened.swapaxes(2, 3)  # (runs, segments, series, frames)

    by_run = _aliased_frequencies(coordinates(positions), coordinates(velocities))
    fastest = by_run.max()
    n_atoms = positions.shape[-2]
    if fastest and n_atoms > 1:
        # A slow rotation can hide a fast stretch in the coordinates, but not in the bond lengths.
        n_worst = min(_WORST_RUNS, int((by_run > 0.0).sum()))
        for index in np.argsort(by_run)[-n_worst:]:
            lengths, rates = _bond_series(positions[index], velocities[index], atoms)
            fastest = max(fastest, _aliased_frequencies(lengths[None], rates[None])[0])
    return float(fastest)


def _aliased_frequencies(
    positions: Float[np.ndarray, "runs segments series frames"],
    velocities: Float[np.ndarray, "runs segments series frames"],
) -> Float[np.ndarray, " runs"]:
    """The true frequency of each run's fastest aliased line, or 0."""
    from scipy.fft import rfft

    def power(
        amplitudes: Complex[np.ndarray, "runs segments series points"],
    ) -> Float[np.ndarray, "runs points"]:
        return (amplitudes.real**2 + amplitudes.imag**2).sum(axis=(1, 2))

    n_frames = positions.shape[-1]
    window = window_of("blackman-harris", n_frames)._replace(padded_length=n_frames)
    drift = (positions[..., -1:] - positions[..., :1]) / (n_frames - 1)
    detrended = positions - positions[..., :1] - drift * np.arange(n_frames)

    # The two sides of F[w x' + w' x] = i omega F[w x], which hold unless a line is aliased.
    from_velocities = rfft(window.values * (velocities - drift) + window.derivatives * detrended)
    from_positions = 1j * window.frequencies * rfft(window.values * detrended)
    mismatch = power(from_velocities - from_positions)
    velocity_power = power(rfft(window.values * velocities))

    largest_coordinate = np.abs(positions).max(axis=(1, 2, 3))[:, None]
    rounding = (_POSITION_NOISE * n_frames * largest_coordinate) ** 2
    least_visible = _VISIBLE * velocity_power.max(axis=1, keepdims=True) + rounding
    is_visible = np.minimum(mismatch, velocity_power) > least_visible
    is_aliased = is_visible & (mismatch > _MISMATCH * velocity_power)

    # The true frequency is the amplitude of the velocities over that of the positions.
    about_mean = positions - positions.mean(axis=-1, keepdims=True)
    position_power = power(rfft(window.values * about_mean))
    ratio = _with_neighbours(velocity_power) / (_with_neighbours(position_power) + 1e-300)
    true_frequencies = np.sqrt(ratio).clip(np.pi, _MAX_FREQUENCY)
    return np.where(is_aliased, true_frequencies, 0.0).max(axis=1)


def _with_neighbours(power: Float[np.ndarray, "runs points"]) -> Float[np.ndarray, "runs points"]:
    """Each point summed with its two neighbours, which leaves no zeros to divide by."""
    return np.roll(power, -1, axis=1) + power + np.roll(power, 1, axis=1)


def _bond_series(
    positions: Float[np.ndarray, "segments frames atoms 3"],
    velocities: Float[np.ndarray, "segments frames atoms 3"],
    atoms: Int[np.ndarray, " chosen"],
) -> tuple[
    Float[np.ndarray, "segments chosen frames"], Float[np.ndarray, "segments chosen frames"]
]:
    """The distance from each of `atoms` to its nearest neighbour, and its rate of change."""
    from scipy.spatial import KDTree

    first_frame = positions[0, 0]
    _, itself_and_nearest = KDTree(first_frame).query(first_frame[atoms], k=2)
    nearest = itself_and_nearest[:, 1]
    bonds = positions[:, :, atoms] - positions[:, :, nearest]
    relative_velocities = velocities[:, :, atoms] - velocities[:, :, nearest]
    lengths = np.linalg.norm(bonds, axis=-1)
    rates = (bonds * relative_velocities).sum(axis=-1) / (lengths + 1e-300)
    return lengths.swapaxes(1, 2), rates.swapaxes(1, 2)


def _advice(longest_interval: float, dt: float, duration: float) -> str:
    """How to have frames at most `longest_interval` apart. `dt` is NaN if the run lacks it."""
    if math.isnan(dt):
        return f"Lower save_every, for a frame every {longest_interval / units.fs:.2g} fs or less"
    if longest_interval < dt:
        return f"Use save_every=1 and a dt of at most {longest_interval / units.fs:.2g} fs"
    largest = int(longest_interval / dt)
    steps = round(duration / dt)
    # A value that divides the steps is preferred, down to half of the largest that would do.
    divisors = (n for n in range(largest, largest // 2, -1) if steps % n == 0)
    save_every = next(divisors, largest)
    return f"Use save_every={save_every}{' or less' if save_every > 1 else ''}"
