"""One Hartree-Fock calculation, from the geometry to the energy and its derivatives."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxmag.london.basis import Basis, load_basis
from jaxmag.london.coulomb import attraction, coulomb_potentials, repulsion, stored_bytes
from jaxmag.london.derivatives import one_electron_changes, two_electron_changes
from jaxmag.london.fock import Occupation, hamiltonian, join, split
from jaxmag.london.one_electron import one_electron
from jaxmag.london.pairs import expand
from jaxmag.london.products import cross_matrix
from jaxmag.london.response import berry_curvature, differentiate
from jaxmag.london.rounding import rounding_error
from jaxmag.london.scf import converge, remember

MAX_FUNCTIONS = 100
MAX_STORED_BYTES = 4e9
_SUM_RULE = 1e-6
_ROUNDING = 1e-9  # the true error has been up to 100 times the estimate


@dataclasses.dataclass(frozen=True)
class Molecule:
    """All that fixes the shapes of a calculation. Equal molecules share one compilation."""

    numbers: tuple[int, ...]
    basis_name: str
    uncontracted: bool
    up: int  # electrons with their spin along the field
    down: int

    def __post_init__(self) -> None:
        size, name = self.basis.size, f"the {'uncontracted ' * self.uncontracted}basis {self.basis_name!r}"
        if size > MAX_FUNCTIONS:
            raise ValueError(
                f"{name} has {size} functions on this molecule, past the size limit of {MAX_FUNCTIONS}. "
                "Choose a smaller basis"
            )
        if (stored := stored_bytes(self.basis)) > MAX_STORED_BYTES:
            raise ValueError(
                f"{name} needs {stored / 1e9:.1f} GB of integrals for this molecule, past the size limit of "
                f"{MAX_STORED_BYTES / 1e9:g} GB. Choose a smaller basis"
            )
        if (most := max(self.up, self.down)) > size:
            raise ValueError(
                f"this charge and spin_projection give {most} electrons of one spin, but {name} has room for {size}"
            )

    @property
    def basis(self) -> Basis:
        return load_basis(self.basis_name, self.numbers, self.uncontracted)

    @property
    def occupation(self) -> Occupation:
        if self.up == self.down:
            return Occupation((self.up,), self.basis.size, 2)
        return Occupation(tuple(count for count in (self.up, self.down) if count), self.basis.size, 1)

    @property
    def memory_shape(self) -> tuple[int, int, int]:
        return len(self.occupation.counts), self.basis.size, 2 * max(self.up, self.down)


class Solution(NamedTuple):
    """The numbers hold only if the last three are true. `memory` starts the next calculation."""

    energy: Array
    gradient: Array
    charge_gradient: Array
    field_gradient: Array | None
    curvature: Array
    electronic_pseudomomentum: Array
    memory: Array
    precise: Array
    scf_converged: Array
    response_converged: Array


def solve(
    molecule: Molecule,
    charges: Array,
    positions: Array,
    field: Array,
    memory: Array,
    warm: Array,
    iterations: Array,
    *,
    vary_field: bool = False,
) -> Solution:
    """Converge the SCF, from `memory` if `warm`, and differentiate it; with `vary_field`, by the field too."""
    basis, occupation, atoms = molecule.basis, molecule.occupation, len(positions)
    # No result depends on the gauge origin. With it in the molecule, neither does the rounding, nor the memory.
    origin = positions.mean(axis=0)
    positions = positions - origin

    integrals = one_electron(basis, positions, field)
    expansions = expand(basis, positions, field, vary_field=vary_field)
    potentials = coulomb_potentials(basis, expansions, positions)
    sources = jnp.moveaxis(attraction(basis, [expansion.values for expansion in expansions], potentials), -1, 0)
    core = integrals.kinetic - jnp.tensordot(charges, sources[:-1], axes=1)
    system = hamiltonian(integrals.overlap, core, repulsion(basis, expansions, potentials))
    guesses = jnp.stack([core - sources[-1], core])
    point, scf_converged = converge(system, occupation, guesses, join(memory), warm, iterations)
    occupied, weight = point.occupied, occupation.weight

    slopes, changes, solvable = differentiate(
        system,
        occupation,
        point,
        *one_electron_changes(basis, expansions, potentials, integrals, sources[:-1], (charges, positions, field)),
        two_electron_changes(basis, expansions, potentials, occupation, occupied),
    )
    curvature, unique = berry_curvature(basis, integrals, occupation, point, changes[: 3 * atoms])
    electrons, cross = molecule.up + molecule.down, cross_matrix(field)
    defect = jnp.abs(curvature.reshape(atoms, 3, atoms, 3).sum(axis=(0, 2)) - electrons * cross).max()

    separations = positions[:, None] - positions
    inverse = (1.0 - jnp.eye(atoms)) / jnp.sqrt((separations**2).sum(axis=-1) + jnp.eye(atoms))
    nuclear_gradient = -((charges[:, None] * charges * inverse**3)[..., None] * separations).sum(axis=1)
    strength, spin = jnp.linalg.norm(field), 0.5 * (molecule.up - molecule.down)

    # The pseudomomentum p - A generates the moves of a London orbital, up to a constant for each function.
    density = weight * occupied.conj().T @ occupied
    populations = (density * integrals.overlap).real.sum(axis=1)
    pseudomomentum = (density * integrals.moved_overlap).imag.sum(axis=(1, 2))
    pseudomomentum -= cross @ (populations @ (positions + origin)[basis.owners])

    return Solution(
        energy=point.energy + 0.5 * charges @ inverse @ charges + spin * strength,
        gradient=slopes[: 3 * atoms].reshape(atoms, 3) + nuclear_gradient,
        charge_gradient=inverse @ charges - (density * sources[:-1]).real.sum(axis=(1, 2)),
        field_gradient=slopes[-3:] + spin * field / jnp.where(strength > 0.0, strength, 1.0) if vary_field else None,
        curvature=curvature,
        electronic_pseudomomentum=pseudomomentum,
        memory=split(remember(system, occupation, point.orbitals)),
        precise=rounding_error(basis, positions, field, occupied, changes[: 3 * atoms]) < _ROUNDING,
        scf_converged=scf_converged,
        response_converged=solvable[: 3 * atoms].all() & unique & (defect < _SUM_RULE * (1.0 + strength)),
    )
