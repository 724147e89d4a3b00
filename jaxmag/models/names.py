"""A model's molecule, atoms and method as chemists write them, for titles and tables.

These words are for people. Files keep `model.describe()`, which must not change, since resuming
compares it.
"""

from jaxmag.aliases import Real
from jaxmag.chemistry.formulas import atom_labels_of, formula_of
from jaxmag.chemistry.method_names import method_name_of
from jaxmag.models.interface import AbstractModel


def formula(model: AbstractModel, positions: Real | None = None) -> str:
    """The molecule's formula with its rare isotopes and its charge: HCN, HeH+, OH-, D2O or 13CO.

    The bonds tell isomers such as HCN and HNC apart, so give the `positions` (N, 3) of a model that
    has no geometry. Without either, three different atoms are named as their usual isomer. Organic
    molecules are in Hill order, but for a few small ones such as HCOOH.

    >>> import jaxmag as jm
    >>> formula(jm.heh_plus().with_masses("3He D"))
    '3HeD+'
    """
    if positions is None:
        positions = model.geometry
    return formula_of(model.symbols, model.masses, model.charge, positions)


def atom_labels(model: AbstractModel) -> list[str]:
    """A label for each atom, counted from 1 as chemists do: O1, H2, D3."""
    return atom_labels_of(model.symbols, model.masses)


def method_name(model: AbstractModel) -> str:
    """The method and the basis set, as in RHF/STO-3G or "fit of FCI/cc-pVTZ".

    An open shell also has its spin: UMP2/cc-pVDZ (triplet, M_S = -1).
    A model of the user's own keeps the words of its `describe`.

    >>> import jaxmag as jm
    >>> method_name(jm.load_surface("water"))
    'fit of RHF/cc-pVDZ'
    """
    return method_name_of(model.describe())
