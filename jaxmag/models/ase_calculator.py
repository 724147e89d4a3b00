"""Any ASE calculator as a model."""

import threading
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from jaxmag import units
from jaxmag.checks import as_array, as_particles, as_positions
from jaxmag.models.interface import AbstractModel, Evaluation


class _Calculation:
    """A private copy of the atoms, shared by the runs of a sweep one at a time."""

    def __init__(self, atoms: Any) -> None:
        self.atoms, self.lock = atoms.copy(), threading.Lock()
        self.atoms.calc = atoms.calc

    def __call__(self, bits: Any) -> np.ndarray:
        positions = np.ascontiguousarray(bits).view(np.float64).reshape(-1, 3)
        result = np.full(1 + positions.size, np.nan)
        if np.isfinite(positions).all():  # a failed run must not reach the calculator
            with self.lock:
                self.atoms.positions = positions / units.angstrom
                result[1:] = self.atoms.get_forces().ravel() * (units.eV / units.angstrom)
                result[0] = self.atoms.get_potential_energy() * units.eV
        return result.view(np.uint32).reshape(-1, 2)


class ASEModel(AbstractModel):
    """The energy and forces of `atoms.calc`, through a callback, with the effective `charges` that feel the field.

    The masses, cell and default geometry are those of `atoms`. A run with this model cannot be differentiated.
    """

    masses: Array
    charges: Array
    geometry: Array
    symbols: tuple[str, ...] = eqx.field(static=True)
    calculation: _Calculation = eqx.field(static=True)

    differentiable_forces = False
    batch_size = 1

    def __init__(self, atoms: Any, charges: Any) -> None:
        if getattr(atoms, "calc", None) is None:
            raise ValueError("atoms must be an ase.Atoms with a calculator: set atoms.calc")
        if atoms.constraints:
            raise ValueError("constraints are not supported: remove them with `del atoms.constraints`")
        self.masses, self.charges = as_particles(atoms.get_masses() * units.amu, charges)
        self.geometry = as_array("positions", atoms.positions * units.angstrom)
        self.symbols, self.calculation = tuple(atoms.get_chemical_symbols()), _Calculation(atoms)

    def evaluate(self, positions: Any, field: Any) -> Evaluation:
        positions = _no_derivative(as_positions(positions, len(self.masses)))
        # The numbers cross as raw bits: a callback's thread may not be in 64-bit mode, and would round them.
        bits = jax.lax.bitcast_convert_type(positions, np.uint32)
        shape = jax.ShapeDtypeStruct((1 + positions.size, 2), np.uint32)
        result = jax.pure_callback(self.calculation, shape, bits, vmap_method="sequential")
        result = jax.lax.bitcast_convert_type(result, np.float64)
        return Evaluation(result[0], result[1:].reshape(-1, 3))


@jax.custom_jvp
def _no_derivative(positions: Array) -> Array:
    return positions


@_no_derivative.defjvp
def _refuse(primals: tuple, tangents: tuple) -> tuple:
    raise NotImplementedError("an ASE calculator cannot be differentiated: write the energy in JAX and use Model")
