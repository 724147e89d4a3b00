"""What the ab initio models share: a method of the London-orbital engine, behind the interface of a
model.
"""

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
from jaxmag.london.method import Calculation, Method, Solution, Work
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
    net, spin = (
        float(as_scalar("charge", charge)),
        float(as_scalar("spin_projection", spin_projection)),
    )
    if not net.is_integer():
        raise ValueError(f"charge must be a whole number, got {net:g}")
    if (count := protons - int(net)) < 1:
        raise ValueError(
            f"charge {net:g} leaves no electrons, as the nuclei hold {protons} protons"
        )
    if not (up := count / 2 + spin).is_integer() or not 0 <= up <= count:
        raise ValueError(
            f"charge {net:g} and spin_projection {spin:g} do not fit: with {count} electron{'s' * (count > 1)}, "
            f"spin_projection runs from {-count / 2:g} to {count / 2:g} in steps of 1. "
            f"Try {-0.5 if count % 2 else 0}"
        )
    return int(up), count - int(up)


def nuclei(
    symbols: Iterable[str], masses: Numbers | None
) -> tuple[tuple[str, ...], tuple[int, ...], Array, Array]:
    """The element symbols, the atomic numbers, the masses and the charges."""
    found = atoms(symbols)
    numbers = tuple(atom.number for atom in found)
    if masses is None:
        masses = [atom.mass for atom in found]
    elif (shape := as_array("masses", masses).shape) != (len(found),):
        raise ValueError(
            f"masses must have shape ({len(found)},), one for each atom, got shape {shape}"
        )
    return tuple(atom.symbol for atom in found), numbers, *as_particles(masses, numbers)


