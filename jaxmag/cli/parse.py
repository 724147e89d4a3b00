"""Quantities as people type them: `0.1fs`, the list `0,10,30T`, or the grid `0:30T:7`.

The results are in atomic units. Each function takes the `option` for its messages, the `text` that
followed it, and the `kind` of quantity: "time", "field", "temperature" or "length".
"""

import math
import re
import warnings

import numpy as np

from jaxmag import field_units, units

# The unit "" is that of a bare number. A time has none, since "0.1" could well mean fs or atomic
# units.
_UNITS = {
    "time": {
        "fs": units.fs,
        "ps": units.ps,
        "ns": 1e3 * units.ps,
        "as": 1e-3 * units.fs,
        "au": 1.0,
    },
    "field": {"": 1.0} | {unit.name: unit.size for unit in field_units.FIELD_UNITS},
    "temperature": {"": 1.0, "K": 1.0},
    "length": {"": 1.0, "bohr": 1.0, "au": 1.0, "A": units.angstrom, "angstrom": units.angstrom},
}
_NUMBER = r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eEdD][+-]?[0-9]+)?"
_QUANTITY = re.compile(rf"\s*({_NUMBER})\s*([A-Za-z]\w*)?\s*")
_SEPARATOR = re.compile(r",|(?<=[\w.])\s+(?=[-+.0-9])")  # a comma, or a space before a number
_THOUSANDS = re.compile(r"(?<![0-9.])[1-9][0-9]{0,2}[, ]0[0-9]{2}(?![0-9])")  # as in 10,000
_COUNT_AND_UNIT = re.compile(r"([0-9]+)\s*([A-Za-z]\w*)?")  # the ends' unit may follow: 0:30:7T
_SCALES = ("lin", "linear", "log")
_MOST_GRID_POINTS = 10**7


def _unit_size(unit: str, kind: str) -> float | None:
    """The size of a unit as it was typed, or None if this kind of quantity has no such unit."""
    if kind == "field" and unit:
        field_unit = field_units.find(unit)
        return None if field_unit is None else field_unit.size
    sizes = {name.lower(): size for name, size in _UNITS[kind].items()}
    return sizes.get(unit.lower())


def quantities(option: str, text: str, kind: str) -> list[float]:
    """A list of numbers, apart by commas or spaces.

    A unit on the last number alone holds for all of them.
    """
    names = ", ".join(filter(None, _UNITS[kind]))
    refusal = f"{option} takes a number with a unit of {kind} ({names}), got {text!r}"

    numbers = []
    typed_units = []
    for part in _SEPARATOR.split(text.strip(" ()[]")):
        match = _QUANTITY.fullmatch(part)
        if match is None:
            raise ValueError(refusal)
        numbers.append(float(match[1].lower().replace("d", "e")))  # Fortran writes 1d-3
        typed_units.append(match[2] or "")
    if _THOUSANDS.search(text):
        raise ValueError(
            f"{option} takes no separator of thousands, since that makes a list: remove it from "
            f"{text!r}"
        )
    if not any(typed_units[:-1]):
        typed_units = [typed_units[-1]] * len(numbers)

    values = []
    bare_numbers = []
    for number, unit in zip(numbers, typed_units, strict=True):
        size = _unit_size(unit, kind)
        if size is None or not math.isfinite(number * size):
            raise ValueError(refusal)
        values.append(number * size)
        if number and not unit:
            bare_numbers.append(number)

    if bare_numbers and any(_unit_size(unit, kind) != 1.0 for unit in typed_units):
        warnings.warn(
            f"in {option} {text}, {bare_numbers[0]:g} has no unit and is taken in atomic units. "
            "Give each number its unit, or only the last",
            stacklevel=2,
        )
    return values


def quantity(option: str, text: str, kind: str) -> float:
    """A single number with its unit."""
    values = quantities(option, text, kind)
    if len(values) != 1:
        raise ValueError(f"{option} takes one number, with a decimal point, got {text!r}")
    return values[0]


