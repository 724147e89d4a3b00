"""Chemical formulas as people type them: `D2O`, `13CO`, `H218O`, `12C-16O`, `H₂¹⁸O` or `oh-`."""

import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

from jaxmag.chemistry.elements import atom, isotope_masses

_LONGEST = 40  # characters
_MOST_LETTERS = 16  # whose readings as symbols grow exponentially in number

# Digits before a sign count atoms, as in H2+. A higher charge is written as ++, +2, ^2+, or 2+
# after a space.
_CHARGE = re.compile(r"(?:[\^ ](?P<before>[1-9])?)?(?P<signs>\++|-+)(?P<after>[1-9])?$")
_SUPERSCRIPTS = re.compile("[⁰¹²³⁴-⁹⁺⁻]+")


class Formula(NamedTuple):
    """An element or an isotope for each atom, in the order of writing, and the charge."""

    atoms: tuple[str, ...]
    charge: int

    @property
    def elements(self) -> tuple[str, ...]:
        return tuple(atom(name).symbol for name in self.atoms)


def readings(text: str) -> list[Formula]:
    """Every formula that `text` may be.

    Mixed letter case is taken at its word; otherwise "CO" may also be cobalt.

    >>> readings("H218O+")
    [Formula(atoms=('H', 'H', '18O'), charge=1)]
    """
    if len(text) > _LONGEST or sum(map(str.isalpha, text)) > _MOST_LETTERS:
        return []
    marked = _SUPERSCRIPTS.sub(r"^\g<0>", text.strip())
    plain = unicodedata.normalize("NFKC", marked).replace("\N{MINUS SIGN}", "-")
    body, charge = _without_charge(plain)

    # A mass number in brackets, as in H2(18O), H2[18O] or H2(18)O, begins a part of its own.
    body = re.sub(r"[(\[]([0-9]+)[)\]]", r" \1", body)
    body = re.sub(r"[(\[]([0-9]+[A-Za-z]{1,2})[)\]]([0-9]*)", r" \1\2 ", body)
    parts = re.sub(r"[-^]", " ", body).strip()
    if not re.fullmatch("[A-Za-z0-9 ]+", parts):
        return []
    any_case = parts.islower() or parts.isupper()
    return [Formula(atoms, charge) for atoms in _atom_lists(parts, any_case)]


def _without_charge(text: str) -> tuple[str, int]:
    """The text before the charge at its end, and that charge."""
    match = _CHARGE.search(text)
    if match is None:
        return text, 0
    size = int(match["before"] or match["after"] or len(match["signs"]))
    return text[: match.start()], size if "+" in match["signs"] else -size


def _atom_lists(text: str, any_case: bool) -> Iterator[tuple[str, ...]]:
    """Each way to read `text` as a run of mass number, symbol and count."""
    head = re.match(r" *([0-9]*)([A-Za-z]{1,2})", text)
    if head is None:
        return
    mass_number, letters = head.groups()
    for length in range(1, len(letters) + 1):
        symbol = letters[:length].capitalize() if any_case else letters[:length]
        if not _is_atom(mass_number, symbol):
            continue
        count, rest = _count(text[head.start(2) + length :])
        if count == 0:
            continue
        name = {"2H": "D", "3H": "T"}.get(mass_number + symbol, mass_number + symbol)
        for others in _atom_lists(rest, any_case) if rest else [()]:
            yield (name,) * count + others


def _is_atom(mass_number: str, symbol: str) -> bool:
    from ase.data import chemical_symbols

    if symbol in ("D", "T"):
        return not mass_number
    if symbol not in chemical_symbols[1:]:
        return False
    return not mass_number or int(mass_number) in isotope_masses(symbol)


def _count(text: str) -> tuple[int, str]:
    """The count that begins `text`, or 0 for none that is plausible, and the text after it.

    The last two or three digits belong to the next atom if they are a mass number of it, as in C18O
    and H218O.
    """
    rest = text.lstrip("0123456789")
    digits = text[: len(text) - len(rest)]
    for length in (3, 2):
        symbols = (rest[:1].upper(), rest[:2].capitalize())
        if len(digits) >= length and any(_is_atom(digits[-length:], symbol) for symbol in symbols):
            rest = digits[-length:] + rest
            digits = digits[:-length]
            break
    if len(digits) > 2:
        return 0, rest
    return int(digits or 1), rest
