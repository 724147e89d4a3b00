"""The infrared spectrum of a run: the power spectrum of d mu/dt, by polarization."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxmag import units
from jaxmag.aliases import (
    Real,
    ScalarLike,
    Unchecked,
)
from jaxmag.analysis.arguments import atom_indices
from jaxmag.analysis.sampling import window_of
from jaxmag.analysis.spectrum import Spectrum, as_spectrum, check_for_spectrum, flatten_runs
from jaxmag.checks import as_scalar, is_traced, known_values
from jaxmag.harmonic.hessian import NO_DIPOLE
from jaxmag.harmonic.polarization import as_polarization, polarized_power
from jaxmag.models.interface import field_direction
from jaxmag.simulation.trajectory import Trajectory

# The dipole of a periodic model has jumped if, from one frame to the next, it changes by more than
# both of these. They are tuned.
_JUMP_OVER_MEDIAN = 10.0  # times its usual change for the distance that the atoms have moved
_JUMP_OVER_CELL = 0.02  # times that of a unit charge moved along the shortest edge of the cell


def absorption_factor(temperature: Unchecked[ScalarLike]) -> float:
    """What turns the mean |d mu/dt|^2 of an ensemble at `temperature` (kelvin) into km/mol."""
    kelvin = float(as_scalar("temperature", temperature))
    if not kelvin > 0.0:
        raise ValueError(f"temperature must be above 0 K, got {kelvin:g}")
    return 1.0 / (kelvin * units.kelvin * units.km_per_mol)


@jax.jit
def _dipole_jumps(
    positions: Float[Array, "*runs frames atoms 3"],
    dipoles: Float[Array, "*runs frames 3"],
    cell: Float[Array, "... 3 3"],
) -> Bool[Array, "*runs"]:
    """Whether each run's dipole ever changes by far more than its atoms' motion can explain."""
    changes = jnp.linalg.norm(jnp.diff(dipoles, axis=-2), axis=-1)  # (*runs, frames - 1)
    distances = jnp.linalg.norm(jnp.diff(positions, axis=-3), axis=-1).sum(axis=-1)
    apparent_charges = changes / (distances + 1e-300)
    usual_charge = jnp.median(apparent_charges, axis=-1, keepdims=True)
    edges = jnp.linalg.norm(cell, axis=-1)  # zero along a direction that is not periodic
    shortest_edge = jnp.where(edges > 0.0, edges, jnp.inf).min(axis=-1, keepdims=True)
    is_sudden = apparent_charges > _JUMP_OVER_MEDIAN * usual_charge
    is_large = changes > _JUMP_OVER_CELL * shortest_edge
    return (is_sudden & is_large).any(axis=-1)


@partial(jax.jit, static_argnames=("polarization", "window_name"))
def dipole_spectrum(
    times: Float[Array, "*runs frames"],
    status: Int[Array, "*runs"],
    dipoles: Float[Array, "*runs frames 3"],
    field: Float[Array, "*runs 3"],
    polarization: int | None,
    window_name: str,
) -> Spectrum:
    """The windowed periodogram of d mu/dt, for runs that have been checked.

    The dipole is split into a steady drift and a rest x that vanishes at both ends. The transform
    of the derivative then follows by partial integration, as `Window` explains:

        F[w mu'] = i omega F[w x] + F[w drift - w' x]
    """
    n_frames = times.shape[-1]
    window = window_of(window_name, n_frames)

    def power(run: tuple[Array, Array, Array]) -> Real:
        run_dipoles, run_field, duration = run
        components = run_dipoles.T  # (3, frames)
        drift = (components[:, -1:] - components[:, :1]) / (n_frames - 1)
        detrended = components - components[:, :1] - drift * np.arange(float(n_frames))
        windowed = window.values * detrended
        remainder = window.values * drift - window.derivatives * detrended
        transforms = jnp.fft.rfft(jnp.stack([windowed, remainder]), window.padded_length)
        windowed_transform, remainder_transform = transforms
        rates = (1j * window.frequencies * windowed_transform + remainder_transform).T
        # With a negative dt the frames go back in time, which reverses every sense of rotation.
        axis = jnp.sign(duration) * field_direction(run_field)
        power_per_frame = polarized_power(rates, axis, polarization)
        return power_per_frame * ((n_frames - 1) / duration) ** 2

    durations = (times[..., -1] - times[..., 0]).ravel()
    powers = lax.map(power, (flatten_runs(dipoles, status), flatten_runs(field, status), durations))
    return as_spectrum(powers, times, status, window, "dipole rate")


def infrared(
    run: Trajectory, *, polarization: Unchecked[int | None] = None, window: str = "blackman-harris"
) -> Spectrum:
    """The Fourier transform of the autocorrelation of d mu/dt.

    Averaged over a thermal ensemble and divided by kT, it is the classical absorption spectrum: a
    band's area, over `units.km_per_mol`, is its intensity in km/mol. An ion's drift along the field
    is a line at zero. Failed runs and frames that are too far apart are treated as in `spectrum`.
    It works under `jit`, `vmap` and `grad`.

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
            "the run has no dipoles: its model gives none, or it comes from a file or a surface "
            f"that was saved without them. {NO_DIPOLE}; then run again. `spectrum` needs no dipoles"
        )
    check_for_spectrum(run, window, atom_indices(run, None))
    dipoles = run.dipoles
    if run.cell is not None:
        jumps = known_values(_dipole_jumps(*lax.stop_gradient((run.positions, dipoles, run.cell))))
        if not is_traced(jumps) and jumps.any():
            raise ValueError(
                "the dipole jumps, as that of a periodic model does when it is defined up to a "
                "cell vector or comes from wrapped positions. Have the model give a continuous "
                "dipole, or take `spectrum` of the velocities"
            )
        dipoles = jnp.where(jumps[..., None, None], jnp.nan, dipoles)
    return dipole_spectrum(run.times, run.status, dipoles, run.field, polarization, window)
