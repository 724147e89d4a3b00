"""One Hartree-Fock calculation, from the geometry to the energy and its derivatives."""

import functools
import warnings

import numpy as np

from jaxmag.london import observables
from jaxmag.london.arrays import Complexes, Reals, adjoint
from jaxmag.london.basis_sets.gaussians import load_basis
from jaxmag.london.calculation import Calculation, Work
from jaxmag.london.integrals.density_fitting import DensityFittedRepulsion
from jaxmag.london.integrals.exact import ExactRepulsion
from jaxmag.london.integrals.repulsion import Repulsion
from jaxmag.london.integrals.rounding import check_rounding
from jaxmag.london.integrals.system import IntegralDerivatives, System
from jaxmag.london.molecule import Mole
from jaxmag.london.scf.determinant import Determinant, MeanField
from jaxmag.london.scf.newton import chord_iteration
from jaxmag.london.scf.orbital_hessian import ZERO, OrbitalHessian
from jaxmag.london.scf.response import (
    GeometricTensor,
    energy_gradient,
    geometric_tensor,
    solve_cphf,
)
from jaxmag.london.scf.solver import converge

# The limits of the warnings, all tuned.
_NEGLIGIBLE_CURVATURE = 1e-7
_TOO_SOFT = 1e-4  # hartree: the eigenvalue of a mode that could not keep up with moving nuclei
_MAX_IMAGINARY_DENSITY = 1e-4  # at zero field


def _repulsion_of(system: System) -> Repulsion:
    molecule = system.molecule
    if molecule.auxiliary is None:
        return ExactRepulsion(system)
    return DensityFittedRepulsion(system, load_basis(molecule.auxiliary, molecule.numbers))


