"""A model's properties at one geometry."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxmag.aliases import FieldLike, ModelLike, PositionsLike
from jaxmag.checks import as_field, as_positions, is_traced
from jaxmag.models.ab_initio import AbstractAbInitio
from jaxmag.models.diatomic_table import AbstractTable
from jaxmag.models.fitted.surface import FittedSurface
from jaxmag.models.functions import as_model
from jaxmag.models.interface import Evaluation
from jaxmag.models.slips import warn_of_angstrom
from jaxmag.status import raise_if_known


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Properties:
    """What `properties` returns, in atomic units. What a model cannot give is None.

    Attributes:
        energy: The energy without the DBOC, also on a surface that was fitted with it.
        forces: Those of that energy, shape (N, 3).
        dipole: `sum_I Z_I R_I - <sum_i r_i>`, shape (3,). An ion's depends on the origin.
        magnetic_moment: -dE/dB, shape (3,), with the spin's part except at zero field. The unit is two Bohr magnetons.
        berry_charges: `Q_IJ = -<Omega_IJ, Bt> / <Bt, Bt>`, shape (N, N), which sum to minus the number of electrons.
            They are not defined at zero field: take a weak one, such as 1e-3.
        effective_charges: `Z_I + sum_J Q_IJ`, the charge with which each atom feels the field in a translation.
        dboc: The diagonal Born-Oppenheimer correction, with the model's masses.
        orbital_energies: Shape (n,) for RHF. For UHF (2, n), spin along the field and against it, each with its Zeeman
            energy. The occupied come first. They are NaN for a spin without electrons, and for directions left out of
            a nearly dependent basis.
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


def properties(model: ModelLike, positions: PositionsLike, *, field: FieldLike) -> Properties:
    """The dipole, the magnetic moment, the Berry charges, the DBOC and more, as far as the model has them.

    Args:
        model: Any model.
        positions: Shape (N, 3), in bohr.
        field: A 3-vector, or a number meaning along z.

    Returns:
        The `Properties`. A model whose energy is not a function of the field, such as a table made at one strength or
        an ASE calculator, has no magnetic moment.

    Examples:
        >>> import jaxmag as jm
        >>> ion = jm.HartreeFock("He H", "cc-pVDZ", charge=1)
        >>> round(float(properties(ion, [[0, 0, 0], [1.46, 0, 0]], field=0.1).effective_charges.sum()), 8)
        1.0
    """
    checked, vector = as_model(model), as_field(field)
    points, atoms = as_positions(positions, len(checked.masses)), len(checked.masses)

    warn_of_angstrom(checked, points, vector)
    masses = checked.masses
    if isinstance(checked, FittedSurface):  # nuclei of infinite mass have no DBOC
        checked = eqx.tree_at(lambda surface: surface.masses, checked, jax.device_put(np.full(atoms, np.inf)))

    def energy_and_rest(field: Array) -> tuple[Array, Evaluation]:
        result = checked.evaluate(points, field)
        return result.energy, result if checked.differentiable_forces else lax.stop_gradient(result)

    moment = None
    if isinstance(checked, AbstractAbInitio) or (
        checked.differentiable_forces and not isinstance(checked, AbstractTable)
    ):
        slope, evaluation = jax.grad(energy_and_rest, has_aux=True)(vector)
        moment = -slope
    else:
        evaluation = checked.evaluate(points, vector)
    raise_if_known(evaluation.status)

    charges = None
    if evaluation.curvature is not None and (is_traced(vector) or np.any(np.asarray(vector))):
        cross = jnp.cross(np.eye(3), vector)
        charges = -jnp.einsum("iajb,ab->ij", evaluation.curvature.reshape(atoms, 3, atoms, 3), cross) / (cross**2).sum()
    traces, levels, spin_squared = checked.electronic_properties(points, vector, evaluation)
    return Properties(
        energy=evaluation.energy,
        forces=evaluation.forces,
        dipole=checked.dipole_at(points, vector, evaluation),
        magnetic_moment=moment,
        berry_charges=charges,
        effective_charges=None if charges is None else checked.charges + charges.sum(axis=1),
        dboc=None if traces is None else (0.5 * traces / masses).sum(),
        orbital_energies=levels,
        spin_squared=spin_squared,
    )
