"""What the titles and comments of an XYZ file say about its atoms."""

import re
from pathlib import Path

from jaxmag.io.geometry.record import PERIODIC, length_unit
from jaxmag.io.text import Line, error_at

_OF_LENGTHS = r"(?:positions?|coord(?:inate)?s?|geometry|xyz|lengths?|distances?|x_centroid|xc)"
_OF_OTHERS = r"(?:energy|energies|forces?|dipoles?|velocity|velocities|time|field|charges?|mass|cell|wavelength)"
_STATEMENTS = (
    rf"(?<!bond )\b{_OF_LENGTHS}\s*[({{\[]\s*(?:in )?([^(){{}}\[\]]+)[)}}\]]",
    rf"\b{_OF_LENGTHS}[_ ]units?\s*[=:]\s*[\"']?([\w.]+)",
    # A bare "units: a.u." may be about the energy beside it.
    r"\bunits?\s*[=: ]\s*[\"']?(bohrs?|nm|pm|[aå]ngs\w*)\b",
)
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
    values = (value_of(line, key) or "" for line in lines)
    return next(
        (float(value) for value in values if re.fullmatch(r"[+-]?[0-9]{1,3}(?:\.[05]?0*)?", value)),
        None,
    )


def refuse_other_content(path: Path, lines: list[Line]) -> None:
    """Raise if the atoms are periodic, or if their columns are not positions."""
    for line in lines:
        if value_of(line, "lattice") is not None:
            flags = re.findall(r"\w+", value_of(line, "pbc") or "T")
            if not all(flag.lower() in ("f", "false", "0") for flag in flags):
                raise error_at(path, line, f'{PERIODIC}. If it is one, add pbc="F F F"')
        # as i-PI marks them
        if match := re.search(r"\b(velocities|momenta|forces|[vpf]_centroid)\{", line.text):
            raise error_at(path, line, f"the file holds {match[1]}, not positions")


def stated_unit(path: Path, lines: list[Line], in_heading: float | None) -> float | None:
    """The unit of length that the heading or the text above it plainly states."""
    found = in_heading
    for line in lines:
        text = re.sub(rf"\b{_OF_OTHERS}[_ ]units?", "", line.text, flags=re.I)
        if (match := re.search(r"\b(?:positions|x_centroid)\{(\w+)\}", text)) and not length_unit(
            match[1]
        ):
            raise error_at(
                path,
                line,
                f"unknown unit {match[1]!r}: use angstrom, atomic_unit, nanometer or picometer",
            )
        for name in (name for pattern in _STATEMENTS for name in re.findall(pattern, text, re.I)):
            if (unit := length_unit(name)) and found and unit != found:
                raise error_at(
                    path,
                    line,
                    f"the file states two units of length, {name} among them: remove one",
                )
            found = unit or found
    return found


def mentioned_unit(lines: list[Line]) -> str | None:
    """A unit other than angstrom in free text."""
    return next(
        (match[0].lower() for line in lines if (match := re.search(_MENTION, line.text, re.I))),
        None,
    )
