"""The one loop of kicks and drifts that every kick shares."""

import abc

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxmag.aliases import Field, Forces, Momenta, Scalar
from jaxmag.models.interface import AbstractModel
from jaxmag.propagators.gyration import Gyration, gyration
from jaxmag.propagators.interface import AbstractPropagator
from jaxmag.propagators.snapshot import Snapshot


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
        def stage(state: Snapshot, lengths: tuple[Scalar, Scalar, Array]) -> tuple[Snapshot, None]:
            return self.stage(model, state, field, *lengths), None

        drifts = jnp.concatenate([np.zeros(1), self.scheme.b])
        return lax.scan(stage, state, (dt * drifts, dt * self.scheme.a, np.arange(len(drifts)) > 0))[0]

    def stage(
        self, model: AbstractModel, state: Snapshot, field: Field, drift: Scalar, kick: Scalar, moves: Array
    ) -> Snapshot:
        """`state` after a `drift`, an evaluation of `model` in `field` and a `kick`. Without `moves` it only kicks."""

        def drifted(state: Snapshot) -> Snapshot:
            positions = state.positions + state.momenta * (drift / model.masses)[:, None]
            return state.replace(positions=positions).evaluated(model, positions, field)

        state = lax.cond(moves, drifted, lambda state: state, state)
        w = gyration(model, state.evaluation, field)
        return state.replace(momenta=self.kick(state.momenta, state.evaluation.forces, w, kick))
