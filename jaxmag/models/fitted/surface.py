"""The fitted surface as a model: its energy, forces, Berry curvature and dipole."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxmag import printing, units
from jaxmag.aliases import (
    Curvature,
    Field,
    Forces,
    Momenta,
    Numbers,
    Positions,
    Scalar,
    Self,
    StatusCode,
    Unchecked,
    Vector,
)
from jaxmag.compiler.xla import computed_once, sum_of_products
from jaxmag.models.evaluation import Evaluation
from jaxmag.models.fitted.covariants import connection_vectors, cross_matrix, dipole_vectors
from jaxmag.models.fitted.invariants import Invariants
from jaxmag.models.fitted.polynomial import Polynomial
from jaxmag.models.fitted.region import Region
from jaxmag.models.interface import ElectronicProperties
from jaxmag.models.surface import AbstractSurface, axis_of, nan_unless_ok
from jaxmag.status import Status, first_failure, unless

# The share of the range of fields by which a field may lie outside it. Ends that were rounded to
# whole tesla should match, and finite differences be possible at an end.
_FIELD_MARGIN = 1e-3
# Eigenvalues of the Hessian below this share of the largest are translations and rotations.
_ZERO_MODE = 1e-3


class FitErrors(NamedTuple):
    """Root-mean-square errors of a fitted surface in atomic units, at points that took no part in
    the fit.

    Attributes:
        energy: In hartree.
        forces: Over the 3N components.
        curvature: Over the elements off the diagonal; 0 for a model without a curvature.
        dipole: Over the three components; None for a model without a dipole.
    """

    energy: float
    forces: float
    curvature: float
    dipole: float | None

    @printing.summary
    def __repr__(self) -> str:
        rows = {
            "energy": printing.numbers(self.energy, ".2e", "hartree"),
            "forces": printing.numbers(self.forces, ".2e", "hartree/bohr"),
            "curvature": printing.numbers(self.curvature, ".2e", "in atomic units"),
            "dipole": printing.numbers(self.dipole, ".2e", "e bohr"),
        }
        return printing.block(
            "FitErrors: root mean squares at points that took no part in the fit", rows
        )


class Points(eqx.Module):
    """What a model gave at the points of a fit.

    Those `held_out` are for measuring its errors alone.
    """

    positions: Float[np.ndarray, "points atoms 3"]
    fields: Float[np.ndarray, "points 3"]
    held_out: Bool[np.ndarray, " points"]
    energies: Float[np.ndarray, " points"]
    forces: Float[np.ndarray, "points atoms 3"]
    curvatures: Float[np.ndarray, "points elements"] | None  # above the diagonal, row by row
    dipoles: Float[np.ndarray, "points 3"] | None
    dboc_traces: Float[np.ndarray, "points atoms"] | None

    def select(self, which: np.ndarray | slice) -> Self:
        """Some of the points, by their indices, a mask or a slice."""
        return jax.tree.map(lambda column: np.asarray(column)[which], self)


class _Placement(NamedTuple):
    """A geometry with its identical atoms in the order that they had in the fit."""

    positions: Positions  # NaN unless the status is OK
    to_fit: Array | slice  # takes an axis of atoms from the caller's order to that of the fit
    to_caller: Array | slice  # and back
    status: StatusCode


class FittedSurface(AbstractSurface):
    """A model of 2 to 8 atoms in any orientation and at any strength in a range, as `fit_surface`
    makes it.

    With polynomials P of the distances, of (u . B)^2 for each pair's direction u and of B^2, and c
    the atoms' centroid:

        E = P + |B| M_S
        A_I = sum_k P_Ik v_k + n B x c / 2N,    Omega_ab = dA_a/dR_b - dA_b/dR_a
        mu = q c + sum_k P_k w_k

    A is the Berry connection, Omega the Berry curvature and mu the dipole. The vectors v_k and w_k
    are odd and even in the field. Whatever the coefficients, the curvature is antisymmetric, closed
    and odd in the field, and its blocks sum to n Bt, where Bt v = B x v.

    Attributes:
        masses: Shape (N,).
        charges: Shape (N,).
        symbols: The elements, or None.
        geometry: The minimum (N, 3), in the weakest field of the range along z.
        method: The sampled model, in words.
        fields: The weakest and the strongest field at which it holds.
        max_energy: How far above the minimum it holds, at least.
        evaluations: How many times the sampled model was evaluated.
        errors: The `FitErrors`.
        spin_projection: M_S.
        electrons: n.
        total_charge: q. It is the molecule's `charge`, unless an outside calculator's dipole grows
            otherwise.
        multiplicity: That of the sampled model, or None if it stated none.
        points: What the model gave at each point.
        invariants: The variables of the polynomials.
        region: The shapes at which it holds.
        energy_fit: The polynomial of E.
        connection_fit: Those of A, or None without a curvature.
        dipole_fit: Those of mu, or None without a dipole.
        dboc_fit: Those of each atom's DBOC trace, which adds trace / 2M to E; or None.
    """

    invariants: Invariants
    region: Region
    energy_fit: Polynomial
    connection_fit: Polynomial | None
    dipole_fit: Polynomial | None
    dboc_fit: Polynomial | None
    points: Points
    spin_projection: float = eqx.field(static=True)
    electrons: float = eqx.field(static=True)
    total_charge: float = eqx.field(static=True)
    method: str = eqx.field(static=True)
    fields: tuple[float, float] = eqx.field(static=True)
    max_energy: float = eqx.field(static=True)
    evaluations: int = eqx.field(static=True)
    errors: FitErrors = eqx.field(static=True)
    multiplicity: int | None = eqx.field(static=True, default=None, kw_only=True)

    @property  # type: ignore[misc]
    def charge(self) -> float | None:  # type: ignore[override]
        """The molecule's total charge, or None if the surface has no electrons."""
        return self.total_charge if self.electrons else None

    def describe(self) -> str:
        weakest, strongest = self.fields
        extra = "" if self.dboc_fit is None else ", with the DBOC"
        return f"surface fitted to {self.method} from {weakest:g} to {strongest:g} B0{extra}"

    def _printed_rows(self) -> dict[str, str | None]:
        weakest, strongest = self.fields
        in_tesla = f"{weakest / units.tesla:.6g} to {strongest / units.tesla:.6g} T"
        errors = self.errors
        return {
            "fields": f"{weakest:g} to {strongest:g} B0 ({in_tesla})",
            "holds up to": f"{self.max_energy:.3g} hartree above the minimum",
            "points": f"{self.evaluations:,}",
            "errors of the fit": f"{errors.energy:.1e} hartree, {errors.forces:.1e} hartree/bohr",
        }

    def electronic_properties(
        self, positions: Positions, field: Field, evaluation: Evaluation
    ) -> ElectronicProperties:
        if self.dboc_fit is None:
            return ElectronicProperties()
        placed = self._place(positions, field, evaluation.status)
        variables, _ = self.invariants(placed.positions, field)
        traces = self.dboc_fit(variables)[0]
        return ElectronicProperties(dboc_traces=traces[placed.to_caller])

    def at_any_field(self) -> Self:
        """Refused, since a fitted surface's own dependence on the field does not extrapolate."""
        weakest, strongest = self.fields
        raise ValueError(
            f"a fitted surface holds from {weakest:g} to {strongest:g} B0 as it is, and nowhere "
            "else: leave at_any_field (--any-field) out, or fit a wider range"
        )

    def with_masses(self, masses: Unchecked[Numbers | str]) -> Self:
        other = super().with_masses(masses)
        if self.dboc_fit is None:
            return other
        return eqx.tree_at(lambda surface: surface.geometry, other, _shifted_minimum(other))

    def check_start(self, positions: Positions, momenta: Momenta, field: Field) -> StatusCode:
        weakest, strongest = self.fields
        margin = _FIELD_MARGIN * (strongest - weakest)
        strength = jnp.sqrt(lax.stop_gradient(sum_of_products(field, field)))
        in_range = (strength >= weakest - margin) & (strength <= strongest + margin)
        return unless(in_range, Status.FIELD_NOT_SAMPLED)

    def _place(self, positions: Positions, field: Field, status: StatusCode) -> _Placement:
        """Put the atoms in the order of the fit, and check that shape and field were sampled."""
        inside, to_fit, to_caller = self.region.locate(positions)
        field_status = self.check_start(positions, positions, field)  # it ignores the momenta
        status = first_failure(status, field_status, unless(inside, Status.SHAPE_NOT_SAMPLED))
        if len(self.region.orders) == 1:  # there is nothing to reorder, and slices cost nothing
            return _Placement(nan_unless_ok(positions, status), slice(None), slice(None), status)
        return _Placement(nan_unless_ok(positions[to_fit], status), to_fit, to_caller, status)

    def _evaluate(self, positions: Positions, field: Field, status: StatusCode) -> Evaluation:
        placed = self._place(positions, field, status)
        variables, gradients = self.invariants(placed.positions, field)
        masses = self.masses[placed.to_fit]
        energy, forces = self._energy_and_forces(variables, gradients, field, masses)
        forces = forces[placed.to_caller]
        if self.connection_fit is None:
            return Evaluation(energy, forces, None, placed.status)

        jacobian = self._connection_jacobian(placed.positions, field, variables, gradients)
        jacobian = jacobian[placed.to_caller][:, :, placed.to_caller]
        return Evaluation(energy, forces, self._curvature(jacobian, field), placed.status)

    @computed_once
    def _energy_and_forces(
        self,
        variables: Float[Array, " variables"],
        gradients: Float[Array, "moving atoms 3"],
        field: Field,
        masses: Float[Array, " atoms"],
    ) -> tuple[Scalar, Forces]:
        """E = P + sum_I trace_I / 2 M_I + |B| M_S, and -dE/dR."""
        value_and_derivatives = self.energy_fit(variables)[:, 0]
        if self.dboc_fit is not None:
            value_and_derivatives += sum_of_products(self.dboc_fit(variables).T, 0.5 / masses)
        spin_zeeman: Scalar | float = 0.0
        if self.spin_projection:
            strength = sum_of_products(axis_of(field), field)  # |B|, differentiable at 0
            spin_zeeman = self.spin_projection * strength
        energy = value_and_derivatives[0] + spin_zeeman
        return energy, self._forces(value_and_derivatives[1:], gradients)

    def _forces(
        self, derivatives: Float[Array, " moving"], gradients: Float[Array, "moving atoms 3"]
    ) -> Forces:
        """The chain rule, from the energy's `derivatives` by the variables and their gradients."""
        return -sum_of_products(derivatives, gradients)

    def _connection_jacobian(
        self,
        positions: Positions,
        field: Field,
        variables: Float[Array, " variables"],
        gradients: Float[Array, "moving atoms 3"],
    ) -> Float[Array, "atoms 3 atoms 3"]:
        """dA_I/dR_J for the internal connection."""
        assert self.connection_fit is not None
        # (the value and then its derivatives, atoms, vectors)
        weights = self.connection_fit(variables).reshape(1 + len(gradients), len(positions), -1)
        vectors, vector_gradients = connection_vectors(positions, field)
        by_variable = _connection_by_variable(weights[1:], vectors)
        return _product_rule(by_variable, gradients, weights[0], vector_gradients)

    def _internal_connection(
        self, positions: Positions, field: Field, variables: Array
    ) -> Float[Array, "atoms 3"]:
        """sum_k P_Ik v_k, the part of A that a translation leaves alone."""
        assert self.connection_fit is not None
        weights = self.connection_fit(variables)[0].reshape(len(positions), -1)  # (atoms, vectors)
        vectors, _ = connection_vectors(positions, field)
        return sum_of_products(weights.T[:, :, None], vectors)

    def _internal_dipole(self, positions: Positions, field: Field, variables: Array) -> Vector:
        """sum_k P_k w_k, the part of the dipole that a translation leaves alone."""
        assert self.dipole_fit is not None
        return sum_of_products(self.dipole_fit(variables)[0], dipole_vectors(positions, field))

    @computed_once
    def _curvature(self, jacobian: Float[Array, "atoms 3 atoms 3"], field: Field) -> Curvature:
        """The curl of the internal connection, plus that of the centroid's, n B x c / 2N."""
        n_atoms = len(jacobian)
        of_centroid = self.electrons / n_atoms**2 * cross_matrix(field)[:, None]  # in every block
        curvature = jacobian - jacobian.transpose(2, 3, 0, 1) + of_centroid
        return curvature.reshape(3 * n_atoms, 3 * n_atoms)

    def _dipole(self, positions: Positions, field: Field, status: StatusCode) -> Vector | None:
        if self.dipole_fit is None:
            return None
        positions = self._place(positions, field, status).positions
        variables, _ = self.invariants(positions, field)
        internal = self._internal_dipole(positions, field, variables)
        return self.total_charge * positions.mean(axis=0) + internal

    def _connection(self, positions: Positions, field: Field) -> Float[Array, "atoms 3"]:
        """The internal connection, for atoms in the caller's order."""
        placed = self._place(positions, field, jnp.int32(Status.OK))
        if self.connection_fit is None:
            return 0.0 * placed.positions  # which is NaN where the surface does not hold
        variables, _ = self.invariants(placed.positions, field)
        return self._internal_connection(placed.positions, field, variables)[placed.to_caller]

    def _pseudomomentum(self, positions: Positions, momenta: Momenta, field: Field) -> Vector:
        """K = sum_I (p_I - A_I) + B x d, with kinetic momenta p and the internal connection A.

        d is the dipole of the nuclei and of n electrons at the centroid. A has a minus sign because
        the Berry force, Omega times the velocity, comes from a term -A . dR/dt in the Lagrangian.
        """
        dipole = self.charges @ positions - self.electrons * positions.mean(axis=0)
        total = (momenta - self._connection(positions, field)).sum(axis=0)
        return total + jnp.cross(field, dipole)

    def _angular_momentum(self, positions: Positions, momenta: Momenta, field: Field) -> Scalar:
        """The canonical angular momentum about the field, in the symmetric gauge.

        It is the component along B of sum_I R_I x (p_I - A_I + B x d_I / 2), with p and A as in
        `_pseudomomentum`. d_I = Z_I R_I - n c / N is the share of the atom I in the dipole d there.
        """
        electrons_per_atom = self.electrons / len(positions)
        dipoles = self.charges[:, None] * positions - electrons_per_atom * positions.mean(axis=0)
        canonical = momenta - self._connection(positions, field) + jnp.cross(field, dipoles) / 2
        return axis_of(field) @ jnp.cross(positions, canonical).sum(axis=0)


