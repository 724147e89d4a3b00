"""W for two atoms in a plane, whose functions have closed forms.

Mass-weighted, hW is an antisymmetric 4x4 matrix. Such a matrix is L + R, a left and a right
multiplication by imaginary quaternions: L and R commute, L^2 = -alpha and R^2 = -beta. So every
function of hW is c0 + c1 L + c2 R + c3 L R, with four numbers that depend on alpha and beta alone.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxmag.aliases import Curvature, Duration, Scalar
from jaxmag.compiler.xla import (
    any_of,
    batch_cond,
    computed_once,
    differentiated_forwards,
    materialize,
)
from jaxmag.components import Components, Vectors, in_form_of
from jaxmag.models.evaluation import PlanarCurvature
from jaxmag.propagators.gyration.interface import Gyration, inverse_factorials
from jaxmag.propagators.gyration.stumpff import Four, any_angle, small_angle

Quaternion = tuple[Scalar, Scalar, Scalar]  # an imaginary one


@computed_once
def _exp(alpha: Scalar, beta: Scalar) -> Four:
    """exp(L) exp(R), from the first two Stumpff functions of alpha and beta."""
    left, right = _cos_and_sinc(alpha, beta)
    return left[0] * right[0], left[1] * right[0], left[0] * right[1], left[1] * right[1]


@differentiated_forwards
def _cos_and_sinc(alpha: Scalar, beta: Scalar) -> tuple[tuple[Scalar, ...], ...]:
    def by(functions: Callable) -> Callable:
        return lambda alpha, beta: (functions(alpha)[:2], functions(beta)[:2])

    return batch_cond(jnp.maximum(alpha, beta) > 1.0, by(any_angle), by(small_angle), alpha, beta)


def _phi1_small(alpha: Scalar, beta: Scalar) -> Four:
    """The series in Y = (hW)^2 for alpha + beta up to 1, reduced by Y^2 = -2 (alpha + beta) Y -
    (alpha - beta)^2.
    """
    total, gap = alpha + beta, (alpha - beta) ** 2

    @computed_once
    def in_y(first: int) -> tuple[Array, Array]:
        highest, second, *lower = inverse_factorials(first, 10, 2)[::-1]
        linear, constant = jnp.full_like(total, highest), jnp.full_like(total, second)
        for coefficient in lower:
            constant, linear = coefficient - gap * linear, constant - 2.0 * total * linear
        return constant - total * linear, 2.0 * linear  # Y = 2 L R - alpha - beta

    even, odd = in_y(1), in_y(2)
    return even[0], odd[0] - beta * odd[1], odd[0] - alpha * odd[1], even[1]


@differentiated_forwards
def _phi1(alpha: Scalar, beta: Scalar) -> Four:
    """The series for hW halved until it is small, and then phi1(2X) = phi1(X) + X phi1(X)^2 / 2 for
    each halving.
    """

    def doubled(state: tuple[Scalar, Four]) -> tuple[Scalar, Four]:
        share, (c0, c1, c2, c3) = state
        a, b = share * alpha, share * beta
        s0, s1 = (
            c0 * c0 - a * c1 * c1 - b * c2 * c2 + a * b * c3 * c3,
            2.0 * (c0 * c1 - b * c2 * c3),
        )
        s2, s3 = 2.0 * (c0 * c2 - a * c1 * c3), 2.0 * (c0 * c3 + c1 * c2)
        new = (
            c0 - (a * s1 + b * s2) / 2,
            c1 / 2 + (s0 - b * s3) / 4,
            c2 / 2 + (s0 - a * s3) / 4,
            (c3 + (s1 + s2) / 2) / 4,
        )
        return 4.0 * share, new

    size = lax.stop_gradient(alpha + beta)
    share = lax.while_loop(
        lambda x: any_of(x * size > 1.0),
        lambda x: jnp.where(x * size > 1.0, x / 4.0, x),
        jnp.ones_like(size),
    )

    def where_needed(state: tuple[Scalar, Four]) -> tuple[Scalar, Four]:
        return jax.tree.map(partial(jnp.where, state[0] < 1.0), doubled(state), state)

    return lax.while_loop(
        lambda state: any_of((state[0] < 1.0) & (state[0] > 0.0)),
        where_needed,
        (share, _phi1_small(share * alpha, share * beta)),
    )[1]


@computed_once
def _resolvent(alpha: Scalar, beta: Scalar) -> Four:
    total = alpha + beta
    inverse = 1.0 / (1.0 + 2.0 * total + (alpha - beta) ** 2)
    return (
        (1.0 + total) * inverse,
        (1.0 + alpha - beta) * inverse,
        (1.0 - alpha + beta) * inverse,
        2.0 * inverse,
    )


def _in_plane(v: Vectors | Components) -> Four:
    (x1, y1, _), (x2, y2, _) = Components.of(v).atoms
    return x1, y1, x2, y2


def _along_field(v: Vectors) -> tuple[Scalar, Scalar]:
    first, second = Components.of(v).atoms
    return first[2], second[2]


def _in_space(plane: Four, z1: Scalar, z2: Scalar) -> Components:
    x1, y1, x2, y2 = plane
    return Components(((x1, y1, z1), (x2, y2, z2)))


@computed_once
def _sum(first: Four, second: Four) -> Four:
    return jax.tree.map(jnp.add, first, second)


@dataclass
class PlanarGyration(Gyration):
    curvature: PlanarCurvature

    def berry(self) -> Curvature:
        return self.curvature.dense()

    def _elements(self) -> tuple[Array, ...]:
        """Those of Omega - Z Bt."""
        first, *between, second = self.curvature.elements
        strength = materialize(self.field[2])
        return first + self.charges[0] * strength, *between, second + self.charges[1] * strength

    def _apply_in_plane(self, v: Vectors) -> Four:
        w01, w02, w03, w12, w13, w23 = self._elements()
        x1, y1, x2, y2 = _in_plane(Components.of(v) * (1.0 / self.masses)[:, None])
        return (
            w01 * y1 + w02 * x2 + w03 * y2,
            -w01 * x1 + w12 * x2 + w13 * y2,
            -w02 * x1 - w12 * y1 + w23 * y2,
            -w03 * x1 - w13 * y1 - w23 * x2,
        )

    def apply(self, v: Vectors) -> Vectors:
        return in_form_of(v, _in_space(self._apply_in_plane(v), jnp.zeros(()), jnp.zeros(())))

    @computed_once
    def _left_and_right(self, h1: Scalar, h2: Scalar) -> tuple[Quaternion, Quaternion]:
        w01, w02, w03, w12, w13, w23 = self._elements()
        return (h1 * w01 + h2 * w23, w02 - w13, w03 + w12), (
            h1 * w01 - h2 * w23,
            w02 + w13,
            w03 - w12,
        )

    def _function(
        self, coefficients: Callable[[Scalar, Scalar], Four], h: Duration, vectors: tuple
    ) -> Vectors:
        h1, h2 = 0.5 * h / self.masses[0], 0.5 * h / self.masses[1]
        left, right = self._left_and_right(h1, h2)
        c0, c1, c2, c3 = coefficients(
            *(i * i + h1 * h2 * (j * j + k * k) for i, j, k in (left, right))
        )

        def multiply(quaternion: Quaternion, hand: int, v: Four) -> Four:
            i, j, k = quaternion
            return (
                i * v[1] + h2 * (j * v[2] + k * v[3]),
                -i * v[0] + hand * h2 * (k * v[2] - j * v[3]),
                hand * i * v[3] - h1 * (j * v[0] + hand * k * v[1]),
                -hand * i * v[2] - h1 * (k * v[0] - hand * j * v[1]),
            )

        def function(v: Four) -> Four:
            rv = materialize(multiply(right, -1, v))
            lv = multiply(left, 1, jax.tree.map(lambda x, y: c1 * x + c3 * y, v, rv))
            return jax.tree.map(lambda x, y, z: c0 * x + c2 * y + z, v, rv, lv)

        plane = function(materialize(_in_plane(vectors[0])))
        for vector in vectors[1:]:
            plane = function(_sum(plane, _in_plane(vector)))
        along_field = _along_field(sum(vectors[1:], vectors[0]))
        return in_form_of(vectors[0], _in_space(plane, *along_field))

    def exp(self, h: Duration, *vectors: Vectors) -> Vectors:
        return self._function(_exp, h, vectors)

    def phi1(self, h: Duration, v: Vectors) -> Vectors:
        return self._function(_phi1, h, (v,))

    def resolvent(self, h: Duration, v: Vectors) -> Vectors:
        return self._function(_resolvent, h, (v,))
