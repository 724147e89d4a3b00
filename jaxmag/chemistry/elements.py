"""Element symbols, nuclear charges and masses, from names such as `He`, `he`, `D` or `3He`."""

import csv
import difflib
import functools
import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from jaxmag import units
from jaxmag.aliases import Unchecked

_HYDROGENS = {"D": "2H", "T": "3H"}
_ISOTOPE_TABLE = Path(__file__).parents[1] / "data" / "isotopes.csv"


class Atom(NamedTuple):
    """An element's symbol and atomic number, and the mass of the neutral atom in atomic units."""

    symbol: str
    number: int
    mass: float


@functools.cache
def _isotope_table() -> dict[str, dict[int, float]]:
    lines = _ISOTOPE_TABLE.read_text(encoding="utf-8").splitlines()
    table: dict[str, dict[int, float]] = {}
    for row in csv.DictReader(line for line in lines if not line.startswith("#")):
        table.setdefault(row["symbol"], {})[int(row["mass_number"])] = float(row["mass_u"])
    return table


def isotope_masses(symbol: str) -> dict[int, float]:
    """The atomic masses in u of an element's isotopes, by their mass numbers.

    These are the natural isotopes, with tritium and carbon-14.
    """
    from ase.data import atomic_masses_common, atomic_numbers

    usual_mass = float(atomic_masses_common[atomic_numbers[symbol]])
    return _isotope_table().get(symbol, {}) | {round(usual_mass): usual_mass}


def _unknown_element(name: str, letters: str) -> ValueError:
    """The error for `name`, which suggests elements whose symbol or name is like its `letters`."""
    from ase.data import atomic_names, chemical_symbols

    symbol_by_spelling = {}
    for symbol, element_name in zip(chemical_symbols[1:], atomic_names[1:], strict=True):
        symbol_by_spelling[symbol.lower()] = symbol
        symbol_by_spelling[element_name.lower()] = symbol
    similar = difflib.get_close_matches(letters.lower(), symbol_by_spelling, n=3, cutoff=0.5)
    suggestions = dict.fromkeys(symbol_by_spelling[spelling] for spelling in similar)
    hint = f"Did you mean {' or '.join(map(repr, suggestions))}? " if suggestions else ""
    return ValueError(
        f"unknown element {name!r}. {hint}Name one atom at a time, such as 'He', 'D' or '3He'"
    )


def atom(name: Unchecked[str]) -> Atom:
    """The atom called `name`, which is a symbol in any case, perhaps after a mass number.

    Without a mass number it is the most common isotope.

    >>> atom("d").symbol, atom("3He").number
    ('H', 2)
    """
    from ase.data import atomic_masses_common, atomic_numbers

    if not isinstance(name, str):
        raise TypeError(f"an element must be named by a string such as 'He', got {name!r}")
    plain = unicodedata.normalize("NFKC", name).strip()  # which lowers a superscript mass number
    text = _HYDROGENS.get(plain.upper(), plain)
    match = re.fullmatch("(?P<mass_number>[0-9]*)(?P<symbol>[A-Za-z]+)", text)
    symbol = match["symbol"].capitalize() if match else ""
    atomic_number = atomic_numbers.get(symbol, 0)  # 0 is also ASE's dummy atom, X
    if match is None or atomic_number == 0:
        raise _unknown_element(name, letters=re.sub("[^A-Za-z]", "", text))
    if not match["mass_number"]:
        return Atom(symbol, atomic_number, float(atomic_masses_common[atomic_number]) * units.amu)

    mass_number = int(match["mass_number"])
    masses = isotope_masses(symbol)
    if mass_number not in masses:
        choices = ", ".join(f"{nucleons}{symbol}" for nucleons in sorted(masses))
        raise ValueError(
            f"unknown isotope {name!r}: choose from {choices}, or name {symbol!r} and pass `masses`"
        )
    return Atom(symbol, atomic_number, masses[mass_number] * units.amu)


def atoms(names: Unchecked[Iterable[str]]) -> tuple[Atom, ...]:
    """One `Atom` for each name. A single string holds names apart by spaces or commas: "O H H"."""
    if not isinstance(names, Iterable):
        raise TypeError(
            f"symbols must be a list of element symbols such as ['O', 'H', 'H'], got {names!r}"
        )
    if isinstance(names, str):
        names = names.replace(",", " ").split()
    named_atoms = tuple(atom(name) for name in names)
    if not named_atoms:
        raise ValueError("symbols must name at least one atom")
    return named_atoms
