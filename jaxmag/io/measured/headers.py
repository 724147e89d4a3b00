"""The names of columns, and the units that a file or an argument states."""

import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

from jaxmag import units
from jaxmag.aliases import Unchecked
from jaxmag.io.geometry.record import length_unit

MAX_ROWS = 100_000
DELIMITERS = (";", "\t", ",", "|", None)  # None is white space

_ATOMIC = r"a\.? ?u\.?|atomic[_ ]units?"
_WAVENUMBER = r"cm ?\^?[({]?-1[)}]?|cm[ _]1|1/cm|/cm|cm\*\*-1|inverse[_ ]cm|wavenumbers?"
# The spellings of each unit, as a regular expression, and its size in atomic units.
_ENERGIES = {
    _WAVENUMBER: units.inverse_cm,
    rf"hartrees?|e_?h|ha|{_ATOMIC}": 1.0,
    r"me_?h|millihartrees?": 1e-3,
    r"ev|electronvolts?": units.eV,
    r"kj ?(/ ?mol|mol ?\^?-1)": units.kJ_per_mol,
    r"kcal ?(/ ?mol|mol ?\^?-1)": 4.184 * units.kJ_per_mol,
}
_DIPOLES = {
    r"d|debyes?": units.debye,
    rf"e[ *.]?(a_?0|bohr)|ae0|{_ATOMIC}": 1.0,
    r"e[ *.]?([aå]|angstroms?)": units.angstrom,
}
_FREQUENCIES = {
    _WAVENUMBER: units.inverse_cm,
    "khz": 1e-3 * units.MHz,
    "mhz": units.MHz,
    "ghz": 1e3 * units.MHz,
    "thz": 1e6 * units.MHz,
}


class Quantity(NamedTuple):
    """Something that has a unit.

    Attributes:
        name: As messages call it.
        argument: The keyword that gives its unit. The command's option is spelled alike.
        choices: Its usual units, for messages.
        sizes: Its units by their spellings, or None for those of a length.
    """

    name: str
    argument: str
    choices: str
    sizes: dict[str, float] | None

    def size_of(self, unit: str) -> float | None:
        """The size in atomic units of the unit with this name, if it is one of this quantity."""
        plain = plain_text(unit).strip()
        if self.sizes is None:
            return length_unit(plain)
        matching = (size for names, size in self.sizes.items() if re.fullmatch(names, plain))
        return next(matching, None)

    def asked(self, unit: Unchecked[str | None]) -> float | None:
        """The size of the unit that an argument names, or None if it was left out."""
        size = self.size_of(unit) if isinstance(unit, str) else None
        if unit is not None and size is None:
            raise ValueError(f"{self.argument} must be {self.choices}, got {unit!r}")
        return size

    @property
    def how_to_give(self) -> str:
        return f"{self.argument} (--{self.argument.replace('_', '-')})"


LENGTH = Quantity("bond length", "length_unit", "angstrom, bohr, nm or pm", None)
ENERGY = Quantity("energy", "energy_unit", "cm-1, hartree, eV, kJ/mol or kcal/mol", _ENERGIES)
DIPOLE = Quantity("dipole", "dipole_unit", "debye or au", _DIPOLES)
FREQUENCY = Quantity("lines", "line_unit", "cm-1, kHz, MHz, GHz or THz", _FREQUENCIES)


def plain_text(text: str) -> str:
    """The text in lower case, with plain digits and signs for raised ones."""
    return unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-").lower()


def name_and_unit(cell: str) -> tuple[str, str]:
    """The two parts of a header's cell. The name is left with its letters and digits alone.

    >>> name_and_unit("V(r) / cm-1"), name_and_unit("bond_length_A"), name_and_unit("v_upper")
    (('v', 'cm-1'), ('bondlength', 'a'), ('vupper', ''))
    """
    text = re.sub(r"\(r\)", "", plain_text(cell)).strip()
    bracketed = re.fullmatch(r"(.*?)\s*[(\[](?:in )?(.*)[)\]]", text)
    if bracketed and not re.search(r"cm\^?$", bracketed[1]):
        return _letters(bracketed[1]), bracketed[2].strip()
    for joint in re.finditer(r"\s+in\s+|\s*[/_,]\s*|\s+", text):
        unit = text[joint.end() :]
        if is_unit(unit):
            return _letters(text[: joint.start()]), unit
    name, _, unit = text.partition("/")
    return _letters(name), unit.strip()


def is_unit(text: str) -> bool:
    quantities = (LENGTH, ENERGY, DIPOLE, FREQUENCY)
    return any(quantity.size_of(text) is not None for quantity in quantities)


def _letters(name: str) -> str:
    return re.sub(r"[\W_]", "", name)


def header_text(text: str, delimiter: str | None) -> str:
    """A line without the sign of a comment, in which white space does not part a name's unit."""
    bare = re.sub(r'^("?)\s*(?:[#%!]+|//) *', r"\1", text)
    if delimiter is not None:
        return bare
    return re.sub(r"\s*/\s*", "/", re.sub(r"\s+(?=[(\[])", "", bare))


def settled_unit(
    path: Path, quantity: Quantity, stated: float | None, asked: float | None
) -> float:
    """The unit that the file has `stated` or the caller has `asked` for. They must not differ."""
    if stated is not None and asked is not None and stated != asked:
        raise ValueError(
            f"{path} states another unit of the {quantity.name}: leave {quantity.how_to_give} "
            "out, or correct the file"
        )
    size = asked if stated is None else stated
    if size is None:
        raise ValueError(
            f"{path} does not state the unit of the {quantity.name}: give {quantity.how_to_give} "
            f"as {quantity.choices}"
        )
    return size
