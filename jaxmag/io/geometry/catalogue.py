"""The molecules that are known by name, with their isotopologues and ions.

Their geometries are starting points.
"""

import difflib
import functools
from collections import Counter
from typing import NamedTuple

import numpy as np

from jaxmag import units
from jaxmag.chemistry.elements import atom
from jaxmag.chemistry.isotopologues import match_by_element
from jaxmag.io.geometry.electrons import SPIN, Doubt, Electrons
from jaxmag.io.geometry.formula import Formula, readings
from jaxmag.io.geometry.record import Record

# In bohr, near the minima without a field. The atoms are in the order of the name.
_LIGHT_IONS = {
    "HeH+": [[0.0, 0.0, 0.0], [1.45576, 0.0, 0.0]],
    "H3+": [[0.0, 0.0, 0.0], [1.65, 0.0, 0.0], [0.825, 0.825 * 3**0.5, 0.0]],
}

# Linear species that the G2 set lacks: the ground state's multiplicity, and rough bond lengths in
# angstrom.
_LINEAR: dict[str, tuple[int, list[float]]] = {
    "He": (1, []),
    "Ne": (1, []),
    "Ar": (1, []),
    "BH": (1, [1.23]),
    "NaH": (1, [1.89]),
    "MgH": (2, [1.73]),
    "AlH": (1, [1.65]),
    "SiH": (2, [1.52]),
    "PH": (3, [1.42]),
    "KH": (1, [2.24]),
    "CaH": (2, [2.00]),
    "HBr": (1, [1.41]),
    "HI": (1, [1.61]),
    "BF": (1, [1.26]),
    "C2": (1, [1.24]),
    "PN": (1, [1.49]),
    "AlF": (1, [1.65]),
    "AlCl": (1, [2.13]),
    "SiS": (1, [1.93]),
    "LiCl": (1, [2.02]),
    "NaF": (1, [1.93]),
    "KF": (1, [2.17]),
    "KCl": (1, [2.67]),
    "KBr": (1, [2.82]),
    "Br2": (1, [2.28]),
    "HNC": (1, [0.99, 1.17]),
    "H2+": (2, [1.06]),
    "CH+": (1, [1.13]),
    "OH+": (3, [1.03]),
    "OH-": (1, [0.96]),
    "SH+": (3, [1.37]),
    "SH-": (1, [1.34]),
    "NeH+": (1, [0.99]),
    "ArH+": (1, [1.28]),
    "CN-": (1, [1.18]),
    "CO+": (2, [1.12]),
    "N2+": (2, [1.12]),
    "NO+": (1, [1.06]),
    "O2+": (2, [1.12]),
    "O2-": (2, [1.35]),
    "HCO+": (1, [1.09, 1.11]),
    "N2H+": (1, [1.09, 1.03]),
}

# Closed-shell ions with the shape of an isoelectronic molecule of the G2 set, and the ratio of
# their bond lengths.
_ISOELECTRONIC = {
    "NH4+": ("CH4", 0.94),
    "H3O+": ("NH3", 0.96),
    "NH2-": ("H2O", 1.06),
    "CH3+": ("BF3", 0.83),
}

# Formulas and words that the catalogue spells otherwise.
_SYNONYMS = {
    "CH2O": "H2CO",
    "HCHO": "H2CO",
    "HOOH": "H2O2",
    "HCCH": "C2H2",
    "C2H": "CCH",
    "CHCl3": "HCCl3",
    "CHF3": "HCF3",
    "CH2Cl2": "H2CCl2",
    "CH2F2": "H2CF2",
    "CH3NH2": "H3CNH2",
    "C2H5OH": "CH3CH2OH",
    "OF2": "F2O",
    "OCO": "CO2",
}
_WORDS = {
    "water": "H2O",
    "ammonia": "NH3",
    "methane": "CH4",
    "acetylene": "C2H2",
    "ethylene": "C2H4",
    "ethane": "C2H6",
    "formaldehyde": "H2CO",
    "methanol": "CH3OH",
    "ethanol": "CH3CH2OH",
    "ozone": "O3",
    "benzene": "C6H6",
}


