"""What the titles and comments of an XYZ file say about its atoms."""

import re
from pathlib import Path

from jaxmag.io.geometry.record import PERIODIC, length_unit
from jaxmag.io.text import Line, error_at

_OF_LENGTHS = r"(?:positions?|coord(?:inate)?s?|geometry|xyz|lengths?|distances?|x_centroid|xc)"
_OF_OTHERS = (
    r"(?:energy|energies|forces?|dipoles?|velocity|velocities|time|field|charges?|mass|cell"
    r"|wavelength)"
)
# Plain statements of the unit: `positions (in bohr)`, `length_unit=bohr` and `units: bohr`.
_STATEMENTS = (
    rf"(?<!bond )\b{_OF_LENGTHS}\s*[({{\[]\s*(?:in )?([^(){{}}\[\]]+)[)}}\]]",
    rf"\b{_OF_LENGTHS}[_ ]units?\s*[=:]\s*[\"']?([\w.]+)",
    # A bare "units: a.u." may be about the energy beside it.
    r"\bunits?\s*[=: ]\s*[\"']?(bohrs?|nm|pm|[aå]ngs\w*)\b",
)
# Any other word for a unit than angstrom. A short one counts only after `in`, `unit` or a bracket.
_MENTION = (
    r"\b(?:bohrs?|a\.u\.|atomic[_ ]units?|(?:nano|pico)met(?:er|re)s?)(?!\w)"
    r"|(?:(?<=\bin )|(?<=[(\[/]))(?:nm|pm|au|a0)\b|(?<=units[=: ])au\b|(?<=unit[=: ])au\b"
)


def value_of(line: Line, key: str) -> str | None:
    """What follows `key=` in extended XYZ's comment, without its quotes or brackets."""
    match = re.search(
        rf"""(?<![\w-])(?:{key})["']?\s*=\s*("[^"]*"|'[^']*'|\[.*?\]+|{{.*?}}|\S+)""",
        line.text,
        re.I,
    )
    return match[1].strip("\"'[]{} ") if match else None


def half_integer(lines: list[Line], key: str) -> float | None:
    """The value of `key=`, if it is a whole number or a half."""
    for line in lines:
        value = value_of(line, key) or ""
        if re.fullmatch(r"[+-]?[0-9]{1,3}(?:\.[05]?0*)?", value):
            return float(value)
    return None


def refuse_other_content(path: Path, lines: list[Line]) -> None:
    """Raise if the atoms are periodic, or if their columns are not positions."""
    for line in lines:
        if value_of(line, "lattice") is not None:
            flags = re.findall(r"\w+", value_of(line, "pbc") or "T")
            if not all(flag.lower() in ("f", "false", "0") for flag in flags):
                raise error_at(path, line, f'{PERIODIC}. If it is one, add pbc="F F F"')
        ipi_mark = re.search(r"\b(velocities|momenta|forces|[vpf]_centroid)\{", line.text)
        if ipi_mark:
            raise error_at(path, line, f"the file holds {ipi_mark[1]}, not positions")


def stated_unit(path: Path, lines: list[Line], in_heading: float | None) -> float | None:
    """The unit of length that the heading or the text above it plainly states."""
    stated = in_heading
    for line in lines:
        text = re.sub(rf"\b{_OF_OTHERS}[_ ]units?", "", line.text, flags=re.I)
        ipi_unit = re.search(r"\b(?:positions|x_centroid)\{(\w+)\}", text)
        if ipi_unit and not length_unit(ipi_unit[1]):
            raise error_at(
                path,
                line,
                f"unknown unit {ipi_unit[1]!r}: use angstrom, atomic_unit, nanometer or picometer",
            )
        names = [name for pattern in _STATEMENTS for name in re.findall(pattern, text, re.I)]
        for name in names:
            unit = length_unit(name)
            if unit and stated and unit != stated:
                cause = f"the file states two units of length, {name} among them: remove one"
                raise error_at(path, line, cause)
            stated = unit or stated
    return stated


def mentioned_unit(lines: list[Line]) -> str | None:
    """A unit other than angstrom in free text."""
    for line in lines:
        mention = re.search(_MENTION, line.text, re.I)
        if mention:
            return mention[0].lower()
    return None
