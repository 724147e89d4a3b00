"""A diatomic at any angle to the field."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmag.aliases import Field, Positions, Scalar, StatusCode, Vector
from jaxmag.checks import as_array, as_particles
from jaxmag.compiler.xla import computed_once
from jaxmag.models.evaluation import Evaluation
from jaxmag.models.surface import axis_of, nan_unless_ok
from jaxmag.models.tables.interface import AbstractTable, Samples
from jaxmag.models.tables.spline import Spline, horner, lowest_point
from jaxmag.status import Status, first_failure, unless

_horner_once = computed_once(horner)

# The last axis of `SpatialDiatomic.spline` is E, Q11, Q12, Q22, P12, U11, U12, U21, U22.
_ENERGY = 0
_CHARGES = slice(1, None)
_IN_PLANE_QUANTITIES = slice(None, 5)


def angle_grid(count: int) -> np.ndarray:
    """The angles to the field at which to tabulate: Chebyshev nodes in cos(2 angle).

    They avoid 0 and 90 degrees, where some charges leave no trace in the curvature.
    """
    return (np.arange(count) + 0.5) * np.pi / (2 * count)


class SpatialDiatomic(AbstractTable):
    """A diatomic tabulated over its bond length d and its angle to the field, of any direction.

    With unit vectors u along the bond and b along the field, c = u.b, n = u - c b and t = b x u,
    symmetry leaves this form for the block of the Berry curvature between atoms I and J:

        Omega_IJ / |B| = -Q_IJ bt - P_IJ (t n^T + n t^T) + c (U_IJ b t^T - U_JI t b^T)

    Here bt v = b x v. The dipole about atom 0 is m u + c h b. The energy, Q, P, U, m and h are
    quintic splines in d, and Chebyshev series in cos(2 angle) = 2 c^2 - 1. An evaluation never
    divides by the sine of the angle, so the surface is smooth through the parallel orientation.
    """

    spline: Spline  # its values have the axes (Chebyshev degree, quantity)

    def __init__(self, samples: Samples) -> None:
        self.spline = _spline_of_series(samples, _energy_and_charges(samples))
        self.dipole_spline = None
        if samples.dipoles is not None:
            self.dipole_spline = _spline_of_series(samples, _dipole_parts(samples, samples.dipoles))
        self.total_charge = samples.total_charge

        self.masses, self.charges = as_particles(samples.masses, samples.charges)
        self.symbols = samples.symbols
        self.samples = samples
        self.any_field = False
        self._set_charge_and_spin(samples.electrons, samples)
        self.geometry = as_array("geometry", [np.zeros(3), _lowest_bond(samples)])

    def _perpendicular(self, length: Scalar, piece: Array, offset: Scalar) -> tuple[Scalar, ...]:
        series = horner(piece[..., _IN_PLANE_QUANTITIES], offset)
        cos_180_degrees = -jnp.ones_like(length)
        return tuple(_clenshaw(series, cos_180_degrees))

    def _evaluate(self, positions: Positions, field: Field, status: StatusCode) -> Evaluation:
        bond = positions[1] - positions[0]
        b = axis_of(field)
        length = jnp.sqrt(_dot(bond, bond))
        status = first_failure(status, unless(self.spline.covers(length), Status.OUT_OF_RANGE))
        piece, offset = self.spline.piece(
            length
        )  # the piece has the axes (power, degree, quantity)
        offset = nan_unless_ok(offset, status)  # from here a NaN spreads to every result
        u = _direction(bond, length)
        c = _cosine(u, b)

        def energy_at(offset: Scalar, c: Scalar) -> Scalar:
            return _at_angle(_horner_once(piece[..., _ENERGY], offset), c)

        energy, (de_dlength, de_dc) = jax.value_and_grad(energy_at, argnums=(0, 1))(offset, c)
        force_on_first = _gradient_by_bond(de_dlength, de_dc / length, u, b, c)

        charge_series = _horner_once(piece[..., _CHARGES], offset)
        charges = _charges_times_field(charge_series, c, _dot(field, b))
        n, t = _across_field(u, b, c)
        omega_11, omega_22, omega_12 = _curvature_blocks(charges, _basis_tensors(n, t, b, c))

        forces = jnp.stack([force_on_first, -force_on_first])
        curvature = jnp.block([[omega_11, omega_12], [-omega_12.T, omega_22]])
        return Evaluation(energy, forces, curvature, status)

    def _dipole(self, positions: Positions, field: Field, status: StatusCode) -> Vector | None:
        if self.dipole_spline is None:
            return None
        bond = positions[1] - positions[0]
        b = axis_of(field)
        length = jnp.sqrt(_dot(bond, bond))
        c = _dot(bond, b) / length
        m, h = nan_unless_ok(_at_angle(self.dipole_spline(length), c), status)
        return self.total_charge * positions[0] + m * bond / length + c * h * b


# From samples to splines, in NumPy. A sample has b along z, n along x and t along y, and the
# lengths of n and t are the sine of the angle.


def _energy_and_charges(samples: Samples) -> Float[np.ndarray, "lengths angles 9"]:
    """E, Q, P and U at each sample, by solving the form in `SpatialDiatomic` for them."""
    grid_shape = (len(samples.bond_lengths), len(samples.angles))
    sin = np.sin(samples.angles)
    cos = np.cos(samples.angles)
    omega = (samples.curvatures / samples.field).reshape(*grid_shape, 2, 3, 2, 3)
    # Each of these has the axes (length, angle, I, J).
    xy = omega[:, :, :, 0, :, 1]
    yx = omega[:, :, :, 1, :, 0]
    zy = omega[:, :, :, 2, :, 1]

    q = (xy - yx) / 2
    p12 = -(xy + yx)[..., 0, 1] / (2 * sin**2)
    u = zy.reshape(*grid_shape, 4) / (sin * cos)[:, None]
    energies = samples.energies.reshape(grid_shape)
    in_plane = np.stack([energies, q[..., 0, 0], q[..., 0, 1], q[..., 1, 1], p12], axis=-1)
    return np.concatenate([in_plane, u], axis=-1)


def _dipole_parts(samples: Samples, dipoles: np.ndarray) -> Float[np.ndarray, "lengths angles 2"]:
    """The m and h of the dipole m u + c h b at each sample."""
    dipole_x, _, dipole_z = dipoles.T.reshape(3, len(samples.bond_lengths), -1)
    m = dipole_x / np.sin(samples.angles)
    h = dipole_z / np.cos(samples.angles) - m
    return np.stack([m, h], axis=-1)


def _spline_of_series(
    samples: Samples, values: Float[np.ndarray, "lengths angles quantities"]
) -> Spline:
    """The spline over the bond length of the Chebyshev series that pass through `values`."""
    degrees = np.arange(len(samples.angles))
    # T_k(cos 2 angle) = cos(2 k angle), with the axes (angle, degree)
    chebyshev_matrix = np.cos(2 * np.outer(samples.angles, degrees))
    return Spline(samples.bond_lengths, np.linalg.solve(chebyshev_matrix, values))


def _lowest_bond(samples: Samples) -> Float[np.ndarray, "3"]:
    """The bond vector of least energy, at the angle of the lowest sample.

    The first and the last angle of the grid stand for the symmetric orientations next to them.
    """
    energies = samples.energies.reshape(len(samples.bond_lengths), -1)  # (length, angle)
    lowest = int(energies.min(axis=0).argmin())
    last = len(samples.angles) - 1
    if lowest == last:
        sin, cos = 1.0, 0.0
    elif lowest == 0:
        sin, cos = 0.0, 1.0
    else:
        sin = np.sin(samples.angles)[lowest]
        cos = np.cos(samples.angles)[lowest]

    series = np.polynomial.chebyshev.chebfit(np.cos(2 * samples.angles), energies.T, deg=last)
    potential_curve = np.asarray(np.polynomial.chebyshev.chebval(2 * cos**2 - 1, series))
    return lowest_point(samples.bond_lengths, potential_curve) * np.array([sin, 0.0, cos])


# The steps of an evaluation, in JAX, with the symbols of `SpatialDiatomic`.


class _BasisTensors(NamedTuple):
    """The 3x3 matrices that the charges Q, P and U multiply."""

    for_q: Array  # bt
    for_p: Array  # t n^T + n t^T
    for_u: Array  # c b t^T


def _dot(first: Vector, second: Vector) -> Scalar:
    """The scalar product, written out since XLA is slower with a `dot` of three numbers."""
    return first[0] * second[0] + first[1] * second[1] + first[2] * second[2]


_cosine = computed_once(_dot)


@computed_once
def _direction(bond: Vector, length: Scalar) -> Vector:
    return bond / length


@computed_once
def _gradient_by_bond(
    de_dlength: Scalar, de_dc_over_length: Scalar, u: Vector, b: Vector, c: Scalar
) -> Vector:
    """The chain rule for E(d, c), in which the gradients of d and c are u and (b - c u)/d."""
    return de_dlength * u + de_dc_over_length * (b - c * u)


@computed_once
def _charges_times_field(series: Array, c: Scalar, strength: Scalar) -> Array:
    return strength * _at_angle(series, c)


@computed_once
def _across_field(u: Vector, b: Vector, c: Scalar) -> tuple[Vector, Vector]:
    """The part n of u that is across the field, and t, which is n turned by 90 degrees about it."""
    return u - c * b, jnp.cross(b, u)


@computed_once
def _basis_tensors(n: Vector, t: Vector, b: Vector, c: Scalar) -> _BasisTensors:
    return _BasisTensors(
        for_q=jnp.cross(np.eye(3), b),
        for_p=jnp.outer(t, n) + jnp.outer(n, t),
        for_u=c * jnp.outer(b, t),
    )


@computed_once
def _curvature_blocks(charges: Array, tensors: _BasisTensors) -> tuple[Array, Array, Array]:
    """Omega_11, Omega_22 and Omega_12, from the `charges` times the field's strength."""
    q11, q12, q22, p12, u11, u12, u21, u22 = charges
    for_q, for_p, for_u = tensors
    omega_11 = -q11 * for_q + u11 * (for_u - for_u.T)
    omega_22 = -q22 * for_q + u22 * (for_u - for_u.T)
    omega_12 = -q12 * for_q - p12 * for_p + u12 * for_u - u21 * for_u.T
    return omega_11, omega_22, omega_12


def _at_angle(series: Array, c: Scalar) -> Array:
    """A Chebyshev series in cos(2 angle), with the axes (degree, ...), at c = cos(angle)."""
    return _clenshaw(series, 2.0 * c * c - 1.0)


def _clenshaw(series: Array, x: Array) -> Array:
    """The sum of series[k] T_k(x), by Clenshaw's recurrence b_k = a_k + 2 x b_(k+1) - b_(k+2)."""
    b_next = b_after_next = jnp.zeros_like(series[0])
    for degree in range(len(series) - 1, 0, -1):
        b_current = series[degree] + 2.0 * x * b_next - b_after_next
        b_after_next = b_next
        b_next = b_current
    return series[0] + x * b_next - b_after_next
