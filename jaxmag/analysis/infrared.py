"""Infrared spectra: of runs, and in the harmonic approximation."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxmag import units
from jaxmag.aliases import (
    Real,
    ScalarLike,
    Unchecked,
)
from jaxmag.analysis.arguments import atom_indices
from jaxmag.analysis.sampling import window_of
from jaxmag.analysis.spectrum import Spectrum, as_spectrum, check_for_spectrum, each_run
from jaxmag.checks import as_scalar, is_traced, known_values
from jaxmag.harmonic.hessian import NO_DIPOLE
from jaxmag.harmonic.polarization import as_polarization, polarized_power
from jaxmag.models.interface import field_direction
from jaxmag.simulation.trajectory import Trajectory


def absorption_factor(temperature: Unchecked[ScalarLike]) -> float:
    """What turns the mean |d mu/dt|^2 of an ensemble at `temperature` (kelvin) into km/mol."""
    if not (kelvin := float(as_scalar("temperature", temperature))) > 0.0:
        raise ValueError(f"temperature must be above 0 K, got {kelvin:g}")
    return 1.0 / (kelvin * units.kelvin * units.km_per_mol)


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
