"""What the levels leave out of the electrons: their spin is warned of, and orbital angular momentum
is refused.
"""

import warnings

import numpy as np
from jaxtyping import Float

from jaxmag.checks import is_traced
from jaxmag.models.derived.interface import field_source
from jaxmag.models.fitted.surface import FittedSurface
from jaxmag.models.interface import AbstractModel
from jaxmag.models.tables.interface import AbstractTable

ORBITAL_MOMENTUM = (
    "the electronic state has orbital angular momentum about the bond, as a Pi state does. Its "
    "curvature has a flux through the whole sphere, which these levels cannot hold: they are for "
    "Sigma states only"
)
# The flux of a Sigma state is alpha B r^2 cos(angle), and alpha stays below about 10. So where B
# r^2 is below the first of these, it stays below the second, while that of a Pi state is 1.
_WEAK_FLUX = 0.05
_HALF_A_QUANTUM = 0.5


def is_open_shell(model: AbstractModel) -> bool:
    """Whether the model states a spin. A fit to a model that states none has estimated its M_S."""
    has_multiplicity = isinstance(model.multiplicity, int) and model.multiplicity > 1
    has_projection = (
        isinstance(model.spin_projection, int | float) and round(2 * model.spin_projection) != 0
    )
    return has_multiplicity or has_projection


def warn_of_spin(model: AbstractModel) -> None:
    if is_open_shell(model):
        warnings.warn(
            "this molecule is an open shell, and the levels are those of one M_S alone. The spin's "
            "other levels, which lie 0.93 cm-1 apart for each tesla, and its couplings "
            "(spin-orbit, spin-spin and spin-rotation) are left out. They outweigh the nuclei's "
            "splitting, so a measured pattern will look different",
            stacklevel=3,
        )


def refuse_orbital_momentum(model: AbstractModel) -> None:
    """Raise for a surface whose points are those of a Pi state, a Delta state and so on.

    The Berry curvature of such a state is that of a monopole, with the radial part Lambda / r^2
    (Moody, Shapere and Wilczek, 1986). A surface cannot take that form, so only the points behind
    it still show it.
    """
    model = field_source(model)
    if (
        isinstance(model, FittedSurface)
        and model.points.curvatures is not None
        and not is_traced(model.points)
    ):
        positions = np.asarray(model.points.positions)
        fields = np.asarray(model.points.fields)
        rows, columns = np.triu_indices(6, 1)
        upper_triangles = np.zeros((len(positions), 6, 6))
        upper_triangles[:, rows, columns] = model.points.curvatures
        curvatures = upper_triangles - upper_triangles.transpose(0, 2, 1)
    elif (
        isinstance(model, AbstractTable)
        and model.samples is not None
        and not is_traced(model.samples)
    ):
        positions = model.samples.geometries()
        fields = np.broadcast_to([0.0, 0.0, float(model.samples.field)], (len(positions), 3))
        curvatures = np.asarray(model.samples.curvatures)
    else:
        return

    bonds = positions[:, 1] - positions[:, 0]
    strengths = np.linalg.norm(fields, axis=1)
    is_weak = (strengths > 0.0) & (strengths * (bonds**2).sum(axis=1) < _WEAK_FLUX)
    fluxes = _radial_fluxes(bonds, fields, curvatures, float(model.electrons))
    if is_weak.any() and np.median(np.abs(fluxes[is_weak])) > _HALF_A_QUANTUM:
        raise ValueError(ORBITAL_MOMENTUM)


def _radial_fluxes(
    bonds: Float[np.ndarray, "points 3"],
    fields: Float[np.ndarray, "points 3"],
    curvatures: Float[np.ndarray, "points 6 6"],
    electrons: float,
) -> Float[np.ndarray, " points"]:
    """r^2 times the curvature's radial part, less that of electrons that ride on the two nuclei in
    equal shares.
    """
    shares = np.array([-0.5, 0.5])  # of a change in the bond, by which each atom moves
    bond_block = np.einsum("i,piajb,j->pab", shares, curvatures.reshape(-1, 2, 3, 2, 3), shares)
    effective_fields = bond_block[:, [1, 2, 0], [2, 0, 1]] + electrons / 4 * fields
    return np.einsum("pa,pa->p", effective_fields, bonds) * np.linalg.norm(bonds, axis=1)
