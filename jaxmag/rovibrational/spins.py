"""The statistical weights of the nuclear spins of a diatomic."""

import csv
import functools
from collections.abc import Sequence
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxmag import units
from jaxmag.aliases import Real
from jaxmag.checks import namespace
from jaxmag.models.interface import AbstractModel
from jaxmag.rovibrational.arrays import known
from jaxmag.rovibrational.electronic_state import is_open_shell

_ISOTOPE_TABLE = Path(__file__).parents[1] / "data" / "isotopes.csv"
# A mass is an isotope's if it is within this, and the mass of its electrons (about one in 4,000).
_SAME_MASS = 0.005 * units.amu
_ELECTRONS_SHARE = 1 / 3600


class Isotope(NamedTuple):
    """The mass is that of the atom in atomic units, and the natural abundance is a fraction."""

    symbol: str
    mass_number: int
    mass: float
    abundance: float
    spin: float


@functools.cache
def _isotopes(symbol: str) -> tuple[Isotope, ...]:
    lines = _ISOTOPE_TABLE.read_text(encoding="utf-8").splitlines()
    return tuple(
        Isotope(
            symbol=symbol,
            mass_number=int(row["mass_number"]),
            mass=float(row["mass_u"]) * units.amu,
            abundance=float(row["abundance_percent"]) / 100,
            spin=float(Fraction(row["spin"])),
        )
        for row in csv.DictReader(line for line in lines if not line.startswith("#"))
        if row["symbol"] == symbol
    )


def _matches(symbol: str, mass: Real) -> Real:
    """For each isotope of the element, whether it has this mass."""
    masses = np.array([isotope.mass for isotope in _isotopes(symbol)])
    return abs(mass - masses) < _SAME_MASS + _ELECTRONS_SHARE * masses


def isotopes_of(symbols: Sequence[str] | None, masses: Real) -> tuple[Isotope, ...] | None:
    """The isotope of each atom, or None unless all are known."""
    if symbols is None:
        return None
    isotopes = []
    for symbol, mass in zip(symbols, np.asarray(masses), strict=True):
        matches = _matches(symbol, mass)
        if not matches.any():
            return None
        isotopes.append(_isotopes(symbol)[matches.argmax()])
    return tuple(isotopes)


def spin_weights(model: AbstractModel) -> Real:
    """The weights of the levels with even and with odd J. They are 1 if an isotope is not known.

    Like nuclei of spin I have (2I + 1)(I + 1) symmetric and (2I + 1) I antisymmetric spin states.
    In a closed shell, bosons take the symmetric ones for even J, and fermions for odd J. An open
    shell does not tell which way round that is, so its levels all get the mean.
    """
    if model.symbols is None:
        return np.ones(2)
    masses = known(model.masses)
    xp = namespace(masses)

    multiplicities = []  # 2I + 1, or 0 for an unknown isotope
    for symbol, mass in zip(model.symbols, masses, strict=True):
        of_each = np.array([2 * isotope.spin + 1 for isotope in _isotopes(symbol)])
        multiplicities.append((_matches(symbol, mass) * of_each).sum())
    first, second = multiplicities
    total = first * second

    have_one_mass = abs(masses[0] - masses[1]) < units.amu / 2
    are_alike = have_one_mass & (model.symbols[0] == model.symbols[1])
    excess = 0.0 if is_open_shell(model) else xp.where(first % 2 == 1, first, -first)
    weights = xp.where(are_alike, (total + excess * np.array([1.0, -1.0])) / 2, total)
    return xp.where(total > 0, weights, 1.0)
