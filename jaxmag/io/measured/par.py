"""The lines of closed-shell diatomics in a HITRAN download, which has rows of 160 characters."""

import re
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxmag.io.line_lists.hitran import catalogue
from jaxmag.io.text import Line, NumberReader, error_at
from jaxmag.rovibrational.measured import MeasuredLines

# Where the fields stand in a row.
_MOLECULE = slice(0, 2)
_ISOTOPOLOGUE = slice(2, 3)
_WAVENUMBER = slice(3, 15)
_INTENSITY = slice(15, 25)
_UPPER_GLOBAL = slice(67, 82)
_LOWER_GLOBAL = slice(82, 97)
_UPPER_LOCAL = slice(97, 112)
_LOWER_LOCAL = slice(112, 127)
_WAVENUMBER_ERROR = slice(127, 128)

_ROW = re.compile(r"[ 0-9][0-9][0-9A-Z][ 0-9.]{12}[ 0-9.]{6}E[-+][0-9]{2}")
_VIBRATION = re.compile(r"\s*(?:X\s*)?([0-9]{1,3})")
# The branch and the lower J, then perhaps a letter for the symmetry, and the hyperfine F.
_ROTATION = re.compile(r"\s*([H-Z])\s*([0-9]{1,3})[a-z]?(?:\s+(?P<hyperfine>[0-9.]+))?\s*")
_IN_FIELD = re.compile(r"(?:\s+-?[0-9]+){3}")  # J', M' and M", as `save_lines` writes them
_OPEN_SHELLS = (7, 8, 13, 18, 50, 58)  # O2, NO, OH, ClO, SO and S2, whose lines have more labels


class _Labels(NamedTuple):
    isotopologue: str
    upper_v: int
    upper_j: int
    lower_v: int
    lower_j: int


class _Component(NamedTuple):
    """One row: a line, or a hyperfine component of one. All is in cm-1 but the intensity."""

    wavenumber: float
    uncertainty: float
    intensity: float


def is_par(lines: list[Line]) -> bool:
    """Whether the first line that is not empty or a comment begins as a row of HITRAN does."""
    first = next((line.text for line in lines if line.text.strip()[:1] not in ("", "#")), "")
    return _ROW.match(first.upper()) is not None


def read(path: Path, lines: list[Line]) -> MeasuredLines:
    """The rows of other molecules are passed over. Hyperfine components give their centroid."""
    read_number = NumberReader(path)
    diatomics = _closed_shell_diatomics()
    components: dict[tuple[_Labels, int], list[_Component]] = {}
    other_molecules = set()
    for line in lines:
        if line.text.strip()[:1] in ("", "#"):
            continue
        if not _ROW.match(line.text.upper()):
            raise error_at(path, line, "this is no row of HITRAN's format of 160 characters")
        molecule = int(line.text[_MOLECULE])
        isotopologue = diatomics.get((molecule, line.text[_ISOTOPOLOGUE]))
        if isotopologue is None:
            other_molecules.add(molecule)
            continue
        labels, is_hyperfine = _labels(path, line, isotopologue)
        component = _Component(
            wavenumber=read_number(line.text[_WAVENUMBER].strip(), line, "the wavenumber"),
            uncertainty=_uncertainty(line.text[_WAVENUMBER_ERROR]),
            intensity=read_number(line.text[_INTENSITY].strip(), line, "the intensity"),
        )
        if component.wavenumber <= 0.0:
            raise error_at(path, line, "the wavenumber must be positive")
        components.setdefault((labels, 0 if is_hyperfine else line.number), []).append(component)

    if other_molecules:
        numbers = ", ".join(map(str, sorted(other_molecules)))
        remark = f"{path} has lines of HITRAN's molecule {numbers}, not a closed-shell diatomic"
        if not components:
            raise ValueError(f"{remark}, and no others")
        warnings.warn(f"{remark}: they are left out", stacklevel=3)
    if not components:
        raise ValueError(f"{path} has no lines")

    every = [labels for labels, _ in components]
    return MeasuredLines(
        [_centroid(group) for group in components.values()],
        upper_v=[labels.upper_v for labels in every],
        upper_j=[labels.upper_j for labels in every],
        lower_v=[labels.lower_v for labels in every],
        lower_j=[labels.lower_j for labels in every],
        uncertainties=[group[0].uncertainty for group in components.values()],
        isotopologues=[labels.isotopologue for labels in every],
    )


def _closed_shell_diatomics() -> dict[tuple[int, str], str]:
    """The atoms by the numbers of molecule and isotopologue. `save_lines` has 0 for an unknown."""
    diatomics = {(0, "0"): ""}
    for entry in catalogue():
        if len(entry.atoms) == 2 and entry.molecule not in _OPEN_SHELLS:
            diatomics[entry.molecule, str(entry.number)] = " ".join(entry.atoms)
    return diatomics


def _labels(path: Path, line: Line, isotopologue: str) -> tuple[_Labels, bool]:
    """The labels of a row, and whether it is one of several hyperfine components."""
    if _IN_FIELD.fullmatch(line.text[_UPPER_LOCAL]):
        raise error_at(path, line, "this line has an M, but only lines without a field are read")
    upper = _VIBRATION.fullmatch(line.text[_UPPER_GLOBAL])
    lower = _VIBRATION.fullmatch(line.text[_LOWER_GLOBAL])
    rotation = _ROTATION.fullmatch(line.text[_LOWER_LOCAL])
    if not (upper and lower and rotation) or len(line.text) < _LOWER_LOCAL.stop:
        cause = "columns 68 to 127 must hold a diatomic's two v, its branch and its lower J"
        raise error_at(path, line, cause)
    lower_j = int(rotation[2])
    upper_j = lower_j + ord(rotation[1]) - ord("Q")
    if upper_j < 0:
        raise error_at(path, line, f"there is no line {rotation[1]}({lower_j})")
    labels = _Labels(isotopologue, int(upper[1]), upper_j, int(lower[1]), lower_j)
    return labels, rotation["hyperfine"] is not None


def _uncertainty(code: str) -> float:
    """HITRAN's code n means from 10^-n to ten times that, in cm-1. With 0 it is not known."""
    return 10.0 ** (0.5 - int(code)) if code.isdigit() and code != "0" else 0.0


def _centroid(components: list[_Component]) -> float:
    wavenumbers, _, intensities = np.array(components).T
    if len(components) == 1 or not intensities.sum() > 0.0:
        return float(wavenumbers.mean())
    return float(np.average(wavenumbers, weights=intensities))
