"""Fitting 5 to 8 atoms: one linear least-squares problem for each quantity.

The terms are fixed beforehand, by `few_body_terms.py`. A point has 3N forces and about 4.5 N^2
elements of the curvature. It enters by only as many random projections of those as the fit needs,
which is called sketching. So the number of coefficients sets the cost.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from jaxmag.aliases import Field, Positions
from jaxmag.checks import on_device
from jaxmag.fitting.few_body_terms import (
    MAX_FACTORS,
    Covariant,
    Terms,
    TermSelection,
    bond_angles,
    connection_basis,
    dboc_basis,
    dipole_basis,
    energy_basis,
)
from jaxmag.fitting.rules import ENERGY_WEIGHT, ROWS_PER_COEFFICIENT
from jaxmag.fitting.training import TrainingSet
from jaxmag.models.fitted.few_body import Triangle, circuit_matrices
from jaxmag.models.fitted.invariants import Invariants
from jaxmag.models.fitted.pairs import incidence
from jaxmag.models.fitted.sparse import BilinearPolynomial, Monomials, SparsePolynomial

# All constants are tuned. The ridge (Tikhonov regularization) is relative to the diagonal of the
# normal matrix. The distances are redundant, and some terms are a mere change of gauge.
_RIDGE = 1e-11
_MIN_RELATIVE_DIAGONAL = 1e-6  # of the median: a column that is mere rounding gets this much ridge
_TINY = 1e-300  # keeps a matrix of zeros positive definite
_ROWS_PER_CHUNK = 768
_MIN_DATA_PER_COEFFICIENT = 3


class _Budget(NamedTuple):
    """The size of one quantity's fit.

    The orbits are the unknowns, and set the cost of the fit. The terms set the cost of each time
    step on the surface. A symmetric molecule has many terms in an orbit, so both are limited.

    Attributes:
        max_factors: The highest degree.
        orbits: The most orbits, and so unknowns, as a multiple of `max_coefficients`.
        terms: The most terms, as such a multiple.
        extra_field_rank: Added to the rank of a field variable.
        nonbonded_rank: As in `TermSelection`.
    """

    max_factors: int
    orbits: float
    terms: float
    extra_field_rank: float = 0.0
    nonbonded_rank: float = 0.0


_ENERGY_BUDGET = _Budget(max_factors=MAX_FACTORS, orbits=1.0, terms=2.5, nonbonded_rank=0.5)
# The curvature is the hardest, and has the most data. Low excited states give it large terms in
# B^3.
_CONNECTION_BUDGET = _Budget(
    max_factors=3, orbits=1.5, terms=6.0, extra_field_rank=-0.1, nonbonded_rank=1.5
)
_PROPERTY_BUDGET = _Budget(max_factors=4, orbits=0.5, terms=1.5)  # the dipole and the DBOC


class _Equations(NamedTuple):
    """The equations of some points, before they are weighted and summed over orbits."""

    design: Float[np.ndarray, "terms points equations"]
    targets: Float[np.ndarray, "points equations"]


class _MonomialTree:
    """Evaluates monomials with one product each: every node is its parent times a variable.

    The root is 1, and each level has one more factor.

    Attributes:
        levels: For each degree: the slice of its nodes, their parents and their new variables.
        nodes: The node of each of the monomials that were given.
        n_nodes: The size of the tree.
    """

    def __init__(self, factors: Int[np.ndarray, "monomials factors"], n_variables: int) -> None:
        self.levels = []
        self.nodes = np.zeros(len(factors), int)
        self.n_nodes = 1
        for next_factors in factors.T:
            grows = next_factors < n_variables
            codes = self.nodes * n_variables + next_factors  # of (parent, variable)
            distinct_codes, which = np.unique(codes[grows], return_inverse=True)
            parents, variables = np.divmod(distinct_codes, n_variables)
            new_nodes = slice(self.n_nodes, self.n_nodes + len(distinct_codes))
            self.levels.append((new_nodes, parents, variables))
            self.nodes[grows] = self.n_nodes + which
            self.n_nodes += len(distinct_codes)

    def __call__(
        self,
        variables: Float[np.ndarray, "variables points 1"],
        tangents: Float[np.ndarray, "variables points directions"],
    ) -> tuple[Float[np.ndarray, "nodes points 1"], Float[np.ndarray, "nodes points directions"]]:
        """The values of all nodes, and by the product rule their derivatives along `tangents`."""
        values = np.ones((self.n_nodes, *variables.shape[1:]))
        derivatives = np.zeros((self.n_nodes, *tangents.shape[1:]))
        for nodes, parents, factors in self.levels:
            parent_values = values[parents]
            factor_values = variables[factors]
            values[nodes] = parent_values * factor_values
            derivatives[nodes] = (
                derivatives[parents] * factor_values + parent_values * tangents[factors]
            )
        return values, derivatives


class FewBodyEnergy(NamedTuple):
    """A fitted energy that NumPy evaluates: a polynomial, plus |B| times `spin_projection`.

    The polynomial is `partners . coefficients . monomials`, as in `BilinearPolynomial`.
    """

    invariants: Invariants
    monomials: Int[np.ndarray, "monomials factors"]
    partners: Int[np.ndarray, "partners partner_factors"]
    coefficients: Float[np.ndarray, "partners monomials"]
    spin_projection: float

    def __call__(self, positions: np.ndarray, fields: np.ndarray) -> Float[np.ndarray, " points"]:
        variables = self.invariants.at_points(positions, fields)
        with_one = np.vstack([variables.T, np.ones(len(fields))])  # (variables + 1, points)
        monomials = math.prod(with_one[factors] for factors in self.monomials.T)
        partners = math.prod(with_one[factors] for factors in self.partners.T)
        polynomial = (self.coefficients @ monomials * partners).sum(axis=0)
        return polynomial + self.spin_projection * np.linalg.norm(fields, axis=1)

    def as_polynomial(self) -> BilinearPolynomial:
        """The polynomial in the form that a surface evaluates."""
        return BilinearPolynomial.from_table(
            self.monomials, self.partners, self.coefficients, self.invariants.layout
        )


def _variables_and_gradients(
    invariants: Invariants, positions: Positions, field: Field
) -> tuple[Array, ...]:
    return invariants(positions, field)


class FewBodyFit:
    """The fits to one training set, of which that of the energy has at most `max_coefficients`.

    One gives None if the points lack its quantity. They share one stream of random numbers, so the
    order of the calls matters for the last digits.
    """

    def __init__(self, training: TrainingSet, max_coefficients: int) -> None:
        self.training = training
        self.points = training.points
        self.layout = training.invariants.layout
        self.max_coefficients = max_coefficients
        self.n_points, self.n_atoms, _ = training.points.positions.shape
        self.triangles = bond_angles(training.bonds)
        self.random = np.random.default_rng(0)
        self.one = self.layout.n_variables  # the factor that stands for 1

        # The weaker the field, the less its terms matter, and the higher their rank in
        # `TermSelection`: -log10(B^2), which is kept between 1 (from 0.32 B0) and 2 (up to 0.1 B0).
        largest_field_squared = (self.points.fields**2).sum(axis=1).max()
        self.field_rank = float(np.clip(-np.log10(largest_field_squared), 1.0, 2.0))

        variables, gradients = training.at_each_point(_variables_and_gradients)
        n_coordinates = 3 * self.n_atoms
        self.variables = variables.T[..., None]  # (variables, points, 1)
        self.gradients = np.zeros((self.n_points, self.layout.n_variables, n_coordinates))
        self.gradients[:, self.layout.moving] = gradients.reshape(self.n_points, -1, n_coordinates)

    def energy(self, spin_projection: float) -> FewBodyEnergy:
        """Fit E = P + |B| M_S to the energies, and to the forces along random orthonormal axes."""
        points = self.points
        n_coordinates = 3 * self.n_atoms
        terms = self._select_terms(energy_basis(), _ENERGY_BUDGET, n_coordinates)
        tree = _MonomialTree(terms.factors, self.layout.n_variables)
        n_directions = self._n_projections(n_coordinates)
        # With only a share of the forces, the energy keeps its weight against them.
        energy_weight = ENERGY_WEIGHT * math.sqrt(n_directions / n_coordinates)
        energies = points.energies - spin_projection * np.linalg.norm(points.fields, axis=1)
        offset = np.median(energies)  # taken out, so that the ridge cannot bias it

        def equations(chunk: slice) -> _Equations:
            forces = points.forces[chunk].reshape(-1, 1, n_coordinates)
            gaussian = self.random.normal(size=(len(forces), n_coordinates, n_directions))
            directions = np.linalg.qr(gaussian).Q
            values, derivatives = tree(self.variables[:, chunk], self._tangents(chunk, directions))
            of_nodes = np.concatenate([energy_weight * values, derivatives], axis=-1)

            weighted_energies = energy_weight * (energies[chunk] - offset)
            energy_derivatives = -(forces @ directions)[:, 0]
            targets = np.column_stack([weighted_energies, energy_derivatives])
            return _Equations(of_nodes[tree.nodes], targets)

        is_constant = terms.factors[:, 0] == self.one
        coefficients = self._solve(terms, equations, 1 + n_directions) + offset * is_constant
        return self._as_bilinear(terms, coefficients, spin_projection)

    def connection(self, electrons: float) -> SparsePolynomial | None:
        """Fit the Berry connection A to u . Omega w, for random displacements u and w.

        With D_w for the derivative along w, u . Omega w = D_w (A . u) - D_u (A . w). A term of A_I
        is a monomial m times a vector v, so it gives

            (D_w m) (v . u_I) - (D_u m) (v . w_I) + m (D_w v . u_I - D_u v . w_I).
        """
        points = self.points
        above_diagonal = points.curvatures
        if above_diagonal is None:
            return None
        n_elements = above_diagonal.shape[1]
        basis = connection_basis(self.n_atoms, self.triangles)
        terms = self._select_terms(basis, _CONNECTION_BUDGET, n_elements)
        tree = _MonomialTree(terms.factors, self.layout.n_variables)
        n_equations = self._n_projections(n_elements)

        def equations(chunk: slice) -> _Equations:
            positions = points.positions[chunk]
            fields = points.fields[chunk]
            u, w = self.random.normal(size=(2, len(fields), n_equations, self.n_atoms, 3))

            variables = self.variables[:, chunk]
            m, du_m = tree(variables, self._tangents(chunk, _flattened(u).mT))
            _, dw_m = tree(variables, self._tangents(chunk, _flattened(w).mT))
            v_dot_u, dw_v_dot_u = _projected_vectors(positions, fields, self.triangles, u, w)
            v_dot_w, du_v_dot_w = _projected_vectors(positions, fields, self.triangles, w, u)
            design = dw_m[tree.nodes] * v_dot_u[terms.covariants]
            design -= du_m[tree.nodes] * v_dot_w[terms.covariants]
            design += m[tree.nodes] * (dw_v_dot_u - du_v_dot_w)[terms.covariants]

            targets = _projected_curvature(above_diagonal[chunk], fields, electrons, u, w)
            return _Equations(design, targets)

        coefficients = self._solve(terms, equations, n_equations)
        return self._as_sparse(terms, coefficients, n_outputs=len(basis))

    def dipole(self, total_charge: float) -> SparsePolynomial | None:
        """Fit mu - q c to polynomials times the vectors r_IJ and (r_IJ . B) B."""
        points = self.points
        if points.dipoles is None:
            return None
        separations = (incidence(self.n_atoms) @ points.positions).swapaxes(0, 1)
        along_field = (separations * points.fields).sum(axis=-1, keepdims=True) * points.fields
        vectors = np.concatenate([separations, along_field])  # (covariants, points, 3)
        targets = points.dipoles - total_charge * points.positions.mean(axis=1)
        return self._fit_property(dipole_basis(self.n_atoms, self.field_rank), vectors, targets)

    def dboc(self) -> SparsePolynomial | None:
        """Fit a polynomial to each atom's trace in the diagonal Born-Oppenheimer correction."""
        if self.points.dboc_traces is None:
            return None
        unit_vectors = np.repeat(np.eye(self.n_atoms)[:, None], self.n_points, axis=1)
        return self._fit_property(dboc_basis(self.n_atoms), unit_vectors, self.points.dboc_traces)

    def _fit_property(
        self,
        basis: Sequence[Covariant],
        vectors: Float[np.ndarray, "covariants points equations"],
        targets: Float[np.ndarray, "points equations"],
    ) -> SparsePolynomial:
        """Fit `targets` that are sums of polynomials times `vectors`, with no derivative."""
        n_equations = targets.shape[1]
        terms = self._select_terms(basis, _PROPERTY_BUDGET, n_equations)
        tree = _MonomialTree(terms.factors, self.layout.n_variables)

        def equations(chunk: slice) -> _Equations:
            variables = self.variables[:, chunk]
            no_tangents = variables[..., :0]
            values, _ = tree(variables, no_tangents)
            design = values[tree.nodes] * vectors[:, chunk][terms.covariants]
            return _Equations(design, targets[chunk])

        coefficients = self._solve(terms, equations, n_equations)
        return self._as_sparse(terms, coefficients, n_outputs=len(basis))

    def _select_terms(
        self, basis: Sequence[Covariant], budget: _Budget, n_components: int
    ) -> Terms:
        """The terms for a quantity that has this many components at a point."""
        selection = TermSelection(
            self.layout,
            self.training.bonds,
            self.training.group,
            field_rank=max(1.0, self.field_rank + budget.extra_field_rank),
            nonbonded_rank=budget.nonbonded_rank,
        )
        supported_by_data = self.n_points * n_components / _MIN_DATA_PER_COEFFICIENT
        max_orbits = int(min(budget.orbits * self.max_coefficients, supported_by_data))
        max_terms = int(budget.terms * self.max_coefficients)
        return selection.select(basis, budget.max_factors, max_orbits, max_terms)

    def _n_projections(self, n_components: int) -> int:
        """By how many random projections of its components each point enters."""
        n_rows = ROWS_PER_COEFFICIENT * self.max_coefficients
        return min(n_components, math.ceil(n_rows / self.n_points))

    def _tangents(
        self, chunk: slice, directions: Float[np.ndarray, "points coordinates directions"]
    ) -> Float[np.ndarray, "variables points directions"]:
        """The derivatives of the variables along some displacements of each point."""
        return np.ascontiguousarray((self.gradients[chunk] @ directions).swapaxes(0, 1))

    def _solve(
        self, terms: Terms, equations: Callable[[slice], _Equations], n_equations: int
    ) -> Float[np.ndarray, " terms"]:
        """The coefficients of the terms, by the normal equations with a ridge.

        The normal matrix is summed over chunks of points, so the design matrix is never whole.
        """
        from scipy.linalg import blas, cho_factor, cho_solve

        n_orbits = terms.orbits.shape[0]
        normal = np.zeros((n_orbits, n_orbits), order="F")
        right_side = np.zeros(n_orbits)
        chunk_size = math.ceil(_ROWS_PER_CHUNK / n_equations)
        for start in range(0, self.n_points, chunk_size):
            chunk = slice(start, start + chunk_size)
            design, targets = equations(chunk)
            weights = self.training.weights[chunk, None]
            design = terms.orbits @ design.reshape(len(design), -1)  # (orbits, rows)
            design *= np.broadcast_to(weights, targets.shape).ravel()
            # normal += design @ design.T, in place and in the upper triangle alone
            blas.dsyrk(1.0, design.T, beta=1.0, c=normal, trans=1, overwrite_c=True)
            right_side += design @ (weights * targets).ravel()

        diagonal = normal.diagonal().copy()
        scales = np.maximum(diagonal, _MIN_RELATIVE_DIAGONAL * np.median(diagonal))
        normal[np.diag_indices(n_orbits)] += _RIDGE * scales + _TINY
        cholesky = cho_factor(normal, overwrite_a=True, check_finite=False)
        return cho_solve(cholesky, right_side) @ terms.orbits

    def _distinct_monomials(
        self, factors: Int[np.ndarray, "terms factors"]
    ) -> tuple[np.ndarray, Int[np.ndarray, " terms"]]:
        """The monomials of some terms, without needless padding, and the index of each term's."""
        highest_degree = (factors < self.one).sum(axis=1).max()
        trimmed = factors[:, : max(1, highest_degree)]
        monomials, indices = np.unique(trimmed, return_inverse=True, axis=0)
        return monomials, indices.ravel()

    def _as_sparse(
        self, terms: Terms, coefficients: Float[np.ndarray, " terms"], n_outputs: int
    ) -> SparsePolynomial:
        monomials, columns = self._distinct_monomials(terms.factors)
        table = np.zeros((n_outputs, len(monomials)))
        table[terms.covariants, columns] = coefficients
        return SparsePolynomial(Monomials.from_factors(monomials, self.layout), on_device(table))

    def _as_bilinear(
        self, terms: Terms, coefficients: Float[np.ndarray, " terms"], spin_projection: float
    ) -> FewBodyEnergy:
        """Cut each term into a monomial and its partner.

        The monomial takes the first two factors, or three from the degree five on. The field
        variables come last, and so tend to end up in the partner.
        """
        degrees = (terms.factors < self.one).sum(axis=1, keepdims=True)
        in_monomial = np.arange(MAX_FACTORS) < np.where(degrees >= 5, 3, 2)
        monomial_factors = np.where(in_monomial, terms.factors, self.one)
        partner_factors = np.sort(np.where(in_monomial, self.one, terms.factors), axis=1)
        monomials, columns = self._distinct_monomials(monomial_factors)
        partners, rows = self._distinct_monomials(partner_factors)
        table = np.zeros((len(partners), len(monomials)))
        table[rows, columns] = coefficients
        return FewBodyEnergy(self.training.invariants, monomials, partners, table, spin_projection)


