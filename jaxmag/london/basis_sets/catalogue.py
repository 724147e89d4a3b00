"""Basis sets as users give them: a name of basis-set-exchange, a file, or one for each element.

basis-set-exchange is slow to import, so each function that needs it imports it.
"""

import dataclasses
import difflib
import functools
import hashlib
import os
import re
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxmag.london.arrays import Reals
from jaxmag.london.basis_sets.files import LETTERS, read_basis_file

BasisLike: TypeAlias = (
    str | os.PathLike | Mapping[str, str | os.PathLike] | Mapping[int, str | os.PathLike]
)
# An angular momentum, and the exponent and the coefficient of each normalised primitive.
Contraction: TypeAlias = tuple[int, tuple[tuple[float, float], ...]]
# The contractions of one element, by rising angular momentum.
Functions: TypeAlias = tuple[Contraction, ...]

MAX_ORBITAL_MOMENTUM = 3
MAX_AUXILIARY_MOMENTUM = 6
MAX_CONTRACTIONS = 300  # on one element
MAX_PRIMITIVES = 100  # of one angular momentum on one element
UNIVERSAL = "def2-universal-JKFIT"

_MIN_CORE_SHARE = 0.8  # tuned: the s functions must give this share of a bare nucleus's 1s energy
_DEPENDENT = 1e-10  # an eigenvalue of the s functions' overlap, relative to the largest
_FITTING_ROLES = ("jkfit", "jfit", "rifit", "dftjfit")
_LOOKS_LIKE_PATH = re.compile(r"^[~./]|\.(nw|nwchem|gbs|g94|bas|basis|dat|txt)$", re.IGNORECASE)
_LAST_ELEMENT = 118
_DEFAULT = 0  # stands for the key "default" among atomic numbers


@dataclasses.dataclass(frozen=True)
class BasisSet:
    """The contracted functions of a molecule's elements."""

    name: str  # as messages and files give it
    elements: tuple[tuple[int, Functions], ...]  # each atomic number with its functions

    @property
    def numbers(self) -> tuple[int, ...]:
        return tuple(number for number, _ in self.elements)

    def __repr__(self) -> str:
        return repr(self.name)


def symbol_of(number: int) -> str:
    """The symbol of the element with this atomic number."""
    import basis_set_exchange as bse

    return bse.lut.element_sym_from_Z(number, normalize=True)


@functools.cache
def _catalogue() -> dict[str, dict]:
    """The metadata of every set in basis-set-exchange, by its name in lower case."""
    import basis_set_exchange as bse

    return {entry["display_name"].lower(): entry for entry in bse.get_metadata().values()}


def _plain_spelling(name: str) -> str:
    """What is the same in all the usual spellings of a name: 6-31G(d,p), 6-31g** and 631gss."""
    plain = re.sub(r"[-_\s]", "", name.lower())
    is_pople = re.match(r"\d+\+*g", plain)
    if is_pople:
        plain = re.sub(r"g(\(d\)|s)$", "g*", plain)
        plain = re.sub(r"g(\(d,?p\)|ss)$", "g**", plain)
    return plain


def _catalogue_key(name: str, auxiliary: bool) -> str:
    """The key of the set that a name means, in any usual spelling, PySCF's included."""
    catalogue = _catalogue()
    key = name.strip().lower()
    if key in catalogue:
        return key

    spelling = _plain_spelling("def2-universal-jfit" if key == "weigend" else key)
    if auxiliary:
        spelling = re.sub("ri$", "rifit", spelling)
        spelling = re.sub("^def2.*jkfit$", _plain_spelling(UNIVERSAL), spelling)
    matches = [known for known in catalogue if _plain_spelling(known) == spelling]
    matches.sort(key=len)
    # Pople's sets are listed under two names, such as 6-31G* and 6-31G(d).
    if len(matches) == 1 or (matches and "*" in spelling):
        return matches[0]

    nearest = matches or difflib.get_close_matches(key, catalogue, 3)
    suggestions = " or ".join(repr(catalogue[match]["display_name"]) for match in nearest)
    question = f"Did you mean {suggestions}? " if suggestions else ""
    raise ValueError(
        f"unknown basis {name!r}. {question}"
        "The command `bse list-basis-sets` lists them all, and no file has that name"
    )


