"""`read_curve`."""

import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxmag.aliases import PathLike, Unchecked
from jaxmag.checks import as_scalar
from jaxmag.chemistry.elements import atoms
from jaxmag.io import text
from jaxmag.io.geometry.formula import Formula, readings
from jaxmag.io.measured import duo, plain_curve
from jaxmag.io.measured.curve_file import AskedUnits, CurveFile
from jaxmag.io.measured.headers import DIPOLE, ENERGY, LENGTH
from jaxmag.models.curve import PotentialCurve
from jaxmag.models.surface import AbstractSurface

# No molecule has a well beyond these, so they show a wrong unit. The depth is in hartree.
_DEEPEST_WELL = 3.0
_BONDS = (0.3, 200.0)  # bohr


def read_curve(
    path: PathLike,
    symbols: Unchecked[str | Sequence[str]],
    *,
    length_unit: Unchecked[str | None] = None,
    energy_unit: Unchecked[str | None] = None,
    dipole_unit: Unchecked[str | None] = None,
    charge: Unchecked[int | None] = None,
) -> AbstractSurface:
    """A diatomic's potential curve, with any dipole in its file, as a model without a field.

    The file has columns of the bond length, the energy and perhaps the dipole, or is Duo's input.
    A unit that it does not state must be given. The dipole is about the centre of mass, and counts
    from the first atom to the second.

    Args:
        path: A text file. Its columns may be apart by spaces, tabs, commas or semicolons, under a
            header such as `r (angstrom), E (cm-1), mu (debye)`.
        symbols: The two elements or isotopes, as in ["C", "O"], "13C O" or "HeH+".
        length_unit: "angstrom", "bohr", "nm" or "pm".
        energy_unit: "cm-1", "hartree", "eV", "kJ/mol" or "kcal/mol".
        dipole_unit: "debye" or "au".
        charge: The molecule's charge. If neither this nor `symbols` states one, the curve is
            neutral by itself, and has the other part's charge in a `Composite`.

    Returns:
        A model that holds at zero field, between the file's first and last bond length. `Composite`
        adds the field's effect.
    """
    path = Path(path)
    names, stated_charge = _molecule(symbols, charge)
    asked = AskedUnits(
        length=LENGTH.asked(length_unit),
        energy=ENERGY.asked(energy_unit),
        dipole=DIPOLE.asked(dipole_unit),
    )
    lines = text.read_lines(path)
    reader = duo.read if duo.is_duo(lines) else plain_curve.read
    content = reader(path, lines, asked)
    _refuse_absurd(path, content)

    dipoles = content.dipoles
    if _is_reversed(path, content, names) and dipoles is not None:
        dipoles = dipoles._replace(values=-dipoles.values)
    curve = PotentialCurve(
        names,
        content.energies,
        dipoles,
        name=path.name,
        stated_charge=stated_charge,
        multiplicity=content.multiplicity,
    )
    for note in (*content.notes, *_range_notes(path, curve)):
        warnings.warn(f"{path} {note}", stacklevel=2)
    return curve


def two_atoms(symbols: Unchecked[str | Sequence[str]]) -> Formula:
    """The atoms in a list or in a formula, and the charge of a formula."""
    if isinstance(symbols, str):
        diatomics = [formula for formula in readings(symbols) if len(formula.atoms) == 2]
        if len(diatomics) == 1:
            return diatomics[0]
        symbols = symbols.replace(",", " ").split()
    n_atoms = len(atoms(symbols))
    if n_atoms != 2:
        raise ValueError(f"a diatomic is needed, such as 'C O', but {symbols!r:.40} is not one")
    return Formula(tuple(symbols), 0)


def _molecule(
    symbols: Unchecked[str | Sequence[str]], charge: Unchecked[int | None]
) -> tuple[tuple[str, ...], int | None]:
    """The names of the two atoms, and the charge if one is stated."""
    formula = two_atoms(symbols)
    if charge is None:
        return formula.atoms, formula.charge or None
    number = float(as_scalar("charge", charge))
    protons = sum(nucleus.number for nucleus in atoms(formula.atoms))
    if not number.is_integer() or number >= protons:
        raise ValueError(f"charge must be a whole number below {protons}, got {number:g}")
    if formula.charge not in (0, number):
        raise ValueError(f"{symbols} has the charge {formula.charge}, and not {number:g}")
    return formula.atoms, int(number)


def _is_reversed(path: Path, content: CurveFile, names: tuple[str, ...]) -> bool:
    """Whether the file names the atoms in the other order. Other atoms are an error."""
    if content.atoms is None:
        return False
    try:
        stated = [nucleus.symbol for nucleus in atoms(content.atoms)]
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    given = [nucleus.symbol for nucleus in atoms(names)]
    if sorted(stated) != sorted(given):
        raise ValueError(f"{path} is a curve of {' '.join(stated)}, and not of {' '.join(given)}")
    return stated != given


def _refuse_absurd(path: Path, content: CurveFile) -> None:
    """Raise for a well that no molecule has."""
    lengths, energies = content.energies
    lowest = int(energies.argmin())
    depth = min(energies[0], energies[-1]) - energies[lowest]
    shortest, longest = _BONDS
    if depth > _DEEPEST_WELL:
        raise ValueError(
            f"{path} has a well of {depth:.4g} hartree, which no molecule has: check the unit of "
            "its energies"
        )
    if depth > 0.0 and not shortest < lengths[lowest] < longest:
        raise ValueError(
            f"{path} has its minimum at {lengths[lowest]:.4g} bohr, which no molecule has: check "
            "the unit of its bond lengths, and the order of its columns"
        )


def _range_notes(path: Path, curve: PotentialCurve) -> list[str]:
    """A warning if the dipole's points narrow the range. They must hold the minimum."""
    shortest, longest = curve.bond_lengths
    lengths = curve.energies.lengths
    if (shortest, longest) == (lengths[0], lengths[-1]):
        return []
    lowest = np.linalg.norm(np.diff(curve.geometry, axis=0))
    if not shortest <= lowest <= longest:
        raise ValueError(f"{path} has no dipole at the minimum of its energy: check their units")
    return [
        f"has the dipole over fewer bond lengths than the energy, so the curve holds from "
        f"{shortest:.4g} to {longest:.4g} bohr"
    ]
