"""Chemical formulas and atom labels as chemists write them, for titles and tables."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxmag import units
from jaxmag.aliases import Real
from jaxmag.checks import is_traced
from jaxmag.chemistry.bond_graph import bonds
from jaxmag.chemistry.elements import atom

UNNAMED = "The molecule"

# The customary order in an inorganic formula, with the more electronegative element last. Metals
# come before all these.
_NONMETALS = "B Ge Si C Sb As P N H Te Se S I Br Cl O F".split()  # noqa: SIM905
# The valence of any other element counts as 1.
_VALENCES = {"C": 4, "Si": 4, "B": 3, "N": 3, "P": 3, "O": 2, "S": 2, "Se": 2}
_HEAVY_HYDROGENS = {2: "D", 3: "T"}
_SAME_MASS = 0.005  # u, between a given mass and an isotope's, besides the mass of its electrons
_HYDROGEN_LAST = ({"O", "H"}, {"S", "H"})  # as diatomics: OH and SH
# Condensed formulas, by their sorted groups. A group is a heavy atom with its hydrogens.
_CONDENSED = {
    ("CH2", "O"): "H2CO",
    ("CH2", "S"): "H2CS",
    ("CH3", "OH"): "CH3OH",
    ("CH3", "SH"): "CH3SH",
    ("CH3", "NH2"): "CH3NH2",
    ("NH2", "OH"): "NH2OH",
    ("CH", "O", "OH"): "HCOOH",
}


class _Nuclide(NamedTuple):
    """An element with its mass number, which is 0 for the most common isotope."""

    symbol: str
    mass_number: int

    @property
    def name(self) -> str:
        if self.symbol == "H" and self.mass_number in _HEAVY_HYDROGENS:
            return _HEAVY_HYDROGENS[self.mass_number]
        return f"{self.mass_number or ''}{self.symbol}"


def formula_of(
    symbols: Sequence[str] | None,
    masses: Real | None = None,
    charge: int | float | None = None,
    positions: Real | None = None,
) -> str:
    """A molecule's formula with its rare isotopes and its charge: HCN, HeH+, OH-, D2O or 13CO.

    The `masses` (N,), in atomic units, tell the isotopes. The `positions` (N, 3) tell isomers such
    as HCN and HNC apart.
    """
    if not symbols:
        return UNNAMED
    nuclides = _nuclides(symbols, masses)
    known_positions = None if positions is None or is_traced(positions) else np.asarray(positions)
    if known_positions is not None and not np.isfinite(known_positions).all():
        known_positions = None

    if len(symbols) == len(set(symbols)) == 3:
        name = _joined([(nuclide, 1) for nuclide in _chain_of_three(nuclides, known_positions)])
    else:
        name = _condensed(nuclides, known_positions) or _empirical(nuclides)
    return name + _charge_suffix(charge)


def atom_labels_of(symbols: Sequence[str] | None, masses: Real) -> list[str]:
    """A label for each atom, with its isotope, and counted from 1 as chemists do: O1, H2, D3."""
    nuclides = _nuclides(symbols or ("X",) * np.shape(masses)[0], masses)
    return [f"{nuclide.name}{number}" for number, nuclide in enumerate(nuclides, start=1)]


def _nuclides(symbols: Sequence[str], masses: Real | None) -> list[_Nuclide]:
    if masses is None or is_traced(masses):
        return [_Nuclide(symbol, 0) for symbol in symbols]
    pairs = zip(symbols, np.asarray(masses).tolist(), strict=True)
    return [_Nuclide(symbol, _rare_mass_number(symbol, mass)) for symbol, mass in pairs]


def _rare_mass_number(symbol: str, mass: float) -> int:
    """The mass number of a rare isotope.

    It is 0 for the common one, and for a mass such as an element's average.
    """
    mass_number = round(mass / units.amu)
    try:
        isotope = atom(f"{mass_number}{symbol}")
    except ValueError:
        return 0
    is_that_isotope = abs(mass - isotope.mass) < _SAME_MASS * units.amu + isotope.number
    is_common = mass_number == round(atom(symbol).mass / units.amu)
    return mass_number if is_that_isotope and not is_common else 0


def _electronegativity_rank(symbol: str) -> int:
    return _NONMETALS.index(symbol) if symbol in _NONMETALS else -1


def _empirical(nuclides: Sequence[_Nuclide]) -> str:
    """Each nuclide once, with its count.

    A molecule with carbon and hydrogen is in Hill order, and any other is by electronegativity.
    """
    elements = {nuclide.symbol for nuclide in nuclides}
    if {"C", "H"} <= elements:
        order = ["C", "H", *sorted(elements - {"C", "H"})]
    else:
        order = sorted(sorted(elements), key=_electronegativity_rank)
        is_oxoacid = {"H", "O"} < elements <= set(_NONMETALS)
        if is_oxoacid:
            order.remove("H")
            order.insert(0, "H")

    in_order = sorted(
        nuclides, key=lambda nuclide: (order.index(nuclide.symbol), nuclide.mass_number)
    )
    if len(nuclides) == 2 and elements in _HYDROGEN_LAST:
        in_order.reverse()
    return _joined(list(Counter(in_order).items()))


def _chain_of_three(nuclides: Sequence[_Nuclide], positions: np.ndarray | None) -> list[_Nuclide]:
    """Three different atoms in the order of their bonds, from a metal or H on: HNC, NaOH, OCS."""
    if positions is None:
        middle = int(np.argmax([_VALENCES.get(nuclide.symbol, 1) for nuclide in nuclides]))
    else:
        bonded_atoms = np.ravel(bonds([nuclide.symbol for nuclide in nuclides], positions))
        middle = int(np.bincount(bonded_atoms).argmax())

    def precedence(end: _Nuclide) -> tuple[bool, bool, int, str]:
        """Metals come first, then hydrogen, then the lower valence."""
        return end.symbol in _NONMETALS, end.symbol != "H", _VALENCES.get(end.symbol, 1), end.symbol

    ends = [nuclide for index, nuclide in enumerate(nuclides) if index != middle]
    first, last = sorted(ends, key=precedence)
    return [first, nuclides[middle], last]


def _condensed(nuclides: Sequence[_Nuclide], positions: np.ndarray | None) -> str | None:
    """The condensed formula of a small molecule that is known by one."""
    symbols = [nuclide.symbol for nuclide in nuclides]
    heavy_atoms = [index for index, symbol in enumerate(symbols) if symbol != "H"]
    has_rare_isotopes = any(nuclide.mass_number for nuclide in nuclides)
    if positions is None or has_rare_isotopes or len(heavy_atoms) > max(map(len, _CONDENSED)):
        return None

    hydrogens: Counter[int] = Counter()
    for first, second in bonds(symbols, positions):
        hydrogens[first] += symbols[second] == "H"
        hydrogens[second] += symbols[first] == "H"
    if sum(hydrogens[index] for index in heavy_atoms) != symbols.count("H"):
        return None
    groups = [symbols[index] + _with_count("H", hydrogens[index]) for index in heavy_atoms]
    return _CONDENSED.get(tuple(sorted(groups)))


def _with_count(name: str, count: int) -> str:
    if count == 0:
        return ""
    return name if count == 1 else f"{name}{count}"


def _joined(counted: Sequence[tuple[_Nuclide, int]]) -> str:
    """The nuclides with their counts. Parentheses keep a mass number from a count: H2(18O)."""
    text = ""
    for nuclide, count in counted:
        runs_together = text[-1:].isdigit() and nuclide.name[0].isdigit()
        text += _with_count(f"({nuclide.name})" if runs_together else nuclide.name, count)
    return text


def _charge_suffix(charge: int | float | None) -> str:
    whole_charge = round(charge or 0)
    if whole_charge == 0:
        return ""
    sign = "+" if whole_charge > 0 else "-"
    return sign if abs(whole_charge) == 1 else f" {abs(whole_charge)}{sign}"
