"""Full configuration interaction for two electrons, as a model."""

from collections.abc import Iterable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxmag.aliases import Numbers, ScalarLike, Unchecked
from jaxmag.checks import as_count, as_flag, as_scalar
from jaxmag.london.basis_sets.catalogue import BasisLike, basis_set
from jaxmag.london.basis_sets.gaussians import count_functions
from jaxmag.london.methods import MAX_FCI, TwoElectrons
from jaxmag.london.molecule import Mole
from jaxmag.models.ab_initio.interface import AbstractAbInitio, electron_counts, nuclei


class FCI(AbstractAbInitio):
    """Full configuration interaction for two electrons, with the Hamiltonian of `HartreeFock`.

    It is exact within the basis of London orbitals. The forces, the Berry curvature and the
    properties are those of the correlated state. Along a run the state is followed by its overlap,
    whatever its number becomes. Within 1e-3 hartree of another state of its multiplicity, it fails
    with `Status.STATES_TOO_CLOSE` and a message that gives the gap.

    Args:
        symbols: Elements or isotopes (`"D"`, `"3He"`), as a list or as one string such as `"He H"`.
        basis: A name of basis-set-exchange, a file in NWChem or Gaussian format, or a dict of those
            by element. It may have up to 100 functions.
        charge: The molecule's charge, which must leave two electrons.
        multiplicity: 1 for a singlet, or 3 for a triplet.
        root: Which state of that multiplicity, by rising energy from 0.
        spin_projection: A triplet's M_S along the field, which adds |B| M_S to the energy.
        uncontracted: Use each primitive on its own.
        masses: In atomic units, in place of the isotopes' masses.
        cartesian: Six d and ten f functions in a shell, in place of five and seven.

    Examples:
        >>> h2 = FCI(["H", "H"], "cc-pVDZ")
        >>> round(float(h2.energy([[0.0, 0.0, 0.0], [0.672, 0.504, 1.12]], 0.5)), 8)
        -1.0721971
    """

    multiplicity: int = eqx.field(static=True)
    root: int = eqx.field(static=True)

    def __init__(
        self,
        symbols: Unchecked[Iterable[str]],
        basis: Unchecked[BasisLike],
        *,
        charge: Unchecked[int] = 0,
        multiplicity: Unchecked[int] = 1,
        root: Unchecked[int] = 0,
        spin_projection: ScalarLike = 0,
        uncontracted: Unchecked[bool] = False,
        masses: Numbers | None = None,
        cartesian: Unchecked[bool] = False,
    ) -> None:
        self.symbols, numbers, self.masses, self.charges = nuclei(symbols, masses)
        n_electrons = sum(numbers) - float(as_scalar("charge", charge))
        if n_electrons != 2 and n_electrons >= 1:  # `electron_counts` refuses fewer
            remedy = "Use MP2 for more" if n_electrons > 2 else "HartreeFock is exact for one"
            raise ValueError(
                f"FCI takes exactly two electrons, but this molecule has {n_electrons:g}. {remedy}"
            )
        up, down = electron_counts(sum(numbers), charge, spin_projection)

        self.multiplicity = as_count("multiplicity", multiplicity)
        self.root = as_count("root", root, minimum=0)
        if self.multiplicity not in (1, 3):
            raise ValueError(f"two electrons have multiplicity 1 or 3, got {multiplicity}")
        if self.multiplicity == 1 and up != down:
            raise ValueError("a singlet has spin_projection 0: pass multiplicity=3 for a triplet")

        uncontracted = as_flag("uncontracted", uncontracted)
        cartesian = as_flag("cartesian", cartesian)
        orbitals = basis_set(basis, numbers, cartesian=cartesian)
        n_ao = count_functions(orbitals, numbers, uncontracted, cartesian)
        if n_ao > MAX_FCI:
            raise ValueError(
                f"the basis {orbitals.name!r} has {n_ao} functions on this molecule, past FCI's "
                f"size limit of {MAX_FCI}. Choose a smaller basis"
            )

        molecule = Mole(numbers, orbitals, up, down, uncontracted=uncontracted, cartesian=cartesian)
        self._method = TwoElectrons(molecule, triplet=self.multiplicity == 3, root=self.root)
        self._state = None

    def _memory_from(self, stored: Array) -> Array | None:
        """Before version 3 of the run format, the memory lacks the positions at its end."""
        n_coordinates = 3 * len(self.symbols)
        if stored.shape == (self._method.memory_shape[0] - n_coordinates,):
            return jnp.pad(stored, (0, n_coordinates))
        return super()._memory_from(stored)

    def _further_settings(self) -> dict[str, object]:
        return {"multiplicity": self.multiplicity, "root": self.root}
