"""Gaussian inputs: Cartesian or a Z-matrix, with the route's units and each atom's isotope.

A job has sections that blank lines separate: the route, which begins with #, a title, the molecule
below its charge and multiplicity, and then any variables of the Z-matrix.
"""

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
_ATOM = re.compile(r"([^\s,(]+)\s*(?:\(([^)]*)\))?(.*)")  # label(parameters) coordinates
_VARIABLE = re.compile(r"([A-Za-z]\w*)\s*[=,\s]\s*([-+.0-9]\S*).*")
_CARTESIAN = re.compile(r"\w{1,5}(\(.*\))?([\s,]+(0|-1))?([\s,]+[-+]?[0-9]*\.[0-9]*){3}")
_DUMMY = re.compile(r"xx?[0-9]*|-1", re.I)
# Each atom becomes a row for ASE's parser of Z-matrices, in numbers alone and with H for every
# element. A Cartesian row refers to atom 0.
_CARTESIAN_ROW = "H 0 "


def frames(path: Path, lines: list[Line]) -> Frames:
    """A frame for each job that has atoms of its own."""
    uncommented = [
        Line(line.number, line.text.split("!")[0].strip())
        for line in lines
        if not line.text.startswith("!")
    ]
    molecules: Frames = []
    for _, job in itertools.groupby(uncommented, lambda line: line.text.lower() == "--link1--"):
        groups = itertools.groupby(job, lambda line: bool(line.text))
        sections = [list(group) for is_filled, group in groups if is_filled]
        route = " ".join(line.text for section in sections for line in _from_route_on(section))
        for index, section in enumerate(sections):
            if len(section) > 1 and _CHARGE_AND_SPIN.fullmatch(section[0].text):
                later = sections[index + 1 : index + 3]  # the variables and the constants
                molecules.append(functools.partial(_read, path, route.lower(), section, later))
                break
    if not molecules:
        raise ValueError(
            f"{path} holds no atoms: expected a blank line, the charge and multiplicity, then the "
            "atoms"
        )
    return molecules


def _from_route_on(section: list[Line]) -> list[Line]:
    return list(itertools.dropwhile(lambda line: not line.text.startswith("#"), section))


class _ZMatrix:
    """Collects the coordinates of the atoms, dummies included, and gives their positions."""

    def __init__(self, path: Path, definitions: list[Line]) -> None:
        matches = [_VARIABLE.fullmatch(line.text) for line in definitions]
        self._variables = {match[1].lower(): match[2] for match in matches if match}
        self._path = path
        self._read_number = NumberReader(path)
        self._labels: list[str] = []
        self._rows: list[str] = []

    def add(self, line: Line, label: str, cells: list[str]) -> None:
        """Add an atom by x, y and z, or by its distance, angle and dihedral to earlier ones."""
        n_references = min(len(self._rows), 3)
        if len(cells) == 3:
            row = _CARTESIAN_ROW + " ".join(repr(self._value(cell, line)) for cell in cells)
        elif len(cells) == 2 * n_references or cells[6:] == ["0"]:  # a last 0 means a dihedral
            row = self._internal_row(line, cells[:6])
        else:
            cause = (
                "expected x, y and z, or a Z-matrix row with a distance, an angle and a dihedral"
            )
            raise error_at(self._path, line, cause)
        self._rows.append(row)
        self._labels.append(label.lower())

    def _internal_row(self, line: Line, cells: list[str]) -> str:
        if len(self._rows) == 2 and any(row.startswith(_CARTESIAN_ROW) for row in self._rows):
            cause = "the first three atoms must all be Cartesian, or all rows of a Z-matrix"
            raise error_at(self._path, line, cause)
        pairs = [
            f"{self._atom_number(reference, line)} {self._value(coordinate, line)!r}"
            for reference, coordinate in zip(cells[::2], cells[1::2], strict=True)
        ]
        return "H " + " ".join(pairs)

    def _value(self, cell: str, line: Line) -> float:
        """A number, or a variable with any sign."""
        name = cell.lstrip("+-").lower()
        sign = -1.0 if name in self._variables and cell.startswith("-") else 1.0
        return sign * self._read_number(self._variables.get(name, cell), line, "a coordinate")

    def _atom_number(self, cell: str, line: Line) -> int:
        """The number from 1 of the earlier atom that a cell names, by that number or its label."""
        if cell.isdecimal() and 0 < int(cell) <= len(self._labels):
            return int(cell)
        if is_number(cell) or self._labels.count(cell.lower()) != 1:
            raise error_at(self._path, line, f"{cell!r} must name one earlier atom of the Z-matrix")
        return self._labels.index(cell.lower()) + 1

    def positions(self, first: Line, angle_unit: str) -> np.ndarray:
        """The positions, of shape (atoms, 3). An error points at the line `first`."""
        from ase.io.zmatrix import parse_zmatrix

        failures = (AssertionError, RuntimeError, ValueError)
        with np.errstate(all="ignore"), contextlib.suppress(*failures):
            positions = parse_zmatrix(self._rows, angle_units=angle_unit).positions
            if np.isfinite(positions).all():
                return positions
        raise error_at(
            self._path,
            first,
            "a row of the Z-matrix refers to atoms on a line: refer to others, or to a dummy atom",
        )


