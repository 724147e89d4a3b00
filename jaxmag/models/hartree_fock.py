"""Ab initio energies, forces and Berry curvatures: London-orbital Hartree-Fock as a model."""

import functools
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from jaxmag.checks import as_array, as_count, as_field, as_particles, as_positions, as_scalar, is_traced
from jaxmag.london.basis import standard_name
from jaxmag.london.solve import Molecule, Solution, solve
from jaxmag.models.elements import atoms
from jaxmag.models.interface import AbstractModel, Evaluation, no_derivative
from jaxmag.status import Status, first_failure, raise_if_known, unless

_CLOSEST = 0.01  # bohr; nearer atoms count as on top of each other


def _distances(positions: Any) -> Any:
    """Between all atoms, with 1 in place of an atom's distance to itself."""
    return (((positions[:, None] - positions) ** 2).sum(axis=-1) + np.eye(len(positions))) ** 0.5


@functools.partial(jax.jit, static_argnums=(0, 1))
def _solve(molecule: Molecule, vary_field: bool, *arguments: Any) -> tuple[Solution, Array]:
    """The solution, which is NaN unless the status beside it is OK."""

    # A batch runs one by one: each member fills the memory and the core, and takes its own number of iterations.
    @jax.custom_batching.sequential_vmap
    def checked(charges: Array, positions: Array, field: Array, start: tuple) -> tuple[Solution, Array]:
        memory, warm, iterations, earlier = start
        finite = jnp.stack([jnp.isfinite(array).all() for array in (charges, positions, field, memory)]).all()
        apart = _distances(positions).min() >= _CLOSEST
        status = first_failure(earlier, unless(finite, Status.INVALID_INPUT), unless(apart, Status.ATOMS_OVERLAP))

        run = jax.jit(
            lambda: solve(molecule, charges, positions, field, memory, warm, iterations, vary_field=vary_field)
        )
        blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), run.eval_shape())
        solution = lax.cond(status == Status.OK, run, lambda: blank)
        status = first_failure(
            status,
            unless(solution.scf_converged, Status.SCF_NOT_CONVERGED),
            unless(solution.response_converged & solution.precise, Status.RESPONSE_NOT_CONVERGED),
        )
        failed = status != Status.OK
        return jax.tree.map(lambda x: x if x.dtype == bool else jnp.where(failed, jnp.nan, x), solution), status

    return checked(*arguments)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solution(molecule: Molecule, charges: Array, positions: Array, field: Array, start: tuple) -> tuple:
    return _solve(molecule, False, charges, positions, field, start)


def _solution_jvp(molecule: Molecule, primals: tuple, tangents: tuple) -> tuple:
    vary_field = not isinstance(tangents[2], SymbolicZero)
    if is_traced(primals):
        solution, status = _solve(molecule, vary_field, *no_derivative(primals))
    else:
        with jax.core.eval_context():  # as a plain call, which need not be compiled again
            solution, status = _solve(molecule, vary_field, *primals)
    gradients = solution.charge_gradient, solution.gradient, solution.field_gradient
    pairs = zip(gradients, tangents[:3], strict=True)
    change = sum((jnp.sum(g * tangent) for g, tangent in pairs if not isinstance(tangent, SymbolicZero)), jnp.zeros(()))
    result = solution._replace(field_gradient=None), status
    changes, no_change = jax.custom_derivatives.zero_from_primal(result, symbolic_zeros=True)
    # These must depend on the tangents, or JAX would take them for constants and never ask for their refusal.
    unknown = {
        name: jnp.full_like(getattr(solution, name), jnp.nan) * change
        for name in ("gradient", "curvature", "electronic_pseudomomentum")
    }
    return result, (changes._replace(energy=change, **unknown), no_change)


_solution.defjvp(_solution_jvp, symbolic_zeros=True)


def _electrons(protons: int, charge: Any, spin_projection: Any) -> tuple[int, int]:
    """The numbers of electrons with their spin along the field and against it."""
    if is_traced((charge, spin_projection)):
        raise TypeError("charge and spin_projection set the shape of the calculation, so they cannot be traced")
    charge, spin = float(as_scalar("charge", charge)), float(as_scalar("spin_projection", spin_projection))
    if not charge.is_integer():
        raise ValueError(f"charge must be a whole number, got {charge:g}")
    if (count := protons - int(charge)) < 1:
        raise ValueError(f"charge {charge:g} leaves no electrons, as the nuclei hold {protons} protons")
    if not (up := count / 2 + spin).is_integer() or not 0 <= up <= count:
        raise ValueError(
            f"charge {charge:g} and spin_projection {spin:g} do not fit: with {count} electron{'s' * (count > 1)}, "
            f"spin_projection runs from {-count / 2:g} to {count / 2:g} in steps of 1. "
            f"Try {-0.5 if count % 2 else 0}"
        )
    return int(up), count - int(up)


