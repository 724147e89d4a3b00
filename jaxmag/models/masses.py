"""The masses of an isotopologue, from the argument of a model's `with_masses`."""

import warnings

import numpy as np

from jaxmag.aliases import Numbers, PerAtom, Unchecked
from jaxmag.checks import as_particles, is_traced
from jaxmag.chemistry.elements import atom
from jaxmag.chemistry.isotopologues import place_isotopes
from jaxmag.models.interface import AbstractModel

# In electron masses. An atom that is lighter than muonium, with 208, was probably given in u.
_LIGHTEST_ATOM = 200.0


def new_masses_of(model: AbstractModel, masses: Unchecked[Numbers | str]) -> PerAtom:
    """A mass for each of the model's atoms, from numbers or from the names of isotopes."""
    new_masses, _ = as_particles(_mass_of_each_atom(model, masses), model.charges)
    is_real_molecule = model.symbols is not None and not is_traced(new_masses)
    if is_real_molecule and np.min(np.asarray(new_masses)) < _LIGHTEST_ATOM:
        warnings.warn(
            "these masses are taken in electron masses: multiply masses in u by units.amu",
            stacklevel=3,
        )
    return new_masses


def _mass_of_each_atom(
    model: AbstractModel, masses: Unchecked[Numbers | str]
) -> Unchecked[Numbers]:
    """`masses`, with a number in place of each isotope."""
    n_atoms = len(model.masses)
    entries = masses.replace(",", " ").split() if isinstance(masses, str) else masses
    if isinstance(entries, np.ndarray) and entries.dtype.kind == "U":
        entries = entries.tolist()

    if isinstance(entries, list | tuple):
        all_are_isotopes = len(entries) > 0 and all(isinstance(x, str) for x in entries)
        if all_are_isotopes and model.symbols is not None:
            has_geometry = model.geometry is not None and not is_traced(model.geometry)
            geometry = np.asarray(model.geometry) if has_geometry else None
            isotopes = place_isotopes(entries, model.symbols, geometry)
            entries = [isotopes[i] if i in isotopes else model.masses[i] for i in range(n_atoms)]
        if len(entries) == n_atoms:
            return [
                _isotope_mass(model, index, entry) if isinstance(entry, str) else entry
                for index, entry in enumerate(entries)
            ]
    elif np.shape(entries) == model.masses.shape:  # type: ignore[arg-type]
        return entries
    raise ValueError(
        f"give one mass or isotope for each of the {n_atoms} atoms, got {masses!r:.60}"
    )


def _isotope_mass(model: AbstractModel, index: int, name: str) -> float:
    """The mass of the isotope `name`, which must be of the element of atom `index`."""
    isotope = atom(name)
    if model.symbols is not None and isotope.symbol != model.symbols[index]:
        raise ValueError(
            f"atom {index} is {model.symbols[index]}, and {name!r} is no isotope of it. "
            f"The atoms are {' '.join(model.symbols)}, in this order"
        )
    return isotope.mass
