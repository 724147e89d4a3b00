"""The default optimiser of `tune`.

A scheme's loss has long, narrow valleys, in which Adam stalls far above their floor. Optax's L-BFGS
follows them, but its line search is not bounded and compiles the simulation a second time.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from jaxmag.aliases import Scalar

Vector = Float[Array, " free"]


class _Anchor(NamedTuple):
    """The last point that lowered the loss."""

    vector: Array
    value: Array
    gradient: Array
    inverse_hessian: Array
    reach: Array  # the longest step to try from here


def bounded_bfgs(max_step: float = 0.1) -> optax.GradientTransformationExtraArgs:
    """BFGS with one evaluation per iteration.

    A step that does not lower the loss is tried again shorter.
    """

    def init(vector: Vector) -> _Anchor:
        unit = 1e-3 * jnp.eye(len(vector))
        return _Anchor(
            vector,
            jnp.full((), jnp.inf, float),
            0.0 * vector,
            unit,
            jnp.full((), max_step / 10, float),
        )

    def update(
        gradient: Vector, anchor: _Anchor, vector: Vector, *, value: Scalar, **_: object
    ) -> tuple[Vector, _Anchor]:
        step, change = vector - anchor.vector, gradient - anchor.gradient
        curvature = step @ change
        transfer = jnp.eye(len(step)) - jnp.outer(step, change) / curvature
        updated = transfer @ anchor.inverse_hessian @ transfer.T + jnp.outer(step, step) / curvature
        # Where the loss curves down, the steps should grow.
        inverse_hessian = jnp.where(curvature > 0.0, updated, 2.0 * anchor.inverse_hessian)

        accepted = _Anchor(
            vector, value, gradient, inverse_hessian, jnp.minimum(2.0 * anchor.reach, max_step)
        )
        rejected = anchor._replace(reach=0.3 * jnp.linalg.norm(step))
        lower = (value < anchor.value) & jnp.isfinite(gradient).all()
        anchor = jax.tree.map(lambda a, b: jnp.where(lower, a, b), accepted, rejected)
        direction = -anchor.inverse_hessian @ anchor.gradient
        shortening = jnp.minimum(1.0, anchor.reach / (jnp.linalg.norm(direction) + 1e-300))
        return anchor.vector + shortening * direction - vector, anchor

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]
