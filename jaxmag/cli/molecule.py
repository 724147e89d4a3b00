"""The molecule and its electronic method, as every command that takes --basis asks for them."""

import dataclasses
import os
import re
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

import jaxmag as jm
from jaxmag.chemistry.elements import atom
from jaxmag.chemistry.isotopologues import place_isotopes
from jaxmag.cli import options
from jaxmag.harmonic.fragments import warn_of_dissociation
from jaxmag.harmonic.geometry import MAX_STEPS, TOLERANCE, converged, first_point, warn_of_crossing
from jaxmag.harmonic.minimiser import Minimiser, is_fixed
from jaxmag.io.geometry import Molecule, electrons, is_name, read_source
from jaxmag.io.surfaces import is_shipped
from jaxmag.models.probe import Probe

Source = Annotated[
    Path,
    typer.Argument(help="A geometry file, or a molecule's name such as H2O, D2O, 13CO or OH-."),
]

_PANEL = "Electrons"
METHODS: dict[str, Callable[..., jm.AbstractModel]] = {
    "hf": jm.HartreeFock,
    "mp2": jm.MP2,
    "fci": jm.FCI,
}


@dataclasses.dataclass(frozen=True)
class Electrons:
    """The options that choose an electronic model.

    A command takes them through `options.grouped`.
    """

    basis: Annotated[
        str | None,
        typer.Option(
            help="A basis set: a name such as cc-pVDZ, a file in NWChem or Gaussian format, or "
            "one for each element, as in O=cc-pVTZ,H=cc-pVDZ.",
            rich_help_panel=_PANEL,
        ),
    ] = None
    method: Annotated[
        str | None,
        typer.Option(
            help="hf (the default), mp2, or fci for two electrons.", rich_help_panel=_PANEL
        ),
    ] = None
    charge: Annotated[
        int | None,
        typer.Option(help="Total charge; by default the file's, or 0.", rich_help_panel=_PANEL),
    ] = None
    spin_projection: Annotated[
        float | None,
        typer.Option(
            "--spin-projection",
            "--spin",
            help="M_S along the field: 0 is closed-shell, -1 the lowest triplet.",
            rich_help_panel=_PANEL,
        ),
    ] = None
    multiplicity: Annotated[
        int | None,
        typer.Option(
            min=1,
            help="2S + 1; by default the file's, or 1. Without --spin-projection, M_S is -S for "
            "hf and mp2, 0 for fci.",
            rich_help_panel=_PANEL,
        ),
    ] = None
    root: Annotated[
        int | None,
        typer.Option(
            min=0, help="For fci: which state of that multiplicity, from 0.", rich_help_panel=_PANEL
        ),
    ] = None
    unrestricted: Annotated[
        bool,
        typer.Option(
            "--unrestricted", help="Let the spins differ at M_S = 0 too.", rich_help_panel=_PANEL
        ),
    ] = False
    uncontracted: Annotated[
        bool,
        typer.Option("--uncontracted", help="Uncontract the basis set.", rich_help_panel=_PANEL),
    ] = False
    cartesian: Annotated[
        bool,
        typer.Option(
            "--cartesian", help="Six d and ten f functions in a shell.", rich_help_panel=_PANEL
        ),
    ] = False
    density_fitting: Annotated[
        bool,
        typer.Option(
            "--density-fitting",
            help="Fit the integrals, as large molecules need.",
            rich_help_panel=_PANEL,
        ),
    ] = False
    auxiliary_basis: Annotated[
        str | None,
        typer.Option(help="Fit the integrals in this basis set.", rich_help_panel=_PANEL),
    ] = None

    def model(self, symbols: Iterable[str], masses: np.ndarray | None = None) -> jm.AbstractModel:
        """The model of these atoms."""
        if self.basis is None:
            raise ValueError("a molecule needs a basis set: add --basis, such as --basis sto-3g")
        method = (self.method or "hf").strip().lower()
        if method not in METHODS:
            raise ValueError(f"unknown --method {self.method!r}: choose from {', '.join(METHODS)}")
        chosen: dict[str, object] = {
            "masses": masses,
            "charge": self.charge,
            "uncontracted": self.uncontracted,
            "cartesian": self.cartesian,
        }
        chosen |= self._fci_arguments() if method == "fci" else self._determinant_arguments(method)
        given = {
            name: value
            for name, value in chosen.items()
            if value is not None and value is not False
        }
        return METHODS[method](symbols, basis_set(self.basis), **given)

    def read(
        self,
        source: Path,
        unit: str | None = None,
        frame: int | None = None,
        isotopes: str | None = None,
    ) -> tuple[jm.AbstractModel, Molecule]:
        """The model and the geometry of a file or a name.

        The charge and spin that it states are the defaults.
        """
        molecule = read_source(source, unit, frame, settled=self._settled())
        if isotopes is not None:
            molecule = _with_isotopes(molecule, isotopes)
        charge = molecule.charge if self.charge is None else self.charge
        chosen = dataclasses.replace(self, charge=charge)
        if "spin" not in self._settled() and _spin_holds(source, molecule, charge or 0):
            chosen = dataclasses.replace(
                chosen, multiplicity=molecule.multiplicity, spin_projection=molecule.spin_projection
            )
        return chosen.model(molecule.symbols, molecule.masses), molecule

    def refuse_for(self, kind: str, *allowed: str) -> None:
        """Raise if any of these options but `allowed` was given, since none applies to `kind`."""
        options.refuse_unused(
            kind, **{name: value for name, value in vars(self).items() if name not in allowed}
        )

    def _settled(self) -> frozenset[str]:
        """Which of "charge" and "spin" these options set, whatever a geometry states."""
        is_set = {
            "charge": self.charge is not None,
            "spin": self.multiplicity is not None or self.spin_projection is not None,
        }
        return frozenset(name for name, given in is_set.items() if given)

    def _determinant_arguments(self, method: str) -> dict[str, object]:
        """The arguments of `HartreeFock` or `MP2`. By default M_S is -S, the lowest in a field."""
        options.refuse_unused(
            f"--method {method}, which has the lowest state alone", root=self.root or None
        )
        spin = self.spin_projection
        if self.multiplicity is not None:
            if spin is not None and 2 * abs(spin) + 1 != self.multiplicity:
                raise ValueError(
                    f"--multiplicity {self.multiplicity} and --spin-projection {spin:g} do not "
                    "fit one determinant, which has |M_S| = S: leave one of them out"
                )
            spin = (1 - self.multiplicity) / 2 if spin is None else spin
        fitting = self.auxiliary_basis or self.density_fitting
        return {
            "spin_projection": spin,
            "unrestricted": self.unrestricted,
            "density_fitting": fitting,
        }

    def _fci_arguments(self) -> dict[str, object]:
        """The arguments of `FCI`. By default it is a singlet, or a triplet if M_S is not 0."""
        fitting = {"density_fitting": self.density_fitting, "auxiliary_basis": self.auxiliary_basis}
        options.refuse_unused("--method fci", unrestricted=self.unrestricted, **fitting)
        multiplicity = self.multiplicity or (3 if self.spin_projection else 1)
        return {
            "multiplicity": multiplicity,
            "root": self.root,
            "spin_projection": self.spin_projection,
        }


