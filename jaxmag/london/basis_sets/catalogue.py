"""Basis sets as users give them: by a name of basis-set-exchange, in a file, or one of those for
each element.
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
from typing import TypeAlias

import numpy as np

from jaxmag.london.basis_sets.files import LETTERS, read_basis_file

BasisLike: TypeAlias = (
    str | os.PathLike | Mapping[str, str | os.PathLike] | Mapping[int, str | os.PathLike]
)
# l, and pairs of exponent and coefficient
Contraction: TypeAlias = tuple[int, tuple[tuple[float, float], ...]]
Functions: TypeAlias = tuple[Contraction, ...]

MAX_ORBITAL_MOMENTUM, MAX_AUXILIARY_MOMENTUM = 3, 6
MAX_CONTRACTIONS, MAX_PRIMITIVES = 300, 100  # on one element, and there of one angular momentum
UNIVERSAL = "def2-universal-JKFIT"
_CORE_SHARE = 0.8  # of the energy of a bare nucleus's 1s level, which the s functions must reach


@dataclasses.dataclass(frozen=True)
class BasisSet:
    """The contracted functions of a molecule's elements, and the words that name them in messages
    and files.
    """

    name: str
    elements: tuple[tuple[int, Functions], ...]

    @property
    def numbers(self) -> tuple[int, ...]:
        return tuple(number for number, _ in self.elements)

    def __repr__(self) -> str:
        return repr(self.name)


def symbol_of(number: int) -> str:
    import basis_set_exchange as bse

    return bse.lut.element_sym_from_Z(number, normalize=True)


@functools.cache
def _catalogue() -> dict[str, dict]:
    import basis_set_exchange as bse

    return {entry["display_name"].lower(): entry for entry in bse.get_metadata().values()}


def _spelling(name: str) -> str:
    """What is the same in all the usual spellings of a name: 6-31G(d,p), 6-31g** and 631gss."""
    bare = re.sub(r"[-_\s]", "", name.lower())
    if re.match(r"\d+\+*g", bare):
        bare = re.sub(r"g(\(d,?p\)|ss)$", "g**", re.sub(r"g(\(d\)|s)$", "g*", bare))
    return bare


def standard_name(name: str, auxiliary: bool = False) -> str:
    """The name as basis-set-exchange spells it.

    An unknown one is refused, with the nearest that exist.
    """
    catalogue, key = _catalogue(), name.strip().lower()
    if key not in catalogue:
        wanted = _spelling({"weigend": "def2-universal-jfit"}.get(key, key))
        wanted = (
            re.sub("^def2.*jkfit$", _spelling(UNIVERSAL), re.sub("ri$", "rifit", wanted))
            if auxiliary
            else wanted
        )
        found = sorted((other for other in catalogue if _spelling(other) == wanted), key=len)
        if not found or (len(found) > 1 and "*" not in wanted):
            close = found or difflib.get_close_matches(key, catalogue, 3)
            hint = " or ".join(repr(catalogue[match]["display_name"]) for match in close)
            raise ValueError(
                f"unknown basis {name!r}. {f'Did you mean {hint}? ' if hint else ''}"
                "The command `bse list-basis-sets` lists them all, and no file has that name"
            )
        key = found[0]
    role = catalogue[key]["role"]
    if not auxiliary and role != "orbital":
        raise ValueError(
            f"the basis {name!r} is an auxiliary set (its role is {role!r}), not one for orbitals"
        )
    if auxiliary and role not in ("jkfit", "jfit", "rifit", "dftjfit"):
        raise ValueError(
            f"the basis {name!r} is not made for density fitting: choose one such as {UNIVERSAL!r}"
        )
    return catalogue[key]["display_name"]


def role_of(name: str) -> str | None:
    """What basis-set-exchange says that the set is made for, if it knows the name."""
    return _catalogue().get(name.lower(), {}).get("role")


def covers(name: str, number: int) -> bool:
    entry = _catalogue()[name.lower()]
    return str(number) in entry["versions"][entry["latest_version"]]["elements"]


def bare_1s(functions: Functions, number: int) -> tuple[float, np.ndarray, np.ndarray]:
    """The share of a bare nucleus's 1s energy that the s functions give; and that orbital's
    exponents and weights.
    """
    contractions = [dict(terms) for momentum, terms in functions if momentum == 0]
    if not contractions:
        return 0.0, np.empty(0), np.empty(0)
    exponents = np.array(sorted(set().union(*contractions)))
    weights = np.array([[one.get(exponent, 0.0) for one in contractions] for exponent in exponents])
    total, product = np.add.outer(exponents, exponents), np.outer(exponents, exponents)
    overlap = (2.0 * np.sqrt(product) / total) ** 1.5
    energy = overlap * (3.0 * product / total - 2.0 * number * np.sqrt(total / np.pi))
    levels, axes = np.linalg.eigh(weights.T @ overlap @ weights)
    kept = levels > 1e-10 * levels[-1]
    frame = weights @ axes[:, kept] / np.sqrt(levels[kept])
    levels, orbitals = np.linalg.eigh(frame.T @ energy @ frame)
    return float(levels[0] / (-0.5 * number**2)), exponents, frame @ orbitals[:, 0]


def functions_of(name: str, number: int, data: dict | None, auxiliary: bool) -> Functions:
    """An element's functions from its entry in basis-set-exchange's form, once it is sure that they
    will do.
    """
    symbol, limit = symbol_of(number), MAX_AUXILIARY_MOMENTUM if auxiliary else MAX_ORBITAL_MOMENTUM
    if data is not None and "ecp_potentials" in data:
        raise ValueError(
            f"the basis {name!r} needs an effective core potential for {symbol}, which is not supported. "
            "Choose an all-electron basis"
        )
    if data is None or not data.get("electron_shells"):
        raise ValueError(f"the basis {name!r} has no functions for {symbol}")
    found = []
    for shell in data["electron_shells"]:
        momenta, columns = shell["angular_momentum"], shell["coefficients"]
        for momentum, column in zip(momenta * (len(columns) // len(momenta)), columns, strict=True):
            if momentum > limit:
                raise ValueError(
                    f"the basis {name!r} has {LETTERS[momentum]} shells on {symbol}, but the limit is "
                    f"{LETTERS[limit]} shells. Choose a smaller basis"
                )
            terms: dict[float, float] = {}
            for exponent, weight in zip(
                map(float, shell["exponents"]), map(float, column), strict=True
            ):
                if not (0.0 < exponent < np.inf and np.isfinite(weight)):
                    raise ValueError(
                        f"the basis {name!r} has the exponent {exponent:g} or weight {weight:g} on {symbol}"
                    )
                terms[exponent] = terms.get(exponent, 0.0) + weight
            if not any(terms.values()):
                raise ValueError(
                    f"the basis {name!r} has a function on {symbol} whose coefficients are all zero"
                )
            found.append((momentum, tuple(term for term in terms.items() if term[1])))
    functions = tuple(sorted(found, key=lambda function: function[0]))
    primitives = Counter(
        momentum for momentum, _ in {(k, x) for k, terms in functions for x, _ in terms}
    )
    if len(functions) > MAX_CONTRACTIONS or max(primitives.values()) > MAX_PRIMITIVES:
        raise ValueError(
            f"the basis {name!r} is past the limits for one element, {symbol}: {MAX_CONTRACTIONS} shells, and "
            f"{MAX_PRIMITIVES} primitives of each angular momentum"
        )
    if (
        not auxiliary
        and number > 2
        and (name.startswith("PAW-") or bare_1s(functions, number)[0] < _CORE_SHARE)
    ):
        raise ValueError(
            f"the basis {name!r} cannot describe the 1s core of {symbol}: it is a set for valence electrons alone, or "
            "one contracted for a relativistic Hamiltonian. Choose an all-electron, non-relativistic basis"
        )
    return functions


@functools.cache
def _named(name: str, number: int, auxiliary: bool) -> Functions:
    import basis_set_exchange as bse

    # The exchange's entry of this name has the two p shells of (2df,2p) on hydrogen and helium.
    source = "6-31G(d,p)" if name == "6-31G(2df,p)" and number <= 2 else name
    data = (
        bse.get_basis(source, elements=[number])["elements"][str(number)]
        if covers(source, number)
        else None
    )
    return functions_of(name, number, data, auxiliary)


def _one_source(source: object, numbers: list[int], auxiliary: bool, cartesian: bool) -> BasisSet:
    if not isinstance(source, str | os.PathLike):
        raise TypeError(
            f"basis must be the name of a basis set such as 'cc-pVDZ', a file, or a dict of those by element, "
            f"got {source!r:.60}"
        )
    if isinstance(source, str) and (source.strip().lower() in _catalogue() or not _is_path(source)):
        name = standard_name(source, auxiliary)
        return BasisSet(
            name, tuple((number, _named(name, number, auxiliary)) for number in numbers)
        )
    path = Path(source).expanduser()
    data = read_basis_file(path, cartesian or auxiliary)
    elements = tuple(
        (number, functions_of(path.name, number, data.get(str(number)), auxiliary))
        for number in numbers
    )
    # The digest tells a run that resumes whether the file's numbers have changed.
    return BasisSet(
        f"{path.name}#{hashlib.sha256(repr(elements).encode()).hexdigest()[:8]}", elements
    )


def _is_path(text: str) -> bool:
    return os.path.isfile(text) or bool(
        re.search(r"^[~./]|\.(nw|nwchem|gbs|g94|bas|basis|dat|txt)$", text, re.I)
    )


def basis_set(
    basis: BasisLike, numbers: tuple[int, ...], auxiliary: bool = False, cartesian: bool = False
) -> BasisSet:
    """What the user gave, for the elements with these atomic numbers.

    In a dict, "default" serves the unnamed.
    """
    elements = sorted(set(numbers))
    if not isinstance(basis, Mapping):
        return _one_source(basis, elements, auxiliary, cartesian)
    symbols, sources = {symbol_of(number): number for number in range(1, 119)}, {}
    for key, source in basis.items():
        number = (
            {"Default": 0, **symbols}.get(key.strip().capitalize()) if isinstance(key, str) else key
        )
        if number not in range(119) or number in sources:
            raise ValueError(
                f"the keys of a basis by element must be element symbols, each once, got {key!r}"
            )
        sources[number] = source
    if missing := [
        symbol_of(number) for number in elements if number not in sources and 0 not in sources
    ]:
        raise ValueError(
            f"the basis by element has no entry for {' or '.join(missing)}, and none called 'default'"
        )
    parts = [
        _one_source(sources.get(number, sources.get(0)), [number], auxiliary, cartesian)
        for number in elements
    ]
    name = ",".join(
        f"{symbol_of(number)}={part.name}" for number, part in zip(elements, parts, strict=True)
    )
    return BasisSet(name, tuple(part.elements[0] for part in parts))


@functools.cache
def screening_charges(number: int) -> tuple[tuple[float, float], ...]:
    """Exponents and charges of Gaussians with a free atom's electronic potential.

    The fit is by Lehtola, Visscher and Engel, J. Chem. Phys. 152, 144105 (2020).
    """
    import basis_set_exchange as bse

    (shell,) = bse.get_basis("sap_helfem_small", elements=[number])["elements"][str(number)][
        "electron_shells"
    ]
    return tuple(
        zip(map(float, shell["exponents"]), map(float, shell["coefficients"][0]), strict=True)
    )
