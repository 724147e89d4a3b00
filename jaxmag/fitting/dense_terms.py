"""Term selection for 2 to 4 atoms: permutationally invariant polynomials grow block by block.

The data may be anything that is linear in the values and the derivatives of the polynomials. A
block has all terms of one degree in the shape and one order in the field. The blocks are lined up
from simple to complex, and hold-out validation says how many of them to keep.
"""

import bisect
import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmag.fitting.least_squares import best_size, robust_weights, solve_normal_equations
from jaxmag.fitting.symmetry import symmetry_adapted_combinations
from jaxmag.models.fitted.pairs import Permutation
from jaxmag.models.fitted.polynomial import block_exponents, block_size, row_indices, term_exponents
from jaxmag.models.fitted.variables import VariableLayout

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# All constants are tuned.
MAX_DEGREE = 16  # in the shape
MAX_ORDER = 10  # in the field
# An order in the field counts as two degrees in the shape, since the field's effect is the smaller.
_RANK_OF_ORDER = 2
_MIN_ROWS_PER_COLUMN = 2
_MAX_ENTRIES = 7e7  # of the design matrix
_CHUNK_ENTRIES = 2**19  # of the design matrix, that are computed at once,
_MIN_CHUNK_POINTS = 64  # but for no fewer points than this
_VALIDATE_EVERY = 6  # every sixth point chooses the terms, before all of them set the coefficients
# The coefficients of the pilot fits, which come first and find the points that no polynomial will
# match. The smallest is too stiff to follow a spike, and so shows it.
PILOT_SIZES = (30, 250, 1000)


class Family(NamedTuple):
    """Polynomials, the "outputs", that have the same terms and that permutations mix.

    Attributes:
        response: How each equation depends on each output: on its value (derivative 0), and on its
            derivative by the variable k (derivative 1 + k), if there are such entries.
        representation: For each permutation of the group, the matrix by which it mixes the objects
            that the outputs multiply.
        is_constant: Whether the outputs are mere numbers, with no term but 1.
    """

    response: Float[np.ndarray, "points equations derivatives outputs"]
    representation: Sequence[Float[np.ndarray, "outputs outputs"]]
    is_constant: bool = False

    @property
    def n_outputs(self) -> int:
        return self.response.shape[3]


class Solution(NamedTuple):
    """Fitted polynomials."""

    degrees: tuple[int, ...]
    # For each family, the coefficients (terms, outputs) of `term_exponents(layout, degrees)`.
    coefficients: list[np.ndarray]
    error: float  # the weighted RMS at the validation points


class _Block(NamedTuple):
    """The terms of one family that have one order in the field and one degree in the shape."""

    family: int
    order: int
    degree: int


class _BlockBasis(NamedTuple):
    """The terms of a block, and the invariant combinations of them that are its unknowns."""

    exponents: Int[np.ndarray, "terms variables"]
    combinations: "csr_array"  # (terms * outputs, columns)


def evaluate_monomials(
    variables: Float[np.ndarray, "points variables"], exponents: Int[np.ndarray, "terms variables"]
) -> Float[np.ndarray, "points terms"]:
    """The value of each term at each point, in NumPy."""
    product = np.ones((len(exponents), len(variables)))
    for variable, its_exponents in zip(variables.T, exponents.T, strict=True):
        if its_exponents.any():
            powers = np.vander(variable, its_exponents.max() + 1, increasing=True)
            product *= powers.T.copy()[its_exponents]  # whole rows are the quickest to gather
    return product.T


def _monomials_and_derivatives(
    variables: Float[np.ndarray, "points variables"],
    exponents: Int[np.ndarray, "terms variables"],
    n_derivatives: int,
) -> Float[np.ndarray, "points derivatives terms"]:
    """The terms, and then their derivatives by the first `n_derivatives` variables."""
    results = [evaluate_monomials(variables, exponents)]
    units = np.eye(exponents.shape[1], dtype=int)
    for k in range(n_derivatives):
        lowered = (exponents - units[k]).clip(0)
        results.append(exponents[:, k] * evaluate_monomials(variables, lowered))
    return np.stack(results, axis=1)


