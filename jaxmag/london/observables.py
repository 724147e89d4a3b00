"""From an electronic energy, its slopes and its densities to what a model reports."""

import warnings

import numpy as np

from jaxmag.london.arrays import Complexes, Reals, cross_matrix
from jaxmag.london.integrals.system import System
from jaxmag.london.method import BasisWarning, Failure
from jaxmag.status import Status

_SUM_RULE = 1e-6  # times 1 + |B|


def _inverse_distances(positions: Reals) -> Reals:
    unit = np.eye(len(positions))
    return (1.0 - unit) / np.sqrt(((positions[:, None] - positions) ** 2).sum(axis=-1) + unit)


def _spin(system: System) -> float:
    return 0.5 * (system.molecule.up - system.molecule.down)


def total_energy(system: System, electronic: float) -> Reals:
    """With the repulsion of the nuclei and the spin's Zeeman term."""
    # A free electron has |B|/2 in its lowest Landau level, and a nucleus can only lower that.
    molecule, strength = system.molecule, np.linalg.norm(system.field)
    if strength > 1.0 and electronic > 0.5 * strength * (molecule.up + molecule.down):
        warnings.warn(
            f"{molecule.basis_in_words} cannot describe a field of {strength:g} B0: it puts the electrons above free "
            f"ones. Did you mean {strength:g}T? In Python, that is {strength:g} * units.tesla",
            BasisWarning,
            stacklevel=2,
        )
    repulsion = 0.5 * system.charges @ _inverse_distances(system.positions) @ system.charges
    return np.asarray(electronic + repulsion + _spin(system) * strength)


def first_derivatives(system: System, slopes: Reals, density: Complexes) -> dict[str, Reals]:
    """Of the total energy, from the electronic one's `slopes` and its response to an operator X,
    tr(density X).
    """
    positions, charges, field, inverse = (
        system.positions,
        system.charges,
        system.field,
        _inverse_distances(system.positions),
    )
    repulsion = -(
        (charges[:, None] * charges * inverse**3)[..., None] * (positions[:, None] - positions)
    ).sum(axis=1)
    populations, centres = (
        (density.T * system.overlap).real.sum(axis=0),
        positions[system.basis.owners],
    )
    electrons = (density.T * system.one.moment).real.sum(axis=(1, 2)) + populations @ centres
    net_charge = charges.sum() - system.molecule.up - system.molecule.down
    results = {
        "forces": -slopes[: positions.size].reshape(-1, 3) - repulsion,
        "charge_gradient": inverse @ charges
        - (density.T * system.attraction).real.sum(axis=(1, 2)),
        "dipole": charges @ positions - electrons + net_charge * system.origin,
    }
    if len(slopes) > positions.size:
        results["field_gradient"] = slopes[-3:] + _spin(system) * field / (
            np.linalg.norm(field) or 1.0
        )
    return results


def momenta(system: System, density: Complexes) -> dict[str, Reals]:
    """The electrons' pseudomomentum <p - A> and their angular momentum <r x p>, about the user's
    origin.
    """
    one, half_cross = system.one, 0.5 * cross_matrix(system.field)
    centres = (system.positions + system.origin)[system.basis.owners]
    # under the phase of a function on R, p is -i nabla - A(R), and r is rho + R
    waves = centres @ half_cross.T

    def by_ket(operators: Complexes) -> Reals:
        return (density.T * operators).real.sum(axis=-2).T

    moment = by_ket(one.moment)
    momentum = by_ket(-1j * one.nabla) - by_ket(one.overlap)[:, None] * waves
    potential = moment @ half_cross.T + by_ket(one.overlap)[:, None] * waves
    turning = by_ket(one.turning) - np.cross(moment, waves) + np.cross(centres, momentum)
    return {
        "pseudomomentum": (momentum - potential).sum(axis=0),
        "angular_momentum": turning.sum(axis=0),
    }


def from_geometric_tensor(tensor: Complexes) -> dict[str, Reals]:
    """The curvature and the DBOC's traces, from <d_x Psi|(1 - |Psi><Psi|)|d_y Psi>."""
    return {
        "curvature": (tensor.T - tensor).imag,
        "dboc_traces": tensor.diagonal().real.reshape(-1, 3).sum(axis=1),
    }


def check_sum_rule(system: System, curvature: Reals) -> None:
    """The blocks of a curvature sum to the number of electrons times B x."""
    atoms, electrons = len(system.positions), system.molecule.up + system.molecule.down
    miss = curvature.reshape(atoms, 3, atoms, 3).sum(axis=(0, 2)) - electrons * cross_matrix(
        system.field
    )
    if not np.abs(miss).max() < _SUM_RULE * (1.0 + np.linalg.norm(system.field)):
        raise Failure(
            Status.RESPONSE_NOT_CONVERGED,
            f"the Berry curvature misses its sum rule by {np.abs(miss).max():.0e}, so rounding has spoilt it. The "
            "basis is nearly dependent at this geometry, or the state nearly unstable: try a smaller basis",
        )