def standard_name(name: str, auxiliary: bool = False) -> str:
    """The name as basis-set-exchange spells it.

    An unknown name is refused with the nearest that exist, and so is a set made for another use.
    """
    entry = _catalogue()[_catalogue_key(name, auxiliary)]
    role = entry["role"]
    if not auxiliary and role != "orbital":
        raise ValueError(
            f"the basis {name!r} is an auxiliary set (its role is {role!r}), not one for orbitals"
        )
    if auxiliary and role not in _FITTING_ROLES:
        raise ValueError(
            f"the basis {name!r} is not made for density fitting: choose one such as {UNIVERSAL!r}"
        )
    return entry["display_name"]


def role_of(name: str) -> str | None:
    """What basis-set-exchange says that the set is made for, if it knows the name."""
    return _catalogue().get(name.lower(), {}).get("role")


def covers(name: str, number: int) -> bool:
    """Whether the set of this name has functions for the element with this atomic number."""
    entry = _catalogue()[name.lower()]
    return str(number) in entry["versions"][entry["latest_version"]]["elements"]


def contraction_matrix(
    functions: Functions, angular_momentum: int, descending: bool = False
) -> tuple[Reals, Reals]:
    """One angular momentum's sorted exponents, and its coefficients (primitive, contraction)."""
    contractions = [dict(terms) for momentum, terms in functions if momentum == angular_momentum]
    exponents = sorted(set().union(*contractions), reverse=descending)
    coefficients = np.zeros((len(exponents), len(contractions)))
    for column, contraction in enumerate(contractions):
        coefficients[:, column] = [contraction.get(exponent, 0.0) for exponent in exponents]
    return np.array(exponents), coefficients


class CoreOrbital(NamedTuple):
    """The ground state of one electron at a bare nucleus, within an element's s functions."""

    energy_share: float  # of the exact energy, -Z^2 / 2
    exponents: Reals
    coefficients: Reals  # of normalised primitives


def bare_1s(functions: Functions, number: int) -> CoreOrbital:
    """Solve the hydrogen-like ion of this atomic number, to see how well a basis holds a core."""
    exponents, coefficients = contraction_matrix(functions, 0)
    if not coefficients.size:
        return CoreOrbital(energy_share=0.0, exponents=np.empty(0), coefficients=np.empty(0))

    sums = np.add.outer(exponents, exponents)
    products = np.outer(exponents, exponents)
    overlap = (2.0 * np.sqrt(products) / sums) ** 1.5
    kinetic = 3.0 * products / sums
    attraction = 2.0 * number * np.sqrt(sums / np.pi)
    hamiltonian = overlap * (kinetic - attraction)

    eigenvalues, eigenvectors = np.linalg.eigh(coefficients.T @ overlap @ coefficients)
    kept = eigenvalues > _DEPENDENT * eigenvalues[-1]
    orthogonalizer = coefficients @ eigenvectors[:, kept] / np.sqrt(eigenvalues[kept])
    energies, orbitals = np.linalg.eigh(orthogonalizer.T @ hamiltonian @ orthogonalizer)
    return CoreOrbital(
        energy_share=float(energies[0] / (-0.5 * number**2)),
        exponents=exponents,
        coefficients=orthogonalizer @ orbitals[:, 0],
    )


