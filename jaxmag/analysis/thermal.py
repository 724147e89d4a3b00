"""Thermal infrared spectra against field, averaged block by block so that no more than one block of
runs is kept.
"""

import dataclasses
import math
from collections import Counter
from collections.abc import Iterator
from functools import partial

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxmag.aliases import Fields
from jaxmag.analysis.aliasing import warn_of_aliasing
from jaxmag.analysis.infrared import dipole_spectrum
from jaxmag.analysis.spectrum import Spectrum
from jaxmag.harmonic.geometry import first_point
from jaxmag.harmonic.hessian import NO_DIPOLE, hessian
from jaxmag.harmonic.minimiser import Minimiser
from jaxmag.harmonic.modes import fastest_gyration
from jaxmag.harmonic.polarization import POLARIZATIONS
from jaxmag.models.interface import AbstractModel
from jaxmag.models.probe import Probe
from jaxmag.propagators.interface import AbstractPropagator
from jaxmag.propagators.state import State
from jaxmag.simulation.ensembles.ensemble import ensemble
from jaxmag.simulation.memory import frame_bytes
from jaxmag.simulation.simulate import simulate
from jaxmag.simulation.trajectory import Trajectory
from jaxmag.status import Status

DIFFERENCE = "difference"  # of the polarizations +1 and -1
PARTS = (None, *POLARIZATIONS, DIFFERENCE)
# radians of the fastest motion from frame to frame, which leaves room for its first overtone
_PHASE = 1.3
_BLOCK = 64  # starts, for each device
_MOST_BYTES = 2**27


class Moments:
    """The mean of rows that come block by block, merged by the update of Chan, Golub and LeVeque."""

    def __init__(self) -> None:
        self.count, self._mean, self._squares = 0, np.zeros(()), np.zeros(())

    def add(self, rows: np.ndarray) -> None:
        if count := len(rows):
            shift, total = rows.mean(axis=0) - self._mean, self.count + count
            self._squares = (
                self._squares + count * rows.var(axis=0) + shift**2 * (self.count * count / total)
            )
            self._mean, self.count = self._mean + shift * (count / total), total

    @property
    def mean(self) -> np.ndarray | float:
        return self._mean if self.count else math.nan

    @property
    def standard_error(self) -> np.ndarray | float:
        return (
            np.sqrt(self._squares / (self.count * (self.count - 1))) if self.count > 1 else math.nan
        )


class Average:
    """One field's `spectra` over the axes (`PARTS`, points), the `area` of the whole, and how the
    runs went.
    """

    def __init__(self) -> None:
        self.spectra, self.area = Moments(), Moments()
        self.energy_error = math.nan  # the largest
        self.failures: Counter[Status] = Counter()

    def add(self, runs: list[Trajectory], spectra: np.ndarray, like: Spectrum, wanted: int) -> None:
        """Take the first `wanted` starts, of which each has a run in each of `runs` and a row in
        `spectra`.
        """
        status = np.max([one.status for one in runs], axis=0)[:wanted]
        good = np.flatnonzero(status == 0)
        self.failures.update(map(Status, status[status != 0]))
        self.spectra.add(np.concatenate([spectra, spectra[:, 1:2] - spectra[:, 2:3]], axis=1)[good])
        self.area.add(np.trapezoid(spectra[good, 0], np.asarray(like.wavenumbers)))
        errors = np.max([one.energy_error for one in runs], axis=0)[good]
        self.energy_error = np.fmax.reduce(errors, initial=self.energy_error)


def collect(averages: list[Average], like: Spectrum) -> Spectrum:
    """The averages as one spectrum with the axes (fields, `PARTS`) and the wavenumbers of `like`."""
    values = np.empty((2, len(averages), len(PARTS), len(like.wavenumbers)))
    for index, average in enumerate(averages):
        values[0, index], values[1, index] = average.spectra.mean, average.spectra.standard_error
    return dataclasses.replace(
        like, intensities=jax.device_put(values[0]), standard_error=jax.device_put(values[1])
    )


