"""Functions of an antisymmetric 4x4 matrix X, in closed form.

Read a 4-vector as a quaternion. Then X = L + R, where L multiplies by one imaginary quaternion from
the left, and R by another from the right: the isoclinic decomposition of a rotation in four
dimensions. L and R commute, L^2 = -alpha and R^2 = -beta, where alpha and beta are the squared
lengths of the two quaternions. So every function of X is

    f(X) = c.identity + c.left L + c.right R + c.both L R,

with four `Coefficients` c that depend on alpha and beta alone. This file computes them.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jaxmag.aliases import Scalar
from jaxmag.compiler.xla import any_of, batch_cond, computed_once, differentiated_forwards
from jaxmag.propagators.gyration.interface import inverse_factorials
from jaxmag.propagators.gyration.stumpff import (
    SERIES_LIMIT,
    stumpff_at_any_angle,
    stumpff_by_series,
)

# The series of phi1 serves up to this alpha + beta, where the spectral radius of X^2 is at most 2.
_PHI1_SERIES_LIMIT = 1.0
_PHI1_TERMS = 10  # even and odd each. Derived: the first left out, 2^10 / 21!, is below round-off


class Coefficients(NamedTuple):
    """Those of 1, L, R and L R in a function of X."""

    identity: Array
    left: Array
    right: Array
    both: Array


class _Rotation(NamedTuple):
    """exp(L) = cos + sinc L, as in Euler's formula, with the angle sqrt(alpha). Likewise for R."""

    cos: Array
    sinc: Array


@differentiated_forwards
def _rotations(alpha: Scalar, beta: Scalar) -> tuple[_Rotation, ...]:
    """exp(L) and exp(R). A batch that has only small angles computes no sine."""

    def both_rotations(stumpff: Callable, alpha: Scalar, beta: Scalar) -> tuple[_Rotation, ...]:
        left = stumpff(alpha)
        right = stumpff(beta)
        return _Rotation(cos=left.c0, sinc=left.c1), _Rotation(cos=right.c0, sinc=right.c1)

    is_large = jnp.maximum(alpha, beta) > SERIES_LIMIT
    at_any_angle = partial(both_rotations, stumpff_at_any_angle)
    by_series = partial(both_rotations, stumpff_by_series)
    return batch_cond(is_large, at_any_angle, by_series, alpha, beta)


@computed_once
def exp_coefficients(alpha: Scalar, beta: Scalar) -> Coefficients:
    """exp(X) = exp(L) exp(R)."""
    left, right = _rotations(alpha, beta)
    return Coefficients(
        identity=left.cos * right.cos,
        left=left.sinc * right.cos,
        right=left.cos * right.sinc,
        both=left.sinc * right.sinc,
    )


@computed_once
def resolvent_coefficients(alpha: Scalar, beta: Scalar) -> Coefficients:
    """(1 - X)^-1, as the adjugate over the determinant."""
    total = alpha + beta
    inverse_determinant = 1.0 / (1.0 + 2.0 * total + (alpha - beta) ** 2)
    identity = (1.0 + total) * inverse_determinant
    left = (1.0 + alpha - beta) * inverse_determinant
    right = (1.0 - alpha + beta) * inverse_determinant
    both = 2.0 * inverse_determinant
    return Coefficients(identity=identity, left=left, right=right, both=both)


def _phi1_by_series(alpha: Scalar, beta: Scalar) -> Coefficients:
    """phi1(X) = even(Y) + X odd(Y) for a small X, with two series in Y = X^2.

    Y = 2 L R - (alpha + beta), and so Y^2 = -2 (alpha + beta) Y - (alpha - beta)^2. That reduces
    each step of Horner's rule to two numbers: constant + linear Y.
    """
    total = alpha + beta
    gap_squared = (alpha - beta) ** 2

    @computed_once
    def series_in_y(offset: int) -> tuple[Array, Array]:
        """The coefficients of 1 and of L R in the sum of Y^k / (2k + `offset`)!."""
        highest, next_highest, *lower = inverse_factorials(offset, _PHI1_TERMS, stride=2)[::-1]
        linear = jnp.full_like(total, highest)
        constant = jnp.full_like(total, next_highest)
        for coefficient in lower:
            next_constant = coefficient - gap_squared * linear
            linear = constant - 2.0 * total * linear
            constant = next_constant
        return constant - total * linear, 2.0 * linear

    even_identity, even_both = series_in_y(1)
    odd_identity, odd_both = series_in_y(2)
    # X L R = -beta L - alpha R
    return Coefficients(
        identity=even_identity,
        left=odd_identity - beta * odd_both,
        right=odd_identity - alpha * odd_both,
        both=even_both,
    )


