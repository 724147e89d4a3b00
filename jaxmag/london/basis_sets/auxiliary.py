"""The auxiliary basis of density fitting: the default for an orbital basis, and the checks of a
user's choice.
"""

import functools
import re
import warnings

import numpy as np

from jaxmag.london.basis_sets.catalogue import (
    UNIVERSAL,
    BasisLike,
    BasisSet,
    Functions,
    bare_1s,
    basis_set,
    covers,
    functions_of,
    role_of,
    symbol_of,
)

GENERATED = "AutoAux"

_LAST_UNIVERSAL = 36  # past krypton the universal set is made for core potentials
# The sets that the tabulated JKFIT sets were made for: no diffuse functions, and none for the
# core's correlation.
_VALENCE = re.compile(r"(\w+=)?(STO-\dG|[346]-\d+G[^+-]*|cc-pV[DTQ]Z|def2-(SV\(P\)|SVP|[TQ]ZVPP?))")
# hartree: the error in the repulsion of two 1s electrons at which a set is refused
_WORST_CORE = 0.1


def tabulated(orbitals: BasisSet) -> BasisSet | None:
    """The basis's own JKFIT set if it has one, or else the universal one, if that serves all its
    elements.
    """
    numbers, own = orbitals.numbers, f"{orbitals.name.lower().removeprefix('aug-')}-jkfit"
    if role_of(own) and all(covers(own, number) for number in numbers):
        return basis_set(own, numbers, auxiliary=True)
    return (
        basis_set(UNIVERSAL, numbers, auxiliary=True) if max(numbers) <= _LAST_UNIVERSAL else None
    )


@functools.lru_cache(maxsize=256)
def _generated(functions: Functions, number: int, uncontracted: bool) -> Functions:
    """By the rule of Stoychev, Auer and Neese, J. Chem. Theory Comput. 13, 554 (2017).

    It spans the products on one atom. Those across a bond need higher angular momenta than a small
    basis would bring, so the rule is applied to the basis together with def2-SVP's functions.
    """
    from basis_set_exchange import manip

    if uncontracted:
        functions = tuple(
            (momentum, ((exponent, 1.0),)) for momentum, terms in functions for exponent, _ in terms
        )
    if number <= _LAST_UNIVERSAL:
        functions += basis_set("def2-SVP", (number,)).elements[0][1]
    shells = [
        {
            "function_type": "gto",
            "region": "",
            "angular_momentum": [momentum],
            "exponents": [f"{exponent:.17e}" for exponent, _ in terms],
            "coefficients": [[f"{weight:.17e}" for _, weight in terms]],
        }
        for momentum, terms in dict.fromkeys(functions)
    ]
    given = {
        "name": "",
        "version": "",
        "revision_description": "",
        "elements": {number: {"electron_shells": shells}},
    }
    return functions_of(
        GENERATED, number, manip.autoaux_basis(given)["elements"][str(number)], True
    )


def _core_error(functions: Functions, fitting: Functions, number: int) -> float:
    """How much of the repulsion of two 1s electrons is lost in the fit."""

    def charges(exponents: np.ndarray) -> np.ndarray:
        return (np.pi / exponents) ** 1.5

    def repulsion(p: np.ndarray, q: np.ndarray) -> np.ndarray:
        # of spherical Gaussians with unit charges
        return 2.0 / np.sqrt(np.pi * np.add.outer(1.0 / p, 1.0 / q))

    _, exponents, orbital = bare_1s(functions, number)
    orbital = orbital * (2.0 * exponents / np.pi) ** 0.75
    products = np.add.outer(exponents, exponents).ravel()
    density = np.outer(orbital, orbital).ravel() * charges(products)
    contractions = [dict(terms) for momentum, terms in fitting if momentum == 0]
    own = np.array(sorted(set().union(*contractions)))
    weights = np.array(
        [[one.get(x, 0.0) * x**0.75 * charges(x) for one in contractions] for x in own]
    )
    weights = weights.reshape(len(own), len(contractions))
    weights /= np.abs(weights).sum(axis=0)
    metric, overlaps = (
        weights.T @ repulsion(own, own) @ weights,
        weights.T @ repulsion(own, products) @ density,
    )
    return float(
        density @ repulsion(products, products) @ density
        - overlaps @ np.linalg.lstsq(metric, overlaps)[0]
    )


def auxiliary_set(
    choice: bool | BasisLike, orbitals: BasisSet, correlated: bool, uncontracted: bool
) -> BasisSet:
    """What `density_fitting=choice` means for these orbitals."""
    if choice is True:
        valence = all(_VALENCE.fullmatch(part) for part in re.split(r",(?=\w+=)", orbitals.name))
        if valence and not (correlated or uncontracted) and (found := tabulated(orbitals)):
            return found
    if isinstance(choice, bool) or (
        isinstance(choice, str) and choice.strip().lower() == GENERATED.lower()
    ):
        return BasisSet(
            GENERATED, tuple((z, _generated(own, z, uncontracted)) for z, own in orbitals.elements)
        )

    fitting = basis_set(choice, orbitals.numbers, auxiliary=True)
    for (number, functions), (_, own) in zip(orbitals.elements, fitting.elements, strict=True):
        if (error := _core_error(functions, own, number)) > _WORST_CORE:
            raise ValueError(
                f"the auxiliary basis {fitting.name!r} cannot fit the core of {symbol_of(number)}: it misses "
                f"{error:.2g} hartree there, as a set that is made for core potentials does. Pass "
                "density_fitting=True (on the command line, --density-fitting) for a set that can"
            )
    for name in re.split(r"(?:^|,)\w+=", fitting.name):
        if role_of(name) not in (None, "jkfit"):
            warnings.warn(
                f"the auxiliary basis {name!r} is not made for exchange, so the energy may be off by several "
                "millihartree. Name a JKFIT set, or pass density_fitting=True",
                stacklevel=4,
            )
    return fitting
