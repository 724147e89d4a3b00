"""Second-order Moller-Plesset theory (MP2) on RHF or UHF, with all electrons correlated.

The amplitudes are t[j, b, a, i] = -(ai|bj) / (e_a - e_i + e_b - e_j), for each pair of spins. The
energy is the sum of conj(T) (ai|bj), with the "contravariant" amplitudes

    T = occupation / 2 * (occupation * t - t with a and b exchanged),

whose second term needs equal spins. For RHF that is the familiar 2 t_ij^ab - t_ij^ba.

The derivatives are those of the Hylleraas functional, 2 Re sum conj(T) (ai|bj) + tr(P F), with the
correlation density P. It is stationary in the amplitudes. The Z-vector method (Handy and Schaefer,
1984) makes it stationary in the orbitals too, by one solve with the reference's orbital Hessian.

A "Lagrangian" of a term is the matrix X (ao, mo) such that a change dC of one spin's MO
coefficients changes that term by 2 Re tr(dC^H X).
"""

import itertools
from typing import NamedTuple

import numpy as np

from jaxmag.london import observables
from jaxmag.london.arrays import Complexes, Reals, adjoint
from jaxmag.london.calculation import Failure, Work
from jaxmag.london.integrals.repulsion import Correlation
from jaxmag.london.integrals.system import IntegralDerivatives
from jaxmag.london.scf.determinant import pack_rotations
from jaxmag.london.scf.hartree_fock import Reference
from jaxmag.london.scf.response import energy_gradient
from jaxmag.status import Status

_MIN_GAP = 0.02  # hartree, tuned: between the occupied and the virtual orbitals
# Of occupation * t - t exchanged. Past this the correction outweighs the reference.
_MAX_AMPLITUDE = 1.0


class _FirstOrder(NamedTuple):
    """What the first-order wavefunction gives."""

    energy: float  # the correlation energy
    amplitudes: list[list[Complexes]]  # T, as [spin of a and i][spin of b and j][j, b, a, i]
    densities: list[Complexes]  # the unrelaxed P of each spin, as (mo, mo)


def _gap_failure(gap: float) -> Failure:
    return Failure(
        Status.STATES_TOO_CLOSE,
        f"the gap between occupied and virtual orbitals is {gap:.2g} hartree, too small for MP2's "
        "perturbation theory. Try unrestricted=True, another spin_projection, or FCI for two "
        "electrons",
    )


def _first_order(reference: Reference) -> _FirstOrder:
    """The amplitudes, with the energy and the occupied and virtual blocks of P that they give.

        P[a, c] = 2 sum_jbi t[j, b, a, i] conj(T[j, b, c, i]),
        P[i, k] = -2 sum_jba conj(T[j, b, a, i]) t[j, b, a, k].

    The sums run over both spins of b and j. P includes the occupation, so for RHF its one entry is
    the correlation density of all electrons.
    """
    determinant = reference.determinant
    molecule = reference.system.molecule
    occupation = molecule.occupation
    spins = range(len(molecule.n_occ))

    gaps = [  # e_a - e_i as [a, i]
        mo_energy[n_occ:, None] - mo_energy[:n_occ]
        for mo_energy, n_occ in zip(determinant.mo_energy, molecule.n_occ, strict=True)
    ]
    least_gap = min(of_spin.min(initial=np.inf) for of_spin in gaps)
    if least_gap < _MIN_GAP and molecule.n_electrons > 1:
        raise _gap_failure(least_gap)

    energy = 0.0
    amplitudes: list[list[Complexes]] = [[] for _ in spins]
    densities = [np.zeros((len(mo_energy),) * 2, complex) for mo_energy in determinant.mo_energy]
    for spin, ket_spin in itertools.product(spins, spins):
        n_occ = molecule.n_occ[spin]
        virtual_block = densities[spin][n_occ:, n_occ:]
        occupied_block = densities[spin][:n_occ, :n_occ]
        block = np.empty((*gaps[ket_spin].T.shape, *gaps[spin].shape), complex)
        amplitudes[spin].append(block)

        bra = (determinant.virtual[spin], determinant.occupied[spin])
        integrals = reference.repulsion.ao2mo(
            [bra], determinant.virtual[ket_spin], determinant.occupied[ket_spin]
        )
        for j, (ai_bj,) in enumerate(integrals):  # as [b, a, i]
            t2 = -ai_bj / (gaps[ket_spin][:, j, None, None] + gaps[spin])
            exchanged = t2.swapaxes(0, 1) if spin == ket_spin else 0.0
            contravariant = 0.5 * occupation * (occupation * t2 - exchanged)
            if np.abs(contravariant).max(initial=0.0) > _MAX_AMPLITUDE * 0.5 * occupation:
                raise _gap_failure(least_gap)

            block[j] = contravariant
            energy += np.vdot(contravariant, ai_bj).real
            virtual_block += 2.0 * np.tensordot(t2, contravariant.conj(), axes=((0, 2), (0, 2)))
            occupied_block -= 2.0 * np.tensordot(contravariant.conj(), t2, axes=((0, 1), (0, 1)))
    return _FirstOrder(energy, amplitudes, densities)


