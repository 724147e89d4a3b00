"""Any ASE calculator as a model."""

import functools
import threading
from typing import TYPE_CHECKING, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmag import printing, units
from jaxmag.aliases import Field, FieldLike, Numbers, Positions, PositionsLike, Vector
from jaxmag.checks import as_array, as_particles, as_positions, refusing_derivatives
from jaxmag.compiler.callback import on_host
from jaxmag.models.evaluation import Evaluation
from jaxmag.models.interface import AbstractModel

if TYPE_CHECKING:
    from ase import Atoms
else:
    Atoms: TypeAlias = object  # ASE is imported where it is used

_no_derivative = refusing_derivatives(
    "an ASE calculator cannot be differentiated: write the energy in JAX and use Model"
)

# A callback returns one flat array. These are the parts of that of `_Calculation.evaluation`.
_ENERGY = 0
_DIPOLE = slice(1, 4)
_FORCES = slice(4, None)


class _Calculation:
    """A private copy of the atoms, shared by the runs of a sweep one at a time.

    Its methods run on the host, and take and return flat arrays in atomic units.
    """

    def __init__(self, atoms: Atoms) -> None:
        self.atoms = atoms.copy()
        self.atoms.calc = atoms.calc
        self.lock = threading.Lock()
        self.has_free_energy = True  # until it is refused

    def __reduce__(self) -> tuple:
        return _Calculation, (self.atoms,)

    @functools.cached_property
    def has_dipole(self) -> bool:
        """Whether the calculator gives a dipole.

        Calculators list properties that only some of their settings give, so it is tried once.
        """
        from ase.calculators.calculator import BaseCalculator, PropertyNotImplementedError

        if not isinstance(self.atoms.calc, BaseCalculator):
            return False
        if "dipole" not in self.atoms.calc.implemented_properties:
            return False
        with self.lock:
            try:
                return self.atoms.get_dipole_moment() is not None
            except PropertyNotImplementedError:
                return False

    def evaluation(self, positions: np.ndarray) -> np.ndarray:
        """The energy, the dipole and the forces. The dipole is NaN unless it came with them."""
        result = np.full(_FORCES.start + positions.size, np.nan)
        if not np.isfinite(positions).all():  # a failed run must not reach the calculator
            return result
        with self.lock:
            self.atoms.positions = positions.reshape(-1, 3) / units.angstrom
            result[_FORCES] = self.atoms.get_forces().ravel() * (units.eV / units.angstrom)
            result[_ENERGY] = self._energy() * units.eV
            if self.has_dipole and "dipole" in self.atoms.calc.results:
                result[_DIPOLE] = self.atoms.get_dipole_moment() * units.angstrom
        return result

    def dipole(self, dipole_and_positions: np.ndarray) -> np.ndarray:
        """The dipole that is given before the positions, or the calculator's if that one is NaN."""
        given_dipole, positions = np.split(dipole_and_positions, [3])
        if np.isfinite(given_dipole).all() or not np.isfinite(positions).all():
            return given_dipole
        with self.lock:
            self.atoms.positions = positions.reshape(-1, 3) / units.angstrom
            return np.asarray(self.atoms.get_dipole_moment(), float) * units.angstrom

    def _energy(self) -> float:
        """With smearing, the forces are the gradient of `free_energy` and not of `energy`."""
        if self.has_free_energy:
            try:
                return float(self.atoms.get_potential_energy(force_consistent=True))
            except (NotImplementedError, TypeError):  # TypeError if it lacks that keyword
                self.has_free_energy = False
        return float(self.atoms.get_potential_energy())


class ASEModel(AbstractModel):
    """The energy, forces and any dipole of an ASE calculator, through a callback.

    The energy is the calculator's `free_energy` where it has one, since the forces belong to that.
    The calculator does not see the field, and a run with this model cannot be differentiated.

    Args:
        atoms: An `ase.Atoms` with a calculator and no constraints. It gives the masses, the cell
            and `.geometry`.
        charges: The effective charges that feel the Lorentz force, shape (N,).

    Examples:
        >>> from ase import Atoms
        >>> from ase.calculators.emt import EMT
        >>> atoms = Atoms("Cu2", [[0, 0, 0], [2.2, 0, 0]], calculator=EMT())
        >>> dimer = ASEModel(atoms, charges=[0.5, 0.5])
        >>> dimer.symbols
        ('Cu', 'Cu')
    """

    masses: Array
    charges: Array
    geometry: Array
    cell: Array | None
    symbols: tuple[str, ...] = eqx.field(static=True)
    calculation: _Calculation = eqx.field(static=True)

    differentiable_forces = False
    thread_safe = False
    batch_size = 1

    def __init__(self, atoms: Atoms, charges: Numbers) -> None:
        import ase

        if not isinstance(atoms, ase.Atoms) or atoms.calc is None:
            raise ValueError("atoms must be an ase.Atoms with a calculator: set atoms.calc")
        if atoms.constraints:
            raise ValueError(
                "constraints are not supported: remove them with `del atoms.constraints`"
            )
        self.masses, self.charges = as_particles(atoms.get_masses() * units.amu, charges)
        self.geometry = as_array("positions", atoms.positions * units.angstrom)
        cell = atoms.cell.array * atoms.pbc[:, None]  # zero along an open direction
        self.cell = as_array("cell", cell * units.angstrom) if cell.any() else None
        self.symbols = tuple(atoms.get_chemical_symbols())
        self.calculation = _Calculation(atoms)

    def _printed_rows(self) -> dict[str, str | None]:
        return {
            "calculator": type(self.calculation.atoms.calc).__name__,
            "cell": printing.cell_edges(self.cell),
        }

    def evaluate(self, positions: PositionsLike, field: FieldLike) -> Evaluation:
        """The calculator's answer at `positions` (N, 3), whatever the `field`."""
        positions = as_positions(positions, len(self.masses))
        return _evaluate(self.calculation, positions, with_dipole=True)

    def evaluate_from(self, positions: Positions, field: Field, previous: Evaluation) -> Evaluation:
        """`evaluate` at `positions`, but a dipole that is extra work is NaN until `dipole_at`."""
        return _evaluate(self.calculation, positions, with_dipole=False)

    def dipole_at(
        self, positions: Positions, field: Field, evaluation: Evaluation
    ) -> Vector | None:
        """The dipole of `evaluation`, or else the calculator's at `positions`."""
        if evaluation.dipole is None:
            return None
        return _completed_dipole(self.calculation, positions, evaluation.dipole)


@functools.partial(jax.jit, static_argnames=("calculation", "with_dipole"))
def _evaluate(calculation: _Calculation, positions: Positions, with_dipole: bool) -> Evaluation:
    flat_positions = _no_derivative(positions.ravel())
    result = on_host(calculation.evaluation, flat_positions, _FORCES.start + positions.size)
    dipole = result[_DIPOLE] if calculation.has_dipole else None
    if dipole is not None and with_dipole:
        dipole = _completed_dipole(calculation, positions, dipole)
    return Evaluation(result[_ENERGY], result[_FORCES].reshape(-1, 3), dipole=dipole)


def _completed_dipole(calculation: _Calculation, positions: Positions, dipole: Vector) -> Vector:
    """`dipole`, or the calculator's at `positions` if it is NaN."""
    dipole_and_positions = jnp.concatenate([dipole, positions.ravel()])
    return on_host(calculation.dipole, _no_derivative(dipole_and_positions), 3)
