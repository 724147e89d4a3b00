"""The charge and the spin that a geometry's source states, in the words of many programs.

`statements` finds keys and values in text, and `interpret` tells what they mean for the atoms. What
is plain is read. What can be read in two ways gives a `Doubt`, which becomes a warning.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

from jaxmag.chemistry.elements import atom

# Each quantity's names. `unpaired` is 2S, and `spin` is whichever of S, 2S and 2S + 1 its writer
# had in mind.
_KEYS = {
    "charge": r"(?:(?:total|net|molecular)[_ ]?)?charge|chrg|chg",
    "multiplicity": r"(?:(?:spin|molecular)[_ ]?)?(?:multiplicity|multi?)|2s ?\+ ?1",
    "unpaired": r"(?:n|num|number[_ ]of)?[_ ]?unpaired(?:[_ ]electrons)?|uhf|nopen|2s",
    "spin": r"(?:total[_ ])?spin",
}
_MULTIPLETS = {"singlet": 1, "doublet": 2, "triplet": 3, "quartet": 4, "quintet": 5, "sextet": 6}
_VALUE = rf"[+-]?[0-9]{{1,3}}(?:\.[0-9]*|,[0-9]+|/2|[+-])?|{'|'.join(_MULTIPLETS)}"
_END_OF_VALUE = r"""(?=$|[\s;|"')\]}]|,(?![0-9])|\.(?![0-9]))"""
_OF_A_PART = re.compile(r"\b(?:nuclear|partial|mulliken|atomic|point|effective)\s$")
_PAIR = r"([+-]?[0-9])[\s,;/]+([0-9])"
_LABELLED_PAIR = re.compile(
    rf"\bcharge\W+(?:and )?(?:spin[_ ]?)?mult[a-z]*[\s:=)]+{_PAIR}{_END_OF_VALUE}"
)
_BARE_PAIR = re.compile(rf"""[\s#"]*{_PAIR}[\s",;]*""")
_WHOLE = 1e-3  # how far from a whole number a sum of rounded shares may lie

# The values of "charge", "multiplicity", "unpaired" and "spin", as far as a source gives them.
Statements = dict[str, int | float]

# Marks a frame of one of jaxmag's runs. Its `initial_charges` may be those that feel the Lorentz
# force, and it states the molecule's charge and spin in words wherever they are known.
OWN_FRAME = "field_au"

CHARGE = frozenset({"charge"})
SPIN = frozenset({"spin"})


class Doubt(NamedTuple):
    """A warning, to follow the file's name.

    It is moot if the caller sets all that it is `about`.
    """

    text: str
    about: frozenset[str]


class Electrons(NamedTuple):
    """The total charge and the multiplicity 2S + 1, each None unless it is stated."""

    charge: int | None = None
    multiplicity: int | None = None
    doubts: tuple[Doubt, ...] = ()


def _number(value: str) -> int | float:
    """The value of a text such as 3, 0.5, 1/2, 2+ or triplet."""
    if value in _MULTIPLETS:
        return _MULTIPLETS[value]
    if value.endswith("/2"):
        return int(value[:-2]) / 2
    if value.endswith(("+", "-")):
        return float(value[-1] + value[:-1].lstrip("+-"))
    return float(value.replace(",", "."))


def statements(texts: Sequence[str]) -> Statements:
    """The first value that the lines give to each of charge, multiplicity, unpaired and spin.

    >>> statements(["charge: -1, uhf=2"])
    {'charge': -1.0, 'unpaired': 2.0}
    """
    stated: Statements = {}
    for text in map(str.lower, texts):
        pair = _LABELLED_PAIR.search(text)
        if pair:
            stated.setdefault("charge", int(pair[1]))
            stated.setdefault("multiplicity", int(pair[2]))
        for quantity, keys in _KEYS.items():
            key = rf"""(?<!\w)(?<!\w-)({keys})["']?"""
            separator = r"(\s*[=:]\s*|\s+)"
            pattern = rf"""{key}{separator}["'\[{{]?({_VALUE}){_END_OF_VALUE}"""
            for match in re.finditer(pattern, text):
                if _is_statement(text[: match.start()], key=match[1], separator=match[2].strip()):
                    stated.setdefault(quantity, _number(match[3]))
    return stated


def _is_statement(before: str, key: str, separator: str) -> bool:
    """Whether a key and a number give the molecule's state, unlike "nuclear charge: 8" or "UHF 2".

    `before` is the text that precedes the key.
    """
    if _OF_A_PART.search(before[-20:]):
        return False
    is_flag = before.endswith("--")
    return bool(separator) or is_flag or key not in ("uhf", "2s")


def _electron_count(symbols: Sequence[str], charge: int | None) -> int:
    return sum(atom(name).number for name in symbols) - (charge or 0)


def _is_possible(multiplicity: int | float, n_electrons: int) -> bool:
    """An even number of electrons has an odd multiplicity, and the other way round."""
    return 1 <= multiplicity <= n_electrons + 1 and (multiplicity + n_electrons) % 2 == 1


def _whole(value: int | float) -> int | None:
    """The whole number that `value` is but for rounding, if it is one."""
    return round(value) if abs(value - round(value)) < _WHOLE else None


def _from_spin(spin: int | float, n_electrons: int) -> tuple[int | None, list[Doubt]]:
    """The multiplicity that `spin=` means, and any doubt about it.

    It is 2S + 1 in the OMol25 data, 2S in PySCF, and S in textbooks. The number of electrons allows
    at most one of the first two, which is taken.
    """
    readings = [round(m) for m in (spin, spin + 1, 2 * spin + 1) if _is_possible(m, n_electrons)]
    if not readings:
        text = (
            f"states the spin {spin:g}, which {n_electrons} electrons cannot have: it is left out"
        )
        return None, [Doubt(f"{text}. State the charge and the multiplicity", SPIN)]
    if len(set(readings)) == 1:
        return readings[0], []
    text = (
        f"states the spin {spin:g}, which is read as the multiplicity {readings[0]}, though as S "
        f"it would mean {readings[-1]}. To be sure, state the multiplicity in its place"
    )
    return readings[0], [Doubt(text, SPIN)]


def interpret(stated: Statements, symbols: Sequence[str]) -> Electrons:
    """What `statements` mean for these atoms."""
    doubts = []
    charge = _whole(stated["charge"]) if "charge" in stated else None
    if "charge" in stated and charge is None:
        text = (
            f"states the charge {stated['charge']:g}, which is left out since it is no whole number"
        )
        doubts.append(Doubt(text, CHARGE))

    multiplicities = []
    if "multiplicity" in stated:
        multiplicities.append(stated["multiplicity"])
    if stated.get("unpaired", -1) >= 0:  # a negative "UHF=" is an energy
        multiplicities.append(stated["unpaired"] + 1)
    if not multiplicities and "spin" in stated:
        multiplicity, of_spin = _from_spin(stated["spin"], _electron_count(symbols, charge))
        return Electrons(charge, multiplicity, (*doubts, *of_spin))

    multiplicity = _whole(multiplicities[0]) if multiplicities else None
    if multiplicities and multiplicity is None:
        text = (
            f"implies the multiplicity {multiplicities[0]:g}, which is left out since it is no "
            "whole number"
        )
        doubts.append(Doubt(text, SPIN))
    elif multiplicities and _whole(multiplicities[-1]) != multiplicity:
        text = (
            f"states the multiplicity {multiplicity}, which is read, but also "
            f"{stated['unpaired']:g} unpaired electrons: remove one of them"
        )
        doubts.append(Doubt(text, SPIN))
    return Electrons(charge, multiplicity, tuple(doubts))


def from_shares(charges: Sequence[float], moments: Sequence[float]) -> Statements:
    """The totals of ASE's `initial_charges` and `initial_magmoms`, where they are given and whole.

    Moments that are all zero are ASE's default, and state no spin.
    """
    totals = {}
    if len(charges) and _whole(sum(charges)) is not None:
        totals["charge"] = sum(charges)
    if any(moments) and _whole(sum(moments)) is not None:
        totals["unpaired"] = abs(sum(moments))
    return totals


def fits(multiplicity: int, symbols: Sequence[str], charge: int | None) -> bool:
    """Whether these atoms can have that multiplicity at that charge."""
    return _is_possible(multiplicity, _electron_count(symbols, charge))


def with_defaults(stated: Statements, defaults: Statements) -> Statements:
    """`stated`, and the `defaults` of a charge or a spin on which it is silent in any words."""
    states_spin = bool(stated.keys() - {"charge"})
    kept = {
        quantity: value
        for quantity, value in defaults.items()
        if quantity == "charge" or not states_spin
    }
    return {**kept, **stated}


def _from_bare_pair(pair: re.Match[str], symbols: Sequence[str]) -> Electrons:
    """Read a comment such as `0 3` as the charge and the multiplicity, as Gaussian and Psi4 do."""
    charge = int(pair[1])
    multiplicity = int(pair[2])
    written = pair.string[pair.start(1) : pair.end(2)]
    comment = f"has the comment '{written}'"
    if charge == multiplicity == 0:
        return Electrons()
    if not _is_possible(multiplicity, _electron_count(symbols, charge)):
        text = (
            f"{comment}, which cannot be the charge and the multiplicity of its atoms, and is "
            "left out"
        )
        return Electrons(
            doubts=(
                Doubt(f"{text}. To state them, write charge= and multiplicity=", CHARGE | SPIN),
            )
        )
    may_count_frames = charge > 0 and pair[1].isdecimal()
    may_be_a_decimal = written == f"{pair[1]},{pair[2]}"
    if not (may_count_frames or may_be_a_decimal):
        return Electrons(charge, multiplicity)
    text = (
        f"{comment}, which is read as the charge and the multiplicity. If so, write "
        f"charge={charge} multiplicity={multiplicity}; if not, remove it"
    )
    return Electrons(charge, multiplicity, (Doubt(text, CHARGE | SPIN),))


def _mentions(texts: Sequence[str], electrons: Electrons) -> list[Doubt]:
    """Doubts from free text that speaks of a charge or a spin where none was read."""
    prose = " ".join(texts).lower()
    unread = statements(texts)
    doubts = []

    ion = re.search(r"\b(?:di)?(?:cation|anion)\b", prose)
    if electrons.charge is None and (ion or unread.get("charge")):
        words = ion[0] if ion else "a charge"
        text = f"mentions {words}, but is read as neutral. If that is wrong, set the charge"
        doubts.append(Doubt(text, CHARGE))

    multiplet = re.search(rf"\b(?:{'|'.join(list(_MULTIPLETS)[1:])})\b", prose)
    lowest_values = {"multiplicity": 1, "unpaired": 0, "spin": 0}
    open_shell = any(unread.get(name, lowest) > lowest for name, lowest in lowest_values.items())
    if electrons.multiplicity is None and (multiplet or open_shell):
        words = multiplet[0] if multiplet else "a spin"
        text = f"mentions {words}, which is not read. If it holds, set the multiplicity"
        doubts.append(Doubt(text, SPIN))
    return doubts


def in_comments(
    above: Sequence[str], below: Sequence[str], symbols: Sequence[str], defaults: Statements
) -> Electrons:
    """What the text `above` a list of atoms states.

    The text `below` may belong to the next frame, so it only warns.
    """
    stated = with_defaults(statements(above), defaults)
    pairs = [pair for pair in map(_BARE_PAIR.fullmatch, above) if pair]
    electrons = (
        _from_bare_pair(pairs[-1], symbols) if pairs and not stated else interpret(stated, symbols)
    )
    if electrons.doubts:
        return electrons
    return electrons._replace(doubts=tuple(_mentions([*above, *below], electrons)))
