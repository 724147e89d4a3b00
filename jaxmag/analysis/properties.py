"""A model's properties at one geometry."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from jaxmag import printing
from jaxmag.aliases import Field, FieldLike, ModelLike, Positions, PositionsLike, Real
from jaxmag.checks import as_field, as_positions, is_traced, namespace, on_device
from jaxmag.compiler.xla import quickly_compiled
from jaxmag.london.calculation import Work
from jaxmag.models.ab_initio.interface import AbstractAbInitio
from jaxmag.models.adapter import as_model
from jaxmag.models.evaluation import Evaluation, no_derivative
from jaxmag.models.fitted.surface import FittedSurface
from jaxmag.models.input_mistakes import raise_at_start, warn_of_angstrom
from jaxmag.models.interface import AbstractModel, ElectronicProperties
from jaxmag.models.tables.interface import AbstractTable


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Properties:
    """What `properties` returns, in atomic units. What a model cannot give is None.

    Attributes:
        energy: The energy without the DBOC, also on a surface that was fitted with it.
        forces: Those of that energy, shape (N, 3).
        dipole: `sum_I Z_I R_I - <sum_i r_i>`, shape (3,). An ion's depends on the origin.
        magnetic_moment: -dE/dB, shape (3,), with the spin's part except at zero field. The unit is
            two Bohr magnetons.
        berry_charges: `Q_IJ = -<Omega_IJ, Bt> / <Bt, Bt>`, shape (N, N), which sum to minus the
            number of electrons. They are not defined at zero field: take a weak one, such as 1e-3.
        effective_charges: `Z_I + sum_J Q_IJ`, the charge with which each atom feels the field in a
            translation.
        dboc: The diagonal Born-Oppenheimer correction, with the model's masses.
        orbital_energies: Shape (n,) for RHF. For UHF (2, n), spin along the field and against it,
            each with its Zeeman energy. The occupied come first. They are NaN for a spin without
            electrons, and for directions left out of a nearly dependent basis.
        spin_squared: `<S^2>`.
    """

    energy: Float[Array, ""]
    forces: Float[Array, "atoms 3"]
    dipole: Float[Array, "3"] | None
    magnetic_moment: Float[Array, "3"] | None
    berry_charges: Float[Array, "atoms atoms"] | None
    effective_charges: Float[Array, " atoms"] | None
    dboc: Float[Array, ""] | None
    orbital_energies: Float[Array, "*spins orbitals"] | None
    spin_squared: Float[Array, ""] | None

    @printing.summary
    def __repr__(self) -> str:
        *batch, atoms, _ = self.forces.shape
        largest_force = np.linalg.norm(np.asarray(self.forces), axis=-1).max(axis=-1)
        rows = {
            "energy": printing.numbers(self.energy, ".10f", "hartree"),
            "largest force": printing.numbers(largest_force, ".3e", "hartree/bohr"),
            "dipole": printing.numbers(self.dipole, ".6f", "e bohr"),
            "magnetic moment": printing.numbers(self.magnetic_moment, ".6f", "hartree/B0"),
            "effective charges": printing.numbers(self.effective_charges, ".6f", "e"),
            "DBOC": printing.numbers(self.dboc, ".6e", "hartree"),
            "orbital energies": printing.numbers(self.orbital_energies, ".6f", "hartree"),
            "<S^2>": printing.numbers(self.spin_squared, ".6f"),
        }
        size = printing.batch_of(batch, "points") + printing.counted(atoms, "atom")
        return printing.block(f"Properties: {size}", rows)


def properties(model: ModelLike, positions: PositionsLike, *, field: FieldLike) -> Properties:
    """The dipole, the magnetic moment, the Berry charges, the DBOC and more, as far as the model
    has them.

    Args:
        model: Any model.
        positions: Shape (N, 3), in bohr.
        field: A 3-vector, or a number meaning along z.

    Returns:
        The `Properties`. A model whose energy is not a function of the field, such as a table made
        at one strength or an ASE calculator, has no magnetic moment.

    Examples:
        >>> import jaxmag as jm
        >>> ion = jm.HartreeFock("He H", "cc-pVDZ", charge=1)
        >>> round(float(properties(ion, [[0, 0, 0], [1.46, 0, 0]], field=0.1).effective_charges.sum()), 8)
        1.0
    """
    checked, vector = as_model(model), as_field(field)
    points, masses = as_positions(positions, len(checked.masses)), checked.masses
    warn_of_angstrom(checked, points, vector)
    found = solved(model, points, vector)

    xp, atoms, charges = namespace(checked, masses, vector, found), len(masses), None
    if found.curvature is not None and (is_traced(vector) or np.any(np.asarray(vector))):
        cross, blocks = (
            xp.cross(np.eye(3), vector),
            xp.asarray(found.curvature).reshape(atoms, 3, atoms, 3),
        )
        charges = -xp.einsum("iajb,ab->ij", blocks, cross) / (cross**2).sum()
    traces, levels, spin_squared = found.electronic
    effective = None if charges is None else xp.add(checked.charges, charges.sum(axis=1))
    dboc = None if traces is None else 0.5 * xp.divide(traces, masses).sum()
    return Properties(*on_device((*found[:4], charges, effective, dboc, levels, spin_squared)))


class _Found(NamedTuple):
    energy: Array
    forces: Array
    dipole: Array | None
    moment: Real | None
    curvature: Array | None
    electronic: ElectronicProperties
    status: Array


def solved(model: ModelLike, positions: Positions, field: Field) -> _Found:
    """All that the model can tell at one point, without the DBOC."""
    if isinstance(checked := as_model(model), FittedSurface):  # nuclei of infinite mass have none
        checked = eqx.tree_at(
            lambda surface: surface.masses, checked, on_device(np.full(len(positions), np.inf))
        )
    if isinstance(checked, AbstractAbInitio):
        found = _in_one_solution(checked, positions, field)
    else:  # a plain object need not be traceable
        compiled = checked.differentiable_forces and isinstance(model, AbstractModel)
        found = (_compiled if compiled else _evaluated)(checked, positions, field)
    raise_at_start(checked, positions, field, found.status)
    return found


def _in_one_solution(model: AbstractAbInitio, positions: Positions, field: Field) -> _Found:
    solution, status = model._solve(positions, field, None, Work.FIELD_GRADIENT)
    traced = is_traced(solution)
    rest = no_derivative(solution) if traced else solution
    moment = -rest.field_gradient if traced else -np.asarray(rest.field_gradient)
    return _Found(
        solution.energy,
        rest.forces,
        rest.dipole,
        moment,
        rest.curvature,
        model._electronic(rest),
        status,
    )


def _evaluated(model: AbstractModel, positions: Positions, field: Field) -> _Found:
    def energy_and_rest(field: Field) -> tuple[Array, Evaluation]:
        return -(result := model.evaluate(positions, field)).energy, result

    if model.differentiable_forces and not isinstance(model, AbstractTable):
        moment, found = jax.grad(energy_and_rest, has_aux=True)(field)
    else:
        moment, found = None, model.evaluate(positions, field)
    dipole, electronic = (
        model.dipole_at(positions, field, found),
        model.electronic_properties(positions, field, found),
    )
    return _Found(
        found.energy, found.forces, dipole, moment, found.curvature, electronic, found.status
    )


_compiled = quickly_compiled(_evaluated)