def _contractions_of(name: str, symbol: str, shell: dict, max_momentum: int) -> list[Contraction]:
    """The checked contractions of one shell. Equal exponents are joined, and zeros left out."""
    columns = shell["coefficients"]
    # An SP shell names an angular momentum for each column, and a general contraction one for all.
    repeats = len(columns) // len(shell["angular_momentum"])
    contractions = []
    for momentum, column in zip(shell["angular_momentum"] * repeats, columns, strict=True):
        if momentum > max_momentum:
            raise ValueError(
                f"the basis {name!r} has {LETTERS[momentum]} shells on {symbol}, but the limit is "
                f"{LETTERS[max_momentum]} shells. Choose a smaller basis"
            )
        terms: dict[float, float] = {}
        exponents = map(float, shell["exponents"])
        for exponent, coefficient in zip(exponents, map(float, column), strict=True):
            if not (0.0 < exponent < np.inf and np.isfinite(coefficient)):
                raise ValueError(
                    f"the basis {name!r} has the exponent {exponent:g} or weight {coefficient:g} "
                    f"on {symbol}"
                )
            terms[exponent] = terms.get(exponent, 0.0) + coefficient
        nonzero = [
            (exponent, coefficient) for exponent, coefficient in terms.items() if coefficient
        ]
        if not nonzero:
            raise ValueError(
                f"the basis {name!r} has a function on {symbol} whose coefficients are all zero"
            )
        contractions.append((momentum, tuple(nonzero)))
    return contractions


def _check_size(name: str, symbol: str, functions: Functions) -> None:
    primitives = {(momentum, exponent) for momentum, terms in functions for exponent, _ in terms}
    n_primitives = Counter(momentum for momentum, _ in primitives)
    if len(functions) > MAX_CONTRACTIONS or max(n_primitives.values()) > MAX_PRIMITIVES:
        raise ValueError(
            f"the basis {name!r} is past the limits for one element, {symbol}: {MAX_CONTRACTIONS} "
            f"shells, and {MAX_PRIMITIVES} primitives of each angular momentum"
        )


def _check_core(name: str, number: int, functions: Functions) -> None:
    if name.startswith("PAW-") or bare_1s(functions, number).energy_share < _MIN_CORE_SHARE:
        raise ValueError(
            f"the basis {name!r} cannot describe the 1s core of {symbol_of(number)}: it is a set "
            "for valence electrons alone, or one contracted for a relativistic Hamiltonian. Choose "
            "an all-electron, non-relativistic basis"
        )


def functions_of(name: str, number: int, entry: dict | None, auxiliary: bool) -> Functions:
    """An element's functions from its `entry` in basis-set-exchange's form, if they will do."""
    symbol = symbol_of(number)
    if entry is not None and "ecp_potentials" in entry:
        raise ValueError(
            f"the basis {name!r} needs an effective core potential for {symbol}, which is not "
            "supported. Choose an all-electron basis"
        )
    if entry is None or not entry.get("electron_shells"):
        raise ValueError(f"the basis {name!r} has no functions for {symbol}")

    max_momentum = MAX_AUXILIARY_MOMENTUM if auxiliary else MAX_ORBITAL_MOMENTUM
    contractions = []
    for shell in entry["electron_shells"]:
        contractions += _contractions_of(name, symbol, shell, max_momentum)
    functions = tuple(sorted(contractions, key=lambda contraction: contraction[0]))
    _check_size(name, symbol, functions)
    if not auxiliary and number > 2:
        _check_core(name, number, functions)
    return functions


def _exchange_entry(name: str, number: int) -> dict:
    import basis_set_exchange as bse

    return bse.get_basis(name, elements=[number])["elements"][str(number)]


@functools.cache
def _named_functions(name: str, number: int, auxiliary: bool) -> Functions:
    # 6-31G(2df,p) means one p shell on hydrogen and helium, but basis-set-exchange lists two.
    # So those elements are taken from 6-31G(d,p).
    source = "6-31G(d,p)" if name == "6-31G(2df,p)" and number <= 2 else name
    entry = _exchange_entry(source, number) if covers(source, number) else None
    return functions_of(name, number, entry, auxiliary)


