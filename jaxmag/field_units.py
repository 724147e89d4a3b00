"""The units in which people type and read the strength of a magnetic field."""

from typing import NamedTuple

from jaxmag import units


class FieldUnit(NamedTuple):
    """A unit of magnetic field.

    Divide a strength in atomic units by `size` to have it in this unit.
    """

    name: str
    size: float

    @property
    def symbol(self) -> str:
        """The name as Matplotlib should set it."""
        return "$B_0$" if self.name == "B0" else self.name

    def format(self, strength: float, digits: int = 6) -> str:
        """A strength in atomic units as plain text in this unit, such as "30 T"."""
        return f"{strength / self.size:.{digits}g} {self.name}"


_GAUSS = 1e-4 * units.tesla
FIELD_UNITS = (
    FieldUnit("B0", 1.0),
    FieldUnit("T", units.tesla),
    FieldUnit("mT", 1e-3 * units.tesla),
    FieldUnit("kT", 1e3 * units.tesla),
    FieldUnit("MT", 1e6 * units.tesla),
    FieldUnit("G", _GAUSS),
    FieldUnit("kG", 1e3 * _GAUSS),
    FieldUnit("MG", 1e6 * _GAUSS),
)
_OTHER_NAMES = {"au": "B0", "tesla": "T", "gauss": "G"}
NAMES = ", ".join(unit.name for unit in FIELD_UNITS)


def find(name: str) -> FieldUnit | None:
    """The unit of that name, if there is one.

    The letter case is free, except where it tells milli from mega.
    """
    spelling = _OTHER_NAMES.get(name.lower(), name)
    matches = [unit for unit in FIELD_UNITS if unit.name.lower() == spelling.lower()]
    if not spelling.lower().startswith("m") or not matches:
        return matches[0] if matches else None

    for unit in matches:
        if unit.name == spelling:
            return unit
    choices = " or ".join(unit.name for unit in matches)
    raise ValueError(
        f"{name!r} is no unit of field here: m is milli and M is mega, so mind the letter case. "
        f"Write {choices} if that is meant; the units are {NAMES}"
    )


def named(name: str) -> FieldUnit:
    """The unit of that name.

    >>> named("MG").format(250 * units.tesla)
    '2.5 MG'
    """
    unit = find(name)
    if unit is None:
        raise ValueError(f"field_unit must be one of {NAMES}, got {name!r}")
    return unit
