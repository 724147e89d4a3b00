"""Fitting five or more atoms: one linear least-squares problem for each quantity, with terms that
are fixed beforehand.

A point has 3N forces and about 4.5 N^2 elements of the curvature. It enters by as many random
combinations of those as the fit needs, so the cost is set by the number of coefficients.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from jaxmag.aliases import Real
from jaxmag.checks import on_device
from jaxmag.fitting import few_body_terms as kinds
from jaxmag.fitting.few_body_terms import MAX_FACTORS, Carriers, Ranking, Terms
from jaxmag.fitting.records import Weighted
from jaxmag.fitting.rules import ENERGY_WEIGHT, ROWS_A_COEFFICIENT
from jaxmag.models.fitted.few_body import Triangle, circuits
from jaxmag.models.fitted.invariants import Invariants, incidence
from jaxmag.models.fitted.sparse import BilinearPolynomial, Monomials, SparsePolynomial

# on columns of length 1: the distances are redundant, and some terms are a mere change of gauge
_RIDGE = 1e-11
_ROWS_AT_ONCE, _BATCH = 768, 128

# of some points: (terms, points, rows) and (points, rows)
Rows = Callable[[slice], tuple[np.ndarray, np.ndarray]]


@eqx.filter_jit
def _measured(invariants: Invariants, positions: Real, fields: Real) -> tuple[Array, Array]:
    return jax.vmap(invariants)(jax.numpy.asarray(positions), jax.numpy.asarray(fields))


class _Budget(NamedTuple):
    """The size of one fit. Its `orbits` and `terms` are multiples of the usual number of
    coefficients.

    A symmetric molecule has several terms in an orbit, and its steps would be slow with as many
    orbits as another.
    """

    factors: int
    orbits: float
    terms: float
    field_rank: float = 0.0  # added to that of a factor of the field
    remote: float = 0.0  # as in `Ranking`


# The curvature is the hardest, and has the most data. Low excited states give it large terms in
# B^3.
_CONNECTION = _Budget(3, 1.5, 6.0, field_rank=-0.1, remote=1.5)
_ENERGY, _OTHERS = _Budget(MAX_FACTORS, 1.0, 2.5, remote=0.5), _Budget(4, 0.5, 1.5)


class _Tree:
    """Monomials by degree, each of which is an earlier one times a variable.

    `where` finds the given ones.
    """

    def __init__(self, factors: np.ndarray, one: int) -> None:
        self.steps, self.where, self.size = [], np.zeros(len(factors), int), 1
        for column in factors.T:
            keys, inverse = np.unique(
                (self.where * one + column)[column < one], return_inverse=True
            )
            self.steps.append((slice(self.size, self.size + len(keys)), *np.divmod(keys, one)))
            self.where[column < one], self.size = self.size + inverse, self.size + len(keys)

    def __call__(self, x: np.ndarray, changes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values (monomials, points, 1) and their changes, from those of the variables."""
        values, slopes = (
            np.ones((self.size, *x.shape[1:])),
            np.zeros((self.size, *changes.shape[1:])),
        )
        for new, parent, variable in self.steps:
            values[new] = values[parent] * x[variable]
            slopes[new] = slopes[parent] * x[variable] + values[parent] * changes[variable]
        return values, slopes


class FewBodyEnergy(NamedTuple):
    """A fitted energy, which NumPy can evaluate: a polynomial, and |B| times `spin_projection`."""

    invariants: Invariants
    polynomial: BilinearPolynomial
    spin_projection: float
    halves: tuple[np.ndarray, np.ndarray]
    table: np.ndarray

    def __call__(self, positions: np.ndarray, fields: np.ndarray) -> Float[np.ndarray, " points"]:
        x = np.vstack([self.invariants.of_many(positions, fields).T, np.ones(len(fields))])
        own, partners = (math.prod(x[column] for column in half.T) for half in self.halves)
        values = (self.table @ own * partners).sum(axis=0)
        return values + self.spin_projection * np.linalg.norm(fields, axis=1)


