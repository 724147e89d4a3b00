"""HITRAN's `.par` files: a row of 160 characters for each line (Rothman and others, 2005)."""

import csv
import functools
import warnings
from importlib import resources
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmag import units
from jaxmag.io.files import whole_file
from jaxmag.io.line_lists.listing import Listing, listing
from jaxmag.rovibrational.lines import QuantumLines
from jaxmag.rovibrational.notation import branch_letter
from jaxmag.rovibrational.partition import missing_share_at, partition_function_at
from jaxmag.rovibrational.spins import isotopes_of

REFERENCE_TEMPERATURE = 296.0  # kelvin
ROW_LENGTH = 160
_SPEED_OF_LIGHT = 2.99792458e10  # cm/s
_LARGEST_MISSING_SHARE = 0.01  # of the partition function

# We compute no collisions: the air and self widths, and further on their exponent and the shift.
_NO_WIDTHS = ".00000.000"
_NO_EXPONENT_OR_SHIFT = "0.000.000000"
_NO_ERRORS_OR_REFERENCES = "000000 0 0 0 0 0 0 "  # and no flag of line mixing


class Isotopologue(NamedTuple):
    """An entry of HITRAN's catalogue.

    Attributes:
        molecule: HITRAN's number of the molecule.
        number: Its number of the isotopologue, from 1 for the most abundant.
        atoms: Each with its mass number, such as ("12C", "16O").
        charge: That of the molecule.
        abundance: The natural share that HITRAN's intensities hold.
    """

    molecule: int
    number: int
    atoms: tuple[str, ...]
    charge: int
    abundance: float


_UNNUMBERED = Isotopologue(molecule=0, number=0, atoms=(), charge=0, abundance=1.0)


@functools.cache
def catalogue() -> tuple[Isotopologue, ...]:
    """The isotopologues that HITRAN numbers."""
    table = resources.files("jaxmag").joinpath("data/hitran_isotopologues.csv")
    rows = [row for row in table.read_text(encoding="utf-8").splitlines() if row[0] != "#"]
    return tuple(
        Isotopologue(
            molecule=int(row["molecule"]),
            number=int(row["isotopologue"]),
            atoms=tuple(row["atoms"].split()),
            charge=int(row["charge"]),
            abundance=float(row["abundance"]),
        )
        for row in csv.DictReader(rows)
    )


def _isotopologue_of(lines: QuantumLines) -> Isotopologue:
    """The molecule's entry in the catalogue, or else the numbers 0 with an abundance of 1."""
    isotopes = isotopes_of(lines.symbols, np.asarray(lines.masses))
    if isotopes is None:
        return _UNNUMBERED
    atoms = sorted(f"{isotope.mass_number}{isotope.symbol}" for isotope in isotopes)
    charge = round(float(np.asarray(lines.charge)))
    for entry in catalogue():
        if sorted(entry.atoms) == atoms and entry.charge == charge:
            return entry
    return _UNNUMBERED


def _line_strengths(listed: Listing, partition_function: float) -> Float[np.ndarray, " lines"]:
    """The intensities S at 296 K of the pure isotopologue, in cm/molecule.

    S = g' A exp(-E"/kT) (1 - exp(-nu/kT)) / (8 pi c nu^2 Q), with energies in cm-1.
    """
    thermal_energy = REFERENCE_TEMPERATURE * units.kelvin / units.inverse_cm
    lower_population = np.exp(-listed.energies[listed.lower] / thermal_energy) / partition_function
    net_absorption = -np.expm1(-listed.wavenumbers / thermal_energy)
    total_rate = listed.degeneracies[listed.upper] * listed.einstein_a
    cross_section = total_rate / (8.0 * np.pi * _SPEED_OF_LIGHT * listed.wavenumbers**2)
    return cross_section * lower_population * net_absorption


def _quanta(listed: Listing, lower: int, upper: int) -> str:
    """The four fields of 15 characters: upper and lower global quanta, then the local ones.

    HITRAN leaves a diatomic's upper local quanta blank. In a field they hold J', M' and M".
    """
    v = listed.numbers["v"]
    j = listed.numbers["J"]
    upper_local = ""
    if "M" in listed.numbers:
        m = listed.numbers["M"]
        upper_local = f"{j[upper]:5d}{m[upper]:5d}{m[lower]:5d}"
    branch = branch_letter(int(j[upper] - j[lower]))
    lower_local = f"{branch:>6}{j[lower]:3d}"
    return f"{v[upper]:15d}{v[lower]:15d}{upper_local:15}{lower_local:15}"


def write(path: Path, lines: QuantumLines, overwrite: bool) -> None:
    """Write the lines of one field, with their intensities at 296 K."""
    listed = listing(lines)
    isotopologue = _isotopologue_of(lines)
    density = lines.density_of_states
    assert density is not None
    partition_function = partition_function_at(density, REFERENCE_TEMPERATURE)
    strengths = isotopologue.abundance * _line_strengths(listed, float(partition_function))
    missing_share = float(missing_share_at(density, REFERENCE_TEMPERATURE))
    if missing_share > _LARGEST_MISSING_SHARE:
        warnings.warn(
            f"the partition function at 296 K may miss {missing_share:.0%}, since the model's "
            f"range ends too early, so the intensities in {path} may be that much too strong",
            stacklevel=3,
        )

    with whole_file(path, overwrite) as scratch, open(scratch, "w", encoding="ascii") as file:
        for line, strength in enumerate(strengths):
            lower = int(listed.lower[line])
            upper = int(listed.upper[line])
            fields = [
                f"{isotopologue.molecule:2d}{isotopologue.number:1d}",
                f"{listed.wavenumbers[line]:12.6f}",
                f"{strength:10.3E}",
                f"{listed.einstein_a[line]:10.3E}",
                _NO_WIDTHS,
                f"{listed.energies[lower]:10.4f}",
                _NO_EXPONENT_OR_SHIFT,
                _quanta(listed, lower, upper),
                _NO_ERRORS_OR_REFERENCES,
                f"{listed.degeneracies[upper]:7.1f}{listed.degeneracies[lower]:7.1f}",
            ]
            row = "".join(fields)
            if len(row) != ROW_LENGTH:
                raise ValueError(
                    f"the line at {listed.wavenumbers[line]:.1f} cm-1 has a number too large for "
                    "HITRAN's columns: save the lines as .states or .csv"
                )
            file.write(f"{row}\n")
