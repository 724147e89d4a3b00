"""The fitted surface as a model."""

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
from jaxmag.models.fitted.invariants import (
    Invariants,
    connection_vectors,
    cross_matrix,
    dipole_vectors,
)
from jaxmag.models.fitted.polynomial import Polynomial
from jaxmag.models.fitted.region import Region
from jaxmag.models.interface import ElectronicProperties
from jaxmag.models.surface import AbstractSurface, axis_of, nan_unless_ok
from jaxmag.status import Status, first_failure, unless

# of the range: ends given in whole tesla should match, and differences be taken at an end
_FIELD_MARGIN = 1e-3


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
        return jax.tree.map(lambda column: np.asarray(column)[which], self)


class FittedSurface(AbstractSurface):
    """A model of 2 to 8 atoms in any orientation and at any strength in a range, as `fit_surface`
    makes it.

    With polynomials P of the distances, of (u . B)^2 for each pair's direction u and of B^2, and c
    the atoms' centroid:

        E = P + |B| M_S
        A_I = sum_k P_Ik v_k + n B x c / 2N,    Omega_ab = dA_a/dR_b - dA_b/dR_a
        mu = q c + sum_k P_k w_k

    The vectors v_k and w_k are odd and even in the field. Whatever the coefficients, the curvature
    is antisymmetric, closed and odd in the field, and its blocks sum to n Bt.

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
        extra = "" if self.dboc_fit is None else ", with the DBOC"
        return f"surface fitted to {self.method} from {self.fields[0]:g} to {self.fields[1]:g} B0{extra}"

    def _printed_rows(self) -> dict[str, str | None]:
        weakest, strongest = self.fields
        in_tesla = f"{weakest / units.tesla:.6g} to {strongest / units.tesla:.6g} T"
        return {
            "fields": f"{weakest:g} to {strongest:g} B0 ({in_tesla})",
            "holds up to": f"{self.max_energy:.3g} hartree above the minimum",
            "points": f"{self.evaluations:,}",
            "errors of the fit": f"{self.errors.energy:.1e} hartree, {self.errors.forces:.1e} hartree/bohr",
        }

    def electronic_properties(
        self, positions: Positions, field: Field, evaluation: Evaluation
    ) -> ElectronicProperties:
        if self.dboc_fit is None:
            return ElectronicProperties()
        positions, _, back, _ = self._placed(positions, field, evaluation.status)
        return ElectronicProperties(self.dboc_fit(self.invariants(positions, field)[0])[0][back])

    def at_any_field(self) -> Self:
        """Refused: a fitted surface has its own dependence on the field, which does not
        extrapolate.
        """
        raise ValueError(
            f"a fitted surface holds from {self.fields[0]:g} to {self.fields[1]:g} B0 as it is, and nowhere else: "
            "leave at_any_field (--any-field) out, or fit a wider range"
        )

    def with_masses(self, masses: Unchecked[Numbers | str]) -> Self:
        other = super().with_masses(masses)
        return (
            other
            if self.dboc_fit is None
            else eqx.tree_at(lambda s: s.geometry, other, _new_minimum(other))
        )

    def check_start(self, positions: Positions, momenta: Momenta, field: Field) -> StatusCode:
        (low, high), strength = (
            self.fields,
            jnp.sqrt(lax.stop_gradient(sum_of_products(field, field))),
        )
        margin = _FIELD_MARGIN * (high - low)
        return unless(
            (strength >= low - margin) & (strength <= high + margin), Status.FIELD_NOT_SAMPLED
        )

    def _placed(
        self, positions: Positions, field: Field, status: StatusCode
    ) -> tuple[Positions, Array | slice, Array | slice, Array]:
        """The positions in the order of the fit, NaN unless the status is OK; that order; its
        inverse; the status.
        """
        inside, order, back = self.region.locate(positions)
        status = first_failure(
            status,
            self.check_start(positions, positions, field),
            unless(inside, Status.SHAPE_NOT_SAMPLED),
        )
        if len(self.region.orders) == 1:
            return nan_unless_ok(positions, status), slice(None), slice(None), status
        return nan_unless_ok(positions[order], status), order, back, status

    def _evaluate(self, positions: Positions, field: Field, status: StatusCode) -> Evaluation:
        positions, order, back, status = self._placed(positions, field, status)
        variables, gradients = self.invariants(positions, field)
        energy, forces = self._energy(variables, gradients, field, self.masses[order])
        if self.connection_fit is None:
            return Evaluation(energy, forces[back], None, status)
        jacobian = self._jacobian(positions, field, variables, gradients)
        return Evaluation(
            energy, forces[back], self._curvature(jacobian[back][:, :, back], field), status
        )

    @computed_once
    def _energy(
        self, variables: Array, gradients: Array, field: Field, masses: Array
    ) -> tuple[Scalar, Forces]:
        values = self.energy_fit(variables)[:, 0]
        if self.dboc_fit is not None:
            values += sum_of_products(self.dboc_fit(variables).T, 0.5 / masses)
        zeeman = (
            self.spin_projection * sum_of_products(axis_of(field), field)
            if self.spin_projection
            else 0.0
        )
        return values[0] + zeeman, self._forces(values[1:], gradients)

    def _forces(self, slopes: Array, gradients: Array) -> Forces:
        return -sum_of_products(slopes, gradients)

    def _jacobian(
        self, positions: Positions, field: Field, variables: Array, gradients: Array
    ) -> Float[Array, "atoms 3 atoms 3"]:
        assert self.connection_fit is not None
        weights = self.connection_fit(variables).reshape(len(variables), len(positions), -1)
        vectors, vector_gradients = connection_vectors(positions, field)
        return _jacobian(
            _by_variables(weights[1:], vectors), gradients, weights[0], vector_gradients
        )

    def _own_connection(
        self, positions: Positions, field: Field, variables: Array
    ) -> Float[Array, "atoms 3"]:
        assert self.connection_fit is not None
        weights = self.connection_fit(variables)[0].reshape(len(positions), -1)
        return sum_of_products(weights.T[:, :, None], connection_vectors(positions, field)[0])

    def _own_dipole(self, positions: Positions, field: Field, variables: Array) -> Vector:
        assert self.dipole_fit is not None
        return sum_of_products(self.dipole_fit(variables)[0], dipole_vectors(positions, field))

    @computed_once
    def _curvature(self, jacobian: Float[Array, "atoms 3 atoms 3"], field: Field) -> Curvature:
        atoms = len(jacobian)
        carried = self.electrons / atoms**2 * cross_matrix(field)[:, None]
        return (jacobian - jacobian.transpose(2, 3, 0, 1) + carried).reshape(3 * atoms, 3 * atoms)

    def _dipole(self, positions: Positions, field: Field, status: StatusCode) -> Vector | None:
        if self.dipole_fit is None:
            return None
        positions = self._placed(positions, field, status)[0]
        own = self._own_dipole(positions, field, self.invariants(positions, field)[0])
        return self.total_charge * positions.mean(axis=0) + own

    def _connection(self, positions: Positions, field: Field) -> Float[Array, "atoms 3"]:
        """The part of A that a translation leaves alone."""
        positions, _, back, _ = self._placed(positions, field, jnp.int32(Status.OK))
        if self.connection_fit is None:
            return 0.0 * positions
        return self._own_connection(positions, field, self.invariants(positions, field)[0])[back]

    def _pseudomomentum(self, positions: Positions, momenta: Momenta, field: Field) -> Vector:
        carried = self.charges @ positions - self.electrons * positions.mean(axis=0)
        return (momenta - self._connection(positions, field)).sum(axis=0) + jnp.cross(
            field, carried
        )

    def _angular_momentum(self, positions: Positions, momenta: Momenta, field: Field) -> Scalar:
        carried = self.charges[:, None] * positions - self.electrons / len(
            positions
        ) * positions.mean(axis=0)
        canonical = momenta - self._connection(positions, field) + jnp.cross(field, carried) / 2
        return axis_of(field) @ jnp.cross(positions, canonical).sum(axis=0)


def _transposed_product(
    first: Float[Array, "inner rows"], second: Float[Array, "inner columns"]
) -> Array:
    """`first.T @ second`.

    For so small a product, calling the library takes longer than the arithmetic.
    """
    return sum_of_products(first[:, :, None], second[:, None, :])


@computed_once
def _by_variables(
    slopes: Float[Array, "slopes atoms vectors"], vectors: Float[Array, "vectors 3"]
) -> Float[Array, "slopes coordinates"]:
    """dA/dv for each variable v, through the weights of A_I = sum_k weights[I, k] vectors[k]."""
    return _transposed_product(slopes.reshape(-1, len(vectors)).T, vectors).reshape(len(slopes), -1)


@computed_once
def _jacobian(
    by_variables: Float[Array, "slopes coordinates"],
    gradients: Float[Array, "slopes atoms 3"],
    weights: Float[Array, "atoms vectors"],
    vector_gradients: Float[Array, "vectors 3 atoms 3"],
) -> Float[Array, "atoms 3 atoms 3"]:
    """dA_I/dR_J, by the product rule.

    The axes of length 3 are merged, since short rows are slow.
    """
    shape = (len(weights), 3, len(weights), 3)
    through_weights = _transposed_product(by_variables, gradients.reshape(len(gradients), -1))
    through_vectors = _transposed_product(
        weights.T, vector_gradients.reshape(len(vector_gradients), -1)
    )
    return through_weights.reshape(shape) + through_vectors.reshape(shape)


@eqx.filter_jit
def _new_minimum(surface: FittedSurface) -> Positions:
    """The geometry after the masses in the DBOC have changed.

    It moves so little that one Newton step finds it.
    """

    def forces(flat: Array) -> Array:
        return surface.evaluate(flat.reshape(-1, 3), surface.fields[0]).forces.ravel()

    flat = surface.geometry.ravel()
    step = jnp.linalg.pinv(jax.jacfwd(forces)(flat), rtol=1e-3, hermitian=True) @ forces(flat)
    return (flat - step).reshape(-1, 3)
