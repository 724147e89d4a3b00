"""The auxiliary basis of density fitting: the default, and the checks of a user's choice."""

import functools
import re
import warnings

import numpy as np

from jaxmag.london.arrays import Reals
from jaxmag.london.basis_sets.catalogue import (
    UNIVERSAL,
    BasisLike,
    BasisSet,
    Functions,
    bare_1s,
    basis_set,
    contraction_matrix,
    covers,
    functions_of,
    role_of,
    symbol_of,
)

GENERATED = "AutoAux"

_LAST_UNIVERSAL = 36  # past krypton, the universal set is made for core potentials
# The sets that the tabulated JKFIT sets were made for: they have no diffuse functions, and none for
# the core's correlation. In a basis by element, each name follows a prefix such as "H=".
_VALENCE = re.compile(r"(\w+=)?(STO-\dG|[346]-\d+G[^+-]*|cc-pV[DTQ]Z|def2-(SV\(P\)|SVP|[TQ]ZVPP?))")
_MAX_CORE_ERROR = 0.1  # hartree, tuned: in the repulsion of two 1s electrons


def tabulated(orbitals: BasisSet) -> BasisSet | None:
    """The basis's own JKFIT set, or else the universal one; None if neither serves all elements."""
    numbers = orbitals.numbers
    own_name = orbitals.name.lower().removeprefix("aug-") + "-jkfit"
    if role_of(own_name) and all(covers(own_name, number) for number in numbers):
        return basis_set(own_name, numbers, auxiliary=True)
    if max(numbers) <= _LAST_UNIVERSAL:
        return basis_set(UNIVERSAL, numbers, auxiliary=True)
    return None


@functools.lru_cache(maxsize=256)
def _autoaux(functions: Functions, number: int, uncontracted: bool) -> Functions:
    """An element's set by the rule of Stoychev, Auer and Neese, JCTC 13, 554 (2017).

    It spans the products on one atom. Those across a bond need higher angular momenta than a small
    basis would bring, so the rule is applied to the basis together with def2-SVP's functions.
    """
    from basis_set_exchange import manip

    if uncontracted:
        functions = tuple(
            (momentum, ((exponent, 1.0),)) for momentum, terms in functions for exponent, _ in terms
        )
    if number <= _LAST_UNIVERSAL:
        functions += dict(basis_set("def2-SVP", (number,)).elements)[number]

    shells = []
    for momentum, terms in dict.fromkeys(functions):  # each once
        shell = {
            "function_type": "gto",
            "region": "",
            "angular_momentum": [momentum],
            "exponents": [f"{exponent:.17e}" for exponent, _ in terms],
            "coefficients": [[f"{coefficient:.17e}" for _, coefficient in terms]],
        }
        shells.append(shell)
    orbital_basis = {
        "name": "",
        "version": "",
        "revision_description": "",
        "elements": {number: {"electron_shells": shells}},
    }
    entry = manip.autoaux_basis(orbital_basis)["elements"][str(number)]
    return functions_of(GENERATED, number, entry, auxiliary=True)


def _gaussian_repulsion(p: Reals, q: Reals) -> Reals:
    """The Coulomb energies of spherical unit charges on one centre, with the exponents p and q."""
    return 2.0 / np.sqrt(np.pi * np.add.outer(1.0 / p, 1.0 / q))


def _core_error(functions: Functions, auxiliary: Functions, number: int) -> float:
    """How much of the repulsion (1s 1s|1s 1s) is lost in the fit, in hartree."""
    # The 1s density and the auxiliary s functions, both as sums of unit charges.
    orbital = bare_1s(functions, number)
    amplitudes = orbital.coefficients * (2.0 * orbital.exponents / np.pi) ** 0.75
    exponents = np.add.outer(orbital.exponents, orbital.exponents).ravel()
    density = np.outer(amplitudes, amplitudes).ravel() * (np.pi / exponents) ** 1.5

    aux_exponents, coefficients = contraction_matrix(auxiliary, 0)
    aux_charges = coefficients * aux_exponents[:, None] ** 0.75
    aux_charges *= (np.pi / aux_exponents[:, None]) ** 1.5
    aux_charges /= np.abs(aux_charges).sum(axis=0)

    metric = aux_charges.T @ _gaussian_repulsion(aux_exponents, aux_exponents) @ aux_charges
    projections = aux_charges.T @ _gaussian_repulsion(aux_exponents, exponents) @ density
    exact = density @ _gaussian_repulsion(exponents, exponents) @ density
    fitted = projections @ np.linalg.lstsq(metric, projections)[0]
    return float(exact - fitted)


def _check_cores(orbitals: BasisSet, auxiliary: BasisSet) -> None:
    aux_functions = dict(auxiliary.elements)
    for number, functions in orbitals.elements:
        error = _core_error(functions, aux_functions[number], number)
        if error > _MAX_CORE_ERROR:
            raise ValueError(
                f"the auxiliary basis {auxiliary.name!r} cannot fit the core of "
                f"{symbol_of(number)}: it misses {error:.2g} hartree there, as a set that is made "
                "for core potentials does. Pass density_fitting=True (on the command line, "
                "--density-fitting) for a set that can"
            )


def _generated(orbitals: BasisSet, uncontracted: bool) -> BasisSet:
    elements = [
        (number, _autoaux(functions, number, uncontracted))
        for number, functions in orbitals.elements
    ]
    return BasisSet(GENERATED, tuple(elements))


def _default(orbitals: BasisSet, correlated: bool, uncontracted: bool) -> BasisSet:
    """A tabulated JKFIT set for Hartree-Fock in a plain valence basis, and else a generated one."""
    names = re.split(r",(?=\w+=)", orbitals.name)
    is_valence = all(_VALENCE.fullmatch(name) for name in names)
    if is_valence and not correlated and not uncontracted:
        jkfit = tabulated(orbitals)
        if jkfit is not None:
            return jkfit
    return _generated(orbitals, uncontracted)


def auxiliary_set(
    choice: bool | BasisLike, orbitals: BasisSet, correlated: bool, uncontracted: bool
) -> BasisSet:
    """What `density_fitting=choice` means for these orbitals. The choice is not False."""
    if isinstance(choice, bool):
        return _default(orbitals, correlated, uncontracted)
    if isinstance(choice, str) and choice.strip().lower() == GENERATED.lower():
        return _generated(orbitals, uncontracted)

    auxiliary = basis_set(choice, orbitals.numbers, auxiliary=True)
    _check_cores(orbitals, auxiliary)
    for name in re.split(r"(?:^|,)\w+=", auxiliary.name):
        if role_of(name) not in (None, "jkfit"):
            warnings.warn(
                f"the auxiliary basis {name!r} is not made for exchange, so the energy may be off "
                "by several millihartree. Name a JKFIT set, or pass density_fitting=True",
                stacklevel=4,
            )
    return auxiliary