def _amplitude_lagrangian(
    reference: Reference, amplitudes: list[list[Complexes]], spin: int
) -> Complexes:
    """The Lagrangian of 2 Re sum conj(T) (ai|bj), for the orbitals of one spin.

        X[mu, a] = 2 sum_jbi conj(T[j, b, a, i]) (mu i|bj),
        X[mu, i] = 2 sum_jba T[j, b, a, i] conj((a mu|bj)).

    The factor 2 stands for the same orbitals' places in the ket, as b and j.
    """
    determinant = reference.determinant
    n_ao = reference.system.basis.n_ao
    n_occ = reference.system.molecule.n_occ[spin]
    aos = np.eye(n_ao, dtype=complex)
    bras = [(aos, determinant.occupied[spin]), (determinant.virtual[spin], aos)]

    lagrangian = np.zeros((n_ao, len(determinant.mo_energy[spin])), complex)
    for ket_spin, block in enumerate(amplitudes[spin]):
        integrals = reference.repulsion.ao2mo(
            bras, determinant.virtual[ket_spin], determinant.occupied[ket_spin]
        )
        # (mu i|b j) as [b, mu, i], and (a mu|b j) as [b, a, mu]
        for contravariant, (mu_i, a_mu) in zip(block, integrals, strict=True):
            weights = contravariant.conj()
            lagrangian[:, n_occ:] += 2.0 * np.tensordot(mu_i, weights, axes=((0, 2), (0, 2)))
            lagrangian[:, :n_occ] += 2.0 * np.tensordot(a_mu, weights, axes=((0, 1), (0, 1))).conj()
    return lagrangian


def _over_aos(reference: Reference, densities: list[Complexes]) -> list[Complexes]:
    """C P C^H for each spin."""
    pairs = zip(reference.determinant.mo_coeff, densities, strict=True)
    return [mo_coeff @ density @ adjoint(mo_coeff) for mo_coeff, density in pairs]


def _lagrangians(
    reference: Reference, amplitude_lagrangians: list[Complexes], densities: list[Complexes]
) -> list[Complexes]:
    """The Lagrangian of the whole functional for each spin, which adds that of tr(P F)."""
    determinant = reference.determinant
    potentials = reference.repulsion.veff(_over_aos(reference, densities))
    lagrangians = []
    for spin, mo_coeff in enumerate(determinant.mo_coeff):
        occupied = determinant.occupied[spin]
        of_density = determinant.fock[spin] @ mo_coeff @ densities[spin]
        of_density[:, : occupied.shape[1]] += potentials[spin] @ occupied  # F depends on them too
        lagrangians.append(amplitude_lagrangians[spin] + of_density)
    return lagrangians


