"""How harmonic lines print: a small table of wavenumbers, with a column for each field."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxmag import printing

_MOST_MODES = 12
_MOST_FIELDS = 5
_LEFT_OUT = "..."


def _ends(count: int, most: int) -> list[int | None]:
    """All indices, or the first and the last few with None between them."""
    if count <= most:
        return list(range(count))
    head = (most - 1) // 2
    tail = most - 1 - head
    return [*range(head), None, *range(count - tail, count)]


def wavenumber_table(
    heading: str, wavenumbers: Float[np.ndarray, "fields modes"], heads: Sequence[str]
) -> str:
    """A table in cm-1. Its rows are the modes, by their index, and `heads` name its columns."""
    fields = _ends(len(heads), _MOST_FIELDS)
    columns = ["index", *(_LEFT_OUT if field is None else heads[field] for field in fields)]
    rows = []
    for mode in _ends(wavenumbers.shape[1], _MOST_MODES):
        if mode is None:
            rows.append([_LEFT_OUT] * len(columns))
        else:
            cells = [
                _LEFT_OUT if field is None else f"{wavenumbers[field, mode]:.2f}"
                for field in fields
            ]
            rows.append([str(mode), *cells])
    return printing.table(heading, columns, rows)
