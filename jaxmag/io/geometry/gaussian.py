"""Gaussian inputs: Cartesian or a Z-matrix, with the route's units and each atom's isotope."""

import contextlib
import functools
import itertools
import re
from pathlib import Path

import numpy as np

from jaxmag import units
from jaxmag.chemistry.elements import atom
from jaxmag.io.geometry.electrons import Electrons
from jaxmag.io.geometry.record import PERIODIC, Frames, Record, symbol_at
from jaxmag.io.text import Line, NumberReader, error_at, is_number

_CHARGE_AND_SPIN = re.compile(r"([+-]?[0-9]+)[\s,]+([0-9]+)(?:[\s,]+[+-]?[0-9]+)*")
_ATOM = re.compile(r"([^\s,(]+)\s*(?:\(([^)]*)\))?(.*)")
_VARIABLE = re.compile(r"([A-Za-z]\w*)\s*[=,\s]\s*([-+.0-9]\S*).*")
_CARTESIAN = re.compile(r"\w{1,5}(\(.*\))?([\s,]+(0|-1))?([\s,]+[-+]?[0-9]*\.[0-9]*){3}")
_DUMMY = re.compile(r"xx?[0-9]*|-1", re.I)


def frames(path: Path, lines: list[Line]) -> Frames:
    """A frame for each job that has atoms of its own."""
    kept = [
        Line(line.number, line.text.split("!")[0].strip())
        for line in lines
        if not line.text.startswith("!")
    ]
    found: Frames = []
    for _, job in itertools.groupby(kept, lambda line: line.text.lower() == "--link1--"):
        sections = [
            list(group)
            for filled, group in itertools.groupby(job, lambda line: bool(line.text))
            if filled
        ]
        route = " ".join(line.text for part in sections for line in _from_route_on(part))
        for index, section in enumerate(sections):
            if len(section) > 1 and _CHARGE_AND_SPIN.fullmatch(section[0].text):
                found.append(
                    functools.partial(
                        _read, path, route.lower(), section, sections[index + 1 : index + 3]
                    )
                )
                break
    if not found:
        raise ValueError(
            f"{path} holds no atoms: expected a blank line, the charge and multiplicity, then the atoms"
        )
    return found


def _from_route_on(section: list[Line]) -> list[Line]:
    return list(itertools.dropwhile(lambda line: not line.text.startswith("#"), section))


def _read(path: Path, route: str, section: list[Line], later: list[list[Line]]) -> Record:
    if later and _CARTESIAN.fullmatch(later[0][0].text):
        raise error_at(
            path,
            later[0][0],
            "a blank line ends the molecule, but more atoms follow: remove it or them",
        )
    end = next(
        (i for i, line in enumerate(section) if re.match("variables|constants", line.text, re.I)),
        len(section),
    )
    defined = (_VARIABLE.fullmatch(line.text) for line in itertools.chain(section[end:], *later))
    variables = {match[1].lower(): match[2] for match in defined if match}
    stated = re.search(r"\bunits?\s*=?\s*(\([^)]*\)|\w+)", route)
    unit_words = set(re.findall(r"\w+", stated[1])) if stated else set()
    number = NumberReader(path)

    def value(cell: str, line: Line) -> float:
        name = cell.lstrip("+-").lower()
        sign = -1.0 if name in variables and cell.startswith("-") else 1.0
        return sign * number(variables.get(name, cell), line, "a coordinate")

    labels: list[str] = []
    rows: list[str] = []  # for ASE, in numbers alone
    symbols, masses, real, fixed = [], [], [], 0
    for line in section[1:end]:
        if not (match := _ATOM.fullmatch(line.text)):
            raise error_at(path, line, "expected an element and its coordinates")
        # less any layer
        label, cells = match[1], re.sub(r"\s[HML](\s.*)?$", "", match[3]).replace(",", " ").split()
        if label.lower() == "tv":
            raise error_at(path, line, PERIODIC)
        if len(cells) == 4 and cells[0] in ("0", "-1"):  # a freeze code
            fixed += cells.pop(0) == "-1"
        if len(cells) == 3:
            rows.append("H 0 " + " ".join(repr(value(cell, line)) for cell in cells))
        elif len(cells) == 2 * min(len(rows), 3) or cells[6:] == ["0"]:
            if len(rows) == 2 and any(row.startswith("H 0") for row in rows):
                raise error_at(
                    path,
                    line,
                    "the first three atoms must all be Cartesian, or all rows of a Z-matrix",
                )
            pairs = zip(cells[:6:2], cells[1::2], strict=True)
            rows.append(
                "H "
                + " ".join(
                    f"{_referred(path, line, a, labels)} {value(b, line)!r}" for a, b in pairs
                )
            )
        else:
            raise error_at(
                path,
                line,
                "expected x, y and z, or a Z-matrix row with a distance, an angle and a dihedral",
            )
        labels.append(label.lower())
        if not _DUMMY.fullmatch(label):
            symbol, mass = _nucleus(path, line, label, match[2] or "")
            symbols.append(symbol)
            masses.append(mass)
            real.append(len(rows) - 1)
    charge, multiplicity = map(int, re.findall(r"[+-]?[0-9]+", section[0].text)[:2])
    weights = [
        atom(name).mass if mass is None else mass
        for name, mass in zip(symbols, masses, strict=True)
    ]
    return Record(
        symbols,
        _positions(path, section[1], rows, any(word.startswith("rad") for word in unit_words))[
            real
        ],
        1.0 if unit_words & {"au", "bohr", "bohrs"} else units.angstrom,
        masses=np.array(weights) if any(masses) else None,
        electrons=Electrons(charge, multiplicity),
        fixed=fixed,
        notes=["lists isotopes for ReadIsotopes, which are not read: write H(Iso=2)"]
        * ("readiso" in route),
    )


def _nucleus(path: Path, line: Line, label: str, parameters: str) -> tuple[str, float | None]:
    """The element or isotope of `H(Iso=2)`, and its mass if that is given in place of a mass
    number.
    """
    if re.search(r"(^|-)bq", label, re.I) or "znuc" in parameters.lower():
        raise error_at(
            path, line, "ghost atoms and altered nuclear charges are not supported: remove them"
        )
    element = label.split("-")[0]  # a force field's type and charge may follow
    if not (isotope := re.search(r"\biso\s*=\s*([^\s,]+)", parameters, re.I)):
        return symbol_at(path, line, element), None
    if isotope[1].isdecimal():
        return symbol_at(path, line, element, int(isotope[1])), None
    return symbol_at(path, line, element), NumberReader(path)(isotope[1], line, "Iso") * units.amu


def _referred(path: Path, line: Line, cell: str, labels: list[str]) -> int:
    if cell.isdecimal() and 0 < int(cell) <= len(labels):
        return int(cell)
    if is_number(cell) or labels.count(cell.lower()) != 1:
        raise error_at(path, line, f"{cell!r} must name one earlier atom of the Z-matrix")
    return labels.index(cell.lower()) + 1


def _positions(path: Path, first: Line, rows: list[str], radians: bool) -> np.ndarray:
    from ase.io.zmatrix import parse_zmatrix

    with np.errstate(all="ignore"), contextlib.suppress(AssertionError, RuntimeError, ValueError):
        positions = parse_zmatrix(rows, angle_units="radians" if radians else "degrees").positions
        if np.isfinite(positions).all():
            return positions
    raise error_at(
        path,
        first,
        "a row of the Z-matrix refers to atoms on a line: refer to others, or to a dummy atom",
    )
