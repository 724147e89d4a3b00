"""The one loop of kicks and drifts that every kick shares."""

import abc

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxmag.aliases import Field, Forces, Momenta, Scalar
from jaxmag.models.interface import AbstractModel
from jaxmag.propagators.gyration import Gyration, gyration
from jaxmag.propagators.interface import AbstractPropagator
from jaxmag.propagators.snapshot import Snapshot
from jaxmag.xla import recomputed


class AbstractSplitting(AbstractPropagator):
    """Alternates drifts x += b dt p/m with kicks, which solve dp/dt = f + W p at fixed x. Subclasses give `kick`."""

    @abc.abstractmethod
    def kick(self, momenta: Momenta, forces: Forces, w: Gyration, h: Scalar) -> Momenta:
        """Solve dp/dt = f + W p at fixed positions.

        Args:
            momenta: p, shape (N, 3).
            forces: f, shape (N, 3).
            w: W as an operator, with `apply`, `exp`, `phi1`, `resolvent`, `series` and `matrix`.
            h: The length of the kick in time.

        Returns:
            The momenta after the kick.
        """

    def advance(self, model: AbstractModel, state: Snapshot, field: Field, dt: Scalar) -> Snapshot:
        def drifted(state: Snapshot, b: Scalar) -> Snapshot:
            positions = state.positions + state.momenta * (b * dt / model.masses)[:, None]
            return state.replace(positions=positions).evaluated(model, positions, field)

        def kicked(state: Snapshot, a: Scalar) -> Snapshot:
            w = gyration(model, state.evaluation, field)
            return state.replace(momenta=self.kick(state.momenta, state.evaluation.forces, w, a * dt))

        def stage(state: Snapshot, b: Scalar, a: Scalar, moves: Array) -> Snapshot:
            return recomputed(lambda x: kicked(lax.cond(moves, drifted, lambda x, _: x, x, b), a))(state)

        if self.scheme.stages == 1:  # written out, since a loop of two turns doubles the time of Verlet's gradient
            (first, last), (whole,) = jnp.asarray(self.scheme.a), jnp.asarray(self.scheme.b)
            return recomputed(lambda x: kicked(drifted(kicked(x, first), whole), last))(state)
        return self.scheme._each_stage(stage, state)
