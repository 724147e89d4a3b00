"""A diatomic at any angle to the field."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmag.aliases import Field, Positions, Scalar, StatusCode, Vector
from jaxmag.checks import as_array, as_particles
from jaxmag.compiler.xla import computed_once
from jaxmag.models.evaluation import Evaluation
from jaxmag.models.surface import axis_of, nan_unless_ok
from jaxmag.models.tables.interface import AbstractTable, Samples
from jaxmag.models.tables.spline import Spline, lowest_point, polynomial
from jaxmag.status import Status, first_failure, unless

_polynomial = computed_once(polynomial)


def angle_grid(count: int) -> np.ndarray:
    """Chebyshev nodes in cos(2 angle).

    They avoid 0 and 90 degrees, where some charges leave no trace.
    """
    return (np.arange(count) + 0.5) * np.pi / (2 * count)


class SpatialDiatomic(AbstractTable):
    """A diatomic tabulated over its bond length d and its angle to the field, which may point
    anywhere.

    With unit vectors u along the bond and b along the field, c = u.b, n = u - c b and t = b x u,
    symmetry leaves

        Omega_IJ / |B| = -Q_IJ bt - P_IJ (t n^T + n t^T) + c (U_IJ b t^T - U_JI t b^T),    bt v = b x v.

    The dipole about atom 0 is m u + c h b. The energy, Q, P, U, m and h are quintic splines in d
    and polynomials in c^2. Nothing here divides by the sine of the angle, so the surface is smooth
    through the parallel orientation.
    """

    spline: Spline  # over (Chebyshev degree, quantity): E, Q11, Q12, Q22, P12, U11, U12, U21, U22

    def __init__(self, samples: Samples) -> None:
        d, sin, cos = samples.bond_lengths, np.sin(samples.angles), np.cos(samples.angles)
        energies = samples.energies.reshape(len(d), -1)
        omega = (samples.curvatures / samples.field).reshape(len(d), -1, 2, 3, 2, 3)
        xy, yx, zy = omega[:, :, :, 0, :, 1], omega[:, :, :, 1, :, 0], omega[:, :, :, 2, :, 1]
        q, p12, u = (
            (xy - yx) / 2,
            -(xy + yx)[..., 0, 1] / (2 * sin**2),
            zy.reshape(len(d), -1, 4) / (sin * cos)[:, None],
        )
        values = np.concatenate(
            [np.stack([energies, q[..., 0, 0], q[..., 0, 1], q[..., 1, 1], p12], axis=-1), u], -1
        )
        at_nodes = np.cos(2 * np.outer(samples.angles, np.arange(len(sin))))
        self.spline = Spline(d, np.linalg.solve(at_nodes, values))
        self.dipole_spline, self.total_charge = None, samples.total_charge
        if samples.dipoles is not None:
            across, _, along = samples.dipoles.T.reshape(3, len(d), -1)
            parts = np.stack([across / sin, along / cos - across / sin], axis=-1)
            self.dipole_spline = Spline(d, np.linalg.solve(at_nodes, parts))

        self.masses, self.charges = as_particles(samples.masses, samples.charges)
        self.symbols, self.samples, self.any_field = samples.symbols, samples, False
        self._state_electrons(samples.electrons, samples)
        # The lowest node, moved onto the symmetric orientation if it is the nearest to one.
        node = int(energies.min(axis=0).argmin())
        direction = {0: (0.0, 0.0, 1.0), len(sin) - 1: (1.0, 0.0, 0.0)}.get(
            node, (sin[node], 0.0, cos[node])
        )
        series = np.polynomial.chebyshev.chebfit(
            np.cos(2 * samples.angles), energies.T, len(sin) - 1
        )
        length = lowest_point(
            d, np.asarray(np.polynomial.chebyshev.chebval(2 * direction[2] ** 2 - 1, series))
        )
        self.geometry = as_array("geometry", [np.zeros(3), length * np.array(direction)])

    def _perpendicular(self, d: Scalar, piece: Array, offset: Scalar) -> tuple[Scalar, ...]:
        return tuple(_chebyshev(polynomial(piece[..., :5], offset), -jnp.ones_like(d)))

    def _evaluate(self, positions: Positions, field: Field, status: StatusCode) -> Evaluation:
        bond, b = positions[1] - positions[0], axis_of(field)
        d = jnp.sqrt(_dot(bond, bond))
        status = first_failure(status, unless(self.spline.covers(d), Status.OUT_OF_RANGE))
        piece, offset = self.spline.piece(d)
        offset, u = nan_unless_ok(offset, status), _direction(bond, d)
        c = _cosine(u, b)

        def energy_at(offset: Scalar, c: Scalar) -> Scalar:
            return _chebyshev(_polynomial(piece[..., 0], offset), 2.0 * c * c - 1.0)

        energy, (by_length, by_cosine) = jax.value_and_grad(energy_at, (0, 1))(offset, c)
        pull = _pull(by_length, by_cosine / d, u, b, c)
        charges = _charges(_polynomial(piece[..., 1:], offset), c, _dot(field, b))
        first, second, between = _blocks(charges, *_tensors(*_normals(u, b, c), b, c))
        return Evaluation(
            energy,
            jnp.stack([pull, -pull]),
            jnp.block([[first, between], [-between.T, second]]),
            status,
        )

    def _dipole(self, positions: Positions, field: Field, status: StatusCode) -> Vector | None:
        if self.dipole_spline is None:
            return None
        bond, b = positions[1] - positions[0], axis_of(field)
        d = jnp.sqrt(_dot(bond, bond))
        c = _dot(bond, b) / d
        m, h = nan_unless_ok(_chebyshev(self.dipole_spline(d), 2.0 * c * c - 1.0), status)
        return self.total_charge * positions[0] + m * bond / d + c * h * b


def _dot(x: Vector, y: Vector) -> Scalar:
    return x[0] * y[0] + x[1] * y[1] + x[2] * y[2]


_cosine = computed_once(_dot)


@computed_once
def _direction(bond: Vector, d: Scalar) -> Vector:
    return bond / d


@computed_once
def _pull(along: Scalar, across: Scalar, u: Vector, b: Vector, c: Scalar) -> Vector:
    return along * u + across * (b - c * u)


@computed_once
def _charges(series: Array, c: Scalar, strength: Scalar) -> Array:
    return strength * _chebyshev(series, 2.0 * c * c - 1.0)


@computed_once
def _normals(u: Vector, b: Vector, c: Scalar) -> tuple[Vector, Vector]:
    return u - c * b, jnp.cross(b, u)


@computed_once
def _tensors(n: Vector, t: Vector, b: Vector, c: Scalar) -> tuple[Array, Array, Array]:
    return jnp.cross(np.eye(3), b), jnp.outer(t, n) + jnp.outer(n, t), c * jnp.outer(b, t)


@computed_once
def _blocks(charges: Array, turn: Array, shear: Array, tilt: Array) -> tuple[Array, Array, Array]:
    """Omega_11, Omega_22 and Omega_12."""
    q11, q12, q22, p12, u11, u12, u21, u22 = charges
    first, second = -q11 * turn + u11 * (tilt - tilt.T), -q22 * turn + u22 * (tilt - tilt.T)
    return first, second, -q12 * turn - p12 * shear + u12 * tilt - u21 * tilt.T


def _chebyshev(coefficients: Array, x: Array) -> Array:
    """Clenshaw's rule along the first axis."""
    near = far = jnp.zeros_like(coefficients[0])
    for degree in range(len(coefficients) - 1, 0, -1):
        near, far = coefficients[degree] + 2.0 * x * near - far, near
    return coefficients[0] + x * near - far