class AbstractAbInitio(AbstractModel):
    """Its energy has analytic first derivatives by the positions, the field and `.charges`.

    Others are refused.
    """

    masses: Array
    charges: Array
    symbols: tuple[str, ...] = eqx.field(static=True)
    _method: Method = eqx.field(static=True)
    _state: Array | None  # the memory that `evaluate` continues, or None for a cold start

    differentiable_forces = False
    batch_size = 1

    def __check_init__(self) -> None:
        molecule, needed, available = self._method.molecule, self._method.peak_bytes, host_memory()
        if available is not None and needed > available:
            fitting = molecule.auxiliary is None and molecule.up + molecule.down > 2
            raise ValueError(
                f"{type(self).__name__} in {molecule.basis_in_words} needs about {needed / 1e9:.1f} GB for this "
                f"molecule, and this machine or job has {available / 1e9:.1f} GB. "
                f"{'Pass density_fitting=True, or choose' if fitting else 'Choose'} a smaller basis"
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
        """How many there are."""
        return self._method.molecule.up + self._method.molecule.down

    @property  # type: ignore[misc]
    def charge(self) -> int:  # type: ignore[override]
        """The molecule's charge."""
        return sum(self._method.molecule.numbers) - self.electrons

    @property  # type: ignore[misc]
    def spin_projection(self) -> float:  # type: ignore[override]
        """M_S along the field."""
        return (self._method.molecule.up - self._method.molecule.down) / 2

    def _further_settings(self) -> dict[str, object]:
        """Those that `describe` names if they are true."""
        return {}

    def describe(self) -> str:
        always = {
            "basis": self.basis,
            "charge": self.charge,
            "spin_projection": self.spin_projection,
        }
        further = {"cartesian": self.cartesian, **self._further_settings()}
        settings = (
            always
            | {"uncontracted": self.uncontracted}
            | {name: x for name, x in further.items() if x}
        )
        return ", ".join(
            [type(self).__name__, *(f"{name}={value}" for name, value in settings.items())]
        )

    def _printed_rows(self) -> dict[str, str | None]:
        molecule = self._method.molecule
        return {
            "electrons": f"{self.electrons}, with M_S = {self.spin_projection:g}",
            "basis": printing.counted(molecule.size, "London orbital"),
            "auxiliary basis": None if molecule.auxiliary is None else molecule.auxiliary.name,
            "state": None if self._state is None else "continued from an earlier evaluation",
        }

    def as_begun(self, description: str) -> Self:
        """The model for work that was begun under `description`, when a default may have meant
        something else.
        """
        return self

    def _adopted(self, name: str, evaluation: object) -> Evaluation:
        if isinstance(evaluation, Evaluation) and (own := self.adopt(evaluation)) is not None:
            return own
        raise ValueError(
            f"`{name}` must be one evaluation of a {type(self).__name__} model with these electrons and basis"
        )

    def in_state(self, state: Evaluation) -> Self:
        raise_if_known((own := self._adopted("state", state)).status)
        return eqx.tree_at(
            lambda model: model._state, self, own.memory, is_leaf=lambda node: node is None
        )

    def _solve(
        self,
        positions: PositionsLike,
        field: FieldLike,
        previous: Evaluation | None,
        work: Work = Work.RESPONSE,
    ) -> tuple[Solution[Array], Array]:
        positions, field = as_positions(positions, len(self.symbols)), as_field(field)
        require_double(self.masses)
        if previous is None:
            start = Start(np.zeros(0) if self._state is None else self._state, np.int32(Status.OK))
        else:
            start = Start((own := self._adopted("previous", previous)).memory, own.status)
        start = lax.stop_gradient(start) if is_traced(start) else start
        return solve(self._method, work, self.charges, positions, field, start)

    def _displaced(
        self, positions: np.ndarray, field: np.ndarray, centre: Evaluation, shifts: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The forces and the dipole after each of some very small `shifts`, in the state that
        `centre` has.
        """
        calculation = Calculation(
            np.asarray(self.charges), positions, field, np.asarray(centre.memory), Work.GRADIENT
        )
        return (
            (found["forces"], found["dipole"])
            for found in self._method.displaced(calculation, shifts)
        )

    def _evaluation(
        self, positions: PositionsLike, field: FieldLike, previous: Evaluation | None
    ) -> Evaluation:
        solution, status = self._solve(positions, field, previous)
        results = solution.energy, solution.forces, solution.curvature, status, solution.memory
        return Evaluation(*results, dipole=solution.dipole, differentiable=False)

    def evaluate(self, positions: PositionsLike, field: FieldLike) -> Evaluation:
        """The energy, forces, Berry curvature and dipole: from a cold start, or in the state of
        `in_state`.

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
        """`evaluate`, for the electronic state that continues an earlier one. It fails rather than
        jump to another.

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
        """The energy alone, without the work on derivatives. Under `jit`, `evaluate(...).energy`
        does the same.

        Args:
            positions: Shape (N, 3), in bohr.
            field: A 3-vector, or a number meaning along z.
            previous: An evaluation whose state to continue; by default that of `evaluate`.

        Returns:
            The energy in hartree. Under `jit` or `vmap` a failure gives NaN.
        """
        return self._solve(positions, field, previous, Work.ENERGY)[0].energy

    def _memory_from(self, stored: Array) -> Array | None:
        return stored if stored.shape == self._method.memory_shape else None

    def adopt(self, stored: Evaluation) -> Evaluation | None:
        leaves = jax.tree.leaves(stored.memory)
        if (
            len(leaves) != 1
            or not eqx.is_array(leaves[0])
            or (memory := self._memory_from(leaves[0])) is None
        ):
            return None
        results = (
            stored.energy,
            stored.stored_forces,
            stored.stored_curvature,
            stored.status,
            memory,
        )
        return Evaluation(*results, dipole=stored.stored_dipole, differentiable=False)

    def electronic_properties(
        self, positions: PositionsLike, field: FieldLike, evaluation: Evaluation
    ) -> ElectronicProperties:
        return no_derivative(self._electronic(self._solve(positions, field, evaluation)[0]))

    def _electronic(self, solution: Solution[Array]) -> ElectronicProperties:
        levels = solution.orbital_energies if self._method.has_orbitals else None
        return ElectronicProperties(solution.dboc_traces, levels, solution.spin_squared)

    def _canonical(
        self, positions: PositionsLike, momenta: PositionsLike, field: FieldLike
    ) -> tuple[Array, Array, Array, Solution[Array]]:
        positions, field = as_positions(positions, len(self.symbols)), as_field(field)
        if (momenta := as_array("momenta", momenta)).shape != positions.shape:
            raise ValueError(
                f"momenta must have the shape of positions, {positions.shape}, got {momenta.shape}"
            )
        return positions, momenta, field, no_derivative(self._solve(positions, field, None)[0])

    def pseudomomentum(
        self, positions: PositionsLike, momenta: PositionsLike, field: FieldLike
    ) -> Vector:
        """sum (p + Z B x R) over the nuclei, plus <p - A> over the electrons, in the state that
        `evaluate` finds.

        Args:
            positions: Shape (N, 3), in bohr.
            momenta: The kinetic momenta, shape (N, 3).
            field: A 3-vector, or a number meaning along z.

        Returns:
            The 3-vector that the exact motion conserves.
        """
        positions, momenta, field, solution = self._canonical(positions, momenta, field)
        return (
            momenta.sum(axis=0)
            + jnp.cross(field, self.charges @ positions)
            + solution.pseudomomentum
        )

    def angular_momentum(
        self, positions: PositionsLike, momenta: PositionsLike, field: FieldLike
    ) -> Scalar:
        """The canonical angular momentum of nuclei and electrons about the field, in the state that
        `evaluate` finds.

        Args:
            positions: Shape (N, 3), in bohr.
            momenta: The kinetic momenta, shape (N, 3).
            field: A 3-vector, or a number meaning along z.

        Returns:
            Its component along the field, or along z at zero field, without the spin.
        """
        positions, momenta, field, solution = self._canonical(positions, momenta, field)
        canonical = momenta + 0.5 * self.charges[:, None] * jnp.cross(field, positions)
        return (
            jnp.cross(positions, canonical).sum(axis=0) + solution.angular_momentum
        ) @ field_direction(field)
