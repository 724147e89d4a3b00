"""One Hartree-Fock calculation, from the geometry to the energy and its derivatives."""

import functools
import warnings

import numpy as np

from jaxmag.london import observables
from jaxmag.london.arrays import Complexes, Reals, adjoint
from jaxmag.london.basis_sets.gaussians import load_basis
from jaxmag.london.integrals.density_fitting import DensityFittedRepulsion
from jaxmag.london.integrals.exact import ExactRepulsion
from jaxmag.london.integrals.repulsion import Repulsion
from jaxmag.london.integrals.rounding import check_rounding
from jaxmag.london.integrals.system import Changes, System
from jaxmag.london.method import Calculation, Work
from jaxmag.london.molecule import Mole
from jaxmag.london.scf.determinant import FLAT, Determinant, Hessian
from jaxmag.london.scf.response import energy_slopes, geometric_tensor, respond
from jaxmag.london.scf.solver import Scf, converge

_NEGLIGIBLE = 1e-7  # for the part of a flat mode in the curvature
_TOO_SOFT = 1e-4  # hartree: the stiffness of a mode that could not keep up with moving nuclei
_CURRENT = 1e-4  # for the imaginary part of the density at zero field


class Reference:
    """A converged determinant, with the integrals that it was made from."""

    def __init__(
        self,
        molecule: Mole,
        calculation: Calculation,
        iterations: int,
        centre: "Reference | None" = None,
    ) -> None:
        """`centre` is a reference a very short way off, whose Hessian then serves the iteration."""
        self.system = system = System(molecule, calculation)
        self.repulsion: Repulsion
        if molecule.auxiliary is None:
            self.repulsion = ExactRepulsion(system)
        else:
            self.repulsion = DensityFittedRepulsion(
                system, load_basis(molecule.auxiliary, molecule.numbers)
            )
        self.point: Determinant
        self.memory: Reals
        scf = Scf(system, self.repulsion, iterations)
        if centre is not None and (held := scf.held(centre.system, centre.point, centre.hessian)):
            self.point, self.memory = held, centre.memory
        else:
            self.point, self.hessian, self.memory = converge(scf, calculation.memory)
        self.occupied = np.hstack(self.point.occupied)
        self.density = molecule.weight * self.occupied @ adjoint(self.occupied)
        check_rounding(system, self.occupied)
        if centre is None and not system.field.any():
            self._warn_of_current()

    @functools.cached_property
    def hessian(self) -> Hessian:
        return Hessian(self.system, self.repulsion, self.point)

    def _warn_of_current(self) -> None:
        if max(np.abs((one @ adjoint(one)).imag).max() for one in self.point.occupied) > _CURRENT:
            kind = "RHF" if self.system.molecule.weight == 2 else "UHF"
            warnings.warn(
                f"at zero field the lowest solution found is complex {kind}, not real {kind}: it breaks time reversal "
                "and may carry a current, so its curvature need not vanish as the true one does. Its conjugate has the "
                "same energy. One determinant describes this state poorly: try another spin_projection"
                + ", or unrestricted=True"
                * (kind == "RHF"),
                stacklevel=2,
            )

    def _warn_of_soft_modes(self, sensitivities: Reals, rates: Reals) -> None:
        """Some turn freely and make no difference, as in a free atom or in stretched H2."""
        stiffness, strength = np.abs(self.hessian.stiffness), np.linalg.norm(self.system.field)
        if (sensitivities[stiffness < FLAT] > _NEGLIGIBLE).any():
            warnings.warn(
                "the electronic state is degenerate: it breaks a symmetry, and can turn at no cost in energy. The "
                "energy and the forces are unaffected. The curvature is that of the state held from turning",
                stacklevel=2,
            )
        if ((sensitivities * rates)[stiffness < _TOO_SOFT] > strength + _NEGLIGIBLE).any():
            warnings.warn(
                "the electronic state is nearly degenerate: it swings round as the nuclei move, as a state that breaks "
                "an axial symmetry does near that axis. The swing dominates its Berry curvature, which then belongs "
                "to Hartree-Fock and not to the molecule. Do not trust the screening there",
                stacklevel=2,
            )

    def results(self, correlation_energy: float = 0.0) -> dict[str, Reals]:
        """What needs no derivative."""
        molecule, point = self.system.molecule, self.point
        levels = np.full((2 // molecule.weight, molecule.size), np.nan)
        for row, one in zip(levels[int(not molecule.up) :], point.levels, strict=False):
            row[: len(one)] = one
        spin, paired = abs(molecule.up - molecule.down) / 2, min(molecule.up, molecule.down)
        overlaps = adjoint(point.occupied[0]) @ self.system.overlap @ point.occupied[-1]
        contamination = (
            paired - np.vdot(overlaps, overlaps).real if len(point.occupied) == 2 else 0.0
        )
        if molecule.weight == 1:  # each electron's spin adds its Zeeman energy
            levels += np.array([[0.5], [-0.5]]) * np.linalg.norm(self.system.field)
        return {
            "energy": observables.total_energy(self.system, point.energy + correlation_energy),
            "memory": self.memory,
            "orbital_energies": levels[0] if molecule.weight == 2 else levels,
            "spin_squared": np.asarray(spin * (spin + 1.0) + contamination),
        }

    def differentiate(
        self, changes: Changes, potential: Complexes, work: Work
    ) -> tuple[Reals, dict[str, Reals]]:
        """The slopes of the electronic energy, and what follows from the derivatives of the
        determinant.
        """
        system = self.system
        slopes = energy_slopes(system, self.point, changes, potential)
        if work == Work.GRADIENT:
            return slopes, {}
        orbitals = respond(system, self.repulsion, self.point, self.hessian, changes, potential)
        check_rounding(system, self.occupied, np.concatenate(orbitals, axis=-1))
        tensor, sensitivities, rates = geometric_tensor(system, self.point, self.hessian, orbitals)
        results = observables.from_geometric_tensor(tensor)
        observables.check_sum_rule(system, results["curvature"])
        if np.abs(results["curvature"]).max() > _NEGLIGIBLE:
            self._warn_of_soft_modes(sensitivities, rates)
        return slopes, results | observables.momenta(system, self.density)


def solve(reference: Reference, work: Work) -> dict[str, Reals]:
    if work == Work.ENERGY:
        return reference.results()
    changes = reference.system.changes(work.changes)
    potential, _ = reference.repulsion.differentiate(changes, reference.point.occupied, None)
    slopes, results = reference.differentiate(changes, potential, work)
    return (
        reference.results()
        | results
        | observables.first_derivatives(reference.system, slopes, reference.density)
    )