def _flattened(vectors: np.ndarray) -> np.ndarray:
    """With the last axes (atoms, 3) joined into one of coordinates."""
    return vectors.reshape(*vectors.shape[:-2], -1)


def _projected_curvature(
    above_diagonal: Float[np.ndarray, "points elements"],
    fields: Float[np.ndarray, "points 3"],
    electrons: float,
    u: Float[np.ndarray, "points equations atoms 3"],
    w: Float[np.ndarray, "points equations atoms 3"],
) -> Float[np.ndarray, "points equations"]:
    """u . Omega w, less the centroid's part n Bt / N^2 in every block, which needs no fit."""
    n_atoms = u.shape[2]
    a, b = np.triu_indices(3 * n_atoms, 1)
    flat_u = _flattened(u)
    flat_w = _flattened(w)
    wedge = flat_u[..., a] * flat_w[..., b] - flat_u[..., b] * flat_w[..., a]
    whole = (wedge * above_diagonal[:, None]).sum(axis=-1)

    field_cross_w = np.cross(fields[:, None], w.sum(axis=2))
    triple_product = (u.sum(axis=2) * field_cross_w).sum(axis=-1)
    return whole - electrons / n_atoms**2 * triple_product


def _projected_vectors(
    positions: Float[np.ndarray, "points atoms 3"],
    fields: Float[np.ndarray, "points 3"],
    triangles: tuple[Triangle, ...],
    u: Float[np.ndarray, "points equations atoms 3"],
    w: Float[np.ndarray, "points equations atoms 3"],
) -> tuple[np.ndarray, np.ndarray]:
    """v . u_I for each vector v of `connection_basis`, and its derivative along w.

    Both have the axes (covariants, points, equations). The vectors are B x r_IJ, for which
    v . u_I = (u_I x B) . r_IJ, and f_t r_IJ.
    """
    n_points, n_equations, n_atoms, _ = u.shape
    centred = (positions - positions.mean(axis=1, keepdims=True))[:, None]  # (points, 1, atoms, 3)
    fields = fields[:, None, None]

    flux_gradients = circuit_matrices(triangles, n_atoms) @ np.cross(centred, fields)
    by_coordinate = _flattened(flux_gradients).mT  # (points, coordinates, triangles)
    # A flux is quadratic in the positions, so Euler's theorem gives it from its gradient.
    fluxes = (_flattened(centred / 2) @ by_coordinate)[:, :, None, None]
    dw_fluxes = (_flattened(w) @ by_coordinate)[:, :, None, None]

    def dot_separations(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """left_I . (right_J - right_I), with the axes (points, equations, I, J, 1)."""
        products = left @ right.mT
        with_itself = np.diagonal(products, axis1=2, axis2=3)
        return (products - with_itself[..., None])[..., None]

    def by_covariant(of_crossed: np.ndarray, of_fluxes: np.ndarray) -> np.ndarray:
        joined = np.concatenate([of_crossed, of_fluxes], axis=-1)
        return np.ascontiguousarray(np.moveaxis(joined.reshape(n_points, n_equations, -1), 2, 0))

    u_cross_field = np.cross(u, fields)
    u_dot_r = dot_separations(u, centred)
    dw_u_dot_r = dot_separations(u, w)
    values = by_covariant(dot_separations(u_cross_field, centred), fluxes * u_dot_r)
    derivatives = by_covariant(
        dot_separations(u_cross_field, w), dw_fluxes * u_dot_r + fluxes * dw_u_dot_r
    )
    return values, derivatives
