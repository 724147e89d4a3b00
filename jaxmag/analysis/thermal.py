"""Thermal infrared spectra against field, averaged block by block so that no more than one block of runs is kept."""

import dataclasses
import math
from collections import Counter
from collections.abc import Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxmag.aliases import Field, Fields, Positions, Scalar
from jaxmag.analysis.aliasing import warn_of_aliasing
from jaxmag.analysis.infrared import POLARIZATIONS, dipole_spectrum
from jaxmag.analysis.modes import NO_DIPOLE, hessian
from jaxmag.analysis.spectrum import Spectrum
from jaxmag.models.interface import AbstractModel
from jaxmag.propagators.gyration import gyration
from jaxmag.propagators.interface import AbstractPropagator
from jaxmag.propagators.state import own_geometry
from jaxmag.simulation.ensemble import ensemble
from jaxmag.simulation.memory import frame_bytes
from jaxmag.simulation.simulate import simulate
from jaxmag.simulation.trajectory import Trajectory
from jaxmag.status import Status, first_failure

PARTS = (None, *POLARIZATIONS)
_PHASE = 1.3  # radians of the fastest motion from frame to frame, which leaves room for its first overtone
_RUNS_PER_DEVICE = 64
_BLOCK_BYTES = 2**27


class Moments:
    """The mean of rows that come block by block, merged by the update of Chan, Golub and LeVeque."""

    def __init__(self) -> None:
        self.count, self._mean, self._squares = 0, np.zeros(()), np.zeros(())

    def add(self, rows: np.ndarray) -> None:
        if count := len(rows):
            shift, total = rows.mean(axis=0) - self._mean, self.count + count
            self._squares = self._squares + count * rows.var(axis=0) + shift**2 * (self.count * count / total)
            self._mean, self.count = self._mean + shift * (count / total), total

    @property
    def mean(self) -> np.ndarray | float:
        return self._mean if self.count else math.nan

    @property
    def standard_error(self) -> np.ndarray | float:
        return np.sqrt(self._squares / (self.count * (self.count - 1))) if self.count > 1 else math.nan


class Average:
    """One field's `spectra` over the axes (`PARTS`, points), the `area` of the whole, and how the runs went."""

    def __init__(self) -> None:
        self.spectra, self.area = Moments(), Moments()
        self.energy_error = math.nan  # the largest
        self.failures: Counter[Status] = Counter()

    def add(self, runs: Trajectory, parts: list[Spectrum], wanted: int) -> None:
        """Take the first `wanted` of the runs."""
        status = np.asarray(runs.status)[:wanted]
        good = np.flatnonzero(status == 0)
        self.failures.update(map(Status, status[status != 0]))
        self.spectra.add(spectra := np.stack([part.intensities for part in parts], axis=1)[good])
        self.area.add(np.trapezoid(spectra[:, 0], np.asarray(parts[0].wavenumbers)))
        self.energy_error = np.fmax.reduce(np.asarray(runs.energy_error)[good], initial=self.energy_error)


def collect(averages: list[Average], like: Spectrum) -> Spectrum:
    """The averages as one spectrum with the axes (fields, `PARTS`) and the wavenumbers of `like`."""
    values = np.empty((2, len(averages), len(PARTS), len(like.wavenumbers)))
    for index, average in enumerate(averages):
        values[0, index], values[1, index] = average.spectra.mean, average.spectra.standard_error
    return dataclasses.replace(like, intensities=jnp.asarray(values[0]), standard_error=jnp.asarray(values[1]))


@eqx.filter_jit
def _probe(model: AbstractModel, positions: Positions, field: Field) -> tuple[Array, Scalar, Array | None]:
    """The status, the cyclotron frequency and the dipole."""
    evaluation = model.evaluate(positions, field)
    status = first_failure(model.check_start(positions, jnp.zeros_like(positions), field), evaluation.status)
    return status, gyration(model, evaluation, field).frequency(), model.dipole_at(positions, field, evaluation)


def frame_interval(model: AbstractModel, fields: Fields) -> float:
    """A time between frames that resolves the motion about the model's geometry. It refuses what could not run."""
    positions, fastest = jnp.asarray(own_geometry(model, None)), 0.0
    roots = np.repeat(np.sqrt(model.masses), 3)
    for field in fields:
        status, cyclotron, dipole = _probe(model, positions, field)
        if status:
            raise ValueError(f"at {np.linalg.norm(field):g} B0, {Status(int(status)).message}")
        if dipole is None:
            raise ValueError(f"this surface has no dipoles. {NO_DIPOLE}")
        stiffest = np.linalg.eigvalsh(hessian(model, positions, field) / np.outer(roots, roots))[-1]
        fastest = max(fastest, float(cyclotron) / 2 + math.sqrt(max(stiffest, 0.0) + float(cyclotron) ** 2 / 4))
    return _PHASE / fastest


def _parts(runs: Trajectory, window: str) -> list[Spectrum]:
    warn_of_aliasing(runs, np.arange(runs.masses.shape[-1]))
    return [dipole_spectrum(runs.times, runs.status, runs.dipoles, runs.field, part, window) for part in PARTS]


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
) -> Iterator[tuple[int, Spectrum]]:
    """Add `samples` runs to each field's average. Each block yields its size, and a spectrum for `collect`."""
    run_bytes = (steps // save_every + 1) * (frame_bytes(len(model.masses)) + 16 * len(PARTS))
    most = max(1, min(_RUNS_PER_DEVICE * jax.local_device_count(), _BLOCK_BYTES // run_bytes))
    size = math.ceil(samples / math.ceil(samples / most))  # the same for all blocks, which then share a compilation
    for block, first in enumerate(range(0, samples, size)):
        wanted, keys = min(size, samples - first), jax.random.split(jax.random.fold_in(key, block), len(fields))
        for average, field, own in zip(averages, fields, keys, strict=True):
            starts = ensemble(model, temperature=temperature, key=own, samples=size, field=field)
            runs = simulate(
                model,
                starts,
                field=field,
                dt=dt,
                steps=steps,
                save_every=save_every,
                propagator=propagator,
                throw=False,
            )
            average.add(runs, parts := _parts(runs, window), wanted)
            del runs
            yield wanted, parts[0]
