"""Linear least squares that chooses its own terms, by how well it predicts rows that it is not fitted to."""

import math
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np
from jaxtyping import Float

Key = TypeVar("Key", bound=Hashable)

_RIDGE = 1e-12  # on columns of length 1. The terms are redundant, and some are a mere change of gauge
_WORTHWHILE = 0.985  # the factor by which the error must fall
_TRIMMED = 0.06  # of the judging points: one at the very edge is an extrapolation, and would veto every further term
_OUTLIER, _REWEIGHINGS = 1.5, 8  # a point counts less beyond this many times the median miss
_PATIENCE = 8  # blocks taken on trust, since a term may only pay together with a later one
_OVERHEAD = 10  # columns; favours a large gain from many columns over a trifle from a few


@dataclass
class _Block:
    columns: Float[np.ndarray, "rows columns"]  # of length 1 over the fitted rows
    lengths: Float[np.ndarray, " columns"]
    cross: Float[np.ndarray, "taken columns"]  # the block's share of the Cholesky factor, beside the blocks taken
    rest: Float[np.ndarray, "columns columns"]  # its normal matrix without what those explain
    target: Float[np.ndarray, " columns"]


class Growth(Generic[Key]):
    """A fit to `values[:fitted]` that grows by blocks of columns. The block that explains most for its size comes next,
    and the other points judge when to stop.

    The Cholesky factor of the normal matrix grows with it, so trying a block costs little more than its own columns.
    """

    def __init__(
        self, values: Float[np.ndarray, "points rows"], fitted: int, columns_of: Callable[[Key], np.ndarray]
    ) -> None:
        self.values, self.rows_a_point, self.columns_of = values.ravel(), values.shape[1], columns_of
        self.fitted = fitted * self.rows_a_point
        self.taken: dict[Key, _Block] = {}
        self.offered: dict[Key, _Block] = {}
        self.factor, self.solved = np.empty((0, 0)), np.empty(0)
        self.judged = np.empty(
            (values.size - self.fitted, 0)
        )  # the judging rows of the columns taken, made orthonormal

    def _offer(self, key: Key) -> None:
        from scipy.linalg import solve_triangular

        columns = self.columns_of(key)
        lengths = np.linalg.norm(columns[: self.fitted], axis=0)
        lengths = np.maximum(lengths, 1e-6 * lengths.max(initial=0.0) + 1e-9)  # rounding must not pass for a term
        columns /= lengths
        own = columns[: self.fitted]
        cross = np.vstack(
            [np.empty((0, len(lengths))), *(b.columns[: self.fitted].T @ own for b in self.taken.values())]
        )
        cross = solve_triangular(self.factor, cross, lower=True, check_finite=False)
        rest = own.T @ own - cross.T @ cross + _RIDGE * np.eye(len(lengths))
        self.offered[key] = _Block(
            columns, lengths, cross, rest, own.T @ self.values[: self.fitted] - cross.T @ self.solved
        )

    def _try(self, block: _Block) -> tuple[float, np.ndarray, np.ndarray]:
        """The error with this block, and its parts of the factor and of the half-solved target."""
        from scipy.linalg import solve_triangular

        corner = _cholesky(block.rest)
        solved = solve_triangular(corner, block.target, lower=True, check_finite=False)
        new = solve_triangular(corner, solved, lower=True, trans="T", check_finite=False)
        predicted = block.columns[self.fitted :] @ new + self.judged @ (self.solved - block.cross @ new)
        residual = self.values[self.fitted :] - predicted
        squares = np.sort(np.mean(residual.reshape(-1, self.rows_a_point) ** 2, axis=1))
        return (
            float(np.sqrt(squares[: len(squares) - math.ceil(_TRIMMED * (len(squares) - 1))].mean())),
            corner,
            solved,
        )

    def _take(self, key: Key, corner: np.ndarray, solved: np.ndarray) -> None:
        from scipy.linalg import solve_triangular

        block = self.taken[key] = self.offered.pop(key)
        old, self.factor = self.factor, np.zeros((len(self.solved) + len(solved),) * 2)
        self.factor[: len(old), : len(old)] = old
        self.factor[len(old) :] = np.hstack([block.cross.T, corner])
        judged = block.columns[self.fitted :] - self.judged @ block.cross
        self.judged = np.hstack([self.judged, solve_triangular(corner, judged.T, lower=True, check_finite=False).T])
        self.solved = np.concatenate([self.solved, solved])
        for other in self.offered.values():
            shared = block.columns[: self.fitted].T @ other.columns[: self.fitted] - block.cross.T @ other.cross
            shared = solve_triangular(corner, shared, lower=True, check_finite=False)
            other.cross = np.vstack([other.cross, shared])
            other.rest -= shared.T @ shared
            other.target -= shared.T @ solved

    def _split(self, flat: np.ndarray) -> list[np.ndarray]:
        return np.split(flat, np.cumsum([len(block.lengths) for block in self.taken.values()]))[:-1]

    def grow(
        self, first: Iterable[Key], after: Callable[[set[Key]], dict[Key, int]], goal: float, most: int
    ) -> tuple[dict[Key, np.ndarray], float]:
        """The coefficients of each block of the best fit, refitted to all rows, and the error by which it was chosen.

        It starts from the blocks `first`. `after` names those that may follow a set of blocks, with their numbers of
        columns. It stops at the error `goal`, at `most` columns, or when more do not help.
        """
        for key in first:
            self._offer(key)
            error, *parts = self._try(self.offered[key])
            self._take(key, *parts)
        best, size = error, len(self.taken)
        while best > goal and len(self.taken) - size < _PATIENCE:
            widths = {key: n for key, n in after(set(self.taken)).items() if len(self.solved) + n <= most}
            self.offered = {key: block for key, block in self.offered.items() if key in widths}
            for key in sorted(widths, key=widths.__getitem__):
                held = len(self.solved) + sum(len(block.lengths) for block in self.offered.values())
                if key not in self.offered and held + widths[key] <= 1.5 * most:
                    self._offer(key)
            if not self.offered:
                break
            trials = {key: self._try(block) for key, block in self.offered.items()}
            gains = {key: solved @ solved / (len(solved) + _OVERHEAD) for key, (*_, solved) in trials.items()}
            error, *parts = trials[key := max(gains, key=gains.__getitem__)]
            self._take(key, *parts)
            if error < _WORTHWHILE * best:
                best, size = error, len(self.taken)
        self.taken, self.offered = dict(list(self.taken.items())[:size]), {}
        return self._with_all_rows(), best

    def _with_all_rows(self) -> dict[Key, np.ndarray]:
        from scipy.linalg import cho_solve

        blocks = list(self.taken.values())
        judges = np.hstack([block.columns[self.fitted :] for block in blocks])
        factor = self.factor[: judges.shape[1], : judges.shape[1]]
        whole = _cholesky(factor @ factor.T + judges.T @ judges)
        flat, residual = np.zeros(len(whole)), self.values
        for _ in range(2):  # the second pass takes back most of the ridge's bias and of the rounding
            flat += cho_solve((whole, True), np.concatenate([residual @ b.columns for b in blocks]), check_finite=False)
            residual = self.values - sum(b.columns @ part for b, part in zip(blocks, self._split(flat), strict=True))
        return {key: part / self.taken[key].lengths for key, part in zip(self.taken, self._split(flat), strict=True)}

    def trust(self, before: Float[np.ndarray, " points"], goal: float) -> Float[np.ndarray, " points"]:
        """After `grow`, factors up to 1 on the points' weights, in place of those applied `before`.

        A point counts less if it is missed by more than most are, and than `goal`, as near a crossing of states. Plain
        least squares would spread that miss over all shapes.
        """
        from scipy.linalg import cho_solve

        columns, factors = np.hstack([block.columns for block in self.taken.values()]), before
        for _ in range(_REWEIGHINGS):
            rows = np.repeat(factors / before, self.rows_a_point)
            weighted = rows[:, None] * columns
            factor = _cholesky(weighted.T @ weighted + _RIDGE * np.eye(columns.shape[1]))
            residual = self.values - columns @ cho_solve((factor, True), (rows * self.values) @ weighted)
            misses = np.sqrt(np.mean(residual.reshape(-1, self.rows_a_point) ** 2, axis=1)) / before
            factors = 1.0 / np.maximum(1.0, misses / (_OUTLIER * max(np.median(misses), goal)))
        return factors


def _cholesky(matrix: np.ndarray) -> np.ndarray:
    """With more of a ridge where rounding has outweighed it."""
    for extra in (0.0, *np.geomspace(10 * _RIDGE, 1e-3, 9)):
        try:
            return np.linalg.cholesky(matrix + extra * np.eye(len(matrix)))
        except np.linalg.LinAlgError:
            continue
    raise ValueError("the least-squares problem of the fit is singular: the model's results may be out of all scale")