def _squared(c: Coefficients, alpha: Scalar, beta: Scalar) -> Coefficients:
    """f(X)^2 from f(X)."""
    identity = c.identity * c.identity - alpha * c.left * c.left
    identity = identity - beta * c.right * c.right + alpha * beta * c.both * c.both
    left = 2.0 * (c.identity * c.left - beta * c.right * c.both)
    right = 2.0 * (c.identity * c.right - alpha * c.left * c.both)
    both = 2.0 * (c.identity * c.both + c.left * c.right)
    return Coefficients(identity=identity, left=left, right=right, both=both)


def _phi1_of_double(phi1: Coefficients, alpha: Scalar, beta: Scalar) -> Coefficients:
    """phi1(2X) = phi1(X) + X phi1(X)^2 / 2, where `alpha` and `beta` are those of X.

    The result's coefficients belong to 1, 2L, 2R and 4 L R, hence the further divisions.
    """
    square = _squared(phi1, alpha, beta)
    identity = phi1.identity - (alpha * square.left + beta * square.right) / 2
    left = phi1.left / 2 + (square.identity - beta * square.both) / 4
    right = phi1.right / 2 + (square.identity - alpha * square.both) / 4
    both = (phi1.both + (square.left + square.right) / 2) / 4
    return Coefficients(identity=identity, left=left, right=right, both=both)


class _ScaledPhi1(NamedTuple):
    """phi1 of X / 2^s, whose alpha and beta are those of X times `scale` = 4^-s."""

    scale: Array
    phi1: Coefficients


def _scale_for_series(total: Scalar) -> Scalar:
    """The largest 4^-s that brings `total`, which is alpha + beta, within the series' limit."""

    def is_too_large(scale: Scalar) -> Bool[Array, ""]:
        return scale * total > _PHI1_SERIES_LIMIT

    return lax.while_loop(
        lambda scale: any_of(is_too_large(scale)),
        lambda scale: jnp.where(is_too_large(scale), scale / 4.0, scale),
        jnp.ones_like(total),
    )


@differentiated_forwards
def phi1_coefficients(alpha: Scalar, beta: Scalar) -> Coefficients:
    """phi1(X) = (exp(X) - 1) / X by scaling and squaring: the series of X / 2^s, doubled s times.

    A closed form would cancel where an eigenvalue of X is near zero. Each run of a batch has its
    own s, and waits unchanged for the others.
    """

    def any_is_scaled(scaled: _ScaledPhi1) -> Bool[Array, ""]:
        # An infinite X has the scale 0, which no doubling would bring back.
        return any_of((scaled.scale < 1.0) & (scaled.scale > 0.0))

    def double_if_scaled(scaled: _ScaledPhi1) -> _ScaledPhi1:
        is_scaled = scaled.scale < 1.0
        phi1 = _phi1_of_double(scaled.phi1, scaled.scale * alpha, scaled.scale * beta)
        doubled = _ScaledPhi1(scale=4.0 * scaled.scale, phi1=phi1)
        return jax.tree.map(partial(jnp.where, is_scaled), doubled, scaled)

    scale = _scale_for_series(lax.stop_gradient(alpha + beta))
    smallest = _ScaledPhi1(scale=scale, phi1=_phi1_by_series(scale * alpha, scale * beta))
    return lax.while_loop(any_is_scaled, double_if_scaled, smallest).phi1
