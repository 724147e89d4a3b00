"""Thermal infrared spectra against the field: the mean over an ensemble of runs.

The runs are made and averaged a batch at a time, so that only one batch is ever in memory.
"""

import dataclasses
import math
from collections import Counter
from collections.abc import Iterator
from functools import partial

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from jaxmag.aliases import Fields
from jaxmag.analysis.infrared import dipole_spectrum
from jaxmag.analysis.sampling import warn_of_aliasing
from jaxmag.analysis.spectrum import Spectrum
from jaxmag.harmonic.geometry import first_point
from jaxmag.harmonic.hessian import NO_DIPOLE, hessian
from jaxmag.harmonic.minimiser import Minimiser
from jaxmag.harmonic.modes import fastest_gyration
from jaxmag.harmonic.polarization import POLARIZATIONS
from jaxmag.harmonic.rigid_body import sqrt_masses
from jaxmag.models.interface import AbstractModel
from jaxmag.models.probe import Probe
from jaxmag.propagators.interface import AbstractPropagator
from jaxmag.propagators.state import State
from jaxmag.simulation.ensembles.ensemble import ensemble
from jaxmag.simulation.memory import frame_bytes
from jaxmag.simulation.simulate import simulate
from jaxmag.simulation.trajectory import Trajectory
from jaxmag.status import Status

DIFFERENCE = "difference"  # of the polarizations +1 and -1, which is the circular dichroism
_COMPUTED_PARTS = (None, *POLARIZATIONS)  # None is the whole spectrum
PARTS = (*_COMPUTED_PARTS, DIFFERENCE)

# Tuned: radians of the fastest motion in one frame, which leaves room for its first overtone.
_PHASE_PER_FRAME = 1.3
_ROUGH_FORCE = 1e-5  # hartree/bohr, tuned: it is enough for the minimum that gives that motion
_ROUGH_STEPS = 200

_BLOCK = 64  # the most starts that are drawn from one key, and that are run at once on each device
_MAX_BATCH_BYTES = 2**27
_SPECTRUM_BYTES_PER_FRAME = 16 * len(PARTS)
_IDENTITY = np.array([1.0, 1.0, 1.0])
_MIRROR = np.array([-1.0, 1.0, 1.0])  # in the yz plane, which holds the field


class Moments:
    """The mean and variance of rows that come in blocks, by the update of Chan, Golub and LeVeque.

    It merges each block's own mean and sum of squares, and so loses no digits to cancellation.
    """

    def __init__(self) -> None:
        self.count = 0
        self._mean = np.zeros(())
        self._sum_of_squares = np.zeros(())  # of the deviations from the mean

    def add(self, rows: np.ndarray) -> None:
        n_new = len(rows)
        if not n_new:
            return
        total = self.count + n_new
        shift = rows.mean(axis=0) - self._mean
        within_block = n_new * rows.var(axis=0)
        between_blocks = shift**2 * (self.count * n_new / total)
        self._sum_of_squares = self._sum_of_squares + within_block + between_blocks
        self._mean = self._mean + shift * (n_new / total)
        self.count = total

    @property
    def mean(self) -> np.ndarray | float:
        return self._mean if self.count else math.nan

    @property
    def standard_error(self) -> np.ndarray | float:
        if self.count < 2:
            return math.nan
        return np.sqrt(self._sum_of_squares / (self.count * (self.count - 1)))


class Average:
    """The running average at one field.

    Attributes:
        spectra: The moments of the intensities, with the axes (`PARTS`, points).
        area: Those of the integral of the whole spectrum.
        energy_error: The largest of any run that counts.
        failures: How many starts were left out, by their status.
    """

    def __init__(self) -> None:
        self.spectra = Moments()
        self.area = Moments()
        self.energy_error = math.nan
        self.failures: Counter[Status] = Counter()

    def add(
        self,
        images: list[Trajectory],
        spectra: Float[np.ndarray, "starts parts points"],
        like: Spectrum,
        n_starts: int,
    ) -> None:
        """Count the first `n_starts` of a batch, whose `spectra` have the wavenumbers of `like`.

        `images` holds the batch of runs, and that of their mirror images if there is one. A start
        is left out if either of its runs failed.
        """
        status = np.max([runs.status for runs in images], axis=0)[:n_starts]
        good = np.flatnonzero(status == 0)
        self.failures.update(map(Status, status[status != 0]))

        difference = spectra[:, PARTS.index(1)] - spectra[:, PARTS.index(-1)]
        all_parts = np.concatenate([spectra, difference[:, None]], axis=1)
        self.spectra.add(all_parts[good])
        whole = spectra[good, PARTS.index(None)]
        self.area.add(np.trapezoid(whole, np.asarray(like.wavenumbers)))

        errors = np.max([runs.energy_error for runs in images], axis=0)[good]
        self.energy_error = np.fmax.reduce(errors, initial=self.energy_error)


def collect(averages: list[Average], like: Spectrum) -> Spectrum:
    """The averages as one spectrum with the axes (fields, `PARTS`), on the grid of `like`."""
    shape = (len(averages), len(PARTS), len(like.wavenumbers))
    means = np.empty(shape)
    errors = np.empty(shape)
    for row, average in enumerate(averages):
        means[row] = average.spectra.mean
        errors[row] = average.spectra.standard_error
    return dataclasses.replace(
        like, intensities=jax.device_put(means), standard_error=jax.device_put(errors)
    )