def _spin_holds(source: Path, molecule: Molecule, charge: int) -> bool:
    """Whether the spin that a geometry states is meant for this `charge`.

    It is for the geometry's own charge, and for any other if none is stated and the neutral
    molecule cannot have that spin. There is a warning if a singlet replaces a high spin.
    """
    own_charge = molecule.charge or 0
    multiplicity = molecule.multiplicity
    if charge == own_charge:
        return True
    if multiplicity is None:
        return False
    fits_ion = electrons.fits(multiplicity, molecule.symbols, charge)
    fits_neutral = electrons.fits(multiplicity, molecule.symbols, 0)
    if molecule.charge is None and fits_ion and not fits_neutral:
        return True
    if multiplicity > 2 and electrons.fits(1, molecule.symbols, charge):
        warnings.warn(
            f"{source} has the multiplicity {multiplicity} at the charge {own_charge}. "
            f"At --charge {charge} a singlet is taken, unless you give --multiplicity",
            stacklevel=2,
        )
    return False


def _with_isotopes(molecule: Molecule, isotopes: str) -> Molecule:
    """The molecule with the isotopes of --isotopes, whose masses replace those in a file."""
    names = isotopes.replace(",", " ").split()
    if not names:
        raise ValueError("--isotopes names no isotope: give a list such as 13C,18O")
    symbols = list(molecule.symbols)
    masses = None if molecule.masses is None else np.array(molecule.masses)
    for index, name in place_isotopes(names, molecule.symbols, molecule.positions).items():
        symbols[index] = name
        if masses is not None:
            masses[index] = atom(name).mass
    return dataclasses.replace(molecule, symbols=tuple(symbols), masses=masses)


def relax(
    model: jm.AbstractModel, positions: np.ndarray, field: list[float], orientation: str
) -> tuple[jm.AbstractModel, np.ndarray]:
    """The minimum, and the model in the electronic state that has it."""
    minimiser = Minimiser(
        Probe.of(model), tolerance=TOLERANCE, steps=MAX_STEPS, fixed=is_fixed(orientation)
    )
    start = first_point(minimiser.probe, positions, field)
    relaxed = minimiser.relax(start, minimum=True)
    warn_of_dissociation(minimiser.probe, relaxed.point, start.positions)
    point = converged(minimiser, relaxed)
    if warn_of_crossing(model, point.positions, point.field, point.energy):
        model = model.in_state(point.evaluation)
    return model, point.positions


def is_geometry(source: Path) -> bool:
    """Whether the name is plainly that of a geometry, and not of a surface or a table."""
    suffixes = (".xyz", ".extxyz", ".pdb", ".mol", ".sdf", ".com", ".gjf", ".tmol", ".traj")
    if source.suffix.lower() in suffixes or source.name == "coord":
        return True
    return not source.is_file() and is_name(source) and not is_shipped(str(source))


def basis_set(text: str) -> str | dict[str, str]:
    """The value of --basis: a name or a file, or one of those for each element.

    A comma may be part of a name, as in 6-31G(d,p).

    >>> basis_set("O=6-31G(d,p), h=sto-3g")
    {'O': '6-31G(d,p)', 'H': 'sto-3g'}
    """
    if "=" not in text or os.path.isfile(text):
        return text
    lead, *parts = re.split(r"(?:^|[,;\s])\s*([A-Za-z]{1,3})\s*=", text.strip())
    chosen = {
        element.capitalize(): name.strip(" ,;")
        for element, name in zip(parts[::2], parts[1::2], strict=True)
    }
    if lead or not all(chosen.values()) or 2 * len(chosen) != len(parts):
        raise ValueError(
            f"--basis takes one set for each element, once, as in O=cc-pVTZ,H=cc-pVDZ, got {text!r}"
        )
    return chosen
