"""Basis files in NWChem's or Gaussian's format. basis-set-exchange parses them, once they are tidied."""

import re
import warnings
from pathlib import Path

from jaxmag.checks import encoding_of

_MAX_BYTES = 2**25
_GAUSSIAN_CENTRE = re.compile(r"-?[A-Za-z]{1,3}\s+0")
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?"


def _lines(path: Path) -> list[str]:
    """The lines that are not comments, with single spaces, and numbers in the one form that the parsers take."""
    if path.stat().st_size > _MAX_BYTES:
        raise ValueError(f"{path} is too large for a basis file")
    raw = path.read_bytes()
    lines = []
    for line in raw.decode(encoding_of(raw), errors="replace").replace("\N{MINUS SIGN}", "-").splitlines():
        words = re.split("[#!]", line)[0].strip("\x1a").split()
        if words and all(re.fullmatch(_NUMBER, word) for word in words):
            words = [f"{float(word.lower().replace('d', 'e')):.17e}" for word in words]
        if words:
            lines.append(" ".join(words))
    return lines


def read_basis_file(path: Path, cartesian: bool) -> dict[str, dict]:
    """Each element's entry, by its atomic number. `cartesian` tells whether Cartesian shells were asked for."""
    from basis_set_exchange.readers import read_formatted_basis_str

    lines = _lines(path)
    if any(_GAUSSIAN_CENTRE.fullmatch(line) for line in lines):
        kind, lines = "gaussian94", [line.upper().removeprefix("-") if line[1:2].isalpha() else line for line in lines]
        lines = lines[lines[0] == "****" :] + ["****"] * (lines[-1] != "****")
    else:
        kind, headings = "nwchem", [line.lower() for line in lines if line.lower().startswith("basis")]
        if len({tuple(re.findall('"(.*)"', heading)) or ("ao basis",) for heading in headings}) > 1:
            raise ValueError(f"{path} holds several basis sets with different names: give each a file of its own")
        if not headings:
            lines = ['BASIS "ao basis" SPHERICAL', *lines] + ["END"] * (not lines or lines[-1].lower() != "end")
        elif "cartesian" in headings[0] and not cartesian and any(re.fullmatch(r"\w+ [dfDF]", x) for x in lines):
            warnings.warn(
                f"{path} asks for Cartesian shells, but they are spherical unless cartesian=True", stacklevel=2
            )
    try:
        return read_formatted_basis_str("\n".join(lines) + "\n", kind)["elements"]
    except (RuntimeError, KeyError, IndexError, ValueError, AssertionError, NotImplementedError) as error:
        raise ValueError(f"{path} is not a basis set in NWChem's or Gaussian's format: {error}") from None