def frame_interval(model: AbstractModel, fields: Fields) -> float:
    """A time between frames that resolves the motion about each field's minimum.

    It refuses what could not run.
    """
    probe, roots, fastest = (
        Probe(model, compiled=True),
        np.repeat(np.sqrt(np.asarray(model.masses)), 3),
        0.0,
    )
    for field in np.asarray(fields):
        try:
            start = first_point(probe, None, field)
        except ValueError as error:
            raise ValueError(f"at {np.linalg.norm(field):g} B0, {error}") from None
        if start.dipole is None:
            raise ValueError(f"this surface has no dipoles. {NO_DIPOLE}")
        lowest = Minimiser(probe, tolerance=1e-5, steps=200).relax(start, minimum=True).point
        stiffest = np.linalg.eigvalsh(hessian(model, lowest) / np.outer(roots, roots))[-1]
        cyclotron = fastest_gyration(model, lowest.curvature, field)
        fastest = max(fastest, cyclotron / 2 + math.sqrt(max(stiffest, 0.0) + cyclotron**2 / 4))
    return _PHASE / fastest


def _parts(runs: Trajectory, window: str, width: float | None) -> list[Spectrum]:
    warn_of_aliasing(runs, np.arange(runs.masses.shape[-1]))
    parts = [
        dipole_spectrum(runs.times, runs.status, runs.dipoles, runs.field, part, window)
        for part in PARTS[:-1]
    ]
    return parts if width is None else [part.broadened(width) for part in parts]


def accumulate(
    averages: list[Average],
    model: AbstractModel,
    fields: Fields,
    *,
    temperature: float,
    key: PRNGKeyArray,
    samples: int,
    window: str,
    propagator: AbstractPropagator,
    dt: float,
    steps: int,
    save_every: int,
    width: float | None = None,
    mirrored: bool = False,
) -> Iterator[tuple[int, Spectrum]]:
    """Add `samples` runs to each field's average. Each block yields its size, and a spectrum for
    `collect`.

    All fields, which are along z, draw their starts from the same random numbers. A `mirrored`
    start is also run as its mirror image, which turns the other way: so the two differ in their
    polarizations by the field's effect alone.
    """
    # The starts are drawn in blocks that owe nothing to the machine, so that a seed means the same
    # on every one.
    # the same for all blocks, which then share a compilation
    size = math.ceil(samples / math.ceil(samples / _BLOCK))
    run_bytes = (
        (steps // save_every + 1)
        * (frame_bytes(len(model.masses)) + 16 * len(PARTS))
        * (1 + mirrored)
    )
    most = max(1, min(size * jax.local_device_count(), _MOST_BYTES // run_bytes))
    blocks = math.ceil(samples / size)
    run = partial(
        simulate,
        model,
        dt=dt,
        steps=steps,
        save_every=save_every,
        propagator=propagator,
        throw=False,
    )
    for first in range(0, blocks, together := max(1, most // size)):
        chosen = range(first, min(first + together, blocks))
        for average, field in zip(averages, np.asarray(fields), strict=True):
            keys = (jax.random.fold_in(key, block) for block in chosen)
            drawn = [
                ensemble(model, temperature=temperature, key=own, samples=size, field=field)
                for own in keys
            ]
            x, p = (
                np.concatenate(part)
                for part in zip(*((one.positions, one.momenta) for one in drawn), strict=True)
            )
            wanted = min(len(x), samples - first * size)
            for low in range(0, wanted, at_once := math.ceil(len(x) / math.ceil(len(x) / most))):
                some = np.arange(low, low + at_once) % len(x)
                signs = np.array([[1.0, 1.0, 1.0], [-1.0, 1.0, 1.0]])[: 1 + mirrored]
                runs = [run(State(sign * x[some], sign * p[some]), field=field) for sign in signs]
                parts = [_parts(one, window, width) for one in runs]
                spectra = np.mean(
                    [np.stack([part.intensities for part in one], axis=1) for one in parts], axis=0
                )
                average.add(runs, spectra, parts[0][0], count := min(at_once, wanted - low))
                del runs
                yield count, parts[0][0]
