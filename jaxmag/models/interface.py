"""`AbstractModel`, which is all that the rest of the package knows of a model."""

import abc
from typing import TYPE_CHECKING, Generic, NamedTuple, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmag import printing, units
from jaxmag.aliases import (
    Field,
    FieldLike,
    Momenta,
    Positions,
    PositionsLike,
    Scalar,
    Self,
    StatusCode,
    Vector,
)
from jaxmag.checks import is_traced
from jaxmag.chemistry.formulas import formula_of
from jaxmag.chemistry.method_names import method_name_of
from jaxmag.models.evaluation import Evaluation
from jaxmag.status import Status

T = TypeVar("T")

_SAME_CHARGE = 1e-4  # chosen: a table knows its number of electrons to five decimals


class ElectronicProperties(NamedTuple):
    """What only a wave function gives.

    Attributes:
        dboc_traces: sum_a <d_Ia phi|(1 - |phi><phi|)|d_Ia phi> for each atom I.
        orbital_energies: In hartree.
        spin_squared: The expectation value of S^2.
    """

    dboc_traces: Array | None = None
    orbital_energies: Array | None = None
    spin_squared: Array | None = None

    @printing.summary
    def __repr__(self) -> str:
        rows = {
            "DBOC traces": printing.numbers(self.dboc_traces, ".6g", "per bohr^2"),
            "orbital energies": printing.numbers(self.orbital_energies, ".6f", "hartree"),
            "<S^2>": printing.numbers(self.spin_squared, ".6f"),
        }
        is_empty = all(member is None for member in self)
        return printing.block(
            "ElectronicProperties: none" if is_empty else "ElectronicProperties", rows
        )


class Default(Generic[T]):
    """A descriptor for the value of a member that a subclass does not set in any way.

    A plain class attribute would become the default of a subclass's dataclass field, and fix the
    order of its fields.
    """

    def __init__(self, value: T) -> None:
        self.value = value

    def __get__(self, instance: object, owner: type | None = None) -> T:
        if instance is None:
            raise AttributeError("a default belongs to instances")
        return self.value


