"""What all surfaces share: fast, differentiable models that hold within the range of their samples."""

import abc
import warnings

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmag.aliases import (
    Field,
    FieldLike,
    Numbers,
    Positions,
    PositionsLike,
    Scalar,
    Self,
    StatusCode,
    Unchecked,
    Vector,
)
from jaxmag.checks import as_array, as_field, as_particles, as_positions, is_traced, require_double
from jaxmag.chemistry.elements import atom
from jaxmag.chemistry.isotopologues import place_isotopes
from jaxmag.compiler.xla import computed_once, quickly_compiled
from jaxmag.models.adapter import field_for
from jaxmag.models.evaluation import Evaluation
from jaxmag.models.input_mistakes import raise_at_start
from jaxmag.models.interface import AbstractModel, field_direction
from jaxmag.status import Status

_LIGHTEST = 200.0  # electron masses; muonium has 208


@computed_once
def nan_unless_ok(values: Array, status: StatusCode) -> Array:
    return values + jnp.where(status == 0, 0.0, jnp.nan)


axis_of = computed_once(field_direction)


class AbstractSurface(AbstractModel):
    """The base of tabulated and fitted surfaces.

    Attributes:
        masses: Shape (N,).
        charges: Shape (N,).
        geometry: The minimum, shape (N, 3).
        symbols: The elements, or None.
    """

    masses: Array
    charges: Array
    geometry: Array
    symbols: tuple[str, ...] | None = eqx.field(static=True)

    _may_repeat_evaluations = True

    @abc.abstractmethod
    def _evaluate(self, positions: Positions, field: Field, status: StatusCode) -> Evaluation:
        """The evaluation without its dipole, which is NaN unless `status` is OK and the shape was
        sampled.
        """

    @abc.abstractmethod
    def _dipole(self, positions: Positions, field: Field, status: StatusCode) -> Vector | None:
        """The dipole, NaN in the same cases, or None if the samples had none."""

    @abc.abstractmethod
    def at_any_field(self) -> Self:
        """This surface with the paper's approximation: its energy and charges serve at every field
        strength.
        """

    def _pseudomomentum(self, positions: Positions, momenta: Positions, field: Field) -> Vector:
        return super().pseudomomentum(positions, momenta, field)

    def _angular_momentum(self, positions: Positions, momenta: Positions, field: Field) -> Scalar:
        return super().angular_momentum(positions, momenta, field)

    def evaluate(self, positions: PositionsLike, field: FieldLike) -> Evaluation:
        require_double(self.masses)
        where = as_positions(positions, len(self.masses)), field_for(self, field)
        raise_at_start(self, *where, (result := _first_evaluation(self, *where)).status)
        return result

    def evaluate_from(self, positions: Positions, field: Field, previous: Evaluation) -> Evaluation:
        if previous.dipole is not None:
            return _first_evaluation(self, positions, field)
        # along a run, what held at the start still holds
        return self._evaluate(positions, field, jnp.int32(Status.OK))

    def dipole_at(
        self, positions: Positions, field: Field, evaluation: Evaluation
    ) -> Vector | None:
        return self._dipole(positions, field, evaluation.status)

    def pseudomomentum(
        self, positions: PositionsLike, momenta: PositionsLike, field: FieldLike
    ) -> Vector:
        return eqx.filter_jit(type(self)._pseudomomentum)(
            self, *self._checked(positions, momenta, field)
        )

    def angular_momentum(
        self, positions: PositionsLike, momenta: PositionsLike, field: FieldLike
    ) -> Scalar:
        return eqx.filter_jit(type(self)._angular_momentum)(
            self, *self._checked(positions, momenta, field)
        )

    def _checked(
        self, positions: PositionsLike, momenta: PositionsLike, field: FieldLike
    ) -> tuple[Array, ...]:
        where, moving = as_positions(positions, len(self.masses)), as_array("momenta", momenta)
        if moving.shape != where.shape:
            raise ValueError(
                f"momenta must have the shape of positions, {where.shape}, got {moving.shape}"
            )
        require_double(self.masses)
        return where, moving, as_field(field)

    def with_masses(self, masses: Unchecked[Numbers | str]) -> Self:
        """An isotopologue, without new points. A DBOC in the surface is rescaled.

        Args:
            masses: For each atom, a mass in atomic units (electron masses) or an isotope such as
                "D" or "18O". Isotopes may come in any order, and leave out elements, where that
                allows only one molecule.

        Returns:
            A surface of the same kind.

        Examples:
            >>> import jaxmag as jm
            >>> np.round(np.asarray(jm.heh_plus().with_masses(["3He", "D"]).masses) / jm.units.amu, 3).tolist()
            [3.016, 2.014]
        """
        given = masses.replace(",", " ").split() if isinstance(masses, str) else masses
        if isinstance(given, np.ndarray) and given.dtype.kind == "U":
            given = given.tolist()
        all_named = (
            isinstance(given, list | tuple) and given and all(isinstance(one, str) for one in given)
        )
        if all_named and self.symbols is not None:
            geometry = None if is_traced(self.geometry) else np.asarray(self.geometry)
            placed = place_isotopes(given, self.symbols, geometry)  # type: ignore[arg-type]
            given = [placed[k] if k in placed else self.masses[k] for k in range(len(self.masses))]
        if isinstance(given, list | tuple) and len(given) == len(self.masses):
            given = [
                self._isotope(k, one) if isinstance(one, str) else one
                for k, one in enumerate(given)
            ]
        elif isinstance(given, list | tuple) or np.shape(given) != self.masses.shape:  # type: ignore[arg-type]
            raise ValueError(
                f"give one mass or isotope for each of the {len(self.masses)} atoms, got {masses!r:.60}"
            )
        new = as_particles(given, self.charges)[0]
        if self.symbols is not None and not is_traced(new) and np.min(np.asarray(new)) < _LIGHTEST:
            warnings.warn(
                "these masses are taken in electron masses: multiply masses in u by units.amu",
                stacklevel=2,
            )
        return eqx.tree_at(lambda surface: surface.masses, self, new)

    def _isotope(self, index: int, name: str) -> float:
        found = atom(name)
        if self.symbols is not None and found.symbol != self.symbols[index]:
            raise ValueError(
                f"atom {index} is {self.symbols[index]}, and {name!r} is no isotope of it. "
                f"The atoms are {' '.join(self.symbols)}, in this order"
            )
        return found.mass


@quickly_compiled
def _first_evaluation(surface: AbstractSurface, positions: Positions, field: Field) -> Evaluation:
    found = surface._evaluate(
        positions, field, surface.check_start(positions, jnp.zeros_like(positions), field)
    )
    dipole = surface._dipole(positions, field, found.status)
    return Evaluation(
        found.energy, found.forces, found.stored_curvature, found.status, dipole=dipole
    )
