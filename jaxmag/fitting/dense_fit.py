"""Fitting 2 to 4 atoms: the linear equations for the energy, curvature, dipole and DBOC.

Each quantity is linear in the values and derivatives of its polynomials, as `FittedSurface` says.
This file writes down those factors, the "response", and `dense_terms.py` finds the polynomials.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from jaxmag.aliases import Field, Positions
from jaxmag.fitting.dense_terms import (
    PILOT_SIZES,
    Family,
    Solution,
    evaluate_monomials,
    fit_polynomials,
)
from jaxmag.fitting.rules import ENERGY_WEIGHT
from jaxmag.fitting.symmetry import atom_representation, flux_representation, jacobi_representation
from jaxmag.fitting.training import TrainingSet
from jaxmag.models.fitted.covariants import connection_vectors, dipole_vectors, jacobi_matrix
from jaxmag.models.fitted.invariants import Invariants
from jaxmag.models.fitted.pairs import Permutation
from jaxmag.models.fitted.polynomial import Polynomial, row_indices, term_exponents

# Tuned: to keep to this many equations, each point gives a random share of its curvature.
_MAX_CURVATURE_ROWS = 12_000
# An error of this share of another is negligible: in quadrature it adds 3%.
_NEGLIGIBLE_SHARE = 0.25


class DenseEnergy(NamedTuple):
    """A fitted energy that NumPy evaluates: a polynomial, plus |B| times `spin_projection`."""

    invariants: Invariants
    degrees: tuple[int, ...]
    coefficients: Float[np.ndarray, "terms 1"]
    spin_projection: float

    def __call__(self, positions: np.ndarray, fields: np.ndarray) -> Float[np.ndarray, " points"]:
        variables = self.invariants.at_points(positions, fields)
        terms = evaluate_monomials(variables, term_exponents(self.invariants.layout, self.degrees))
        spin_zeeman = self.spin_projection * np.linalg.norm(fields, axis=1)
        return terms @ self.coefficients[:, 0] + spin_zeeman

    def as_polynomial(self) -> Polynomial:
        """The polynomial in the form that a surface evaluates."""
        return Polynomial.from_coefficients(
            self.invariants.layout, self.degrees, self.coefficients, derivatives=True
        )


class _InJacobiCoordinates(NamedTuple):
    """The curvature and the gradients that make it, by the centroid and the Jacobi vectors.

    The coordinate 3k + i is the Cartesian component i of "site" k. Site 0 is the centroid, and the
    others are the Jacobi vectors.
    """

    curvatures: Float[np.ndarray, "points coordinates coordinates"]
    variable_gradients: Float[np.ndarray, "points moving coordinates"]
    vector_gradients: Float[np.ndarray, "points vectors 3 coordinates"]


class _CurvaturePart(NamedTuple):
    """Some elements of the curvature, and the sites whose connection alone sets them."""

    rows: Int[np.ndarray, " elements"]
    columns: Int[np.ndarray, " elements"]
    sites: slice
    representation: Callable[[Permutation], np.ndarray]  # how a permutation mixes those sites


def _trivial_representation(permutation: Permutation) -> Float[np.ndarray, "1 1"]:
    return np.eye(1)


def _variables_and_vectors(
    invariants: Invariants, positions: Positions, field: Field
) -> tuple[Array, ...]:
    variables, gradients = invariants(positions, field)
    vectors, vector_gradients = connection_vectors(positions, field)
    return variables, gradients, vectors, vector_gradients, dipole_vectors(positions, field)


class DenseFit:
    """The fits to one training set, each with at most `max_coefficients`.

    Each stops growing at its `goal`, a weighted RMS error. One gives None if the points lack its
    quantity.
    """

    def __init__(self, training: TrainingSet, max_coefficients: int) -> None:
        self.training = training
        self.points = training.points
        self.layout = training.invariants.layout
        self.max_coefficients = max_coefficients
        self.n_points, self.n_atoms, _ = training.points.positions.shape

        variables, gradients, vectors, vector_gradients, of_dipole = training.at_each_point(
            _variables_and_vectors
        )
        n_coordinates = 3 * self.n_atoms
        self.variables = variables  # (points, variables)
        self.variable_gradients = gradients.reshape(self.n_points, -1, n_coordinates)
        self.connection_vectors = vectors  # (points, vectors, 3)
        self.vector_gradients = vector_gradients.reshape(*vectors.shape, n_coordinates)
        self.dipole_vectors = of_dipole  # (points, vectors, 3)

    def _representation(self, matrix_of: Callable[[Permutation], np.ndarray]) -> list[np.ndarray]:
        return [matrix_of(permutation) for permutation in self.training.group]

    def _solve(
        self,
        targets: Float[np.ndarray, "points equations"],
        families: Sequence[Family],
        goal: float,
        min_degree: int = 0,
    ) -> Solution:
        # A diatomic's shapes have no corner in which a crossing could hide, so it does without the
        # smallest pilot fit.
        pilot_sizes = PILOT_SIZES if self.n_atoms > 2 else PILOT_SIZES[1:]
        return fit_polynomials(
            self.variables,
            targets,
            self.training.weights,
            families,
            self.training.group,
            goal=goal,
            max_coefficients=self.max_coefficients,
            min_degree=min_degree,
            pilot_sizes=pilot_sizes,
        )

    def energy(self, goal: float, spin_projection: float | None = None) -> DenseEnergy:
        """Fit E = P + |B| M_S to energies and forces. M_S is fitted too, unless it is given.

        The first equation of a point is its energy, and the other 3N are its forces,
        -sum_k (dP/dx_k) (dx_k/dR) for the variables x.
        """
        points = self.points
        n_equations = 1 + 3 * self.n_atoms
        strengths = np.linalg.norm(points.fields, axis=1)
        invariant = self._representation(_trivial_representation)

        response = np.zeros((self.n_points, n_equations, 1 + self.layout.n_moving, 1))
        response[:, 0, 0, 0] = ENERGY_WEIGHT
        response[:, 1:, 1:, 0] = -self.variable_gradients.transpose(0, 2, 1)
        families = [Family(response, invariant)]
        if spin_projection is None:
            spin_response = np.zeros((self.n_points, n_equations, 1, 1))
            spin_response[:, 0, 0, 0] = ENERGY_WEIGHT * strengths
            families.append(Family(spin_response, invariant, is_constant=True))

        offset = np.median(points.energies)  # taken out, so that the ridge cannot bias it
        energies = points.energies - offset - (spin_projection or 0.0) * strengths
        forces = points.forces.reshape(self.n_points, -1)
        targets = np.column_stack([ENERGY_WEIGHT * energies, forces])
        solution = self._solve(targets, families, goal, min_degree=2)

        coefficients = solution.coefficients[0]
        coefficients[0] += offset  # the first term is 1
        if spin_projection is None:
            spin_projection = float(solution.coefficients[1][0, 0])
        return DenseEnergy(
            self.training.invariants, solution.degrees, coefficients, spin_projection
        )

    def connection(self, goal: float) -> Polynomial | None:
        """Fit the Berry connection A to its curl, the curvature Omega_ab = dA_a/dR_b - dA_b/dR_a.

        In Jacobi coordinates that is two smaller fits, since nothing depends on the centroid. The
        connection of the Jacobi vectors sets the curvature among them, and that of the centroid
        sets the curvature between it and them. The centroid's own block is the sum rule.
        """
        if self.points.curvatures is None:
            return None
        centroid_row = np.full(self.n_atoms, self.n_atoms**-0.5)
        to_sites = np.vstack([centroid_row, jacobi_matrix(self.n_atoms)])  # orthogonal
        data = self._in_jacobi_coordinates(self.points.curvatures, to_sites)

        rows, columns = np.triu_indices(3 * self.n_atoms, 1)
        is_internal = rows >= 3
        is_coupling = (rows < 3) & (columns >= 3)
        internal = _CurvaturePart(
            rows[is_internal], columns[is_internal], slice(1, self.n_atoms), jacobi_representation
        )
        coupling = _CurvaturePart(
            rows[is_coupling], columns[is_coupling], slice(0, 1), _trivial_representation
        )
        internal_fit = self._fit_curvature_part(data, internal, goal)
        coupling_goal = max(goal, _NEGLIGIBLE_SHARE * internal_fit.error)
        coupling_fit = self._fit_curvature_part(data, coupling, coupling_goal)

        # Both fits go into one table (terms, sites, vectors), with the terms that either has.
        both_degrees = itertools.zip_longest(
            internal_fit.degrees, coupling_fit.degrees, fillvalue=0
        )
        degrees = tuple(max(pair) for pair in both_degrees)
        all_exponents = term_exponents(self.layout, degrees)
        n_vectors = self.connection_vectors.shape[1]
        of_sites = np.zeros((len(all_exponents), self.n_atoms, n_vectors))
        for part, solution in ((internal, internal_fit), (coupling, coupling_fit)):
            terms = row_indices(term_exponents(self.layout, solution.degrees), all_exponents)
            n_sites = part.sites.stop - part.sites.start
            families = [family.reshape(len(terms), n_sites, -1) for family in solution.coefficients]
            of_sites[terms, part.sites] = np.concatenate(families, axis=-1)

        # A transforms as a gradient: A_I = sum_k to_sites[k, I] A_k, over the sites k.
        of_atoms = (to_sites.T @ of_sites).reshape(len(all_exponents), -1)
        return Polynomial.from_coefficients(self.layout, degrees, of_atoms, derivatives=True)

    def _in_jacobi_coordinates(
        self,
        above_diagonal: Float[np.ndarray, "points elements"],
        to_sites: Float[np.ndarray, "sites atoms"],
    ) -> _InJacobiCoordinates:
        n_coordinates = 3 * self.n_atoms
        rows, columns = np.triu_indices(n_coordinates, 1)
        upper = np.zeros((self.n_points, n_coordinates, n_coordinates))
        upper[:, rows, columns] = above_diagonal
        curvatures = upper - upper.transpose(0, 2, 1)
        transformation = np.kron(to_sites, np.eye(3))
        return _InJacobiCoordinates(
            curvatures=transformation @ curvatures @ transformation.T,
            variable_gradients=self.variable_gradients @ transformation.T,
            vector_gradients=self.vector_gradients @ transformation.T,
        )

    def _fit_curvature_part(
        self, data: _InJacobiCoordinates, part: _CurvaturePart, goal: float
    ) -> Solution:
        """Fit the polynomials of A_k = sum_j P_kj v_j, for the part's sites k and the vectors v_j.

        The equations of a point are a random choice of the part's elements (a, b).
        """
        random_keys = np.random.default_rng(0).random((self.n_points, len(part.rows)))
        max_equations = max(1, _MAX_CURVATURE_ROWS // self.n_points)
        chosen = random_keys.argsort(axis=1)[:, :max_equations]  # (points, equations)
        a = part.rows[chosen]
        b = part.columns[chosen]
        targets = data.curvatures[np.arange(self.n_points)[:, None], a, b]

        # Omega_ab = dA_a/dR_b - dA_b/dR_a, as (points, equations, derivatives, sites, vectors)
        response = self._jacobian_response(data, part.sites, a, b)
        response -= self._jacobian_response(data, part.sites, b, a)

        def family(of_vectors: np.ndarray, mixing: list[np.ndarray]) -> Family:
            """The polynomials P_kj of one kind of vector, from that kind's part of the response.

            `mixing` has, for each permutation, the matrix by which it mixes those vectors. It mixes
            the sites too, so the outputs (sites, vectors) take the Kronecker product of the two.
            """
            pairs = zip(self._representation(part.representation), mixing, strict=True)
            representation = [np.kron(on_sites, on_vectors) for on_sites, on_vectors in pairs]
            return Family(of_vectors.reshape(*of_vectors.shape[:3], -1), representation)

        # The vectors B x x_a are one family, and the fluxes times x_a, if there are any, another.
        n_jacobi = self.n_atoms - 1
        on_jacobi = self._representation(jacobi_representation)
        families = [family(response[..., :n_jacobi], on_jacobi)]
        if self.n_atoms > 2:
            on_fluxes = self._representation(flux_representation)
            on_products = [np.kron(*pair) for pair in zip(on_fluxes, on_jacobi, strict=True)]
            families.append(family(response[..., n_jacobi:], on_products))
        return self._solve(targets, families, goal)

    def _jacobian_response(
        self,
        data: _InJacobiCoordinates,
        sites: slice,
        a: Int[np.ndarray, "points equations"],
        b: Int[np.ndarray, "points equations"],
    ) -> Float[np.ndarray, "points equations derivatives sites vectors"]:
        """How dA_a/dR_b depends on the polynomials P of the `sites`, by the product rule.

        The value of P has the factor dv/dR_b, and its derivative by a variable x has v dx/dR_b.
        """
        point = np.arange(self.n_points)[:, None]
        site, component = np.divmod(a, 3)
        vectors = self.connection_vectors[point, :, component]  # (points, equations, vectors)
        vector_gradients = data.vector_gradients[point, :, component, b]  # the same axes
        variable_gradients = data.variable_gradients[point, :, b]  # (points, equations, moving)

        of_values = vector_gradients[:, :, None]
        of_derivatives = variable_gradients[..., None] * vectors[:, :, None]
        factors = np.concatenate([of_values, of_derivatives], axis=2)
        is_its_site = site[..., None] == np.arange(self.n_atoms)[sites]
        return np.ascontiguousarray(is_its_site[:, :, None, :, None] * factors[:, :, :, None])

    def dipole(self, goal: float, total_charge: float) -> Polynomial | None:
        """Fit mu - q c = sum_k P_k w_k. The vectors x_a are one family, and (x_a . B) B another."""
        points = self.points
        if points.dipoles is None:
            return None
        targets = points.dipoles - total_charge * points.positions.mean(axis=1)
        response = self.dipole_vectors.transpose(0, 2, 1)[:, :, None]  # (points, 3, 1, vectors)
        on_jacobi = self._representation(jacobi_representation)
        families = [Family(half, on_jacobi) for half in np.split(response, 2, axis=-1)]
        solution = self._solve(targets, families, goal)
        coefficients = np.hstack(solution.coefficients)
        return Polynomial.from_coefficients(
            self.layout, solution.degrees, coefficients, derivatives=False
        )

    def dboc(self, goal: float) -> Polynomial | None:
        """Fit a polynomial to each atom's trace in the diagonal Born-Oppenheimer correction."""
        if self.points.dboc_traces is None:
            return None
        response = np.tile(np.eye(self.n_atoms)[:, None], (self.n_points, 1, 1, 1))
        family = Family(response, self._representation(atom_representation))
        solution = self._solve(self.points.dboc_traces, [family], goal)
        return Polynomial.from_coefficients(
            self.layout, solution.degrees, solution.coefficients[0], derivatives=True
        )
