"""A diatomic at any angle to the field."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmag.checks import as_array, as_particles
from jaxmag.models.interface import Evaluation
from jaxmag.models.spline import Spline, lowest_point, polynomial
from jaxmag.models.surface import AbstractSurface, Samples
from jaxmag.status import Status, first_failure, unless
from jaxmag.xla import materialize


def angle_grid(count: int) -> np.ndarray:
    """Chebyshev nodes in cos(2 angle). They avoid 0 and 90 degrees, where some charges leave no trace."""
    return (np.arange(count) + 0.5) * np.pi / (2 * count)


class SpatialDiatomic(AbstractSurface):
    """A diatomic tabulated over its bond length d and its angle to the field, which may point anywhere.

    With unit vectors u along the bond and b along the field, c = u.b, n = u - c b and t = b x u, symmetry leaves

        Omega_IJ / |B| = -Q_IJ bt - P_IJ (t n^T + n t^T) + c (U_IJ b t^T - U_JI t b^T),    bt v = b x v.

    The energy and Q, P and U are quintic splines in d and polynomials in c^2. Nothing here divides by the sine of the
    angle, so the surface is smooth through the parallel orientation.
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
        values = np.concatenate([np.stack([energies, q[..., 0, 0], q[..., 0, 1], q[..., 1, 1], p12], axis=-1), u], -1)
        self.spline = Spline(d, np.linalg.solve(np.cos(2 * np.outer(samples.angles, np.arange(len(sin)))), values))

        self.masses, self.charges = as_particles(samples.masses, samples.charges)
        self.symbols, self.samples, self.any_field = samples.symbols, samples, False
        # The lowest node, moved onto the symmetric orientation if it is the nearest to one.
        node = int(energies.min(axis=0).argmin())
        direction = {0: (0.0, 0.0, 1.0), len(sin) - 1: (1.0, 0.0, 0.0)}.get(node, (sin[node], 0.0, cos[node]))
        series = np.polynomial.chebyshev.chebfit(np.cos(2 * samples.angles), energies.T, len(sin) - 1)
        length = lowest_point(d, np.polynomial.chebyshev.chebval(2 * direction[2] ** 2 - 1, series))
        self.geometry = as_array("geometry", [np.zeros(3), length * np.array(direction)])

    def _perpendicular(self, d: Array, piece: Array, offset: Array) -> tuple[Array, ...]:
        return tuple(_chebyshev(polynomial(piece[..., :5], offset), -jnp.ones_like(d)))

    def _evaluate(self, positions: Array, field: Array, status: Array) -> Evaluation:
        off = (field == 0.0).all()  # a zero field counts as along z
        b = jnp.where(off, np.array([0.0, 0.0, 1.0]), field)
        b = materialize(b / jnp.sqrt(_dot(b, b)))
        bond = positions[1] - positions[0]
        d = jnp.sqrt(_dot(bond, bond))
        status = first_failure(status, unless(self.spline.covers(d), Status.OUT_OF_RANGE))
        piece, offset = self.spline.piece(d)
        offset, u = materialize((offset + jnp.where(status == 0, 0.0, jnp.nan), bond / d))
        c = materialize(_dot(u, b))

        def energy_at(offset: Array, c: Array) -> Array:
            return _chebyshev(materialize(polynomial(piece[..., 0], offset)), 2.0 * c * c - 1.0)

        energy, (by_length, by_cosine) = jax.value_and_grad(energy_at, (0, 1))(offset, c)
        pull = materialize(by_length * u + by_cosine / d * (b - c * u))
        charges = _dot(field, b) * _chebyshev(materialize(polynomial(piece[..., 1:], offset)), 2.0 * c * c - 1.0)
        q11, q12, q22, p12, u11, u12, u21, u22 = materialize(charges)

        n, t = materialize((u - c * b, jnp.cross(b, u)))
        turn, shear, tilt = materialize(
            (jnp.cross(np.eye(3), b), jnp.outer(t, n) + jnp.outer(n, t), c * jnp.outer(b, t))
        )
        first, second = -q11 * turn + u11 * (tilt - tilt.T), -q22 * turn + u22 * (tilt - tilt.T)
        between = -q12 * turn - p12 * shear + u12 * tilt - u21 * tilt.T
        first, second, between = materialize((first, second, between))
        return Evaluation(energy, jnp.stack([pull, -pull]), jnp.block([[first, between], [-between.T, second]]), status)


def _dot(x: Array, y: Array) -> Array:
    return x[0] * y[0] + x[1] * y[1] + x[2] * y[2]


def _chebyshev(coefficients: Array, x: Array) -> Array:
    """Clenshaw's rule along the first axis."""
    near = far = jnp.zeros_like(coefficients[0])
    for degree in range(len(coefficients) - 1, 0, -1):
        near, far = coefficients[degree] + 2.0 * x * near - far, near
    return coefficients[0] + x * near - far