class Match(NamedTuple):
    """A molecule of the catalogue, and the formula that was typed if that is not its name."""

    name: str
    typed: Formula | None = None

    @property
    def atom_count(self) -> int:
        return len(_entries()[self.name].symbols)

    @property
    def is_ionized(self) -> bool:
        """Whether the charge that was typed is not that of the catalogue's molecule."""
        return (
            self.typed is not None and self.typed.charge != _entries()[self.name].electrons.charge
        )

    def record(self) -> Record:
        """The geometry, with the isotopes and the charge that were typed."""
        record = _entries()[self.name]
        if self.typed is None:
            return record
        in_bohr = np.asarray(record.positions) * (record.unit or 1.0)
        try:
            symbols = list(match_by_element(self.typed.atoms, record.symbols, in_bohr).values())
        except ValueError as error:
            raise ValueError(f"start from {self.name}, in which {error}") from None
        if not self.is_ionized:
            return record._replace(symbols=symbols)
        return record._replace(symbols=symbols, electrons=self._ionized(self.typed))

    def _ionized(self, ion: Formula) -> Electrons:
        """The ion's charge, with the lowest multiplicity and a warning that this is a guess."""
        n_electrons = sum(atom(name).number for name in ion.atoms) - ion.charge
        multiplicity = 1 + n_electrons % 2
        text = (
            f"is taken as {self.name} with the charge {ion.charge:+d}, in the neutral's geometry "
            f"and with the lowest multiplicity, {multiplicity}. If its ground state has another, "
            "set the multiplicity"
        )
        return Electrons(ion.charge, multiplicity, (Doubt(text, SPIN),))


@functools.cache
def _entries() -> dict[str, Record]:
    """Every molecule by its name: ASE's G2 set, and those of the tables above."""
    # the same data as `ase.collections`, which takes five times as long to import
    from ase.data import g2
    from ase.symbols import string2symbols

    entries = {}
    g2_set: dict[str, dict] = g2.data  # type: ignore[assignment]
    for name, entry in g2_set.items():
        multiplicity = 1 + round(abs(sum(entry["magmoms"] or ())))
        symbols = string2symbols(entry["symbols"])
        entries[name] = Record(
            symbols, entry["positions"], units.angstrom, electrons=Electrons(0, multiplicity)
        )
    for name, positions in _LIGHT_IONS.items():
        entries[name] = Record(readings(name)[0].atoms, positions, 1.0, electrons=Electrons(1))
    for name, (multiplicity, lengths) in _LINEAR.items():
        formula = readings(name)[0]
        on_axis = np.outer(np.cumsum([0.0, *lengths]), [0.0, 0.0, 1.0])
        state = Electrons(formula.charge, multiplicity)
        entries[name] = Record(formula.atoms, on_axis, units.angstrom, electrons=state)
    for name, (template, ratio) in _ISOELECTRONIC.items():
        formula = readings(name)[0]
        centre_first = sorted(formula.atoms, key=lambda symbol: symbol == "H")
        scaled = ratio * np.asarray(entries[template].positions)
        entries[name] = Record(
            centre_first, scaled, units.angstrom, electrons=Electrons(formula.charge, 1)
        )
    return entries


def _structure(formula: Formula) -> tuple[str, ...]:
    """The order of the elements, which two spellings of a molecule share, but not HCN and HNC.

    It may be read from either end. A diatomic and a hydride of one atom have no isomers, so any
    order will do.
    """
    elements = formula.elements
    if len(elements) <= 2 or sum(symbol != "H" for symbol in elements) <= 1:
        return tuple(sorted(elements))
    return min(elements, elements[::-1])


@functools.cache
def _by_structure() -> dict[tuple[tuple[str, ...], int], str]:
    """The catalogue's names, by their `_structure` and their charge."""
    spellings = {name: name for name in _entries()} | _SYNONYMS
    names = {}
    for spelling, name in spellings.items():
        for formula in readings(spelling):
            if Counter(formula.atoms) == Counter(_entries()[name].symbols):
                names[_structure(formula), formula.charge] = name
    return names


def find(text: str) -> Match | None:
    """The molecule that `text` names, if there is one.

    >>> find("DCN").name, find("HOC+")
    ('HCN', None)
    """
    exact_names = {name.lower(): name for name in _entries()} | _WORDS
    if text.lower() in exact_names:
        return Match(exact_names[text.lower()])
    for formula in readings(text):
        for charge in (formula.charge, 0):
            name = _by_structure().get((_structure(formula), charge))
            if name is not None:
                return Match(name, formula)
    return None


def suggestion(text: str) -> str:
    """A sentence with the known names nearest to `text`, its isomers first; empty for none."""
    compositions = [Counter(formula.elements) for formula in readings(text)]
    isomers = [
        name for name, record in _entries().items() if Counter(record.symbols) in compositions
    ]
    spellings = {name.lower(): name for name in (*_entries(), *_SYNONYMS, *_WORDS)}
    similar = [
        spellings[name]
        for name in difflib.get_close_matches(text.lower(), spellings, n=4, cutoff=0.5)
    ]
    nearest = list(dict.fromkeys(isomers + similar))[:6]
    return f"The nearest names are {', '.join(nearest)}. " if nearest else ""
