"""What the ab initio models share: a method of the London-orbital engine, presented as a model."""

from collections.abc import Iterable, Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jaxmag import printing
from jaxmag.aliases import FieldLike, Numbers, PositionsLike, Scalar, Self, Vector
from jaxmag.checks import (
    as_array,
    as_field,
    as_particles,
    as_positions,
    as_scalar,
    is_traced,
    require_double,
)
from jaxmag.chemistry.elements import atoms
from jaxmag.london.calculation import Calculation, Solution, Work
from jaxmag.london.methods import Method
from jaxmag.machine import host_memory
from jaxmag.models.ab_initio.electronic_call import Start, solve
from jaxmag.models.evaluation import Evaluation, no_derivative
from jaxmag.models.interface import AbstractModel, ElectronicProperties, field_direction
from jaxmag.status import Status, raise_if_known


def electron_counts(protons: int, charge: object, spin_projection: object) -> tuple[int, int]:
    """The numbers of electrons with their spin along the field and against it."""
    if is_traced((charge, spin_projection)):
        raise TypeError(
            "charge and spin_projection set the shape of the calculation, so they cannot be traced"
        )
    net_charge = float(as_scalar("charge", charge))
    spin = float(as_scalar("spin_projection", spin_projection))
    if not net_charge.is_integer():
        raise ValueError(f"charge must be a whole number, got {net_charge:g}")

    n_electrons = protons - int(net_charge)
    if n_electrons < 1:
        raise ValueError(
            f"charge {net_charge:g} leaves no electrons, as the nuclei hold {protons} protons"
        )

    highest_spin = n_electrons / 2
    n_up = highest_spin + spin
    if not n_up.is_integer() or not 0 <= n_up <= n_electrons:
        electrons = "electrons" if n_electrons > 1 else "electron"
        suggestion = -0.5 if n_electrons % 2 else 0
        raise ValueError(
            f"charge {net_charge:g} and spin_projection {spin:g} do not fit: with {n_electrons} "
            f"{electrons}, spin_projection runs from {-highest_spin:g} to {highest_spin:g} in "
            f"steps of 1. Try {suggestion}"
        )
    return int(n_up), n_electrons - int(n_up)


def nuclei(
    symbols: Iterable[str], masses: Numbers | None
) -> tuple[tuple[str, ...], tuple[int, ...], Array, Array]:
    """The element symbols, the atomic numbers, the masses and the charges."""
    isotopes = atoms(symbols)
    elements = tuple(isotope.symbol for isotope in isotopes)
    numbers = tuple(isotope.number for isotope in isotopes)
    if masses is None:
        masses = [isotope.mass for isotope in isotopes]
    else:
        shape = as_array("masses", masses).shape
        if shape != (len(isotopes),):
            raise ValueError(
                f"masses must have shape ({len(isotopes)},), one for each atom, got shape {shape}"
            )
    checked_masses, charges = as_particles(masses, numbers)
    return elements, numbers, checked_masses, charges


