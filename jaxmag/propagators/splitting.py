"""The one loop of kicks and drifts that every kick shares."""

import abc

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxmag.aliases import Field, Forces, Momenta, Scalar
from jaxmag.compiler.xla import checkpointed
from jaxmag.components import loop_form, put_together
from jaxmag.models.interface import AbstractModel
from jaxmag.propagators.gyration import Gyration, gyration
from jaxmag.propagators.interface import AbstractPropagator
from jaxmag.propagators.schemes import PaddedScheme
from jaxmag.propagators.snapshot import Snapshot


class AbstractSplitting(AbstractPropagator):
    """Alternates drifts x += b dt p/m with kicks, which solve dp/dt = f + W p at fixed x.

    Subclasses give `kick`.
    """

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
        # A subclass may bring a kick of its own, so it does not inherit the promise to take
        # `Components`.
        carried = loop_form(state.evaluation._is_planar and "_takes_components" in vars(type(self)))

        def drifted(state: Snapshot, b: Scalar) -> Snapshot:
            positions = state.positions + state.momenta * (b * dt / model.masses)[:, None]
            return state.replace(positions=positions).evaluated(model, positions, field)

        def kicked(state: Snapshot, a: Scalar) -> Snapshot:
            w = gyration(model, state.evaluation, field)
            return state.replace(momenta=self.kick(state.momenta, state._forces, w, a * dt))

        # No drift leads to the first kick, so it can keep the evaluation of the step before. But in
        # reverse mode that branch costs more than evaluating a surface once more.
        always_evaluates = model._may_repeat_evaluations and not isinstance(
            self.scheme, PaddedScheme
        )

        def stage(state: Snapshot, b: Scalar, a: Scalar, moves: Array) -> Snapshot:
            if always_evaluates:
                return kicked(drifted(state, b), a)
            return kicked(lax.cond(moves, drifted, lambda same, _: same, state, b), a)

        def verlet_step(state: Snapshot) -> Snapshot:
            """Written out, since a loop of two turns doubles the time of its gradient."""
            first, last = jnp.asarray(self.scheme.a)
            (whole,) = jnp.asarray(self.scheme.b)
            return kicked(drifted(kicked(state, first), whole), last)

        if self.scheme.stages == 1:
            return put_together(checkpointed(verlet_step)(carried(state)))
        return put_together(self.scheme._each_stage(checkpointed(stage), carried(state)))