class AbstractModel(eqx.Module):
    """The base of every model. A subclass needs only `masses`, `charges` and `evaluate`.

    Attributes:
        masses: Shape (N,).
        charges: Shape (N,): the charges that feel the Lorentz force.
        geometry: Default positions (N, 3), or None.
        symbols: A tuple of element symbols for files, or None.
        cell: The lattice vectors of a periodic model as rows (3, 3), zero along an open direction;
            or None.
        in_plane: Whether the atoms must stay in a plane normal to z.
        batch_size: How many runs a sweep vectorises at once; None leaves it to the sweep.
        differentiable_forces: False if JAX cannot differentiate the forces.
        energy_is_extra: True if the forces cost much less without the energy. A run then asks for
            it at frames only.
        thread_safe: False if evaluations must take turns, so that runs are not shared among
            devices.
        charge: The molecule's total charge, or None if the model does not know it.
        electrons: How many electrons it has, or None. `charge` is the sum of `charges` less this.
        multiplicity: 2S + 1, or None.
        spin_projection: M_S along the field, or None.
    """

    masses: eqx.AbstractVar[Array]
    charges: eqx.AbstractVar[Array]

    # True if an evaluation is quick, and gives the same bits every time
    _may_repeat_evaluations = False

    if TYPE_CHECKING:
        geometry: Array | None
        symbols: tuple[str, ...] | None
        cell: Array | None
        in_plane: bool
        batch_size: int | None
        differentiable_forces: bool
        energy_is_extra: bool
        thread_safe: bool
        charge: float | None
        electrons: float | None
        multiplicity: int | None
        spin_projection: float | None
    else:
        geometry = symbols = cell = batch_size = Default(None)
        in_plane = energy_is_extra = Default(False)
        differentiable_forces = thread_safe = Default(True)
        charge = electrons = multiplicity = spin_projection = Default(None)

    @abc.abstractmethod
    def evaluate(self, positions: PositionsLike, field: FieldLike) -> Evaluation:
        """Evaluate the model from scratch.

        Args:
            positions: Shape (N, 3), in bohr.
            field: A 3-vector, or a number meaning along z. A run always passes a 3-vector.

        Returns:
            The energy, the forces, and the Berry curvature and the dipole if the model has them.
        """

    def evaluate_from(self, positions: Positions, field: Field, previous: Evaluation) -> Evaluation:
        """`evaluate` along a trajectory. A run calls this at every stage, and when it is continued.

        Args:
            positions: Shape (N, 3).
            field: A 3-vector.
            previous: The evaluation before this one, with its `memory`.

        Returns:
            An evaluation with the shapes of `previous`. It may leave the dipole to `dipole_at`.
        """
        return self.evaluate(positions, field)

    def in_state(self, state: Evaluation) -> Self:
        """This model, bound to an electronic state.

        `evaluate`, and so every call, then continues that state.

        Args:
            state: An evaluation at a nearby geometry and field, such as a run's
                `.final.evaluation`.

        Returns:
            A model of the same kind. One that has no electronic state returns itself.
        """
        return self

    def adopt(self, stored: Evaluation) -> Evaluation | None:
        """Bring an old evaluation into the form that `evaluate_from` takes.

        Args:
            stored: The last evaluation of an earlier run. From a file, its `memory` is a flat tuple
                of arrays.

        Returns:
            The evaluation, or None if this model cannot use it. The default returns it as it is,
            and the run then uses it if its arrays have the right shapes.
        """
        return stored

    def check_start(self, positions: Positions, momenta: Momenta, field: Field) -> StatusCode:
        """Say whether this model holds for a run.

        Args:
            positions: Those of the start, shape (N, 3).
            momenta: Those of the start, shape (N, 3).
            field: A 3-vector.

        Returns:
            A `Status`, as an array.
        """
        return jnp.int32(Status.OK)

    def vary_strength(self, strengths: T) -> T:
        """Let a model that holds at one field strength refuse the derivative by it.

        Args:
            strengths: Traced fields that were given as numbers along z.

        Returns:
            The same values.
        """
        return strengths

    def dipole_at(
        self, positions: Positions, field: Field, evaluation: Evaluation
    ) -> Vector | None:
        """The dipole at a saved frame.

        A model whose dipole is extra work computes it here, and not at every step.

        Args:
            positions: Shape (N, 3).
            field: A 3-vector.
            evaluation: The model's answer at these positions.

        Returns:
            A 3-vector, or None if the model has no dipole. The default is `evaluation.dipole`.
        """
        return evaluation.dipole

    def electronic_properties(
        self, positions: Positions, field: Field, evaluation: Evaluation
    ) -> ElectronicProperties:
        """What `properties` can learn only from a wave function.

        Args:
            positions: Shape (N, 3).
            field: A 3-vector.
            evaluation: The model's answer there, which picks the electronic state.

        Returns:
            The properties; those that the model cannot give are None.
        """
        return ElectronicProperties()

    def pseudomomentum(self, positions: Positions, momenta: Momenta, field: Field) -> Vector:
        """What the exact motion conserves in place of the total momentum.

        By default it is not defined.

        Args:
            positions: Shape (N, 3).
            momenta: Kinetic momenta, shape (N, 3).
            field: A 3-vector.

        Returns:
            A 3-vector.
        """
        raise ValueError(f"{type(self).__name__} does not define a pseudomomentum")

    def angular_momentum(self, positions: Positions, momenta: Momenta, field: Field) -> Scalar:
        """The angular momentum that the exact motion conserves. By default it is not defined.

        Args:
            positions: Shape (N, 3).
            momenta: Kinetic momenta, shape (N, 3).
            field: A 3-vector.

        Returns:
            Its component along the field, about the origin.
        """
        raise ValueError(f"{type(self).__name__} does not define a conserved angular momentum")

    def describe(self) -> str:
        """Name the model's method. Files record it, and a run resumes only with the same words.

        Returns:
            By default, the name of the class.
        """
        return type(self).__name__

    @printing.summary
    def __repr__(self) -> str:
        if not type(self).describe.__module__.startswith("jaxmag."):
            # A user's `describe` may be made of this text, and files keep what it returns.
            return eqx.tree_pformat(self)

        if self.symbols is None:
            masses = printing.numbers(self.masses, ".6g", "electron masses")
        else:
            masses = printing.numbers(self.masses, ".6g", "u", units.amu)
        rows = {"masses": masses, "charges": printing.numbers(self.charges, ".6g", "e")}
        return printing.block(self._printed_heading(), rows | self._printed_rows())

    def _printed_heading(self) -> str:
        """The class, the molecule and the method, as in "HartreeFock: H2O, RHF/STO-3G"."""
        *batch_shape, n_atoms = self.masses.shape
        if self.symbols is None or batch_shape:
            molecule = printing.counted(n_atoms, "atom")
        else:
            molecule = formula_of(self.symbols, self.masses, self.charge, self.geometry)
        class_name = type(self).__name__
        heading = f"{class_name}: {printing.batch_of(batch_shape, 'models')}{molecule}"
        method = method_name_of(self.describe())
        return heading if method == class_name else f"{heading}, {method}"

    def _printed_rows(self) -> dict[str, str | None]:
        """What a model prints below its masses and charges: by default, its other fields."""
        already_printed = ("masses", "charges", "symbols")
        members = printing.members(self)
        return {name: text for name, text in members.items() if name not in already_printed}


class ChargeAndSpin(NamedTuple):
    """What a model states of its electrons, as fits and files keep it."""

    charge: int | float
    multiplicity: int | None = None
    spin_projection: float | None = None


def charge_and_spin(model: AbstractModel) -> ChargeAndSpin | None:
    """The model's total charge and spin, or None unless they agree with its `charges`.

    They are checked because a user's class may have given these names another meaning.
    """
    charge = model.charge
    electrons = model.electrons
    if not (isinstance(charge, int | float) and isinstance(electrons, int | float)):
        return None
    if not electrons > 0:
        return None
    if not is_traced(model.charges):
        nuclear_charge = np.sum(np.asarray(model.charges))
        if abs(nuclear_charge - electrons - charge) > _SAME_CHARGE:
            return None

    if abs(charge - round(charge)) < _SAME_CHARGE:
        charge = round(charge)
    if not isinstance(model.multiplicity, int):
        return ChargeAndSpin(charge)
    if not isinstance(model.spin_projection, int | float):
        return ChargeAndSpin(charge, model.multiplicity)
    return ChargeAndSpin(charge, model.multiplicity, float(model.spin_projection))


def field_direction(field: Float[Array, "*fields 3"]) -> Float[Array, "*fields 3"]:
    """The unit vector along each field, to which M_S and the angular momentum refer.

    A zero field counts as along z.
    """
    is_zero = (field == 0.0).all(axis=-1, keepdims=True)
    field = jnp.where(is_zero, np.array([0.0, 0.0, 1.0]), field)
    return field / jnp.sqrt((field**2).sum(axis=-1, keepdims=True))
