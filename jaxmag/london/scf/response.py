"""Derivatives of a converged determinant: of its energy, of its orbitals, and of the state itself.

- `energy_gradient` is the analytic Hartree-Fock gradient, which needs no response.
- `solve_cphf` solves the coupled-perturbed Hartree-Fock (CPHF) equations for the orbitals.
- `geometric_tensor` turns their solution into the tensor behind the Berry curvature and the DBOC.

In the formulas, C holds the occupied orbitals and e their energies. A superscript x is the
derivative of an AO matrix by a perturbation at fixed coefficients, also called a skeleton
derivative. `veff_derivatives` is veff^x C, as `Repulsion.differentiate` gives it. Terms with R, the
`subspace_rotation`, arise only in a linearly dependent basis, where F C - S C e is not zero.

Nothing here differentiates an eigenvector of the Fock matrix, so degenerate orbitals do no harm.
"""

from typing import NamedTuple

import numpy as np

from jaxmag.london.arrays import Complexes, Reals, adjoint
from jaxmag.london.calculation import Failure
from jaxmag.london.integrals.repulsion import Repulsion, spin_of_orbitals
from jaxmag.london.integrals.system import IntegralDerivatives, System
from jaxmag.london.scf.determinant import Determinant, pack_rotations
from jaxmag.london.scf.orbital_hessian import OrbitalHessian
from jaxmag.status import Status

# Tuned. A larger right-hand side along a zero mode means that the mode is no symmetry, and that the
# state is about to split.
_MAX_RHS_ON_ZERO_MODE = 1e-4


def energy_gradient(
    system: System,
    determinant: Determinant,
    derivatives: IntegralDerivatives,
    veff_derivatives: Complexes,
) -> Reals:
    """The derivative of the electronic energy by each perturbation.

    It is the sum over the spins of occupation * tr C^H (hcore^x C + veff^x C / 2 - S^x C e). The
    last term, with the energy-weighted density, is Pulay's.
    """
    spins = spin_of_orbitals(determinant.occupied)
    gradient = np.zeros(len(derivatives.hcore))
    for spin, n_occ in enumerate(system.molecule.n_occ):
        occupied = determinant.occupied[spin]
        energy_weighted = occupied * determinant.mo_energy[spin][:n_occ]
        one_electron = derivatives.hcore @ occupied - derivatives.overlap @ energy_weighted
        two_electron = 0.5 * veff_derivatives[..., spins == spin]
        gradient += np.tensordot(one_electron + two_electron, occupied.conj(), axes=2).real

        if derivatives.subspace_rotation is not None:
            residual = determinant.fock[spin] @ occupied - system.overlap @ energy_weighted
            forced_change = derivatives.subspace_rotation @ occupied
            gradient += 2.0 * np.tensordot(forced_change, residual.conj(), axes=2).real
    return system.molecule.occupation * gradient


class _SkeletonTerms(NamedTuple):
    """What the CPHF equations of one spin know in advance. x is a nuclear coordinate."""

    forced_change: Complexes  # [x, ao, i]: the part of dC/dx that the constraints fix
    density_change: Complexes  # [x, j, k]: -S^x, what orthonormality adds to the density
    rhs: Complexes  # [x, a, i]: F^x - S^x e


