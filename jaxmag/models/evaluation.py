"""A model's answer at one geometry."""

from typing import TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxmag import printing
from jaxmag.aliases import Memory, PositionsLike
from jaxmag.checks import is_traced, namespace, on_device, refusing_derivatives
from jaxmag.status import Status

T = TypeVar("T")

# The elements that a `PlanarCurvature` holds, as indices into (x1, y1, z1, x2, y2, z2).
_PLANAR_ELEMENTS = ((0, 1), (0, 3), (0, 4), (1, 3), (1, 4), (3, 4))


class PlanarCurvature(eqx.Module):
    """The curvature of two atoms that couples only (x1, y1, x2, y2), for a field along z.

    Its kicks have closed forms, which are several times cheaper than those of a 6x6 matrix.

    Attributes:
        elements: Those above the diagonal, by rows: x1 y1, x1 x2, x1 y2, y1 x2, y1 y2 and x2 y2.
    """

    elements: tuple[Array, ...]

    def dense(self) -> Float[Array, "*batch 6 6"]:
        """The whole antisymmetric matrix."""
        basis = np.zeros((6, 6, 6))  # (element, row, column)
        for element, (row, column) in enumerate(_PLANAR_ELEMENTS):
            basis[element, row, column] = 1.0
            basis[element, column, row] = -1.0
        xp = namespace(self.elements)
        return on_device(xp.tensordot(xp.stack(self.elements, axis=-1), basis, axes=1))


no_derivative = refusing_derivatives(
    "an ab initio model has first derivatives of its energy only: its forces, curvature, dipole "
    "and pseudomomentum, and so a run with it, cannot be differentiated. Use finite differences or "
    "fit_surface, or apply jax.lax.stop_gradient to the evaluation before reading them"
)


def _array(value: object, dtype: type = np.float64) -> Array:
    """`value` as a JAX array. NumPy converts a known one, since JAX would compile for that."""
    return jnp.asarray(value, dtype) if is_traced(value) else on_device(np.asarray(value, dtype))


class Evaluation(eqx.Module):
    """A model's answer at one geometry.

    A model that fails returns NaN beside its status, so that ignoring the status cannot give a
    plausible number.

    Args:
        energy: In hartree.
        forces: Shape (N, 3).
        curvature: The Berry curvature, shape (3N, 3N), or None for unscreened charges.
        status: A `Status`.
        memory: Any pytree that the model wants back at the next geometry, such as converged
            orbitals.
        dipole: `sum_I Z_I R_I - <sum_i r_i>`, shape (3,), or None.
        differentiable: False if only the energy has derivatives. A derivative of the rest is then
            refused when it is read; refusing any earlier would also stop the forward derivative of
            the energy.
    """

    energy: Float[Array, "*runs"]
    stored_forces: Float[Array, "*runs atoms 3"]
    stored_curvature: Array | PlanarCurvature | None
    status: Int[Array, "*runs"]
    memory: Memory
    stored_dipole: Float[Array, "*runs 3"] | None
    differentiable: bool = eqx.field(static=True)

    def __init__(
        self,
        energy: ArrayLike,
        forces: PositionsLike,
        curvature: ArrayLike | PlanarCurvature | None = None,
        status: ArrayLike = Status.OK,
        memory: Memory = None,
        *,
        dipole: PositionsLike | None = None,
        differentiable: bool = True,
    ) -> None:
        self.energy = _array(energy)
        self.stored_forces = _array(forces)
        if curvature is None or isinstance(curvature, PlanarCurvature):
            self.stored_curvature = curvature
        else:
            self.stored_curvature = _array(curvature)
        self.status = _array(status, np.int32)
        self.memory = memory
        self.stored_dipole = None if dipole is None else _array(dipole)
        self.differentiable = differentiable

    def _guarded(self, value: T) -> T:
        """A stored value, which refuses to be differentiated unless the model allows that."""
        return value if self.differentiable or not is_traced(value) else no_derivative(value)

    @property
    def forces(self) -> Float[Array, "*runs atoms 3"]:
        """Shape (N, 3)."""
        return self._guarded(self.stored_forces)

    @property
    def curvature(self) -> Float[Array, "*runs coordinates coordinates"] | None:
        """Shape (3N, 3N), or None."""
        stored = self._guarded(self.stored_curvature)
        return stored.dense() if isinstance(stored, PlanarCurvature) else stored

    @property
    def dipole(self) -> Float[Array, "*runs 3"] | None:
        """Shape (3,), or None."""
        return self._guarded(self.stored_dipole)

    @property
    def _is_planar(self) -> bool:
        return isinstance(self.stored_curvature, PlanarCurvature)

    def with_dipole(self, dipole: Array | None) -> "Evaluation":
        """A copy that has `dipole`, shape (3,) or None, in place of its own."""
        return eqx.tree_at(
            lambda self: self.stored_dipole, self, dipole, is_leaf=lambda node: node is None
        )

    @printing.summary
    def __repr__(self) -> str:
        *batch, n_atoms, _ = self.stored_forces.shape
        curvature = self.curvature
        largest_force = np.linalg.norm(np.asarray(self.stored_forces), axis=-1).max(axis=-1)
        largest_curvature = None
        if curvature is not None:
            largest_curvature = np.abs(np.asarray(curvature)).max(axis=(-2, -1))
        rows = {
            "energy": printing.numbers(self.energy, ".10f", "hartree"),
            "largest force": printing.numbers(largest_force, ".3e", "hartree/bohr"),
            "largest curvature": printing.numbers(largest_curvature, ".3e", "in atomic units"),
            "dipole": printing.numbers(self.stored_dipole, ".6f", "e bohr"),
            "status": printing.statuses(self.status),
        }
        size = printing.batch_of(batch, "points") + printing.counted(n_atoms, "atom")
        return printing.block(f"Evaluation: {size}", rows)
