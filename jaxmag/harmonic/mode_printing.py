"""How harmonic lines are shown, in a result's repr, a command's tables and its figures."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmag import printing
from jaxmag.models.interface import AbstractModel

ABSENT = "."  # stands for a mode that a field lacks

_MAX_MODES = 12  # in a repr
_MAX_FIELDS = 5
_LEFT_OUT = "..."


class Resolution(NamedTuple):
    """What the numerical noise leaves of a model's lines, in cm-1.

    Attributes:
        error: Of a vibration.
        decimals: How many of a vibration's decimals are worth printing.
        slowest: The slowest libration that can be told from a free rotation.
    """

    error: float
    decimals: int
    slowest: float

    @classmethod
    def of(cls, model: AbstractModel) -> "Resolution":
        """The resolution of a model whose forces JAX differentiates, or of one that is differenced.

        The figures were measured by turning and distorting the start, and against PySCF's analytic
        Hessian.
        """
        if model.differentiable_forces:
            return cls(error=0.001, decimals=3, slowest=0.01)
        return cls(error=0.02, decimals=2, slowest=1.0)

    def resolves(self, wavenumbers: np.ndarray) -> np.ndarray:
        """Which lines can be told from free motion."""
        return np.abs(wavenumbers) >= self.slowest


def line_text(wavenumber: float, resolution: Resolution) -> str:
    """A wavenumber without the digits that are noise."""
    if np.isnan(wavenumber):
        return ABSENT
    if abs(wavenumber) < resolution.slowest:
        return f"<{resolution.slowest:g}"
    return f"{wavenumber:.{resolution.decimals}f}"


def mode_numbers(columns: np.ndarray) -> str:
    """A scan's columns as the modes that a command counts from 1: "7", "6, 7" or "10 to 12"."""
    numbers = np.sort(columns) + 1
    if len(numbers) > 2 and (np.diff(numbers) == 1).all():
        return f"{numbers[0]} to {numbers[-1]}"
    return ", ".join(map(str, numbers))


def _shown_indices(count: int, most: int) -> list[int | None]:
    """All indices, or the first and the last few with None between them."""
    if count <= most:
        return list(range(count))
    head = (most - 1) // 2
    tail = most - 1 - head
    return [*range(head), None, *range(count - tail, count)]


def wavenumber_table(
    heading: str, wavenumbers: Float[np.ndarray, "fields modes"], heads: Sequence[str]
) -> str:
    """A repr's table in cm-1. Its rows are the modes, by index, and `heads` name its columns."""
    fields = _shown_indices(len(heads), _MAX_FIELDS)
    columns = ["index", *(_LEFT_OUT if field is None else heads[field] for field in fields)]
    rows = []
    for mode in _shown_indices(wavenumbers.shape[1], _MAX_MODES):
        if mode is None:
            rows.append([_LEFT_OUT] * len(columns))
            continue
        line = wavenumbers[:, mode]
        cells = [_LEFT_OUT if field is None else f"{line[field]:.2f}" for field in fields]
        rows.append([str(mode), *cells])
    return printing.table(heading, columns, rows)
