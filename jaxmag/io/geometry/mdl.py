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

_Bond = tuple[int, int, int]  # two atoms, and the kind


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
    start = next(
        (i for i, line in enumerate(record) if re.search(r"V[23]000$", line.text, re.I)), 3
    )
    header, body = (
        "\n".join(line.text for line in record[:start]),
        [line for line in record[start:] if line.text],
    )
    try:
        atoms, bonds = (_v3000 if body[0].text.upper().endswith("V3000") else _v2000)(path, body)
        # ASE writes no bonds, or all as single ones, and a list of atoms without bonds says nothing
        # of valence.
        if (bonds or len(atoms) == 1) and not re.search(r"\bASE[0-9]{10}", header):
            _refuse_implicit_hydrogens(path, atoms, bonds)
    except (IndexError, KeyError, ValueError) as error:
        if str(error).startswith(str(path)):
            raise
        raise error_at(
            path, (body or record)[0], "the atoms and bonds do not match this counts line"
        ) from None
    flat = re.search(r"^.{20}2D", header, re.MULTILINE)
    symbols = [
        symbol_at(path, one.line, one.element, one.stated.get("MASS")) for one in atoms.values()
    ]
    return Record(
        symbols,
        [one.position for one in atoms.values()],
        units.angstrom,
        electrons=_electrons(record, list(atoms.values()), symbols),
        notes=["is marked as a 2D drawing, whose distances are not the molecule's"] if flat else [],
    )


def _electrons(record: list[Line], atoms: list[_Atom], symbols: list[str]) -> electrons.Electrons:
    """The atoms' charges, and the spin of an SDF data item such as `> <multiplicity>`, or else of
    the radicals.
    """
    items = []
    for line, following in itertools.pairwise(record):
        name = re.match(r">[^<]*<([^>]+)>", line.text)
        if name:
            items.append(f"{name[1]}={following.text.strip()}")
    stated = electrons.statements(items)
    formal_charge = sum(one.stated.get("CHG", 0) for one in atoms)
    if formal_charge or "charge" not in stated:
        stated["charge"] = formal_charge

    radicals = [_UNPAIRED[one.stated["RAD"]] for one in atoms if one.stated.get("RAD") in _UNPAIRED]
    state = electrons.interpret(stated, symbols)
    if state.multiplicity is not None or not radicals:
        return state

    multiplicity = sum(radicals) + 1
    doubts = state.doubts
    if sum(map(bool, radicals)) > 1:
        text = (
            f"has radicals on several atoms, whose spins are taken as parallel, for the multiplicity {multiplicity}. "
            "If that is wrong, set the multiplicity"
        )
        doubts += (electrons.Doubt(text, electrons.SPIN),)
    return electrons.Electrons(state.charge, multiplicity, doubts)


def _position(path: Path, line: Line, cells: list[str]) -> list[float]:
    return [NumberReader(path)(cell, line, axis) for cell, axis in zip(cells, "xyz", strict=True)]


def _v2000(path: Path, body: list[Line]) -> tuple[dict[int, _Atom], list[_Bond]]:
    from ase.data import atomic_masses

    count, bond_count = int(body[0].text[:3]), int(body[0].text[3:6])
    atoms = {}
    for index in range(1, count + 1):
        line = body[index]
        cells = re.sub(r"(?<=[0-9])-(?=[0-9]+\.)", " -", line.text).split()  # wide numbers touch
        shift, code, _, _, _, valence = map(int, [*cells[4:10], *"000000"][:6])
        stated = {"RAD": _DOUBLET} if code == 4 else {"CHG": 4 - code} if code else {}
        if valence:
            stated["VAL"] = -1 if valence == 15 else valence
        if shift:
            stated["MASS"] = (
                round(atomic_masses[atom(symbol_at(path, line, cells[3])).number]) + shift
            )
        atoms[index] = _Atom(line, cells[3], _position(path, line, cells[:3]), stated)
    rows = [body[count + 1 + index].text for index in range(bond_count)]
    for line in itertools.takewhile(
        lambda line: line.text.upper() != "M  END", body[count + 1 + bond_count :]
    ):
        if match := re.match(r"M\s+(ISO|CHG|RAD)\s*[0-9]+(.*)", line.text.upper()):
            numbers = list(map(int, match[2].split()))
            for index, value in zip(numbers[::2], numbers[1::2], strict=True):
                atoms[index].stated[match[1].replace("ISO", "MASS")] = value
        elif re.match(r"(\s*-?[0-9]+\.[0-9]+){3}\s+[A-Za-z]", line.text):
            raise error_at(
                path, body[0], f"wrong atom count: it says {count}, but more atoms follow"
            )
    return atoms, [(int(row[:3]), int(row[3:6]), int(row[6:9])) for row in rows]


def _v3000(path: Path, body: list[Line]) -> tuple[dict[int, _Atom], list[_Bond]]:
    atoms, bonds, block, carried, count = {}, [], "", "", 0
    for line in body:
        if not line.text.upper().startswith("M  V30 "):
            continue
        if (text := carried + line.text[7:].upper()).endswith("-"):  # continued on the next line
            carried = text[:-1]
            continue
        cells, carried = text.split(), ""
        if cells[0] in ("BEGIN", "END"):
            block = cells[1] if cells[0] == "BEGIN" else ""
        elif cells[0] == "COUNTS":
            count = int(cells[1])
        elif block == "ATOM":
            stated = {
                key: int(value)
                for key, value in re.findall(r"\b(MASS|CHG|RAD|VAL)=(-?[0-9]+)", text)
            }
            atoms[int(cells[0])] = _Atom(line, cells[1], _position(path, line, cells[2:5]), stated)
        elif block == "BOND":
            bonds.append((int(cells[2]), int(cells[3]), int(cells[1])))
    if len(atoms) != count:
        raise error_at(
            path, body[0], f"wrong atom count: it says {count}, but {len(atoms)} atoms follow"
        )
    return atoms, bonds


def _refuse_implicit_hydrogens(path: Path, atoms: dict[int, _Atom], bonds: list[_Bond]) -> None:
    kinds: dict[int, list[int]] = {index: [] for index in atoms}
    for first, second, kind in bonds:
        kinds[first].append(kind)
        kinds[second].append(kind)
    for index, one in atoms.items():
        used = sum(_ORDERS.get(kind, 1.0) for kind in kinds[index])
        if valence := one.stated.get("VAL"):
            allowed: tuple[int, ...] = (max(valence, 0),)
        else:
            protons = atom(symbol_at(path, one.line, one.element)).number
            allowed = _VALENCES.get(protons - one.stated.get("CHG", 0), ())[
                : 1 if _AROMATIC in kinds[index] else None
            ]
            used += {0: 0, _DOUBLET: 1}.get(one.stated.get("RAD", 0), 2)
        if missing := int(next((valence for valence in allowed if valence >= used), used) - used):
            raise error_at(
                path,
                one.line,
                f"this {one.element} has {missing} implicit hydrogen{'s' * (missing > 1)} with no position. Save the "
                "file with all hydrogens; if the molecule is complete, mark the radical or save it as XYZ",
            )