class _Problem:
    """The weighted equations of a fit, with the training points before the validation points."""

    def __init__(
        self,
        variables: Float[np.ndarray, "points variables"],
        targets: Float[np.ndarray, "points equations"],
        weights: Float[np.ndarray, " points"],
        families: Sequence[Family],
        group: Sequence[Permutation],
    ) -> None:
        self.layout = VariableLayout.with_size(variables.shape[1])
        self.variables = variables
        self.weights = weights
        self.families = families
        self.group = group
        self.n_points, self.n_equations = targets.shape

        validates = np.arange(self.n_points) % _VALIDATE_EVERY == _VALIDATE_EVERY - 1
        self.point_order = np.argsort(validates, kind="stable")
        self.n_training = int((~validates).sum())
        self.weighted_targets = (weights[:, None] * targets)[self.point_order]
        self._bases: dict[_Block, _BlockBasis] = {}

    def basis(self, block: _Block) -> _BlockBasis:
        if block not in self._bases:
            exponents = block_exponents(self.layout, block.degree, block.order)
            representation = self.families[block.family].representation
            combinations = symmetry_adapted_combinations(
                self.layout, exponents, self.group, representation
            )
            self._bases[block] = _BlockBasis(exponents, combinations)
        return self._bases[block]

    def n_columns(self, block: _Block) -> int:
        return self.basis(block).combinations.shape[1]

    def columns(self, block: _Block) -> Float[np.ndarray, "rows columns"]:
        """The block's part of the design matrix."""
        exponents, combinations = self.basis(block)
        n_unsymmetrized, n_columns = combinations.shape
        response = self.families[block.family].response
        n_derivatives = response.shape[2] - 1
        chunk_size = max(_MIN_CHUNK_POINTS, _CHUNK_ENTRIES // (self.n_equations * n_unsymmetrized))

        columns = np.empty((self.n_points * self.n_equations, n_columns))
        for start in range(0, self.n_points, chunk_size):
            chunk = self.point_order[start : start + chunk_size]
            terms = _monomials_and_derivatives(self.variables[chunk], exponents, n_derivatives)
            weighted_terms = terms * self.weights[chunk, None, None]
            # The sum is over the derivatives, and leaves (points, equations, terms, outputs).
            entries = weighted_terms.transpose(0, 2, 1)[:, None] @ response[chunk]
            rows = entries.reshape(-1, n_unsymmetrized)
            if len(self.group) > 1:  # without symmetry, `combinations` is the identity
                rows = rows @ combinations
            first_row = start * self.n_equations
            columns[first_row : first_row + len(rows)] = rows
        return columns


class _Lineup(NamedTuple):
    """The blocks that a fit may take, from simple to complex."""

    blocks: list[_Block]
    edges: list[int]  # the block k has the columns from edges[k] to edges[k + 1]
    n_required: int  # this many blocks are taken in any case


def fit_polynomials(
    variables: Float[np.ndarray, "points variables"],
    targets: Float[np.ndarray, "points equations"],
    weights: Float[np.ndarray, " points"],
    families: Sequence[Family],
    group: Sequence[Permutation],
    *,
    goal: float,
    max_coefficients: int,
    min_degree: int = 0,
    pilot_sizes: Sequence[int] = PILOT_SIZES,
) -> Solution:
    """The smallest polynomials that reach the RMS error `goal`, or the best that are allowed.

    They have at least the `min_degree` in the shape. The fit goes in stages, each with a limit on
    its columns: the `pilot_sizes`, and last all that are allowed. A stage extends the design matrix
    by whole blocks up to its limit, and validation chooses `size`, the number of columns to use.
    If that misses the goal, the points that it misses most get less weight in the next stage. The
    last `size` is then solved for with all points, those of the validation included.
    """
    problem = _Problem(variables, targets, weights, families, group)
    n_rows = targets.size
    max_columns = int(min(max_coefficients, n_rows // _MIN_ROWS_PER_COLUMN, _MAX_ENTRIES / n_rows))
    lineup = _line_up_blocks(problem, min_degree, max_columns)
    edges = lineup.edges
    if edges[-1] == 0:  # symmetry leaves no term, as for the dipole of H2
        zeros = [np.zeros((1, family.n_outputs)) for family in families]
        return Solution(degrees=(0,), coefficients=zeros, error=0.0)

    # The design matrix is filled only as far as each stage needs it. Its filled columns always hold
    # the current `robust_factors`, on top of the points' own weights.
    design = np.empty((n_rows, edges[-1]), order="F")
    n_filled = 0  # blocks
    robust_factors = np.ones(problem.n_points)
    stages = [size for size in pilot_sizes if 2 * size <= max_columns] + [max_columns]
    for stage_columns in stages:
        n_blocks = max(lineup.n_required, bisect.bisect_right(edges, stage_columns) - 1)
        row_factors = np.repeat(robust_factors, problem.n_equations)[:, None]
        for k in range(n_filled, n_blocks):
            design[:, edges[k] : edges[k + 1]] = row_factors * problem.columns(lineup.blocks[k])
        n_filled = n_blocks

        right_sides = robust_factors[:, None] * problem.weighted_targets
        sizes = [edge for edge in edges[lineup.n_required : n_blocks + 1] if edge > 0]
        size, error = best_size(design, right_sides, problem.n_training, sizes, goal)
        if error <= goal or stage_columns == max_columns:
            break

        new_factors = robust_weights(design[:, :size], right_sides, robust_factors, goal)
        row_changes = np.repeat(new_factors / robust_factors, problem.n_equations)
        design[:, : edges[n_filled]] *= row_changes[:, None]
        robust_factors = new_factors

    unknowns = solve_normal_equations(design[:, :size], right_sides)
    n_kept = max(lineup.n_required, edges.index(size))  # the blocks that make up `size` columns
    by_block = dict(zip(lineup.blocks[:n_kept], np.split(unknowns, edges[1:n_kept]), strict=True))
    return _as_solution(problem, by_block, error)


def _line_up_blocks(problem: _Problem, min_degree: int, max_columns: int) -> _Lineup:
    """The required blocks, and then the others by rising rank, as far as `max_columns` goes.

    A block that is too large is left out, and so are those of higher degree or order that would
    build on it. A polynomial then holds all the terms of its derivatives.
    """
    blocks = []
    candidates = []
    for index, family in enumerate(problem.families):
        if family.is_constant:
            blocks.append(_Block(index, order=0, degree=0))
            continue
        for order, degree in itertools.product(range(MAX_ORDER + 1), range(MAX_DEGREE + 1)):
            block = _Block(index, order, degree)
            if order == 0 and degree <= min_degree:
                blocks.append(block)
            else:
                candidates.append(block)
    n_required = len(blocks)
    edges = [0, *itertools.accumulate(problem.n_columns(block) for block in blocks)]

    for block in sorted(candidates, key=_rank):
        has_lower_order = block.order == 0 or block._replace(order=block.order - 1) in blocks
        has_lower_degree = block.degree == 0 or block._replace(degree=block.degree - 1) in blocks
        if not (has_lower_order and has_lower_degree):
            continue
        # Symmetry divides the count by about the order of the group. This test spares the work of
        # symmetrizing a block that is far too large.
        n_terms = block_size(problem.layout, block.degree, block.order)
        n_unsymmetrized = n_terms * problem.families[block.family].n_outputs
        if n_unsymmetrized > max_columns * len(problem.group):
            continue
        edge = edges[-1] + problem.n_columns(block)
        if edge <= max_columns:
            blocks.append(block)
            edges.append(edge)
    return _Lineup(blocks, edges, n_required)


def _rank(block: _Block) -> tuple[int, int]:
    """The key that sorts blocks from simple to complex. A later family counts as a degree more."""
    return block.family + _RANK_OF_ORDER * block.order + block.degree, block.order


def _as_solution(problem: _Problem, unknowns: dict[_Block, np.ndarray], error: float) -> Solution:
    """Expand the factors of each block's invariant combinations into coefficients of terms."""
    highest_order = max(block.order for block in unknowns)
    degrees = tuple(
        max(block.degree for block in unknowns if block.order == order)
        for order in range(highest_order + 1)
    )
    all_exponents = term_exponents(problem.layout, degrees)
    coefficients = [np.zeros((len(all_exponents), family.n_outputs)) for family in problem.families]
    for block, of_block in unknowns.items():
        exponents, combinations = problem.basis(block)
        expanded = combinations @ of_block if len(problem.group) > 1 else of_block
        terms = row_indices(exponents, all_exponents)
        coefficients[block.family][terms] = expanded.reshape(len(exponents), -1)
    return Solution(degrees, coefficients, error)
