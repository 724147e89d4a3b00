"""MDL's mol and SDF files, V2000 and V3000, with their isotopes, charges and radicals."""

import dataclasses
import functools
import itertools
import re
from pathlib import Path

from jaxmag import units
from jaxmag.chemistry.elements import atom
from jaxmag.io.geometry import electrons
from jaxmag.io.geometry.record import Frames, Record, symbol_at
from jaxmag.io.text import Line, NumberReader, error_at

# The bonds that an atom makes, by the number of its electrons. A file leaves out the hydrogens that
# make them up.
_VALENCES = {
    **{5: (3,), 6: (4,), 7: (3,), 8: (2,), 9: (1,)},
    **{14: (4,), 15: (3, 5), 16: (2, 4, 6), 17: (1,)},
    **{32: (4,), 33: (3, 5), 34: (2, 4, 6), 35: (1,), 53: (1,)},
}
_AROMATIC = 4
_ORDERS = {1: 1.0, 2: 2.0, 3: 3.0, _AROMATIC: 1.5}
_DOUBLET = 2
# electrons, by the value of RAD: a singlet, a doublet or a triplet
_UNPAIRED = {1: 0, _DOUBLET: 1, 3: 2}

_RADICAL_CODE = 4  # in V2000's column of charges, whose other codes are 4 less the charge
_ZERO_VALENCE_CODE = 15  # in V2000's column of valences; V3000 writes -1
_HEADER_LINES = 3  # above the counts line

_Bond = tuple[int, int, int]  # the numbers of two atoms, and the kind of bond


@dataclasses.dataclass
class _Atom:
    line: Line
    element: str
    position: list[float]
    stated: dict[str, int]  # under the names of V3000: MASS, CHG, RAD and VAL


def frames(path: Path, lines: list[Line]) -> Frames:
    """A frame for each record."""
    groups = itertools.groupby(lines, lambda line: line.text.startswith("$$$$"))
    records = [list(group) for is_end, group in groups if not is_end]
    return [
        functools.partial(_read, path, record)
        for record in records
        if any(line.text for line in record)
    ]


def _read(path: Path, record: list[Line]) -> Record:
    """One molecule: a header, a counts line that ends in the version, the atoms and the bonds."""
    counts_lines = (i for i, line in enumerate(record) if re.search(r"V[23]000$", line.text, re.I))
    start = next(counts_lines, _HEADER_LINES)
    header = "\n".join(line.text for line in record[:start])
    body = [line for line in record[start:] if line.text]
    try:
        read_body = _v3000 if body[0].text.upper().endswith("V3000") else _v2000
        atoms, bonds = read_body(path, body)
        # ASE writes no bonds, or all as single ones, and a list of atoms without bonds says nothing
        # of valence.
        if (bonds or len(atoms) == 1) and not re.search(r"\bASE[0-9]{10}", header):
            _refuse_implicit_hydrogens(path, atoms, bonds)
    except (IndexError, KeyError, ValueError) as error:
        if str(error).startswith(str(path)):  # one of ours, which names its line
            raise
        raise error_at(
            path, (body or record)[0], "the atoms and bonds do not match this counts line"
        ) from None

    notes = []
    if re.search(r"^.{20}2D", header, re.MULTILINE):
        notes.append("is marked as a 2D drawing, whose distances are not the molecule's")
    sites = list(atoms.values())
    symbols = [symbol_at(path, site.line, site.element, site.stated.get("MASS")) for site in sites]
    positions = [site.position for site in sites]
    state = _electrons(record, sites, symbols)
    return Record(symbols, positions, units.angstrom, electrons=state, notes=notes)


def _electrons(record: list[Line], atoms: list[_Atom], symbols: list[str]) -> electrons.Electrons:
    """The sum of the atoms' formal charges, and the spin.

    The spin is that of an SDF data item such as `> <multiplicity>`, or else that of the radicals.
    """
    items = []
    for line, following in itertools.pairwise(record):
        name = re.match(r">[^<]*<([^>]+)>", line.text)
        if name:
            items.append(f"{name[1]}={following.text.strip()}")
    stated = electrons.statements(items)
    formal_charge = sum(site.stated.get("CHG", 0) for site in atoms)
    if formal_charge or "charge" not in stated:
        stated["charge"] = formal_charge

    radical_codes = [site.stated.get("RAD", 0) for site in atoms]
    radicals = [_UNPAIRED[code] for code in radical_codes if code in _UNPAIRED]
    state = electrons.interpret(stated, symbols)
    if state.multiplicity is not None or not radicals:
        return state

    multiplicity = sum(radicals) + 1
    doubts = state.doubts
    if sum(map(bool, radicals)) > 1:
        text = (
            "has radicals on several atoms, whose spins are taken as parallel, for the "
            f"multiplicity {multiplicity}. If that is wrong, set the multiplicity"
        )
        doubts += (electrons.Doubt(text, electrons.SPIN),)
    return electrons.Electrons(state.charge, multiplicity, doubts)


def _position(path: Path, line: Line, cells: list[str]) -> list[float]:
    return [NumberReader(path)(cell, line, axis) for cell, axis in zip(cells, "xyz", strict=True)]


