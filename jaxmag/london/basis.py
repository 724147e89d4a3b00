"""Basis sets by name, from the data that ships with basis-set-exchange."""

import dataclasses
import difflib
import functools
import math

import numpy as np

MAX_ANGULAR_MOMENTUM = 3
_LETTERS = "spdfghiklmnoqrtuvwxyz"


@dataclasses.dataclass(frozen=True, eq=False)
class Basis:
    """A molecule's spherical Gaussians, as primitive shells and a matrix that contracts them.

    Shell `s` is r^l Y_lm exp(-exponents[s] r^2) on atom `atoms[s]`, with l = `momenta[s]`. Its 2l + 1 functions are
    consecutive rows of `contraction`, whose columns are the normalised basis functions, on the atoms `owners`.
    `screening` holds (atom, exponent, charge) for Gaussian charges that stand in for the electrons of free atoms.
    """

    atoms: np.ndarray
    momenta: np.ndarray
    exponents: np.ndarray
    contraction: np.ndarray
    owners: np.ndarray
    screening: tuple[np.ndarray, ...]

    @property
    def size(self) -> int:
        return len(self.owners)

    @property
    def atom_count(self) -> int:
        return int(self.owners[-1]) + 1

    @property
    def ownership(self) -> np.ndarray:
        """An (atoms, functions) matrix: 1 where the function sits on the atom."""
        return (np.arange(self.atom_count)[:, None] == self.owners).astype(float)


@functools.cache
def _catalogue() -> dict[str, dict]:
    import basis_set_exchange as bse

    return {entry["display_name"].lower(): entry for entry in bse.get_metadata().values()}


def standard_name(name: str) -> str:
    """The name as basis-set-exchange spells it. An unknown one is refused, with the nearest that exist."""
    if not isinstance(name, str):
        raise TypeError(f"basis must be the name of a basis set, such as 'cc-pVDZ', got {name!r:.60}")
    catalogue, key = _catalogue(), name.strip().lower()
    if key not in catalogue:
        nearest = [repr(catalogue[match]["display_name"]) for match in difflib.get_close_matches(key, catalogue, 3)]
        hint = f"Did you mean {' or '.join(nearest)}? " if nearest else ""
        raise ValueError(f"unknown basis {name!r}. {hint}The command `bse list-basis-sets` lists them all")
    if (role := catalogue[key]["role"]) != "orbital":
        raise ValueError(f"the basis {name!r} is an auxiliary set (its role is {role!r}), not one for orbitals")
    return catalogue[key]["display_name"]


@functools.cache
def _element(name: str, number: int) -> dict[int, list[dict[float, float]]]:
    """For each angular momentum, the element's contracted functions as maps from exponent to coefficient."""
    import basis_set_exchange as bse

    symbol, entry = bse.lut.element_sym_from_Z(number, normalize=True), _catalogue()[name.lower()]
    if str(number) not in entry["versions"][entry["latest_version"]]["elements"]:
        raise ValueError(f"the basis {name!r} has no functions for {symbol}")
    data = bse.get_basis(name, elements=[number], uncontract_spdf=True)["elements"][str(number)]
    if "ecp_potentials" in data:
        raise ValueError(
            f"the basis {name!r} needs an effective core potential for {symbol}, which is not supported. "
            "Choose an all-electron basis"
        )
    functions: dict[int, list[dict[float, float]]] = {}
    for shell in data["electron_shells"]:
        (momentum,) = shell["angular_momentum"]
        if momentum > MAX_ANGULAR_MOMENTUM:
            raise ValueError(
                f"the basis {name!r} has {_LETTERS[momentum]} shells on {symbol}, but the limit is f shells. "
                "Choose a smaller basis"
            )
        for column in shell["coefficients"]:
            terms = zip(map(float, shell["exponents"]), map(float, column), strict=True)
            functions.setdefault(momentum, []).append({exponent: weight for exponent, weight in terms if weight})
    return dict(sorted(functions.items()))


def _normalised(momentum: int, exponents: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Coefficients of bare primitives that give unit norm, from the `weights` of normalised ones."""
    overlap = (2.0 * np.sqrt(np.outer(exponents, exponents)) / np.add.outer(exponents, exponents)) ** (momentum + 1.5)
    weights = weights / np.sqrt(np.einsum("ai,ab,bi->i", weights, overlap, weights))
    squared = (2.0 * exponents / np.pi) ** 1.5 * (4.0 * exponents) ** momentum / math.prod(range(1, 2 * momentum, 2))
    return np.sqrt(squared)[:, None] * weights


@functools.cache
def _screening(number: int) -> list[tuple[float, float]]:
    """The fit of a free atom's potential by Lehtola, Visscher and Engel, J. Chem. Phys. 152, 144105 (2020)."""
    import basis_set_exchange as bse

    (shell,) = bse.get_basis("sap_helfem_small", elements=[number])["elements"][str(number)]["electron_shells"]
    return list(zip(map(float, shell["exponents"]), map(float, shell["coefficients"][0]), strict=True))


@functools.lru_cache(maxsize=64)
def load_basis(name: str, numbers: tuple[int, ...], uncontracted: bool = False) -> Basis:
    """The basis `name` on atoms with these atomic numbers."""
    from scipy.linalg import block_diag

    name = standard_name(name)
    shells, blocks, owners = [], [], []
    for atom, number in enumerate(numbers):
        for momentum, functions in _element(name, number).items():
            exponents = sorted({exponent for function in functions for exponent in function}, reverse=True)
            weights = np.array([[function.get(exponent, 0.0) for function in functions] for exponent in exponents])
            radial = _normalised(momentum, np.array(exponents), np.eye(len(exponents)) if uncontracted else weights)
            blocks.append(np.kron(radial, np.eye(2 * momentum + 1)))
            shells += [(atom, momentum, exponent) for exponent in exponents]
            owners += [atom] * blocks[-1].shape[1]
    atoms, momenta, all_exponents = map(np.array, zip(*shells, strict=True))
    charges = [(atom, *term) for atom, number in enumerate(numbers) for term in _screening(number)]
    screening = tuple(map(np.array, zip(*charges, strict=True)))
    return Basis(atoms, momenta, all_exponents, block_diag(*blocks), np.array(owners), screening)
