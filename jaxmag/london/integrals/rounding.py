"""An estimate of the digits that strong fields cost the integrals."""

import numpy as np

from jaxmag.london.arrays import Complexes
from jaxmag.london.integrals.system import System
from jaxmag.london.method import Failure
from jaxmag.status import Status

_LIMIT = 1e-9  # the true error has been up to 100 times the estimate


def check_rounding(system: System, occupied: Complexes, changes: Complexes | None = None) -> None:
    """Fail if the field adds too much rounding error to the results.

    A product of functions on two atoms is expanded about a complex centre. In the exchange integral
    (ab|ba), the damping k is undone, and terms of relative size (4k)^(la + lb) cancel. That matters
    only where k is in the thousands for occupied d or f shells, which takes tens of atomic units of
    field.

    The terms are weighted by the `occupied` orbitals (n, o), and by their `changes` (any, n, o),
    for which the bound is looser. The factors come from comparing rotated copies of H2, HeH+ and
    LiH in fields of 1 to 10,000.
    """
    products, shells, shell_of = system.products, system.basis.shells, system.basis.shell_of
    if products.dampings.max() < 1.0:
        return
    orbitals = occupied[None] if changes is None else np.concatenate([occupied[None], changes])
    exponents, momenta, populations = shells.exponents, shells.momenta[shell_of], []
    for weights, shell in zip(shells.weights, shell_of, strict=True):
        columns, rows = shells.columns[shell], slice(*shells.first_function[shell : shell + 2])
        amplitudes = weights[:columns] @ orbitals[:, rows].reshape(len(orbitals), columns, -1)
        populations.append((np.abs(amplitudes) ** 2).sum(axis=1))
    weighted = (
        np.transpose(populations)
        * (np.pi / (2.0 * exponents)) ** 1.5
        / (2.0 * exponents) ** momenta
    )

    i, j = products.primitives.T
    centres, reduced = (
        system.positions[shells.atoms[shell_of]],
        exponents[i] * exponents[j] / products.exponents,
    )
    overlaps = (4.0 * reduced / products.exponents) ** 1.5 * np.exp(
        -2.0 * reduced * ((centres[i] - centres[j]) ** 2).sum(1)
    )
    growth = (1.0 + 4.0 * products.dampings) ** np.maximum(momenta[i] + momenta[j] - 0.5, 0.0) - 1.0
    both = weighted[:, i] * weighted[0, j] + weighted[:, j] * weighted[0, i]
    errors = both @ (overlaps * growth * products.exponents) * np.finfo(float).eps
    if not max(errors[0], 1e-3 * errors.max()) < _LIMIT:
        raise Failure(
            Status.FIELD_TOO_STRONG,
            f"the field is too strong for {system.molecule.basis_in_words} at this geometry: rounding would spoil the "
            "integrals. Use a weaker field, or a basis without diffuse d and f shells",
        )