class Reference:
    """A converged determinant, with the integrals that it was made from.

    Attributes:
        memory: What the next calculation needs to follow this state.
        occupied: The occupied orbitals of all spins, side by side.
        density: The density matrix of all electrons, over the AOs.
    """

    def __init__(
        self,
        molecule: Mole,
        calculation: Calculation,
        max_iterations: int,
        centre: "Reference | None" = None,
    ) -> None:
        """Run the SCF. `centre` is a reference a very short way off, whose Hessian then serves."""
        self.system = System(molecule, calculation)
        self.repulsion = _repulsion_of(self.system)
        self._max_iterations = max_iterations
        self.memory: Reals

        determinant = None
        if centre is not None:
            determinant = chord_iteration(
                self._mean_field(), centre.system, centre.determinant, centre.hessian
            )
            self.memory = centre.memory
        if determinant is None:
            determinant, self.hessian, self.memory = converge(
                self._mean_field(), calculation.memory
            )
        self.determinant: Determinant = determinant

        self.occupied = np.hstack(determinant.occupied)
        self.density = molecule.occupation * self.occupied @ adjoint(self.occupied)
        check_rounding(self.system, self.occupied)
        if centre is None and not self.system.field.any():
            self._warn_of_current()

    def _mean_field(self) -> MeanField:
        # It is not kept, so that deleting `repulsion` frees the integrals.
        return MeanField(self.system, self.repulsion, self._max_iterations)

    @functools.cached_property
    def hessian(self) -> OrbitalHessian:
        """The orbital Hessian. The SCF leaves it here, but the chord iteration builds none."""
        return OrbitalHessian(self._mean_field(), self.determinant)

    def _warn_of_current(self) -> None:
        """Warn if the solution at zero field is complex."""
        densities = [orbitals @ adjoint(orbitals) for orbitals in self.determinant.occupied]
        if np.abs(np.imag(densities)).max() > _MAX_IMAGINARY_DENSITY:
            restricted = self.system.molecule.restricted
            kind = "RHF" if restricted else "UHF"
            further_remedy = ", or unrestricted=True" if restricted else ""
            warnings.warn(
                f"at zero field the lowest solution found is complex {kind}, not real {kind}: it "
                "breaks time reversal and may carry a current, so its curvature need not vanish as "
                "the true one does. Its conjugate has the same energy. One determinant describes "
                f"this state poorly: try another spin_projection{further_remedy}",
                stacklevel=2,
            )

    def _warn_of_soft_modes(self, geometric: GeometricTensor) -> None:
        """Warn of soft orbital rotations that matter to the Berry curvature.

        Some turn freely and make no difference, as in a free atom or in stretched H2.
        """
        magnitudes = np.abs(self.hessian.eigenvalues)
        if (geometric.mode_sensitivities[magnitudes < ZERO] > _NEGLIGIBLE_CURVATURE).any():
            warnings.warn(
                "the electronic state is degenerate: it breaks a symmetry, and can turn at no cost "
                "in energy. The energy and the forces are unaffected. The curvature is that of the "
                "state held from turning",
                stacklevel=2,
            )

        contributions = geometric.mode_sensitivities * geometric.mode_rates
        of_one_electron = np.linalg.norm(self.system.field)  # the curvature of a bound electron
        if (contributions[magnitudes < _TOO_SOFT] > of_one_electron + _NEGLIGIBLE_CURVATURE).any():
            warnings.warn(
                "the electronic state is nearly degenerate: it swings round as the nuclei move, as "
                "a state that breaks an axial symmetry does near that axis. The swing dominates "
                "its Berry curvature, which then belongs to Hartree-Fock and not to the molecule. "
                "Do not trust the screening there",
                stacklevel=2,
            )

    def _orbital_energies(self) -> Reals:
        """(mo,) for RHF, or (up and down, mo) with the spin Zeeman energy for UHF.

        Dropped functions, and a spin with no electrons, have NaN.
        """
        molecule = self.system.molecule
        energies = np.full((2, molecule.n_ao), np.nan)
        first_row = 0 if molecule.up else 1
        for row, mo_energy in enumerate(self.determinant.mo_energy, start=first_row):
            energies[row, : len(mo_energy)] = mo_energy
        if molecule.restricted:
            return energies[0]
        return energies + np.array([[0.5], [-0.5]]) * np.linalg.norm(self.system.field)

    def _spin_squared(self) -> Reals:
        """<S^2> = S (S + 1) + the spin contamination, with S = |M_S|."""
        molecule = self.system.molecule
        spin = abs(molecule.spin_projection)
        contamination = 0.0
        if len(self.determinant.occupied) == 2:
            up, down = self.determinant.occupied
            overlaps = adjoint(up) @ self.system.overlap @ down
            contamination = min(molecule.n_occ) - np.vdot(overlaps, overlaps).real
        return np.asarray(spin * (spin + 1.0) + contamination)

    def energy_results(self, correlation_energy: float = 0.0) -> dict[str, Reals]:
        """The fields of a `Solution` that need no derivative."""
        electronic_energy = self.determinant.energy + correlation_energy
        return {
            "energy": observables.total_energy(self.system, electronic_energy),
            "memory": self.memory,
            "orbital_energies": self._orbital_energies(),
            "spin_squared": self._spin_squared(),
        }

    def response_results(
        self, derivatives: IntegralDerivatives, veff_derivatives: Complexes
    ) -> dict[str, Reals]:
        """The Berry curvature and the DBOC's traces by CPHF, and the electrons' momenta."""
        system = self.system
        response = solve_cphf(
            system, self.repulsion, self.determinant, self.hessian, derivatives, veff_derivatives
        )
        check_rounding(system, self.occupied, np.concatenate(response, axis=-1))

        geometric = geometric_tensor(system, self.determinant, self.hessian, response)
        results = observables.from_geometric_tensor(geometric.tensor)
        observables.check_sum_rule(system, results["curvature"])
        if np.abs(results["curvature"]).max() > _NEGLIGIBLE_CURVATURE:
            self._warn_of_soft_modes(geometric)
        return results | observables.momenta(system, self.density)


def solve(reference: Reference, work: Work) -> dict[str, Reals]:
    """The Hartree-Fock results that `work` asks for."""
    if work == Work.ENERGY:
        return reference.energy_results()

    system = reference.system
    determinant = reference.determinant
    derivatives = system.derivatives(work.n_derivatives)
    two_electron = reference.repulsion.differentiate(derivatives, determinant.occupied, None)
    gradient = energy_gradient(system, determinant, derivatives, two_electron.veff_on_occupied)

    results = observables.first_derivatives(system, gradient, reference.density)
    if work != Work.GRADIENT:
        results |= reference.response_results(derivatives, two_electron.veff_on_occupied)
    return reference.energy_results() | results