def positive_time(option: str, text: str) -> float:
    time = quantity(option, text, "time")
    if time <= 0.0:
        raise ValueError(f"{option} must be positive, got {text!r}")
    return time


def grid(option: str, text: str, kind: str) -> np.ndarray:
    """A list, or FIRST:LAST:COUNT.

    The latter goes in equal steps for fields with an end at zero, and otherwise in equal ratios. A
    last part `:lin` or `:log` chooses.

    >>> grid("--fields", "0:0.2:3", "field").tolist(), grid("--fields", "1:4:3", "field").tolist()
    ([0.0, 0.1, 0.2], [1.0, 2.0, 4.0])
    """
    if ":" not in text:
        return np.array(quantities(option, text, kind))
    parts = [part.strip() for part in text.split(":")]
    scale = parts.pop().lower() if parts[-1].lower() in _SCALES else None

    refusal = f"{option} takes FIRST:LAST:COUNT with a count from 2, such as 0.5:5:11, got {text!r}"
    count_and_unit = _COUNT_AND_UNIT.fullmatch(parts[-1])
    if len(parts) != 3 or count_and_unit is None:
        raise ValueError(refusal)
    count = int(count_and_unit[1])
    unit = count_and_unit[2] or ""
    if count < 2 or (unit and _unit_size(unit, kind) is None):
        raise ValueError(refusal)
    if count > _MOST_GRID_POINTS:
        raise ValueError(
            f"{option} takes a count up to the limit of {_MOST_GRID_POINTS:,}, got {count:,}"
        )

    ends = quantities(option, f"{parts[0]},{parts[1]} {unit}".strip(), kind)
    if len(ends) != 2:
        raise ValueError(
            f"{option} takes FIRST:LAST:COUNT with decimal points, such as 0.5:5:11, got {text!r}"
        )
    first, last = ends
    if scale in ("lin", "linear") or (scale is None and kind == "field" and 0.0 in ends):
        return np.linspace(first, last, count)
    if min(ends) <= 0.0:
        raise ValueError(
            f"{option} needs positive ends on a log scale, got {text!r}. Add :lin for equal steps"
        )
    return np.geomspace(first, last, count)


def is_part_of_quantities(word: str, kind: str) -> bool:
    """Whether a word holds only numbers, units of this kind, and the marks of a list or a grid."""
    for piece in re.split("[,:]", word):
        unit = re.sub(f"^{_NUMBER}", "", piece)
        if unit and unit.lower() not in _SCALES and _unit_size(unit, kind) is None:
            return False
    return bool(word)


def field_vector(text: str) -> list[float]:
    """The three components of --field, which may also be a strength along z."""
    values = quantities("--field", text, "field")
    if len(values) not in (1, 3):
        raise ValueError(
            f"--field takes a strength along z, or three components such as 0,0.1,0.2, got {text!r}"
        )
    return values if len(values) == 3 else [0.0, 0.0, *values]


def distinct_fields(text: str) -> np.ndarray:
    """The strengths of --fields, of which none may be repeated."""
    strengths = grid("--fields", text, "field")
    if len(np.unique(strengths)) < len(strengths):
        raise ValueError(f"--fields holds a field twice, in {text!r}")
    return strengths


def _typed_field_units(text: str) -> list[str]:
    """The names of the units of field that stand in a text, in their order."""
    words = re.findall(r"[Bb]0|[A-Za-z]+", text)
    candidates = [field_units.find(word) for word in words]
    return [unit.name for unit in candidates if unit is not None]


def has_field_unit(text: str) -> bool:
    return bool(_typed_field_units(text))


def unit_of(fields: str) -> str:
    """The name of the unit in which fields were typed, and so are shown.

    Of several it is the last but B0. `jm.plot` takes the name as its `field_unit`, and
    `field_units.named` gives its `.size` and `.format`.

    >>> unit_of("0:300kG:4"), unit_of("0.1:1:4:log")
    ('kG', 'B0')
    """
    laboratory_units = [name for name in _typed_field_units(fields) if name != "B0"]
    return laboratory_units[-1] if laboratory_units else "B0"
