"""Which levels `jaxmag levels` asks for, and their lines at each of its fields."""

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypedDict

import jax
import numpy as np

import jaxmag as jm
from jaxmag.field_units import FieldUnit
from jaxmag.machine import host_cores
from jaxmag.rovibrational.advice import LevelOutOfReach
from jaxmag.rovibrational.field_free import field_free_levels
from jaxmag.rovibrational.thermal import levels_needed
from jaxmag.simulation.progress import counter

# A strong field mixes J, so even a cold gas has lines to levels with such labels.
_FEWEST_ROTATIONS = 6
_MOST_RETRIES = 8  # each leaves out the levels that the last one could not hold


class Gas(NamedTuple):
    """A molecule, its temperature in kelvin, and its motion across the field."""

    model: jm.AbstractModel
    temperature: float
    across: float
    landau: int


class Counts(TypedDict, total=False):
    """The arguments of `quantum_lines` that choose the levels."""

    vibrations: int
    rotations: int
    below: float


def typed_counts(vibrations: int | None, rotations: int | None, below: float | None) -> Counts:
    """Those of the three options that were given."""
    counts = Counts()
    if vibrations is not None:
        counts["vibrations"] = vibrations
    if rotations is not None:
        counts["rotations"] = rotations
    if below is not None:
        counts["below"] = below
    return counts


def lines_at_each_field(
    gas: Gas, strengths: np.ndarray, unit: FieldUnit, counts: Counts
) -> jm.QuantumLines:
    """The lines with a first axis for the fields. Without `counts`, the temperature chooses.

    The strongest field comes first, since it is the likeliest to fail.
    """
    from threadpoolctl import threadpool_limits

    strongest = strengths[np.abs(strengths).argmax()]
    each = []
    with (
        counter("Fields", len(strengths), True) as count,
        threadpool_limits(1),
        ThreadPoolExecutor(host_cores()) as pool,
    ):
        if counts:
            at_strongest = _lines(gas, strongest, unit, counts)
        else:
            counts, at_strongest = _lines_that_the_temperature_needs(gas, strongest, unit)

        def lines_at(field: float) -> jm.QuantumLines:
            return at_strongest if field == strongest else _lines(gas, field, unit, counts)

        for lines in pool.map(lines_at, strengths):
            each.append(lines)
            count()
    return jax.tree.map(lambda *arrays: np.stack(arrays), *each)


def at_one_field(lines: jm.QuantumLines, index: int) -> jm.QuantumLines:
    """The lines of one field, from those with a first axis for the fields."""
    return jax.tree.map(lambda array: array[index], lines)


def _lines(gas: Gas, field: float, unit: FieldUnit, counts: Counts) -> jm.QuantumLines:
    """`quantum_lines`, whose errors then name the field."""
    try:
        return jm.quantum_lines(
            gas.model,
            field=field,
            temperature=gas.temperature,
            across=gas.across,
            landau=gas.landau,
            **counts,
        )
    except ValueError as error:
        error.args = (f"at {unit.format(field)}, {error}",)
        raise


def _lines_that_the_temperature_needs(
    gas: Gas, field: float, unit: FieldUnit
) -> tuple[Counts, jm.QuantumLines]:
    """The levels that hold 99% of the molecules, with the upper levels of their fundamental lines.

    A cold gas gets every J of v = 0 and 1 up to a limit. A hot one, or one whose model cannot hold
    those, gets all levels below an energy.
    """
    try:
        below = levels_needed(gas.model, temperature=gas.temperature).below
    except ValueError:
        # The model does not hold at zero field, or has a fault that the next call names better.
        return Counts(), _lines(gas, field, unit, Counts())

    needed = field_free_levels(gas.model, below=below)
    if needed.vibration.max() == 1:
        highest_j = int(needed.rotation[needed.vibration == 1].max())
        counts = Counts(vibrations=2, rotations=max(highest_j, _FEWEST_ROTATIONS))
        try:
            return counts, _lines(gas, field, unit, counts)
        except LevelOutOfReach:
            pass

    for _ in range(_MOST_RETRIES):
        try:
            return Counts(below=below), _lines(gas, field, unit, Counts(below=below))
        except LevelOutOfReach as error:
            if error.below is None:
                raise
            below = error.below
    return Counts(below=below), _lines(gas, field, unit, Counts(below=below))
