"""From an electronic energy, its gradient and its density to what a model reports.

A `density` is the one-particle density matrix D of all electrons over the AOs, such that an
operator X has the expectation value tr(D X). For MP2, `first_derivatives` gets the relaxed
density, and `momenta` that of the Hartree-Fock reference.
"""

import warnings

import numpy as np

from jaxmag.london.arrays import Complexes, Reals, cross_matrix
from jaxmag.london.calculation import BasisWarning, Failure
from jaxmag.london.integrals.system import System
from jaxmag.status import Status

_SUM_RULE_TOLERANCE = 1e-6  # tuned; it is multiplied by 1 + |B|


def _inverse_distances(positions: Reals) -> Reals:
    """1 / |R_I - R_J|, with zeros on the diagonal."""
    identity = np.eye(len(positions))
    distances_squared = ((positions[:, None] - positions) ** 2).sum(axis=-1)
    return (1.0 - identity) / np.sqrt(distances_squared + identity)


def _trace_terms(density: Complexes, operators: Complexes) -> Reals:
    """The terms [..., mu, nu] whose sum is the expectation value tr(D X) of each operator."""
    return (density.T * operators).real


def total_energy(system: System, electronic_energy: float) -> Reals:
    """Add the repulsion of the nuclei and the spin Zeeman energy |B| M_S."""
    molecule = system.molecule
    strength = np.linalg.norm(system.field)
    # A free electron has |B|/2 in its lowest Landau level, and a nucleus can only lower that.
    if strength > 1.0 and electronic_energy > 0.5 * strength * molecule.n_electrons:
        warnings.warn(
            f"{molecule.basis_in_words} cannot describe a field of {strength:g} B0: it puts the "
            f"electrons above free ones. Did you mean {strength:g}T? In Python, that is "
            f"{strength:g} * units.tesla",
            BasisWarning,
            stacklevel=2,
        )
    nuclear_repulsion = 0.5 * system.charges @ _inverse_distances(system.positions) @ system.charges
    return np.asarray(electronic_energy + nuclear_repulsion + molecule.spin_projection * strength)


def _dipole(system: System, density: Complexes) -> Reals:
    """The electric dipole of nuclei and electrons, about the user's origin."""
    # On the ket, r is its centre plus rho.
    populations = _trace_terms(density, system.overlap).sum(axis=0)
    centres = system.positions[system.basis.atom_of_ao]
    about_centres = _trace_terms(density, system.one_electron.rho).sum(axis=(1, 2))
    electronic = about_centres + populations @ centres

    net_charge = system.charges.sum() - system.molecule.up - system.molecule.down
    return system.charges @ system.positions - electronic + net_charge * system.origin


def first_derivatives(system: System, gradient: Reals, density: Complexes) -> dict[str, Reals]:
    """The forces, the dipole, and the total energy's derivatives by the charges and the field.

    `gradient` is that of the electronic energy, with an entry for each perturbation.
    """
    positions = system.positions
    charges = system.charges
    inverse_distances = _inverse_distances(positions)

    couplings = charges[:, None] * charges * inverse_distances**3
    nuclear_forces = (couplings[..., None] * (positions[:, None] - positions)).sum(axis=1)
    electronic_forces = -gradient[: positions.size].reshape(-1, 3)
    # By the Hellmann-Feynman theorem, dE/dZ is the electrostatic potential at the nucleus.
    electronic_potentials = _trace_terms(density, system.inverse_distance).sum(axis=(1, 2))
    results = {
        "forces": electronic_forces + nuclear_forces,
        "charge_gradient": inverse_distances @ charges - electronic_potentials,
        "dipole": _dipole(system, density),
    }

    if len(gradient) > positions.size:
        strength = np.linalg.norm(system.field)
        spin_zeeman = system.molecule.spin_projection * system.field / (strength or 1.0)
        results["field_gradient"] = gradient[-3:] + spin_zeeman
    return results


def momenta(system: System, density: Complexes) -> dict[str, Reals]:
    """The electrons' pseudomomentum <p - A> and canonical angular momentum <r x p>.

    Both refer to the user's origin. Under the phase of a function on R, the momentum p acts as
    -i nabla - A(R), and r is rho + R.
    """
    integrals = system.one_electron
    to_vector_potential = 0.5 * cross_matrix(system.field).T
    centres = (system.positions + system.origin)[system.basis.atom_of_ao]
    potential_at_centres = centres @ to_vector_potential

    def by_ket(operators: Complexes) -> Reals:
        """Each ket's share of the expectation values, with the ket as the first axis."""
        return _trace_terms(density, operators).sum(axis=-2).T

    rho = by_ket(integrals.rho)
    from_phases = by_ket(integrals.overlap)[:, None] * potential_at_centres
    momentum = by_ket(-1j * integrals.nabla) - from_phases
    vector_potential = rho @ to_vector_potential + from_phases
    about_centres = by_ket(integrals.angular_momentum) - np.cross(rho, potential_at_centres)
    angular_momentum = about_centres + np.cross(centres, momentum)
    return {
        "pseudomomentum": (momentum - vector_potential).sum(axis=0),
        "angular_momentum": angular_momentum.sum(axis=0),
    }


def from_geometric_tensor(tensor: Complexes) -> dict[str, Reals]:
    """The Berry curvature and the traces of the diagonal Born-Oppenheimer correction (DBOC).

    The quantum geometric tensor is Q_xy = <d_x Psi|(1 - |Psi><Psi|)|d_y Psi>, over the nuclear
    coordinates. The curvature is -2 Im Q. The DBOC is the sum of Q_xx / 2M over the coordinates.
    """
    return {
        "curvature": (tensor.T - tensor).imag,
        "dboc_traces": tensor.diagonal().real.reshape(-1, 3).sum(axis=1),
    }


def check_sum_rule(system: System, curvature: Reals) -> None:
    """Fail unless the curvature's 3 x 3 blocks sum to the number of electrons times the matrix B x.

    That rule says that the electrons screen the Lorentz force on a translation by their charge.
    """
    n_atoms = len(system.positions)
    block_sum = curvature.reshape(n_atoms, 3, n_atoms, 3).sum(axis=(0, 2))
    expected = system.molecule.n_electrons * cross_matrix(system.field)
    error = np.abs(block_sum - expected).max()
    if not error < _SUM_RULE_TOLERANCE * (1.0 + np.linalg.norm(system.field)):
        raise Failure(
            Status.RESPONSE_NOT_CONVERGED,
            f"the Berry curvature misses its sum rule by {error:.0e}, so rounding has spoilt it. "
            "The basis is nearly dependent at this geometry, or the state nearly unstable: try a "
            "smaller basis",
        )