def _from_name(given_name: str, numbers: list[int], auxiliary: bool) -> BasisSet:
    name = standard_name(given_name, auxiliary)
    elements = tuple((number, _named_functions(name, number, auxiliary)) for number in numbers)
    return BasisSet(name, elements)


def _from_file(path: Path, numbers: list[int], auxiliary: bool, cartesian: bool) -> BasisSet:
    entries = read_basis_file(path, cartesian or auxiliary)
    elements = tuple(
        (number, functions_of(path.name, number, entries.get(str(number)), auxiliary))
        for number in numbers
    )
    # The digest tells a run that resumes whether the file's numbers have changed.
    digest = hashlib.sha256(repr(elements).encode()).hexdigest()[:8]
    return BasisSet(f"{path.name}#{digest}", elements)


def _is_name(text: str) -> bool:
    """Whether the text is meant as the name of a set, known or not, rather than as a file."""
    if text.strip().lower() in _catalogue():
        return True
    return not (os.path.isfile(text) or _LOOKS_LIKE_PATH.search(text))


def _from_source(source: object, numbers: list[int], auxiliary: bool, cartesian: bool) -> BasisSet:
    if not isinstance(source, str | os.PathLike):
        raise TypeError(
            "basis must be the name of a basis set such as 'cc-pVDZ', a file, or a dict of those "
            f"by element, got {source!r:.60}"
        )
    if isinstance(source, str) and _is_name(source):
        return _from_name(source, numbers, auxiliary)
    return _from_file(Path(source).expanduser(), numbers, auxiliary, cartesian)


def _by_atomic_number(basis: Mapping) -> dict[int, object]:
    """A basis by element, whose keys may be symbols, atomic numbers or "default"."""
    number_of = {symbol_of(number): number for number in range(1, _LAST_ELEMENT + 1)}
    number_of["Default"] = _DEFAULT
    sources: dict = {}
    for key, source in basis.items():
        number = number_of.get(key.strip().capitalize()) if isinstance(key, str) else key
        if number not in range(_LAST_ELEMENT + 1) or number in sources:
            raise ValueError(
                f"the keys of a basis by element must be element symbols, each once, got {key!r}"
            )
        sources[number] = source
    return sources


def basis_set(
    basis: BasisLike, numbers: tuple[int, ...], auxiliary: bool = False, cartesian: bool = False
) -> BasisSet:
    """What the user gave, for the elements with these atomic numbers.

    In a dict, the key "default" serves the elements that are not named.
    """
    distinct_numbers = sorted(set(numbers))
    if not isinstance(basis, Mapping):
        return _from_source(basis, distinct_numbers, auxiliary, cartesian)

    sources = _by_atomic_number(basis)
    unnamed = [symbol_of(number) for number in distinct_numbers if number not in sources]
    if unnamed and _DEFAULT not in sources:
        raise ValueError(
            f"the basis by element has no entry for {' or '.join(unnamed)}, and none called "
            "'default'"
        )
    names = []
    elements: list[tuple[int, Functions]] = []
    for number in distinct_numbers:
        source = sources.get(number, sources.get(_DEFAULT))
        of_element = _from_source(source, [number], auxiliary, cartesian)
        names.append(f"{symbol_of(number)}={of_element.name}")
        elements += of_element.elements
    return BasisSet(",".join(names), tuple(elements))


@functools.cache
def screening_charges(number: int) -> tuple[tuple[float, float], ...]:
    """Exponents and charges of Gaussians with the potential of a free atom's electrons.

    The charges sum to minus the atomic number.

    This is the fit for the SAP guess by Lehtola, Visscher and Engel, JCP 152, 144105 (2020).
    """
    (shell,) = _exchange_entry("sap_helfem_small", number)["electron_shells"]
    exponents = map(float, shell["exponents"])
    charges = map(float, shell["coefficients"][0])
    return tuple(zip(exponents, charges, strict=True))
