"""What the file of a potential curve holds, in either format."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxmag.io.measured.headers import MAX_ROWS
from jaxmag.io.text import Line, error_at
from jaxmag.models.curve import Points
from jaxmag.models.tables.spline import MIN_POINTS

_SAME_LENGTH = 1e-8  # relative


class AskedUnits(NamedTuple):
    """The sizes of the units that the caller has named, in atomic units."""

    length: float | None
    energy: float | None
    dipole: float | None


class CurveFile(NamedTuple):
    """The points in atomic units, and what else the file states."""

    energies: Points
    dipoles: Points | None
    atoms: tuple[str, ...] | None = None
    multiplicity: int | None = None
    notes: tuple[str, ...] = ()  # warnings, each to follow the file's name


def require_row_count(path: Path, rows: list[Line], first_line: Line) -> None:
    if not MIN_POINTS <= len(rows) <= MAX_ROWS:
        cause = "too few points" if len(rows) < MIN_POINTS else "too many points"
        raise error_at(
            path,
            first_line,
            f"{cause}: there are {len(rows):,}, and the limits are {MIN_POINTS} and {MAX_ROWS:,}",
        )


def sorted_points(path: Path, rows: list[Line], lengths: np.ndarray, values: np.ndarray) -> Points:
    """The points of these `rows` by rising bond length, which must be positive and distinct."""
    order = np.argsort(lengths, kind="stable")
    rising = lengths[order]
    if rising[0] <= 0.0:
        raise error_at(path, rows[order[0]], "the bond length must be positive")
    is_repeated = np.diff(rising) <= _SAME_LENGTH * rising[1:]
    if is_repeated.any():
        first = int(is_repeated.argmax())
        cause = f"the bond length of line {rows[order[first]].number} is repeated"
        raise error_at(path, rows[order[first + 1]], cause)
    return Points(rising, values[order])