def _v2000_atom(path: Path, line: Line) -> _Atom:
    """A row of x, y, z and the element, after which any of six codes may be left out."""
    from ase.data import atomic_masses

    cells = re.sub(r"(?<=[0-9])-(?=[0-9]+\.)", " -", line.text).split()  # wide numbers touch
    codes = [int(cell) for cell in cells[4:10]]
    codes += [0] * (6 - len(codes))
    mass_shift, charge_code, _, _, _, valence = codes
    element = cells[3]

    stated = {}
    if charge_code == _RADICAL_CODE:
        stated["RAD"] = _DOUBLET
    elif charge_code:
        stated["CHG"] = 4 - charge_code
    if valence:
        stated["VAL"] = -1 if valence == _ZERO_VALENCE_CODE else valence
    if mass_shift:
        protons = atom(symbol_at(path, line, element)).number
        stated["MASS"] = round(atomic_masses[protons]) + mass_shift
    return _Atom(line, element, _position(path, line, cells[:3]), stated)


def _v2000(path: Path, body: list[Line]) -> tuple[dict[int, _Atom], list[_Bond]]:
    """The atoms by their numbers from 1, and the bonds. Whole numbers take three columns each."""
    counts_line = body[0]
    n_atoms = int(counts_line.text[:3])
    n_bonds = int(counts_line.text[3:6])
    atoms = {number: _v2000_atom(path, body[number]) for number in range(1, n_atoms + 1)}
    bond_rows = [body[1 + n_atoms + index].text for index in range(n_bonds)]

    for line in body[1 + n_atoms + n_bonds :]:
        if line.text.upper() == "M  END":
            break
        # Such as `M  ISO  2  1 13  2 18`: a count, and that many pairs of an atom and its value.
        listing = re.match(r"M\s+(ISO|CHG|RAD)\s*[0-9]+(.*)", line.text.upper())
        if listing:
            key = listing[1].replace("ISO", "MASS")
            numbers = list(map(int, listing[2].split()))
            for number, value in zip(numbers[::2], numbers[1::2], strict=True):
                atoms[number].stated[key] = value
        elif re.match(r"(\s*-?[0-9]+\.[0-9]+){3}\s+[A-Za-z]", line.text):
            cause = f"wrong atom count: it says {n_atoms}, but more atoms follow"
            raise error_at(path, counts_line, cause)
    return atoms, [(int(row[:3]), int(row[3:6]), int(row[6:9])) for row in bond_rows]


def _v3000(path: Path, body: list[Line]) -> tuple[dict[int, _Atom], list[_Bond]]:
    """The atoms by their numbers, and the bonds, from blocks between BEGIN and END."""
    atoms = {}
    bonds = []
    count = 0
    block = ""
    unfinished = ""
    for line in body:
        if not line.text.upper().startswith("M  V30 "):
            continue
        text = unfinished + line.text.upper().removeprefix("M  V30 ")
        if text.endswith("-"):  # it is continued on the next line
            unfinished = text[:-1]
            continue
        unfinished = ""
        cells = text.split()
        if cells[0] in ("BEGIN", "END"):
            block = cells[1] if cells[0] == "BEGIN" else ""
        elif cells[0] == "COUNTS":
            count = int(cells[1])
        elif block == "ATOM":
            stated = {
                key: int(value)
                for key, value in re.findall(r"\b(MASS|CHG|RAD|VAL)=(-?[0-9]+)", text)
            }
            position = _position(path, line, cells[2:5])
            atoms[int(cells[0])] = _Atom(line, cells[1], position, stated)
        elif block == "BOND":
            kind, first, second = cells[1:4]
            bonds.append((int(first), int(second), int(kind)))
    if len(atoms) != count:
        raise error_at(
            path, body[0], f"wrong atom count: it says {count}, but {len(atoms)} atoms follow"
        )
    return atoms, bonds


def _implicit_hydrogens(path: Path, site: _Atom, bond_kinds: list[int]) -> int:
    """How many bonds an atom lacks to reach the next of its usual valences."""
    used = sum(_ORDERS.get(kind, 1.0) for kind in bond_kinds)
    stated_valence = site.stated.get("VAL")
    if stated_valence:
        valences: tuple[int, ...] = (max(stated_valence, 0),)
    else:
        protons = atom(symbol_at(path, site.line, site.element)).number
        valences = _VALENCES.get(protons - site.stated.get("CHG", 0), ())
        if _AROMATIC in bond_kinds:
            valences = valences[:1]
        radical = site.stated.get("RAD")
        if radical:  # a doublet takes the place of one bond, and a singlet or a triplet of two
            used += 1 if radical == _DOUBLET else 2
    next_valence = next((valence for valence in valences if valence >= used), used)
    return int(next_valence - used)


def _refuse_implicit_hydrogens(path: Path, atoms: dict[int, _Atom], bonds: list[_Bond]) -> None:
    bond_kinds: dict[int, list[int]] = {number: [] for number in atoms}
    for first, second, kind in bonds:
        bond_kinds[first].append(kind)
        bond_kinds[second].append(kind)
    for number, site in atoms.items():
        missing = _implicit_hydrogens(path, site, bond_kinds[number])
        if missing:
            noun = "hydrogens" if missing > 1 else "hydrogen"
            raise error_at(
                path,
                site.line,
                f"this {site.element} has {missing} implicit {noun} with no position. Save the "
                "file with all hydrogens; if the molecule is complete, mark the radical or save "
                "it as XYZ",
            )