def _transposed_product(
    first: Float[Array, "inner rows"], second: Float[Array, "inner columns"]
) -> Float[Array, "rows columns"]:
    """`first.T @ second`.

    For so small a product, calling the library takes longer than the arithmetic.
    """
    return sum_of_products(first[:, :, None], second[:, None, :])


@computed_once
def _connection_by_variable(
    weight_derivatives: Float[Array, "moving atoms vectors"], vectors: Float[Array, "vectors 3"]
) -> Float[Array, "moving coordinates"]:
    """The derivative of A_I = sum_k P_Ik v_k by each variable, for fixed vectors v_k."""
    by_vector = weight_derivatives.reshape(-1, len(vectors)).T  # (vectors, moving * atoms)
    return _transposed_product(by_vector, vectors).reshape(len(weight_derivatives), -1)


@computed_once
def _product_rule(
    by_variable: Float[Array, "moving coordinates"],
    gradients: Float[Array, "moving atoms 3"],
    weights: Float[Array, "atoms vectors"],
    vector_gradients: Float[Array, "vectors 3 atoms 3"],
) -> Float[Array, "atoms 3 atoms 3"]:
    """dA_I/dR_J = sum_k (v_k dP_Ik/dR_J + P_Ik dv_k/dR_J).

    The axes of length 3 are merged with their neighbours, since short rows are slow.
    """
    n_atoms, n_vectors = weights.shape
    through_weights = _transposed_product(by_variable, gradients.reshape(len(gradients), -1))
    through_vectors = _transposed_product(weights.T, vector_gradients.reshape(n_vectors, -1))
    shape = (n_atoms, 3, n_atoms, 3)
    return through_weights.reshape(shape) + through_vectors.reshape(shape)


@eqx.filter_jit
def _shifted_minimum(surface: FittedSurface) -> Positions:
    """The geometry after the masses in the DBOC have changed.

    It moves so little that one Newton step finds it.
    """

    def forces(coordinates: Array) -> Array:
        return surface.evaluate(coordinates.reshape(-1, 3), surface.fields[0]).forces.ravel()

    coordinates = surface.geometry.ravel()
    minus_hessian = jax.jacfwd(forces)(coordinates)
    step = jnp.linalg.pinv(minus_hessian, rtol=_ZERO_MODE, hermitian=True) @ forces(coordinates)
    return (coordinates - step).reshape(-1, 3)