def _skeleton_terms(
    system: System,
    determinant: Determinant,
    derivatives: IntegralDerivatives,
    veff_derivatives: Complexes,
    spin: int,
) -> _SkeletonTerms:
    """The terms of one spin's CPHF equations that need no potential of a changed density.

        forced_change = -C S^x_oo / 2 + R C,
        rhs = C_virtual^H (F^x C - S^x C e + F R C + R^H (F C - S C e)).

    The last two terms come from R acting on the occupied and on the virtual orbitals of F[a, i].
    """
    occupied = determinant.occupied[spin]
    fock = determinant.fock[spin]
    mo_energy = determinant.mo_energy[spin][: occupied.shape[1]]
    is_own = spin_of_orbitals(determinant.occupied) == spin

    overlap_ao_mo = derivatives.overlap @ occupied
    overlap_mo_mo = adjoint(occupied) @ overlap_ao_mo
    one_electron = derivatives.hcore @ occupied - overlap_ao_mo * mo_energy
    rhs_ao_mo = one_electron + veff_derivatives[..., is_own]
    forced_change = -0.5 * occupied @ overlap_mo_mo

    rotation = derivatives.subspace_rotation
    if rotation is not None:
        rotated = rotation @ occupied
        residual = fock @ occupied - system.overlap @ occupied * mo_energy
        rhs_ao_mo = rhs_ao_mo + fock @ rotated + adjoint(rotation) @ residual
        forced_change = forced_change + rotated

    nuclear = slice(system.positions.size)  # no response to the field is needed
    return _SkeletonTerms(
        forced_change=forced_change[nuclear],
        density_change=-overlap_mo_mo[nuclear],
        rhs=adjoint(determinant.virtual[spin]) @ rhs_ao_mo[nuclear],
    )


def _veff_of_occupied_block(
    system: System, repulsion: Repulsion, determinant: Determinant, densities: list[Complexes]
) -> list[Complexes]:
    """veff[x, a, i] of each spin, for the densities sum_jk |j> densities[spin][x, j, k] <k|."""
    n_coordinates = system.positions.size
    bras = list(zip(determinant.virtual, determinant.occupied, strict=True))
    veff = [
        np.zeros((n_coordinates, virtual.shape[1], occupied.shape[1]), complex)
        for virtual, occupied in bras
    ]
    for spin, occupied in enumerate(determinant.occupied):
        density = densities[spin]
        for j, integrals in enumerate(repulsion.ao2mo(bras, occupied, occupied)):
            for bra_spin, ai_kj in enumerate(integrals):  # as [k, a, i]
                coulomb = np.tensordot(density[:, j], ai_kj, axes=1)
                veff[bra_spin] += system.molecule.occupation * coulomb
            exchange = np.tensordot(density, integrals[spin], axes=((1, 2), (2, 0)))
            veff[spin][..., j] -= exchange
    return veff


def _add_veff_of_subspace_rotation(
    repulsion: Repulsion, determinant: Determinant, rotations: Complexes, rhs: list[Complexes]
) -> None:
    """Add to each spin's rhs[x, a, i] the potential of the density change R D + D R^H."""
    for x, rotation in enumerate(rotations):
        halves = [rotation @ occupied @ adjoint(occupied) for occupied in determinant.occupied]
        potentials = repulsion.veff([half + adjoint(half) for half in halves])
        for spin, veff in enumerate(potentials):
            rhs[spin][x] += adjoint(determinant.virtual[spin]) @ veff @ determinant.occupied[spin]


def solve_cphf(
    system: System,
    repulsion: Repulsion,
    determinant: Determinant,
    hessian: OrbitalHessian,
    derivatives: IntegralDerivatives,
    veff_derivatives: Complexes,
) -> list[Complexes]:
    """For each spin, the derivatives dC/dx [x, ao, i] by the 3N nuclear coordinates.

    They are -C S^x_oo / 2 + C_virtual U^x, where S^x_oo is the occupied block of S^x. The first
    term keeps the orbitals orthonormal. The second keeps the orbital gradient zero:

        (orbital Hessian) U^x = -(F^x - S^x e + veff[-C S^x_oo C^H])[virtual, occupied].

    The Hessian is already factorised, so the equations are solved directly, and all at once.
    """
    skeletons = [
        _skeleton_terms(system, determinant, derivatives, veff_derivatives, spin)
        for spin in range(len(determinant.occupied))
    ]
    rhs = [skeleton.rhs for skeleton in skeletons]
    if hessian.size:
        densities = [skeleton.density_change for skeleton in skeletons]
        potentials = _veff_of_occupied_block(system, repulsion, determinant, densities)
        for spin, veff in enumerate(potentials):
            rhs[spin] += veff
    if derivatives.subspace_rotation is not None:
        rotations = derivatives.subspace_rotation[: system.positions.size]
        _add_veff_of_subspace_rotation(repulsion, determinant, rotations, rhs)

    packed_rhs = pack_rotations(rhs)
    if (np.abs(packed_rhs @ hessian.zero_modes) > _MAX_RHS_ON_ZERO_MODE).any():
        raise Failure(Status.DEGENERATE_STATE)
    u_matrices = determinant.unpack_rotations(-hessian.solve(packed_rhs))
    return [
        skeleton.forced_change + virtual @ u_matrix
        for skeleton, virtual, u_matrix in zip(
            skeletons, determinant.virtual, u_matrices, strict=True
        )
    ]