def frame_interval(model: AbstractModel, fields: Fields) -> float:
    """A time between frames that resolves the motion about each field's minimum.

    No mode is faster than c / 2 + sqrt(w^2 + c^2 / 4), which is the upper Fock-Darwin frequency of
    the stiffest vibration w and the fastest gyration c. A model that could not run is refused.
    """
    probe = Probe(model, compiled=True)
    sqrt_mass = sqrt_masses(np.asarray(model.masses))
    fastest = 0.0
    for field in np.asarray(fields):
        try:
            start = first_point(probe, None, field)
        except ValueError as error:
            raise ValueError(f"at {np.linalg.norm(field):g} B0, {error}") from None
        if start.dipole is None:
            raise ValueError(f"this surface has no dipoles. {NO_DIPOLE}")
        minimiser = Minimiser(probe, tolerance=_ROUGH_FORCE, steps=_ROUGH_STEPS)
        minimum = minimiser.relax(start, minimum=True).point
        weighted_hessian = hessian(model, minimum) / np.outer(sqrt_mass, sqrt_mass)
        squared_frequency = max(np.linalg.eigvalsh(weighted_hessian)[-1], 0.0)
        cyclotron = fastest_gyration(model, minimum.curvature, field)
        fastest = max(fastest, cyclotron / 2 + math.sqrt(squared_frequency + cyclotron**2 / 4))
    return _PHASE_PER_FRAME / fastest


def _even_size(total: int, most: int) -> int:
    """The one size, of at most `most`, with which the fewest parts cover `total`."""
    n_parts = math.ceil(total / most)
    return math.ceil(total / n_parts)


def _batches(
    starts: list[State], n_wanted: int, max_size: int
) -> Iterator[tuple[np.ndarray, np.ndarray, int]]:
    """Batches of the first `n_wanted` starts: their positions, momenta, and how many of them count.

    All have one size, and so share a compilation. The last is filled up with starts that do not
    count.
    """
    positions = np.concatenate([block.positions for block in starts])
    momenta = np.concatenate([block.momenta for block in starts])
    n_wanted = min(n_wanted, len(positions))
    size = _even_size(len(positions), max_size)
    for first in range(0, n_wanted, size):
        rows = np.arange(first, first + size) % len(positions)
        yield positions[rows], momenta[rows], min(size, n_wanted - first)


def _polarized_spectra(
    images: list[Trajectory], window: str, width: float | None
) -> tuple[Float[np.ndarray, "starts parts points"], Spectrum]:
    """Each start's `_COMPUTED_PARTS` as the mean over its images, and a spectrum on their grid."""
    intensities = []
    for runs in images:
        warn_of_aliasing(runs, np.arange(runs.masses.shape[-1]))
        parts = [
            dipole_spectrum(runs.times, runs.status, runs.dipoles, runs.field, part, window)
            for part in _COMPUTED_PARTS
        ]
        if width is not None:
            parts = [part.broadened(width) for part in parts]
        intensities.append(np.stack([part.intensities for part in parts], axis=1))
    return np.mean(intensities, axis=0), parts[0]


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
    """Add `samples` runs to each field's average, a batch at a time.

    After each batch it yields the number of starts added, and a spectrum for `collect`.

    Two things reduce the variance. All fields, which are along z, draw their starts from common
    random numbers. And a `mirrored` start is also run as its mirror image, which turns the other
    way (antithetic sampling): so the two differ in their polarizations by the field's effect alone.
    """
    # Starts are drawn in blocks that owe nothing to the machine, so that a seed means the same on
    # every one. They are run in batches, as large as the devices and the memory allow.
    block_size = _even_size(samples, _BLOCK)
    n_blocks = math.ceil(samples / block_size)
    reflections = [_IDENTITY, _MIRROR] if mirrored else [_IDENTITY]
    n_frames = steps // save_every + 1
    bytes_per_frame = frame_bytes(len(model.masses)) + _SPECTRUM_BYTES_PER_FRAME
    starts_in_memory = _MAX_BATCH_BYTES // (n_frames * bytes_per_frame * len(reflections))
    max_batch = max(1, min(block_size * jax.local_device_count(), starts_in_memory))
    blocks_at_once = max(1, max_batch // block_size)

    draw = partial(ensemble, model, temperature=temperature, samples=block_size)
    run = partial(
        simulate,
        model,
        dt=dt,
        steps=steps,
        save_every=save_every,
        propagator=propagator,
        throw=False,
    )
    for first_block in range(0, n_blocks, blocks_at_once):
        blocks = range(first_block, min(first_block + blocks_at_once, n_blocks))
        n_left = samples - first_block * block_size
        for average, field in zip(averages, np.asarray(fields), strict=True):
            starts = [draw(key=jax.random.fold_in(key, block), field=field) for block in blocks]
            for positions, momenta, n_starts in _batches(starts, n_left, max_batch):
                images = [
                    run(State(signs * positions, signs * momenta), field=field)
                    for signs in reflections
                ]
                spectra, like = _polarized_spectra(images, window, width)
                average.add(images, spectra, like, n_starts)
                del images  # before the next batch is made
                yield n_starts, like
