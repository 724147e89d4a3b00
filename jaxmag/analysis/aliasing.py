"""The warning that frames are too far apart for a spectrum.

Sampling folds a frequency above the Nyquist limit back below it. The velocities then differ from
the derivative of the positions at the folded frequency, and the ratio of their amplitudes still
tells the true one.
"""

import math
import warnings

import numpy as np
from jaxtyping import Float, Int

from jaxmag import units
from jaxmag.analysis.sampling import window_of
from jaxmag.simulation.trajectory import Trajectory

_FRAMES = 256  # in a stretch of a run that is looked at
_STRETCHES = 8  # of a single run; a large batch has one from each run
# of a point's power. Folding gives at least 0.44, and a usable integrator's error far less
_MISMATCH = 0.1
_VISIBLE = 0.005  # the height of a folded line that matters, relative to the highest
_MARGIN = 1.25  # between the fastest line and the Nyquist limit that is advised


def _folded(
    positions: Float[np.ndarray, "runs stretches series frames"],
    velocities: Float[np.ndarray, "runs stretches series frames"],
) -> Float[np.ndarray, " runs"]:
    """The true frequency of each run's fastest folded line, or 0. The unit of time is a frame."""
    from scipy.fft import rfft

    frames = positions.shape[-1]
    window = window_of("blackman-harris", frames)._replace(length=frames)
    drift = (positions[..., -1:] - positions[..., :1]) / (frames - 1)
    rest = positions - positions[..., :1] - drift * np.arange(frames)

    def power(amplitudes: np.ndarray) -> np.ndarray:
        return (amplitudes.real**2 + amplitudes.imag**2).sum(axis=(1, 2))

    of_positions, of_velocities = (
        rfft(window.values * rest),
        power(rfft(window.values * velocities)),
    )
    mismatch = power(
        rfft(window.values * (velocities - drift) + window.slopes * rest)
        - 1j * window.frequencies * of_positions
    )
    # What is below the round-off of the positions is not motion.
    floor = (1e-8 * frames * np.abs(positions).max(axis=(1, 2, 3))[:, None]) ** 2
    visible = (
        np.minimum(mismatch, of_velocities)
        > _VISIBLE * of_velocities.max(axis=1, keepdims=True) + floor
    )
    folded = visible & (mismatch > _MISMATCH * of_velocities)

    # The positions are compared about their mean and through a short sum over points, which has no
    # zeros.
    spread = power(rfft(window.values * (positions - positions.mean(axis=-1, keepdims=True))))
    above, below = (
        sum(np.roll(x, shift, axis=1) for shift in (-1, 0, 1)) for x in (of_velocities, spread)
    )
    return np.where(folded, np.sqrt(above / (below + 1e-300)).clip(np.pi, 1e6), 0.0).max(axis=1)


def _bonds(
    positions: Float[np.ndarray, "stretches frames atoms 3"],
    velocities: Float[np.ndarray, "stretches frames atoms 3"],
    atoms: Int[np.ndarray, " chosen"],
) -> list[np.ndarray]:
    """The distance from each atom to its nearest neighbour, and its rate.

    No slow rotation hides a stretch in these.
    """
    from scipy.spatial import KDTree

    nearest = KDTree(positions[0, 0]).query(positions[0, 0, atoms], k=2)[1][:, 1]
    arms, rates = (x[:, :, atoms] - x[:, :, nearest] for x in (positions, velocities))
    lengths = np.linalg.norm(arms, axis=-1)
    return [
        x.swapaxes(1, 2)[None] for x in (lengths, (arms * rates).sum(axis=-1) / (lengths + 1e-300))
    ]


def warn_of_aliasing(run: Trajectory, atoms: Int[np.ndarray, " chosen"]) -> None:
    """Warn if the motion of `atoms` has a line beyond the Nyquist limit, in any run that did not
    fail.
    """
    *_, frames, count, _ = run.positions.shape
    times, good = (
        np.asarray(run.times).reshape(-1, frames),
        np.flatnonzero(np.asarray(run.status) == 0),
    )
    if not len(good):
        return
    size, stretches = (
        min(frames, _FRAMES),
        max(1, min(_STRETCHES, 4 * _STRETCHES // len(good), frames // _FRAMES)),
    )
    firsts = np.round((np.arange(stretches) + 0.5) / stretches * (frames - size)).astype(int)
    chosen = (good[:, None, None], firsts[:, None] + np.arange(size))
    own = run.momenta if run.stored_velocities is None else run.stored_velocities
    positions, momenta = (
        np.asarray(x).reshape(-1, frames, count, 3)[chosen] for x in (run.positions, own)
    )
    masses = (
        np.asarray(run.masses).reshape(-1, count)[good]
        if own is run.momenta
        else np.ones((1, count))
    )
    intervals = (times[good, -1] - times[good, 0]) / (frames - 1)
    velocities = momenta * (intervals[:, None] / masses)[:, None, None, :, None]

    series = (
        x[..., atoms, :].reshape(len(good), stretches, size, -1).swapaxes(2, 3)
        for x in (positions, velocities)
    )
    found = _folded(*series)
    if not (fastest := found.max()):
        return
    if count > 1:
        worst = np.argsort(found)[-min(_STRETCHES, int((found > 0.0).sum())) :]
        fastest = max(
            fastest, *(_folded(*_bonds(positions[i], velocities[i], atoms))[0] for i in worst)
        )

    interval = abs(float(intervals[0]))
    step = math.nan if run.dt is None else abs(float(np.ravel(run.dt)[good[0]]))
    limit, line = np.array([np.pi, fastest]) / interval / units.inverse_cm
    warnings.warn(
        f"the spectrum is aliased: frames {interval / units.fs:.3g} fs apart show up to {limit:,.0f} cm-1, and "
        f"faster motion, up to about {line:,.0f} cm-1, folds back as false lines. "
        f"{_advice(interval * np.pi / (_MARGIN * fastest), step, interval * (frames - 1))}",
        stacklevel=4,
    )


def _advice(longest: float, step: float, duration: float) -> str:
    """How to have frames at most `longest` apart. `step` is NaN if the run does not record it."""
    if math.isnan(step):
        return f"Lower save_every, for a frame every {longest / units.fs:.2g} fs or less"
    if longest < step:
        return f"Use save_every=1 and a dt of at most {longest / units.fs:.2g} fs"
    most, steps = int(longest / step), round(duration / step)
    divisor = next((n for n in range(most, most // 2, -1) if steps % n == 0), most)
    return f"Use save_every={divisor}{' or less' * (divisor > 1)}"