def _units(route: str) -> tuple[float, str]:
    """The unit of length in bohr, and the name of the unit of angle, from the keyword `Units`."""
    keyword = re.search(r"\bunits?\s*=?\s*(\([^)]*\)|\w+)", route)
    words = set(re.findall(r"\w+", keyword[1])) if keyword else set()
    length = 1.0 if words & {"au", "bohr", "bohrs"} else units.angstrom
    angle = "radians" if any(word.startswith("rad") for word in words) else "degrees"
    return length, angle


def _split_atom(path: Path, line: Line) -> tuple[str, str, list[str]]:
    """An atom's label, the parameters in its brackets, and the cells that follow them."""
    match = _ATOM.fullmatch(line.text)
    if not match:
        raise error_at(path, line, "expected an element and its coordinates")
    label, parameters, rest = match.groups("")
    if label.lower() == "tv":  # a translation vector
        raise error_at(path, line, PERIODIC)
    without_oniom_layer = re.sub(r"\s[HML](\s.*)?$", "", rest)
    return label, parameters, without_oniom_layer.replace(",", " ").split()


def _all_masses(symbols: list[str], stated: list[float | None]) -> np.ndarray | None:
    """The masses that are `stated`, with the usual ones between them; None if none is stated."""
    if not any(stated):
        return None
    pairs = zip(symbols, stated, strict=True)
    return np.array([atom(symbol).mass if mass is None else mass for symbol, mass in pairs])


def _read(path: Path, route: str, section: list[Line], later: list[list[Line]]) -> Record:
    """The molecule in a `section`, whose variables stand at its end or in the `later` sections."""
    if later and _CARTESIAN.fullmatch(later[0][0].text):
        cause = "a blank line ends the molecule, but more atoms follow: remove it or them"
        raise error_at(path, later[0][0], cause)
    headings = (
        index
        for index, line in enumerate(section)
        if re.match("variables|constants", line.text, re.I)
    )
    end = next(headings, len(section))
    z_matrix = _ZMatrix(path, list(itertools.chain(section[end:], *later)))

    symbols = []
    masses = []
    real_atoms = []  # the indices of those that are no dummies
    n_fixed = 0
    for index, line in enumerate(section[1:end]):
        label, parameters, cells = _split_atom(path, line)
        if len(cells) == 4 and cells[0] in ("0", "-1"):
            freeze_code = cells.pop(0)
            n_fixed += freeze_code == "-1"
        z_matrix.add(line, label, cells)
        if not _DUMMY.fullmatch(label):
            symbol, mass = _nucleus(path, line, label, parameters)
            symbols.append(symbol)
            masses.append(mass)
            real_atoms.append(index)

    charge, multiplicity = map(int, re.findall(r"[+-]?[0-9]+", section[0].text)[:2])
    length_unit, angle_unit = _units(route)
    notes = []
    if "readiso" in route:
        notes.append("lists isotopes for ReadIsotopes, which are not read: write H(Iso=2)")
    return Record(
        symbols=symbols,
        positions=z_matrix.positions(section[1], angle_unit)[real_atoms],
        unit=length_unit,
        masses=_all_masses(symbols, masses),
        electrons=Electrons(charge, multiplicity),
        fixed=n_fixed,
        notes=notes,
    )


def _nucleus(path: Path, line: Line, label: str, parameters: str) -> tuple[str, float | None]:
    """The element or isotope of `H(Iso=2)`, and its mass if `Iso` gives one, as in `Iso=2.014`."""
    if re.search(r"(^|-)bq", label, re.I) or "znuc" in parameters.lower():
        raise error_at(
            path, line, "ghost atoms and altered nuclear charges are not supported: remove them"
        )
    element = label.split("-")[0]  # a force field's type and charge may follow
    isotope = re.search(r"\biso\s*=\s*([^\s,]+)", parameters, re.I)
    if not isotope:
        return symbol_at(path, line, element), None
    if isotope[1].isdecimal():
        return symbol_at(path, line, element, int(isotope[1])), None
    return symbol_at(path, line, element), NumberReader(path)(isotope[1], line, "Iso") * units.amu
