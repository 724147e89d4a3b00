"""Giving objects from the pickles of earlier releases the attributes that they have today.

Unpickling calls no `__init__`: it only puts the stored attributes back. A new attribute with a
default in its class needs nothing more. For any other, the class gets a function in `_UPGRADES`,
which changes the stored attributes in place and leaves those of today's release alone. A class that
has moved is found through `moved.py`.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from jaxmag.models.ab_initio.fci import FCI
from jaxmag.models.ab_initio.hartree_fock import AbstractSelfConsistent, HartreeFock
from jaxmag.models.ase_calculator import ASEModel
from jaxmag.models.evaluation import Evaluation
from jaxmag.models.functions import Model
from jaxmag.models.neighbor_list import NeighborListModel
from jaxmag.models.tables.interface import AbstractTable
from jaxmag.propagators.snapshot import Snapshot
from jaxmag.simulation.trajectory import SweepEnd


class FirstMolecule:
    """The electrons and the basis of a `HartreeFock` of the first release, to be upgraded."""

    basis_name: str
    uncontracted: bool
    numbers: tuple[int, ...]
    up: int
    down: int


def _evaluation(evaluation: Evaluation) -> None:
    stored = vars(evaluation)
    if "forces" in stored:
        stored["stored_forces"] = stored.pop("forces")
        stored["stored_dipole"] = None
        stored["differentiable"] = True


def _snapshot(snapshot: Snapshot) -> None:
    stored = vars(snapshot)
    if "method" not in stored:
        stored["method"] = jnp.zeros_like(stored["status"])  # the propagator is not known
    if stored.pop("swept", False):
        object.__setattr__(snapshot, "__class__", SweepEnd)


def _table(table: AbstractTable) -> None:
    stored = vars(table)
    if "charge" in stored:
        return
    electrons = stored["electrons"] if "electrons" in stored else stored["samples"].electrons
    table_charge = float(np.sum(np.asarray(table.charges))) - electrons
    stored["electrons"] = electrons
    stored["charge"] = table_charge if electrons else None
    stored.setdefault("dipole_spline", None)
    stored.setdefault("total_charge", table_charge)


def _self_consistent(model: AbstractSelfConsistent) -> None:
    stored = vars(model)
    if "_molecule" in stored:
        molecule: FirstMolecule = stored.pop("_molecule")
        make: Callable[..., HartreeFock] = HartreeFock  # mypy misses the inherited constructor
        rebuilt = make(
            model.symbols,
            molecule.basis_name,
            charge=sum(molecule.numbers) - molecule.up - molecule.down,
            spin_projection=(molecule.up - molecule.down) / 2,
            uncontracted=molecule.uncontracted,
            max_iterations=model.max_iterations,
        )
        stored["_method"] = rebuilt._method
    stored.setdefault("_state", None)
    stored.setdefault("_fits_by_default", False)


def _with_defaults(**defaults: object) -> Callable[[object], None]:
    """The upgrade of a class that has only gained these attributes."""

    def upgrade(instance: object) -> None:
        for name, value in defaults.items():
            vars(instance).setdefault(name, value)

    return upgrade


_UPGRADES: dict[type, Callable] = {
    Evaluation: _evaluation,
    Snapshot: _snapshot,
    AbstractTable: _table,
    AbstractSelfConsistent: _self_consistent,
    FCI: _with_defaults(_state=None),
    Model: _with_defaults(dipole=None),
    ASEModel: _with_defaults(cell=None),
    NeighborListModel: _with_defaults(geometry=None, cell=None, fractional=False),
}


def upgrade_when_unpickled() -> None:
    """Give each class of `_UPGRADES` the method by which `pickle` hands it its attributes."""

    def restoring(upgrade: Callable) -> Callable[[object, dict], None]:
        def restore(instance: object, stored: dict) -> None:
            vars(instance).update(stored)
            upgrade(instance)

        return restore

    for owner, upgrade in _UPGRADES.items():
        owner.__setstate__ = restoring(upgrade)  # type: ignore[attr-defined]
