"""A diatomic with the corrections that `refine` has fitted to measurements."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmag.aliases import (
    Field,
    FieldLike,
    Positions,
    PositionsLike,
    Real,
    Scalar,
    Self,
    Vector,
)
from jaxmag.checks import as_array, as_field, as_positions, namespace
from jaxmag.compiler.xla import quickly_compiled
from jaxmag.models.adapter import field_for
from jaxmag.models.derived.interface import AbstractDerivedModel
from jaxmag.models.evaluation import Evaluation, PlanarCurvature
from jaxmag.models.interface import AbstractModel, ElectronicProperties, field_direction
from jaxmag.models.names import method_name

N_POWERS = 14  # tuned: enough for a well up to near its top
_LEVELLING = 0.4  # tuned: past a limit, the variable goes on for this share of it
_BOND = np.array([-1.0, 1.0])  # the bond is this combination of the two atoms' positions


class Correction(NamedTuple):
    """An energy sum_k c_k z^k for k from 1, which levels off outside the range that lines probe.

    z = 2 (r - centre) / (r + centre) is the variable of Ogilvie and Tipping.

    Attributes:
        centre: A bond length near the minimum, in bohr.
        limits: The z below 0 and above 0 between which the powers are unchanged.
        coefficients: The c_k, in hartree.
    """

    centre: Float[Real, ""]
    limits: Float[Real, "2"]
    coefficients: Float[Real, " powers"]

    def variable(self, lengths: Real) -> Real:
        """z at these bond lengths."""
        return 2.0 * (lengths - self.centre) / (lengths + self.centre)

    def levelled_variable(self, lengths: Real) -> Real:
        """z within the limits. Beyond them it tends to a constant, with six smooth derivatives."""
        xp = namespace(self, lengths)
        z = self.variable(lengths)
        inner, outer = self.limits
        within = xp.where(z < inner, inner, xp.where(z > outer, outer, z))
        room = _LEVELLING * xp.where(z < 0.0, inner, outer)
        excess = (z - within) / room
        return within + room * excess / (1.0 + excess**6) ** (1 / 6)

    def energy(self, lengths: Real) -> Real:
        """The correction at these bond lengths, in hartree."""
        z = self.levelled_variable(lengths)
        total = 0.0 * z
        for power in range(len(self.coefficients), 0, -1):  # Horner's rule
            total = (total + self.coefficients[power - 1]) * z
        return total


class Record(NamedTuple):
    """What a model was refined to.

    Attributes:
        n_lines: The measured lines that were fitted.
        highest_v: Among their levels.
        highest_j: Likewise.
        rms: Their root-mean-square residual, in cm-1.
        g: The measured g factor, or None.
    """

    n_lines: int
    highest_v: int
    highest_j: int
    rms: float
    g: float | None


class RefinedModel(AbstractDerivedModel):
    """A diatomic whose curve and g factor `refine` has corrected.

    The energy gains a function of the bond length alone. The Berry curvature gains that of a charge
    `extra_charge` which moves with the bond vector r, and so the Zeeman energy gains
    -extra_charge B M / 2 mu. The dipole and the pseudomomentum are those of `base`.

    Args:
        base: The model that was refined.
        correction: What is added to its energy.
        extra_charge: In e, or None to leave the curvature alone.
        geometry: The new minimum, shape (2, 3).
        record: What it was refined to, or None while the fit is under way.
    """

    base: AbstractModel
    correction: Correction
    extra_charge: Scalar | None
    record: Record | None = eqx.field(static=True)

    def __init__(
        self,
        base: AbstractModel,
        correction: Correction,
        extra_charge: float | None,
        geometry: PositionsLike,
        record: Record | None = None,
    ) -> None:
        self.base = base
        self.correction = Correction(*(as_array("correction", part) for part in correction))
        self.extra_charge = None if extra_charge is None else as_array("extra_charge", extra_charge)
        self.record = record
        self._take_over(as_positions(geometry, 2))

    @property
    def parts(self) -> tuple[AbstractModel, ...]:
        """The model that was refined, alone."""
        return (self.base,)

    def describe(self) -> str:
        data = []
        if self.record is not None and self.record.n_lines:
            data.append(f"{self.record.n_lines} line{'' if self.record.n_lines == 1 else 's'}")
        if self.record is not None and self.record.g is not None:
            data.append(f"g = {self.record.g:g}")
        return f"refinement of {{{self.base.describe()}}} to {' and '.join(data) or 'lines'}"

    def _printed_rows(self) -> dict[str, str | None]:
        rows: dict[str, str | None] = {"from": method_name(self.base)}
        record = self.record
        if record is not None and record.n_lines:
            rows["lines"] = (
                f"up to v = {record.highest_v} and J = {record.highest_j}, met to "
                f"{record.rms:.2g} cm-1 (RMS)"
            )
        return rows

    def evaluate(self, positions: PositionsLike, field: FieldLike) -> Evaluation:
        positions = as_positions(positions, 2)
        field = field_for(self, field)
        evaluation = self.base.evaluate(positions, field)
        return _corrected(self.correction, self.extra_charge, evaluation, positions, field)

    def evaluate_from(self, positions: Positions, field: Field, previous: Evaluation) -> Evaluation:
        evaluation = self.base.evaluate_from(positions, field, previous)
        return _corrected(self.correction, self.extra_charge, evaluation, positions, field)

    def dipole_at(
        self, positions: Positions, field: Field, evaluation: Evaluation
    ) -> Vector | None:
        return self.base.dipole_at(positions, field, evaluation)

    def electronic_properties(
        self, positions: Positions, field: Field, evaluation: Evaluation
    ) -> ElectronicProperties:
        """Those of `base` without a DBOC, which measured lines have put into the energy."""
        properties = self.base.electronic_properties(positions, field, evaluation)
        return properties._replace(dboc_traces=None)

    def in_state(self, state: Evaluation) -> Self:
        return eqx.tree_at(lambda model: model.base, self, self.base.in_state(state))

    def adopt(self, stored: Evaluation) -> Evaluation | None:
        return self.base.adopt(stored)

    def angular_momentum(
        self, positions: PositionsLike, momenta: PositionsLike, field: FieldLike
    ) -> Scalar:
        """That of `base`, plus the extra charge's |B| |b x r|^2 / 2 with b along the field."""
        of_base = super().angular_momentum(positions, momenta, field)
        if self.extra_charge is None:
            return of_base
        field = as_field(field)
        bond = _BOND @ as_positions(positions, 2)
        vector_potential = jnp.cross(field, bond) / 2
        along_field = jnp.cross(bond, vector_potential) @ field_direction(field)
        return of_base + self.extra_charge * along_field


@quickly_compiled
def _corrected(
    correction: Correction,
    extra_charge: Scalar | None,
    evaluation: Evaluation,
    positions: Positions,
    field: Field,
) -> Evaluation:
    """The base's `evaluation` with both corrections."""

    def extra_energy(positions: Positions) -> Array:
        return jnp.asarray(correction.energy(jnp.linalg.norm(_BOND @ positions)))

    energy, gradient = jax.value_and_grad(extra_energy)(positions)
    curvature = evaluation.stored_curvature
    if extra_charge is not None:
        assert not isinstance(curvature, PlanarCurvature)  # a model in a plane has no levels
        field_cross = jnp.cross(np.eye(3), field)  # Bt, with Bt v = B x v
        extra_curvature = -extra_charge * jnp.kron(np.outer(_BOND, _BOND), field_cross)
        curvature = extra_curvature if curvature is None else curvature + extra_curvature
    return Evaluation(
        energy=evaluation.energy + energy,
        forces=evaluation.stored_forces - gradient,
        curvature=curvature,
        status=evaluation.status,
        memory=evaluation.memory,
        dipole=evaluation.stored_dipole,
        differentiable=evaluation.differentiable,
    )
