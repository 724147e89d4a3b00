"""The one loop of kicks and drifts that every kick shares."""

import abc

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxmag.aliases import Field, Forces, Momenta, Scalar
from jaxmag.compiler.xla import checkpointed
from jaxmag.components import in_loop_form, put_together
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
        def drifted(state: Snapshot, b: Scalar) -> Snapshot:
            positions = state.positions + state.momenta * (b * dt / model.masses)[:, None]
            return state.replace(positions=positions).evaluated(model, positions, field)

        def kicked(state: Snapshot, a: Scalar) -> Snapshot:
            w = gyration(model, state.evaluation, field)
            return state.replace(momenta=self.kick(state.momenta, state._forces, w, a * dt))

        # No drift leads to the first kick, so it can keep the evaluation of the step before. But in
        # reverse mode that branch costs more than evaluating a surface once more.
        may_be_differentiated = not isinstance(self.scheme, PaddedScheme)
        always_evaluates = model._may_repeat_evaluations and may_be_differentiated

        def stage(state: Snapshot, b: Scalar, a: Scalar, has_drift: Array) -> Snapshot:
            if always_evaluates:
                state = drifted(state, b)
            else:
                state = lax.cond(has_drift, drifted, lambda same, _: same, state, b)
            return kicked(state, a)

        def verlet_step(state: Snapshot) -> Snapshot:
            """K = 1 written out, since a loop of two turns doubles the time of its gradient."""
            first_kick, last_kick = jnp.asarray(self.scheme.a)
            (drift,) = jnp.asarray(self.scheme.b)
            state = kicked(state, first_kick)
            state = drifted(state, drift)
            return kicked(state, last_kick)

        # A class whose kick only adds, scales and applies `w` sets `_takes_components`. A subclass
        # does not inherit that promise, since it may bring a kick of its own.
        takes_components = "_takes_components" in vars(type(self))
        state = in_loop_form(state, state.evaluation._is_planar and takes_components)
        if self.scheme.stages == 1:
            state = checkpointed(verlet_step)(state)
        else:
            state = self.scheme._each_stage(checkpointed(stage), state)
        return put_together(state)
