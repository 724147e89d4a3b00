"""W for two atoms in a plane normal to the field, whose functions have closed forms.

W acts on (x1, y1, x2, y2) and is zero along z. There X = M^-1/2 hW M^1/2 is an antisymmetric 4x4
matrix, whose functions `quaternions.py` gives in terms of its two parts, X = L + R. This file takes
hW apart, and applies L and R to momenta.

With wij for the elements of Omega - Z Bt, h1 = h / 2 m1 and h2 = h / 2 m2, the quaternions are

    L:  h1 w01 + h2 w23,   sqrt(h1 h2) (w02 - w13),   sqrt(h1 h2) (w03 + w12)
    R:  h1 w01 - h2 w23,   sqrt(h1 h2) (w02 + w13),   sqrt(h1 h2) (w03 - w12)

On momenta that are not mass-weighted, the root becomes h1 or h2. So no root is ever taken.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxmag.aliases import Curvature, Duration, Scalar
from jaxmag.compiler.xla import computed_once, materialize
from jaxmag.components import Components, Vectors, in_form_of
from jaxmag.models.evaluation import PlanarCurvature
from jaxmag.propagators.gyration.interface import Gyration
from jaxmag.propagators.gyration.quaternions import (
    Coefficients,
    exp_coefficients,
    phi1_coefficients,
    resolvent_coefficients,
)

_FROM_LEFT = 1
_FROM_RIGHT = -1


class _InPlane(NamedTuple):
    """The four components of two vectors that are normal to the field."""

    x1: Array
    y1: Array
    x2: Array
    y2: Array


class _Quaternion(NamedTuple):
    """That of L or of R, with the factor sqrt(h1 h2) left out of `j` and `k`."""

    i: Array
    j: Array
    k: Array


def _in_plane(v: Vectors | Components) -> _InPlane:
    (x1, y1, _), (x2, y2, _) = Components.of(v).atoms
    return _InPlane(x1=x1, y1=y1, x2=x2, y2=y2)


def _along_field(v: Vectors) -> tuple[Scalar, Scalar]:
    (_, _, z1), (_, _, z2) = Components.of(v).atoms
    return z1, z2


def _in_space(v: _InPlane, z1: Scalar, z2: Scalar) -> Components:
    return Components(((v.x1, v.y1, z1), (v.x2, v.y2, z2)))


@computed_once
def _sum(first: _InPlane, second: _InPlane) -> _InPlane:
    return jax.tree.map(jnp.add, first, second)


def _length_squared(q: _Quaternion, h1: Scalar, h2: Scalar) -> Scalar:
    """alpha for the quaternion of L, and beta for that of R."""
    return q.i * q.i + h1 * h2 * (q.j * q.j + q.k * q.k)


def _multiply(q: _Quaternion, side: int, h1: Scalar, h2: Scalar, v: _InPlane) -> _InPlane:
    """L v or R v: the product with a quaternion, whose `side` changes only some signs."""
    x1 = q.i * v.y1 + h2 * (q.j * v.x2 + q.k * v.y2)
    y1 = -q.i * v.x1 + side * h2 * (q.k * v.x2 - q.j * v.y2)
    x2 = side * q.i * v.y2 - h1 * (q.j * v.x1 + side * q.k * v.y1)
    y2 = -side * q.i * v.x2 - h1 * (q.k * v.x1 - side * q.j * v.y1)
    return _InPlane(x1=x1, y1=y1, x2=x2, y2=y2)


@dataclass
class PlanarGyration(Gyration):
    """W with a `PlanarCurvature`. Each result has the form of its vector: array or `Components`."""

    curvature: PlanarCurvature

    def berry(self) -> Curvature:
        return self.curvature.dense()

    def _elements(self) -> tuple[Array, ...]:
        """The elements w01, w02, w03, w12, w13 and w23 of the antisymmetric Omega - Z Bt."""
        on_first_atom, *between_atoms, on_second_atom = self.curvature.elements
        strength = materialize(self.field[2])
        w01 = on_first_atom + self.charges[0] * strength
        w23 = on_second_atom + self.charges[1] * strength
        return w01, *between_atoms, w23

    def apply(self, v: Vectors) -> Vectors:
        w01, w02, w03, w12, w13, w23 = self._elements()
        velocities = Components.of(v) * (1.0 / self.masses)[:, None]
        x1, y1, x2, y2 = _in_plane(velocities)

        force_x1 = w01 * y1 + w02 * x2 + w03 * y2
        force_y1 = -w01 * x1 + w12 * x2 + w13 * y2
        force_x2 = -w02 * x1 - w12 * y1 + w23 * y2
        force_y2 = -w03 * x1 - w13 * y1 - w23 * x2
        forces = _InPlane(x1=force_x1, y1=force_y1, x2=force_x2, y2=force_y2)
        return in_form_of(v, _in_space(forces, jnp.zeros(()), jnp.zeros(())))

    @computed_once
    def _quaternions(self, h1: Scalar, h2: Scalar) -> tuple[_Quaternion, _Quaternion]:
        """Those of L and of R."""
        w01, w02, w03, w12, w13, w23 = self._elements()
        left = _Quaternion(i=h1 * w01 + h2 * w23, j=w02 - w13, k=w03 + w12)
        right = _Quaternion(i=h1 * w01 - h2 * w23, j=w02 + w13, k=w03 - w12)
        return left, right

    def _apply_function(
        self, coefficients_of: Callable[[Scalar, Scalar], Coefficients], h: Duration, vectors: tuple
    ) -> Vectors:
        """With F = f(hW): F v for one of `vectors`, F (v2 + F v1) for two, and so on.

        `coefficients_of(alpha, beta)` describes f. Along z, where W is zero, f is 1.
        """
        h1 = 0.5 * h / self.masses[0]
        h2 = 0.5 * h / self.masses[1]
        left, right = self._quaternions(h1, h2)
        alpha = _length_squared(left, h1, h2)
        beta = _length_squared(right, h1, h2)
        c = coefficients_of(alpha, beta)

        def function_times(v: _InPlane) -> _InPlane:
            """(c.identity + c.right R) v + L (c.left + c.both R) v, which takes two products."""
            right_v = materialize(_multiply(right, _FROM_RIGHT, h1, h2, v))
            inner = jax.tree.map(lambda v, rv: c.left * v + c.both * rv, v, right_v)
            left_terms = _multiply(left, _FROM_LEFT, h1, h2, inner)
            return jax.tree.map(
                lambda v, rv, rest: c.identity * v + c.right * rv + rest, v, right_v, left_terms
            )

        first, *later = vectors
        in_plane = function_times(materialize(_in_plane(first)))
        for vector in later:
            in_plane = function_times(_sum(in_plane, _in_plane(vector)))
        z1, z2 = _along_field(sum(later, first))
        return in_form_of(first, _in_space(in_plane, z1, z2))

    def exp(self, h: Duration, *vectors: Vectors) -> Vectors:
        return self._apply_function(exp_coefficients, h, vectors)

    def phi1(self, h: Duration, v: Vectors) -> Vectors:
        return self._apply_function(phi1_coefficients, h, (v,))

    def resolvent(self, h: Duration, v: Vectors) -> Vectors:
        return self._apply_function(resolvent_coefficients, h, (v,))
