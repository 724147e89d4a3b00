"""One model without a field, plus the field's effect from another."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from jaxmag.aliases import (
    Field,
    FieldLike,
    ModelLike,
    Momenta,
    Positions,
    PositionsLike,
    Self,
    StatusCode,
    Vector,
)
from jaxmag.checks import as_positions, is_traced, namespace, on_device
from jaxmag.compiler.xla import quickly_compiled
from jaxmag.models.ab_initio.interface import AbstractAbInitio
from jaxmag.models.adapter import as_model, field_for
from jaxmag.models.derived.interface import AbstractDerivedModel, field_source, with_other_masses
from jaxmag.models.derived.matching import matched
from jaxmag.models.evaluation import Evaluation
from jaxmag.models.fitted.surface import FittedSurface
from jaxmag.models.functions import Model
from jaxmag.models.interface import AbstractModel, ElectronicProperties
from jaxmag.models.names import method_name
from jaxmag.status import first_failure

T = TypeVar("T")


class _Term(NamedTuple):
    """One of the three terms of a composite: a model, and the field at which it is asked."""

    model: AbstractModel
    field: Field

    @property
    def is_stateless(self) -> bool:
        """Whether the model needs nothing of its previous evaluation but the status."""
        return self.model._may_repeat_evaluations or type(self.model) is Model


class _Memory(NamedTuple):
    """The last evaluation of each term, or None for one that is stateless."""

    field_free: Evaluation | None
    in_field: Evaluation | None
    reference: Evaluation | None  # the second model at zero field


class Composite(AbstractDerivedModel):
    """A model without a field, plus what the field changes in another.

        E(R, B) = E_first(R, 0) + E_second(R, B) - E_second(R, 0)

    The forces and the dipole are summed likewise. If only one part has a dipole, that one is taken.
    The Berry curvature, the masses and the charges are the second part's. A DBOC in the second part
    cancels at zero field, so it never adds to one in the first.

    It holds where both parts do, and is differentiable where both are. Each evaluation asks the
    second part twice, so fit an ab initio one first if many are needed.

    Args:
        field_free: Any model that holds at zero field: a curve from `read_curve`, a better method,
            or an `ASEModel`.
        in_field: A model of the same atoms, charge and multiplicity, which holds at zero field too.

    Examples:
        >>> import jaxmag as jm
        >>> model = Composite(jm.load_surface("HeH+-wide"), jm.load_surface("HeH+"))
        >>> model.symbols
        ('He', 'H')
    """

    field_free: AbstractModel
    in_field: AbstractModel

    def __init__(self, field_free: ModelLike, in_field: ModelLike) -> None:
        self.in_field = as_model(in_field)
        self.field_free = matched(as_model(field_free), self.in_field)
        self._take_over(_default_geometry(self.field_free, self.in_field))

    @property
    def parts(self) -> tuple[AbstractModel, ...]:
        """The model without a field, and the one with it."""
        return self.field_free, self.in_field

    def describe(self) -> str:
        return f"composite of {{{self.field_free.describe()}}} and {{{self.in_field.describe()}}}"

    def _printed_heading(self) -> str:
        return super()._printed_heading().partition(f", {method_name(self)}")[0]

    def _printed_rows(self) -> dict[str, str | None]:
        return {
            "without a field": method_name(self.field_free),
            "the field's effect": method_name(self.in_field),
        }

    def _terms(self, field: Field) -> tuple[_Term, _Term, _Term]:
        """In the order of `_Memory`."""
        field_free = self.field_free
        if isinstance(field_source(field_free), FittedSurface):  # whose DBOC needs these masses
            field_free = with_other_masses(field_free, self.masses)
        no_field = on_device(np.zeros(3))
        return (
            _Term(field_free, no_field),
            _Term(self.in_field, field),
            _Term(self.in_field, no_field),
        )

    def evaluate(self, positions: PositionsLike, field: FieldLike) -> Evaluation:
        positions = as_positions(positions, len(self.masses))
        terms = self._terms(field_for(self, field))
        evaluations = [term.model.evaluate(positions, term.field) for term in terms]
        dipole = _combined_dipole([evaluation.stored_dipole for evaluation in evaluations])
        return _combined(terms, evaluations).with_dipole(dipole)

    def evaluate_from(self, positions: Positions, field: Field, previous: Evaluation) -> Evaluation:
        terms = self._terms(field)
        evaluations = [
            _quickly(_continued, term, positions, earlier)
            for term, earlier in zip(terms, _of_each_term(terms, previous), strict=True)
        ]
        evaluation = _combined(terms, evaluations)
        if previous.stored_dipole is None:
            return evaluation
        return evaluation.with_dipole(self._dipole(positions, field, evaluation))

    def dipole_at(
        self, positions: Positions, field: Field, evaluation: Evaluation
    ) -> Vector | None:
        if evaluation.stored_dipole is not None:
            return evaluation.dipole
        return evaluation._guarded(self._dipole(positions, field, evaluation))

    def _dipole(self, positions: Positions, field: Field, evaluation: Evaluation) -> Vector | None:
        terms = self._terms(field)
        dipoles = []
        for term, own in zip(terms, _of_each_term(terms, evaluation), strict=True):
            if own.differentiable or own.stored_dipole is None:
                dipoles.append(_quickly(_dipole_of, term, positions, own))
            else:  # reading it would refuse the derivative of the energy too
                dipoles.append(own.stored_dipole)
        return _combined_dipole(dipoles)

    def check_start(self, positions: Positions, momenta: Momenta, field: Field) -> StatusCode:
        statuses = [
            term.model.check_start(positions, momenta, term.field) for term in self._terms(field)
        ]
        return first_failure(*statuses)

    def electronic_properties(
        self, positions: Positions, field: Field, evaluation: Evaluation
    ) -> ElectronicProperties:
        """Those of the second part, with a DBOC only if the energy is sure to lack it."""
        terms = self._terms(field)
        field_free, in_field, reference = (
            term.model.electronic_properties(positions, term.field, own)
            for term, own in zip(terms, _of_each_term(terms, evaluation), strict=True)
        )
        traces = field_free.dboc_traces if isinstance(self.field_free, AbstractAbInitio) else None
        if traces is not None and isinstance(self.in_field, AbstractAbInitio):
            traces = _with_change(traces, in_field.dboc_traces, reference.dboc_traces)
        return in_field._replace(dboc_traces=traces)

    def in_state(self, state: Evaluation) -> Self:
        terms = self._terms(on_device(np.zeros(3)))
        if all(term.is_stateless for term in terms):
            return self
        adopted = self.adopt(state)
        if adopted is None:
            raise ValueError("`state` must be one evaluation of this Composite")
        of_field_free, of_in_field, _ = _of_each_term(terms, adopted)
        bound = (self.field_free.in_state(of_field_free), self.in_field.in_state(of_in_field))
        return eqx.tree_at(lambda model: model.parts, self, bound)

    def adopt(self, stored: Evaluation) -> Evaluation | None:
        if stored.memory is None or isinstance(stored.memory, _Memory):
            return stored
        # From a file, the evaluations of the terms come as one flat tuple of arrays.
        point = jax.ShapeDtypeStruct((len(self.masses), 3), np.float64)
        template = jax.eval_shape(lambda positions: self.evaluate(positions, 0.0).memory, point)
        expected, containers = jax.tree.flatten(template)
        arrays = jax.tree.leaves(stored.memory)
        if [array.shape for array in arrays] != [array.shape for array in expected]:
            return None
        return eqx.tree_at(lambda old: old.memory, stored, jax.tree.unflatten(containers, arrays))


def _default_geometry(field_free: AbstractModel, in_field: AbstractModel) -> Array | None:
    """That of the first part, unless it has none or lies outside the second part's plane."""
    geometry = field_free.geometry
    if geometry is None:
        return in_field.geometry
    if in_field.in_plane and not is_traced(geometry) and np.ptp(np.asarray(geometry)[:, 2]) > 0.0:
        return in_field.geometry
    return geometry