def _relaxed_densities(
    reference: Reference, amplitude_lagrangians: list[Complexes], unrelaxed: list[Complexes]
) -> list[Complexes]:
    """P with its virtual-occupied blocks filled by the Z-vector, as (mo, mo) for each spin.

    With L = C^H X, the Z-vector solves (orbital Hessian) z = -(L - L^H)[virtual, occupied].
    """
    determinant = reference.determinant
    occupied_counts = reference.system.molecule.n_occ
    lagrangians = _lagrangians(reference, amplitude_lagrangians, unrelaxed)

    orbital_gradients = []
    for spin, mo_coeff in enumerate(determinant.mo_coeff):
        n_occ = occupied_counts[spin]
        over_mos = adjoint(mo_coeff) @ lagrangians[spin]
        orbital_gradients.append((over_mos - adjoint(over_mos))[n_occ:, :n_occ])
    z_vector = -reference.hessian.solve(pack_rotations(orbital_gradients))

    relaxed = [density.copy() for density in unrelaxed]
    for spin, z in enumerate(determinant.unpack_rotations(z_vector)):
        n_occ = occupied_counts[spin]
        relaxed[spin][n_occ:, :n_occ] = z
        relaxed[spin][:n_occ, n_occ:] = adjoint(z)
    return relaxed


def _add_constraint_terms(
    reference: Reference,
    derivatives: IntegralDerivatives,
    lagrangians: list[Complexes],
    gradient: Reals,
) -> None:
    """Add to the `gradient` what the changes of the MO coefficients give.

    The relaxed functional is stationary in their rotations. So they need only stay orthonormal,
    which gives Pulay's term, and inside the space that the orthogonalizer keeps.

    With R the `subspace_rotation`, that takes dC = -C C^H S^x C / 2 + R C, and each spin adds

        2 Re tr(dC^H X) = -Re tr(S^x C C^H X C^H) + 2 Re tr(R^H X C^H).
    """
    for mo_coeff, lagrangian in zip(reference.determinant.mo_coeff, lagrangians, strict=True):
        over_aos = lagrangian @ adjoint(mo_coeff)
        energy_weighted = mo_coeff @ adjoint(mo_coeff) @ over_aos
        gradient -= np.tensordot(derivatives.overlap, energy_weighted.conj(), axes=2).real
        if derivatives.subspace_rotation is not None:
            rotation = derivatives.subspace_rotation
            gradient += 2.0 * np.tensordot(rotation, over_aos.conj(), axes=2).real


def solve(reference: Reference, work: Work) -> dict[str, Reals]:
    """The MP2 results that `work` asks for.

    The energy, its derivatives and the dipole are correlated. The Berry curvature, the DBOC, the
    momenta, the orbital energies and <S^2> are those of the Hartree-Fock reference.
    """
    first_order = _first_order(reference)
    if work == Work.ENERGY:
        return reference.energy_results(first_order.energy)

    system = reference.system
    determinant = reference.determinant
    amplitude_lagrangians = [
        _amplitude_lagrangian(reference, first_order.amplitudes, spin)
        for spin in range(len(determinant.occupied))
    ]
    relaxed = _relaxed_densities(reference, amplitude_lagrangians, first_order.densities)
    correlation = Correlation(
        densities=_over_aos(reference, relaxed),
        amplitudes=first_order.amplitudes,
        virtual=determinant.virtual,
    )
    correlation_density = np.sum(correlation.densities, axis=0)

    derivatives = system.derivatives(work.n_derivatives)
    two_electron = reference.repulsion.differentiate(derivatives, determinant.occupied, correlation)
    one_electron = np.tensordot(derivatives.hcore, correlation_density.T, axes=2).real
    gradient = two_electron.correlation_gradient + one_electron
    lagrangians = _lagrangians(reference, amplitude_lagrangians, relaxed)
    _add_constraint_terms(reference, derivatives, lagrangians, gradient)
    gradient += energy_gradient(system, determinant, derivatives, two_electron.veff_on_occupied)

    density = reference.density + correlation_density
    results = observables.first_derivatives(system, gradient, density)
    if work != Work.GRADIENT:
        results |= reference.response_results(derivatives, two_electron.veff_on_occupied)
    return reference.energy_results(first_order.energy) | results