class GeometricTensor(NamedTuple):
    """The quantum geometric tensor, and the part that each mode of the orbital Hessian has in it.

    The last two are empty at a clear minimum, where the Hessian is not diagonalised.
    """

    tensor: Complexes  # (3N, 3N)
    mode_sensitivities: Reals  # the most that a unit rotation along the mode adds to the curvature
    mode_rates: Reals  # the fastest rotation along it, per bohr; taken as zero for a zero mode


def geometric_tensor(
    system: System, determinant: Determinant, hessian: OrbitalHessian, response: list[Complexes]
) -> GeometricTensor:
    """Q_xy = <d_x Phi|(1 - |Phi><Phi|)|d_y Phi>, from the `response` that `solve_cphf` gives.

    For a determinant, Q_xy = occupation * sum_i (<d_x i|d_y i> - sum_j <d_x i|j> <j|d_y i>). The
    derivative of an orbital has a part from its basis functions, and one from its coefficients.

    Adding a rotation kappa to d_y Phi changes the curvature -2 Im Q_xy by

        -2 occupation Im sum_ai conj(<a|d_x i>) kappa[a, i].

    A mode's sensitivity is the largest magnitude of that over x, with the mode as kappa. Its rate
    is the largest component of any U^x along it.
    """
    n_coordinates = system.positions.size
    tensor = np.zeros((n_coordinates, n_coordinates), complex)
    virtual_projections = []
    u_matrices = []

    def as_rows(array: Complexes) -> Complexes:
        return array.reshape(n_coordinates, -1)

    for spin, coefficient_derivatives in enumerate(response):
        occupied = determinant.occupied[spin]
        virtual = determinant.virtual[spin]

        # The overlaps <mu|d_x i> as [x, mu, i]: of the basis functions' part, and of the whole.
        basis_part = system.overlaps_with_derivatives(occupied)
        whole = basis_part + system.overlap @ coefficient_derivatives
        on_occupied = as_rows(adjoint(occupied) @ whole)  # <j|d_x i>

        # <d_x i|d_y i> has four terms, by the part that each side takes.
        basis_basis = system.derivative_overlaps(occupied @ adjoint(occupied))
        basis_coefficients = as_rows(basis_part).conj() @ as_rows(coefficient_derivatives).T
        coefficients_both = as_rows(coefficient_derivatives).conj() @ as_rows(whole).T
        tensor += basis_basis - on_occupied.conj() @ on_occupied.T
        tensor += basis_coefficients + coefficients_both

        # The dot product of packed u and v is Re(u^H v), so that of i u and v is Im(u^H v).
        virtual_projections.append(1j * adjoint(virtual) @ whole)
        u_matrices.append(adjoint(virtual) @ system.overlap @ coefficient_derivatives)

    def largest_on_each_mode(blocks: list[Complexes]) -> Reals:
        return np.abs(pack_rotations(blocks) @ hessian.modes).max(axis=0)

    occupation = system.molecule.occupation
    return GeometricTensor(
        tensor=occupation * tensor,
        mode_sensitivities=2.0 * occupation * largest_on_each_mode(virtual_projections),
        mode_rates=largest_on_each_mode(u_matrices),
    )