class HartreeFock(AbstractModel):
    """Hartree-Fock with London orbitals, for H = sum (p + A)^2 / 2 + Coulomb + |B| M_S with A = B x r / 2.

    `symbols` name elements or isotopes (`"D"`, `"3He"`), and `basis` a set of basis-set-exchange. `spin_projection`
    is M_S along the field, so negative values lie lowest: 0 gives RHF and any other value UHF. `masses`, in atomic
    units, replace the isotopes' masses. `max_iterations` limits each stage of the SCF.

    The energy has analytic first derivatives in the positions, the field and `.charges`. Others are refused.

    >>> h2 = HartreeFock(["H", "H"], "cc-pVDZ")
    >>> round(float(h2.evaluate([[-0.7, 0.0, 0.0], [0.7, 0.0, 0.0]], 1.0).energy), 8)
    -0.78340705
    """

    masses: Array
    charges: Array
    symbols: tuple[str, ...] = eqx.field(static=True)
    max_iterations: int = eqx.field(static=True)
    _molecule: Molecule = eqx.field(static=True)

    def __init__(
        self,
        symbols: Iterable[str],
        basis: str,
        *,
        charge: int = 0,
        spin_projection: float = 0,
        uncontracted: bool = False,
        masses: Any = None,
        max_iterations: int = 100,
    ) -> None:
        found = atoms(symbols)
        numbers = tuple(atom.number for atom in found)
        if masses is None:
            masses = [atom.mass for atom in found]
        elif (shape := as_array("masses", masses).shape) != (len(found),):
            raise ValueError(f"masses must have shape ({len(found)},), one for each atom, got shape {shape}")
        if not isinstance(uncontracted, bool | np.bool_):
            raise TypeError(f"uncontracted must be True or False, got {uncontracted!r}")
        self.masses, self.charges = as_particles(masses, numbers)
        self.symbols = tuple(atom.symbol for atom in found)
        self.max_iterations = as_count("max_iterations", max_iterations)
        electrons = _electrons(sum(numbers), charge, spin_projection)
        self._molecule = Molecule(numbers, standard_name(basis), bool(uncontracted), *electrons)

    @property
    def basis(self) -> str:
        return self._molecule.basis_name

    @property
    def uncontracted(self) -> bool:
        return self._molecule.uncontracted

    @property
    def charge(self) -> int:
        return sum(self._molecule.numbers) - self._molecule.up - self._molecule.down

    @property
    def spin_projection(self) -> float:
        return (self._molecule.up - self._molecule.down) / 2

    @property
    def differentiable_forces(self) -> bool:
        return False

    def _run(self, positions: Any, field: Any, previous: Evaluation | None) -> tuple[Solution, Array]:
        positions, field = as_positions(positions, len(self.symbols)), as_field(field)
        if not is_traced(positions) and (distances := _distances(np.asarray(positions))).min() < _CLOSEST:
            i, j = np.unravel_index(distances.argmin(), distances.shape)
            raise ValueError(
                f"atoms {i} ({self.symbols[i]}) and {j} ({self.symbols[j]}) are on top of each other: "
                f"{distances[i, j]:.2g} bohr apart, and the least allowed is {_CLOSEST}"
            )
        shape = self._molecule.memory_shape
        earlier: Any
        if previous is None:
            memory, earlier = np.zeros(shape), np.int32(Status.OK)
        elif getattr(previous.memory, "shape", None) == shape:
            memory, earlier = lax.stop_gradient(previous.memory), previous.status
        else:
            raise ValueError("`previous` must be one evaluation of a HartreeFock model with these electrons and basis")
        start = memory, np.bool_(previous is not None), np.int64(self.max_iterations), earlier
        solution, status = _solution(self._molecule, self.charges, positions, field, start)
        if not is_traced(status) and status == Status.SCF_NOT_CONVERGED:
            advice = "" if previous is None else " to the state of `previous`. Take a smaller step, or use `evaluate`"
            raise ValueError(
                f"the SCF did not converge within max_iterations={self.max_iterations}"
                + (advice or ". Allow more, or choose a basis that is less nearly dependent at this geometry")
            )
        if not is_traced(status) and status == Status.RESPONSE_NOT_CONVERGED and not solution.precise:
            raise ValueError(
                f"the field is too strong for the basis {self.basis!r} at this geometry: rounding would spoil the "
                "integrals. Use a weaker field, or a basis without diffuse d and f shells"
            )
        raise_if_known(status)
        return solution, status

    def _evaluation(self, positions: Any, field: Any, previous: Evaluation | None) -> Evaluation:
        solution, status = self._run(positions, field, previous)
        return Evaluation(
            solution.energy, -solution.gradient, solution.curvature, status, solution.memory, differentiable=False
        )

    def evaluate(self, positions: Any, field: Any) -> Evaluation:
        """The lowest stable solution that the first guesses lead to."""
        return self._evaluation(positions, field, None)

    def evaluate_from(self, positions: Any, field: Any, previous: Evaluation) -> Evaluation:
        """The solution that continues the electronic state of `previous`. It fails rather than jump to another."""
        return self._evaluation(positions, field, previous)

    def pseudomomentum(self, positions: Any, momenta: Any, field: Any) -> Array:
        """sum (p + Z B x R) over the nuclei, plus <p - A> over the electrons, in the state that `evaluate` finds."""
        positions, field = as_positions(positions, len(self.symbols)), as_field(field)
        if (momenta := as_array("momenta", momenta)).shape != positions.shape:
            raise ValueError(f"momenta must have the shape of positions, {positions.shape}, got {momenta.shape}")
        electronic = no_derivative(self._run(positions, field, None)[0].electronic_pseudomomentum)
        return momenta.sum(axis=0) + jnp.cross(field, self.charges @ positions) + electronic
