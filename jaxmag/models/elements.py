"""Element symbols, nuclear charges and masses, from names such as `He`, `he`, `D` or `3He`."""

import difflib
import re
from collections.abc import Iterable
from typing import NamedTuple

from jaxmag import units
from jaxmag.aliases import Unchecked

_HYDROGENS = {"D": "2H", "T": "3H"}

# Atomic masses in u of the rarer isotopes up to argon (NIST SRD 144). ASE has the most common one of each element.
_RARE_ISOTOPES = {
    "H": {2: 2.01410177812, 3: 3.0160492779},
    "He": {3: 3.0160293201},
    "Li": {6: 6.0151228874},
    "B": {10: 10.01293695},
    "C": {13: 13.00335483507, 14: 14.0032419884},
    "N": {15: 15.00010889888},
    "O": {17: 16.9991317565, 18: 17.99915961286},
    "Ne": {21: 20.993846685, 22: 21.991385114},
    "Mg": {25: 24.985836976, 26: 25.982592968},
    "Si": {29: 28.9764946649, 30: 29.973770136},
    "S": {33: 32.9714589098, 34: 33.967867004, 36: 35.96708071},
    "Cl": {37: 36.965902602},
    "Ar": {36: 35.967545105, 38: 37.96273211},
}


class Atom(NamedTuple):
    """An element's symbol and atomic number, and the mass of the neutral atom in atomic units."""

    symbol: str
    number: int
    mass: float


def _unknown(name: str, letters: str) -> ValueError:
    from ase.data import atomic_names, chemical_symbols

    known = {
        text.lower(): chemical_symbols[z] for z in range(1, 119) for text in (chemical_symbols[z], atomic_names[z])
    }
    nearest = dict.fromkeys(known[text] for text in difflib.get_close_matches(letters.lower(), known, 3, 0.5))
    hint = f"Did you mean {' or '.join(map(repr, nearest))}? " if nearest else ""
    return ValueError(f"unknown element {name!r}. {hint}Name one atom at a time, such as 'He', 'D' or '3He'")


def atom(name: Unchecked[str]) -> Atom:
    """The atom called `name`: a symbol in any case, after a mass number if it is not the most common isotope.

    >>> atom("d").symbol, atom("3He").number
    ('H', 2)
    """
    from ase.data import atomic_masses_common, atomic_numbers

    if not isinstance(name, str):
        raise TypeError(f"an element must be named by a string such as 'He', got {name!r}")
    text = _HYDROGENS.get(name.strip().upper(), name.strip())
    match = re.fullmatch("([0-9]*)([A-Za-z]+)", text)
    if match is None or not (number := atomic_numbers.get(symbol := match[2].capitalize(), 0)):
        raise _unknown(name, re.sub("[^A-Za-z]", "", text))
    mass = float(atomic_masses_common[number])
    if match[1]:
        isotopes = {round(mass): mass, **_RARE_ISOTOPES.get(symbol, {})}
        if int(match[1]) not in isotopes:
            listed = ", ".join(f"{nucleons}{symbol}" for nucleons in sorted(isotopes))
            raise ValueError(f"unknown isotope {name!r}: choose from {listed}, or name {symbol!r} and pass `masses`")
        mass = isotopes[int(match[1])]
    return Atom(symbol, number, mass * units.amu)


def atoms(names: Unchecked[Iterable[str]]) -> tuple[Atom, ...]:
    """One `Atom` for each name. A single string holds names apart by spaces or commas: "O H H"."""
    if not isinstance(names, Iterable):
        raise TypeError(f"symbols must be a list of element symbols such as ['O', 'H', 'H'], got {names!r}")
    found = tuple(map(atom, names.replace(",", " ").split() if isinstance(names, str) else names))
    if not found:
        raise ValueError("symbols must name at least one atom")
    return found
