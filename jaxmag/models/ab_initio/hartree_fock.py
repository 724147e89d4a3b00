"""London-orbital Hartree-Fock as a model, and MP2 on top of it."""

import copy
import dataclasses
import warnings
from collections.abc import Iterable
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmag.aliases import Numbers, ScalarLike, Self, Unchecked
from jaxmag.checks import as_count, as_flag
from jaxmag.london.basis_sets.auxiliary import auxiliary_set, tabulated
from jaxmag.london.basis_sets.catalogue import BasisLike, basis_set
from jaxmag.london.methods import SelfConsistent
from jaxmag.london.molecule import Mole
from jaxmag.london.scf.guess import orbitals_shape
from jaxmag.models.ab_initio.interface import AbstractAbInitio, electron_counts, nuclei


class AbstractSelfConsistent(AbstractAbInitio):
    """A model that starts from one determinant."""

    max_iterations: int = eqx.field(static=True)
    _fits_by_default: bool = eqx.field(static=True)  # no auxiliary basis was named, only True

    _correlated: ClassVar[bool] = False

    def __init__(
        self,
        symbols: Unchecked[Iterable[str]],
        basis: Unchecked[BasisLike],
        *,
        charge: Unchecked[int] = 0,
        spin_projection: ScalarLike = 0,
        uncontracted: Unchecked[bool] = False,
        masses: Numbers | None = None,
        max_iterations: Unchecked[int] = 100,
        unrestricted: Unchecked[bool] = False,
        cartesian: Unchecked[bool] = False,
        density_fitting: Unchecked[bool | BasisLike] = False,
    ) -> None:
        self.symbols, numbers, self.masses, self.charges = nuclei(symbols, masses)
        self.max_iterations = as_count("max_iterations", max_iterations)
        up, down = electron_counts(sum(numbers), charge, spin_projection)
        cartesian = as_flag("cartesian", cartesian)
        orbitals = basis_set(basis, numbers, cartesian=cartesian)

        if density_fitting is None or isinstance(density_fitting, np.bool_):
            density_fitting = bool(density_fitting)
        self._fits_by_default = density_fitting is True
        uncontracted = as_flag("uncontracted", uncontracted)
        auxiliary = None
        if density_fitting is not False:
            auxiliary = auxiliary_set(density_fitting, orbitals, self._correlated, uncontracted)

        molecule = Mole(
            numbers=numbers,
            basis_set=orbitals,
            up=up,
            down=down,
            uncontracted=uncontracted,
            cartesian=cartesian,
            unrestricted=as_flag("unrestricted", unrestricted) and up == down,
            auxiliary=auxiliary,
        )
        self._method = SelfConsistent(molecule, self.max_iterations, self._correlated)
        self._state = None

    @property  # type: ignore[misc]
    def multiplicity(self) -> int:  # type: ignore[override]
        """2 |M_S| + 1, the multiplicity that the determinant stands for."""
        return round(2 * abs(self.spin_projection)) + 1

    def as_begun(self, description: str) -> Self:
        """Version 0.1 took a tabulated auxiliary basis for every `density_fitting=True`."""
        if not self._fits_by_default or description == self.describe():
            return self

        molecule = self._method.molecule
        former_auxiliary = tabulated(molecule.basis_set) or molecule.auxiliary
        former_molecule = dataclasses.replace(molecule, auxiliary=former_auxiliary)
        former_method = dataclasses.replace(self._method, molecule=former_molecule)
        former = copy.copy(self)
        object.__setattr__(former, "_method", former_method)  # `tree_at` cannot set a static field
        if former.describe() != description:
            return self
        warnings.warn(
            f"this work was begun with the auxiliary basis {former.density_fitting}, and goes on "
            f"with it. New work takes {self.density_fitting}, which fits this model better",
            stacklevel=4,
        )
        return former

    @property
    def unrestricted(self) -> bool:
        """Whether the two spins have orbitals of their own."""
        return not self._method.molecule.restricted

    @property
    def density_fitting(self) -> str | bool:
        """The name of the auxiliary basis, or False for exact integrals."""
        auxiliary = self._method.molecule.auxiliary
        return False if auxiliary is None else auxiliary.name

    def _further_settings(self) -> dict[str, object]:
        return {
            "unrestricted": self._method.molecule.unrestricted,
            "density_fitting": self.density_fitting,
        }

    def _memory_from(self, stored: Array) -> Array | None:
        """Version 1 of the run format holds only the orbitals, which end the first row."""
        n_spins, n_ao, n_occ = orbitals_shape(self._method.molecule)
        if stored.shape == (n_spins, n_ao, 2 * n_occ):
            memory = jnp.zeros(self._method.memory_shape)
            return memory.at[0, -stored.size :].set(stored.ravel())
        return super()._memory_from(stored)


