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
    """The atomic masses in u of an element's natural isotopes, with tritium and carbon-14, by their
    mass numbers.
    """
    from ase.data import atomic_masses_common, atomic_numbers

    usual_mass = float(atomic_masses_common[atomic_numbers[symbol]])
    return _isotope_table().get(symbol, {}) | {round(usual_mass): usual_mass}


def _unknown(name: str, letters: str) -> ValueError:
    from ase.data import atomic_names, chemical_symbols

    known = {
        text.lower(): chemical_symbols[z]
        for z in range(1, 119)
        for text in (chemical_symbols[z], atomic_names[z])
    }
    nearest = dict.fromkeys(
        known[text] for text in difflib.get_close_matches(letters.lower(), known, 3, 0.5)
    )
    hint = f"Did you mean {' or '.join(map(repr, nearest))}? " if nearest else ""
    return ValueError(
        f"unknown element {name!r}. {hint}Name one atom at a time, such as 'He', 'D' or '3He'"
    )


def atom(name: Unchecked[str]) -> Atom:
    """The atom called `name`: a symbol in any case, after a mass number if it is not the most
    common isotope.

    >>> atom("d").symbol, atom("3He").number
    ('H', 2)
    """
    from ase.data import atomic_masses_common, atomic_numbers

    if not isinstance(name, str):
        raise TypeError(f"an element must be named by a string such as 'He', got {name!r}")
    plain = unicodedata.normalize("NFKC", name).strip()  # which lowers a superscript mass number
    text = _HYDROGENS.get(plain.upper(), plain)
    match = re.fullmatch("([0-9]*)([A-Za-z]+)", text)
    if match is None or not (number := atomic_numbers.get(symbol := match[2].capitalize(), 0)):
        raise _unknown(name, re.sub("[^A-Za-z]", "", text))
    mass = float(atomic_masses_common[number])
    if match[1]:
        isotopes = isotope_masses(symbol)
        if int(match[1]) not in isotopes:
            listed = ", ".join(f"{nucleons}{symbol}" for nucleons in sorted(isotopes))
            raise ValueError(
                f"unknown isotope {name!r}: choose from {listed}, or name {symbol!r} and pass `masses`"
            )
        mass = isotopes[int(match[1])]
    return Atom(symbol, number, mass * units.amu)


def atoms(names: Unchecked[Iterable[str]]) -> tuple[Atom, ...]:
    """One `Atom` for each name. A single string holds names apart by spaces or commas: "O H H"."""
    if not isinstance(names, Iterable):
        raise TypeError(
            f"symbols must be a list of element symbols such as ['O', 'H', 'H'], got {names!r}"
        )
    found = tuple(map(atom, names.replace(",", " ").split() if isinstance(names, str) else names))
    if not found:
        raise ValueError("symbols must name at least one atom")
    return found