class AbstractAbInitio(AbstractModel):
    """A model that solves for its electrons at every call.

    Its energy has analytic first derivatives by the positions, the field and `.charges`. Others are
    refused. A subclass sets the fields below.
    """

    masses: Array
    charges: Array
    symbols: tuple[str, ...] = eqx.field(static=True)
    _method: Method = eqx.field(static=True)
    _state: Array | None  # the memory that `evaluate` continues, or None for a cold start

    differentiable_forces = False
    batch_size = 1

    def __check_init__(self) -> None:
        molecule = self._method.molecule
        needed = self._method.peak_bytes
        available = host_memory()
        if available is not None and needed > available:
            remedy = "Choose a smaller basis"
            if molecule.auxiliary is None and molecule.n_electrons > 2:
                remedy = "Pass density_fitting=True, or choose a smaller basis"
            raise ValueError(
                f"{type(self).__name__} in {molecule.basis_in_words} needs about "
                f"{needed / 1e9:.1f} GB for this molecule, and this machine or job has "
                f"{available / 1e9:.1f} GB. {remedy}"
            )

    @property
    def basis(self) -> str:
        """The name of the basis set. A file's is followed by a digest of its numbers."""
        return self._method.molecule.basis_set.name

    @property
    def uncontracted(self) -> bool:
        """Whether each primitive is used on its own."""
        return self._method.molecule.uncontracted

    @property
    def cartesian(self) -> bool:
        """Whether the shells are Cartesian."""
        return self._method.molecule.cartesian

    @property  # type: ignore[misc]
    def electrons(self) -> int:  # type: ignore[override]
        """The number of electrons."""
        return self._method.molecule.n_electrons

    @property  # type: ignore[misc]
    def charge(self) -> int:  # type: ignore[override]
        """The molecule's charge."""
        return sum(self._method.molecule.numbers) - self.electrons

    @property  # type: ignore[misc]
    def spin_projection(self) -> float:  # type: ignore[override]
        """M_S along the field."""
        return self._method.molecule.spin_projection

    def _further_settings(self) -> dict[str, object]:
        """A subclass's own settings, which `describe` names unless they are zero or false."""
        return {}

    def describe(self) -> str:
        settings: dict[str, object] = {
            "basis": self.basis,
            "charge": self.charge,
            "spin_projection": self.spin_projection,
            "uncontracted": self.uncontracted,
        }
        optional = {"cartesian": self.cartesian, **self._further_settings()}
        settings |= {name: value for name, value in optional.items() if value}
        assignments = [f"{name}={value}" for name, value in settings.items()]
        return ", ".join([type(self).__name__, *assignments])

    def _printed_rows(self) -> dict[str, str | None]:
        molecule = self._method.molecule
        return {
            "electrons": f"{self.electrons}, with M_S = {self.spin_projection:g}",
            "basis": printing.counted(molecule.n_ao, "London orbital"),
            "auxiliary basis": None if molecule.auxiliary is None else molecule.auxiliary.name,
            "state": None if self._state is None else "continued from an earlier evaluation",
        }

    def as_begun(self, description: str) -> Self:
        """The model with which to resume work that was begun under `description`.

        It differs from this one only if a default has changed its meaning since.
        """
        return self

    def _adopted(self, name: str, evaluation: object) -> Evaluation:
        """The argument `name` as an evaluation that this model can continue, or else an error."""
        adopted = self.adopt(evaluation) if isinstance(evaluation, Evaluation) else None
        if adopted is None:
            raise ValueError(
                f"`{name}` must be one evaluation of a {type(self).__name__} model with these "
                "electrons and basis"
            )
        return adopted

    def in_state(self, state: Evaluation) -> Self:
        adopted = self._adopted("state", state)
        raise_if_known(adopted.status)
        return eqx.tree_at(
            lambda model: model._state, self, adopted.memory, is_leaf=lambda node: node is None
        )

    def _start(self, previous: Evaluation | None) -> Start:
        """Where a calculation starts: from `previous`, else from the model's state, else cold."""
        if previous is None:
            memory = np.zeros(0) if self._state is None else self._state
            start = Start(memory, np.int32(Status.OK))
        else:
            adopted = self._adopted("previous", previous)
            start = Start(adopted.memory, adopted.status)
        return lax.stop_gradient(start) if is_traced(start) else start

    def _solve(
        self,
        positions: PositionsLike,
        field: FieldLike,
        previous: Evaluation | None,
        work: Work = Work.RESPONSE,
    ) -> tuple[Solution[Array], Array]:
        """The engine's solution and its status."""
        positions = as_positions(positions, len(self.symbols))
        field = as_field(field)
        require_double(self.masses)
        return solve(self._method, work, self.charges, positions, field, self._start(previous))

    def _displaced(
        self, positions: np.ndarray, field: np.ndarray, centre: Evaluation, shifts: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The forces and the dipole after each of some very small `shifts`, in `centre`'s state."""
        calculation = Calculation(
            charges=np.asarray(self.charges),
            positions=positions,
            field=field,
            memory=np.asarray(centre.memory),
            work=Work.GRADIENT,
        )
        solutions = self._method.displaced(calculation, shifts)
        return ((solution["forces"], solution["dipole"]) for solution in solutions)

    def _evaluation(
        self, positions: PositionsLike, field: FieldLike, previous: Evaluation | None
    ) -> Evaluation:
        solution, status = self._solve(positions, field, previous)
        return Evaluation(
            solution.energy,
            solution.forces,
            solution.curvature,
            status,
            solution.memory,
            dipole=solution.dipole,
            differentiable=False,
        )

    def evaluate(self, positions: PositionsLike, field: FieldLike) -> Evaluation:
        """The energy, forces, Berry curvature and dipole.

        The calculation starts cold, or from the state that `in_state` has set.

        Args:
            positions: Shape (N, 3), in bohr.
            field: A 3-vector, or a number meaning along z.

        Returns:
            The evaluation. A failure raises a `ValueError`, or under `jit` or `vmap` gives NaN and
            a status.
        """
        return self._evaluation(positions, field, None)

    def evaluate_from(
        self, positions: PositionsLike, field: FieldLike, previous: Evaluation
    ) -> Evaluation:
        """`evaluate`, for the electronic state that continues an earlier one.

        It fails rather than jump to another state.

        Args:
            positions: Shape (N, 3), in bohr.
            field: A 3-vector, or a number meaning along z.
            previous: An evaluation at a nearby geometry and field.

        Returns:
            The evaluation.
        """
        return self._evaluation(positions, field, previous)

    def energy(
        self, positions: PositionsLike, field: FieldLike, previous: Evaluation | None = None
    ) -> Scalar:
        """The energy alone, without the work on derivatives.

        Under `jit`, `evaluate(...).energy` does the same.

        Args:
            positions: Shape (N, 3), in bohr.
            field: A 3-vector, or a number meaning along z.
            previous: An evaluation whose state to continue; by default that of `evaluate`.

        Returns:
            The energy in hartree. Under `jit` or `vmap` a failure gives NaN.
        """
        solution, _ = self._solve(positions, field, previous, Work.ENERGY)
        return solution.energy

    def _memory_from(self, stored: Array) -> Array | None:
        """A stored memory in today's layout, or None if it is not one of this method."""
        return stored if stored.shape == self._method.memory_shape else None

    def adopt(self, stored: Evaluation) -> Evaluation | None:
        leaves = jax.tree.leaves(stored.memory)
        if len(leaves) != 1 or not eqx.is_array(leaves[0]):
            return None
        memory = self._memory_from(leaves[0])
        if memory is None:
            return None
        return Evaluation(
            stored.energy,
            stored.stored_forces,
            stored.stored_curvature,
            stored.status,
            memory,
            dipole=stored.stored_dipole,
            differentiable=False,
        )

    def electronic_properties(
        self, positions: PositionsLike, field: FieldLike, evaluation: Evaluation
    ) -> ElectronicProperties:
        solution, _ = self._solve(positions, field, evaluation)
        return no_derivative(self._electronic(solution))

    def _electronic(self, solution: Solution[Array]) -> ElectronicProperties:
        orbital_energies = solution.orbital_energies if self._method.has_orbitals else None
        return ElectronicProperties(solution.dboc_traces, orbital_energies, solution.spin_squared)

    def _solve_for_momenta(
        self, positions: PositionsLike, momenta: PositionsLike, field: FieldLike
    ) -> tuple[Array, Array, Array, Solution[Array]]:
        """The checked arguments, and the solution that holds the electrons' momenta."""
        positions = as_positions(positions, len(self.symbols))
        field = as_field(field)
        momenta = as_array("momenta", momenta)
        if momenta.shape != positions.shape:
            raise ValueError(
                f"momenta must have the shape of positions, {positions.shape}, got {momenta.shape}"
            )
        solution, _ = self._solve(positions, field, None)
        return positions, momenta, field, no_derivative(solution)

    def pseudomomentum(
        self, positions: PositionsLike, momenta: PositionsLike, field: FieldLike
    ) -> Vector:
        """The total pseudomomentum, in the state that `evaluate` finds.

        It is sum (p + Z B x R) over the nuclei, plus <p - A> over the electrons.

        Args:
            positions: Shape (N, 3), in bohr.
            momenta: The kinetic momenta, shape (N, 3).
            field: A 3-vector, or a number meaning along z.

        Returns:
            The 3-vector that the exact motion conserves.
        """
        positions, momenta, field, solution = self._solve_for_momenta(positions, momenta, field)
        of_nuclei = momenta.sum(axis=0) + jnp.cross(field, self.charges @ positions)
        return of_nuclei + solution.pseudomomentum

    def angular_momentum(
        self, positions: PositionsLike, momenta: PositionsLike, field: FieldLike
    ) -> Scalar:
        """The canonical angular momentum of nuclei and electrons about the field.

        The electrons are in the state that `evaluate` finds.

        Args:
            positions: Shape (N, 3), in bohr.
            momenta: The kinetic momenta, shape (N, 3).
            field: A 3-vector, or a number meaning along z.

        Returns:
            Its component along the field, or along z at zero field, without the spin.
        """
        positions, momenta, field, solution = self._solve_for_momenta(positions, momenta, field)
        canonical = momenta + 0.5 * self.charges[:, None] * jnp.cross(field, positions)
        of_nuclei = jnp.cross(positions, canonical).sum(axis=0)
        return (of_nuclei + solution.angular_momentum) @ field_direction(field)