class HartreeFock(AbstractSelfConsistent):
    """Hartree-Fock with London orbitals, restricted (RHF) or unrestricted (UHF).

    The Hamiltonian is H = sum (p + A)^2 / 2 + Coulomb + |B| M_S, with A = B x r / 2. The energy has
    analytic first derivatives by the positions, the field and `.charges`. Others are refused. The
    Berry curvature comes from the coupled-perturbed Hartree-Fock (CPHF) equations. `evaluate` gives
    the lowest minimum that two guesses lead to.

    Args:
        symbols: Elements or isotopes (`"D"`, `"3He"`), as a list or as one string such as `"O H
            H"`.
        basis: A name of basis-set-exchange, a file in NWChem or Gaussian format, or a dict of those
            by element.
        charge: The molecule's charge.
        spin_projection: M_S along the field, so negative values lie lowest. 0 gives RHF, and any
            other value UHF.
        uncontracted: Use each primitive on its own.
        masses: In atomic units, in place of the isotopes' masses.
        max_iterations: The limit for each stage of the SCF.
        unrestricted: Let the spins differ at M_S = 0 too, which they do where that lowers the
            energy.
        cartesian: Six d and ten f functions in a shell, in place of five and seven.
        density_fitting: True fits the two-electron integrals in an auxiliary basis that suits
            `basis`. A basis, given like `basis` or as "AutoAux", chooses it. Exact integrals go up
            to 120 functions, and fitted ones up to 300.

    Examples:
        >>> h2 = HartreeFock(["H", "H"], "cc-pVDZ")
        >>> round(float(h2.evaluate([[-0.7, 0.0, 0.0], [0.7, 0.0, 0.0]], 1.0).energy), 8)
        -0.78340705
    """


class MP2(AbstractSelfConsistent):
    """Second-order Moller-Plesset theory on `HartreeFock`, with all electrons correlated.

    The forces, the dipole and the magnetic moment are analytic derivatives of the MP2 energy. The
    Berry curvature, the DBOC, the orbital energies and the spin are those of the reference. A
    vanishing orbital gap is a failure.

    Args:
        symbols: Elements or isotopes (`"D"`, `"3He"`), as a list or as one string such as `"O H
            H"`.
        basis: A name of basis-set-exchange, a file in NWChem or Gaussian format, or a dict of those
            by element.
        charge: The molecule's charge.
        spin_projection: M_S along the field. 0 gives an RHF reference, and any other value UHF.
        uncontracted: Use each primitive on its own.
        masses: In atomic units, in place of the isotopes' masses.
        max_iterations: The limit for each stage of the SCF.
        unrestricted: Let the reference's spins differ at M_S = 0 too.
        cartesian: Six d and ten f functions in a shell, in place of five and seven.
        density_fitting: As for `HartreeFock`. One auxiliary basis serves the reference and the
            correlation.

    Examples:
        >>> lih = MP2(["Li", "H"], "6-31G")
        >>> round(float(lih.energy([[0.0, 0.0, 0.0], [1.44, 1.08, 2.4]], 0.2)), 8)
        -7.95686924
    """

    _correlated: ClassVar[bool] = True
