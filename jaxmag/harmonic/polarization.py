"""The three polarizations of light about a field: sigma+ (+1), sigma- (-1) and pi (0).

Harmonic lines, the spectra of runs and rovibrational lines all use this convention: +1 turns
counter-clockwise about the field, seen from its tip.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxmag.aliases import Real, Unchecked

POLARIZATIONS = (1, -1, 0)


def as_polarization(polarization: Unchecked[int | None]) -> int | None:
    """Check a user's polarization. None stands for the sum of all three."""
    if polarization is None:
        return None
    if isinstance(polarization, bool) or np.ndim(polarization) or polarization not in POLARIZATIONS:
        raise ValueError(
            "polarization must be +1 (counter-clockwise about the field), -1 (clockwise), 0 (along "
            f"the field) or None (all three), got {polarization!r}"
        )
    return POLARIZATIONS[POLARIZATIONS.index(polarization)]  # a plain int, also for 1.0


def polarized_power(
    amplitudes: Complex[Array | np.ndarray, "points 3"], axis: Real, polarization: int | None
) -> Real:
    """The squared amplitude of one polarization of each motion Re(a exp(i w t)); shape (points,).

    About the unit vector n = `axis`, the pi part of a is (a . n) n, and the sigma parts are
    (a - (a . n) n -+ i n x a) / 2 for the polarizations +1 and -1.
    """
    xp = np if isinstance(amplitudes, np.ndarray) else jnp
    axis = axis.astype(complex)
    parallel = (amplitudes * axis).sum(axis=-1, keepdims=True)
    if polarization is None:
        part = amplitudes
    elif polarization == 0:
        part = parallel
    else:
        transverse = amplitudes - parallel * axis
        part = 0.5 * (transverse - 1j * polarization * xp.cross(axis, amplitudes))
    return (part.real**2 + part.imag**2).sum(axis=-1)


def polarization_axes(fields: Float[np.ndarray, "fields 3"]) -> Float[np.ndarray, "fields 3"]:
    """The unit vector along each field.

    A zero field takes the direction of the next field that is not zero, or at the end of the list
    that of the last such field. If all fields are zero, the axis is z.
    """
    nonzero_rows = np.flatnonzero(fields.any(axis=1))
    if not len(nonzero_rows):
        return np.tile([0.0, 0.0, 1.0], (len(fields), 1))
    next_nonzero = np.searchsorted(nonzero_rows, np.arange(len(fields)))
    next_nonzero = next_nonzero.clip(max=len(nonzero_rows) - 1)
    vectors = fields[nonzero_rows[next_nonzero]]
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
