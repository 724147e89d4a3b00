"""An estimate of the digits that strong fields cost the integrals.

A product of functions on two atoms is expanded about a complex centre, and damped by exp(-g). In
the exchange integral (ab|ba) the damping is undone, and terms of relative size (4g)^(la + lb)
cancel. That matters only where g is in the thousands for occupied d or f shells, which takes tens
of atomic units of field.

The factors are tuned, by comparing rotated copies of H2, HeH+ and LiH in fields of 1 to 10,000.
"""

import numpy as np

from jaxmag.london.arrays import Complexes, Reals
from jaxmag.london.basis_sets.gaussians import Basis
from jaxmag.london.calculation import Failure
from jaxmag.london.integrals.system import System
from jaxmag.status import Status

_MAX_ERROR = 1e-9  # the true error has been up to 100 times the estimate
_RESPONSE_WEIGHT = 1e-3  # the limit is looser for the derivatives of the orbitals


def _primitive_populations(basis: Basis, orbitals: Complexes) -> Reals:
    """The squared weight of each primitive in each set of `orbitals` (set, ao, mo).

    The result has the axes (set, primitive).
    """
    shells = basis.shells
    squares = []
    for coefficients, shell in zip(shells.coefficients, basis.shell_of_primitive, strict=True):
        n_contractions = shells.n_contractions[shell]
        functions = slice(shells.first_function[shell], shells.first_function[shell + 1])
        by_contraction = orbitals[:, functions].reshape(len(orbitals), n_contractions, -1)
        amplitudes = coefficients[:n_contractions] @ by_contraction
        squares.append((np.abs(amplitudes) ** 2).sum(axis=1))

    # The squared norm of a bare primitive, up to a factor of order one.
    angular_momenta = shells.angular_momenta[basis.shell_of_primitive]
    of_gaussian = (np.pi / (2.0 * shells.exponents)) ** 1.5
    return np.transpose(squares) * of_gaussian / (2.0 * shells.exponents) ** angular_momenta


def _cancelling_terms(system: System) -> Reals:
    """The size of the terms that cancel in the exchange integral of each primitive product.

        (overlap of two normalised s primitives at zero field)^2 * growth * p,
        growth = (1 + 4g)^max(la + lb - 1/2, 0) - 1,

    with the product's exponent p and damping g. The growth is zero without a field, so only what
    the field adds is counted. This is an estimate, not a bound.
    """
    products = system.products
    shells = system.basis.shells
    shell_of_primitive = system.basis.shell_of_primitive
    i, j = products.primitive_pairs.T

    centres = system.positions[shells.atoms[shell_of_primitive]]
    distances_squared = ((centres[i] - centres[j]) ** 2).sum(axis=1)
    reduced_exponents = shells.exponents[i] * shells.exponents[j] / products.exponents
    decay = np.exp(-2.0 * reduced_exponents * distances_squared)
    overlaps_squared = (4.0 * reduced_exponents / products.exponents) ** 1.5 * decay

    angular_momenta = shells.angular_momenta[shell_of_primitive]
    powers = np.maximum(angular_momenta[i] + angular_momenta[j] - 0.5, 0.0)
    growth = (1.0 + 4.0 * products.dampings) ** powers - 1.0
    return overlaps_squared * growth * products.exponents


def check_rounding(system: System, occupied: Complexes, response: Complexes | None = None) -> None:
    """Fail if the field adds too much rounding error to the results.

    The cancelling terms are weighted by the `occupied` orbitals (ao, i), and by their derivatives
    `response` (perturbation, ao, i).
    """
    if system.products.dampings.max() < 1.0:
        return
    orbitals = occupied[None]
    if response is not None:
        orbitals = np.concatenate([orbitals, response])

    populations = _primitive_populations(system.basis, orbitals)
    i, j = system.products.primitive_pairs.T
    # Set 0 is the occupied orbitals. A product is weighted by one primitive's population in a set
    # and the other's in set 0. So errors[0] belongs to the energy, and the rest to the response to
    # each perturbation.
    weights = populations[:, i] * populations[0, j] + populations[:, j] * populations[0, i]
    errors = weights @ _cancelling_terms(system) * np.finfo(float).eps
    if not max(errors[0], _RESPONSE_WEIGHT * errors.max()) < _MAX_ERROR:
        raise Failure(
            Status.FIELD_TOO_STRONG,
            f"the field is too strong for {system.molecule.basis_in_words} at this geometry: "
            "rounding would spoil the integrals. Use a weaker field, or a basis without diffuse d "
            "and f shells",
        )
