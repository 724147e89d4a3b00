"""What the time loop knows of a propagator."""

import abc
import zlib

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxmag import printing
from jaxmag.aliases import (
    Count,
    Field,
    FieldLike,
    Memory,
    ModelLike,
    Positions,
    Scalar,
    ScalarLike,
    Unchecked,
)
from jaxmag.checks import as_array, as_scalar
from jaxmag.models.adapter import as_model, field_for
from jaxmag.models.evaluation import Evaluation
from jaxmag.models.interface import AbstractModel
from jaxmag.models.phase_space import require_plain_velocities
from jaxmag.propagators.schemes import Scheme
from jaxmag.propagators.snapshot import Snapshot, recast
from jaxmag.propagators.state import State, check_atoms
from jaxmag.status import first_failure


def fingerprint(kind: str, stages: int) -> int:
    """A checksum of a propagator's class name and its K that fits an int32. Files hold it."""
    return zlib.crc32(f"{kind} {stages}".encode()) >> 1


def first_evaluation(model: AbstractModel, positions: Positions, field: Field) -> Evaluation:
    """`model.evaluate`, in the form that the steps hand on.

    A loop must carry the same arrays throughout. So the dipole is dropped, unless the model gives
    one at every step.
    """
    evaluation = model.evaluate(positions, field)
    if evaluation.stored_dipole is None:
        return evaluation
    without_dipole = evaluation.with_dipole(None)
    in_a_step = jax.eval_shape(lambda: model.evaluate_from(positions, field, without_dipole))
    return without_dipole if in_a_step.stored_dipole is None else evaluation


def first_state(
    model: AbstractModel, start: State, field: Field, evaluation: Evaluation, extra: Memory
) -> Snapshot:
    """The `Snapshot` at time zero. If the model refuses the start, its momenta are NaN."""
    start_status = model.check_start(start.positions, start.momenta, field)
    status = first_failure(start_status, evaluation.status)
    return Snapshot(
        positions=start.positions,
        momenta=start.momenta + jnp.where(status == 0, 0.0, jnp.nan),
        evaluation=evaluation,
        status=status,
        extra=extra,
        field=field,
        time=jnp.zeros(()),
        drift=jnp.zeros(()),
        energy_scale=jnp.zeros(()),
    )


class AbstractPropagator(eqx.Module):
    """A pure `init` and `step`, for use in any `lax.scan`. A subclass supplies `advance`.

    Attributes:
        scheme: The lengths of the kicks and drifts.
        conserves_energy: False for a thermostat.
    """

    scheme: eqx.AbstractVar[Scheme]

    conserves_energy = True

    def __check_init__(self) -> None:
        if not isinstance(self.scheme, Scheme):
            raise TypeError(
                f"scheme must be a Scheme, such as jaxmag.schemes.VV, got {self.scheme!r:.60}"
            )

    @property
    def evaluations(self) -> int:
        """Model evaluations per step."""
        return self.scheme.stages

    @property
    def fingerprint(self) -> int:
        """A number for its kind and its K, by which a continued run can tell a change of them."""
        return fingerprint(type(self).__name__, self.scheme.stages)

    def _printed_rows(self) -> dict[str, str | None]:
        """The settings, and the coefficients of a scheme that has no name."""
        settings = {
            name: text
            for name, text in printing.members(self).items()
            if name != "scheme" and text != "False"
        }
        if self.scheme._shipped_name():
            return settings
        return self.scheme._printed_rows() | settings

    @printing.summary
    def __repr__(self) -> str:
        scheme = self.scheme._shipped_name() or f"K = {self.scheme.stages}"
        cost = printing.counted(self.evaluations, "force evaluation")
        heading = f"{type(self).__name__}({scheme}): {cost} a step"
        return printing.block(heading, self._printed_rows())

    def init(
        self, model: ModelLike, start: Unchecked[State], field: Unchecked[FieldLike]
    ) -> Snapshot:
        """Evaluate the model at a single start.

        Args:
            model: The model.
            start: Positions and momenta of shape (N, 3). Use `jax.vmap` for a batch.
            field: A 3-vector, or a number meaning along z.

        Returns:
            The state to give `step`, with its clock at zero. Its momenta are NaN unless its
            `.status` is OK.
        """
        model = as_model(model)
        start = State(start.positions, start.momenta)
        field = field_for(model, field)
        check_atoms(model, start.positions)

        extra = self.initial_extra(start)
        model = self._model_at_start(model, extra)
        evaluation = first_evaluation(model, start.positions, field)
        return first_state(model, start, field, evaluation, extra)

    def _model_at_start(self, model: AbstractModel, extra: Memory) -> AbstractModel:
        """The model whose evaluation a step begins with."""
        require_plain_velocities(model, type(self).__name__)
        return model

    def step(
        self,
        model: ModelLike,
        state: Snapshot,
        field: Unchecked[FieldLike],
        dt: Unchecked[ScalarLike],
    ) -> Snapshot:
        """Advance by one step. Unlike `simulate`, this does not look for divergence.

        Args:
            model: The model that was given to `init`.
            state: The result of `init`, or of the last `step`.
            field: The field that was given to `init`.
            dt: The length of the step.

        Returns:
            The state after the step.
        """
        model = as_model(model)
        step_length = as_array("dt", as_scalar("dt", dt))
        after = self.advance(model, state, field_for(model, field), step_length)
        return after.replace(time=state.time + step_length)

    @abc.abstractmethod
    def advance(self, model: AbstractModel, state: Snapshot, field: Field, dt: Scalar) -> Snapshot:
        """`step`, on arguments that are already checked, and leaving the clock alone.

        Args:
            model: The model.
            state: The state before the step. Change it with `state.replace` and `state.evaluated`.
            field: A 3-vector.
            dt: The length of the step.

        Returns:
            The state after the step, with the model's evaluation at its positions.
        """

    def initial_extra(self, start: State) -> Memory:
        """What this propagator carries along beside positions and momenta, at a fresh `start`."""
        return None

    def extra_for_run(self, start: State, number: Count, copy: Count) -> Memory:
        """The `extra` with which run `number` of a batch begins: that of `start`, if it fits.

        `copy` counts from 0 through the runs that share this `start`.
        """
        fresh = self.initial_extra(start)
        kept = recast(start.extra, fresh) if isinstance(start, Snapshot) else None
        return fresh if kept is None else kept

    def bath_energy(self, model: AbstractModel) -> ScalarLike:
        """A generous bound on the energy that a thermostat can give to `model`."""
        return 0.0
