"""Levels and lines as spectroscopists name them: `1-0 R(3)`, sigma and pi.

Without a field, the levels that differ only in M coincide, and so do the lines between two such
sets. In a field those lines are the components of one Zeeman pattern, which has the name.
"""

import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxmag.rovibrational.levels import Levels
from jaxmag.rovibrational.lines import QuantumLines

POLARIZATION_NAMES = {-1: "sigma-", 0: "pi", 1: "sigma+"}
_LAST_BRANCH = ord("Z") - ord("Q")  # the largest change of J that has a letter
_MHZ_PER_WAVENUMBER = 29979.2458
SMALL_SHIFT = 1.0  # cm-1. A field that moves no line this far counts as weak

QuantumNumbers = dict[str, Int[np.ndarray, " levels"]]


def quantum_numbers(levels: Levels) -> QuantumNumbers:
    """v, J and M of each level, by their symbols. In a batch they are the same in every set."""
    n_levels = levels.energies.shape[-1]
    by_symbol = {"v": levels.vibration, "J": levels.rotation, "M": levels.projection}
    return {
        symbol: np.asarray(values).reshape(-1, n_levels)[0] for symbol, values in by_symbol.items()
    }


def field_free_level_of_each(levels: Levels) -> Int[np.ndarray, " levels"]:
    """A number from 0 for each level, which those share that differ only in M."""
    numbers = quantum_numbers(levels)
    del numbers["M"]
    rows = np.column_stack(list(numbers.values()))  # (levels, quantum numbers)
    return np.unique(rows, axis=0, return_inverse=True)[1].ravel()


def branch_letter(change_of_j: int) -> str:
    """P, Q and R for a change of -1, 0 and +1, and on through the alphabet in both directions."""
    if abs(change_of_j) > _LAST_BRANCH:
        return "?"
    return chr(ord("Q") + change_of_j)


def line_name(numbers: QuantumNumbers, lower: int | np.integer, upper: int | np.integer) -> str:
    """The name of the line between two levels: upper v, lower v, the branch, and the lower J."""
    band = f"{numbers['v'][upper]}-{numbers['v'][lower]}"
    lower_j = int(numbers["J"][lower])
    upper_j = int(numbers["J"][upper])
    return f"{band} {branch_letter(upper_j - lower_j)}({lower_j})"


class ZeemanPattern(NamedTuple):
    """The Zeeman components of one line.

    Attributes:
        name: Such as "1-0 R(3)".
        band: The change of v.
        components: Their indices among the lines.
        intensity: Their sum, in km/mol.
    """

    name: str
    band: int
    components: Int[np.ndarray, " components"]
    intensity: float


def zeeman_patterns(lines: QuantumLines, faintest: float = 0.0) -> list[ZeemanPattern]:
    """The patterns of the lines of one field, the strongest first.

    Components of no more than `faintest` km/mol are left out.
    """
    intensities = np.asarray(lines.intensities)
    lower = np.asarray(lines.lower)
    upper = np.asarray(lines.upper)
    listed = np.flatnonzero(intensities > faintest)
    if listed.size == 0:
        return []

    parents = field_free_level_of_each(lines.levels)
    pair_codes = parents[lower[listed]] * len(parents) + parents[upper[listed]]
    order = np.argsort(pair_codes, kind="stable")
    group_starts = np.flatnonzero(np.diff(pair_codes[order])) + 1

    numbers = quantum_numbers(lines.levels)
    every = []
    for components in np.split(listed[order], group_starts):
        first = components[0]
        change_of_v = numbers["v"][upper[first]] - numbers["v"][lower[first]]
        pattern = ZeemanPattern(
            name=line_name(numbers, lower[first], upper[first]),
            band=abs(int(change_of_v)),
            components=components,
            intensity=float(intensities[components].sum()),
        )
        every.append(pattern)
    return sorted(every, key=lambda pattern: -pattern.intensity)


def centroid(
    values: Float[np.ndarray, " lines"],
    intensities: Float[np.ndarray, " lines"],
    components: Int[np.ndarray, " components"],
) -> float:
    """The mean of `values` over some components, with their intensities as the weights."""
    return float(np.average(values[components], weights=intensities[components]))


def shift_unit(largest: float) -> tuple[str, float]:
    """The unit for shifts of up to `largest` cm-1, and how many of it make one cm-1.

    >>> shift_unit(0.002)[0], shift_unit(20.0)[0]
    ('MHz', 'cm-1')
    """
    return ("MHz", _MHZ_PER_WAVENUMBER) if largest < SMALL_SHIFT else ("cm-1", 1.0)


def standard_name(typed: str) -> str:
    """A line's name as `line_name` writes it, from `1-0 R(3)`, `1-0R3` or `R(3)`.

    Without a band it is the fundamental.

    >>> standard_name("r3"), standard_name("0-0 R(12)")
    ('1-0 R(3)', '0-0 R(12)')
    """
    match = re.fullmatch(r"\s*(?:(\d+)\s*-\s*(\d+))?\s*([H-Z])\s*\(?(\d+)\)?\s*", typed.upper())
    if match is None:
        raise ValueError(
            f"a line is named by its band, its branch and its lower J, as in '1-0 R(3)', got "
            f"{typed!r}"
        )
    upper_v, lower_v, branch, lower_j = match.groups()
    band = "1-0" if upper_v is None else f"{int(upper_v)}-{int(lower_v)}"
    return f"{band} {branch}({int(lower_j)})"
