"""ExoMol's files (Tennyson and others, 2016): states, transitions, partition function, definition.

The format knows of no field, so a state for each M is our own use of it.
"""

import datetime
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from jaxmag import units
from jaxmag.io.files import whole_file
from jaxmag.io.line_lists.listing import Listing, listing
from jaxmag.rovibrational.lines import QuantumLines
from jaxmag.rovibrational.partition import missing_share_at, partition_function_at
from jaxmag.rovibrational.spins import isotopes_of

_KILOGRAMS_PER_DALTON = 1.66053906660e-27  # CODATA 2018
_LARGEST_MISSING_SHARE = 0.01  # of the partition function, at the last temperature that is listed
_DESCRIPTIONS = {
    "v": "Vibrational quantum number",
    "M": "Projection of J on the magnetic field",
}

Entry = tuple[object, str]  # of a definition file: a value, and the comment by which it is found


def files(path: Path) -> list[Path]:
    """The `.states` file, and the three that go with it."""
    return [path, *(path.with_suffix(suffix) for suffix in (".trans", ".pf", ".def"))]


def _labels(listed: Listing) -> list[str]:
    """The quantum numbers that follow J in a row of states."""
    return [symbol for symbol in listed.numbers if symbol != "J"]


def _states(listed: Listing) -> list[str]:
    """For each state: its index from 1, energy, total degeneracy, J, and the other labels."""
    rows = []
    for state, energy in enumerate(listed.energies):
        degeneracy = round(listed.degeneracies[state])
        j = listed.numbers["J"][state]
        labels = " ".join(f"{listed.numbers[symbol][state]:4d}" for symbol in _labels(listed))
        rows.append(f"{state + 1:12d} {energy:12.6f} {degeneracy:6d} {j:7d} {labels}")
    return rows


def _transitions(listed: Listing) -> list[str]:
    """For each transition: the upper index, the lower one, A and the wavenumber."""
    columns = zip(listed.upper, listed.lower, listed.einstein_a, listed.wavenumbers, strict=True)
    return [
        f"{upper + 1:12d} {lower + 1:12d} {rate:10.4E} {wavenumber:15.6f}"
        for upper, lower, rate, wavenumber in columns
    ]


def _partition_functions(lines: QuantumLines) -> list[str]:
    """T and Q in steps of 1 K, for as long as Q is complete."""
    density = lines.density_of_states
    assert density is not None
    temperatures = np.arange(1.0, int(density.hottest) + 1.0)
    is_complete = missing_share_at(density, temperatures) <= _LARGEST_MISSING_SHARE
    temperatures = temperatures[np.logical_and.accumulate(is_complete)]
    sums = partition_function_at(density, temperatures)
    return [f"{kelvin:8.1f} {q:15.4f}" for kelvin, q in zip(temperatures, sums, strict=True)]


def _molecule_entries(lines: QuantumLines) -> list[Entry]:
    """The names, the atoms and the mass of the molecule."""
    masses = np.asarray(lines.masses)
    isotopes = isotopes_of(lines.symbols, masses) or ()
    names = [f"{isotope.mass_number}{isotope.symbol}" for isotope in isotopes]
    formula_parts = []
    slug_parts = []
    for name in dict.fromkeys(names):
        count = names.count(name) if names.count(name) > 1 else ""
        formula_parts.append(f"({name}){count}")
        slug_parts.append(f"{name}{count}")
    formula = "".join(formula_parts) or "unknown"
    slug = "-".join(slug_parts) or "unknown"

    charge = round(float(np.asarray(lines.charge)))
    if charge != 0:
        size = abs(charge) if abs(charge) > 1 else ""
        formula += f"{'+' if charge > 0 else '-'}{size}"
        slug += f"_{'p' if charge > 0 else 'm'}{size}"

    entries: list[Entry] = [
        (formula, "IsoFormula"),
        (slug, "Iso-slug"),
        ("jaxmag", "Isotopologue dataset name"),
        (f"{datetime.date.today():%Y%m%d}", "Version number with format YYYYMMDD"),
        ("NaN", "Inchi key of molecule"),
        (len(isotopes), "Number of atoms"),
    ]
    for number, isotope in enumerate(isotopes, start=1):
        entries.append((isotope.mass_number, f"Isotope number {number}"))
        entries.append((isotope.symbol, f"Element symbol {number}"))
    daltons = masses.sum() / units.amu
    kilograms = daltons * _KILOGRAMS_PER_DALTON
    entries.append((f"{daltons:.6f} {kilograms:.8e}", "Isotopologue mass (Da) and (kg)"))
    return entries


def _spin_entries(lines: QuantumLines) -> list[Entry]:
    """The weights of the nuclear spins. We name no symmetry species, so each weight is one."""
    weights = np.unique(np.asarray(lines.levels.spin_weights))
    entries: list[Entry] = [
        ("NaN", "Symmetry group"),
        (len(weights), "Number of irreducible representations"),
    ]
    for number, weight in enumerate(weights, start=1):
        entries.append((number, "Irreducible representation ID"))
        entries.append((f"g{round(weight)}", "Irreducible representation label"))
        entries.append((round(weight), "Nuclear spin degeneracy"))
    return entries


def _definition(lines: QuantumLines, listed: Listing) -> list[str]:
    """The `.def` file, in the order in which its readers expect the entries."""
    labels = _labels(listed)
    entries: list[Entry] = [
        ("EXOMOL.def", "ID"),
        *_molecule_entries(lines),
        *_spin_entries(lines),
        (f"{np.asarray(lines.temperature):.2f}", "Maximum temperature of linelist"),
        (0, "No. of pressure broadeners available"),
        (0, "Dipole availability (1=yes, 0=no)"),
        (0, "No. of cross section files available"),
        (0, "No. of k-coefficient files available"),
        (0, "Lifetime availability (1=yes, 0=no)"),
        (0, "Lande g-factor availability (1=yes, 0=no)"),
        (len(listed.energies), "No. of states in .states file"),
        (1, "No. of quanta cases"),
        ("dcs", "Quantum case label"),  # a diatomic with closed shells
        (len(labels), "No. of quanta defined"),
    ]
    for number, symbol in enumerate(labels, start=1):
        entries.append((symbol, f"Quantum label {number}"))
        entries.append(("I4 %4d", f"Format quantum label {number}"))
        entries.append((_DESCRIPTIONS[symbol], f"Description quantum label {number}"))
    entries += [
        (len(listed.wavenumbers), "Total number of transitions"),
        (1, "No. of transition files"),
        (f"{listed.wavenumbers.max(initial=0.0):.2f}", "Maximum wavenumber (in cm-1)"),
        ("NaN", "Higher energy with complete set of transitions (in cm-1)"),
        (f"{np.asarray(lines.field) / units.tesla:.10g}", "Magnetic field (in T)"),
    ]
    return [f"{value!s:<79} # {comment}" for value, comment in entries]


def write(path: Path, lines: QuantumLines, overwrite: bool) -> None:
    """Write the four files for the lines of one field. None is replaced before all are filled."""
    listed = listing(lines)
    contents = [
        _states(listed),
        _transitions(listed),
        _partition_functions(lines),
        _definition(lines, listed),
    ]
    with ExitStack() as open_files:
        for file, rows in zip(files(path), contents, strict=True):
            scratch = open_files.enter_context(whole_file(file, overwrite))
            scratch.write_text("".join(f"{row}\n" for row in rows), encoding="ascii")