class FewBodyFit:
    """The fits to one set of points, of which that of the energy has at most `most` coefficients."""

    def __init__(self, data: Weighted, most: int) -> None:
        self.data, self.points, self.random = data, data.points, np.random.default_rng(0)
        self.count, self.atoms, _ = data.points.positions.shape
        self.most, self.triangles = most, kinds.bond_angles(data.bonds)
        # A factor of the field counts as much as the powers of ten by which B^2 is small, from one
        # to two.
        self.field_rank = float(
            np.clip(-np.log10((data.points.fields**2).sum(axis=1).max()), 1.0, 2.0)
        )
        # of one size, to compile once
        batches = np.resize(np.arange(self.count), (-(-self.count // _BATCH), _BATCH))
        parts = [
            _measured(data.invariants, self.points.positions[some], self.points.fields[some])
            for some in batches
        ]
        variables, gradients = (
            np.concatenate(part)[: self.count] for part in zip(*parts, strict=True)
        )
        self.x, self.one = variables.T[..., None], variables.shape[1]
        self.gradients = np.pad(
            gradients.reshape(self.count, self.one - 1, -1), ((0, 0), (0, 1), (0, 0))
        )

    def _terms(self, carriers: Carriers, budget: _Budget, values: int) -> tuple[Terms, _Tree, int]:
        """The terms for a quantity that has this many `values` at a point, and how many rows each
        point gives.
        """
        ranking = Ranking(
            self.atoms,
            self.data.bonds,
            self.data.group,
            max(1.0, self.field_rank + budget.field_rank),
            budget.remote,
        )
        most = int(min(budget.orbits * self.most, self.count * values / 3))
        terms = ranking.lowest(carriers, budget.factors, most, int(budget.terms * self.most))
        rows = min(values, math.ceil(ROWS_A_COEFFICIENT * self.most / self.count))
        return terms, _Tree(terms.factors, self.one), rows

    def _changes(self, some: slice, directions: np.ndarray) -> np.ndarray:
        """Those of the variables (variables, points, rows), along `directions` (points,
        coordinates, rows).
        """
        return np.ascontiguousarray((self.gradients[some] @ directions).swapaxes(0, 1))

    def _solved(self, terms: Terms, rows: Rows, each: int) -> Float[np.ndarray, " terms"]:
        from scipy.linalg import blas, cho_factor, cho_solve

        size, step = terms.orbits.shape[0], math.ceil(_ROWS_AT_ONCE / each)
        normal, target = np.zeros((size, size), order="F"), np.zeros(size)
        for some in (slice(first, first + step) for first in range(0, self.count, step)):
            (columns, values), weights = rows(some), self.data.weights[some, None]
            columns = terms.orbits @ columns.reshape(len(columns), -1)
            columns *= np.broadcast_to(weights, values.shape).ravel()
            blas.dsyrk(1.0, columns.T, beta=1.0, c=normal, trans=1, overwrite_c=True)
            target += columns @ (weights * values).ravel()
        squares = normal.diagonal().copy()
        normal[np.diag_indices(size)] += (
            _RIDGE * np.maximum(squares, 1e-6 * np.median(squares)) + 1e-300
        )
        return (
            cho_solve(cho_factor(normal, overwrite_a=True, check_finite=False), target)
            @ terms.orbits
        )

    def _distinct(self, factors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The monomials of some terms, and which each term has."""
        monomials, each = np.unique(
            factors[:, : max(1, (factors < self.one).sum(axis=1).max())],
            return_inverse=True,
            axis=0,
        )
        return monomials, each.ravel()

    def _polynomial(self, terms: Terms, outputs: int, values: np.ndarray) -> SparsePolynomial:
        monomials, columns = self._distinct(terms.factors)
        table = np.zeros((outputs, len(monomials)))
        table[terms.carriers, columns] = values
        return SparsePolynomial(Monomials.of(monomials, self.one), on_device(table))

    def energy(self, spin_projection: float) -> FewBodyEnergy:
        points, size = self.points, 3 * self.atoms
        terms, tree, each = self._terms(kinds.scalar(), _ENERGY, size)
        energies = points.energies - spin_projection * np.linalg.norm(points.fields, axis=1)
        offset, weight = np.median(energies), ENERGY_WEIGHT * math.sqrt(each / size)

        def rows(some: slice) -> tuple[np.ndarray, np.ndarray]:
            forces = points.forces[some].reshape(-1, 1, size)
            directions = np.linalg.qr(self.random.normal(size=(len(forces), size, each)))[0]
            values, slopes = tree(self.x[:, some], self._changes(some, directions))
            given = np.column_stack(
                [weight * (energies[some] - offset), -(forces @ directions)[:, 0]]
            )
            return np.concatenate([weight * values, slopes], axis=-1)[tree.where], given

        found = self._solved(terms, rows, each + 1) + offset * (terms.factors[:, 0] == self.one)
        # Each term is cut in two. The variables of the field come last, and so end up in the second
        # half.
        degrees, places = (
            (terms.factors < self.one).sum(axis=1, keepdims=True),
            np.arange(MAX_FACTORS),
        )
        first = places < np.maximum(degrees - 2, np.minimum(degrees, 2)).clip(max=3)
        (own, columns), (partners, lines) = (
            self._distinct(np.sort(np.where(half, terms.factors, self.one), axis=1))
            for half in (first, ~first)
        )
        table = np.zeros((len(partners), len(own)))
        table[lines, columns] = found
        polynomial = BilinearPolynomial.of(own, partners, table, self.one)
        return FewBodyEnergy(
            self.data.invariants, polynomial, spin_projection, (own, partners), table
        )

    def connection(self, electrons: float) -> SparsePolynomial | None:
        """A row is u . Omega w.

        For the one-form m v . dR_I that is m'(w) v . u_I + m v'(w) . u_I, less its mirror.
        """
        if (upper := self.points.curvatures) is None:
            return None
        carriers, (a, b) = (
            kinds.of_connection(self.atoms, self.triangles),
            np.triu_indices(3 * self.atoms, 1),
        )
        terms, tree, each = self._terms(carriers, _CONNECTION, len(a))

        def rows(some: slice) -> tuple[np.ndarray, np.ndarray]:
            positions, fields = self.points.positions[some], self.points.fields[some]
            u, w = both = self.random.normal(size=(2, len(fields), each, self.atoms, 3))
            (flat_u, flat_w), shifts = both.reshape(2, len(fields), each, -1), both.sum(axis=3)
            given = (
                (flat_u[..., a] * flat_w[..., b] - flat_u[..., b] * flat_w[..., a])
                * upper[some, None]
            ).sum(axis=-1)
            given -= (
                electrons
                / self.atoms**2
                * (shifts[0] * np.cross(fields[:, None], shifts[1])).sum(axis=-1)
            )
            (along_u, turn_u), (along_w, turn_w) = (
                _one_forms(positions, fields, self.triangles, *x) for x in ((u, w), (w, u))
            )
            (values, by_u), (_, by_w) = (
                tree(self.x[:, some], self._changes(some, x.mT)) for x in (flat_u, flat_w)
            )
            columns = by_w[tree.where] * along_u[terms.carriers]
            columns -= by_u[tree.where] * along_w[terms.carriers]
            columns += values[tree.where] * (turn_u - turn_w)[terms.carriers]
            return columns, given

        return self._polynomial(terms, len(carriers.ranks), self._solved(terms, rows, each))

    def _plain(
        self, carriers: Carriers, vectors: np.ndarray, given: np.ndarray
    ) -> SparsePolynomial:
        """For `given` (points, rows) that are polynomials times `vectors` (carriers, points, rows)."""
        terms, tree, _ = self._terms(carriers, _OTHERS, given.shape[1])

        def rows(some: slice) -> tuple[np.ndarray, np.ndarray]:
            values = tree(self.x[:, some], self.x[:, some, :0])[0]
            return values[tree.where] * vectors[:, some][terms.carriers], given[some]

        return self._polynomial(terms, len(vectors), self._solved(terms, rows, given.shape[1]))

    def dipole(self, total_charge: float) -> SparsePolynomial | None:
        if (points := self.points).dipoles is None:
            return None
        bonds = (incidence(self.atoms) @ points.positions).swapaxes(0, 1)
        vectors = np.concatenate(
            [bonds, (bonds * points.fields).sum(axis=-1, keepdims=True) * points.fields]
        )
        given = points.dipoles - total_charge * points.positions.mean(axis=1)
        return self._plain(kinds.of_dipole(self.atoms, self.field_rank), vectors, given)

    def dboc(self) -> SparsePolynomial | None:
        if (traces := self.points.dboc_traces) is None:
            return None
        return self._plain(
            kinds.of_atoms(self.atoms),
            np.repeat(np.eye(self.atoms)[:, None], self.count, 1),
            traces,
        )


def _one_forms(
    positions: np.ndarray,
    fields: np.ndarray,
    triangles: tuple[Triangle, ...],
    u: np.ndarray,
    w: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """v . u_I for each vector v of the connection, and its change along w, with the axes (vectors,
    points, rows).
    """
    arms, fields = (
        (positions - positions.mean(axis=1, keepdims=True))[:, None],
        fields[:, None, None],
    )
    slopes = circuits(triangles, arms.shape[2]) @ np.cross(arms, fields)
    fluxes, changes = (
        (x.reshape(*x.shape[:2], -1) @ slopes.reshape(len(arms), len(triangles), -1).mT)
        for x in (arms / 2, w)
    )

    def dotted(left: np.ndarray, places: np.ndarray) -> np.ndarray:
        products = left @ places.mT
        return (products - np.diagonal(products, 0, 2, 3)[..., None])[..., None]

    turned, fluxes, changes = (
        np.cross(u, fields),
        fluxes[:, :, None, None],
        changes[:, :, None, None],
    )
    values = dotted(turned, arms), fluxes * dotted(u, arms)
    moved = dotted(turned, w), changes * dotted(u, arms) + fluxes * dotted(u, w)
    return tuple(
        np.ascontiguousarray(
            np.moveaxis(np.concatenate(x, axis=-1).reshape(*u.shape[:2], -1), 2, 0)
        )
        for x in (values, moved)
    )  # type: ignore[return-value]