def _of_each_term(terms: tuple[_Term, ...], whole: Evaluation) -> list[Evaluation]:
    """Each term's own evaluation. For a stateless one, that of the `whole` serves."""
    without_dipole = whole.with_dipole(None)
    return [
        without_dipole if term.is_stateless else whole.memory[index]
        for index, term in enumerate(terms)
    ]


def _continued(term: _Term, positions: Positions, previous: Evaluation) -> Evaluation:
    """The term's next evaluation, with a dipole only if `previous` has one, as a loop needs."""
    evaluation = term.model.evaluate_from(positions, term.field, previous)
    if previous.stored_dipole is None:
        return evaluation.with_dipole(None)
    if evaluation.stored_dipole is None:
        return evaluation.with_dipole(term.model.dipole_at(positions, term.field, evaluation))
    return evaluation


def _dipole_of(term: _Term, positions: Positions, evaluation: Evaluation) -> Vector | None:
    return term.model.dipole_at(positions, term.field, evaluation)


_COMPILED: dict[Callable, Callable] = {
    step: quickly_compiled(step) for step in (_continued, _dipole_of)
}


def _quickly(
    step: Callable[[_Term, Positions, Evaluation], T],
    term: _Term,
    positions: Positions,
    evaluation: Evaluation,
) -> T:
    """One of those two steps. Beside an outside program, a surface would else run uncompiled."""
    if term.is_stateless and not is_traced((term, positions, evaluation)):
        return _COMPILED[step](term, positions, evaluation)
    return step(term, positions, evaluation)


def _with_change(field_free: Array, in_field: Array | None, reference: Array | None) -> Array:
    """The first value plus the field's effect, which is formed first so that it is 0 at B = 0."""
    if in_field is None or reference is None:
        return field_free
    xp = namespace(field_free, in_field, reference)
    return on_device(xp.asarray(xp.add(field_free, xp.subtract(in_field, reference))))


def _combined(terms: tuple[_Term, ...], evaluations: list[Evaluation]) -> Evaluation:
    """The composite's evaluation, without its dipole."""
    in_field = evaluations[1]
    statuses = [evaluation.status for evaluation in evaluations]
    kept = [
        None if term.is_stateless else evaluation
        for term, evaluation in zip(terms, evaluations, strict=True)
    ]
    is_stateless = all(term.is_stateless for term in terms)
    energy = _with_change(*(evaluation.energy for evaluation in evaluations))
    forces = _with_change(*(evaluation.stored_forces for evaluation in evaluations))
    return Evaluation(
        energy=energy,
        forces=forces,
        curvature=in_field.stored_curvature,
        status=first_failure(*statuses),
        memory=None if is_stateless else _Memory(*kept),
        differentiable=all(evaluation.differentiable for evaluation in evaluations),
    )


def _combined_dipole(dipoles: list[Array | None]) -> Array | None:
    field_free, in_field, reference = dipoles
    return in_field if field_free is None else _with_change(field_free, in_field, reference)
