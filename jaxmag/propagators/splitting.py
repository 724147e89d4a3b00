"""The one loop of kicks and drifts that every kick shares."""

import abc

from jax import lax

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
        def kick(state: Snapshot, h: Scalar) -> Snapshot:
            w = gyration(model, state.evaluation, field)
            return state.replace(momenta=self.kick(state.momenta, state.evaluation.forces, w, h))

        def stage(state: Snapshot, lengths: tuple[Scalar, Scalar]) -> tuple[Snapshot, None]:
            drift, h = lengths
            positions = state.positions + state.momenta * (drift / model.masses)[:, None]
            return kick(state.replace(positions=positions).evaluated(model, positions, field), h), None

        kicks, drifts = dt * self.scheme.a, dt * self.scheme.b
        return lax.scan(stage, kick(state, kicks[0]), (drifts, kicks[1:]))[0]
