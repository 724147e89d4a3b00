"""The states and the transitions of one field, as HITRAN and ExoMol list them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmag.rovibrational.lines import QuantumLines
from jaxmag.rovibrational.notation import (
    QuantumNumbers,
    field_free_level_of_each,
    quantum_numbers,
)

_RATE_FACTOR = 3.136189e-7  # A = this x wavenumber^3 x dipole^2, in 1/s, cm-1 and debye
_WEAKEST_DIPOLE = 1e-8  # debye. Below this a transition dipole is mostly numerical error
_LOWEST_WAVENUMBER = 1e-6  # cm-1, the last digit of both formats


class Listing(NamedTuple):
    """States, and the transitions among them by rising wavenumber.

    Attributes:
        energies: Of each state above the lowest level, in cm-1.
        degeneracies: Of each state, with the weight of the nuclear spins.
        numbers: The quantum numbers of each state. They have an M only in a field.
        lower: The index of each transition's lower state.
        upper: That of its upper state.
        wavenumbers: In cm-1.
        einstein_a: The rate of emission from the upper state to the lower one, in 1/s.
    """

    energies: Float[np.ndarray, " levels"]
    degeneracies: Float[np.ndarray, " levels"]
    numbers: QuantumNumbers
    lower: Int[np.ndarray, " lines"]
    upper: Int[np.ndarray, " lines"]
    wavenumbers: Float[np.ndarray, " lines"]
    einstein_a: Float[np.ndarray, " lines"]


def has_dipole(lines: QuantumLines) -> Bool[np.ndarray, "*fields lines"]:
    """Which lines are allowed: by their transition dipole, and by the nuclear spins."""
    wavenumbers = np.asarray(lines.wavenumbers)
    slowest_rate = _RATE_FACTOR * wavenumbers**3 * _WEAKEST_DIPOLE**2
    spin_weights = np.asarray(lines.levels.spin_weights)
    exists = np.take_along_axis(spin_weights, np.asarray(lines.upper), -1) > 0.0
    is_strong_enough = np.asarray(lines.einstein_a) > slowest_rate
    return exists & is_strong_enough & (wavenumbers >= _LOWEST_WAVENUMBER)


def listing(lines: QuantumLines) -> Listing:
    """A state for each level in a field, and for each set of all M without one.

    Levels that the nuclear spins forbid are left out.
    """
    levels = lines.levels
    numbers = quantum_numbers(levels)
    spin_weights = np.asarray(levels.spin_weights)
    if np.asarray(lines.field) == 0.0:
        group_of_level = field_free_level_of_each(levels)
        del numbers["M"]
    else:
        group_of_level = np.arange(len(spin_weights))

    existing = np.flatnonzero(spin_weights > 0.0)
    _, first_members, state_of_existing, level_counts = np.unique(
        group_of_level[existing], return_index=True, return_inverse=True, return_counts=True
    )
    representatives = existing[first_members]  # one level of each state
    state_of_level = np.full(len(spin_weights), -1)
    state_of_level[existing] = state_of_existing
    energies = np.asarray(levels.wavenumbers)[representatives]
    n_states = len(energies)

    # A state's rate is the sum over the lower M, and the mean over the upper M.
    allowed = np.flatnonzero(has_dipole(lines))
    lower_states = state_of_level[np.asarray(lines.lower)[allowed]]
    upper_states = state_of_level[np.asarray(lines.upper)[allowed]]
    pair_codes, pair_of_line = np.unique(
        lower_states * n_states + upper_states, return_inverse=True
    )
    lower, upper = np.divmod(pair_codes, n_states)
    summed_rates = np.bincount(pair_of_line, np.asarray(lines.einstein_a)[allowed])
    einstein_a = summed_rates / level_counts[upper]
    wavenumbers = energies[upper] - energies[lower]

    order = np.argsort(wavenumbers, kind="stable")
    return Listing(
        energies=energies,
        degeneracies=level_counts * spin_weights[representatives],
        numbers={symbol: values[representatives] for symbol, values in numbers.items()},
        lower=lower[order],
        upper=upper[order],
        wavenumbers=wavenumbers[order],
        einstein_a=einstein_a[order],
    )
