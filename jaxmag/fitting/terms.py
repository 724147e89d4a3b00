"""Fitting polynomials, invariant under exchanges, to data that is linear in their values and
derivatives.
"""

import bisect
import functools
import itertools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmag.fitting.least_squares import best_size, robust_weights, solution
from jaxmag.fitting.symmetry import invariant_combinations
from jaxmag.models.fitted.polynomial import exponents, of_degree, places, products
from jaxmag.models.fitted.region import Order

if TYPE_CHECKING:
    from scipy.sparse import csr_array

MAX_DEGREE, MAX_ORDER = 16, 10
_MAX_ENTRIES = 7e7  # of the design matrix
_JUDGE_EVERY = 6  # every sixth point chooses the terms, before all of them set the coefficients
# smaller fits that come first, to find the points that no polynomial will match
_PILOT_TERMS = (250, 1000)
# an order in B^2 counts as two degrees in the shape, since the field's effect is the smaller
_FIELD_RANK = 2
_CHUNK = 2**19  # entries of the design matrix that are computed at once


class Family(NamedTuple):
    """Outputs that an exchange mixes among themselves, and that take the same terms.

    `response` is the change of each datum with each output (derivative 0), and with its derivative
    by each variable.
    """

    response: Float[np.ndarray, "points rows derivatives outputs"]
    actions: Sequence[Float[np.ndarray, "outputs outputs"]]
    constant: bool = False  # whether it takes no term but 1


class Block(NamedTuple):
    """The terms of one family that have one order in the field variables and one degree in the
    shape.
    """

    family: int
    order: int
    degree: int


class Fit(NamedTuple):
    """For each family, the coefficients (terms, outputs) of `exponents(pairs, degrees)`."""

    degrees: tuple[int, ...]
    coefficients: list[np.ndarray]
    error: float  # weighted, over the points that chose the terms


def monomials(variables: np.ndarray, powers: np.ndarray) -> Float[np.ndarray, "points terms"]:
    product = np.ones((len(powers), len(variables)))
    for x, column in zip(variables.T, powers.T, strict=True):
        if column.any():
            product *= np.vander(x, column.max() + 1, increasing=True).T.copy()[column]
    return product.T


def _with_slopes(
    variables: np.ndarray, powers: np.ndarray, count: int
) -> Float[np.ndarray, "points count terms"]:
    lower = np.eye(powers.shape[1], dtype=int)[: count - 1]
    slopes = [powers @ one * monomials(variables, (powers - one).clip(0)) for one in lower]
    return np.stack([monomials(variables, powers), *slopes], axis=1)


def fit_terms(
    variables: Float[np.ndarray, "points variables"],
    values: Float[np.ndarray, "points rows"],
    weights: Float[np.ndarray, " points"],
    families: Sequence[Family],
    group: Sequence[Order],
    *,
    goal: float,
    most: int,
    least_degree: int = 0,
    first_pilot: int = 30,
) -> Fit:
    """The smallest polynomials that reach the RMS error `goal`, or the best with at most `most`
    coefficients.

    Blocks of terms come in the order of their rank. One that is too large is left out, with all
    that would follow it. The `first_pilot` is too small to follow a spike, and so shows it; 0
    leaves it out.
    """
    pairs, judges = (
        variables.shape[1] // 2,
        np.arange(len(values)) % _JUDGE_EVERY == _JUDGE_EVERY - 1,
    )
    in_turn = np.argsort(judges, kind="stable")

    @functools.cache
    def terms(block: Block) -> tuple[np.ndarray, "csr_array"]:
        powers = products(of_degree(pairs, block.degree), of_degree(pairs + 1, block.order))
        return powers, invariant_combinations(powers, group, families[block.family].actions)

    def columns_of(block: Block) -> np.ndarray:
        (powers, combinations), response = terms(block), families[block.family].response
        columns = np.empty((values.size, combinations.shape[1]))
        points = max(64, _CHUNK // (values.shape[1] * combinations.shape[0]))
        for first in range(0, len(values), points):
            some = in_turn[first : first + points]
            basis = (
                _with_slopes(variables[some], powers, response.shape[2]) * weights[some, None, None]
            )
            plain = (basis.transpose(0, 2, 1)[:, None] @ response[some]).reshape(
                len(some) * values.shape[1], -1
            )
            columns[first * values.shape[1] :][: len(plain)] = (
                plain @ combinations if len(group) > 1 else plain
            )
        return columns

    most = int(min(most, values.size // 2, _MAX_ENTRIES / values.size))
    blocks = [
        Block(f, 0, d)
        for f, one in enumerate(families)
        for d in range(1 if one.constant else least_degree + 1)
    ]
    first, edges = (
        len(blocks),
        [0, *itertools.accumulate(terms(block)[1].shape[1] for block in blocks)],
    )
    others = itertools.product(range(len(families)), range(MAX_ORDER + 1), range(MAX_DEGREE + 1))
    for f, k, d in sorted(others, key=lambda x: (x[0] + _FIELD_RANK * x[1] + x[2], x[1])):
        follows = (k == 0 or (f, k - 1, d) in blocks) and (d == 0 or (f, k, d - 1) in blocks)
        if follows and not families[f].constant and (f, k, d) not in blocks:
            width = (
                math.comb(pairs + d - 1, d) * math.comb(pairs + k, k) * len(families[f].actions[0])
            )
            if (
                width <= most * len(group)
                and (edge := edges[-1] + terms(Block(f, k, d))[1].shape[1]) <= most
            ):
                blocks.append(Block(f, k, d))
                edges.append(edge)

    if not edges[-1]:  # symmetry leaves no term
        return Fit((0,), [np.zeros((1, len(family.actions[0]))) for family in families], 0.0)

    columns, weighted = (
        np.empty((values.size, edges[-1]), order="F"),
        (weights[:, None] * values)[in_turn],
    )
    built, trust = 0, np.ones(len(values))
    for limit in [*(size for size in (first_pilot, *_PILOT_TERMS) if 0 < 2 * size <= most), most]:
        count = max(first, bisect.bisect_right(edges, limit) - 1)
        for index in range(built, count):
            rows = np.repeat(trust, values.shape[1])[:, None]
            columns[:, edges[index] : edges[index + 1]] = rows * columns_of(blocks[index])
        built, sizes = count, [edge for edge in edges[first : count + 1] if edge]
        size, error = best_size(
            columns, trust[:, None] * weighted, int((~judges).sum()), sizes, goal
        )
        if error <= goal or limit == most:
            break
        before, trust = (
            trust,
            robust_weights(columns[:, :size], trust[:, None] * weighted, trust, goal),
        )
        columns[:, : edges[built]] *= np.repeat(trust / before, values.shape[1])[:, None]
    kept = max(first, edges.index(size))
    parts = np.split(solution(columns[:, :size], trust[:, None] * weighted), edges[1:kept])
    found = dict(zip(blocks[:kept], parts, strict=True))

    orders = range(1 + max(block.order for block in found))
    degrees = tuple(
        max(block.degree for block in found if block.order == order) for order in orders
    )
    every = exponents(pairs, degrees)
    coefficients = [np.zeros((len(every), len(family.actions[0]))) for family in families]
    for block, reduced in found.items():
        powers, combinations = terms(block)
        plain = combinations @ reduced if len(group) > 1 else reduced
        coefficients[block.family][places(powers, every)] = plain.reshape(len(powers), -1)
    return Fit(degrees, coefficients, error)
