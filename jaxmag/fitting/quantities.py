"""Fitting two to four atoms: how the energy, curvature, dipole and DBOC each depend on their
polynomials.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmag.aliases import Real
from jaxmag.fitting.records import Weighted
from jaxmag.fitting.rules import ENERGY_WEIGHT
from jaxmag.fitting.symmetry import on_arms, on_atoms, on_fluxes
from jaxmag.fitting.terms import Family, Fit, fit_terms, monomials
from jaxmag.models.fitted.invariants import Invariants, connection_vectors, dipole_vectors, helmert
from jaxmag.models.fitted.polynomial import Polynomial, exponents, places
from jaxmag.models.fitted.region import Order
from jaxmag.models.fitted.surface import Points

_CURVATURE_ROWS = 12_000  # each point gives a share of its elements beyond this
_NEGLIGIBLE = 0.25  # of another error, beside which it adds 3%
_BATCH = 128


class Data(NamedTuple):
    """Points with all that their fits share."""

    points: Points
    weights: Float[np.ndarray, " points"]
    group: Sequence[Order]
    invariants: Invariants
    variables: Float[np.ndarray, "points variables"]
    gradients: Float[np.ndarray, "points slopes coordinates"]
    vectors: Float[np.ndarray, "points vectors 3"]
    turning: Float[np.ndarray, "points vectors 3 coordinates"]
    dipole_vectors: Float[np.ndarray, "points dipoles 3"]

    def fit(
        self,
        values: np.ndarray,
        families: Sequence[Family],
        goal: float,
        most: int,
        least_degree: int = 0,
    ) -> Fit:
        """The shapes of a diatomic have no corner in which a crossing could hide, so it needs no
        first pilot.
        """
        pilot = 30 if len(self.group[0]) > 2 else 0
        sizes = {"most": most, "least_degree": least_degree, "first_pilot": pilot}
        return fit_terms(
            self.variables, values, self.weights, families, self.group, goal=goal, **sizes
        )


@eqx.filter_jit
def _measure(invariants: Invariants, positions: Real, fields: Real) -> tuple[Array, ...]:
    return jax.vmap(
        lambda x, b: (*invariants(x, b), *connection_vectors(x, b), dipole_vectors(x, b))
    )(positions, fields)


def prepare(given: Weighted) -> Data:
    points, weights, group, invariants, _ = given
    count = len(weights)
    # of one size, to compile once
    batches = np.resize(np.arange(count), (-(-count // _BATCH), _BATCH))
    parts = [_measure(invariants, points.positions[some], points.fields[some]) for some in batches]
    variables, gradients, vectors, turning, arms = (
        np.concatenate(part)[:count] for part in zip(*parts, strict=True)
    )
    gradients, turning = (x.reshape(*x.shape[:-2], -1) for x in (gradients, turning))
    return Data(points, weights, group, invariants, variables, gradients, vectors, turning, arms)


class Energy(NamedTuple):
    """A fitted energy in NumPy: a polynomial, and |B| times `spin_projection`."""

    invariants: Invariants
    degrees: tuple[int, ...]
    coefficients: Float[np.ndarray, "terms 1"]
    spin_projection: float

    def __call__(self, positions: np.ndarray, fields: np.ndarray) -> Float[np.ndarray, " points"]:
        variables = self.invariants.of_many(positions, fields)
        terms = monomials(variables, exponents(variables.shape[1] // 2, self.degrees))
        return terms @ self.coefficients[:, 0] + self.spin_projection * np.linalg.norm(
            fields, axis=1
        )


def fit_energy(data: Data, goal: float, most: int, spin_projection: float | None = None) -> Energy:
    """The factor of |B| is fitted too, unless it is given."""
    points, (count, slopes, coordinates) = data.points, data.gradients.shape
    strengths, offset = np.linalg.norm(points.fields, axis=1), np.median(points.energies)
    response, zeeman = (
        np.zeros((count, 1 + coordinates, 1 + slopes, 1)),
        np.zeros((count, 1 + coordinates, 1, 1)),
    )
    response[:, 0, 0, 0], zeeman[:, 0, 0, 0] = ENERGY_WEIGHT, ENERGY_WEIGHT * strengths
    response[:, 1:, 1:, 0] = -data.gradients.transpose(0, 2, 1)
    same = [np.eye(1)] * len(data.group)

    families = [Family(response, same)] + [Family(zeeman, same, constant=True)] * (
        spin_projection is None
    )
    energies = ENERGY_WEIGHT * (points.energies - offset - (spin_projection or 0.0) * strengths)
    values = np.column_stack([energies, points.forces.reshape(count, -1)])
    best = data.fit(values, families, goal, most, least_degree=2)
    spin = float(best.coefficients[1][0, 0]) if spin_projection is None else spin_projection
    best.coefficients[0][0] += offset
    return Energy(data.invariants, best.degrees, best.coefficients[0], spin)


def fit_connection(data: Data, goal: float, most: int) -> Polynomial | None:
    """In two fits, since the arms' connection sets the curvature among them, and the centroid's
    sets the rest.
    """
    if data.points.curvatures is None:
        return None
    count, atoms, _ = data.points.positions.shape
    # orthonormal: the centroid, then the arms
    frame = np.vstack([np.full(atoms, atoms**-0.5), helmert(atoms)])
    axes, (a, b) = np.kron(frame, np.eye(3)), np.triu_indices(3 * atoms, 1)
    upper = np.zeros((count, 3 * atoms, 3 * atoms))
    upper[:, a, b] = data.points.curvatures
    curvatures = axes @ (upper - upper.transpose(0, 2, 1)) @ axes.T
    data = data._replace(gradients=data.gradients @ axes.T, turning=data.turning @ axes.T)

    arms, centroid, within, between = slice(1, atoms), slice(0, 1), a >= 3, (a < 3) & (b >= 3)
    inner = _fit_part(data, curvatures, a[within], b[within], arms, on_arms, goal, most)
    goal = max(goal, _NEGLIGIBLE * inner.error)
    outer = _fit_part(
        data, curvatures, a[between], b[between], centroid, lambda _: np.eye(1), goal, most
    )

    pairs = data.variables.shape[1] // 2
    degrees = tuple(map(max, itertools.zip_longest(inner.degrees, outer.degrees, fillvalue=0)))
    every = exponents(pairs, degrees)
    joined = np.zeros((len(every), atoms, data.vectors.shape[1]))
    for fit, carriers in ((inner, arms), (outer, centroid)):
        families = [one.reshape(len(one), len(frame[carriers]), -1) for one in fit.coefficients]
        joined[places(exponents(pairs, fit.degrees), every), carriers] = np.concatenate(
            families, axis=-1
        )
    return Polynomial.of(pairs, degrees, (frame.T @ joined).reshape(len(every), -1), slopes=True)


def _fit_part(
    data: Data,
    curvatures: Float[np.ndarray, "points coordinates coordinates"],
    a: Int[np.ndarray, " elements"],
    b: Int[np.ndarray, " elements"],
    carriers: slice,
    action: Callable[[Order], np.ndarray],
    goal: float,
    most: int,
) -> Fit:
    """Fit the elements (a, b) by the connection of the `carriers`, which an exchange mixes by its
    `action`.
    """
    (count, atoms, _), slopes = data.points.positions.shape, data.gradients.shape[1]
    shares = (
        np.random.default_rng(0)
        .random((count, len(a)))
        .argsort(axis=1)[:, : max(1, _CURVATURE_ROWS // count)]
    )
    a, b, point = a[shares], b[shares], np.arange(count)[:, None]

    response = np.zeros(
        (*shares.shape, 1 + slopes, carriers.stop - carriers.start, data.vectors.shape[1])
    )
    for sign, i, j in ((1.0, a, b), (-1.0, b, a)):  # Omega_ab = dA_a/dR_b - dA_b/dR_a
        through_weights = (
            data.gradients[point, :, j][..., None] * data.vectors[point, :, i % 3][:, :, None]
        )
        through_vectors = data.turning[point, :, i % 3, j][:, :, None]
        carried = (i // 3)[..., None] == np.arange(atoms)[carriers]
        change = np.concatenate([through_vectors, through_weights], axis=2)
        response += sign * carried[:, :, None, :, None] * change[:, :, :, None]

    parts = [
        (
            response[..., : atoms - 1],
            [np.kron(action(order), on_arms(order)) for order in data.group],
        )
    ]
    if atoms > 2:
        actions = [
            np.kron(action(order), np.kron(on_fluxes(order), on_arms(order)))
            for order in data.group
        ]
        parts.append((response[..., atoms - 1 :], actions))
    families = [Family(part.reshape(*part.shape[:3], -1), actions) for part, actions in parts]
    return data.fit(curvatures[point, a, b], families, goal, most)


def fit_dipole(data: Data, total_charge: float, goal: float, most: int) -> Polynomial | None:
    if data.points.dipoles is None:
        return None
    values = data.points.dipoles - total_charge * data.points.positions.mean(axis=1)
    actions = [on_arms(order) for order in data.group]
    families = [
        Family(part, actions)
        for part in np.split(data.dipole_vectors.transpose(0, 2, 1)[:, :, None], 2, -1)
    ]
    fit = data.fit(values, families, goal, most)
    return Polynomial.of(
        data.variables.shape[1] // 2, fit.degrees, np.hstack(fit.coefficients), slopes=False
    )


def fit_dboc(data: Data, goal: float, most: int) -> Polynomial | None:
    if (traces := data.points.dboc_traces) is None:
        return None
    count, atoms = traces.shape
    family = Family(
        np.tile(np.eye(atoms)[:, None], (count, 1, 1, 1)), [on_atoms(order) for order in data.group]
    )
    fit = data.fit(traces, [family], goal, most)
    return Polynomial.of(
        data.variables.shape[1] // 2, fit.degrees, fit.coefficients[0], slopes=True
    )
