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
from jaxmag.models.adapter import as_model, is_adapted
from jaxmag.models.derived.interface import field_source, innermost_parts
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
    """The dipole, magnetic moment, Berry charges, DBOC and more, as far as the model has them.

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
        >>> result = properties(ion, [[0, 0, 0], [1.46, 0, 0]], field=0.1)
        >>> round(float(result.effective_charges.sum()), 8)
        1.0
    """
    adapted = as_model(model)
    vector = as_field(field)
    geometry = as_positions(positions, len(adapted.masses))
    warn_of_angstrom(adapted, geometry, vector)
    point = single_point(model, geometry, vector)
    xp = namespace(adapted, vector, point)

    berry_charges = None
    effective_charges = None
    may_have_field = is_traced(vector) or np.any(np.asarray(vector))
    if point.curvature is not None and may_have_field:
        # Each 3 x 3 block of the curvature is projected on Bt, the matrix of B x.
        n_atoms = len(adapted.masses)
        blocks = xp.asarray(point.curvature).reshape(n_atoms, 3, n_atoms, 3)
        cross_field = xp.cross(np.eye(3), vector)
        berry_charges = -xp.einsum("iajb,ab->ij", blocks, cross_field) / (cross_field**2).sum()
        effective_charges = xp.add(adapted.charges, berry_charges.sum(axis=1))

    dboc = None
    if point.electronic.dboc_traces is not None:
        dboc = 0.5 * xp.divide(point.electronic.dboc_traces, adapted.masses).sum()

    values = {
        "energy": point.energy,
        "forces": point.forces,
        "dipole": point.dipole,
        "magnetic_moment": point.magnetic_moment,
        "berry_charges": berry_charges,
        "effective_charges": effective_charges,
        "dboc": dboc,
        "orbital_energies": point.electronic.orbital_energies,
        "spin_squared": point.electronic.spin_squared,
    }
    return Properties(**on_device(values))


class SinglePoint(NamedTuple):
    """All that a model can tell at one geometry and field. The energy is without the DBOC."""

    energy: Array
    forces: Array
    dipole: Array | None
    magnetic_moment: Real | None
    curvature: Array | None
    electronic: ElectronicProperties
    status: Array


def single_point(model: ModelLike, positions: Positions, field: Field) -> SinglePoint:
    """Evaluate the model with all its properties. A failure raises."""
    adapted = as_model(model)
    if isinstance(adapted, FittedSurface):  # nuclei of infinite mass have no DBOC
        infinite_masses = on_device(np.full(len(positions), np.inf))
        adapted = eqx.tree_at(lambda surface: surface.masses, adapted, infinite_masses)

    is_plain_object = any(map(is_adapted, innermost_parts(adapted)))  # which need not be traceable
    if isinstance(adapted, AbstractAbInitio):
        point = _ab_initio_point(adapted, positions, field)
    elif adapted.differentiable_forces and not is_plain_object:
        point = _compiled_point(adapted, positions, field)
    else:
        point = _evaluated_point(adapted, positions, field)
    raise_at_start(adapted, positions, field, point.status)
    source = field_source(adapted)
    if source is not adapted and point.magnetic_moment is None:  # which that part alone gives
        moment = single_point(source, positions, field).magnetic_moment
        point = point._replace(magnetic_moment=moment)
    return point


def _ab_initio_point(model: AbstractAbInitio, positions: Positions, field: Field) -> SinglePoint:
    """Everything from one solution of the electronic problem. Only the energy is differentiable."""
    solution, status = model._solve(positions, field, None, Work.FIELD_GRADIENT)
    traced = is_traced(solution)
    constants = no_derivative(solution) if traced else solution
    field_gradient = constants.field_gradient if traced else np.asarray(constants.field_gradient)
    return SinglePoint(
        energy=solution.energy,
        forces=constants.forces,
        dipole=constants.dipole,
        magnetic_moment=-field_gradient,
        curvature=constants.curvature,
        electronic=model._electronic(constants),
        status=status,
    )


def _evaluated_point(model: AbstractModel, positions: Positions, field: Field) -> SinglePoint:
    """Everything from `evaluate`, with the magnetic moment -dE/dB by automatic differentiation."""

    def negative_energy(field: Field) -> tuple[Array, Evaluation]:
        evaluation = model.evaluate(positions, field)
        return -evaluation.energy, evaluation

    # A table holds at one strength of the field.
    if model.differentiable_forces and not isinstance(field_source(model), AbstractTable):
        moment, evaluation = jax.grad(negative_energy, has_aux=True)(field)
    else:
        moment = None
        evaluation = model.evaluate(positions, field)
    return SinglePoint(
        energy=evaluation.energy,
        forces=evaluation.forces,
        dipole=model.dipole_at(positions, field, evaluation),
        magnetic_moment=moment,
        curvature=evaluation.curvature,
        electronic=model.electronic_properties(positions, field, evaluation),
        status=evaluation.status,
    )


_compiled_point = quickly_compiled(_evaluated_point)
